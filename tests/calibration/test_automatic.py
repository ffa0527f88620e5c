"""The calibration that needs no settings, in whole runs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pda
from pda.cli.main import main
from tests.calibration.cases import AUTO, Line, line, offset
from tests.engine.linear import write_table
from tests.support import kalman_update, linear_case


def exact_line(values, variance):
    operator = np.column_stack([np.ones(8), Line.x])
    return kalman_update(np.zeros(2), np.diag([1.0, 4.0]), operator, values, variance * np.eye(8))


@pytest.mark.parametrize(("name", "noise"), [("auto", 0.0), ("auto", 0.4), ("etkf", 0.0)])
def test_a_model_with_no_time_gets_the_exact_posterior(name, noise):
    values = 1 + 0.5 * Line.x + np.random.default_rng(0).normal(0, 0.3, 8)
    result = pda.run_experiment(line(values, members=400, noise=noise), overrides={"filter.name": name})
    mean, covariance = exact_line(values, 0.09 + noise**2)
    spread = np.sqrt(np.diag(covariance))
    assert_allclose([result[f"analysis/{n}_mean"][-1] for n in "ab"], mean, atol=0.2 * spread.min())
    assert_allclose([result[f"analysis/{n}_spread"][-1] for n in "ab"], spread, rtol=0.15)
    assert_allclose(result["analysis/y_mean"][-1], mean[0] + mean[1] * Line.x, atol=0.08)


def test_the_first_state_of_a_linear_model_ends_as_the_kalman_filters(tmp_path):
    experiment, means, spreads = linear_case(tmp_path, members=300, error=1.5)
    result = pda.run_experiment(experiment | AUTO | {"calibration": {}})
    assert_allclose(result["analysis/state_mean"][-1], means[-1], atol=1e-6)
    assert_allclose(result["analysis/state_spread"][-1], spreads[-1], rtol=0.12)
    assert result.summary["verdict"]["spread"] == "unchecked"


class Level:
    size, tunable, level, batched_parameters = 1, ("level",), 0.0, True

    def initial(self, rng):
        return [0.0]

    def advance_batch(self, states, t0, t1, rngs):
        return np.reshape(self.level, (-1, 1))


def level(values, **observations):
    readings = pd.DataFrame({"time": 1.0 + np.arange(len(values)), "index": 0, "value": values})
    tables = {"model": Level(), "observations": {"file": readings, **observations}, "calibration": {}}
    return pda.run_experiment(AUTO | tables | {"parameters": {"level": {"lower": 0.0, "upper": 30.0}}}).summary


def test_readings_that_repeat_one_error_count_as_one():
    summary = level(10 + np.repeat(np.random.default_rng(1).standard_normal(40), 5), error=0.01)
    assert summary["parameters"]["level"]["spread"] == pytest.approx(40**-0.5, rel=0.4)
    assert 25 < summary["calibration"]["effective_readings"] < 70


@pytest.mark.parametrize(
    ("values", "observations", "mean", "spread"),
    [
        ([2.0, 8.0] * 8, {"distribution": "lognormal", "error": 0.8}, 4.2, 4 * 0.8 / 4),
        ([7, 11, 9, 13, 10] * 5, {"distribution": "poisson"}, 10, (10 / 25) ** 0.5),
        ([9.5, 10.5] * 8 + [900], {"error": 0.5, "quality": {"max_innovation": 5}}, 10, 0.5 / 4),
        (["9.5", "10.5"] * 8 + ["<25"] * 9, {"error": 0.5}, 10, 0.5 / 4),
    ],
)
def test_readings_that_are_not_gaussian_are_fitted_as_what_they_are(values, observations, mean, spread):
    found = level(values, **observations)["parameters"]["level"]
    assert found["mean"] == pytest.approx(mean, abs=0.4 * spread) and found["spread"] == pytest.approx(spread, rel=0.35)


def test_a_field_is_localized_by_distance_and_its_offset_does_not_collapse(tmp_path):
    misses, ratios = [], []
    for seed in range(4):
        experiment, mean, spread = offset(tmp_path, seed)
        result = pda.run_experiment(experiment)
        members = result.members[:, 48:]
        misses.append((members.mean(axis=0) - mean) / spread)
        ratios.append(members.std(axis=0, ddof=1) / spread)
        assert result.summary["calibration"]["localization"]["k"]["by"] == "distance"
    assert np.sqrt(np.mean(np.square(misses))) < 1
    assert 0.9 < np.mean(ratios) < 1.6 and 0.8 < np.mean(ratios, axis=0)[-1] < 2.2


class Picks:
    size, tunable, values = 10, ("values",), np.zeros(60)

    def forward(self, rng):
        return self.values[:10]


def test_values_with_no_place_are_localized_by_correlation():
    readings = pd.DataFrame({"index": np.arange(10), "value": [1.0, -1.0] * 5, "error": 0.2})
    tables = {"model": Picks(), "observations": {"file": readings}, "parameters": {"values": {"spread": 1.0}}}
    result = pda.run_experiment(AUTO | tables)
    mean, spread = (result[f"analysis/values_{moment}"][-1] for moment in ("mean", "spread"))
    assert result.summary["calibration"]["localization"]["values"]["by"] == "correlation"
    assert_allclose(mean[:10], readings["value"] / 1.04, atol=0.2)
    assert spread[10:].mean() == pytest.approx(1, abs=0.1) and mean[10:].std() < 0.35


def test_nearly_as_many_parameters_as_members_are_still_searched_for():
    readings = pd.DataFrame({"index": np.arange(10), "value": [1.0, -1.0] * 5, "error": 0.2})
    tables = {"model": Picks(), "observations": {"file": readings}, "parameters": {"values": {"spread": 1.0}}}
    members = pda.run_experiment(AUTO | tables | {"ensemble": {"size": 62}}).members[:, 10:]
    assert_allclose(members.mean(axis=0), np.pad(readings["value"] / 1.04, (0, 50)), atol=1e-6)
    assert_allclose(members[:, 10:].std(axis=0, ddof=1), 1, atol=1e-6)


def test_half_of_the_prior_may_fail():
    result = pda.run_experiment(line(error=0.02, limit=0.7))
    assert result.summary["failed_members"] >= 10 and "too steep" in result.summary["failures"][0]["cause"]
    assert_allclose(result.members[:, -2:].mean(axis=0), [1, 0.5], atol=0.01)
    with pytest.raises(pda.RunError, match="32 of 32 members failed(.|\n)*too steep"):
        pda.run_experiment(line(limit=-99))


def test_it_names_what_the_record_leaves_open_or_cannot_be_reached(tmp_path):
    ranges = {"a": {"lower": -3.0, "upper": 3.0}, "b": {"lower": 0.0, "upper": 0.3}, "unused": {"spread": 1.0}}
    summary = pda.run_experiment(line(error=0.05) | {"parameters": ranges}).summary
    assert summary["calibration"]["undetermined"] == ["unused"] and not summary["calibration"]["unreachable"]
    assert summary["calibration"]["at_bound"] == {"b": "upper"}
    summary = pda.run_experiment(line(np.where(np.arange(8) == 3, 99, 1.0))).summary
    assert [each["value"] for each in summary["calibration"]["unreachable"]] == [99]
    assert "readings out of the prior's reach" in [warning["topic"] for warning in summary["warnings"]]


def test_the_result_and_the_report_have_the_prior_and_every_iteration(tmp_path):
    result = pda.run_experiment(line(), tmp_path, overrides={"output.report": True})
    with pda.open_result(tmp_path) as tree:
        record = tree["calibration"]
        assert record["iteration"].values.tolist() == list(range(result.summary["calibration_iterations"]))
        assert record["b_spread"][0] == pytest.approx(2) and record["b_mean"][-1] == tree["analysis/b_mean"][-1]
        misses = record["a"].values[..., None] + (record["b"].values[..., None] - 0.5) * Line.x - 1
        assert_allclose(record["misfit"], np.sqrt(np.mean(misses**2, axis=-1)) / 0.3)
    page = (tmp_path / "report.html").read_text()
    assert "Posterior&#x27;s spread" in page and "is incomplete" not in page


def test_a_limit_on_the_iterations_is_kept_and_told():
    summary = pda.run_experiment(line(error=0.01), overrides={"calibration.iterations": 2}).summary
    assert summary["calibration"]["model_runs"] == 64 and summary["warnings"][-1]["topic"] == "unfinished calibration"


def test_a_localized_filter_warns_of_a_parameter_with_no_place(tmp_path):
    changes = {"filter": {"name": "letkf", "localization": {"half_width": 4.0}}, "calibration": {}}
    summary = pda.run_experiment(offset(tmp_path, 0)[0] | changes).summary
    assert [warning["topic"] for warning in summary["warnings"]] == ["collapsed parameter"]


def test_a_program_with_templates_and_no_time_is_calibrated(tmp_path):
    (tmp_path / "model.awk").write_text("BEGIN { print {a} + {b}; print {a} - {b} }\n")
    model = {
        "name": "external",
        "command": ["sh", "-c", "awk -f model.awk > {output}"],
        "templates": [str(tmp_path / "model.awk")],
        "fields": {"y": {"size": 2}},
        "settings": {"a": 0.0, "b": 0.0},
    }
    readings = {"file": write_table(tmp_path / "r.csv", "index,value", [(0, 5.0), (1, 1.0)]), "error": 0.01}
    ranges = {name: {"lower": 1.0, "upper": 4.0} for name in "ab"}
    tables = {"model": model, "observations": readings, "parameters": ranges, "ensemble": {"size": 8}}
    assert_allclose(pda.run_experiment(AUTO | tables).members[:, 2:].mean(axis=0), [3, 2], atol=0.01)


def test_a_model_with_no_time_passes_its_check(tmp_path, capsys):
    experiment = offset(tmp_path, 0)[0]
    (tmp_path / "experiment.toml").write_text(
        f'model.name = "{experiment["model"]["name"]}"\nparameters.k = {{ spread = 1, length = 2 }}\n'
        'observations = { file = "seen0.csv", error = 0.2 }\n'
    )
    assert main(["check-model", str(tmp_path)]) == 0
    assert "a change to each of k changes" in capsys.readouterr().out


class Drifting(Level):
    """Twenty gauges, all of which share the model's noise."""

    size = 20

    def initial(self, rng):
        return np.zeros(20)

    def advance_batch(self, states, t0, t1, rngs):
        return np.reshape(self.level, (-1, 1)) + rngs.standard_normal(1) + np.zeros(20)


def test_noise_that_all_gauges_share_counts_once():
    values = 10 + np.repeat(np.random.default_rng(2).standard_normal(16), 20)
    readings = pd.DataFrame({"time": np.repeat(1.0 + np.arange(16), 20), "index": np.tile(np.arange(20), 16)})
    tables = {"model": Drifting(), "observations": {"file": readings.assign(value=values), "error": 0.01}}
    tables |= {"calibration": {}, "parameters": {"level": {"lower": 0.0, "upper": 30.0}}, "ensemble": {"size": 100}}
    found = pda.run_experiment(AUTO | tables).summary["parameters"]["level"]
    assert found["mean"] == pytest.approx(values.mean(), abs=0.08) and found["spread"] == pytest.approx(0.25, rel=0.3)


def test_the_calibration_that_auto_makes_unasked_refuses_what_needs_analyses():
    with pytest.raises(pda.InputError, match=r"output.impact: a calibration has seen .* Remove this\.$"):
        pda.run_experiment(line(), overrides={"output.impact": True})


@pytest.mark.parametrize("key", ["time.end", "calibration.until", "smoother.lag"])
def test_a_model_with_no_time_refuses_what_needs_one(key):
    with pytest.raises(pda.InputError, match="Line has `forward`, and so no time"):
        pda.run_experiment(line(), overrides={key: 1})


class Fragile:
    """Its first value becomes the parameter. It cannot take a wild state."""

    size, tunable, level = 40, ("level",), 0.0

    def initial(self, rng):
        return rng.standard_normal(self.size)

    def advance(self, state, t0, t1, rng):
        if np.abs(state).max() > 100:
            raise ValueError("wild")
        return np.append(self.level, state[1:])


def test_one_wild_first_state_does_not_fail_every_member(tmp_path):
    members = np.random.default_rng(0).standard_normal((32, 40))
    members[3, 5] = 1e5
    np.save(tmp_path / "members.npy", members)
    readings = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "index": 0, "value": 0.7})
    tables = {"model": Fragile(), "ensemble": {"file": tmp_path / "members.npy"}, "calibration": {}, **AUTO}
    tables |= {"observations": {"file": readings, "error": 0.1}, "parameters": {"level": {"spread": 1.0}}}
    result = pda.run_experiment(tables)
    assert result["analysis/level_mean"][-1] == pytest.approx(0.7, abs=0.02)
    assert result["analysis/level_spread"][-1] == pytest.approx(0.05, rel=0.3)
    assert "mean first state" in [warning["topic"] for warning in result.summary["warnings"]]
