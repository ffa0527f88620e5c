"""Readings with a z or an extent, and correlated errors, on real grids."""

from dataclasses import replace

import numpy as np
import pytest

import pda
from pda import Mesh
from pda.observations.correlation import Correlation
from pda.observations.operators import PointOperator, heights
from pda.observations.placement import place
from pda.observations.readings import Fate, Readings, Vertical
from pda.parallel.communicator import ALONE
from pda.state.fields import Layout
from tests.state.test_geometry import KINDS, LEVELS, build, linear, on_grid


def placed(fields, count=1, **columns):
    columns = {"variable": 0, "variables": tuple(field.name for field in fields)} | columns
    return place(Readings.of(count, **columns), Layout(fields), {field.name: field for field in fields})


def operator(field, readings):
    return PointOperator(readings, Layout([field]), {field.name: field}, None, ALONE)


@pytest.mark.parametrize(
    ("axis", "columns", "expected"),
    [
        ({"z": [-2, -20], "positive": "up"}, {"z": 7, "vertical": Vertical.DEPTH}, -7),
        ({"z": [-2, -20]}, {"z": 7, "vertical": Vertical.DEPTH}, -7),
        ({"z": [2, 20], "positive": "down"}, {"z": -7, "vertical": Vertical.HEIGHT}, 7),
        ({"z": [2, 20], "positive": "down"}, {"z": 7}, 7),
        ({"z": [200, 2000], "z_units": "centimeters"}, {"z": 7, "vertical": Vertical.DEPTH, "z_unit": 1}, 700),
        ({"z": [1000, 500], "z_units": "mb"}, {"z": 85000, "vertical": Vertical.PRESSURE, "z_unit": 1}, 850),
    ],
)
def test_z_takes_the_direction_and_unit_of_the_levels(axis, columns, expected):
    field = pda.Field("t", pda.Grid(1, **axis))
    readings = placed([field], **columns)  # a single column needs no x
    assert operator(field, readings)(field.grid.z[None]) == pytest.approx(expected)
    assert heights(readings, Layout([field])) == pytest.approx(expected)
    assert place(readings, Layout([field]), {"t": field}).z == readings.z


DEEP, FLAT = pda.Field("t", pda.Grid(3, z=LEVELS, z_units="m")), pda.Field("ssh", pda.Grid(3))


@pytest.mark.parametrize(
    ("fields", "columns", "words"),
    [
        ([DEEP], {}, "has no z, but 't' has levels from 2 to 50"),
        ([FLAT, DEEP], {"z": 5}, "z = 5, but 'ssh' has no vertical levels"),
        ([FLAT, DEEP], {"z": 5, "vertical": Vertical.DEPTH}, "a variable with levels: t"),
        ([DEEP], {"z": 5, "vertical": Vertical.PRESSURE}, "is a pressure, but the levels of 't' are in 'm'"),
        ([FLAT], {"extent_x": -1}, "not negative"),
        ([FLAT], {"extent_x": 2, "index": 1}, "no index"),
        ([pda.Field("f", Mesh([0, 1], [0, 1], spherical=True))], {"y": 120}, "no latitude"),
    ],
)
def test_a_reading_that_does_not_suit_its_field_is_refused(fields, columns, words):
    with pytest.raises(pda.InputError, match=words):
        placed(fields, x=1, **columns)


def test_a_surface_field_takes_no_z_or_zero_and_a_flat_model_passes_over_a_depth(caplog):
    readings = placed([FLAT, DEEP], 5, x=1, z=[np.nan, 0, 0, 70, -1], variable=[0, 0, 1, 1, 1])
    assert readings.fate.tolist() == [Fate.USED] * 3 + [Fate.OUTSIDE_DOMAIN] * 2
    readings = placed([FLAT], x=1, z=5, vertical=Vertical.DEPTH)
    assert readings.fate == Fate.USED and not readings.optional() and "depth of its 1 readings" in caplog.text


def test_two_spellings_of_a_place_become_one():
    field = pda.Field("f", Mesh(np.arange(0, 360, 30), [-60, 0, 90], spherical=True))
    assert placed([field], 4, x=[180.1, -179.9, 7, 99], y=[3, 3, 90, 90]).x.tolist() == [180.1, 180.1, 7, 7]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("z", [None, LEVELS])
def test_a_mean_over_a_box_is_exact_for_a_linear_field(kind, z):
    rng = np.random.default_rng(3)
    grid, places = build(kind, rng, z=z)
    field, middle = pda.Field("f", grid), places.mean(axis=0, keepdims=True).repeat(6, axis=0)
    extents = rng.uniform(0, 0.02 if kind == "stretched" else 2.5, (2, 6)) * [1, 1, 1, 1, 0, 1]
    depth = np.nan if z is None else 13.0
    readings = placed([field], 6, x=middle[:, 0], y=middle[:, 1], z=depth, extent_x=extents[0], extent_y=extents[1])
    h, state = operator(field, readings), on_grid(grid)
    np.testing.assert_allclose(h(state[None])[0], linear(middle, depth), atol=1e-7)
    rough = rng.normal(size=len(state))
    np.testing.assert_allclose(h.matrix(len(state)) @ rough, h(rough[None])[0], atol=1e-12)


def test_a_box_is_the_mean_of_its_open_cells_whichever_ranks_hold_them():
    rng = np.random.default_rng(0)
    values, mask = rng.normal(size=(6, 8)), rng.random((6, 8)) > 0.3
    mask[4:, 6:] = False
    field = pda.Field("f", pda.Grid(8, 6, periodic=(True, False)), mask=mask)
    x, y = [2.5, 7.5, 6.5, 3], [2, 1, 4.5, -1]
    readings = placed([field], 4, x=x, y=y, extent_x=[4, 2, 2, 2], extent_y=[3, 3, 2, 4])
    assert readings.fate.tolist() == [Fate.USED] * 2 + [Fate.OUTSIDE_DOMAIN] * 2
    expected = [values[box][mask[box]].mean() for box in (np.s_[1:4, 1:5], np.s_[:3, [7, 0]])]
    parts = [np.s_[:2, :], np.s_[2:5, :], np.s_[5:, :]]
    shares = [operator(replace(field, part=part), readings[:2])(values[part].reshape(1, -1)) for part in parts]
    np.testing.assert_allclose(sum(shares)[0], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_box_far_from_the_grid_is_skipped(kind):
    field = pda.Field("f", build(kind, np.random.default_rng(0), z=LEVELS)[0])
    assert placed([field], x=1e300, y=0, z=5, extent_x=3).fate == Fate.OUTSIDE_DOMAIN


def test_on_the_sphere_a_box_is_weighed_by_area():
    grid = Mesh(np.arange(0.0, 360), np.arange(-89.5, 90), spherical=True)
    field, sine = pda.Field("f", grid), on_grid(grid, lambda places, z: np.sin(np.radians(places[:, 1])))
    readings = placed([field], x=0, y=45, extent_x=20, extent_y=90)
    assert operator(field, readings)(sine[None]) == pytest.approx(0.5, abs=1e-4)


def test_the_parts_of_a_field_with_levels_add_up():
    grid, places = build("regular", np.random.default_rng(0), z=LEVELS)
    field, values = pda.Field("f", grid), on_grid(grid).reshape(grid.shape)
    readings = placed([field], 50, x=places[:, 0], y=places[:, 1], z=8.0)
    parts = [np.s_[:2, :, :], np.s_[2:, :3, :], np.s_[2:, 3:, :]]
    shares = [operator(replace(field, part=part), readings)(values[part].reshape(1, -1)) for part in parts]
    np.testing.assert_allclose(sum(shares)[0], linear(places, 8.0))


def correlations(grid, places, z=None, **settings):
    count, z = len(places), None if z is None else np.array(z, dtype=float)
    layout = Layout([pda.Field("f", grid)])
    errors = Correlation(**settings).covariance(np.ones(count), np.arange(count), count, np.array(places), layout, z)
    root = np.array([errors.colour(unit) for unit in np.eye(count)])
    return root.T @ root


GLOBE = Mesh([0, 90], [0, 10], spherical=True, z=LEVELS)


@pytest.mark.parametrize(
    ("grid", "places", "z", "vertical", "distance"),
    [
        (GLOBE.horizontal, [[179.9, 0], [-179.9, 0]], None, None, 0.2),
        (GLOBE.horizontal, [[10, 89], [190, 89]], None, None, 2),
        (pda.Grid(40, periodic=True), [[1.0], [38.0]], None, None, 3),
        (pda.Grid(40, 40, periodic=(True, False)), [[1.0, 0], [78.0, 39]], None, None, np.hypot(3, 39)),
        (pda.Grid(9, z=LEVELS), [[1.0], [4.0]], [3, 7], None, 5),
        (GLOBE, [[0, 0], [360, 0]], [10, 50], 100, 2),
        (GLOBE, [[0, 0], [0, 0]], [10, np.nan], None, np.inf),
    ],
)
def test_errors_are_correlated_by_the_shortest_distance(grid, places, z, vertical, distance):
    assert correlations(grid, places, z, length=5.0, vertical=vertical)[0, 1] == pytest.approx(np.exp(-distance / 5))


def test_a_long_correlation_on_a_torus_is_still_a_covariance():
    grid = pda.Grid(8, 8, periodic=True)
    found = correlations(grid, grid.positions(np.arange(64)), length=30.0)
    assert found[0, 7] == pytest.approx(found[0, 1]) == pytest.approx(np.exp(-1 / 30), abs=1e-3)


@pytest.mark.parametrize(
    ("grid", "z", "vertical", "words"),
    [
        (GLOBE, [1, 2], None, "add `vertical`"),
        (GLOBE.horizontal, None, 3.0, "no field of the model has levels"),
        (GLOBE.horizontal, None, None, r"two readings of one time lie at \(0, 0\)"),
    ],
)
def test_a_correlation_that_cannot_be_is_refused(grid, z, vertical, words):
    with pytest.raises(pda.InputError, match=words):
        correlations(grid, [[0.0, 0], [360, 0]], z, length=5.0, vertical=vertical)


@pytest.mark.parametrize("indices", [[2, 3, 4], [1, 4, 7], [7, 4, 1], [3, 3], [0, 2, 5], [6]])
def test_readings_by_index_are_a_copy_of_those_values_however_they_are_spaced(indices):
    field, states = pda.Field("state", size=8), np.arange(16.0).reshape(2, 8)
    readings = Readings.of(len(indices), index=indices)
    predicted = PointOperator(readings, Layout([field]), {field.name: field}, None, ALONE)(states)
    assert np.array_equal(predicted, states[:, indices]) and not np.shares_memory(predicted, states)
