"""Units, hours and flags of readings."""

import numpy as np
import pytest
import xarray as xr

from pda.errors import InputError
from tests.quantities import EAST, HOURS, NORTH, TIME, readings_of, saved

DAYS = TIME | {"unit": "days"}


@pytest.fixture
def file(tmp_path):
    return lambda content, name="o": saved(tmp_path / name, content)


def level(values, **attributes):
    return {"time": ("time", np.arange(1.0, len(values) + 1), HOURS), "level": ("time", values, attributes)}


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,Value (cm),Error (cm)\n1,120,5\n", {}),
        ("time,value（cm）,error（cm）\n1,120,5\n", {}),
        ("time,value [ft],error [mm]\n1,3.937007874015748,50\n", {}),
        ("time,value,error\nh,cm,cm\n1,120,5\n", {}),
        ("time,value,error (cm)\n1,1.2,5\n", {}),
        ("time,value,error,unit\n1,120,5,cm\n2,1200,50,mm\n3,1.2,0.05,\n", {}),
        ("time,value (cm),error (%)\n1,120,4.166666666666667\n", {}),
        ("time,level_cm,error\n1,120,5\n", {"columns": {"value": "level_cm"}}),
        ("time,A (cm),B (mm)\n1,120,1200\n", {"format": "wide", "error": 0.05}),
        (",A,B\nt (h),h (cm),h (m)\n1,120,1.2\n", {"format": "wide", "error": 0.05}),
        ("time,value (cm)\n1,20\n", {"stations": {"A": {"offset": 1.0, "error": 0.05}}}),
        ("time,value (A),error\n1,1.2,0.05\n", {}),
        ("time,value (raw),error,unit\n1,1.2,0.05,A\n", {}),
    ],
)
def test_a_table_gives_metres_however_it_states_its_unit(file, text, keys):
    readings = readings_of(file(text), "m", **keys)
    assert np.allclose(readings.value, 1.2, rtol=1e-14) and np.allclose(readings.error, 0.05, rtol=1e-14)


def test_each_reading_takes_the_unit_of_its_own_field(file):
    text = "time,variable,index,station,value (m)\n1,A,,,1\n1,,1,,1\n1,,,S,1\n1,c,,,1\n"
    readings = readings_of(file(text), {"a": "cm", "b": "mm", "c": ""}, stations={"S": {"variable": "b"}})
    assert readings.value.tolist() == [100, 1000, 1000, 1]


def test_a_table_of_stations_has_units_of_its_own(file):
    table = file("station,offset (cm),error (mm)\nA,50,20\nB,50,20\n", "stations")
    keys = {"stations_file": table, "stations": {"B": {"offset": 2.0}}}
    readings = readings_of(file("time,station,value (cm)\n1,A,120\n1,B,120\n"), "m", **keys)
    assert readings.value == pytest.approx([1.7, 3.2]) and readings.error == pytest.approx([0.02, 0.02])


def test_absent_rows_and_limits_are_converted_too(file):
    readings = readings_of(file("time,value (cm)\n1,<50\n2,120\n4,120\n"), "m", absent=10)
    assert readings.value.tolist() == [0.5, 1.2, 1.2, 0.1] and readings.censored.tolist() == [-1, 0, 0, 0]


def test_kelvin_shift_values_and_not_errors(file):
    content = level([293.15], units="K", ancillary_variables="sd")
    marks = {"standard_name": "air_temperature standard_error", "units": "degF", "standard_error_multiplier": 2.0}
    readings = readings_of(file(content | {"sd": ("time", [1.8], marks)}), "degC")
    assert (readings.value[0], readings.error[0]) == pytest.approx((20, 0.5))
    assert readings_of(file(level([0.5], units="K", standard_name="air_temperature_anomaly")), "degC").value == 0.5


def test_other_kinds_are_refused_but_a_guess_only_warns(file, caplog):
    for content in (level([1.0, 2], units="m s-1"), "time,value (kg)\n1,1\n"):
        with pytest.raises(InputError, match=r"observations.scale: .* and the field 'level' in 'm', which cannot"):
            readings_of(file(content), "m")
    assert readings_of(file("time,q_mm\n1,2\n"), "m3 s-1", columns={"value": "q_mm"}).value == 2
    assert "seems to be in 'mm'" in caplog.text


def test_totals_are_integrals_over_the_models_time(file):
    daily = file("date,value (mm)\n2024-03-01,12\n2024-03-02,24\n")
    assert readings_of(daily, "mm/day", DAYS).value.tolist() == [12, 24]
    assert readings_of(daily, "mm/day", DAYS, statistic="sum").value.tolist() == [12, 24]
    assert readings_of(daily, "mm/h", DAYS, statistic="sum").value == pytest.approx([0.5, 1])
    assert readings_of(daily, "m", DAYS, statistic="sum").value == pytest.approx([0.012, 0.024])
    with pytest.raises(InputError, match="time.unit"):
        readings_of(file("time,value (cm)\n1,1\n"), "mm/h", {}, statistic="sum", span=1)


def test_agencies_files_come_in_the_fields_units(samples):
    usgs, names = samples / "formats/usgs_11337080_15min.rdb", {"00060": "q", "00065": "h", "72255": "u"}
    readings = readings_of(usgs, {"q": "m3/s", "h": "m", "u": "cm/s"}, variables=names)
    assert readings.value[:3] == pytest.approx([-25100 * 0.3048**3, 3.99 * 0.3048, -1.81 * 30.48])
    assert readings_of(samples / "formats/usgs_02177000_daily.rdb", "L/s").value[0] == pytest.approx(191 * 28.316846592)
    gauges = samples / "delaware/drb_2yr_gage_poi_obs.nc"
    feet = xr.load_dataset(gauges).discharge.values.ravel()
    assert np.allclose(readings_of(gauges, "m3 s-1").value, feet * 0.3048**3, equal_nan=True)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date,hour,value\n2024-03-01,6,0\n2024-03-01,24,0\n2024-03-02,6,0\n", {}),
        ("Hour (UTC),Date,value\n06,2024-03-01,0\n00,2024-03-02,0\n06,2024-03-02,0\n", {}),
        ("date,hr,value\n20240301,600,0\n20240301,2400,0\n20240302,600,0\n", {}),
        ("date,time,value\n2024-03-01,0600,0\n2024-03-01,2400,0\n2024-03-02,0600,0\n", {}),
        ("date,time,value\n2024-03-01,6,0\n2024-03-02,0,0\n2024-03-02,6,0\n", {}),
        ("date,hour,value\n2024-03-01,06:00,0\n2024-03-02,00:00,0\n2024-03-02,06:00,0\n", {}),
        ("date,hour,value\n2024-03-01 00:00:00,6.0,0\n2024-03-02 00:00:00,0.0,0\n2024-03-02 00:00:00,6.0,0\n", {}),
        (
            "Datum;Stunde;value\n1.3.24;6;0\n1.3.24;24;0\n2.3.24;6;0\n",
            {"columns": {"time": "Datum"}, "date_order": "dmy"},
        ),
        ("d,h,value\n2024-03-01,6,0\n2024-03-01,24,0\n2024-03-02,6,0\n", {"columns": {"date": "d", "time": "h"}}),
        ("date,hour,value\n2024 061,6,0\n2024 061,24,0\n2024 062,6,0\n", {"date_format": "%Y %j"}),
        ("year,month,day,value,hour\n2024,3,1,0,6\n2024,3,1,0,24\n2024,3,2,0,6\n", {}),
        ("date,hour,minute,value\n2024-03-01,7,0,0\n2024-03-02,1,0,0\n2024-03-02,7,0,0\n", {"time_zone": "+01:00"}),
        ("date,hour,value\n2024-03-01 06:00,6,0\n2024-03-02 00:00,0,0\n2024-03-02 06:00,6,0\n", {}),
        ("date,time,value\n2024-03-01,6,0\n2024-03-02,24,0\n2024-03-02,30,0\n", {}),
    ],
)
def test_hours_beside_dates_count(file, text, keys):
    assert readings_of(file(text), "", **keys).time.tolist() == [6, 24, 30]


def test_minutes_count_and_hours_can_be_ignored(file):
    table = file("date,hour,minute,value\n2024-03-01,6,30,0\n")
    assert readings_of(table, "").time == 6.5 and readings_of(table, "", columns={"time": ""}).time == 0
    with pytest.raises(InputError, match="no hour from 0 to 24"):
        readings_of(file("date,hour,value\n2024-03-01,6,0\n2024-03-02,6,0\n2024-03-02,99,0\n"), "")
    with pytest.raises(InputError, match="beside dates that are numbers"):
        readings_of(file("date,hour,value\n45352,6,0\n"), "", time_unit="days since 1899-12-30")
    with pytest.raises(InputError, match="line 3, column 'hour'"):
        readings_of(file("date,hour,value\n2024-03-01,6,0\n2024-03-01,,0\n"), "")


def test_a_reading_lies_at_the_end_of_its_span_whatever_its_stamp(file):
    table = file("time,value\n2024-03-01 03:00,1\n")
    assert [readings_of(table, "", span=2, stamp=s).time[0] for s in ("start", "middle", "end")] == [5, 4, 3]
    with pytest.raises(InputError, match="observations.stamp"):
        readings_of(table, "", stamp="start")


def test_a_forecasts_accumulation_spans_from_its_issue(file):
    content = {
        "time": ("", 2.0, HOURS),
        "step": ("step", [3.0, 6], {"units": "hours"}),
        "tp": ("step", [1.0, 4], {"GRIB_stepType": "accum"}),
    }
    readings = readings_of(file(content), "")
    assert (readings.time.tolist(), readings.span.tolist()) == ([5, 8], [3, 6])


def profile(**more):
    places = {"JULD": ("P", [1.0], HOURS), "LATITUDE": ("P", [20.0], NORTH), "LONGITUDE": ("P", [130.0], EAST)}
    depths = {"PRES": ("P L", [[10.0, 50, 90]], {"units": "decibar", "axis": "Z"})}
    return places | depths | {"TEMP": ("P L", [[20.0, 2, 21]], {"ancillary_variables": "q"})} | more


def chars(text):
    return "P L", np.array([list(text)], "S1"), {}


MEANINGS = {"flag_values": np.array([1, 3, 4], "i1"), "flag_meanings": "good probably_good bad"}
BITS = {"flag_masks": np.array([1, 2], "i1"), "flag_meanings": "low_battery sensor_failure"}


@pytest.mark.parametrize(
    ("flags", "where", "kept"),
    [
        ({"TEMP_QC": chars("142")}, {}, [20, 21]),
        ({"PRES_QC": chars("131")}, {}, [20, 21]),
        ({"POSITION_QC": ("P", np.array(["4"], "S1"), {})}, {}, []),
        ({"TEMP_QC": chars("142")}, {"TEMP_QC": 1}, [20]),
        ({"TEMP_QC": chars("142")}, {"TEMP_QC": ["1", "4", "5"]}, [20, 2]),
        ({"q": ("P L", [[1, 4, 3]], MEANINGS)}, {}, [20, 21]),
        ({"q": ("P L", [[1, 4, 3]], MEANINGS)}, {"q": "good"}, [20]),
        ({"q": ("P L", [[0, 3, 1]], BITS)}, {}, [20, 21]),
        ({"q": ("P L", [[0, 2, 1]], BITS | {"flag_meanings": "no_fault hardware_fault"})}, {}, [20, 21]),
        ({"TEMP_flag": ("P L", [[0, 4, 1]], {})}, {}, [20, 2, 21]),
        ({"TEMP_flag": ("P L", [[0, 4, 1]], {})}, {"TEMP_flag": [0, 1]}, [20, 21]),
    ],
)
@pytest.mark.parametrize("loaded", [False, True])
def test_flags_reject_values(file, flags, where, kept, loaded):
    path = file(profile(**flags))
    readings = readings_of(xr.load_dataset(path) if loaded else path, "", where=where)
    assert readings.value[readings.fate == 0].tolist() == kept


def test_a_flag_that_no_value_has_is_refused(file):
    with pytest.raises(InputError, match="observations.where: .*has only '1', '4'"):
        readings_of(file(profile(TEMP_QC=chars("141"))), "", where={"TEMP_QC": "2"})


def test_adjusted_values_lie_at_adjusted_pressures_and_raw_at_raw(file):
    adjusted = {"PRES_ADJUSTED": ("P L", [[18.0, 58, 98]], {"units": "decibar", "axis": "Z"})}
    content = profile(TEMP_ADJUSTED=("P L", [[1.0, 2, 3]], {}))
    for ordered in (content | adjusted, adjusted | content):
        readings = readings_of(file(ordered), {"a": "", "b": ""}, variables={"TEMP": "a", "TEMP_ADJUSTED": "b"})
        assert readings.z.tolist() == [10, 50, 90, 18, 58, 98]


def test_a_further_dimension_is_refused_until_one_is_picked(file):
    content = level([0.0, 0]) | {"level": ("time expver", [[1.0, 2], [3, 4]], {}), "expver": ("expver", [1, 5], {})}
    with pytest.raises(InputError, match="where = { expver"):
        readings_of(file(content), "")
    assert readings_of(file(content), "", where={"expver": 5}).value.tolist() == [2, 4]
    with pytest.raises(InputError, match="which has: 1, 5"):
        readings_of(file(content), "", where={"expver": 2})


def test_absent_is_refused_where_it_would_fill_the_memory(file):
    with pytest.raises(InputError, match="observations.absent: it would make 2,000,001 readings of the 3"):
        readings_of(file("time,value\n0,1\n0.000001,2\n2,3\n"), "", absent=0)
