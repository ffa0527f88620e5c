"""Whether PETSc is there, its options, and starting it. Nothing here imports PETSc until ``load``."""

from functools import cache
from importlib.util import find_spec
from typing import Any

from pda.errors import InputError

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


@cache
def load() -> Any:
    """The started ``petsc4py.PETSc`` module."""
    import petsc4py

    petsc4py.init(["pda", *_options])
    from petsc4py import PETSc

    return PETSc
