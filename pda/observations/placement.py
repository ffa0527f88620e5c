"""Checking readings against the model, and deciding which of them can be used."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pda.errors import InputError, suggest
from pda.numerics.arrays import Bools
from pda.observations.horizontal import with_places
from pda.observations.operators import has_extent, in_domain
from pda.observations.readings import AS_STATED, Fate, Readings
from pda.observations.vertical import with_heights
from pda.state.fields import Field, Layout
from pda.state.geometry import Geometry, place_keys
from pda.state.network import Network


def place(readings: Readings, layout: Layout, fields: Mapping[str, Field]) -> Readings:
    """Refuse a reading that names nothing in the model, and mark those that lie outside its domain.

    Afterwards each reading that can be used has an index, or else a variable and that field's coordinates,
    in that field's own system and units.
    """
    _check_indices(readings, layout)
    live = readings.fate <= Fate.WITHHELD
    readings = _name_variables(readings, live, layout, fields)
    readings = with_places(readings, fields).without(*AS_STATED)
    live = readings.fate <= Fate.WITHHELD
    for code, name in enumerate(readings.variables):
        if name in fields:
            readings = _in_only_column(readings, code, fields[name].grid)
            readings = _at_named_nodes(readings, live & (readings.variable == code), fields[name].grid)
            _check_places(readings, live & (readings.variable == code), fields[name], layout)
    _check_extents(readings, live, fields)
    readings = with_heights(_with_one_spelling(readings, live, fields), live, fields)
    inside = np.ones(len(readings), dtype=bool)
    for first in range(0, len(readings), 2**18):
        rows = first + np.flatnonzero(live[first : first + 2**18])
        inside[rows] = in_domain(readings[rows], layout, fields)
    return readings.with_fate(~inside, Fate.OUTSIDE_DOMAIN)


def place_loosely(readings: Readings, layout: Layout) -> Readings:
    """For readings that pda does not predict, whose places only localize them: they may be of anything, and anywhere.

    One that names no field takes the coordinates of the field that has most of them.
    """
    _check_indices(readings, layout)
    if not layout.grids:
        return readings
    main = max(layout, key=lambda field: (field.grid.ndim, field.grid.z is not None) if field.grid else (0, False))
    unnamed, given = (readings.variable < 0) & (readings.index < 0), readings
    names = (*readings.variables, *[""] * ("" not in readings.variables))
    readings = replace(readings, variable=np.where(unnamed, names.index(""), readings.variable), variables=names)
    fields = {name: layout[name] if name in layout.names else main for name in names}
    readings = with_places(readings, fields).without(*AS_STATED)
    live = readings.fate <= Fate.WITHHELD
    for code, name in enumerate(names):
        readings = _at_named_nodes(readings, live & (readings.variable == code), fields[name].grid)
    readings = with_heights(readings, live & ~np.isnan(readings.z), fields)
    return replace(readings, variable=given.variable, variables=given.variables)


def _check_indices(readings: Readings, layout: Layout) -> None:
    if (row := _first(readings.index >= layout.whole_size)) is not None:
        raise InputError(
            f"{readings.where(row)}: the index {readings.index[row]} is out of range. The state has "
            f"{layout.whole_size} values, so an index is from 0 to {layout.whole_size - 1}."
        )


def _first(wrong: Bools) -> int | None:
    return int(wrong.argmax()) if wrong.any() else None


def _name_variables(readings: Readings, live: Bools, layout: Layout, fields: Mapping[str, Field]) -> Readings:
    """Spell variables as the model does, and give the model's only field to readings that name none."""
    by_case = {name.lower(): name for name in fields}
    names = [name if name in fields else by_case.get(name.lower(), name) for name in readings.variables]
    for code, name in enumerate(names):
        if name not in fields and (row := _first(live & (readings.variable == code))) is not None:
            raise InputError(f"{readings.where(row)}: the model has no variable {name!r}. {suggest(name, fields)}")
    unnamed = live & (readings.variable < 0) & (readings.index < 0)
    if (row := _first(unnamed)) is not None and len(layout.fields) > 1:
        raise InputError(
            f"{readings.where(row)}: this reading has neither an index nor a variable. Add a column, or set "
            f"observations.variable to one of {', '.join(fields)}."
        )
    distinct = list(dict.fromkeys(names + ([layout.names[0]] if row is not None else [])))
    codes = np.array([*map(distinct.index, names), -1], dtype=np.int32)[readings.variable]
    if row is not None:
        codes[unnamed] = distinct.index(layout.names[0])
    return replace(readings, variable=codes, variables=tuple(distinct))


def _check_places(readings: Readings, rows: Bools, field: Field, layout: Layout) -> None:
    span = layout.whole_slices.get(field.name, slice(0, 0))
    indexed = readings.index >= 0
    if (row := _first(rows & indexed & ((readings.index < span.start) | (readings.index >= span.stop)))) is not None:
        raise InputError(
            f"{readings.where(row)}: the index {readings.index[row]} counts from the start of the whole state, "
            f"and is not in {field.name!r}. Give either an index, or a variable with x and y."
        )
    rows = rows & ~indexed
    if field.grid is None:
        if np.prod(field.shape) > 1 and (row := _first(rows)) is not None:
            raise InputError(
                f"{readings.where(row)}: {field.name!r} has no coordinates, so this reading needs an index. "
                "Add a column 'index', or give the field a grid."
            )
        return
    for axis, values in list({"x": readings.x, "y": readings.y}.items())[: field.grid.ndim]:
        if (row := _first(rows & ~np.isfinite(values))) is not None:
            station = f" of {readings.stations[readings.station[row]]!r}" if readings.station[row] >= 0 else ""
            raise InputError(
                f"{readings.where(row)}: this reading{station} has no {axis}, and no index. Add a column "
                f"{axis!r}, or give its station's position in observations.stations."
            )
    if field.grid.spherical and (row := _first(rows & (np.abs(readings.y) > 90))) is not None:
        raise InputError(f"{readings.where(row)}: y = {readings.y[row]:g} is no latitude. x is the longitude.")


def _in_only_column(readings: Readings, code: int, grid: Geometry | None) -> Readings:
    """Readings of a single column, of soil or of a lake, need only a z."""
    if grid is None or grid.z is None or grid.place_count > 1:
        return readings
    rows, given = (readings.variable == code) & (readings.index < 0), [readings.x, readings.y]
    for axis, at in enumerate(grid.positions(np.zeros(1, dtype=int))[0]):
        given[axis] = np.where(rows & np.isnan(given[axis]), at, given[axis])
    return replace(readings, x=given[0], y=given[1])


def _at_named_nodes(readings: Readings, rows: Bools, grid: Geometry | None) -> Readings:
    """On a network whose nodes have names, a station's name is enough."""
    rows = rows & (readings.index < 0) & np.isnan(readings.x) & (readings.station >= 0)
    if not (isinstance(grid, Network) and grid.names is not None and rows.any()):
        return readings
    nodes, given = grid.nodes_named(readings.stations)[readings.station[rows]], [readings.x.copy(), readings.y.copy()]
    if (lost := _first(nodes < 0)) is not None:
        row = int(np.flatnonzero(rows)[lost])
        raise InputError(
            f"{readings.where(row)}: the station {readings.stations[readings.station[row]]!r} has no place, and no "
            "reach or node of the network has its name. Mend the name, or give its position in observations.stations."
        )
    for along, at in zip(given, grid.positions(nodes).T, strict=False):
        along[rows] = at
    return replace(readings, x=given[0], y=given[1])


def _check_extents(readings: Readings, live: Bools, fields: Mapping[str, Field]) -> None:
    if not (readings.has("extent_x") or readings.has("extent_y")):
        return
    for extent in (readings.extent_x, readings.extent_y):
        if (row := _first(live & ((extent < 0) | np.isinf(extent)))) is not None:
            raise InputError(f"{readings.where(row)}: an extent must be finite and not negative, not {extent[row]:g}.")
    gridded = np.array([name in fields and fields[name].grid is not None for name in readings.variables] + [False])
    if (row := _first(live & has_extent(readings) & ((readings.index >= 0) | ~gridded[readings.variable]))) is not None:
        raise InputError(
            f"{readings.where(row)}: a mean over an extent needs a variable that has a grid, with x and y, "
            "and no index."
        )
    linked = np.array(
        [name in fields and isinstance(fields[name].grid, Network) for name in readings.variables] + [False]
    )
    if (row := _first(live & has_extent(readings) & linked[readings.variable])) is not None:
        raise InputError(f"{readings.where(row)}: a network has no area to take a mean over. Remove the extent.")


def _with_one_spelling(readings: Readings, live: Bools, fields: Mapping[str, Field]) -> Readings:
    """On a sphere, a station's readings at one place take the longitude of the first, and are then seen to share it."""
    spherical = [name for name, field in fields.items() if field.grid is not None and field.grid.spherical]
    codes = [code for code, name in enumerate(readings.variables) if name in spherical]
    if not codes:
        return readings
    rows = np.flatnonzero(live & np.isin(readings.variable, codes) & (readings.index < 0))
    keys = place_keys(np.stack([readings.x[rows], readings.y[rows]], axis=1), True)
    keys = np.unique(keys, return_inverse=True)[1] * (len(readings.stations) + 1) + readings.station[rows]
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    x = readings.x.copy()
    x[rows] = x[rows[firsts]][which]
    return replace(readings, x=x)


def withhold(readings: Readings, stations: Sequence[str]) -> Readings:
    """Mark the readings of these stations as scored, and never assimilated."""
    for name in stations:
        if name not in readings.stations:
            raise InputError(
                f"no station is named {name!r}. {suggest(name, readings.stations)}", "observations.withhold"
            )
    codes = [readings.stations.index(name) for name in stations]
    return readings.with_fate(np.isin(readings.station, codes), Fate.WITHHELD) if codes else readings
