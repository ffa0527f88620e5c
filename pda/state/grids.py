"""Where a field's values lie: on a regular grid, or at scattered points."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.numerics.arrays import Bools, Floats, Ints
from pda.state.axes import crossed, sides
from pda.state.geometry import EARTH_RADIUS, Geometry, Stencil, between, nearest_in, place_keys
from pda.state.levels import bracket, check_direction, checked_origins, numbers

__all__ = ["EARTH_RADIUS", "Grid", "Points", "check_latitudes"]


@dataclass(frozen=True)
class Grid(Geometry):
    """A regular 1-D or 2-D grid. Arrays on it have the shape ``(nx,)`` or ``(ny, nx)``.

    The first value lies at ``(x0, y0)``, and the domain ends half a spacing beyond the outermost values.
    ``dy`` defaults to ``dx``. ``periodic`` is one switch, or a pair for x and y.

    ``z`` gives levels, at any spacing, rising or falling; arrays then have nz as their first axis. Where levels follow
    the terrain, ``z`` has the arrays' shape. ``positive`` says whether z grows "up" or "down", and ``z_units`` what
    it is measured in; readings of depth, height or pressure are converted to them. ``origins`` gives the z of the
    "surface" that depths count from, of the "datum" or of the "floor", as one number or one for each column.

    ``xy_units`` is the unit of x and y, and ``crs`` their projection, such as "EPSG:32632". Readings and maps that
    state another are converted.
    """

    nx: int
    ny: int | None = None
    dx: float = 1.0
    dy: float | None = None
    x0: float = 0.0
    y0: float = 0.0
    periodic: bool | tuple[bool, bool] = False
    z: Any = field(default=None, compare=False)
    positive: str | None = None
    z_units: str = ""
    origins: Mapping[str, Any] | None = field(default=None, kw_only=True, compare=False, repr=False)
    crs: str | None = field(default=None, kw_only=True, repr=False)
    xy_units: str = field(default="", kw_only=True, repr=False)
    _z_bytes: bytes = field(default=b"", init=False, repr=False)  # stands for z when grids are compared

    def __post_init__(self) -> None:
        if min(self.level_shape) < 1 or not all(0 < step < np.inf for step in self.spacing):
            raise InputError(f"{self} needs at least one point, and a positive spacing, along each axis.")
        check_direction(self.positive)
        self._take_levels()
        if self.z is not None:
            object.__setattr__(self, "_z_bytes", self.z.tobytes())

    @property
    def ndim(self) -> int:
        return 1 if self.ny is None else 2

    @property
    def level_shape(self) -> tuple[int, ...]:
        return (self.nx,) if self.ny is None else (self.ny, self.nx)

    @property
    def horizontal(self) -> "Grid":
        return self if self.z is None else replace(self, z=None, positive=None, z_units="", origins=None)

    @property
    def spacing(self) -> tuple[float, ...]:
        """(dx,) or (dx, dy)."""
        return (self.dx, self.dx if self.dy is None else self.dy)[: self.ndim]

    @property
    def origin(self) -> tuple[float, ...]:
        """(x0,) or (x0, y0)."""
        return (self.x0, self.y0)[: self.ndim]

    @property
    def axes(self) -> tuple[Floats, ...]:
        along = zip(self.origin, self.spacing, self.level_shape[::-1], strict=True)
        return tuple(first + step * np.arange(count) for first, step, count in along)

    @property
    def periods(self) -> tuple[float, ...]:
        wraps = (self.periodic,) * 2 if isinstance(self.periodic, bool) else self.periodic
        along = zip(self.spacing, self.level_shape[::-1], wraps, strict=False)
        return tuple(step * count if wrap else 0.0 for step, count, wrap in along)

    def positions(self, flat: Ints) -> Floats:
        cells = (flat % self.nx,) if self.ny is None else (flat % self.nx, flat // self.nx % self.ny)
        return np.asarray(self.origin) + np.stack(cells, axis=-1) * np.asarray(self.spacing, dtype=float)

    def _around(self, places: Floats) -> Stencil:
        along = zip(places.T, self.origin, self.spacing, self.level_shape[::-1], self.periods, strict=True)
        return crossed([sides((at - first) / step, n, period > 0) for at, first, step, n, period in along], self.nx)


@dataclass(frozen=True, eq=False)
class Points(Geometry):
    """Scattered points: ``coordinates`` has a row (x,) or (x, y) for each value. A reading reads the nearest.

    With ``spherical``, the rows are longitude and latitude in degrees, and distances are great-circle metres.
    ``z`` gives each point a height. Points at one place form a column, in which readings are interpolated.
    ``positive``, ``z_units``, ``crs`` and ``xy_units`` are as in Grid, and so is ``origins``, with a z for each point.
    """

    coordinates: Any
    spherical: bool = False
    z: Any = None
    positive: str | None = None
    z_units: str = ""
    origins: Mapping[str, Any] | None = field(default=None, kw_only=True, compare=False, repr=False)
    crs: str | None = field(default=None, kw_only=True, repr=False)
    xy_units: str = field(default="", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        rows = np.asarray(self.coordinates, dtype=float)
        rows = rows[:, None] if rows.ndim == 1 else rows
        widths = (2,) if self.spherical else (1, 2)
        if rows.ndim != 2 or rows.shape[1] not in widths or not np.isfinite(rows).all():
            heights = " Give heights as z." if rows.shape[1:] == (3,) else ""
            raise InputError(
                f"Points needs finite rows of (x,) or (x, y), not an array of shape {rows.shape}.{heights}"
            )
        object.__setattr__(self, "coordinates", rows)
        if self.spherical:
            check_latitudes(rows[:, 1])
        check_direction(self.positive)
        if self.z is not None:
            object.__setattr__(self, "z", numbers(self.z, "z"))
            if self.z.shape != self.shape:
                raise InputError(f"z needs a height for each of the {len(rows)} points, not the shape {self.z.shape}.")
        if origins := checked_origins(self.origins, self.shape, self.z, self.positive):
            object.__setattr__(self, "origins", origins)

    @property
    def ndim(self) -> int:
        return self.coordinates.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.coordinates),)

    @property
    def level_shape(self) -> tuple[int, ...]:
        return self.horizontal.shape

    @cached_property
    def horizontal(self) -> "Points":
        if self.z is None:
            return self
        return Points(self.coordinates[self._columns[0]], self.spherical, crs=self.crs, xy_units=self.xy_units)

    def _origin(self, name: str) -> Floats:
        origin = super()._origin(name)
        return origin if len(origin) == 1 else origin[self._columns[0]]

    @cached_property
    def levels(self) -> int:
        """Of the tallest column."""
        return 1 if self.z is None else int(np.bincount(self._columns[1]).max())

    def place_of(self, flat: Ints) -> Ints:
        return flat if self.z is None else self._columns[1][flat]

    def positions(self, flat: Ints) -> Floats:
        return self.coordinates[flat]

    def heights(self, flat: Ints) -> Floats:
        return np.full(len(flat), np.nan) if self.z is None else self.z[flat]

    @cached_property
    def tree(self) -> Any:
        """A k-d tree of the points' ``cartesian`` coordinates."""
        from scipy.spatial import KDTree

        return KDTree(self.cartesian(self.coordinates))

    @cached_property
    def _columns(self) -> tuple[Ints, Ints]:
        """The first point of each column, in the points' order, and the column of each point."""
        keys = place_keys(self.coordinates, self.spherical)
        _, firsts, columns = np.unique(keys, return_index=True, return_inverse=True)
        return np.sort(firsts), np.argsort(np.argsort(firsts))[columns]

    @cached_property
    def _stacked(self) -> tuple[Ints, Ints, Ints]:
        """The points by column and height; where each column starts among them, and how many heights it has."""
        columns = self._columns[1]
        sizes, known = np.bincount(columns), np.bincount(columns, ~np.isnan(self.z)).astype(int)
        return np.lexsort((self.z, columns)), np.cumsum(sizes) - sizes, np.maximum(known, 1)

    @cached_property
    def _cloud(self) -> Any:
        from scipy.spatial import KDTree

        known = ~np.isnan(self.z)
        return KDTree(np.column_stack([self.cartesian(self.coordinates[known]), self.z[known]]))

    def _around(self, places: Floats) -> Stencil:
        return _nearest(self.horizontal.tree, self.cartesian(places), self.ndim)

    def _within(self, places: Floats, z: Floats, live: Bools | None) -> Stencil:
        (columns, weights), surface = self._around(places), self._surface_at(places, live)
        order, starts, counts = self._stacked
        starts, counts = starts[columns[:, 0]], counts[columns[:, 0]]
        low, high, share, inside = bracket(lambda level: self.z[order[starts + level]], counts, z, surface)
        below, above = order[starts + low, None], order[starts + high, None]
        weights = weights * inside[:, None]
        if self.levels == 1 and self.place_count > 1:  # a cloud with no columns: the nearest point in space
            rows = np.flatnonzero(np.isfinite(z))
            points = np.column_stack([self.cartesian(places[rows]), z[rows]])
            nearest, weights[rows] = _nearest(self._cloud, points, self.ndim + 1)
            below[rows] = above[rows] = np.flatnonzero(~np.isnan(self.z))[nearest]
        return between(below, above, share, weights, live)


def _nearest(tree: Any, points: Floats, ndim: int) -> Stencil:
    """The nearest point, unless the place is farther from it than that point is from its neighbours."""
    distance, cells = nearest_in(tree, points)
    distinct, which = np.unique(cells, return_inverse=True)
    spacing = tree.query(tree.data[distinct], k=[min(2 * ndim + 1, max(tree.n, 2))])[0][which, 0]
    return cells[:, None], (distance <= spacing)[:, None].astype(float)


def check_latitudes(latitudes: Floats) -> None:
    if (wrong := np.abs(latitudes) > 90 + 1e-4).any():  # a pole in single-precision radians is a little past 90
        raise InputError(
            f"{latitudes[wrong][0]:g} is no latitude. On a sphere x is the longitude and y the latitude, in degrees."
        )
