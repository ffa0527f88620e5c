"""One pass of a calibration: the members run through the fitted cycles, and predict all their readings."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from pda.calibration.discrepancy import Pools
from pda.calibration.target import Target
from pda.engine.forecast import Failure, Forecaster
from pda.engine.readings.sampling import Sampler
from pda.engine.setup import Setup
from pda.engine.unassimilated import OVERFLOWED
from pda.errors import RunError
from pda.filters.base import Step
from pda.models.driving import Driver
from pda.numerics.arrays import Floats, Ints
from pda.observations.covariance import ErrorCovariance
from pda.observations.fingerprints import of_series
from pda.observations.readings import Fate, Readings
from pda.parallel.ensemble import Ensemble


class _Model(Forecaster):
    """With ``common``, every member has the noise of the first, so that members differ by their unknowns alone."""

    common = True

    def advance(self, ensemble: Ensemble, step: Step, *, mend: bool = True, noise_of: Ints | None = None) -> None:
        super().advance(ensemble, step, mend=mend, noise_of=np.zeros(ensemble.size, int) if self.common else noise_of)


class Passes:
    """Every pass has the same random numbers, the forcing as it was measured, and no drift of the parameters.

    ``readings`` and ``target`` are known after the first that this process makes. ``failures`` are the last pass's.
    """

    def __init__(self, setup: Setup, sampler: Sampler) -> None:
        self._setup, self._sampler = setup, sampler
        self._tables: list[Readings] = []
        self.failures: dict[int, Failure] = {}

    def run(self, members: Ensemble, first: Step, common: bool = True, may_all_fail: bool = True) -> Floats:
        """Collective: the predictions (N, m) on every rank, as the target has them; NaN for a member that failed."""
        setup = self._setup
        limit = setup.failures.max_share if "max_share" in setup.failures.model_fields_set and not may_all_fail else 1.0
        model = _Model(setup.simulator, setup.failures.model_copy(update={"max_share": limit}))
        model.common, self.failures = common, model.failures
        try:
            with self._as_measured():
                local = self._predict(members, replace(first.stage("calibration"), model=model))
        except RunError:
            if not may_all_fail:
                raise
            return np.full((members.size, len(self.readings)), np.nan)
        finally:
            model.watchdog.close()
        predicted = members.alongside(np.ascontiguousarray(local)).gather()  # one layout, so one order of sums
        for member in np.flatnonzero(~(np.abs(predicted) < OVERFLOWED).all(axis=1)).tolist():
            self.failures.setdefault(member, Failure(member, "its predictions of the readings overflowed"))
        predicted[list(self.failures)] = 0.0
        predicted = self._gaussian(predicted)
        predicted[list(self.failures)] = np.nan
        return predicted

    def know_readings(self, first: Step) -> None:
        """Collective: read the fitted cycles, unless that is done. A twin runs its truth for them."""
        for step in self._steps(first) if not self._tables else ():
            readings = self._setup.source.readings(step)
            self._tables.append(readings)

    def _steps(self, first: Step) -> Iterator[Step]:
        """The run's memory, where a twin keeps its truth, is left as it is."""
        source, memory, start = self._setup.source, dict(first.memory), first.end
        for cycle, end in enumerate(source.times[: self._setup.fitted_cycles].tolist()):
            streams = first.streams.at(source.key(cycle))
            yield Step(streams, first.model, cycle, start, end, memory=memory, warnings=first.warnings)
            start = end

    def _predict(self, members: Ensemble, first: Step) -> Floats:
        source, found = self._setup.source, [members.local[:, :0]]
        for step, readings, rows in zip(self._steps(first), self._tables, self._used, strict=True):
            for leg in (route := self._sampler.route(members, step, readings, source.begun(step.cycle))):
                step.model.advance(members, leg)
            if len(rows):
                with np.errstate(all="ignore"):
                    local = self._setup.observer.batch(readings, rows, correlated=False).predict(members).local
                    found.append(route.sampled.completed(local, rows) if route.sampled else local)
        return np.hstack(found)

    @contextmanager
    def _as_measured(self) -> Iterator[None]:
        simulator, forcing = self._setup.simulator, self._setup.forcing
        driver, drifts = simulator.driver, simulator.estimated.drifts
        simulator.driver, simulator.estimated.drifts = Driver(forcing.measured()) if forcing else driver, False
        try:
            yield
        finally:
            simulator.driver, simulator.estimated.drifts = driver, drifts

    @cached_property
    def _used(self) -> list[Ints]:
        """Readings that were interpolated add nothing to the measured ones, and may know later ones."""
        return [np.flatnonzero(readings.fate == Fate.USED.value) for readings in self._tables]

    @cached_property
    def readings(self) -> Readings:
        """All that are fitted, in the order of time."""
        used = [readings[rows] for readings, rows in zip(self._tables, self._used, strict=True) if len(rows)]
        return Readings.join(used) if used else self._setup.source.names[:0]

    @cached_property
    def _covariances(self) -> list[ErrorCovariance]:
        each = zip(self._tables, self._used, strict=True) if self._setup.observer.is_correlated else ()
        return [self._setup.observer.batch(readings, rows).errors for readings, rows in each if len(rows)]

    def _gaussian(self, rows: Floats) -> Floats:
        """A prediction on the stated side of a limit meets it. A log-normal reading is fitted in its logarithm.
        Errors that are correlated within one time are made independent, and keep their size.
        """
        readings, distributions = self.readings, self._setup.observer.distributions
        if readings.has("censored"):
            rows = np.where(readings.censored * (rows - readings.value) > 0, readings.value, rows)
        rows, first = distributions.logarithms(rows, readings.value, distributions.rows(readings, "lognormal")), 0
        for errors in self._covariances:
            cut, first = slice(first, first + len(errors.std)), first + len(errors.std)
            rows[:, cut] = errors.whiten(rows[:, cut]) * errors.std
        return rows

    @cached_property
    def target(self) -> Target:
        readings, observer = self.readings, self._setup.observer

        def stated(predicted: Floats) -> Floats:
            return observer.distributions.errors(readings, predicted, np.zeros(len(predicted))) ** 2

        pools = Pools.of(of_series(readings), readings.variable)
        return Target(self._gaussian(readings.value[None])[0], stated, pools, observer.quality.max_innovation)
