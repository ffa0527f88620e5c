import numpy as np
import pytest

import pda
from tests.own_models import Noisy, Still, Tank, twin
from tests.support import Linear, kalman_update, linear_case


def run(folder, table, model=None, **changes):
    (folder / "r.csv").write_text(table)
    experiment = {
        "model": model or Noisy(),
        "ensemble": {"size": 8},
        "observations": {"file": folder / "r.csv", "error": 0.1},
        "filter": {"name": "etkf"},
    }
    return pda.run_experiment(experiment, overrides={key.replace("__", "."): value for key, value in changes.items()})


def fates(result):
    return {fate: count for fate, count in result.summary["readings"].items() if count}


def test_the_ensemble_stops_at_each_distinct_time_and_every_reading_has_a_fate(tmp_path, caplog):
    table = "time,x,y,value,station\n2.5,1,1,.1,A\n-1,1,1,.1,A\n0,1,1,.1,A\n2.5,1,1,.2,A\n1,99,1,.1,far\n"
    table += "1.5,7,2.5,.1,wall\n2,3,1,,B\n0.7,3,1,.1,B\n9,1,1,.1,A\n"
    changes = {"observations__variable": "Depth", "observations__withhold": ["B"], "time__end": 4.0}
    result = run(tmp_path, table, Tank(), **changes)
    assert result["time"].tolist() == [0, 0.7, 2, 2.5, 4]
    assert fates(result) == {
        "used": 3,
        "withheld": 1,
        "missing": 1,
        "before_start": 1,
        "after_end": 1,
        "outside_domain": 2,
    }
    assert len(result["observations/fate"]) == 9 and "those of 'far', 'wall'" in caplog.text
    assert result.summary["stability"]["interval"] == 2.5
    assert result["diagnostics/readings_used"].tolist() == [1, 0, 0, 2, 0]
    assert (result.summary["assimilated"]["count"], result.summary["stations"]["B"]["count"]) == (3, 1)


@pytest.mark.parametrize("method", ["enkf", "etkf"])
def test_missing_or_withheld_readings_change_and_inflate_nothing(tmp_path, method):
    table = "time,index,value,station\n1,0,,A\n1,1,NaN,A\n2,0,5,B\n"
    result = run(tmp_path, table, filter={"name": method, "inflation": 2.0}, observations__withhold="B")
    free = run(tmp_path, table, filter={"name": "none", "inflation": 2.0})
    assert np.array_equal(result.members, free.members)
    assert np.array_equal(result["analysis/state_spread"], result["forecast/state_spread"])


@pytest.mark.parametrize("method", ["enkf", "etkf"])
def test_identical_members_stay_as_they_are(tmp_path, method):
    result = run(tmp_path, "time,index,value\n1,0,5\n2,1,5\n", Still(), filter={"name": method, "inflation": 2.0})
    assert (result.members == [0.1, 300.7]).all() and not result["analysis/state_spread"].any()
    assert [(each["topic"], each["count"]) for each in result.summary["warnings"]] == [("no spread", 2)]


def test_the_summary_pools_the_readings_and_scores_the_forecast_before_they_are_used(tmp_path):
    experiment, means, _ = linear_case(tmp_path)
    result = pda.run_experiment(experiment)
    values, observed = result["observations/value"].reshape(6, 2), [0, 2]
    before = np.vstack([np.load(tmp_path / "members.npy").mean(axis=0), means[:-1]]) @ Linear().matrix.T
    scores = result.summary["assimilated"]
    assert scores["forecast_rmse"] == pytest.approx(np.sqrt(np.mean((values - before[:, observed]) ** 2)))
    assert scores["analysis_rmse"] == pytest.approx(np.sqrt(np.mean((values - means[:, observed]) ** 2)))


def test_a_twins_rmse_is_the_time_mean_after_burn_in():
    result = pda.run_experiment(twin(end=7.5), overrides={"twin.burn_in": 3.0})
    errors = np.sqrt(np.mean((result["analysis/state_mean"] - result["truth/state"]) ** 2, axis=1))
    assert result["time"].tolist() == [1, 2, 3, 4, 5, 6, 7, 7.5]
    assert result.summary["analysis_rmse"] == pytest.approx(errors[3:7].mean())


def test_a_window_groups_readings_into_one_analysis(tmp_path):
    result = run(tmp_path, "time,index,value\n0.2,0,1\n0.9,1,1\n1,2,1\n1.1,0,1\n3.5,0,1\n", observations__window=1.0)
    assert result["time"].tolist() == [1, 1.1, 3.5] and result["diagnostics/readings_used"].tolist() == [3, 1, 1]


def test_no_analysis_leaves_a_bound_or_the_models_constraint(tmp_path):
    result = run(tmp_path, "time,x,y,variable,value,error\n1,3,1.5,level,4.5,0.001\n", Tank())
    assert result["observations/forecast_mean"][0] == pytest.approx(result["forecast/depth_mean"][0, 1, 1] + 5)
    assert result.members[:, :12].min() == 0 and not result.members[:, 11].any()


def test_a_reading_far_from_the_forecast_is_rejected_only_on_request(tmp_path):
    table = "time,index,value\n1,0,0.1\n1,1,500\n"
    assert fates(run(tmp_path, table)) == {"used": 2}
    checked = run(tmp_path, table, observations__quality={"max_innovation": 5})
    assert fates(checked) == {"used": 1, "far_from_forecast": 1}
    assert np.array_equal(checked.members, run(tmp_path, "time,index,value\n1,0,0.1\n").members)


@pytest.mark.parametrize("form", ["bands", "length", "file"])
def test_correlated_errors_skip_a_missing_reading_and_give_the_kalman_update(tmp_path, form):
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    matrix = np.array([1, 0.4, 0.2, 0])[lags] if form == "bands" else np.exp(-np.minimum(lags, 4 - lags) / 2)  # a ring
    np.save(tmp_path / "c.npy", matrix)
    correlation = {form: {"bands": [0.4, 0.2], "length": 2.0, "file": tmp_path / "c.npy"}[form]}
    table, kept = "time,index,value\n0,0,1\n0,1,\n0,2,2\n0,3,3\n", [0, 2, 3]
    prior = run(tmp_path, table, Noisy(4), filter__name="none").members
    result = run(tmp_path, table, Noisy(4), observations__correlation=correlation)
    errors = 0.01 * matrix[np.ix_(kept, kept)]
    mean, covariance = kalman_update(prior.mean(axis=0), np.cov(prior.T), np.eye(4)[kept], [1, 2, 3], errors)
    np.testing.assert_allclose(result.members.mean(axis=0), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(result.members.T), covariance, atol=1e-10)


@pytest.mark.parametrize(("function", "exact"), [("square", np.square), ("exp", np.exp), ("numpy:tanh", np.tanh)])
def test_an_observation_function_is_applied_to_each_member(tmp_path, function, exact):
    result = run(tmp_path, "time,index,value\n0,1,1\n", filter__name="none", observations__function=function)
    assert result["observations/forecast_mean"][0] == pytest.approx(exact(result.members[:, 1]).mean())


@pytest.mark.parametrize(("time", "told"), [("1.5", "the time 1.5"), ("2024-03-02", "2024-03-02 00:00:00 UTC")])
def test_a_warning_gives_its_time_as_the_readings_do(tmp_path, caplog, time, told):
    run(tmp_path, f"time,index,value\n{time},0,5\n", Still())
    assert f"at {told}: the ensemble has no spread" in caplog.text
