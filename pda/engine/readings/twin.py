"""Readings of a simulated truth, for a twin experiment (OSSE)."""

import zlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from pda.engine.readings.observer import Observer
from pda.engine.readings.sources import settled_before
from pda.engine.simulator import Simulator
from pda.errors import RunError
from pda.filters.base import Step
from pda.io.clock import Clock
from pda.numerics.arrays import Floats
from pda.numerics.finite import is_finite
from pda.observations.batch import Batch
from pda.observations.quadrature import begun, stops
from pda.observations.quality import screen
from pda.observations.readings import Fate, Readings
from pda.observations.schedule import Timing, beyond, mark_span, window_of
from pda.parallel import pieces
from pda.parallel.groups import Ranks
from pda.parallel.streams import Streams

TRUTH, _OPEN = "truth", "truth/open readings"  # keys in a step's memory


class TwinSource:
    """``names`` are read at each of the ``moments``. The last group of ranks, which has the fewest members, takes in
    the truth to advance and read it; in between it may lie in slabs. The truth and the noise follow from the moments,
    however they are gathered into cycles.
    """

    def __init__(
        self,
        truth: Simulator,
        observer: Observer,
        names: Readings,
        moments: Floats,
        clock: Clock,
        timing: Timing,
        relative_error: float,
        ranks: Ranks,
    ) -> None:
        self.truth, self._observer, self.names, self.clock = truth, observer, names.compact(), clock
        self._moments, self._relative, self._ranks = moments, relative_error, ranks
        self._holds = ranks.across.rank == ranks.across.size - 1
        self._on_last = np.array([0] * ranks.across.size + [truth.layout.size]) if ranks.across.size > 1 else None
        self._span = float(names.span[0]) if names.has("span") else 0.0
        self.spans = bool(self._span)
        self._edges = np.arange(len(moments) + 1)
        if timing.window is not None:
            labels = window_of(moments, clock.start, timing.window)
            self._edges = np.flatnonzero(np.diff(labels, prepend=-1, append=np.inf))
        times = moments[self._edges[1:] - 1]
        self.times = np.append(times, beyond(times[-1], clock.end, timing.forecast_every))
        self.with_readings, self.most = len(times), len(names) * int(np.diff(self._edges).max())
        self.windowed = timing.window is not None
        self.settled = len(times) - self.windowed
        spanned = times - self._span >= clock.start - 1e-9 * self._span
        self.analysed = np.flatnonzero(spanned & (names.fate == Fate.USED).any())
        if self.begun(0) or self.begun(max(len(times) - 2, 0)):
            self.settled = settled_before(self.times, self.settled, self._span)

    def start(self, step: Step) -> None:
        self._update(step, 0, "", None)

    def readings(self, step: Step) -> Readings:
        if step.cycle >= self.with_readings:
            self._update(step, step.cycle - self.with_readings + len(self._moments), "", (step.start, step.end))
            return self.names[:0]
        moments = range(self._edges[step.cycle], self._edges[step.cycle + 1])
        return screen(Readings.join([self._read(step, moment) for moment in moments]), self._observer.quality)

    def _at(self, moment: int) -> Readings:
        """The readings of one moment, with room for their values."""
        readings = self.names.at_moment(self._moments[moment])
        return mark_span(readings, replace(self.clock, end=None)) if self._span else readings

    def _batch(self, readings: Readings) -> Batch:
        return self._observer.batch(readings, np.arange(len(readings)))

    @cached_property
    def _of_any_moment(self) -> Batch:
        """h and R are always the same, unless the model's own h is handed the readings."""
        return self._batch(self.names)

    def _read(self, step: Step, moment: int) -> Readings:
        readings = self._at(moment)
        times = float(self._moments[moment - 1]) if moment else self.clock.start, float(self._moments[moment])
        batch = self._batch(readings) if self.truth.observes else self._of_any_moment
        if self._span:
            exact = self._over_spans(step, moment, readings, *times)
        else:
            self._update(step, moment, "", times)
            exact = self._observed(batch, step)
        noise = Streams(step.streams.seed, moment).normals("twin readings", len(batch))
        if self._relative:
            batch = self._batch(replace(readings, error=np.hypot(readings.error, self._relative * exact)))
        noise, distributions = batch.errors.colour(noise), self._observer.distributions
        if not self._observer.is_gaussian:
            logged = distributions.rows(readings, "lognormal")
            noise = np.where(logged, (exact + distributions.log_offset) * np.expm1(noise), noise)
        np.add(exact, noise, out=readings.value)
        if not is_finite(readings.value):
            raise RunError(f"the twin's readings at the time {times[1]:g} are not finite.")
        if not self._observer.is_gaussian:
            distributions.check(readings)
        if self._relative:
            return replace(readings, error=np.hypot(readings.error, self._relative * readings.value))
        return readings

    def _over_spans(self, step: Step, moment: int, readings: Readings, start: float, end: float) -> Floats:
        closing = np.flatnonzero(readings.fate != Fate.BEFORE_START)
        table = Readings.join([readings[closing], self._begun(moment)])
        sums, now = np.zeros(len(table)), start
        sums[begun(table, start)] = step.memory.get(_OPEN, ())
        terms = self._observer.terms(table)
        for leg, stop in enumerate(stops(table, terms, len(closing), start, end, self._observer.span_step)):
            if stop.time > now:
                self._update(step, moment, f"leg {leg}/", (now, now := stop.time))
            batch = self._observer.batch(table, stop.rows, correlated=False)
            sums[stop.rows] += stop.weights * self._observed(batch, step)
        if now < end:
            self._update(step, moment, "", (now, end))
        step.memory[_OPEN] = sums[len(closing) :]
        return sums[: len(closing)] if len(closing) else np.ones(len(readings))

    def _begun(self, moment: int) -> Readings:
        end = self._moments[moment]
        later = range(moment + 1, int(np.searchsorted(self._moments, end + self._span, "right")))
        table = Readings.join([self.names[:0], *map(self._at, later)])
        return table[begun(table, end)]

    def begun(self, cycle: int) -> Readings | None:
        return self._begun(self._edges[cycle + 1] - 1) if self._span and cycle < self.with_readings else None

    def reached(self, cycles: int) -> int:
        later = self.begun(cycles - 1) if cycles else None
        return int(np.searchsorted(self.times, later.time[-1])) + 1 if later else cycles

    def _update(self, step: Step, key: int, stage: str, times: tuple[float, float] | None) -> None:
        """Draw the truth, or advance it between two times."""
        streams = Streams(step.streams.seed, key, f"truth/{stage}")
        if times is None:
            state = np.empty((1, self.truth.layout.size * self._holds))
            with self._ranks.world.together():
                if self._holds:
                    self.truth.initial(state, np.zeros(1, dtype=int), streams)
        else:
            state = self._taken_in(step)[None].copy()  # a forecast at leads shares the old one
            del step.memory[TRUTH]
            self.truth.advance_truth(state, *times, streams, step.memory, self._ranks)
        if self._ranks.world.anyone(not is_finite(state)):
            raise RunError(f"the twin's truth is not finite at the time {step.end:g}: the model is unstable.")
        pieces.keep(step.memory, TRUTH, state[0], self._on_last)

    def _taken_in(self, step: Step) -> Floats:
        """Collective: the truth on the last group of ranks, and nothing on the others."""
        return pieces.recut(self._ranks.across, step.memory, TRUTH, self._on_last)

    def _observed(self, batch: Batch, step: Step) -> Floats:
        truth = self._taken_in(step)
        with self._ranks.world.together():
            exact = batch.observe(truth[None])[0] if self._holds else np.empty(0)
        return self._ranks.across.broadcast(exact, self._ranks.across.size - 1)

    def key(self, cycle: int) -> int:
        return cycle

    def is_extra(self, cycle: int) -> bool:
        return False

    def latest(self) -> Readings:
        return replace(self.names, value=np.ones(len(self.names)))

    def unused(self) -> Readings:
        return self.names[:0]

    def digest(self, cycles: int, as_released: bool = False) -> int:
        return zlib.crc32(self.times[:cycles].tobytes(), min(cycles, self.with_readings))
