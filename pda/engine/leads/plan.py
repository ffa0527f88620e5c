"""Which analyses forecasts start from, and how far each looks ahead."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pda.abilities import Abilities
from pda.engine.readings.sources import Source
from pda.engine.settings import ForecastSettings
from pda.numerics.arrays import Floats
from pda.observations.quadrature import slack

MOST_NAMELESS = 100  # places with no station; more are an image, which the maps show
_MOST_VALID_TIMES = 60


@dataclass(frozen=True)
class LeadPlan:
    """A reading at the time t is forecast from the last analysis at or before t − lead.

    The latest forecast starts from the last analysis, is ``issued`` then or later, and goes ``ahead`` of that by these
    lengths of time.
    """

    settings: ForecastSettings
    source: Source
    issued: float
    ahead: Floats

    @staticmethod
    def steps(leads: list[float]) -> Floats:
        """The leads, and the multiples of the shortest between them, unless those are very many."""
        count = int(min(max(leads) / min(leads), _MOST_VALID_TIMES + 1))
        between = min(leads) * np.arange(1, count + 1 if count <= _MOST_VALID_TIMES else 1)
        return np.union1d(leads, between[~np.isclose(between[:, None], leads, rtol=1e-9, atol=0).any(axis=1)])

    @property
    def lead_in(self) -> Floats:
        """The times up to ``issued`` at which the latest forecast stops on its way from the last analysis."""
        shortest, analysis = min(self.settings.leads), self.source.times[self.last_origin]
        times = self.issued - shortest * np.arange(_MOST_VALID_TIMES)[::-1]
        return times[times > analysis + slack(analysis, shortest)]

    @property
    def has_stations(self) -> bool:
        """Whether the readings are of series that a correction can follow, and not an image's pixels."""
        return bool(self.source.names.stations) or self.source.most <= MOST_NAMELESS

    @cached_property
    def most_thresholds(self) -> int:
        """Of one reading: its station's and its variable's."""
        return sum(sorted(map(len, self.settings.thresholds.values()))[-2:])

    def corrects(self, abilities: Abilities) -> bool:
        chosen = self.settings.correct
        return abilities.corrects_forecasts and self.has_stations if chosen is None else chosen

    def starts_at(self, cycle: int) -> bool:
        origins = self.source.analysed
        return bool(np.searchsorted(origins, cycle, "right") > np.searchsorted(origins, cycle))

    @property
    def last_origin(self) -> int:
        return int(self.source.analysed[-1])

    def next_time(self, cycle: int) -> float:
        """The time of the first analysis after this cycle."""
        later = self.source.analysed[np.searchsorted(self.source.analysed, cycle, "right") :]
        return float(self.source.times[later[0]]) if len(later) else np.inf

    def looks_to(self, cycle: int) -> int:
        """The number of cycles that hold the readings of all forecasts up to this cycle's."""
        source, longest = self.source, max(self.settings.leads)
        if cycle < source.analysed[0]:
            return cycle + 1
        if (end := self.next_time(cycle) + longest) == np.inf:
            return max(source.with_readings, cycle + 1)
        count = int(np.searchsorted(source.times, end - slack(end, longest))) + 2 * source.windowed
        return max(min(count, source.with_readings), cycle + 1)

    @property
    def settled(self) -> int:
        """The cycles before the first forecast that a later reading may yet be scored against."""
        source, longest = self.source, max(self.settings.leads)
        if not source.settled:
            return 0
        known = source.times[source.settled - 1 - min(2 * source.windowed, source.settled - 1)]
        ends = np.append(source.times[source.analysed[1:]], np.inf) + longest
        return min(int(source.analysed[np.argmax(ends > known + slack(known, longest))]), source.settled)
