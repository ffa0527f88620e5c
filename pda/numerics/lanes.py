"""Numbers side by side in the CPU's vector registers, as values of compiled kernels.

``load`` gives LANES of them, ``load_few`` and ``load_unfused`` FEW. They take + − * / with each other and with
plain numbers, lane by lane. LLVM splits them into whatever registers the CPU has, so a kernel is vectorized as it is
written, on any CPU. Places count through a contiguous array of floats as if it were flat, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pda.numerics.arrays import Floats
from pda.numerics.compiled import njit
from pda.numerics.registers import COLUMNS, data_of, line_at, repeated

LANES, FEW = COLUMNS, 4

_intrinsic: Any = intrinsic  # callers leave out the first argument, which its stubs do not know

#: Kernels are handed their room and allocate nothing. Counting no references, they compile and run faster.
kernel = njit(cache=True, error_model="numpy", _nrt=False)
#: A part of such a kernel.
helper = njit(error_model="numpy", _nrt=False)


def space(count: int) -> Floats:
    """Room for ``count`` times LANES numbers, from the start of a cache line."""
    room = np.empty(count * LANES + 8)
    return room[-room.__array_interface__["data"][0] % 64 // 8 :]


class Lanes(types.Type):
    def __init__(self, count: int, fused: bool = True) -> None:
        self.count, self.fused = count, fused
        super().__init__(f"Lanes({count}, {fused})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.count))


def _keep_loops(builder: Any) -> None:
    """LLVM would take seconds to unroll and vectorize loops that are as wide as they need be."""
    builder.function.attributes.add("optsize")


@_intrinsic
def as_written(typing: Any) -> Any:
    """Keep the calling function's loops as they are written, as ``store`` does."""
    return types.void(), lambda context, builder, signature, arguments: _keep_loops(builder)


def _widest(*kinds: Any) -> Lanes | None:
    """The one kind of lanes among arguments that are otherwise plain numbers."""
    found = {kind for kind in kinds if not isinstance(kind, types.Float | types.Integer)}
    return kind if len(found) == 1 and isinstance(kind := found.pop(), Lanes) else None


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    vector = context.get_value_type(signature.return_type)
    return [
        value
        if isinstance(kind, Lanes)
        else repeated(builder, context.cast(builder, value, kind, types.float64), vector)
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _arithmetic(function: Callable[..., Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = ["contract"] * signature.return_type.fused
        return getattr(builder, instruction)(*_vectors(context, builder, signature, arguments), flags=flags)

    type_callable(function)(lambda context: lambda one, other: _widest(one, other))
    for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *pair)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _loader(count: int, fused: bool = True) -> Any:
    def load(typing: Any, array: Any, at: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data, vector = data_of(context, builder, signature, arguments, 0), context.get_value_type(Lanes(count))
            return builder.load(line_at(builder, data, arguments[1], vector), align=8)

        return Lanes(count, fused)(array, types.intp), generate

    return _intrinsic(load)


def _filler(count: int) -> Any:
    def full(typing: Any, value: Any) -> Any:
        return Lanes(count)(types.float64), lambda *lowering: _vectors(*lowering)[0]

    return _intrinsic(full)


def _function(name: str) -> Any:
    def function(typing: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
            called = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{values.count}f64")
            return builder.call(called, arguments)

        return values(values), generate

    return _intrinsic(function)


load, load_few, full, full_few = _loader(LANES), _loader(FEW), _filler(LANES), _filler(FEW)
load_unfused = _loader(FEW, fused=False)  # their products are rounded before they are added, on any CPU
root, magnitude = _function("sqrt"), _function("fabs")


@_intrinsic
def store(typing: Any, array: Any, at: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _keep_loops(builder)
        data = data_of(context, builder, signature, arguments, 0)
        builder.store(arguments[2], line_at(builder, data, arguments[1], arguments[2].type), align=8)

    return types.void(array, types.intp, values), generate


@_intrinsic
def if_below(typing: Any, one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    """``then if one < other else otherwise``, lane by lane. NaN is below nothing."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one, other, then, otherwise = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", one, other), then, otherwise)

    kind: Any = _widest(one, other, then, otherwise)
    return kind(one, other, then, otherwise), generate


@_intrinsic
def any_below(typing: Any, one: Any, other: Any) -> Any:
    """Whether ``one < other`` in some lane."""
    kind: Any = _widest(one, other)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = _vectors(context, builder, kind(one, other), arguments)
        flags = builder.bitcast(builder.fcmp_ordered("<", *pair), ir.IntType(kind.count))
        return builder.icmp_unsigned("!=", flags, flags.type(0))

    return types.boolean(one, other), generate


@_intrinsic
def transposed(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the square that has these FEW rows."""
    kind = types.UniTuple(a, FEW)

    def generate(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        def picked(one: Any, other: Any, *lanes: int) -> Any:
            return builder.shuffle_vector(one, other, ir.VectorType(cgutils.int32_t, FEW)(lanes))

        pairs = [[picked(*two, k, k + 4, k + 2, k + 6) for two in (rows[:2], rows[2:])] for k in (0, 1)]
        return context.make_tuple(
            builder, kind, [picked(*two, k, k + 1, k + 4, k + 5) for k in (0, 2) for two in pairs]
        )

    return kind(a, b, c, d), generate
