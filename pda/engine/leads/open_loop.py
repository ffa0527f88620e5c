"""The members with no assimilation, whose predictions the correction draws on.

They depend on no reading's value, so they run once, as far ahead of the run as its forecasts look.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from pda.engine.forecast import Forecaster
from pda.engine.hidden import hidden_in
from pda.engine.leads.correction.predictors import follow, track_type
from pda.engine.leads.plan import MOST_NAMELESS
from pda.engine.readings.sampling import OPEN, Sampler
from pda.engine.setup import Setup
from pda.engine.unassimilated import OVERFLOWED
from pda.errors import RunError
from pda.filters.base import Step
from pda.numerics.arrays import Floats, Ints
from pda.observations.fingerprints import of_series
from pda.observations.readings import Fate, Readings
from pda.parallel.ensemble import Ensemble
from pda.parallel.streams import Streams

MOST_FORCINGS = 6  # each adds six predictors, and the sums grow as the square of their number
MOST_MODELS = 3000  # series times leads, at 20 to 60 kB each
_ASIDE = "open loop/"  # its members, among the run's attached arrays
_SERIES, _AHEAD, _LAST, _CLOCK = (f"leads/open loop/{name}" for name in ("series", "ahead", "last", "clock"))


class OpenLoop:
    """``memory`` holds the tracks of the readings that it has passed and the run has not, in their order."""

    def __init__(self, setup: Setup, forecaster: Forecaster, memory: dict[str, Floats], leads: int) -> None:
        self._setup, self.memory, self._most = setup, memory, max(MOST_MODELS // leads, 1)
        self._forcings = sorted(setup.forcing.names)[:MOST_FORCINGS]
        self.forcings = max(len(self._forcings), 1)  # HDF5 stores no field of no values
        self._forecaster = forecaster
        self._sampler = Sampler(setup.observer, True, setup.observer.span_step)
        self._type = track_type(self.forcings)
        self._members: Ensemble | None = None

    def take_from(self, ensemble: Ensemble, step: Step) -> None:
        """Before a cycle: take the members back from the run's. If it has none of them, start from its own."""
        aside = [key for key in ensemble.attached if key.startswith(_ASIDE)]
        arrays = {key.removeprefix(_ASIDE): ensemble.attached.pop(key) for key in aside}
        if not arrays:
            arrays = {"members": ensemble.local.copy(), **hidden_in(ensemble.attached)}
            arrays |= {OPEN: ensemble.attached[OPEN].copy()} if OPEN in ensemble.attached else {}
            clock = np.zeros((), [("cycles", np.int64), ("time", float), *self._type.descr[-2:]])
            clock["cycles"], clock["time"] = step.cycle, step.start
            clock["integrals"] = self._integrals(self._setup.source.clock.start, step.start)
            self.memory |= {_CLOCK: clock, _AHEAD: np.zeros(0, self._type)}
        self._members = Ensemble(arrays.pop("members"), ensemble.size, ensemble.layout, ensemble.ranks)
        self._members.attached = arrays

    def leave_with(self, ensemble: Ensemble) -> None:
        """After a cycle: attach the members to the run's, where a checkpoint finds them and no filter does."""
        if self._members is not None:
            kept = {key: array for key, array in self._members.attached.items() if key == OPEN}
            kept |= hidden_in(self._members.attached)
            ensemble.attached |= {
                _ASIDE + key: array for key, array in {"members": self._members.local, **kept}.items()
            }

    def branched(self, spans: bool = True) -> "OpenLoop":
        """A copy, to be run on and dropped. Without ``spans`` it forgets the readings that have begun."""
        other = copy(self)
        other.memory = {key: self.memory[key].copy() for key in (_SERIES, _AHEAD, _LAST, _CLOCK) if key in self.memory}
        if self._members is not None:
            other._members = self._members.like(self._members.local.copy())
            other._members.attached = hidden_in(self._members.attached)
            if spans and OPEN in self._members.attached:
                other._members.attached[OPEN] = self._members.attached[OPEN].copy()
        return other

    def reach(self, cycle: int, readings: Readings, run: Step) -> None:
        """Collective: go through this cycle, unless that has been done. ``run`` takes any warning."""
        if (clock := self.memory[_CLOCK])["cycles"] == cycle:
            source = self._setup.source
            streams = Streams(self._setup.seed, cycle, _ASIDE)
            tracks = self.advance(float(source.times[cycle]), streams, readings, source.begun(cycle), run)
            tracks["cycle"], clock["cycles"] = cycle, cycle + 1
            self.memory[_AHEAD] = np.concatenate([self.memory[_AHEAD], tracks])

    def ahead(self, count: int) -> Floats:
        """The tracks of so many readings that the run has yet to pass."""
        return self.memory[_AHEAD][:count]

    def passed(self, cycle: int) -> Floats:
        """The tracks of this cycle's readings, which are then forgotten."""
        tracks = self.memory[_AHEAD]
        count = int(np.searchsorted(tracks["cycle"], cycle, "right"))
        self.memory[_AHEAD] = tracks[count:]
        return tracks[:count]

    def advance(self, time: float, streams: Streams, readings: Readings, later: Readings | None, run: Step) -> Floats:
        """Collective: go to the time of these readings, and give their tracks."""
        clock, start = self.memory[_CLOCK], self._setup.source.clock.start
        step = Step(streams, self._forecaster, streams.cycle, float(clock["time"]), time)
        clock["time"], clock["integrals"] = time, clock["integrals"] + self._integrals(step.start, time)
        tracks = np.zeros(len(readings), self._type)
        tracks["time"], tracks["slot"], tracks["value"] = readings.time, -1, self._predicted(step, readings, later, run)
        tracks["integrals"], tracks["usual"] = clock["integrals"], clock["integrals"] / (time - start or 1.0)
        # Whether a reading is out of range depends on its value, which no earlier forecast may feel.
        is_given = np.isin(readings.fate, (Fate.USED, Fate.OUT_OF_RANGE))
        rows = np.flatnonzero(is_given & (np.abs(tracks["value"]) < OVERFLOWED))
        if np.count_nonzero(readings.station[rows] < 0) > MOST_NAMELESS:
            rows = rows[readings.station[rows] >= 0]
        tracks["slot"][rows] = self._slots(of_series(readings)[rows], run)
        followed = tracks[known := tracks["slot"] >= 0]
        follow(self.memory[_LAST], followed)
        tracks[known] = followed
        return tracks

    def _predicted(self, step: Step, readings: Readings, later: Readings | None, run: Step) -> Floats:
        means, members = np.full(len(readings), np.nan), self._members
        if members is None:
            return means
        if (rejected := readings.fate == Fate.OUT_OF_RANGE).any():
            readings = replace(readings, fate=np.where(rejected, np.int8(Fate.USED), readings.fate))
        others = dict(failures := self._forecaster.failures)
        try:
            for leg in (route := self._sampler.route(members, step, readings, later)):
                self._forecaster.advance(members, leg)
        except RunError as error:
            cause = str(error).splitlines()[0]
            run.warn("failed open loop", f"the correction's run without assimilation failed, and starts anew: {cause}")
            self._members = None
            return means
        finally:  # its replaced members are not the forecast's
            failures.clear()
            failures.update(others)
        if len(live := np.flatnonzero(readings.fate <= Fate.WITHHELD.value)):
            with np.errstate(over="ignore", invalid="ignore"):
                predicted = self._setup.observer.batch(readings, live, correlated=False).predict(members)
                if route.sampled:
                    predicted = predicted.alongside(route.sampled.completed(predicted.local, live))
                means[live] = predicted.moments(members.weights)[0]
        return means

    def _integrals(self, start: float, end: float) -> Floats:
        """Of the files' own values."""
        if not self._forcings or end == start:
            return np.zeros(self.forcings)
        means = self._setup.forcing.summary(start, end)
        return np.array([means[name][0] * (end - start) for name in self._forcings])

    def _slots(self, series: Ints, run: Step) -> Ints:
        """Series are numbered in the order in which they first come."""
        known = self.memory.setdefault(_SERIES, series[:0])
        last = self.memory.setdefault(_LAST, np.zeros(0, self._type))
        if np.array_equal(series, known):
            return np.arange(len(series))
        new = series[np.sort(np.unique(series, return_index=True)[1])]
        if len(new := new[~np.isin(new, known)]) > (room := self._most - len(known)):
            run.warn(
                "uncorrected stations",
                f"only the first {self._most:,} series are corrected, since stations times leads may be up to "
                f"{MOST_MODELS:,}. Give fewer leads to correct more.",
            )
        more = np.zeros(len(new[:room]), self._type)
        more["time"] = np.nan
        known = self.memory[_SERIES] = np.append(known, new[:room])
        self.memory[_LAST] = np.concatenate([last, more])
        order = np.argsort(known)
        slots = order[np.minimum(np.searchsorted(known, series, sorter=order), len(known) - 1)] if len(known) else order
        return np.where(known[slots] == series, slots, -1)
