"""The calibration that needs no settings; docs/reference/calibration.md has the method.

Few unknowns are found by ``Search``, and many by ``Tempering``. Where the parameters are few and the first state has
many random values, the search treats that state as noise. Tempering then fits it too, unless a filter is to follow.

While it lasts the run's ensemble holds the unknowns, and the run's memory all the rest, so a checkpoint has it whole.
"""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from pda.calibration.search import Search
from pda.calibration.target import Target
from pda.calibration.tempering import Tempering
from pda.engine.calibration import findings, record
from pda.engine.calibration.localized import LocalStep, in_words
from pda.engine.calibration.passes import Passes
from pda.engine.calibration.unknowns import Part, members_of, prepare
from pda.engine.forecast import BLEND, put_between
from pda.engine.setup import Setup
from pda.errors import RunError
from pda.filters.base import Step
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble

Method = TypeVar("Method", Search, Tempering)
_WORK = "calibration/work/"
_MOST_SEARCHED = 64  # unknowns; the search's own cost grows as their cube
_NOISE_PASSES = 2  # the noise's effect depends on the parameters, so it is measured again once they have allowed for it
_MISFITTING = 0.25  # the share of readings with a discrepancy from which it is the model's, and not a few gauges'


class Stage(IntEnum):
    """What the next pass is for."""

    PRIOR = 0
    SEARCH = 1
    NOISE = 2
    STATE = 3  # the first pass of tempering, after a search
    TEMPERING = 4


@dataclass
class Automatic:
    """One iteration, which is one pass of the members. ``found`` is the calibration's part of summary.json."""

    setup: Setup
    unknowns: Ensemble
    step: Step
    passes: Passes
    found: dict[str, Any]
    iteration: int

    def iterate(self) -> None:
        """Collective."""
        self.passes.know_readings(self.step)
        stage = Stage(int(self._kept("stage", [0])[0]))
        {
            Stage.PRIOR: self._prior,
            Stage.SEARCH: self._search,
            Stage.NOISE: self._noise,
            Stage.STATE: self._begin_tempering,
            Stage.TEMPERING: self._temper,
        }[stage]()

    def _prior(self) -> None:
        setup, size = self.setup, self.unknowns.size
        prepare(setup, self.unknowns, self.step.memory)
        parameters, state = (part.coordinates(self.unknowns) for part in Part.both(setup))
        count = parameters.shape[1]
        # Unless the prior is known exactly, the members must also estimate its covariance, and so must outnumber it.
        is_exact = 0 < count == len(setup.simulator.estimated.independent()) == setup.simulator.estimated.width
        most = min(max(size - 2 if is_exact else 0, 2 * size // 3), _MOST_SEARCHED)
        if not (len(self.passes.readings) and count + state.shape[1]):
            lacks = "the members are all alike: estimate a parameter" if len(self.passes.readings) else "no readings"
            self.step.warn("nothing to calibrate", f"there is nothing to calibrate ({lacks}).")
            return self._end(self.unknowns)
        is_joint = count + state.shape[1] <= (min(size // 2, most) if count and state.shape[1] else most)
        if not is_joint and not 0 < count <= most:
            return self._begin_tempering()
        anchors = np.hstack([parameters, state]) if is_joint else parameters
        self._keep(searched=[count, anchors.shape[1] - count], noisy_state=[not is_joint])
        try:
            predicted = self._first_pass(self._at(anchors, anchors))
        except RunError:
            if is_joint or not state.shape[1]:
                raise
            self.step.warn(
                "mean first state",
                "the model failed from the mean of the members' first states, as it may if one of them is wild. So "
                "the calibration tempers each member from its own, which finds parameters less surely than its search.",
            )
            return self._begin_tempering()
        self.found.update(method="search", unknowns=anchors.shape[1])
        self._plan_search(Search.begin(anchors, predicted, self.passes.target))

    # The search.

    def _search(self) -> None:
        search = self._load(Search)
        search.take(self._run(self._at(search.anchors, search.trials)), self._target(), self._draws("search"))
        self._plan_search(search)

    def _plan_search(self, search: Search) -> None:
        target, draws = self._target(), self._draws("search")
        self._record(self._at(search.anchors, search.points, False), search.predicted)
        goes_on = search.plan(target, draws, self.iteration)
        if self._is_last:
            search.rejoin(target, draws)
            self._end(self._at(search.anchors, search.points, False), search, converged=not goes_on)
        else:
            self._save(search, Stage.SEARCH if goes_on else Stage.NOISE)

    def _noise(self) -> None:
        """Run each member with its own noise. The mean of the change is an error of the common noise, which is taken
        out of the target; the rest is an error of the readings' predictions, which adds to their variance.
        """
        search = self._load(Search)
        unknowns = self._at(search.anchors, search.points, False)
        changes = self._run(unknowns, common=False) - search.predicted
        changes, count = changes[~np.isnan(changes[:, 0])], self._kept("noise_passes", [0])[0] + 1
        self._record(unknowns, search.predicted)
        if len(changes) > 1 and not self._is_last:
            offset, variance = changes.mean(axis=0), search.variances_of(changes, self._target())
            moved = (offset - self._kept("offset", 0)) ** 2 + np.abs(variance - self._kept("variance", 0))
            if np.sum(moved / search.variances) > 1 and count <= _NOISE_PASSES:
                self._keep(offset=offset, variance=variance, noise_passes=[count])
                search.reopen()
                search.plan(self._target(), self._draws("search"), self.iteration)
                return self._save(search, Stage.SEARCH)
        if self._kept("noisy_state")[0] and not (self.setup.goes_on or self._is_last):
            self.unknowns.local[...] = unknowns.local
            return self._keep(stage=[Stage.STATE])
        self._end(unknowns, search)

    def _at(self, anchors: Floats, points: Floats, searching: bool = True) -> Ensemble:
        """The unknowns at these points. While ``searching``, a state that counts as noise is at its mean."""
        moved, count = self.unknowns.like(self.unknowns.local.copy()), int(self._kept("searched")[0])
        parameters, state = Part.both(self.setup)
        parameters.move(moved, anchors[:, :count], points[:, :count])
        state.move(moved, anchors[:, count:], points[:, count:])
        if searching and self._kept("noisy_state")[0]:
            moved.local[:, state.columns] = state.of(moved).moments(moved.weights)[0]
        return moved

    def _target(self) -> Target:
        """The readings, less the mean effect of the model's noise, and with its variance."""
        target, variance = self.passes.target, self._kept("variance", 0)
        values = target.values - self._kept("offset", 0)
        return replace(target, values=values, stated=lambda predicted: target.stated(predicted) + variance)

    # Tempering.

    def _begin_tempering(self) -> None:
        follows_search = "method" in self.found
        self.found["method"] = "search and tempering" if follows_search else "tempering"
        predicted = self._run(self.unknowns, first=True) if follows_search else self._first_pass(self.unknowns)
        self._plan_tempering(Tempering.begin(self._mended(predicted)))

    def _temper(self) -> None:
        tempering, unknowns = self._load(Tempering), self.unknowns
        predicted, before = self._run(unknowns), unknowns.attached.pop(_WORK + "before")
        failed = np.isnan(predicted[:, 0])
        predicted[failed] = tempering.predicted[failed]
        if not tempering.take(predicted, self.passes.target, failed.mean()):
            failed[:] = True
        unknowns.local[failed[unknowns.owned]] = before[failed[unknowns.owned]]
        self._plan_tempering(tempering)

    def _plan_tempering(self, tempering: Tempering) -> None:
        setup, unknowns, readings = self.setup, self.unknowns, self.passes.readings
        self._record(unknowns, tempering.predicted)
        regression = tempering.plan(self.passes.target, self._draws(f"tempering {self.iteration}"), self._is_last)
        if regression is None:
            return self._end(unknowns, tempering, converged=not tempering.is_stuck)
        before = unknowns.local.copy()
        batch = setup.observer.batch(readings, np.arange(len(readings)), correlated=False)
        fitted = setup.simulator.layout if self.found["method"] == "tempering" else setup.simulator.own
        tapers = LocalStep(unknowns, regression, batch, setup.simulator.parameters).update(list(fitted))
        self.found["localization"] = {name: in_words(taper) for name, taper in tapers.items()}
        if self._is_last:
            record.add(setup, unknowns, self.step.memory, self.iteration + 1)
            return self._end(unknowns, tempering, converged=False)
        unknowns.attached[_WORK + "before"] = before
        self._save(tempering, Stage.TEMPERING)

    def _mended(self, predicted: Floats) -> Floats:
        """Put each member that failed, and its predictions, between two that did not."""
        if len(failed := np.flatnonzero(np.isnan(predicted[:, 0]))):
            rng = self.step.streams.generator("calibration replacement")
            sound = rng.permutation(np.delete(np.arange(len(predicted)), failed))
            parents, partners = np.resize(sound, len(failed)), np.resize(np.roll(sound, -1), len(failed))
            shares = rng.uniform(*BLEND, (len(predicted), 1))[failed]
            put_between(self.unknowns.like(self.unknowns.local), failed, parents, partners, shares)
            predicted[failed] = predicted[parents] + shares * (predicted[partners] - predicted[parents])
        return predicted

    # What both share.

    @property
    def _is_last(self) -> bool:
        return self.iteration + 1 >= self.setup.calibrations

    def _run(self, unknowns: Ensemble, common: bool = True, first: bool = False) -> Floats:
        members = members_of(self.setup, unknowns, self.step.memory)
        self.found["model_runs"] = self.found.get("model_runs", 0) + members.size
        predicted = self.passes.run(members, self.step, common, may_all_fail=not first)
        self.found["failed_runs"] = self.found.get("failed_runs", 0) + int(np.isnan(predicted[:, 0]).sum())
        if first and len(failures := self.passes.failures) > members.size - 2:
            example = failures[min(failures)]
            raise RunError(
                f"{len(failures)} of {members.size} members failed in the calibration's first run, so it cannot "
                f"begin. Narrow the ranges. Member {example.member}: {example.cause}\n{example.details}".rstrip()
            )
        return predicted

    def _first_pass(self, unknowns: Ensemble) -> Floats:
        predicted = self._run(unknowns, first=True)
        self._keep(reach=np.array([np.nanmin(predicted, axis=0), np.nanmax(predicted, axis=0)]))
        return predicted

    def _draws(self, purpose: str) -> Floats:
        """Standard normal numbers for each member and reading, with the mean 0 over the members."""
        shape = self.unknowns.size, len(self.passes.readings)
        draws = self.step.streams.generator(f"calibration {purpose}").standard_normal(shape)
        return draws - draws.mean(axis=0)

    def _record(self, unknowns: Ensemble, predicted: Floats) -> None:
        target = self.passes.target
        stated = target.stated(np.nanmedian(predicted, axis=0))
        misfits = np.sqrt(np.mean((predicted - target.values) ** 2 / stated, axis=1))
        record.add(self.setup, unknowns, self.step.memory, self.iteration, misfits)

    def _end(self, unknowns: Ensemble, method: Search | Tempering | None = None, converged: bool = True) -> None:
        """The run's ensemble becomes the calibrated members."""
        setup, memory = self.setup, self.step.memory
        self.found.update(finished=True, converged=converged, held=[])
        if method is not None:
            fit = findings.Fit(self.passes.readings, self.passes.target, method.predicted, method.variances)
            self.found.update(findings.of_readings(setup, fit, self._kept("reach"), self.step))
            inflated = method.variances > self._target().stated(method.predicted.mean(axis=0))
            has_error = bool(inflated.mean() > _MISFITTING)
            self.found.update(findings.of_parameters(setup, unknowns, has_error, self.step))
        if not converged:
            findings.warn_unfinished(setup, self.step, self._is_last)
        self.unknowns.local[...] = members_of(setup, unknowns, memory).local
        for name in [name for name in memory if name.startswith(_WORK)]:
            del memory[name]

    def _kept(self, name: str, default: Any = None) -> Floats:
        return np.asarray(self.step.memory.get(_WORK + name, default))

    def _keep(self, **arrays: Any) -> None:
        """In the layout that a checkpoint gives back, since the last bits of a product depend on it."""
        self.step.memory.update(
            {_WORK + name: np.ascontiguousarray(array, dtype=float) for name, array in arrays.items()}
        )

    def _load(self, kind: type[Method]) -> Method:
        return kind(*(self._kept(each.name) for each in fields(kind)))

    def _save(self, method: Search | Tempering, stage: Stage) -> None:
        self._keep(stage=[stage], **vars(method))
