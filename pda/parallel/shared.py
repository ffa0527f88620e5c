"""Transposing through memory that the ranks of one node share, with a third of the copying that messages take.

The memory is a file that loses its name once all have mapped it. So, unlike an MPI window, it needs no collective
call to free it, and a full disk shows at once rather than as a signal at the first write.
"""

import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Literal, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from pda.numerics.arrays import Floats
from pda.parallel.blocks import Blocks
from pda.parallel.communicator import Communicator, land

FOLDER = "/dev/shm"
FEWEST_VALUES: float = 2**18  # in a rank's slab; fewer do not repay the set-up
_PADDING = 8  # rows whose length is a power of two collide in the cache

Back: TypeAlias = Literal["drop", "replace", "add"]
# Blocks that are replaced take long, and each meeting waits for the slowest rank. Those that are only read ask for
# little room, and use as much as there is.
_LONGER: dict[Back, int] = {"drop": 1, "replace": 4, "add": 1}
_SPACES: WeakKeyDictionary[Communicator, Floats | None] = WeakKeyDictionary()


def shared_space(comm: Communicator, size: int, blocks: Blocks, back: Back) -> Floats | None:
    """Collective: a row for each rank that holds one round of ``size`` members; None where messages are to be used."""
    if size * blocks.slab(0).stop < FEWEST_VALUES:
        return None
    needed, space = size * (_LONGER[back] * blocks.round_width + _PADDING), _SPACES.get(comm, np.empty((0, 0)))
    if space is not None and space.shape[1] < needed:
        space = _SPACES[comm] = _mapped(comm, needed) if comm.is_on_one_node else None
    return space


def _mapped(comm: Communicator, count: int) -> Floats | None:
    length, path, space = 8 * count * comm.size, None, None
    with ExitStack() as named:
        if comm.is_root and hasattr(os, "posix_fallocate"):
            with suppress(OSError):
                file = named.enter_context(tempfile.NamedTemporaryFile(dir=FOLDER, prefix="pda-"))
                os.posix_fallocate(file.fileno(), 0, length)
                path = file.name
        if path := comm.broadcast(path):
            with suppress(OSError), open(path, "r+b") as opened:
                space = np.ndarray((comm.size, count), buffer=mmap.mmap(opened.fileno(), length))
        return None if comm.anyone(space is None) else space


def shared_rounds(
    space: Floats, local: Floats, owned: slice, size: int, blocks: Blocks, comm: Communicator, back: Back
) -> Iterator[tuple[Floats, slice]]:
    """All members' values in this rank's columns, piece by piece. ``back`` says what then becomes of a piece.

    A piece is one contiguous block; or, to ``add``, a whole round in rows that are longer by _PADDING.
    """
    room = (space.shape[1] // size - _PADDING) // blocks.round_width
    longer = room if back == "drop" else _LONGER[back]
    length = longer * blocks.round_width + _PADDING
    chunks = [row[: size * length].reshape(size, length) for row in space]
    sent_to = [rank for rank in range(comm.size) if rank != comm.rank or back == "add"]
    for runs in blocks.rounds(longer):
        pairs = [(local[:, runs[r]], chunks[r][owned, : runs[r].stop - runs[r].start]) for r in sent_to]
        for ours, rows in pairs:
            rows[...] = ours
        comm.meet()
        if back == "add":
            yield chunks[comm.rank], runs[comm.rank]
        else:
            yield from _blocks(chunks[comm.rank], runs[comm.rank], local, owned, blocks, back)
        comm.meet()
        for ours, rows in pairs if back != "drop" else ():
            land(rows, ours, back == "add")
    if back != "drop":
        comm.meet()  # the next transposition may be laid out otherwise


def _blocks(
    chunk: Floats, run: slice, local: Floats, owned: slice, blocks: Blocks, back: Back
) -> Iterator[tuple[Floats, slice]]:
    """Each block is put together in this core's cache: the others' rows from the ``chunk``, and its own as they lie."""
    for columns in blocks.inside(run):
        theirs = chunk[:, columns.start - run.start : columns.stop - run.start]
        parts = theirs[: owned.start], local[:, columns], theirs[owned.stop :]
        yield (block := np.concatenate(parts, out=np.empty(theirs.shape))), columns
        if back == "replace":
            for part, rows in zip(parts, (block[: owned.start], block[owned], block[owned.stop :]), strict=True):
                part[...] = rows
