"""The analysis step. A run, a calibration, ``pda analyze`` and ``pda.analyze`` all make their analyses here."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pda.engine.augmentation import Augmentation, augmented
from pda.errors import InputError, RunError
from pda.filters.base import Filter, Step
from pda.filters.estimate import without_estimate
from pda.filters.static.members import StaticMembers
from pda.numerics.arrays import Floats, Ints
from pda.numerics.finite import is_finite
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.pieces import make_whole
from pda.parallel.streams import Streams
from pda.state.fields import Field, Layout
from pda.storage.learnt import Learnt

log = logging.getLogger("pda")


def analyse(
    method: Filter,
    ensemble: Ensemble,
    batches: Sequence[Batch],
    step: Step,
    constrain: Callable[[Floats], None] | None,
    augmentation: Augmentation | None = None,
) -> None:
    """Collective: condition the members on the batches, in place, and bring them within their bounds.

    The batches come from a ``Comparison``, which does the quality control. Inflation is the filter's.
    """
    if augmentation:
        with augmented(ensemble, augmentation) as joined:
            method.assimilate(joined, batches, step)
    else:
        method.assimilate(ensemble, batches, step)
    if constrain is not None:
        with ensemble.ranks.world.together():
            constrain(ensemble.local)


@dataclass(frozen=True)
class Moment:
    """Analyses with no run about them: the members come from the user, and no time passes in pda."""

    method: Filter
    ensemble: Ensemble
    step: Step

    def forecast(self) -> None:
        """The members are the user's forecast already; the filter adds its own part, such as the model's error."""
        if not (self.method.abilities.members_only and self.step.memory):
            self.method.start(self.ensemble, self.step.stage("start"))
        self.method.forecast(self.ensemble, self.step)

    def analyse(self, batches: Sequence[Batch]) -> None:
        method, ensemble, step = self.method, self.ensemble, self.step
        analyse(method, ensemble, batches, step, step.model.constrain)
        with ensemble.ranks.world.together():  # a failed update spoils a value in all members, so one will do
            if not (is_finite(ensemble.local[:1]) and np.isfinite(ensemble.weights).all()):
                raise RunError("the analysis overflowed: check the scale of the members, readings and errors.")


@contextmanager
def moment(
    method: Filter,
    ensemble: Ensemble,
    learnt: Learnt,
    seed: int,
    elapsed: float = 0.0,
    static: StaticMembers | None = None,
) -> Iterator[Moment]:
    """Collective. The filter goes on from what it has ``learnt``, which is brought up to date if all goes well."""
    if learnt.weights is not None:
        ensemble.weights = learnt.weights.copy()
    ensemble.attached = {name: rows[ensemble.owned].copy() for name, rows in learnt.attached.items()}
    memory = {name: values.copy() for name, values in learnt.memory.items()}
    step = Step(Streams(seed, learnt.cycle), NoDynamics(ensemble.layout), learnt.cycle, elapsed=elapsed, memory=memory)
    yield Moment(method, ensemble, replace(step, static=static, can_mix=True))
    for message in step.warnings.values() if ensemble.ranks.world.is_root else ():
        log.warning(message)
    make_whole(ensemble.comm, memory)
    learnt.cycle, learnt.weights, learnt.memory = learnt.cycle + 1, ensemble.weights, without_estimate(memory)
    kept = sorted(ensemble.attached) if method.abilities.members_only else []
    learnt.attached = {name: ensemble.alongside(ensemble.attached[name]).gather() for name in kept}


class NoDynamics:
    """What a filter sees of a model that is not there: only the fields' bounds."""

    def __init__(self, layout: Layout) -> None:
        self.constrain = layout.clip
        self.derived: dict[str, Field] = {}

    def derive(self, states: Floats, name: str) -> Floats:
        raise KeyError(name)

    def advance(self, ensemble: Ensemble, step: Step, *, mend: bool = True, noise_of: Ints | None = None) -> None:
        """No time passes."""

    def jacobian(self, state: Floats, start: float, end: float) -> Floats | None:
        return None


@dataclass(frozen=True)
class Still:
    """Fields as a model in which no time passes, so that they are read just as a run's are."""

    fields: Sequence[Field]

    def initial(self, rng: np.random.Generator) -> Floats:
        raise InputError("the members of a single analysis are given, not drawn.")

    def advance(self, state: Floats, t0: float, t1: float, rng: np.random.Generator) -> Floats:
        return state
