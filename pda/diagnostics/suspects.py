"""The gauges that a filter has stopped believing, in words for the verdict and the report."""

from collections.abc import Callable, Iterator
from typing import Any

_SIGNS = {
    "high": "read higher than the model and its neighbours allow",
    "low": "read lower than the model and its neighbours allow",
    "spikes": "given far more outliers than its neighbours",
    "stuck": "repeated one value while the forecast moved",
}
_MOST_TOLD = 20


def episodes(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """The last fault of each gauge. Its ``until`` is None while it lasts."""
    return (summary.get("learnt") or {}).get("suspects", [])


def suspect_stations(summary: dict[str, Any]) -> list[str]:
    return sorted({each["station"] for each in episodes(summary) if each["until"] is None})


def told(summary: dict[str, Any], lasting: bool, when: Callable[[float], str]) -> Iterator[str]:
    """A sentence on each of the first few faults that are ``lasting``, or else are over."""
    chosen = [each for each in episodes(summary) if (each["until"] is None) == lasting]
    for each in chosen[:_MOST_TOLD]:
        name, verb = f"{each['station']} ({each['variable']})", "has" if lasting else "had"
        text = f"From {when(each['since'])}, {name} {verb} {_SIGNS[each['fault']]}"
        if lasting:
            doubt = "" if each["fault"] == "stuck" else " If it is sound, the model is wrong there alone."
            yield f"{text}, so its readings are left out. Check the gauge, its datum and its unit.{doubt}"
        else:
            yield f"{text}, and was left out. It is believed again from {when(each['until'])}."
    if len(chosen) > _MOST_TOLD:
        yield f"summary.json lists {len(chosen) - _MOST_TOLD} more, under learnt.suspects."


def advice(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    return (("suspect station", text) for text in told(summary, True, lambda time: f"the time {time:g}"))
