"""A reading's x and y against its field's: from the system and the unit that its file states, to the grid's."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pda.io.projections import DEGREES, could_be_degrees
from pda.io.quantity import Place, Quantity
from pda.io.relocation import relocate, taken_as_given
from pda.numerics.arrays import Ints
from pda.observations.readings import Fate, Readings
from pda.state.fields import Field
from pda.state.geometry import Geometry

log = logging.getLogger("pda")

_MEND = (
    "Give the readings in the grid's coordinates, or name the system that is not stated: in observations.crs, "
    "or as the crs of the model's grid or of [members]."
)


def with_places(readings: Readings, fields: Mapping[str, Field]) -> Readings:
    """The readings with x, y and extents in their own field's coordinates. One that has none there is outside."""
    if not readings.has("place") and not readings.has("longitude"):
        return readings
    names = ("x", "y", "extent_x", "extent_y") if readings.has("extent_x") or readings.has("extent_y") else ("x", "y")
    readings = replace(readings, **{name: getattr(readings, name).copy() for name in (*names, "place", "fate")})
    readings = replace(readings, places=(*readings.places, Place(DEGREES, "degree")))
    notes: dict[str, None] = {}
    for code, name in enumerate(readings.variables):
        if name not in fields or (grid := fields[name].grid) is None:
            continue
        rows = np.flatnonzero((readings.variable == code) & (readings.index < 0))
        if readings.has("longitude") and grid.place.crs:
            _take_degrees(readings, rows, grid)
        rows = rows[(readings.place[rows] >= 0) & ~np.isnan(readings.x[rows])]
        for place in np.unique(readings.place[rows]):
            notes[_move(readings, rows[readings.place[rows] == place], readings.places[place], grid)] = None
        readings.place[rows] = -1
    for note in filter(None, notes):
        log.info(note)
    return readings


def _take_degrees(readings: Readings, rows: Ints, grid: Geometry) -> None:
    """In place: a grid that lies on the Earth takes the longitude and latitude of readings whose x and y do not."""
    rows = rows[~np.isnan(readings.longitude[rows]) & (readings.fate[rows] != Fate.OUTSIDE_DOMAIN)]
    stated = readings.place[rows] >= 0
    located = np.array([bool(place.crs) for place in readings.places])[readings.place[rows]] & stated
    own = rows[~stated]
    astray = stated | (grid.spherical and not could_be_degrees(readings.x[own], readings.y[own]))
    rows = rows[np.isnan(readings.x[rows]) | (~located & astray & grid.spherical)]
    readings.x[rows], readings.y[rows] = readings.longitude[rows], readings.latitude[rows]
    readings.place[rows] = len(readings.places) - 1


def _move(readings: Readings, rows: Ints, place: Place, grid: Geometry) -> str:
    """In place. Returns a note for the user."""
    live = rows[readings.fate[rows] <= Fate.WITHHELD]
    if not len(live):
        return ""
    source = readings.source[live[0]]
    given = Quantity(readings.sources[source] if source >= 0 else "the table of readings", place=place)
    wanted = Quantity("the model's grid", place=grid.place)
    move, places = relocate(given, wanted, _MEND), np.stack([readings.x[rows], readings.y[rows]], axis=1)
    moved = move.places(places, None if grid.spherical else grid.middle_x)
    if readings.has("extent_x") or readings.has("extent_y"):
        extents = np.stack([readings.extent_x[rows], readings.extent_y[rows]], axis=1)
        readings.extent_x[rows], readings.extent_y[rows] = move.extents(places, extents).T
    lost = np.isnan(moved[:, 0]) & np.isfinite(places).all(axis=1) & (readings.fate[rows] <= Fate.WITHHELD)
    readings.fate[rows[lost]] = Fate.OUTSIDE_DOMAIN
    readings.x[rows], readings.y[rows] = moved.T
    return move.note or taken_as_given(given, wanted)
