"""The verdict, on errors whose sizes are known, and on runs that are known to be helped or harmed."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pda
from pda.abilities import Abilities
from pda.diagnostics import coverage, skill
from pda.diagnostics.verdict import Evidence, _advice
from tests.own_models import Decay, Noisy, twin


def persistent(rng, times, stations, kept=0.8):
    """(times, stations) of variance 1."""
    series = rng.standard_normal((times, stations))
    for row in range(1, times):
        series[row] = kept * series[row - 1] + (1 - kept**2) ** 0.5 * series[row]
    return series


def compared(errors, free_errors):
    time, station = np.indices(errors.shape).reshape(2, -1)
    return skill.compare(time, station, 0 * station, errors.ravel(), free_errors.ravel())


@pytest.mark.parametrize(
    ("scales", "word"),
    [
        ([0.5] * 5, "gain"),
        ([2] * 5, "harm"),
        ([1.0] * 5, "none"),
        ([0.01, 1, 1, 1, 1], "none"),
        ([0.01, 1.1], "none"),
        ([9, 1, 1, 1, 1], "none"),
        ([1.6, 0.6, 0.6, 0.6, 0.6], "gain"),
        ([9, 0.6, 0.6, 0.6, 0.6], "none"),
    ],
)
def test_no_single_station_decides_and_a_run_that_is_worse_in_all_has_no_gain(scales, word):
    free = persistent(np.random.default_rng(0), 200, len(scales))
    assert compared(free * scales, free).word == word


def test_luck_in_errors_that_persist_is_seldom_called_a_gain():
    rng = np.random.default_rng(0)
    found = [compared(persistent(rng, 100, 1), persistent(rng, 100, 1)) for _ in range(200)]
    assert np.mean([each.pooled < 0.95 for each in found]) > 0.3
    assert np.mean([each.word == "gain" for each in found]) < 0.12


def test_a_few_times_are_not_enough_and_one_flood_is():
    free = persistent(np.random.default_rng(0), 100, 3)
    assert compared(0.1 * free[:4], free[:4]).word == "unchecked"
    flood = 20.0 * (abs(np.arange(100) - 50) < 8)[:, None]
    assert compared(free + 0.2 * flood, free + flood).word == "gain"


@given(st.integers(0, 1000), st.floats(1e-6, 1e6))
def test_a_stations_units_do_not_change_the_typical_ratio(seed, unit):
    errors, free = np.random.default_rng(seed).standard_normal((2, 30, 4))
    units = [unit, 1, 1, 1]
    assert compared(errors * units, free * units).ratio == pytest.approx(compared(errors, free).ratio)


@pytest.mark.parametrize(("scale", "word", "share"), [(1, "honest", 0.9), (2, "narrow", 0.589), (0.5, "wide", 0.999)])
@pytest.mark.parametrize("members", [8, 100])
def test_coverage_is_the_normal_laws_from_readings_and_from_ranks(scale, word, share, members):
    rng = np.random.default_rng(0)
    misses = scale * rng.standard_normal(20_000)
    ranks = (rng.standard_normal((members, len(misses))) < misses).sum(axis=0)
    found = coverage.of_readings(misses, np.full(len(misses), 0.6), np.full(len(misses), 0.8))
    coarse = coverage.of_ranks(np.bincount(ranks, minlength=members + 1))
    assert (found.word, coarse.word) == (word, word)
    assert found.share == pytest.approx(share, abs=0.01) and coarse.share == pytest.approx(share, abs=0.06)


@pytest.mark.parametrize(("noise", "word"), [(1.0, "honest"), (0.2, "narrow")])
def test_an_error_that_is_stated_large_enough_to_hide_the_misses_buys_no_honest(noise, word):
    rng = np.random.default_rng(0)
    misses = (noise * rng.standard_normal((400, 9)) + (1 - noise**2) ** 0.5 * persistent(rng, 400, 9, 0.9)).ravel()
    (time, station), stated = np.indices((400, 9)).reshape(2, -1), np.ones(len(misses))
    found = coverage.of_readings(misses, 0 * stated, stated, coverage.scatter_of(station, time, misses, misses, stated))
    assert found.word == word and 0.85 < found.share < 0.95


def gauged(folder, offset=0.0):
    """Six stations on one truth, two of them withheld. The others read too high by ``offset``."""
    model = {"name": Noisy, "size": 6, "rate": 0.3}
    nature = pda.run_experiment(twin(end=60.0, method="none") | {"model": model})["truth/state"]
    values = nature + 0.05 * np.random.default_rng(1).standard_normal(nature.shape) + offset * (np.arange(6) % 3 > 0)
    lines = [f"{time + 1},S{index},{index},{values[time, index]}" for time, index in np.ndindex(values.shape)]
    (folder / "r.csv").write_text("\n".join(["time,station,index,value", *lines]))
    readings = {"file": folder / "r.csv", "error": 0.05, "withhold": ["S0", "S3"]}
    output = {"free_run": True, "report": False}
    return {"model": model, "ensemble": {"size": 40}, "observations": readings, "output": output}


def verdict(experiment, **overrides):
    return pda.run_experiment(experiment, overrides=overrides).summary["verdict"]


def test_a_sound_run_earns_its_verdict_alike_in_memory_and_in_a_folder(tmp_path):
    experiment = gauged(tmp_path)
    found = verdict(experiment)
    assert (found["skill"], found["skill_at"], found["spread"], found["advice"]) == ("gain", "withheld", "honest", [])
    pda.run_experiment(experiment, tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["verdict"] == found
    ratio = summary["withheld"]["forecast_rmse"] / summary["free_run"]["withheld"]["forecast_rmse"]
    assert found["error_ratio"] == pytest.approx(ratio)


@pytest.mark.parametrize("changes", [{}, {"output.readings": False}, {"observations.error": 0.5}])
def test_gauges_with_a_wrong_datum_are_harm_whatever_their_error(tmp_path, changes):
    found = verdict(gauged(tmp_path, offset=4.0), **changes)
    assert found["skill"] == "harm" and found["spread"] == "narrow"
    assert all("try" in each["message"].lower() for each in found["advice"])
    assert 'filter.name = "auto"' in found["advice"][0]["message"]


@pytest.mark.parametrize(
    ("changes", "word", "key"),
    [
        ({"output.free_run": False}, "skill", "output.free_run"),
        ({"filter.name": "none"}, "skill", "filter.name"),
        ({"output.readings": False}, "spread", "output.readings"),
        ({"observations.withhold": None, "calibration.iterations": 1}, "skill", "observations.withhold"),
    ],
)
def test_what_was_not_measured_is_unchecked_and_names_its_key(tmp_path, changes, word, key):
    found = verdict(gauged(tmp_path), **changes)
    assert found[word] == "unchecked" and key in found[f"{word}_reason"]


def test_a_parameter_that_has_collapsed_while_the_forecasts_miss_is_named(tmp_path):
    lines = [f"{time},0,{10 * np.exp(-0.05 * min(time, 10))}" for time in range(1, 41)]
    (tmp_path / "r.csv").write_text("\n".join(["time,index,value", *lines]))
    experiment = {"model": {"name": Decay, "rate": 0.05}, "parameters": {"rate": {"spread": 0.02}}}
    experiment["observations"] = {"file": tmp_path / "r.csv", "error": 0.05}
    advice = {each["topic"]: each["message"] for each in verdict(experiment)["advice"]}
    assert "parameters.rate.drift" in advice["collapsed parameter"] and "lost" in advice
    assert "collapsed parameter" not in str(verdict(experiment, **{"parameters.rate.drift": 0.02}))


def test_a_calibration_is_advised_and_not_judged_by_the_readings_that_it_fitted(tmp_path):
    (tmp_path / "r.csv").write_text("time,index,value\n" + "".join(f"{t},0,{5 * (-1) ** t}\n" for t in range(1, 41)))
    tables = {"model": {"name": Decay}, "observations": {"file": tmp_path / "r.csv", "error": 0.01}}
    result = pda.run_experiment(tables | {"calibration": {"iterations": 1}}, tmp_path / "out")
    assert "Try more members, localization" in json.dumps(result.summary["verdict"])
    assert result.summary["verdict"]["spread"] == "unchecked"


@pytest.mark.parametrize(("leads", "is_advised"), [([], True), (["gain", "none"], True), (["gain", "gain"], False)])
def test_readings_are_not_said_to_be_of_no_help_if_every_lead_gains(leads, is_advised):
    verdict = {"skill": "none", "spread": "honest", "error_overstated": None, "leads": [{"skill": s} for s in leads]}
    assert ("no gain" in dict(_advice(Evidence({}, {}, Abilities()), verdict))) == is_advised
