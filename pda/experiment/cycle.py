"""The one forecast-analysis cycle, for every filter and every model."""

import logging
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from math import log as ln
from math import pi, sqrt
from time import perf_counter
from typing import Any

import numpy as np

from pda.diagnostics.scores import chi_square, score_forecast
from pda.diagnostics.tally import Tally
from pda.errors import RunError
from pda.experiment.forecast import Forecaster
from pda.experiment.recorder import SCORES, Estimate, Recorder
from pda.experiment.setup import Setup
from pda.experiment.smoother import Smoother
from pda.experiment.sources import TRUTH
from pda.filters.base import Step
from pda.observations.batch import Batch
from pda.observations.quality import far_from_forecast
from pda.observations.readings import Fate, Readings
from pda.observations.schedule import is_live
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix
from pda.parallel.streams import Streams
from pda.state.arrays import Floats, Ints

log = logging.getLogger("pda")
_FAILURES_KEPT, _FAILURES_SHOWN = 1000, 20


@dataclass
class Progress:
    """How far a run has come: with its ensemble and memory, all that a checkpoint holds."""

    time: float
    last_analysis: float
    cycles: int = 0
    failed_members: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    warnings: dict[str, dict[str, Any]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


class Cycler:
    """A run in progress. Each call of ``cycle`` is collective, and takes it to its next time."""

    def __init__(
        self,
        setup: Setup,
        ensemble: Ensemble,
        progress: Progress,
        memory: dict[str, Floats],
        keeps_rows: bool,
    ) -> None:
        self.setup, self.ensemble, self.progress, self.memory = setup, ensemble, progress, memory
        settings = setup.settings
        self.forecaster = Forecaster(setup.simulator, settings.failures)
        self.recorder = Recorder(setup, keeps_rows, progress.cycles)
        self.tally = Tally(memory, setup.source.names.stations, ensemble.size)
        self.smoother = settings.smoother and Smoother(settings.smoother.lag, setup.simulator.constrain)
        self.seconds = defaultdict(float, progress.seconds)
        self._assimilates = not setup.is_free and settings.calibration is None
        self._clock = perf_counter()
        own = setup.simulator.own
        self._active = {
            f.name: (own.slices[f.name], own.active[own.slices[f.name]] if f.mask is not None else None) for f in own
        }
        self._counts = ensemble.within.add(np.array([float(own.active[cut].sum()) for cut in own.slices.values()]))

    def step(self, end: float) -> Step:
        progress = self.progress
        streams = Streams(self.setup.settings.seed, progress.cycles)
        elapsed = end - progress.last_analysis
        return Step(streams, self.forecaster, progress.cycles, progress.time, end, elapsed, self.memory)

    def lap(self, name: str | None) -> None:
        """Count the time since the last lap under this name."""
        now = perf_counter()
        if name:
            self.seconds[name] += now - self._clock
        self._clock = now

    def cycle(self) -> None:
        setup, ensemble = self.setup, self.ensemble
        step = self.step(float(setup.source.times[self.progress.cycles]))
        readings = setup.source.readings(step)
        self.lap("readings")
        setup.filter.forecast(ensemble, step)
        self.lap("forecast")

        sample = setup.filter.sample(ensemble, step)
        forecast = analysis = self.recorder.estimate(sample, step.cycle, step.end, "forecast")
        live = np.flatnonzero(is_live(readings))
        scores, row = np.empty((len(SCORES), len(live))), {"readings_used": 0.0}
        if len(live):
            everything = setup.observer.batch(readings, live, correlated=False)
            predicted = self._predict(everything, sample, step)
            scores[:4] = score_forecast(
                predicted, sample.weights, everything.values, everything.errors.std, step.streams
            )
            scores[4:] = scores[:2]
            readings = self._screen(readings, live, everything, scores)
            fates = readings.fate[live]
            used = np.flatnonzero((fates == Fate.USED.value) | (fates == Fate.INTERPOLATED.value))
            if len(used):
                same = len(used) == len(live) and setup.settings.observations.correlation is None
                whole = everything if same else setup.observer.batch(readings, live[used])
                row.update(_innovation_statistics(whole, predicted, used, scores, sample.weights))
            if len(used) and self._assimilates:
                self.lap("diagnostics")
                self._analyse(whole, readings, live[used], step)
                self.lap("analysis")
                sample = setup.filter.sample(ensemble, step)
                analysis = self.recorder.estimate(sample, step.cycle, step.end, "analysis")
                scores[4:] = self._predict(everything, sample, step).moments(sample.weights)
                row["readings_used"] = len(used)

        self._count(readings, live, scores)
        row.update(self._errors(step, forecast, analysis), effective_size=sample.effective_size)
        self._record(step, row, forecast, analysis)
        self.recorder.add_readings(step.cycle, readings, live, scores)
        self.progress.time, self.progress.cycles = step.end, step.cycle + 1
        self.lap("diagnostics")

    def _predict(self, batch: Batch, sample: Ensemble, step: Step) -> MemberMatrix:
        with np.errstate(over="ignore", invalid="ignore"):
            predicted = batch.predict(sample)
        if sample.ranks.world.maximum(not (np.abs(predicted.local) < 1e150).all())[0]:
            raise RunError(
                f"at the time {step.end:g} the observation function overflows, or is not finite, for some member. "
                "The ensemble has left the range in which the readings make sense."
            )
        return predicted

    def _screen(self, readings: Readings, live: Ints, batch: Batch, scores: Floats) -> Readings:
        quality = self.setup.settings.observations.quality
        if quality.max_innovation is None:
            return readings
        far = far_from_forecast(quality, batch.values, batch.errors.std, scores[0], scores[1])
        return readings.with_fate(live[far & (readings.fate[live] == Fate.USED)], Fate.FAR_FROM_FORECAST)

    def _analyse(self, whole: Batch, readings: Readings, rows: Ints, step: Step) -> None:
        setup = self.setup
        batches = setup.observer.batches(readings, rows) if setup.settings.observations.batch_size else [whole]
        if self.smoother:
            self.smoother.update(self.ensemble, lambda joined: setup.filter.assimilate(joined, batches, step))
        else:
            setup.filter.assimilate(self.ensemble, batches, step)
        with setup.ranks.world.together():
            setup.simulator.constrain(self.ensemble.local)
        self.progress.last_analysis = step.end

    def _count(self, readings: Readings, live: Ints, scores: Floats) -> None:
        self.tally.count_fates(readings.fate)
        fates = readings.fate[live]
        if not (scored := fates <= Fate.WITHHELD.value).all():
            live, scores, fates = live[scored], scores[:, scored], fates[scored]
        values = readings.value[live]
        self.tally.add_readings(readings.station[live], fates, values - scores[0], values - scores[4], scores[2])
        self.tally.add_ranks(scores[3])

    def _errors(self, step: Step, forecast: Estimate, analysis: Estimate) -> dict[str, float]:
        """RMS spreads over the model's state, and RMS errors if there is a truth; also the time means' terms."""
        vectors = {"forecast_spread": forecast.spread, "analysis_spread": analysis.spread}
        if (truth := self.memory.get(TRUTH)) is not None:
            vectors.update(
                forecast_rmse=forecast.mean[: len(truth)] - truth,
                analysis_rmse=analysis.mean[: len(truth)] - truth,
            )
        squares = np.empty((len(vectors), len(self._active)))
        for row, vector in zip(squares, vectors.values(), strict=True):
            for column, (cut, active) in enumerate(self._active.values()):
                values = vector[cut] if active is None else vector[cut][active]
                row[column] = values @ values
        squares = self.ensemble.within.add(squares)
        found = dict(zip(vectors, np.sqrt(squares.sum(axis=1) / max(self._counts.sum(), 1)).tolist(), strict=True))
        if self._is_scored(step):
            self.tally.add_means(found)
            for name, sums, count in zip(self._active, squares.T.tolist(), self._counts.tolist(), strict=True):
                self.tally.add_means(
                    {f"{name}/{key}": sqrt(s / max(count, 1)) for key, s in zip(vectors, sums, strict=True)}
                )
        return found

    def _is_scored(self, step: Step) -> bool:
        twin = self.setup.settings.twin
        if twin is None:
            return True
        past_burn_in = step.end - self.setup.source.clock.start > twin.burn_in + 1e-9 * twin.every
        return past_burn_in and step.cycle < self.setup.source.settled

    def _record(self, step: Step, row: dict[str, Any], forecast: Estimate, analysis: Estimate) -> None:
        recorder = self.recorder
        row.update(step.notes, cycle=step.cycle, time=step.end, failed_members=self.take_news(step))
        if "chi2" in row:
            self.tally.add_means({"log_likelihood": row["log_likelihood"]})
            if self._is_scored(step):
                self.tally.add_means({key: row[key] for key in ("chi2", "innovation_mean", "innovation_rms")})
        if self.setup.filter.weighs:
            row["weight"] = self.ensemble.weights.copy()
        if count := len(self.setup.simulator.parameters):
            self.memory["summary/parameters"] = np.array([analysis.mean[-count:], analysis.spread[-count:]])
        recorder.add_diagnostics(row)
        if recorder.stores(step.cycle):
            recorder.add_estimate("forecast", step.cycle, step.end, forecast)
            recorder.add_estimate("analysis", step.cycle, step.end, analysis)
            if TRUTH in self.memory:
                recorder.add_truth(step.cycle, step.end, self.memory[TRUTH])
        if self.smoother:
            self.record_smoothed(step.cycle, step.cycle, oldest_only=True)
            self.smoother.remember(self.ensemble)

    def record_smoothed(self, label: int, now: int, oldest_only: bool = False) -> None:
        """Store the smoother's states as they stand in the cycle ``now``, under the cycle ``label``."""
        for age, states in self.smoother.past(self.ensemble) if self.smoother else ():
            if self.smoother and (age == self.smoother.lag or not oldest_only) and self.recorder.stores(now - age):
                time = float(self.setup.source.times[now - age])
                self.recorder.add_estimate(
                    "smoothed", label, time, self.recorder.estimate(states, now - age, time, "smoother")
                )

    def take_news(self, step: Step) -> int:
        """Log the step's warnings and failed members, and return the number of those."""
        progress, speaks = self.progress, self.setup.ranks.world.is_root
        for topic, message in step.warnings.items():
            if topic not in progress.warnings and speaks:
                log.warning(f"at the time {step.end:g}: {message}")
            progress.warnings.setdefault(topic, {"message": message, "time": step.end, "count": 0})["count"] += 1
        failures, self.forecaster.failures = self.forecaster.failures, {}
        for failure in failures.values():
            progress.failed_members += 1
            if len(progress.failures) < _FAILURES_KEPT:
                progress.failures.append({"time": step.end, "member": failure.member, "cause": failure.cause[:2000]})
            if progress.failed_members <= _FAILURES_SHOWN and speaks:
                more = " Further failures are listed in summary.json." * (progress.failed_members == _FAILURES_SHOWN)
                what = f"member {failure.member} failed before the time {step.end:g}"
                log.warning(f"{what}, and is replaced: {failure.cause}{more}")
        return len(failures)


def _innovation_statistics(
    batch: Batch, predicted: MemberMatrix, columns: Ints, scores: Floats, weights: Floats
) -> dict[str, float]:
    """Of the readings in ``batch``, which are those ``columns`` of the forecast's predictions and scores."""
    count = len(batch)
    local = predicted.local if count == predicted.width else predicted.local[:, columns]
    chi2, log_determinant = chi_square(predicted.alongside(batch.errors.whiten(local - batch.values)), weights)
    innovations = batch.values - scores[0, columns]
    return {
        "chi2": chi2 / count,
        "log_likelihood": -0.5 * (chi2 + log_determinant + batch.errors.log_determinant() + count * ln(2 * pi)),
        "innovation_mean": float(innovations.sum()) / count,
        "innovation_rms": sqrt(innovations @ innovations / count),
        "crps": float(scores[2, columns].sum()) / count,
    }
