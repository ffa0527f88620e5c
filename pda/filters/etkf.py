"""The ensemble transform Kalman filter, with the symmetric square root."""

import numpy as np

from pda.filters.base import Step
from pda.filters.kalman import KalmanFilter
from pda.filters.subspace import Spectrum, gram
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix
from pda.state.arrays import Floats

__all__ = ["ETKF", "gram", "transform"]


class ETKF(KalmanFilter):
    """With scaled anomalies Z (N, n), their whitened predictions Y (N, m) and the whitened innovation d:

        mean ← mean + Zᵀ (I + Y Yᵀ)⁻¹ Y d,        Z ← (I + Y Yᵀ)^(−½) Z.

    Bishop, Etherton and Majumdar (2001), in the symmetric form of Hunt, Kostelich and Szunyogh (2007).
    """

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        ensemble.add_combination(*transform(batch.misfits(ensemble), ensemble.weights))


def transform(misfits: MemberMatrix, weights: Floats) -> tuple[Floats, Floats]:
    """The ETKF's update as the two factors that ``add_combination`` takes."""
    modes = Spectrum.of(misfits, weights)
    root = np.sqrt(1 + modes.variances)
    return modes.pull / (1 + modes.variances) - modes.seen / (root * (1 + root)), modes.right
