import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pda
from pda import InputError
from pda.filters.registry import FILTERS
from pda.models.fire import Fire2D
from pda.numerics.fronts import travel
from tests.support import assert_same_bits, launch

shapely = pytest.importorskip("shapely")
DAY, CELLS, DX = 86400.0, 40, 100.0
X, Y = np.meshgrid(*[(np.arange(CELLS) + 0.5) * DX] * 2)


def write(file, areas, days=None):
    times = DAY * np.array(days or range(len(areas)))
    pairs = zip(times.tolist(), areas, strict=True)
    features = [{"type": "Feature", "properties": {"time": t}, "geometry": a.__geo_interface__} for t, a in pairs]
    file.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(file)


def eastward(count):
    """A fire whose head gains 300 m a day, and whose other sides stand still."""
    return [shapely.box(500, 1500, 1200 + 300 * day, 2500) for day in range(count)]


def experiment(file, **model):
    return {
        "model": {"name": "fire2d", "landscape": True, "nx": CELLS, "dx": DX, "perimeter_file": file, **model},
        "observations": {"perimeters": {"file": file}},
        "filter": {"name": "auto"},
        "output": {"report": False},
    }


def steady(model, rate):
    """A member at its first perimeter that spreads at one rate, in metres a day."""
    state = model.initial(np.random.default_rng(0))
    state[CELLS**2 : 2 * CELLS**2], state[6 * CELLS**2] = rate, 1.0
    return state


def burned(model, state, days, stops=1):
    times = np.linspace(0, days * DAY, stops + 1)
    for start, end in zip(times, times[1:], strict=False):
        state = model.advance(state, start, end, np.random.default_rng(0))
    return state[: CELLS**2].reshape(CELLS, CELLS)


@pytest.fixture
def strip(tmp_path):
    """The keys of a fire that fills the grid's middle from south to north."""
    file = write(tmp_path / "strip.geojson", [shapely.box(1800, -100, 2200, 4100)])
    return {"landscape": True, "nx": CELLS, "dx": DX, "perimeter_file": file}


def test_a_round_fire_grows_at_its_rate_however_often_it_is_stopped(tmp_path):
    file = write(tmp_path / "disc.geojson", [shapely.Point(2000, 2000).buffer(500)])
    model = Fire2D(landscape=True, nx=CELLS, dx=DX, perimeter_file=file)
    for stops in (1, 50):
        radius = DX * np.sqrt(burned(model, steady(model, 500.0), 2, stops).sum() / np.pi)
        assert radius == pytest.approx(1500, rel=0.025)


def test_it_doubles_its_speed_up_ten_degrees_and_is_faster_downwind(strip, tmp_path):
    np.save(tmp_path / "ramp.npy", np.tan(np.radians(10)) * X)
    for keys, factor in (({"terrain_file": str(tmp_path / "ramp.npy")}, 2), ({"wind_x": 10 / 3.6}, np.exp(0.5039))):
        model = Fire2D(**strip, **keys)
        row = burned(model, steady(model, 400.0), 1)[20]
        assert DX * row[22:].sum() == pytest.approx(400 * factor, rel=1e-6)
        assert DX * row[:18].sum() == pytest.approx(400 / factor, rel=1e-6)


def test_a_line_of_cells_with_no_fuel_stops_it_even_on_the_diagonal(strip, tmp_path):
    np.save(tmp_path / "fuel.npy", (X - Y != 2400) & (X != 1050))
    model = Fire2D(**strip, fuel_file=str(tmp_path / "fuel.npy"))
    found = burned(model, steady(model, 1000.0), 9)
    assert np.array_equal(found, (X - Y < 2400) & (X > 1050))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.floats(0, 30))
def test_a_front_only_goes_forward_and_no_faster_than_the_fastest_cell(seed, duration):
    rng = np.random.default_rng(seed)
    start = np.zeros((15, 15))
    start[7, 7] = rng.uniform(0.1, 1)
    rate = rng.random(start.shape) * (rng.random(start.shape) > 0.2)
    entry, crossing = travel(start, rate, np.zeros((2, 15, 15)), duration)
    distance = np.hypot(*(np.indices(start.shape) - 7))
    assert (entry[distance > 0] >= (distance - start[7, 7])[distance > 0] / rate.max() - 1e-12).all()
    assert (crossing[rate == 0] == 0).all() and entry[7, 7] < 0


def test_the_flank_that_ran_goes_on_and_those_that_stood_are_out(tmp_path):
    result = pda.run_experiment(experiment(write(tmp_path / "fire.geojson", eastward(7))))
    last, rate = result["forecast/burn_probability"][-1], result["analysis/learnt_rate_mean"][-1]
    assert last[20, 27] > 0.5 and last[20, 33] < 0.1
    assert max(last[20, 4], last[26, 8], last[13, 8]) < 0.05
    assert rate[20, 31] == pytest.approx(300 / np.sqrt(1 + 8 / 24), rel=0.2) and rate[20, 3] < 5
    assert result.summary["learnt"]["choices"]["position"]["analyses"] == 6


def test_a_fire_that_keeps_its_pace_is_forecast_with_confidence_at_any_interval(tmp_path):
    days = [0, 1, 2, 2.5, 4, 5]
    areas = [shapely.Point(2000, 2000).buffer(400 + 250 * day) for day in days]
    last = pda.run_experiment(experiment(write(tmp_path / "fire.geojson", areas, days)))["forecast/burn_probability"][
        -1
    ]
    radius = np.hypot(X - 2000, Y - 2000)
    assert last[(radius > 1400) & (radius < 1550)].mean() > 0.85 and last[radius > 1800].mean() < 0.05


def test_no_forecast_sees_a_later_perimeter_and_a_late_start_learns_from_the_earlier(tmp_path):
    same, other = eastward(5), [*eastward(3), *[shapely.box(100, 100, 3900, 3900)] * 2]
    files = [write(tmp_path / f"{number}.geojson", areas) for number, areas in enumerate((same, other))]
    first, second = (pda.run_experiment(experiment(file)) for file in files)
    forecasts = [each["forecast/burn_probability"] for each in (first, second)]
    assert np.array_equal(forecasts[0][:3], forecasts[1][:3]) and not np.array_equal(*forecasts)
    late = pda.run_experiment(experiment(files[1], perimeter_time=2 * DAY) | {"time": {"start": 2 * DAY}})
    assert late["forecast/learnt_rate_mean"][0] == pytest.approx(first["forecast/learnt_rate_mean"][2], rel=1e-6)


@pytest.mark.parametrize(("retractions", "kept"), [(None, [1, 0, 0]), (False, [1, 1, 1])])
def test_what_has_burned_stays_burned_unless_two_perimeters_deny_it(tmp_path, retractions, kept):
    areas = [shapely.box(500, 1500, east, 2500) for east in (2500, 1500, 1500, 1500)]
    keys = {} if retractions is None else {"retractions": retractions}
    result = pda.run_experiment(experiment(write(tmp_path / "fire.geojson", areas), **keys))
    before, after = (result[f"{stage}/burn_probability"] for stage in ("forecast", "analysis"))
    assert after[:, 20, 22].tolist() == kept and (before[1:] >= after[:-1]).all()


def test_with_a_projection_the_grid_lies_about_the_first_perimeter(tmp_path):
    file = write(tmp_path / "utm.geojson", [shapely.Point(400_000 + east, 3_800_000).buffer(500) for east in (0, 900)])
    model = pda.build_model(experiment(file, crs="EPSG:32611")["model"])
    assert [axis.mean() for axis in model.fields[0].grid.axes] == pytest.approx([400_000, 3_800_000])


def test_a_noisy_image_lights_no_fire_of_its_own(strip):
    tables = experiment(strip["perimeter_file"]) | {"time": {"end": 2 * DAY}, "ensemble": {"size": 8}}
    del tables["observations"]
    result = pda.run_experiment(tables | {"twin": {"every": DAY, "variable": "burned", "error": 0.2}})
    assert np.abs(result["analysis/burned_mean"] - result["truth/burned"]).max(axis=1)[:, [0, -1]].max() == 0


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"front_scale": 50.0}, "front_scale"),
        ({"perimeter_file": None}, "perimeter_file"),
        ({"landscape": False, "retractions": False}, "retractions"),
        ({"terrain_variable": "z"}, "terrain_variable"),
        ({"wind_factor": 0.5}, "wind_factor"),
    ],
)
def test_mistakes_name_their_key(strip, changes, key):
    with pytest.raises(InputError) as caught:
        Fire2D(**strip | changes)
    assert caught.value.key == f"model.{key}"


def test_it_has_the_same_bits_on_any_ranks_and_through_a_restart(tmp_path):
    tables = experiment(write(tmp_path / "fire.geojson", eastward(4))) | {"ensemble": {"size": 7}}
    assert_same_bits({"landscape": tables}, tmp_path, ranks=(2,))
    pda.run_experiment(tables | {"time": {"end": 2 * DAY}}, tmp_path / "parts")
    resumed = pda.run_experiment(tables, tmp_path / "parts", resume=True)["forecast/burned_mean"]
    assert np.array_equal(resumed, pda.open_result(tmp_path / "on2" / "landscape")["forecast/burned_mean"])


ON_TWO_RANKS = """
import json, sys
import numpy as np
import pda
from mpi4py import MPI
from pda.models.fire import Fire2D
tables = json.loads(sys.argv[1])
pda.run_experiment(tables | {"parallel": {"ranks_per_member": 2}}, sys.argv[2])
settings = dict(nx=40, spin_up=10.0, terrain_file=tables["model"]["terrain_file"], spread_noise=0.3)
states = []
for model in Fire2D(**settings), Fire2D(MPI.COMM_WORLD, **settings):
    rng = np.random.default_rng(3)
    states.append(model.advance(model.initial(rng), 0, 10, rng).reshape(2, *model.domain.local_shape))
assert np.abs(states[0][(slice(None), *model.domain.box)] - states[1]).max() < 1e-3
"""


def test_terrain_gives_the_same_fires_on_the_other_back_end(tmp_path):
    pytest.importorskip("petsc4py")
    np.save(tmp_path / "hill.npy", 3 * np.sin(X / 1000) + 2 * np.cos(Y / 700))
    tables = experiment(write(tmp_path / "fire.geojson", eastward(3)), terrain_file=str(tmp_path / "hill.npy"))
    tables |= {"ensemble": {"size": 4}}
    launch("-c", ON_TWO_RANKS, json.dumps(tables), tmp_path / "split", ranks=2, timeout=120)
    whole, split = pda.run_experiment(tables), pda.open_result(tmp_path / "split")
    assert json.loads((tmp_path / "split" / "summary.json").read_text())["backend"] == "petsc"
    assert np.array_equal(whole["forecast/burned_mean"], split["forecast/burned_mean"])


def test_a_wind_that_turns_is_not_learnt_as_the_fires_own_pace(tmp_path):
    (tmp_path / "wind.csv").write_text(f"time,u\n0,4\n{DAY},-4\n{2 * DAY},-4\n")
    faster = np.exp(0.05039 * 3.6 * 4)
    areas = [shapely.box(1800 - run / faster, -100, 2200 + run * faster, 4100) for run in (0, 300, 301)]
    tables = experiment(write(tmp_path / "fire.geojson", areas)) | {"ensemble": {"size": 16}}
    result = pda.run_experiment(tables | {"forcing": {"wind_x": {"file": str(tmp_path / "wind.csv"), "hold": True}}})
    rate, grown = result["analysis/learnt_rate_mean"][0, 20], result["forecast/burned_mean"][1, 20]
    assert rate[30] == pytest.approx(rate[14], rel=0.2)
    assert grown[:16].sum() > 2 * grown[29:].sum() > 0


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_runs_it(tmp_path, name):
    tables = experiment(write(tmp_path / "fire.geojson", eastward(3)), nx=12, dx=300.0) | {"ensemble": {"size": 6}}
    local = {"localization": {"half_width": 800.0}} if name in ("letkf", "local_pf") else {}
    chances = pda.run_experiment(tables | {"filter": {"name": name, **local}})["forecast/burn_probability"]
    assert chances[:, 6, 2] == pytest.approx(1) and (chances[:, 0, 11] == 0).all() and np.isfinite(chances).all()
