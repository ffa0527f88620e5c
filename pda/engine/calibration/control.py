"""A run's calibration: its iterations, and what stays of it once the cycles have begun."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from pda.engine.calibration import esmda, record
from pda.engine.calibration.automatic import Automatic
from pda.engine.calibration.passes import Passes
from pda.engine.forecast import Forecaster
from pda.engine.readings.sampling import Sampler
from pda.engine.record.progress import Progress
from pda.engine.setup import Setup
from pda.filters.base import Step
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble

log = logging.getLogger("pda")
Constrain = Callable[[Floats], None] | None


class Calibration:
    def __init__(self, setup: Setup, progress: Progress, sampler: Sampler) -> None:
        self._setup, self._progress, self._sampler = setup, progress, sampler
        self._passes: Passes | None = None

    @property
    def is_done(self) -> bool:
        return self._progress.calibrations >= self._setup.calibrations or "finished" in self._progress.calibration

    def iterate(self, ensemble: Ensemble, step: Step, forecaster: Forecaster) -> None:
        """Collective: one pass of the members through the fitted readings, and the update that follows from it."""
        setup, progress = self._setup, self._progress
        if setup.calibrates_itself:
            self._passes = self._passes or Passes(setup, self._sampler)
            Automatic(setup, ensemble, step, self._passes, progress.calibration, progress.calibrations).iterate()
            if not progress.calibrations:  # a later failure is a step that is taken back, and replaces no member
                forecaster.failures.update(self._passes.failures)
        else:
            esmda.calibrate(setup, ensemble, step, self._sampler, progress.calibrations)
        progress.calibrations += 1
        if self.is_done:
            self._passes = None
            setup.filter.start(ensemble, step.stage("start"))
        if setup.ranks.world.is_root:
            log.info(self._news(record.misfits(step.memory)))

    def _news(self, misfits: list[float]) -> str:
        setup, count = self._setup, self._progress.calibrations
        planned = "" if setup.calibrates_itself else f" of {setup.calibrations}"
        fit = f" Its members miss the readings by {misfits[-1]:.3g} stated errors." if misfits else ""
        last = " That was the last." * (self.is_done and setup.calibrates_itself)
        return f"Calibration: iteration {count}{planned} is done.{fit}{last}"

    def holding(self, ensemble: Ensemble, cycle: int, constrain: Constrain) -> Constrain:
        """``constrain``, for the end of this cycle's analysis, preceded by putting back the parameters that are held.

        Each member keeps its own value, as in the filter of Schmidt (1966); but see ``pinning``. In the fitted
        cycles all are held that do not drift, since those readings are already in them.
        """
        setup, layout = self._setup, ensemble.layout
        if not setup.calibrates_itself:
            return constrain
        steady = [name for name, prior in setup.simulator.parameters.items() if not prior.drift]
        names = steady if cycle < setup.fitted_cycles else self._progress.calibration["held"]
        held = [(layout.slices[name], ensemble.local[:, layout.slices[name]].copy()) for name in names]

        def restore(rows: Floats) -> None:
            for columns, values in held:
                rows[:, columns] = values
            if constrain:
                constrain(rows)

        return restore if held else constrain

    def pinning(self, ensemble: Ensemble) -> AbstractContextManager[None]:
        """Collective, for one cycle: a model that has an error runs with the mean of each held number.

        Its posterior is then wide, and spread that no analysis can lessen may give the gain the wrong sign: members
        that drain faster have more flow and less water, so a flow that is too high would add water, without end. The
        filter's model error takes the place of that spread. The members keep their own values, for the result.
        """
        return self._pinning(ensemble) if self._setup.goes_on else nullcontext()

    @contextmanager
    def _pinning(self, ensemble: Ensemble) -> Iterator[None]:
        simulator, names = self._setup.simulator, self._progress.calibration.get("held", ())
        if columns := [ensemble.layout.slices[name].start for name in names if not simulator.parameters[name].is_field]:
            means = ensemble.alongside(ensemble.local[:, columns]).moments(ensemble.weights)[0]
            simulator.estimated.pinned = np.subtract(columns, simulator.own.size), means
        try:
            yield
        finally:
            simulator.estimated.pinned = None


def summary(setup: Setup, progress: Progress, memory: dict[str, Floats]) -> dict[str, Any]:
    """``calibration`` in summary.json. The free run of a calibrated one has only ``until``."""
    until = {"until": setup.fitted_until if setup.goes_on else None}
    if not setup.calibrations:
        return until
    usual = {"method": "esmda", "model_runs": progress.calibrations * setup.problem.members}
    found = {name: value for name, value in progress.calibration.items() if name != "finished"}
    return {**until, **(found if setup.calibrates_itself else usual), "misfit": np.array(record.misfits(memory))}
