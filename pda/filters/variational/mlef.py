"""The maximum likelihood ensemble filter of Zupanski (2005), as Jardak, Navon and Zupanski (2010) state it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import isfinite

import numpy as np
from pydantic import Field as Key
from pydantic import PositiveFloat

from pda.abilities import Abilities
from pda.filters.base import Problem, Step
from pda.filters.estimate import constrained, misfit, move_to, sensitivities
from pda.filters.kalman.base import KalmanFilter
from pda.filters.kalman.parts.update import nearby
from pda.filters.localization import Localization
from pda.filters.variational.parts import background as estimate
from pda.filters.variational.parts.hessian import Hessian, equal_scale, times
from pda.filters.variational.parts.relinearized import (
    Damping,
    Tangent,
    backtrack,
    local_analysis,
    local_workspace,
    longest,
)
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix

_SUFFICIENT = 1e-4  # Armijo's share of the fall that the slope promises
_TRIALS = 20  # of one line search
_RESTART = 3  # iterations between two preconditioners


class MLEF(KalmanFilter):
    """The rows of B are the members minus the background x_b, over √(N − 1). Fletcher–Reeves minimizes

        J(w) = ½ |w|² + ½ |L⁻¹(h(x) − y)|²,    x = x_b + Bᵀw,

    preconditioned by the Hessian I + Z Zᵀ, where zᵢ = L⁻¹(h(x + bᵢ) − h(x)). At the optimum, B ← (I + Z Zᵀ)^(−½) B.
    """

    declared = Abilities(reruns_model=True, calibrates=True, augments=True, reports_gain=True)

    background: estimate.Kind = "mode"
    """The background is the model's forecast of the last mode; or with `"mean"`, the mean of the members' forecasts."""
    iterations: int = Key(12, ge=1, le=10_000)
    """The most steps; `diagnostics/iterations` has the number taken."""
    tolerance: PositiveFloat = 1e-2
    """Stops, after the first step, when the next is under this many posterior standard deviations."""
    localization: Localization | None = None
    """Selects the [local form](docs/reference/variational-filters.md#local-forms)."""

    def workspace(self, problem: Problem) -> float:
        own, local = estimate.workspace(problem), self.localization
        return super().workspace(problem) + own + (own + local_workspace(local, problem) if local else 0)

    def start(self, ensemble: Ensemble, step: Step) -> None:
        estimate.start(ensemble, step)

    def forecast(self, ensemble: Ensemble, step: Step) -> None:
        """bᵢ ← M(x + bᵢ) − M(x)."""
        estimate.forecast(self.background, ensemble, step, shrunk=equal_scale(ensemble, "mlef"))

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        with estimate.carried(ensemble, step):
            super().assimilate(ensemble, batches, step)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        background = estimate.take(ensemble, step)
        cost = _Cost(ensemble, background, batch)
        if self.localization and nearby(self.localization, ensemble, batch, step):
            self._iterate_locally(self.localization, ensemble, background, batch, step)
            return
        optimum, hessian = self._minimize(cost, step)
        left, right = hessian.factors(-0.5)

        def posterior(block: Floats, columns: slice) -> Floats:
            anomalies = block - background[columns]
            anomalies += left @ (right @ anomalies)
            return optimum.state[columns] + (anomalies - anomalies.mean(axis=0))

        ensemble.map_blocks(posterior)

    def sample(self, ensemble: Ensemble, step: Step) -> Ensemble:
        return estimate.reported(ensemble, step)

    def _iterate_locally(
        self, localization: Localization, ensemble: Ensemble, background: Floats, batch: Batch, step: Step
    ) -> None:
        """Gauss–Newton steps, each of which is an LETKF with the tangent of h at the last one's mode."""
        move_to(ensemble, background)
        mode = background
        first = white = misfit(batch, mode, ensemble)
        posterior, damping = ensemble.like(np.empty_like(ensemble.local)), Damping(ensemble.width)
        for done in range(1, self.iterations + 1):
            step.notes["iterations"], posterior.local[...] = done, ensemble.local
            local_analysis(localization, posterior, Tangent.at(mode, white, ensemble, batch), step)
            mean, spread = posterior.mean_and_spread()
            change = damping.of(constrained(mean[None], ensemble, step)[0] - mode)
            if longest(change, spread, ensemble) <= self.tolerance:
                break
            if accepted := backtrack(partial(_along, mode, change), first, ensemble, batch):
                _, mode, white = accepted
        else:
            move_to(posterior, mode)
        ensemble.local[...] = posterior.local

    def _minimize(self, cost: "_Cost", step: Step) -> tuple["_Point", Hessian]:
        """The optimum and the Hessian there. The search restarts, with a new preconditioner, every few steps."""
        point = cost.at(np.zeros(cost.ensemble.size), cost.background)
        rows, done = cost.sensitivities(point), 0
        while True:
            hessian = Hessian.of_rows(rows, point.misfit)
            gradient, direction, previous = point.weights + hessian.gradient, np.zeros(rows.size), np.inf
            first = done
            for _ in range(min(_RESTART, self.iterations - done)):
                steepest = -hessian.power(-1, gradient)
                if (length := -(gradient @ steepest)) <= (self.tolerance**2 if done else 0):
                    break  # never before the first step, which is exact for a linear h
                direction = steepest + length / previous * direction
                if gradient @ direction >= 0:
                    direction = steepest
                if (lower := cost.line_search(point, direction, gradient @ direction)) is None:
                    break
                point, previous, done = lower, length, done + 1
                rows = cost.sensitivities(point)
                gradient = point.weights + times(rows, point.misfit)
            if done == first:
                step.notes["iterations"] = done
                return point, hessian


def _along(state: Floats, change: Floats, share: float) -> Floats:
    return state + share * change


@dataclass(frozen=True)
class _Point:
    weights: Floats
    state: Floats
    misfit: Floats
    cost: float


class _Cost:
    def __init__(self, ensemble: Ensemble, background: Floats, batch: Batch) -> None:
        self.ensemble, self.background, self._batch = ensemble, background, batch
        self._scale = equal_scale(ensemble, "mlef")

    def at(self, weights: Floats, state: Floats) -> _Point:
        white = misfit(self._batch, state, self.ensemble)
        with np.errstate(all="ignore"):
            return _Point(weights, state, white, 0.5 * float(weights @ weights + white @ white))

    def sensitivities(self, point: _Point) -> MemberMatrix:
        """Z at a point, (N, m)."""
        return sensitivities(self.ensemble, self.background, point.state, point.misfit, self._batch, self._scale)

    def line_search(self, start: _Point, direction: Floats, slope: float) -> _Point | None:
        """A point that meets Armijo's condition, or None. Trials go to a parabola's minimum, kept within limits."""

        def combined(block: Floats, columns: slice) -> Floats:
            return (self._scale * direction @ (block - self.background[columns]))[None]

        change, length = self.ensemble.collect(combined, 1)[0], 1.0
        for _ in range(_TRIALS):
            trial = self.at(start.weights + length * direction, start.state + length * change)
            bend = trial.cost - start.cost - slope * length
            best = -slope * length**2 / (2 * bend) if isfinite(bend) and bend > 0 else 0.0
            if trial.cost <= start.cost + _SUFFICIENT * slope * length:
                best = min(best or np.inf, 4 * length)
                if abs(best / length - 1) < 0.05:
                    return trial
                other = self.at(start.weights + best * direction, start.state + best * change)
                return other if other.cost < trial.cost else trial
            length = min(max(best, 0.1 * length), 0.5 * length)
            if -slope * length < 1e-8:
                break
        return None
