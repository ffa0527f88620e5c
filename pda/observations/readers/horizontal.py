"""What a table's x and y are, from their headings."""

import logging
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.projections import DEGREES, could_be_degrees
from pda.io.quantity import Place
from pda.io.tables.header import ANGLES, fold, split_unit
from pda.io.tables.numbers import Numbers
from pda.io.tables.table import Column, Table
from pda.io.units import factor
from pda.numerics.arrays import Floats
from pda.observations.readers.headings import unit_or_ending

log = logging.getLogger("pda")

_SUFFIXES = ("m", "km", "cm", "mm", "ft", "metres", "meters", "feet", "rad")
_BACKWARDS = {"x": ("w", "west"), "y": ("s", "south")}


def _words(text: str) -> list[str]:
    return fold(text.replace("°", " ")).split()


def _units(column: Column) -> str:
    """Those of "x (km)", of "x_km", or in the row below; nothing unless they are a length or an angle."""
    units = unit_or_ending(column, _SUFFIXES)
    return units if units and (factor(units, "m") or factor(units, "degree")) else ""


def _angle(column: Column) -> str | None:
    """ "x" if it is headed as a true longitude, and "y" as a latitude."""
    words = set(_words(split_unit(column.heading)[0]))
    if words & {"rot", "rotated", "grid"} or factor(_units(column), "m"):
        return None
    return next((angle for angle, headings in ANGLES.items() if words & set(headings)), None)


def as_headed(columns: dict[str, Column], numbers: dict[str, Any]) -> Place:
    """The place of the roles x and y. In ``numbers``, by role, y and the extents are brought to the unit of x."""
    if "x" not in columns:
        return Place()
    angles, units = [_angle(columns[role]) for role in "xy" if role in columns], _units(columns["x"])
    if angles == ["y", "x"]:
        log.warning(f"x is {columns['x'].heading!r} and y is {columns['y'].heading!r}. On a map, x is the longitude.")
    units = "degree" if angles[0] == "x" else units
    moved: dict[str, Any] = {role: numbers[role] for role in ("x", "y", "extent_x", "extent_y") if role in columns}
    for role in moved:
        if (own := _units(columns[role])) and units and own != units:
            if (scale := factor(own, units)) is None:
                raise InputError(
                    f"the columns {columns['x'].heading!r} and {columns[role].heading!r} are of unlike units."
                )
            moved[role] = moved[role] * scale
    if angles[0] != "x":
        numbers.update(moved)
        return Place("", units)
    if not could_be_degrees(moved["x"], moved.get("y")):
        return Place()
    for role in moved.keys() & _BACKWARDS.keys():  # "Longitude (°W)", unless the values already have their sign
        if set(_words(f"{' '.join(split_unit(columns[role].heading))} {columns[role].below}")) & set(_BACKWARDS[role]):
            moved[role] = moved[role] if (moved[role] < 0).any() else -moved[role]
    numbers.update(moved)
    return Place(DEGREES, "degree")


def spare_degrees(table: Table, spare: list[Column], decimal: str | None) -> tuple[list[Column], dict[str, Floats]]:
    """The one longitude and the one latitude among the ``spare`` columns, with their numbers; or else nothing."""
    found = [[each for each in spare if _angle(each) == angle] for angle in ANGLES]
    if [len(each) for each in found] != [1, 1]:
        return [], {}
    columns = {"x": found[0][0], "y": found[1][0]}
    try:
        reader = Numbers(columns.values(), table.separator, decimal)
        numbers = {role: reader.read(column) for role, column in columns.items()}
    except InputError:  # they were not asked for
        return [], {}
    if not as_headed(columns, numbers) or np.isnan(numbers["x"]).all():
        return [], {}
    return list(columns.values()), {"longitude": numbers["x"], "latitude": numbers["y"]}
