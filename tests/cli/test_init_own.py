"""`pda init` on users' own files."""

import shutil
import subprocess
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from netCDF4 import Dataset

import pda
from pda.cli.init import EXAMPLES
from pda.cli.main import main
from pda.observations.readings import Readings
from pda.workflows.draft.scatter import error_keys
from tests.support import ROOT, data

RIVER = f"{EXAMPLES}/own_model/model.py:River"
HYMOD = f"{EXAMPLES}/hymod/model.py:Hymod"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*arguments, status=0, file="experiment.toml"):
    assert main(["init", *map(str, arguments)]) == status
    return tomllib.loads(Path(file).read_text()) if Path(file).exists() else None


def table(name, header, rows):
    Path(name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return name


def test_a_catchment_with_two_series_of_forcing_runs_from_another_folder():
    for name in ("gauge.csv", "weather.csv"):
        shutil.copy(EXAMPLES / "hymod" / name, name)
    files = ["--readings", "gauge.csv", "--forcing", "rain=weather.csv", "evaporation=weather.csv"]
    written = init("new/one", "--model", HYMOD, *files, "--set", "model.area=25", file="new/one/experiment.toml")
    assert written["time"] == {"unit": "days", "start": date(2024, 6, 1)}
    assert (written["observations"]["variable"], written["observations"]["file"]) == ("discharge", "../../gauge.csv")
    assert [(each["column"], each["hold"]) for each in written["forcing"].values()] == [
        ("rain", True),
        ("evaporation", True),
    ]
    assert list(written["parameters"]) == ["capacity", "exponent", "quick_rate", "quick_share", "slow_rate"]
    own = pda.build_model({"name": HYMOD, "area": 25})
    assert all(0 < keys["lower"] < getattr(own, name) < keys["upper"] for name, keys in written["parameters"].items())
    assert written["parameters"]["quick_share"]["upper"] == 1
    assert (written["filter"], written["output"]) == ({"name": "auto"}, {"free_run": True})
    assert pda.run_experiment("new/one/experiment.toml").summary["verdict"]["skill"] == "gain"


def test_one_file_that_holds_both_forcing_and_readings():
    file = data("hymod_catchment/hymod_input.csv")
    keys = ["model.area=1.783", "forcing.evaporation.column=TURC"]
    written = init(
        "--model", HYMOD, "--readings", file, "--forcing", f"rain={file}", f"evaporation={file}", "--set", *keys
    )
    assert written["forcing"]["rain"]["column"] == "rainfall[mm]"
    assert written["observations"]["columns"] == {"value": "Discharge[ls-1]"}
    assert 0 < written["observations"]["relative_error"] < 0.5


def test_a_long_table_under_other_headings_with_a_marker():
    rng = np.random.default_rng(0)
    rows = [
        (f"{1 + k // 24:02}.03.2024", f"{k % 24}:00", site, x, 5 + 0.01 * k + rng.normal(0, 0.2), 0)
        for k in range(330)
        for site, x in (("A", 1000), ("B", 3000))
    ]
    rows[7] = (*rows[7][:4], -9999, 1)
    written = init("--model", RIVER, "--readings", table("r.csv", "Datum,Uhrzeit,Site ID,x_m,NO3,QC flag", rows))
    own = written["observations"]
    assert own["columns"] == {"date": "Datum", "time": "Uhrzeit", "station": "Site ID", "x": "x_m", "value": "NO3"}
    assert (own["missing"], own["variable"], written["time"]["unit"]) == ([-9999], "concentration", "hours")
    assert own["error"] == pytest.approx(0.2, rel=0.2)


def test_a_wide_table_asks_for_places_or_finds_them_beside_it(capsys):
    table("r.csv", "t,Mill,Ford", [(60 * k, 5 + k % 2, 4 + k % 3) for k in range(1, 9)])
    assert init("--model", RIVER, "--readings", "r.csv", status=2)["observations"]["format"] == "wide"
    assert "do 'Mill', 'Ford' lie" in capsys.readouterr().err
    path = Path("experiment.toml")
    path.write_text(path.read_text().replace("# stations =", "stations ="))
    assert main(["run", "experiment.toml", "--check"]) == 0
    path.unlink()
    table("sites.csv", "name,easting", [("Mill", 2500), ("Ford", 5000)])
    assert init("--model", RIVER, "--readings", "r.csv")["observations"]["stations_columns"]["x"] == "easting"


def test_columns_x_y_and_z_of_a_state_with_no_grid():
    table("r.csv", "t,x,y,z", np.random.default_rng(0).normal(size=(9, 4)) * [0, 1, 1, 1] + np.arange(1, 10)[:, None])
    written = init("--model", "tests.support:Linear", "--readings", "r.csv")
    assert written["observations"]["stations"] == {"x": {"index": 0}, "y": {"index": 1}, "z": {"index": 2}}


def test_users_text_stays_text():
    heading, name = 'a \\ "b" \x1b[0m #\u2028[filter]', '~it\'s "a"\n[x].csv'
    table(name, 'time,x,"' + heading.replace('"', '""') + '"', [(60 * k, 500, k % 3) for k in range(1, 9)])
    own = init("--model", RIVER, "--readings", name)["observations"]
    assert (own["file"], own["columns"]["value"]) == (f"./{name}", heading)


def test_a_bmi_class_with_its_file_and_its_forcing():
    shutil.copy(ROOT / "tests/models/bmi/simulators.py", "taut.py")
    Path("taut.json").write_text("{}")
    table("r.csv", "time,index,h", [(k, 2, np.sin(k)) for k in range(1, 9)])
    table("push.csv", "time,N", [(0, 0), (10, 1)])
    written = init("--model", "taut.py:String", "--readings", "r.csv", "--forcing", "push=push.csv")
    assert written["parameters"] == {"damping": {"lower": 0.1, "upper": 0.9, "log": True}}
    model = written["model"]
    assert (model["name"], model["class"], model["config_file"]) == ("bmi", "taut.py:String", "taut.json")
    assert list(model["fields"]) == ["height"] and model["fields"]["height"]["spread"] > 0


def test_a_bmi_library_from_another_folder():
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "libbucket.so", ROOT / "drivers/benchmarks/bucket.c"], check=True)
    table("r.csv", "time,index,storage", [(k, 1, 10 + np.sin(k)) for k in range(1, 9)])
    table("rain.csv", "time,rain", [(k, k % 2) for k in range(11)])
    files = ["--readings", "r.csv", "--forcing", "rain=rain.csv"]
    model = init("new", "--model", "libbucket.so", *files, file="new/experiment.toml")["model"]
    assert (model["name"], model["library"], list(model["fields"])) == ("bmi", "../libbucket.so", ["storage"])


def test_a_constructors_numbers_are_only_offered_as_parameters():
    Path("m.py").write_text(
        "class M:\n    size = 1\n    def __init__(self, rate=-0.6, dx=2.0): pass\n"
        "    def initial(self, rng): return rng.normal(size=1)\n    def advance(self, state, t0, t1, rng): return state"
    )
    table("r.csv", "time,value", [(k, np.sin(k)) for k in range(1, 9)])
    assert not init("--model", "m.py:M", "--readings", "r.csv", "--set", "model.dx=1.0")["parameters"]
    text = Path("experiment.toml").read_text()
    assert "# rate = { lower = -1.8, upper = -0.2 }" in text and "# dx" not in text


def test_members_with_levels_and_two_quantities_that_get_an_error_each():
    rng, axes = np.random.default_rng(0), {"depth": [0, 20, 100], "lat": [50, 51], "lon": [3, 4, 5]}
    for member in range(4):
        with Dataset(f"m{member}.nc", "w") as file:
            for name, values in axes.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", (name,))[:] = values
            for name in ("temp", "salt", "u"):
                file.createVariable(name, "f4", tuple(axes))[:] = rng.normal(size=(3, 2, 3))
    rows = [("K1", 3.5, 50.5, z / 2, rng.normal(z, 0.5), rng.normal(35, 0.01)) for z in range(200)]
    table("ctd.csv", "Cast,Longitude,Latitude,depth_m,Temperature (C),salt", rows)
    written = init("--members", "m*.nc", "--readings", "ctd.csv", file="analysis.toml")
    assert written["members"] == {"file": "m*.nc", "variables": ["temp", "salt"]}
    assert [each["error"] for each in written["observations"]["file"]] == pytest.approx([0.5, 0.01], rel=0.25)
    assert main(["analyze", "analysis.toml", "--quiet"]) == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--model", RIVER], "give --readings"),
        (["--model", HYMOD, "--readings", "r.csv"], "--set model.area="),
        (["--model", RIVER, "--readings", "r.csv"], "--set observations.columns.value="),
        (["--model", RIVER, "--readings", "no.csv"], "no.csv"),
        (["--model", "no.py:A", "--readings", "r.csv"], "no.py does not exist"),
        (["--model", RIVER, "--readings", "r.csv", "--forcing", "r.csv"], "NAME=FILE"),
        (["--model", RIVER, "--readings", "r.csv", "--set", "time=3"], "time: it is a table"),
        (["--members", "m*.nc", "--readings", "r.csv"], "no file matches"),
    ],
)
def test_what_cannot_be_read_gets_one_message_and_no_file(arguments, words, capsys):
    table("r.csv", "time,x,a,b", [(1, 500, 3, 4), (2, 500, 5, 6)])
    assert init(*arguments, status=2) is None
    assert words in capsys.readouterr().err


def test_nothing_is_replaced():
    Path("experiment.toml").write_text("mine = 1")
    assert init("--model", RIVER, "--readings", EXAMPLES / "own_model/readings.csv", status=2) == {"mine": 1}


def test_the_error_of_a_curve_that_is_read_at_uneven_times():
    rng = np.random.default_rng(1)
    times = rng.uniform(0, 100, 4000)
    plain = Readings.of(4000, time=times, value=50 * np.sin(times / 5) + rng.normal(0, 0.7, 4000))
    assert error_keys(plain)[0] == pytest.approx({"error": 0.7}, rel=0.1)
    flow = Readings.of(4000, time=times, value=np.exp(3 * np.sin(times / 5)) * rng.normal(1, 0.05, 4000))
    assert error_keys(flow)[0]["relative_error"] == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(("first", "time"), [(-2, None), (1, None), (1990, {"start": 1990})])
def test_model_times_start_at_zero_unless_the_readings_lie_far_from_it(first, time):
    table("r.csv", "time,x,value", [(first + k, 500, k % 3) for k in range(9)])
    assert init("--model", RIVER, "--readings", "r.csv").get("time") == time


def test_readings_on_a_line_do_not_get_round_off_for_their_error():
    heads = np.round(20 + 0.01 * np.arange(30), 2)
    assert error_keys(Readings.of(30, time=np.arange(30.0), value=heads))[0]["error"] > 0.001
    heads[10] += 0.01
    assert error_keys(Readings.of(30, time=np.arange(30.0), value=heads))[0]["error"] > 0.001


def test_the_lines_that_are_offered_lead_to_a_calibrated_forecast():
    gauge = (EXAMPLES / "hymod/gauge.csv").read_text().splitlines(keepends=True)
    Path("gauge.csv").write_text("".join(gauge[:25]))
    forcing = [f"{name}={EXAMPLES}/hymod/weather.csv" for name in ("rain", "evaporation")]
    written = init("--model", HYMOD, "--readings", "gauge.csv", "--forcing", *forcing, "--set", "model.area=25")
    assert not {"forecast", "calibration"} & written.keys()
    text = Path("experiment.toml").read_text()
    Path("experiment.toml").write_text(text.replace("# forecast", "forecast").replace("# calibration", "calibration"))
    result = pda.run_experiment("experiment.toml", overrides={"ensemble.size": 8, "calibration.iterations": 2})
    assert [each["lead"] for each in result.summary["leads"]] == [1, 7]
    assert 8 < result.summary["calibration"]["until"] < 16
    assert "withhold" not in result.summary["verdict"]["skill_reason"]  # there is only one gauge
