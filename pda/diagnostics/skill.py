"""Were a run's forecasts better than those of the open loop, by more than chance?

Squared errors E and F of the two runs are compared as the contrast (E − F)/(E + F), which lies between −1 and 1: so no
station and no stretch of time can outweigh the rest.
"""

from dataclasses import dataclass
from math import exp, sqrt

import numpy as np

from pda.numerics.arrays import Floats, Ints

FEWEST_TIMES = 5
_BLOCKS = 20
_MARGIN = 1.03  # a ratio of errors nearer to 1 than this is no difference, however sure
_POOLED = 1.05  # the plain RMS over all readings may lean the other way by no more than this
_PLAIN_GAIN, _PLAIN_HARM = 0.5, 1.25  # ratios that need not be steady in time: a flood is a single event
_MOST_ALIKE = 0.5  # a higher correlation of neighbouring blocks is the trend of a filter that settles
_STUDENT = {1: 6.314, 2: 2.920, 3: 2.353, 5: 2.015, 10: 1.812, 20: 1.725}  # t at 95%, by degrees of freedom


@dataclass(frozen=True)
class Skill:
    """``ratio`` is the error over the free run's at a typical station, and ``pooled`` that over all readings.

    ``doubt`` says why ``word`` is "none" or "unchecked": "small", "chance", "stations" or "short".
    """

    word: str
    ratio: float
    pooled: float
    stations: int
    doubt: str = ""


def compare(time: Floats, station: Ints, variable: Ints, errors: Floats, free_errors: Floats) -> Skill:
    """From each reading's error in both runs."""
    squares = np.array([errors, free_errors]) ** 2
    pooled = _ratio(*squares.sum(axis=1))
    squares = _in_shares(squares, _numbered(variable))
    station = _numbered(station)
    counts = np.bincount(station)
    weights = np.minimum(counts, np.median(counts))
    contrasts = _contrast(*_sums(squares, station))
    kept = _trimmed(contrasts)
    ratio = _typical(contrasts[kept], weights[kept])
    moment = _numbered(time)
    if (times := moment.max() + 1) < FEWEST_TIMES:
        return Skill("unchecked", ratio, pooled, len(counts), "short")
    shares = _in_shares(squares, station) * (weights * kept / counts)[station]
    blocks = _sums(shares, moment * min(times, _BLOCKS) // times)
    is_sure = _is_steady(np.sign(ratio - 1) * _contrast(*blocks)) or (times >= 10 and _is_plain(ratio, blocks))
    return _decide(ratio, pooled, contrasts, is_sure)


def compare_totals(counts: Floats, errors: Floats, free_errors: Floats, times: int) -> Skill:
    """From each station's RMS errors alone. Five readings are taken to be worth one that is independent."""
    squares = counts * np.array([errors, free_errors]) ** 2
    contrasts, pooled = _contrast(*squares), _ratio(*squares.sum(axis=1))
    kept = _trimmed(contrasts)
    ratio = _typical(contrasts[kept], np.minimum(counts, np.median(counts))[kept])
    if min(times, counts.sum()) < FEWEST_TIMES:
        return Skill("unchecked", ratio, pooled, len(counts), "short")
    chance = exp(1.645 / sqrt(min(counts.sum() / 5, times)))
    return _decide(ratio, pooled, contrasts, not 1 / chance < ratio < chance)


def _decide(ratio: float, pooled: float, contrasts: Floats, is_sure: bool) -> Skill:
    is_split = len(contrasts) == 2 and contrasts[0] * contrasts[1] <= 0 and bool(contrasts.any())
    if 1 / _MARGIN < ratio < _MARGIN:
        doubt = "small" if 1 / _POOLED < pooled < _POOLED else "stations"
    elif is_split or (pooled > _POOLED if ratio < 1 else pooled < 1 / _POOLED):
        doubt = "stations"
    else:
        doubt = "" if is_sure else "chance"
    return Skill("none" if doubt else "gain" if ratio < 1 else "harm", ratio, pooled, len(contrasts), doubt)


def _is_steady(contrasts: Floats) -> bool:
    """Student's test of a positive mean, with the blocks' number cut to what their correlation leaves independent."""
    independent = len(contrasts) * (1 - (alike := min(max(_lag_one(contrasts), 0), _MOST_ALIKE))) / (1 + alike)
    limit = np.interp(independent - 1, list(_STUDENT), list(_STUDENT.values()))
    return bool(contrasts.mean() > limit * contrasts.std(ddof=1) / sqrt(independent))


def _is_plain(ratio: float, blocks: Floats) -> bool:
    """A gain must also outlast the loss of its best block."""
    rest = np.delete(blocks, np.argmax(blocks[1] - blocks[0]), axis=1).sum(axis=1)
    return ratio > _PLAIN_HARM or (ratio < _PLAIN_GAIN and _ratio(*rest) < sqrt(_PLAIN_GAIN))


def _lag_one(series: Floats) -> float:
    """The correlation of neighbours, with its bias in a short series taken off."""
    anomalies = series - series.mean()
    found = float(anomalies[1:] @ anomalies[:-1] / (anomalies @ anomalies)) if anomalies.any() else 0.0
    return found + (1 + 3 * found) / len(series)


def _trimmed(contrasts: Floats) -> Floats:
    """False for the luckiest and the unluckiest of three or more stations."""
    kept = np.ones(len(contrasts), dtype=bool)
    if len(contrasts) >= 3:
        kept[np.argsort(contrasts, kind="stable")[[0, -1]]] = False
    return kept


def _typical(contrasts: Floats, weights: Floats) -> float:
    mean = float((contrasts * weights).sum() / weights.sum())
    return _ratio(1 + mean, 1 - mean)


def _ratio(squares: float, free_squares: float) -> float:
    return 1.0 if squares == free_squares else sqrt(squares / max(free_squares, 1e-18 * squares))


def _contrast(squares: Floats, free_squares: Floats) -> Floats:
    return (squares - free_squares) / np.maximum(squares + free_squares, np.finfo(float).tiny)


def _numbered(keys: Floats) -> Ints:
    return np.unique(keys, return_inverse=True)[1]


def _sums(squares: Floats, group: Ints) -> Floats:
    return np.array([np.bincount(group, row) for row in squares])


def _in_shares(squares: Floats, group: Ints) -> Floats:
    """Over their group's mean in both runs, which takes the units away."""
    means = _sums(squares, group).sum(axis=0) / np.bincount(group)
    return squares / np.where(means > 0, means, 1)[group]
