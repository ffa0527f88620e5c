"""The iterative ensemble Kalman filter of Sakov, Oliver and Bertino (2012), in its transform form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np
from pydantic import Field as Key
from pydantic import PositiveFloat

from pda.abilities import Abilities
from pda.filters.base import Filter, Problem, Step
from pda.filters.estimate import constrained
from pda.filters.inflation import finite_size_root, inflate_within, learnt_factor, local_reach
from pda.filters.kalman.base import KalmanFilter
from pda.filters.kalman.parts.update import nearby
from pda.filters.localization import Localization
from pda.filters.variational.parts.hessian import Hessian, equal_scale
from pda.filters.variational.parts.linearity import if_linear
from pda.filters.variational.parts.relinearized import Damping, Tangent, local_analysis, local_workspace, longest
from pda.filters.variational.parts.window import Window, close_window, extend_window, is_open, open_window
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, centre

_LARGEST_FACTOR = 1.5  # a poor linearization asks for more, and wider members would make the next one poorer


class IEnKF(KalmanFilter):
    """Gauss–Newton steps on the members as the last analysis left them, with their mean x₀ and scaled anomalies Z::

        J(w) = ½ |w|² + ½ |L⁻¹(h(M(x₀ + Zᵀw)) − y)|²,        R = L Lᵀ.

    Each step runs the model M again on members of the current posterior, whose anomalies are (I + Y Yᵀ)^(−½) Z, and
    takes the sensitivities Y from their predictions. One iteration is the ETKF, or with ``localization`` the LETKF.
    It is the only one for as long as a few single runs show M and h to be linear.

    Adaptive inflation is found anew in each step, as a factor on Z. It cannot be found from the first forecast's
    innovations, since M is nonlinear over the window.
    """

    declared = Abilities(reruns_model=True, calibrates=True, augments=True, reports_gain=True)

    iterations: int = Key(10, ge=1, le=1000)
    """The most steps; 1 is the `etkf`. `diagnostics/model_runs` counts the ensemble's runs."""
    tolerance: PositiveFloat = 0.1
    """Stops when a step is under this many posterior standard deviations."""
    localization: Localization | None = None
    """Selects the [local form](docs/reference/variational-filters.md#local-forms)."""

    def workspace(self, problem: Problem) -> float:
        copies = 5 * -(-problem.members // problem.groups) * problem.layout.size
        local = local_workspace(self.localization, problem) if self.localization else 0
        return super().workspace(problem) + copies + local

    def for_calibration(self) -> Filter:
        """The predictions are columns of the state, so one pass is exact. ES-MDA itself runs the model again."""
        return self.model_copy(update={"iterations": 1})

    def forecast(self, ensemble: Ensemble, step: Step) -> None:
        extend_window(ensemble, step)

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        if not is_open(step):  # no forecast has led here
            open_window(ensemble, step)
        super().assimilate(ensemble, batches, step)
        close_window(ensemble, step)

    def pass_over(self, ensemble: Ensemble, step: Step) -> None:
        close_window(ensemble, step)

    def adaptive_factor(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> float:
        """Left to the iterations."""
        return 1.0

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        equal_scale(ensemble, "ienkf")
        one_pass = partial(self._analyse, ensemble, batch, step, 1)
        found = if_linear(one_pass, ensemble, batch, step) if self.iterations > 1 else None
        factor, runs = found or self._analyse(ensemble, batch, step, self.iterations)
        if self.inflation == "adaptive":
            step.notes["inflation"] = factor * step.notes.get("inflation", 1.0)
        step.notes["model_runs"] = step.notes.get("model_runs", 1) + runs

    def _analyse(self, ensemble: Ensemble, batch: Batch, step: Step, iterations: int) -> tuple[float, int]:
        """Returns the adaptive inflation, and the number of the ensemble's further runs."""
        window = Window(ensemble, step, reruns=iterations > 1)
        if self.localization and nearby(self.localization, ensemble, batch, step):
            return self._iterate_locally(self.localization, window, ensemble, batch, step, iterations), window.runs
        return self._iterate(window, ensemble, batch, iterations), window.runs

    def _iterate(self, window: Window, ensemble: Ensemble, batch: Batch, iterations: int) -> float:
        """``ensemble`` always holds the run of ``here``. The last step is taken linearly, with no further run."""
        here, lowest = _Move(np.zeros(ensemble.size), Hessian.identity(ensemble.size)), inf
        damping, adapts = 1.0, self.inflation == "adaptive"
        largest = _LARGEST_FACTOR if self.iterations > 1 else inf
        for iteration in range(1, iterations + 1):
            misfits = batch.misfits(ensemble)
            here.undo_contraction(misfits)
            seen, mean = Hessian.of_misfits(misfits), misfits.moments(ensemble.weights)[0]
            factor = min(_finite_size_factor(seen, here.shift, ensemble), largest) if adapts else 1.0
            if (cost := here.shift @ here.shift / factor**2 + mean @ mean) > lowest + 1:
                damping /= 2  # the steps overshoot
            lowest = min(lowest, cost)
            hessian = replace(seen, variances=factor**2 * seen.variances)
            gradient = here.shift / factor**2 + seen.gradient
            change = -damping * factor**2 * hessian.power(-1, gradient)
            there = _Move(here.shift + change, hessian, factor)
            converged = -(gradient @ change) * damping <= self.tolerance**2
            if converged or iteration == iterations or (run := window.run(there.apply, batch)) is None:
                break
            here, ensemble.local[...] = there, run.local
        here.undo_contraction(ensemble)
        replace(there, shift=change).apply(ensemble)
        for cause in window.causes:
            there.apply(cause)
        return factor

    def _iterate_locally(
        self, localization: Localization, window: Window, ensemble: Ensemble, batch: Batch, step: Step, iterations: int
    ) -> float:
        """``ensemble`` and ``tangent`` always hold the prior's forecast and misfits, as linearized about ``point``."""
        misfits = batch.misfits(ensemble)
        tangent, first = Tangent.of(batch, misfits.local), np.hypot(*misfits.moments(ensemble.weights))
        point = [cause.mean_and_spread()[0] for cause in window.causes]
        damping = [Damping(ensemble.width) for _ in point]
        for iteration in range(1, iterations):
            changes, length = [], 0.0
            for posterior, estimate, stride in zip(window.copies(), point, damping, strict=True):
                local_analysis(localization, posterior, tangent, step)
                mean, spread = posterior.mean_and_spread()
                if estimate is point[0]:
                    constrained(mean[None], ensemble, step)
                changes.append(stride.of(mean - estimate))
                length = max(length, longest(changes[-1], spread, ensemble))
            converged = iteration > 1 and length <= self.tolerance
            if converged or (found := window.linearized(point, changes, first, batch)) is None:
                break
            ensemble.local[...], tangent = found
        factor = learnt_factor(ensemble, [tangent], step) if self.inflation == "adaptive" else 1.0
        _scale(misfits := tangent.misfits(ensemble), factor)
        for members in (ensemble, *window.causes):
            inflate_within(members, factor, local_reach(localization, members, [batch]))
            local_analysis(localization, members, Tangent.of(batch, misfits.local), step)
        return factor


def _finite_size_factor(hessian: Hessian, shift: Floats, ensemble: Ensemble) -> float:
    """That of the EnKF-N, for the problem as it is linearized at ``shift``."""
    innovation = hessian.variances * (hessian.modes.T @ shift) - hessian.modes.T @ hessian.gradient
    return finite_size_root(hessian.variances, innovation, ensemble)


@dataclass(frozen=True)
class _Move:
    """mean ← mean + Zᵀ shift,  Z ← factor · hessian^(−½) Z."""

    shift: Floats
    hessian: Hessian
    factor: float = 1.0

    def apply(self, members: MemberMatrix) -> None:
        left, right = self.hessian.factors(-0.5)
        weights = (self.shift - self.shift.mean()) / np.sqrt(members.size - 1)
        members.add_combination(np.column_stack([left, np.ones(members.size)]), np.vstack([right, weights]))
        _scale(members, self.factor)

    def undo_contraction(self, members: MemberMatrix) -> None:
        if len(self.hessian.variances):
            members.add_combination(*self.hessian.factors(0.5))
        _scale(members, 1 / self.factor)


def _scale(members: MemberMatrix, factor: float) -> None:
    if factor != 1:
        weights = np.full(members.size, 1 / members.size)
        members.map_blocks(lambda block, _: block + (factor - 1) * centre(block, weights)[1])
