"""Real programs as models: a compiled one, and small scripts that copy, edit or fail."""

import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import pda
from pda.cli.main import main
from pda.errors import InputError, RunError
from pda.models.couplings.external import External
from tests.models.bmi.test_bmi import is_running
from tests.support import finish, launch, start

GRID = {"h": {"nx": 3, "ny": 2}, "q": {}}
STATE = np.array([0.1, 1 / 3, -2e-300, 4, 5, 6, np.pi])
SHORT = {"ensemble.size": 8, "time.end": 3000.0, "output.free_run": False, "output.report": False}


def advance(folder, state=STATE, **keys):
    model = External(folder, **{"fields": GRID, "work_folder": "work", **keys})
    return model.advance(state.copy(), 60.0, 60.25, np.random.default_rng(0))


def shell(script):
    return ["sh", "-c", script]


@pytest.fixture(scope="module")
def projects(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    folder = tmp_path_factory.mktemp("two words; $x")
    for name in ("external", "own_model"):
        assert main(["init", name, str(folder / name)]) == 0
    subprocess.run(["cc", "-O2", "-o", "river", "river.c", "-lm"], cwd=folder / "external", check=True)
    return folder


def test_the_c_example_gives_the_result_of_the_same_model_in_python(projects):
    compiled, python = (pda.run_experiment(projects / name, overrides=SHORT) for name in ("external", "own_model"))
    assert_allclose(compiled.members, python.members, rtol=1e-9)
    assert_allclose(compiled["analysis/concentration_mean"], python["analysis/concentration_mean"], rtol=1e-9)


def test_the_example_finds_the_speed_that_made_its_readings(projects):
    result = pda.run_experiment(projects / "own_model")
    assert result.members[:, -1].mean() == pytest.approx(0.65, rel=0.1)


def test_the_c_example_gives_the_same_bits_on_one_rank_and_three(projects):
    settings = [f"{key}={str(value).lower()}" for key, value in SHORT.items()]
    for ranks in (1, 3):
        launch(
            "-m", "pda.run", projects / "external", "--out", projects / f"on{ranks}", "--set", *settings, ranks=ranks
        )
    assert (projects / "on1/result.nc").read_bytes() == (projects / "on3/result.nc").read_bytes()


@pytest.mark.parametrize("suffix", ["txt", "npy", "nc", "h5"])
def test_a_state_survives_each_format_bit_for_bit(tmp_path, suffix):
    names = {"input": f"in.{suffix}", "output": f"out/a b.{suffix}"}
    assert_array_equal(advance(tmp_path, command=["cp", "{input}", "{output}"], **names), STATE)
    assert not list((tmp_path / "work").iterdir())


def test_other_tools_read_the_state_and_the_settings(tmp_path):
    for suffix in ("nc", "h5", "npy", "txt"):
        command = ["cp", "{input}", "{settings}", "{folder}"]
        advance(tmp_path, command=command, input=f"s.{suffix}", output=f"s.{suffix}", settings={"n": 0.03, "k": 2})
    with xarray.open_dataset(tmp_path / "s.nc") as state, xarray.open_dataset(tmp_path / "settings.nc") as settings:
        assert (state["h"][1, 0], state["q"], settings["n"]) == (4, np.pi, 0.03)
    with h5py.File(tmp_path / "s.h5") as state, h5py.File(tmp_path / "settings.h5") as settings:
        assert (state["h"][1, 0], settings["k"][()]) == (4, 2)
    assert np.load(tmp_path / "settings.npy").tolist() == [0.03, 2]
    assert (tmp_path / "settings.txt").read_text() == "n 0.03\nk 2\n"


def test_templates_copies_and_the_environment_reach_the_program(tmp_path):
    (tmp_path / "run.nml").write_text("{t0} {t1} {duration} {n} # {{n}} ${HOME}\n")
    (tmp_path / "data").mkdir()
    (tmp_path / "data/more").write_text("1.5D+01, 2.5-100\n")
    keys = {"templates": ["run.nml"], "copies": ["data"], "settings": {"n": 0.03}, "environment": {"LAST": "7"}}
    state = advance(tmp_path, command=shell("cat run.nml data/more > {output}; echo $LAST >> {output}"), **keys)
    assert state.tolist() == [60, 60.25, 0.25, 0.03, 15, 2.5e-100, 7]


def test_no_shell_reads_the_arguments(tmp_path):
    words = ["a; touch b", "$(touch c)", "*", "> d"]
    script = f"import sys, shutil; assert sys.argv[1:] == {words}; shutil.copy('input.txt', 'output.txt')"
    assert_array_equal(advance(tmp_path, command=[sys.executable, "-I", "-S", "-c", script, *words]), STATE)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_restart_file_keeps_its_other_variables_and_its_fill_values(tmp_path, engine):
    restart = xarray.Dataset(
        {"h": (("t", "y", "x"), [[[1, 2, np.nan], [4, 5, 6]]]), "q": 7.0, "bed": ("x", [8, 9, 10])}
    )
    restart.to_netcdf(tmp_path / "start.nc", engine=engine, unlimited_dims=[], encoding={"h": {"_FillValue": -1}})
    keys = {"initial_file": str(tmp_path / "start.nc"), "input": "r.nc", "output": "r.nc"}
    model = External(tmp_path, command=["cp", "r.nc", "{folder}"], fields=GRID, **keys)
    state = model.initial(np.random.default_rng(0))
    assert (state.tolist(), model.fields[0].mask[0].tolist()) == ([1, 2, 0, 4, 5, 6, 7], [True, True, False])
    assert model.advance(state * 2, 0, 1, np.random.default_rng(0)).tolist() == [2, 4, 0, 8, 10, 12, 14]
    with xarray.open_dataset(tmp_path / "r.nc") as seen:
        xarray.testing.assert_equal(seen, restart.assign(h=restart.h * 2, q=14.0))


def test_a_program_may_draw_the_members(tmp_path):
    model = External(tmp_path, command=["true"], initial_command=shell("echo {seed} > {output}"), fields={"q": {}})
    first, again, other = (model.initial(np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo no mesh >&2; exit 3", "exit status 3. It last wrote: 'no mesh'"),
        ("kill -SEGV $$", "killed by signal 11"),
        ("cat", "did not write output.txt"),
        ("echo 1 2 > {output}", "holds 2 values, but model.fields has 7"),
        ("echo '*****' > {output}", r"'\*+', which is not a number"),
        ("echo 1 2 3 4 5 6 NaN > {output}", "not finite"),
    ],
)
def test_a_failure_names_its_cause_and_keeps_its_folder(tmp_path, script, message):
    with pytest.raises(RunError, match=message) as failure:
        advance(tmp_path, command=shell(script))
    kept = Path(re.search("kept in (.*)", str(failure.value))[1])
    assert (kept / "program.log").exists()
    assert_array_equal(np.loadtxt(kept / "input.txt"), STATE)


def test_a_timeout_ends_the_program_and_what_it_started(tmp_path):
    with pytest.raises(RunError, match="model.timeout = 1 s"):
        advance(tmp_path, command=shell("sleep 600 & echo $! > '{folder}/child'; wait"), timeout=1)
    try:
        child = psutil.Process(int((tmp_path / "child").read_text()))
        psutil.wait_procs([child], timeout=2)
        assert child.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        pass


def test_a_schedulers_warning_does_not_reach_the_program_or_what_it_starts(tmp_path):
    script = "echo >> '{folder}/runs'; sh -c 'kill -USR1 0; cp {input} {output}'"
    assert_array_equal(advance(tmp_path, command=shell(script)), STATE)
    assert (tmp_path / "runs").read_text() == "\n"


@pytest.mark.parametrize("ending", ["kill -TERM $$", "kill -USR1 $PPID; sleep 0.2; exit 1"])
def test_a_run_that_a_signal_to_the_job_cut_short_is_made_again(tmp_path, ending):
    script = f"if mkdir '{{folder}}/first'; then {ending}; fi; cp {{input}} {{output}}"
    before = signal.signal(signal.SIGUSR1, handler := lambda *_: None)
    try:
        assert_array_equal(advance(tmp_path, command=shell(script)), STATE)
    finally:
        assert signal.signal(signal.SIGUSR1, before) is handler
    assert not list((tmp_path / "work").iterdir())


def test_a_launchers_variables_are_kept_from_the_program_unless_it_asks(tmp_path, monkeypatch):
    names = ["OMPI_MCA_pmix", "PMI_FD", "PMIX_RANK", "SLURM_PROCID", "HYDRA_CONTROL_FD", "SLURM_TMPDIR", "MY_OWN"]
    for name in names:
        monkeypatch.setenv(name, "1")
    advance(tmp_path, command=shell("env > '{folder}/env'; cp {input} {output}"), keep_environment=["SLURM_TMP*"])
    assert [name for name in names if f"{name}=1" in (tmp_path / "env").read_text().split()] == names[-2:]


@pytest.mark.parametrize("key", ["templates", "copies"])
def test_a_restart_refuses_a_changed_file_of_the_program(tmp_path, key):
    (file := tmp_path / "rate.nml").write_text("1")
    model = {"name": "external", "command": ["cp", "{input}", "{output}"], "fields": {"q": {}}, key: [str(file)]}
    case = {"model": model, "ensemble": {"size": 2}, "time": {"end": 1}, "output": {"report": False}}
    case["twin"] = {"every": 1.0, "error": 1.0}
    pda.run_experiment(case, tmp_path / "out")
    assert pda.run_experiment(case, tmp_path / "out", resume=True, overrides={"time.end": 2}).finished
    file.write_text("2")
    with pytest.raises(InputError, match=rf"model.{key}\[rate.nml\]"):
        pda.run_experiment(case, tmp_path / "out", resume=True, overrides={"time.end": 3})


def test_the_last_record_of_a_packed_restart_file_is_written_and_clipping_is_told(tmp_path, caplog):
    packing = {"q": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32768}}
    xarray.Dataset({"q": (("t", "x"), [[1.0, 2], [3, 4]])}).to_netcdf(tmp_path / "start.nc", encoding=packing)
    keys = {"initial_file": str(tmp_path / "start.nc"), "input": "r.nc", "output": "r.nc", "fields": {"q": {"nx": 2}}}
    assert_allclose(advance(tmp_path, np.array([5.0, 40]), command=["true"], **keys), [5, 32.767])
    assert "did not fit" in caplog.text


def test_a_setting_that_is_estimated_as_a_field_reaches_the_program_as_a_file():
    model = {"name": "external", "command": ["cp", "{n}", "{output}"], "fields": {"h": {"nx": 3, "ny": 2}}}
    case = {"model": model | {"settings": {"n": 0.03}}, "parameters": {"n": {"spread": 0.01, "length": 2.0}}}
    members = pda.run_experiment(case | {"ensemble": {"size": 2}, "time": {"end": 1}}).members
    assert_array_equal(members[:, :6], members[:, 6:])
    assert len(np.unique(members)) == 12


def test_a_member_whose_program_fails_is_replaced(tmp_path):
    np.save(tmp_path / "members.npy", [[1.0], [2.0], [3.0], [-4.0]])
    command = shell("! grep -q - {input} && cp {input} {output}")
    model = {"name": "external", "command": command, "fields": {"q": {}}, "work_folder": str(tmp_path)}
    result = pda.run_experiment({"model": model, "ensemble": {"file": tmp_path / "members.npy"}, "time": {"end": 1}})
    assert (result.summary["failed_members"], result.members.min()) == (1, 1)
    assert len(list(tmp_path.glob("pda-member-*/program.log"))) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"command": "./river in out"}, "model.command: .*a list of arguments"),
        ({"command": ["./river"]}, "model.command: .*not found"),
        ({"command": ["cp", "{imput}"]}, "Did you mean 'input'"),
        ({"input": "../state.nc"}, "model.input: .*inside the member's working folder"),
        ({"settings": {"seed": 1}}, "model.settings.seed: this name is taken"),
        ({"fields": {"h": {"size": 3, "dx": 2}}}, "dx needs nx"),
        ({"copies": ["mesh.dat"]}, "model.copies: .*does not exist"),
        ({"timout": 3}, "Did you mean 'timeout'"),
    ],
)
def test_a_mistake_is_found_before_anything_runs(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        External(tmp_path, **{"command": ["true"], "fields": GRID, **keys})


def test_markers_in_the_first_file_are_masked_and_given_back_and_later_ones_fail(tmp_path):
    np.savetxt(tmp_path / "start.txt", [1, -9999, 3, 1e30, 5, 6, 7])
    keys = {"initial_file": str(tmp_path / "start.txt")}
    copy = shell("cp {input} {output}; cp {input} {folder}/seen.txt")
    assert_array_equal(advance(tmp_path, np.arange(7.0), command=copy, **keys), [0, 0, 2, 0, 4, 5, 6])
    assert_array_equal(np.loadtxt(tmp_path / "seen.txt"), [0, -9999, 2, 1e30, 4, 5, 6])
    dry = shell("echo 1 2 3 4 5 6 -9999 > {output}")
    with pytest.raises(RunError, match="gave -9999 for 1 value.*'q'"):
        advance(tmp_path, command=dry, **keys)
    assert advance(tmp_path, command=dry, fields={**GRID, "q": {"absent": []}})[-1] == -9999


def test_a_hung_program_and_its_children_end_when_pda_is_killed(tmp_path):
    command = shell("sleep 1000 & touch {folder}/hung; wait")
    model = f"External({str(tmp_path)!r}, command={command!r}, fields={GRID!r}, work_folder='work')"
    imports = "import numpy as np; from pda.models.couplings.external import External"
    run = start("-c", f"{imports}; {model}.advance(np.zeros(7), 0, 1, np.random.default_rng())")
    while not (tmp_path / "hung").exists():
        assert run.poll() is None, run.communicate()
        time.sleep(0.05)
    others = psutil.Process(run.pid).children(recursive=True)
    assert len(others) == 3
    run.kill()
    finish(run, -signal.SIGKILL)
    deadline = time.monotonic() + 60
    while left := list(filter(is_running, others)):
        assert time.monotonic() < deadline, left
        time.sleep(0.05)


@pytest.mark.parametrize("first", [(("y", "x"), "m"), (("x", "y"), "cm")])
@pytest.mark.parametrize("written", [(("y", "x"), "mm"), (("x", "y"), "m"), (("x", "y"), None)])
def test_a_files_units_and_order_of_axes_are_honoured_both_ways(tmp_path, first, written):
    def save(name, values, dims, units, stated=True):
        metres = xarray.DataArray(values, dims=("y", "x")).transpose(*dims)
        scaled = metres * {"m": 1, "cm": 100, "mm": 1000}[units]
        scaled.assign_attrs({"units": units} if stated else {}).to_dataset(name="h").to_netcdf(tmp_path / name)
        return scaled.values

    plane = np.arange(9.0).reshape(3, 3)
    save("start.nc", plane, *first)
    save("out.nc", plane + 1, written[0], written[1] or first[1], stated=bool(written[1]))
    keys = {"input": "in.nc", "output": "out.nc", "initial_file": str(tmp_path / "start.nc")}
    keys |= {
        "command": shell("cp {input} {folder}; cp {folder}/out.nc ."),
        "fields": {"h": {"nx": 3, "ny": 3, "units": "m"}},
    }
    assert_allclose(External(tmp_path, **keys).initial(np.random.default_rng(0)), plane.ravel())
    assert_allclose(advance(tmp_path, 2 * plane.ravel(), **keys), plane.ravel() + 1)
    assert_allclose(xarray.load_dataset(tmp_path / "in.nc")["h"], save("wanted.nc", 2 * plane, *first))


def test_units_and_places_that_contradict_the_keys_are_told(tmp_path, caplog):
    line = xarray.Dataset({"h": ("x", [1.0, 2.0], {"units": "cm"})}, {"x": [5200.0, 5100.0]})
    line.to_netcdf(tmp_path / "a.nc")
    keys = {"command": shell("cp {folder}/a.nc ."), "output": "a.nc", "crs": "EPSG:32632"}
    with pytest.raises(RunError, match="is in 'cm', and its input was in 'm'"):
        advance(tmp_path, np.ones(2), fields={"h": {"nx": 2, "units": "m"}}, **keys | {"crs": None})
    with pytest.raises(InputError, match="cannot be converted"):
        External(
            tmp_path, fields={"h": {"nx": 2, "units": "K"}}, initial_file=str(tmp_path / "a.nc"), **keys | {"crs": None}
        )
    (field,) = External(tmp_path, fields={"h": {"nx": 2, "ny": 1}}, initial_file=str(tmp_path / "a.nc"), **keys).fields
    assert (field.units, field.grid.crs) == ("cm", "EPSG:32632")
    assert "runs from 5200 to 5100" in caplog.text
