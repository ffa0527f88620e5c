"""A reading's z against its field's vertical axis: whether it needs one, and its direction and unit."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pda.errors import InputError
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.readings import Readings, Vertical
from pda.state.fields import Field
from pda.state.geometry import Geometry
from pda.state.levels import unit_of

log = logging.getLogger("pda")

#: For each kind of z that is a length: which way it grows, and what it counts from.
_MEASURED = {
    Vertical.HEIGHT: ("up", ""),
    Vertical.DEPTH: ("down", "surface"),
    Vertical.HEIGHT_ABOVE_SURFACE: ("up", "surface"),
    Vertical.ALTITUDE: ("up", "datum"),
    Vertical.DEPTH_BELOW_DATUM: ("down", "datum"),
    Vertical.HEIGHT_ABOVE_FLOOR: ("up", "floor"),
}


def kind_of(positive: str | None, origin: str = "") -> Vertical:
    """Of lengths that grow "up" or "down" from the "surface", the "datum" or the "floor", as far as that is known."""
    usual = {"up": Vertical.HEIGHT, "down": Vertical.DEPTH, None: Vertical.AS_GRID}[positive]
    return next((kind for kind, meant in _MEASURED.items() if meant == (positive, origin)), usual)


def by_direction(vertical: Ints) -> Ints:
    """These kinds of z as plain heights and depths, whatever they count from."""
    return np.array([kind_of(_MEASURED[kind][0]) if kind in _MEASURED else kind for kind in Vertical], np.int8)[
        vertical
    ]


def turned(vertical: Ints, positive: str) -> Ints:
    """These kinds of z, said to grow in the direction ``positive``. Pressures stay."""
    kinds = [kind_of(positive, _MEASURED.get(kind, ("", ""))[1]) for kind in Vertical]
    return np.where(vertical == Vertical.PRESSURE, vertical, np.array(kinds, np.int8)[vertical])


def with_heights(readings: Readings, live: Bools, fields: Mapping[str, Field]) -> Readings:
    """The readings with each z along its own field's axis. ``live`` ones that do not suit their field are refused."""
    layered = [name for name, field in fields.items() if field.grid is not None and field.grid.z is not None]
    if not layered and not readings.has("z"):
        return readings
    z = readings.z.copy()
    for code, name in enumerate(readings.variables):
        rows = (readings.variable == code) & (readings.index < 0)
        if name in layered and (grid := fields[name].grid) is not None:
            _check_against(readings, rows & live, name, grid)
            _tell_what_is_taken(readings, rows & live, name, grid)
            z[rows] = along_axis(readings[rows], grid, fields[name].mask)
        else:
            _check_flat(readings, rows & live, name, layered)
    readings = readings.without("z", "vertical", "z_unit")
    return replace(readings, z=z) if layered else readings


def along_axis(readings: Readings, grid: Geometry, mask: Bools | None = None) -> Floats:
    """The readings' z in the unit, the direction and from the zero of a grid's heights, as far as both state theirs."""
    z = readings.z
    if readings.has("z_unit") and (size := unit_of(grid.z_units).size) is not None:
        z = z * np.nan_to_num(readings.z_unit / size, nan=1.0)
    if not readings.has("vertical"):
        return z
    z, places = z.copy(), np.stack([readings.x, readings.y][: grid.ndim], axis=1)
    for kind, (positive, origin) in _MEASURED.items():
        if not (rows := readings.vertical == kind).any():
            continue
        if grid.positive is not None:
            z[rows] = z[rows] if positive == grid.positive else 0 - z[rows]
        elif positive == "down" and np.nanmax(grid.z) <= 0:
            z[rows] = 0 - np.abs(z[rows])  # levels below zero can only be heights, whichever sign a depth is given
        if origin in (grid.origins or ()):
            rows &= np.isfinite(places).all(axis=1)
            z[rows] += np.nan_to_num(grid.origin_at(origin, places[rows], mask))
    return z


def unsuited(readings: Readings, rows: Bools, grid: Geometry) -> tuple[int, str, str] | None:
    """The first of ``rows`` whose z cannot be brought to the grid's axis, with words for it and for the levels."""
    unit, pressures = unit_of(grid.z_units), readings.vertical == Vertical.PRESSURE
    rows = rows & ~np.isnan(readings.z)
    if not grid.z_units:
        unlike = pressures & (grid.positive == "up")
    else:
        unlike = (readings.vertical != Vertical.AS_GRID) & ((pressures != unit.pressure) | (unit.size is None))
    found = [(f"in {grid.z_units!r}" if grid.z_units else "heights", unlike)]
    for kind, (_, origin) in _MEASURED.items():
        # A grid that says nothing has its surface and its datum at 0, but not its floor. Depths are always from 0.
        unknown = np.isnan((grid.origins or {}).get(origin, np.nan if origin == "floor" else 0.0)).all()
        if unknown and kind != Vertical.DEPTH:
            found.append((f"not measured from the {origin}, whose height is not given", readings.vertical == kind))
    for levels, wrong in found:
        if (wrong := wrong & rows).any():
            words = Vertical(readings.vertical[row := int(wrong.argmax())]).name.lower().replace("_", " ")
            return row, f"{'an' if words[0] == 'a' else 'a'} {words}", levels
    return None


def _check_against(readings: Readings, rows: Bools, name: str, grid: Geometry) -> None:
    if grid.levels > 1 and (wrong := rows & np.isnan(readings.z)).any():
        raise InputError(
            f"{readings.where(int(wrong.argmax()))}: this reading has no z, but {name!r} has levels from "
            f"{np.nanmin(grid.z):g} to {np.nanmax(grid.z):g}. Add a column z, depth, height or pressure."
        )
    if readings.has("vertical") and (found := unsuited(readings, rows, grid)):
        row, kind, levels = found
        raise InputError(
            f"{readings.where(row)}: this reading's z is {kind}, but the levels of {name!r} are {levels}. "
            "Convert it, and give it in a column z."
        )


def _tell_what_is_taken(readings: Readings, rows: Bools, name: str, grid: Geometry) -> None:
    unknown = grid.positive == "up" and np.isnan((grid.origins or {}).get("surface", np.nan)).all()
    if unknown and (readings.vertical[rows] == Vertical.DEPTH).any() and (top := np.nanmax(grid.z)) > 0:
        log.warning(f"nothing gives the surface of {name!r}, so depths count from z = 0, though it reaches {top:g}.")
    sizes, own = np.unique(readings.z_unit[rows & ~np.isnan(readings.z_unit)]), unit_of(grid.z_units).size
    if own is not None and (sizes != own).any():
        log.info(f"The z of the readings of {name!r} was converted to {grid.z_units}.")
    elif not grid.z_units and (sizes != 1).any():
        log.warning(f"the levels of {name!r} state no unit, and are taken to be in that of its readings' z.")


def _check_flat(readings: Readings, rows: Bools, name: str, layered: list[str]) -> None:
    """Beside fields with levels, one with none lies at the surface, so it takes a z of 0, or none."""
    if not (given := rows & (np.nan_to_num(readings.z) != 0)).any():
        return
    row = int(given.argmax())
    if layered:
        raise InputError(
            f"{readings.where(row)}: this reading has z = {readings.z[row]:g}, but {name!r} has no vertical levels "
            f"or heights. Leave its z empty or 0, or name a variable with levels: {', '.join(layered[:10])}."
        )
    kind = "z" if readings.vertical[row] == Vertical.AS_GRID else Vertical(readings.vertical[row]).name.lower()
    log.warning(f"{name!r} has no levels, so the {kind.split('_')[0]} of its {given.sum():,} readings is not used.")
