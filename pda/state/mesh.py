"""Grids that are given by their coordinates: uneven axes, curved grids and triangles, flat or on the sphere."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.numerics.arrays import Bools, Floats, Ints
from pda.state.axes import around_on_axes
from pda.state.cells import Cells
from pda.state.connectivity import delaunay, quadrilaterals, split_polygons
from pda.state.geometry import Geometry, Stencil, nearest_in
from pda.state.grids import Points, check_latitudes
from pda.state.levels import check_direction, check_order, numbers


@dataclass(frozen=True, eq=False, repr=False)
class Mesh(Geometry):
    """A grid of any form, on which readings are interpolated inside the cell that they lie in.

    - Axes ``x`` (nx,) and ``y`` (ny,), at any spacing, rising or falling. Arrays are (ny, nx), or (nx,) without y.
    - A curved grid: ``x`` and ``y`` are both (ny, nx), as arrays are.
    - Triangles: ``x`` and ``y`` are both (n,), as arrays are. ``triangles`` has a row of node numbers for each cell,
      or is True to have the nodes joined.

    With ``spherical``, x and y are longitude and latitude in degrees, and distances are great-circle metres. A value
    whose coordinate is NaN is masked. The other arguments are as in Grid.
    """

    x: Any
    y: Any = None
    triangles: Any = None
    spherical: bool = False
    z: Any = None
    positive: str | None = None
    z_units: str = ""
    origins: Mapping[str, Any] | None = field(default=None, kw_only=True, compare=False, repr=False)
    crs: str | None = field(default=None, kw_only=True, repr=False)
    xy_units: str = field(default="", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", numbers(self.x, "x"))
        if self.y is not None:
            object.__setattr__(self, "y", numbers(self.y, "y"))
        if self.triangles is False:
            object.__setattr__(self, "triangles", None)
        self._check_shapes()
        if self.spherical:
            check_latitudes(self.y)
        if self.triangles is None and self.x.ndim == 1:
            for name, ticks in zip("xy", self._ticks(self.x, self.y), strict=False):
                check_order(ticks, f"the values of the axis {name}")
        elif not self._known.any():
            raise InputError("no node of the Mesh has both an x and a y.")
        elif self.triangles is True:
            object.__setattr__(self, "triangles", delaunay(self._given, self.spherical))
        elif self.triangles is not None:
            object.__setattr__(self, "triangles", split_polygons(self.triangles, len(self.x)))
        check_direction(self.positive)
        self._take_levels()

    def _check_shapes(self) -> None:
        x, y = self.x.shape, None if self.y is None else self.y.shape
        if self.triangles is not None:
            fits = len(x) == 1 and x == y
        else:
            fits = (len(x) == 1 and (y is None or len(y) == 1)) or (len(x) == 2 and x == y)
        if not fits:
            raise InputError(
                f"a Mesh cannot have x of shape {x} and y of shape {y}. Give two axes, or two arrays (ny, nx), "
                "or two arrays (n,) with triangles."
            )
        if self.spherical and y is None:
            raise InputError("a spherical Mesh needs both x, the longitude, and y, the latitude.")

    def __repr__(self) -> str:
        return f"Mesh(shape={self.shape}, spherical={self.spherical})"

    @property
    def ndim(self) -> int:
        return 1 if self.y is None else 2

    @property
    def level_shape(self) -> tuple[int, ...]:
        separate = self.y is not None and self.triangles is None and self.x.ndim == 1
        return (len(self.y), len(self.x)) if separate else self.x.shape

    @cached_property
    def horizontal(self) -> "Mesh":
        return self if self.z is None else replace(self, z=None, positive=None, z_units="", origins=None)

    @cached_property
    def axes(self) -> tuple[Floats, ...]:
        """Also of a curved grid that is in fact straight. Longitudes go on past 180 or 360, with no jump."""
        if self.triangles is not None:
            return ()
        if self.x.ndim == 1:
            return tuple(map(_filled, self._ticks(self.x, self.y)))
        if not ((self.x == self.x[:1]).all() and (self.y == self.y[:, :1]).all()):
            return ()
        ticks = self._ticks(self.x[0], self.y[:, 0])
        return ticks if all((np.diff(each) > 0).all() or (np.diff(each) < 0).all() for each in ticks) else ()

    def _ticks(self, x: Floats, y: Floats | None) -> tuple[Floats, ...]:
        if self.spherical:
            x = x.copy()
            x[~np.isnan(x)] = np.unwrap(x[~np.isnan(x)], period=360)
        return (x,) if y is None else (x, y)

    @cached_property
    def _given(self) -> Floats:
        """(place_count, ndim), with NaN as it was given."""
        if self.y is None:
            return self.x[:, None]
        y = self.y if self.y.shape == self.level_shape else self.y[:, None]
        return np.stack(np.broadcast_arrays(self.x, y), axis=-1).reshape(-1, 2)

    @cached_property
    def _known(self) -> Bools:
        return np.isfinite(self._given.sum(axis=1))

    @cached_property
    def _nodes(self) -> Floats:
        return np.where(self._known[:, None], self._given, self._given[self._known.argmax()])

    def positions(self, flat: Ints) -> Floats:
        """A value with no coordinates, which is masked, is given another's place."""
        return self._nodes[self.place_of(flat)]

    @cached_property
    def placed(self) -> Bools | None:
        placed = np.broadcast_to(self._known.reshape(self.level_shape), self.shape)
        if self.z is not None and self.z.ndim > 1:
            placed = placed & ~np.isnan(self.z)
        return None if placed.all() else np.ascontiguousarray(placed)

    def _around(self, places: Floats) -> Stencil:
        if self.spherical and (polar := np.abs(places[:, 1]) == 90).any():  # a pole is one place, at any longitude
            places, latitudes = places.copy(), self._nodes[:, 1]
            places[polar, 0] = self._nodes[np.where(places[polar, 1] > 0, latitudes.argmax(), latitudes.argmin()), 0]
        if self.axes:
            return around_on_axes(self.axes, places, self.spherical)
        if not len(self._cells.corners):
            nearest, weights = self._points.stencil(places)
            return np.flatnonzero(self._known)[nearest], weights
        cells, weights = self._cells.inside(places)
        for search in (self._at_node, self._cells.beside):
            if len(left := np.flatnonzero(~weights.any(axis=1))):
                found, shares = search(places[left])
                cells[left, : found.shape[1]], weights[left, : found.shape[1]] = found, shares
        return cells, weights

    @cached_property
    def _cells(self) -> Cells:
        corners = self.triangles
        if corners is None:
            corners = quadrilaterals(self.cartesian(self._given).reshape(*self.level_shape, -1), self.spherical)
        return Cells(self._nodes, corners[self._known[corners].all(axis=1)], self.spherical)

    @cached_property
    def _points(self) -> Points:
        return Points(self._given[self._known], self.spherical)

    def _at_node(self, places: Floats) -> Stencil:
        """A node that is in no cell, as in a channel one node wide, stands for the places nearest to it."""
        tree = self._points.tree
        distance, nearest = nearest_in(tree, self.cartesian(places))
        spacing = tree.query(tree.data[nearest], k=[3])[0][:, 0]
        nodes = np.flatnonzero(self._known)[nearest]
        joined = np.zeros(self.place_count, dtype=bool)
        joined[self._cells.corners] = True
        return nodes[:, None], (distance <= np.where(joined[nodes], 1e-7, 0.5) * spacing)[:, None].astype(float)


def _filled(ticks: Floats) -> Floats:
    """An axis whose missing ticks are spaced like their neighbours."""
    known = np.flatnonzero(~np.isnan(ticks))
    if len(known) == len(ticks):
        return ticks
    if len(known) == 1:
        return ticks[known] + np.arange(len(ticks)) - known
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(known, ticks[known], k=1)(np.arange(len(ticks)))
