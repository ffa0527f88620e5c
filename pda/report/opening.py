"""The report's words: the verdict, the checks beside it, what the filter chose, and what bounds did."""

from collections.abc import Iterator
from typing import Any

from pda.diagnostics.baselines import NAMES
from pda.diagnostics.lead_verdict import baseline, in_words
from pda.report import series
from pda.report.markup import Html, note, rows_of, share_of_total, table, tag
from pda.report.run import Run
from pda.report.trust import Finding, Level, findings

_BADGES = {Level.INFO: "note", Level.GOOD: "fine", Level.DOUBT: "check", Level.BAD: "problem"}
_MOST_LEADS = 12  # in words; the table of leads has the rest
_SKILL = {
    "gain": (Level.GOOD, "The readings improved the forecast"),
    "none": (Level.DOUBT, "The readings did not clearly improve the forecast"),
    "harm": (Level.BAD, "The readings made the forecast worse"),
    "unchecked": (Level.INFO, "It is not known whether the readings improved the forecast"),
}
_SPREAD = {
    "honest": (Level.GOOD, "Its uncertainty is honest"),
    "narrow": (Level.DOUBT, "The forecast is too sure of itself"),
    "wide": (Level.DOUBT, "The forecast is less sure than it could be"),
    "unchecked": (Level.INFO, "Its uncertainty was not tested"),
}
_LEARNT = {
    "half_width": "A reading reaches twice as far",
    "vertical": "The same in height",
    "relaxation": "Inflation for sampling error, as RTPS",
    "greatest_relaxation": "Its largest value",
    "noise_level": "The model's error in an interval, over the expected miss",
    "greatest_noise_level": "The same, of the variable that has most",
    "lasting_noise_level": "The part of it that is correlated in time",
    "coherence": "How much of it neighbours share, from 0 to 1",
    "error_factors": "Multiplies the stated error",
    "station_error_factors": "Multiplies the stated error",
    "wild_readings": "Outliers that were left out",
    "lone_stations": "No other station can check these",
}


def headline(verdict: dict[str, Any], found: list[Finding]) -> tuple[Level, str]:
    """Good only if both skill and spread were measured and are, and no check found a problem."""
    (skill, gained), (spread, sure) = _gain(verdict), _SPREAD[verdict["spread"]]
    level = max(skill, spread) if max(skill, spread) > Level.GOOD else min(skill, spread)
    topics = dict.fromkeys(each.topic for each in found if each.level == Level.BAD or each.topic == "Unfinished")
    if topics or verdict["advice"]:
        level = max(level, Level.DOUBT)
    if any(each["topic"] == "lost" for each in verdict["advice"]):
        level = Level.BAD
    return level, f"{gained}. {sure}." + f" See the checks: {'; '.join(topics)}." * bool(topics)


def _gain(verdict: dict[str, Any]) -> tuple[Level, str]:
    """The skill against the run without assimilation, and at the leads against the best baseline."""
    level, words = _SKILL[verdict["skill"]]
    leads = verdict.get("leads", [])
    if lost := [each for each in leads if each["loses"]]:
        worst = max(lost, key=lambda each: each["error_ratio"])
        verb = "loses to" if worst["skill"] == "harm" else "does not beat"
        loss = f"At the lead {worst['lead']:g} the forecast {verb} {baseline(worst)}"
        return max(level, *map(_lead_level, lost)), loss if level == Level.INFO else f"{words}. {loss}"
    if leads and all(each["skill"] == "gain" for each in leads):
        if level == Level.INFO and all(len(each["baselines"]) == len(NAMES) for each in leads):
            return Level.GOOD, "The forecast beats every baseline at every lead"
        return level, f"{words}. It beats the baselines at hand at every lead"
    return level, words


def _lead_level(verdict: dict[str, Any]) -> Level:
    return max(_SKILL[verdict["skill"]][0], Level.DOUBT if verdict["loses"] else Level.INFO)


def verdict_rows(verdict: dict[str, Any]) -> list[tuple[Level, str, str, str]]:
    """The level, badge, topic and text of each line."""
    rows = [
        (words[verdict[key]][0], verdict[key], key.capitalize(), verdict[f"{key}_reason"])
        for key, words in (("skill", _SKILL), ("spread", _SPREAD))
    ]
    rows += [
        (_lead_level(each), each["skill"], f"Lead {each['lead']:g}", in_words(each))
        for each in verdict.get("leads", [])[:_MOST_LEADS]
    ]
    return rows + [(Level.DOUBT, "try", each["topic"].capitalize(), each["message"]) for each in verdict["advice"]]


def verdict(run: Run) -> Iterator[Html]:
    level, answer = headline(run.verdict, findings(run))
    yield tag("p", answer, class_=f"verdict {level.name.lower()}")
    if isinstance(caution := run.attribute("model_metadata").get("caution"), str):
        yield _line(Level.DOUBT, "caution", "The model", caution)
    yield from (_line(*row) for row in verdict_rows(run.verdict))


def checks(run: Run) -> Iterator[Html]:
    yield from (_line(each.level, _BADGES[each.level], each.topic, each.text) for each in findings(run))
    yield from series.errors(run)


def _line(level: Level, badge: str, topic: str, text: str) -> Html:
    mark = tag("span", badge, class_=f"badge {level.name.lower()}")
    return tag("div", mark, tag("b", topic), tag("span", text), class_="finding")


def learnt(run: Run) -> Iterator[Html]:
    found = run.summary.get("learnt") or {}
    if choices := found.get("choices"):
        rows = [[name.capitalize(), each["analyses"], each["why"]] for name, each in choices.items()]
        yield table(["Beyond a Kalman update", "Analyses that used it", "Why"], rows)
    if settings := {
        key: found[key] for key in found if key not in ("suspects", "choices") and found[key] not in (None, [], {})
    }:
        yield note("These were learnt from the readings as the run went. They are the last values.")
        rows = [[*row, _LEARNT.get(key, "")] for key, value in settings.items() for row in rows_of(value, key)]
        yield table(["Setting", "Value", "Meaning"], rows)


def clipping(run: Run) -> Iterator[Html]:
    if not (found := run.summary.get("clipping")):
        return
    keys = ("by_analyses", "by_clipping")
    rows = [
        [name, own["values"], *("" if own[key] is None else share_of_total(own[key]) for key in keys)]
        for name, own in found.items()
    ]
    yield note(
        "An analysis may add to a field's total, and so does moving values back inside their bounds. "
        "Both are summed over the run."
    )
    yield table(["Field", "Values clipped", "Added by analyses", "Added by clipping"], rows)
