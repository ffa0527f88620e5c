"""The variational ensemble Kalman filter, after Amour and others, "Stability of ensemble Kalman filters" (2014)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pda.abilities import Abilities
from pda.filters.base import Problem, Step
from pda.filters.estimate import FRESH, Reported, move_to, spread_about
from pda.filters.static.formula import ModelError
from pda.filters.static.operator import Static
from pda.filters.variational.base import DEFAULT_MODEL_ERROR, VariationalFilter
from pda.filters.variational.parts import background as estimate
from pda.filters.variational.parts.mode import Prior, minimize, static_part
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import centre


class VEnKF(VariationalFilter):
    """L-BFGS finds the mode, and a new ensemble is drawn about it from the L-BFGS inverse Hessian in product form:

        ξ = (I − SᵀρY) z + Sᵀ√ρ ω,        z ~ N(0, C),  ω ~ N(0, I).

    The ensemble's part of z is a member's own anomaly, and a random rotation mixes the members afterwards. That draws
    from XᵀX with no sampling error, which would otherwise build up from one analysis to the next.
    """

    declared = Abilities(reruns_model=True, calibrates=True, reports_gain=True)

    rotate: bool = True
    background: estimate.Kind = "mode"
    """As for `mlef`."""

    @property
    def abilities(self) -> Abilities:
        """B₀ and Q enter with a forecast, and so not a calibration's analyses."""
        has_no_q = self.model_error in (None, DEFAULT_MODEL_ERROR, ModelError(relative=0))
        return replace(super().abilities, calibrates=has_no_q and self.static_covariance() is None)

    def workspace(self, problem: Problem) -> float:
        pairs = min(self.memory, problem.readings + 2) + self.memory * (self.prior_inverse == "lbfgs")
        rows = 3 * problem.members + 6 * pairs
        return super().workspace(problem) + estimate.workspace(problem) + rows * problem.layout.size / problem.groups

    def start(self, ensemble: Ensemble, step: Step) -> None:
        estimate.start(ensemble, step)

    def forecast(self, ensemble: Ensemble, step: Step) -> None:
        estimate.forecast(self.background, ensemble, step)

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        with estimate.carried(ensemble, step):
            super().assimilate(ensemble, batches, step)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        background = estimate.take(ensemble, step)
        mean, spread = spread_about(ensemble, background)
        share, static = static_part(self, ensemble, spread, step)
        prior = Prior(ensemble, background, spread, share, static)
        mode, hessian = minimize(self, prior, batch, step)
        _draw_from_prior(ensemble, mean, background, share, static, step)
        draws = prior.slabs.load()
        hessian.condition(draws)
        prior.slabs.store(draws)
        move_to(ensemble, mode)
        step.memory.pop(FRESH, None)

    def sample(self, ensemble: Ensemble, step: Step) -> Ensemble:
        """A forecast is reported with the B₀ and Q that the user has set in it."""
        members = estimate.reported(ensemble, step)
        is_plain = self.static_covariance() is None and self.model_error in (None, DEFAULT_MODEL_ERROR)
        if FRESH not in step.memory or is_plain:
            return members
        mode, spread = members.mean_and_spread()
        share, static = static_part(self, ensemble, spread, step)
        _draw_from_prior(members, mode, mode, share, static, step)
        move_to(members, mode)
        return Reported(members, mode, np.sqrt(share * spread**2 + static.variance))


def _draw_from_prior(
    ensemble: Ensemble, mean: Floats, background: Floats, share: float, static: Static, step: Step
) -> None:
    """Replace the members by errors from N(0, C). Their mean's distance from the background is a part of XᵀX."""
    along = centre(step.streams.generator("mean error").standard_normal((ensemble.size, 1)), ensemble.weights)[1]
    ensemble.local -= mean
    for row, amount in zip(ensemble.local, along[ensemble.owned, 0], strict=True):
        row += amount * (mean - background)
    ensemble.local *= np.sqrt(share)
    static.add_draws(ensemble.local, step.streams.members("static errors", ensemble.owned))
