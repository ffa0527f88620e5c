"""The extended Kalman filter (EKF), a baseline with no sampling error for small states."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field as Key

from pda.abilities import Abilities
from pda.filters.base import Problem, Step
from pda.filters.estimate import FRESH, rewound
from pda.filters.kalman.base import KalmanFilter
from pda.filters.kalman.etkf import transform
from pda.filters.kalman.parts import points
from pda.filters.static.formula import ModelError
from pda.filters.static.operator import Static
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import centre

_BARE = "filter/root without the relative model error"


class EKF(KalmanFilter):
    """With M and H the derivatives of the model and of h:

        x ← M(x),  P ← M P Mᵀ + Q;        K = P Hᵀ (H P Hᵀ + R)⁻¹,  x ← x + K (y − h(x)),  P ← (I − K H) P.

    A derivative that the model does not give is a forward difference, of ``difference_step`` times a field's size.
    """

    declared = Abilities(reruns_model=True, redraws=True, reports_gain=True)

    model_error: ModelError | None = None
    """The [model error covariance Q](docs/reference/variational-filters.md#hybrid-covariance-and-model-error)."""
    difference_step: float = Key(1e-6, ge=1e-12, le=1)
    """The step of forward differences, as a share of each field's size. They are used for a model with no
    [`jacobian`](docs/how-to/models.md), and for an h with no sparse derivative."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        points.check(self, problem)
        if self.model_error:
            self.model_error.check(problem.layout)

    def workspace(self, problem: Problem) -> float:
        return points.workspace(problem)

    def start(self, ensemble: Ensemble, step: Step) -> None:
        points.start(ensemble, ensemble.size, step)

    def forecast(self, ensemble: Ensemble, step: Step) -> None:
        step = rewound(ensemble, step)
        step.memory[FRESH] = np.ones(1)
        if step.end == step.start:
            return
        root = step.memory[_BARE] if _BARE in step.memory else points.kept_root(step)
        estimate, root = points.propagate(root, ensemble, self.difference_step, step)
        if self.model_error:
            spread = np.linalg.norm(root, axis=0)
            if self.model_error.relative:  # it enters once an analysis, however many cycles lead there
                step.memory[_BARE] = points.compressed(self._with_error(root, 0 * spread, ensemble, step))
            root = self._with_error(root, spread, ensemble, step)
        points.keep(estimate, root, ensemble.size, step)
        points.draw_members(ensemble, step)

    def _with_error(self, root: Floats, spread: Floats, ensemble: Ensemble, step: Step) -> Floats:
        assert self.model_error is not None
        terms = self.model_error.terms(ensemble.layout, spread, step.end - step.start)
        return np.concatenate([root, Static(ensemble, terms).root()])

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        step.memory.pop(_BARE, None)
        with points.updated(ensemble, step) as held:
            super().assimilate(held, batches, step)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        mean, anomalies = centre(ensemble.local, ensemble.weights)
        predicted = batch.observe(mean[None])
        if batch.linearize is None:
            steps = points.difference_steps(mean, anomalies, ensemble.layout, self.difference_step)
            changes = (batch.observe(mean + steps * anomalies) - predicted) / steps
            changes -= changes.mean(axis=0)
        else:
            changes = (batch.linearize(mean) @ anomalies.T).T
        misfits = ensemble.alongside(batch.errors.whiten(changes + (predicted - batch.values)))
        ensemble.add_combination(*transform(misfits, ensemble.weights))

    def sample(self, ensemble: Ensemble, step: Step) -> Ensemble:
        return points.reported(ensemble.layout, step)
