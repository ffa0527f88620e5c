"""Long vectors in a run's memory, of which each rank holds only a piece.

Rank r holds ``edges[r]:edges[r + 1]``, and the memory keeps the edges beside the piece. A vector with no edges is whole
on every rank, which is how it comes out of a file.
"""

from collections.abc import Mapping

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.parallel.communicator import Communicator

_EDGES = "edges of "


def keep(memory: dict[str, Floats], name: str, piece: Floats, edges: Ints | None) -> None:
    memory[name] = piece
    if edges is None:
        memory.pop(_EDGES + name, None)
    else:
        memory[_EDGES + name] = edges


def recut(comm: Communicator, memory: dict[str, Floats], name: str, edges: Ints | None) -> Floats:
    """Collective: hold the vector by these ``edges`` from now on, and return this rank's piece.

    The vector keeps its length, wherever the edges end.
    """
    piece, old = memory[name], memory.get(_EDGES + name)
    if edges is None:
        if old is not None:
            keep(memory, name, comm.join(piece, np.diff(old)), None)
        return memory[name]
    length = len(piece) if old is None else old[-1]
    edges = np.append(np.minimum(edges[:-1], length), length)
    if old is None:
        piece = piece[edges[comm.rank] : edges[comm.rank + 1]].copy()
    elif not np.array_equal(edges, old):
        outgoing, piece = _split(piece, old[comm.rank], edges), np.empty(edges[comm.rank + 1] - edges[comm.rank])
        comm.exchange(outgoing, _split(piece, edges[comm.rank], old))
    keep(memory, name, piece, edges)
    return piece


def _split(piece: Floats, start: int, edges: Ints) -> list[Floats]:
    return np.split(piece, np.maximum(edges[1:-1] - start, 0))


def with_edges_apart(memory: Mapping[str, Floats]) -> tuple[dict[str, Floats], dict[str, Ints]]:
    """The memory's own arrays, and the edges of those that are pieces."""
    edges = {key.removeprefix(_EDGES): array for key, array in memory.items() if key.startswith(_EDGES)}
    return {key: array for key, array in memory.items() if not key.startswith(_EDGES)}, edges


def make_whole(comm: Communicator, memory: dict[str, Floats]) -> None:
    """Collective."""
    for name in sorted(with_edges_apart(memory)[1]):
        recut(comm, memory, name, None)
