"""The shallow-water equations against solutions known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from pda.models.shallow_water import ShallowWater
from pda.state.fields import Layout

G = 9.81
ADVECTIONS = ["momentum", "semi_lagrangian"]


def build(length, cells, breadth=1.0, **keys):
    return ShallowWater(backend="embedded", x=[0, length], y=[0, breadth], cells=cells, **keys)


def split(model, state):
    return [Layout(model.fields).view(state, name) for name in ("depth", "u", "v")]


def run(model, end, state=None):
    rng = np.random.default_rng(0)
    return split(model, model.advance(model.initial(rng) if state is None else state, 0.0, end, rng))


def dam_break(speed, low):
    """Stoker's depth at x/t = speed for depths 1 and ``low``; Ritter's where that is 0."""
    fan = np.clip((2 * np.sqrt(G) - speed) / 3, 0, np.sqrt(G)) ** 2 / G
    if low == 0:
        return fan

    def behind(h):
        return 2 * (np.sqrt(G) - np.sqrt(G * h))

    middle = brentq(lambda h: behind(h) - (h - low) * np.sqrt(G * (h + low) / (2 * h * low)), low, 1)
    return np.where(speed < middle * behind(middle) / (middle - low), np.maximum(fan, middle), low)


def dam_break_error(cells, low, **keys):
    model = build(20, [cells, 1], water=[{"depth": low}, {"x": [0, 10], "depth": 1.0}], **keys)
    x = model.fields[0].grid.axes[0]
    return np.abs(run(model, 1.2)[0][0] - dam_break((x - 10) / 1.2, low)).mean()


@pytest.mark.parametrize("low", [0.0, 0.02, 0.1, 0.5], ids=["ritter", "stoker-0.02", "stoker-0.1", "stoker-0.5"])
def test_dam_breaks_converge(low):
    errors = [dam_break_error(cells, low) for cells in (250, 1000, 4000)]
    assert errors[1] < errors[0] / 2.5 and errors[2] < errors[1] / 2.5
    assert errors[2] < 1e-3


def test_only_momentum_advection_gives_a_bore_its_speed():
    assert dam_break_error(1600, 0.1, advection="semi_lagrangian") > 3 * dam_break_error(1600, 0.1)


@pytest.mark.parametrize("advection", ADVECTIONS)
def test_x_and_y_are_treated_alike(advection):
    def flood(x, y, cells):
        water = [{"depth": 0.1}, {x: [0, 2], y: [0, 1], "depth": 1.0}]
        keys = {x: [0, 6], y: [0, 3], "obstacles": [{x: [3, 4], y: [1, 2]}], "water": water, f"wind_{x}": 20}
        physics = {"manning": 0.02, "viscosity": 0.01, "advection": advection, "tolerance": 1e-12}
        return run(ShallowWater(cells=cells, **keys, **physics), 2.0)

    (depth, u, _), (turned, _, v) = flood("x", "y", [30, 20]), flood("y", "x", [20, 30])
    np.testing.assert_allclose(depth, turned.T, atol=1e-9)
    np.testing.assert_allclose(u, v.T, atol=1e-9)


def rough_basin(seed, **keys):
    rng = np.random.default_rng(seed)
    bed, across = (np.c_[np.linspace(0, end, 7), rng.uniform(0, 1, 7)].tolist() for end in (10, 5))
    obstacles = [{"polygon": [[4, 1], [6, 2], [5, 3]]}, {"x": [7, 8], "y": [2, 4], "height": 2.0}]
    return build(10, [24, 15], 5, bed=bed, bed_across=across, obstacles=obstacles, **keys)


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 1000), st.sampled_from(ADVECTIONS))
def test_a_lake_stays_at_rest_over_uneven_partly_dry_terrain(seed, advection):
    model = rough_basin(seed, water=[{"level": 1.2}], advection=advection, coriolis=0.1, viscosity=0.01)
    before = split(model, model.initial(np.random.default_rng(0)))[0]
    depth, u, v = run(model, 20.0)
    assert (before > 0).any() and (before[model.fields[0].mask] == 0).any()
    assert max(np.abs(depth - before).max(), np.abs(u).max(), np.abs(v).max()) < 1e-12


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 1000), st.sampled_from(ADVECTIONS), st.sampled_from([0.0, 0.03]))
def test_a_closed_basin_keeps_its_water_through_wetting_and_drying(seed, advection, manning):
    water = [{"x": [0, 3], "level": 2.5}]
    model = rough_basin(seed, water=water, advection=advection, manning=manning, tolerance=1e-3)
    before = split(model, model.initial(np.random.default_rng(0)))[0]
    depth, u, _ = run(model, 30.0)
    assert depth.sum() == pytest.approx(before.sum(), rel=1e-12)
    assert depth.min() >= 0 and depth[:, 8:].sum() > 0
    assert np.abs(u).max() < 2 * np.sqrt(G * 2.5)


def test_a_seiche_has_merians_period():
    model = build(100, [100, 1], water=[{"depth": 2.0}], implicitness=0.5, wave_courant=1)
    state = model.initial(np.random.default_rng(0))
    wave = 1e-4 * np.cos(np.pi * model.fields[0].grid.axes[0] / 100)
    split(model, state)[0][0] += wave
    period = 200 / np.sqrt(G * 2)
    np.testing.assert_allclose(run(model, 7 / 6 * period, state)[0][0] - 2, wave / 2, atol=2e-7)


def sloshing_error(cells):
    """A lens of water slides to and fro in a parabolic channel, keeping its shape (Thacker 1981)."""
    x = np.linspace(0, 4, 1601)
    model = build(4, [cells, 1], bed=np.c_[x, 0.5 * ((x - 2) ** 2 - 1)].tolist(), water=[{"level": 0.0}])
    centres = model.fields[0].grid.axes[0]
    left, right = (np.maximum(0.5 * (1 - (centres - middle) ** 2), 0) for middle in (1.5, 2.5))
    state = model.initial(np.random.default_rng(0))
    split(model, state)[0][0] = left
    return np.abs(run(model, 3 * np.pi / np.sqrt(G), state)[0][0] - right).sum() / right.sum()


def test_a_moving_shore_converges_to_thackers_solution():
    errors = [sloshing_error(cells) for cells in (100, 400, 1600)]
    assert errors[1] < errors[0] / 2.5 and errors[2] < errors[1] / 2.5


def test_wind_tilts_a_lake_until_the_slope_balances_its_stress():
    model = build(1000, [20, 1], 50, water=[{"depth": 2.0}], wind_x=15, wind_coefficient=3e-5, implicitness=1)
    depth = run(model, 30_000.0)[0][0]
    assert np.polyfit(model.fields[0].grid.axes[0], depth, 1)[0] == pytest.approx(3e-5 * 15 / (G * 2), rel=2e-3)


def open_sea(end, **keys):
    """The velocity amid a basin so wide that no wave from its walls arrives in time."""
    model = build(4e7, [21, 21], 4e7, water=[{"depth": 2.0, "velocity": [1.0, 0.5]}], max_step=end / 200, **keys)
    _, u, v = run(model, end)
    return complex(u[10, 10], v[10, 10])


def test_coriolis_turns_a_current_to_the_right_at_the_inertial_frequency():
    assert open_sea(20_000.0, coriolis=1e-4) == pytest.approx((1 + 0.5j) * np.exp(-2j), abs=0.01)


@pytest.mark.parametrize(
    ("law", "drag"), [({"manning": 0.03}, G * 0.03**2 / 2 ** (4 / 3)), ({"chezy": 40}, G / 40**2 / 2)]
)
def test_friction_slows_a_current_hyperbolically(law, drag):
    assert open_sea(600.0, **law) == pytest.approx((1 + 0.5j) / (1 + drag * abs(1 + 0.5j) * 600), rel=1e-6)


def test_viscosity_damps_a_taylor_green_vortex():
    model = build(np.pi, [32, 32], np.pi, water=[{"depth": 1.0}], viscosity=0.05)
    state = model.initial(np.random.default_rng(0))
    _, u, v = split(model, state)
    (xu, yu), (xv, yv) = (np.meshgrid(*field.grid.axes) for field in model.fields[1:])
    u[:], v[:] = 1e-4 * np.sin(xu) * np.cos(yu), -1e-4 * np.cos(xv) * np.sin(yv)
    expected = u * np.exp(-2 * 0.05 * 5)
    np.testing.assert_allclose(run(model, 5.0, state)[1], expected, atol=2e-7)


@pytest.mark.parametrize("advection", ADVECTIONS)
def test_a_river_that_starts_dry_reaches_mannings_normal_depth(advection):
    normal = (2.0 * 0.03 / np.sqrt(1e-3)) ** 0.6
    ends = [
        {"side": "west", "kind": "discharge", "value": [[0, 0], [600, 20.0]]},
        {"side": "east", "kind": "level", "value": normal},
    ]
    model = build(2000, [100, 2], 10, bed=[[0, 2.01], [2010, 0]], manning=0.03, boundaries=ends, advection=advection)
    depth, u, _ = run(model, 20_000.0)
    np.testing.assert_allclose(depth, normal, rtol=5e-3)
    np.testing.assert_allclose(depth * u[:, 1:], 2.0, rtol=1e-4)


def test_a_free_outflow_draws_the_surface_down_to_the_critical_depth():
    ends = [{"side": "south", "kind": "discharge", "value": 1.0}, {"side": "north", "kind": "outflow"}]
    depth = run(build(1, [1, 400], 50, manning=0.02, boundaries=ends), 400.0)[0][:, 0]

    def distance(h):  # the integral of dx/dh along a level channel that carries 1 m²/s
        return (3 / 13 * h ** (13 / 3) - 3 / 4 * h ** (4 / 3) / G) / 0.02**2

    upstream = brentq(lambda h: distance(h) - distance(G ** (-1 / 3)) - 40, 0.5, 2)
    assert depth[80] == pytest.approx(upstream, rel=0.01)


@pytest.mark.parametrize("side", ["west", "east", "south", "north"])
def test_a_discharge_brings_its_volume(side):
    inflow = {"side": side, "kind": "discharge", "value": [[0, 0.0], [10, 0.4]], "span": [1, 3]}
    model = rough_basin(1, boundaries=[inflow], manning=0.03, discharge_factor=1.5)
    assert run(model, 10.0)[0].sum() * np.prod(model.fields[0].grid.spacing) == pytest.approx(3.0, rel=1e-10)


def test_a_short_basin_follows_the_tide():
    tide = {"side": "north", "kind": "level", "value": [[0, 1.0], [1000, 2.0]]}
    model = build(10, [3, 10], 10, water=[{"level": 1.0}], boundaries=[tide])
    np.testing.assert_allclose(run(model, 500.0)[0], 1.5, atol=1e-3)
