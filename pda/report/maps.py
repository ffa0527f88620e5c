"""The fields at the last stored time: maps, sections, profiles or curves, as each field's grid allows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pda.numerics.arrays import Floats
from pda.report import channels, drawing, profiles
from pda.report.drawing import ANALYSIS, FREE, MOST_POINTS, TRUTH, WITHHELD
from pda.report.markup import Html, grid, legend, note, number, table, tag
from pda.report.painting import colours, in_one_piece, paint
from pda.report.run import WITHHELD_FATE, Run
from pda.report.view import View
from pda.storage.slabs import every

FEW = 4  # a field of no more values is drawn against time
_MOST_FIELDS = 6
_MOST_READ = 1e7  # values in the rows of a field over time: a strided read still passes over them all


def fields(run: Run) -> Iterator[Html]:
    keys = ("forecast_rmse", "forecast_spread", "analysis_rmse", "analysis_spread")
    rows = [[name, *(scores.get(key) for key in keys)] for name, scores in run.summary["fields"].items()]
    yield table(["Field", "Forecast RMSE", "Forecast spread", "Analysis RMSE", "Analysis spread"], rows)
    names = [name for name, facts in run.fields.items() if not facts.get("parameter")]
    stored = [name for name in names if f"analysis/{name}_mean" in run.file]
    if not stored:
        why = "No fields were stored (output.fields, output.every)" if run.summary["cycles"] else "No cycle is done"
        yield note(f"{why}, so no field is drawn.")
        return
    stage = "analysis" if run.file["diagnostics/readings_used"][run.file["analysis/cycle"][-1]] else "forecast"
    has_maps = any(View(run, name).is_map or np.prod(run.fields[name]["shape"]) > FEW for name in stored[:_MOST_FIELDS])
    shown = "Maps and profiles show" if has_maps else "The curves end with"
    yield note(f"{shown} the {stage} at {run.when(run.field_times('analysis')[-1])}.")
    for name in stored[:_MOST_FIELDS]:
        yield from field(run, name)
    if len(stored) > _MOST_FIELDS:
        yield note(f"result.nc has {len(stored) - _MOST_FIELDS} more fields.")


def title(run: Run, name: str) -> str:
    return name if (units := run.fields[name]["units"]) in ("", "1", None) else f"{name} ({units})"


def field(run: Run, name: str) -> Iterator[Html]:
    view = View(run, name)
    yield tag("h3", title(run, name))
    for level in view.chosen_levels() if view.is_map else ():
        yield layers_of(view, _layers(*_estimates(view, -1, level)[:3]), level)
    if view.vertical:
        yield _sections(view)
        yield from profiles.profiles(view)
    elif not view.is_map:
        yield from _curves(view)


def _paths(name: str) -> tuple[str, ...]:
    return f"analysis/{name}_mean", f"analysis/{name}_spread", f"truth/{name}"


def _estimates(view: View, rows: Any, level: int | None = None) -> list[Any]:
    """Mean, spread, truth and the free run's mean; the last two may be None."""
    paths = _paths(view.name)
    free = view.layer(paths[0], (rows,), level, view.run.free) if view.run.free else None
    return [*(view.layer(path, (rows,), level) for path in paths), free]


def _layers(mean: Floats, spread: Floats, truth: Floats | None) -> dict[str, Floats]:
    return {"Mean": mean, "Spread": spread} | ({} if truth is None else {"Mean minus truth": mean - truth})


def _curves(view: View) -> Iterator[Html]:
    run = view.run
    keys = [("line", ANALYSIS, "analysis"), ("band", ANALYSIS, "± 2 spreads")]
    keys += [("dashed", TRUTH, "truth")] * ("truth" in run.file)
    yield legend(*keys, *[("dashed", FREE, "without assimilation")] * bool(run.free))
    rows = every(len(run.field_times("analysis")), int(np.clip(_MOST_READ / np.prod(view.shape), 12, MOST_POINTS)))
    times = run.moments(run.field_times("analysis")[rows])
    if np.prod(view.shape) <= FEW:
        history = [None if each is None else each.reshape(len(times), -1) for each in _estimates(view, rows)]
        captions = [f"Value {i}" for i in range(count)] if (count := int(np.prod(view.shape))) > 1 else ["Over time"]
        yield grid(
            _curve(drawing.time_axes(times), times, [h if h is None else h[:, i] for h in history], caption)
            for i, caption in enumerate(captions)
        )
        return
    label, x = view.places[0]
    order = np.argsort(x, kind="stable")
    last = [each if each is None else each[order] for each in _estimates(view, -1)]
    panels = [_curve(drawing.new_axes(label), x[order], last, "Profile")]
    if len(times) > 3:
        means, spreads, truths, _ = _estimates(view, rows)
        second = ("Spread", spreads) if truths is None else ("Mean minus truth", means - truths)
        for caption, values in (layers := dict([("Mean", means), second])).items():
            axes = drawing.new_axes("UTC" if times.dtype.kind == "M" else "time", right=0.9)
            axes.set_ylabel(label)
            paint(axes, times, x[order], values[:, order].T, colours(caption, layers))
            panels.append(drawing.panel(axes.figure, f"{caption}, over time"))
    yield grid(panels)


def _curve(axes: Any, x: Floats, estimates: list[Any], caption: str) -> Html:
    mean, spread, truth, free = estimates
    drawing.band(axes, x, mean, spread, ANALYSIS)
    for values, colour in ((free, FREE), (truth, TRUTH)):
        if values is not None:
            axes.plot(x, values, "--" if len(x) > 1 else "_", color=colour, linewidth=0.9)
    return drawing.panel(axes.figure, caption)


def layers_of(view: View, layers: dict[str, Floats], level: int | None) -> Html:
    """A map of each layer, by its caption; or a curve, where the field has no y."""
    if view.has_edges:
        return channels.layers_of(view, layers)
    at = "" if level is None else f", z = {number(view.heights[level])}"
    (xlabel, x), *rest = view.places
    if not rest:
        order = np.argsort(x, kind="stable")
        panels = []
        for caption, values in layers.items():
            drawing.line(axes := drawing.new_axes(xlabel), x[order], values[order], drawing.FORECAST)
            panels.append(drawing.panel(axes.figure, caption + at))
        return grid(panels)
    ylabel, y = rest[0]
    triangles = view.run.file[view.facts["triangles"]][()] if view.has_triangles else None
    if xlabel == "lon" and (x.ndim == 2 or len(view.cuts) == 1):
        x = in_one_piece(x)
        triangles = None if triangles is None else triangles[np.ptp(x[triangles], axis=1) < 180]
    width, height = (float(np.nanmax(each) - np.nanmin(each)) for each in (x, y))
    aspect = height / width if width and height else 1.0
    is_long = aspect < 0.3
    size = (13.0, 0.65 + max(11.45 * aspect, 0.7)) if is_long else (4.2, 0.65 + 2.65 * min(aspect, 1.5))
    panels = []
    for caption, values in layers.items():
        axes = drawing.new_axes(xlabel, size, right=0.9)
        axes.set_ylabel(ylabel)
        paint(axes, x, y, values, colours(caption, layers), triangles)
        _mark_stations(axes, view.run, float(np.nanmin(x)) if xlabel == "lon" else None)
        panels.append(drawing.panel(axes.figure, caption + at))
    return grid(panels, "wide" * is_long)


def _sections(view: View) -> Html:
    x, z, y = view.section_places()
    labels, panels = [label for label, _ in view.places], []
    if labels[0] == "lon" and np.isfinite(x).all():
        x = np.unwrap(x, period=360)
    layers = _layers(*(view.section(path, (-1,)) for path in _paths(view.name)))
    for caption, values in layers.items():
        axes = drawing.new_axes(labels[0], right=0.9)
        paint(axes, x, z, values, colours(caption, layers))
        profiles.stand_up(axes, view)
        where = "" if y is None else f" at {labels[1]} = {number(y)}"
        panels.append(drawing.panel(axes.figure, f"{caption}, section{where}"))
    return grid(panels)


def _mark_stations(axes: Any, run: Run, west: float | None) -> None:
    sample = run.sample
    codes, rows = np.unique(sample["station"], return_index=True)
    rows = rows[codes >= 0][:300]
    withheld, size = sample["fate"][rows] == WITHHELD_FATE, 5 if len(rows) < 50 else 2.5
    for chosen, colour in ((rows[~withheld], TRUTH), (rows[withheld], WITHHELD)):
        x, y = sample["x"][chosen], sample["y"][chosen]
        x = x if west is None else west + (x - west) % 360
        look = {"markeredgecolor": "white", "markeredgewidth": size / 5, "markersize": size}
        axes.plot(x, y, "o", color=colour, scalex=False, scaley=False, **look)
