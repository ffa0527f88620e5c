"""Whether PETSc is there, its options, and starting it. Nothing here imports PETSc until ``load``."""

import ctypes
import re
import signal
from functools import cache
from importlib.util import find_spec
from typing import Any

from pda.errors import InputError
from pda.parallel.communicator import mpi

_HOW_TO_GET = "run `make petsc` in pda's folder, or install a petsc4py built on the same MPI as mpi4py"
_options: list[str] = []


def available() -> bool:
    """Whether petsc4py is installed."""
    return find_spec("petsc4py") is not None


def require(key: str) -> None:
    """Refuse the experiment key that asks for PETSc, if there is none."""
    if not available():
        raise InputError(f"this needs PETSc, which is not installed: {_HOW_TO_GET}.", key)


def set_options(argv: list[str]) -> None:
    """Keep command-line options such as ``-ksp_type cg -log_view``. Call it before a model is built."""
    _options[:] = argv


def status() -> str:
    """One line on the state of PETSc."""
    if not available():
        return f"not installed (optional): {_HOW_TO_GET}"
    try:
        return "PETSc " + ".".join(map(str, load().Sys.getVersion()))
    except InputError as error:
        return error.message


def _ignore_broken_pipes() -> None:
    """As Python does. PETSc's own handler would end the job when a model's process has closed its pipe."""
    ctypes.CDLL(None).signal(int(signal.SIGPIPE), ctypes.c_void_p(int(signal.SIG_IGN)))  # this works in any thread


@cache
def load() -> Any:
    """The started ``petsc4py.PETSc`` module.

    PETSc starts on each rank alone and its objects live on a member's ranks, so that neither its start nor
    its end waits for a rank that has no member. Only the first rank reports at exit.
    """
    world = mpi()  # first, so that PETSc finds this MPI already loaded
    try:
        from petsc4py import init, lib

        module = lib.ImportPETSc()
    except ImportError as error:
        raise InputError(f"petsc4py cannot be loaded ({error}): {_HOW_TO_GET}.") from None
    check_scalars(module.ScalarType)
    check_same_mpi(str(module.__file__), world.__file__)
    try:
        init(
            ["pda", *(_options if world.COMM_WORLD.rank == 0 else _without_reports(_options))],
            comm=world.COMM_SELF,
        )
    except module.Error as error:
        raise InputError(f"PETSc did not start with {_options}: {describe(error)}") from None
    _ignore_broken_pipes()
    return module


def communicator(comm: Any) -> Any:
    """What PETSc's objects live on, for a member on ``comm`` (None for this rank alone).

    Never the world itself. MPI's end would call back into PETSc, which has ended by then, and fail; a launcher
    then kills the ranks that have not left yet.
    """
    if comm is None:
        return mpi().COMM_SELF
    return _copy_of_the_world() if comm == mpi().COMM_WORLD else comm


@cache
def _copy_of_the_world() -> Any:
    return mpi().COMM_WORLD.Dup()


def check_scalars(kind: type) -> None:
    """PETSc works in pda's own arrays, so a site's complex or single-precision build cannot be used."""
    if kind.__name__ != "float64":
        raise InputError(f"this PETSc is built for {kind.__name__} numbers; load a real, double-precision build.")


def check_same_mpi(petsc_file: str, mpi4py_file: str) -> None:
    """Refuse two extension modules that call different MPI libraries; used together, they would crash."""
    starts = (getattr(ctypes.CDLL(path), "PMPI_Init", None) for path in (petsc_file, mpi4py_file))
    ours, theirs = (ctypes.cast(start, ctypes.c_void_p).value if start else None for start in starts)
    if ours != theirs:
        name, version = mpi().get_vendor()
        raise InputError(
            f"petsc4py ({petsc_file}) is not built on the MPI that mpi4py uses "
            f"({name} {'.'.join(map(str, version))}): {_HOW_TO_GET}."
        )


def describe(error: Exception) -> str:
    """What a PETSc error says, without its stack of C calls."""
    lines = [re.sub(r"^\[\d+\] ", "", line).strip() for line in str(error).splitlines()[1:]]
    return " ".join(line for line in lines if "() at " not in line and "http" not in line) or str(error)


def _without_reports(options: list[str]) -> list[str]:
    kept, skipping = [], False
    for word in options:
        if re.match(r"-[A-Za-z]", word):
            skipping = word.startswith("-log_view")
        if not skipping:
            kept.append(word)
    return [*kept, "-options_left", "0"]
