import json
import re
import resource
import shlex
import shutil
import signal
import subprocess
import sys

import h5py
import pytest

import pda
from pda.storage.folder import Lock
from tests.own_models import as_arguments, twin
from tests.support import MPIEXEC, ROOT, finish, launch, linear_case, start

EVERY_CYCLE = {"checkpoint.every": 1}


def stored(folder):
    return (folder / "result.nc").read_bytes()


def scores(folder):
    summary = json.loads((folder / "summary.json").read_text())
    return {key: value for key, value in summary.items() if key not in ("seconds", "ranks")}


def test_a_finished_run_continues_to_a_later_end_with_the_bits_of_one_run(tmp_path):
    experiment = {**twin(end=10.0), "smoother": {"lag": 3}, "output": {"report": False, "every": 2, "free_run": True}}
    pda.run_experiment(experiment, tmp_path / "whole")
    for end in (2.5, 5.0, 5.0, 10.0):
        pda.run_experiment(experiment, tmp_path / "parts", overrides={"time.end": end}, resume=True)
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole")
    assert scores(tmp_path / "parts") == scores(tmp_path / "whole")


@pytest.mark.parametrize("window", [None, 2.0])
def test_new_readings_overtake_a_forecast_past_the_old_ones(tmp_path, window):
    experiment, _, _ = linear_case(tmp_path)
    changes = {"time.end": 9.0, "time.forecast_every": 1.0, "output.report": False, "observations.window": window}
    pda.run_experiment(experiment, tmp_path / "whole", overrides=changes | EVERY_CYCLE)
    lines = (file := tmp_path / "readings.csv").read_text().splitlines(keepends=True)
    for count in (7, len(lines)):
        file.write_text("".join(lines[:count]))
        pda.run_experiment(experiment, tmp_path / "parts", overrides=changes | EVERY_CYCLE, resume=True)
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole")


def test_empty_rows_at_the_end_may_be_filled_in(tmp_path):
    experiment, _, _ = linear_case(tmp_path)
    experiment["output"] = {"report": False}
    pda.run_experiment(experiment, tmp_path / "whole")
    whole = (file := tmp_path / "readings.csv").read_text()
    for text in (re.sub(r"(?m)^([56],\d,).*", r"\1", whole), whole):
        file.write_text(text)
        pda.run_experiment(experiment, tmp_path / "parts", resume=True)
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole")


def test_check_finds_what_a_resume_would_refuse(tmp_path):
    pda.run_experiment(twin(), tmp_path / "runs/001")
    arguments = [*as_arguments(twin(), tmp_path), "--resume", "--check"]
    assert "in order" in launch(*arguments, cwd=tmp_path).stdout
    assert "filter.inflation" in launch(*arguments, "--set", "filter.inflation=2", cwd=tmp_path, status=2).stderr


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("seed", 4),
        ("filter.inflation", 1.1),
        ("filter.name", "etkf"),
        ("model.rate", 0.1),
        ("ensemble.size", 8),
        ("time.end", 2.0),
    ],
)
def test_a_changed_experiment_is_refused_by_its_key_and_nothing_is_lost(tmp_path, key, value):
    pda.run_experiment(twin(), tmp_path)
    before = stored(tmp_path)
    with pytest.raises(pda.InputError, match=f"^{key}: "):
        pda.run_experiment(twin(), tmp_path, overrides={key: value}, resume=True)
    assert stored(tmp_path) == before and (tmp_path / "checkpoints/cycle-000000004").exists()


def test_a_changed_past_reading_is_refused(tmp_path):
    experiment, _, _ = linear_case(tmp_path)
    pda.run_experiment(experiment, tmp_path / "out", overrides={"output.report": False})
    text = (tmp_path / "readings.csv").read_text()
    (tmp_path / "readings.csv").write_text(text + "2,1,0.5\n")
    with pytest.raises(pda.InputError, match=r"observations.file: 1 reading\(s\) came late"):
        pda.run_experiment(experiment, tmp_path / "out", resume=True)
    (tmp_path / "readings.csv").write_text(re.sub(r"(?m)^2,0,.*", "2,0,0.5", text))
    with pytest.raises(pda.InputError, match="observations.file: the readings up to"):
        pda.run_experiment(experiment, tmp_path / "out", resume=True)


def test_a_result_is_replaced_only_on_request(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    pda.run_experiment(twin(), tmp_path)
    before = stored(tmp_path)
    with pytest.raises(pda.InputError, match="already holds a result"):
        pda.run_experiment(twin(end=2.0), tmp_path)
    with pytest.raises(pda.InputError, match="inflaton"):
        pda.run_experiment(twin(), tmp_path, overrides={"filter.inflaton": 2}, overwrite=True)
    shutil.rmtree(tmp_path / "checkpoints")
    with pytest.raises(pda.InputError, match="no checkpoint to resume"):
        pda.run_experiment(twin(), tmp_path, resume=True)
    assert stored(tmp_path) == before
    assert pda.run_experiment(twin(end=2.0), tmp_path, overwrite=True).summary["cycles"] == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("harm", ["truncate", "flip", "delete", "manifest"])
def test_a_damaged_checkpoint_is_passed_over_for_the_one_before(tmp_path, harm, caplog):
    pda.run_experiment(twin(end=6.0), tmp_path / "whole", overrides=EVERY_CYCLE)
    pda.run_experiment(twin(end=4.0), tmp_path / "parts", overrides=EVERY_CYCLE)
    file = tmp_path / "parts/checkpoints/cycle-000000004" / ("manifest.json" if harm == "manifest" else "rank-00000.h5")
    content = bytearray(file.read_bytes())
    if harm == "delete":
        file.unlink()
    elif harm == "manifest":
        file.write_bytes(content.replace(b'"time": 4.0', b'"time": 5.0'))
    else:
        content[len(content) // 2] ^= 1
        file.write_bytes(content[:1000] if harm == "truncate" else content)
    pda.run_experiment(twin(end=6.0), tmp_path / "parts", overrides=EVERY_CYCLE, resume=True)
    assert "Going back to the checkpoint after 3 cycles" in caplog.text
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole")


def test_a_damaged_result_is_not_carried_into_the_next(tmp_path):
    pda.run_experiment(twin(), tmp_path)
    with h5py.File(tmp_path / "result.nc") as file:
        at = file["analysis/state_mean"].id.get_offset()
    content = bytearray(stored(tmp_path))
    content[at + 7] ^= 0x10
    (tmp_path / "result.nc").write_bytes(content)
    with pytest.raises(pda.InputError, match="result.nc is damaged: its variable analysis/state_mean"):
        pda.run_experiment(twin(end=6.0), tmp_path, resume=True)
    assert stored(tmp_path) == content
    with h5py.File(tmp_path / "result.nc", "r+") as file:
        del file.attrs["checksums"]
    assert pda.run_experiment(twin(end=6.0), tmp_path, resume=True).finished


def test_a_run_whose_only_checkpoint_is_damaged_is_not_started_afresh(tmp_path):
    pda.run_experiment(twin(), tmp_path)
    (tmp_path / "checkpoints/cycle-000000004/rank-00000.h5").write_bytes(b"")
    with pytest.raises(pda.InputError, match="no earlier one that is whole"):
        pda.run_experiment(twin(), tmp_path, resume=True)


@pytest.mark.parametrize(("name", "ranks"), [("SIGTERM", 2), ("SIGUSR1", 3), ("SIGINT", None)])
def test_a_signal_to_one_rank_gives_a_checkpoint_and_exit_75(tmp_path, name, ranks):
    experiment = twin("Interrupted", end=6.0)
    pda.run_experiment(experiment, tmp_path / "whole")
    arguments = [*as_arguments(experiment, tmp_path), "--out", tmp_path / "parts"]
    stopped = launch(*arguments, ranks=ranks, env={"PDA_TEST_SIGNAL": name}, status=75)
    assert stopped.stderr.count("Stopped after 3 of 6 cycles") == 1
    assert scores(tmp_path / "parts")["status"] == "stopped"
    pda.run_experiment(experiment, tmp_path / "parts", resume=True)
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole")


def test_a_spent_budget_stops_the_run_but_lets_it_gain_a_cycle(tmp_path):
    results = [
        pda.run_experiment(twin(), tmp_path, overrides={"checkpoint.stop_after": 1e-6}, resume=True) for _ in range(4)
    ]
    assert [(r.summary["cycles"], r.finished) for r in results] == [(1, False), (2, False), (3, False), (4, True)]


def test_a_calibration_is_resumed_after_any_iteration_but_not_with_more_readings(tmp_path):
    experiment = {**twin(end=2.0), "calibration": {"iterations": 3}}
    pda.run_experiment(experiment, tmp_path / "whole")
    hurried = {"checkpoint.stop_after": 1e-6}
    results = [pda.run_experiment(experiment, tmp_path / "parts", overrides=hurried, resume=True) for _ in range(5)]
    assert [result.summary["cycles"] for result in results] == [0, 0, 0, 1, 2]
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole")
    with pytest.raises(pda.InputError, match="calibration: it fits the whole record"):
        pda.run_experiment(experiment, tmp_path / "parts", overrides={"time.end": 3.0}, resume=True)


def test_a_flipped_bit_in_the_record_is_found(tmp_path, caplog):
    pda.run_experiment(twin(), tmp_path / "whole")
    for _ in range(2):
        pda.run_experiment(twin(), tmp_path / "parts", overrides={"checkpoint.stop_after": 1e-6}, resume=True)
    piece = max((tmp_path / "parts/.history").glob("[0-9]*.h5"))
    with h5py.File(piece) as file:
        offset = file["analysis/state_mean"].id.get_offset()
    content = bytearray(piece.read_bytes())
    content[offset] ^= 1
    piece.write_bytes(content)
    pda.run_experiment(twin(), tmp_path / "parts", resume=True)
    assert "Going back to the checkpoint after 1 cycles" in caplog.text
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole")


@pytest.mark.parametrize("lost", ["0.h5", "0-1.h5"])
def test_a_record_that_lacks_one_ranks_file_is_not_taken_as_whole(tmp_path, caplog, lost):
    experiment = {**twin("Interrupted", end=6.0), "checkpoint": {"every": 1}}
    pda.run_experiment(experiment, tmp_path / "whole")
    arguments = [*as_arguments(experiment, tmp_path), "--out", tmp_path / "parts"]
    launch(*arguments, ranks=3, env={"PDA_TEST_SIGNAL": "SIGUSR1"}, status=75)
    (tmp_path / f"parts/.history/000000002-000000003-{lost}").unlink()
    pda.run_experiment(experiment, tmp_path / "parts", resume=True)
    assert "Going back to the checkpoint after 2 cycles" in caplog.text
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole")


def test_two_runs_cannot_write_one_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("pda.storage.folder._DYING_RANKS", 0.0)
    lock = Lock(tmp_path)
    with pytest.raises(pda.InputError, match=r"another run \(process \d+ on"):
        pda.run_experiment(twin(), tmp_path, resume=True)
    lock.release()
    assert pda.run_experiment(twin(), tmp_path, resume=True).finished


def test_a_write_that_fails_gives_one_message_and_leaves_the_last_checkpoint_good(tmp_path):
    """The system's limit on a file's size fails a write halfway, as a full disk or a quota does."""
    experiment = twin(size=3000, members=40, end=4.0)
    pda.run_experiment(experiment, tmp_path / "whole")
    pda.run_experiment(experiment, tmp_path / "parts", overrides={"time.end": 3.0})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for limit, victim in ((100_000, r"\.history"), (800_000, "rank-00000.h5"), (1_500_000, "result.nc")):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            with pytest.raises(pda.RunError, match=f"cannot write .*{victim}.*File too large"):
                pda.run_experiment(experiment, tmp_path / "parts", resume=True)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        with h5py.File(tmp_path / "parts/result.nc") as earlier:
            assert len(earlier["time"]) == 3
    pda.run_experiment(experiment, tmp_path / "parts", resume=True)
    assert stored(tmp_path / "parts") == stored(tmp_path / "whole")


def test_a_folder_that_cannot_be_written_is_refused_before_the_run(tmp_path):
    (tmp_path / "file").write_text("")
    for out in (tmp_path / "file", tmp_path / "file" / "below", "/proc/pda"):
        with pytest.raises(pda.InputError, match="cannot write to .* --out"):
            pda.run_experiment(twin(), out)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1", "SIGINT"])
def test_a_signal_to_mpiexec_reaches_the_ranks(tmp_path, name):
    job = start(*as_arguments(twin(end=1e6), tmp_path), "--out", tmp_path / "out", ranks=2)
    assert job.stdout.readline().startswith("pda: enkf")
    job.send_signal(getattr(signal, name))
    assert "Stopped after" in finish(job, status=75).stderr
    assert len(list((tmp_path / "out/checkpoints").glob("cycle-*/rank-*.h5"))) == 2


def test_a_full_disk_and_a_read_only_one_give_one_message_and_lose_nothing(tmp_path):
    """On a real small file system, in a mount namespace of the test's own."""
    (disk := tmp_path / "disk").mkdir()
    private = ["unshare", "--map-root-user", "--mount"]
    mounting = f"mount -t tmpfs -o size=2500k none '{disk}'"
    if not shutil.which("unshare") or subprocess.run([*private, "sh", "-c", mounting], capture_output=True).returncode:
        pytest.skip("this user may not mount a file system")
    experiment = {**twin(size=1000, members=100, end=6.0), "checkpoint": {"every": 1}}
    pda.run_experiment(experiment, tmp_path / "whole")
    run = shlex.join(
        map(str, [MPIEXEC, "-n", 2, sys.executable, *as_arguments(experiment, tmp_path), "--out", disk / "out"])
    )
    script = f"""{mounting}
        {run} --quiet; echo "status $?"
        mount -o remount,ro '{disk}'; {run} --resume --quiet; echo "status $?"
        mount -o remount,rw,size=20m '{disk}'; {run} --resume && cp '{disk}/out/result.nc' '{tmp_path}'"""
    done = subprocess.run([*private, "sh", "-c", script], cwd=ROOT, text=True, capture_output=True, timeout=600)
    full, read_only = (line for line in done.stderr.splitlines() if "warning" not in line)
    assert "No space left on device" in full and "Read-only file system" in read_only
    assert done.stdout.startswith("status 1\nstatus 2\n") and "after 2 of 6 cycles" in done.stdout
    assert stored(tmp_path) == stored(tmp_path / "whole")
