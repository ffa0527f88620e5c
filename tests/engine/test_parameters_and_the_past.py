import numpy as np
import pytest

import pda
from tests.own_models import twin
from tests.support import Linear, kalman_update, linear_case


def exact_start(folder, cycles, error=0.5):
    """The mean and covariance of the initial state, given the readings of the first cycles."""
    members, matrix = np.load(folder / "members.npy"), Linear().matrix
    rows = np.loadtxt(folder / "readings.csv", delimiter=",", skiprows=1)
    rows = rows[rows[:, 0] <= cycles]
    seen = np.array([np.linalg.matrix_power(matrix, int(time))[int(index)] for time, index, _ in rows])
    return kalman_update(members.mean(axis=0), np.cov(members.T), seen, rows[:, 2], error**2 * np.eye(len(rows)))


def carried(mean, covariance, cycles):
    power = np.linalg.matrix_power(Linear().matrix, cycles)
    return power @ mean, np.sqrt(np.diag(power @ covariance @ power.T))


@pytest.mark.parametrize(("lag", "method"), [(1, "etkf"), (2, "etkf"), (10, "etkf"), (2, "ienkf"), (2, "mlef")])
def test_the_smoother_is_the_exact_fixed_lag_smoother(tmp_path, lag, method):
    experiment, means, _ = linear_case(tmp_path)
    result = pda.run_experiment(experiment, overrides={"smoother.lag": lag, "filter.name": method})
    assert result["smoothed/time"].tolist() == [1, 2, 3, 4, 5, 6]
    np.testing.assert_allclose(result["analysis/state_mean"], means, atol=1e-9)
    for time in range(1, 7):
        mean, spread = carried(*exact_start(tmp_path, time + lag), time)
        np.testing.assert_allclose(result["smoothed/state_mean"][time - 1], mean, atol=1e-9)
        np.testing.assert_allclose(result["smoothed/state_spread"][time - 1], spread, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "members", "tolerance"),
    [("etkf", 12, 1e-9), ("ienkf", 12, 1e-9), ("mlef", 12, 1e-9), ("enkf", 2000, 0.03), ("venkf", 500, 0.06)],
)
def test_es_mda_gives_the_exact_posterior_of_the_whole_record(tmp_path, method, members, tolerance):
    experiment, _, _ = linear_case(tmp_path, members=members)
    result = pda.run_experiment(experiment, overrides={"calibration.iterations": 3, "filter.name": method})
    for time in range(1, 7):
        mean, spread = carried(*exact_start(tmp_path, 6), time)
        np.testing.assert_allclose(result["analysis/state_mean"][time - 1], mean, atol=tolerance)
        np.testing.assert_allclose(result["analysis/state_spread"][time - 1], spread, atol=tolerance)


@pytest.mark.parametrize("changes", [{}, {"calibration.iterations": 6}])
def test_a_constructor_argument_is_recovered_in_its_own_units(changes):
    experiment = twin("Decay", members=60, end=6.0, method="etkf", rate=0.2)
    experiment["twin"]["error"] = 0.1
    experiment["parameters"] = {"rate": {"mean": 0.3, "spread": 0.4, "log": True}}
    result = pda.run_experiment(experiment, overrides=changes)
    found = result.summary["parameters"]["rate"]
    assert found["truth"] == 0.2 and found["mean"] == pytest.approx(0.2, rel=0.1)
    assert result.members[:, 1].mean() == pytest.approx(found["mean"]) == result["analysis/rate_mean"][-1]


def test_a_parameter_stays_within_its_bounds():
    experiment = twin("Decay", members=30, method="etkf", rate=0.2)
    experiment["parameters"] = {"rate": {"mean": 0.5, "spread": 0.3, "lower": 0.3, "upper": 0.8, "drift": 0.05}}
    rates = pda.run_experiment(experiment).members[:, 1]
    assert 0.3 < rates.min() < 0.31 and rates.max() < 0.8


def test_drift_is_a_random_walk():
    experiment = {**twin(members=2000, method="none"), "parameters": {"rate": {"spread": 0.03, "drift": 0.02}}}
    assert pda.run_experiment(experiment).members[:, -1].std() == pytest.approx(
        np.sqrt(0.03**2 + 4 * 0.02**2), rel=0.05
    )


def test_a_parameter_that_the_model_does_not_have_is_refused():
    with pytest.raises(pda.InputError, match="parameters.rte: the model has no such setting. Did you mean 'rate'"):
        pda.run_experiment(twin(), overrides={"parameters.rte.spread": 1})


def test_a_calibration_leaves_out_what_quality_control_rejects(tmp_path):
    experiment, _, _ = linear_case(tmp_path)
    mean, _ = carried(*exact_start(tmp_path, 6), 6)
    with open(tmp_path / "readings.csv", "a") as file:
        file.write("3,1,999\n")
    changes = {"calibration": {}, "observations.quality.max_innovation": 20, "observations.batch_size": 5}
    result = pda.run_experiment(experiment, overrides=changes)
    np.testing.assert_allclose(result["analysis/state_mean"][-1], mean, atol=1e-9)
    assert result.summary["readings"]["far_from_forecast"] == 1


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ({"name": "etkf", "learn": "errors"}, "learns from cycle to cycle"),
        ({"name": "ekf"}, "has no cycles"),
        ({"name": "venkf", "hybrid": {"weight": 0.5}}, "has no cycles"),
        ({"name": "venkf", "model_error": {"spread": 0.1}}, "has no cycles"),
    ],
)
def test_a_calibration_of_the_whole_record_refuses_a_filter_whose_keys_would_be_idle(tmp_path, method, words):
    with pytest.raises(pda.InputError, match=f"calibration: .* {words}.*calibration.until"):
        pda.run_experiment(linear_case(tmp_path)[0] | {"calibration": {}, "filter": method})


@pytest.mark.parametrize(
    "method", [{"name": "ienkf"}, {"name": "mlef"}, {"name": "ekf"}, {"name": "vkf", "model_error": {"relative": 0}}]
)
def test_a_filter_with_an_estimate_of_its_own_goes_on_from_a_calibration_as_the_kalman_filter(tmp_path, method):
    experiment, means, _ = linear_case(tmp_path)
    result = pda.run_experiment(experiment | {"calibration": {"until": 3.0}, "filter": method})
    np.testing.assert_allclose(result["analysis/state_mean"][2:], means[2:], atol=1e-5)
    for time in (1, 3, 6):
        spread = carried(*exact_start(tmp_path, max(time, 3)), time)[1]
        np.testing.assert_allclose(result["analysis/state_spread"][time - 1], spread, atol=1e-5)


def test_a_filter_learns_only_once_it_has_taken_over_from_a_calibration(tmp_path):
    experiment = linear_case(tmp_path)[0] | {"calibration": {"until": 3.0}}
    result = pda.run_experiment(experiment, overrides={"filter.learn": ["errors", "spread"]})
    np.testing.assert_allclose(result["analysis/state_mean"][2], carried(*exact_start(tmp_path, 3), 3)[0], atol=1e-9)
    assert result.summary["learnt"]


def test_ienkf_goes_back_no_further_than_to_the_end_of_a_calibration(tmp_path):
    class Timed(Linear):
        def advance(self, state, t0, t1, rng):
            spans.append(t1 - t0)
            return super().advance(state, t0, t1, rng)

    spans, changes = [], {"model": Timed(), "calibration": {"until": 3.0}, "filter": {"name": "ienkf"}}
    pda.run_experiment(linear_case(tmp_path)[0] | changes)
    assert max(spans) == 1


def test_inflation_in_a_calibration_means_what_it_does_in_a_run(tmp_path):
    experiment = {**linear_case(tmp_path, error=1e9)[0], "calibration": {"iterations": 3}}
    plain = pda.run_experiment(experiment)["analysis/state_spread"]
    inflated = pda.run_experiment(experiment, overrides={"filter.inflation": 1.1, "filter.inflation_interval": 2.0})
    np.testing.assert_allclose(inflated["analysis/state_spread"], plain * 1.1**3)
    adaptive = pda.run_experiment(experiment, overrides={"filter.inflation": "adaptive"})
    np.testing.assert_allclose(adaptive["analysis/state_spread"], plain, rtol=1e-4)
    with pytest.raises(pda.InputError, match="monitor.bias_correction: .* no analyses are left to learn a drift from"):
        pda.run_experiment(experiment, overrides={"monitor.bias_correction": 0.1})


def test_what_analyses_and_clipping_add_to_a_total_is_counted(tmp_path):
    class Store(Linear):
        fields = [pda.Field("water", size=1, lower=0.0)]

    np.save(tmp_path / "members.npy", members := np.arange(1.0, 6.0)[:, None])
    (tmp_path / "r.csv").write_text("time,index,value\n0,0,-1\n")
    tables = {
        "ensemble": {"file": tmp_path / "members.npy"},
        "observations": {"file": tmp_path / "r.csv", "error": 1.0},
    }
    summary = pda.run_experiment({"model": Store(1), **tables}).summary
    free = pda.analyze(members, [-1.0], 1.0).members
    expected = {
        "values": (free < 0).sum(),
        "by_analyses": free.mean() / 3 - 1,
        "by_clipping": -free[free < 0].sum() / 15,
    }
    assert summary["clipping"] == {"water": pytest.approx(expected)}
    assert [warning["topic"] for warning in summary["warnings"]] == ["clipping of water"]
