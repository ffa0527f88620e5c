"""Kill a run with SIGKILL again and again, resume it each time, and compare its result with an undisturbed run's.

Every cycle writes a checkpoint, so most of the run is spent inside writes. Each restart takes 1 to 3 ranks.
"""

import random
import shutil
import time
from contextlib import suppress
from pathlib import Path
from subprocess import Popen

import psutil
from common import Study
from common.launching import finish, others_asleep, start

EXPERIMENT = """seed = {seed}
model = {{ name = "lorenz96", size = 3000, noise = 0.1 }}
ensemble = {{ size = 24 }}
time = {{ end = {end} }}
twin = {{ every = 0.05, error = 1.0, stride = 10 }}
filter = {{ name = "enkf", inflation = 1.01 }}
checkpoint = {{ every = 1 }}
output = {{ report = false }}
"""
CYCLES_A_KILL = 6


def wait_for(job: Popen[str], line_start: str) -> None:
    assert job.stdout is not None
    for line in job.stdout:
        if line.startswith(line_start):
            return


def unfinished_writes(folder: Path) -> list[str]:
    leftovers = [*folder.rglob("*.partial"), *folder.rglob(".draft"), *folder.rglob(".discarded")]
    return sorted(path.name for path in leftovers)


def shared_memory(job: Popen[str]) -> set[str]:
    """The files that this job's ranks share. MPICH leaves them behind when it is killed."""
    with suppress(psutil.Error, AttributeError):  # the job has ended, or the system does not list them
        launcher = psutil.Process(job.pid)
        maps = [area.path for rank in (launcher, *launcher.children(recursive=True)) for area in rank.memory_maps()]
        return {path for path in maps if path.startswith("/dev/shm/mpich_")}
    return set()


def kill_all(job: Popen[str], segments: set[str]) -> None:
    """The ranks and their launcher, as a scheduler does."""
    with suppress(psutil.NoSuchProcess):
        launcher = psutil.Process(job.pid)
        for process in [*reversed(launcher.children(recursive=True)), launcher]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    job.communicate()
    for path in segments:
        Path(path).unlink(missing_ok=True)


def main(study: Study) -> None:
    kills, rng = 4 if study.quick else 50, random.Random(study.seed)
    file, whole, killed = study.out / "experiment.toml", study.out / "undisturbed", study.out / "killed"
    file.write_text(EXPERIMENT.format(seed=study.seed, end=0.05 * CYCLES_A_KILL * kills))
    shutil.rmtree(killed, ignore_errors=True)
    finish(start("-m", "pda.run", file, "--out", whole, "--overwrite"))

    log: list[dict] = []
    for number in range(kills):
        ranks, last = rng.randint(1, 3), number >= kills - max(kills // 10, 1)
        job = start("-m", "pda.run", file, "--out", killed, "--resume", ranks=ranks)
        wait_for(job, "pda:")
        segments = shared_memory(job)
        before, partial = saved_cycles(killed), killed / ".result.nc.partial"
        partial.unlink(missing_ok=True)
        # The last kills wait for the writing of result.nc; most others for a first checkpoint; a fifth for nothing.
        while job.poll() is None and (not partial.exists() if last else number % 5 and saved_cycles(killed) <= before):
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.03 if last else 0.08))
        alive = job.poll() is None
        kill_all(job, segments)
        log.append({"ranks": ranks, "killed": alive, "saved": saved_cycles(killed), "torn": unfinished_writes(killed)})
    finish(start("-m", "pda.run", file, "--out", killed, "--resume", ranks=2))

    results = {
        "kills": sum(entry["killed"] for entry in log),
        "inside_a_write": sum(bool(entry["torn"]) for entry in log),
        "inside_result_nc": sum(".result.nc.partial" in entry["torn"] for entry in log),
        "same_bytes": (whole / "result.nc").read_bytes() == (killed / "result.nc").read_bytes(),
    }
    study.table("SIGKILL and --resume", list(results), [list(results.values())])
    figure, axes = study.subplots()
    colours = ["tab:red" if entry["torn"] else "tab:blue" for entry in log]
    axes.scatter(range(1, kills + 1), [entry["saved"] for entry in log], c=colours)
    axes.set(xlabel="kill", ylabel="cycles in the newest checkpoint", title="Red: killed inside a write")
    study.save_figure(figure, "kills")
    study.save({**results, "log": log})


def saved_cycles(folder: Path) -> int:
    return max((int(path.name[6:]) for path in folder.glob("checkpoints/cycle-*")), default=0)


if __name__ == "__main__":
    this = Study(__doc__)
    with others_asleep(this):
        if this.is_root:
            main(this)
