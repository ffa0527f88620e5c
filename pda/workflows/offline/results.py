"""The output folder of an offline analysis. No input is ever opened for writing, or replaced."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pda.errors import InputError, RunError
from pda.parallel.communicator import Communicator
from pda.parallel.matrix import owned_by
from pda.storage.folder import Lock
from pda.workflows.offline.members import MemberFiles
from pda.workflows.offline.rows import Rows

SUMMARY, LEARNT = "summary.json", "learnt.h5"


@contextmanager
def claimed(out: Path, world: Communicator, free: Callable[[], object]) -> Iterator[None]:
    """Collective: keep other runs out of the folder. ``free`` refuses it if one has filled it in the meantime."""
    lock = None
    try:
        with world.together():
            if world.is_root:
                lock = Lock(out)
                free()
        yield
    finally:
        if lock is not None:
            lock.remove()


def targets_of(paths: list[str], out: Path, other_inputs: list[str], overwrite: bool) -> list[Path]:
    """Each member's copy: under ``out``, at the member's path from the folder that they all share."""
    shared = os.path.commonpath([os.path.dirname(path) for path in paths])
    targets = [out / os.path.relpath(path, shared) for path in paths]
    inputs = {(status.st_dev, status.st_ino) for status in map(os.stat, [*paths, *other_inputs])}
    existing = [target for target in [*targets, out / SUMMARY] if target.exists()]
    for target in existing:
        if (target.stat().st_dev, target.stat().st_ino) in inputs:
            raise InputError(f"{target} is an input, and is never altered. Give another folder with --out.")
    if existing and not overwrite:
        raise InputError(f"{existing[0]} already exists. Give another folder with --out, or add --overwrite.")
    if not (nearest := nearest_folder(out)).is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"--out {out}: {nearest} is not a folder that can be written in.")
    return targets


def nearest_folder(out: Path) -> Path:
    return next(folder for folder in (out, *out.absolute().parents) if folder.exists())


def write_members(
    files: MemberFiles, rows: Rows, paths: list[str], targets: list[Path], out: Path, world: Communicator
) -> int:
    """Collective. No copy takes its name until all are whole. Returns how many values were clipped."""
    owned, clipped = owned_by(world, len(paths)), 0
    partials = [target.with_name(f".{target.name}.partial") for target in targets[owned]]
    try:
        with world.together():
            for row, (path, partial) in enumerate(zip(paths[owned], partials, strict=True)):
                try:
                    partial.parent.mkdir(parents=True, exist_ok=True)
                    partial.unlink(missing_ok=True)
                    clipped += files.write(path, partial, rows, row)
                except OSError as error:
                    raise RunError(f"cannot write in {partial.parent}: {error.strerror or error}.") from None
        world.on_root(lambda: (out / SUMMARY).unlink(missing_ok=True))
        with world.together():
            for partial, target in zip(partials, targets[owned], strict=True):
                os.replace(partial, target)
    finally:
        for partial in partials:
            with suppress(OSError):
                partial.unlink()
    return sum(world.allgather(clipped))
