"""The gauges that a filter has stopped believing, which judge no forecast, in words for the verdict and the report."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pda.numerics.arrays import Bools, Floats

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


def disbelieved(summary: dict[str, Any], readings: Mapping[str, Floats], names: Mapping[str, Sequence[str]]) -> Bools:
    """The readings that a gauge gave during its fault, by their ``reading_time``, ``station`` and ``variable``.

    The last two are positions in ``names``. A reading that has an index in place of a variable is its station's.
    """
    found, times = np.zeros(len(readings["station"]), dtype=bool), readings["reading_time"]
    for each in episodes(summary):
        own = np.isin(readings["station"], [n for n, name in enumerate(names["station"]) if name == each["station"]])
        own &= ~np.isin(
            readings["variable"], [n for n, name in enumerate(names["variable"]) if name != each["variable"]]
        )
        found |= own & (each["since"] <= times) & (times < (np.inf if each["until"] is None else each["until"]))
    return found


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
