"""The global Kalman filters, against the textbook update."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import pda
from tests.support import assert_same_bits, kalman_update, linear_case

ALL = ["etkf", "ensrf", "denkf", "enkf"]
EXACT = ["etkf", "ensrf"]


def case(size=12, width=5, count=3, seed=0):
    rng = np.random.default_rng(seed)
    return 3 + rng.standard_normal((size, width)), rng.standard_normal((count, width)), rng.standard_normal(count)


def moments(members, weights=None):
    return np.average(members, axis=0, weights=weights), np.atleast_2d(np.cov(members.T, aweights=weights))


def assert_moments(found, expected, tolerance=1e-9):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("batch_size", [None, 1])
def test_a_linear_run_is_the_kalman_filter(name, batch_size, tmp_path):
    experiment, means, spreads = linear_case(tmp_path)
    experiment["observations"]["batch_size"] = batch_size
    result = pda.run_experiment({**experiment, "filter": {"name": name, "rotate": True}})
    assert_moments((result["analysis/state_mean"], result["analysis/state_spread"]), (means, spreads))


@pytest.mark.parametrize("name", ALL)
@given(st.integers(3, 20), st.integers(1, 6), st.sampled_from([1, 2, 7, 30, 70, 600]), st.booleans())
def test_any_shape_and_weights_give_the_kalman_update(name, size, width, count, weighted):
    members, matrix, values = case(size, width, count)
    weights = np.arange(size) / np.arange(size).sum() if weighted else None  # the first member has none
    prior = moments(members, weights)
    mean, covariance = kalman_update(*prior, matrix, values, 4 * np.eye(count))
    if name == "denkf":
        half = np.eye(width) - covariance @ matrix.T @ matrix / 8
        covariance = half @ prior[1] @ half.T
    found = moments(pda.analyze(members, values, 2.0, matrix, filter=name, weights=weights).members, weights)
    assert_moments(found[:1], [mean])
    if name != "enkf":
        assert_moments(found[1:], [covariance])


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("kind", ["banded", "dense"])
@pytest.mark.parametrize("count", [4, 40])
def test_correlated_errors(name, kind, count):
    members, matrix, values = case(count=count)
    gaps = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    errors = 0.4**gaps * (gaps < 2 if kind == "banded" else 1)
    covariance = sparse.csr_array(errors) if kind == "banded" else errors
    found = moments(pda.analyze(members, values, h=matrix, covariance=covariance, filter=name).members)
    kept = 2 if name in EXACT else 1
    assert_moments(found[:kept], kalman_update(*moments(members), matrix, values, errors)[:kept])


@pytest.mark.parametrize("solver", ["auto", "svd"])
def test_the_enkf_approaches_the_kalman_filter_as_one_over_root_n(solver):
    def error(size, seed):
        members, (_, matrix, values) = case(size, 3, 2, seed)[0], case(2, 3, 2)
        found = pda.analyze(members, values, 0.7, matrix, filter="enkf", solver=solver, seed=seed).members
        exact = kalman_update(np.full(3, 3.0), np.eye(3), matrix, values, 0.49 * np.eye(2))
        return sum(np.square(a - b).sum() for a, b in zip(moments(found), exact, strict=True))

    sizes = [40, 400, 4000]
    errors = [np.sqrt(np.mean([error(size, seed) for seed in range(25)])) for size in sizes]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.1)


@pytest.mark.parametrize("count", [3, 12, 300])
def test_cholesky_and_woodbury_agree(count):
    members, matrix, values = case(count=count)
    one, other = (pda.analyze(members, values, 1, matrix, filter="enkf", solver=s) for s in ("cholesky", "woodbury"))
    np.testing.assert_allclose(one.members, other.members, atol=1e-11)


def test_the_svd_form_warns_when_its_r_is_singular(caplog):
    members, matrix, values = case(count=40)
    assert np.isfinite(pda.analyze(members, values, 1, matrix, filter="enkf", solver="svd").members).all()
    assert "singular" in caplog.text


@pytest.mark.parametrize("name", ALL)
def test_an_offset_in_h_is_an_offset_in_the_readings(name):
    members, matrix, values = case()
    shifted = pda.analyze(members, values + 7, 0.5, lambda x: matrix @ x + 7, filter=name).members
    np.testing.assert_allclose(shifted, pda.analyze(members, values, 0.5, matrix, filter=name).members, atol=1e-11)


@pytest.mark.parametrize("name", ALL)
def test_a_nonlinear_h_acts_as_if_its_values_were_in_the_state(name):
    members, _, values = case()
    joined = np.hstack([members, members[:, :3] ** 2])
    mean, _ = kalman_update(*moments(joined), np.eye(8)[5:], values, np.eye(3))
    found = pda.analyze(members, values, 1, lambda x: x[:3] ** 2, filter=name).members
    np.testing.assert_allclose(found.mean(axis=0), mean[:5], atol=1e-10)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("repeats", [1, 3, 300])
@pytest.mark.parametrize("error", [1e-3, 1e-6, 1e-9])
def test_very_exact_readings_leave_the_others_their_say(name, repeats, error):
    members = case()[0]
    errors = np.append(np.full(repeats, error * repeats**0.5), 1.0)
    found = pda.analyze(members, [2.0] * repeats + [4.0], errors, [0] * repeats + [1], filter=name).members
    expected = kalman_update(*moments(members), np.eye(5)[:2], np.array([2.0, 4.0]), np.diag([error**2, 1]))
    kept = 2 if name in EXACT else 1
    assert_moments(moments(found)[:kept], expected[:kept], 1e-5)


@pytest.mark.parametrize("error", [1e4, 30.0, 8.0, 5.0, 1.0])
@pytest.mark.parametrize("weights", [None, np.arange(30.0)])
def test_the_etkf_is_exact_on_both_sides_of_the_limit_of_its_iteration(error, weights):
    members, matrix, values = case(30, 40, 35)
    found = pda.analyze(members, values, error, matrix, weights=weights, inflation=1.1).members
    one_point = {"grid": pda.Points(np.zeros(40)), "positions": np.zeros(35), "localization": {"half_width": 1}}
    local = pda.analyze(members, values, error, matrix, weights=weights, inflation=1.1, filter="letkf", **one_point)
    mean, covariance = kalman_update(*moments(members, weights), matrix, values, error**2 * np.eye(35))
    assert_moments(moments(found, weights), (mean, 1.21 * covariance), 1e-11)
    np.testing.assert_allclose(found, local.members, atol=1e-9)


def test_the_ensrf_is_the_textbook_loop():
    members, matrix, values = case(count=150)
    expected = members.copy()
    for row, value in zip(matrix, values, strict=True):
        anomalies = expected - expected.mean(axis=0)
        seen = anomalies @ row
        variance = seen.var(ddof=1) + 9
        gain = seen @ anomalies / 11 / variance
        expected += np.outer(value - (expected @ row).mean() - seen / (1 + np.sqrt(9 / variance)), gain)
    np.testing.assert_allclose(pda.analyze(members, values, 3, matrix, filter="ensrf").members, expected, atol=1e-10)


@pytest.mark.parametrize("name", ["etkf", "denkf", "enkf"])
def test_overflowing_predictions_are_an_error(name):
    members, matrix, values = case()
    with pytest.raises(pda.RunError, match="overflow"), np.errstate(all="ignore"):
        pda.analyze(members, values, 1e-200, matrix, filter=name)


def test_the_same_bits_on_any_number_of_ranks(tmp_path):
    near = {"localization": {"half_width": 3.0}}
    extras = {"rotate": True, "relaxation": 0.3, "additive_inflation": 0.05, "additive_length": 2.0}
    filters = {name: {"name": name, "inflation": "adaptive", **extras} for name in ALL}
    filters |= {f"{name}-near": {"name": name, **near, **extras} for name in ("letkf", "ensrf", "enkf", "denkf")}
    filters["learnt"] = {"name": "letkf", "inflation": "adaptive", **near}

    def twin(model, table, error=1.0, **more):
        tables = {"ensemble": {"size": 7}, "time": {"end": 0.21}, "twin": {"every": 0.07, "error": error}}
        return {"model": model, "filter": table, **tables, **more}

    ring = {"name": "lorenz96", "size": 700, "noise": 0.3, "initial_spread": 1.0}
    experiments = {name: twin(ring, table) for name, table in filters.items()}
    estimating = {"parameters": {"forcing": {"spread": 1.0}}, "smoother": {"lag": 1}}
    experiments |= {
        "small": twin({**ring, "size": 40}, filters["letkf-near"]),
        "parameter": twin(ring, filters["letkf-near"], **estimating),
        "sharp": twin(ring, {"name": "etkf"}, 1e-5),
        "sharp-near": twin(ring, {"name": "letkf", **near}, 1e-3),
        "ks": twin({"name": "kuramoto_sivashinsky", "step": 0.03, "noise": 0.1}, {"name": "etkf"}),
        "lorenz63": twin({"name": "lorenz63", "noise": 0.1}, {"name": "enkf"}),
    }
    assert_same_bits(experiments, tmp_path, ranks=(1, 4))
