"""The N×N matrices C of ensemble updates X ← X + C X, compiled, since a small cycle would be spent in NumPy's calls."""

from math import sqrt

import numpy as np

from pda.numerics.arrays import Floats
from pda.numerics.compiled import njit

_MILD = 8.0  # the largest variance ratio for which the iteration beats a decomposition


@njit(cache=True, error_model="numpy")
def square_root_update(products: Floats, variances: Floats) -> Floats:
    """The ETKF's update, from the misfits' ``gram``; or an empty one, where A = I + Y Yᵀ is too ill-conditioned.

    A^(−½) comes from the coupled Newton–Schulz iteration, from ``root`` = I and ``rest`` = A::

        F = √s (3 I − s · rest) / 2,        root ← root F,        rest ← F rest F.

    ``rest`` goes to I. Its eigenvalues stay between ``low`` and ``high``, from which the scale s follows.
    """
    size, square = len(variances), 0.0
    rest, factor, root, innovation = np.empty((size, size)), np.empty((size, size)), np.empty((0, 0)), np.empty(size)
    for i in range(size):
        innovation[i] = products[size, i] * variances[i]
        for j in range(size):
            rest[i, j] = products[i, j] * variances[j]
            square += rest[i, j] * products[i, j] * variances[i]
        rest[i, i] += 1.0
    low, high = 1.0, 1.0 + sqrt(square)
    if not high < 1.0 + _MILD:
        return np.empty((0, size))
    while True:
        scale = 3 / (low + sqrt(low * high) + high)  # takes both ends to the same value
        slope = -0.5 * scale * sqrt(scale)
        for i in range(size):
            for j in range(size):
                factor[i, j] = slope * rest[i, j]
            factor[i, i] += 1.5 * sqrt(scale)
        root = np.dot(root, factor) if len(root) else factor.copy()
        low, high = scale * low * (1.5 - 0.5 * scale * low) ** 2, 1.0
        if low > 1 - 1e-13:
            break
        rest = np.dot(np.dot(factor, rest), factor)
    shift = np.dot(np.dot(innovation, root), root)
    for i in range(size):
        for j in range(size):
            root[i, j] -= shift[j]
        root[i, i] -= 1.0
    return root


@njit(cache=True)
def inflated_and_rotated(change: Floats, weights: Floats, factor: float, rotation: Floats | None) -> Floats:
    """The C that follows the update ``change`` by the rotation Ω of the anomalies and their inflation by ``factor`` λ::

    I + C = 1 wᵀT + λ Ω (T − 1 wᵀT),        T = I + change.
    """
    size = len(change)
    mean, anomalies = np.zeros(size), np.empty((size, size))
    for i in range(size):
        for j in range(size):
            mean[j] += weights[i] * (change[i, j] + (i == j))
    for i in range(size):
        for j in range(size):
            anomalies[i, j] = change[i, j] + (i == j) - mean[j]
    found = anomalies if rotation is None else np.dot(rotation, anomalies)
    for i in range(size):
        for j in range(size):
            found[i, j] = mean[j] + factor * found[i, j] - (i == j)
    return found
