"""The ensemble subspace: the singular values and vectors of the whitened predicted readings.

With scaled anomalies Z (N, n), their whitened predictions Y (N, m) and the whitened innovation d, every global Kalman
update is a function of the eigendecomposition::

    Y Yᵀ = U diag(variances) Uᵀ,        K d = Zᵀ U (I + diag(variances))⁻¹ Uᵀ Y d.

No weight is ever divided by, so a member may have none.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.errors import RunError
from pda.numerics.arrays import Floats
from pda.numerics.moments import anomalies_and_mean
from pda.parallel.fetch import gathered_blocks
from pda.parallel.matrix import BlockFunction, MemberMatrix, anomaly_scales, gram

#: Past this ratio of forecast variance to error variance, rounding in Y Yᵀ would show beside the identity.
SHARP = 1e7


@dataclass(frozen=True, eq=False)
class Spectrum:
    """r modes. ``right`` (r, N) takes members to Uᵀ Z. ``predicted`` (N, r) is each member's predicted anomaly times
    Yᵀ U, and ``innovation`` (r,) is d times the same.
    """

    variances: Floats
    right: Floats
    predicted: Floats
    innovation: Floats

    @classmethod
    def of(cls, misfits: MemberMatrix, weights: Floats, products: Floats | None = None) -> "Spectrum":
        """``products`` is the misfits' ``gram``, if that is at hand."""
        scales = anomaly_scales(weights)
        if misfits.width < misfits.size:
            return cls.of_rows(anomalies_and_mean(misfits.gather(), weights), scales)
        products = gram(misfits, weights) if products is None else products
        covariance = scales[:, None] * products[:-1, :-1] * scales
        if not covariance.trace() < SHARP:
            return cls.of_rows(compress(misfits, lambda block, _: anomalies_and_mean(block, weights)), scales)
        variances, modes = np.linalg.eigh(covariance)
        modes *= scales[:, None]
        projected = products[:, :-1] @ modes
        return cls(np.maximum(variances, 0), modes.T, projected[:-1], -projected[-1])

    @classmethod
    def of_rows(cls, rows: Floats, scales: Floats) -> "Spectrum":
        """From the misfits' anomalies and, in a last row, their mean."""
        modes, roots, patterns = decompose(scales[:, None] * rows[:-1])
        projected = rows @ (patterns.T * roots)
        return cls(roots**2, modes.T * scales, projected[:-1], -projected[-1])


def decompose(predicted: Floats) -> tuple[Floats, Floats, Floats]:
    """The thin SVD of Y, or of a stack of them, with singular values that are only rounding set to zero."""
    if not np.abs(predicted).max(initial=0) < 1e150:
        raise RunError(
            "the members' predicted readings overflow: their spread is over 1e150 times the readings' error. "
            "Check the errors' unit, and the observation function."
        )
    modes, roots, patterns = np.linalg.svd(predicted, full_matrices=False)
    return modes, np.where(roots > 1e-14 * roots[..., :1], roots, 0), patterns


def compress(misfits: MemberMatrix, rows_of: BlockFunction) -> Floats:
    """A narrow matrix whose rows have the same products as those of ``rows_of``, over all blocks.

    It comes from QR factors, which lose half as many digits as the products do. Every rank does all the work.
    """
    factor: Any = None
    for block, columns in gathered_blocks(misfits):
        rows = rows_of(block, columns).T
        factor = np.linalg.qr(rows if factor is None else np.concatenate([factor, rows]), mode="r")
    return factor.T
