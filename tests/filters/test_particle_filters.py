"""The particle filters' analyses, against Bayes' rule and the Kalman filter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

import pda
from tests.support import kalman_update

TAILS = {"filter": "enkf_sis", "density_ratio": "gaussian_tails"}
LOCAL = {"filter": "local_pf", "localization": {"half_width": 2.0}}


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def moments(analysis):
    return analysis.weights @ analysis.members, np.cov(analysis.members.T, aweights=analysis.weights)


@pytest.mark.parametrize(
    ("settings", "density"),
    [
        ({}, stats.norm),
        ({"likelihood": "cauchy"}, stats.cauchy),
        ({"likelihood": "student_t", "degrees_of_freedom": 2.5}, stats.t(2.5)),
        ({"likelihood": lambda predicted, values, errors: -abs(predicted - values) / errors}, stats.laplace),
        ({"likelihood": lambda predicted, values, errors: -sum(abs(predicted - values) / errors)}, stats.laplace),
    ],
)
def test_sis_is_bayes_rule(settings, density):
    members, prior, values, errors = normal(30, 2), softmax(normal(30)), [0.3, -1.0], [0.5, 2.0]
    after = pda.analyze(members, values, errors, filter="sis", weights=prior, **settings)
    assert after.weights == pytest.approx(softmax(np.log(prior) + density.logpdf((members - values) / errors).sum(1)))
    assert (after.members == members).all()


@pytest.mark.parametrize(
    ("size", "settings"),
    [
        (20_000, {"filter": "sis"}),
        (20_000, {"filter": "sir", "resample_below": 1, "jitter": 0.5}),
        (20_000, {"filter": "merging_pf", "resample_below": 1}),
        (20_000, {"filter": "kernel_mixture"}),
        (20_000, {"filter": "kernel_mixture", "bandwidth": 0.7, "resample_below": 1}),
        (20_000, {"filter": "kernel_mixture", "bandwidth": 1}),
        (1500, {"filter": "enkf_sis"}),
        (600, {**TAILS, "predictor": {"name": "etkf"}}),
    ],
)
def test_a_gaussian_problem_with_correlated_errors_gets_the_kalman_answer(size, settings):
    members = normal(size, 2) @ [[1.0, 0.6], [0.0, 0.8]]
    matrix, errors, values = np.array([[1.0, 0.0], [1.0, -1.0]]), np.array([[1.0, 0.4], [0.4, 0.8]]), [0.8, -0.3]
    exact = kalman_update(members.mean(axis=0), np.cov(members.T), matrix, values, errors)
    found = moments(pda.analyze(members, values, h=matrix, covariance=errors, **settings))
    for ours, theirs in zip(found, exact, strict=True):
        assert ours == pytest.approx(theirs, abs=4 / np.sqrt(size))


@given(st.integers(0, 2**32), st.sampled_from(["systematic", "stratified", "residual", "multinomial"]))
def test_merging_keeps_the_mean_and_the_covariance(seed, scheme):
    rng = np.random.default_rng(seed)
    members, weights = rng.random((20_000, 3)) ** 2 @ rng.uniform(-2, 2, (3, 3)), rng.random(20_000)
    weights *= np.exp(members[:, 0] / members[:, 0].std())
    before = pda.analyze(members, [0.0], 2.0, [1], weights=weights, filter="sis")
    after = pda.analyze(
        members, [0.0], 2.0, [1], weights=weights, filter="merging_pf", resample_below=1, resampling=scheme, seed=seed
    )
    (mean, covariance), (new_mean, new_covariance) = moments(before), moments(after)
    spread = np.sqrt(covariance.diagonal())
    assert (abs(new_mean - mean) < 0.04 * spread).all()
    assert (abs(new_covariance - covariance) < 0.06 * np.outer(spread, spread)).all()
    assert len(np.unique(after.members[:, 0])) > 19_900


def test_resampling_waits_for_the_threshold_and_jitter_parts_only_copies():
    members = normal(200, 2)
    assert (pda.analyze(members, [0.0], 3.0, [0], filter="sir").members == members).all()
    copied, jittered = (pda.analyze(members, [1.0], 0.4, [0], filter="sir", jitter=j).members[:, 0] for j in (0, 1))
    _, places, counts = np.unique(copied, return_inverse=True, return_counts=True)
    assert np.isin(copied, members).all() and ((copied == jittered) == (counts[places] == 1)).all()


@pytest.mark.parametrize(("value", "error"), [(0.3, 1e-6), (100.0, 1.0), (1e3, 1e-6)])
@pytest.mark.parametrize(
    "settings",
    [{"filter": name} for name in ("sis", "sir", "merging_pf", "enkf_sis")] + [{"filter": "sir", "jitter": 1}, LOCAL],
)
def test_an_exact_or_a_far_reading_leaves_finite_weights_and_a_warning(caplog, settings, value, error):
    after = pda.analyze(normal(50, 4), [value], error, [0], grid=pda.Grid(4), **settings)
    assert np.isfinite(after.members).all() and after.weights.sum() == pytest.approx(1)
    assert "try" in caplog.text


@pytest.mark.parametrize("settings", [{"filter": "kernel_mixture"}, TAILS])
def test_filters_that_move_members_meet_an_exact_reading_and_warn_of_a_far_one(caplog, settings):
    mean, covariance = moments(pda.analyze(normal(100, 2), [0.3], 1e-6, [0], **settings))
    assert mean[0] == pytest.approx(0.3, abs=1e-6)
    assert np.sqrt(covariance.diagonal()) == pytest.approx([1e-6, 1], rel=0.4)
    caplog.clear()
    assert np.isfinite(pda.analyze(normal(100, 2), [100.0], 1.0, [0], **settings).weights).all()
    assert "Check the readings" in caplog.text


@pytest.mark.parametrize(
    "settings",
    [{"filter": name} for name in ("merging_pf", "enkf_sis", "kernel_mixture")]
    + [{"filter": "sir", "jitter": 1}, TAILS, LOCAL],
)
@pytest.mark.parametrize("size", [2, 20])
def test_degenerate_ensembles_stay_finite_and_a_value_that_all_share_keeps_its_bits(settings, size):
    members = np.c_[normal(size, 2), np.full(size, 0.1)]
    for given_members, weights in [(members, None), (members, np.eye(size)[1]), (members[[0] * size], None)]:
        after = pda.analyze(given_members, [1.0], 0.2, [0], weights=weights, grid=pda.Grid(3), **settings)
        assert (after.members[:, 2] == 0.1).all() and after.weights.sum() == pytest.approx(1)


def test_readings_that_no_member_could_give_change_no_weight(caplog):
    after = pda.analyze(normal(5, 1), [0.0], 1.0, filter="sir", likelihood=lambda *_: -np.inf)
    assert after.weights == pytest.approx(0.2) and "zero likelihood" in caplog.text


def test_gaussian_tails_keep_their_weights_with_as_many_readings_as_values():
    after = pda.analyze(normal(30, 600), normal(600, seed=1), 0.3, **TAILS)
    assert 1 / (after.weights @ after.weights) > 20


def test_weights_correct_the_predictor_for_a_nonlinear_reading():
    u = np.linspace(-6, 6, 2001)
    exact = softmax(-((u - 1) ** 2) / 2 - 2 * (np.exp(u) - 4) ** 2) @ u
    errors = [
        abs((after := pda.analyze(1 + normal(500, 1), [4.0], 0.5, np.exp, **settings)).weights @ after.members - exact)
        for settings in ({"filter": "enkf"}, {"filter": "enkf_sis"}, TAILS)
    ]
    assert max(errors[1:]) < 0.05 and errors[0] > 0.1


@pytest.mark.parametrize("width", [1, 20, 600])
def test_the_default_kernels_keep_two_modes_apart(width):
    members = 0.3 * normal(100, width) + np.resize([2.0, -2.0], (100, 1))
    kept, blurred = (pda.analyze(members, [0.0], 2.0, [0], filter="kernel_mixture", bandwidth=b) for b in (None, 0.6))
    assert (
        kept.weights @ (abs(kept.members[:, 0]) < 1) < 0.02 < 0.1 < blurred.weights @ (abs(blurred.members[:, 0]) < 1)
    )
    assert kept.weights @ (kept.members[:, 0] > 0) == pytest.approx(0.5, abs=0.1)


def test_local_weights_solve_many_independent_problems_and_leave_the_rest_alone():
    members, seen = normal(400, 600), np.arange(0, 600, 2)
    values = np.sqrt(2) * normal(300, seed=1)
    after = pda.analyze(
        members, values, 1.0, seen, grid=pda.Grid(600), **{**LOCAL, "localization": {"half_width": 0.4}}
    )
    assert np.sqrt(np.mean((after.members[:, seen].mean(axis=0) - values / 2) ** 2)) < 0.12
    assert after.members[:, seen].var(axis=0).mean() == pytest.approx(0.5, abs=0.06)
    assert (after.members[:, 1::2] == members[:, 1::2]).all()


def test_the_local_filter_keeps_the_spread_of_a_value_that_no_reading_tells_of():
    members = normal(40, 30)
    for cycle in range(60):
        members[:, 0] = normal(40, seed=cycle + 1)
        wide = {**LOCAL, "localization": {"half_width": 1e3}}
        members = pda.analyze(members, [0.5], 0.3, [0], grid=pda.Grid(30), cycle=cycle, **wide).members
    assert 0.4 < np.median(members[:, 1:].std(axis=0)) < 1.5


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"filter": "sis", "likelihood": "student"}, "Did you mean 'student_t'"),
        ({"filter": "sis", "likelihood": "absent.py:f"}, "does not exist"),
        ({"filter": "sis", "degrees_of_freedom": 3}, "belongs to likelihood"),
        ({"filter": "sis", "likelihood": lambda *_: None}, "must return a logarithm"),
        ({"filter": "sis", "likelihood": lambda *_: np.nan}, "NaN"),
        ({"filter": "sis", "likelihood": lambda predicted: 0}, "raised TypeError"),
        ({"filter": "sis", "likelihood": "cauchy", "error": None, "covariance": np.eye(2)}, "correlated"),
        ({"filter": "sir", "resampling": "sistematic"}, "Did you mean 'systematic'"),
        ({"filter": "enkf_sis", "jitter": 1}, "no effect while resample_below"),
        ({"filter": "merging_pf", "merging_weights": [0.5, 0.3, 0.2]}, "must each sum to 1"),
        ({"filter": "enkf_sis", "predictor": {"name": "sir"}}, "filter.predictor.name"),
        ({"filter": "enkf_sis", "predictor": {"name": "letkf"}}, "filter.predictor.localization"),
        ({"filter": "enkf_sis", "neighbours": 9}, "less than the 9 members"),
        ({"filter": "enkf_sis", "smoothness": 2}, "belongs to norm"),
        ({"filter": "enkf_sis", "norm": "sobolev"}, "regular grid"),
        ({"filter": "local_pf"}, "half_width"),
        ({**LOCAL, "grid": pda.Grid(2), "likelihood": lambda *_: 0.0}, "each of the 2"),
    ],
)
def test_a_mistake_gets_its_mend(settings, words):
    with pytest.raises((pda.InputError, pda.RunError), match=words):
        pda.analyze(normal(9, 2), [0.0, 0.0], **{"error": 1.0, **settings})
