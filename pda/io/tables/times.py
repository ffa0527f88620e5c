"""A table's column of times: model times, elapsed times or dates."""

import re
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from pda.errors import InputError, blaming
from pda.io.clock import MICROSECONDS, fixed_offset, microseconds, unit_named
from pda.io.netcdf.times import TimeUnits
from pda.io.tables.dates import DAY, clock_time, day_number, wall_times
from pda.io.tables.header import fold, split_unit
from pda.io.tables.numbers import Numbers, number_in
from pda.io.tables.periods import Periods, read_periods
from pda.io.tables.spelling import Input
from pda.io.tables.table import MAX_READINGS, Column
from pda.io.tables.timing import joined, zone_in_heading
from pda.io.tables.zones import to_utc
from pda.numerics.arrays import Floats, Ints

_SERIAL = "days since 1899-12-30"
# The years from about 1980 to 2060, as spreadsheets and Unix count them.
_COUNTED_DATES = {_SERIAL: (29_000, 59_000), "seconds since 1970-01-01": (3e8, 3e9)}


class Times(NamedTuple):
    """Model times, or if ``dated`` microseconds from 1970 UTC. Where they name ``periods``, they are their starts."""

    times: Floats
    dated: bool
    periods: Periods | None = None
    ends: Floats | None = None


def is_numeric(column: Column, source: Input) -> bool:
    """Whether the times are plain numbers. 20240301 is a date only under a heading that says so."""
    first, options = column.first(), source.options
    if options.date_format or all(number_in(first, mark) is None for mark in ".,"):
        return False
    if options.time_unit:
        return True
    named_date = "date" in fold(column.heading).replace("datetime", "date").split()
    if re.fullmatch(r"(19|20)\d\d(\d\d){2,5}", first) and day_number(first[:8], "ymd") is not None:
        if named_date or options.date_order:
            return False
        reason = f'could be a date or a number. Set date_order = "ymd", or time_unit = "{source.unit}".'
        raise column.refuse(0, reason)
    if named_date:
        reason = 'is a number, not a date. Set `time_unit`: "days since 1899-12-30" for a spreadsheet\'s dates.'
        raise column.refuse(0, reason)
    return True


def numeric_times(column: Column, zone: Column | None, series: Ints, numbers: Numbers, source: Input) -> Times:
    """The times in a column of numbers: model times, or counts from a date."""
    times = numbers.read(column)
    if np.isnan(times).any():
        raise column.refuse(int(np.argmax(np.isnan(times))), "is no time. Fill it in, or delete the row.")
    stated = split_unit(column.heading)[1] or split_unit(column.below)[1] or column.below
    given = source.options.time_unit
    if re.match(r"\w+\s+since\s+\d", units := (given or stated).strip(), re.IGNORECASE):
        return Times(_counted(times, units, column, zone, series, source), True)
    if zone and not given and _COUNTED_DATES[_SERIAL][0] <= times.min() and times.max() < _COUNTED_DATES[_SERIAL][1]:
        raise column.refuse(0, f'is a number, but has a zone. For a spreadsheet\'s dates, set time_unit = "{_SERIAL}".')
    source.refuse_keys("not dated", "time_zone", "date_order")
    if given is None:
        if unit_named(stated) not in (None, source.unit):
            source.note(f"its times, in {stated}, were taken as model times. To convert them, set `time_unit`.")
        for units, (lowest, highest) in _COUNTED_DATES.items():
            if not unit_named(stated) and lowest <= times.min() and times.max() < highest:
                source.note(f'its times were taken as model times. If they are dates, set time_unit = "{units}".')
        return Times(times, False)
    if not (unit := unit_named(given)):
        raise unknown_unit(given, source.table)
    return Times(times if unit == source.unit else times * MICROSECONDS[unit] / MICROSECONDS[source.unit], False)


def refuse_counted_dates(times: Floats, start: datetime, unit: str, path: str) -> None:
    """Model times that, counted as spreadsheets or Unix count, begin within a year of the run's start, are dates."""
    for units, (lowest, highest) in _COUNTED_DATES.items():
        if lowest <= times.min() and times.max() < highest:
            first = TimeUnits.of(units, "proleptic_gregorian", path, UTC).moments(times.min(keepdims=True))[0]
            if abs(first - microseconds(start)) < 366 * DAY or (unit == "days" and units == _SERIAL):
                raise InputError(
                    f'{path}: its times, from {times.min():.10g}, look like dates. Set this key to "{units}" if '
                    f'they are, or to "{unit}" if they count from time.start.',
                    "observations.time_unit",
                )


def _counted(counts: Floats, units: str, column: Column, zone: Column | None, series: Ints, source: Input) -> Floats:
    """A spreadsheet's serial numbers are what a clock on the wall showed. Other counts are time that has passed."""
    on_the_wall = fold(units) == fold(_SERIAL) and (zone is not None or bool(source.options.time_zone))
    with blaming(f"{source.table}.time_unit"):
        moments = TimeUnits.of(units, "proleptic_gregorian", source.path, UTC if on_the_wall else source.zone).moments(
            counts
        )
    if not on_the_wall:
        return moments
    alike = np.zeros(len(counts), int)
    codes, zones = _zones(column, alike, [""], zone, source)
    return to_utc(moments.astype(np.int64), codes, zones, source.zone, series, column, False).astype(float)


def unknown_unit(given: str, table: str = "observations") -> InputError:
    mend = 'Give one such as "minutes", or "seconds since 1970-01-01".'
    return InputError(f"{given!r} is not a unit of time. {mend}", f"{table}.time_unit")


def written_times(column: Column, zone: Column | str | None, series: Ints, source: Input, days: bool) -> Times:
    """The times in a column of dates, weeks, months or elapsed h:mm:ss.

    ``zone`` is what else in the file tells their zone. With ``days``, dates with no time of day are whole days.
    ``series`` numbers the rows that one instrument wrote one after another.
    """
    options = source.options
    if not options.date_format and clock_time(column.first()):
        return Times(_elapsed(column, source), False)
    if isinstance(zone, Column) and "%z" in (options.date_format or "").lower():
        column, zone = joined(column, zone), None
    periods = None if options.date_format else read_periods(column)
    if periods:
        wall, codes, zones = periods.starts(), np.zeros(len(column.lines), int), [""]
    else:
        wall, codes, zones = wall_times(column, options.date_order, options.date_format)
        if days and not (wall % DAY).any():
            periods = Periods("day", wall // DAY)
    source.refuse_keys("dated", "time_unit")
    codes, zones = _zones(column, codes, zones, zone, source)

    def in_utc(times: Ints) -> Floats:
        return to_utc(times, codes, zones, source.zone, series, column, options.format == "usgs").astype(float)

    return Times(in_utc(wall), True, periods, in_utc(periods.starts(1)) if periods else None)


def _zones(
    column: Column, codes: Ints, zones: list[str], other: Column | str | None, source: Input
) -> tuple[Ints, list[str]]:
    """A date's zone is the one in its cell, its heading, its row, the key, or the file's titles, in that order.

    But a heading often says PST for clocks that follow daylight saving, so an abbreviation there comes after the key.
    """
    key, headed = source.options.time_zone, zone_in_heading(column)
    if "" in zones and headed and (fixed_offset(headed) is not None or not (key or isinstance(other, Column))):
        zones = [zone or headed for zone in zones]
        if key:
            source.note(f"its dates are in {headed}, as their heading says; `time_zone` does not apply to them.")
    elif "" in zones and isinstance(other, Column):
        own, names = other.distinct()
        used, codes = np.unique(np.where(codes == zones.index(""), len(zones) + own, codes), return_inverse=True)
        zones = [[*zones, *names][code] for code in used]
    elif zones == [""] and isinstance(other, str) and not key:
        source.note(f"its dates are in {other}, as the lines above its header say. If not, set `time_zone`.")
        zones = [other]
    if "" in zones and not key:
        if any(zones):
            reason = "has no time zone, though other rows have. Add it, or set `time_zone`."
            raise column.refuse(int(np.argmax(codes == zones.index(""))), reason)
        source.note("its dates state no time zone, and were read as UTC. For another, set `time_zone`.")
    return codes, zones


def every_time(times: Times, column: Column, source: Input) -> Times:
    """From the first of the times to the last: every week, month or day, or else every one at their shortest step."""
    distinct, periods = np.unique(times.times), times.periods
    if periods is None and times.dated and not is_numeric(column, source) and clock_time(column.first()) is None:
        wall = wall_times(column, source.options.date_order, source.options.date_format)[0]
        if not (wall % DAY).any() and (np.diff(np.unique(wall)) == DAY).any():
            return Times(
                _in_zone_of(times, wall[0], Periods("day", wall // DAY).every().starts(), column, source), True
            )
    if periods is not None:
        every, first = periods.every(), periods.starts()[0]
        starts, ends = (_in_zone_of(times, first, every.starts(later), column, source) for later in (0, 1))
        return Times(starts, True, every, ends)
    step = np.diff(distinct).min(initial=np.inf)
    steps = (distinct - distinct[0]) / step
    if (odd := np.abs(steps - np.rint(steps)) > 1e-3).any() or steps[-1] > MAX_READINGS:
        reason = "is off the even steps of the other times, so `absent` cannot tell which rows are absent."
        raise column.refuse(int(np.argmax(times.times == distinct[np.argmax(odd) if odd.any() else -1])), reason)
    return Times(
        np.linspace(distinct[0], distinct[-1], round(steps[-1]) + 1) if len(steps) > 1 else distinct, times.dated
    )


def _in_zone_of(times: Times, first: int, wall: Ints, column: Column, source: Input) -> Floats:
    """More midnights of a column whose first row shows ``first``: in `time_zone`, or else at that row's offset."""
    if not source.options.time_zone:
        return wall + (times.times[0] - first)
    alike = np.zeros(len(wall), int)
    return to_utc(wall, alike, [""], source.zone, alike, column, False).astype(float)


def _elapsed(column: Column, source: Input) -> Floats:
    codes, seen = column.distinct()
    times = []
    for code, text in enumerate(seen):
        parsed = clock_time(text)
        if parsed is None or parsed[1]:
            raise column.refuse(int(np.argmax(codes == code)), "is not a time like 1:30:00, as the first is.")
        times.append(parsed[0] / MICROSECONDS[source.unit])
    source.note("its times have no date, and were read as hours:minutes[:seconds] from model time 0.")
    return np.array(times)[codes]
