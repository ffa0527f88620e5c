"""The [time] table, and the link between dates and the model's own time."""

import re
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import field_validator

from pda.errors import InputError, suggest
from pda.settings import Settings

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECONDS = {
    "milliseconds": 1_000,
    "seconds": 1_000_000,
    "minutes": 60_000_000,
    "hours": 3_600_000_000,
    "days": 86_400_000_000,
}
_SPELLINGS = {
    **{name: name for name in MICROSECONDS},
    **{name[:-1]: name for name in MICROSECONDS},
    **dict.fromkeys(("ms", "msec"), "milliseconds"),
    **dict.fromkeys(("s", "sec", "secs"), "seconds"),
    **dict.fromkeys(("min", "mins"), "minutes"),
    **dict.fromkeys(("h", "hr", "hrs"), "hours"),
    "d": "days",
}
#: Hours east of UTC, of the abbreviations that have one meaning.
ABBREVIATIONS = {
    **{"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
    **{"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9},
    **{"AEST": 10, "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "AWST": 8, "NZST": 12, "NZDT": 13},
}
#: Abbreviations by a place that uses them. Those that are not above mean other zones elsewhere.
_PLACES = {
    name: place
    for place, names in {
        **{"America/New_York": "EST EDT ET", "America/Chicago": "CST CDT CT", "America/Denver": "MST MDT MT"},
        **{"America/Los_Angeles": "PST PDT PT", "America/Anchorage": "AKST AKDT", "America/Halifax": "AST ADT"},
        **{"America/St_Johns": "NST NDT", "America/Sao_Paulo": "BRT", "Pacific/Honolulu": "HST"},
        **{"Europe/London": "BST", "Europe/Lisbon": "WET WEST", "Europe/Berlin": "CET CEST MEZ MESZ"},
        **{"Europe/Athens": "EET EEST", "Europe/Moscow": "MSK", "Africa/Johannesburg": "SAST", "Asia/Kolkata": "IST"},
        **{"Asia/Singapore": "SGT", "Asia/Hong_Kong": "HKT", "Asia/Seoul": "KST", "Asia/Tokyo": "JST"},
        **{"Australia/Sydney": "AEST AEDT", "Australia/Adelaide": "ACST ACDT", "Australia/Perth": "AWST"},
        **{"Pacific/Auckland": "NZST NZDT"},
    }.items()
    for name in names.split()
}
_AREA = re.compile(r"(Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[-+\w/]+")


def unit_named(word: str) -> str | None:
    """The key of MICROSECONDS that ``word`` spells, if any."""
    return _SPELLINGS.get(word.strip().lower())


def fixed_offset(text: str) -> timedelta | None:
    """The offset from UTC that Z, UTC, +01:00, -0530 or UTC+1 states; None for any other text."""
    match = re.fullmatch(r"(?:Z|UTC?|GMT)? ?(?:([+-])(\d\d?):?([0-5]\d)?)?", text.strip().upper())
    if not match or not text.strip() or int(match[2] or 0) > 18:
        return None
    offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return -offset if match[1] == "-" else offset


def zone_named(name: str) -> tzinfo:
    """A time zone from its name, such as Europe/Paris, or from a fixed offset."""
    if (offset := fixed_offset(name)) is not None:
        return timezone(offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone. {_zone_hint(name.strip())}") from None


def _zone_hint(name: str) -> str:
    """Abbreviations that differ by a letter differ by hours, so none is ever offered for another."""
    if place := _PLACES.get(name.upper()):
        if (hours := ABBREVIATIONS.get(name.upper())) is None:
            return f'It has several meanings: give a place, such as "{place}", or an offset, such as "+01:00".'
        offset = f"{'-' if hours < 0 else '+'}{int(abs(hours)):02}:{abs(hours) % 1 * 60:02.0f}"
        return f'Write "{offset}" for {name.upper()} all year, or "{place}" for clocks that follow daylight saving.'
    places = sorted(zone for zone in available_timezones() if _AREA.fullmatch(zone) and not zone.startswith("Etc"))
    for zone in places:
        if name.replace(" ", "_").lower() in (zone.lower(), zone.rpartition("/")[2].lower()):
            return f"Did you mean {zone!r}?"
    near = get_close_matches(name.title(), places, n=1, cutoff=0.85)
    return f"Did you mean {near[0]!r}?" if near else 'Give a name such as "Europe/Paris", or "+01:00".'


def names_zone(text: str) -> bool:
    """Whether a text is plainly a zone, and not a number or a word: PST, UTC-8, -08:00 or Europe/Paris."""
    text = text.strip()
    if fixed_offset(text) is not None:
        return not re.fullmatch(r"[-+]\d{1,3}|-[1-9]\d{3}|z|ut", text)
    return (len(text) > 2 and text in _PLACES) or bool(_AREA.fullmatch(text))


def microseconds(moment: datetime) -> int:
    """Microseconds from 1970 UTC. A moment with no zone is in UTC."""
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - EPOCH) // timedelta(microseconds=1)


def number_or_date(given: Any) -> Any:
    """The validator of a key that takes a model time or a date."""
    if isinstance(given, date):
        return given if isinstance(given, datetime) else datetime(given.year, given.month, given.day)
    if isinstance(given, str):
        for parse in (float, datetime.fromisoformat):
            try:
                return parse(given.strip())
            except ValueError:
                continue
        raise ValueError("it should be a number, or a date such as 2024-03-01T06:00:00Z")
    return given


class TimeSettings(Settings):
    """The [time] table. ``start`` and ``end`` are model times or dates; ``unit`` is the model's own."""

    start: float | datetime = 0.0
    """A model time, or a [date](docs/reference/readings.md#dates-and-the-models-time). Earlier readings are skipped and
    counted."""
    end: float | datetime | None = None
    """A model time or a date. One before the last reading stops there; a later one forecasts past the data. Default:
    the last reading."""
    unit: str = "seconds"
    """The model's unit of time, for dates: milliseconds, seconds, minutes, hours or days."""

    _times = field_validator("start", "end", mode="before")(number_or_date)

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, word: str) -> str:
        if unit := unit_named(word):
            return unit
        raise InputError(f"{word!r} is not a unit of time. {suggest(word, MICROSECONDS)}")


@dataclass(frozen=True)
class Clock:
    """A run's span in model time. ``origin`` is the moment, in UTC, of model time 0, if the run is dated."""

    start: float = 0.0
    end: float | None = None
    origin: datetime | None = None
    unit: str = "seconds"
    zone: tzinfo = field(default=UTC, compare=False)  # of a date in the settings that states none

    @classmethod
    def of(cls, time: TimeSettings, earliest: datetime | None = None, zone: tzinfo = UTC) -> "Clock":
        """Model time 0 is ``time.start`` if that is a date, or else the ``earliest`` dated reading.

        A start or end that states no zone is in ``zone``.
        """
        origin = _in_utc(time.start, zone, "time.start") if isinstance(time.start, datetime) else earliest
        start = 0.0 if isinstance(time.start, datetime) else time.start
        end = time.end
        if isinstance(end, datetime):
            if origin is None:
                raise InputError(f"{end} is a date, so time.start must be a date too.", "time.end")
            end = cls(origin=origin, unit=time.unit).to_model_time(_in_utc(end, zone, "time.end"))
        if end is not None and end < start:
            first = origin if isinstance(time.end, datetime) and not start else start
            raise InputError(f"{time.end} is before the start, {first}; give a later end.", "time.end")
        return cls(start, end, origin, time.unit, zone)

    @property
    def cf_units(self) -> str:
        """The ``units`` attribute of a netCDF time. It is 1 for an undated run, whose unit is the model's."""
        if self.origin is None:
            return "1"
        return f"{self.unit} since {self.origin.replace(tzinfo=None).isoformat(sep=' ')}"

    def in_words(self, time: float) -> str:
        """A model time for a message: its date, if the run is dated."""
        if self.origin is None:
            return f"{time:g}"
        return f"{self.origin + timedelta(microseconds=time * MICROSECONDS[self.unit]):%Y-%m-%d %H:%M:%S} UTC"

    def time_of(self, given: float | datetime, key: str) -> float:
        """The model time that a key gives as a number or a date."""
        if not isinstance(given, datetime):
            return given
        if self.origin is None:
            raise InputError(f"{given} is a date, and the run has none. Give a number, or a date as time.start.", key)
        return self.to_model_time(_in_utc(given, self.zone, key))

    def to_model_time(self, moment: datetime) -> float:
        """The model time of a moment. One with no zone is in UTC."""
        if self.origin is None:
            raise InputError(f"{moment} is a date, so the start must be a date too.", "time.start")
        return (microseconds(moment) - microseconds(self.origin)) / MICROSECONDS[self.unit]


def _in_utc(moment: datetime, zone: tzinfo, key: str) -> datetime:
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(f"the clocks change at {moment:%Y-%m-%d %H:%M} in {zone}; add its offset.", key)
    try:
        return moment.astimezone(UTC)
    except OverflowError:
        raise InputError(f"{moment} is outside the years 1 to 9999 in UTC.", key) from None
