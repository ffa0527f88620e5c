"""What the LETKF's kernels are given, and a tile's readings in the forms that their products take.

Y (N, p) are the scaled anomalies of a tile's readings ``rows``, d their mean misfits, and D a lane's tapers.
"""

from typing import Any, NamedTuple

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.lanes import FEW, LANES, as_written, full, helper, load, load_few, store, transposed
from pda.numerics.tiles import Sources, Tiles


class LocalProblems(NamedTuple):
    """The local analyses of some ``tiles``, of which tile t has the readings ``readings[starts[t]:starts[t + 1]]``.

    ``table[row_of[k]]`` holds reading k's anomalies, its mean and its variance. The members have ``weights``, and their
    anomalies ``scales``. An analysis in which the trace of S = Y D Yᵀ is over ``sharp`` needs an SVD.
    """

    tiles: Tiles
    sources: Sources
    readings: Any
    starts: Ints
    table: Floats
    row_of: Any
    weights: Floats
    scales: Floats
    sharp: float


@helper
def lane_traces(table: Floats, row_of: Any, rows: Any, tapers: Floats, out: Floats) -> float:
    """Each lane's trace of S; returns the largest, or NaN if one is that."""
    total, most = full(0.0), 0.0
    for k in range(len(rows)):
        total += table[row_of[rows[k]], -1] * load(tapers, k * LANES)
    store(out, 0, total)
    for j in range(LANES):
        most = out[j] if out[j] > most or out[j] != out[j] else most
    return most


@helper
def lay_down(table: Floats, row_of: Any, rows: Any, scales: Floats, predicted: Floats, weighted: Floats) -> None:
    """A row for each reading, as ``sum_series`` takes them."""
    as_written()
    size = len(scales)
    for k in range(len(rows)):
        row = np.uint64(row_of[rows[k]])
        for i in range(size + 1):
            predicted[k, i] = table[row, i]
        for i in range(size):
            weighted[k, i] = scales[i] * scales[i] * table[row, i]


@helper
def lay_across(table: Floats, row_of: Any, rows: Any, scales: Floats, across: Floats) -> None:
    """Y, and d as a last row."""
    size, step, whole = len(scales), across.shape[1], len(rows) - len(rows) % FEW
    for k in range(0, whole, FEW):
        a, b = row_of[rows[k]] * (size + 2), row_of[rows[k + 1]] * (size + 2)
        c, d = row_of[rows[k + 2]] * (size + 2), row_of[rows[k + 3]] * (size + 2)
        for i in range(0, size - size % FEW, FEW):
            own = load_few(scales, i)
            one, two = own * load_few(table, a + i), own * load_few(table, b + i)
            turned = transposed(one, two, own * load_few(table, c + i), own * load_few(table, d + i))
            store(across, i * step + k, turned[0])
            store(across, (i + 1) * step + k, turned[1])
            store(across, (i + 2) * step + k, turned[2])
            store(across, (i + 3) * step + k, turned[3])
    for k in range(len(rows)):
        row = np.uint64(row_of[rows[k]])
        for i in range(size - size % FEW if k < whole else 0, size):
            across[i, k] = scales[i] * table[row, i]
        across[size, k] = table[row, size]
