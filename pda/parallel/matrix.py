"""A matrix with a row for each member, spread over ranks by rows and worked on in blocks of columns.

Every method here is collective, and gives the same bits on any number of ranks.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from math import prod
from typing import Any, TypeAlias

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.moments import anomalies_and_mean, mean_and_spread, variance_weights
from pda.parallel.allocator import make_room_for
from pda.parallel.blocks import OrderedSum, blocks_of, deal
from pda.parallel.combination import combine
from pda.parallel.communicator import ALONE, Communicator
from pda.parallel.shared import Back, shared_rounds, shared_space

Columns: TypeAlias = slice | Ints

BlockFunction = Callable[[Floats, Any], Floats]
"""Takes a contiguous block (N, b) of all members, and the columns that it holds: a slice, or in ``map_places`` any
Columns. It may write to the block only where the result replaces it.
"""

_MOVE_VALUES = 2**22  # the most that a rank holds in passing while members move


def indices(columns: Columns) -> Ints:
    return np.arange(columns.start, columns.stop) if isinstance(columns, slice) else columns


@lru_cache(maxsize=64)
def shares(size: int, ranks: int) -> tuple[Ints, Ints]:
    """The first member of each rank (with ``size`` at the end), and each rank's number of members."""
    edges = deal(size, ranks)
    return edges, np.diff(edges)


def owned_by(comm: Communicator, size: int) -> slice:
    """This rank's members of ``size``."""
    return _owned(size, comm.size, comm.rank)


@lru_cache(maxsize=64)
def _owned(size: int, ranks: int, rank: int) -> slice:
    edges, _ = shares(size, ranks)
    return slice(int(edges[rank]), int(edges[rank + 1]))


class MemberMatrix:
    """``size`` rows, of which this rank holds the rows ``owned`` as the array ``local``.

    Where the columns are one part of a longer row, ``within`` joins the ranks that hold the other parts.
    """

    def __init__(self, local: Floats, size: int, comm: Communicator, within: Communicator = ALONE) -> None:
        self.local = local
        self.size = size
        self.width: int = local.shape[1]
        self.comm = comm
        self.within = within
        self.owned = _owned(size, comm.size, comm.rank)
        self.blocks = blocks_of(size, self.width, comm.size)
        self._whole = comm.size == 1 and self.blocks.count == 1  # small enough for a call's overhead to count

    def alongside(self, local: Floats) -> "MemberMatrix":
        """Another matrix of the same members, with whole rows of any width."""
        return MemberMatrix(local, self.size, self.comm)

    def gather(self) -> Floats:
        """All rows, on every rank. Only for a narrow matrix."""
        return self.comm.join(self.local, shares(self.size, self.comm.size)[1])

    def owner_of(self, member: int) -> int:
        return int(np.searchsorted(shares(self.size, self.comm.size)[0], member, side="right")) - 1

    def row(self, member: int) -> Floats:
        """One row, on every rank."""
        owner = self.owner_of(member)
        mine = self.local[member - self.owned.start].copy() if owner == self.comm.rank else np.empty(0)
        return self.comm.broadcast(mine, owner)

    def map_blocks(self, function: BlockFunction) -> None:
        """Replace each block by ``function(block, columns)``, which must make no collective call."""
        for block, columns in self._visit(write=True):
            block[...] = function(np.ascontiguousarray(block), columns)

    def sum_blocks(self, function: BlockFunction) -> Floats:
        """The sum of ``function(block, columns)`` over all blocks and parts, on every rank."""
        if self._whole:
            return self.within.add(function(np.ascontiguousarray(self.local), slice(0, self.width)))
        total = OrderedSum()
        for block, columns in self._visit(write=False):
            total.add(columns.start // self.blocks.step, np.array(function(np.ascontiguousarray(block), columns)))
        return self.within.add(total.total(self.comm if self.blocks.count > 1 else ALONE))

    def collect(self, function: BlockFunction, count: int) -> Floats:
        """``function`` gives ``count`` numbers for each column, (count, b); returns all, (count, width)."""
        found = self._collect_slab(function, count)
        return found if self.blocks.count == 1 else self.join_slabs(found)

    def _collect_slab(self, function: BlockFunction, count: int) -> Floats:
        if self._whole:
            return function(np.ascontiguousarray(self.local), slice(0, self.width))
        mine = slice(0, self.width) if self.blocks.count == 1 else self.slab_columns
        make_room_for(8 * self.width)
        found = np.empty((count, mine.stop - mine.start))
        for block, columns in self._visit(write=False):
            cut = slice(columns.start - mine.start, columns.stop - mine.start)
            found[:, cut] = function(np.ascontiguousarray(block), columns)
        return found

    def add_combination(self, left: Floats, right: Floats | None = None) -> None:
        """X ← X + C X, for C = ``left`` (N, N) or ``left @ right`` (N, r)(r, N), whose rows sum to zero.

        It works on differences from the first member, so a column on which all agree keeps its bits.
        """
        if right is not None and 2 * len(right) > self.size and self.width > self.size:
            left, right = left @ right, None
        factors = np.ascontiguousarray(left), None if right is None else np.ascontiguousarray(right)
        if self.comm.size == 1 and self.local.flags.c_contiguous:
            combine(self.local, slice(0, self.width), self.blocks, *factors, True)
        elif self.comm.size == 1 or self.blocks.count == 1:
            for block, columns in self._visit(write=True):
                combine(copy := block.copy(), columns, self.blocks, *factors, True)
                block[...] = copy
        elif (space := shared_space(self.comm, self.size, self.blocks, "add")) is not None:
            for chunk, mine in shared_rounds(space, self.local, self.owned, self.size, self.blocks, self.comm, "add"):
                combine(chunk, mine, self.blocks, *factors, False)
        else:  # only the increments go back, so that their owners add them as they arrive
            for chunk, mine, theirs in self._rounds():
                combine(chunk, mine, self.blocks, *factors, False)
                self.comm.exchange(self._by_rows(chunk), theirs, add=True)

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weighted mean and standard deviation of each column, on every rank."""
        found = self.slab_moments(weights)
        mean, spread = found if self.blocks.count == 1 else self.join_slabs(found)
        return mean, spread

    def slab_moments(self, weights: Floats) -> Floats:
        """The same as two rows, in this rank's ``slab_columns`` alone, unless the matrix is one block."""
        return self._collect_slab(lambda block, _: mean_and_spread(block, weights), 2)

    def take(self, parents: Ints) -> Floats:
        """This rank's rows of ``X[parents]``. A row goes to another rank at most once, for all its copies."""
        taken = np.empty((self.owned.stop - self.owned.start, self.width))
        self._move(parents, taken)
        return taken

    def _move(self, parents: Ints, target: Floats) -> None:
        ranks, (edges, counts) = self.comm.size, shares(self.size, self.comm.size)
        needed, copies = np.unique(parents[self.owned], return_inverse=True)
        cuts = np.searchsorted(needed, edges)
        wanted = np.flatnonzero((parents >= self.owned.start) & (parents < self.owned.stop))
        asking = np.searchsorted(wanted, edges)
        rows = [np.unique(parents[wanted[asking[r] : asking[r + 1]]]) - self.owned.start for r in range(ranks)]
        step = max(_MOVE_VALUES // max(int(counts[0]), ranks), 1)
        for first in range(0, self.width, step):
            piece = self.local[:, first : first + step]
            arrived = np.empty((len(needed), piece.shape[1]))
            self.comm.exchange([piece[picked] for picked in rows], np.split(arrived, cuts[1:-1]))
            target[:, first : first + step] = arrived[copies]

    @property
    def slab_columns(self) -> slice:
        """This rank's columns when the matrix is spread by columns."""
        return self.blocks.slab(self.comm.rank)

    def to_slab(self) -> Floats:
        """A copy of all members' values in ``slab_columns``."""
        slab = np.empty((self.size, self.slab_columns.stop - self.slab_columns.start))
        self.comm.exchange(self._by_columns(), self._by_rows(slab))
        return slab

    def from_slab(self, slab: Floats) -> None:
        """The reverse of ``to_slab``, into this matrix."""
        self.comm.exchange(self._by_rows(slab), self._by_columns())

    def join_slabs(self, slab: Floats) -> Floats:
        """(..., slab width) on each rank to (..., width) on all."""
        if self.comm.size == 1:
            return slab
        shape, widths = slab.shape[:-1], np.diff(self.blocks.edges)
        joined = self.comm.join(slab.ravel(), prod(shape) * widths)
        if prod(shape) == 1:
            return joined.reshape(*shape, self.width)
        pieces = np.split(joined, prod(shape) * self.blocks.edges[1:-1])
        return np.concatenate([piece.reshape(*shape, w) for piece, w in zip(pieces, widths, strict=True)], axis=-1)

    def _by_rows(self, whole: Floats) -> list[Floats]:
        edges = shares(self.size, self.comm.size)[0].tolist()
        return [whole[first:last] for first, last in zip(edges, edges[1:], strict=False)]

    def _by_columns(self) -> list[Floats]:
        return [self.local[:, self.blocks.slab(rank)] for rank in range(self.comm.size)]

    def _visit(self, write: bool) -> Iterator[tuple[Floats, slice]]:
        """This rank's blocks of all members; with ``write``, changes to them go back to their owners."""
        back: Back = "replace" if write else "drop"
        if self._whole:
            yield self.local, slice(0, self.width)
        elif self.comm.size == 1:
            for columns in self.blocks.inside(slice(0, self.width)):
                yield self.local[:, columns], columns
        elif self.blocks.count == 1:  # one collective instead of two: every rank does the one block
            whole = self.gather()
            yield whole, slice(0, self.width)
            if write:
                self.local[...] = whole[self.owned]
        elif (space := shared_space(self.comm, self.size, self.blocks, back)) is not None:
            yield from shared_rounds(space, self.local, self.owned, self.size, self.blocks, self.comm, back)
        else:
            for chunk, mine, theirs in self._rounds():
                for columns in self.blocks.inside(mine):
                    yield chunk[:, columns.start - mine.start : columns.stop - mine.start], columns
                if write:
                    self.comm.exchange(self._by_rows(chunk), theirs)

    def _rounds(self) -> Iterator[tuple[Floats, slice, list[Floats]]]:
        """For each round: all members' values in this rank's columns, those, and the views of ``local`` sent."""
        space = np.empty(self.size * self.blocks.round_width)
        for runs in self.blocks.rounds():
            mine, theirs = runs[self.comm.rank], [self.local[:, run] for run in runs]
            chunk = space[: self.size * (mine.stop - mine.start)].reshape(self.size, mine.stop - mine.start)
            self.comm.exchange(theirs, self._by_rows(chunk))
            yield chunk, mine, theirs


def centre(block: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted mean (b,) and the anomalies (N, b). Equal members give anomalies of exactly zero."""
    first = block[0]
    anomalies = block - first
    shift = weights.dot(anomalies)
    anomalies -= shift
    return first + shift, anomalies


def gram(matrix: MemberMatrix, weights: Floats) -> Floats:
    """(N + 1, N + 1): the products, over all columns, of the members' anomalies and, last, the mean."""

    def products(block: Floats, _: slice) -> Floats:
        rows = anomalies_and_mean(block, weights)
        return rows.dot(rows.T)

    return matrix.sum_blocks(products)


def anomaly_scales(weights: Floats) -> Floats:
    """The roots of ``variance_weights``."""
    return np.sqrt(variance_weights(weights))
