"""The LETKF with its weights interpolated from a coarser lattice, after Yang, Kalnay, Hunt and Bowler (2009)::

    X ← X + (Σ αⱼ Cⱼ) X,

where Cⱼ is the LETKF's update at corner j of a domain's cell, and αⱼ its share in a linear interpolation. The weights
vary on the scale of the taper, however fine the state's own features are.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pda.filters.kalman.parts.local_update import LocalUpdate
from pda.filters.localization.block import NearTiles
from pda.filters.localization.lattice import Lattice
from pda.filters.localization.pending import PendingChanges
from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.column_products import room_for_changes
from pda.numerics.lanes import LANES
from pda.numerics.local_weights import find_changes
from pda.numerics.mixing import add_mixed, mix
from pda.parallel.ensemble import Ensemble
from pda.parallel.fetch import Fetch
from pda.parallel.matrix import MemberMatrix

if TYPE_CHECKING:
    from pda.filters.localization.neighbourhood import Neighbourhood

_SHALLOW = 4  # values of a domain, up to which mixing their increments is quicker than mixing C
_CORNERS = 8  # the most patches that one domain needs
KEPT_VALUES, KEPT_SHARE = 2**21, 1 / 6  # of the nodes' Cs: so many, or so much of the rank's members


class InterpolatedUpdate(LocalUpdate):
    """``spacing`` is the lattice's, in half-widths."""

    def __init__(self, ensemble: Ensemble, misfits: MemberMatrix, near: "Neighbourhood", spacing: float) -> None:
        self._spacing = spacing
        self._lattices: dict[Any, Lattice] = near.memo.setdefault(("lattices", spacing), {})
        super().__init__(ensemble, misfits, near)
        count = max(int(max(KEPT_VALUES, KEPT_SHARE * ensemble.local.size) / (LANES * ensemble.size**2)), _CORNERS)
        self._changes, self._free = room_for_changes(count * LANES, ensemble.size), list(range(count))
        self._kept: dict[tuple[Lattice, bytes], int] = {}  # each patch's place among those; the longest unused first

    def _fetch(self, ensemble: Ensemble, misfits: MemberMatrix) -> tuple[Ints, Floats]:
        """The readings that reach the nodes, which lie further out than the rank's own places."""
        if (key := ("lattice readings", self._spacing, ensemble.size, ensemble.comm.size)) not in self.near.memo:
            wanted, patches = np.zeros(misfits.width, dtype=bool), defaultdict(set)
            for block in map(self.near.block, ensemble.places.of_rank(ensemble.comm.rank)):
                for tiles, group in zip(block.tiles, block.groups, strict=True):
                    lattice = self._lattice(tiles, group)
                    patches[lattice].update(lattice.around(tiles.tiles)[0])
            for lattice, needed in patches.items():
                wanted[lattice.near(list(needed)).readings] = True
            self.near.memo[key] = Fetch(misfits, np.flatnonzero(wanted))
        return self.near.memo[key].wanted, self.near.memo[key](misfits)

    def _lattice(self, near: NearTiles, group: Any) -> Lattice:
        if (key := (*group, len(near.tiles.heights) > 0)) not in self._lattices:
            self._lattices[key] = Lattice(near, self.near.search(group[0]), np.array(group[1]), self._spacing)
        return self._lattices[key]

    def _is_deep(self, near: NearTiles) -> bool:
        return len(near.tiles.values) > _SHALLOW * near.tiles.layers[-1]

    def _move_values(self, block: Floats, near: NearTiles, group: Any) -> None:
        for first, nodes, shares in self._corners(near, group):
            add_mixed(block, near.tiles, first, self._changes, nodes, shares, self.weights)

    def _matrices(self, pending: PendingChanges, near: NearTiles, group: Any) -> Iterator[tuple[Floats, Bools]]:
        for _, nodes, shares in self._corners(near, group):
            for first, last in pending.runs(len(nodes), 1):
                mix(self._changes, nodes[first:last], shares[first:last], changes := pending.room(last - first))
                yield changes, np.ones(last - first, dtype=bool)

    def _corners(self, near: NearTiles, group: Any) -> Iterator[tuple[int, Ints, Floats]]:
        """Runs of domains whose nodes are all at hand: the first one's number, the nodes' places, and their shares."""
        lattice = self._lattice(near, group)
        patches, nodes, shares = lattice.around(near.tiles)
        waiting = [(0, len(nodes))]
        while waiting:
            first, last = waiting.pop()
            needed = np.flatnonzero(np.bincount(nodes[first:last].ravel() // LANES)).tolist()
            if len(needed) * LANES > len(self._changes):
                waiting += [((first + last) // 2, last), (first, (first + last) // 2)]
                continue
            places = np.zeros((len(patches), 1), dtype=np.int64)
            places[needed, 0] = self._places(lattice, [patches[number] for number in needed])
            yield first, (LANES * places + np.arange(LANES)).ravel()[nodes[first:last]], shares[first:last]

    def _places(self, lattice: Lattice, patches: list[bytes]) -> list[int]:
        """Find the Cs of those that are not kept, in the room of those that were used longest ago."""
        kept = self._kept
        kept.update({(lattice, patch): kept.pop((lattice, patch)) for patch in patches if (lattice, patch) in kept})
        if new := [patch for patch in patches if (lattice, patch) not in kept]:
            problems = self._problems(lattice.near(new))
            for number, patch in enumerate(new):
                place = kept[lattice, patch] = self._free.pop() if self._free else kept.pop(next(iter(kept)))
                out = self._changes[place * LANES :][:LANES]
                out[~find_changes(problems, number, number + 1, out)] = 0
        return [kept[lattice, patch] for patch in patches]
