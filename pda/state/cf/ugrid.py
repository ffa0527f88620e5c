"""Meshes that follow the UGRID conventions, and FVCOM's, which differ only in their names."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.axes import in_degrees, is_length, named_by
from pda.io.netcdf.variables import Variable, Variables
from pda.io.units import factor
from pda.numerics.arrays import Floats, Ints
from pda.state.cf.coordinates import Kind, by_kind, kind_of
from pda.state.cf.horizontal import Horizontal, horizontal_of
from pda.state.channels import AlongChannels
from pda.state.supports import Halved, Outline, centres

_LOCATIONS = ("node", "face", "edge")
_MOST_CORNERS = 32  # a dimension that is longer than this counts faces


class Topology:
    """The mesh that the variable ``own`` describes. ``name`` is empty if the file only implies that variable."""

    def __init__(self, name: str, own: Variable, variables: Variables) -> None:
        self.name, self.own, self.variables = name, own, variables
        self._tables: dict[str, tuple[str, Ints] | None] = {}

    def listed(self, attribute: str) -> list[str]:
        return named_by(self.own, attribute, self.variables, self.name)

    def dimension(self, location: str) -> str | None:
        """That along which the nodes, the faces or the edges lie, as far as the file says it without their table."""
        along = [dim for name in self.listed(f"{location}_coordinates") for dim in self.variables[name].dims[-1:]]
        for each in self.variables.values() if self.name else ():
            if each.text("mesh") == self.name and each.text("location") == location and len(each.dims) == 1:
                along += each.dims * (not each.text("cf_role"))
        return self.own.text(f"{location}_dimension") or next(iter(along), None)

    def coordinates(self, location: str, prefer: Kind | None) -> tuple[str, ...]:
        """The x and y of the kind preferred, or else the first that the mesh lists; nothing if there are none."""
        variables, listed, dim = self.variables, self.listed(f"{location}_coordinates"), self.dimension(location)
        along = [name for name, each in variables.items() if each.dims == (dim,) and name not in listed]
        x, y = (by_kind(listed + along, listed, variables, axis) for axis in "xy")
        pairs = {kind: (x[kind][0], y[kind][0]) for kind in x if kind in y}
        pairs = {kind: pair for kind, pair in pairs.items() if any(variables[name].read().any() for name in pair)}
        marked = [pair for pair in pairs.values() if pair[0] in listed or not listed]
        if prefer in pairs and (prefer == "degrees" or pairs[prefer] in marked):
            return pairs[prefer]
        if marked:
            return marked[0]
        if len(listed) < 2 or self.own.text("coordinate_space"):  # then they are a branch, and the way along it
            return next(iter(pairs.values()), ())
        return tuple(
            sorted(listed[:2], key=lambda n: in_degrees(n, variables[n], "y") or is_length(n, variables[n], "y"))
        )

    @cached_property
    def _nodes(self) -> Floats:
        names = self.coordinates("node", None)
        return np.stack([self.variables[name].read().ravel() for name in names], axis=1) if names else np.empty((0, 2))

    def table(self, location: str) -> tuple[str, Ints] | None:
        """The dimension of the faces or edges, and a row of node numbers from 0 for each, padded with -1."""
        if location not in self._tables:
            names = self.listed(f"{location}_node_connectivity")
            self._tables[location] = self._read_table(names[0], location) if names else None
        return self._tables[location]

    def edge_lengths(self, count: int, units: str) -> Floats | None:
        """Those that the mesh names as its ``edge_length``, in these units if both state some."""
        for own in (self.variables[name] for name in self.listed("edge_length")):
            lengths = own.read().ravel()
            if len(lengths) != count or not ((lengths >= 0) & (lengths < np.inf)).all():
                raise InputError(f"{own.what} needs a finite length, not negative, for each of the {count} edges.")
            return lengths * ((units and own.text("units") and factor(own.text("units"), units)) or 1)
        return None

    def _read_table(self, name: str, location: str) -> tuple[str, Ints]:
        table, count = self.variables[name], len(self._nodes)
        numbers = table.read()
        numbers -= _start_index(table, name == "nv" and np.nanmin(numbers, initial=1) > 0)  # FVCOM counts from 1
        if numbers.ndim != 2:
            raise InputError(f"{table.what} is no table of the mesh's {count} nodes: its shape is {numbers.shape}.")
        first = _start_index(table)
        if (wrong := numbers[(numbers >= count) | ((numbers == -1) & (location == "edge") & (first == 1))]).size:
            raise InputError(
                f"{table.what} is no table of the mesh's {count} nodes: it names the node {wrong[0] + first:.0f}, "
                "which does not exist. Check its start_index."
            )
        rows = np.maximum(np.nan_to_num(numbers, nan=-1), -1).astype(int)
        if (dim := self.dimension(location)) in table.dims:
            turned = dim == table.dims[1]
        elif location == "edge":
            turned = rows.shape[1] != 2
        else:
            turned = 3 <= len(rows) <= _MOST_CORNERS and _convex(rows.T, self._nodes) > _convex(rows, self._nodes)
        rows = rows.T if turned else rows
        if rows.shape[1] != 2 if location == "edge" else not 3 <= rows.shape[1] <= max(_MOST_CORNERS, len(rows)):
            raise InputError(
                f"{table.what} gives each {location} {rows.shape[1]} nodes. If it is stored the other way round, "
                f"give the mesh the attribute {location}_dimension."
            )
        return table.dims[turned], rows


def _start_index(variable: Variable, usual: int = 0) -> float:
    return float(np.ravel(variable.attrs.get("start_index", usual)).astype(float)[0])


def _convex(rows: Ints, nodes: Floats) -> float:
    """The share of the rows that make convex polygons. A table that is read the wrong way round has hardly any."""
    if rows.shape[1] > _MOST_CORNERS:
        return 0.0
    good = 0
    for row in (tried := rows[:: max(len(rows) // 200, 1)]):
        corners = row[: np.count_nonzero(row >= 0)]
        corners = corners[corners != np.roll(corners, 1)]  # some pad a row by repeating a node
        x, y = (nodes[np.roll(corners, -1)] - nodes[corners]).T
        turns = np.angle(np.roll(x + 1j * y, -1) * (x - 1j * y))
        once_round = np.allclose([abs(turns.sum()), np.abs(turns).sum()], 2 * np.pi)
        good += bool(once_round and (corners >= 0).all() and np.abs(turns).max() < np.pi - 1e-9)
    return good / max(len(tried), 1)


def topologies_in(variables: Variables) -> list[Topology]:
    found = [Topology(name, each, variables) for name, each in variables.every.items()]
    if meshes := [each for each in found if len(each.listed("node_coordinates")) >= 2]:
        return meshes
    if "nv" in variables and "nele" in variables["nv"].dims:
        implied = {"face_node_connectivity": "nv", "face_dimension": "nele", "node_dimension": "node"}
        return [Topology("", replace(variables["nv"], attrs=implied), variables)]
    return []


@dataclass(frozen=True)
class Site:
    """The nodes, faces or edges of a mesh; or those of them that the variable ``subset`` lists."""

    mesh: Topology
    location: str
    subset: str = ""

    def variables(self, names: tuple[str, ...]) -> list[str]:
        """Those that say where the values lie."""
        keys = ["node_coordinates", f"{self.location}_coordinates", "face_node_connectivity", "edge_node_connectivity"]
        keys.append("edge_length")
        return [*names, *(name for key in keys for name in self.mesh.listed(key)), *[self.subset] * bool(self.subset)]


def site_of(name: str, variables: Variables, meshes: list[Topology]) -> Site | None:
    """Where on a mesh the variable ``name`` lies: by its attributes, or else by its dimensions."""
    subset = next(iter(named_by(variables[name], "location_index_set", variables, name)), "")
    own = variables[subset or name]
    named = [mesh for mesh in meshes if mesh.name and own.text("mesh").rpartition("/")[2] == mesh.name.split("/")[-1]]
    named.sort(key=lambda mesh: mesh.name.rpartition("/")[0] != name.rpartition("/")[0])
    if named and (location := own.text("location").lower()):
        return Site(named[0], location, subset)
    for mesh in named or meshes:
        for location in _LOCATIONS:
            tables = [variables[each].dims for each in mesh.listed(f"{location}_node_connectivity")]
            dim = mesh.dimension(location)
            if dim is None and tables and set(tables[0]) & set(own.dims):
                dim = (mesh.table(location) or ("",))[0]
            if dim in own.dims and (named or mesh.coordinates("node", None)):
                return Site(mesh, location)
    return None


def horizontal_on(
    site: Site, given: tuple[str, ...], prefer: Kind | None, spherical: bool | None, owner: str, table: str
) -> tuple[Horizontal, tuple[str, ...]]:
    """The values' places with the mesh's cells, and the coordinates used. ``given`` are the user's x and y."""
    mesh, location, variables = site.mesh, site.location, site.mesh.variables

    def placed_by(names: tuple[str, ...]) -> Horizontal:
        return horizontal_of(names, variables, {}, spherical, table, owner, *[mesh.name] * (mesh.name in variables))

    prefer = kind_of(given[0], variables) if given else prefer
    corners = given if given and location == "node" and not site.subset else mesh.coordinates("node", prefer)
    if not corners:
        raise InputError(f"{mesh.own.what} does not say where its nodes lie. Name x and y.", table)
    nodes = placed_by(corners)
    own = () if location == "node" else given or mesh.coordinates(location, kind_of(corners[0], variables))
    flat = placed_by(own) if own else nodes
    if flat.spherical != nodes.spherical and flat.place and nodes.place:
        if given:
            return flat, own
        own, flat = (), nodes
    elif not flat.place or not nodes.place:  # what is said of the one holds for the other
        stated = flat if flat.place else nodes
        flat, nodes = (replace(each, place=stated.place, spherical=stated.spherical) for each in (flat, nodes))
    points = np.stack([each.ravel() for each in nodes.places], axis=1)
    if location != "node" and not own:
        if (found := mesh.table(location)) is None:
            raise InputError(f"{mesh.own.what} does not say where each {location} lies. Name x and y.", table)
        middles = centres(points, found[1], nodes.spherical)
        flat = replace(nodes, sizes={found[0]: len(middles)}, places=tuple(middles.T))
    if flat.places[0].ndim != 1:  # a single face or edge
        return flat, (*corners, *own)
    return _with_cells(site, flat, points, _picked(site, flat)), (*corners, *own)


def _picked(site: Site, flat: Horizontal) -> Ints:
    count = len(flat.places[0])
    if not site.subset:
        return np.arange(count)
    subset = site.mesh.variables[site.subset]
    numbers = subset.read() - _start_index(subset)
    if numbers.ndim != 1 or not ((numbers >= 0) & (numbers < count)).all():
        raise InputError(f"{subset.what} is no list of the mesh's {count} {site.location}s. Check its start_index.")
    return numbers.astype(int)


def _with_cells(site: Site, flat: Horizontal, nodes: Floats, picked: Ints) -> Horizontal:
    mesh, location, count = site.mesh, site.location, len(flat.places[0])
    faces = None if (found := mesh.table("face")) is None else found[1]
    edges = found[1] if (faces is None or location == "edge") and (found := mesh.table("edge")) else None
    if (own := {"face": faces, "edge": edges}.get(location)) is not None and len(own) != count:
        raise InputError(f"{mesh.own.what} lists the nodes of {len(own)} {location}s, and the places of {count}.")
    if site.subset:
        sizes = {mesh.variables[site.subset].dims[0]: len(picked)}
        flat = replace(flat, sizes=sizes, places=tuple(each[picked] for each in flat.places))
    if faces is None and edges is not None and len(edges) and location != "face":
        lengths = mesh.edge_lengths(len(edges), "m" if flat.spherical else flat.place.units)
        channels = AlongChannels(Halved.of(nodes, edges, lengths, flat.spherical))
        flat = replace(flat, channels=channels, nodes=picked + len(nodes) * (location == "edge"))
    if location == "face" and faces is not None:
        return replace(flat, outline=Outline(nodes, faces[picked], flat.spherical))
    if location == "edge" and edges is not None:
        if faces is not None and not site.subset:
            return replace(flat, outline=Outline(nodes, faces, flat.spherical, edges))
        return flat.along(nodes, edges[picked], np.repeat(np.arange(len(picked)), 2).reshape(-1, 2))
    if location != "node":
        return flat
    renumbered = np.full(len(nodes) + 1, -1)
    renumbered[picked] = np.arange(len(picked))
    if faces is not None:
        kept = renumbered[faces[((renumbered[faces] >= 0) | (faces < 0)).all(axis=1)]]
        return replace(flat, cells=kept)
    if edges is not None and len(edges := edges[(renumbered[edges] >= 0).all(axis=1)]):
        return flat.along(nodes, edges, renumbered[edges])
    return flat
