"""What the filters share that keep a state estimate of their own, such as the mode, beside the members."""

from dataclasses import replace

import numpy as np

from pda.errors import RunError
from pda.filters.base import Step
from pda.numerics.arrays import Floats, Ints
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, anomaly_scales, centre, owned_by
from pda.parallel.slabs import Slabs

ESTIMATE = "filter/estimate"
FRESH = "filter/no readings used since the forecast"  # present or absent
_OWN, _FORK = "filter/", "fork"
_VALUES_AT_ONCE = 2**18  # of the members, so that no copy of a large ensemble is made


class Reported(Ensemble):
    """Members that stand for an estimate, with its exact mean and spread."""

    def __init__(self, members: Ensemble, mean: Floats, spread: Floats) -> None:
        super().__init__(members.local, members.size, members.layout, members.ranks, members.weights)
        self._mean, self._spread = mean, spread

    def mean_and_spread(self) -> tuple[Floats, Floats]:
        return self._mean.copy(), self._spread.copy()

    def moments_in(self, slabs: Slabs) -> Floats:
        return np.array([self._mean[slabs.columns], self._spread[slabs.columns]])


def rewound(ensemble: Ensemble, step: Step) -> Step:
    """The step to forecast over, such that withheld readings leave no trace in the run.

    The first cycle that is ``aside`` saves the members and the filter's memory. The next cycle that is not restores
    them, and forecasts from the time at which they were saved.
    """
    memory, forked = step.memory, _FORK in step.memory
    if step.aside and not forked:
        memory.update({f"{_FORK}/{key}": memory[key].copy() for key in memory if key.startswith(_OWN)})
        memory[_FORK], ensemble.attached[_FORK] = np.array([step.start]), ensemble.local.copy()
    if step.aside or not forked:
        return step
    for key in [key for key in memory if key.startswith(_OWN)]:
        del memory[key]
    for key in [key for key in memory if key.startswith(f"{_FORK}/")]:
        memory[key.removeprefix(f"{_FORK}/")] = memory.pop(key)
    ensemble.local[...] = ensemble.attached.pop(_FORK)
    return replace(step, start=memory.pop(_FORK).item())


def without_estimate(memory: dict[str, Floats]) -> dict[str, Floats]:
    """What is left of it for a filter that will start afresh from other members."""
    return {key: values for key, values in memory.items() if not key.startswith(_OWN)}


def constrained(states: Floats, ensemble: Ensemble, step: Step) -> Floats:
    """Rows of states, brought within the model's bounds in place. Collective."""
    with ensemble.ranks.world.together():
        step.model.constrain(states)
    return states


def run_states(states: Floats, noise_of: Ints, ensemble: Ensemble, step: Step) -> Floats:
    """Advance a few states that every rank holds; the ranks share the work. A failure is a RunError."""
    count = len(states)
    runs = Ensemble(states[owned_by(ensemble.comm, count)].copy(), count, ensemble.layout, ensemble.ranks)
    step.model.advance(runs, step, mend=False, noise_of=noise_of)
    return runs.gather()


def run_without_noise(state: Floats, ensemble: Ensemble, step: Step) -> Floats | None:
    """The state's forecast; None if the model fails on it, or has noise, which shows in two runs that differ."""
    try:
        first, second = run_states(np.array([state, state]), np.arange(2), ensemble, step)
    except RunError:
        return None
    return None if ensemble.within.anyone(not np.array_equal(first, second)) else first


def misfit(batch: Batch, state: Floats, ensemble: Ensemble) -> Floats:
    """L⁻¹(h(x) − y) of one state that every rank holds. Where h overflows, it is not finite."""
    with ensemble.ranks.world.together(), np.errstate(all="ignore"):
        return batch.errors.whiten(batch.observe(state[None])[0] - batch.values)


def sensitivities(
    ensemble: Ensemble, background: Floats, state: Floats, white: Floats, batch: Batch, scale: float | Floats
) -> MemberMatrix:
    """L⁻¹(h(x + bᵢ) − h(x)) for the members' scaled differences bᵢ from the background; ``white`` is x's misfit."""
    own, count = ensemble.local, max(_VALUES_AT_ONCE // ensemble.layout.whole_size, 1)
    rows, scales = ensemble.alongside(np.empty((len(own), len(batch)))), np.broadcast_to(scale, (len(own), 1))
    with ensemble.ranks.world.together(), np.errstate(over="ignore", invalid="ignore"):
        for some in (slice(first, first + count) for first in range(0, len(own), count)):
            states = own[some] - background  # in place from here on, since a member may be large
            states *= scales[some]
            states += state
            rows.local[some] = batch.errors.whiten(batch.observe(states) - batch.values) - white
            del states
    if ensemble.ranks.world.anyone(not (np.abs(rows.local) < 1e150).all()):
        raise RunError(
            "the observation function overflows, or is not finite, near the estimate. Check the readings' units "
            "and errors, or give the fields bounds."
        )
    return rows


def spread_about(ensemble: Ensemble, point: Floats) -> tuple[Floats, Floats]:
    """The members' mean, and their spread about another point."""
    mean, spread = ensemble.mean_and_spread()
    return mean, np.hypot(spread, np.linalg.norm(anomaly_scales(ensemble.weights)) * (mean - point))


def move_to(ensemble: Ensemble, mean: Floats) -> None:
    ensemble.map_blocks(lambda block, columns: centre(block, ensemble.weights)[1] + mean[columns])
