"""Stations: their table, and what it says of each reading."""

from dataclasses import replace
from typing import Any

import numpy as np

from pda.errors import InputError, suggest
from pda.io.clock import Clock
from pda.io.quantity import Place
from pda.io.tables.header import ANGLES, Expected, fold
from pda.io.tables.numbers import Numbers
from pda.io.tables.sheets import is_workbook, table_text
from pda.io.tables.spelling import label_of, library_of
from pda.io.tables.table import Codes, Column, Table, read_table
from pda.observations.readers.headings import stated_unit
from pda.observations.readers.horizontal import as_headed
from pda.observations.readers.settings import FileSettings, Station
from pda.observations.readers.source import listed
from pda.observations.readers.vertical import HEADINGS, measured
from pda.observations.readings import Readings
from pda.settings import validate

_ROLES = ("station", "x", "y", "z", "extent_x", "extent_y", "index", "variable", "error", "offset")
_WITH_UNITS = ("error", "offset")
_NAME_THEM = 'Name the positions with stations_columns = { x = "...", y = "..." }.'


class _Listed(Station):
    """A station of a table, whose headings say what its x, y and z measure, and the units of its error and offset."""

    vertical: int | None = None
    z_unit: float | None = None
    place: Place = Place()
    error_units: str = ""
    offset_units: str = ""


def known_stations(settings: FileSettings, notes: list[str], heights: bool) -> dict[str, Station]:
    """The stations of ``stations_file``, with what ``stations`` says laid over them key by key."""
    stations = {} if settings.stations_file is None else _read_stations(settings, notes, heights)
    for name, station in settings.stations.items():
        given = station.model_dump(exclude_defaults=True)
        if "x" in given or "index" in given:
            given = {"x": None, "y": None, "index": None} | given
            given |= {"place": Place()} if name in stations else {}
        given |= {f"{role}_units": "" for role in _WITH_UNITS if role in given}
        stations[name] = stations[name].model_copy(update=given) if name in stations else station
    return stations


def listed_places(file: str, notes: list[str], heights: bool) -> dict[str, Station]:
    """A table of stations by itself. Where it has no names, they are those of its lines."""
    try:
        return _read_stations(FileSettings.model_construct(stations_file=file), notes, heights, numbered=True)
    except InputError as error:
        raise InputError(error.message.replace(_NAME_THEM, "Head the positions x and y.")) from None


def _read_stations(
    settings: FileSettings, notes: list[str], heights: bool, numbered: bool = False
) -> dict[str, Station]:
    file: Any = settings.stations_file
    sheet, key = settings.stations_sheet, "observations.stations_sheet"
    path, mapped = label_of(file), settings.stations_columns.model_dump(exclude_none=True)
    if sheet is not None and not is_workbook(file):
        raise InputError(f"{path} is no workbook, so this does not apply; remove it.", key)
    if library_of(file) == "xarray":
        file = file.to_dataframe()
    text, separator = table_text(file, notes, settings.encoding, settings.decimal, sheet, key)
    table = read_table(text, path, separator, Expected([*_ROLES, *filter(None, mapped.values())]), notes)
    if not len(table.lines):
        raise InputError(f"{path} has a header (line {table.header_line}) but no stations below it.")
    columns = _columns(table, mapped if heights else {"z": ""} | mapped)
    vertical = measured(columns["z"]) if "z" in columns else {}
    numeric = {role: column for role, column in columns.items() if role not in ("station", "variable")}
    numbers = Numbers(numeric.values(), table.separator, settings.decimal if table.separator != "," else None)
    read = {role: numbers.read(column) for role, column in numeric.items()}
    stated = vertical | {"place": as_headed(columns, read)}
    stated |= {f"{role}_units": stated_unit(columns[role])[0] for role in _WITH_UNITS if role in columns}
    cells: dict[str, list[Any]] = {}
    for role, column in columns.items():
        if role in numeric:
            cells[role] = [None if np.isnan(each) else each for each in read[role].tolist()]
        else:
            codes, names = column.names()
            cells[role] = [names[code] if code >= 0 else None for code in codes]
    if numbered and any(columns["station"] is column for role, column in columns.items() if role != "station"):
        cells["station"] = [f"line {line}" for line in table.lines]
    stations: dict[str, Station] = {}
    for row, name in enumerate(cells.pop("station")):
        try:
            station = validate(_Listed, {k: v[row] for k, v in cells.items() if v[row] is not None} | stated, "")
        except InputError as error:
            raise InputError(f"{path}, line {table.lines[row]}: {error}") from None
        if name is None or stations.setdefault(name, station) != station:
            raise columns["station"].refuse(row, "must name one station, listed once. Mend or delete the row.")
    return stations


def _columns(table: Table, mapped: dict[str, str]) -> dict[str, Column]:
    columns = {}
    for role in _ROLES:
        if mapped.get(role) == "":
            continue
        if column := table.find(*([mapped[role]] if role in mapped else ["z", *HEADINGS] if role == "z" else [role])):
            columns[role] = column
        elif role in mapped:
            raise table.lacks(mapped[role], f"observations.stations_columns.{role}")
    if not set(columns) - {"station"} and all(degrees := [table.find(*each) for each in ANGLES.values()]):
        columns |= {role: column for role, column in zip("xy", degrees, strict=True) if column}
    if not set(columns) - {"station"}:
        raise table.lacks("x", "observations.stations_columns", _NAME_THEM)
    return {"station": table.columns[0]} | columns


def _loosely(name: str) -> str:
    """A spreadsheet drops the leading zeros of a name such as 02177000."""
    return name.lstrip("0") if name.isdigit() else fold(name)


def respell(readings: Readings, stations: dict[str, Station]) -> Readings:
    """Give each station its spelling in ``stations``, where the file's differs only in case or spacing."""
    spellings: dict[str, list[str]] = {}
    for name in stations:
        spellings.setdefault(_loosely(name), []).append(name)
    names, codes = Codes(), []
    for name in readings.stations:
        near = spellings.get(_loosely(name), [])
        codes.append(names[near[0] if len(near) == 1 else name])
    return replace(readings, station=np.array([*codes, -1], np.int32)[readings.station], stations=tuple(names))


def stated_units(readings: Readings, stations: dict[str, Station]) -> dict[str, list[str]]:
    """Of "error" and "offset", if the table of stations states it: the unit for each of the readings' stations."""
    own = [vars(stations[name]) if name in stations else {} for name in readings.stations]
    units = {role: [each.get(f"{role}_units", "") for each in own] for role in _WITH_UNITS}
    return {role: each for role, each in units.items() if any(each)}


def apply_stations(
    readings: Readings,
    stations: dict[str, Station],
    variable: str | None,
    error: float | None,
    notes: list[str],
    factors: dict[str, Any] | None = None,
) -> Readings:
    """A station's x, y or index replaces the file's. Of all else, a row's own comes first, then its station's.

    ``factors`` bring the stations' "error" and "offset" to each reading's unit.
    """
    factors = dict.fromkeys(_WITH_UNITS, 1.0) | (factors or {})
    own = [stations.get(name, Station.model_construct()) for name in (*readings.stations, None)]  # type: ignore[arg-type]

    def by_reading(values: list[Any], absent: Any) -> Any:
        return np.array([absent if value is None else value for value in values])[readings.station]

    changes: dict[str, Any] = {}
    placed = by_reading([each.x is not None or each.index is not None for each in own], False)
    if placed.any():
        if (placed & (~np.isnan(readings.x) | (readings.index >= 0))).any():
            notes.append(f"{readings.sources[0]}: the stations' positions replace those in the file.")
        for name, absent in (("x", np.nan), ("y", np.nan), ("index", -1)):
            given = by_reading([getattr(each, name) for each in own], absent)
            changes[name] = np.where(placed, given, getattr(readings, name))
        places = [each.place if isinstance(each, _Listed) else Place() for each in own]
        for place in dict.fromkeys(places):
            readings = readings.at(place, placed & by_reading([each == place for each in places], False))
    for name in ("z", "extent_x", "extent_y"):
        if any(getattr(each, name) is not None for each in own):
            given, stated = by_reading([getattr(each, name) for each in own], np.nan), getattr(readings, name)
            changes[name] = np.where(np.isnan(stated), given, stated)
    for name in ("vertical", "z_unit") if "z" in changes else ():
        absent = getattr(Readings.of(1), name)[0]
        given = by_reading([getattr(each, name, None) for each in own], absent).astype(absent.dtype)
        changes[name] = np.where(np.isnan(readings.z), given, getattr(readings, name))
    errors = by_reading([each.error for each in own], np.nan) * factors["error"]
    errors = np.where(np.isnan(errors), np.nan if error is None else error, errors)
    changes["error"] = np.where(np.isnan(readings.error), errors, readings.error)
    if any(each.offset for each in own):
        changes["value"] = readings.value + by_reading([each.offset for each in own], 0.0) * factors["offset"]
    if (readings.variable < 0).any():
        names = Codes({name: code for code, name in enumerate(readings.variables)})
        wanting = set(np.unique(readings.station[readings.variable < 0]) % len(own))
        labels = [(each.variable or variable) if i in wanting else None for i, each in enumerate(own)]
        codes = by_reading([names[label] if label else -1 for label in labels], -1)
        changes["variable"] = np.where(readings.variable < 0, codes, readings.variable).astype(np.int32)
        changes["variables"] = tuple(names)
    return replace(readings, **changes)


def refuse_unknown(readings: Readings, row: int, stations: dict[str, Station], lacking: str) -> None:
    """Refuse a reading that lacks something because its station is none of those known."""
    if readings.station[row] < 0 or (name := readings.stations[readings.station[row]]) in stations:
        return
    raise InputError(
        f"{readings.where(row)}: the station {name!r} is not among those listed, so its readings have no {lacking}. "
        f"{_nearest(name, readings, stations)} Mend its spelling, add it, or leave its rows out with `where`.",
        "observations.stations",
    )


def _nearest(name: str, readings: Readings, stations: dict[str, Station]) -> str:
    """A station that has no readings is the likeliest to be meant."""
    silent = set(stations) - set(readings.stations)
    if (hint := suggest(name, silent)).startswith("Did"):
        return hint
    return suggest(name, stations) + (f" No reading is from {listed(sorted(silent))}." if silent else "")


def check_names(
    readings: Readings, stations: dict[str, Station], settings: FileSettings, clock: Clock, notes: list[str]
) -> None:
    """Where the stations give the places, a reading in the run's span from an unknown station has none."""
    read = set(readings.stations)
    if silent := [name for name in settings.stations if name not in read]:
        notes.append(f"These stations have no readings: {listed(silent)}.")
    if not stations or read <= set(stations) or any(s.x is None and s.index is None for s in stations.values()):
        return
    placed = ~np.isnan(readings.x) | (readings.index >= 0)
    lost = np.array([name not in stations for name in readings.stations] + [False])[readings.station] & ~placed
    lost &= ~np.isnan(readings.value) & (readings.time >= clock.start)
    lost &= readings.time <= (np.inf if clock.end is None else clock.end)
    if placed.any():  # a variable that no reading has a place in may be a single number, and need none
        lost &= np.isin(readings.variable, readings.variable[placed])
    if lost.any():  # a model that observes by itself needs no places, so only a likely slip is refused here
        name = readings.stations[readings.station[row := int(np.argmax(lost))]]
        if set(stations) - read or suggest(name, stations).startswith("Did"):
            refuse_unknown(readings, row, stations, "place")
        notes.append(f"{readings.where(row)}: the station {name!r} is not among those listed, and has no place.")
