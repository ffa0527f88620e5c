"""What every coupling needs of other processes: a clean environment, a folder, and words for how they ended."""

import os
import signal
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path, PurePath

from pda.errors import InputError

LOG = "program.log"
#: A scheduler sends these to every process of a job. They are for pda, which then needs its members for one more cycle.
JOB_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
# A program built with MPI would take these for an invitation to join pda's own ranks, or to share their cores.
_LAUNCHER_VARIABLES = (
    *("PMI_", "PMI2_", "PMIX_", "OMPI_", "ORTE_", "PRTE_", "MPI_LOCAL", "MPIRUN_", "MPISPAWN_", "HYDI_", "HYDRA_"),
    *("MPIR_CVAR_CH3_INTERFACE_HOSTNAME", "MPICH_INTERFACE_HOSTNAME", "I_MPI_HYDRA_", "I_MPI_PMI", "I_MPI_PIN_"),
    *("I_MPI_INFO_", "MV2_COMM_WORLD_", "SLURM_", "SLURMD_", "SRUN_", "PALS_", "ALPS_", "JSM_", "FLUX_"),
)
_USERS_OWN = ("OMPI_ALLOW_RUN_AS_ROOT*", "SLURM_CONF")


def environment_for(added: Mapping[str, str], kept: Collection[str] = ()) -> dict[str, str]:
    """This process's variables, less those of its launcher that match no pattern of ``kept``."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHER_VARIABLES) or any(fnmatchcase(name, each) for each in (*kept, *_USERS_OWN))
    } | dict(added)


def new_folder(parent: Path | None, prefix: str = "pda-member-") -> Path:
    """A fresh folder in ``parent``, by default the system's temporary one."""
    try:
        if parent:
            parent.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
    except OSError as error:
        raise InputError(f"no working folder can be made: {error}.", "model.work_folder") from None


def inside_the_folder(name: str) -> str:
    """A validator for the name of a file that pda writes for the simulator."""
    path = PurePath(name)
    if path.is_absolute() or ".." in path.parts or not path.name:
        raise ValueError("it should name a file inside the member's working folder, such as state.nc")
    return name


def ending(status: int) -> str:
    """How a process ended, as the rest of a sentence."""
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})."
    return f"ended with exit status {status}."


def last_words(folder: Path, lines: int = 3, name: str = LOG) -> str:
    """The end of the log, as a sentence for a message."""
    with suppress(OSError), (folder / name).open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - 100 * lines, 0))
        if said := [line.strip() for line in log.read().decode(errors="replace").splitlines() if line.strip()]:
            return f" It last wrote: {' | '.join(said[-lines:])!r}."
    return ""
