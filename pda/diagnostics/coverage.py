"""Did the forecast's 90% band hold as many of the readings as it should, and for the right reason?"""

from dataclasses import dataclass
from math import sqrt
from statistics import NormalDist

import numpy as np

from pda.numerics.arrays import Floats, Ints

FEWEST_READINGS = 20
LOW, HIGH = 0.80, 0.97  # an honest 90% band holds a share between these
_OVERSTATED = 1.5
_NORMAL = NormalDist()
_Z90, _Z50 = _NORMAL.inv_cdf(0.95), _NORMAL.inv_cdf(0.75)


@dataclass(frozen=True)
class Coverage:
    """``overstated`` is the stated error over the readings' own scatter, where that is large.

    ``bare`` is then the share that the band holds with the scatter in the error's place.
    """

    word: str
    share: float
    overstated: float | None = None
    bare: float | None = None


def inside(misses: Floats, spreads: Floats, errors: Floats, width: float = _Z90) -> Floats:
    """Whether each reading lay in the band: the forecast's mean ± 1.645 √(spread² + error²)."""
    return np.abs(misses) <= width * np.hypot(spreads, errors)


def of_readings(misses: Floats, spreads: Floats, errors: Floats, scatter: float | None = None) -> Coverage:
    """``scatter`` bounds the readings' noise, as a share of their ``errors``."""
    share, count = float(inside(misses, spreads, errors).mean()), len(misses)
    word = word_for(share, count)
    half = float(inside(misses, spreads, errors, _Z50).mean())
    if word == "unchecked" and share > HIGH and count >= FEWEST_READINGS and _is_beyond_chance(half, 0.5, count):
        word = "wide"  # few readings can all be in a 90% band by luck, but not in the 50% band too
    if scatter is None or scatter * _OVERSTATED > 1:
        return Coverage(word, share)
    bare = float(inside(misses, spreads, scatter * errors).mean())
    if word == "honest" and bare < LOW:
        word = "narrow"
    return Coverage(word, share, 1 / max(scatter, 0.01), bare)


def of_ranks(histogram: Floats) -> Coverage:
    """From the share of the outermost ranks, turned into that of a 90% band as if the misses were normal."""
    count, ends = int(histogram.sum()), max(round(0.05 * len(histogram)), 1)
    outside = (histogram[:ends].sum() + histogram[-ends:].sum()) / count
    found, due = (_NORMAL.inv_cdf(1 - max(each, 1e-12) / 2) for each in (outside, 2 * ends / len(histogram)))
    share = 2 * _NORMAL.cdf(_Z90 * found / due) - 1
    return Coverage(word_for(share, count), share)


def word_for(share: float, count: int) -> str:
    """For a 90% band that held this share of so many readings."""
    if count < FEWEST_READINGS:
        return "unchecked"
    if LOW <= share <= HIGH:
        return "honest"
    return "unchecked" if not _is_beyond_chance(share, 0.9, count) else "narrow" if share < LOW else "wide"


def _is_beyond_chance(share: float, due: float, count: int) -> bool:
    return abs(share - due) > 2 * sqrt(due * (1 - due) / count)


def scatter_of(series: Ints, time: Floats, values: Floats, misses: Floats, errors: Floats) -> float | None:
    """The most that the readings' noise can be, as a share of their stated ``errors``; None if too few tell.

    Noise that is new in each reading, as a filter takes it to be, adds twice its variance to the square of the step
    from one reading of a series to the next; and so it does to the steps of the forecast's misses.
    """
    order = np.lexsort((time, series))
    later, earlier = order[1:], order[:-1]
    pairs = (series[later] == series[earlier]) & (time[later] > time[earlier]) & (errors[later] > 0)
    later, earlier = later[pairs], earlier[pairs]
    if len(later) < FEWEST_READINGS:
        return None
    stated = errors[later] ** 2 + errors[earlier] ** 2
    variance = min(float(np.mean((each[later] - each[earlier]) ** 2 / stated)) for each in (values, misses))
    return sqrt(variance * (1 + 2 * sqrt(3 / len(later))))  # two standard errors higher
