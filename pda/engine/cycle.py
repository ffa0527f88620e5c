"""The one cycle, for every filter and every model: forecast, compare, analyse, record."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from pda.diagnostics.monitor import Monitor
from pda.engine.analysis import analyse
from pda.engine.augmentation import AugmentedModel
from pda.engine.bias import learn_bias
from pda.engine.calibration.control import Calibration
from pda.engine.forecast import Forecaster
from pda.engine.impact import Impact
from pda.engine.leads.hindcasts import Hindcasts
from pda.engine.readings.comparison import Comparison
from pda.engine.readings.sampling import Route, Sampled, Sampler
from pda.engine.readings.twin import TRUTH
from pda.engine.record.clipping import Clipping
from pda.engine.record.progress import Progress
from pda.engine.record.recorder import Estimate, Recorder
from pda.engine.record.scoring import Scorer
from pda.engine.setup import Setup
from pda.engine.smoother import Smoother
from pda.filters.base import Step
from pda.numerics.arrays import Floats
from pda.parallel.allocator import make_room_for
from pda.parallel.ensemble import Ensemble
from pda.parallel.streams import Streams


@dataclass(eq=False, slots=True)
class Cycle:
    """What one cycle has found so far. ``sample`` stands for the filter's estimate, and ``row`` has its diagnostics."""

    step: Step
    compared: Comparison
    sample: Ensemble
    forecast: Estimate
    analysis: Estimate
    row: dict[str, Any]
    influence: Floats | None = None


class Cycler:
    """A run in progress. Each call of ``cycle`` is collective, and takes it to its next time."""

    def __init__(
        self, setup: Setup, ensemble: Ensemble, progress: Progress, memory: dict[str, Floats], to_disk: bool
    ) -> None:
        self.setup, self.ensemble, self.progress, self.memory = setup, ensemble, progress, memory
        simulator, observer = setup.simulator, setup.observer
        can, start = setup.filter.abilities, setup.source.clock.start
        rewinds = can.reruns_model or can.tunes_itself  # which decides while it runs
        simulator.follow(ensemble, np.append(start, setup.source.times[:2]), progress.time, rewinds)
        self.forecaster = Forecaster(simulator, setup.failures)
        self.sampler = Sampler(observer, observer.asynchronous, observer.span_step)
        self.smoother = Smoother(setup.lag, ensemble.layout) if setup.lag else None
        self.recorder = Recorder(setup, ensemble.slabs, to_disk, progress.cycles)
        self.scorer = Scorer(setup, ensemble.slabs, memory)
        self.clipping = Clipping(simulator, ensemble, memory) if simulator.is_constrained else None
        self.hindcasts = Hindcasts(setup, setup.leads, memory) if setup.leads else None
        self.seconds = defaultdict(float, progress.seconds)
        self.calibration, self._first_analysis = Calibration(setup, progress, self.sampler), setup.first_analysis
        watched = setup.monitor.enabled and self._first_analysis < np.inf
        tunes_itself, self._weighs = setup.filter.abilities.tunes_itself, setup.filter.abilities.weighs
        self.monitor = Monitor(setup.monitor, simulator.own, ensemble.slabs, tunes_itself) if watched else None
        self.static = setup.static
        self.impact = Impact(setup, memory) if setup.output.impact and not setup.is_free else None
        self._step = partial(
            Step,
            can_rerun=not simulator.why_no_copy,
            can_mix=not simulator.hides_state and simulator.driver.is_shared,
            hides_state=simulator.hides_state,
            inserts=simulator.inserts,
        )
        self._clock, self._pooled = perf_counter(), setup.ranks.pool.seconds

    def cycle(self) -> None:
        with self.calibration.pinning(self.ensemble):
            self._cycle()
        if lender := self.setup.simulator.lender:
            lender.keep_only(*self._times_to_go_back_to())

    def _times_to_go_back_to(self) -> tuple[float, float]:
        """The last analysis, and the end of the last cycle that was not just for withheld readings."""
        return self.progress.last_analysis, self._unbroken()[0]

    def _unbroken(self) -> tuple[float, float, int]:
        """The start, end and key that the next cycle would have if there were none for withheld readings."""
        source, first = self.setup.source, self.progress.cycles
        last = min(first, len(source.times) - 1)
        while first and source.is_extra(first - 1):
            first -= 1
        while last < len(source.times) - 1 and source.is_extra(last):
            last += 1
        start = float(source.times[first - 1]) if first else source.clock.start
        return start, float(source.times[last]), source.key(last)

    def _cycle(self) -> None:
        make_room_for(8 * self.ensemble.layout.size)  # a forecast needs whole members
        step = self.step(float(self.setup.source.times[self.progress.cycles]))
        if lender := self.setup.simulator.lender:
            lender.mark()
        if self.hindcasts:
            self.hindcasts.before(self.ensemble, step)
        if self.impact:
            self.impact.before(self.ensemble, step)
        route = self._forecast(step)
        cycle = self._compare(step, route)
        if len(cycle.compared.used) and step.cycle >= self._first_analysis:
            self._analyse(cycle, route.sampled)
        elif len(cycle.compared.used) and self.setup.goes_on:  # the calibration has used them
            self.setup.filter.pass_over(self.ensemble, step)
            self.progress.last_analysis = step.end
        self._record(cycle)
        self.progress.time, self.progress.cycles = step.end, step.cycle + 1

    def calibrate(self) -> None:
        """Collective: one iteration of the calibration, which comes before all cycles."""
        step = self.opening()
        self.calibration.iterate(self.ensemble, step, self.forecaster)
        self.take_news(step, "in the calibration")
        self.lap("calibration")

    def _forecast(self, step: Step) -> Route:
        source = self.setup.source
        route = self.sampler.route(self.ensemble, step, source.readings(step), source.begun(step.cycle))
        if TRUTH in self.memory:  # back into slabs, before the members need the room
            self.ensemble.slabs.recall(self.memory, TRUTH)
        self.lap("readings")
        for leg in route:
            self.setup.filter.forecast(self.ensemble, leg)
        self.lap("forecast")
        return route

    def _compare(self, step: Step, route: Route) -> Cycle:
        setup = self.setup
        sample = setup.filter.sample(self.ensemble, step)
        forecast = self.recorder.estimate(sample, step.cycle, step.end, "forecast")
        compared = Comparison(setup.observer, route.readings, sample, step, setup.filter, route.sampled)
        row = {"readings_used": 0, **self.scorer.innovations(compared, sample)}
        if self.impact:
            self.impact.verify(compared, self.ensemble, step)
        elif not self.hindcasts:
            compared.drop_predictions()
        self.lap("diagnostics")
        return Cycle(step, compared, sample, forecast, forecast, row)

    def _analyse(self, cycle: Cycle, sampled: Sampled | None) -> None:
        ensemble, smoother, method, step = self.ensemble, self.smoother, self.setup.filter, cycle.step
        further = {**(sampled.augmentation if sampled else {}), **(smoother.augmentation(ensemble) if smoother else {})}
        if further:
            legs = sampled.legs if sampled else None
            step = replace(step, model=AugmentedModel(step.model, ensemble.layout, further, legs))
        constrain = self.calibration.holding(ensemble, step.cycle, self.clipping.constrain if self.clipping else None)
        if self.impact:
            step = replace(step, gains=[])
        analyse(method, ensemble, cycle.compared.batches(), step, constrain, further)
        if smoother:
            smoother.constrain(ensemble, self.setup.simulator.constrain)
        self.progress.last_analysis = step.end
        self.lap("analysis")
        cycle.sample = method.sample(ensemble, cycle.step)
        cycle.analysis = self.recorder.estimate(cycle.sample, step.cycle, step.end, "analysis")
        cycle.compared.score_analysis(cycle.sample, (ensemble.slabs, cycle.analysis.moments))
        if self.impact:
            cycle.influence = self.impact.analysed(cycle.compared, ensemble, step)
        cycle.row["readings_used"] = len(cycle.compared.used)
        self._watch(cycle.step, cycle.compared, cycle.forecast, cycle.analysis)
        if self.setup.monitor.bias_correction:
            self._learn_bias(cycle)

    def _record(self, cycle: Cycle) -> None:
        recorder, step, compared, row = self.recorder, cycle.step, cycle.compared, cycle.row
        if self.hindcasts:
            self.lap("diagnostics")
            members = cycle.sample if self.ensemble.size > 1 else self.ensemble  # static members are never advanced
            recorder.add_leads(self.hindcasts.after(compared, self.ensemble, members, step))
            self.lap("leads")
        row["effective_size"], row["failed_members"] = cycle.sample.effective_size, self.take_news(step)
        row.update(step.notes)
        row.update(self.scorer.count(step, row, compared, cycle.forecast, cycle.analysis, self.memory.get(TRUTH)))
        if self._weighs:
            row["weight"] = self.ensemble.weights.copy()
        recorder.add_diagnostics(step.cycle, step.end, row)
        recorder.add_forcing(step.cycle, step.start, step.end)
        more = compared.learnt_errors, self.hindcasts.open_loop if self.hindcasts else None, cycle.influence
        recorder.add_readings(step.cycle, compared.readings, compared.live, compared.scores, *more)
        if recorder.stores(step.cycle):
            recorder.add_estimate("forecast", step.cycle, step.end, cycle.forecast)
            recorder.add_estimate("analysis", step.cycle, step.end, cycle.analysis)
            if TRUTH in self.memory:
                recorder.add_truth(step.cycle, step.end, self.memory[TRUTH])
        if self.smoother:
            self.record_smoothed(step.cycle, step.cycle, youngest=self.smoother.lag)
            self.smoother.remember(self.ensemble)
        self.lap("diagnostics")

    def step(self, end: float) -> Step:
        progress, source, number = self.progress, self.setup.source, self.progress.cycles
        streams, aside = Streams(self.setup.seed, source.key(number)), source.is_extra(number)
        unbroken = self._unbroken() if aside or number > 0 and source.is_extra(number - 1) else None
        times = number, progress.time, end, end - progress.last_analysis
        return self._step(
            streams, self.forecaster, *times, self.memory, aside=aside, unbroken=unbroken, static=self.static
        )

    def opening(self) -> Step:
        """The step of what comes before the first cycle."""
        time = self.progress.time
        return Step(Streams(self.setup.seed), self.forecaster, 0, time, time, memory=self.memory)

    def lap(self, name: str | None) -> None:
        """Count the time since the last lap under this name."""
        now = perf_counter()
        if name:
            self.seconds[name] += now - self._clock
        while self._pooled:
            part, seconds = self._pooled.popitem()
            self.seconds[part] += seconds
        self._clock = now

    def take_news(self, step: Step, when: str = "") -> int:
        """Log the step's warnings and failed members, and return the number of those."""
        if not (step.warnings or self.forecaster.failures):
            return 0
        speaks, clock = self.setup.ranks.world.is_root, self.setup.source.clock
        failures, self.forecaster.failures = self.forecaster.failures, {}
        self.progress.add_warnings(step.warnings, step.end, clock, speaks, when)
        self.progress.add_failures(failures.values(), step.end, clock, speaks, when)
        return len(failures)

    def _watch(self, step: Step, compared: Comparison, forecast: Estimate, analysis: Estimate) -> None:
        """Look for what an analysis may have done wrong."""
        idle = not (compared.scores[1, 0] or compared.scores[1].any())
        if idle and not self.ensemble.slabs.anyone(forecast.spread.any() or analysis.spread.any()):
            step.warn(
                "no spread",
                "the ensemble has no spread, so the readings cannot correct it. Draw the model's initial state or "
                "its noise from `rng`, or estimate a parameter.",
            )
        if self.clipping:
            self.clipping.count(step, forecast.mean, analysis.mean)
        if self.monitor:
            readings = compared.values, compared.moments, compared.believed
            if compared.mixed or compared.readings.has("censored"):
                real = compared.measured() & (compared.fates == 0)
                readings = readings[0][real], readings[1].compress(real, axis=1), readings[2][real]
            self.monitor.update(step, readings, (forecast.moments, analysis.moments))

    def _learn_bias(self, cycle: Cycle) -> None:
        gaps, time = Monitor.pace(self.memory)
        if time > 0:
            slabs, size = self.ensemble.slabs, self.setup.simulator.own.size
            increment = slabs.gather(cycle.analysis.mean - cycle.forecast.mean, slabs.layout.size)
            learn_bias(self.memory, self.setup.monitor.bias_correction * gaps / time, increment[:size])

    def record_smoothed(self, label: int, now: int, youngest: int = 1) -> None:
        """Store the smoother's states that are ``youngest`` or more cycles older than ``now``, as cycle ``label``."""
        for age, states in self.smoother.past(self.ensemble) if self.smoother else ():
            if age >= youngest and self.recorder.stores(now - age):
                time = float(self.setup.source.times[now - age])
                estimate = self.recorder.estimate(states, now - age, time, "smoother")
                self.recorder.add_estimate("smoothed", label, time, estimate)
