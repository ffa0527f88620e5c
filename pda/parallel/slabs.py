"""Vectors as long as a member, such as the mean and the spread, of which each rank holds only its slab."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.compiled import njit
from pda.parallel import pieces
from pda.parallel.blocks import blocks_of
from pda.parallel.communicator import ALONE
from pda.parallel.groups import Ranks
from pda.state.fields import Layout


class Slabs:
    """This rank holds the ``columns`` of each vector; of a state that is one block, every rank holds all.

    A vector may end early, as one with no parameters does. Every method is collective.
    """

    def __init__(self, layout: Layout, members: int, ranks: Ranks) -> None:
        self.layout, self.members, self._across, self._within = layout, members, ranks.across, ranks.within
        self._blocks = blocks = blocks_of(members, layout.size, ranks.across.size)
        self._comm = comm = ranks.across if blocks.count > 1 else ALONE
        self.edges, self.are_spread = blocks.edges, comm.size > 1
        self.columns = blocks.slab(comm.rank) if comm.size > 1 else slice(0, layout.size)
        self._active = layout.active[self.columns]

    @cached_property
    def _runs(self) -> tuple[Ints, Ints, Ints]:
        """Sums go by runs within one block and one field: this rank's edges, each rank's count, each field's first."""
        step, spans, comm = self._blocks.step, self.layout.slices.values(), self._comm
        runs = [[span.start, *range((span.start // step + 1) * step, span.stop, step)] for span in spans]
        starts = np.concatenate(runs)
        owners = np.minimum(np.searchsorted(self.edges, starts, "right") - 1, comm.size - 1)
        edges = np.append(starts[owners == comm.rank], self.columns.stop) - self.columns.start
        return edges, np.bincount(owners, minlength=comm.size), np.cumsum([0, *map(len, runs[:-1])])

    def of_block(self, columns: slice) -> slice:
        """Where the columns of one of this rank's blocks lie in its slab."""
        return slice(columns.start - self.columns.start, columns.stop - self.columns.start)

    def held(self, length: int) -> int:
        """How many values this rank holds of a vector of this length."""
        return len(range(length)[self.columns])

    def anyone(self, flag: object) -> bool:
        return self._within.anyone(self._comm.anyone(flag))

    def products(self, *pairs: tuple[Floats, Floats]) -> Floats:
        """(fields, pairs): the sum of each pair's products over each field's cells, but for the masked ones."""
        return self.summed(lambda *runs: np.column_stack([_products(*pair, *runs) for pair in pairs]))

    def summed(self, by_run: Callable[..., Floats], *arguments: Any) -> Floats:
        """(fields, k): sums over each field. ``by_run(*arguments, active, edges)`` gives them for each run of this
        slab, (runs, k), over the cells that are ``active``. A run's sum is the same on any rank.
        """
        edges, counts, firsts = self._runs
        sums = by_run(*arguments, self._active, edges)
        if self._blocks.count > 1:
            sums = np.add.reduceat(self._comm.join(sums, counts), firsts)
        return self._within.add(sums)

    def cell_counts(self) -> Floats:
        """Each field's number of cells that are not masked."""
        counts = [np.count_nonzero(self.layout.active[span]) for span in self.layout.slices.values()]
        return self._within.add(np.array(counts, dtype=float))

    def pick(self, vectors: Floats, columns: Ints) -> Floats:
        """These columns of some vectors, on every rank."""
        if self._comm.size == 1:
            return vectors.take(columns, axis=1)
        order = np.argsort(columns) if (columns[1:] < columns[:-1]).any() else None
        rising = columns if order is None else columns[order]
        cuts, rank = rising.searchsorted(self.edges), self._comm.rank
        mine = rising[cuts[rank] : cuts[rank + 1]] - self.columns.start
        found = self._comm.join(np.column_stack([vector.take(mine) for vector in vectors]), np.diff(cuts))
        if order is not None:
            found[order] = found.copy()
        return found.T

    def gather(self, vector: Floats, length: int, target: int | None = None) -> Floats:
        """The whole vector on the rank ``target`` of ``across``, or on all. What the others get is of no use."""
        if (comm := self._comm).size == 1:
            return vector
        edges = np.minimum(self.edges, length)
        return comm.join(vector, np.diff(edges)) if target is None else comm.collect(vector, edges, target)

    def keep(self, memory: dict[str, Floats], name: str, slab: Floats, length: int) -> None:
        """Remember a vector of this length. Checkpoints and learnt files get it whole."""
        pieces.keep(memory, name, slab, np.minimum(self.edges, length) if self.are_spread else None)

    def recall(self, memory: dict[str, Floats], name: str) -> Floats:
        """This rank's slab of a vector in the memory, however that was held. It stays in slabs."""
        return pieces.recut(self._across, memory, name, self.edges if self.are_spread else None)

    @contextmanager
    def lent(self, vectors: Sequence[Floats], wanted: Sequence[Ints]) -> Iterator[Floats]:
        """Rank r borrows the columns ``wanted[r]`` of the vectors, as rows. What it changes goes back."""
        comm, edges = self._across, self.edges
        if comm.size == 1:
            yield (rows := np.array([vector[wanted[0]] for vector in vectors]))
            for vector, row in zip(vectors, rows, strict=True):
                vector[wanted[0]] = row
            return
        first, last = edges[comm.rank : comm.rank + 2]
        held = [columns[(first <= columns) & (columns < last)] - first for columns in wanted]
        owners = edges.searchsorted(wanted[comm.rank], "right") - 1
        order, arrived = np.argsort(owners, kind="stable"), np.empty((len(owners), len(vectors)))
        theirs = [np.column_stack([vector[columns] for vector in vectors]) for columns in held]
        comm.exchange(theirs, mine := np.split(arrived, owners[order].searchsorted(range(1, comm.size))))
        rows = np.empty(arrived.shape[::-1])
        rows[:, order] = arrived.T
        yield rows
        arrived[...] = rows.T[order]
        comm.exchange(mine, theirs)
        for number, vector in enumerate(vectors):
            for columns, values in zip(held, theirs, strict=True):
                vector[columns] = values[:, number]
        if not self.are_spread:  # all ranks hold the one block, and the first has lent it
            for vector, whole in zip(vectors, comm.broadcast(vectors), strict=True):
                vector[...] = whole


@njit(cache=True)
def _products(left: Floats, right: Floats, active: Bools, edges: Ints) -> Floats:
    sums, length = np.zeros(len(edges) - 1), min(len(left), len(right))
    for run in range(len(sums)):
        total = 0.0
        for j in range(np.uint64(edges[run]), np.uint64(min(edges[run + 1], length))):
            total += left[j] * right[j] if active[j] else 0.0
        sums[run] = total
    return sums
