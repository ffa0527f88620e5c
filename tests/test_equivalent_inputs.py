"""One quantity, written in many equivalent ways as readings, forcing and members, gives one result.

Each seed draws a unit, a projection, a stamp and a layout for each file. The factors here are the units' definitions.
"""

import json

import numpy as np
import pytest
import xarray as xr

import pda
from pda.cli.main import main
from tests.quantities import EAST, HOURS, NORTH, TIME, saved

pyproj = pytest.importorskip("pyproj")

UTM, POLE = "EPSG:32632", {"grid_north_pole_longitude": -170.0, "grid_north_pole_latitude": 40.0}
ROTATED = {"grid_mapping_name": "rotated_latitude_longitude", **POLE}
GRID = pda.Grid(nx=4, ny=3, dx=500.0, dy=500.0, x0=400_000.0, y0=5_200_000.0, crs=UTM, xy_units="m")
X, Y = GRID.axes
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "inches": 0.0254}
#: A value in each is a × one in °C + b.
TEMPERATURES = {"degC": (1.0, 0.0), "K": (1.0, 273.15), "degF": (1.8, 32.0)}
ENDS = np.array([2.0, 4, 6])
GAUGES = np.array([[400_300.0, 5_200_200], [401_100, 5_200_700]])
LEVELS, RAIN = np.array([[1.0, 1.3, 1.2], [0.9, 1.1, 1.4]]), np.array([0.02, 0.07, 0.01])  # m, and m an hour


class Plain:
    """Draws the first of every choice."""

    def choice(self, options):
        return options[0]


def drawn(rng, options):
    return list(options)[rng.choice(range(len(options)))]


def placed(rng, x, y):
    """Places in UTM's metres in some other system, each with its attributes; and their grid mapping."""
    system = drawn(rng, ["m", "km", "degrees", "rotated", "next zone"])
    if system == "degrees":
        longitude, latitude = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(x, y)
        return (longitude, EAST), (latitude, NORTH), {"grid_mapping_name": "latitude_longitude"}
    if system == "rotated":
        degrees = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(x, y)
        longitude, latitude, (pole_x, pole_y) = *np.radians(degrees), np.radians(list(POLE.values()))
        turned, level = longitude - pole_x - np.pi, np.cos(latitude)
        forward = np.sin(pole_y) * level * np.cos(turned) + np.cos(pole_y) * np.sin(latitude)
        up = np.sin(pole_y) * np.sin(latitude) - np.cos(pole_y) * level * np.cos(turned)
        angles = np.degrees([np.arctan2(level * np.sin(turned), forward), np.arcsin(up)])
        marks = [{"standard_name": f"grid_{name}", "units": "degrees"} for name in ("longitude", "latitude")]
        return *zip(angles, marks, strict=True), ROTATED
    crs, size = "EPSG:32633" if system == "next zone" else UTM, 1000 if system == "km" else 1
    moved = np.array(pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform(x, y)) / size
    marks = [{"standard_name": f"projection_{axis}_coordinate", "units": "km" if size > 1 else "m"} for axis in "xy"]
    return *zip(moved, marks, strict=True), {"crs_wkt": pyproj.CRS(crs).to_wkt("WKT1_GDAL")}


def stamped(rng):
    """The intervals' times, as netCDF's variables, and the key that says where they lie if no bounds do."""
    stamp = drawn(rng, ["end", "start", "middle"])
    unit, count = drawn(rng, [("hours since 2024-03-01", 1), ("minutes since 2024-03-01 01:00 +01:00", 60)])
    times = (ENDS - {"end": 0, "middle": 1, "start": 2}[stamp]) * count
    if drawn(rng, [False, True]):
        bounds = ("time two", np.c_[ENDS - 2, ENDS] * count, {})
        return {"time": ("time", times, {"units": unit, "bounds": "b"}), "b": bounds}, {}
    return {"time": ("time", times, {"units": unit})}, {"stamp": stamp}


def readings(rng, path):
    """Means of the level over two hours at two gauges, each with an error of 5 cm."""
    unit, error_unit = drawn(rng, METRES), drawn(rng, METRES)
    values, error = LEVELS / METRES[unit], 0.05 / METRES[error_unit]
    if drawn(rng, ["netcdf", "table"]) == "table":
        stamp, hours = drawn(rng, [("end", ENDS), ("start", ENDS - 2)])
        degrees = np.transpose(pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*GAUGES.T))
        where, places = drawn(rng, [("x,y", GAUGES), ("x (km),y (km)", GAUGES / 1000), ("lon,lat", degrees)])
        when, clock = drawn(rng, [("time", "2024-03-01 {:02.0f}:00"), ("date,hour", "2024-03-01,{:.0f}")])
        what, cell = drawn(rng, [(f"value ({unit})", ""), ("value,unit", f",{unit}")])
        rows = [
            f"{clock.format(hour)},{places[g, 0]},{places[g, 1]},{values[g, t]}{cell},{error}\n"
            for g in range(2)
            for t, hour in enumerate(hours)
        ]
        text = f"{when},{where},{what},error [{error_unit}]\n" + "".join(rows)
        return {"file": saved(path, text), "span": 2, "stamp": stamp}
    (times, keys), (x, y, mapping) = stamped(rng), placed(rng, *GAUGES.T)
    along, values = drawn(rng, [("site time", values), ("time site", values.T)])
    marks = {"units": unit, "cell_methods": "time: mean", "ancillary_variables": "sd", "grid_mapping": "crs"}
    errors = {"units": error_unit, "standard_name": "water_level standard_error"}
    content = times | {"px": ("site", *x), "py": ("site", *y), "crs": ("", 0, mapping)}
    content |= {"level": (along, values, marks | {"coordinates": "px py"}), "sd": ("site", [error] * 2, errors)}
    return {"file": saved(path, content), **keys, **({"span": 2} if keys else {})}


def forcing(rng, path):
    """Rain that holds for two hours, and grows linearly towards the north-east."""
    x, y = np.meshgrid(np.linspace(X[0] - 100, X[-1] + 100, 5), np.linspace(Y[0] - 100, Y[-1] + 100, 4))
    rates = RAIN[:, None, None] * (1 + (x - X[0] + 2 * (y - Y[0])) / 4000)
    unit, (times, keys), along = drawn(rng, METRES), stamped(rng), "time"
    kind = drawn(rng, ["hourly", "daily", "totals", "forecast"])
    if kind == "forecast":
        values, marks = np.cumsum(2 * rates, axis=0), {"units": unit, "GRIB_stepType": "accum"}
        times, keys, along = {"time": ("", 0.0, HOURS), "step": ("step", ENDS, {"units": "hours"})}, {}, "step"
    elif kind == "totals":
        values, marks = 2 * rates, {"units": unit, "cell_methods": "time: sum"}
    else:
        per, hours = ("h", 1) if kind == "hourly" else ("day", 24)
        values, marks, keys = hours * rates, {"units": f"{unit}/{per}"}, keys | {"hold": True}
    east, north, mapping = placed(rng, x, y)
    dims, values = drawn(rng, [(f"{along} j i", values), (f"i {along} j", values.transpose(2, 0, 1))])
    content = times | {"px": ("j i", *east), "py": ("j i", *north), "crs": ("", 0, mapping)}
    content["rain"] = (dims, values / METRES[unit], marks | {"coordinates": "px py", "grid_mapping": "crs"})
    return {"file": saved(path, content), "units": "m h-1", **keys}


class Pond:
    fields = (pda.Field("level", GRID, units="m"),)

    def initial(self, rng):
        return 1 + 0.2 * rng.normal(size=12)

    def advance(self, state, t0, t1, rng, forcing):
        return state + np.ravel(forcing["rain"].on(self.fields[0]).integral(t0, t1))


def run(rng, folder, **more):
    tables = {"observations": readings(rng, folder / "o"), "forcing": {"rain": forcing(rng, folder / "f")}}
    return pda.run_experiment({"model": Pond(), "ensemble": {"size": 6}, "time": TIME, **tables}, **more)


@pytest.fixture(scope="module")
def plain_run(tmp_path_factory):
    return run(Plain(), tmp_path_factory.mktemp("plain"))


@pytest.mark.parametrize("seed", range(24))
def test_readings_and_forcing_give_one_run(plain_run, tmp_path, seed):
    result = run(np.random.default_rng(seed), tmp_path)
    assert np.allclose(result["observations/value"], LEVELS.T.ravel(), rtol=1e-12)
    assert np.allclose(result["observations/error"], 0.05, rtol=1e-12)
    # Cells of 400 m that are straight in one projection bend by millimetres in another.
    assert np.allclose(result.members, plain_run.members, rtol=0, atol=1e-5)


def analysed(rng, folder):
    """The members' temperatures in °C after one analysis."""
    members, maps = 15 + np.random.default_rng(0).normal(size=(5, 3, 4)), []
    dims, (length, size) = drawn(rng, ["y x", "x y"]), drawn(rng, [("m", 1), ("km", 1000)])
    for number, member in enumerate(members):
        maps.append(TEMPERATURES[unit := drawn(rng, TEMPERATURES)])
        content = {axis: (axis, at / size, {"units": length}) for axis, at in zip("xy", GRID.axes, strict=True)}
        values = np.polyval(maps[-1], member if dims == "y x" else member.T)
        content |= {"T": (dims, values, {"units": unit, "grid_mapping": "crs"})}
        saved(folder / f"m{number}.nc", content | {"crs": ("", 0, {"crs_wkt": pyproj.CRS(UTM).to_wkt("WKT1_GDAL")})})
    (x, y, mapping), unit, error_unit = placed(rng, *GAUGES.T), drawn(rng, TEMPERATURES), drawn(rng, TEMPERATURES)
    marks = {"units": unit, "coordinates": "px py", "grid_mapping": "crs"}
    content = {"px": ("site", *x), "py": ("site", *y), "crs": ("", 0, mapping)}
    content["T"] = ("site", np.polyval(TEMPERATURES[unit], np.array([16.0, 14])), marks)
    content["error"] = ("site", [0.5 * TEMPERATURES[error_unit][0]] * 2, {"units": error_unit})
    saved(folder / "o.nc", content)
    (folder / "a.toml").write_text('members.file = "m*.nc"\nobservations.file = "o.nc"\nfilter.name = "etkf"\n')
    assert main(["analyze", str(folder / "a.toml"), "--out", str(folder / "out")]) == 0
    copies = [xr.load_dataset(folder / "out" / f"m{n}.nc")["T"].transpose("y", "x").values for n in range(5)]
    return np.array([(copy - b) / a for copy, (a, b) in zip(copies, maps, strict=True)]) - members


@pytest.fixture(scope="module")
def plain_increments(tmp_path_factory):
    return analysed(Plain(), tmp_path_factory.mktemp("plain"))


@pytest.mark.parametrize("seed", range(12))
def test_members_and_readings_give_one_analysis(plain_increments, tmp_path, seed):
    assert np.abs(plain_increments).max() > 0.5
    assert np.allclose(analysed(np.random.default_rng(seed), tmp_path), plain_increments, rtol=0, atol=1e-6)


def test_conversions_are_in_the_summary_and_the_report(tmp_path):
    gauge = saved(tmp_path / "g.csv", "time,x,y,value (cm)\n1,400300,5200200,120\n")
    rain = {"file": saved(tmp_path / "r.csv", "time,rain (mm)\n0,1\n1,1\n"), "statistic": "sum", "units": "m"}
    tables = {"observations": {"file": gauge, "error": 0.1}, "forcing": {"rain": rain}}
    pda.run_experiment({"model": Pond(), "time": TIME, **tables}, out=tmp_path / "out")
    told = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))["conversions"]
    page = (tmp_path / "out/report.html").read_text("utf-8")
    for words in ("from cm to m (× 0.01)", "turned into rates per hour", "from mm h-1 to m h-1"):
        assert any(words in note for note in told) and words in page


class Heated:
    fields = (pda.Field("T", units="degC"),)

    def initial(self, rng):
        return 20 + rng.normal(size=1)

    def advance(self, state, t0, t1, rng, forcing):
        return state + forcing["heat"].integral(t0, t1)


def test_a_model_that_observes_by_itself_is_warned_and_not_converted_for(tmp_path, caplog):
    class Own(Heated):
        def observe(self, state, readings):
            return np.full(len(readings), state[0] + 273.15)

    result = pda.run_experiment(by_hand(tmp_path, lambda file: {}) | {"model": Own()})
    assert result.members.ravel() == pytest.approx(RELEASED) and "has its own `observe`" in caplog.text


def test_a_built_in_model_takes_forcing_in_its_own_units(tmp_path):
    model = {"name": "shallow_water", "x": [0.0, 40.0], "y": [0.0, 2.0], "cells": [2, 2], "rain": "rain"}
    model["water"] = [{"level": 1.0}]
    rain = {"file": saved(tmp_path / "r.csv", "time,rain (mm/h)\n0,360\n10,360\n")}
    tables = {"model": model, "ensemble": {"size": 2}, "filter": {"name": "none"}, "time": {"end": 10}}
    assert np.allclose(pda.run_experiment(tables | {"forcing": {"rain": rain}}).members[:, :4], 1.001, atol=1e-9)


def by_hand(folder, keys):
    """An experiment of the kind that converted before units did. Its forcing's `units` were a label."""
    times = {"time": ("time", ENDS, HOURS | {"bounds": "b"}), "b": ("time two", np.c_[ENDS - 2, ENDS], {})}
    heat = saved(folder / "f.nc", times | {"q": ("time", [4e3, 8e3, 2e3], {"units": "J", "cell_methods": "time: sum"})})
    gauge = saved(folder / "o.nc", times | {"T": ("time", [294.0, 295, 297], {"units": "K"})})
    return {
        "model": Heated(),
        "ensemble": {"size": 4},
        "filter": {"name": "etkf"},
        "time": TIME,
        "observations": {"file": gauge, "error": 0.5} | keys(gauge),
        "forcing": {"heat": {"file": heat, "hold": True, "scale": 1e-4, "units": "K/h"}},
    }


#: The members that the release a5f4c8b gives for each of these.
RELEASED = [23.28488089982894, 22.88818044176085, 22.67244909351649, 23.071446208098052]


@pytest.mark.parametrize(
    "keys",
    [
        lambda file: {"offset": -273.15},
        lambda file: {"scale": 1, "offset": -273.15},
        lambda file: {"file": [{"file": file, "offset": -273.15}]},
        lambda file: {"stations": {"A": {"offset": -273.15}}},
    ],
)
def test_released_experiments_that_convert_by_hand_keep_their_numbers(tmp_path, keys):
    assert pda.run_experiment(by_hand(tmp_path, keys)).members.ravel() == pytest.approx(RELEASED, rel=1e-12)
