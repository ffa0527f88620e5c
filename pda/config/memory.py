"""How much memory a run will need, and whether its nodes have that much."""

import os
import sys
from math import inf
from pathlib import Path

from pda.errors import InputError
from pda.filters.base import Problem
from pda.parallel.communicator import Communicator

_INTERPRETER = 240e6  # Python with NumPy, SciPy, numba, MPI and HDF5 loaded
_KEPT_SLABS = 2  # a twin's truth, and the monitor's mean increment
_IN_FORECAST = 2  # whole vectors: a member or the truth that is being advanced, and what the model returns
_IN_ANALYSIS = 6  # vectors in slabs, such as the means and the spreads
_BYTES_A_READING = 200  # its row, its scores and its part of the operator


def bytes_per_rank(problem: Problem, workspace: float, copies: int = 1) -> float:
    """An estimate for the rank with the most members. It knows nothing of the model's own work arrays."""
    members = -(-problem.members // problem.groups)
    size, slab = problem.layout.size, problem.layout.size / problem.groups
    in_passing = max(_IN_FORECAST * size, _IN_ANALYSIS * slab + 3 * members * problem.readings)
    numbers = members * copies * size + _KEPT_SLABS * slab + in_passing + 8 * problem.members + workspace
    return _INTERPRETER + 8 * numbers + _BYTES_A_READING * problem.readings


def node_memory() -> float:
    """The memory that this node has for the job: the least of the machine's, its cgroup's and SLURM's."""
    limits = [_installed()]
    if (granted := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(granted):
        limits.append(int(granted) * 2.0**20)
    try:
        groups = [line.split(":", 2)[2] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except (OSError, IndexError):
        groups = []
    for folder in {parent for group in groups for parent in (Path(group), *Path(group).parents)}:
        for pattern in ("/sys/fs/cgroup{}/memory.max", "/sys/fs/cgroup/memory{}/memory.limit_in_bytes"):
            try:
                limits.append(float(Path(pattern.format(folder)).read_text()))
            except (OSError, ValueError):
                continue  # no such controller, or "max"
    return min(limits)


def _installed() -> float:
    if sys.platform == "win32":
        import psutil

        return float(psutil.virtual_memory().total)
    return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))


def _address_space() -> float:
    """What a process may have, as `ulimit -v` sets it. Windows has no such limit."""
    try:
        import resource
    except ImportError:
        return inf
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return inf if limit == resource.RLIM_INFINITY else limit


def check_fits(needed: float, world: Communicator) -> None:
    """Refuse, on all ranks, a run whose arrays alone are more than some node or process may have."""
    with world.split(None) as node:
        neighbours = node.size
    arrays, available = needed - _INTERPRETER, min(node_memory() / neighbours, _address_space())
    with world.together():
        if arrays > available:
            raise InputError(
                f"this run needs about {size_in_words(needed)} of memory on each rank, and a rank here has "
                f"{size_in_words(available)}. Use more nodes, fewer members, a smaller state or another filter.",
                "ensemble.size",
            )


def size_in_words(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
