"""What each column of a table of readings holds."""

import re
from dataclasses import replace

import numpy as np

from pda.errors import InputError
from pda.io.tables.dates import clock_time
from pda.io.tables.header import Expected, fold, split_unit
from pda.io.tables.table import Column, Table, read_table
from pda.io.tables.timing import as_clock, as_days, clock_columns, date_parts, from_parts, joined, zone_column
from pda.io.tables.where import pick
from pda.numerics.arrays import Ints
from pda.observations.readers.headings import names_unit
from pda.observations.readers.source import Source
from pda.observations.readers.vertical import HEADINGS as VERTICAL

_TIMING = {"time": ("time", "datetime", "date time", "date/time", "timestamp"), "date": ("date",)}
_WHOSE = ("value", "station", "variable")
_USUAL = (*_WHOSE, "error", "index", "x", "y")
# These may as well head a gauge or a quantity, and do not mark a row as the header.
_OTHERS = ("z", "extent_x", "extent_y", "span", "statistic")
_UNITS = {"unit", "units", "uom", "unit of measure", "einheit", "unité"}
Roles = dict[str, Column]


def open_table(text: str, source: Source, *headings: str) -> Table:
    """The rows of the table that `where` picks."""
    options = source.options
    mapped = filter(None, options.columns.model_dump().values())
    roles = [*_TIMING["time"], "date", "time zone", "timezone", "tz", *_USUAL, *mapped, *options.variables, *headings]
    expected = Expected([*roles, *options.where], source.stations, options.format == "wide", options.header)
    table = read_table(text, source.path, options.separator, expected, source.notes)
    if not len(table.lines):
        raise InputError(f"{source.path} has a header (line {table.header_line}) but no readings below it.")
    return pick([table], options.where, "observations.where")[0]


def find_roles(table: Table, source: Source) -> Roles:
    """The columns by what they hold: those that the user named, then those under the usual headings."""
    options = source.options
    mapped = options.columns.model_dump(exclude_none=True)
    # Over a second level of headings, the time's own heading is often on that level.
    first = table.columns[0]
    if first.below and (not first.heading or first.below == mapped.get("time")):
        table.columns[0] = replace(first, heading=first.below, below="")
    roles: Roles = {}
    for role, heading in mapped.items():
        if heading and (column := table.find(heading)) is None:
            raise table.lacks(heading, f"observations.columns.{role}")
        if heading and column:
            roles[role] = column
    usual = _TIMING | {role: (role,) for role in (_WHOSE if source.bare else (*_USUAL, *_OTHERS))}
    taken = {fold(name) for name in (*options.variables, *source.stations)}
    for role, headings in usual.items():
        if role in mapped or (role in _OTHERS and fold(role) in taken):
            continue
        if (column := table.find(*headings)) and column not in roles.values():
            roles[role] = column
    if "statistic" not in mapped and "span" not in roles and options.span is None:
        roles.pop("statistic", None)
    if "span" in roles and "span" not in mapped:
        source.note('its column of spans gives the time that each reading covers. If not, set columns.span = "".')
    if not {"time", "date"} & set(roles) and (parts := date_parts(table)):
        roles |= {"time": from_parts(parts)} | {f"part {i}": part for i, part in enumerate(parts)}
    add_hours(table, roles, source)
    if "unit" not in mapped and (units := _unit_column(table, roles, taken)):
        roles["unit"] = units
    for role in ("x", "y", "z", "index"):
        if role in roles and role not in mapped:
            _doubt(role, roles, table, source)
    return roles


def _unit_column(table: Table, roles: Roles, taken: set[str]) -> Column | None:
    """A column headed unit may as well number instruments."""
    spare = (c for c in table.columns if c not in roles.values() and fold(c.heading) in _UNITS - taken)
    return next((column for column in spare if any(map(names_unit, column.distinct()[1][:100]))), None)


def add_hours(table: Table, roles: Roles, source: Source) -> None:
    """Make the hours that stand beside whole days the rows' time of day."""
    options, date, time = source.options, roles.get("date"), roles.get("time")
    if options.columns.time == "" or re.search("%[HIXc]", options.date_format or "") or "hour 0" in roles:
        return
    taken = {fold(name) for name in (*options.variables, *source.stations)}
    spare = [column for column in table.columns if column not in roles.values() and fold(column.heading) not in taken]
    if options.time_unit:
        if date and not time and (hours := clock_columns(spare)):
            mend = 'Write the dates as 2024-03-01, or set time = "" to ignore the hours.'
            raise InputError(
                f"{table.path} has hours under {hours[0].heading!r}, beside dates that are numbers. {mend}",
                "observations.columns",
            )
        return
    if date and time:
        parts = clock_columns([time, *spare])
        if clock_time(time.first()) or (parts[:1] != [time] and not (options.columns.date or _recurs(time, date))):
            return
        parts = parts if parts[:1] == [time] else [time]
    else:
        date, parts = date or time, clock_columns(spare)
    days = None if date is None or not parts else date if options.date_format else as_days(date)
    if date is None or days is None:
        return
    if (clock := as_clock(parts)) is None:
        if parts[0] is not time and _recurs(parts[0], date):
            mend = 'Mend it, or set time = "" to ignore the column.'
            raise InputError(
                f"{table.path}: {parts[0].heading!r} holds what is no hour from 0 to 24. {mend}", "observations.columns"
            )
        return
    roles |= {"date": days, "time": clock, "day": date} | {f"hour {i}": part for i, part in enumerate(parts)}
    source.note(f'{parts[0].heading!r} was read as the time of day. If it is not, set columns = {{ time = "" }}.')
    if source.bare and "stamp" not in options.model_fields_set and "24:00:00" in clock.distinct()[1]:
        source.note('its hours run to 24. If each value is of the hour that ends then, set stamp = "end".')


def _recurs(time: Column, date: Column) -> bool:
    """Whether a time comes on several dates, or is written as 0600, which model times do not and are not."""
    (times, texts), dates = time.distinct(), date.distinct()[0]
    pairs = np.unique(times.astype(np.int64) * (dates.max() + 1) + dates)
    return len(pairs) > len(texts) or any(re.fullmatch(r"0\d{3}", text) for text in texts)


def _doubt(role: str, roles: Roles, table: Table, source: Source) -> None:
    """A column headed X may be a flag, and one headed index may count the rows."""
    column = roles[role]
    if role != "index" and _is_flag(column) and any(_is_flag(c) for c in table.columns if c not in roles.values()):
        source.note(f"{column.heading!r} is one of several flags of 0 and 1, and was not read as a position.")
        del roles[role]
        return
    station = None if "station" in roles or source.options.station else source.own_station()
    if station and (_counts_rows(column) if role == "index" else _is_flag(column)):
        raise InputError(
            f"{table.path}: is the column {column.heading!r} the readings' place, or do they lie at the station "
            f'{station!r}? Set {role} = "{column.heading}" for the column, or {role} = "" for the station.',
            "observations.columns",
        )


def _is_flag(column: Column) -> bool:
    lettered = len(column.heading) == 1 and column.heading.isupper()
    return lettered and all(cell in ("", "0", "1") or cell.isalpha() for cell in column.distinct()[1])


def _counts_rows(column: Column) -> bool:
    cells = column.distinct()[1]
    return len(cells) == len(column.lines) > 2 and any(
        all(cell == str(row) for row, cell in enumerate(cells, first)) for first in (0, 1)
    )


def time_column(roles: Roles, source: Source) -> Column:
    """The time, with its date if that has a column of its own."""
    if "time" in roles and not source.options.columns.date and not clock_time(roles["time"].first()):
        roles.pop("date", None)
    return joined(roles["date"], roles.get("time")) if "date" in roles else roles["time"]


def find_by_content(table: Table, roles: Roles, values: list[Column], source: Source) -> None:
    """Add the roles that only columns left over can have: the zone, the depth, and the signs of limits."""
    options, used = source.options, {*roles.values(), *values}
    spare = [column for column in table.columns if column not in used]
    if "zone" not in roles and options.columns.zone is None and (zone := zone_column(spare)):
        roles["zone"] = zone
    if source.bare:
        return
    if "z" not in roles and options.columns.z is None and source.heights:
        found = [column for column in spare if fold(split_unit(column.heading)[0]) in VERTICAL]
        if len(found) > 1:
            raise InputError(
                f"{table.path} has both {found[0].heading!r} and {found[1].heading!r}. Say which is the readings' "
                f'vertical place: z = "{found[0].heading}", or z = "" for neither.',
                "observations.columns",
            )
        roles.update(zip("z", found, strict=False))
    if "censored" not in roles and options.columns.censored is None and len(values) == 1:
        for column in spare:
            if any("<" in c or ">" in c for c in column.chunks) and set(column.distinct()[1]) <= {"", "<", ">", "="}:
                roles.setdefault("censored", column)


def coded(column: Column, meanings: dict[str, int]) -> Ints:
    """The number that each cell's word stands for; 0 for an empty cell."""
    codes, words = column.distinct()
    numbers = [meanings.get(word.lower(), None if word else 0) for word in words]
    if None in numbers:
        reason = f"is none of {', '.join(meanings)}. Mend it, or leave it empty."
        raise column.refuse(int(np.argmax(codes == numbers.index(None))), reason)
    return np.array(numbers, np.int8)[codes]
