"""From values that are means or totals over intervals of time to the rows of a series.

A row of a series is an instant, or holds from its time on. A total S over an interval of length L becomes the rate
S / L. Of intervals with one start, as a forecast's accumulations have, each gives only its last part::

    rate = (S[i] − S[i−1]) / (end[i] − end[i−1])
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import Any

import numpy as np
from dateutil.relativedelta import relativedelta

from pda.errors import InputError
from pda.forcing.settings import ForcingSettings
from pda.io.clock import EPOCH, MICROSECONDS, microseconds
from pda.io.quantity import SHARES, Quantity, names_a_flux
from pda.io.units import is_rate, linear_map
from pda.numerics.arrays import Floats, Ints
from pda.observations.readers.source import Source

_PACKING_NOISE = 1e-3  # of the largest value: a running sum that is packed in 16 bits or fewer may fall by as much
_ROUND_OFF = 1e-6  # of an interval's length
_RISES = 3  # with no fall between them but at one hour of the day: totals of single steps seldom do that
_CALENDAR_ROWS = 13  # that must be whole months or days apart for the next to be so too


@dataclass(frozen=True, eq=False)
class Terms:
    """Each row is ``weight`` × its ``record`` − ``earlier_weight`` × the ``earlier`` one. -1 is no record."""

    record: Ints
    weight: Floats
    earlier: Ints
    earlier_weight: Floats

    @classmethod
    def plain(cls, count: int) -> "Terms":
        return cls(np.arange(count), np.ones(count), np.full(count, -1), np.zeros(count))

    def __getitem__(self, rows: Any) -> "Terms":
        return Terms(self.record[rows], self.weight[rows], self.earlier[rows], self.earlier_weight[rows])

    def of(self, values: Floats) -> Floats:
        """From (series, records) to (series, rows). A row with no record has no value."""
        rows, less = np.where(self.record < 0, np.nan, values[:, self.record] * self.weight), self.earlier >= 0
        rows[:, less] -= values[:, self.earlier[less]] * self.earlier_weight[less]
        return rows


@dataclass(frozen=True, eq=False)
class Records:
    """A file's values (series, records) at rising ``times``, which if ``dated`` are microseconds from 1970.

    Where the file gives intervals, they run from ``starts`` to ``times``.
    """

    times: Floats
    values: Floats
    dated: bool
    quantity: Quantity
    starts: Floats | None = None


@dataclass(frozen=True, eq=False)
class Timing:
    """The rows' ``times``, and the ``ends`` of their intervals, or NaN. ``rates`` says that totals were divided."""

    times: Floats
    ends: Floats
    terms: Terms
    hold: bool
    rates: bool = False


def timing_of(records: Records, settings: ForcingSettings, source: Source, doubt: Callable[[str], None]) -> Timing:
    """``doubt`` is told what may be wrong, and cannot be settled."""
    span, count = records.quantity.span, len(records.times)
    statistic = _statistic(records, settings, source, doubt)
    if settings.reset is not None and statistic != "running_sum":
        raise InputError('it is for a running sum; set statistic = "running_sum", or remove it.', "observations.reset")
    total = statistic in ("sum", "running_sum")
    starts, ends, stamp = records.starts, records.times, settings.stamp or span.stamp
    if span.running and statistic != "running_sum":
        starts, stamp = None, settings.stamp or ("end" if statistic else None)
    if statistic == "running_sum":
        if stamp not in (None, "end"):
            raise InputError("a running sum is that up to its time; remove this.", "observations.stamp")
        starts, stamp = _restarts(records, settings, source), "end"
    elif starts is not None:
        if settings.stamp:
            source.note("its times give their own intervals, so `stamp` does not apply.")
        stamp = None
    hold = settings.hold if "hold" in settings.model_fields_set else total or stamp == "end"
    stated = starts is not None
    if starts is None and (stamp or total):
        starts, ends = _between_rows(records, stamp or "start", source)
        if stamp and not settings.stamp:
            kind = "accumulated" if span.method == "sum" else f"a {span.method}"
            source.note(f"each value is of the interval that ends at its time, being {kind} up to then.")
        if total and not stamp:
            doubt('has no bounds, so each total was taken to start at its time. If it ends then, set stamp = "end".')
    elif starts is None:
        if span.method not in ("", "point") and not span.running:
            source.note(
                f'it is a {span.method} over time, with no bounds. If each ends at its time, set stamp = "end".'
            )
        last = _beyond(ends, records.dated, source.zone) if hold and count > 1 else np.nan
        return Timing(ends, np.append(np.full(count - 1, np.nan), last), Terms.plain(count), hold)
    length = MICROSECONDS[source.unit] if records.dated else 1
    terms, starts = _terms(starts, ends, "sum" if total else statistic, length)
    if statistic == "running_sum":
        terms = _with_resets(terms, records, settings)
    kept = ends > starts if total else np.ones(count, bool)
    terms, starts, ends = terms[kept], starts[kept], ends[kept]
    if total:
        terms, starts, ends = _with_gaps(terms, starts, ends)
    times = starts + (0.0 if hold else 0.5) * (ends - starts)
    if not len(times) or not (np.diff(times) > 0).all():
        raise InputError(
            f"{records.quantity.what} has intervals of no length, or with one start. For sums since a start, set "
            'statistic = "running_sum".'
        )
    tiled = total or np.allclose(starts[1:] - ends[:-1], 0, atol=_ROUND_OFF * np.max(ends - starts))
    known = np.where((stated and tiled) & (ends > starts), ends, np.nan)
    known[-1] = ends[-1] if tiled and ends[-1] > starts[-1] else np.nan
    return Timing(times, known, terms, hold, total)


def _statistic(records: Records, settings: ForcingSettings, source: Source, doubt: Callable[[str], None]) -> str:
    """What the values are to be treated as: the key's word, or else the file's unless the user converts by hand."""
    quantity, span = records.quantity, records.quantity.span
    if settings.statistic:
        return settings.statistic
    if span.method != "sum":
        steps = np.diff(records.times) / (MICROSECONDS[source.unit] if records.dated else 1)
        if not span.method and not source.by_hand and _is_amount(quantity) and not np.allclose(steps, 1, rtol=0.05):
            doubt(
                f"seems to hold totals, in {quantity.units}, but is used as a rate. If so, set statistic = "
                '"sum", or "running_sum" if they accumulate; if not, statistic = "mean".'
            )
        return span.method
    if is_rate(quantity.units):
        return "mean"
    shared = records.starts is not None and (np.diff(records.starts) == 0).any()
    if source.by_hand:
        if span.running or shared:
            doubt('accumulates from a start, and is used as it is. For rates, set statistic = "running_sum".')
        return ""
    if records.starts is None and not span.running and _keeps_growing(records):
        doubt('hardly ever falls. If it accumulates over several rows, set statistic = "running_sum".')
    return "running_sum" if span.running else "sum"


def _keeps_growing(records: Records) -> bool:
    """Whether the first series only rises, or falls only at one time of day, as sums from each midnight do."""
    changes, day = np.diff(np.abs(records.values[:1]).ravel()), MICROSECONDS["days"]
    falls = records.times[1:][changes < 0] if len(changes) else changes
    daily = records.dated and (np.diff(records.times) < day).all() and not (np.diff(falls) % day).any()
    return bool((changes > 0).sum() >= _RISES * (len(falls) + 1) and (daily or not len(falls)))


def _is_amount(quantity: Quantity) -> bool:
    names = f"{quantity.standard_name} {quantity.what.rpartition(': ')[2]}".lower()
    is_flux = (names_a_flux(names) or "cumul" in names) and not linear_map(quantity.units, "K")  # a melting point
    return is_flux and bool(quantity.units) and not is_rate(quantity.units)


def _restarts(records: Records, settings: ForcingSettings, source: Source) -> Floats:
    """When each of a running sum's values began to grow. With no word of that, the first row is the start."""
    times = records.times
    if not isinstance(settings.reset, bool | None):
        every = settings.reset * (MICROSECONDS[source.unit] if records.dated else 1)
        offset = source.zone.utcoffset(
            EPOCH.replace(tzinfo=None) + relativedelta(microseconds=int(times[0]) * records.dated)
        )
        ahead = offset.total_seconds() * 1e6 if offset and records.dated else 0.0
        return (np.ceil((times + ahead) / every - _ROUND_OFF) - 1) * every - ahead
    if records.starts is not None and (records.quantity.span.running or (np.diff(records.starts) == 0).any()):
        return records.starts
    return np.full(len(times), times[0])


def _terms(starts: Floats, ends: Floats, statistic: str, length: float) -> tuple[Terms, Floats]:
    """With the starts of the intervals once they no longer share one. ``length`` is that of a unit of model time."""
    terms = Terms.plain(len(ends))
    if statistic not in ("mean", "sum"):
        return terms, starts
    shared = np.append(False, np.abs(np.diff(starts)) <= _ROUND_OFF * np.diff(ends))
    own, whole = np.where(shared, np.roll(ends, 1), starts), ends - starts
    part = np.where(ends > own, ends - own, 1.0)
    if statistic == "sum":
        weight = before = length / part
    else:
        weight, before = np.where(shared, whole / part, 1.0), np.roll(whole, 1) / part
    return Terms(terms.record, weight, np.where(shared, terms.record - 1, -1), before), own


def _with_resets(terms: Terms, records: Records, settings: ForcingSettings) -> Terms:
    """A running sum that falls towards 0 has begun anew, or holds what can be negative. Only the user can say which."""
    sizes = np.abs(records.values)
    if not sizes.size or np.isnan(sizes).all():
        return terms
    # A first value that covers no time is 0, and is often left out.
    empty = (
        (terms.earlier == 0)
        & np.isnan(sizes[:, 0]).all()
        & (records.starts is not None and records.starts[0] >= records.times[0])
    )
    terms = replace(terms, earlier=np.where(empty, -1, terms.earlier))
    falls = sizes[:, terms.earlier] - sizes > _PACKING_NOISE * np.fmax.accumulate(sizes, axis=1)
    falls = falls.any(axis=0) & (terms.earlier >= 0)
    if settings.reset is None and falls.any():
        raise InputError(
            f"{records.quantity.what} was read as accumulated from one start, but falls at its record "
            f'{np.argmax(falls) + 1}. If each value is the total of one step, set statistic = "sum". If it begins anew '
            "at even times, set this key to their distance; if whenever it falls, to true; and if never, to false.",
            "observations.reset",
        )
    return replace(terms, earlier=np.where(falls & (settings.reset is True), -1, terms.earlier))


def _with_gaps(terms: Terms, starts: Floats, ends: Floats) -> tuple[Terms, Floats, Floats]:
    """A row with no value for each time between two totals that neither covers."""
    at = np.flatnonzero(starts[1:] - ends[:-1] > _ROUND_OFF * (ends - starts)[:-1]) + 1
    blank = Terms(
        *(np.insert(each, at, -1) for each in (terms.record, terms.weight, terms.earlier, terms.earlier_weight))
    )
    return blank, np.insert(starts, at, ends[at - 1]), np.insert(ends, at, starts[at])


def _between_rows(records: Records, stamp: str, source: Source) -> tuple[Floats, Floats]:
    """Intervals that reach from row to row, with each row's time at their start, middle or end."""
    times = records.times
    if len(times) < 2:
        raise InputError(
            f"{records.quantity.what} has one time and no bounds, so the length of its interval is not known."
        )
    before, after = (_beyond(each, records.dated, source.zone) for each in (times[::-1], times))
    all_times = np.concatenate([[before], times, [after]])
    edges = all_times[1:] - SHARES[stamp] * np.diff(all_times) if stamp != "end" else all_times[:-1]
    return edges[:-1], edges[1:]


def _beyond(times: Floats, dated: bool, zone: tzinfo = UTC) -> float:
    """The time after the last: a step like the last, counted in months or days of the calendar if all steps are."""
    if dated and abs(times[-1] - times[-2]) >= 23 * MICROSECONDS["hours"] and 0 < abs(times).max() < 6e16:
        moments = [(EPOCH + relativedelta(microseconds=int(each))).astimezone(zone) for each in times[-_CALENDAR_ROWS:]]
        walls = [each.replace(tzinfo=None) for each in moments]
        months = (walls[-1].year - walls[-2].year) * 12 + walls[-1].month - walls[-2].month
        days = relativedelta(days=(walls[-1] - walls[-2]).days)
        monthly = [relativedelta(months=months, day=31), relativedelta(months=months)]  # from end to end, or any day
        for step in [*monthly * bool(months), days]:
            if all(earlier + step == later for earlier, later in zip(walls, walls[1:], strict=False)):
                return float(microseconds((walls[-1] + step).replace(tzinfo=zone)))
    return float(2 * times[-1] - times[-2])
