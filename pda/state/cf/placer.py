"""A netCDF variable on its grid."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.axes import records_of
from pda.io.netcdf.variables import Variable, Variables
from pda.io.relocation import in_system
from pda.numerics.arrays import Bools, Floats, Ints
from pda.state.cf.coordinates import KINDS, Kind, coordinate_names
from pda.state.cf.horizontal import Horizontal, horizontal_of, with_bounds
from pda.state.cf.terms import brought
from pda.state.cf.ugrid import horizontal_on, site_of, topologies_in
from pda.state.cf.vertical import Levels, found_levels, is_physical, level_dim, levels_of, summands
from pda.state.geometry import Geometry
from pda.state.grids import Grid

#: A coordinate variable's name: for all variables, or by variable.
Named = str | Mapping[str, str] | None
#: An index or a slice for some of a variable's dimensions.
Picked = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Placed:
    """``sizes`` are the grid's dimensions, in its order: levels, y, x. With no ``grid``, they are the variable's.

    ``further`` are its other dimensions, of which the grid holds one index. ``placed``, over one level, is False
    where a cell has no coordinates. ``vertical`` names the variable that the heights are from. The grid
    ``moves`` if it would be another at another time. ``others`` lay the same values out by other coordinates.
    """

    grid: Geometry | None
    sizes: dict[str, int]
    further: dict[str, int] = field(default_factory=dict)
    placed: Bools | bool = True
    vertical: str | None = None
    moves: bool = False
    others: tuple["Placed", ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def numbers_in(self, other: "Placed") -> Ints:
        """For each of its values, the flat index in ``other``, which has the same dimensions in any order."""
        numbers = np.arange(prod(other.shape)).reshape(other.shape)
        return numbers.transpose([list(other.sizes).index(dim) for dim in self.sizes]).ravel()

    def read(self, variable: Variable, picked: Picked) -> Floats:
        """The values at ``picked``, in the grid's order, with NaN for fill values and outside the valid range."""
        at, order = self._index(variable, picked)
        return variable.read(at, valid=True).transpose(order)

    def write(self, variable: Variable, picked: Picked, values: Floats) -> int:
        """The reverse of ``read``. Cells where ``values`` is NaN stay. Returns how many were clipped."""
        at, order = self._index(variable, picked)
        return variable.write(values.transpose(np.argsort(order)), at, valid=True)

    def _index(self, variable: Variable, picked: Picked) -> tuple[Any, list[int]]:
        at = tuple(picked.get(dim, slice(None) if dim in self.sizes else 0) for dim in variable.dims)
        kept = [dim for dim, index in zip(variable.dims, at, strict=True) if isinstance(index, slice)]
        return at or ..., [kept.index(dim) for dim in self.sizes if dim in kept]


class Placer:
    """Finds the grids of an open file's variables; those with the same coordinates share one.

    ``x``, ``y`` and ``z`` name coordinates where attributes do not, and a ``z`` of "" asks for no heights.
    Where a variable has several kinds of coordinates, the kind to ``prefer`` is taken. ``crs`` replaces what the file
    says of them.

    ``table`` is where the user sets them. ``fixed`` collects the variables that say where the cells are, and
    ``heights`` those that heights are from; some of these, as the sea's surface, are part of a model's state.
    """

    def __init__(
        self,
        variables: Variables,
        x: Named = None,
        y: Named = None,
        z: Named = None,
        spherical: bool | None = None,
        table: str = "forcing",
        prefer: Kind | None = None,
        crs: str | None = None,
    ) -> None:
        self.variables, self.x, self.y, self.z, self.spherical, self.table = variables, x, y, z, spherical, table
        self._prefer: Kind | None = prefer if spherical is None else "degrees" if spherical else "lengths"
        self._crs, self._meshes = crs, topologies_in(variables)
        self.fixed: set[str] = set()
        self.heights: set[str] = set()
        self._horizontals: dict[Any, Horizontal] = {}
        self._grids: dict[Any, tuple[Geometry, bool]] = {}

    def place(self, name: str, picked: Mapping[str, int] | None = None, heights: bool = True) -> Placed:
        """The grid of ``name`` at ``picked``, which gives an index for its dimension of time, and for any others."""
        own, picked = self.variables[name], dict(picked or {})
        if 0 in own.shape or len(set(own.dims)) < len(own.dims):
            raise InputError(f"{own.what} is empty, or has one dimension twice.")
        sizes = {dim: size for dim, size in zip(own.dims, own.shape, strict=True) if dim not in picked}
        flat = self._horizontal(name, picked)
        if flat and any(own.long_dims.get(dim) != size for dim, size in flat.sizes.items()):
            raise InputError(f"{own.what} does not have the shape of its coordinates, {flat.sizes}.")
        across = {*(flat.sizes if flat else ()), *picked}
        if records := records_of(name, self.variables):
            across.add(records[0])
        vertical = self._vertical(name, across, flat is not None) if heights else None
        if flat is None:
            if vertical is None or len(own.long_dims.keys() - picked.keys()) > 1:
                return Placed(None, sizes)
            flat = Horizontal({}, (np.zeros(()),), False)  # one column
        on = ({vertical.dim: sizes[vertical.dim]} if vertical else {}) | flat.sizes
        key = (flat if flat.sizes else None, vertical)
        if not (known := self._grids.get(key) or self._grids.get((*key, *picked.items()))):
            known = self._with_levels(flat, vertical, on, picked) if vertical else (flat.grid(), False)
            self._grids[(*key, *picked.items()) if known[1] else key] = known
        further = {dim: size for dim, size in sizes.items() if dim not in on and size > 1}
        placed = np.reshape(np.isfinite(flat.places).all(axis=0), tuple(flat.sizes.values()))
        return Placed(known[0], on, further, placed, vertical.name if vertical else None, known[1] or flat.moves)

    def _horizontal(self, name: str, picked: Mapping[str, int]) -> Horizontal | None:
        variables, given = self.variables, (_for(name, self.x), _for(name, self.y))
        site = site_of(name, variables, self._meshes)
        names = (
            () if site and given == (None, None) else coordinate_names(name, variables, given, self._prefer, self.table)
        )
        mapping = variables[name].text("grid_mapping")
        key: tuple[Any, ...]
        if site and (not names or (len(names) == 2 and not site.subset and len(variables[names[0]].dims) == 1)):
            if (key := (site, names, mapping)) not in self._horizontals:
                flat, used = horizontal_on(site, names, self._prefer, self.spherical, name, self.table)
                self._keep(key, flat, site.variables(used))
        elif not names:
            return None
        else:
            picked = {dim: at for dim, at in picked.items() if any(dim in variables[n].long_dims for n in names)}
            if (key := (names, tuple(picked.items()), mapping)) not in self._horizontals:
                flat = horizontal_of(names, variables, picked, self.spherical, self.table, name)
                flat = replace(
                    with_bounds(flat, names, variables), moves=any(_varies(variables[n], picked) for n in names)
                )
                self._keep(key, flat, names)
        return self._horizontals[key] if self._horizontals[key].sizes else None

    def _keep(self, key: tuple[Any, ...], flat: Horizontal, names: Iterable[str]) -> None:
        """Variables whose grid mappings say the same share a grid."""
        if self._crs:
            flat = replace(flat, place=in_system(flat.place, self._crs))
        same = (each for other, each in self._horizontals.items() if other[:2] == key[:2] and each.place == flat.place)
        self._horizontals[key] = next(same, flat)
        self.fixed.update(names)

    def _vertical(self, name: str, across: set[str], has_places: bool) -> Levels | None:
        if (given := _for(name, self.z)) == "":
            return None
        variables, own = self.variables, self.variables[name]
        found = found_levels(name, variables, across, has_places)
        if given is None:
            return found
        terms = [variables[each] for each in summands(given, variables)]
        if (dim := level_dim(own, terms[0], across)) and set(terms[0].long_dims) <= set(own.dims):
            return Levels(given, dim)
        shared = isinstance(self.z, str)
        if shared and found and is_physical(variables[found.name]):
            return found
        if has_places and (dim := level_dim(own, terms[0], across, stagger=True)):
            return Levels(given, dim)
        if shared:
            return found
        raise InputError(f"{given!r} does not lie along the levels of {name!r}.", f"{self.table}.z")

    def _with_levels(
        self, flat: Horizontal, vertical: Levels, on: dict[str, int], picked: dict[str, int]
    ) -> tuple[Geometry, bool]:
        """The grid, and whether it depends on what was ``picked``."""
        shape, variables, moves = tuple(on.values()), self.variables, set()

        def read_surface(name: str) -> Floats:
            values = brought(variables[name], (vertical.dim, shape[0]), flat, picked, partial(self._horizontal, name))
            moves.update(picked.keys() & variables[name].long_dims.keys())
            return values

        def read(name: str) -> Floats:
            self.heights.add(name)
            return read_surface(name)

        levels = levels_of(vertical.name, variables, read, read_surface)
        if levels["z"].size == shape[0]:
            levels["z"] = levels["z"].ravel()
            self.fixed.update(summands(vertical.name, variables))
        else:
            levels["z"] = np.broadcast_to(levels["z"], shape)
        levels["origins"] = {name: _by_column(z, shape) for name, z in levels.get("origins", {}).items()}
        try:
            return flat.grid(**levels) if flat.sizes else Grid(1, **levels), bool(moves)
        except InputError as error:
            raise InputError(f"{variables.path}: {vertical.name!r}: {error.message}") from None


def place_maps(variables: Variables, name: str, picked: Mapping[str, int], **keys: Any) -> Placed:
    """``name`` by each kind of coordinates that it has, since the grid that will ask for it is not known yet.

    The first is by those that state a length, or else by longitude and latitude. ``keys`` are a Placer's.
    """
    views: dict[Any, Placed] = {}
    refusals = []
    for kind in KINDS:
        try:
            view = Placer(variables, prefer=kind, **keys).place(name, picked)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        views.setdefault(view.grid and (view.grid.place, view.grid.spherical), view)
    if not views:
        raise refusals[0]
    first, *others = sorted(views.values(), key=lambda view: not (view.grid and view.grid.place))
    return replace(first, others=tuple(view for view in others if view.grid and view.sizes == first.sizes))


def _varies(variable: Variable, dims: Iterable[str]) -> bool:
    """Whether its first and its last entries along ``dims`` differ. WRF repeats its coordinates in every record."""
    if not (along := set(dims) & variable.long_dims.keys()):
        return False
    first, last = (variable.read(tuple(at if dim in along else slice(None) for dim in variable.dims)) for at in (0, -1))
    return not np.array_equal(first, last, equal_nan=True)


def _by_column(z: Any, shape: tuple[int, ...]) -> Floats:
    if np.size(z) == 1 or np.isnan(z).all():
        return np.array(np.ravel(z)[0])
    return np.broadcast_to(z, shape)[0]


def _for(name: str, named: Named) -> str | None:
    return named.get(name) if isinstance(named, Mapping) else named
