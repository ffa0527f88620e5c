"""The ensemble transform Kalman filter, with the symmetric square root."""

from math import sqrt

import numpy as np

from pda.filters.base import Step
from pda.filters.one_pass import OnePass
from pda.filters.subspace import Spectrum, gram
from pda.parallel.matrix import MemberMatrix, variance_weights
from pda.state.arrays import Floats

__all__ = ["ETKF", "gram", "transform"]

_MILD = 8.0  # the largest variance ratio for which the iteration beats a decomposition
_FEWEST = 24  # members, for the same


class ETKF(OnePass):
    """With scaled anomalies Z (N, n), their whitened predictions Y (N, m) and the whitened innovation d:

        mean ← mean + Zᵀ (I + Y Yᵀ)⁻¹ Y d,        Z ← (I + Y Yᵀ)^(−½) Z.

    Bishop, Etherton and Majumdar (2001), in the symmetric form of Hunt, Kostelich and Szunyogh (2007).
    """

    def factors(self, misfits: MemberMatrix, weights: Floats, step: Step) -> tuple[Floats, Floats | None]:
        if not _FEWEST <= misfits.size <= misfits.width:
            return transform(misfits, weights)
        products = gram(misfits, weights)
        weighted = products[:, :-1] * variance_weights(weights)
        bound = sqrt(max(np.vdot(weighted[:-1], weighted[:-1].T), 0))
        if not bound < _MILD:
            return _of_modes(Spectrum.of(misfits, weights, products))
        identity = np.eye(misfits.size)
        root = _inverse_root(identity + weighted[:-1], 1 + bound)
        return root - identity - weighted[-1].dot(root).dot(root), None


def transform(misfits: MemberMatrix, weights: Floats) -> tuple[Floats, Floats]:
    """The ETKF's update as the two factors that ``add_combination`` takes."""
    return _of_modes(Spectrum.of(misfits, weights))


def _of_modes(modes: Spectrum) -> tuple[Floats, Floats]:
    root = np.sqrt(1 + modes.variances)
    return modes.pull / (1 + modes.variances) - modes.seen / (root * (1 + root)), modes.right


def _inverse_root(matrix: Floats, largest: float) -> Floats:
    """By the coupled Newton–Schulz iteration, scaled for eigenvalues from 1 to ``largest``.

    ``rest`` is root · matrix · root, which goes to the identity; its eigenvalues stay between ``low`` and ``high``.
    """
    root, rest, low, high = None, matrix, 1.0, largest
    while True:
        scale = 3 / (low + sqrt(low * high) + high)  # takes both ends to the same value
        factor = rest * (-0.5 * scale**1.5)
        factor.ravel()[:: len(matrix) + 1] += 1.5 * sqrt(scale)
        root = factor if root is None else root.dot(factor)
        low, high = scale * low * (1.5 - 0.5 * scale * low) ** 2, 1.0
        if low > 1 - 1e-13:
            return root
        rest = factor.dot(rest).dot(factor)
