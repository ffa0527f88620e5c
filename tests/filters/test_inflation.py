"""The steps around a Kalman analysis: inflation of each kind, and rotation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import pda
from pda.numerics.rotation import random_rotation
from tests.support import linear_case

MEMBERS = np.random.default_rng(1).standard_normal((10, 30))
RING = pda.Grid(30, periodic=True)
NEAR = {"localization": {"half_width": 2.0}}
FILTERS = [{"filter": name} for name in ("etkf", "enkf", "denkf", "ensrf")]
FILTERS += [{"filter": name, **NEAR} for name in ("letkf", "enkf", "denkf", "ensrf")]
KINDS = [{"inflation": 1.5}, {"inflation": "adaptive"}, {"relaxation": 0.5}, {"additive_inflation": 0.3}]


def analysed(members=MEMBERS, values=(6.0, -6.0), grid=RING, **settings):
    return pda.analyze(members, values, 0.5, [0, 2], grid=grid, **settings).members


@pytest.mark.parametrize("method", FILTERS)
def test_neutral_values_keep_the_bits(method):
    neutral = {"inflation": 1.0, "relaxation": 0.0, "additive_inflation": {"state": 0.0}, "rotate": False}
    assert analysed(**method, **neutral).tobytes() == analysed(**method).tobytes()


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize("kind", KINDS)
def test_identical_members_stay_as_they_are(method, kind):
    members = np.tile(MEMBERS[0], (7, 1))
    assert np.array_equal(analysed(members, **method, **kind, rotate=True), members)


@pytest.mark.parametrize("method", FILTERS[4:])
@pytest.mark.parametrize("kind", KINDS)
def test_only_state_that_a_reading_reaches_is_inflated(method, kind):
    found = analysed(**method, **kind)
    assert np.array_equal(found[:, 6:27], MEMBERS[:, 6:27])
    assert (found != analysed(**method))[:, np.r_[-3:6]].all()


@pytest.mark.parametrize("weights", [None, np.arange(10) / 45])
def test_multiplication_and_relaxation_set_the_spread_and_keep_the_mean(weights):
    def spread(members):
        return np.sqrt(np.diag(np.cov(members.T, aweights=weights)))

    plain, found = analysed(weights=weights), analysed(weights=weights, inflation=1.1, relaxation=0.7)
    np.testing.assert_allclose(spread(found), 1.1 * (0.3 * spread(plain) + 0.7 * spread(MEMBERS)))
    np.testing.assert_allclose(np.average(found - plain, axis=0, weights=weights), 0, atol=1e-13)


def test_additive_noise_has_its_spread_and_length_and_keeps_the_mean():
    members = np.random.default_rng(2).standard_normal((1500, 30))
    noise = analysed(members, additive_inflation=0.3, additive_length=2.0) - analysed(members)
    np.testing.assert_allclose(noise.mean(axis=0), 0, atol=1e-13)
    assert noise.std() == pytest.approx(0.3, rel=0.03)
    assert np.mean(noise * np.roll(noise, 2, axis=1)) / 0.09 == pytest.approx(np.exp(-0.5), abs=0.03)


def test_an_interval_makes_the_factor_a_rate(tmp_path):
    experiment = linear_case(tmp_path)[0]
    tables = ({"inflation": 1.21, "inflation_interval": 2.0}, {"inflation": 1.1})
    one, other = (pda.run_experiment({**experiment, "filter": {"name": "etkf", **t}}).members for t in tables)
    np.testing.assert_allclose(one, other, atol=1e-12)


def test_a_smoother_inflates_only_the_present(tmp_path):
    experiment = {**linear_case(tmp_path, cycles=2)[0], "smoother": {"lag": 1}}
    tables = {"name": "etkf", "inflation": 2.0, "rotate": True}
    result = pda.run_experiment({**experiment, "filter": tables})
    assert (result["smoothed/state_spread"][0] <= result["analysis/state_spread"][0]).all()


def test_adaptive_inflation_minimizes_the_dual_cost():
    values, predicted = np.array([6.0, -6.0]), MEMBERS[:, [0, 2]]
    covariance, innovation = np.cov(predicted.T) / 0.25, (values - predicted.mean(axis=0)) / 0.5

    def cost(f):
        return innovation @ np.linalg.solve(np.eye(2) + f * covariance, innovation) + 9.9 / f + 10 * np.log(f)

    factor = minimize_scalar(cost, bounds=(1, 100)).x ** 0.5
    inflated = MEMBERS + (factor - 1) * (MEMBERS - MEMBERS.mean(axis=0))
    assert factor > 2
    np.testing.assert_allclose(analysed(inflation="adaptive").std(axis=0), analysed(inflated).std(axis=0), rtol=0.01)


@pytest.mark.parametrize(("table", "size"), [({"name": "etkf"}, 20), ({"name": "letkf", **NEAR}, 5)])
def test_adaptive_inflation_keeps_a_truth_that_none_loses(table, size):
    experiment = {
        "model": {"name": "lorenz96", "forcing": 7.0},
        "ensemble": {"size": size},
        "time": {"end": 25.0},
        "twin": {"every": 0.05, "error": 1.0, "burn_in": 10.0, "model": {"forcing": 8.0}},
    }
    runs = (pda.run_experiment({**experiment, "filter": {**table, "inflation": f}}) for f in ("adaptive", 1.0))
    adaptive, none = (run.summary["analysis_rmse"] for run in runs)
    assert adaptive < 1 < none


@given(st.integers(2, 40), st.integers(0, 100))
def test_a_rotation_is_orthogonal_and_keeps_the_mean(size, seed):
    rotation = random_rotation(size, np.random.default_rng(seed).standard_normal)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(size), atol=1e-13)
    np.testing.assert_allclose(rotation.sum(axis=0), 1, atol=1e-13)


def test_rotations_favour_no_direction():
    rng = np.random.default_rng(0)
    np.testing.assert_allclose(
        np.mean([random_rotation(4, rng.standard_normal) for _ in range(2000)], axis=0), 0.25, atol=0.04
    )


def test_only_equal_members_are_rotated(caplog):
    assert not np.allclose(analysed(rotate=True), analysed())
    weights = np.arange(10.0)
    assert np.array_equal(analysed(rotate=True, weights=weights), analysed(weights=weights))
    assert "not rotated" in caplog.text


@pytest.mark.parametrize(
    ("settings", "key", "words"),
    [
        ({"inflation": "adaptve"}, "inflation", '"adaptive"'),
        ({"inflation": 0}, "inflation", "above 0"),
        ({"inflation": True}, "inflation", "not allowed"),
        ({"inflation": "adaptive", "inflation_interval": 1}, "inflation_interval", "remove"),
        ({"relaxation": -0.1}, "relaxation", "-0.1"),
        ({"additive_inflation": {"stat": 1}}, "additive_inflation", "'state'"),
        ({"additive_inflation": {"state": -1}}, "additive_inflation.state", "-1"),
        ({"additive_length": 1}, "additive_length", "additive_inflation"),
        ({"additive_inflation": 1, "additive_length": 1, "grid": None}, "additive_length", "grid"),
    ],
)
def test_mistakes_name_their_key(settings, key, words):
    with pytest.raises(pda.InputError) as caught:
        analysed(**settings)
    assert caught.value.key == f"filter.{key}"
    assert words in caught.value.message


class Still:
    """Two fields that never change, of which one is read; or with ``decay``, one that forgets."""

    fields = [pda.Field("read", pda.Grid(1)), pda.Field("unread", pda.Grid(3, x0=1.0))]

    def __init__(self, decay=1.0):
        self.decay = decay

    def initial(self, rng):
        return rng.standard_normal(4)

    def advance(self, state, t0, t1, rng):
        return state if self.decay == 1 else self.decay * state + rng.standard_normal(4)


@pytest.mark.parametrize(
    ("method", "decay", "runs_away"),
    [
        ({"name": "etkf", "inflation": 1.1}, 1.0, True),
        ({"name": "enkf", "inflation": 1.1}, 1.0, True),
        ({"name": "ekf", "inflation": 1.1}, 1.0, True),
        ({"name": "letkf", "inflation": 1.1, "localization": {"half_width": 1.0}}, 1.0, True),
        ({"name": "letkf", "inflation": 1.1, "localization": {"half_width": 0.4}}, 1.0, False),
        ({"name": "etkf", "inflation": 1.1}, 0.8, False),
        ({"name": "etkf", "relaxation": 0.7}, 1.0, False),
    ],
)
def test_spread_that_only_grows_is_warned_of(method, decay, runs_away, tmp_path, caplog):
    (tmp_path / "r.csv").write_text("time,variable,x,value\n" + "".join(f"{t},read,0,0\n" for t in range(1, 31)))
    readings = {"file": str(tmp_path / "r.csv"), "error": 1.0}
    model = {"name": Still, "decay": decay}
    result = pda.run_experiment({"model": model, "ensemble": {"size": 40}, "filter": method, "observations": readings})
    assert (result["analysis/unread_spread"][-1].max() > 10) == runs_away
    assert ("Inflation has raised the spread of 'unread'" in caplog.text) == runs_away
