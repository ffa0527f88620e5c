"""The calibration's mathematics, on arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from pda.calibration.discrepancy import Pools, discrepancy
from pda.calibration.regression import Regression
from pda.calibration.search import Search
from pda.calibration.target import Target
from pda.calibration.tempering import Tempering


def one_series(count):
    return Pools.of(np.zeros(count, dtype=int), np.zeros(count, dtype=int))


def target_of(values, error):
    return Target(values, lambda _: np.full(len(values), error**2), one_series(len(values)))


def test_an_autoregressive_discrepancy_gets_its_long_run_variance():
    rng, count = np.random.default_rng(0), 200_000
    residuals = lfilter([0.6], [1, -0.8], rng.standard_normal(count)) + rng.normal(0, 0.5, count)
    found = discrepancy(residuals, np.full(count, 0.25), Pools.of(np.arange(count) // 20_000, np.zeros(count, int)))
    assert found.mean() == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.12)


@pytest.mark.parametrize("count", [5, 300])
def test_errors_that_are_as_stated_seldom_get_one(count):
    noise = np.random.default_rng(1).standard_normal((300, count))
    assert np.mean([discrepancy(each, np.ones(count), one_series(count))[0] > 0 for each in noise]) < 0.03


def test_a_long_series_has_its_own_and_short_ones_share_their_variables():
    series, variables = np.repeat([7, 8, 1, 2], [100, 100, 5, 5]), np.repeat([0, 0, 1, 1], [100, 100, 5, 5])
    residuals = np.random.default_rng(2).standard_normal(210) + 9 * np.isin(series, (8, 1))
    found = discrepancy(residuals, np.ones(210), Pools.of(series, variables))
    assert not found[:100].any() and found[100] > 1000 and found[200] == found[209] > 100


def test_readings_that_are_alone_in_their_series_follow_each_other():
    (table,) = Pools.of(np.array([9, 4, 7]), np.zeros(3, dtype=int)).tables
    assert table.tolist() == [[0, 1, 2]]


def searched(model, target, anchors, rng):
    noise = rng.standard_normal((len(anchors), len(target.values)))
    search, steps = Search.begin(anchors, model(anchors), target), 0
    while search.plan(target, noise, steps):
        search.take(model(search.trials), target, noise)
        steps += 1
        assert steps < 30
    return search.points, noise


def test_the_search_finds_each_members_exact_minimum_of_a_linear_problem():
    rng = np.random.default_rng(3)
    matrix, anchors = rng.standard_normal((4, 9)), rng.standard_normal((20, 4))
    values = rng.standard_normal(4) @ matrix + rng.normal(0, 0.1, 9)
    points, noise = searched(lambda u: u @ matrix, target_of(values, 0.1), anchors, rng)
    exact = np.linalg.solve(matrix @ matrix.T / 0.01 + np.eye(4), matrix @ (values / 0.1 + noise).T / 0.1 + anchors.T)
    assert_allclose(points, exact.T, atol=1e-6)


def test_it_gets_past_the_local_minima_of_a_frequency():
    times, found = np.linspace(0, 10, 60), []
    for rng in map(np.random.default_rng, range(20)):
        truth = rng.uniform(-1.5, 1.5, (1, 2))

        def wave(u):
            return (2 + 0.3 * u[:, :1]) * np.sin((4 + u[:, 1:]) * times)

        target = target_of(wave(truth)[0] + rng.normal(0, 0.1, 60), 0.1)
        points, _ = searched(wave, target, rng.standard_normal((32, 2)), rng)
        found.append(np.abs(points[:, 1] - truth[0, 1]).max() < 0.02)
    assert sum(found) >= 19


@pytest.mark.parametrize("readings", [4, 15])
def test_each_anomaly_is_updated_by_the_gain_of_the_other_members(readings):
    rng, size = np.random.default_rng(4), 9
    values, predicted = (
        each - each.mean(axis=0) for each in (rng.normal(size=size), rng.normal(size=(size, readings)))
    )
    left = []
    for member in range(size):
        x, y = np.delete(values, member), np.delete(predicted, member, axis=0)
        ridge = np.cov(y.T) * (size - 2) + (size - 1) * np.eye(readings)
        gain = np.linalg.solve(ridge, (y - y.mean(axis=0)).T @ x)
        left.append(values[member] - x.mean() - gain @ (predicted[member] - y.mean(axis=0)))
    found = Regression(predicted, np.ones(readings), np.zeros((size, readings))).tapered(values[None])
    assert_allclose(found.anomalies[0], left - np.mean(left), atol=1e-12)
    gain = np.linalg.solve(np.cov(predicted.T) + np.eye(readings), predicted.T @ values / (size - 1))
    assert found.mean[0] == pytest.approx(gain.sum())


def test_tempering_uses_the_precision_once_and_backs_off_from_a_step_that_harms():
    rng, target = np.random.default_rng(5), target_of(np.zeros(6), 0.01)
    spread = rng.standard_normal((20, 6))
    tempering = Tempering.begin(spread)
    tempering.plan(target, spread)
    first = tempering.step
    assert not tempering.take(spread + 3, target) and tempering.plan(target, spread)
    assert_allclose(tempering.step, first / 4)
    while tempering.take(spread := spread / 2, target) and tempering.plan(target, spread):
        pass
    assert_allclose(tempering.used, 1e4, rtol=0.05)
