"""A reading's z, from whatever it counts, meets levels of every kind at the right height."""

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import pda
from pda.io.netcdf.variables import variables_of
from pda.observations.placement import place
from pda.observations.readings import Fate, Readings, Vertical
from pda.state.cf import Placer
from pda.state.fields import Layout

X, Y, METRES = np.arange(4.0), np.arange(3.0), {"units": "m"}
SLOPE = np.zeros((3, 1)) + X


def grid_of(variables, count=4, name="t", **keys):
    variables = {"x": X, "y": Y, "t": (("k", "y", "x"), np.zeros((count, 3, 4)))} | variables
    return Placer(variables_of(xarray.Dataset(variables), "m.nc"), **keys).place(name).grid


def formula(kind, terms, values):
    return {"k": ("k", values, {"standard_name": kind, "formula_terms": terms})}


def height_of(grid, kind, z):
    """Where a reading at x = 1.5 comes to lie; None if it is outside."""
    field = pda.Field("t", grid)
    readings = place(Readings.of(1, x=1.5, y=1, z=z, vertical=kind, value=0), Layout([field]), {"t": field})
    return readings.z[0] if readings.fate[0] == Fate.USED else None


def test_a_depth_counts_from_the_tide_and_a_height_from_the_datum():
    sea = {"eta": (("y", "x"), 300 + 100 * SLOPE, {"units": "cm"}), "h": (("y", "x"), 10 + SLOPE, METRES)}
    grid = grid_of(sea | formula("ocean_sigma_coordinate", "sigma: k eta: eta depth: h", [-0.2, -0.45, -0.7, -0.9]))
    assert_allclose(height_of(grid, Vertical.DEPTH, 2), 2.5)
    assert_allclose(height_of(grid, Vertical.DEPTH, 0), 4.5)  # more than half a spacing above the top level
    assert height_of(grid, Vertical.DEPTH, -0.1) is None
    assert_allclose(height_of(grid, Vertical.HEIGHT_ABOVE_FLOOR, 1), -10.5)
    for kind in (Vertical.AS_GRID, Vertical.HEIGHT, Vertical.ALTITUDE):
        assert height_of(grid, kind, -2) == -2
    assert height_of(grid, Vertical.DEPTH_BELOW_DATUM, 2) == -2


def test_heights_above_the_ground_and_above_the_sea_differ_by_the_orography():
    levels, ground = (
        [10.0, 50, 200, 900],
        {"g": (("y", "x"), 100 * SLOPE, METRES | {"standard_name": "surface_altitude"})},
    )
    hybrid = formula("atmosphere_hybrid_height_coordinate", "a: k b: one orog: g", levels) | {"one": 1.0}
    named = {name: {"k": ("k", levels, METRES | {"standard_name": name})} for name in ("height", "altitude")}
    for variables in (hybrid, named["altitude"]):
        assert_allclose(height_of(grid_of(ground | variables), Vertical.HEIGHT_ABOVE_SURFACE, 30), 180)
    assert_allclose(height_of(grid_of(ground | named["height"]), Vertical.ALTITUDE, 180), 30)
    assert height_of(grid_of(named["height"]), Vertical.HEIGHT_ABOVE_SURFACE, 30) == 30
    for name, kind, origin in (
        ("height", Vertical.ALTITUDE, "datum"),
        ("altitude", Vertical.HEIGHT_ABOVE_SURFACE, "surface"),
    ):
        with pytest.raises(pda.InputError, match=f"not measured from the {origin}"):
            height_of(grid_of(named[name]), kind, 180)


@pytest.mark.parametrize("level", [2.0, 174.0])
def test_heights_for_every_cell_take_the_files_surface_or_say_that_it_has_none(level, caplog):
    heights = {"zcor": (("k", "y", "x"), level - np.arange(0.5, 8, 2)[:, None, None] + SLOPE, {"positive": "up"})}
    assert_allclose(height_of(grid_of(heights | {"elev": (("y", "x"), level + SLOPE)}), Vertical.DEPTH, 3), level - 1.5)
    assert not caplog.text
    height_of(grid_of(heights), Vertical.DEPTH, 3)
    assert "depths count from z = 0" in caplog.text


def test_wells_take_a_depth_from_their_own_surface():
    wells = pda.Points([[0, 0], [1.5, 1], [1.5, 1]], z=[9, 80, 60], positive="up", origins={"surface": [10, 95, 95]})
    assert height_of(wells, Vertical.DEPTH, 25) == 70


def test_levels_that_only_count_take_no_depth():
    with pytest.raises(pda.InputError, match="is a depth, but the levels"):
        height_of(grid_of({"sigma": ("k", [-0.1, -0.4, -0.6, -0.9])}), Vertical.DEPTH, 0.5)


GAP = np.nan
SHELF = {"eta": 1.0, "h": (("y", "x"), 19 + 40 * SLOPE, METRES), "c": 39.0}
OVER_Z = "sigma: s eta: eta depth: h depth_c: c zlev: lev"


@pytest.mark.parametrize(
    ("variables", "first_column", "last_column"),
    [
        (
            SHELF
            | formula("ocean_sigma_z_coordinate", OVER_Z, [-10, -30, -50, -90])
            | {"s": ("k", [-0.25, -0.75, GAP, GAP]), "lev": ("k", [GAP, GAP, -50, -90])},
            [-4, -14, -50, -90],
            [-9, -29, -50, -90],
        ),
        (
            SHELF
            | formula("ocean_sigma_z_coordinate", OVER_Z + " nsigma: n", [-10, -30, -50, -90])
            | {"s": ("k", [-0.25, -0.75, 0, 0]), "lev": ("k", [0, 0, -50, -90]), "n": 2},
            [-4, -14, -50, -90],
            [-9, -29, -50, -90],
        ),
        (  # a steep tanh puts the middle at z2 in shallow water, and at z1 in deep
            SHELF
            | formula(
                "ocean_double_sigma_coordinate", "sigma: k depth: h z1: c z2: n a: a href: c k_c: two", [0.5, 1, 1.5, 2]
            )
            | {"n": 9.0, "a": 1e3, "two": 2},
            [-4.5, -9, -14, -19],
            [-19.5, -39, -89, -139],
        ),
        (
            formula(
                "atmosphere_sleve_coordinate",
                "a: k b1: b b2: k ztop: top zsurf1: large zsurf2: small",
                [0.1, 0.2, 0.5, 1],
            )
            | {"b": ("k", [1, 0.5, 0, 0]), "top": ((), 1000, METRES), "large": (("y", "x"), 10 * SLOPE), "small": 20},
            [102, 204, 510, 1020],
            [132, 219, 510, 1020],
        ),
        (  # as CDO writes ECMWF's levels
            formula("hybrid_sigma_pressure", "ap: hyam b: hybm ps: aps", [1, 2, 3, 4])
            | {"hyam": ("nhym", [1, 2, 1, 0], {"units": "hPa"}), "hybm": ("nhym", [0, 0.25, 0.5, 1])}
            | {"aps": (("y", "x"), 1000 + 100 * SLOPE, {"units": "Pa"})},
            [100, 450, 600, 1000],
            [100, 525, 750, 1300],
        ),
    ],
)
def test_formulas_give_the_heights_that_are_worked_out_by_hand(variables, first_column, last_column):
    assert_allclose(grid_of(variables).z[:, 1, [0, -1]].T, [first_column, last_column])


def test_a_term_that_is_misnamed_is_not_taken_for_zero():
    with pytest.raises(pda.InputError, match="the term 'zeta'"):
        grid_of(SHELF | formula("ocean_sigma_coordinate", "sigma: k zeta: eta depth: h", [-0.1, -0.4, -0.6, -0.9]))


def test_wrf_has_heights_for_each_of_its_staggered_grids():
    def height(level, lon):
        return 100 * level[:, None, None] + 10 * lon + np.zeros((3, 1))

    mass, variables = ("bottom_top", "south_north", "west_east"), {}
    for suffix, dim, lon in (("", mass[2], X), ("_U", "west_east_stag", np.arange(5) - 0.5)):
        for name, values in zip(("XLONG", "XLAT"), np.meshgrid(lon, Y), strict=True):
            variables[name + suffix] = ((mass[1], dim), values)
    full, half, between = np.arange(5.0), np.arange(4) + 0.5, ("bottom_top_stag", *mass[1:])
    variables |= {
        "PHB": (between, 9.81 * height(full, 0 * X), {"units": "m2 s-2"}),
        "PH": (between, 9.81 * height(0 * full, X), {"units": "m2 s-2"}),
        "PB": (mass, 1e5 - height(half, X), {"units": "Pa"}),
        "HGT": (mass[1:], 10 * SLOPE, METRES),
        **{"T": (mass, np.zeros((4, 3, 4))), "W": (between, np.zeros((5, 3, 4)))},
        "U": ((*mass[:2], "west_east_stag"), np.zeros((4, 3, 5))),
    }
    for name, levels, lon in (("T", half, X), ("W", full, X), ("U", half, np.array([0, 0.5, 1.5, 2.5, 3]))):
        grid = grid_of(variables, name=name, z="PH+PHB")
        assert_allclose(grid.z, height(levels, lon))
        assert_allclose(height_of(grid, Vertical.HEIGHT_ABOVE_SURFACE, 70), 85)
        assert_allclose(grid_of(variables, name=name, z="PB").z, 1e5 - height(levels, lon))
