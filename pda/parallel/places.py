"""Cutting an ensemble into blocks by place, so that a column, with all its levels and fields, lies in one block.

The blocks depend on the layout and N alone. A rank works on a run of them, which is one region, and they pass
through it a few at a time. In a block the values of one place follow each other.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.ordering import banded, copy_columns, distinct
from pda.numerics.registers import COLUMNS
from pda.parallel.blocks import blocks_of
from pda.parallel.matrix import Columns, MemberMatrix, indices, shares
from pda.state.distance import Distance
from pda.state.fields import Field, Layout
from pda.state.grids import Points

_BLOCK_VALUES = 2**18
_ROUND_VALUES = 2**19  # a rank takes in about this much at once
#: A block's set-up costs as much as some 30 columns, so it has at least so many places and values. Columns so deep that
#: those are over _BLOCK_VALUES come twice as many, for longer runs in memory, up to _DEEP_BLOCK_VALUES.
_FEWEST_PLACES, _FEWEST_VALUES, _DEEP_BLOCK_VALUES = 128, 256, 2**21
_LISTED = 2**19  # the widest layout whose blocks' columns are kept
_SAMPLES = 64  # places by which two grids are told apart; a mistake would cost only time

_KNOWN: WeakKeyDictionary[Layout, dict[tuple[int, int], "Places"]] = WeakKeyDictionary()

Lend: TypeAlias = Callable[[list[Ints]], AbstractContextManager[Floats]]
"""``Slabs.lent``, for some vectors."""
_NO_VECTORS = nullcontext(np.empty((0, 0)))


class PlacedColumns(np.ndarray):
    """The columns of a block, which know what would take long to find out. Arrays that are made from them do not.

    ``key`` tells a layout's blocks apart. In a table of ``depth`` values a row, each column is one level of one field,
    and the values of a field in one row lie at one place, which no other row has.
    """

    key: tuple[int, ...] = ()
    depth = 1

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array


class InPlace(ABC):
    """A function for ``map_places`` that needs no copy of some blocks, where one rank holds all members."""

    @abstractmethod
    def __call__(self, block: Floats, columns: Columns) -> Floats: ...

    @abstractmethod
    def on_rows(self, rows: Floats, blocks: Iterable[Ints]) -> Iterator[Ints]:
        """Change these blocks of ``rows`` to the bits that a call would give, or else yield them."""


@dataclass(eq=False)
class _Stack:
    """Levels and fields on one horizontal grid of ``shape``: place p has the values ``offsets`` + p ``step``.

    Scattered points are taken in ``order``, of which those from ``starts[p]`` to ``starts[p + 1]`` are at place p.
    """

    like: Field
    shape: tuple[int, ...]
    step: int
    sample: Floats
    offsets: list[int] = field(default_factory=list)
    order: Any = None
    starts: Any = None

    @property
    def regular(self) -> bool:
        return len(self.shape) == 2 or bool(getattr(self.like.grid, "axes", ()))

    def positions(self, cells: Ints) -> Floats:
        assert self.like.grid is not None
        return self.like.grid.positions(self.like.to_whole(cells * self.step))

    def cells(self, first: int, last: int) -> Ints:
        if self.order is not None:
            return self.order[self.starts[first] : self.starts[last]]
        return banded(self.shape, first, last) if len(self.shape) == 2 else np.arange(first, last)

    def values(self, first: int, last: int) -> Ints:
        return np.add.outer(self.cells(first, last) * self.step, np.array(self.offsets)).ravel()


class _Run(NamedTuple):
    """The places of ``stacks`` from ``first`` to ``last``, which hold ``size`` values; with no stacks, those values."""

    stacks: list[_Stack]
    first: int
    last: int
    size: int

    def values(self) -> list[Ints]:
        return [stack.values(self.first, self.last) for stack in self.stacks] or [np.arange(self.first, self.last)]

    def depth(self) -> int:
        """The number of values at each place, if they are the same levels of one stack at all."""
        depth = len(self.stacks[0].offsets) if len(self.stacks) == 1 else 1
        return depth if self.size == depth * (self.last - self.first) else 1

    def northing(self) -> float:
        """The last coordinate of the first place, by which the runs of different grids are interleaved."""
        found = ((stack, stack.cells(self.first, self.first + 1)) for stack in self.stacks)
        return next(float(np.nan_to_num(stack.positions(cells)[0, -1])) for stack, cells in found if len(cells))


class Places:
    """The blocks of ``members`` rows in ``layout``. They are ``plain`` where they are those of ``map_blocks``."""

    def __init__(self, layout: Layout, members: int, ranks: int) -> None:
        self._members = members
        self._blocks = blocks_of(members, layout.size, ranks)
        stacks = _stacks(layout)
        self.plain = not stacks or (
            len(stacks) == len(stacks[0].shape) == len(stacks[0].offsets) == 1 and stacks[0].regular
        )
        self.count = self._blocks.count
        if self.plain:
            return
        fewest = _FEWEST_PLACES * max(len(stack.offsets) for stack in stacks)
        if fewest * members > _BLOCK_VALUES:
            fewest = min(2 * fewest, _DEEP_BLOCK_VALUES // members)
        usual = min(_BLOCK_VALUES // members, max(-(-layout.size // 64), min(layout.size // 4, 2 * _FEWEST_VALUES)))
        runs = _runs(layout, stacks, max(usual, fewest, _FEWEST_VALUES))
        self._runs = [runs] if self.count == 1 else [[run] for run in runs]
        self.count = len(self._runs)
        self._listed: list[Ints] = []
        if layout.size <= _LISTED:
            self._listed += [self.columns(number) for number in range(self.count)]
        work = sizes = np.array([sum(run.size for run in each) for each in self._runs])
        if ranks > 1 and any(each.mask is not None for each in layout):  # masked cells are only passed through
            work = sizes / 8 + [layout.active[self.columns(number)].sum() for number in range(self.count)]
        self._edges = np.searchsorted(np.cumsum(work) - work / 2, np.linspace(0, work.sum(), ranks + 1))
        self._each = max(_ROUND_VALUES // (members * int(sizes.max())), 1)

    def columns(self, number: int) -> Ints:
        if self._listed:
            return self._listed[number]
        runs = self._runs[number]
        pieces = [values for run in runs for values in run.values()]
        columns = (pieces[0] if len(pieces) == 1 else np.concatenate(pieces)).view(PlacedColumns)
        columns.key, columns.depth = (self._members, number, len(columns)), runs[0].depth() if len(runs) == 1 else 1
        return columns

    def of_rank(self, rank: int) -> Iterator[Columns]:
        """The blocks that a rank works on. A lone block is every rank's."""
        if self.plain:
            blocks = self._blocks
            return iter(blocks.inside(slice(0, blocks.width) if self.count == 1 else blocks.slab(rank)))
        return map(self.columns, range(1) if self.count == 1 else range(*self._edges[rank : rank + 2]))

    def visit(
        self, matrix: MemberMatrix, function: object, lend: Lend = lambda _: _NO_VECTORS
    ) -> Iterator[tuple[Floats, Ints, Floats]]:
        """This rank's blocks of all members that ``function`` needs, their columns, and those of the vectors that are
        lent. Changes go to their owners.
        """
        if matrix.comm.size > 1 and self.count > 1:
            yield from self._rounds(matrix, lend)
            return
        rows = matrix.local if matrix.comm.size == 1 else matrix.gather()
        blocks: Iterable[Ints] = map(self.columns, range(self.count))
        if isinstance(function, InPlace) and matrix.comm.size == 1 and rows.flags.c_contiguous:
            blocks = function.on_rows(rows, blocks)
        for columns in blocks:
            copy_columns(rows, plain := np.asarray(columns), block := np.empty((matrix.size, len(columns))), False)
            with lend([plain] * matrix.comm.size) as beside:
                yield block, columns, beside
            copy_columns(matrix.local, plain, block[matrix.owned], True)

    def _rounds(self, matrix: MemberMatrix, lend: Lend) -> Iterator[tuple[Floats, Ints, Floats]]:
        comm, local, edges = matrix.comm, matrix.local, self._edges.tolist()
        cuts = shares(matrix.size, comm.size)[0][1:-1]
        for done in range(0, int(np.diff(edges).max()), self._each):
            runs = [range(a + done, min(a + done + self._each, b)) for a, b in pairwise(edges)]
            needed = [run if len(local) or rank == comm.rank else () for rank, run in enumerate(runs)]
            lists = [[self.columns(number) for number in run] for run in needed]
            joined = [np.concatenate([indices(slice(0, 0)), *map(np.asarray, each)]) for each in lists]
            theirs = [np.empty((len(local), len(columns))) for columns in joined]
            for columns, rows in zip(joined, theirs, strict=True):
                copy_columns(local, columns, rows, False)
            chunk, at = np.empty((matrix.size, len(joined[comm.rank]))), 0
            comm.exchange(theirs, np.split(chunk, cuts))
            with lend(joined) as beside:
                for columns in lists[comm.rank]:
                    cut = slice(at, at := at + len(columns))
                    yield (block := np.ascontiguousarray(piece := chunk[:, cut])), columns, beside[:, cut]
                    if block is not piece:
                        piece[...] = block
            comm.exchange(np.split(chunk, cuts), theirs)
            for columns, rows in zip(joined, theirs, strict=True):
                copy_columns(local, columns, rows, True)


def places_of(layout: Layout, members: int, ranks: int) -> Places:
    known = _KNOWN.setdefault(layout, {})
    if (members, ranks) not in known:
        known[members, ranks] = Places(layout, members, ranks)
    return known[members, ranks]


def _stacks(layout: Layout) -> list[_Stack]:
    stacks: list[_Stack] = []
    for each in layout:
        span = layout.slices[each.name]
        if each.grid is None or span.start == span.stop:
            continue
        shape = each.local_shape[1:] if each.grid.z is not None and len(each.shape) > 1 else each.local_shape
        step = 1
        if isinstance(each.grid, Points) and each.local_shape == each.shape:
            shape, step = _repeats(each.grid.coordinates)
        sample = each.grid.positions(each.to_whole(step * np.linspace(0, prod(shape) - 1, _SAMPLES).astype(int)))
        alike = [old for old in stacks if (old.shape, old.step) == (shape, step)]
        if not (alike := [old for old in alike if np.array_equal(old.sample, sample, equal_nan=True)]):
            stacks += (alike := [_Stack(each, shape, step, sample)])
        alike[0].offsets += (
            range(span.start, span.stop, prod(shape)) if step == 1 else range(span.start, span.start + step)
        )
    return stacks


def _repeats(points: Floats) -> tuple[tuple[int], int]:
    """The shape and step of points that repeat evenly, level after level or column after column; or of all of them."""
    count, along = len(points), np.flatnonzero(points[:, 0] == points[0, 0])
    again = along[(points[along] == points[0]).all(axis=1)]
    if (depth := len(again)) > 1 and count % depth == 0:
        same = points[1:] == points[:-1] if again[1] == 1 else points[count // depth :] == points[: -count // depth]
        if again[1] == 1:
            same[depth - 1 :: depth] = True
        if same.all():
            return (count // depth,), depth if again[1] == 1 else 1
    return (count,), 1


def _runs(layout: Layout, stacks: list[_Stack], most: int) -> list[_Run]:
    """Of about ``most`` values each, and of whole tiles."""
    runs = [run for stack in stacks if stack.regular for run in _regular_runs(stack, most)]
    alike: dict[Distance, list[_Stack]] = {}
    for stack in stacks:
        if not stack.regular and stack.like.grid is not None:
            alike.setdefault(stack.like.grid.distance, []).append(stack)
    for distance, points in alike.items():
        runs += _scattered_runs(points, distance, most)
    if len(stacks) > 1:
        runs.sort(key=_Run.northing)
    for span in (layout.slices[each.name] for each in layout if each.grid is None):
        ends = [*range(span.start, span.stop, most), span.stop]
        runs += [_Run([], first, last, last - first) for first, last in pairwise(ends)]
    return runs


def _regular_runs(stack: _Stack, most: int) -> list[_Run]:
    count, depth = prod(stack.shape), len(stack.offsets)
    step = COLUMNS * -(-most // (COLUMNS * depth))
    return [_Run([stack], a, b, (b - a) * depth) for a, b in pairwise([*range(0, count, step), count])]


def _scattered_runs(stacks: list[_Stack], distance: Distance, most: int) -> list[_Run]:
    """The places of all these stacks are pooled, since a place may repeat within one and between them."""
    positions = np.concatenate([stack.positions(np.arange(stack.shape[0])) for stack in stacks])
    firsts, numbers = distinct(positions)
    ranks = np.empty(len(firsts), dtype=np.min_scalar_type(len(firsts)))
    ranks[distance.order(positions[firsts])] = np.arange(len(firsts))
    totals = np.zeros(len(firsts) + 1, dtype=np.int64)
    for stack, own in zip(
        stacks, np.split(ranks[numbers], np.cumsum([s.shape[0] for s in stacks[:-1]], dtype=int)), strict=True
    ):
        stack.order = np.argsort(own, kind="stable")
        stack.starts = np.append(0, np.cumsum(np.bincount(own, minlength=len(firsts))))
        totals += stack.starts * len(stack.offsets)
    edges = [*(COLUMNS * np.unique(totals[:-1:COLUMNS] // most, return_index=True)[1]).tolist(), len(firsts)]
    return [_Run(stacks, a, b, int(totals[b] - totals[a])) for a, b in pairwise(edges)]
