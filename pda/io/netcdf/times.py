"""CF times: counts of a unit since an origin, in a calendar. Moments are microseconds from 1970 UTC."""

import re
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

import numpy as np

from pda.errors import InputError, suggest
from pda.io.clock import MICROSECONDS, fixed_offset, unit_named
from pda.io.netcdf.variables import Variable
from pda.io.units import factor
from pda.numerics.arrays import Floats

_DAY = MICROSECONDS["days"]
_JULIAN_DAY_OF_1970 = 2_440_588
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")
_MODEL_CALENDARS = ("noleap", "365_day", "all_leap", "366_day", "360_day")
# cftime drops what it does not understand of an origin, such as an hour with no minutes; so it is split here.
_ORIGIN = re.compile(
    r"(?:(?P<year>-?\d{1,4})(?:[-/](?P<month>\d\d?)(?:[-/](?P<day>\d\d?))?)?|(?P<packed>\d{8}))"
    r"(?:(?:[T_]|\s+)(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"(?P<zone>(?:\s+|(?=[-+A-Z])).*)?",
    re.IGNORECASE,
)


def is_dated(units: str) -> bool:
    return "since" in units.lower().split()


def step_of(unit: str) -> float | None:
    """The microseconds in a unit of time. Months and years have no one length."""
    if known := unit_named(unit):
        return float(MICROSECONDS[known])
    return None if re.match(r"(?i)mon|year|yr|a$", unit) else factor(unit, "microseconds")


@dataclass(frozen=True)
class TimeUnits:
    """Counts of ``step`` microseconds from ``clock`` microseconds after the start of ``day``, a cftime date, in UTC."""

    step: float
    day: Any
    clock: int
    what: str

    @classmethod
    def of(cls, units: str, calendar: str, what: str, zone: tzinfo = UTC) -> "TimeUnits":
        """``zone`` is that of an origin that states none. ``what`` names the times in a message."""
        import cftime

        calendar, known = calendar.lower() or "standard", _REAL_CALENDARS + _MODEL_CALENDARS
        if calendar not in known:
            raise InputError(f"{what} uses the calendar {calendar!r}, which is not known. {suggest(calendar, known)}")
        unit, origin = [*re.split(r"(?i)\s+since\s+", units.strip(), maxsplit=1), ""][:2]
        step = 30.0 * _DAY if calendar == "360_day" and unit.lower() in ("month", "months") else step_of(unit)
        wrong = InputError(
            f'{what} has the time units {units!r}. Give them as, for example, "hours since 2020-01-01 00:00"; '
            "months and years have no fixed length, and a zone must be an offset such as -08:00."
        )
        if not step or not (parts := _ORIGIN.fullmatch(origin)):
            raise wrong
        packed, stated = parts["packed"], (parts["zone"] or "").strip()
        date = (packed[:4], packed[4:6], packed[6:]) if packed else parts.group("year", "month", "day")
        year, month, day = (int(each or 1) for each in date)
        hour, minute, second = (float(each or 0) for each in parts.group("hour", "minute", "second"))
        try:
            with warnings.catch_warnings(action="ignore"):  # of years before 1, as in Julian days
                start = cftime.datetime(year, month, day, calendar=calendar)
            offset: timedelta | None = timedelta(0)
            if stated:
                offset = fixed_offset(re.sub(r"^(?=\d)", "+", stated))
            elif zone is not UTC:
                offset = datetime(year, month, day, int(hour) % 24, int(minute), tzinfo=zone).utcoffset()
        except ValueError:
            raise wrong from None
        if offset is None or hour > 24 or minute > 59 or second >= 61 or (year == 0 and calendar in known[:2]):
            raise wrong
        clock = timedelta(hours=hour, minutes=minute, seconds=second) - offset
        return cls(step, start, clock // timedelta(microseconds=1), what)

    @property
    def is_real(self) -> bool:
        """Whether the calendar has the Earth's days. In a model's calendar, a date stands for its namesake."""
        return self.day.calendar in _REAL_CALENDARS

    def moments(self, counts: Floats, single: bool = False) -> Floats:
        """NaN stays NaN. ``single`` says that the counts were stored as float32."""
        moments = elapsed(counts, self.step, single) + self.clock
        if self.is_real:
            moments = moments + float(self.day.toordinal() - _JULIAN_DAY_OF_1970) * _DAY
        elif not (np.abs(moments) > 4e6 * _DAY).any():
            moments = self._by_name(moments)
        if (outside := (moments < -719_162 * _DAY) | (moments >= 2_932_896 * _DAY)).any():
            count = np.ravel(counts)[np.argmax(outside)]
            raise InputError(f"{self.what}: the time {count:g} is outside the years 1 to 9999. Check its unit.")
        return moments

    def _by_name(self, since: Floats) -> Floats:
        days, each = np.unique(np.floor(since / _DAY), return_inverse=True)
        real = np.full(len(days), np.nan)
        for row in np.flatnonzero(~np.isnan(days)):
            date = self.day + timedelta(days=days[row])
            try:
                real[row] = (datetime(date.year, date.month, date.day) - datetime(1970, 1, 1)).days
            except ValueError:
                raise InputError(
                    f"{self.what} has the date {str(date)[:-9]} of the calendar {date.calendar!r}, which the standard "
                    "calendar lacks. Convert the times, or count them with no origin, as model times."
                ) from None
        return real[each].reshape(np.shape(since)) * _DAY + since % _DAY


def elapsed(counts: Floats, step: float, single: bool = False) -> Floats:
    """Counts as whole microseconds; fractions of an hour or a day are rounded to a millisecond.

    A float32 count stands for the whole hour, minute or second that it is the nearest float32 to, if there is one.
    """
    exact = np.asarray(counts, dtype=float) * step
    grain = 1000 if step >= MICROSECONDS["hours"] else 1
    rounded = np.round(exact / grain) * grain
    if single:
        blur = np.spacing(np.abs(counts).astype(np.float32)).astype(float) * step
        for grain in (MICROSECONDS[unit] for unit in ("milliseconds", "seconds", "minutes", "hours")):
            neat = np.round(exact / grain) * grain
            rounded = np.where((np.abs(neat - exact) <= blur / 2) & (blur < grain), neat, rounded)
    return rounded


def moments_of(time: Variable) -> Floats:
    """The moments in a variable whose units are dated, with NaN for fill values."""
    units = TimeUnits.of(time.text("units"), time.text("calendar"), time.what)
    return units.moments(time.read(), time.packing.kind == "f4")
