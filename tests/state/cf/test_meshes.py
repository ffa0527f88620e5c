"""Values on a mesh's nodes, faces and edges are read where the mesh is, however its tables are stored."""

import netCDF4
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

from pda.errors import InputError
from pda.io.netcdf.variables import open_variables, variables_of
from pda.state.cf import Placer
from pda.state.mesh import Mesh

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
X, Y = (each.ravel() for each in np.meshgrid(np.arange(8.0), np.arange(8.0)))
#: A U, whose peninsula is one cell wide: from x = 3 to 4, north of y = 1.
FACES = np.array([[8 * j + i + n for n in (0, 1, 9, 8)] for j in range(7) for i in range(7) if j == 0 or i != 3])
EDGES = np.unique(np.sort(np.stack([FACES, np.roll(FACES, 1, axis=1)], axis=-1).reshape(-1, 2)), axis=0)


def read_at(variables, *places, name="t", **keys):
    """NaN outside."""
    variables = variables_of(xarray.Dataset(variables), "m.nc")
    placed = Placer(variables, **keys).place(name)
    cells, weights = placed.grid.stencil(np.array(places, dtype=float))
    return np.where(weights.any(axis=1), (placed.read(variables[name], {}).ravel()[cells] * weights).sum(1), np.nan)


def basin(location, field, turned=False, marked=True, degrees=False, faces=FACES):
    corners = {"node": np.arange(64)[:, None], "face": faces, "edge": EDGES}[location]
    tables = {"faces": (("face", "corner"), faces), "edges": (("edge", "two"), EDGES)}
    topology = {"node_coordinates": "b a", "face_node_connectivity": "faces", "edge_node_connectivity": "edges"}
    return {
        "mesh": ((), 0, topology),
        "a": ("node", X, EAST if degrees else {"axis": "X"}),
        "b": ("node", Y, NORTH if degrees else {"axis": "Y"}),
        **{name: (dims[::-1], rows.T) if turned else (dims, rows) for name, (dims, rows) in tables.items()},
        "t": (location, field(X[corners].mean(1), Y[corners].mean(1)), {"mesh": "mesh"} if marked else {}),
    }


@pytest.mark.parametrize("location", ["node", "face", "edge"])
@pytest.mark.parametrize("keys", [{}, {"turned": True}, {"marked": False}, {"degrees": True}])
def test_a_linear_field_is_read_exactly_however_the_mesh_is_written(location, keys):
    places = np.array([[1.2, 3.7], [5.5, 5.5], [2.3, 0.9], [4.6, 2.2]])
    found = read_at(basin(location, lambda x, y: 2 * x - 3 * y, **keys), *places)
    assert_allclose(found, places @ [2, -3], atol=5e-3 if keys.get("degrees") else 1e-12)


@pytest.mark.parametrize("location", ["face", "edge"])
def test_nothing_is_read_on_land_or_from_across_it(location):
    variables = basin(location, lambda x, y: np.where(x < 3.5, 1.0, 9.0))
    found = read_at(variables, [2.99, 5.2], [4.01, 5.2], [0.01, 6.99], [3.5, 5], [3.05, 1.05], [-0.1, 3])
    assert_allclose(found, [1, 9, 1, np.nan, np.nan, np.nan])


def test_cells_that_only_their_bounds_give_have_a_coast_too():
    x, y = np.radians(X[FACES]), np.radians(Y[FACES])
    variables = {
        "clon": ("cell", x.mean(1), {"units": "radian", "bounds": "xs"}),
        "clat": ("cell", y.mean(1), {"units": "radian", "bounds": "ys"}),
        **{"xs": (("cell", "four"), x), "ys": (("cell", "four"), y), "t": ("cell", X[FACES].mean(1))},
    }
    assert_allclose(read_at(variables, [1.2, 3.7], [2.9, 5], [3.5, 5]), [1.2, 2.5, np.nan])


def test_a_subset_of_faces_is_a_domain_of_its_own():
    west = np.flatnonzero(X[FACES].max(1) <= 3)[::-1]
    variables = basin("face", lambda x, y: x) | {
        "west": ("some", west + 1, {"mesh": "mesh", "location": "face", "start_index": 1}),
        "t": ("some", Y[FACES[west]].mean(1), {"location_index_set": "west"}),
    }
    assert_allclose(read_at(variables, [1.2, 3.7], [5, 5]), [3.7, np.nan])


@pytest.mark.parametrize("count", [3, 4, 5])
def test_a_small_table_is_read_the_way_round_that_makes_polygons(count):
    for turned in (False, True):
        variables = basin("node", lambda x, y: x**2, turned, faces=FACES[:count])
        assert_allclose(read_at(variables, [1.5, 0.2], [count - 0.25, 0.7]), [2.5, count**2 - (2 * count - 1) / 4])


def test_a_table_that_makes_no_polygons_either_way_is_refused():
    variables = basin("node", lambda x, y: x, True, faces=np.tile([[0, 9, 1, 8]], (40, 1)))
    with pytest.raises(InputError, match="face_dimension"):
        read_at(variables, [1, 1])


@pytest.mark.parametrize("branches", [False, True])
def test_a_gauge_on_a_network_reads_its_own_reach(branches):
    x, y = np.array([[0, 1000, 2000, 480, 500, 520], [0, 0, 0, 300, 300, 300]], dtype=float)
    topology = {"node_coordinates": "a b", "edge_node_connectivity": "links"}
    if branches:  # as Deltares' programs write it
        topology |= {"node_coordinates": "branch offset a b", "coordinate_space": "network"}
    variables = {
        "mesh": ((), 0, topology),
        **{"a": ("node", x, {"axis": "X"}), "b": ("node", y, {"axis": "Y"})},
        **{"branch": ("node", np.zeros(6)), "offset": ("node", np.arange(6.0))},
        "links": (("two", "edge"), np.array([[0, 1], [1, 2], [3, 4], [4, 5]]).T),
        "t": ("node", [0.0, 10, 30, 70, 80, 90], {"mesh": "mesh", "location": "node"}),
        "q": ("edge", [1.0, 2, 3, 4], {"mesh": "mesh", "location": "edge"}),
    }
    places = [500, 0], [1250, -40], [505, 310], [490, 250], [1500, 900]
    assert_allclose(read_at(variables, *places), [5, 15, 82.5, 75, np.nan])
    assert_allclose(read_at(variables, *places, name="q"), [1, 2, 4, 3, np.nan])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_fvcom_has_sigma_levels_at_its_nodes_and_in_its_cells(tmp_path, kind):
    triangles = np.concatenate([FACES[:, :3], FACES[:, [0, 2, 3]]])
    lon, lat, h, sigma = 278 + X / 100, 42 + Y / 100, 20 + X, -(np.arange(4)[:, None] + 0.5) / 4
    z, terms = 2 + sigma * (h + 2), {"standard_name": "ocean_sigma/general_coordinate", "positive": "up"}
    given = {
        **{"x": ("node", 0, {"units": "meters"}), "y": ("node", 0, {"units": "meters"})},
        **{"lon": ("node", lon, EAST), "lat": ("node", lat, NORTH), "nv": ("three nele", triangles.T + 1, {})},
        **{"lonc": ("nele", lon[triangles].mean(1), EAST), "latc": ("nele", lat[triangles].mean(1), NORTH)},
        **{"h": ("node", h, {"units": "m"}), "zeta": ("node", 2, {"units": "meters"})},
        "siglay": ("siglay node", sigma + 0 * h, terms | {"formula_terms": "sigma: siglay eta: zeta depth: h"}),
        "siglay_center": ("siglay nele", 0, terms | {"formula_terms": "sigma: siglay_center eta: zeta_center"}),
        **{"temp": ("siglay node", z, {}), "u": ("siglay nele", z[:, triangles].mean(2), {})},
    }
    with netCDF4.Dataset(tmp_path / "m.nc", "w", format=kind) as file:
        for dim, size in {"nele": len(triangles), "three": 3, "node": 64, "siglay": 4}.items():
            file.createDimension(dim, size)
        for name, (dims, values, attributes) in given.items():
            file.createVariable(name, "f8", dims.split()).setncatts(attributes)
            file[name][:] = values
    with open_variables(tmp_path / "m.nc") as variables:
        for name in ("temp", "u"):
            placed = Placer(variables).place(name)
            cells, weights = placed.grid.stencil(np.array([[-81.985, 42.033], [-81.965, 42.05]]), np.full(2, -13.0))
            assert_allclose(placed.read(variables[name], {}).ravel()[cells[0]] @ weights[0], -13)
            assert_allclose(placed.grid.origins["surface"], 2)
            assert name == "temp" or not weights[1].any()


@pytest.mark.parametrize("turn", [lambda a: a, lambda a: a.T, lambda a: a[::-1]])
def test_a_tripolar_grid_is_closed_along_its_fold(turn):
    """Confocal ellipses about two poles, on a map centred on the North Pole. The last lies close around the fold."""
    ring, angle = np.meshgrid(np.arange(5.5, 0, -1) / 10, (np.arange(40) + 0.5) * np.pi / 20, indexing="ij")
    flat = 20 * np.cosh(ring + 1j * angle)
    grid = Mesh(turn(np.angle(flat, deg=True)), turn(90 - abs(flat)), spherical=True)
    sought = np.array([-12, -3, 0, 7, 15]) + 1e-3j
    cells, weights = grid.stencil(np.stack([np.angle(sought, deg=True), 90 - abs(sought)], axis=1))
    assert_allclose((turn(flat).ravel()[cells] * weights).sum(axis=1), sought, atol=0.2)  # the banks are 1 away


def test_the_blank_coordinates_of_nemo_make_no_cells():
    lon, lat = np.meshgrid(40 + np.arange(6.0), 40 + np.arange(5.0))
    lon[:2, :2] = lat[:2, :2] = -1
    variables = {"nav_lon": (("j", "i"), lon), "nav_lat": (("j", "i"), lat), "t": (("j", "i"), lon)}
    assert_allclose(read_at(variables, [20, 20], [43.5, 42]), [np.nan, 43.5])
