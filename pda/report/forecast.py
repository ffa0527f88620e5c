"""The latest forecast, as fans, chances and maps."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from pda.numerics.arrays import Floats
from pda.report import drawing, maps
from pda.report.drawing import ANALYSIS, FORECAST, FREE, TRUTH, WITHHELD
from pda.report.markup import Html, grid, legend, note, number, table, tag
from pda.report.run import USED_FATE, WITHHELD_FATE, Run, select
from pda.report.spreadsheet import thresholds
from pda.report.stations import Place, dots, series_at, station_place
from pda.report.view import View
from pda.storage.evidence import Columns

_MOST_FANS, _MOST_FIELDS, _MOST_CHANCES = 12, 3, 3


def latest(run: Run) -> Iterator[Html]:
    if "outlook/valid_time" not in run.file or not len(times := run.file["outlook/valid_time"][()]):
        return
    group = run.file["outlook"]
    issued = float(group["issued"][()])
    analysis = float(group["analysis_time"][()]) if "analysis_time" in group else issued
    late = f", issued at {run.when(issued)}" * (issued > analysis)
    yield note(f"From the analysis at {run.when(analysis)}{late}, to {run.when(times[-1])}.")
    if "station_quantile" in group and len(group["station"]):
        yield from _at_stations(run, issued, times)
    mapped = [name for name in run.fields if any(f"{name}_{kind}" in group for kind in ("mean", "quantile", "chance"))]
    for name in [name for name in mapped if np.prod(run.fields[name]["shape"]) > maps.FEW][:_MOST_FIELDS]:
        yield tag("h3", f"{maps.title(run, name)} at {run.when(times[-1])}")
        yield from _as_maps(View(run, name), group)


def _at_stations(run: Run, issued: float, times: Floats) -> Iterator[Html]:
    group, marks = run.file["outlook"], thresholds(run)
    codes, shares = np.column_stack([group["station"], group["variable"]]).tolist(), group["quantile"][()]
    names = [*run.names("station"), ""]
    rows: list[list[Any]] = [
        [names[codes[series][0]], run.variable(codes[series][1]), value, chances.max(), times[chances.argmax()]]
        for series, own in marks.items()
        for value, chances in own
    ]
    rows = [[*row[:3], f"{row[3]:.0%}", run.when(row[4]) * bool(row[3])] for row in sorted(rows, key=lambda r: -r[3])]
    yield table(["Station", "Variable", "Threshold", "Highest chance of being above", "When"], rows)
    risk = {series: max(chances.max() for _, chances in own) for series, own in marks.items()}
    drawn = sorted(range(len(codes)), key=lambda series: -risk.get(series, -1))[:_MOST_FANS]
    places = [station_place(run, *codes[series]) for series in drawn]
    since = issued - 3 * (times[-1] - issued)
    bands = " and ".join(f"{shares[i]:.0%} to {shares[-1 - i]:.0%}" for i in range(len(shares) // 2))
    keys = [("dot", TRUTH, "readings"), ("line", ANALYSIS, "analysis"), ("line", FORECAST, "forecast's mean")]
    yield legend(*keys, ("band", FORECAST, bands), *[("dashed", WITHHELD, "threshold")] * bool(marks))
    pasts = series_at(run, places, since)
    yield grid(
        _fan(run, series, place, past, [value for value, _ in marks.get(series, [])])
        for series, place, past in zip(drawn, places, pasts, strict=True)
    )
    rest = f"{len(drawn)} of {len(codes):,} series are drawn, those most at risk first. " * (len(codes) > len(drawn))
    bands = "The bands leave out the readings' own error."
    if "station_corrected" in group and (done := group["station_corrected"][()] > 0).any():
        which = (
            "These forecasts" if done.all() else f"Of these forecasts, the {done.mean():.0%} that have history enough"
        )
        bands = f"{which} are corrected by their past errors, and their bands are of what the gauge will read."
    yield note(f"{rest}{bands} forecast.csv has the numbers.")


def _fan(run: Run, series: int, place: Place, past: Columns, marks: list[float]) -> Html:
    group = run.file["outlook"]
    times, quantiles = run.moments(group["valid_time"][()]), group["station_quantile"][:, :, series]
    axes = drawing.time_axes(times)
    for i in range(quantiles.shape[1] // 2):
        low, high = quantiles[:, i], quantiles[:, -1 - i]
        if len(times) > 1:
            axes.fill_between(times, low, high, color=FORECAST, alpha=0.22, linewidth=0)
        else:
            axes.vlines(times, low, high, color=FORECAST, alpha=0.25, linewidth=8)
    drawing.line(axes, times, group["station_mean"][:, series], FORECAST)
    past = select(past, np.isin(past["fate"], (USED_FATE, WITHHELD_FATE)))
    drawing.line(axes, run.moments(past["reading_time"]), past["analysis_mean"], ANALYSIS, linewidth=0.8)
    dots(axes, run, past, "o", color=TRUTH, markersize=3, markeredgewidth=0)
    axes.axvline(run.moments(np.array([group["issued"][()]]))[0], color=FREE, linewidth=0.6)
    for value in marks:
        axes.axhline(value, color=WITHHELD, linestyle="--", linewidth=1)
    return drawing.panel(axes.figure, f"{place.label or 'Readings'}: forecast")


def _as_maps(view: View, group: Any) -> Iterator[Html]:
    """On the first of the report's levels; quantiles at the last time."""
    name, level, layers = view.name, view.chosen_levels()[0], {}
    if f"{name}_chance" in group:
        for row, value in enumerate(group[f"{name}_threshold"][:_MOST_CHANCES]):
            chances = (view.layer(f"outlook/{name}_chance", (time, row), level) for time in range(len(group["lead"])))
            layers[f"Highest chance of being above {number(value)}, at any time"] = reduce(np.maximum, chances)
    if f"{name}_quantile" in group:
        shares = group["quantile"][()]
        for row in sorted({0, len(shares) // 2, len(shares) - 1}):
            layers[f"{shares[row]:.0%} quantile"] = view.layer(f"outlook/{name}_quantile", (-1, row), level)
    elif f"{name}_mean" in group:
        layers["Mean"] = view.layer(f"outlook/{name}_mean", (-1,), level)
    yield maps.layers_of(view, layers, level)
