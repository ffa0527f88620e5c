"""From a file of any kind that readings come from to the rows of a series."""

import re
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

import numpy as np

from pda.errors import InputError, suggest
from pda.forcing.intervals import Records
from pda.forcing.rows import Rows, only_times, records_of, rows_of
from pda.forcing.settings import ForcingSettings
from pda.io.quantity import Quantity, is_direction
from pda.io.tables.header import fold
from pda.io.tables.spelling import Spelling
from pda.io.tables.table import Column, Table
from pda.io.units import linear_map
from pda.observations.readers.assembly import Series, assemble
from pda.observations.readers.conversion import Wanted, in_model_units
from pda.observations.readers.files import holds_netcdf, read_file
from pda.observations.readers.roles import Roles, add_hours, find_roles, open_table
from pda.observations.readers.settings import Columns, OneFile
from pda.observations.readers.source import Found, Source, listed

if TYPE_CHECKING:
    from pda.forcing.frames import Frames


def read_rows(
    name: str,
    settings: ForcingSettings,
    unit: str,
    notes: list[str],
    values: bool = True,
    by_hand: bool = False,
    wanted: str = "",
) -> Rows:
    """Without ``values``, only the times are to be relied on. ``by_hand`` says that the model has a factor for it.

    ``wanted`` are the units in which the model reads it, if it says.
    """
    if settings.direction is None and is_direction(Quantity("", settings.units or "", name)):
        settings = settings.model_copy(update={"direction": True})
    try:
        source = source_of(settings, unit, notes, by_hand)
        records, frames = _read(settings, source, values)
        return (
            rows_of(records, frames, settings, source, name, wanted)
            if values
            else only_times(records, settings, source)
        )
    except InputError as error:
        key = (error.key or "observations.file").removeprefix("observations.")
        key = {"variables": "column", "columns.value": "column", "stations": "station"}.get(key, key)
        raise InputError(error.message, f"forcing.{name}.{key}") from None


def source_of(settings: ForcingSettings, unit: str, notes: list[str], by_hand: bool = False) -> Source:
    shared = {key: getattr(settings, key) for key in (*Spelling.model_fields, "file", "absent", "stamp")}
    columns = Columns.model_construct(
        **settings.columns.model_dump(include=set(Columns.model_fields) - {"x", "y", "z"})
    )
    options = OneFile.model_construct(settings.model_fields_set & set(shared), **shared, columns=columns)
    return Source(
        options=options, unit=unit, notes=notes, heights=False, bare=True, by_hand=by_hand or settings.by_hand
    )


def _read(settings: ForcingSettings, source: Source, values: bool) -> "tuple[Records, Frames | None]":
    column, is_table = settings.column, False
    if holds_netcdf(source):
        from pda.forcing.netcdf import read_along_time

        if read := read_along_time(settings, source, values):
            return read
    for key in settings.keys_of_maps:
        raise InputError(f"{source.path} holds no maps, so this does not apply.", f"observations.{key}")
    if isinstance(column, str):
        named: dict[str, Any] = {"variables": {column: column}}
        if settings.format == "noaa":
            named = {"columns": source.options.columns.model_copy(update={"value": column})}
        source = replace(source, options=source.options.model_copy(update=named))

    def read_table(text: str, source: Source) -> Found:
        nonlocal is_table
        is_table = True
        return _read_table(text, source, settings)

    found = _of_one_station(read_file(source, read_table), settings.station, source.path)
    quantity = _first_described(found, settings, source)
    alike = None if source.by_hand or not values else Wanted([quantity], np.zeros(len(found.readings), int))
    readings = in_model_units(found, source, alike, quiet=not values)
    if readings.has("censored") and readings.censored.any():
        where = readings.where(int(np.argmax(readings.censored != 0)))
        raise InputError(f"{where}: forcing needs a value, and this is only a limit. Write a number.")
    if not is_table and (len(readings.variables) > 1 or isinstance(column, list)):
        raise InputError(f"name one of the quantities in {source.path}.", "observations.variables")
    return records_of(readings, found.dated, quantity, source.unit), None


def _first_described(found: Found, settings: ForcingSettings, source: Source) -> Quantity:
    """That of the first value. A unit that is only guessed is dropped if it does not suit the key `units`."""
    codes = found.codes[~np.isnan(found.readings.value)]
    if not len(codes) or codes[0] < 0:
        return Quantity(source.path)
    first = found.described[codes[0]]
    if first.guessed and not linear_map(first.value.units, settings.units or ""):
        return replace(first.value, units="")
    return first.value


def _read_table(text: str, source: Source, settings: ForcingSettings) -> Found:
    """The values, each with its member's series as its variable."""
    wanted = [settings.column] if isinstance(settings.column, str) else settings.column or []
    source = replace(source, options=source.options.model_copy(update={"variables": {}}))
    table = open_table(text, source, *wanted)
    roles = find_roles(table, source)
    quantity = roles.pop("variable", None)
    if quantity and len(wanted) == 1 and "value" in roles and not table.find(*wanted):
        where = {**source.options.where, quantity.heading: wanted[0]}
        only = replace(source, options=source.options.model_copy(update={"where": where}))
        return _read_table(text, only, settings.model_copy(update={"column": None}))
    if (heading := settings.columns.member) != "":
        if member := table.find(heading or "member"):
            roles["variable"] = member
        elif heading:
            raise table.lacks(heading, "observations.columns.member")
    if not {"time", "date"} & set(roles):
        roles["time"] = table.columns[0]
        add_hours(table, roles, source)
    series = _series(table, roles, wanted, [table.find(heading) for heading in source.options.where])
    if len(series) > 1 and "variable" in roles:
        raise InputError(
            f"{table.path} has a column of members, so name one column of values.", "observations.variables"
        )
    return assemble(table, roles, series, source)


def _series(table: Table, roles: Roles, wanted: list[str], picking: list[Column | None]) -> list[Series]:
    """The columns named, or matched by a * in a name; or else the one headed value, or the only one left."""
    taken = {*picking, *(column for role, column in roles.items() if role != "value")}
    spare = [column for column in table.columns if column.heading and column not in taken]
    columns = [] if wanted else [roles["value"]] if "value" in roles else spare
    if not wanted and len(columns) != 1:
        found = listed([column.heading for column in spare]) or "no column of values"
        raise InputError(f"{table.path} holds {found}. Name the one to read.", "observations.variables")
    for name in wanted:
        pattern = re.sub(r"[\[?]", r"[\g<0>]", fold(name))
        named = table.find(name)
        matched = [named] if named else [c for c in spare if "*" in name and fnmatchcase(fold(c.heading), pattern)]
        if not matched:
            raise table.lacks(name, "observations.variables")
        columns += matched
    return [Series(column, None, str(i) if len(columns) > 1 else None) for i, column in enumerate(columns)]


def _of_one_station(found: Found, station: str | None, path: str) -> Found:
    readings, key = found.readings, "observations.station"
    if station is None:
        if len(readings.stations) > 1:
            raise InputError(f"{path} holds the stations {listed(readings.stations)}; name one.", key)
        return found
    if station not in readings.stations:
        raise InputError(f"{path} has no station {station!r}. {suggest(station, readings.stations)}", key)
    return found[readings.station == readings.stations.index(station)]
