"""Compiled work on a contiguous block (N, b) of all members, for which NumPy would take many passes.

All of it is done on differences from the first member, so a column on which all agree has anomalies of exactly zero.
"""

import numpy as np

from pda.compiled import njit
from pda.state.arrays import Floats

_TILE = 208  # columns that stay in a core's cache during a product; not a power of two, whose rows would collide

_compiled = njit(cache=True, error_model="numpy", fastmath={"contract"})


@njit(inline="always")
def _shift(block: Floats, weights: Floats) -> Floats:
    """The mean minus the first member."""
    first, shift = block[0], np.zeros(block.shape[1])
    for i in range(len(block)):
        row, weight = block[i], weights[i]
        for j in range(len(row)):
            shift[j] += weight * (row[j] - first[j])
    return shift


@_compiled
def mean_and_spread(block: Floats, weights: Floats, variance_weights: Floats) -> Floats:
    """(2, b)"""
    first, shift, found = block[0], _shift(block, weights), np.zeros((2, block.shape[1]))
    mean, spread = found[0], found[1]
    for i in range(len(block)):
        row, weight = block[i], variance_weights[i]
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


@njit(cache=True)
def combine(rows: Floats, first: int, last: int, left: Floats, right: Floats | None, add: bool) -> None:
    """Add ``left @ right @ X`` to the block X = ``rows[:, first:last]``, or else put it in the block's place."""
    size = len(rows)
    space = np.empty((2, size * min(_TILE, last - first)))
    for start in range(first, last, _TILE):
        width = min(_TILE, last - start)
        differences = space[0, : size * width].reshape(size, width)
        increments = space[1, : size * width].reshape(size, width)
        origin = rows[0, start : start + width]
        for i in range(size):
            row, out = rows[i, start : start + width], differences[i]
            for j in range(width):
                out[j] = row[j] - origin[j]
        if right is None:
            np.dot(left, differences, increments)
        else:
            np.dot(left, np.dot(right, differences), increments)
        for i in range(size):
            row, found = rows[i, start : start + width], increments[i]
            for j in range(width):
                row[j] = row[j] + found[j] if add else found[j]
