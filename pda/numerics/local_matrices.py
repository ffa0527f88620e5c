"""The matrices of a tile's local analyses, in the form of pda.numerics.tridiagonal.

Y, d and D are as in pda.numerics.local_problems. A stratum is the readings at one height with one vertical half-width.
"""

from typing import Any

import numpy as np

from pda.numerics.arrays import Floats
from pda.numerics.lanes import LANES, any_below, full, helper, load, root, store
from pda.numerics.local_problems import LocalProblems, lay_across
from pda.numerics.many_readings import of_many
from pda.numerics.registers import ROWS, multiply_rows
from pda.numerics.tiles import Sources
from pda.numerics.tridiagonal import row_start

MOST_RANK = 400  # LAPACK does larger matrices as fast, in less memory
_PIECE = 160  # readings whose tapers stay in the nearest cache
_LEAST_SCALE = 1e-2  # of the largest; the reduction of S divides by the scales


def are_even(scales: Floats) -> bool:
    """Whether S of the members may be reduced."""
    return len(scales) <= MOST_RANK and min(listed := scales.tolist()) > _LEAST_SCALE * max(listed)


@helper
def stratify(sources: Sources, rows: Any, strata: Any, firsts: Any) -> int:
    """Number the readings' strata, and note a reading of each. Returns how many there are, or 0 for too many."""
    found = 0
    for k in range(len(rows)):
        height, ratio, stratum = sources.heights[rows[k]], sources.ratios[sources.kinds[rows[k]], 3], 0
        while stratum < found:
            other = sources.heights[firsts[stratum]]
            level = other == height or (other != other and height != height)
            if level and sources.ratios[sources.kinds[firsts[stratum]], 3] == ratio:
                break
            stratum += 1
        if stratum == len(firsts):
            return 0
        strata[k], firsts[stratum], found = stratum, rows[k], found + (stratum == found)
    return found


@helper
def sum_strata(matrices: Floats, entries: int, shares: Floats, found: int, out: Floats) -> None:
    for at in range(0, entries * LANES, LANES):
        store(out, at, full(0.0))
    for stratum in range(found):
        share = load(shares, stratum * LANES)
        if any_below(0.0, share):
            for at in range(0, (entries - ROWS) * LANES, LANES):
                store(out, at, load(out, at) + share * load(matrices, stratum * entries * LANES + at))


@helper
def of_members(
    problems: LocalProblems, rows: Any, tapers: Floats, across: Floats, room: Floats, many: Any, matrix: Floats
) -> None:
    """Y D Yᵀ, with b = Y D d. A product may run past its row, into the next one before that is written.

    ``many`` is from ``room_for_many``.
    """
    table, row_of, scales = problems.table, problems.row_of, problems.scales
    if many is not None:  # noqa: SIM102  # numba leaves the branch out only for this test alone
        if of_many(table, row_of, rows, scales, tapers, many, matrix):
            return
    size, pieces = len(scales), len(rows) // _PIECE + 1
    for piece in range(pieces):
        first, last = piece * len(rows) // pieces, (piece + 1) * len(rows) // pieces
        lay_across(table, row_of, rows[first:last], scales, across)
        for i in range(size + 1):
            for k in range(last - first):
                store(room, k * LANES, across[i, np.uint64(k)] * load(tapers, (first + k) * LANES))
            row = matrix[row_start(i) * LANES :]
            out = room[(last - first) * LANES :] if piece else row
            for j in range(0, i + 1, ROWS):
                multiply_rows(out, j, across, across.shape[1], 1, last - first, room)
            for at in range(0, (i + 1) * LANES if piece else 0, LANES):
                store(row, at, load(row, at) + load(out, at))


@helper
def of_readings(
    across: Floats, size: int, count: int, tapers: Floats, roots: Floats, room: Floats, matrix: Floats
) -> None:
    """D^½ Yᵀ Y D^½, with b = D^½ d; ``roots`` gets D^½."""
    last = row_start(count)
    for k in range(count):
        own = root(load(tapers, k * LANES))
        store(roots, k * LANES, own)
        for j in range(0, k + 1, LANES):
            total = full(0.0)
            for i in range(size):
                total += across[i, k] * load(across, i * across.shape[1] + j)
            store(room, j, total)
        for j in range(k + 1):
            store(matrix, (row_start(k) + j) * LANES, room[j] * own * load(roots, j * LANES))
        store(matrix, (last + k) * LANES, across[size, k] * own)
    store(matrix, (last + count) * LANES, full(0.0))
