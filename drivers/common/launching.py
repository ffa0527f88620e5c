"""For drivers that start jobs of their own, to time them, kill them or give them other numbers of ranks."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from common import ROOT, Study
from pda.errors import RunError

_LAUNCHERS = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "MPI_LOCAL", "SLURM_STEP_")


def start(*arguments: Any, ranks: int = 1, python: Path | str = sys.executable) -> subprocess.Popen[str]:
    """Start ``python ARGUMENTS`` as a job of its own, even from inside another job."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHERS)}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT / "drivers"), os.getenv("PYTHONPATH")]))
    search = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    launcher = [shutil.which("mpiexec", path=search) or "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, str(python), *map(str, arguments)]
    pipe, nothing = subprocess.PIPE, subprocess.DEVNULL
    return subprocess.Popen(command, env=environment, text=True, stdin=nothing, stdout=pipe, stderr=pipe)


def finish(job: subprocess.Popen[str]) -> str:
    out, err = job.communicate()
    if job.returncode:
        raise RunError(f"{job.args!r} ended with status {job.returncode}:\n{out}{err}")
    return out


def measure(*arguments: Any, **options: Any) -> dict[str, Any]:
    """The JSON on the last line that a job prints."""
    return json.loads(finish(start(*arguments, **options)).splitlines()[-1])


def cpu_seconds() -> float:
    """Of this process, and of all those below it that have been waited for."""
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def keep_to_one_core() -> None:
    """For this process and those that it starts, so that two sides which take turns meet the same speed."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


@contextmanager
def others_asleep(study: Study) -> Iterator[None]:
    """Ranks that have nothing to do wait without spinning, which would spoil the root's timings."""
    yield
    request = study.world.raw.Ibarrier()
    while not request.Test():
        time.sleep(0.2)
