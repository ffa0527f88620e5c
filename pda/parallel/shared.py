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
# Blocks that are replaced take long, and each meeting waits for the slowest rank; the others gain more from the cache.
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
    for runs in blocks.rounds(_LONGER[back]):
        pairs = [
            pair
            for row, run in zip(space, runs, strict=True)
            for pair in _our_share(local[:, run], _pieces(row, run, size, blocks, back), owned)
        ]
        for ours, rows in pairs:
            rows[...] = ours
        comm.meet()
        mine = runs[comm.rank]
        pieces = [piece for alike, _ in _pieces(space[comm.rank], mine, size, blocks, back) for piece in alike]
        yield from zip(pieces, [mine] if back == "add" else blocks.inside(mine), strict=True)
        comm.meet()
        if back != "drop":
            for ours, rows in pairs:
                land(rows, ours, back == "add")
            comm.meet()  # the next round may be laid out otherwise


def _pieces(row: Floats, run: slice, size: int, blocks: Blocks, back: Back) -> list[tuple[Floats, int]]:
    """A rank's ``row`` of the space as stacks (pieces, size, length), each with the columns that its pieces hold."""
    width = run.stop - run.start
    if back == "add":
        return [(row[: size * (blocks.round_width + _PADDING)].reshape(1, size, -1), width)]
    count, rest = divmod(width, blocks.step)
    whole = row[: size * (width - rest)].reshape(count, size, blocks.step)
    last = row[whole.size : size * width].reshape(min(rest, 1), size, rest)
    return [(whole, blocks.step), (last, rest)]


def _our_share(ours: Floats, stacks: list[tuple[Floats, int]], owned: slice) -> Iterator[tuple[Floats, Floats]]:
    """Views of this rank's members and of their places in the pieces, so that one copy moves a whole stack."""
    for stack, width in stacks:
        part, ours = ours[:, : len(stack) * width], ours[:, len(stack) * width :]
        yield part.reshape(len(part), len(stack), width), stack[:, owned, :width].swapaxes(0, 1)
