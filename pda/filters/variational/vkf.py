"""The variational Kalman filter of Auvinen, Bardsley, Haario and Kauranne (2010), a baseline for small states."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field as Key

from pda.abilities import Abilities
from pda.filters.base import Problem, Step
from pda.filters.estimate import FRESH, Reported, rewound
from pda.filters.kalman.parts import points
from pda.filters.variational.base import VariationalFilter
from pda.filters.variational.parts.mode import Prior, minimize, static_part
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import anomaly_scales, centre


class VKF(VariationalFilter):
    """The EKF's forecast, and an analysis by L-BFGS, whose inverse Hessian at the minimum is the new P::

    J(x) = ½ (x − M(x_a))ᵀ C⁻¹ (x − M(x_a)) + ½ |L⁻¹(h(x) − y)|²,        C = β B₀ + (1 − β) M P Mᵀ + Q.
    """

    declared = Abilities(reruns_model=True, redraws=True, reports_gain=True)

    difference_step: float = Key(1e-6, ge=1e-12, le=1)
    """As for `ekf`."""

    def check(self, problem: Problem) -> None:
        points.check(self, problem)
        super().check(problem)

    def workspace(self, problem: Problem) -> float:
        return points.workspace(problem)

    def start(self, ensemble: Ensemble, step: Step) -> None:
        points.start(ensemble, _full_rank(ensemble), step)

    def forecast(self, ensemble: Ensemble, step: Step) -> None:
        """Q is left to the analysis's prior."""
        step = rewound(ensemble, step)
        step.memory[FRESH] = np.ones(1)
        if step.end != step.start:
            points.keep(
                *points.propagate(points.kept_root(step), ensemble, self.difference_step, step),
                _full_rank(ensemble),
                step,
            )
            points.draw_members(ensemble, step)

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        with points.updated(ensemble, step) as held:
            super().assimilate(held, batches, step)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        mean, spread = ensemble.mean_and_spread()
        prior = Prior(ensemble, mean, spread, *static_part(self, ensemble, spread, step))
        mode, hessian = minimize(self, prior, batch, step)
        root = self._prior_root(ensemble, step)
        steps, changes = (prior.slabs.join_rows(rows) for rows in (hessian.steps, hessian.changes))
        root = points.triangular(np.concatenate([root - (root @ changes.T) @ steps, steps]))
        ensemble.local[...] = mode + points.anomalies_of(root, ensemble.size, step.stage("analysis"))
        step.memory.pop(FRESH, None)

    def sample(self, ensemble: Ensemble, step: Step) -> Ensemble:
        """A forecast is reported with B₀ and Q in it."""
        held = points.reported(ensemble.layout, step)
        if FRESH not in step.memory:
            return held
        estimate, root = held.mean_and_spread()[0], points.triangular(self._prior_root(held, step))
        held.local[...] = estimate + points.anomalies_of(root, held.size, step)
        return Reported(held, estimate, np.linalg.norm(root, axis=0))

    def _prior_root(self, held: Ensemble, step: Step) -> Floats:
        rows = anomaly_scales(held.weights)[:, None] * centre(held.local, held.weights)[1]
        share, static = static_part(self, held, np.linalg.norm(rows, axis=0), step)
        return np.concatenate([np.sqrt(share) * rows, static.root()])


def _full_rank(ensemble: Ensemble) -> int:
    """Points enough for any covariance, since Q and B₀ fill the state's space."""
    return max(ensemble.size, ensemble.width + 1)
