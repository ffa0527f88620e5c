"""The ensemble transform Kalman filter, with the symmetric square root."""

import numpy as np

from pda.filters.base import Step
from pda.filters.kalman import KalmanFilter
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, anomaly_scales, centre
from pda.state.arrays import Floats


class ETKF(KalmanFilter):
    """With scaled anomalies Z (N, n), their whitened predictions Y (N, m) and the whitened innovation d:

        mean ← mean + Zᵀ (I + Y Yᵀ)⁻¹ Y d,        Z ← (I + Y Yᵀ)^(−½) Z.

    Bishop, Etherton and Majumdar (2001), in the symmetric form of Hunt, Kostelich and Szunyogh (2007).
    """

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        ensemble.add_combination(*transform(batch.misfits(ensemble), ensemble.weights))


def transform(misfits: MemberMatrix, weights: Floats) -> tuple[Floats, Floats]:
    """The ETKF's update as the two factors that ``add_combination`` takes; no weight is ever divided by."""
    scales = anomaly_scales(weights)
    if misfits.width < misfits.size:
        mean, anomalies = centre(misfits.gather(), weights)
        modes, roots, patterns = np.linalg.svd(scales[:, None] * anomalies, full_matrices=False)
        variances = roots**2
        seen, pull = anomalies @ (patterns.T * roots), -roots * (patterns @ mean)
    else:
        products = gram(misfits, weights)
        variances, modes = np.linalg.eigh(scales[:, None] * products[:-1, :-1] * scales)
        variances = np.maximum(variances, 0)
        projected = products[:, :-1] @ (scales[:, None] * modes)
        seen, pull = projected[:-1], -projected[-1]
    root = np.sqrt(1 + variances)
    return pull / (1 + variances) - seen / (root * (1 + root)), modes.T * scales


def gram(misfits: MemberMatrix, weights: Floats) -> Floats:
    """(N + 1, N + 1): the products, over all readings, of the members' anomalies and, last, the mean."""

    def products(block: Floats, _: slice) -> Floats:
        mean, anomalies = centre(block, weights)
        rows = np.concatenate([anomalies, mean[None]])
        return rows @ rows.T

    return misfits.sum_blocks(products)
