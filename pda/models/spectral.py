"""ETDRK4 steps compiled, for a small grid whose size is a power of two. There NumPy's time goes on its calls.

Members lie side by side, as pda.numerics.fft lays them. No product is fused: the standard start is a long chaotic
run, which would make 1e-7 of a change in the rounding.
"""

import numpy as np

from pda.numerics.arrays import Floats
from pda.numerics.compiled import njit
from pda.numerics.fft import to_modes, to_values
from pda.numerics.lanes import FEW, helper, store
from pda.numerics.lanes import load_unfused as load


@njit(cache=True)
def advance(states: Floats, factors: Floats, turns: Floats, count: int) -> Floats:
    """Rows of states after ``count`` steps.

    ``factors`` are the scheme's six, without their i, each twice for each mode; ``turns`` are exp(−2πik/size).
    """
    (members, size), found = states.shape, np.empty(states.shape)
    room = np.empty(8 * (size + 2) * FEW + 8)
    start = -np.int64(room.ctypes.data) % 64 // 8  # of a cache line
    work = room[start : start + len(room) - 8].reshape(8, -1)
    for first in range(0, members, FEW):
        for lane in range(FEW):
            for j in range(size):
                work[0, j * FEW + lane] = states[min(first + lane, members - 1), j]
        _steps(work, factors, turns, count)
        for lane in range(min(FEW, members - first)):
            for j in range(size):
                found[first + lane, j] = work[0, j * FEW + lane]
    return found


@helper
def _steps(work: Floats, factors: Floats, turns: Floats, count: int) -> None:
    """The values are in the first row of ``work``, before and after."""
    whole, halfway, midway, first, middle, last = factors[0], factors[1], factors[2], factors[3], factors[4], factors[5]
    values, spare, modes, a, trial = work[0], work[1], work[2], work[3], work[4]
    at_start, at_a, at_b = work[5], work[6], work[7]
    to_modes(values, spare, modes, turns, 1.0 + 0j)
    for _ in range(count):
        _nonlinear(modes, at_start, values, spare, turns)
        _combine(halfway, modes, midway, at_start, a)
        _nonlinear(a, at_a, values, spare, turns)
        _combine(halfway, modes, midway, at_a, trial)
        _nonlinear(trial, at_b, values, spare, turns)
        for k in range(len(whole)):
            i = k * FEW
            store(trial, i, halfway[k] * load(a, i) + midway[k] * (2 * load(at_b, i) - load(at_start, i)))
        _nonlinear(trial, trial, values, spare, turns)
        for k in range(len(whole)):
            i = k * FEW
            change = first[k] * load(at_start, i) + middle[k] * (load(at_a, i) + load(at_b, i))
            store(modes, i, whole[k] * load(modes, i) + (change + last[k] * load(trial, i)))
    found, _ = to_values(modes, values, spare, turns)
    for i in range(0, len(values), FEW):
        store(values, i, load(found, i))


@helper
def _combine(a: Floats, x: Floats, b: Floats, y: Floats, out: Floats) -> None:
    for k in range(len(a)):
        store(out, k * FEW, a[k] * load(x, k * FEW) + b[k] * load(y, k * FEW))


@helper
def _nonlinear(modes: Floats, out: Floats, values: Floats, spare: Floats, turns: Floats) -> None:
    """i times the modes of u². ``out`` may be ``modes``."""
    values, spare = to_values(modes, values, spare, turns)
    for i in range(0, len(values) - 2 * FEW, FEW):
        store(values, i, load(values, i) * load(values, i))
    to_modes(values, spare, out, turns, 1j)
