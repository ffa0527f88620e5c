"""Which of a table's columns tell the time: one, a date and a time of day, or a column for each part; and the zone."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pda.io.clock import fixed_offset, names_zone
from pda.io.tables.dates import clock_time, day_number
from pda.io.tables.header import fold, split_unit
from pda.io.tables.numbers import number_in
from pda.io.tables.table import Column, Table

_PARTS = (
    ("year", "yr", "yy", "yyyy", "#yy"),
    ("month", "mon", "mo", "mm"),
    ("day", "dy", "dd"),
    ("hour", "hr", "hh"),
    ("minute", "min", "mn", "mm"),
    ("second", "sec", "ss"),
)
_HOUR = re.compile(
    r"(hour|hr|hh|hhmm|hrmn|time of day|stunde|uhrzeit|heure|hora|uur)( (of day|ending|utc|gmt|local|lst))?"
)
_AFTER_HOUR = (("minute", "mn", "mi", "minuto"), ("second", "sec", "ss"))
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00(\.0+)?)?(?= *(\0|$))")
_ZONE_HEADING = re.compile(r"\btz ?(cd|code|name|id|offset)?\b|(time|zeit|\bt) ?zone|fuseau|\b(utc|gmt) ?(off|diff)")
_IN_TITLES = re.compile(
    r"(?:time[ _]?zone|\btz|\b(?:utc|gmt)[ _]offset|\b(?:times?|dates?|timestamps?)(?: are(?: given)?(?: in)?| in))"
    r"[ \t:=,;\"]+((?:UTC|GMT) ?[-+][\d:]+|(?:[a-z]+ ){1,3}time|[-+\w/:]+)[\s.,;\"]*$",
    re.IGNORECASE | re.MULTILINE,
)
_FLAG_HEADING = re.compile(r"flag|qual|status|remark|\bq[ac]\b")
_ALSO_WORDS = {"Z", "UT", "WET", "WEST", "CAT", "EAT", "ART"}


def joined(first: Column, second: Column | None) -> Column:
    """Two columns read as one, such as a date and a time of day."""
    if second is None:
        return first
    chunks = ["\0".join(map(" ".join, zip(a, b, strict=True))) for a, b in zip(first, second, strict=True)]
    return Column(first.path, f"{first.heading} + {second.heading}", second.below or first.below, first.lines, chunks)


def date_parts(table: Table) -> list[Column]:
    """Neighbouring columns of the year and the month, and as many as follow of day, hour, minute and second."""
    headings = [fold(split_unit(column.heading)[0]) for column in table.columns[:50]]
    for first in range(len(headings)):
        fits = [heading in names for heading, names in zip(headings[first:], _PARTS, strict=False)]
        if (count := [*fits, False].index(False)) > 1:
            return table.columns[first : first + count]
    return []


def from_parts(parts: list[Column]) -> Column:
    """The columns of ``date_parts`` as one, in ISO 8601."""
    pattern = "{}-{}" + "".join(("-{}", " {}", ":{:0>2}", ":{:0>2}")[: len(parts) - 2]) + ":00" * (len(parts) == 4)
    chunks = [
        "\0".join(
            pattern.format(*(cell.strip().removesuffix(".0") for cell in row)) for row in zip(*cells, strict=True)
        )
        for cells in zip(*parts, strict=True)
    ]
    heading = " + ".join(column.heading for column in parts)
    return Column(parts[0].path, heading, "", parts[0].lines, chunks)


def clock_columns(spare: Iterable[Column]) -> list[Column]:
    """The column of hours among these, followed by those of minutes and seconds as far as there are any."""
    named = {fold(split_unit(column.heading)[0]): column for column in spare}
    found = [next((column for name, column in named.items() if _HOUR.fullmatch(name)), None)]
    found += [next((named[name] for name in names if name in named), None) for names in _AFTER_HOUR]
    return [column for column in found[: [*found, None].index(None)] if column]


def as_clock(parts: list[Column]) -> Column | None:
    """Hours, as 6, 6.5, 0630 or 06:30, or with their minutes and seconds, as times of day; None if they are none.

    The hour 24 is the midnight that ends its day.
    """
    if clock_time(parts[0].first()):
        return parts[0]
    codes, texts = parts[0].distinct()
    numbers = [number_in(text, "," if "," in text else ".") for text in texts]
    known = [number for number in numbers if number is not None]
    packed = len(parts) == 1 and (max(known, default=0) >= 100 or any(re.fullmatch(r"0\d{3}", t) for t in texts))
    if (
        not known
        or min(known) < 0
        or max(known) > (2400 if packed else 24)
        or any(packed and n % 100 >= 60 for n in known)
    ):
        return None
    hours = np.array(numbers, float)
    seconds = (hours // 100 * 3600 + hours % 100 * 60 if packed else hours * 3600)[codes]
    for part, length in zip(parts[1:], (60, 1), strict=False):
        codes, texts = part.distinct()
        counts = np.array([number_in(text, ".") for text in texts], float)[codes]
        seconds = seconds + np.where((counts >= 0) & (counts < 60), counts, np.nan) * length
    if np.isnan(seconds).any():
        raise parts[0].refuse(int(np.argmax(np.isnan(seconds))), "is no time of day, with its minutes. Mend the row.")
    distinct, codes = np.unique(np.round(seconds).astype(int), return_inverse=True)
    clocks = np.array([f"{each // 3600}:{each // 60 % 60:02}:{each % 60:02}" for each in distinct.tolist()], object)
    ends = np.cumsum([chunk.count("\0") + 1 for chunk in parts[0].chunks])
    return replace(parts[0], chunks=["\0".join(cells) for cells in np.split(clocks[codes], ends[:-1])])


def as_days(column: Column) -> Column | None:
    """A column of dates without the 00:00 that a spreadsheet adds; None if it holds anything but whole days."""
    first = _MIDNIGHT.sub("", column.first())
    if ":" in first or all(day_number(first, order) is None for order in ("dmy", "mdy", "ymd")):
        return None
    chunks = [_MIDNIGHT.sub("", chunk) for chunk in column.chunks]
    return None if any(":" in chunk for chunk in chunks) else replace(column, chunks=chunks)


def zone_column(spare: Iterable[Column]) -> Column | None:
    """The column that gives the rows' time zones, whatever its heading: it says so, or all its cells are zones."""
    for column in spare:
        heading = fold(column.heading)
        if _ZONE_HEADING.search(heading):
            return column
        if split_unit(heading)[0] == "zone" and all(map(_may_be_zone, column.distinct()[1])):
            return column
        if names_zone(column.chunks[0].partition("\0")[0]) and not _FLAG_HEADING.search(heading):
            cells = column.distinct()[1]
            if all(map(names_zone, cells)) and (len(cells) > 1 or cells[0].upper() not in _ALSO_WORDS):
                return column
    return None


def _may_be_zone(text: str) -> bool:
    """Where a zone is expected, pst and -8 are zones too. One in words is then refused, and not passed over."""
    text = text.upper()
    return (names_zone(text) and text not in _ALSO_WORDS) or bool(re.fullmatch(r"[-+]\d\d?(\.\d+)?|.+ TIME", text))


def zone_in_heading(column: Column) -> str | None:
    """The zone of a column under "Time (PST)", "time_utc" or "Date Time, GMT-08:00", or above such a unit.

    Of "Time (PST/PDT)" it is both, which no clock can be told from.
    """
    for text in (column.heading[:200], column.below[:200]):
        unit = split_unit(text)[1] or text
        if fixed_offset(unit) is not None or names_zone(unit):
            return unit
        words = re.findall(r"(?:UTC|GMT) ?[-+][\d:]+|[-+]\d\d:?\d\d|[^\W\d_]+", text.upper())
        if zones := dict.fromkeys(word for word in words if names_zone(word) and word not in _ALSO_WORDS):
            return "/".join(zones)
    return None


def zone_in_titles(table: Table) -> str | None:
    """The zone of a line such as "# Time zone: PST" above the header."""
    found = {zone for zone in _IN_TITLES.findall(table.titles) if names_zone(zone) or _may_be_zone(zone)}
    return found.pop() if len(found) == 1 else None
