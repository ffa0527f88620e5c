"""A copy of a large array that is checked on the way, which saves a pass over memory."""

import numpy as np

from pda.numerics.arrays import Floats
from pda.numerics.lanes import LANES, full, kernel, load, space, store


def checked_copy(values: Floats) -> tuple[Floats, bool]:
    """A copy of contiguous ``values`` from the start of a line of the cache, and whether all are finite."""
    source, target = values.ravel(), space(values.size // LANES + 1)[: values.size]
    source.flags.writeable, whole, zeros = False, values.size - values.size % LANES, np.empty(LANES)  # one signature
    _copy(source[:whole], target, zeros)
    target[whole:] = source[whole:]
    return target.reshape(values.shape), not zeros.any() and bool(np.isfinite(source[whole:]).all())


@kernel
def _copy(source: Floats, target: Floats, zeros: Floats) -> None:
    """``zeros`` get sums of the values times 0, which are NaN if one of those is not finite."""
    total = full(0.0)
    for at in range(0, len(source), LANES):
        store(target, at, load(source, at))
        total += 0.0 * load(source, at)
    store(zeros, 0, total)
