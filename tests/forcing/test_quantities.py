"""Units, intervals, totals and directions of forcing, as a series, at a station and as maps."""

import numpy as np
import pytest
import xarray as xr

import pda
from pda.errors import InputError
from tests.quantities import EAST, HOURS, NORTH, TIME, forcing_of, saved, series_of

DAYS = {"start": "2024-01-01T00:00Z", "unit": "days"}
MESH = pda.Mesh([4.2, 4.8], [50.2, 50.8], spherical=True)
MAPS = {"lat": ("lat", [51.0, 50], NORTH), "lon": ("lon", [4.0, 5], EAST)}
SUM, ACCUM = {"cell_methods": "time: sum", "units": "mm"}, {"GRIB_stepType": "accum", "units": "mm"}


@pytest.fixture
def file(tmp_path):
    return lambda content: saved(tmp_path / "f", content)


@pytest.fixture(params=["series", "station", "maps"])
def hourly(request, file):
    """The means over the first hours, of values along the first dimension of ``axes``, in each layout."""

    def hourly(axes, values, marks, count=6, along="time", **keys):
        values = np.array(values, float)
        if request.param == "station":
            names = ("site letter", np.array([["A"], ["B"]], "S1"), {"cf_role": "timeseries_id"})
            content, keys = (
                {"id": names, "rain": (f"site {along}", [2 * values, values], marks)},
                keys | {"station": "B"},
            )
        elif request.param == "maps":
            content = MAPS | {"rain": (f"{along} lat lon", values[:, None, None] * np.ones((2, 2)), marks)}
        else:
            content = {"rain": (along, values, marks)}
        forcing = forcing_of(file(axes | content), **keys)
        forcing.check_covers(0, count)
        series = forcing.of_member(0)["f"].on(MESH)
        return pytest.approx([np.mean(series.mean(t, t + 1)) for t in range(count)], abs=1e-12)

    return hourly


def stamped(times, bounds=None):
    if bounds is None:
        return {"time": ("time", np.array(times, float), HOURS)}
    return {"time": ("time", np.array(times, float), HOURS | {"bounds": "b"}), "b": ("time two", bounds, {})}


def forecast(steps, issue=0.0, valid=True):
    axes = {"time": ("", issue, HOURS), "step": ("step", np.array(steps, float), {"units": "hours"})}
    return axes | ({"valid_time": ("step", issue + np.array(steps), HOURS)} if valid else {})


RAIN = [1, 1, 3, 3, 0, 0]


@pytest.mark.parametrize(
    ("axes", "values", "marks", "keys"),
    [
        (stamped([2, 4, 6], [[0.0, 2], [2, 4], [4, 6]]), [2, 6, 0], SUM, {}),
        (stamped([5, 1, 3], [[4.0, 6], [0, 2], [2, 4]]), [0, 2, 6], {"standard_name": "rainfall_amount"}, {}),
        (stamped([2, 4, 6], [[0.0, 2], [2, 4], [4, 6]]), [1, 3, 0], SUM | {"units": "mm/h"}, {"hold": True}),
        (stamped([2, 4, 6], [[0.0, 2], [2, 4], [4, 6]]), [0.2, 0.6, 0], SUM | {"units": "cm"}, {"units": "mm"}),
        (stamped([2, 4, 6], [[0.0, 2], [2, 4], [4, 6]]), [2 / 24, 6 / 24, 0], SUM, {"units": "mm/day"}),
        (stamped([2, 4, 6], [[0.0, 2], [0, 4], [0, 6]]), [2, 8, 8], SUM, {}),
        (stamped([2, 4, 6], [[0.0, 2], [0, 4], [4, 6]]), [2, 8, 0], SUM, {}),
        (stamped([2, 4, 6], [[0.0, 2], [0, 4], [0, 6]]), [1, 2, 8 / 6], {"cell_methods": "time: mean"}, {"hold": True}),
        (stamped([2, 4, 6]), [2, 6, 0], ACCUM, {}),
        (stamped([2, 4, 6], [[0.0]]) | {"b": ("two time", [[0.0, 2, 4], [2, 4, 6]], {})}, [2, 6, 0], SUM, {}),
        (stamped([2, 4, 6]), [0.002, 0.006, 0], ACCUM | {"units": "m"}, {"wanted": "mm"}),
        (stamped([0, 2, 4]), [2.4, 7.2, 0], {}, {"hold": True, "units": "cm/day", "wanted": "mm/h"}),
        (stamped([2, 4, 6]), [1, 3, 0], {"GRIB_stepType": "avg"}, {}),
        (stamped([2, 4, 6]), [1, 3, 0], {}, {"stamp": "end"}),
        (stamped([1, 3, 5]), [2, 6, 0], {}, {"stamp": "middle", "statistic": "sum"}),
        (stamped([0, 2, 4]), [2, 6, 0], SUM, {}),
        (stamped([0, 2, 4, 6]), [7, 9, 15, 15], {}, {"statistic": "running_sum"}),
        (stamped([0, 2, 4, 6]), [7, 9, 6, 6], {}, {"statistic": "running_sum", "reset": True}),
        (stamped([2, 4, 6]), [2, 8, 0], ACCUM, {"statistic": "running_sum", "reset": 4}),
        (stamped([0, 2, 4, 6]), [0, 2, 8, 8], {"description": "ACCUMULATED TOTAL GRID SCALE PRECIPITATION"}, {}),
        (forecast([0, 2, 4, 6]), [0, 2, 8, 8], ACCUM, {"along": "step"}),
        (forecast([0, 2, 4, 6]), [np.nan, 2, 8, 8], ACCUM, {"along": "step"}),
        (forecast([2, 4, 6], valid=False), [2, 8, 8], ACCUM, {"along": "step"}),
        (forecast([6, 8, 10, 12], -6.0), [5, 7, 13, 13], ACCUM, {"along": "step"}),
        (forecast([2, 4, 6]), [2, 6, 0], ACCUM, {"along": "step", "statistic": "sum"}),
        (forecast([0, 2, 4]), [1, 3, 0], {}, {"along": "step", "hold": True}),
        (
            stamped([2, 4, 6]) | {"ref": ("", 0.0, HOURS | {"standard_name": "forecast_reference_time"})},
            [2, 8, 8],
            {"standard_name": "integral_of_precipitation_flux_wrt_time"},
            {},
        ),
    ],
)
def test_one_rain_in_many_spellings(hourly, axes, values, marks, keys):
    assert hourly(axes, values, marks, **keys) == RAIN


def test_a_running_sum_that_falls_is_refused_until_it_is_explained(hourly):
    with pytest.raises(InputError, match="forcing.f.reset: .*falls at its record 3"):
        hourly(forecast([2, 4, 6]), [2, 8, 4], ACCUM, along="step")
    assert hourly(forecast([2, 4, 6]), [2, 8, 4], ACCUM, along="step", reset=False) == [1, 1, 3, 3, -2, -2]


def test_totals_leave_a_gap_where_they_do_not_meet_and_none_where_steps_grow(hourly):
    with pytest.raises(InputError, match="has a gap"):
        hourly(stamped([2, 6], [[0.0, 2], [4, 6]]), [2, 2], SUM)
    steps = [*range(10), 12, 15]
    assert hourly(forecast(steps), steps, ACCUM, 15, "step") == [1] * 15


def test_an_instant_stays_at_its_time_though_that_has_bounds(hourly):
    axes = stamped([0, 1, 2], [[-1.0, 0], [0, 1], [1, 2]])
    assert hourly(axes, [0, 2, 4], {"cell_methods": "time: point"}, 2) == [1, 3]


def test_a_scale_or_a_models_factor_leaves_totals_as_they_are(hourly):
    axes = stamped([2, 4, 6], [[0.0, 2], [2, 4], [4, 6]])
    assert hourly(axes, [2, 6, 0], SUM, hold=True, scale=0.5, units="m/s") == RAIN
    assert hourly(axes, [1, 3, 0], SUM, hold=True, by_hand=["f"], units="m/s") == RAIN


def test_directions_turn_the_shorter_way(hourly):
    marks = {"standard_name": "wind_from_direction", "units": "degree"}
    assert hourly(stamped([0, 1, 2]), [350, 30, 270], marks, 2) == [10, 330]
    assert hourly(stamped([0, 0.5, 1]), [350, 30, 0], marks, 1, hold=True) == [10]
    assert hourly(stamped([0, 1]), [350, 30], marks, 1, units="rad") == [np.radians(10)]
    assert hourly(stamped([0, 1]), [350, 30], marks, 1, direction=False) == [190]


def test_directions_are_averaged_as_such_over_cells_and_members(file):
    maps = np.tile([350.0, 30], (2, 2, 1))
    series = series_of(file(stamped([0, 1]) | MAPS | {"wdir": ("time lat lon", maps, {})}))
    assert series.on(pda.Mesh([4.5, 5], [50.2, 50.8], spherical=True))(0.5)[0] == pytest.approx([10, 30])
    table = file("time,a,b\n0,350,30\n1,10,30\n")
    forcing = forcing_of(table, column=["a", "b"], direction=True)
    assert forcing.unperturbed()["f"](0) == pytest.approx(10) and forcing.of_member(0)["f"](0.75) == 5
    assert forcing.of_member(0)["f"].table(0, 1)[1].tolist() == [350, 370]
    assert forcing.summary(0, 1)["f"] == pytest.approx((15, 15, 30 / np.sqrt(2)))


@pytest.mark.parametrize(
    ("rows", "keys", "end"),
    [
        ("2024-01 2024-02 2024-03", {}, 91),
        ("2024-03", {}, 91),
        ("2024-01-01 2024-02-01 2024-03-01", {}, 91),
        ("2023-12-31 2024-01-31 2024-02-29", {}, 90),
        ("2023-01-01 2024-01-01", {}, 366),
        ("2024-08-01 2024-09-01 2024-10-01", {"time_zone": "Europe/London"}, 305),
    ],
)
def test_the_last_month_is_as_long_as_the_calendar_says(file, rows, keys, end):
    series = series_of(file("date,q\n" + "".join(f"{row},1\n" for row in rows.split())), DAYS, hold=True, **keys)
    assert series(end - 0.01) == 1
    with pytest.raises(InputError, match="ends at"):
        series(end + 0.01)


def test_monthly_totals_are_kept(file):
    for rows, keys in (("2024-02,58\n2024-03,31", {}), ("2024-03-01,58\n2024-04-01,31", {"stamp": "end"})):
        series = series_of(file(f"date,rain (mm)\n{rows}\n"), DAYS, statistic="sum", **keys)
        assert (series.integral(31, 60), series(75), series.units) == (pytest.approx(58), 1, "mm d-1")


def test_hours_that_end_at_24(file):
    series = series_of(file("day,hour,rain\n2024-02-29,24,9\n2024-03-01,1,0\n2024-03-01,2,5\n"), stamp="end")
    assert [series.mean(t, t + 1) for t in (-1, 0, 1)] == [9, 0, 5]


def test_members_under_the_headings_that_pandas_gives(file):
    table = file(",0,1\n2024-03-01,1.5,2.5\n2024-03-02,1,2\n")
    for keys in ({"column": "*"}, {"header": ["date", "a", "b"], "column": ["a", "b"]}):
        assert forcing_of(table, **keys).of_member(1)["f"](0) == 2.5


def test_the_key_units_converts_or_refuses(file):
    assert series_of(file("time,T (°F)\n0,212\n1,32\n"), units="K")(0) == pytest.approx(373.15)
    assert series_of(file("time,value,unit\n0,1,m\n1,300,cm\n"), units="dm")(0.5) == pytest.approx(20)
    assert series_of(file("date,rain (mm)\n2024-03-01,3\n2024-03-02,3\n"), units="mm/day")(0) == 3
    daily = file("date,rain (in)\n2024-03-01,1\n2024-03-02,3\n")
    assert series_of(daily, units="mm/day")(0) == 25.4
    with pytest.raises(InputError, match="cannot be converted"):
        series_of(daily, units="mm/h")
    with pytest.raises(InputError, match="forcing.f.scale: .*cannot be converted"):
        series_of(file("time,T (K)\n0,1\n1,2\n"), units="m")


def test_a_few_totals_that_only_rise_are_doubted(hourly, caplog):
    assert hourly(stamped(range(4)), range(4), ACCUM, 3) == [1, 2, 3] and "running_sum" in caplog.text


def test_what_cannot_be_settled_is_warned_of(hourly, caplog):
    hourly(stamped([0, 3, 6]), [1, 2, 1], {"units": "mm"})
    hourly(stamped(range(0, 72, 4)), [*range(1, 7)] * 3, ACCUM)
    hourly(stamped(range(9)), [0, 1, 2, 3, 2, 3, 4, 5, 1], ACCUM)
    hourly(stamped([0, 3, 6, 9]), [1, 1, 1, -9999], {})
    for words in ("seems to hold totals", "hardly ever falls", "-9999, "):
        assert caplog.text.count(words) == 1


@pytest.mark.parametrize(("others", "mean"), [(3.0, 3), (-995.0, -996)])
def test_a_marker_in_a_map_is_no_value_unless_values_come_near_it(file, others, mean):
    maps = np.full((2, 2, 2), others)
    maps[:, 0, 0] = -999
    series = series_of(file(stamped([0, 1]) | MAPS | {"v": ("time lat lon", maps, {})}))
    assert series.on(pda.Mesh([4.5, 5], [50.5, 51], spherical=True))(0.5)[0, 0] == pytest.approx(mean)


def test_flagged_and_invalid_values_are_gaps(file):
    flags = {"q": ("time", [0, 1, 0, 0], {"flag_values": [0, 1], "flag_meanings": "good bad"})}
    marks = {"ancillary_variables": "q", "valid_max": 50.0}
    path = file(stamped([0, 1, 2, 3]) | flags | {"v": ("time", [0.0, 9, 99, 3], marks)})
    assert series_of(path, max_gap=3)([1, 2]).tolist() == [1, 2]


def test_a_further_dimension_of_maps_is_refused_until_one_is_picked(file):
    values = np.ones((2, 2, 2, 2)) * np.array([1.0, 7])[:, None, None]
    path = file(stamped([0, 1]) | MAPS | {"expver": ("expver", [1, 5], {}), "v": ("time expver lat lon", values, {})})
    with pytest.raises(InputError, match="also varies along 'expver'"):
        series_of(path)
    assert (series_of(path, where={"expver": 5})(0.5) == 7).all()


@pytest.mark.parametrize("issues", [1, 2])
def test_one_of_several_forecasts_is_picked_by_its_issue(issues):
    issued = np.array(["2024-03-01T00", "2024-03-01T12"], "M8[ns]")[:issues]
    steps = np.array([0, 6], "m8[h]").astype("m8[ns]")
    data = xr.Dataset(
        {"t2m": (("number", "time", "step"), np.arange(4.0 * issues).reshape(2, issues, 2))},
        {"time": issued, "step": steps, "valid_time": (("time", "step"), issued[:, None] + steps)},
    )
    if issues == 1:
        assert forcing_of(data).of_member(1)["f"](3) == 2.5
        return
    with pytest.raises(InputError, match="forcing.f.where: .*several forecasts"):
        series_of(data)
    assert series_of(data, TIME, where={"time": "2024-03-01T12:00"})(15) == 2.5
