"""A real FFT of four short rows at once, for compiled code. The size is a power of two.

Arrays are flat, with the rows side by side in the lanes, so a row's bits do not depend on its lane. A mode's real
part is followed by its imaginary one. ``turns`` are exp(−2πik/size) for each mode. Call these from helpers only: they
return arrays without counting references.
"""

from typing import Any

from pda.numerics.arrays import Floats
from pda.numerics.compiled import njit
from pda.numerics.lanes import FEW, helper, store
from pda.numerics.lanes import load_unfused as load

_inlined = njit(inline="always")


@helper
def to_modes(values: Floats, spare: Floats, modes: Floats, turns: Floats, scale: complex) -> None:
    """The real transform, from the complex one of half the size: even points are real parts, odd ones imaginary."""
    half = len(turns) - 1
    packed, _ = _transform(values, spare, turns, 1.0)
    for k in range(half + 1):
        turn = 0.5j * turns[k]
        _mix(packed, k & (half - 1), -k & (half - 1), scale * (0.5 - turn), scale * (0.5 + turn), modes, k)


@helper
def to_values(modes: Floats, values: Floats, spare: Floats, turns: Floats) -> tuple[Floats, Floats]:
    """``values`` and ``spare``, of which the first one returned holds the result."""
    half = len(turns) - 1
    for k in range(half):
        turn = 0.5j * turns[k].conjugate()
        _mix(modes, k, half - k, (0.5 + turn) * (1 / half), (0.5 - turn) * (1 / half), values, k)
    return _transform(values, spare, turns, -1.0)


@_inlined
def _mix(source: Floats, one: int, other: int, a: complex, b: complex, out: Floats, row: int) -> None:
    """out[row] = a · source[one] + b · conj(source[other])"""
    (x, y), (u, v) = _get(source, one), _get(source, other)
    _put(out, row, a.real * x - a.imag * y + b.real * u + b.imag * v, a.real * y + a.imag * x - b.real * v + b.imag * u)


@helper
def _transform(source: Floats, target: Floats, turns: Floats, sign: float) -> tuple[Floats, Floats]:
    """Stockham's unscaled complex transform, or with a ``sign`` of −1 its inverse. Both arrays are overwritten."""
    half, run = len(turns) - 1, 1
    while 4 * run <= half:
        _by_fours(source, target, turns, sign, run)
        source, target, run = target, source, 4 * run
    if run < half:
        for q in range(run):
            (x, y), (u, v) = _get(source, q), _get(source, q + run)
            _put(target, q, x + u, y + v)
            _put(target, q + run, x - u, y - v)
        source, target = target, source
    return source, target


@helper
def _by_fours(source: Floats, target: Floats, turns: Floats, sign: float, run: int) -> None:
    """One pass of radix 4, over sets of four runs."""
    far = (len(turns) - 1) // 4
    for at in range(0, far, run):
        once = complex(turns[2 * at].real, sign * turns[2 * at].imag)
        twice = complex(turns[4 * at].real, sign * turns[4 * at].imag)
        thrice = once * twice
        for q in range(at, at + run):
            (a, ai), (b, bi) = _get(source, q), _get(source, q + far)
            (c, ci), (d, di) = _get(source, q + 2 * far), _get(source, q + 3 * far)
            turned, turned_i, to = sign * (bi - di), sign * (d - b), q + 3 * at
            _put(target, to, (a + c) + (b + d), (ai + ci) + (bi + di))
            _put_times(target, to + run, (a - c) + turned, (ai - ci) + turned_i, once)
            _put_times(target, to + 2 * run, (a + c) - (b + d), (ai + ci) - (bi + di), twice)
            _put_times(target, to + 3 * run, (a - c) - turned, (ai - ci) - turned_i, thrice)


@_inlined
def _get(array: Floats, at: int) -> tuple[Any, Any]:
    return load(array, 2 * at * FEW), load(array, (2 * at + 1) * FEW)


@_inlined
def _put(array: Floats, at: int, real: Any, imaginary: Any) -> None:
    store(array, 2 * at * FEW, real)
    store(array, (2 * at + 1) * FEW, imaginary)


@_inlined
def _put_times(array: Floats, at: int, real: Any, imaginary: Any, by: complex) -> None:
    _put(array, at, by.real * real - by.imag * imaginary, by.real * imaginary + by.imag * real)
