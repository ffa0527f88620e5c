"""The ensemble transform Kalman filter, with the symmetric square root."""

import numpy as np

from pda.abilities import Abilities
from pda.filters.base import Step
from pda.filters.kalman.hybrid import HybridFilter
from pda.filters.kalman.parts.update import Update, one_pass
from pda.filters.subspace import Spectrum
from pda.numerics.arrays import Floats
from pda.numerics.transforms import square_root_update
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, gram, variance_weights


class ETKF(HybridFilter):
    """With scaled anomalies Z (N, n), their whitened predictions Y (N, m) and the whitened innovation d:

        mean ← mean + Zᵀ (I + Y Yᵀ)⁻¹ Y d,        Z ← (I + Y Yᵀ)^(−½) Z.

    Bishop, Etherton and Majumdar (2001), in the symmetric form of Hunt, Kostelich and Szunyogh (2007).
    """

    declared = Abilities(members_only=True, calibrates=True, augments=True, is_kalman=True, in_blocks=True)

    @one_pass
    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> Update:
        misfits, weights = batch.misfits(ensemble), ensemble.weights
        if misfits.width < misfits.size:
            return transform(misfits, weights)
        products = gram(misfits, weights)
        if len(update := square_root_update(products, variance_weights(weights))):
            return update, None
        return _of_modes(Spectrum.of(misfits, weights, products))


def transform(misfits: MemberMatrix, weights: Floats) -> tuple[Floats, Floats]:
    """The ETKF's update as the two factors that ``add_combination`` takes."""
    return _of_modes(Spectrum.of(misfits, weights))


def _of_modes(modes: Spectrum) -> tuple[Floats, Floats]:
    root = np.sqrt(1 + modes.variances)
    return modes.innovation / (1 + modes.variances) - modes.predicted / (root * (1 + root)), modes.right
