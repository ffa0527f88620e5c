"""The verdict on a finished run: its skill against a run without assimilation, its spread, and what to try.

docs/reference/report.md gives the rules, and docs/evidence/verdict.md how often they are right.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pda.abilities import Abilities
from pda.diagnostics import coverage, skill, suspects
from pda.diagnostics.coverage import Coverage
from pda.diagnostics.lead_verdict import Hindcasts, judge_lead, spread_at_leads
from pda.diagnostics.skill import Skill
from pda.numerics.arrays import Floats

_PLACES = {
    "withheld": "at the withheld stations",
    "assimilated": "at the assimilated stations",
    "truth": "against the truth",
}
_DOUBTS = {
    "small": "which is as good as the same",
    "chance": "which chance could explain",
    "stations": "but the stations disagree",
    "short": f"but fewer than {skill.FEWEST_TIMES} times cannot tell skill from luck",
}
_TOO_SURE, _TOO_UNSURE, _LOST = 1.5, 0.5, 3.0  # a twin's error over its spread
_BACKED = 0.85  # a ratio at withheld stations that is a gain if the assimilated ones surely have one
_COLLAPSED, _CLIPPED = 0.1, 0.01

Columns = dict[str, Floats]


@dataclass(frozen=True)
class Evidence:
    """What a run recorded. ``summary`` has the free run's scores, if there was one.

    ``readings`` are scored readings, with the columns time, station, variable, withheld, value, mean, spread, error,
    and free_mean where the free run stored it; ``error`` is the learnt one if ``is_learnt``. ``truth`` has a twin's
    error in each scored cycle, in the run and in the free run.
    ``shrinkage`` is each parameter's last spread over its first.
    """

    summary: dict[str, Any]
    experiment: dict[str, Any]
    abilities: Abilities
    readings: Columns | None = None
    is_learnt: bool = False
    truth: Floats | None = None
    shrinkage: dict[str, float] = field(default_factory=dict)

    @property
    def fitted_all(self) -> bool:
        return fitted_all(self.experiment, self.abilities)

    def at(self, place: str) -> Columns | None:
        if self.readings is None:
            return None
        rows = self.readings["withheld"] == (place == "withheld")
        return {name: column[rows] for name, column in self.readings.items()} if rows.any() else None


def fitted_all(experiment: dict[str, Any], abilities: Abilities) -> bool:
    """Whether the members were calibrated on all the readings that the run assimilates."""
    table = experiment.get("calibration")
    return table is not None and "until" not in table and not abilities.open_loop


def judge(evidence: Evidence, hindcasts: Hindcasts | None = None) -> dict[str, Any]:
    """The ``verdict`` of summary.json."""
    verdict = _skill(evidence) | _spread(evidence)
    if leads := evidence.summary.get("leads"):
        verdict["leads"] = [judge_lead(each, hindcasts, not _saw_its_readings(evidence)) for each in leads]
        verdict |= spread_at_leads(verdict, _is_corrected(evidence))
    if evidence.readings is not None and suspects.episodes(evidence.summary):
        verdict["spread_reason"] += " What a gauge read while it was suspect does not count."
    verdict["suspect_stations"] = suspects.suspect_stations(evidence.summary)
    verdict["advice"] = [{"topic": topic, "message": message} for topic, message in _advice(evidence, verdict)]
    return verdict


def _is_corrected(evidence: Evidence) -> bool:
    """Whether most forecasts were corrected, and neither withheld stations nor a truth test the filter's own band."""
    scores = [each["assimilated"] for each in evidence.summary["leads"]]
    is_tested = evidence.summary["withheld"]["count"] or evidence.experiment.get("twin")
    return not is_tested and all(2 * each.get("corrected", 0) > each["count"] for each in scores)


def _skill(evidence: Evidence) -> dict[str, Any]:
    place, found = _measured_skill(evidence)
    if found is None:
        return {"skill": "unchecked", "skill_at": None, "error_ratio": None, "skill_reason": _unmeasured(evidence)}
    text = f"The forecast's error {_PLACES[place]} is {found.pooled:.2f} times that without assimilation"
    if abs(found.ratio - found.pooled) > 0.1 * found.pooled:
        text += f" ({found.ratio:.2f} at a typical station)"
    text += f", {_DOUBTS.get(found.doubt, found.doubt)}." if found.doubt else "."
    if place == "assimilated":
        can_spare = len(evidence.summary["stations"]) > 1
        text += f" Nothing tests it away from them{': name some in observations.withhold' * can_spare}."
    elif place == "withheld" and found.stations == 1:
        text += " That is a single station: name more in observations.withhold."
    return {"skill": found.word, "skill_at": place, "error_ratio": found.pooled, "skill_reason": text}


def _measured_skill(evidence: Evidence) -> tuple[str, Skill | None]:
    """The truth, or the assimilated stations, may back up or belie what the withheld stations alone would say."""
    if "free_run" not in evidence.summary:
        return "", None
    withheld, truth = _skill_at(evidence, "withheld"), None
    if evidence.truth is not None and (count := evidence.truth.shape[1]):
        truth = skill.compare(np.arange(count), np.zeros(count, int), np.zeros(count, int), *evidence.truth)
    if withheld is None and truth is not None:
        return "truth", truth
    assimilated = None if _saw_its_readings(evidence) else _skill_at(evidence, "assimilated")
    if withheld is None:
        return "assimilated", assimilated
    if truth is not None and withheld.word in ("none", "unchecked") and truth.word in ("gain", "harm"):
        agrees = (withheld.pooled < 1) == (truth.word == "gain")
        return ("truth", truth) if agrees else ("withheld", withheld)
    if withheld.doubt == "chance" and withheld.ratio < _BACKED and assimilated and assimilated.word == "gain":
        withheld = replace(withheld, word="gain", doubt="")
    other, where = (truth, "truth") if truth else (assimilated if withheld.stations == 1 else None, "assimilated")
    if other is None:
        return "withheld", withheld
    belies_gain = withheld.word == "gain" and other.pooled > 1
    if belies_gain or (withheld.word, other.word, where) == ("harm", "gain", "truth"):
        withheld = replace(withheld, word="none", doubt=f"but {other.pooled:.2f} times {_PLACES[where]}")
    return "withheld", withheld


def _skill_at(evidence: Evidence, place: str) -> Skill | None:
    rows, summary = evidence.at(place), evidence.summary
    if rows is not None and "free_mean" in rows:
        errors = (rows["value"] - rows[name] for name in ("mean", "free_mean"))
        return skill.compare(rows["time"], rows["station"], rows["variable"], *errors)
    free = summary["free_run"]
    names = [name for name, own in summary["stations"].items() if own["withheld"] == (place == "withheld")]
    pairs = [(summary["stations"][name], free["stations"].get(name, {})) for name in names]
    totals = [
        (own["count"], own["forecast_rmse"], other["forecast_rmse"])
        for own, other in pairs or [(summary[place], free[place])]
        if own["forecast_rmse"] is not None and other.get("forecast_rmse") is not None
    ]
    if not totals:
        return None
    counts, own_errors, free_errors = np.array(totals).T
    return skill.compare_totals(counts, own_errors, free_errors, summary["cycles"])


def _saw_its_readings(evidence: Evidence) -> bool:
    """Calibration, and readings interpolated in time, let a forecast know the readings that it is scored by."""
    return evidence.fitted_all or bool(evidence.experiment.get("observations", {}).get("interpolate"))


def _unmeasured(evidence: Evidence) -> str:
    summary = evidence.summary
    if evidence.abilities.open_loop and not evidence.experiment.get("calibration"):
        return "Nothing was assimilated: name a filter in filter.name."
    if not summary["assimilated"]["count"] + summary["withheld"]["count"]:
        return "There were no readings to judge it by: give observations.file."
    if summary["status"] != "finished":
        return "It is measured when the run has finished."
    if "free_run" not in summary and summary.get("leads"):
        return "Each lead has its own verdict. For one on the whole run, set output.free_run = true."
    if "free_run" not in summary:
        return "No run without assimilation was made to compare with: set output.free_run = true."
    return "The forecasts had seen the readings that would score them: name stations in observations.withhold."


def _spread(evidence: Evidence) -> dict[str, Any]:
    found, place = _coverage(evidence)
    word, text = "unchecked", "There were no readings to judge it by: give observations.file."
    if evidence.fitted_all:
        text = "Readings that were fitted cannot judge it: set calibration.until, or observations.withhold."
    elif "calibration" in evidence.experiment:
        text = "No reading follows calibration.until, and those that were fitted cannot judge it."
    if found:
        word, text = found.word, f"The forecast's 90% band held {found.share:.0%} of the {place}readings"
        if found.word == "narrow" and found.overstated and found.share >= coverage.LOW:
            text += f", but only because their error is overstated: without that it holds {found.bare:.0%}"
        text += ", which are too few to tell." if word == "unchecked" else "."
    ratio = _error_over_spread(evidence)
    if ratio is not None and word in ("honest", "unchecked") and not _TOO_UNSURE < ratio < _TOO_SURE:
        word = "narrow" if ratio > 1 else "wide"
        text += f" But its error against the truth is {ratio:.2g} times its spread."
    elif word == "honest" and ratio is None and evidence.readings is None:
        word = "unchecked"
        text += " Only the readings can tell whether an overstated error is why: set output.readings = true."
    verdict = {"spread": word, "coverage_90": found and found.share, "spread_reason": text}
    return verdict | {"error_overstated": found and found.overstated}


def _coverage(evidence: Evidence) -> tuple[Coverage | None, str]:
    if evidence.readings is None:
        if evidence.fitted_all:
            return None, ""
        histogram = np.array(evidence.summary["rank_histogram"], dtype=float)
        has_band = len(histogram) > 2  # one member's two ranks are both outermost
        return (coverage.of_ranks(histogram) if histogram.sum() and has_band else None), ""
    rows, place = evidence.at("withheld"), "withheld "
    if not evidence.fitted_all and (rows is None or len(rows["value"]) < coverage.FEWEST_READINGS):
        rows, place = evidence.readings, ""
    if rows is None:
        return None, ""
    known = np.isfinite(rows["error"] + rows["spread"])
    if not known.any():
        return None, ""
    rows = {name: column[known] for name, column in rows.items()}
    misses, scatter = rows["value"] - rows["mean"], None
    if not evidence.is_learnt:
        series = rows["station"] * (int(rows["variable"].max()) + 2) + rows["variable"]
        scatter = coverage.scatter_of(series, rows["time"], rows["value"], misses, rows["error"])
    return coverage.of_readings(misses, rows["spread"], rows["error"], scatter), place


def _error_over_spread(evidence: Evidence) -> float | None:
    error, spread = (evidence.summary.get(key) for key in ("forecast_rmse", "forecast_spread"))
    if error is None or spread is None or evidence.summary["cycles"] < 2 * skill.FEWEST_TIMES:
        return None
    return (error + 1e-12) / (spread + 1e-12)


def _late_coverage(rows: Columns | None) -> float | None:
    """In the last third of the run."""
    if rows is None:
        return None
    late = (rows["time"] >= np.quantile(rows["time"], 2 / 3)) & np.isfinite(rows["error"])
    held = coverage.inside(rows["value"] - rows["mean"], rows["spread"], rows["error"])[late]
    return float(held.mean()) if len(held) >= 10 else None


def _is_lost(evidence: Evidence, verdict: dict[str, Any]) -> bool:
    """Whether the band ends by missing most of the readings that the filter was given."""
    if (_error_over_spread(evidence) or 0) > _LOST and not _has_settled(evidence):
        return True
    if evidence.readings is None:
        return verdict["spread"] == "narrow" and (verdict["coverage_90"] or 0) < 0.5 and not _has_settled(evidence)
    late = _late_coverage(evidence.at("assimilated"))
    return late is not None and late < 0.5


def _has_settled(evidence: Evidence) -> bool:
    """Whether the monitor saw the filter miss only at first, and the readings agree."""
    stability, late = evidence.summary.get("stability") or {}, _late_coverage(evidence.readings)
    is_over = bool(stability.get("settling_analyses")) and not stability["diverged_analyses"]
    return is_over and (late is None or late >= coverage.LOW)


def _advice(evidence: Evidence, verdict: dict[str, Any]) -> Iterator[tuple[str, str]]:
    summary = evidence.summary
    if evidence.abilities.open_loop:
        return
    yield from suspects.advice(summary)
    tunes_itself, is_lost = evidence.abilities.tunes_itself, _is_lost(evidence, verdict)
    more_spread = (
        "more members or model noise"
        if tunes_itself
        else 'filter.name = "auto", which learns the spread that is needed'
    )
    if evidence.fitted_all:
        more_spread = "more members" + ("" if tunes_itself else ', localization, or filter.name = "auto"')
    if is_lost:
        yield "lost", f"The run looks lost: its forecasts miss by far more than it allows for. Try {more_spread}."
    elif verdict["spread"] == "narrow" and _has_settled(evidence):
        yield "slow start", "The forecasts missed only at first. Try more spread in the first members."
    elif verdict["spread"] == "narrow":
        yield "narrow", f"The forecast is too sure of itself. Try {more_spread}."
    if verdict["skill"] == "harm":
        cure = "a larger reading error" if is_lost else more_spread
        yield "harm", f"The readings made the forecast worse. Check their places, units and datums, and try {cure}."
    elif (
        verdict["skill"] == "none" and not is_lost and {each["skill"] for each in verdict.get("leads", ())} != {"gain"}
    ):
        more = "a longer record, or more stations" + ("" if tunes_itself else ', or filter.name = "auto"')
        yield "no gain", f"The readings did not clearly help. Try {more}."
    if factor := verdict["error_overstated"]:
        text = f"The readings' stated error is at least {factor:.2g} times their scatter from one to the next."
        yield "overstated error", f"{text} Try a smaller observations.error, with model noise for what persists."
    elif verdict["spread"] == "wide":
        yield "wide", "The forecast is less sure than it could be. Try less inflation, model noise or reading error."
    for name, left in evidence.shrinkage.items():
        if left < _COLLAPSED and (is_lost or verdict["spread"] == "narrow" or verdict["skill"] == "harm"):
            text = f"The spread of {name} has collapsed to {left:.1%} of its prior's, while the forecasts still miss."
            yield "collapsed parameter", f"{text} Do not trust its estimate; try parameters.{name}.drift."
    for name, found in (summary.get("clipping") or {}).items():
        if abs(share := found["by_clipping"] or 0) > _CLIPPED:
            text = f"Clipping {name} at its bounds {'added' if share > 0 else 'removed'} {abs(share):.1%} of its total."
            cure = "less inflation" if evidence.abilities.keeps_bounds else 'filter.name = "quantile"'
            yield "clipping", f"{text} Try {cure}."
