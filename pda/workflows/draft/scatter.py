"""The readings' error, from how far each lies off the line through its neighbours."""

import numpy as np

from pda.numerics.arrays import Floats
from pda.observations.readings import Readings

_FEWEST = 5  # triples of neighbours
_ROUND_OFF = 1e-12  # readings of few digits, or with filled gaps, lie on the line but for this share


def rounded(number: float) -> float:
    return float(f"{number:.2g}")


def error_keys(readings: Readings) -> tuple[dict[str, float], str]:
    """`error`, with `relative_error` for values such as a discharge that span decades; and how they were found."""
    readings = readings[~np.isnan(readings.value)]
    values = readings.value
    if not len(values):
        return {"error": 1.0}, "there are no values to judge by"
    for along, where in (("time", "in time"), ("z", "in its profile"), ("x", "along x"), ("index", "in the state")):
        misses, middles = _misses(readings, along)
        if len(misses) >= _FEWEST and misses.any():
            why = f"from each reading's scatter about its neighbours {where}"
            low, high = np.quantile(middles, [0.1, 0.9])
            if values.min() < 0 or high <= 10 * low or len(misses) < 4 * _FEWEST:
                return {"error": rounded(_size(misses))}, why
            large = middles >= max(np.median(middles), middles[middles > 0].min())
            least = _size(misses[middles <= low]) or 0.1 * _size(misses)
            return {"error": rounded(least), "relative_error": rounded(_size(misses[large] / middles[large]))}, why
    size = values.std() or np.abs(values).max() or 1.0
    return {"error": rounded(0.1 * size)}, "a tenth of the values' spread: too few have neighbours to judge by"


def _size(misses: Floats) -> float:
    """A standard deviation that a few sharp peaks do not sway."""
    return float(1.4826 * np.median(np.abs(misses)) or np.sqrt(np.mean(misses**2)))


def _misses(readings: Readings, along: str) -> tuple[Floats, Floats]:
    """Of readings between two that differ only ``along`` this column: misses of one error's size, and their level."""
    others = {"time", "x", "y", "z", "index", "station"} - {along} - ({"station"} if along in ("x", "index") else set())
    keys = np.array([np.nan_to_num(getattr(readings, name)) for name in sorted(others)])
    order = np.lexsort([getattr(readings, along), *keys])
    keys, at, values = keys[:, order], getattr(readings, along)[order], readings.value[order]
    first = np.flatnonzero((keys[:, :-2] == keys[:, 2:]).all(axis=0) & (at[:-2] < at[1:-1]) & (at[1:-1] < at[2:]))
    share = (at[first + 1] - at[first]) / (at[first + 2] - at[first])
    line = (1 - share) * values[first] + share * values[first + 2]
    misses = np.where(np.isclose(values[first + 1], line, rtol=_ROUND_OFF, atol=0), 0.0, values[first + 1] - line)
    return misses / np.sqrt(1 + share**2 + (1 - share) ** 2), (line + values[first + 1]) / 2
