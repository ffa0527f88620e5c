"""Each part of `auto`'s statistical model, against an answer that is known from elsewhere."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pda
from pda.filters.auto import likelihood, surprises
from pda.filters.auto.errors import stated_errors
from pda.filters.auto.evidence import cross_validate
from pda.filters.auto.likelihood import _score
from pda.filters.auto.related import _serial
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.parallel.communicator import ALONE
from pda.parallel.matrix import MemberMatrix
from pda.state.distance import Straight
from tests.support import kalman_update


class Level:
    """A model in which nothing changes."""

    fields = [pda.Field("h")]

    def initial(self, rng):
        return rng.standard_normal(1)

    def advance_batch(self, states, t0, t1, rngs):
        return states


def follow(times, values, error, model=None, **tables):
    readings = {"file": pd.DataFrame({"time": times, "value": values}), "station": "G", "variable": "h", "error": error}
    tables |= {"model": model or Level(), "observations": readings, "output": {"free_run": False}}
    return pda.run_experiment({"filter": {"name": "auto"}, **tables})


def test_a_residual_is_that_of_conditioning_a_gaussian_on_the_trusted_others():
    misfits, weights = np.random.default_rng(0).standard_normal((40, 6)).cumsum(axis=1) + 1, np.full(40, 1 / 40)
    trusted, covariance, innovations = np.arange(6) != 2, np.eye(6) + np.cov(misfits.T), -misfits.mean(axis=0)
    found = cross_validate(
        MemberMatrix(misfits, 40, ALONE), weights, np.zeros((6, 7)), Straight((0.0,)), np.ones(2), trusted
    )
    for k in range(6):
        others = trusted & (np.arange(6) != k)
        slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, k])
        variance = covariance[k, k] - slopes @ covariance[others, k]
        assert found.share[k] == pytest.approx(1 / variance)
        assert found.residual[k] == pytest.approx((innovations[k] - slopes @ innovations[others]) / variance**0.5)


def test_the_serial_update_of_a_value_is_the_kalman_filters():
    members = np.random.default_rng(1).standard_normal((12, 4)).cumsum(axis=1)
    mean, anomalies, values = members.mean(axis=0), members - members.mean(axis=0), np.array([1.0, -1.0, 0.5])
    readings, steps = np.vstack([anomalies[:, :3], mean[:3] - values]).T.copy(), np.zeros((1, 12))
    given = np.ones((1, 3), np.float32), np.empty((0, 0)), 0.5, readings, np.ones(3), np.full(12, 1 / 11)
    _serial(*given, anomalies[:, 3:].T.copy(), steps)
    exact, covariance = kalman_update(mean, np.cov(members.T), np.eye(4)[:3], values, np.eye(3))
    assert [(members[:, 3] + steps).mean(), (members[:, 3] + steps).var(ddof=1)] == pytest.approx(
        [exact[3], covariance[3, 3]]
    )


@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_the_likelihoods_derivatives_stay_bounded_under_a_drift_far_larger_than_the_innovations(share):
    tangents, one, first = np.zeros((2, 17)), np.ones(1), np.zeros(1, dtype=int)
    for z in np.random.default_rng(0).standard_normal((500, 1)):
        given = z, share * one, 0 * one, one, one, first, first, tangents.copy(), tangents
        slope = _score(*given, (0.1, 100.0, 1.0), 10.0, 1.0)
    assert np.abs(slope).max() < 1e12 and np.abs(tangents).max() < 1e6


def test_a_first_analysis_is_the_plain_posterior():
    members = np.random.default_rng(2).standard_normal((20, 1))
    plain, found = (pda.analyze(members, [1.0], 0.5, [0], filter=name).members for name in ("etkf", "auto"))
    assert found == pytest.approx(plain)


@pytest.mark.parametrize(("step", "error"), [(1.0, 0.5), (0.2, 2.0)])
def test_a_lone_gauge_tells_a_random_walks_steps_from_its_own_error(step, error):
    rng = np.random.default_rng(3)
    truth = step * rng.standard_normal(500).cumsum()
    result = follow(np.arange(1.0, 501), truth + error * rng.standard_normal(500), 1.0)
    best = np.sqrt((np.sqrt(step**4 + 4 * (step * error) ** 2) - step**2) / 2)  # the Kalman filter's steady error
    assert np.sqrt(np.mean((result["analysis/h_mean"].ravel() - truth)[150:] ** 2)) < 1.2 * best
    assert result.summary["learnt"]["error_factors"]["h"] == pytest.approx(error, rel=0.3)
    assert result.summary["learnt"]["lone_stations"] == ["G"]


def test_the_error_grows_with_the_time_that_passes_in_any_unit():
    rng = np.random.default_rng(4)
    gaps = rng.choice([0.25, 4.0], 300)
    values = (np.sqrt(gaps) * rng.standard_normal(300)).cumsum() + 0.1 * rng.standard_normal(300)
    spread, other = (follow(unit * gaps.cumsum(), values, 0.1)["forecast/h_spread"].ravel() for unit in (1, 1024))
    for gap in (0.25, 4.0):
        assert np.median(spread[100:][gaps[100:] == gap]) == pytest.approx(gap**0.5, rel=0.3)
    assert other == pytest.approx(spread, rel=1e-6)


def test_a_steady_drift_is_carried_into_the_forecast():
    times = np.arange(1.0, 121)
    values = times + 0.1 * np.random.default_rng(5).standard_normal(120)
    result = follow(times, values, 0.1, forecast={"leads": [1], "correct": False})
    assert np.ravel(result["outlook/station_mean"])[0] == pytest.approx(121, abs=0.4)


def test_noise_reaches_an_output_only_through_the_model():
    class Store(Level):
        fields = [pda.Field("store"), pda.Field("h")]

        def initial(self, rng):
            return rng.standard_normal() * np.array([1, 2])

        def advance_batch(self, states, t0, t1, rngs):
            return states[:, :1] * [1, 2]

    result = follow(np.arange(1.0, 61), np.random.default_rng(6).standard_normal(60).cumsum(), 0.1, Store())
    assert result["forecast/h_spread"][-1] == pytest.approx(1, rel=0.5)
    assert result["forecast/h_spread"] == pytest.approx(2 * result["forecast/store_spread"])


def network(spoil, cycles=110):
    """Five gauges on independent values that relax, with a right model. Returns the suspects, and the errors."""
    rng, filtering, names = np.random.default_rng(7), pda.Assimilator("auto"), list("ABCDE")
    states, errors = rng.standard_normal((25, 5)), []
    for cycle in range(cycles):
        states = 0.7 * states + 0.7 * rng.standard_normal(states.shape)
        values = states[0] + 0.2 * rng.standard_normal(5)
        values[2] = spoil(values[2], cycle - 30, rng) if cycle >= 30 else values[2]
        states[1:] = filtering.analyze(states[1:], values, 0.2, np.arange(5), stations=names).members
        errors.append(states[1:, 2].mean() - states[0, 2])
    return filtering.learnt["suspects"], np.array(errors)


@pytest.mark.parametrize(
    ("fault", "spoil"),
    [
        ("high", lambda value, since, rng: value + 5),
        ("low", lambda value, since, rng: value - 0.2 * since),
        ("stuck", lambda value, since, rng: 0.3),
        ("spikes", lambda value, since, rng: value + (since % 3 == 0) * 20 * (-1) ** since),
    ],
)
def test_a_faulty_gauge_is_named_with_its_onset_and_does_no_more_harm_than_none(fault, spoil):
    (suspect,), errors = network(spoil)
    assert (suspect["station"], suspect["fault"], suspect["until"]) == ("C", fault, None)
    assert 25 <= suspect["since"] <= 42
    assert np.sqrt(np.mean(errors[60:] ** 2)) < 1.3  # the values vary by 1


def test_sound_gauges_are_not_named_and_a_mended_one_is_believed_again():
    assert network(lambda value, since, rng: value)[0] == []
    (suspect,), errors = network(lambda value, since, rng: value + 5 * (since < 30))
    assert 60 <= suspect["until"] <= 70 and np.abs(errors[75:]).max() < 0.7


def test_a_flood_at_a_lone_gauge_is_believed_from_its_second_reading():
    values = 50.0 * (np.arange(60) >= 40) + 0.1 * np.random.default_rng(8).standard_normal(60)
    result = follow(np.arange(1.0, 61), values, 0.1)
    assert result.summary["verdict"]["suspect_stations"] == []
    assert np.abs(result["analysis/h_mean"].ravel() - values)[44:].max() < 2.5


def test_the_verdict_and_the_report_name_a_suspect_with_its_time(tmp_path):
    class Five(Level):
        fields = [pda.Field("h", size=5)]

        def initial(self, rng):
            return 0.1 * rng.standard_normal(5)

    time, index = (each.ravel() for each in np.mgrid[1:31, :5])
    values = 0.1 * np.random.default_rng(9).standard_normal(150) + 3 * (index == 1) * (time >= 20)
    table = pd.DataFrame({"time": time, "index": index, "station": [f"S{k}" for k in index], "value": values})
    experiment = {"model": Five(), "filter": {"name": "auto"}, "observations": {"file": table, "error": 0.1}}
    verdict = pda.run_experiment(experiment, tmp_path / "run").summary["verdict"]
    assert verdict["suspect_stations"] == ["S1"] and verdict["advice"][0]["topic"] == "suspect station"
    assert re.search(r"From time (1[7-9]|20), S1 \(h\) has read higher", (tmp_path / "run" / "report.html").read_text())


def test_many_values_with_no_coordinates_are_updated_by_their_own_readings_alone():
    rng = np.random.default_rng(10)
    members, values = rng.standard_normal((60, 11000)), rng.standard_normal(100)
    found = pda.analyze(members, values, 1.0, np.arange(100), filter="auto").members
    mean, variance = members.mean(axis=0)[:100], members.var(axis=0, ddof=1)[:100]
    assert found.mean(axis=0)[:100] == pytest.approx(mean + variance / (1 + variance) * (values - mean), abs=0.15)
    assert (found[:, 100:] == members[:, 100:]).all(axis=0).mean() > 0.9


@pytest.mark.parametrize("lasting", [0.0, 0.6, 1.0])
def test_a_surprises_gain_tends_to_the_share_of_it_that_lasts(lasting):
    sites = SimpleNamespace(kinds=np.zeros(1, dtype=int), kind_names=("h",))
    memory, yes, row = {"auto/sites/places": np.zeros((1, 4))}, np.ones(1, dtype=bool), np.zeros(1, dtype=int)
    for _ in range(200):
        (gain,), _ = surprises.gains(np.array([10.0]), yes, yes, ~yes, np.zeros(1), sites, row, memory)
        surprises.gains(np.array([10 * (lasting - gain)]), ~yes, yes, ~yes, np.zeros(1), sites, row, memory)
    assert gain == pytest.approx(lasting, abs=0.05)


def test_a_surprise_that_a_witness_bears_out_is_no_outlier_and_teaches_nothing_of_doubtful_ones():
    sites = SimpleNamespace(kinds=np.zeros(1, dtype=int), kind_names=("h",))
    memory, yes, row = {"auto/sites/places": np.zeros((1, 4))}, np.ones(1, dtype=bool), np.zeros(1, dtype=int)
    for possible in (~yes, *[yes] * 20):
        assert surprises.gains(np.array([10.0]), yes, possible, yes, np.zeros(1), sites, row, memory)[0] == 1
        surprises.gains(np.array([9.0]), ~yes, yes, ~yes, np.zeros(1), sites, row, memory)
    assert memory[surprises.OUTLIERS] == 0
    assert surprises.gains(np.array([10.0]), yes, yes, ~yes, np.zeros(1), sites, row, memory)[0] == 0


def test_a_bound_on_the_noise_that_falls_does_not_raise_the_readings_error():
    kind = likelihood.new_kind()
    kind[[likelihood.WHITE, likelihood.COUNT, likelihood._READ]] = 100.0, 100, 1.0
    information = 50 * np.array([[1, 0, 0.9], [0, 1, 0], [0.9, 0, 1]])
    likelihood._step(kind, np.column_stack([information, np.zeros(3)]), [0.1, 0.0])
    assert kind[likelihood.WHITE] == 4 and kind[likelihood.ERROR] == 0


def test_a_relative_error_weighs_a_reading_twice_the_forecast_as_one_of_half_of_it():
    batch = Batch(np.array([20.0, 5.0]), Diagonal(np.array([2.0, 0.5])), lambda states: states, relative_error=0.1)
    high, low = (batch.values - 10) / stated_errors(batch, np.full(2, 10.0))
    assert high == pytest.approx(-low) and high == pytest.approx(np.log(2) / 0.1, rel=0.03)
    assert stated_errors(Batch.join([batch, batch]).without([0, 1]), np.full(2, 10.0))[0] == pytest.approx(10 / high)


def test_one_flood_that_is_followed_is_not_called_divergence():
    rng = np.random.default_rng(11)
    steps = rng.standard_normal(120) + 15.0 * np.isin(np.arange(120), range(80, 85))
    summary = follow(np.arange(1.0, 121), steps.cumsum() + 0.1 * rng.standard_normal(120), 0.1).summary
    assert summary["stability"]["diverged_analyses"] == 0
