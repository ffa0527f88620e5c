"""Small figures as images inside the page. Users' names go in the captions, where the browser sets any script."""

import warnings
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from io import BytesIO
from typing import Any

import numpy as np

from pda.numerics.arrays import Floats
from pda.report.markup import Html, tag
from pda.storage.slabs import every

FORECAST, ANALYSIS, TRUTH, FREE, WITHHELD, REJECTED = "#2166ac", "#d6301d", "#111111", "#8a8f98", "#b36b00", "#a626a4"
MOST_POINTS = 400
_DRAWN: ContextVar[list[tuple[str, Any]] | None] = ContextVar("drawn", default=None)
_SETTINGS: Any = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "svg.fonttype": "none",
    "svg.hashsalt": "pda",
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "lines.linewidth": 1.2,
    "date.converter": "concise",
}


@contextmanager
def style() -> Iterator[None]:
    """The report's look, whatever the user's matplotlibrc says."""
    import matplotlib.style

    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_axes(xlabel: str = "", size: tuple[float, float] = (4.2, 2.5), right: float = 0.2) -> Any:
    """Sizes are in inches. The margins are fixed, since a layout engine would draw everything twice."""
    from matplotlib.figure import Figure

    width, height = size
    box = (0.65 / width, 0.45 / height, 1 - (0.65 + right) / width, 1 - 0.65 / height)
    axes = Figure(figsize=size).add_axes(box)
    axes.locator_params(nbins=5)
    axes.set_xlabel(xlabel)
    axes.xaxis.set_label_coords(0.5, -0.28 / (height - 0.65))
    axes.yaxis.set_label_coords(-0.5 / (width - 0.65 - right), 0.5)
    return axes


def time_axes(times: Floats) -> Any:
    return new_axes("UTC" if times.dtype.kind == "M" else "time")


def make_logarithmic(axis: Any) -> None:
    """After the data are drawn. The labels are plain numbers, since the report's style sets no formulas."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    low, high = axis.get_data_interval()
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    if high < 100 * low:  # too few powers of ten to read it by
        axis.set_major_locator(MaxNLocator(4) if high < 5 * low else LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.minorticks_off()


def line(axes: Any, x: Floats, y: Floats, colour: str, **options: Any) -> None:
    known = np.isfinite(y)
    rows = every(int(known.sum()), MOST_POINTS)
    axes.plot(x[known][rows], y[known][rows], color=colour, marker="." if known.sum() < 8 else "", **options)


def band(axes: Any, x: Floats, mean: Floats, spread: Floats, colour: str) -> None:
    """The mean, and two standard deviations to either side. NaN leaves a gap."""
    rows = every(len(x), MOST_POINTS)
    x, mean, spread = x[rows], mean[rows], spread[rows]
    if len(x) < 8:
        axes.vlines(x, mean - 2 * spread, mean + 2 * spread, color=colour, alpha=0.25, linewidth=6)
    else:
        axes.fill_between(x, mean - 2 * spread, mean + 2 * spread, color=colour, alpha=0.22, linewidth=0)
    axes.plot(x, mean, color=colour, marker="." if len(x) < 8 else "")


def panel(figure: Any, caption: str) -> Html:
    return picture(encoded(figure, caption, "svg"), caption)


def encoded(figure: Any, caption: str, kind: str) -> str:
    """A data address. ``kind`` is svg, or png for a figure of unbounded detail."""
    if (drawn := _DRAWN.get()) is not None:
        drawn.append((caption, figure))
    buffer = BytesIO()
    figure.savefig(buffer, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None)
    return f"data:image/{'svg+xml' if kind == 'svg' else kind};base64,{b64encode(buffer.getvalue()).decode()}"


def picture(source: str, caption: str) -> Html:
    return tag("figure", tag("figcaption", caption), tag("img", src=source, alt=caption))


@contextmanager
def collected() -> Iterator[list[tuple[str, Any]]]:
    """The captions and figures that are drawn meanwhile."""
    drawn: list[tuple[str, Any]] = []
    token = _DRAWN.set(drawn)
    try:
        yield drawn
    finally:
        _DRAWN.reset(token)
