"""Programs that keep state in files. With PDA_REQUIRE_RAVEN=1, the absence of the real Raven is a failure."""

import csv
import json
import logging
import os
import subprocess
import sys
import tomllib

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pda
from pda.cli.main import main
from pda.errors import InputError, RunError
from pda.models.couplings.external import External, restart
from tests.own_models import as_arguments
from tests.support import launch

# warm.bin holds a store that feeds x, the time at which it was left, and the member's first x, which it shows as
# `origin`. A run that finds a file of another time fails. The files differ in length, and are not all text.
LAKE = r"""
read -r x < input.txt
if [ -e warm.bin ]; then read -r store time origin < warm.bin; else store=0 time=0 origin=$x; fi
[ "$time" = "$1" ] || exit 9
awk -v x="$x" -v store="$store" -v origin="$origin" -v t0="$1" -v t1="$2" -v seed="$3" -v bad="$BAD" 'BEGIN {
    if (t1 == 2 && seed % 100 < bad + 0) exit 3
    for (t = t0; t < t1; t++) { next_x = 0.5 * x + store; store = 0.8 * store + 0.3 * sin(x); x = next_x }
    printf "%.17g\n%s\n", x, origin > "output.txt"
    printf "%.17g %s %s\n%" (1 + seed % 50) "s", store, t1, origin, "" > "warm.bin"
}' && printf '\377\0\370\177' >> warm.bin
"""
VALUES, ERROR, SIZE = [0.4, 0.9, 0.2, 0.7, 1.1], 0.3, 5
FIRST = np.random.default_rng(0).normal(0.5, 1.0, SIZE)


def lake(folder, days=5, method="etkf", **tables):
    (folder / "lake.sh").write_text(LAKE)
    np.save(folder / "members.npy", np.column_stack([FIRST, FIRST]))
    rows = "".join(f"{day + 1},gauge,0,{value}\n" for day, value in enumerate(VALUES[:days]))
    (folder / "readings.csv").write_text("time,station,index,value\n" + rows)
    model = {"name": "external", "command": ["sh", str(folder / "lake.sh"), "{t0}", "{t1}", "{seed}"]}
    model |= {"fields": {"x": {}, "origin": {}}, "restart_files": ["warm.*"], "work_folder": str(folder / "work")}
    return {
        "model": model,
        "ensemble": {"file": str(folder / "members.npy")},
        "observations": {"file": str(folder / "readings.csv"), "error": ERROR},
        "filter": {"name": method} if isinstance(method, str) else method,
        "output": {"report": False, "ensemble": True},
        **tables,
    }


def day(x, store):
    return 0.5 * x + store, 0.8 * store + 0.3 * np.sin(x)


def by_hand():
    """Each day's analysis mean, and the mean of its forecast for two days on. The update is the ETKF's."""
    x, store, means, ahead = FIRST, np.zeros(SIZE), [], []
    for value in VALUES:
        x, store = day(x, store)
        kept = ERROR**2 / (ERROR**2 + x.var(ddof=1))
        x = value + kept * (x.mean() - value) + np.sqrt(kept) * (x - x.mean())
        means.append(x.mean())
        ahead.append(day(*day(x, store))[0].mean())
    return means, ahead


def test_a_run_with_leads_equals_a_loop_by_hand_through_a_resume_on_other_ranks(tmp_path):
    tables = {"forecast": {"leads": [2.0]}}
    pda.run_experiment(lake(tmp_path, 3, **tables), tmp_path / "out")
    experiment = lake(tmp_path, 5, parallel={"concurrent": 1}, **tables)
    launch(*as_arguments(experiment, tmp_path), "--out", tmp_path / "out", "--resume", ranks=3)
    means, ahead = by_hand()
    with h5py.File(tmp_path / "out/result.nc") as result:
        assert_allclose(result["analysis/x_mean"][()].ravel(), means, rtol=0, atol=1e-12)
        assert_allclose(result["leads/mean"][()], ahead[:3], rtol=0, atol=1e-12)
    with open(tmp_path / "out/forecast.csv") as file:
        assert float(list(csv.DictReader(file))[-1]["mean"]) == pytest.approx(ahead[-1], rel=1e-5)
    pda.run_experiment(experiment, tmp_path / "whole", overrides={"parallel.concurrent": 3})
    assert (tmp_path / "out/result.nc").read_bytes() == (tmp_path / "whole/result.nc").read_bytes()
    assert not list((tmp_path / "work").iterdir())


def test_a_lent_member_takes_its_files_along_and_brings_the_new_ones_back(tmp_path):
    """The first rank's programs are slow, so the other takes some."""
    experiment = lake(tmp_path, 3)
    experiment["model"]["keep_environment"] = ["PMI_RANK", "OMPI_COMM_WORLD_RANK"]
    (tmp_path / "lake.sh").write_text('[ "$PMI_RANK$OMPI_COMM_WORLD_RANK" != 0 ] || sleep 0.3' + LAKE)
    launch(*as_arguments(experiment, tmp_path), "--out", tmp_path / "out", ranks=2)
    assert json.loads((tmp_path / "out/summary.json").read_text())["seconds"]["members_borrowed"] > 0
    with h5py.File(tmp_path / "out/result.nc") as result:
        assert_allclose(result["analysis/x_mean"][()].ravel(), by_hand()[0][:3], rtol=0, atol=1e-12)


def test_a_resampled_member_has_its_parents_files(tmp_path):
    """With no noise, a particle is the free run of the member that its file says it began as."""
    experiment = lake(tmp_path, method={"name": "sir", "resample_below": 1.0, "jitter": 0.0})
    x, origin = pda.run_experiment(experiment).members.T
    expected = origin, np.zeros(SIZE)
    for _ in VALUES:
        expected = day(*expected)
    assert len(set(origin)) < SIZE
    assert_allclose(x, expected[0], rtol=0, atol=1e-12)


def test_a_failed_members_replacement_has_a_survivors_files(tmp_path):
    experiment = lake(tmp_path, 3, "none", failures={"max_share": 0.9})
    result = pda.run_experiment(experiment, overrides={"model.environment": {"BAD": "40"}})
    failed = [each["member"] for each in result.summary["failures"]]
    assert failed and {each["time"] for each in result.summary["failures"]} == {2.0}
    assert set(result.members[:, 1]) == set(np.delete(FIRST, failed))


@pytest.mark.parametrize(
    "tables",
    [
        {"filter": {"name": "ienkf", "iterations": 2}},
        {"filter": {"name": "auto"}, "forecast": {"leads": [1.0]}},
        {"filter": {"name": "mlef"}},
        {"calibration": {"iterations": 2}},
        {"observations": {}, "twin": {"every": 1.0, "error": 0.3}, "time": {"end": 3.0}},
    ],
    ids=["ienkf", "auto", "mlef", "calibration", "twin"],
)
def test_every_further_run_finds_the_files_of_its_own_start(tmp_path, tables):
    summary = pda.run_experiment(lake(tmp_path, 3, **tables)).summary
    assert (summary["status"], summary["failed_members"]) == ("finished", 0)
    assert not list((tmp_path / "work").iterdir()), "a run that fails leaves its folder"


def test_a_missing_restart_file_ends_the_run_with_its_name_and_the_mended_program_goes_on(tmp_path):
    experiment = lake(tmp_path, checkpoint={"every": 1})
    (tmp_path / "lake.sh").write_text(LAKE + '[ "$2" != 3 ] || mv warm.bin worm.bin')
    with pytest.raises(RunError, match=r"5 of 5 members.*did not leave warm\.\*, which model.restart_files.*kept in"):
        pda.run_experiment(experiment, tmp_path / "out")
    (tmp_path / "lake.sh").write_text(LAKE)
    result = pda.run_experiment(experiment, tmp_path / "out", resume=True)
    assert result.members[:, 0].mean() == pytest.approx(by_hand()[0][-1], abs=1e-12)


def free(folder, script, **keys):
    model = {"name": "external", "command": ["sh", "-c", script], "fields": {"q": {}}, "work_folder": str(folder)}
    times = {"end": 3.0, "forecast_every": 1.0}
    return pda.run_experiment({"model": model | keys, "ensemble": {"size": 2}, "time": times}).members[:, 0]


def test_the_first_run_finds_what_the_initial_command_left(tmp_path):
    start = ["sh", "-c", "echo {seed} > {output}; echo {seed} > seed"]
    seeds = free(tmp_path, "touch seed; cp {input} {output}", initial_command=start, restart_files=["seed"])
    found = free(tmp_path, "cat seed > {output}; touch seed", initial_command=start, restart_files=["seed"])
    assert seeds[0] != seeds[1]
    assert_array_equal(found, seeds)


def test_a_program_that_dates_its_files_finds_the_newest_by_its_time(tmp_path):
    script = 'mkdir -p hot; cat "hot/$(ls -t hot | head -n 1)" > {output} || echo 0 > {output}; '
    script += "echo {t1} > hot/$((9 - {t1}))"
    assert_array_equal(free(tmp_path, script, restart_files=["hot"]), [2, 2])


def test_a_file_that_is_not_written_again_draws_one_warning(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "pda"):
        free(tmp_path, "[ -e warm ] || touch warm; cp {input} {output}", restart_files=["warm"])
    assert caplog.text.count("did not write warm in a run") == 1


def test_a_netcdf_output_keeps_its_other_variables_and_gets_the_new_fields(tmp_path):
    xarray.Dataset({"q": ((), 100.0, {"units": "cm"}), "runs": 0.0}).to_netcdf(tmp_path / "first.nc")
    script = "import sys, h5py, shutil; shutil.copy('in.nc', 'out.nc'); f = h5py.File('out.nc', 'r+'); "
    script += "f['runs'][()] += 1; f['q'][()] += 100 * f['runs'][()]; f.close()"
    keys = {"input": "in.nc", "output": "out.nc", "restart_files": ["out.nc"], "fields": {"q": {"units": "m"}}}
    model = External(tmp_path, command=[sys.executable, "-c", script], initial_file=str(tmp_path / "first.nc"), **keys)
    found = [model.advance(np.array([given]), 0, 1, np.random.default_rng()) for given in (1.0, 10.0)]
    assert_allclose(found, [[2.0], [12.0]])


@pytest.mark.parametrize(
    ("name", "words"),
    [("../warm", "inside the member"), ("a**", "stand alone"), ("input.txt", "before every run"), ("", "inside")],
)
def test_a_name_that_cannot_be_kept_is_refused(tmp_path, name, words):
    with pytest.raises(InputError, match=f"restart_files.*{words}"):
        External(tmp_path, command=["true"], fields={"q": {}}, restart_files=[name])


def test_too_large_files_fail_their_member(tmp_path, monkeypatch):
    monkeypatch.setattr(restart, "MOST_BYTES", 3)
    with pytest.raises(RunError, match="remove those that the next run does not need"):
        free(tmp_path, "echo four > warm; cp {input} {output}", restart_files=["warm"])


@given(st.dictionaries(st.text("aé [\n*", min_size=1, max_size=4), st.binary(max_size=20), min_size=1, max_size=4))
def test_files_of_any_name_and_content_come_back_as_they_were(tmp_path_factory, files):
    first, second = tmp_path_factory.mktemp("left"), tmp_path_factory.mktemp("found")
    for name, content in files.items():
        (first / name).write_bytes(content)
    restart.restore(restart.RestartFiles(["*"], []).take(first, {}, True) + bytes(5), second)
    assert {path.name: path.read_bytes() for path in second.iterdir()} == files


def test_raven_day_by_day_gives_the_flow_of_one_long_run_and_a_forecast_at_leads(tmp_path):
    """Raven writes five decimals to its restart file. Without that file, the runoff's timing is lost."""
    assert main(["init", "raven", str(tmp_path)]) == 0
    if (found := subprocess.run([sys.executable, "run_raven.py"], cwd=tmp_path, capture_output=True)).returncode:
        (pytest.fail if os.environ.get("PDA_REQUIRE_RAVEN") == "1" else pytest.skip)(found.stderr.decode())
    assert main(["check-model", str(tmp_path / "experiment.toml")]) == 0
    file, short = tmp_path / "experiment.toml", {"ensemble.size": 3, "time.end": 4, "output.report": False}
    result = pda.run_experiment(
        file, tmp_path / "out", overrides=short | {"forecast.leads": [1], "filter.name": "etkf"}
    )
    assert result.summary["failed_members"] == 0 and len(result.summary["leads"]) == 1
    assert "Mill Brook" in (tmp_path / "out/forecast.csv").read_text()

    tables = tomllib.loads(file.read_text())
    tables["model"] |= {"copies": [str(tmp_path / name) for name in tables["model"]["copies"]]}
    tables["model"] |= {"templates": [str(tmp_path / "brook.rvp")]}
    tables["model"]["command"][2] = str(tmp_path / "run_raven.py")
    for series in tables["forcing"].values():
        series["file"] = str(tmp_path / series["file"])
    tables = {name: tables[name] for name in ("model", "forcing", "time")} | {"ensemble": {"size": 2}}

    def flows(**changes):
        return pda.run_experiment(tables, overrides={"time.end": 3, **changes}).members[:, 4]

    long, daily = flows(), {"time.forecast_every": 1}
    assert_allclose(flows(**daily), long, atol=1e-4)
    assert np.abs(flows(**daily, **{"model.restart_files": []}) - long).min() > 0.01
