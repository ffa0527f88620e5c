"""Calibrating on the first part of a record, and filtering the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pda
from tests.calibration.cases import flows, offset, tank
from tests.support import assert_same_bits, linear_case

LEADS = {"forecast": {"leads": [1, 3]}}
HURRIED = {"checkpoint.stop_after": 1e-6}


def test_es_mda_and_then_a_filter_end_as_the_kalman_filter(tmp_path):
    experiment, means, spreads = linear_case(tmp_path)
    result = pda.run_experiment(experiment | {"calibration": {"until": 3}})
    assert_allclose(result["analysis/state_mean"][2:], means[2:], atol=1e-9)
    assert_allclose(result["analysis/state_spread"][2:], spreads[2:], atol=1e-9)
    assert result.summary["assimilated"]["count"] == 6


def test_ranges_and_auto_find_the_truth_and_score_only_what_follows(tmp_path):
    result = pda.run_experiment(tank(tmp_path, values=flows(), **LEADS))
    for name, truth in (("share", 0.4), ("rate", 0.15)):
        assert result[f"calibration/{name}_mean"][-1] == pytest.approx(truth, rel=0.02)
    assert result.summary["calibration"]["until"] == 30 and result.summary["assimilated"]["count"] == 10
    assert (result["leads/reading_time"] - result["leads/lead"]).min() == 30


def test_a_wrong_model_keeps_its_parameters_but_may_still_learn_those_left_open(tmp_path):
    result = pda.run_experiment(tank(tmp_path), overrides={"parameters.unused.spread": 1.0})
    assert result.summary["calibration"]["held"] == ["share", "rate"]
    assert_array_equal(result.members[:, 3], result["calibration/rate"][-1])
    assert len(set(result["analysis/unused_mean"][:30])) == 1


def test_the_spread_of_a_held_parameter_does_not_turn_the_gain(tmp_path):
    result = pda.run_experiment(tank(tmp_path, 69, flows(0.5) + 0.5))
    moved = {name: result[f"analysis/{name}_mean"] - result[f"forecast/{name}_mean"] for name in ("store", "flow")}
    assert result.summary["calibration"]["held"] and np.corrcoef(*moved.values())[0, 1] > 0.9


def test_no_forecast_knows_a_later_reading(tmp_path):
    changed = flows(0.2) + (np.arange(70) >= 33)
    first, second = (pda.run_experiment(tank(tmp_path, values=values, **LEADS)) for values in (flows(0.2), changed))
    before = first["leads/reading_time"] - first["leads/lead"] <= 33
    assert_array_equal(first["calibration/rate"], second["calibration/rate"])
    assert_array_equal(first["leads/mean"][before], second["leads/mean"][before])
    assert (first["leads/mean"][~before] != second["leads/mean"][~before]).all()


def test_daily_resumes_do_not_calibrate_again_and_give_one_runs_bytes(tmp_path, caplog):
    caplog.set_level("INFO", "pda")
    for days in (30, 31, 32, 36):
        caplog.clear()
        pda.run_experiment(tank(tmp_path, days, **LEADS), tmp_path / "daily", resume=True)
        assert ("Calibration: iteration" in caplog.text) == (days == 30)
    pda.run_experiment(tank(tmp_path, 36, **LEADS), tmp_path / "whole")
    assert (tmp_path / "daily/result.nc").read_bytes() == (tmp_path / "whole/result.nc").read_bytes()


@pytest.mark.parametrize("case", ["search", "tempering"])
def test_a_stop_after_any_iteration_or_after_the_last_changes_no_byte(tmp_path, case):
    experiment = tank(tmp_path, 32) if case == "search" else offset(tmp_path, 0)[0]
    count = pda.run_experiment(experiment, tmp_path / "whole").summary["calibration_iterations"]
    for _ in range(count + (case == "search")):
        hurried = pda.run_experiment(experiment, tmp_path / "parts", overrides=HURRIED, resume=True)
        assert not hurried.finished
    pda.run_experiment(experiment, tmp_path / "parts", resume=True)
    assert (tmp_path / "parts/result.nc").read_bytes() == (tmp_path / "whole/result.nc").read_bytes()


def test_it_has_the_same_bytes_on_any_ranks(tmp_path):
    assert_same_bits({"search": tank(tmp_path, 33, **LEADS), "tempering": offset(tmp_path, 0)[0]}, tmp_path)


@pytest.mark.parametrize(
    ("until", "message"),
    [
        ("2025-01-01", "calibration.until: 2025-01-01 .* is after the last reading. .* from 2024-01-02 .* 2024-02-10"),
        (0.5, "calibration.until: .* is before the first reading"),
        ("soon", "calibration.until: .* a number, or a date"),
    ],
)
def test_an_until_outside_the_record_is_named(tmp_path, until, message):
    with pytest.raises(pda.InputError, match=message):
        pda.run_experiment(tank(tmp_path, calibration={"until": until}))
