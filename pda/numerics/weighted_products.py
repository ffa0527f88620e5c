"""Weighted sums of the products of long rows, in the CPU's registers and in single or double precision."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pda.numerics.lanes import FEW, LANES, space
from pda.numerics.registers import data_of, line_at

DEPTH = 512  # the longest rows; FEW of weights and FEW of scaled ones then stay in the nearest cache
TOGETHER = 3  # rows, whose FEW sums each fill 12 of the 16 registers
_STRIDE = DEPTH + LANES  # keeps the rows out of each other's places in the cache

_intrinsic: Any = intrinsic  # callers leave out the first argument, which its stubs do not know


def rows_of(count: int, kind: Any) -> Any:
    """Rows of zeros, as ``add_products`` takes them."""
    rows = space(count * _STRIDE // LANES).view(kind)[: count * _STRIDE]
    rows.fill(0)
    return np.reshape(rows, (count, _STRIDE))


@_intrinsic
def add_products(typing: Any, sums: Any, rows: Any, row: Any, weights: Any, depth: Any, scaled: Any) -> Any:
    """sums[j · LANES + c] += Σₖ weights[c, k] · rows[row, k] · rows[j, k], for c below FEW and k below ``depth``.

    j goes up to ``row``, and on to a multiple of TOGETHER; ``depth`` is a multiple of LANES. ``sums`` are double, and
    the rest are of one precision. The first pass leaves weights times the row in ``scaled``, for the others.
    """
    kind = rows.dtype

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        sums, rows, weights, scaled = (data_of(context, builder, signature, arguments, at) for at in (0, 1, 3, 5))
        row, depth, number = arguments[2], arguments[4], arguments[2].type
        width = (512 if "+avx512f" in context.codegen().magic_tuple()[2] else 256) // kind.bitwidth
        vector, few = ir.VectorType(context.get_value_type(kind), width), ir.VectorType(ir.DoubleType(), FEW)

        def load(data: Any, line: int) -> Any:
            return builder.load(line_at(builder, data, number(line * _STRIDE), vector), align=4)

        def row_at(line: Any) -> Any:
            return builder.gep(rows, [builder.mul(line, number(_STRIDE))])

        def one_pass(first: Any, scales: bool) -> None:
            totals = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(FEW)] for _ in range(TOGETHER)]
            starts = row_at(first), row_at(row), weights, scaled
            with cgutils.for_range_slice(builder, number(0), depth, number(width)) as (k, _):
                others, own, given, kept = (builder.gep(start, [k]) for start in starts)
                values = [load(others, j) for j in range(TOGETHER)]
                for c in range(FEW):
                    factor = builder.fmul(load(given, c), load(own, 0)) if scales else load(kept, c)
                    if scales:
                        builder.store(factor, line_at(builder, kept, number(c * _STRIDE), vector), align=4)
                    for value, total in zip(values, totals, strict=True):
                        term = builder.fmul(factor, value, flags=["contract"])
                        builder.store(builder.fadd(builder.load(total[c]), term, flags=["contract"]), total[c])
            for j, total in enumerate(totals):
                found = _each_summed(builder, [builder.load(each) for each in total])
                target = line_at(builder, sums, builder.mul(builder.add(first, number(j)), number(LANES)), few)
                found = found if found.type == few else builder.fpext(found, few)
                builder.store(builder.fadd(builder.load(target, align=8), found), target, align=8)

        one_pass(number(0), True)
        with cgutils.for_range_slice(builder, number(TOGETHER), builder.add(row, number(1)), number(TOGETHER)) as loop:
            one_pass(loop[0], False)

    return types.void(sums, rows, types.intp, weights, types.intp, scaled), generate


def _each_summed(builder: Any, vectors: list[Any]) -> Any:
    """The sums of FEW vectors, side by side. First each run of FEW lanes is summed, which takes the quickest moves."""

    def added(one: Any, other: Any, *picks: Any) -> Any:
        masks = (ir.VectorType(cgutils.int32_t, len(lanes))(list(lanes)) for lanes in picks)
        return builder.fadd(*(builder.shuffle_vector(one, other, mask) for mask in masks))

    def in_runs(*lanes: int) -> list[int]:
        return [run + lane % FEW + lane // FEW * width for run in range(0, width, FEW) for lane in lanes]

    width = vectors[0].type.count
    pairs = [added(*vectors[at : at + 2], in_runs(0, 4, 1, 5), in_runs(2, 6, 3, 7)) for at in (0, 2)]
    total = added(pairs[0], pairs[1], in_runs(0, 1, 4, 5), in_runs(2, 3, 6, 7))
    while (count := total.type.count) > FEW:
        total = added(total, total, range(count // 2), range(count // 2, count))
    return total
