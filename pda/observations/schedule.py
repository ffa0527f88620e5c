"""When the cycles of a run end, and which readings belong to each."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from pda.errors import InputError
from pda.io.clock import Clock
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.quadrature import begun
from pda.observations.readings import Fate, Readings
from pda.observations.vertical import by_direction

MAX_CYCLES = 50_000_000
_ROUNDING = 1e-9  # of an interval: 3 × 0.1 is not after 0.3


@dataclass(frozen=True)
class Timing:
    """How readings are gathered into cycles. The stations ``withheld`` have no say in when an analysis is made."""

    window: float | None = None
    forecast_every: float | None = None
    withheld: tuple[str, ...] = ()


@dataclass(frozen=True)
class Schedule:
    """Cycle c ends at ``times[c]``, with the readings ``edges[c]`` to ``edges[c + 1]``; the rest are in no cycle.

    The first ``with_readings`` cycles hold all the values, and the first ``settled`` stay as they are if the end is
    moved later or readings are appended. ``extra`` marks the cycles that only withheld stations ask for.
    """

    times: Floats
    readings: Readings
    edges: Ints
    with_readings: int
    settled: int
    extra: Bools

    def unused(self) -> Readings:
        return self.readings[self.edges[-1] :]

    def through(self, cycles: int) -> Readings:
        return self.readings[: self.edges[min(cycles, len(self.times))]]

    def digest(self, cycles: int, as_released: bool = False) -> int:
        """A checksum of all that the first ``cycles`` cycles depend on. Checkpoints of pda 0.1 count missing readings'
        errors and places too.
        """
        rows = self.through(cycles)
        names = [labels[: codes.max(initial=-1) + 1] for codes, labels in _coded(rows).values()]
        checksum = zlib.crc32(repr(names).encode())
        known = slice(None) if as_released else rows.fate != Fate.MISSING
        details = (column[known] for column in (rows.value, rows.error, rows.index, rows.x, rows.y))
        for column in (self.times[:cycles], rows.fate, rows.time, *details, rows.variable, rows.station):
            checksum = zlib.crc32(np.ascontiguousarray(column).data, checksum)
        optional = rows.optional()
        if rows.has("vertical"):  # as checkpoints of releases have it, which know only heights, depths and pressures
            optional["vertical"] = by_direction(rows.vertical)
        for column in optional.values():  # a column that only later rows fill changes nothing
            if np.nan_to_num(column[known]).any():
                checksum = zlib.crc32(np.ascontiguousarray(column[known]).data, checksum)
        return checksum


def regular_times(start: float, end: float, every: float, key: str) -> Floats:
    """start + every, start + 2 every, ... up to the end."""
    count = (end - start) / every + _ROUNDING
    if count > MAX_CYCLES:
        raise InputError(f"{every:g} makes {count:.3g} cycles; the limit is {MAX_CYCLES:,}.", key)
    return start + every * np.arange(1, int(count) + 1)


def beyond(last: float, end: float | None, every: float | None) -> Floats:
    """The cycles of the forecast from the last reading to the end."""
    if end is None or end - last <= 1e-12 * abs(end):
        return np.empty(0)
    if every is None:
        return np.array([end])
    times = regular_times(last, end, every, "time.forecast_every")
    return np.append(times[times < end - _ROUNDING * every], end)


def mark_span(readings: Readings, clock: Clock) -> Readings:
    early = readings.time < clock.start
    if readings.has("span"):
        early |= begun(readings, clock.start)
    readings = readings.with_fate(early, Fate.BEFORE_START)
    return readings if clock.end is None else readings.with_fate(readings.time > clock.end, Fate.AFTER_END)


def window_of(times: Floats, start: float, window: float) -> Floats:
    """Window k holds the times after start + (k − 1) · window, up to start + k · window."""
    return np.maximum(np.ceil((times - start) / window - _ROUNDING), 0)


def make_schedule(readings: Readings, clock: Clock, timing: Timing, aside: Bools | None = None) -> Schedule:
    """A cycle for each time, or window, that has a reading to use or score, or whose readings are all missing.

    Withheld readings that follow the last other one of their window get a cycle of their own. Rows set ``aside`` are
    in no cycle.
    """
    order = np.argsort(readings.time, kind="stable")
    readings = readings[order]
    spanned = (readings.time >= clock.start) & (readings.time <= (np.inf if clock.end is None else clock.end))
    rows = np.flatnonzero(spanned if aside is None else spanned & ~aside[order])
    when, live, missing = readings.time[rows], is_live(readings)[rows], readings.fate[rows] == Fate.MISSING
    labels = when if timing.window is None else window_of(when, clock.start, timing.window)
    groups = np.unique(labels, return_inverse=True)[1]
    count = 2 * (int(groups.max(initial=-1)) + 1)

    def ends(slots: Ints, among: Bools) -> Floats:
        """The time of each slot's cycle, by the rows ``among``; -inf where they ask for none."""
        asking = among & (live | (np.bincount(slots, among & ~missing, count)[slots] == 0))
        times = np.full(count, -np.inf)
        np.maximum.at(times, slots[asking], when[asking])
        return times

    withheld = np.isin(readings.station[rows], [c for c, n in enumerate(readings.stations) if n in timing.withheld])
    slots = 2 * groups
    times = ends(slots, ~withheld)
    if withheld.any():
        slots = slots + (np.isinf(times[slots]) | (withheld & (when > times[slots])))
        times[1::2] = ends(slots, slots % 2 == 1)[1::2]
    cycling = np.isfinite(times)
    places = np.full(len(readings), count)
    places[rows] = np.where(cycling[slots], slots, count)
    readings = _renumbered(readings[np.argsort(places, kind="stable")])
    kept, times = np.flatnonzero(cycling), times[cycling]
    edges = np.cumsum([0, *np.bincount(slots, minlength=count)[cycling]])
    later = beyond(times[-1] if len(times) else clock.start, clock.end, timing.forecast_every)
    filled = np.flatnonzero(np.bincount(slots, ~missing, count)[cycling])  # empty rows at the end may yet be filled
    with_readings = settled = int(filled.max(initial=-1)) + 1
    if timing.window is not None and with_readings:
        settled = int(np.searchsorted(kept, kept[with_readings - 1] // 2 * 2))
    edges, extra = np.pad(edges, (0, len(later)), "edge"), np.pad(kept % 2 == 1, (0, len(later)))
    return Schedule(np.append(times, later), readings, edges, with_readings, settled, extra)


def is_live(readings: Readings) -> Bools:
    """Which readings are predicted: those to be used or scored."""
    return (readings.fate <= Fate.WITHHELD.value) | (readings.fate == Fate.INTERPOLATED.value)


def _coded(readings: Readings) -> dict[str, tuple[Ints, tuple[str, ...]]]:
    return {
        "station": (readings.station, readings.stations),
        "variable": (readings.variable, readings.variables),
    }


def _renumbered(readings: Readings) -> Readings:
    """Stations and variables numbered as they first appear, so that later readings change no earlier number."""
    changes: dict = {}
    for column, (codes, names) in _coded(readings).items():
        first = np.full(len(names) + 1, len(codes))
        np.minimum.at(first, codes, np.arange(len(codes)))
        order = np.argsort(first[:-1], kind="stable")
        changes[column] = np.append(np.argsort(order), -1).astype(np.int32)[codes]
        changes[f"{column}s"] = tuple(names[code] for code in order)
    return replace(readings, **changes)
