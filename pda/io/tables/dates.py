"""Dates and times of day in their usual spellings. What could be read in two ways is refused."""

import re
from contextlib import suppress
from datetime import date, datetime

import numpy as np

from pda.io.tables.table import Codes, Column
from pda.numerics.arrays import Ints

DAY = 86_400_000_000
_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:cut]: month for month, name in enumerate(_NAMES.split(), 1) for cut in (3, 4, 9)}
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?\s*(.*)", re.IGNORECASE)
_COMPACT = re.compile(r"(\d{8})[T _]?(\d\d)(\d\d)?(\d\d(?:\.\d+)?)?(\D.*)?")
_NOT_A_DATE = "is not a date or a number. Write it as 2024-03-01 06:30, set `date_format`, or delete the row."


def clock_time(text: str) -> tuple[int, str] | None:
    """Microseconds from midnight, and the zone that follows, of a text such as 6:30:15 pm UTC."""
    if not (match := _CLOCK.fullmatch(text.strip()[:100])):
        return None
    hours, half = int(match[1][:9]), (match[4] or "").lower()
    if half:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (half == "p")
    seconds = float(match[3].replace(",", ".")) if match[3] else 0
    return (hours * 3600 + int(match[2]) * 60) * 1_000_000 + round(seconds * 1e6), match[5]


def day_number(text: str, order: str) -> int | None:
    """Days from 1970 of a date whose numbers, where its spelling leaves that open, are in ``order``."""
    text = re.sub(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|t$)", "", text.strip().lower())
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"\d+|[a-z]+", text[:60])
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0] in MONTHS:
        order = "mdy"
    elif parts[1] in MONTHS and (order != "ymd" or len(parts[2]) == 4):
        order = "dmy"
    named = dict(zip(order, parts, strict=True))
    try:
        year = int(named["y"]) + (0 if len(named["y"]) == 4 else 2000 if int(named["y"]) < 69 else 1900)
        day = date(year, MONTHS.get(named["m"]) or int(named["m"]), int(named["d"]))
    except (ValueError, OverflowError):
        return None
    return day.toordinal() - date(1970, 1, 1).toordinal() if len(named["y"]) in (2, 4) else None


def wall_times(column: Column, order: str | None, pattern: str | None) -> tuple[Ints, Ints, list[str]]:
    """Microseconds from 1970 as the clock on the wall showed them, and each row's zone among the zones."""
    days, clocks = Codes(), Codes()
    day_codes, clock_codes = [], []
    for cells in column:
        distinct = Codes()
        rows = distinct.of(cells)
        pairs = [_split(_as_iso(cell, pattern) if pattern else cell) for cell in distinct]
        day_codes.append(days.of([pair[0] for pair in pairs])[rows])
        clock_codes.append(clocks.of([pair[1] for pair in pairs])[rows])
    day, clock = np.concatenate(day_codes), np.concatenate(clock_codes)
    reason = f"does not match date_format = {pattern!r}. Mend one of them." if pattern else _NOT_A_DATE
    numbers = _day_numbers(list(days), day, order, column, reason)
    times, zones = [], Codes()
    for code, text in enumerate(clocks):
        parsed = clock_time(text)
        if parsed is None or parsed[0] > DAY:
            raise column.refuse(int(np.argmax(clock == code)), reason)
        times.append((parsed[0], zones[parsed[1]]))
    of_day, zone = np.array(times).T
    return numbers[day] * DAY + of_day[clock], zone[clock], list(zones)


def _as_iso(cell: str, pattern: str) -> str:
    """A pattern of the date alone may be followed by a time of day, which has a column of its own."""
    with suppress(ValueError, re.error):
        return datetime.strptime(cell.strip(), pattern).isoformat()
    day, clock = _split(cell)
    with suppress(ValueError, re.error):
        return f"{datetime.strptime(day.strip(), pattern).date().isoformat()} {clock}"
    return ""


def _split(cell: str) -> tuple[str, str]:
    """The date and the time of day, each of which recurs far more often than the two together."""
    colon = cell.find(":")
    if colon < 2:
        if match := _COMPACT.fullmatch(cell.strip()):
            return match[1], f"{match[2]}:{match[3] or '00'}:{match[4] or '00'}{match[5] or ''}"
        return cell, "0:00"
    cut = colon - 2 if cell[colon - 2].isdigit() else colon - 1
    return cell[:cut], cell[cut:]


def _day_numbers(texts: list[str], codes: Ints, order: str | None, column: Column, reason: str) -> Ints:
    """Read all dates in the one order of day, month and year that fits them all."""
    readings = {each: [day_number(text, each) for text in texts] for each in ([order] if order else ["dmy", "mdy"])}
    if not order and not any(re.search("[a-su-z]", text.lower()) for text in texts):
        readings["ymd"] = [day_number(text, "ymd") for text in texts]
    whole = {each: np.array(days) for each, days in readings.items() if None not in days}
    if not whole:
        best = max(readings, key=lambda each: readings[each].index(None))
        code = readings[best].index(None)
        if any(day_number(texts[code], each) is not None for each in ("dmy", "mdy", "ymd")):
            source = "date_order says" if order else "the dates above it are"
            reason = f"is not a date in the order {best}, as {source}. Mend it, or set `date_order`."
        raise column.refuse(int(np.argmax(codes == code)), reason)
    first, *others = whole.values()
    for other in others:
        if (first != other).any():
            code = int(np.argmax(first != other))
            choices = [f'"{each}" for {np.datetime64(int(days[code]), "D")}' for each, days in whole.items()]
            question = f"can be read in more than one way. Which is meant? Set date_order = {', or '.join(choices)}."
            raise column.refuse(int(np.argmax(codes == code)), question)
    return first
