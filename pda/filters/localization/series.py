"""The LETKF's compiled kernel, which needs no decomposition and forms no local matrix.

For a column's anomalies a and the operator B = Y diag(taper) Yᵀ diag(squares), the increment is two functions of B
applied to a. Each is a Chebyshev series on [0, trace B], and applying B to a tile's columns is two small products.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pda.compiled import njit
from pda.filters.localization.kernels import add_to_tile, tile_anomalies
from pda.filters.localization.tiles import TILE
from pda.state.arrays import Floats, Ints

_intrinsic: Any = intrinsic  # callers leave out the first argument, which its stubs do not know
_TOLERANCE = 1e-11
_ROWS = 4  # of a product, that are kept in registers together


@cache
def chebyshev() -> tuple[Floats, Ints, Floats]:
    """For a ladder of bounds: the bounds, the numbers of terms, and the series on [0, bound] of the two functions

    ((1 + λ)^(−½) − 1) / λ, which moves the anomalies, and −1 / (1 + λ), which moves the mean.
    """
    bounds, nodes = 2 ** np.arange(-10, 12.1, 0.25), 1024
    root = np.sqrt(1 + bounds)
    terms = np.ceil(np.log(_TOLERANCE) / np.log((root - 1) / (root + 1))).astype(np.int64)
    shifted = 1 + bounds[:, None] * (1 + np.cos(np.pi * np.arange(2 * nodes) / nodes)) / 2
    series = np.fft.rfft(np.stack([-1 / (shifted + np.sqrt(shifted)), -1 / shifted], axis=1)).real / nodes
    series[..., 0] /= 2
    return bounds, terms, np.ascontiguousarray(series)


@njit(cache=True, error_model="numpy")
def transform_tiles(
    block: Floats,
    numbers: Ints,
    edges: Ints,
    readings: Ints,
    starts: Ints,
    tapers: Floats,
    table: Floats,
    weights: Floats,
    squares: Floats,
    bounds: Floats,
    terms: Ints,
    series: Floats,
) -> Ints:
    """Update a block's tiles in place; returns those that are left, for which a decomposition is cheaper."""
    size, done = len(block), 0
    left, count_left = np.empty(len(edges), dtype=np.int64), 0
    for tile in range(len(edges) - 1):
        columns, rows = numbers[edges[tile] : edges[tile + 1]], readings[starts[tile] : starts[tile + 1]]
        width, count = len(columns), len(rows)
        packed = tapers[done : done + count * width].reshape(count, width)
        done += count * width
        if count == 0:
            continue
        taper, traces = np.zeros((_padded(count), TILE)), np.zeros(TILE)
        predicted, weighted = np.zeros((_padded(count), _padded(size + 1))), np.zeros((_padded(count), size))
        for k in range(count):
            row, variance = np.uint64(rows[k]), 0.0
            for i in range(size + 1):
                predicted[k, i] = table[row, i]
            for i in range(size):
                weighted[k, i] = squares[i] * table[row, i]
                variance += weighted[k, i] * table[row, i]
            for j in range(width):
                taper[k, j] = packed[k, j]
                traces[j] += variance * packed[k, j]
        level = 0
        for j in range(width):
            while level < len(bounds) and not traces[j] <= bounds[level]:
                level += 1
        if level == len(bounds) or _decomposing_is_cheaper(terms[level], size, count, width):
            left[count_left] = tile
            count_left += 1
            continue
        anomalies = tile_anomalies(block, columns, weights)
        increments = _summed(anomalies, weighted, predicted, taper, bounds[level], terms[level], series[level])
        add_to_tile(block, columns, increments)
    return left[:count_left]


@njit(inline="always")
def _padded(count: int) -> int:
    return (count + _ROWS - 1) // _ROWS * _ROWS


@njit(error_model="numpy")
def _decomposing_is_cheaper(terms: int, size: int, count: int, width: int) -> bool:
    """By rough costs, in multiply-adds of the series' products."""
    rank = float(min(count, size))
    each = 3.0 * count * size * (rank + 30) + 100 * rank**3 + 3000 * rank**2
    return terms * TILE * (2.0 * count * size + 8 * (count + size)) > 2e6 + width * each


@njit(error_model="numpy", fastmath={"contract"})
def _summed(
    anomalies: Floats, weighted: Floats, predicted: Floats, taper: Floats, bound: float, terms: int, series: Floats
) -> Floats:
    """The increments (N, TILE). ``predicted`` has the readings' mean after their anomalies, so ``image`` has too."""
    size, (count, longer) = len(anomalies), predicted.shape
    seen, image, shift = np.empty(count * TILE), np.empty(longer * TILE), np.zeros(TILE)
    current, other, increments = anomalies.reshape(-1), np.zeros(size * TILE), np.zeros(size * TILE)
    flat_taper, stretch = taper.reshape(-1), 2 / bound
    for term in range(terms):
        for row in range(0, count, _ROWS):
            _multiply_rows(seen, row, weighted, size, 1, size, current)
        for i in range(count * TILE):
            seen[i] *= flat_taper[i]
        for row in range(0, longer, _ROWS):
            _multiply_rows(image, row, predicted, 1, longer, count, seen)
        of_anomalies, of_mean, twice = series[0, term], series[1, term], 2.0 if term else 1.0
        for i in range(size * TILE):
            increments[i] += of_anomalies * image[i]
            other[i] = twice * (stretch * image[i] - current[i]) - other[i]
        for j in range(TILE):
            shift[j] += of_mean * image[np.uint64(size * TILE + j)]
        current, other = other, current
    total = increments.reshape(size, TILE)
    for i in range(size):
        for j in range(TILE):
            total[i, j] += shift[j]
    return total


@_intrinsic
def _multiply_rows(typing: Any, out: Any, row: Any, left: Any, down: Any, along: Any, depth: Any, right: Any) -> Any:
    """out[r, :] = Σₖ left.flat[r · down + k · along] · right[k, :] for _ROWS rows from ``row``, and k below ``depth``.

    ``out`` and ``right`` are flat, with rows of TILE. At these sizes BLAS spends most of its time on set-up, and
    plain loops keep their sums in memory. Here the sums are LLVM vectors: whole rows where the CPU has the registers
    for them, and else half rows.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        out, left, right = (
            context.make_array(signature.args[at])(context, builder, arguments[at]).data for at in (0, 2, 6)
        )
        row, down, along, depth = (arguments[at] for at in (1, 3, 4, 5))
        width = TILE if "+avx512f" in context.codegen().magic_tuple()[2] else TILE // 2
        vector, lanes = ir.VectorType(ir.DoubleType(), width), ir.VectorType(ir.IntType(32), width)
        rows = [builder.add(row, row.type(offset)) for offset in range(_ROWS)]

        def line(data: Any, number: Any, first: int) -> Any:
            at = builder.add(builder.mul(number, number.type(TILE)), number.type(first))
            return builder.bitcast(builder.gep(data, [at]), vector.as_pointer())

        for first in range(0, TILE, width):
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
            with cgutils.for_range(builder, depth) as loop:
                values = builder.load(line(right, loop.index, first), align=8)
                for number, total in zip(rows, sums, strict=True):
                    at = builder.add(builder.mul(number, down), builder.mul(loop.index, along))
                    factor = builder.insert_element(vector(None), builder.load(builder.gep(left, [at])), row.type(0))
                    term = builder.fmul(builder.shuffle_vector(factor, factor, lanes(None)), values, flags=["contract"])
                    builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            for number, total in zip(rows, sums, strict=True):
                builder.store(builder.load(total), line(out, number, first), align=8)

    return types.void(out, types.intp, left, types.intp, types.intp, types.intp, right), generate
