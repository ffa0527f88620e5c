"""The checks beside the verdict. Each gives findings in plain words. docs/reference/report.md has the limits."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pda.diagnostics import suspects
from pda.diagnostics.verdict import fitted_all
from pda.errors import some_of
from pda.numerics.arrays import Floats
from pda.report.markup import counted, number
from pda.report.run import USED_FATE, Run
from pda.storage.evidence import Columns

_MORE_SPREAD = 'Try filter.name = "auto", more inflation or model noise, localization, or more members.'


class Level(IntEnum):
    INFO = 0
    GOOD = 1
    DOUBT = 2
    BAD = 3


@dataclass(frozen=True)
class Finding:
    level: Level
    topic: str
    text: str


def findings(run: Run) -> list[Finding]:
    """The worst first."""
    checks = [_progress, _spread, _chi_square, _weights, _drift, _persistence]
    checks += [_stability, _readings, _suspects, _failures, _warnings]
    return sorted((finding for check in checks for finding in check(run)), key=lambda finding: -finding.level)


def _more_spread(run: Run) -> str:
    stability = run.summary.get("stability") or {}
    if stability.get("settling_analyses") and not stability["diverged_analyses"]:
        return "The misses came at the start: try more spread in the first members."
    if fitted_all(run.experiment, run.abilities):
        return "Try more members, or localization."
    if run.abilities.tunes_itself:
        return f"Try {'more spread on the forcing, ' * bool(run.experiment.get('forcing'))}more members or model noise."
    return _MORE_SPREAD * (not run.is_free)


def _grade(value: float, doubt: float, bad: float) -> Level:
    return Level.BAD if value > bad else Level.DOUBT if value > doubt else Level.GOOD


def _progress(run: Run) -> Iterator[Finding]:
    summary = run.summary
    if summary["status"] != "finished":
        state = "was stopped" if summary["status"] == "stopped" else "is still going, or was killed,"
        done = f"{summary['cycles']:,} of {counted(summary['planned_cycles'], 'cycle')}"
        if iterations := summary["calibration_iterations"]:
            done = f"{counted(iterations, 'iteration')} of the calibration and {done}"
        yield Finding(Level.DOUBT, "Unfinished", f"The run {state} after {done}. A stopped run goes on with --resume.")
    if run.is_free:
        yield Finding(Level.INFO, "Free run", "No reading was assimilated; the readings only score the model.")


def _spread(run: Run) -> Iterator[Finding]:
    """Of the field that is most too sure of itself: in the whole state, large units would hide the others."""
    pairs = {name: (own.get("analysis_rmse"), own["analysis_spread"]) for name, own in run.summary["fields"].items()}
    pairs = {name: pair for name, pair in pairs.items() if None not in pair}
    still = 1e-12  # a field that all members and the truth share has only rounding for its spread and error
    ratios = {name: (error + still) / (spread + still) for name, (error, spread) in pairs.items()}
    if not ratios:
        return
    name = max(ratios, key=ratios.__getitem__)
    (error, spread), ratio = pairs[name], ratios[name]
    subject = f"The analysis of {name}, the worst field in this," if len(ratios) > 1 else "The analysis"
    text = f"{subject} is {number(error)} from the truth (RMS), and its spread claims {number(spread)}. "
    if ratio > 1.5:
        level, meaning = _grade(ratio, 1.5, 3), "The ensemble is too sure of itself. " + _more_spread(run)
    elif ratio < 1 / 3:
        level, meaning = Level.DOUBT, "The ensemble is much less sure than it could be. Try less inflation or noise."
    else:
        level, meaning = Level.GOOD, "The spread is cautious." if ratio < 2 / 3 else "They agree."
    yield Finding(level, "Spread against error", text + meaning)


def _chi_square(run: Run) -> Iterator[Finding]:
    chi2, count = run.summary.get("chi2"), run.summary["assimilated"]["count"]
    if chi2 is None or fitted_all(run.experiment, run.abilities):
        return
    chance = 1 + 3 * (2 / max(count, 1)) ** 0.5  # few readings can be this far from 1 by luck
    text = f"χ² is {number(chi2)} a reading, where 1 is expected. The readings are "
    scaled = _standardized(run)
    apart = float(np.mean(scaled**2)) if len(scaled) else chi2
    if chi2 > max(2, chance) and 1 / 3 < apart <= 2:
        level = Level.GOOD if run.is_free or run.abilities.localizes else Level.DOUBT
        text = f"Reading by reading, χ² is {number(apart)}, where 1 is expected. Taken together it is {number(chi2)}: "
        text += "the spread has the right size, but too few members or patterns to span the misfits. "
        text += "Try localization, or more members." * (level == Level.DOUBT)
    elif chi2 > max(2, chance) and run.abilities.moves_features:
        level = Level.DOUBT
        text = f"χ² is {number(chi2)} a reading, where 1 is expected. It compares cell by cell, so a sharp front that "
        text += "is slightly out of place makes it large. Judge this filter by where the fronts lie."
    elif chi2 > max(2, chance):
        level = _grade(chi2, 2, max(5, 2 * chance))
        text += "further from the forecast than its spread and their errors allow. Check their errors and units. "
        text += _more_spread(run)
    elif chi2 < min(1 / 3, chance**-2):
        level = Level.DOUBT
        text += "much closer to the forecast than claimed: try smaller errors, or less inflation or model noise."
    else:
        level = Level.GOOD
        text += "about as far from the forecast as its spread and their errors say."
    yield Finding(level, "Chi-square", text)


def _scaled(readings: Columns) -> Floats:
    """Reading minus forecast, in standard deviations of that difference."""
    return (readings["value"] - readings["forecast_mean"]) / np.hypot(readings["forecast_spread"], readings["error"])


def _standardized(run: Run) -> Floats:
    scaled = _scaled(run.sample)
    return scaled[(run.sample["fate"] == USED_FATE) & np.isfinite(scaled)]


def _weights(run: Run) -> Iterator[Finding]:
    sizes, members = run.diagnostic("effective_size"), run.summary["members"]
    sizes = sizes[np.isfinite(sizes)]
    if not len(sizes) or sizes.min() > members * (1 - 1e-9):
        return
    collapsed = sizes < min(max(2.0, members / 100), 10.0, 0.75 * members)
    text = f"Of {counted(members, 'member')}, {number(np.median(sizes))} count in a typical cycle, "
    text += f"and {number(sizes.min())} in the worst."
    if collapsed.any():
        text += f" The weights collapsed onto a few members in {collapsed.mean():.1%} of the cycles."
        text += " Try more members, fewer readings at a time, local_pf, or a Kalman filter."
    yield Finding(_grade(collapsed.mean(), 0, 0.2), "Weights", text)


def _misfits_in_time(run: Run) -> Floats:
    """χ² at each time: reading by reading if those were stored, which few members do not inflate."""
    scaled = _scaled(run.sample)
    rows = (run.sample["fate"] == USED_FATE) & np.isfinite(scaled)
    _, moment, counts = np.unique(run.sample["reading_time"][rows], return_inverse=True, return_counts=True)
    chi2 = np.bincount(moment, scaled[rows] ** 2) / counts if rows.any() else run.diagnostic("chi2")
    return chi2[np.isfinite(chi2)]


def _drift(run: Run) -> Iterator[Finding]:
    chi2 = _misfits_in_time(run)
    if len(chi2) < 12:
        return
    third = len(chi2) // 3
    early, late = float(np.median(chi2[:third])), float(np.median(chi2[-third:]))
    level = _grade(late, 2, 5) if late > 2 * early else Level.GOOD
    text = f"The typical χ² is {number(early)} in the first third of the run and {number(late)} in the last: "
    text += f"the forecast is {'not ' * (level == Level.GOOD)}losing the readings. "
    text += _more_spread(run) * (level > Level.GOOD)
    yield Finding(level, "Drift", text)
    scaled = _standardized(run)
    if len(scaled) >= 12 and abs(bias := float(scaled.mean())) > max(0.5, 3 / len(scaled) ** 0.5):
        side = "above" if bias > 0 else "below"
        text = f"On average the readings lie {number(abs(bias))} standard deviations {side} the forecast. "
        yield Finding(Level.DOUBT, "Bias", text + "Check their datum, or estimate a parameter of the model.")


def _persistence(run: Run) -> Iterator[Finding]:
    """A forecast may beat the run without assimilation, and still lose to the last reading."""
    leads = run.summary.get("leads") or []
    use = "withheld" if any(each["withheld"]["count"] for each in leads) else "assimilated"
    scores = {e["lead"]: e[use] for e in leads if e[use]["count"] >= 12 and e[use]["persistence_rmse"] is not None}
    if not scores:
        return
    if not (worse := [lead for lead, own in scores.items() if own["rmse"] > own["persistence_rmse"]]):
        text = f"At every lead the forecast is nearer to the {use} readings than the last reading is."
        yield Finding(Level.GOOD, "Persistence", text)
        return
    text = f"The last reading, unchanged, has a smaller RMS error at the {use} stations than the forecast's mean, "
    text += f"at the lead{'s' * (len(worse) > 1)} {', '.join(f'{lead:g}' for lead in sorted(worse))}. "
    if all(scores[lead]["crps"] < scores[lead]["persistence_mae"] for lead in worse):
        text += "By the CRPS the forecast is the better one: use its quantiles and chances, not its mean."
    else:
        text += "Try estimating the model's parameters, or more spread on its forcing."
    yield Finding(Level.DOUBT, "Persistence", text)


def _stability(run: Run) -> Iterator[Finding]:
    found = run.summary.get("stability")
    if not found or not found["verdict"]:
        return
    count, lost, sparse = found["analyses"], found["diverged_analyses"], found["sparse_analyses"]
    text = f"In {lost:,} of {count:,} analyses the monitor found the filter losing track, and in {sparse:,} the "
    text += "readings too sparse for the model's drift."
    text += f" {_more_spread(run)}" if lost else " Try readings closer in time, or monitor.bias_correction."
    if not lost + sparse:
        text = "The monitor never found the filter losing track, nor the readings too sparse for the model's drift."
    yield Finding(max(_grade(lost / count, 0, 0.5), _grade(sparse / count, 0, 1)), "Stability", text)


def _readings(run: Run) -> Iterator[Finding]:
    fates = run.summary["readings"]
    rejected = sum(fates.get(fate, 0) for fate in ("outside_domain", "out_of_range", "far_from_forecast"))
    offered = rejected + fates["used"] + fates["withheld"]
    text = ", ".join(f"{count:,} {fate.replace('_', ' ')}" for fate, count in fates.items() if count)
    if not offered:
        yield Finding(Level.DOUBT if text else Level.INFO, "Readings", f"None was used{': ' * bool(text)}{text}.")
        return
    level = _grade(rejected / offered, 0.05, 0.25)
    text += f". {rejected / offered:.1%} were rejected." if rejected else ". None was rejected."
    if level > Level.GOOD:
        text += " Check their places and units; a filter that has drifted also rejects good readings."
    yield Finding(level, "Readings", text)


def _failures(run: Run) -> Iterator[Finding]:
    summary = run.summary
    if not (failed := summary["failed_members"]):
        yield Finding(Level.GOOD, "Failed members", "None.")
        return
    share = failed / (summary["members"] * max(summary["cycles"], 1))
    cause = "".join(first["cause"].strip().rpartition("\n")[2][:300] for first in summary["failures"][:1])
    text = f"{counted(failed, 'forecast')} ({share:.1%}) failed, and other members took their place. The first: {cause}"
    yield Finding(_grade(share, 0, 0.05), "Failed members", text)


def _suspects(run: Run) -> Iterator[Finding]:
    for text in suspects.told(run.summary, True, run.when):
        yield Finding(Level.BAD, "Suspect stations", text)
    for text in suspects.told(run.summary, False, run.when):
        yield Finding(Level.INFO, "Recovered stations", text)
    if lone := (run.summary.get("learnt") or {}).get("lone_stations"):
        names = some_of(lone, 5)
        text = f"Too few stations read the same variable to check {names}. An offset or a drift there cannot be told"
        yield Finding(Level.INFO, "Lone stations", f"{text} from an error of the model, and is believed.")


def _warnings(run: Run) -> Iterator[Finding]:
    first = run.diagnostic("time").min(initial=np.inf)
    for warning in run.summary["warnings"]:
        text = warning["message"]
        if warning["count"] > 1 or warning["time"] >= first:  # else it is of the calibration, or of the start
            text += f" (From {run.when(warning['time'])}, in {counted(warning['count'], 'cycle')}.)"
        yield Finding(Level.DOUBT, f"Warning: {warning['topic'].replace('_', ' ')}", text[0].upper() + text[1:])
