"""The distribution of a corrected forecast's error: a scale that is predicted, times a shape that is remembered::

    error = σ · exp(h) · z

σ is a regression of the error's size on predictors that are never negative, with coefficients that are not either.
z has the quantiles of the past errors, each over its own σ. h follows the share of readings that the 90% band has
missed, as in adaptive conformal inference (Gibbs and Candès 2021), with a second term for high forecasts.
"""

import numpy as np

from pda.engine.leads.correction.centre import leverages, non_negative
from pda.numerics.arrays import Floats, Ints

#: A corrected forecast is so many equally likely values, at these levels of its distribution.
LEVELS = (np.arange(100) + 0.5) / 100
FEWEST = 20  # errors, for a shape: with fewer, even their whole range holds under 90% of the next ones
_FEWEST_SIZES = 5  # errors, for a scale
_KEPT = 1000  # errors, from which the shape is taken
_RECENT = 10  # errors, whose mean size is a predictor
_LARGEST = 15.0  # |z|: the first error after a dry spell is millions of times its σ
_SURPRISE = 4.0  # |z| past which a row is weighed by its own error, so that no single one decides the fit (Huber 1964)
_SPIN_UP = 0.2  # of the errors so far: the first were divided by a σ that rested on few, and would fatten the tails
_MOST_LEVERAGE = 5.0  # times the mean: no row, such as one after a spike, counts for more in the scale
_RIDGE = 3.0  # errors
_FLOOR = 0.03  # of the mean size, added to every σ
_DAMPING = 0.3  # of the mean size, added to σ in a row's weight so that no quiet spell decides the fit
_RATES = np.array([0.02, 0.05])  # of h, for all forecasts and for high ones, which are fewer
_MOST_INFLATION = 1.5  # |h|, which readings that never vary would drive on for ever
_MISSED = 0.1


def fields(count: int) -> list[tuple[str, type, tuple[int, ...]]]:
    """What a model keeps for this, with so many predictors of size."""
    shapes = {"size_gram": (count, count), "size_moment": (count,), "size_coefficients": (count,)}
    shapes |= {"shape": LEVELS.shape, "errors": (_KEPT,), "inflation": (2,)}
    shapes |= dict.fromkeys(("sized", "standardized", "mean_size", "recent_size", "floor", "ready"), ())
    return [(name, float, shape) for name, shape in shapes.items()]


def scale(models: Floats, which: Ints, sizes: Floats) -> Floats:
    """σ, or 0 where it is not yet known. The last of the ``sizes`` is filled in here."""
    sizes[:, -1] = models["recent_size"][which]
    return (models["size_coefficients"][which] * sizes).sum(axis=1) + models["floor"][which]


def errors(models: Floats, which: Ints, scales: Floats, high: Floats) -> Floats:
    """(rows, levels), in rising order."""
    inflation = models["inflation"][which]
    return (scales * np.exp(inflation[:, 0] + high * inflation[:, 1]))[:, None] * models["shape"][which]


def quantiles(values: Floats, shares: Floats) -> Floats:
    """(rows, shares), of rows of values at the LEVELS."""
    place = np.clip(np.asarray(shares) * len(LEVELS) - 0.5, 0, len(LEVELS) - 1)
    below = np.minimum(place.astype(int), len(LEVELS) - 2)
    low, high = values[:, below], values[:, below + 1]
    return np.minimum(low + (place - below) * (high - low), high)


def crps(values: Floats, readings: Floats) -> Floats:
    """Twice the mean quantile loss, which is the CRPS of equally likely values in rising order."""
    misses = readings[:, None] - values
    return 2 * (misses * (LEVELS - (misses < 0))).mean(axis=1)


def learn(models: Floats, which: Ints, rows: Floats, misses: Floats) -> None:
    """Add the errors of corrected forecasts."""
    sizes, scales, size = rows["sizes"], rows["scale"], np.abs(misses)
    count = models["sized"][which] = models["sized"][which] + 1
    models["mean_size"][which] += (size - models["mean_size"][which]) / count
    models["recent_size"][which] += (size - models["recent_size"][which]) / np.minimum(count, _RECENT)
    mean, known = models["mean_size"][which], scales > 0
    expected = np.where(known, np.maximum(scales, size / _SURPRISE), np.maximum(size, mean)) + _DAMPING * mean
    weighted = np.divide(sizes, expected[:, None] ** 2, out=np.zeros_like(sizes), where=expected[:, None] > 0)
    leverage = leverages(weighted * sizes, models["size_gram"][which], count)
    weighted *= (_MOST_LEVERAGE / np.maximum(leverage, _MOST_LEVERAGE))[:, None]
    models["size_gram"][which] += weighted[:, :, None] * sizes[:, None]
    models["size_moment"][which] += weighted * size[:, None]
    scaled, standardized = which[known], np.clip(misses[known] / scales[known], -_LARGEST, _LARGEST)
    models["errors"][scaled, models["standardized"][scaled].astype(int) % _KEPT] = standardized
    models["standardized"][scaled] += 1
    steps = np.nan_to_num(rows["missed"] - _MISSED)[:, None] * _RATES
    steps[:, 1] *= rows["high"]
    models["inflation"][which] = np.clip(models["inflation"][which] + steps, -_MOST_INFLATION, _MOST_INFLATION)


def fit(model: Floats) -> None:
    """Solve one model's scale and shape."""
    if (count := float(model["sized"])) >= _FEWEST_SIZES:
        model["size_coefficients"] = non_negative(model["size_gram"], model["size_moment"], _RIDGE / count)
        model["floor"] = _FLOOR * model["mean_size"]
    if (count := int(model["standardized"])) >= FEWEST:
        kept = np.arange(max(min(int(_SPIN_UP * count), count - FEWEST), count - _KEPT), count)
        past = np.sort(model["errors"][kept % _KEPT])
        # The next error falls below the kth of n with the chance k/(n + 1), whatever their distribution.
        model["shape"] = np.interp(LEVELS * (len(past) + 1), np.arange(1, len(past) + 1), past)
        model["ready"] = 1
