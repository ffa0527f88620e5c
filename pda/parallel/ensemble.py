"""The weighted ensemble: members spread over ranks, and their weights on every rank."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.parallel.groups import Ranks
from pda.parallel.matrix import BlockFunction, Columns, MemberMatrix
from pda.parallel.places import Places, places_of
from pda.parallel.slabs import Slabs
from pda.state.fields import Layout

#: Attached arrays with this in their names stand for a simulator's hidden state. Copies of an ensemble share them, so
#: they are replaced and never changed in place, and never blended.
HIDDEN = "live/"


class Ensemble(MemberMatrix):
    """``local`` holds this rank's members as rows in ``layout``; ``weights`` (N,) sum to 1.

    ``attached`` holds further rows for each of this rank's members, such as a morphing filter's warps: they
    follow a member when it is copied, and are kept in checkpoints. ``present`` are the columns of the current
    state; a smoother puts earlier states after them, which an analysis updates but does not inflate.
    """

    def __init__(self, local: Floats, size: int, layout: Layout, ranks: Ranks, weights: Floats | None = None) -> None:
        super().__init__(local, size, ranks.across, ranks.within)
        self.layout = layout
        self.ranks = ranks
        self.weights: Floats = np.full(size, 1 / size) if weights is None else weights
        self.attached: dict[str, Floats] = {}
        self.present = slice(0, layout.size)
        self._spare: Floats | None = None

    def like(self, local: Floats, layout: Layout | None = None) -> "Ensemble":
        """An ensemble of other states, with these members' owners and weights."""
        return Ensemble(local, self.size, layout or self.layout, self.ranks, self.weights.copy())

    def shifted(self, offset: Floats) -> "Ensemble":
        """A copy moved by ``offset``. The next call reuses its memory, since a large array is slow to map anew."""
        self._spare = np.add(self.local, offset, out=self._spare)
        return self.like(self._spare)

    @cached_property
    def places(self) -> Places:
        return places_of(self.layout, self.size, self.comm.size)

    @cached_property
    def slabs(self) -> Slabs:
        return Slabs(self.layout, self.size, self.ranks)

    def map_places(self, function: BlockFunction) -> None:
        """As ``map_blocks``, in blocks of neighbouring places, each with all its levels and fields."""
        if self.places.plain:
            return self.map_blocks(function)
        for block, columns, _ in self.places.visit(self, function):
            if (updated := function(block, columns)) is not block:
                block[...] = updated

    def map_places_beside(
        self, vectors: Sequence[Floats], function: Callable[[Floats, Columns, Iterable[Floats]], Floats]
    ) -> None:
        """The same for a function that also takes the block's columns of some vectors in slabs, and may change them."""
        if self.places.plain:
            where = self.slabs.of_block
            return self.map_blocks(lambda block, cut: function(block, cut, [each[where(cut)] for each in vectors]))
        for block, columns, beside in self.places.visit(self, function, partial(self.slabs.lent, vectors)):
            block[...] = function(block, columns, beside)

    def mean_and_spread(self) -> tuple[Floats, Floats]:
        return self.moments(self.weights)

    def moments_in(self, slabs: Slabs) -> Floats:
        """The same as two rows, in slabs. Those of another number of members are cut elsewhere than this one's."""
        if self.size == slabs.members:
            return self.slab_moments(self.weights)
        return np.array([vector[slabs.columns] for vector in self.mean_and_spread()])

    @property
    def effective_size(self) -> float:
        return 1 / float(self.weights.dot(self.weights))

    @property
    def equally_weighted(self) -> bool:
        weights = self.weights.data  # as a buffer, which is compared with no array of flags
        return weights[1:] == weights[:-1]

    def copy_members(self, parents: Ints) -> None:
        """Make member i a copy of member ``parents[i]``, in place. The weights are the caller's to set."""
        self.alongside(self.local)._move(parents, self.local)
        for name, rows in sorted(self.attached.items()):
            if HIDDEN in name:
                self.attached[name] = self.alongside(rows).take(parents)
            else:
                self.alongside(rows)._move(parents, rows)
