"""The LETKF's analysis as a function of blocks, which takes the quickest way for each."""

from collections.abc import Iterable, Iterator
from copy import copy
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pda.filters.inflation import Reach
from pda.filters.kalman.etkf import transform
from pda.filters.kalman.parts.update import Inflatable
from pda.filters.localization.block import NearBlock, NearTiles
from pda.filters.localization.pending import PendingChanges
from pda.filters.subspace import SHARP
from pda.numerics import local_transform, local_weights
from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.column_products import domain_values
from pda.numerics.lanes import LANES
from pda.numerics.local_decomposition import decompose_layers
from pda.numerics.local_problems import LocalProblems
from pda.numerics.regression import by_reading
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import BlockFunction, Columns, MemberMatrix, anomaly_scales

if TYPE_CHECKING:
    from pda.filters.localization.neighbourhood import Neighbourhood


class _Inflation(NamedTuple):
    """As ``Inflatable.inflated`` takes them."""

    factor: float
    reach: Reach
    otherwise: BlockFunction


class LocalUpdate(Inflatable):
    """Making it is collective. Shallow domains are moved value by value, and deep ones by their matrix C."""

    _inflation: _Inflation | None = None

    def __init__(self, ensemble: Ensemble, misfits: MemberMatrix, near: "Neighbourhood") -> None:
        self.near, self.weights, self.scales = near, ensemble.weights, anomaly_scales(ensemble.weights)
        self._unplaced = near.unplaced_factors(misfits, lambda seen: transform(seen, self.weights))
        wanted, fetched = self._fetch(ensemble, misfits)
        self.table, self.row_of = by_reading(fetched, self.weights, self.scales**2), np.empty(misfits.width, np.int32)
        self.row_of[wanted] = np.arange(len(wanted))

    def _fetch(self, ensemble: Ensemble, misfits: MemberMatrix) -> tuple[Ints, Floats]:
        return self.near.fetch(ensemble, misfits)

    def inflated(self, factor: float, reach: Reach, otherwise: BlockFunction) -> BlockFunction:
        update = copy(self)
        update._inflation = _Inflation(factor, reach, otherwise)
        return update

    def __call__(self, block: Floats, columns: Columns) -> Floats:
        found, inflated = self.near.block(columns), None
        if self._inflation and (inflated := self._inflated_columns(found, columns)) is None:
            return self._inflation.otherwise(block, columns)
        for tiles, group in zip(found.tiles, found.groups, strict=True):
            if self._is_deep(tiles):
                with PendingChanges(block) as pending:
                    self._add_matrices(pending, tiles, group, np.arange(block.shape[1]), inflated)
            else:
                self._move_values(block, tiles, group)
        found.combine_unplaced(block, self._unplaced)
        return block

    def on_rows(self, rows: Floats, blocks: Iterable[Ints]) -> Iterator[Ints]:
        with PendingChanges(rows) as pending:
            for columns in blocks:
                inflated = self._inflated_columns(found := self.near.block(columns), columns)
                if inflated is None and (self._inflation or not self._is_all_deep(found)):
                    yield columns
                    continue
                for tiles, group in zip(found.tiles, found.groups, strict=True):
                    self._add_matrices(pending, tiles, group, columns, inflated)

    def _inflated_columns(self, found: NearBlock, columns: Columns) -> Bools | None:
        """Those of a block, if the Cs can inflate them: they must make up whole deep domains."""
        if not (self._inflation and self._is_all_deep(found)):
            return None
        inflated, by_domain = self._inflation.reach(columns) > 0, np.zeros(found.width + 1, dtype=bool)
        for lines, numbers in ((near.tiles.lines, near.tiles.values) for near in found.tiles):
            by_domain[numbers] = np.repeat(inflated[numbers[lines[:-1]]], np.diff(lines), axis=0)
        return inflated if np.array_equal(inflated, by_domain[:-1]) else None

    def _is_all_deep(self, found: NearBlock) -> bool:
        return not found.nowhere and all(map(self._is_deep, found.tiles))

    def _is_deep(self, near: NearTiles) -> bool:
        return local_weights.pays(near.tiles, near.starts, self.scales)

    def _problems(self, near: NearTiles) -> LocalProblems:
        return LocalProblems(*near, self.table, self.row_of, self.weights, self.scales, SHARP)

    def _move_values(self, block: Floats, near: NearTiles, group: Any) -> None:
        if len(left := local_transform.transform_tiles(block, problems := self._problems(near))):
            decompose_layers(block, problems, left)

    def _add_matrices(
        self, pending: PendingChanges, near: NearTiles, group: Any, columns: Ints, inflated: Bools | None
    ) -> None:
        lines, numbers, first = near.tiles.lines, near.tiles.values, 0
        values, edges = domain_values(lines, numbers, columns)
        for changes, live in self._matrices(pending, near, group):
            last = first + len(changes)
            if self._inflation and inflated is not None:
                changes[~live], reached = 0, inflated[numbers[lines[:-1]].ravel()[first:last]]
                _inflate(changes, (self._inflation.factor - 1) * reached, self.weights)
                live |= reached
            pending.add(live, values[edges[first] : edges[last]], edges[first : last + 1] - edges[first])
            first = last

    def _matrices(self, pending: PendingChanges, near: NearTiles, group: Any) -> Iterator[tuple[Floats, Bools]]:
        """Run by run, the Cs of the lanes of all layers, in the room of ``pending``; and which of them are set."""
        problems = self._problems(near)
        for first, last in pending.runs(len(near.tiles.points)):
            changes = pending.room((last - first) * LANES)
            yield changes, local_weights.find_changes(problems, first, last, changes)


def _inflate(changes: Floats, growths: Floats, weights: Floats) -> None:
    """C ← C + (λ − 1) (I − 1 wᵀ) (I + C), for each domain's growth λ − 1."""
    changes, growths = changes[:, : len(weights), : len(weights)], growths[:, None]
    means = growths * (weights + np.einsum("i,dij->dj", weights, changes))
    changes *= 1 + growths[:, None]
    changes -= means[:, None]
    np.einsum("dii->di", changes)[...] += growths
