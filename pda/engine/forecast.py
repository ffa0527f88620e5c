"""Advancing the members, in the ranks' pool, and replacing those that fail."""

import traceback
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

import numpy as np

from pda.engine.bias import remove_bias
from pda.engine.hidden import hidden_of_each, put_hidden_of_each
from pda.engine.settings import FailureSettings
from pda.engine.simulator import Simulator
from pda.engine.watchdog import MemberTimeout, Watchdog
from pda.errors import InputError, RunError
from pda.filters.base import Step
from pda.numerics.arrays import Floats, Ints
from pda.numerics.finite import is_finite
from pda.parallel.communicator import Communicator
from pda.parallel.ensemble import HIDDEN, Ensemble

_BATCH_VALUES = 2**18  # a batched model is handed about this much at a time
_MOST_TASKS = 4096  # of one rank, which bounds their memory; with more batches, a task has several
BLEND = (0.2, 0.4)  # how far a failed member's replacement lies from one survivor towards another


@dataclass(frozen=True)
class Failure:
    member: int
    cause: str
    details: str = ""
    bad_interface: bool = False


@dataclass(slots=True)
class _Task:
    """Neighbouring members, for the pool. ``noise`` are those whose noise they get; each may have ``hidden`` state."""

    rows: Floats
    members: Ints
    noise: Ints
    hidden: list[dict[str, Floats]]
    failures: list[Failure]

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + sum(row.nbytes for one in self.hidden for row in one.values())

    def take_back(self, done: "_Task") -> None:
        self.rows[...], self.failures = done.rows, done.failures
        for ours, theirs in zip(self.hidden, done.hidden, strict=True):
            ours.update(theirs)


class Forecaster:
    """The model as filters see it. ``failures`` collects replaced members until the loop takes them."""

    def __init__(self, simulator: Simulator, settings: FailureSettings) -> None:
        self.simulator, self.settings = simulator, settings
        self.watchdog = Watchdog(settings.timeout)
        self.failures: dict[int, Failure] = {}
        self.constrain, self.jacobian = simulator.constrain, simulator.jacobian
        self.derived, self.derive = simulator.derived, simulator.derive
        self._has_advanced = False

    def advance(self, ensemble: Ensemble, step: Step, *, mend: bool = True, noise_of: Ints | None = None) -> None:
        if step.end == step.start:
            return
        began = perf_counter()
        members = np.arange(ensemble.owned.start, ensemble.owned.stop)
        noise = members if noise_of is None else noise_of[ensemble.owned]
        if lender := self.simulator.lender:
            lender.supply(ensemble, step.start, step.end, noise_of)
        hidden = None
        if self.simulator.keeps_members:
            failures = self._advance_kept(ensemble, members, noise, step)
        else:
            hidden = hidden_of_each(ensemble) if self.simulator.hides_state else None
            failures = self._advance_in_pool(ensemble, members, noise, step, hidden or [])
        any_failed = ensemble.ranks.pool.meet(began, bool(failures))
        if hidden is not None:
            put_hidden_of_each(ensemble, hidden)
        if any_failed:
            failures = ensemble.comm.combine(failures, _merged)
            self._judge(failures, ensemble.size, step, mend)
            self._replace(ensemble, np.array([failure.member for failure in failures]), step)
            self.failures.update({failure.member: failure for failure in failures})
        if not self._has_advanced:
            self._has_advanced = True
            self._warn_of_unread_forcing(ensemble, step)
        if remove_bias(ensemble.local, step.memory, step.end - step.start) and self.simulator.is_constrained:
            with ensemble.ranks.world.together():
                self.constrain(ensemble.local)

    def _advance_in_pool(
        self, ensemble: Ensemble, members: Ints, noise: Ints, step: Step, hidden: list[dict[str, Floats]]
    ) -> list[Failure]:
        """Collective. The batches do not depend on where they are advanced."""
        simulator = self.simulator
        whole = simulator.batched and self.settings.timeout is None
        count = max(_BATCH_VALUES // simulator.layout.whole_size, 1) if whole else 1

        def work(task: _Task) -> None:
            for first in range(0, len(task.rows), count):
                cut = slice(first, first + count)
                batch = task.rows[cut], task.members[cut], task.noise[cut]
                task.failures += self._attempt(*batch, step, ensemble.within, *task.hidden[cut])

        if not (ensemble.ranks.pool.lends or simulator.concurrent > 1):
            work(task := _Task(ensemble.local, members, noise, hidden, []))
            return task.failures
        most = -(-ensemble.size // ensemble.comm.size)
        span = count * -(-most // (count * _MOST_TASKS))
        cuts = [slice(first, first + span) for first in range(0, len(members), span)]
        tasks = [_Task(ensemble.local[cut], members[cut], noise[cut], hidden[cut], []) for cut in cuts]
        ensemble.ranks.pool.run(tasks, work, -(-most // span), simulator.concurrent)
        return [failure for task in tasks for failure in task.failures]

    def _advance_kept(self, ensemble: Ensemble, members: Ints, noise: Ints, step: Step) -> list[Failure]:
        """Collective, for members that cannot leave their rank."""
        watching = (lambda row: self.watchdog.watching(int(members[row]))) if self.settings.timeout else None
        with np.errstate(over="ignore", invalid="ignore"):
            streams = step.streams.at(step.cycle)
            errors = self.simulator.advance_kept(ensemble, noise, step.start, step.end, streams, watching)
        return [_failure(int(members[row]), errors[row]) for row in sorted(errors)]

    def _warn_of_unread_forcing(self, ensemble: Ensemble, step: Step) -> None:
        driver = self.simulator.driver
        if not driver or step.cycle > 1 or self.simulator.description.reads_forcing is not None:
            return
        if unread := set(driver.names) - ensemble.ranks.world.combine(driver.read, lambda a, b: a | b):
            step.warn(
                "unread forcing",
                f"the model did not read the forcing {', '.join(map(repr, sorted(unread)))} in its first forecast. "
                "Check the name that it asks for, or remove the table.",
            )

    def _replace(self, ensemble: Ensemble, failed: Ints, step: Step) -> None:
        rows = _replace(ensemble, failed, step)
        self.simulator.note_copies(ensemble)
        if self.simulator.is_constrained:
            with ensemble.ranks.world.together():
                self.constrain(states := ensemble.local[rows])
                ensemble.local[rows] = states

    def _attempt(
        self,
        rows: Floats,
        members: Ints,
        noise: Ints,
        step: Step,
        group: Communicator,
        hidden: dict[str, Floats] | None = None,
    ) -> list[Failure]:
        """Advance rows. If a batch raises, its halves are tried again to find the members at fault."""
        error: BaseException | None = None
        streams = step.streams.at(step.cycle)
        before = rows.copy() if group.size > 1 and len(rows) > 1 else rows
        try:
            with self.watchdog.watching(int(members[0])), np.errstate(over="ignore", invalid="ignore"):
                if hidden is None:
                    self.simulator.advance(rows, noise, step.start, step.end, streams)
                else:
                    self.simulator.advance_alone(hidden, rows, noise, step.start, step.end, streams)
        except (Exception, MemberTimeout, SystemExit) as caught:
            error = caught
        if not group.anyone_failed(error):
            if group.size == 1 and is_finite(rows):
                return []
            broken = members[~np.isfinite(rows).all(axis=1)].tolist()
            broken = sorted(set(group.combine(broken, lambda a, b: a + b)))
            return [Failure(member, "the model returned values that are not finite") for member in broken]
        found = group.combine([] if error is None else [_failure(int(members[0]), error)], lambda a, b: a or b)
        if len(rows) == 1 or found[0].bad_interface:
            return found
        rows[...] = before
        halves = (slice(len(rows) // 2), slice(len(rows) // 2, None))
        return [f for h in halves for f in self._attempt(rows[h], members[h], noise[h], step, group)]

    def _judge(self, failures: list[Failure], size: int, step: Step, mend: bool) -> None:
        for failure in failures:
            if failure.bad_interface:
                raise InputError(failure.cause)
        if mend and len(failures) <= self.settings.max_share * size and len(failures) < size:
            return
        first = next((failure for failure in failures if failure.details), failures[0])
        limit = f"more than failures.max_share = {self.settings.max_share:g}" if mend else "none can be replaced here"
        raise RunError(
            f"{len(failures)} of {size} members failed between the times {step.start:g} and {step.end:g} "
            f"({limit}). Member {first.member}: {first.cause}\n{first.details}".rstrip()
        )


def _merged(left: list[Failure], right: list[Failure]) -> list[Failure]:
    return left + right


def _failure(member: int, error: BaseException) -> Failure:
    if isinstance(error, InputError):
        return Failure(member, str(error), bad_interface=True)
    if isinstance(error, MemberTimeout | RunError):
        return Failure(member, " ".join([str(error), *getattr(error, "__notes__", ())]))
    report = traceback.TracebackException.from_exception(error)
    engine = str(Path(__file__).parent)
    report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(engine)]
    return Failure(member, f"{type(error).__name__}: {error}", "".join(report.format()))


def _replace(ensemble: Ensemble, failed: Ints, step: Step) -> Ints:
    """Draw each failed member anew from two survivors; return this rank's rows of them."""
    rng = step.streams.generator("replacement")
    shuffled = rng.permutation(np.delete(np.arange(ensemble.size), failed))
    places = np.arange(len(failed)) % len(shuffled)
    partners = shuffled[_others(ensemble.weights[shuffled], places, rng)]
    rows = put_between(ensemble, failed, shuffled[places], partners, rng.uniform(*BLEND, (len(failed), 1)))
    if not ensemble.equally_weighted:  # a parent shares its weight with its offspring
        parents = np.arange(ensemble.size)
        parents[failed] = shuffled[places]
        weights = ensemble.weights[parents] / np.bincount(parents)[parents]
        if not weights.sum() > 0:
            raise RunError(f"every member that had any weight failed before the time {step.end:g}.")
        ensemble.weights = weights / weights.sum()
    return rows


def put_between(ensemble: Ensemble, failed: Ints, parents: Ints, partners: Ints, shares: Floats) -> Ints:
    """Collective: put each failed member its share of the way from its parent to its partner; return this rank's rows.

    A deterministic model would never part an exact copy from its parent. A point between two members keeps their
    bounds and whatever they conserve.
    """
    sources = np.tile(np.arange(ensemble.size), (2, 1))
    sources[:, failed] = partners, parents
    mine = (ensemble.owned.start <= failed) & (failed < ensemble.owned.stop)
    rows = failed[mine] - ensemble.owned.start
    blended = [ensemble.local, *(array for name, array in ensemble.attached.items() if HIDDEN not in name)]
    ensemble.copy_members(sources[0])
    targets = [array[rows] for array in blended]
    ensemble.copy_members(sources[1])
    for array, target in zip(blended, targets, strict=True):
        array[rows] += (shares[mine] * (target - array[rows])).astype(array.dtype)
    return rows


def _others(weights: Floats, places: Ints, rng: np.random.Generator) -> Ints:
    """For each of ``places``, another one, drawn by weight."""
    edges = np.cumsum(weights)
    drawn = np.minimum(np.searchsorted(edges, edges[-1] * rng.random(len(places)), side="right"), len(weights) - 1)
    return np.where(drawn == places, (drawn + 1) % len(weights), drawn)
