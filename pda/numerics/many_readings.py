"""The matrices Y D Yᵀ of a tile that many readings reach, with the small part of them in single precision.

Neighbouring places have nearly the same tapers. So an orthogonal Q turns the lanes' tapers into as many parts
tⱼ = Σₗ Qⱼₗ Dₗ, of which the first few hold nearly all, and::

    Y Dₗ Yᵀ = Σⱼ Qⱼₗ Y tⱼ Yᵀ.

No part is left out. Single precision, which is twice as fast, takes reading k's parts from the first J for which::

    Σ over j ≥ J of tⱼₖ² |yₖ|² (|yₖ|² + dₖ²) ≤ _SINGLE² / p,

with its column yₖ of Y, its misfit dₖ, and p readings. That is the squared size of the terms that are rounded, in units
of the I in I + S. So a far reading is all in single precision, and a very exact or wayward one all in double.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from pda.numerics.arrays import Floats
from pda.numerics.lanes import FEW, LANES, as_written, full, helper, load, space, store
from pda.numerics.local_problems import lay_across
from pda.numerics.registers import ROWS, multiply_rows
from pda.numerics.tridiagonal import row_start
from pda.numerics.weighted_products import DEPTH, TOGETHER, add_products, rows_of

#: With fewer readings in a tile or fewer members, turning the tapers takes most of what it saves.
MANY, _FEWEST_MEMBERS = 400, 20
#: What a reading then costs, as a share of what it does in ``of_members``.
COST = 0.6
_SINGLE = 3.0  # the analysis is then off by about 1e-8 of the spread, and by 1e-7 where S is nearly singular
_DOUBLE = 1e7  # the same size of all parts; beyond it the rounding of one lane would show in the others
_LARGEST = 1e30  # of the readings' squares, which single precision must hold
_SAMPLE = 128  # readings from whose tapers Q is found; a poor Q would cost only time


def room_for_many(size: int, longest: int) -> tuple[Any, ...] | None:
    """For tiles of up to ``longest`` readings. With None, a kernel is compiled without this module."""
    return _room(size, 1 << longest.bit_length()) if longest >= MANY and size >= _FEWEST_MEMBERS else None


@lru_cache(maxsize=2)
def _room(size: int, most: int) -> tuple[Any, ...]:
    sums = row_start.py_func(size + 1) + (size + 1) * TOGETHER + ROWS
    double, single = (tuple(rows_of(count, kind) for count in (size + TOGETHER, FEW, FEW)) for kind in "df")
    lists = tuple(np.empty(count, dtype=np.int32) for count in (most, most, DEPTH))
    return tuple(map(space, (LANES, LANES + 1, most + ROWS, sums))), lists, double, single


@helper
def of_many(table: Floats, row_of: Any, rows: Any, scales: Floats, tapers: Floats, room: Any, matrix: Floats) -> bool:
    """As ``of_members``. It returns False and sets nothing if the readings are few, or out of all scale."""
    (basis, turned, parts, sums), (doubles, order, piece), double, single = room
    if len(rows) < MANY:
        return False
    _find_basis(tapers, len(rows), parts, turned, basis)
    for lane in range(LANES):
        for part in range(LANES):
            turned[lane * LANES + part] = basis[part * LANES + lane]
    for k in range(0, len(rows), ROWS):
        multiply_rows(parts, k, tapers, LANES, 1, LANES, turned)
    if not _count_doubles(table, row_of, rows, parts, doubles):
        return False
    for at in range(0, len(sums) - LANES + 1, LANES):
        store(sums, at, full(0.0))
    listed = done = 0
    for exact in range(LANES, -1, -FEW):
        for k in range(len(rows)):
            order[np.uint64(listed)] = k
            listed += doubles[k] == exact
        while done < listed:
            left = listed - done
            each = order[done : done + -(-left // -(-left // DEPTH))]
            for k in range(len(each)):
                piece[k] = rows[each[k]]
            lay_across(table, row_of, piece[: len(each)], scales, double[0])
            _round(double[0], len(each), single[0])
            _add_parts(parts, each, 0, exact, double, sums)
            _add_parts(parts, each, exact, LANES, single, sums)
            done += len(each)
    for i in range(len(scales) + 1):
        for j in range(0, i + 1, ROWS):
            multiply_rows(matrix[row_start(i) * LANES :], j, sums[_sums_start(i) :], LANES, 1, LANES, basis)
    return True


@helper
def _sums_start(row: int) -> int:
    """Each row has room for the products that run past its end."""
    return (row_start(row) + row * TOGETHER) * LANES


@helper
def _find_basis(tapers: Floats, count: int, sample: Floats, rest: Floats, basis: Floats) -> None:
    """Q, by Givens rotations in a pivoted QR decomposition of the tapers' Gram matrix: nearly its eigenvectors."""
    for k in range(_SAMPLE):
        store(sample, k * LANES, load(tapers, k * count // _SAMPLE * LANES))
    for lane in range(0, LANES, ROWS):
        multiply_rows(rest, lane, sample, 1, LANES, _SAMPLE, sample)
    for lane in range(LANES):
        store(basis, lane * LANES, full(0.0))
        basis[lane * (LANES + 1)] = 1
    for top in range(0, LANES**2, LANES):
        lengths, pivot = full(0.0), 0
        for at in range(top, LANES**2, LANES):
            lengths += load(rest, at) * load(rest, at)
        store(rest, LANES**2, lengths)
        for lane in range(LANES):
            pivot = lane if rest[LANES**2 + lane] > rest[LANES**2 + pivot] else pivot
        for at in range(top + LANES, LANES**2, LANES):
            length = np.sqrt(rest[top + pivot] * rest[top + pivot] + rest[at + pivot] * rest[at + pivot])
            if length > 1 / _LARGEST:
                cosine, sine = rest[top + pivot] / length, rest[at + pivot] / length
                for rows in (rest, basis):
                    one, other = load(rows, top), load(rows, at)
                    store(rows, top, cosine * one + sine * other)
                    store(rows, at, cosine * other - sine * one)


@helper
def _count_doubles(table: Floats, row_of: Any, rows: Any, parts: Floats, doubles: Any) -> bool:
    """Each reading's J, as a multiple of FEW. Returns whether the numbers are in range, and so finite."""
    as_written()
    squares, sizes, limit = 0.0, 0.0, _SINGLE**2 / len(rows)
    for k in range(len(rows)):
        misfit, variance = table[row_of[rows[k]], -2], table[row_of[rows[k]], -1]
        square, tail, count = variance + misfit * misfit, 0.0, 0
        for group in range(LANES - FEW, -1, -FEW):
            at = np.uint64(k * LANES + group)
            a, b, c, d = parts[at], parts[at + np.uint64(1)], parts[at + np.uint64(2)], parts[at + np.uint64(3)]
            tail += variance * square * ((a * a + b * b) + (c * c + d * d))
            count += FEW * (tail > limit)
        squares, sizes, doubles[k] = squares + square, sizes + tail, count
    return squares <= _LARGEST and sizes <= _DOUBLE**2


@helper
def _round(rows: Floats, count: int, out: Any) -> None:
    for i in range(len(rows)):
        for k in range(np.uint64(count)):
            out[i, k] = rows[i, k]


@helper
def _add_parts(parts: Floats, order: Any, first: int, last: int, room: Any, sums: Floats) -> None:
    """Add Y tⱼ Yᵀ to lane j of ``sums``, for the ``parts`` from ``first`` to ``last``, in the precision of ``room``.

    It has the Y of the readings in ``order``.
    """
    as_written()
    (across, weights, scaled), depth = room, LANES * -(-len(order) // LANES)
    for group in range(first, last, FEW):
        for k in range(np.uint64(len(order))):
            at = np.uint64(order[k] * LANES + group)
            weights[0, k], weights[1, k] = parts[at], parts[at + np.uint64(1)]
            weights[2, k], weights[3, k] = parts[at + np.uint64(2)], parts[at + np.uint64(3)]
        for k in range(len(order), depth):
            weights[0, k] = weights[1, k] = weights[2, k] = weights[3, k] = 0.0
        for i in range(len(across) - TOGETHER + 1):
            add_products(sums[_sums_start(i) + group :], across, i, weights, depth, scaled)
