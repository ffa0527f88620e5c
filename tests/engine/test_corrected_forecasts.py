"""Corrected forecasts in a run: what they may depend on, what is issued, and what is told."""

import csv

import numpy as np
import pandas as pd
import pytest

import pda
from pda.engine.leads.thresholds import thresholds_of
from pda.engine.settings import ForecastSettings
from pda.observations.readings import Readings
from pda.state.fields import Layout
from tests.support import assert_same_bits

DAYS = 70
RAIN = np.random.default_rng(0).gamma(0.6, 2, 200)


class Store:
    """It drains too fast, and fails above ``limit``."""

    fields = [pda.Field("level", lower=0.0)]

    def __init__(self, noise=0.2, limit=np.inf):
        self.noise, self.limit = noise, limit

    def initial(self, rng):
        return rng.uniform(2, 4, 1)

    def advance_batch(self, states, t0, t1, rngs, forcing):
        for day in range(round(t0), round(t1)):
            states = 0.6 * states + forcing["rain"].integral(day, day + 1)[:, None]
        states = np.abs(states + self.noise * rngs.standard_normal(1))
        return np.where(states < self.limit, states, np.nan)


def readings(days=DAYS):
    rng, level, rows = np.random.default_rng(1), 3.0, []
    for day in range(days):
        level = 0.8 * level + RAIN[day]
        rows += [(day + 1, name, level + 0.1 * rng.standard_normal()) for name in "AW"]
    return pd.DataFrame([row for row in rows if row[0] not in (20, 21, 55)], columns=["time", "station", "value"])


def case(table, **forecast):
    return {
        "model": {"name": f"{__name__}:Store"},
        "ensemble": {"size": 8},
        "observations": {"file": table, "error": 0.3, "withhold": ["W"], "quality": {"upper": 100}},
        "forcing": {"rain": {"file": pd.DataFrame({"time": np.arange(200.0), "rain": RAIN}), "hold": True}},
        "forecast": {"leads": [3, 1], "correct": True, "thresholds": {"level": [4, 7]}, **forecast},
        "output": {"report": False},
    }


def on_disk(folder, days=DAYS):
    readings(days).to_csv(folder / "gauge.csv", index=False)
    experiment = case(str(folder / "gauge.csv"))
    experiment["forcing"]["rain"]["file"].to_csv(folder / "rain.csv", index=False)
    experiment["forcing"]["rain"]["file"] = str(folder / "rain.csv")
    return experiment


@pytest.fixture(scope="module")
def whole():
    return pda.run_experiment(case(readings()))


def test_the_raw_forecasts_are_kept_and_the_run_is_unchanged(whole):
    plain, done = pda.run_experiment(case(readings(), correct=False)), whole["leads/corrected"] > 0
    assert np.array_equal(plain.members, whole.members)
    for name in ("mean", "spread", "crps", "covered"):
        assert np.array_equal(whole[f"leads/raw_{name}"], plain[f"leads/{name}"])
        assert np.array_equal(whole[f"leads/{name}"][~done], plain[f"leads/{name}"][~done])
    assert np.array_equal(whole["outlook/station_raw_quantile"], plain["outlook/station_quantile"])
    assert not done[(whole["leads/reading_time"] < 30) | (whole["leads/fate"] == 1)].any()
    errors = [np.abs(whole[f"leads/{name}"] - whole["leads/value"])[done].mean() for name in ("mean", "raw_mean")]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize(("changed", "after"), [("station == 'W'", DAYS), ("time > 60", 60)])
def test_no_forecast_feels_a_withheld_or_a_later_reading(whole, changed, after):
    table = readings()
    rows = table.query(changed).index
    table.loc[rows, "value"] += np.where(np.arange(len(rows)) == 0, 1000, 5)  # one is then out of range
    found = []
    for result in (whole, pda.run_experiment(case(table))):
        frame = pd.DataFrame({name: result[f"leads/{name}"] for name in ("lead", "reading_time", "mean", "spread")})
        early = (frame["reading_time"] - frame["lead"] <= after) & (result["leads/fate"] == 0)
        found.append(frame[early & (frame["reading_time"] != 61)].to_numpy())
    assert np.array_equal(*found) and found[0][:, 1].max() >= 63


def test_the_latest_forecast_is_the_one_that_is_scored_later():
    exact = {"model.noise": 0.0}
    today, later = (pda.run_experiment(case(readings(days)), overrides=exact) for days in (64, 67))
    for step, lead in ((0, 1), (2, 3)):
        (row,) = np.flatnonzero((later["leads/reading_time"] == 64 + lead) & (later["leads/lead"] == lead))[:1]
        assert today["outlook/station_corrected"][step].tolist() == [1, 0]
        for name in ("mean", "spread"):  # the two gaps make the usual lead a little longer than the nominal one
            assert today[f"outlook/station_{name}"][step, 0] == pytest.approx(later[f"leads/{name}"][row], rel=0.05)


def test_daily_resumes_give_the_bytes_of_one_run_and_the_file_has_both_forecasts(tmp_path):
    for days in (50, 56, 57):
        result = pda.run_experiment(on_disk(tmp_path, days), tmp_path / "daily", resume=True)
    pda.run_experiment(on_disk(tmp_path, 57), tmp_path / "once")
    assert (tmp_path / "daily/result.nc").read_bytes() == (tmp_path / "once/result.nc").read_bytes()
    with open(tmp_path / "daily/forecast.csv", encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if (row["station"], row["threshold"]) == ("A", "7.0")]
    for prefix in ("", "raw_"):
        assert [float(row[f"{prefix}q95"]) for row in rows] == list(
            result[f"outlook/station_{prefix}quantile"][:, 4, 0]
        )
        chances = result[f"outlook/station_{prefix}chance"][:, 1]
        assert [float(row[f"{prefix}chance_above"]) for row in rows] == list(chances)


def test_a_wrong_model_runs_on_with_the_mean_of_a_held_parameter_whose_posterior_is_kept():
    spreads = []

    class Scaled(Store):
        batched_parameters, share = True, 1.0

        def advance_batch(self, states, t0, t1, rngs, forcing):
            spreads.append(np.ptp(self.share))
            return 0.6 * states + (self.share * forcing["rain"].integral(t0, t1))[:, None]

    ranges = {"parameters": {"share": {"lower": 0.1, "upper": 10}}, "calibration": {"until": 15}}
    experiment = case(readings(18), leads=[1]) | ranges | {"model": Scaled(), "filter": {"name": "auto"}}
    result = pda.run_experiment(experiment, overrides={"observations.error": 0.05, "ensemble.size": 16})
    assert result.summary["calibration"]["held"] == ["share"] and result.summary["parameters"]["share"]["spread"] > 0
    assert spreads[0] > 0 and not any(spreads[-20:])
    assert result["leads/reading_time"].min() == 16


def test_any_ranks_give_the_same_bytes(tmp_path):
    assert_same_bits({"corrected": on_disk(tmp_path, 45)}, tmp_path)


def test_leads_count_from_the_time_of_issue_and_the_age_is_told(whole):
    late = pda.run_experiment(case(readings(), issued=DAYS + 10))
    assert late["outlook/valid_time"].tolist() == [81, 82, 83] and late["outlook/analysis_time"] == DAYS
    assert any("are 10 old" in each["message"] for each in late.summary["warnings"])
    assert late["outlook/station_spread"][0, 0] > whole["outlook/station_spread"][0, 0]
    assert np.array_equal(late["leads/mean"], whole["leads/mean"])
    level = 0.0
    for rain in RAIN[:81]:
        level = 0.6 * level + rain
    assert late["outlook/station_raw_mean"][0, 0] == pytest.approx(level, abs=0.3)


def test_the_time_of_issue_may_be_a_date():
    dated = {"time": {"start": "2024-03-01", "unit": "days"}}
    result = pda.run_experiment(case(readings(8), issued="2024-03-12") | dated)
    assert result["outlook/issued"] == 11
    assert any("are 3 days old" in each["message"] for each in result.summary["warnings"])


@pytest.mark.parametrize(
    ("issued", "words"), [(5, "before the last reading"), ("2024-03-12", "is a date"), (1.7e9, "model's unit")]
)
def test_a_wrong_time_of_issue_is_named(issued, words):
    with pytest.raises(pda.InputError, match=f"forecast.issued.*{words}"):
        pda.run_experiment(case(readings(8), issued=issued))


def test_members_that_fail_only_in_the_forecast_are_told():
    experiment = case(readings(8), leads=[1], correct=False)
    experiment["forcing"]["rain"]["file"].loc[8, "rain"] = 50
    highest = np.sort(pda.run_experiment(experiment, overrides={"forecast.quantiles": 0.9})["outlook/level_quantile"])
    summary = pda.run_experiment(experiment, overrides={"model.limit": float(highest.max())}).summary
    assert any(each["message"].startswith("1 of 8 members failed in the latest") for each in summary["warnings"])


class Channel:
    fields, derived = [pda.Field("h", pda.Grid(3))], [pda.Field("q", pda.Grid(3))]

    def initial(self, rng):
        return rng.standard_normal(3) + [10, 0, 10]

    def advance(self, state, t0, t1, rng):
        return state

    def derive(self, state, name):
        return np.where(state < 0, np.nan, state)


def gauged(stations, **thresholds):
    rows = [(time, f"S{number}", 0.0, 10.0) for time in (1, 2) for number in range(stations)]
    table = pd.DataFrame(rows, columns=["time", "station", "x", "value"])
    observations = {"file": table, "variable": "h", "error": 100}
    return {"model": Channel(), "observations": observations, "forecast": {"leads": [1], "thresholds": thresholds}}


def test_a_derived_field_that_is_not_finite_is_told_and_has_no_chance():
    result = pda.run_experiment(gauged(1, q=1))
    assert np.array_equal(result["outlook/q_chance"].ravel(), [1, np.nan, 1], equal_nan=True)
    assert "q is not finite" in [each["topic"] for each in result.summary["warnings"]]


def test_a_threshold_takes_memory_in_proportion_to_the_stations():
    names = tuple(f"S{number}" for number in range(300))
    stations = Readings.of(300, station=np.arange(300), variable=0, stations=names, variables=("h",))
    marks = thresholds_of(
        stations, Layout(Channel.fields), ForecastSettings(leads=1, thresholds={"h": 10, "S1": [3, 10]})
    )
    assert marks.shape == (2, 300) and marks[:, 1].tolist() == [3, 10] and np.isnan(marks[1]).sum() == 299
