"""The sections that follow a run through time: errors, parameters, weights, ranks, and the seconds spent."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pda.numerics.arrays import Floats
from pda.parallel import pool
from pda.report import drawing, maps
from pda.report.drawing import ANALYSIS, FORECAST, FREE, MOST_POINTS, TRUTH
from pda.report.markup import Html, grid, legend, note, table, tag
from pda.report.run import Run
from pda.storage.slabs import every

_MOST_PARAMETERS, _MOST_BARS, _MOST_MEMBERS, _MOST_ROWS = 12, 25, 100_000, 200_000
_COPIES = {
    "clone": "Copies of the live simulator's instances are clones, which replay nothing.",
    "save": "Copies of the live simulator's instances load a saved state, and replay nothing.",
    "replay": "The live simulator cannot be copied, so each copy of a member replays the run so far.",
}
_RESUMES = {
    "load": "A resume loads the state that the simulator has saved.",
    "shift": "A resume gives the fields to new instances, whose clock has been found not to matter.",
    "run on": "A resume runs an instance on from the start, since the simulator's clock may matter.",
    "replay": "A resume replays the run so far; a simulator with save_state and load_state is spared that.",
}
_NO_PARTS = ("cycling", *pool.SECONDS)  # seconds that lie in the others


def _chart(run: Run, caption: str, *curves: tuple[Floats, str, str], level: float | None = None) -> Html:
    """Curves of (a value a cycle, colour, line style). Long ones are averaged over runs of cycles."""
    curves = tuple(curve for curve in curves if np.isfinite(curve[0]).any())
    if not curves:
        return Html()
    times = run.diagnostic("time")
    axes = drawing.time_axes(run.moments(times[:1]))
    for values, colour, dashes in curves:
        known = np.isfinite(values)
        x, y = (_averaged(each[known]) for each in (times, values))
        drawing.line(axes, run.moments(x), y, colour, linestyle=dashes)
    if level is not None:
        axes.axhline(level, color=FREE, linewidth=0.8)
    low, high = axes.dataLim.intervaly
    if low > 0 and high > 20 * min(np.nanmedian(values) for values, _, _ in curves):
        drawing.make_logarithmic(axes.yaxis)
    elif low >= 0:
        axes.set_ylim(bottom=0)
    return drawing.panel(axes.figure, caption)


def _averaged(values: Floats) -> Floats:
    starts = np.arange(0, len(values), -(-len(values) // (MOST_POINTS // 2)))
    return np.add.reduceat(values, starts) / np.diff([*starts, len(values)])


def errors(run: Run) -> Iterator[Html]:
    of = run.diagnostic
    state = [(of("analysis_spread"), FORECAST, "-"), (of("analysis_rmse"), ANALYSIS, "-")]
    misfit = [(of("innovation_rms"), ANALYSIS, "-"), (of("innovation_mean"), TRUTH, "-")]
    if run.free:
        state.append((run.free.diagnostic("analysis_rmse"), FREE, "--"))
        misfit.append((run.free.diagnostic("innovation_rms"), FREE, "--"))
    keys = [("line", ANALYSIS, "RMS error"), ("line", FORECAST, "spread"), ("line", TRUTH, "mean")]
    yield legend(*keys, *[("dashed", FREE, "RMS error without assimilation")] * bool(run.free))
    caption = "Spread, and error against the truth" if run.experiment.get("twin") else "Spread of the analysis"
    yield grid(
        [
            _chart(run, caption, *state),
            _chart(run, "Reading minus forecast", *misfit, level=0),
            _chart(run, "χ² for each reading; 1 is expected", (of("chi2"), TRUTH, "-"), level=1),
        ]
    )


def stability(run: Run) -> Iterator[Html]:
    if not (found := run.summary.get("stability")):
        return
    gap = f"The last analyses were {found['interval']:.3g} apart, in {run.clock[0] or 'model time'}."
    yield note(f"{gap} Readings should come within each field's bound.")
    keys = ("drift", "bound", "bound_with_inflation")
    rows = [[name, *(own[key] for key in keys)] for name, own in found["fields"].items()]
    yield table(["Field", "Drift in a unit of time", "Bound", "Bound with inflation"], rows)
    captions = {
        "innovation_ratio": "Misfit over what is allowed for; 1 is expected",
        "shadowing_ratio": "Drift in a cycle over the spread; keep it below 1",
    }
    yield grid(_chart(run, text, (run.diagnostic(name), TRUTH, "-"), level=1) for name, text in captions.items())


def parameters(run: Run) -> Iterator[Html]:
    found = run.summary["parameters"]
    rows = [[name, *(own.get(key) for key in ("prior", "mean", "spread", "truth"))] for name, own in found.items()]
    yield table(["Parameter", "Prior", "Estimate", "Spread", "Truth"], rows)
    stored, panels = [name for name in found if f"analysis/{name}_mean" in run.file][:_MOST_PARAMETERS], []
    mapped = [name for name in stored if run.fields[name]["shape"]]
    if mapped:
        yield note("For a parameter that is a field, the table has the means over its grid.")
    fit = run.summary.get("calibration") or {}
    held = [name for name in fit.get("held", ()) if name not in mapped and fit["until"] is not None]
    if held:
        yield note(f"The filter holds these at their calibrated values, so they are not drawn: {', '.join(held)}.")
    for name in (name for name in stored if name not in (*mapped, *held)):
        cut = every(len(run.field_times("analysis")), MOST_POINTS)
        times = run.moments(run.field_times("analysis")[cut])
        mean, spread = (run.file[f"analysis/{name}_{statistic}"][cut].ravel() for statistic in ("mean", "spread"))
        axes = drawing.time_axes(times)
        drawing.band(axes, times, mean, spread, ANALYSIS)
        if isinstance(truth := found[name].get("truth"), int | float):
            axes.axhline(truth, color=TRUTH, linestyle="--", linewidth=0.9)
        panels.append(drawing.panel(axes.figure, name))
    if panels:
        keys = [("line", ANALYSIS, "estimate"), ("band", ANALYSIS, "± 2 spreads")]
        yield legend(*keys, *[("dashed", TRUTH, "truth")] * bool(run.experiment.get("twin")))
        yield grid(panels)
    for name in mapped:
        yield from maps.field(run, name)


def forcing(run: Run) -> Iterator[Html]:
    if "forcing" not in run.file:
        return
    group, panels = run.file["forcing"], []
    cut = every(len(group["cycle"]), _MOST_ROWS)
    times = run.moments(_averaged(run.field_times("forcing")[cut]))
    for name in [key.removesuffix("_mean") for key in group if key.endswith("_mean")][:_MOST_PARAMETERS]:
        measured, mean, spread = (_averaged(group[f"{name}_{kind}"][cut]) for kind in ("measured", "mean", "spread"))
        axes = drawing.time_axes(times)
        drawing.band(axes, times, mean, spread, FORECAST)
        drawing.line(axes, times, measured, TRUTH, linewidth=0.7)
        if measured.min() >= 0 and axes.get_ylim()[0] < 0:
            axes.set_ylim(bottom=0)
        units = group[f"{name}_mean"].attrs.get("units", "")
        units = units.decode() if isinstance(units, bytes) else units
        panels.append(drawing.panel(axes.figure, f"{name} ({units})" if units else name))
    yield legend(("line", TRUTH, "as given"), ("line", FORECAST, "members' mean"), ("band", FORECAST, "± 2 spreads"))
    yield grid(panels)
    yield note("Each point is a mean over a cycle" + " or several" * (len(times) < len(group["cycle"])) + ".")


def weights(run: Run) -> Iterator[Html]:
    members, sizes, panels = run.summary["members"], run.diagnostic("effective_size"), []
    if (total := run.summary.get("log_likelihood")) is None:
        return
    yield note(
        f"The log marginal likelihood is {total:,.2f}. Of two runs on the same readings, the higher fits better."
    )
    if "diagnostics/weight" in run.file or (sizes < members * (1 - 1e-9)).any():
        panels.append(_chart(run, "Effective number of members", (sizes, FORECAST, "-"), level=members))
    if "diagnostics/weight" in run.file:
        last = np.sort(run.file["diagnostics/weight"][-1, every(members, _MOST_MEMBERS)])[::-1]
        axes = drawing.new_axes("share of the members, heaviest first")
        axes.plot([0, 1], [0, 1], color=FREE, linewidth=0.8)
        drawing.line(axes, np.linspace(0, 1, len(last) + 1), np.append(0, last.cumsum() / last.sum()), FORECAST)
        panels.append(drawing.panel(axes.figure, "Share of the weight, after the last cycle"))
    yield grid([*panels, _chart(run, "Log likelihood of each cycle", (run.diagnostic("log_likelihood"), TRUTH, "-"))])


def ranks(run: Run) -> Iterator[Html]:
    counts = np.array(run.summary["rank_histogram"], dtype=float)
    if not counts.sum():
        return
    bars = min(len(counts), _MOST_BARS, max(int(counts.sum()) // 20, 5))
    starts = np.linspace(0, len(counts), bars + 1).round().astype(int)
    heights = np.add.reduceat(counts, starts[:-1]) / np.diff(starts) / counts.mean()
    axes = drawing.new_axes("share of the members below the reading")
    axes.stairs(heights, starts / len(counts), fill=True, color=FORECAST, alpha=0.7)
    axes.axhline(1, color=TRUTH, linewidth=0.8)
    yield note("Flat is right. A U means too little spread, a dome too much, and a slope a bias.")
    yield grid([drawing.panel(axes.figure, f"Ranks of {counts.sum():,.0f} readings, relative to flat")])


def seconds(run: Run) -> Iterator[Html]:
    spent = {name: value for name, value in run.summary["seconds"].items() if name not in _NO_PARTS and value}
    if not (total := sum(spent.values())):
        return
    rows = _shares(dict(sorted(spent.items(), key=lambda pair: -pair[1])))
    count = run.summary["ranks"]
    whose = f", on the first of {count} ranks, with its waits for the others" * (count > 1)
    yield note(f"{total:,.1f} s in all{whose}.")
    yield table(["Part", "Seconds", "Share", ""], rows)
    yield from _balance(run.summary["seconds"])
    live = run.summary.get("simulator", {})
    said = [_COPIES.get(live.get("copies")), _RESUMES.get(live.get("resume")), *live.get("faults", ())]
    if any(said):
        yield note(" ".join(filter(None, said)))


def _balance(seconds: dict[str, float]) -> Iterator[Html]:
    busy, borrowed, idle = (seconds.get(name, 0.0) for name in pool.SECONDS)
    if not busy:
        return
    yield note(f"While members were advanced, the ranks were busy {busy / (busy + idle):.0%} of the time.")
    parts = {"With its own members": busy - borrowed, "With other ranks' members": borrowed, "Idle": idle}
    yield table(["The mean rank", "Seconds", "Share", ""], _shares(parts))


def _shares(parts: dict[str, float]) -> list[list[Any]]:
    total = sum(parts.values())
    return [
        [name, value, f"{value / total:.0%}", tag("span", class_="bar", style=f"width:{200 * value / total:.0f}px")]
        for name, value in parts.items()
    ]


def failures(run: Run) -> Iterator[Html]:
    rows = [[run.when(each["time"]), each["member"], each["cause"]] for each in run.summary["failures"]]
    yield table(["Before", "Member", "Cause"], rows)
