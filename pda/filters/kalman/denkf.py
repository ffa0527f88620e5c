"""The deterministic ensemble Kalman filter of Sakov and Oke (2008)."""

from pda.abilities import Abilities
from pda.filters.base import Problem, Step
from pda.filters.kalman.hybrid import HybridFilter
from pda.filters.kalman.parts.update import Update, gain_workspace, nearby, one_pass
from pda.filters.localization import Localization
from pda.filters.localization.regression import gain_update
from pda.filters.subspace import Spectrum
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, centre


class DEnKF(HybridFilter):
    """The mean moves by the Kalman gain K, and the anomalies by half of it:  a ← a − ½ K H a.

    That leaves the Kalman filter's covariance plus ¼ K H P Hᵀ Kᵀ, so it errs on the side of too much spread.
    """

    declared = Abilities(members_only=True, calibrates=True, augments=True, is_kalman=True, in_blocks=True)

    localization: Localization | None = None
    """[Tapers](docs/reference/localization.md) the covariances, entry by entry."""

    def workspace(self, problem: Problem) -> float:
        return super().workspace(problem) + (gain_workspace(problem) if self.localization else 0)

    @one_pass
    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> Update:
        if near := nearby(self.localization, ensemble, batch, step):
            return gain_update(ensemble, batch, near, step, _factors, _innovations)
        return _factors(batch.misfits(ensemble), ensemble.weights, step)


def _factors(misfits: MemberMatrix, weights: Floats, step: Step) -> tuple[Floats, Floats]:
    modes = Spectrum.of(misfits, weights)
    return (modes.innovation - modes.predicted / 2) / (1 + modes.variances), modes.right


def _innovations(misfits: Floats, like: MemberMatrix, weights: Floats, step: Step) -> Floats:
    mean, anomalies = centre(misfits, weights)
    return -mean - anomalies / 2
