"""The LETKF's update of each domain as a matrix, X ← X + C X, for domains of many values and for interpolation.

With S = Y D Yᵀ and b = Y D d as in pda.numerics.local_transform, and the anomalies' scales s::

    C = diag(s)⁻¹ (I + S)^(−½) diag(s) − I − 1 bᵀ (I + S)⁻¹ diag(s).

Once S is tridiagonal, each shifted inverse G of the quadrature is known entry by entry, from the pivots pᵢ::

    lᵢ = −Tᵢ₊₁,ᵢ / pᵢ,        Gᵢᵢ = 1 / pᵢ + lᵢ² Gᵢ₊₁,ᵢ₊₁,        Gᵢⱼ = lⱼ Gᵢ,ⱼ₊₁ for j < i.

Their sum is reflected back from both sides.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.lanes import FEW, LANES, full, full_few, helper, kernel, load, load_few, space, store, transposed
from pda.numerics.local_decomposition import decomposed_changes
from pda.numerics.local_matrices import are_even, of_members
from pda.numerics.local_problems import LocalProblems, lane_traces
from pda.numerics.many_readings import room_for_many
from pda.numerics.registers import ROWS
from pda.numerics.tiles import Tiles, layer_tapers, longest, squared_distances, to_tapers
from pda.numerics.tridiagonal import factor, quadrature, reduce, reflect, reflect_and_multiply, row_start

_FLOOR = 1e-150  # keeps a falling product of ratios from becoming subnormal, which is slow on some CPUs
_USUAL_TERMS = 25  # of the series, for readings as exact as the forecast


def pays(tiles: Tiles, starts: Ints, scales: Floats) -> bool:
    """Whether C is quicker than the ways that move each value by itself, by rough counts of multiply-adds."""
    size, lines, count = len(scales), len(tiles.values) / len(tiles.points), int(starts[-1]) / len(tiles.points)
    if len(tiles.heights) or lines < 2 or not are_even(scales):
        return False
    members = size**2 * (0.55 * count + 0.8 * size + 20)
    as_matrix = members + size**2 * (1.2 * size + 20 + 1.3 * LANES * -(-lines // LANES))
    readings = count**2 * (0.8 * count + 20 + 0.1 * size) + lines * count * (5 * count + 2 * size + 90)
    by_value = min(members + lines * size * (5 * size + 90), readings, lines * _USUAL_TERMS * 2 * count * size)
    return as_matrix < by_value + 150 * lines * size


def find_changes(problems: LocalProblems, first: int, last: int, out: Floats) -> Bools:
    """Put each lane's C in ``out``, for the tiles from ``first`` to ``last``, which have one layer each.

    Returns which lanes some reading reaches; the others' C is not set.
    """
    size, sharp, traces = len(problems.scales), problems.sharp, np.full((last - first, LANES), np.inf)
    if are_even(problems.scales):
        count = longest(problems.starts[first : last + 1])
        room = _room(size, 1 << count.bit_length())
        _find_changes(problems, *quadrature(), first, room, room_for_many(size, count), traces, out)
    for tile in () if traces.max() <= sharp else np.flatnonzero(~(traces <= sharp).all(axis=1)).tolist():
        traces[tile] = decomposed_changes(problems, first + tile, out[tile * LANES :][:LANES, :size, :size])
    return traces.ravel() != 0


@lru_cache(maxsize=4)
def _room(size: int, most: int) -> tuple[Any, ...]:
    entries, solves = row_start.py_func(size + 1) + ROWS, size * quadrature()[1].shape[2]
    lanes = (
        most + ROWS,
        most + ROWS,
        most + size + 1 + ROWS,
        entries,
        entries,
        entries // 4 + 1,
        2 * size + 2,
        2 * size + 2,
    )
    across = np.zeros((size + ROWS + 1, most + 8))
    return tuple(map(space, (*lanes, solves, solves))), across, np.empty(most, dtype=np.int32)


@kernel
def _find_changes(
    problems: LocalProblems, counts: Ints, poles: Floats, first: int, room: Any, many: Any, traces: Floats, out: Floats
) -> None:
    """It leaves the tiles in which one of the ``traces`` of S is too sharp."""
    tiles, sources, readings, starts, table, row_of, _, scales, sharp = problems
    (horizontal, both, spare, matrix, root, packed, bands, scaled, pivots, ratios), across, kept = room
    size = len(scales)
    for number in range(len(traces)):
        tile = first + number
        every = readings[starts[tile] : starts[tile + 1]]
        squared_distances(tiles.points, tile, sources, every, horizontal)
        to_tapers(horizontal, len(every), sources.gaussian)
        rows, tapers = every, horizontal
        if len(tiles.heights):
            rows, tapers = kept[: layer_tapers(tiles.heights, tile, sources, every, horizontal, kept, both)], both
        trace, level = lane_traces(table, row_of, rows, tapers, traces[number]), 0
        if not 0 < trace <= sharp:
            continue
        while level + 1 < len(counts) and trace > 1 << level:
            level += 1
        of_members(problems, rows, tapers, across, spare, many, matrix)
        reduce(matrix, size, LANES, bands, packed, spare)
        store(spare, 0, full(1.0))
        factor(bands, size, spare, poles[level, 0], counts[level], scaled, pivots)
        _sum_entries(matrix, size, bands, pivots, poles[level, 1], counts[level], ratios, root)
        for lane in range(0, LANES, FEW):
            _reflect_both_sides(matrix[lane:], size, root[lane:], packed, spare)
            _write_changes(packed, scales, spare, out, number * LANES + lane)


@helper
def _sum_entries(
    matrix: Floats, size: int, bands: Floats, pivots: Floats, weights: Floats, count: int, ratios: Floats, out: Floats
) -> None:
    """The lower triangle of (I + T)^(−½), and then the row bᵀ (I + T)⁻¹. ``pivots`` become the inverses' diagonals.

    Each row takes the reflections that are no longer than it, which act on it from one side only.
    """
    for pole in range(count + 1):
        diagonal = load(pivots, (pole * size + size - 1) * LANES)
        for row in range(size - 2, -1, -1):
            at = (pole * size + row) * LANES
            ratio = 0.0 - load(bands, (2 * row + 2) * LANES) * load(pivots, at)
            diagonal = load(pivots, at) + ratio * ratio * diagonal
            store(ratios, at, ratio)
            store(pivots, at, diagonal)
    for row in range(size + 1):
        line, top = out[row_start(row) * LANES :], (row - (row == size)) * LANES
        for at in range(0, (row + 1) * LANES, LANES):
            store(line, at, full(0.0))
        for pole in range(count if row == size else 0, count + (row == size), 2):  # two at a time, to store less
            start, second = pole * size * LANES, (pole + (pole < count)) * size * LANES
            one = load(pivots, start + top) * (load(bands, 2 * size * LANES) if row == size else full(weights[pole]))
            two = load(pivots, second + top) * (weights[pole + 1] if pole + 1 < count else 0.0)
            store(line, top, load(line, top) + (one + two))
            for at in range(top - LANES, -1, -LANES):
                one, two = one * load(ratios, start + at) + _FLOOR, two * load(ratios, second + at) + _FLOOR
                store(line, at, load(line, at) + (one + two))
        reflect(matrix, row, line, True)


@helper
def _reflect_both_sides(matrix: Floats, size: int, root: Floats, packed: Floats, vectors: Floats) -> None:
    """The rest of the way back, for FEW lanes: the reflection of length r acts on the first r rows."""
    for at in range(row_start(size + 1)):
        store(packed, at * FEW, load_few(root, at * LANES))
    for at in range(4 * size + 4):
        store(vectors, at * FEW, full_few(0.0))
    for row in range(1, size + 1):
        for c in range(row):
            store(vectors, (4 * c + 2) * FEW, load_few(matrix, (row_start(row) + c) * LANES))
        reflect_and_multiply(packed, row, vectors)
    reflect_and_multiply(packed, size, vectors)  # only to apply the last one


@helper
def _write_changes(packed: Floats, scales: Floats, line: Floats, out: Floats, first: int) -> None:
    size, side = len(scales), out.shape[1]
    for k in range(size, side):
        store(line, k * FEW, full_few(0.0))
    for i in range(size):
        inverse, at = 1 / scales[i], row_start(i)
        for k in range(size):
            entry = load_few(packed, at * FEW) * inverse - load_few(packed, (row_start(size) + k) * FEW)
            store(line, k * FEW, entry * scales[np.uint64(k)])
            at += 1 if k < i else k + 1
        store(line, i * FEW, load_few(line, i * FEW) - 1.0)
        for k in range(0, side, FEW):
            at, to = k * FEW, (first * side + i) * side + k
            a, b, c, d = transposed(
                load_few(line, at), load_few(line, at + FEW), load_few(line, at + 2 * FEW), load_few(line, at + 3 * FEW)
            )
            store(out, to, a)
            store(out, to + side * side, b)
            store(out, to + 2 * side * side, c)
            store(out, to + 3 * side * side, d)
