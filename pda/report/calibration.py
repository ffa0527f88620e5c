"""The section on a calibration: how its misfit fell, and each parameter's prior beside its posterior."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pda.report import drawing
from pda.report.drawing import ANALYSIS, FREE, TRUTH
from pda.report.markup import Html, counted, grid, legend, note, number, table
from pda.report.run import Run

_MOST_PARAMETERS, _BINS = 24, 20
_METHODS = {
    "esmda": "ES-MDA",
    "search": "a search by randomized maximum likelihood",
    "tempering": "ES-MDA with steps and localization of its own choice",
    "search and tempering": "a search for the parameters, and then ES-MDA for the first state",
}


def section(run: Run) -> Iterator[Html]:
    found = run.summary.get("calibration") or {}
    if "calibration" not in run.file or "method" not in found:
        return
    group, names = run.file["calibration"], list(run.summary["parameters"])
    yield note(_outline(run, found))
    heads = ["Parameter", "Prior's mean", "Prior's spread", "Posterior's mean", "Posterior's spread", "Note"]
    yield table(heads, [[name, *_moments(group, name), _remark(found, name)] for name in names])
    yield legend(("band", FREE, "prior"), ("band", ANALYSIS, "posterior"))
    numbers = [name for name in names if not run.fields[name]["shape"]][:_MOST_PARAMETERS]
    yield grid([_misfits(group), *(_histogram(run, group[name][()], name) for name in numbers)])
    if rows := [[each["text"]] for each in found.get("unreachable", ())]:
        yield note(f"No member comes near {counted(found['unreachable_count'], 'reading')}. The furthest:")
        yield table(["Reading"], rows)


def _outline(run: Run, found: dict[str, Any]) -> str:
    text = f"It took {counted(run.summary['calibration_iterations'], 'iteration')} of {_METHODS[found['method']]}, "
    text += f"with {counted(found['model_runs'], 'run')} of the model."
    if "readings" in found:
        worth = number(round(found["effective_readings"]))
        text += (
            f" With the model's error, its {counted(found['readings'], 'reading')} count as {worth} independent ones."
        )
    if found["until"] is not None:
        text += f" Readings up to {run.when(found['until'])} were fitted, and only later ones are scored."
    return text


def _moments(group: Any, name: str) -> list[float]:
    """Of a field, the means over its grid."""
    return [float(np.nanmean(group[f"{name}_{moment}"][row])) for row in (0, -1) for moment in ("mean", "spread")]


def _remark(found: dict[str, Any], name: str) -> str:
    remarks = ["not determined"] * (name in found.get("undetermined", ()))
    remarks += [f"presses on its {side} bound" for each, side in found.get("at_bound", {}).items() if each == name]
    remarks += ["held in the filter"] * (name in found.get("held", ()) and found["until"] is not None)
    return ", ".join(remarks)


def _misfits(group: Any) -> Html:
    misfits, axes = group["misfit"][()], drawing.new_axes("iteration")
    ran = np.isfinite(misfits).any(axis=1)
    least, median, most = np.nanquantile(misfits[ran], [0, 0.5, 1], axis=1)
    axes.vlines(iterations := group["iteration"][()][ran], least, most, color=ANALYSIS, alpha=0.25, linewidth=6)
    axes.plot(iterations, median, color=ANALYSIS, marker=".")
    if least.min() > 0 and most.max() > 10 * least.min():
        drawing.make_logarithmic(axes.yaxis)
    axes.locator_params(axis="x", integer=True)
    return drawing.panel(axes.figure, "The members' RMS miss, in stated errors: range and median")


def _histogram(run: Run, values: np.ndarray, name: str) -> Html:
    axes, ends = drawing.new_axes(), values[[0, -1]]
    is_log = run.experiment["parameters"][name].get("log") and ends.min() > 0
    edges = (np.geomspace if is_log else np.linspace)(ends.min(), ends.max(), _BINS + 1)
    for members, colour in zip(ends, (FREE, ANALYSIS), strict=True):
        axes.hist(members, edges, color=colour, alpha=0.45)
    if isinstance(truth := run.summary["parameters"][name].get("truth"), int | float):
        axes.axvline(truth, color=TRUTH, linestyle="--", linewidth=0.9)
    if is_log:
        drawing.make_logarithmic(axes.xaxis)
    return drawing.panel(axes.figure, f"{name}: members")
