"""Running an experiment from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, SupportsIndex, TypeAlias

from pda.config.document import Document
from pda.engine.loop import Control
from pda.errors import InputError
from pda.models.protocol import Model
from pda.parallel.communicator import Communicator
from pda.report.outcome import Result
from pda.workflows.run import prepared, run_in_folder, run_in_memory


class _Built(Protocol):
    """A dict that was built before the call. Its tables differ, so a type checker knows them only as objects."""

    def keys(self) -> object: ...

    def copy(self) -> object: ...  # Mapping has none, so mypy keeps both sides of the union below


#: Of a dict that is written in the call, a type checker sees that each entry is a table, a model or the seed.
Tables: TypeAlias = Mapping[str, Mapping[str, Any] | Model | SupportsIndex | None] | _Built


def run_experiment(
    experiment: str | os.PathLike[str] | Tables,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """Run an experiment file, or a dict of the same tables, on all ranks of ``comm`` (by default, all ranks).

    In a dict, ``model`` may be a model itself, and ``model.name`` a class. ``overrides`` maps dotted keys to
    values, as ``--set`` does; None removes a key. With ``out`` the run writes that folder; without, it writes
    nothing, and keeps its record in memory. Notes and warnings go to the logger "pda".

    Every rank returns the same summary, or raises the same InputError or RunError.
    """
    world, control = Communicator.of(comm), Control()
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite are about a folder; give out.")
    if isinstance(experiment, Mapping):
        document = Document.of(experiment)
    elif isinstance(experiment, str | os.PathLike):
        document = world.on_root(lambda: Document.read(Path(experiment)))
    else:
        raise InputError(f"the experiment should be a file's path or a dict, not a {type(experiment).__name__}.")
    with prepared(document.overriding(overrides or {}), world) as setup:
        if out is None:
            return run_in_memory(setup, control)
        return run_in_folder(setup, Path(out), resume, overwrite, control)
