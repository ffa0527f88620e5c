"""The assimilation window of ienkf and auto: from the last analysis to this one, whatever cycles lie between."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pda.errors import RunError
from pda.filters.base import Dynamics, Step
from pda.filters.estimate import constrained, run_states, run_without_noise
from pda.filters.variational.parts.relinearized import Tangent, backtrack, extended, shrink
from pda.numerics.arrays import Floats, Ints
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble

_START, _MARK, _SINCE = "ienkf/start", "ienkf/sum of the forecast", "ienkf/time of the start"


def extend_window(ensemble: Ensemble, step: Step) -> None:
    """Advance the members. The first cycle after an analysis opens the window."""
    if not is_open(step):
        open_window(ensemble, step)
    untouched = _marks(ensemble) == ensemble.attached[_MARK]
    step.model.advance(ensemble, step)
    ensemble.attached[_MARK] = np.where(untouched, _marks(ensemble), np.inf)


class Recording:
    """A model that extends the window as it advances the members, for a filter that disturbs them on the way."""

    def __init__(self, model: Dynamics) -> None:
        self._model, self.derived, self.derive = model, model.derived, model.derive
        self.constrain, self.jacobian = model.constrain, model.jacobian

    def advance(self, ensemble: Ensemble, step: Step, *, mend: bool = True, noise_of: Ints | None = None) -> None:
        extend_window(ensemble, replace(step, model=self._model))


def is_open(step: Step) -> bool:
    return _SINCE in step.memory


def open_window(ensemble: Ensemble, step: Step) -> None:
    step.memory[_SINCE] = np.array([step.start])
    ensemble.attached[_START], ensemble.attached[_MARK] = ensemble.local.copy(), _marks(ensemble)


def close_window(ensemble: Ensemble, step: Step) -> None:
    del ensemble.attached[_START], ensemble.attached[_MARK], step.memory[_SINCE]


def is_untouched(ensemble: Ensemble) -> bool:
    """Collective: whether nothing but the model has changed the members since the window's start."""
    return not ensemble.ranks.world.anyone(not np.array_equal(_marks(ensemble), ensemble.attached[_MARK]))


def _marks(ensemble: Ensemble) -> Floats:
    return ensemble.local.sum(axis=1, keepdims=True)


class Window:
    """The members at the window's start, and the means to run them again.

    What the start does not explain (the model's noise, or a change since the forecast) is measured once, against a
    run in which all members share one draw of the noise. It is then updated with the start, and added to each run.
    ``causes`` are the start and, if there is one, that rest. ``owner`` is the filter's name, for a warning.
    """

    def __init__(self, ensemble: Ensemble, step: Step, reruns: bool, owner: str = "ienkf") -> None:
        self.step, self._owner = replace(step, start=step.memory[_SINCE].item()), owner
        if further := ensemble.width - ensemble.attached[_START].shape[1]:  # an augmented state's
            ensemble.attached[_START] = np.pad(ensemble.attached[_START], ((0, 0), (0, further)))
        self.causes = [ensemble.like(ensemble.attached[_START])]
        self._works, self.runs = True, 0
        if reruns and not self._start_explains(ensemble):
            plain = self.copies()[0]
            if self._advance(plain):
                self.causes.append(ensemble.like(ensemble.local - plain.local))

    def _start_explains(self, ensemble: Ensemble) -> bool:
        return is_untouched(ensemble) and run_without_noise(self.causes[0].row(0), ensemble, self.step) is not None

    def copies(self) -> list[Ensemble]:
        return [cause.like(cause.local.copy()) for cause in self.causes]

    def run(self, move: Callable[[Ensemble], None], batch: Batch) -> Ensemble | None:
        """The forecast after ``move`` has changed a copy of each cause; None if the model or h fails on it."""
        causes = self.copies()
        for cause in causes:
            move(cause)
        return self._run(causes, batch)

    def linearized(
        self, point: list[Floats], changes: list[Floats], first: Floats, batch: Batch
    ) -> tuple[Floats, Tangent] | None:
        """Move ``point``, a value of each cause, in place, as far as ``backtrack`` allows. Returns the members'
        forecasts and misfits by the tangents there; None if a run fails.
        """
        causes = self.copies()

        def forecast(share: float) -> Floats:
            start, *rests = (value + share * change for value, change in zip(point, changes, strict=True))
            return sum(rests, run_states(start[None], np.zeros(1, dtype=int), causes[0], self.step)[0])

        if (accepted := backtrack(forecast, first, causes[0], batch)) is None:
            self._give_up("the model or the observation function failed")
            return None
        for cause, value, change in zip(causes, point, changes, strict=True):
            value += accepted.share * change
            shrink(cause.local, value)
        if (near := self._run(causes, batch)) is None:
            return None
        near.local[...] = extended(near.local, accepted.state)
        return near.local, Tangent.at(accepted.state, accepted.misfit, near, batch)

    def _run(self, causes: list[Ensemble], batch: Batch) -> Ensemble | None:
        trial, *rests = causes
        constrained(trial.local, trial, self.step)
        if not self._advance(trial):
            return None
        for rest in rests:
            trial.local += rest.local
        with np.errstate(all="ignore"):
            finite = (np.abs(batch.misfits(trial).local) < 1e100).all()
        if trial.ranks.world.anyone(not finite):
            self._give_up("the observation function overflowed")
            return None
        return trial

    def _advance(self, members: Ensemble) -> bool:
        if self._works:
            self.runs += 1
            try:
                self.step.model.advance(members, self.step, mend=False, noise_of=np.zeros(members.size, dtype=int))
            except RunError:
                self._give_up("the model failed")
        return self._works

    def _give_up(self, cause: str) -> None:
        self._works = False
        self.step.warn(
            f"{self._owner} iteration",
            f"In an iteration of {self._owner} {cause}, so that analysis ended with a linear step. If this is "
            "frequent, give the fields bounds, or lower filter.iterations.",
        )
