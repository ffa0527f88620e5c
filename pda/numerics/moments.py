"""The weighted mean and spread of a contiguous block (N, b) of all members, for which NumPy takes many passes::

    x̄ = x₁ + Σ wᵢ (xᵢ − x₁),        σ² = Σ vᵢ (xᵢ − x̄)²,

for the ``weights`` w and their ``variance_weights`` v. Differences from the first member x₁ give a column on which all
agree anomalies of exactly zero.
"""

import numpy as np

from pda.numerics.arrays import Floats
from pda.numerics.compiled import njit

_compiled = njit(cache=True, error_model="numpy", fastmath={"contract"})


@njit(cache=True, fastmath=False)  # a kernel that calls it would otherwise pass on its own choice
def variance_weights(weights: Floats) -> Floats:
    """v = w / (1 − Σw²), so that the covariance is Σ v a aᵀ: 1/(N − 1) for equal weights.

    When one member has all the weight there is no covariance to estimate, and v is zero.
    """
    squares, found = 0.0, np.zeros(len(weights))
    for weight in weights:
        squares += weight * weight
    if 1.0 - squares > 1e-12:
        for i in range(len(weights)):
            found[i] = weights[i] / (1.0 - squares)
    return found


@njit(fastmath={"contract"})
def _shift(block: Floats, weights: Floats) -> Floats:
    """The mean minus the first member."""
    first, shift = block[0], np.zeros(block.shape[1])
    for i in range(len(block)):
        row, weight = block[i], weights[i]
        for j in range(len(row)):
            shift[j] += weight * (row[j] - first[j])
    return shift


@_compiled
def mean_and_spread(block: Floats, weights: Floats) -> Floats:
    """(2, b)"""
    first, shift, found = block[0], _shift(block, weights), np.zeros((2, block.shape[1]))
    mean, spread, variances = found[0], found[1], variance_weights(weights)
    for i in range(len(block)):
        row, weight = block[i], variances[i]
        for j in range(len(row)):
            anomaly = row[j] - first[j] - shift[j]
            spread[j] += weight * anomaly * anomaly
    for j in range(len(first)):
        mean[j], spread[j] = first[j] + shift[j], np.sqrt(spread[j])
    return found


@_compiled
def anomalies_and_mean(block: Floats, weights: Floats) -> Floats:
    """(N + 1, b), with the mean last."""
    size, width = block.shape
    first, shift, found = block[0], _shift(block, weights), np.empty((size + 1, width))
    for i in range(size):
        row, anomalies = block[i], found[i]
        for j in range(width):
            anomalies[j] = row[j] - first[j] - shift[j]
    for j in range(width):
        found[size, j] = first[j] + shift[j]
    return found
