"""Whether an array holds only finite numbers."""

from math import isfinite

import numpy as np

from pda.numerics.arrays import Floats


def is_finite(values: Floats) -> bool:
    """By one pass of BLAS, with no array of flags: any NaN or infinity makes the sum of squares one."""
    return isfinite(np.vdot(values, values)) or bool(np.isfinite(values).all())
