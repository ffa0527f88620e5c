"""Tables of readings: long (a row a reading) and wide (a column a gauge)."""

from dataclasses import replace

import numpy as np

from pda.errors import InputError, suggest
from pda.io.tables.header import fold, split_unit
from pda.io.tables.table import Codes, Column, Table
from pda.observations.readers.assembly import Series, assemble
from pda.observations.readers.roles import Roles, add_hours, find_roles, open_table
from pda.observations.readers.source import Found, Source


def read_delimited(text: str, source: Source) -> Found:
    table = open_table(text, source)
    roles, options = find_roles(table, source), source.options
    known = {fold(name) for name in source.stations}
    gauges = any(_station_of(column.heading, known) for column in table.columns)
    if options.format == "wide" or (not options.format and gauges and not {"value", "station"} & set(roles)):
        if "time" not in roles and "date" not in roles and not _station_of(table.columns[0].heading, known):
            roles["time"] = table.columns[0]
            add_hours(table, roles, source)
        elif not {"time", "date"} & set(roles) and not source.needs_time:
            roles["time"] = _default_times(table, source)
        return assemble(table, roles, _gauges(table, roles, known, source), source)
    if "time" not in roles and "date" not in roles:
        if source.needs_time:
            raise _lacks_role(table, "time", ", or set `header` if that line is no header")
        roles["time"] = _default_times(table, source)
    if "value" in roles:
        return _renamed(assemble(table, roles, [Series(roles["value"])], source), roles, source)
    if not options.variables:
        raise _lacks_role(table, "value", ', or set format = "wide" if each gauge has a column' + _near(table, source))
    spare = {column.heading: column for column in table.columns if column not in roles.values()}
    series = [Series(spare[label], None, name) for label, name in source.choose(list(spare)).items()]
    return assemble(table, roles, series, source, report_unread=False)


def _default_times(table: Table, source: Source) -> Column:
    time = f"{source.default_time:.17g}".replace(".", source.options.decimal or ".")
    return Column(table.path, "time", "", table.lines, ["\0".join([time] * len(table.lines))])


def _lacks_role(table: Table, role: str, otherwise: str = "") -> InputError:
    mend = f'Name the right one with columns = {{ {role} = "..." }}{otherwise}.'
    return table.lacks(role, "observations.columns", mend)


def _near(table: Table, source: Source) -> str:
    for column in table.columns[1:50]:
        if (hint := suggest(column.heading, source.stations[:1000])).startswith("Did"):
            return f". No station is named {column.heading!r} ({hint[0].lower()}{hint[1:]})"
    return ""


def _station_of(heading: str, known: set[str]) -> str | None:
    return next((name for name in (heading, split_unit(heading)[0]) if fold(name) in known), None)


def _gauges(table: Table, roles: Roles, known: set[str], source: Source) -> list[Series]:
    """The columns of a wide table. A second level of headings tells apart those of one gauge."""
    found, heading = [], ""
    for column in table.columns:
        heading = column.heading or (heading if column.below else "")
        station = _station_of(heading, known) if known else split_unit(heading)[0]
        if station and column not in roles.values():
            found.append(Series(column, station, split_unit(column.below)[0]))
    if not found:
        raise table.lacks(
            source.stations[0] if known else "G1", "observations.stations", f"Head one with it{_near(table, source)}."
        )
    if len({(series.station, series.variable) for series in found}) < len(found):
        stations = [series.station for series in found]
        twice = next(station for station in stations if stations.count(station) > 1)
        where = f"{table.path}, line {table.header_line}"
        raise InputError(f"{where}: several columns are headed {twice!r}. Rename or delete all but one.")
    if len({series.station for series in found}) == len(found) and not source.options.variables:
        return [replace(series, variable=None) for series in found]
    chosen = source.choose(list(dict.fromkeys(series.variable or "" for series in found)))
    return [replace(each, variable=chosen[each.variable]) for each in found if each.variable in chosen]


def _renamed(found: Found, roles: Roles, source: Source) -> Found:
    """A long table's readings of the listed ``variables``, under the model's names."""
    if not source.options.variables:
        return found
    readings = found.readings
    if not readings.variables:
        readings = replace(readings, variable=np.zeros_like(readings.variable), variables=(roles["value"].heading,))
    chosen, names = source.choose(readings.variables), Codes()
    codes = [names[chosen[label] or ""] if label in chosen else -1 for label in readings.variables]
    variable = np.array([*codes, -1], np.int32)[readings.variable]
    renamed = replace(readings, variable=variable, variables=tuple(names))
    return replace(found, readings=renamed)[(variable >= 0) | (readings.variable < 0)]
