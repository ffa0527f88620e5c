"""Where the values of one level of a netCDF variable lie."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.axes import degrees_of, in_degrees, in_radians, named_by, spread_over
from pda.io.netcdf.places import place_of
from pda.io.netcdf.variables import Variables
from pda.io.projections import DEGREES, could_be_degrees
from pda.io.quantity import Place
from pda.io.units import factor
from pda.numerics.arrays import Floats, Ints
from pda.state.axes import is_even
from pda.state.channels import AlongChannels
from pda.state.geometry import Geometry, place_keys
from pda.state.grids import Grid, Points
from pda.state.mesh import Mesh
from pda.state.network import Network
from pda.state.supports import AlongEdges, InCells, Outline

_SHARED = 0.75  # of all the cells' corners: where more are distinct, the cells do not fit together


@dataclass(frozen=True, eq=False)
class Horizontal:
    """``places`` are x, and y, each of the shape of ``sizes``, y first; they may be views of 1-D ``axes``.

    Places along one dimension may be the nodes of ``cells``, lie inside an ``outline``, or lie on ``edges``.
    Distance then follows the ``channels``, at whose ``nodes`` they lie. Or they are the nodes of a ``network``.
    It ``moves`` if its places differ from record to record.
    """

    sizes: dict[str, int]
    places: tuple[Floats, ...]
    spherical: bool
    place: Place = Place()
    axes: tuple[Floats, ...] = ()
    cells: Ints | None = None
    outline: Outline | None = None
    edges: tuple[Floats, Ints] | None = None
    moves: bool = False
    channels: AlongChannels | None = None
    nodes: Ints | None = None
    network: Network | None = None

    def along(self, nodes: Floats, edges: Ints, at_ends: Ints) -> "Horizontal":
        """On the ``edges`` (k, 2) between ``nodes``, at whose ends the values ``at_ends`` hold."""
        whole = (edges >= 0).all(axis=1) & np.isfinite(nodes[edges]).all(axis=(1, 2))
        return replace(self, edges=(nodes[edges[whole]], at_ends[whole])) if whole.any() else self

    def grid(self, **levels: Any) -> Geometry:
        """The simplest grid that holds these places. ``levels`` are a Grid's z, positive, z_units and origins."""
        if self.network is not None:
            if levels:
                raise InputError("a table of reaches has no levels.")
            return self.network
        levels |= {"crs": self.place.crs or None, "xy_units": self.place.units}
        x, *others = self.axes or self.places
        y = others[0] if others else None
        if self.axes and not self.spherical and all(map(is_even, self.axes)):
            steps = [float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in self.axes]
            first = float(x[0]), float(self.axes[-1][0])
            return Grid(len(x), None if y is None else len(y), steps[0], steps[-1], *first, **levels)
        if self.outline is not None:
            triangles = self.outline.dual(np.stack(self.places, axis=1))
            return InCells(x, y, triangles, self.spherical, outline=self.outline, **levels)
        if self.edges is not None:
            levels |= {"ends": self.edges[0], "at_ends": self.edges[1], "along": self.channels, "nodes": self.nodes}
            return AlongEdges(x, y, np.empty((0, 3)), self.spherical, **levels)
        if self.cells is not None:
            return Mesh(x, y, self.cells, self.spherical, **levels)
        if self.axes or (x.ndim == 2 and y is not None):
            return Mesh(x, y, spherical=self.spherical, **levels)
        if x.ndim == 1 and y is not None:
            if np.ndim(z := levels.get("z", 0)) > 1:
                levels["z"] = np.reshape(z, (-1, len(x)))
            levels["origins"] = _flat(levels.get("origins"), 1)
            return Mesh(x, y, True, self.spherical, **levels)
        return self._points(**levels)

    def _points(self, z: Floats | None = None, **levels: Any) -> Points:
        rows = np.stack([each.ravel() for each in self.places], axis=1)
        placed = np.isfinite(rows).all(axis=1)
        rows[~placed] = rows[placed][0]
        if z is None:
            return Points(rows, self.spherical, **levels)
        z = np.broadcast_to(z.reshape(len(z), -1), (len(z), len(rows)))
        levels["origins"] = _flat(levels.get("origins"), len(z))
        return Points(np.tile(rows, (len(z), 1)), self.spherical, z.ravel(), **levels)


def _flat(origins: dict[str, Floats] | None, copies: int) -> dict[str, Floats]:
    return {name: np.tile(z.ravel(), copies) if z.ndim else z for name, z in (origins or {}).items()}


def horizontal_of(
    names: tuple[str, ...],
    variables: Variables,
    picked: dict[str, int],
    spherical: bool | None,
    table: str,
    *owners: str,
) -> Horizontal:
    """From the coordinate variables ``names``, x first. ``owners`` are the variables whose grid mapping holds."""
    coordinates, place = [variables[name] for name in names], place_of(variables, names, *owners)
    x = coordinates[0]
    angles = in_degrees(names[0], x, "x") or "east" in x.text("units") or (in_radians(x) and not place.crs)
    if spherical and len(names) < 2:
        raise InputError("it needs both a longitude and a latitude; name them as x and y.", f"{table}.spherical")
    convert, spherical = spherical is not False, len(names) == 2 and angles if spherical is None else spherical
    own = [{dim: size for dim, size in each.long_dims.items() if dim not in picked} for each in coordinates]
    sizes = {dim: size for each in own[::-1] for dim, size in each.items()}
    places = tuple(spread_over(each, sizes, picked) for each in coordinates)
    if convert:
        places = tuple(map(degrees_of, coordinates, places))
    elif "west" in x.text("units"):
        places = (degrees_of(x, places[0]), *places[1:])
    elif in_radians(x):
        place = replace(place, units="radian")
    if (
        not spherical
        and not angles
        and (scale := factor(coordinates[-1].text("units"), x.text("units")))
        and scale != 1
    ):
        places = (places[0], places[1] * scale)  # y in the unit of x
    if spherical and all(len(each) == 2 for each in own):
        places = _without_fillers(*places)
    placed = np.isfinite(places).all(axis=0)
    if not placed.any() or (spherical and np.abs(places[1][placed]).max() > 90):
        wrong = "are not degrees; set spherical = false" if placed.any() else "hold only fill values"
        raise InputError(f"{variables.path}: the coordinates {' and '.join(names)} {wrong}.", table)
    if spherical and place.units != "degree":
        place = Place(DEGREES, "degree")
    elif place.crs == DEGREES and not could_be_degrees(*places):
        place = Place()
    elif len(names) == 1 and place.crs != DEGREES:
        place = replace(place, crs="")
    if len(sizes) != len(names) or any(len(each) != 1 for each in own):
        return Horizontal(sizes, places, spherical, place)
    axes = (places[0],) if len(names) == 1 else (places[0][0], places[1][:, 0])
    ticks = [axis[np.isfinite(axis)] for axis in axes]
    if spherical:
        ticks[0] = np.unwrap(ticks[0], period=360)
    if all((np.diff(each) > 0).all() or (np.diff(each) < 0).all() for each in ticks):
        return Horizontal(sizes, places, spherical, place, axes)
    return Horizontal(sizes, tuple(each.ravel() for each in places), spherical, place)


def _without_fillers(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """NEMO leaves (0, 0) or (-1, -1) where no process had any sea. Such nodes would make cells that span the globe."""
    for filler in (0, -1):
        if np.count_nonzero(blank := (x == filler) & (y == filler)) > 2:
            x, y = np.where(blank, np.nan, x), np.where(blank, np.nan, y)
    return x, y


def with_bounds(flat: Horizontal, names: tuple[str, ...], variables: Variables) -> Horizontal:
    """Values along one dimension whose ``bounds`` are the corners of polygons that fit together, as ICON's are."""
    bounds = [variables[each] for name in names for each in named_by(variables[name], "bounds", variables, name)]
    if len(flat.sizes) != 1 or len(bounds) != 2 or bounds[0].shape != bounds[1].shape:
        return flat
    if bounds[0].dims[:-1] != tuple(flat.sizes) or bounds[0].shape[-1] < 3:
        return flat
    corners = np.stack([each.read().ravel() for each in bounds], axis=1)
    corners = degrees_of(variables[names[0]], corners) if flat.place.units == "degree" else corners
    given = np.isfinite(corners).all(axis=1)
    _, firsts, numbers = np.unique(place_keys(corners[given], flat.spherical), return_index=True, return_inverse=True)
    faces = np.full(len(corners), -1)
    faces[given] = numbers
    faces = faces.reshape(bounds[0].shape)
    if not 0 < len(firsts) < _SHARED * np.count_nonzero((faces >= 0) & (faces != np.roll(faces, 1, axis=1))):
        return flat
    return replace(flat, outline=Outline(corners[given][firsts], faces, flat.spherical))
