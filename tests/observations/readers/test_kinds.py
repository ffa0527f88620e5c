"""Readings as they are made: at a depth, over a span or an area, with errors in percent, or only as a limit."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from pda.errors import InputError
from pda.io.clock import TimeSettings
from pda.observations.readers import read_readings
from pda.observations.readers.settings import FileSettings
from pda.observations.readings import Statistic, Vertical

DAYS = {"start": "2020-01-01", "unit": "days"}
AS_GRID, HEIGHT, DEPTH, PRESSURE, *_ = Vertical


@pytest.mark.parametrize(
    "heading, keys, vertical, unit",
    [
        ("z", {}, AS_GRID, np.nan),
        ("Z", {"positive": "down"}, DEPTH, np.nan),
        ("Depth (ft)", {}, DEPTH, 0.3048),
        ("height", {}, HEIGHT, np.nan),
        ("height", {"positive": "down"}, DEPTH, np.nan),
        ("pressure [hPa]", {}, PRESSURE, 100),
        ("sensor_depth_cm", {"columns": {"z": "sensor_depth_cm"}}, DEPTH, 0.01),
    ],
)
def test_a_heading_says_what_z_measures(load, heading, keys, vertical, unit):
    readings = load(f"time,x,{heading},value\n1,0,5,7\n1,0,9,8\n", **keys)[0]
    assert readings.z.tolist() == [5, 9] and set(readings.vertical) == {vertical}
    np.testing.assert_equal(readings.z_unit[0], unit)


@pytest.mark.parametrize(
    "text, keys",
    [
        ("time,x,depth\n1,0,7\n", {"columns": {"value": "depth"}}),
        ("time,x,depth\n1,0,7\n", {"variables": {"depth": "h"}}),
        ("time,x,z\n1,0,7\n", {"variables": {"z": "h"}}),
        ("time,height\n1,7\n", {"stations": {"height": {"x": 0}}}),
        ("time,Z\n1,7\n", {"stations": {"Z": {"x": 0}}}),
        ("time,depth\n1,7\n", {"format": "wide"}),
        ("time,x,z,value\n1,0,3,7\n", {"columns": {"z": ""}}),
    ],
)
def test_a_depth_may_be_the_value(load, text, keys):
    readings = load(text, **keys)[0]
    assert readings.value.tolist() == [7] and not readings.optional()


def test_a_flat_model_reads_no_spare_depths(tmp_path):
    (tmp_path / "a.csv").write_text("time,station,depth,value\n1,A,deep,7\n")
    (tmp_path / "s.csv").write_text("station,x,z\nA,1,153\n")
    settings = FileSettings(file=tmp_path / "a.csv", stations_file=tmp_path / "s.csv", error=1)
    assert not read_readings(settings, TimeSettings(), heights=False)[0].optional()


def test_a_row_comes_before_its_station_and_that_before_the_key(load, tmp_path):
    (path := tmp_path / "s.csv").write_text("station,x,depth (cm),extent_x\nA,1,30,2\nB,2,40,\n")
    readings = load(
        "time,station,height,extent_x,value\n1,A,5,1,7\n2,A,,,7\n2,B,,,7\n", stations_file=path, extent=[3, 4]
    )[0]
    assert readings.z.tolist() == [5, 30, 40] and readings.vertical.tolist() == [HEIGHT, DEPTH, DEPTH]
    assert readings.extent_x.tolist() == [1, 2, 3] and readings.extent_y.tolist() == [4, 4, 4]
    np.testing.assert_equal(readings.z_unit, [np.nan, 0.01, 0.01])


def test_dart_gives_pressures(load, samples):
    path = samples / "formats" / "obs_seq.final.ascii.small"
    lines = path.read_text().splitlines()
    places = [lines[i + 1].split() for i, line in enumerate(lines) if line.strip() == "loc3d"]
    readings = load(path)[0]
    assert readings.z.tolist() == [float(place[2]) for place in places] and set(readings.vertical) == {PRESSURE}
    with pytest.raises(InputError, match="model level"):
        load("\n".join(" ".join([*line.split()[:3], "1"]) if line.split() in places else line for line in lines))


def test_spans_come_from_columns_or_keys(load):
    readings = load("time,span (h),statistic,value\n1,12,Sum,7\n2,,,7\n3,0,,7\n", {"unit": "days"}, span=2.0)[0]
    np.testing.assert_equal(readings.span, [0.5, 2, np.nan])
    assert readings.statistic.tolist() == [Statistic.SUM, Statistic.MEAN, Statistic.INSTANT]


@pytest.mark.parametrize(
    "label, keys, time, span",
    [
        ("2020-W01", {}, 5, 7),
        ("2020W53", {}, 369, 7),
        ("KW 2/2020", {"time_zone": "+06:00"}, 12, 7),
        ("2020-02", {}, 60, 29),
        ("Feb 2020", {}, 60, 29),
        ("2020-01-03", {}, 3, 1),
        ("2020-03-29", {"time_zone": "Europe/Paris"}, 89 - 1 / 24, 23 / 24),
    ],
)
def test_a_period_is_the_span_that_ends_at_its_reading(load, label, keys, time, span):
    readings = load(f"time,value\n{label},7\n", DAYS, statistic="sum", **keys)[0]
    assert (readings.time[0], readings.span[0], readings.statistic[0]) == pytest.approx((time, span, Statistic.SUM))


def test_an_agencys_daily_means_lie_over_their_own_days(load, samples):
    path, time = samples / "formats" / "usgs_02177000_daily.rdb", {"start": "2012-09-01", "unit": "hours"}
    readings, _, notes = load(path, time)
    assert readings.time[0] == 0 and any('span of 24 in hours, set statistic = "mean"' in note for note in notes)
    for keys in ({"statistic": "mean"}, {"span": 24.0}):
        readings = load(path, time, **keys)[0]
        assert (readings.time[0], readings.span[0], readings.value[0]) == (24, 24, 191)


def test_the_weekly_counts_load_as_they_are(load, samples):
    path, regions = samples / "influenza_germany" / "IfSG_Influenzafaelle.tsv", ["Bremen", "Bayern"]
    columns = {"time": "Meldewoche", "value": "Fallzahl", "station": "Region"}
    where = {"Altersgruppe": "00+", "Region": regions}
    readings, clock, _ = load(path, {"unit": "days"}, columns=columns, where=where, absent=0, statistic="sum")
    table = pd.read_csv(path, sep="\t")
    mondays = pd.to_datetime(table.Meldewoche + "-1", format="%G-W%V-%u")
    table["day"] = (mondays - mondays.min()).dt.days
    assert clock.origin == datetime(2020, 1, 6, tzinfo=UTC) and set(readings.span) == {7}
    for region in regions:
        own = readings[readings.station == readings.stations.index(region)]
        counts = table[(table.Region == region) & (table.Altersgruppe == "00+")].set_index("day").Fallzahl
        counts = counts.reindex(range(0, table.day.max() + 1, 7), fill_value=0)
        assert sorted(zip(own.time, own.value, strict=True)) == list(counts.items()) and 0 in own.value


@pytest.mark.parametrize("times", [(0, 2, 1, 4), ("2020-01-01", "2020-01-03", "2020-01-02", "2020-01-05")])
def test_rows_that_are_absent_are_filled_in(load, times):
    text = "time,station,value\n{},A,5\n{},A,6\n{},B,7\n{},B,8\n".format(*times)
    readings = load(text, DAYS, absent=0, where={"station": "A"})[0]
    assert readings.value[np.argsort(readings.time)].tolist() == [5, 0, 6, 0, 0] and sorted(readings.time) == [
        0,
        1,
        2,
        3,
        4,
    ]


def test_where_matches_texts_and_numbers(load):
    text = "time;site;level;value\n1;007;1,5;1\n2;8;1,50;2\n3;Köln;2;3\n4;x;9;broken\n"
    for where, values in [({"site": "007"}, [1]), ({"site": [7, "köln"]}, [1, 3]), ({"level": 1.5, "site": "08"}, [2])]:
        assert load(text, where=where)[0].value.tolist() == values


def test_a_limit_is_a_censored_reading(load):
    readings = load("time;value\n1;<0,5\n2;1,5\n3;>= 3,2\n4;<LOD\n", missing="<LOD")[0]
    assert readings.value[:3].tolist() == [0.5, 1.5, 3.2] and readings.censored.tolist() == [-1, 0, 1, 0]
    assert load("time,remark,value\n1,<,0.5\n2,,1\n", scale=-1)[0].censored.tolist() == [1, 0]


def test_a_relative_error_adds_to_the_error(load):
    text = "time,value\n1,-40\n2,\n"
    assert load(text, error=3, relative_error=0.05, scale=2)[0].error[0] == 5
    assert (
        load(text, error=None, relative_error=0.05)[0].error[0]
        == load(text, error=0, relative_error=0.05)[0].error[0]
        == 2
    )


@pytest.mark.parametrize(
    "text, keys, message",
    [
        ("time,value\n1,0\n", {"error": None, "relative_error": 0.1}, "line 2: the value is 0"),
        ("time,value\n1,1\n", {"span": -1}, "observations.span: .*cannot be negative"),
        ("time,span,value\n1,-2,1\n", {}, "line 2, column 'span': '-2' is negative"),
        ("time,span,statistic,value\n1,2,max,1\n", {}, "'max' is none of mean"),
        ("time,value\n1,1\n", {"statistic": "sum"}, "it needs a span"),
        ("time,value\n1,1\n", {"positive": "up"}, "observations.positive"),
        ("time,depth,pressure,value\n1,1,1,1\n", {}, "both 'depth' and 'pressure'"),
        ("time,a,value\n1,Bayern,1\n", {"where": {"a": "Bayren"}}, "matches no row.*Did you mean 'Bayern'"),
        ("time,a,b,value\n1,p,q,1\n1,q,p,1\n", {"where": {"a": "p", "b": "p"}}, "matches no row.*at once"),
        ("time,region,value\n1,p,1\n", {"where": {"regoin": "p"}}, "Did you mean 'region'"),
        ("time,value\n2021-W52,1\n2021-W53,1\n", {}, "line 3.*week 53"),
        ("time,value\n0,1\n1,1\n2.5,1\n", {"absent": 0}, "line 4.*even steps"),
    ],
)
def test_a_mistake_is_named(load, text, keys, message):
    with pytest.raises(InputError, match=message):
        load(text, **keys)
