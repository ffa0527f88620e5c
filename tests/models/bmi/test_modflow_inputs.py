"""MODFLOW 6 on a closed aquifer of nine cells, whose head rises by ten times the recharge.

LIBMF6 names another version's library to try.
"""

import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pda
from pda.models.couplings.bmi.model import Bmi
from tests.models.bmi.test_modflow import installed  # noqa: F401

LIBRARY = os.environ.get("LIBMF6", "libmf6.so")
SIZES = "BEGIN DIMENSIONS;NLAY {};NROW 3;NCOL 3;END DIMENSIONS;"
DIS = "BEGIN OPTIONS;LENGTH_UNITS meters;END OPTIONS;" + SIZES + "BEGIN GRIDDATA;DELR;CONSTANT 10;DELC;CONSTANT 10;"
LAYERS = "TOP;INTERNAL;100 100 100;110 110 110;120 120 120;BOTM LAYERED;CONSTANT 80;CONSTANT 40;"
STORAGE = "BEGIN GRIDDATA;ICONVERT;CONSTANT 0;SS;CONSTANT 0.01;END GRIDDATA;"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).write_text(text.replace(";", "\n") + "\n")


def period(number, text):
    return f"BEGIN PERIOD {number};{text};END PERIOD;"


def recharge(*rates, options=""):
    periods = (period(number, f"RECHARGE;CONSTANT {rate}") for number, rate in enumerate(rates, 1))
    return f"BEGIN OPTIONS;READASARRAYS;{options};END OPTIONS;" + "".join(periods)


def vertices(layers, data):
    corners = ";".join(f"{k + 1} {10 * (k % 4)} {30 - 10 * (k // 4)}" for k in range(16))
    firsts = [(k + k // 3 + 1, 10 * (k % 3) + 5, 25 - 10 * (k // 3)) for k in range(9)]
    cells = ";".join(f"{k} {x} {y} 4 {v} {v + 1} {v + 5} {v + 4}" for k, (v, x, y) in enumerate(firsts, 1))
    sizes = f"BEGIN DIMENSIONS;NLAY {layers};NCPL 9;NVERT 16;END DIMENSIONS;BEGIN GRIDDATA;{data}END GRIDDATA;"
    return f"{sizes}BEGIN VERTICES;{corners};END VERTICES;BEGIN CELL2D;{cells};END CELL2D"


def aquifer(periods=("5 5 1", "5 5 1"), date="", **packages):
    grid = {} if "disv" in packages else {"dis": DIS.format(1) + "TOP;CONSTANT 0;BOTM;CONSTANT -10;END GRIDDATA"}
    packages = {
        **grid,
        "ic": "BEGIN GRIDDATA;STRT;CONSTANT 70;END GRIDDATA",
        "npf": "BEGIN GRIDDATA;ICELLTYPE;CONSTANT 0;K;CONSTANT 0.01;END GRIDDATA",
        "sto": STORAGE + period(1, "TRANSIENT"),
        **packages,
    }
    for kind, text in packages.items():
        write(f"a.{kind}", text)
    listed = ";".join(f"{kind.upper()}6 a.{kind} {kind}" for kind in packages)
    write("a.nam", f"BEGIN OPTIONS;LIST a.lst;END OPTIONS;BEGIN PACKAGES;{listed};END PACKAGES")
    write("a.ims", "BEGIN NONLINEAR;OUTER_DVCLOSE 1e-8;END NONLINEAR;BEGIN LINEAR;INNER_DVCLOSE 1e-9;END LINEAR")
    clock = f"BEGIN OPTIONS;TIME_UNITS days;{date and f'START_DATE_TIME {date}'};END OPTIONS;"
    steps = f"BEGIN PERIODDATA;{';'.join(periods)};END PERIODDATA"
    write("a.tdis", f"{clock}BEGIN DIMENSIONS;NPER {len(periods)};END DIMENSIONS;{steps}")
    parts = "BEGIN TIMING;TDIS6 a.tdis;END TIMING;BEGIN MODELS;GWF6 a.nam a;END MODELS;BEGIN EXCHANGES;END EXCHANGES;"
    write("mfsim.nam", f"BEGIN OPTIONS;END OPTIONS;{parts}BEGIN SOLUTIONGROUP 1;IMS6 a.ims a;END SOLUTIONGROUP")


def run(readings="time,x,y,value;2,15,15,70", out=None, resume=False, **keys):
    write("r.csv", readings)
    model = {"name": "bmi", "library": LIBRARY, "config_file": "mfsim.nam", "fields": {"head": {"variable": "A/X"}}}
    case = {
        "model": model,
        "ensemble": {"size": 2},
        "filter": {"name": "none"},
        "observations": {"file": "r.csv", "error": 1e4},
        "output": {"report": False},
    }
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    return pda.run_experiment(case, out, overrides=overrides, resume=resume)


def rain(value, units="m/d"):
    write("f.csv", f"time,rain ({units});0,{value};10,{value}")
    table = {"file": "f.csv", "column": f"rain ({units})"}
    return {"forcing": {"rain": table}, "model__forcing": {"rain": "A/RCH/RECHARGE"}}


def test_a_parameter_on_a_stress_is_centred_on_the_files_value_or_asks_for_a_mean():
    wells = "BEGIN DIMENSIONS;MAXBOUND 3;END DIMENSIONS;" + period(2, "1 1 1 -4")
    aquifer(rch=recharge(0.01), wel=wells)
    settings = {"rain": {"variable": "A/RCH/RECHARGE"}, "well": {"variable": "A/WEL/Q"}}
    keys = {"model__settings": settings, "parameters": {"rain": {"spread": 1e-9, "units": "mm/d"}}}
    assert_allclose(run(**keys, parameters__well={"spread": 1e-9}).members[0], [*[70.2] * 9, 10, -4], atol=1e-6)
    with pytest.raises(pda.InputError, match="model.settings.rain.at_start"):
        run(**keys, model__settings__rain__at_start=True)
    aquifer(rch=recharge(0.01, 0.02), wel=wells)
    with pytest.raises(pda.InputError, match="parameters.rain.*changes from one stress period.*give a mean"):
        run(**keys)


@pytest.mark.parametrize(
    ("date", "start", "days"),
    [
        ("2020-01-01T00:00:00", None, 7),
        ("'2020-1-2 2:00+02:00'", None, 6),
        ("2020-01-01", "2020-01-04", 7),
        ("1970-01-01t00:00:00", "2020-01-04", 4),
        ("1/2/2020", None, None),
    ],
)
def test_dated_readings_lie_on_its_own_calendar(date, start, days):
    aquifer(date=date, rch=recharge(0.01))
    readings = "time,x,y,value;2020-01-07,15,15,70;2020-01-08,15,15,70"
    if days is None:
        with pytest.raises(pda.InputError, match="time.start.*1/2/2020"):
            run(readings)
    else:
        assert_allclose(run(readings, time__start=start).members, 70 + 0.1 * days)


@pytest.mark.parametrize("grid", ["dis", "turned", "disv"])
def test_a_depth_counts_from_the_land_surface(grid):
    text = DIS.format(2) + LAYERS + "END GRIDDATA" if grid != "disv" else vertices(2, LAYERS)
    if grid == "turned":  # by a full turn, so that the places stay
        grid, text = "dis", text.replace("meters;", "meters;ANGROT 360;")
    heads = "BEGIN GRIDDATA;STRT LAYERED;CONSTANT 1;CONSTANT 2;END GRIDDATA"
    aquifer(**{grid: text}, ic=heads, npf="BEGIN GRIDDATA;ICELLTYPE;CONSTANT 0;K;CONSTANT 1e-12;END GRIDDATA")
    result = run("time,x,y,depth,value;1,15,15,15,0;1,15,15,50,0;1,15,5,40,0")  # the centres: 95 and 60, 100 and 60
    assert_allclose(np.sort(result["observations/forecast_mean"]), [1, 1.5, 2], atol=1e-6)


def test_a_field_of_conductivity_on_a_vertex_grid_skips_the_cells_taken_out():
    flow = "BEGIN GRIDDATA;ICELLTYPE;CONSTANT 0;K;OPEN/CLOSE k.txt;END GRIDDATA"
    aquifer(disv=vertices(1, "TOP;CONSTANT 0;BOTM;CONSTANT -10;IDOMAIN;INTERNAL;1 0 1 1 1 1 1 1 1;"), npf=flow)
    np.savetxt("k.txt", np.arange(1, 10))
    settings = {"k": {"written_to": "k.txt"}}
    result = run(model__settings=settings, parameters={"k": {"spread": 1e-9, "log": True, "length": 20.0}})
    assert_allclose(result.members[0, 8:], [1, 3, 4, 5, 6, 7, 8, 9], rtol=1e-6)
    fields = {"head": {"variable": "A/X"}, "seen": {"variable": "A/NPF/K11"}}
    model = Bmi(library=LIBRARY, config_file="mfsim.nam", fields=fields, settings=settings)
    try:
        assert model.launch({"k": np.arange(11.0, 19.0)}).state[8:].tolist() == list(range(11, 19))
    finally:
        model.close()


def test_periods_of_no_length_are_solved_and_the_first_gives_the_first_state():
    storage = STORAGE + "".join(period(k + 1, ("STEADY-STATE", "TRANSIENT")[k % 2]) for k in range(4))
    river = "BEGIN DIMENSIONS;MAXBOUND 1;END DIMENSIONS;" + period(1, "1 1 1 50") + period(3, "1 1 1 30")
    aquifer(("0 1 1", "2 2 1", "0 1 1", "2 2 1"), sto=storage, chd=river, rch=recharge(0))
    readings = "time,x,y,value;0,15,15,0;2,15,15,0;3,15,15,0"
    assert_allclose(run(readings)["observations/forecast_mean"], [50, 50, 30], atol=1e-5)
    result = run(
        readings,
        parameters={"stage": {"spread": 1.0, "mean": 40.0}},
        model__settings={"stage": {"variable": "A/CHD/HEAD"}},
    )
    assert_allclose(result["observations/forecast_mean"], result.members[:, -1].mean(), atol=1e-5)
    assert_allclose(run(**rain(0)).members, 50, atol=1e-5)
    with pytest.raises(pda.InputError, match="of length 0"):
        run(readings, **rain(0))


def test_its_old_outputs_are_not_its_inputs():
    aquifer(
        oc="BEGIN OPTIONS;head fileout 'out put/a.hds';END OPTIONS;" + period(1, "SAVE HEAD ALL"), rch=recharge(0.01)
    )
    Path("out put").mkdir()
    Path("out put/a.hds").write_bytes(bytes(100)), write("a.lst", "old")
    run(out="o")
    Path("out put/a.hds").unlink(), write("a.lst", "new")
    assert_allclose(run(out="o", resume=True, time__end=4).members, 70.4)


def test_converted_forcing_takes_the_place_of_a_time_series():
    times = "".join(f"BEGIN TIME {time};CONSTANT 0.01;END TIME;" for time in (0, 100))
    write("r.tas", f"BEGIN ATTRIBUTES;NAME wet;METHOD stepwise;END ATTRIBUTES;{times}")
    write(
        "w.ts", "BEGIN ATTRIBUTES;NAME q;METHOD stepwise;END ATTRIBUTES;BEGIN TIMESERIES;0 0;1 90;100 90;END TIMESERIES"
    )
    wells = "BEGIN OPTIONS;TS6 FILEIN w.ts;END OPTIONS;BEGIN DIMENSIONS;MAXBOUND 1;END DIMENSIONS;" + period(
        1, "1 2 2 q"
    )
    series = "BEGIN OPTIONS;READASARRAYS;TAS6 FILEIN r.tas;END OPTIONS;" + period(1, "RECHARGE TIMEARRAYSERIES wet")
    aquifer(rch=series, wel=wells)
    assert run(**rain(30, "mm/d")).members.mean() == pytest.approx(70 + 0.6 + 1)  # the well's series still counts


def test_a_value_that_it_overwrites_is_refused():
    write("w.ts", "BEGIN ATTRIBUTES;NAME q;METHOD stepwise;END ATTRIBUTES;BEGIN TIMESERIES;0 -1;100 -1;END TIMESERIES")
    well = "BEGIN OPTIONS;TS6 FILEIN w.ts;END OPTIONS;BEGIN DIMENSIONS;NMAWWELLS 1;END DIMENSIONS;"
    well += "BEGIN PACKAGEDATA;1 0.1 -10 70 THIEM 1;END PACKAGEDATA;"
    aquifer(maw=well + "BEGIN CONNECTIONDATA;1 1 1 2 2 0 -10 0 0;END CONNECTIONDATA;" + period(1, "1 RATE q"))
    with pytest.raises(pda.InputError, match="overwrote.*A/MAW/RATE.*time series"):
        run("time,index,value;1,0,70", model__settings={"rate": {"variable": "A/MAW/RATE", "value": -2.0}})
