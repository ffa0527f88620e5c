"""Each station's readings against the forecast. Readings with no station are grouped by their place."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.errors import some_of
from pda.report import drawing
from pda.report.drawing import ANALYSIS, FORECAST, FREE, MOST_POINTS, REJECTED, TRUTH, WITHHELD
from pda.report.markup import Html, grid, legend, note, number, table
from pda.report.run import REJECTED_FATES, USED_FATE, WITHHELD_FATE, Run, join, select
from pda.storage.evidence import Columns, reading_blocks
from pda.storage.slabs import every

_MOST_STATIONS, _MOST_PLACES = 24, 5
_SKIPPED = {
    "missing": "The file has no value, or flags it as bad.",
    "before_start": "It is before time.start.",
    "after_end": "It is after time.end.",
    "outside_domain": "It is off the grid, above its top, below its floor, or in a masked cell.",
    "out_of_range": "Its value is outside the limits in observations.quality.",
    "far_from_forecast": "It is further from the forecast than observations.quality.max_innovation allows.",
    "duplicate": "It repeats another reading.",
    "thinned": "observations.quality.thin left it out.",
    "late": "It arrived after the run had passed its time. A new run would use it.",
}


@dataclass(frozen=True)
class Place:
    """The readings whose columns have the values in ``key``."""

    label: str
    key: dict[str, float]


def stations(run: Run) -> Iterator[Html]:
    yield scores(run.summary)
    if not len(run.sample["value"]):
        if run.summary["assimilated"]["count"] + run.summary["withheld"]["count"]:
            yield note("The readings were not stored (output.readings), so they are not drawn.")
        return
    named, unnamed = _named_places(run), _unnamed_places(run)
    places = [*(station_place(run, *pair) for pair in named[:_MOST_STATIONS]), *unnamed]
    series = series_at(run, places)
    free = series_at(run.free, places) if run.free else [None] * len(places)
    keys = [("dot", TRUTH, "assimilated"), ("ring", WITHHELD, "withheld"), ("cross", REJECTED, "rejected")]
    keys += [("line", FORECAST, "forecast"), ("band", FORECAST, "± 2 spreads"), ("line", ANALYSIS, "analysis")]
    yield legend(*keys, *[("dashed", FREE, "without assimilation")] * bool(run.free))
    panels = [_draw(run, *each) for each in zip(places, series, free, strict=True)]
    if (run.sample["station"] < 0).any() or len(named) > _MOST_STATIONS:
        panels.append(_scatter(run.sample))
    yield grid(panels)
    if len(named) > _MOST_STATIONS:
        yield note(f"{_MOST_STATIONS} of {len(named):,} series are drawn: the withheld first, then the worst forecast.")
    if unnamed:
        yield note("Readings with no station are grouped by place, and a few places are drawn.")
    if any(len(rows["value"]) > MOST_POINTS for rows in series):
        yield note(f"Long series are thinned to {MOST_POINTS} points.")


def skipped(run: Run) -> Iterator[Html]:
    fates, names = run.summary["readings"], run.names("station")
    counts = {
        fate: count for fate, count in fates.items() if count and fate not in ("used", "withheld", "interpolated")
    }
    pairs: set[tuple[int, int]] = set()
    for block in reading_blocks(run.file, ("fate", "station")) if counts else ():
        rows = (block["fate"] > WITHHELD_FATE) & (block["station"] >= 0)
        pairs.update(map(tuple, np.unique([block["fate"][rows], block["station"][rows]], axis=1).T.tolist()))
    lines = []
    for fate, count in counts.items():
        whose = [names[station][:40] for code, station in sorted(pairs) if code == list(fates).index(fate)]
        lines.append([fate.replace("_", " "), count, _SKIPPED.get(fate, ""), some_of(whose, 5)])
    yield table(["Skipped as", "Readings", "Reason", "Stations"], lines)


def scores(summary: dict[str, Any], most: int | None = None) -> Html:
    """Of the truth, all readings, and at ``most`` so many stations."""
    free = summary.get("free_run") or {}

    def row(name: str, use: str, own: dict[str, Any], other: dict[str, Any]) -> list[Any]:
        numbers = (own.get(key) for key in ("count", "forecast_rmse", "analysis_rmse", "crps"))
        return [name, use, *numbers, other.get("forecast_rmse")]

    uses = [use for use in ("assimilated", "withheld") if summary[use]["count"]]
    rows = [row("Against the truth", "", summary, free)] * (summary.get("forecast_rmse") is not None)
    rows += [row(f"All {use}", "", summary[use], free.get(use, {})) for use in uses]
    listed = list(summary["stations"].items())
    if len(listed) > (most or _MOST_STATIONS):
        listed.sort(key=lambda pair: _telling(pair[1]))
    for name, own in listed[:most]:
        rows.append(row(name, "withheld" * own["withheld"], own, free.get("stations", {}).get(name, {})))
    return table(["Station", "", "Readings", "Forecast RMSE", "Analysis RMSE", "CRPS", "Without assimilation"], rows)


def _telling(own: dict[str, Any]) -> tuple[bool, float]:
    return not own["withheld"], -(own["forecast_rmse"] or 0)


def _named_places(run: Run) -> list[tuple[int, int]]:
    """Stations and variables in the summary's order; if there are too many to draw, the most telling first."""
    names, listed = run.names("station"), run.summary["stations"]
    pairs = np.unique(np.column_stack([run.sample["station"], run.sample["variable"]]), axis=0).tolist()
    pairs = [(station, variable) for station, variable in pairs if station >= 0]
    order: dict[str, Any] = {name: (position,) for position, name in enumerate(listed)}
    if len(pairs) > _MOST_STATIONS:
        order = {name: _telling(own) for name, own in listed.items()}
    return sorted(pairs, key=lambda pair: order.get(names[pair[0]], (np.inf,)))


def station_place(run: Run, station: int, variable: int) -> Place:
    """Of a station that reads a profile, the middle one of the levels that it reads most often."""
    words = [run.names("station")[station][:200] if station >= 0 else "", run.variable(variable)]
    key: dict[str, float] = {"station": station, "variable": variable}
    z = run.sample["z"][(run.sample["station"] == station) & (run.sample["variable"] == variable)]
    levels, counts = np.unique(z[np.isfinite(z)], return_counts=True)
    if len(levels) > 1 and counts.max() > 1:
        usual = levels[2 * counts > counts.max()]
        key["z"] = usual[len(usual) // 2]
        words.append(f"z = {number(key['z'])}")
    return Place(", ".join(filter(None, words)), key)


def _unnamed_places(run: Run) -> list[Place]:
    """A few of the places that were read most often."""
    columns = ("variable", "index", "x", "y", "z")
    rows = np.column_stack([run.sample[name] for name in columns])[run.sample["station"] < 0][:20_000]
    keys, counts = np.unique(np.where(np.isnan(rows), np.inf, rows), axis=0, return_counts=True)
    keys = keys[(counts > 1) & (2 * counts >= counts.max(initial=0))]
    places = []
    for values in keys[every(len(keys), _MOST_PLACES)].tolist():
        key = {name: value for name, value in zip(columns, values, strict=True) if value != np.inf}
        where = [f"{name} = {number(key[name])}" for name in "xyz" if name in key]
        where = where or [f"index {key['index']:.0f}" if key["index"] >= 0 else "no place"]
        label = ", ".join(filter(None, [run.variable(int(key["variable"])), *where]))
        places.append(Place(label, {"station": -1, **key}))
    return places


def series_at(run: Run, places: list[Place], since: float = -np.inf) -> list[Columns]:
    """Each place's readings, in the order of time."""
    found: list[list[Columns]] = [[] for _ in places]
    for block in run.reading_blocks():
        for blocks, place in zip(found, places, strict=True):
            matches = [block[name] == value for name, value in place.key.items()]
            rows = np.flatnonzero(np.logical_and.reduce([*matches, block["reading_time"] >= since]))
            blocks.append(select(block, rows[every(len(rows), 4 * MOST_POINTS)]))
    return [select(rows, np.argsort(rows["reading_time"], kind="stable")) for rows in map(join, found)]


def _draw(run: Run, place: Place, rows: Columns, free: Columns | None) -> Html:
    scored = select(rows, np.isfinite(rows["forecast_mean"]))
    times = run.moments(scored["reading_time"])
    axes = drawing.time_axes(times)
    if free is not None:
        drawing.line(axes, run.moments(free["reading_time"]), free["forecast_mean"], FREE, linestyle="--")
    drawing.band(axes, times, scored["forecast_mean"], scored["forecast_spread"], FORECAST)
    if not run.is_free:
        drawing.line(axes, times, scored["analysis_mean"], ANALYSIS, linewidth=0.7)
    dots(axes, run, select(rows, rows["fate"] == USED_FATE), "o", color=TRUTH, markersize=2.2, markeredgewidth=0)
    dots(axes, run, select(rows, rows["fate"] == WITHHELD_FATE), "o", color=WITHHELD, markersize=3, fillstyle="none")
    rejected = select(rows, np.isin(rows["fate"], REJECTED_FATES))
    if len(times):  # an outlier goes on the edge, or it would flatten the rest
        rejected["value"] = rejected["value"].clip(*axes.set_ylim(axes.get_ylim()))
    dots(axes, run, rejected, "x", color=REJECTED, markersize=4, clip_on=False)
    return drawing.panel(
        axes.figure, place.label + " \N{EM DASH} withheld" * bool((rows["fate"] == WITHHELD_FATE).any())
    )


def dots(axes: Any, run: Run, rows: Columns, marker: str, **options: Any) -> None:
    rows = select(rows, every(len(rows["value"]), MOST_POINTS))
    axes.plot(run.moments(rows["reading_time"]), rows["value"], marker, **options)


def _scatter(sample: Columns) -> Html:
    rows = select(sample, np.random.default_rng(0).permutation(np.flatnonzero(sample["fate"] <= WITHHELD_FATE))[:3000])
    if not len(rows["value"]):
        return Html()
    axes = drawing.new_axes("reading")
    axes.plot(rows["value"], rows["forecast_mean"], ".", color=FORECAST, markersize=2, alpha=0.5, rasterized=True)
    ends = [rows["value"].min(), rows["value"].max()]
    axes.plot(ends, ends, color=FREE, linewidth=0.8)
    return drawing.panel(axes.figure, "Forecast against reading, all places")
