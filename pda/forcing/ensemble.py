"""All the forcing of a run, and each member's share of it."""

import logging
import zlib
from collections.abc import Collection, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import islice, product
from typing import Any

import numpy as np

from pda.errors import InputError, suggest
from pda.forcing.noise import KNOTS_PER_TIME, Noise, branches
from pda.forcing.record import Record
from pda.forcing.series import Series
from pda.forcing.settings import ForcingSettings
from pda.forcing.timeline import Timeline
from pda.io.clock import EPOCH, MICROSECONDS, Clock, TimeSettings, microseconds, zone_named
from pda.io.tables.spelling import label_of
from pda.numerics.arrays import Ints
from pda.parallel.communicator import Communicator
from pda.parallel.streams import Streams

log = logging.getLogger("pda")
MAX_CORRELATION_TIMES = 1e7  # in one run
_KEPT_KNOTS = 2**18  # in all members' noise of one series
_SUMMED_UP = 1000  # members


class Named(Mapping[str, Series]):
    """The series by name, as a model is given them."""

    def __init__(self, series: dict[str, Series]) -> None:
        self._series = series

    def __getitem__(self, name: str) -> Series:
        try:
            return self._series[name]
        except KeyError:
            raise InputError(f"there is no [forcing.{name}]. {suggest(str(name), self._series)}", "forcing") from None

    def __contains__(self, name: object) -> bool:
        return name in self._series

    def get(self, name: str, default: Any = None) -> Any:
        return self._series.get(name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)


class Forcing:
    """It is the same on every rank, and no method is collective."""

    def __init__(self, records: dict[str, Record], seed: int, members: int, perturbed: bool = True) -> None:
        self._records, self._seed, self._members, self._perturbed = records, seed, members, perturbed
        self.names = tuple(records)
        self.units = {name: record.units for name, record in records.items()}
        self._maps: dict[str, Any] = {}
        for name, record in records.items():
            if record.frames:
                from pda.forcing.gridded import Maps

                self._maps[name] = Maps(record, record.frames, members)
        self._of_member = lru_cache(maxsize=2**14)(lambda member: self._named(np.array([member]), "", False))
        self._of_members = lru_cache(maxsize=2**10)(lambda raw: self._named(np.frombuffer(raw, np.int64), "", True))
        self._of_truth = lru_cache(lambda batched: self._named(np.zeros(1, np.int64), "truth/", batched))

    def __bool__(self) -> bool:
        return bool(self._records)

    @property
    def is_shared(self) -> bool:
        """Whether all members have the same series."""
        return not (self._perturbed and any(each.settings.spread or each.count > 1 for each in self._records.values()))

    def of_member(self, member: int) -> Mapping[str, Series]:
        return self._of_member(int(member))

    def of_members(self, members: Ints) -> Mapping[str, Series]:
        """For a batched model: every result has a first axis of these members."""
        return self._of_members(np.asarray(members, np.int64).tobytes())

    def of_truth(self, batched: bool = False) -> Mapping[str, Series]:
        """A twin's truth is perturbed as a member is, by numbers of its own."""
        return self._of_truth(batched)

    def unperturbed(self) -> Mapping[str, Series]:
        """The files' own values; of a file with several series, their mean."""
        return self._named(np.zeros(1, np.int64), None, False)

    def measured(self) -> "Forcing":
        """The same forcing, in which every member has the ``unperturbed`` values."""
        return Forcing(self._records, self._seed, self._members, perturbed=False)

    def _named(self, members: Ints, purpose: str | None, batched: bool) -> Named:
        purpose = purpose if self._perturbed else None
        return Named({name: self._series(name, members, purpose, batched) for name in self.names})

    def _series(self, name: str, members: Ints, purpose: str | None, batched: bool) -> Series:
        """The truth has a series of the file that no member has, or else their mean."""
        record, keys = self._records[name], None
        sources = members % record.count
        if purpose != "":
            spare = purpose is not None and record.count > self._members
            sources = np.full(len(members), record.count - 1 if spare else len(record.values) - 1)
        if purpose is not None and record.settings.spread:
            keys = branches(_key(self._seed, f"{purpose}forcing/{name}"), members)[0]
        if name in self._maps:
            from pda.forcing.gridded import GriddedSeries

            return GriddedSeries(self._maps[name], sources, keys, batched)
        ahead = min(_KEPT_KNOTS // self._members, 64 * KNOTS_PER_TIME)
        return Series(record, sources, None if keys is None else Noise(keys, record.rate, ahead), batched)

    def check_covers(self, start: float, end: float) -> None:
        """Refuse forcing that begins after ``start``, ends before ``end``, or has a gap between them."""
        running_out = []
        for name, record in self._records.items():
            record.timeline.check_inside(start, end)
            record.timeline.check_gaps(start, end)
            if record.timeline.runs_out_at(end):
                running_out.append(name)
            if record.rate * max(end - start, 1e-6 * abs(end)) > KNOTS_PER_TIME * MAX_CORRELATION_TIMES:
                raise InputError(
                    f"the run is over {MAX_CORRELATION_TIMES:,.0f} times as long, which is the limit. It is in the "
                    f"model's unit of time ({record.timeline.clock.unit}); give a longer one.",
                    f"forcing.{name}.correlation_time",
                )
        if running_out:
            when = self._records[running_out[0]].timeline.clock.in_words(end)
            log.info(
                f"The last row of {', '.join(running_out)} holds until just before {when}. That serves mean, integral "
                "and table; a model that asks for the value at that very time needs one more row."
            )

    def digest(self, until: float) -> int:
        """A checksum of the rows that a run has used by then. Compare it by ``matches``."""
        return next(self._digests(until))

    def matches(self, until: float, digest: int) -> bool:
        """Whether the files still begin as they did when ``digest`` was taken. They may have grown."""
        return digest in islice(self._digests(until), 2**16)

    def _digests(self, until: float) -> Iterator[int]:
        each = [self._records[name].digests(until) for name in sorted(self.names)]
        for choice in ([own[0] for own in each], [own[-1] for own in each]):
            yield zlib.crc32(np.array(choice, np.int64).tobytes())
        yield from (zlib.crc32(np.array(choice, np.int64).tobytes()) for choice in product(*each))

    def summary(self, t0: float, t1: float) -> dict[str, tuple[float, float, float]]:
        """Of each series' mean from t0 to t1: the file's value, and the mean and spread of the first 1000 members.

        Of maps these are means over the grid before they are perturbed, and the spread adds the one stated for a cell.
        """
        members, found = np.arange(min(self._members, _SUMMED_UP)), {}
        for name, record in self._records.items():
            plain = Series(record, np.arange(len(record.values)), None, True).mean(t0, t1)
            each, stated = plain[members % record.count], record.settings.spread or 0.0
            if record.frames:
                stated = np.sqrt(np.expm1(stated**2) * np.mean(each**2)) if record.settings.log else stated
            elif stated:
                each, stated = self.of_members(members)[name].mean(t0, t1), 0.0
            changes = record.change(each[0], each)  # so that members that are alike have no spread at all
            spread = np.hypot(changes.std(ddof=int(len(each) > 1)), stated)
            mean = record.circle.mean(each) if record.circle else each[0] + changes.mean()
            found[name] = (float(plain[-1]), float(mean), float(spread))
        return found


@lru_cache(maxsize=256)
def _key(seed: int, purpose: str) -> Ints:
    return Streams(seed).generator(purpose).integers(2**64, size=1, dtype=np.uint64)


def forcing_clock(tables: Mapping[str, ForcingSettings], time: TimeSettings, clock: Clock | None = None) -> Clock:
    """The run's clock: that of the readings, if they give one with dates, or else that of the forcing."""
    zones = {settings.time_zone for settings in tables.values()}
    zone = zone_named(name) if len(zones) == 1 and (name := zones.pop()) else UTC
    if not tables or isinstance(time.start, datetime):
        return clock or Clock.of(time, zone=zone)
    from pda.forcing.files import read_rows

    rows = {name: read_rows(name, settings, time.unit, [], values=False) for name, settings in tables.items()}
    dated = [float(own.times[0]) for own in rows.values() if own.dated]
    if clock is None or (clock.origin is None and dated):
        clock = Clock.of(time, EPOCH + timedelta(microseconds=min(dated)) if dated else None, zone)
    for name in (name for name, own in rows.items() if clock.origin and not own.dated):
        message = f"{label_of(tables[name].file)} has model times, and other files have dates"
        raise InputError(f"{message}; give the date of model time 0.", "time.start")
    return clock


def read_forcing(
    tables: Mapping[str, ForcingSettings],
    clock: Clock,
    seed: int,
    members: int,
    world: Communicator,
    by_hand: Collection[str] = (),
    wanted: Mapping[str, str] | None = None,
) -> Forcing:
    """Collective. The root reads the files; of maps, each rank later reads those that it needs.

    ``by_hand`` names the series for which the model has a factor of the user's, which converts them. ``wanted`` has the
    units in which the model reads some.
    """

    def read() -> dict[str, Record]:
        notes: list[str] = []
        records = {
            name: _record(name, each, clock, members, notes, name in by_hand, (wanted or {}).get(name, ""))
            for name, each in tables.items()
        }
        for note in dict.fromkeys(notes):
            log.info(note)
        return records

    return Forcing(world.on_root(read) if tables else {}, seed, members)


def _record(
    name: str, settings: ForcingSettings, clock: Clock, members: int, notes: list[str], by_hand: bool, wanted: str
) -> Record:
    from pda.forcing.files import read_rows

    rows, path = read_rows(name, settings, clock.unit, notes, by_hand=by_hand, wanted=wanted), label_of(settings.file)
    times, ends, filled = rows.times, rows.ends, np.isnan(rows.values).sum(axis=0) == 0
    if rows.dated:
        if clock.origin is None:
            raise InputError(f"{path} has dates, so the run needs the date of model time 0.", "time.start")
        times, ends = ((each - microseconds(clock.origin)) / MICROSECONDS[clock.unit] for each in (times, ends))
        notes.append(f"The forcing is in the model's time: {clock.cf_units} UTC.")
    if not filled.any():
        lacks = "no time at which every member has a value" if len(rows.values) > 1 else "no values"
        raise InputError(f"{path} has {lacks}.", f"forcing.{name}.file")
    values = np.ascontiguousarray(rows.values[:, filled])
    if not (np.abs(values) <= 1e150).all():
        raise InputError(
            f"{path} has a value past the limit of 1e150. List it under `missing`.", f"forcing.{name}.file"
        )
    if len(values) > 1:
        if len(values) != members:
            use = f"the first {members} are used" if len(values) > members else "members share them in turn"
            notes.append(f"{path} has {len(values)} series for {members} members, so {use}.")
        values = np.vstack([values, rows.circle.mean(values) if rows.circle else sum(values) / len(values)])
    if settings.spread and not settings.correlation_time:
        notes.append(
            f"[forcing.{name}] has no correlation_time, so each member keeps one perturbation for the whole run."
        )
    if rows.frames:
        rows.frames.keep(np.flatnonzero(filled))
    timeline = Timeline(name, path, clock, times, filled, rows.hold, settings.max_gap, ends)
    return Record(settings.model_copy(update={"file": path}), timeline, values, rows.units, rows.frames, rows.circle)
