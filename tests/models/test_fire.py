import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from pda import InputError
from pda.models.fire import Fire1D, Fire2D
from tests.support import launch

EXACT = {"position_spread": 0.0, "temperature_spread": 0.0}


def burn(model, duration, state=None, seed=0):
    rng = np.random.default_rng(seed)
    state = model.initial(rng) if state is None else state.ravel()
    return (model.advance(state, 0, duration, rng) if duration else state).reshape(2, *model.grid.shape)


def plane_front(dx, step=None, **settings):
    """The speed and the peak of a plane front."""
    scale = settings.get("front_scale", 1) / settings.get("spread_factor", 1)
    strip = {"x": 0, "y": 0, "width": 40 * settings.get("front_scale", 1), "height": 1e4}
    model = Fire2D(
        nx=round(120 * settings.get("front_scale", 1) / dx),
        ny=2,
        dx=dx,
        step=step,
        ignitions=[strip],
        **EXACT,
        **settings,
    )
    early = burn(model, 200 * scale)
    late = burn(model, 200 * scale, early)
    return (early[1, 0].sum() - late[1, 0].sum()) * dx / (200 * scale), late[0].max()


def test_the_front_converges_to_the_known_speed_and_peak():
    speeds, peaks = zip(*(plane_front(dx, dx / 2) for dx in (1.0, 0.5, 0.25)), strict=True)
    assert speeds[-1] == pytest.approx(0.172, abs=0.0005)
    assert peaks[-1] == pytest.approx(1115, abs=2)
    assert (speeds[1] - speeds[0]) / (speeds[2] - speeds[1]) == pytest.approx(4, abs=0.7)


def test_the_scales_change_width_and_speed_as_stated():
    speed, peak = plane_front(2.0)
    assert plane_front(100.0, front_scale=50.0, spread_factor=0.25) == pytest.approx((speed / 4, peak), rel=1e-6)


def test_an_even_fire_follows_its_ordinary_differential_equation():
    def rates(_, state):
        reaction = state[1] * np.exp(-558.49 / (state[0] - 300))
        return [187.93 * (reaction - 4.8372e-5 * (state[0] - 300)), -0.1625 * reaction]

    expected = solve_ivp(rates, (0, 30), [600, 1], rtol=1e-10, atol=1e-10).y[:, -1]
    found = burn(Fire2D(nx=2, step=0.1), 30, np.repeat([600.0, 1.0], 4))
    assert found[:, 0, 0] == pytest.approx(expected, rel=2e-4)


@given(st.integers(0, 99), st.floats(0.1, 20))
def test_without_cooling_heat_and_fuel_are_conserved_together(seed, step):
    model = Fire2D(nx=12, ny=9, step=step, cooling=0.0, spread_noise=0.5, fuel_spread=0.2)
    before = burn(model, 0, seed=seed)
    after = burn(model, 20, before, seed)
    energy = [(state[0] + 187.93 / 0.1625 * state[1]).sum() for state in (before, after)]
    assert energy[1] == pytest.approx(energy[0], rel=1e-9)
    assert (after[1] <= before[1]).all() and after[1].min() >= 0 and after[0].min() >= 300


def test_heat_is_carried_downwind():
    model = Fire2D(nx=80, ignitions=[{"x": 60, "y": 90, "radius": 10}], heating=0.0, wind_x=0.5, wind_y=-0.25, **EXACT)
    heat = burn(model, 40)[0] - 300
    centre = [np.average(axis, weights=heat.sum(axis=i)) for i, axis in enumerate(model.grid.axes)]
    assert centre == pytest.approx([80, 80], abs=0.01)


def test_a_wide_gap_in_the_fuel_map_stops_the_fire(tmp_path):
    file = tmp_path / "fuel.asc"
    file.write_text("ncols 4\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 40\nNODATA_value -1\n1 -1 1 1\n")
    settings = {"nx": 80, "ny": 2, "ignitions": [{"x": 0, "y": 2, "width": 20}], **EXACT}
    models = Fire2D(**settings), Fire2D(fuel_file=str(file), **settings)
    free, stopped = (model.derive(burn(model, 700).ravel(), "burned")[:80] for model in models)
    assert free[:55].min() == 1 and stopped[:20].min() == 1 and stopped[20:].max() == 0
    with pytest.raises(InputError, match="covers x from 0 to 160"):
        Fire2D(fuel_file=str(file), nx=100, ny=2)


def test_members_are_displaced_by_the_position_spread():
    model = Fire2D(nx=60, dx=4.0, spin_up=30.0, temperature_spread=0.0, position_spread=15.0, correlation_length=400.0)
    heats = np.array([burn(model, 0, seed=seed)[0] - 300 for seed in range(200)]).sum(axis=1)
    centres = heats @ model.grid.axes[0] / heats.sum(axis=1)
    assert centres.mean() == pytest.approx(120, abs=3) and centres.std() == pytest.approx(15, rel=0.15)


def test_a_fire_started_from_a_perimeter_fills_it_and_spreads_on(tmp_path):
    square = [[[40, 40], [120, 40], [120, 120], [40, 120], [40, 40]]]
    (file := tmp_path / "start.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": square}))
    model = Fire2D(nx=80, perimeter_file=str(file), **EXACT)
    assert 4 * model.derive(burn(model, 0).ravel(), "burned").sum() == pytest.approx(80**2, rel=0.01)
    assert 2 * (1 - burn(model, 100)[1, 40]).sum() == pytest.approx(80 + 2 * 100 * 0.163, abs=3)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"ignitions": [{"x": 900, "y": 5, "radius": 5}]}, "model.ignitions[0]"),
        ({"ignitions": [{"x": 9, "y": 5}]}, "model.ignitions[0]"),
        ({"ignitions": [{"x": 9, "y": 5, "radius": 5, "temperature": 250}]}, "model.ignitions[0].temperature"),
        ({"crs": "EPSG:4326"}, "model.crs"),
        ({"crs": "Mars"}, "model.crs"),
        ({"centre": [34.2, -118.2]}, "model.centre[1]"),
        ({"noise_length": 5}, "model.noise_length"),
        ({"nx": 10**6}, "model.nx"),
        ({"wind": 3}, "model.wind"),
    ],
)
def test_mistakes_name_their_key(settings, key):
    with pytest.raises(InputError) as caught:
        Fire2D(**settings)
    assert caught.value.key == key


ON_TWO_RANKS = """
import numpy as np
from mpi4py import MPI
from pda.models.fire import Fire2D
settings = dict(nx=40, ny=31, spin_up=20.0, wind_x=0.1, wind_y=-0.05, spread_noise=0.3, fuel_spread=0.1)
states = []
for model in Fire2D(**settings), Fire2D(MPI.COMM_WORLD, **settings):
    rng = np.random.default_rng(3)
    states.append(model.advance(model.initial(rng), 0, 20, rng).reshape(2, *model.domain.local_shape))
assert states[1].size < states[0].size and model.backend == "petsc"
assert np.abs(states[0][(slice(None), *model.domain.box)] - states[1]).max() < 1e-5
"""


def test_a_member_on_two_ranks_is_the_same_member():
    pytest.importorskip("petsc4py")
    launch("-c", ON_TWO_RANKS, ranks=2)


LINE = {"fuel_spread": 0.0, **EXACT}


def test_heat_on_a_line_decays_like_its_lowest_mode():
    model = Fire1D(step=1e-4, diffusivity=0.5, wind=0.0, cooling=2.0, **LINE)
    mode = 100 * np.sin(np.pi * model.grid.axes[0])
    found = burn(model, 0.1, np.array([20 + mode, np.ones(101)]))
    assert found[0] - 20 == pytest.approx(mode * np.exp(-(0.5 * np.pi**2 + 2) * 0.1), rel=1e-3, abs=1e-6)
    assert (found[1] == 1).all()


def test_the_line_fire_looks_like_the_papers():
    model = Fire1D(**LINE)
    assert (burn(model, 0)[1] == 0).nonzero()[0].tolist() == list(range(45, 51))
    assert 2000 < burn(model, 0.05)[0].max() < 2500
    late = burn(model, 0.3)
    assert late[1, 55] < 0.1 and late[1, 90] == 1, "it has crossed the break, and is still in the domain"
    assert burn(Fire1D(fuel_break=(0.45, 0.8), **LINE), 1.0)[1, 81:].min() == 1
