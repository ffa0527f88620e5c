"""From a table's columns, once it is known what each holds, to readings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pda.io.clock import MICROSECONDS, unit_named
from pda.io.tables.header import split_unit
from pda.io.tables.numbers import Numbers, without_limits
from pda.io.tables.table import MAX_READINGS, Codes, Column, Table, too_many
from pda.io.tables.times import Times, every_time, is_numeric, numeric_times, written_times
from pda.io.tables.timing import zone_in_titles
from pda.numerics.arrays import Floats, Ints
from pda.observations.readers.absent import fill_absent
from pda.observations.readers.headings import described
from pda.observations.readers.horizontal import as_headed, spare_degrees
from pda.observations.readers.roles import Roles, coded, find_by_content, find_roles, time_column
from pda.observations.readers.source import Described, Found, Source, listed
from pda.observations.readers.vertical import measured
from pda.observations.readings import Readings

_NUMERIC = ("error", "x", "y", "z", "extent_x", "extent_y", "span")
_STATISTICS = {"mean": 1, "average": 1, "sum": 2, "total": 2}
_SIDES = {"<": -1, ">": 1, "=": 0, "-1": -1, "1": 1, "0": 0}


@dataclass(frozen=True)
class Series:
    """A column of values, with the station, the variable and the unit of them all where the file gives those."""

    column: Column
    station: str | None = None
    variable: str | None = None
    units: str = ""


def assemble(table: Table, roles: Roles, series: list[Series], source: Source, report_unread: bool = True) -> Found:
    """A reading for each row and series, row by row."""
    if len(table.lines) * len(series) > MAX_READINGS:
        raise too_many(source.path)
    options, roles = source.options, dict(roles)
    time = time_column(roles, source)
    find_by_content(table, roles, [each.column for each in series], source)
    values, sides = zip(*(without_limits(each.column, options.missing) for each in series), strict=True)
    numeric = [*(roles[role] for role in (*_NUMERIC, "index") if role in roles), *values]
    numbers = Numbers([*numeric, *[time] * is_numeric(time, source)], table.separator, options.decimal, options.missing)
    rows, names = _by_row(table, roles, numbers, source)
    place, taken = as_headed(roles, rows), {*roles.values(), *(each.column for each in series)}
    spare = [] if source.bare or place.crs else [column for column in table.columns if column not in taken]
    beside, degrees = spare_degrees(table, spare, options.decimal)
    times = _times(table, roles, numbers, rows, source)
    rows |= _instants(times, rows, source) | degrees
    given = rows if len(series) == 1 else {name: each.repeat(len(series)) for name, each in rows.items()}
    given["value"] = np.stack([numbers.read(column, values=True) for column in values], axis=1).ravel()
    if any(side is not None for side in sides):
        given["censored"] = np.stack([np.zeros(len(table.lines)) if s is None else s for s in sides], axis=1).ravel()
    for role, labels in (("station", [s.station for s in series]), ("variable", [s.variable for s in series])):
        if any(labels):
            codes = Codes()
            given[role] = np.tile([codes[label] if label else -1 for label in labels], len(table.lines))
            names[role + "s"] = tuple(codes)
    if "error" in roles:
        _check_errors(given, roles["error"], len(series), numbers.markers, bool(options.relative_error))
    used = {*taken, *map(table.find, options.where), *beside * ("x" not in roles)}
    if (
        report_unread
        and not source.bare
        and (unread := [c.heading for c in table.columns if c not in used and c.heading])
    ):
        source.note(f"columns not read: {listed(list(dict.fromkeys(unread)))}.")
    readings = Readings.of(len(given["value"]), **given, **names).at(place)
    found = Found(readings, times.dated, *_described(table, roles, series), ended=times.periods is not None)
    if options.absent is not None:
        found = fill_absent(found, _all_instants(table, roles, times, rows, source), options.absent, source)
    return found


def _described(table: Table, roles: Roles, series: list[Series]) -> tuple[tuple[Described, ...], Ints | int]:
    """What the table says of its values, and each reading's position in that. A row's unit comes before a heading's."""
    by_row, units = roles["unit"].names() if "unit" in roles and len(series) == 1 else (np.full(1, -1), ())
    known: dict[Described, int] = {}
    codes = []
    for each in series:
        # Gauges and members that share a unit share a description, and so a note.
        alone = len(series) == 1 or not (each.station or (each.variable or "").isdigit())
        what = f"{table.path}: {each.column.heading!r}" if alone else table.path
        own = [described(each.column, roles.get("error"), what, unit) for unit in (*units, each.units)]
        codes.append([known.setdefault(one, len(known)) for one in own])
    if len(known) == 1:
        return tuple(known), 0
    return tuple(known), np.array(codes, np.int32).T[np.broadcast_to(by_row, len(table.lines))].ravel()


def _by_row(table: Table, roles: Roles, numbers: Numbers, source: Source) -> tuple[dict[str, Any], dict[str, Any]]:
    """What each row says of all its readings; and what holds for all rows, such as the names that codes stand for."""
    rows: dict[str, Any] = {role: numbers.read(roles[role], values=role == "z") for role in _NUMERIC if role in roles}
    names: dict[str, Any] = measured(roles["z"]) if "z" in roles else {}
    rows["line"] = table.lines
    if "index" in roles:
        rows["index"] = numbers.indices(roles["index"])
    for role in ("station", "variable"):
        if role in roles:
            rows[role], names[role + "s"] = roles[role].names()
    for role, what in (("span", "time that ends at the reading's"), ("extent_x", "box"), ("extent_y", "box")):
        if role in rows and (rows[role] < 0).any():
            raise roles[role].refuse(
                int(np.argmax(rows[role] < 0)), f"is negative: {role} is the length of the {what}."
            )
    if "span" in rows:
        stated = split_unit(roles["span"].heading)[1] or roles["span"].below or source.options.time_unit
        if unit := unit_named(stated or ""):
            rows["span"] = rows["span"] * MICROSECONDS[unit] / MICROSECONDS[source.unit]
    if "statistic" in roles:
        rows["statistic"] = coded(roles["statistic"], _STATISTICS)
    if "censored" in roles:
        rows["censored"] = coded(roles["censored"], _SIDES)
    return rows, names


def _times(table: Table, roles: Roles, numbers: Numbers, rows: dict[str, Any], source: Source) -> Times:
    time, options = time_column(roles, source), source.options
    if is_numeric(time, source):
        return numeric_times(
            time, roles.get("zone"), _instruments(rows) if options.time_unit else table.lines * 0, numbers, source
        )
    spanned = options.span is not None or "span" in rows
    # USGS dates a day's mean by that day, so its span cannot be the one that ends at the day's first midnight.
    days = options.format == "usgs" if spanned else options.statistic is not None
    return written_times(time, roles.get("zone") or zone_in_titles(table), _instruments(rows), source, days)


def _instants(times: Times, rows: dict[str, Any], source: Source) -> dict[str, Floats]:
    """The rows' times. A day, a week or a month is also their span, if they have a statistic and no other span."""
    if times.periods is None or times.ends is None:
        return {"time": times.times}
    lengths, options = times.ends - times.times, source.options
    spanned = options.span is not None or "span" in rows
    if not source.bare:
        hint = (
            ""
            if spanned or options.statistic
            else ' For the mean or the total over it, set statistic = "mean" or "sum".'
        )
        source.note(f"each {times.periods.kind}'s reading is at the {times.periods.kind}'s end.{hint}")
    if source.bare or (options.statistic and not spanned):
        return {"time": times.ends, "span": lengths / MICROSECONDS[source.unit]}
    return {"time": times.ends}


def _all_instants(table: Table, roles: Roles, times: Times, rows: dict[str, Any], source: Source) -> dict[str, Floats]:
    """Every time at the table's step, from its first to its last, also among the rows that `where` left out."""
    time = time_column(roles, source)
    if whole := table.whole:
        quiet = replace(source, notes=[])
        same = dict(zip(table.columns, whole.columns, strict=True))
        roles = find_roles(whole, quiet) | {role: same[column] for role, column in roles.items() if column in same}
        time, options = time_column(roles, quiet), source.options
        numbers = Numbers([time] * is_numeric(time, quiet), table.separator, options.decimal)
        whose = {role: roles[role].names()[0] for role in ("station", "variable") if role in roles}
        times = _times(
            whole, roles, numbers, {"line": whole.lines} | whose | {k: 0 for k in rows if k == "span"}, quiet
        )
    return _instants(every_time(times, time, source), rows, source)


def _instruments(rows: dict[str, Any]) -> Any:
    """A number for each row that is the same for rows of one place and variable."""
    codes = np.zeros(len(rows["line"]), np.int64)
    for role in ("station", "variable", "index", "x", "y", "z"):
        if role in rows:
            own = rows[role] + 1 if rows[role].dtype.kind == "i" else np.unique(rows[role], return_inverse=True)[1]
            codes = (codes * (int(own.max()) + 1) + own) % 2**31
    return codes


def _check_errors(given: dict[str, Any], column: Column, per_row: int, markers: list[float], relative: bool) -> None:
    errors = given["error"]
    errors[np.isin(errors, [marker for marker in markers if marker != 0])] = np.nan
    wrong = errors < 0 if relative else errors <= 0
    if (read := wrong & ~np.isnan(given["value"])).any():
        reason = "is not allowed: an error is a standard deviation, above 0. Mend it, or leave it empty."
        raise column.refuse(int(np.argmax(read)) // per_row, reason)
    errors[wrong] = np.nan
