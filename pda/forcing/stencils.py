"""How maps of forcing are interpolated to a field: each of its cells is placed among them as a reading would be."""

import logging
from dataclasses import dataclass, field
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from pda.errors import InputError
from pda.io.quantity import Quantity
from pda.io.relocation import relocate, taken_as_given
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.readings import Readings, Vertical
from pda.observations.vertical import along_axis, kind_of, unsuited
from pda.state.fields import Field
from pda.state.geometry import Geometry, Stencil
from pda.state.levels import unit_of

if TYPE_CHECKING:
    from pda.state.cf import Placed

log = logging.getLogger("pda")


@dataclass(frozen=True, eq=False)
class MapSource:
    """The maps of the forcing ``name``, which lie as ``placed`` says. ``live``, flat, is False where they are blank."""

    name: str
    path: str
    placed: "Placed"
    live: Bools | None
    _told: set[str] = field(default_factory=set)

    def stencil(self, field: Field, otherwise: Stencil | None = None) -> Stencil:
        """Cells and weights, in the shape of this rank's part of the field, and then corners.

        They are by the first of the maps' kinds of coordinates that suits the field's grid, and covers it. Cells that
        it does not cover are refused, unless there is a stencil to take ``otherwise``.
        """
        grid, own = field.grid, self.placed.grid
        if own is None or grid is None or grid.ndim < own.ndim or (own.z is not None and grid.z is None):
            raise self._refusal(f"{self.path} has coordinates that the grid it is asked for on lacks.")
        refusals = []
        views = {id(view.grid): view for view in (self.placed, *self.placed.others)}
        for maps in _suited([view.grid for view in views.values() if view.grid], grid):
            try:
                cells, weights = self._stencil_by(maps, views[id(maps)].numbers_in(self.placed), field, grid, otherwise)
            except InputError as refusal:
                refusals.append(refusal)
            else:
                return cells.reshape(*field.local_shape, -1), weights.reshape(*field.local_shape, -1)
        raise refusals[0]

    def _stencil_by(
        self, maps: Geometry, numbers: Ints, field: Field, grid: Geometry, otherwise: Stencil | None
    ) -> Stencil:
        """``numbers`` say where each value of ``maps`` is in a frame."""
        live = None if self.live is None else self.live[numbers]
        flat = field.to_whole(np.arange(prod(field.local_shape)))
        model = Quantity("the model's grid", place=grid.place_beside(maps.place))
        file = Quantity(self.path, place=maps.place_beside(grid.place))
        mend = f"Give the model's grid its crs, or the maps theirs in forcing.{self.name}.crs."
        move, given = relocate(model, file, mend, f"forcing.{self.name}.file"), grid.positions(flat)
        places = move.places(given[:, : maps.ndim], maps.middle_x)
        reached, places = np.isfinite(places).all(axis=1), np.nan_to_num(places)
        z = None if maps.z is None else self._heights(grid, flat, maps, places, live)
        cells, weights = maps.stencil(places, z, live)
        weights, note = (
            np.where(np.reshape(reached, (-1, 1)), weights, 0.0),
            move.note or taken_as_given(file, model) or taken_as_given(model, file),
        )
        bare = ~weights.any(axis=1) & (True if field.mask is None else np.ravel(field.mask)[flat])
        cells = numbers[cells]
        if otherwise is not None and not bare.all():
            cells[bare], weights[bare] = (each.reshape(cells.shape)[bare] for each in otherwise)
            if bare.any():
                self._tell(f"{self.path} moves off some of the model's cells, which read it as it lay at first.", True)
        elif bare.any():
            place = ", ".join(f"{each:g}" for each in given[np.argmax(bare)])
            height = f" at z = {grid.heights(flat)[np.argmax(bare)]:g}" if z is not None else ""
            raise self._refusal(
                f"{self.path} has no value at {bare.sum():,} of the model's cells, such as ({place}){height}. "
                f"Give maps that cover the model's grid. {note}".strip()
            )
        self._tell(note, doubtful=not move.note)
        return cells, weights

    def _heights(self, grid: Geometry, flat: Ints, maps: Geometry, places: Floats, live: Bools | None) -> Floats:
        """Those of the model's cells, on the maps' axis."""
        ours, theirs, origins = unit_of(grid.z_units), unit_of(maps.z_units), grid.origins or {}
        origin = "datum" if np.any(origins.get("surface", 0) != 0) else "surface" if "datum" in origins else ""
        kind = kind_of(grid.positive, origin)
        if ours.pressure or (kind == Vertical.DEPTH and not grid.z_units and theirs.pressure):
            kind = Vertical.PRESSURE
        where = dict(zip("xy", places.T, strict=False))
        cells = Readings.of(len(flat), z=grid.heights(flat), vertical=kind, z_unit=ours.size or np.nan, **where)
        found = unsuited(cells, np.ones(len(cells), dtype=bool), maps) if ours.size or theirs.size else None
        if grid.z_units and maps.z_units and (ours.pressure, not ours.size) != (theirs.pressure, not theirs.size):
            found = (0, f"in {grid.z_units!r}", f"in {maps.z_units!r}")
        if found:
            message = f"the model's z is {found[1]}, but the levels of {self.path} are {found[2]}."
            raise self._refusal(f"{message} Give maps on levels of the model's kind.")
        if not grid.z_units and theirs.size and (theirs.pressure or theirs.size != 1):
            taken = f"{self.path} has levels in {maps.z_units}, and the model's grid is taken to have the same."
            self._tell(f"{taken} If it does not, give it its z_units.", doubtful=True)
        elif ours.size and theirs.size and ours.size != theirs.size:
            self._tell(f"{self.path} has levels in {maps.z_units}, which were converted to {grid.z_units}.")
        return along_axis(cells, maps, live)

    def _refusal(self, message: str) -> InputError:
        return InputError(message, f"forcing.{self.name}.file")

    def _tell(self, note: str, doubtful: bool = False) -> None:
        if note and note not in self._told:
            self._told.add(note)
            log.log(logging.WARNING if doubtful else logging.INFO, note)


def _suited(choices: list[Geometry], grid: Geometry) -> list[Geometry]:
    """In the order in which to try them. A grid that lies on the Earth takes only those that do, if there are any."""
    if not grid.place.crs:
        return sorted(choices, key=lambda maps: (maps.spherical, maps.place.units == "degree"))
    located = [maps for maps in choices if maps.place.crs] or choices
    return sorted(located, key=lambda maps: maps.spherical != grid.spherical)
