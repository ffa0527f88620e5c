"""A reading's x and y against its field's: from the system and the unit that its file states, to the grid's."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pda.errors import InputError
from pda.io.projections import DEGREES, could_be_degrees
from pda.io.quantity import Conversion, Place, Quantity
from pda.io.relocation import in_words, relocate, taken_as_given
from pda.numerics.arrays import Ints
from pda.observations.readings import Fate, Readings
from pda.state.fields import Field
from pda.state.geometry import Geometry

_MEND = (
    "Give the readings in the grid's coordinates (observations.columns names them), or name the system that is not "
    "stated: in observations.crs, or as the crs of the model's grid or of [members]."
)


def with_places(readings: Readings, fields: Mapping[str, Field]) -> Readings:
    """The readings with x, y and extents in their own field's coordinates. One that has none there is outside."""
    _refuse_hidden_degrees(readings, fields)
    if not readings.has("place") and not readings.has("longitude"):
        return readings
    names = ("x", "y", "extent_x", "extent_y") if readings.has("extent_x") or readings.has("extent_y") else ("x", "y")
    readings = replace(
        readings, **{name: getattr(readings, name).copy() for name in (*names, "place", "longitude", "fate")}
    )
    readings = replace(readings, places=(*readings.places, Place(), Place(DEGREES, "degree")))  # done, and spare
    notes: dict[Conversion, None] = {}
    for code, name in enumerate(readings.variables):
        if name not in fields or (grid := fields[name].grid) is None:
            continue
        rows = np.flatnonzero((readings.variable == code) & (readings.index < 0))
        if readings.has("longitude") and grid.place.crs:
            _take_degrees(readings, rows, grid)
        rows = rows[(readings.place[rows] >= 0) & ~np.isnan(readings.x[rows])]
        for place in np.unique(readings.place[rows]):
            notes[_move(readings, rows[readings.place[rows] == place], readings.places[place], grid)] = None
        readings.place[rows], readings.longitude[rows] = len(readings.places) - 2, np.nan
    for note in notes:
        note.tell()
    return readings


def _refuse_hidden_degrees(readings: Readings, fields: Mapping[str, Field]) -> None:
    """Plain x and y that, read as longitudes and latitudes, lie on a projected or rotated grid, are likely to be so."""
    for code, name in enumerate(readings.variables):
        grid = fields[name].grid if name in fields else None
        if grid is None or grid.place.crs in ("", DEGREES) or grid.ndim < 2:
            continue
        plain = (readings.variable == code) & (readings.place < 0) & (readings.index < 0) & (readings.source >= 0)
        rows = np.flatnonzero(plain & ~np.isnan(readings.x + readings.y) & (readings.fate <= Fate.WITHHELD))
        if not len(rows) or not could_be_degrees(readings.x[rows], readings.y[rows]):
            continue
        given = np.stack([readings.x[rows], readings.y[rows]], axis=1)
        try:
            move = relocate(Quantity("", place=Place(DEGREES)), Quantity("", place=grid.place))
        except InputError:  # nothing says where the grid lies
            continue
        moved = move.places(given, grid.middle_x)
        if ((grid.box[0] <= moved) & (moved <= grid.box[1])).all(axis=1).mean() > 0.5 and not np.allclose(
            moved, given, atol=0.01
        ):
            raise InputError(
                f"{readings.where(rows[0])}: the model's grid has {in_words(grid.place)}, but these x and y look like "
                'longitudes and latitudes. If they are, set this key to "EPSG:4326". If they are the grid\'s own, give '
                f"their unit, as in the heading 'x ({grid.place.units or 'm'})'.",
                "observations.crs",
            )


def _take_degrees(readings: Readings, rows: Ints, grid: Geometry) -> None:
    """In place: a grid that lies on the Earth takes the longitude and latitude of readings whose x and y do not."""
    rows = rows[~np.isnan(readings.longitude[rows])]
    stated = readings.place[rows] >= 0
    located = np.array([bool(place.crs) for place in readings.places])[readings.place[rows]] & stated
    own = rows[~stated]
    astray = stated | (grid.spherical and not could_be_degrees(readings.x[own], readings.y[own]))
    rows = rows[np.isnan(readings.x[rows]) | (~located & astray & grid.spherical)]
    readings.x[rows], readings.y[rows] = readings.longitude[rows], readings.latitude[rows]
    readings.place[rows] = len(readings.places) - 1


def _move(readings: Readings, rows: Ints, place: Place, grid: Geometry) -> Conversion:
    """In place. Returns a note for the user."""
    live = rows[readings.fate[rows] <= Fate.WITHHELD]
    if not len(live):
        return Conversion()
    source = readings.source[live[0]]
    given = Quantity(readings.sources[source] if source >= 0 else "the table of readings", place=place)
    wanted = Quantity("the model's grid", place=grid.place_beside(place))
    move, places = relocate(given, wanted, _MEND), np.stack([readings.x[rows], readings.y[rows]], axis=1)
    moved = move.places(places, None if grid.spherical else grid.middle_x)
    if readings.has("extent_x") or readings.has("extent_y"):
        extents = np.stack([readings.extent_x[rows], readings.extent_y[rows]], axis=1)
        readings.extent_x[rows], readings.extent_y[rows] = move.extents(places, extents).T
    lost = np.isnan(moved[:, 0]) & np.isfinite(places).all(axis=1) & (readings.fate[rows] <= Fate.WITHHELD)
    readings.fate[rows[lost]] = Fate.OUTSIDE_DOMAIN
    readings.x[rows], readings.y[rows] = moved.T
    return Conversion(note=move.note or taken_as_given(given, wanted), doubtful=not move.note)
