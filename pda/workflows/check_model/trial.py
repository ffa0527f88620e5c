"""The few members on which a model is tried."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Literal

import numpy as np

from pda.config.build import Configured
from pda.engine.analysis import NoDynamics
from pda.engine.simulator import LiveSimulator, Simulator
from pda.errors import RunError
from pda.filters.base import Step
from pda.numerics.arrays import Floats
from pda.observations.readings import Readings
from pda.observations.schedule import is_live
from pda.parallel.streams import Streams

Verdict = Literal["ok", "warning", "FAILED"]
Outcome = tuple[Verdict, str]
MEMBERS = 3
_INTERVALS = 8  # the longest that a change is followed in search of an effect


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


class Trial:
    """A few members: ``before`` at the time ``start``, and ``after`` one interval later."""

    def __init__(self, setup: Configured, interval: float | None) -> None:
        self.setup, self.simulator, self.layout = setup, setup.simulator, setup.simulator.own
        self.is_live = isinstance(self.simulator, LiveSimulator)
        self.start = setup.source.clock.start
        gaps = np.diff([self.start, *setup.source.times[:1000]])
        self.interval = interval or (
            float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if (gaps > 0).any() else 1.0
        )
        self.ends = self.start + self.interval * np.arange(1, _INTERVALS + 1)
        times = setup.source.times
        if self.is_live and interval is None and (times > self.start).any():  # where it is sure to stop
            self.ends = times[times > self.start][:_INTERVALS]
            self.interval = float(self.ends[0] - self.start)
        elif self.is_live or self.simulator.driver:  # its clock, or the forcing, may end with the run
            self.ends = self.ends[: max(np.count_nonzero(self.ends <= times[-1]), 1)]
        self.before = self.after = np.empty(0)

    def drawn(self) -> Floats:
        rows, members = np.empty((MEMBERS, self.simulator.layout.size)), np.arange(MEMBERS)
        streams, given = Streams(self.setup.settings.seed), self.setup.members_file
        if given is None:
            self.simulator.initial(rows, members, streams)
        else:
            rows[:, : self.layout.size] = given[members % len(given)]
            self.simulator.draw_parameters(rows, members, streams)
        return rows

    def advanced(
        self, member: int, cuts: tuple[float, ...] = (), noise: int = 0, simulator: Simulator | None = None
    ) -> Floats:
        """A member at the end of the interval, having stopped at these fractions of it."""
        ends = [self.start + self.interval * cut for cut in (*cuts, 1)]
        *_, row = self.legs(simulator or self.simulator, self.before[member], member, ends, noise)
        self.require_finite(row, "advance", "Shorten its time step, or look for a division by zero.")
        return row[0]

    def legs(
        self, simulator: Simulator, row: Floats, member: int, ends: Iterable[float], noise: int = 0
    ) -> Iterator[Floats]:
        """One array (1, size), as it is at each of these times."""
        rows, hidden = row[None].copy(), dict[str, Floats]()
        for leg, (t0, t1) in enumerate(pairwise([self.start, *map(float, ends)])):
            streams = Streams(self.setup.settings.seed, leg, f"check {noise}/")
            simulator.advance_alone(hidden, rows, np.array([member]), t0, t1, streams)
            yield rows

    def require_finite(self, rows: Floats, method: str, mend: str) -> None:
        for name, cut in self.layout.slices.items():
            if count := np.count_nonzero(~np.isfinite(rows[:, cut]).all(axis=0)):
                raise RunError(f"{method} left {count} values of {name!r} that are not finite. {mend}")

    def worst(self, difference: Floats, change: Floats) -> tuple[float, str]:
        """The largest of the fields' RMS differences as a share of their change, and that field."""
        shares = []
        for name, cut in self.layout.slices.items():
            scale = max(rms(change[:, cut]), 1e-5 * rms(self.after[:, cut]), 1e-12 * rms(self.after), 1e-300)
            shares.append((rms(difference[:, cut]) / scale, name))
        return max(shares)

    def readings(self) -> Readings:
        source = self.setup.source
        if self.setup.settings.twin is not None:
            return replace(source.names, time=np.full(len(source.names), source.times[0]))
        cycles = (Step(Streams(0), NoDynamics(self.layout), cycle) for cycle in range(len(source.times)))
        live = (readings[is_live(readings)] for readings in map(source.readings, cycles))
        return next((readings for readings in live if len(readings)), source.names)
