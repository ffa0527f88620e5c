"""The verdict on each lead: its skill against the best forecast that needs no assimilation, and its spread.

The ratio of two RMS errors is the geometric mean over the series, so no unit and no large river outweighs the rest. Its
sampling error is the jackknife's, over blocks of time that are no shorter than the lead (Künsch 1989).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import exp, sqrt
from typing import Any

import numpy as np

from pda.diagnostics import coverage, skill
from pda.diagnostics.baselines import NAMES, baselines
from pda.diagnostics.verification import Columns, groups
from pda.numerics.arrays import Floats, Ints

_FEWEST_BLOCKS, _MOST_BLOCKS = 5, 20
_MARGIN = 1.01  # a ratio nearer to 1 than this is no difference, however sure
_MOST_SERIES = 5000  # more are an image's pixels, and so many stand for them all
_LEAST_SHARE = 1e-4  # of the other's squared error: a forecast that is exact at one station has not won everywhere
SPREADS = ("narrow", "wide", "unchecked", "honest")  # the worst first


@dataclass(frozen=True)
class Hindcasts:
    """At the assimilated stations: the ``forecasts``, with the columns series, lead, reading_time, value and mean;
    and all ``readings``, with series, reading_time, value and free, which is NaN with no free run.

    The forecasts of a suspect gauge's readings are ``set_aside``, with the columns lead and covered.
    """

    forecasts: Columns
    readings: Columns
    set_aside: Columns | None = None


@dataclass(frozen=True)
class _Against:
    """``ratio`` is the forecast's RMS error over a baseline's at a typical station, and ``pooled`` that over all."""

    name: str
    word: str
    ratio: float
    pooled: float
    interval: list[float] | None = None


def judge_lead(scores: Mapping[str, Any], hindcasts: Hindcasts | None, is_fair: bool) -> dict[str, Any]:
    """An entry of ``verdict.leads``, from one of ``leads`` in summary.json.

    Forecasts that have seen the readings that score them are not fair, and have no gain.
    """
    found = (hindcasts and _from_rows(hindcasts, scores["lead"])) or _from_totals(scores["assimilated"])
    verdict = {"lead": scores["lead"], "skill": "unchecked", "against": None, "error_ratio": None, "interval": None}
    loses = any(max(each.ratio, each.pooled) > 1 for each in found)
    if found:
        best = max([each for each in found if each.word == "harm"] or found, key=lambda each: each.ratio)
        word = "none" if best.word == "gain" and (loses or any(each.word != "gain" for each in found)) else best.word
        word = word if is_fair or word == "harm" else "unchecked"
        verdict |= {"skill": word, "against": best.name, "error_ratio": best.ratio, "interval": best.interval}
    verdict |= {"loses": loses, "baselines": {each.name: each.ratio for each in found}}
    return verdict | _spread(scores, hindcasts.set_aside if hindcasts else None)


def spread_at_leads(verdict: Mapping[str, Any], is_corrected: bool) -> dict[str, Any]:
    """What the leads change in the verdict on the spread, which is honest only if it is so at each of them.

    If all that is issued ``is_corrected``, the leads alone decide: the filter's own band is then nobody's forecast.
    """
    worst = min(verdict["leads"], key=lambda each: SPREADS.index(each["spread"]))
    lead, word, share = worst["lead"], worst["spread"], worst["coverage_90"]
    if is_corrected and word != "unchecked":
        shares = ", ".join(f"{each['coverage_90']:.0%} at the lead {each['lead']:g}" for each in verdict["leads"])
        reason = f"The corrected forecast's 90% band held {shares}."
        return {"spread": word, "coverage_90": share, "spread_reason": reason, "error_overstated": None}
    if word == "honest" or SPREADS.index(verdict["spread"]) <= SPREADS.index(word):
        return {}
    held = "the readings are too few to tell" if word == "unchecked" else f"it held {share:.0%}"
    return {"spread": word, "spread_reason": f"{verdict['spread_reason']} At the lead {lead:g} {held}."}


def _spread(scores: Mapping[str, Any], set_aside: Columns | None) -> dict[str, Any]:
    """Of the assimilated stations, unless that of the withheld ones is surely wrong."""
    used = scores["assimilated"]
    held = set_aside["covered"][set_aside["lead"] == scores["lead"]] if set_aside else np.empty(0)
    if 0 < (count := used["count"] - len(held)) < used["count"]:
        used = {"count": count, "coverage_90": (round(used["coverage_90"] * used["count"]) - float(held.sum())) / count}
    own, withheld = (
        {"spread": coverage.word_for(use["coverage_90"] or 0.0, use["count"]), "coverage_90": use["coverage_90"]}
        for use in (used, scores["withheld"])
    )
    is_wrong = withheld["spread"] in SPREADS[:2] and SPREADS.index(withheld["spread"]) < SPREADS.index(own["spread"])
    return withheld if is_wrong else own


def _from_totals(scores: Mapping[str, Any]) -> list[_Against]:
    """With no rows stored. Climatology is then the mean of the scored readings."""
    errors = {NAMES[0]: scores["persistence_rmse"]}
    if scores["nse"] is not None and scores["nse"] < 1:
        errors[NAMES[1]] = scores["rmse"] / sqrt(1 - scores["nse"])
    found = []
    for name, error in errors.items():
        if error is not None and scores["rmse"] is not None:
            counts, rmse, other = np.array([[scores["count"]], [scores["rmse"]], [error]])
            own = skill.compare_totals(counts, rmse, other, scores["count"])
            found.append(_Against(name, own.word, own.pooled, own.pooled))
    return found


def _from_rows(hindcasts: Hindcasts, lead: float) -> list[_Against]:
    forecasts = {name: column[hindcasts.forecasts["lead"] == lead] for name, column in hindcasts.forecasts.items()}
    readings = hindcasts.readings
    of_series = {readings["series"][rows[0]]: rows for rows in groups(readings["series"])}
    others, series = np.full((len(NAMES), len(forecasts["series"])), np.nan), np.zeros(len(forecasts["series"]), int)
    for number, rows in zip(range(_MOST_SERIES), groups(forecasts["series"]), strict=False):
        if (own := of_series.get(forecasts["series"][rows[0]])) is not None:
            own = own[np.argsort(readings["reading_time"][own], kind="stable")]
            times, wanted = readings["reading_time"][own], forecasts["reading_time"][rows]
            places = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
            found = baselines(times, readings["value"][own], readings["free"][own], lead)[:, places]
            others[:, rows], series[rows] = np.where(times[places] == wanted, found, np.nan), number
    compared = []
    for name, other in zip(NAMES, others, strict=True):
        squares = (np.array([forecasts["mean"], other]) - forecasts["value"]) ** 2
        if (rows := np.isfinite(squares).all(axis=0)).any():
            compared.append(_compare(name, squares[:, rows], series[rows], forecasts["reading_time"][rows], lead))
    return compared


def _compare(name: str, squares: Floats, series: Ints, times: Floats, lead: float) -> _Against:
    """``squares`` (2, rows) are the squared errors of the forecast and of the baseline."""
    from scipy.special import stdtrit

    moments, moment = np.unique(times, return_inverse=True)
    count = int(np.clip(min(len(moments) / 2, np.ptp(moments) / lead), 1, _MOST_BLOCKS))
    cells, size = moment * count // len(moments) * (series.max() + 1) + series, count * (series.max() + 1)
    sums = np.array([np.bincount(cells, row, size) for row in (*squares, None)], dtype=float).reshape(3, count, -1)
    ratio, pooled = exp(_log_ratio(sums.sum(axis=1))), exp(_log_ratio(sums.sum(axis=(1, 2))[:, None]))
    if count < _FEWEST_BLOCKS:
        return _Against(name, "unchecked", ratio, pooled)
    left = np.array([_log_ratio(np.delete(sums, block, axis=1).sum(axis=1)) for block in range(count)])
    factor = exp(stdtrit(count - 1, 0.95) * left.std() * sqrt(count - 1))
    sure = max(factor, _MARGIN)
    word = "gain" if ratio < 1 / sure else "harm" if ratio > sure else "none"
    return _Against(name, word, ratio, pooled, [ratio / factor, ratio * factor])


def _log_ratio(sums: Floats) -> float:
    """From each series' two sums of squares and its count."""
    squares = np.maximum(sums[:2], _LEAST_SHARE * sums[:2].max(axis=0)) + np.finfo(float).tiny
    return float(np.average(np.log(squares[0] / squares[1]), weights=sums[2]) / 2)


def baseline(verdict: Mapping[str, Any]) -> str:
    return f"the {NAMES[2]}" if verdict["against"] == NAMES[2] else str(verdict["against"])


def in_words(verdict: Mapping[str, Any]) -> str:
    """One entry of ``verdict.leads``."""
    if verdict["against"] is None:
        return "Too few readings came late enough after an analysis to score it."
    text = f"Its RMS error is {verdict['error_ratio']:.2f} times that of {baseline(verdict)}, the best baseline"
    if verdict["interval"]:
        text += " ({:.2f} to {:.2f}, with 90% confidence)".format(*verdict["interval"])
    if verdict["loses"] and verdict["error_ratio"] <= 1:
        text += ", at a typical station; over all readings together it loses"
    if verdict["skill"] == "unchecked":
        text += ", but it had seen these readings" if verdict["interval"] else ", from too few times to tell"
    return f"{text}. Its 90% band held {verdict['coverage_90']:.0%} of the readings."
