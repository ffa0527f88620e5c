"""The latest forecast in the report and in forecast.csv, and the forcing."""

import csv

import numpy as np
import pytest

import pda
from pda.report.trust import Level
from tests.report.test_report import Page, judged


class Bucket:
    fields = [pda.Field("level", pda.Grid(3, 2), units="m")]

    def initial(self, rng):
        return 1 + 0.3 * rng.standard_normal(6)

    def advance(self, state, t0, t1, rng, forcing):
        return state * 0.8 ** (t1 - t0) + forcing["rain"].integral(t0, t1)


@pytest.fixture
def experiment(tmp_path):
    days = [f"2024-03-{day:02d}" for day in range(1, 16)]
    (tmp_path / "rain.csv").write_text("\n".join(["time,mm", *(f"{day},0.2" for day in days)]))
    lines = [f"{day},{name},{index},1" for day in days[1:9] for index, name in enumerate(["=1+1", "B"])]
    (tmp_path / "r.csv").write_text("\n".join(["time,station,index,value", *lines]))
    return {
        "model": {"name": Bucket},
        "time": {"start": "2024-03-01", "unit": "days"},
        "observations": {"file": tmp_path / "r.csv", "error": 0.1},
        "forcing": {"rain": {"file": tmp_path / "rain.csv", "column": "mm", "spread": 0.1}},
        "forecast": {"leads": [1, 3], "thresholds": {"B": [0.9, 1.1]}, "quantiles": [0.05, 0.5, 0.95]},
    }


def test_the_forecast_follows_the_verdict_and_its_file_has_the_results_numbers(experiment, tmp_path):
    result = pda.run_experiment(experiment, tmp_path / "out")
    page = Page((tmp_path / "out/report.html").read_text(encoding="utf-8"))
    assert page.sections[:3] == ["trust", "forecast", "leads"] and "forcing" in page.sections
    assert "given the measured forcing" in page.text and "is incomplete" not in page.text
    assert {"rain", "RMS error at assimilated stations"} <= page.images.keys()
    [best] = result.figures("leads")["RMS error over the best baseline's, with its 90% interval"].axes[0].lines[1:]
    assert best.get_ydata().tolist() == [each["error_ratio"] for each in result.summary["verdict"]["leads"]]
    with open(tmp_path / "out/forecast.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["station"] for row in rows] == ["'=1+1"] * 3 + ["B"] * 6
    assert (rows[0]["issued"], rows[2]["time"]) == ("2024-03-09T00:00:00Z", "2024-03-12T00:00:00Z")
    assert [float(row["q95"]) for row in rows[:3]] == result["outlook/station_quantile"][:, 2, 0].tolist()
    assert [float(row["chance_above"]) for row in rows[3:]] == result["outlook/station_chance"].ravel().tolist()
    del experiment["forecast"]
    pda.run_experiment(experiment, tmp_path / "out", overwrite=True, overrides={"output.report": False})
    assert not (tmp_path / "out/forecast.csv").exists()


def test_the_fan_and_the_map_show_the_forecast_of_a_run_in_memory(experiment):
    result = pda.run_experiment(experiment, overrides={"forecast.thresholds": {"level": 1.0}})
    figures = result.figures("forecast")
    fan = next(figure for caption, figure in figures.items() if caption.startswith("B")).axes[0]
    assert np.array_equal(fan.lines[0].get_ydata(), result["outlook/station_mean"][:, 1])
    drawn = figures["Highest chance of being above 1, at any time"].axes[0].collections[0].get_array()
    assert np.array_equal(drawn, result["outlook/level_chance"][:, 0].max(axis=0))


def test_a_file_of_the_users_by_that_name_is_left_alone(experiment, tmp_path, caplog):
    (tmp_path / "forecast.csv").write_text("time,mm\n")
    pda.run_experiment(experiment, tmp_path, overrides={"output.report": False})
    assert (tmp_path / "forecast.csv").read_text() == "time,mm\n" and "left alone" in caplog.text


class Rising:
    fields = [pda.Field("level", size=1, units="m")]

    def initial(self, rng):
        return rng.standard_normal(1)

    def advance(self, state, t0, t1, rng):
        return state + (t1 - t0) + 0.3 * rng.standard_normal(1)


def rising(folder, slope, **observations):
    lines = [f"{time},A,level,{slope * time}" for time in range(1, 21)]
    (folder / "r.csv").write_text("\n".join(["time,station,variable,value", *lines]))
    observations |= {"file": folder / "r.csv", "error": 0.1}
    tables = {"model": {"name": Rising}, "observations": observations, "forecast": {"leads": [1, 3]}}
    return pda.run_experiment(tables, folder / "out", overrides={"output.report": False})


@pytest.mark.parametrize(("slope", "level", "said"), [(1, Level.GOOD, "every lead"), (0, Level.DOUBT, "leads 1, 3.")])
def test_a_forecast_that_loses_to_the_last_reading_is_told(tmp_path, slope, level, said):
    rising(tmp_path, slope)
    found = judged(tmp_path / "out")[1]["Persistence"]
    assert found.level == level and said in found.text


@pytest.mark.parametrize(
    ("observations", "label"),
    [({}, "level (m)"), ({"function": "square"}, "square(level)"), ({"statistic": "sum", "span": 1}, "sum of level")],
)
def test_a_series_is_named_by_what_is_read(tmp_path, observations, label):
    assert f"A, {label}: forecast" in rising(tmp_path, 1, **observations).figures("forecast")
