import json

import h5py
import numpy as np
import pytest

import pda
from tests.support import assert_same_bits, launch


class Bump:
    """A bump on a line whose centre is N(40, 8²), with a smaller one that travels with it on a staggered grid."""

    grid = pda.Grid(121)
    fields = [pda.Field("height", grid), pda.Field("echo", pda.Grid(122, x0=-0.5)), pda.Field("centre")]

    def __init__(self, mean=40.0, spread=8.0):
        self.mean, self.spread = mean, spread

    def at(self, centre):
        height, echo = (np.exp(-0.5 * ((field.grid.axes[0] - centre) / 3) ** 2) for field in self.fields[:2])
        return np.concatenate([height, 0.5 * echo, [centre]])

    def initial(self, rng):
        return self.at(rng.normal(self.mean, self.spread))

    def advance(self, state, t0, t1, rng):
        return state


def bumps(method, twin=None, observations=None, size=40, **changes):
    experiment = {
        "model": {"name": Bump},
        "ensemble": {"size": size},
        "time": {"end": 1.0},
        "twin": {
            "every": 1.0,
            "error": 0.01,
            "variable": "height",
            "model": {"mean": 70.0, "spread": 0.0},
            **(twin or {}),
        },
        "observations": observations or {},
        "filter": method,
    }
    return pda.run_experiment(experiment, overrides=changes)


def centres(members, columns=slice(0, 121), first=0.0):
    weights = np.maximum(members[:, columns] - 0.05, 0)
    return first + weights @ np.arange(weights.shape[1]) / weights.sum(axis=1)


def test_an_image_moves_every_field_where_a_plain_filter_cannot():
    members = bumps({"name": "morphing"}).members
    assert centres(members) == pytest.approx(70, abs=0.7)
    assert centres(members, slice(121, 243), -0.5) == pytest.approx(70, abs=0.7)
    assert members[:, -1] == pytest.approx(70, abs=0.7)
    assert members[:, :121].max(axis=1) == pytest.approx(1, abs=0.06)
    assert np.abs(bumps({"name": "enkf"}).members[:, :243] - Bump().at(70)[:243]).max() > 0.3


@pytest.mark.parametrize("model_error", [0.0, 6.0])
def test_positions_get_the_scalar_kalman_update(model_error):
    """The image counts as one reading of the position with the error 6, beside an optional error of the model."""
    prior = bumps({"name": "none"}, size=150).members[:, -1]
    settings = {"position_error": 6.0, "independent_readings": 1.0, "model_position_error": model_error}
    found = centres(bumps({"name": "morphing", "inner": {"name": "etkf"}, **settings}, size=150).members)
    variance = prior.var(ddof=1) + model_error**2
    gain = variance / (variance + 36)
    assert found.mean() == pytest.approx(prior.mean() + gain * (70 - prior.mean()), abs=0.7)
    assert found.std(ddof=1) == pytest.approx(np.sqrt((1 - gain) * variance), rel=0.12 if model_error else 0.02)


def test_readings_that_say_nothing_blur_nothing():
    silent = {"name": "morphing", "data": "stations", "inner": {"name": "etkf"}}
    assert np.allclose(bumps(silent, {"error": 1e9}).members, bumps({"name": "none"}).members, atol=1e-7)


def test_tempered_steps_add_up_to_one_kalman_update():
    twin = {"variable": "centre", "error": 2.0}
    found = bumps({"name": "morphing", "inner": {"name": "etkf"}}, twin).members
    assert np.allclose(found[:, -1], bumps({"name": "etkf"}, twin).members[:, -1])
    assert centres(found) == pytest.approx(found[:, -1], abs=0.3)


def test_stations_find_a_bump_that_no_member_reaches():
    found = bumps({"name": "morphing"}, {"stride": 6}).members
    assert centres(found) == pytest.approx(70, abs=1.0)


def test_a_function_of_the_field_is_not_taken_for_its_image():
    found = bumps({"name": "morphing"}, observations={"function": "square"}).members
    assert np.median(np.abs(found[:, :121] - Bump().at(70)[:121]).max(axis=1)) < 0.1
    with pytest.raises(pda.InputError, match="a function of 'height'"):
        bumps({"name": "morphing", "data": "image"}, observations={"function": "square"})


def test_an_image_key_that_had_no_effect_is_reported():
    assert "filter.position_error had no effect" in str(
        bumps({"name": "morphing", "position_error": 2}, {"stride": 6}).summary
    )


def test_an_image_in_batches_is_still_one_image():
    whole, cut = (bumps({"name": "morphing"}, observations=table).members for table in ({}, {"batch_size": 50}))
    assert np.array_equal(whole, cut)


@pytest.mark.parametrize("inner", [{"name": "enkf_sis"}, {"name": "letkf", "localization": {"half_width": 60.0}}])
def test_other_inner_filters(inner):
    result = bumps({"name": "morphing", "inner": inner})
    assert result.weights @ centres(result.members) == pytest.approx(70, abs=1.0)
    assert (np.ptp(result.weights) > 0) == (inner["name"] == "enkf_sis")


def test_members_that_the_inner_filter_copies_stay_whole():
    method = {"name": "morphing", "inner": {"name": "sir"}, "position_error": 10.0}
    members = bumps(method, **{"twin.model.mean": 48.0}).members
    assert np.abs(members - [Bump().at(centre) for centre in members[:, -1]]).max() < 0.1
    assert members[:, -1].mean() == pytest.approx(48, abs=2)


@pytest.mark.parametrize(
    ("method", "key"),
    [
        ({"field": "hight"}, "filter.field"),
        ({"inner": {"name": "morphing"}}, "filter.inner.name"),
        ({"inner": {"name": "etfk"}}, "filter.inner.name"),
        ({"inner": {"inflaton": 1.1}}, "filter.inner.inflaton"),
        ({"inner": {"regularization": {"fields": ["nothing"]}}}, "filter.inner.regularization.fields"),
        ({"registration": {"node_spacing": 0}}, "filter.registration.node_spacing"),
    ],
)
def test_mistakes_name_their_key(method, key):
    with pytest.raises(pda.InputError) as caught:
        bumps({"name": "morphing", **method})
    assert caught.value.key == key


FIRE = {
    "model": {"name": "fire2d", "nx": 48, "ny": 40, "dx": 3.0, "spin_up": 60.0, "position_spread": 10.0},
    "parameters": {"spread_factor": {"spread": 0.1, "log": True}},
    "ensemble": {"size": 8},
    "time": {"end": 20.0},
    "twin": {"every": 10.0, "error": 10.0, "variable": "temperature"},
    "filter": {"name": "morphing"},
    "output": {"report": False},
}


def test_a_coarse_image_with_a_cloud_moves_the_fire(tmp_path):
    truth = pda.run_experiment(FIRE, overrides={"filter.name": "none"})["truth/temperature"][0]
    pixels = truth.reshape(20, 2, 24, 2).mean(axis=(1, 3))
    pixels[:6, :8] = -9999
    header = "ncols 24\nnrows 20\nxllcorner 0\nyllcorner 0\ncellsize 6"
    np.savetxt(tmp_path / "heat.asc", pixels[::-1], header=header, comments="")
    image = {"file": str(tmp_path / "heat.asc"), "time": 10.0, "variable": "temperature", "error": 10.0}
    changes = {"twin": None, "time.end": 10.0, "observations.images": [image], "ensemble.size": 20}
    result = pda.run_experiment(FIRE, overrides=changes)
    errors = [np.abs(result[f"{stage}/temperature_mean"][0] - truth).mean() for stage in ("forecast", "analysis")]
    assert errors[1] < 0.3 * errors[0]


def test_an_analysis_far_beyond_the_members_leaves_no_fold():
    overinflated = {"filter.inner": {"name": "etkf", "inflation": 200.0}, "time.end": 10.0}
    result = pda.run_experiment(FIRE, overrides=overinflated)
    assert result["diagnostics/morphing_mended_warps"][0] > 0 and result["diagnostics/morphing_least_jacobian"][0] > 0


def test_three_ranks_and_a_restart_give_the_same_bits(tmp_path):
    stations = {**FIRE, "twin": {**FIRE["twin"], "stride": 6}, "ensemble": {"size": 2}}
    burned = {**FIRE, "twin": {"every": 10.0, "error": 0.1, "variable": "burned"}}
    burned["filter"] = {"name": "morphing", "model_position_error": 5.0}
    assert_same_bits({"image": FIRE, "stations": stations, "burned": burned}, tmp_path)
    pda.run_experiment(FIRE, tmp_path / "resumed", overrides={"time.end": 10.0})
    resumed = pda.run_experiment(FIRE, tmp_path / "resumed", resume=True)
    with h5py.File(tmp_path / "on1/image/result.nc") as straight:
        assert np.array_equal(resumed["ensemble/temperature"], straight["ensemble/temperature"])


RUN_BOTH = """
import json, sys
import numpy as np, pda
for number, experiment in enumerate(json.loads(sys.argv[1])):
    runs = [
        pda.run_experiment(experiment, f"{sys.argv[2]}/{number}-{k}", overrides={"parallel.ranks_per_member": k})
        for k in (1, 2)
    ]
    assert np.abs(runs[0]["ensemble/temperature"] - runs[1]["ensemble/temperature"]).max() < 0.01, number
"""


def test_members_that_span_ranks_get_the_same_analysis(tmp_path):
    pytest.importorskip("petsc4py")
    penalty = {"name": "etkf", "regularization": {"variance": 1e4, "perturbed": True}}
    small = {**FIRE, "ensemble": {"size": 4}}
    sparse = {**small, "twin": {**FIRE["twin"], "stride": 6}}
    launch("-c", RUN_BOTH, json.dumps([small, sparse, {**sparse, "filter": penalty}]), tmp_path, ranks=2)
