"""The LETKF as Hunt, Kostelich and Szunyogh (2007) write it in their section 2.3, to check pda's against.

It shares no code with pda. With the anomalies Y (p, N) of the readings in reach of a column, and their tapers ρ:

    C = Yᵀ ρ R⁻¹,    P = ((N − 1) I + C Y)⁻¹,    w = P C (y − ȳ),    W = √((N − 1) P),    xᵢ ← x̄ + X (w + Wᵢ).
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.ndimage import gaussian_filter

from common import Floats, Ints

SMOOTH_OVER = (0, 2.0, 4.0, 4.0)  # members, levels, y and x, in cells
SHARE_READ = 0.1


def gaspari_cohn(distances: Floats) -> Floats:
    """Equation 4.10 of Gaspari and Cohn (1999), for distances in half-widths."""
    inner = polyval(distances, [1, 0, -5 / 3, 5 / 8, 1 / 2, -1 / 4])
    outer = polyval(distances, [4, -5, 5 / 3, 5 / 8, -1 / 2, 1 / 12]) - 2 / (3 * np.maximum(distances, 1))
    return np.select([distances <= 1, distances < 2], [inner, np.maximum(outer, 0)])


def problem(side: int, levels: int, members: int, error: float, seed: int) -> tuple[Floats, Ints, Floats]:
    """Smooth members (N, levels · side²), the cells of the first level that are read, and readings of a truth."""
    rng = np.random.default_rng(seed)
    smooth = gaussian_filter(rng.normal(size=(1 + members, levels, side, side)), SMOOTH_OVER, mode="wrap")
    truth, *states = smooth.reshape(1 + members, -1) / smooth.std()
    read = np.flatnonzero(rng.random(side**2) < SHARE_READ)
    return np.array(states), read, rng.normal(truth[read], error)


def analyse(states: Floats, read: Ints, values: Floats, error: float, side: int, half_width: float) -> Floats:
    """One eigendecomposition for each column of a square grid of unit spacing."""
    size, mean = len(states), states.mean(axis=0)
    anomalies, found = states - mean, states.copy()
    rows, columns = np.divmod(read, side)
    for cell in range(side**2):
        distances = np.hypot(rows - cell // side, columns - cell % side) / half_width
        near = distances < 2
        predicted = anomalies[:, read[near]]
        weighted = predicted * gaspari_cohn(distances[near]) / error**2
        precisions, axes = np.linalg.eigh((size - 1) * np.eye(size) + weighted @ predicted.T)
        shift = (axes / precisions) @ (axes.T @ (weighted @ (values[near] - mean[read[near]])))
        root = (axes * np.sqrt((size - 1) / precisions)) @ axes.T
        column = slice(cell, None, side**2)
        found[:, column] = mean[column] + (root + shift) @ anomalies[:, column]
    return found
