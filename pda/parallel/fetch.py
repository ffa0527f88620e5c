"""Giving each rank some columns of a member matrix, for all members, without gathering the whole."""

from collections.abc import Iterator

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.parallel.matrix import MemberMatrix, shares

_LONG_RUN = 1024  # neighbouring columns, which are copied faster than they are picked


def gathered_blocks(matrix: MemberMatrix) -> Iterator[tuple[Floats, slice]]:
    """Every block in turn, on every rank: for work that must go through the columns in order."""
    for columns in matrix.blocks.inside(slice(0, matrix.width)):
        yield matrix.alongside(matrix.local[:, columns]).gather(), columns


class Fetch:
    """Each rank names the columns that it wants, once; a call then brings them from any matrix of that shape."""

    def __init__(self, like: MemberMatrix, wanted: Ints) -> None:
        self.wanted = wanted
        compact = None if len(wanted) == like.width else wanted.astype(np.min_scalar_type(like.width))
        self._asked: list[Ints | None] = like.comm.allgather(compact)
        self._runs = [None if columns is None else _long_runs(columns) for columns in self._asked]

    def __call__(self, matrix: MemberMatrix) -> Floats:
        """(N, len(wanted))"""
        if all(columns is None for columns in self._asked):
            return matrix.gather()
        fetched, comm = np.empty((matrix.size, len(self.wanted))), matrix.comm
        incoming, outgoing = np.split(fetched, shares(matrix.size, comm.size)[0][1:-1]), [matrix.local] * comm.size
        for rank, columns in enumerate(self._asked):
            out = incoming[rank] if rank == comm.rank else None  # its own share goes straight to its place
            if runs := self._runs[rank]:
                outgoing[rank] = np.concatenate([matrix.local[:, run] for run in runs], axis=1, out=out)
            elif columns is not None:
                outgoing[rank] = matrix.local.take(columns, axis=1, out=out, mode="clip")
        comm.exchange(outgoing, incoming)
        return fetched


def _long_runs(columns: Ints) -> list[slice] | None:
    """The columns as runs of neighbours, if those are long on average."""
    starts = np.flatnonzero(columns[1:] - 1 != columns[:-1]) + 1
    if len(columns) < _LONG_RUN * (len(starts) + 1):
        return None
    return [slice(int(run[0]), int(run[-1]) + 1) for run in np.split(columns, starts)]
