"""What to add to a raw forecast: a convex combination of six linear forecasts of its error.

They are none (the raw forecast), persistence, the open loop with a regression on its last two errors, and three ridge
regressions of growing size. Each is fitted on the past alone, so its errors are true forecast errors; and on those the
combination is fitted. This is stacking (Breiman 1996), or the combination of Bates and Granger (1969) with weights
that cannot be negative.
"""

import numpy as np

from pda.engine.leads.correction.predictors import ERROR_BEFORE, LAST_ERROR, LAST_READING, OPEN_LOOP, SHORT
from pda.numerics.arrays import Floats, Ints

CANDIDATES = ("raw", "persistence", "open loop", "short", "long", "by level")
#: A ridge is worth this many readings, for the open loop's regression, the short one, and the two long ones.
_BARE_RIDGE, _SHORT_RIDGE, _LONG_RIDGE = 0.01, 0.3, 30.0
_EVEN = 3.0  # independent errors: how firmly the combination is drawn towards weights by each one's error alone
_MEMORY = 500  # errors, after which the combination has forgotten all but 1/e
_MOST_LEVERAGE = 50.0  # times the mean: no row, such as one after a spike, counts for more
_JITTER = 1e-9


def fields(count: int) -> list[tuple[str, type, tuple[int, ...]]]:
    """What a model keeps for this, with so many predictors."""
    several = len(CANDIDATES)
    shapes = {"gram": (count, count), "moment": (count,), "coefficients": (several, count)}
    shapes |= {"misses": (several, several), "weights": (several,), "compared": (), "activity": ()}
    return [(name, float, shape) for name, shape in shapes.items()]


def candidates(models: Floats, which: Ints, predictors: Floats) -> Floats:
    """(rows, candidates). Not by a matrix product, whose round-off would depend on the other rows."""
    return (models["coefficients"][which] * predictors[:, None]).sum(axis=2)


def learn(models: Floats, which: Ints, rows: Floats, errors: Floats) -> None:
    """Add the raw forecasts' ``errors`` to the sums of these models, whose counts include them.

    A row's weight falls as 1/(activity + its mean). That lies between least squares, which floods alone would decide,
    and weights by the inverse variance, which would ignore them.
    """
    x, count = rows["predictors"], models["count"][which]
    models["activity"][which] += (rows["activity"] - models["activity"][which]) / count
    size = (rows["activity"] + models["activity"][which]) * rows["stretch"] ** 4
    weight = np.divide(1, size, out=np.zeros(len(size)), where=size > 0)
    gram = models["gram"][which]
    leverage = leverages(weight[:, None] * x**2, gram, count)
    weighted = x * (weight * _MOST_LEVERAGE / np.maximum(leverage, _MOST_LEVERAGE))[:, None]
    models["gram"][which] = gram + weighted[:, :, None] * x[:, None]
    models["moment"][which] += weighted * errors[:, None]
    misses, kept = rows["candidates"] - errors[:, None], 1 - 1 / _MEMORY
    products = (weight * rows["fitted"])[:, None, None] * misses[:, :, None] * misses[:, None]
    models["misses"][which] = kept * models["misses"][which] + products
    models["compared"][which] = kept * models["compared"][which] + rows["fitted"]


def leverages(squares: Floats, grams: Floats, counts: Floats) -> Floats:
    """Each row's weighted ``squares`` of its predictors over their usual ones, in the mean over the predictors."""
    usual = np.diagonal(grams, axis1=1, axis2=2) / counts[:, None]
    return np.divide(squares, usual, out=np.zeros_like(squares), where=usual > 0).mean(axis=1)


def fit(model: Floats, overlap: float) -> None:
    """Solve one model's regressions and their combination. So many of its forecasts are under way at once."""
    gram, moment, count, found = model["gram"], model["moment"], float(model["count"]), model["coefficients"]
    found[:] = 0
    found[1, LAST_READING] = found[2, OPEN_LOOP] = 1
    _ridge(gram, moment, found[2], slice(LAST_ERROR, ERROR_BEFORE + 1), _BARE_RIDGE / count)
    _ridge(gram, moment, found[3], slice(SHORT), _SHORT_RIDGE / count)
    for row, columns in ((4, len(moment) // 2), (5, len(moment))):
        found[row] = found[3]
        _ridge(gram, moment, found[row], slice(columns), _LONG_RIDGE / count)
    misses = model["misses"]
    if not np.trace(misses) > 0:
        model["weights"] = np.arange(len(CANDIDATES)) == 0
        return
    misses = misses + _JITTER * np.trace(misses) * np.eye(len(misses))
    weights = non_negative(misses, np.ones(len(misses)), _EVEN * overlap / float(model["compared"]))
    model["weights"] = weights / weights.sum()


def _ridge(gram: Floats, moment: Floats, coefficients: Floats, columns: slice, share: float) -> None:
    """Move some ``coefficients`` from their prior b₀, in place::

        b = b₀ + (G + share · diag G)⁻¹ (m − G b₀)

    A penalty in proportion to diag G does not depend on any predictor's unit.
    """
    matrix, scales = _standardized(gram[columns, columns], share)
    coefficients[columns] += np.linalg.solve(matrix, (moment - gram @ coefficients)[columns] / scales) / scales


def non_negative(gram: Floats, moment: Floats, share: float) -> Floats:
    """The b ≥ 0 that minimizes bᵀ(G + share · diag G)b − 2 mᵀb (Lawson and Hanson 1974).

    With m = 1, b/Σb also minimizes the first term among weights that sum to 1.
    """
    from scipy.optimize import nnls

    matrix, scales = _standardized(gram, share)
    root, target = np.linalg.cholesky(matrix), moment / scales
    size = np.abs(target).max() or 1.0
    return nnls(root.T, np.linalg.solve(root, target / size), maxiter=100 * len(scales))[0] * size / scales


def _standardized(gram: Floats, share: float) -> tuple[Floats, Floats]:
    scales = np.sqrt(np.diagonal(gram))
    scales = np.where(scales > 0, scales, 1.0)
    return gram / scales / scales[:, None] + (share + _JITTER) * np.eye(len(scales)), scales
