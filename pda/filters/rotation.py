"""A random rotation of the members that keeps their mean and covariance, after Sakov and Oke (2008).

Square-root filters on nonlinear models tend to gather all members but one in a clump. Mixing them undoes that.
"""

from functools import lru_cache

import numpy as np

from pda.state.arrays import Floats

MAX_ROTATED = 10_000  # members; the matrix takes 800 MB


def random_rotation(size: int, rng: np.random.Generator) -> Floats:
    """An orthogonal (size, size) matrix that keeps a constant vector, drawn uniformly among all that do."""
    from scipy.linalg.lapack import dgeqrf, dorgqr

    draws = rng.standard_normal((size, size)).T
    draws[:, 0] = 1
    packed, reflections, _, _ = dgeqrf(draws, lwork=64 * size, overwrite_a=True)
    signs = np.copysign(1.0, packed.diagonal())
    return dorgqr(packed, reflections, lwork=64 * size, overwrite_a=True)[0] * signs @ _helmert(size)


@lru_cache(maxsize=1)
def _helmert(size: int) -> Floats:
    """Orthonormal rows, of which the first is constant."""
    from scipy.linalg import helmert

    return helmert(size, full=True)
