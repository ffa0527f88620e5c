"""Which readings reach which state values, found block by block and kept from cycle to cycle."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pda.errors import InputError
from pda.filters.base import Step
from pda.filters.localization.block import Allowed, Domain, NearBlock, NearTiles, tiling
from pda.filters.localization.paths import PathMetric, metric_of
from pda.filters.localization.sites import Metric, Search, Sites
from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.search import tiled
from pda.numerics.tiles import Tiles
from pda.parallel.ensemble import Ensemble
from pda.parallel.fetch import Fetch
from pda.parallel.matrix import Columns, MemberMatrix, indices
from pda.parallel.places import PlacedColumns
from pda.state.distance import Straight
from pda.state.fields import Layout

MAX_PAIRS = 50_000_000  # of readings near each other; building their tapers takes 3 GB
KEPT_BYTES = 2**27  # of the lists of one set of places on one rank; the rest are searched for anew
KEPT_TILES = 2**23  # bytes; tiles are larger than the lists, and are laid out anew in a twentieth of an analysis's time
#: Beside members of over _LARGE bytes a rank, the lists take only this share as much, if distances are straight:
#: those are quick to search anew, and add a fifth to a half to a cycle of few members.
_LARGE, _LISTS_SHARE = 2**26, 1 / 16
_RUN = 1024  # readings whose neighbours are found at once


class _Kept:
    """The first things that are put in, up to a number of bytes, and the last one, which is often asked for twice."""

    def __init__(self, limit: int) -> None:
        self._first: dict[Any, Any] = {}
        self._last: dict[Any, Any] = {}
        self.room = limit

    def get(self, key: Any) -> Any:
        return self._first.get(key, self._last.get(key))

    def put(self, key: Any, thing: Any, size: int) -> None:
        if size <= self.room:
            self._first[key], self.room = thing, self.room - size
        else:
            self._last = {key: thing}


#: The state's tiles do not depend on the readings, so all batches share them: those of the latest settings.
_TILINGS: WeakKeyDictionary[Layout, tuple[Any, _Kept]] = WeakKeyDictionary()


class Neighbourhood:
    """The readings at ``sites``, as this rank's part of the state sees them."""

    def __init__(self, layout: Layout, sites: Sites) -> None:
        self.layout, self.sites = layout, sites
        self._searches: dict[Metric | PathMetric, Search] = {}
        self._blocks, self._lists, self._reach = _Kept(KEPT_TILES), _Kept(KEPT_BYTES), _Kept(KEPT_BYTES)
        self._fetches: dict[tuple[int, int, bool], Fetch] = {}
        self._reaching: dict[tuple[int, int], tuple[Bools, set[Allowed]]] = {}
        self._idle: int | None = None
        #: What a filter keeps for as long as the readings stay at these places.
        self.memo: dict[Any, Any] = {}
        self._vertical = bool(sites.tapered_vertically.any())
        self._unplaced = list(dict.fromkeys(sites.allowed(field.name) for field in layout if field.grid is None))
        limited = np.array([rule.fields is not None for rule in sites.rules])[sites.rule_of]
        #: Those that act on every value alike.
        self.unplaced_readings: Ints = np.flatnonzero(
            np.isnan(sites.positions[:, 0]) & ~sites.tapered_vertically & ~limited
        )
        self.localizes = len(self.unplaced_readings) < len(sites)

    def block(self, columns: Columns) -> NearBlock:
        if isinstance(columns, slice):
            columns = slice(*columns.indices(self.layout.size)[:2])
        if (block := self._blocks.get(key := _key(columns))) is None:
            block = self._find(indices(columns), key)
            self._blocks.put(key, block, sum(_bytes(each.tiles) + each.nbytes for each in block.tiles))
        return block

    def reach(self, columns: Columns, graded: bool) -> Floats | Bools:
        """A block's ``strongest``, or unless ``graded`` its ``reached``. It is kept where the block itself is not."""
        if (found := self._reach.get(key := (graded, _key(columns)))) is None:
            found = self.block(columns).strongest if graded else self.block(columns).reached
            self._reach.put(key, found, found.nbytes)
        return found

    def domains(self, columns: Columns) -> Iterator[Domain]:
        """Those of a block that some reading reaches, in the same order every time."""
        block, numbers = self.block(columns), indices(columns)
        for tiles in block.tiles:
            yield from tiles.domains(numbers)
        yield from self.unplaced_domains(columns)

    def unplaced_domains(self, columns: Columns) -> Iterator[Domain]:
        for allowed, values in self.block(columns).nowhere.items():
            readings = np.flatnonzero(self._among(allowed))
            yield Domain(values, readings, np.ones(len(readings)), int(indices(columns)[values[0]]))

    def tapers(self, columns: Columns) -> Any:
        """The sparse (columns, m) tapers of some of this rank's values, in CSR form with sorted indices."""
        block = self.block(columns)
        pairs = [pair for tiles in block.tiles for pair in tiles.pairs()]
        for allowed, values in block.nowhere.items():
            readings = np.flatnonzero(self._among(allowed))
            everywhere = np.repeat(values, len(readings)), np.tile(readings, len(values))
            pairs.append((np.ones(len(everywhere[0])), *everywhere))
        return _sparse(pairs, (block.width, len(self.sites)))

    @cached_property
    def between_readings(self) -> Any:
        """Sparse (m, m): row k has reading k's tapers at the others, by the layout's distance."""
        sites, metric = self.sites, metric_of(self.layout.distance, self.sites.settings.half_width)
        pairs, total, (places, order) = [], 0, metric.of_readings(sites.positions)
        for rows in np.split(order, range(_RUN, len(order), _RUN)):
            heights = sites.heights[rows] if self._vertical and sites.heights is not None else None
            tiles = tiled(rows, places[rows], heights, metric.scaled)
            for tapers, others, readings in self._near(metric, tiles, (True,) * len(sites.rules), {}).pairs():
                pairs.append((tapers, readings, others))
                if (total := total + len(tapers)) > MAX_PAIRS:
                    raise InputError(
                        f"over {MAX_PAIRS:,} pairs of the {len(sites):,} readings are within reach of each other. "
                        "Lower it, set observations.batch_size, or use letkf, which needs no such pairs.",
                        "filter.localization.half_width",
                    )
        return _sparse(pairs, (len(sites), len(sites)))

    @cached_property
    def groups(self) -> list[tuple[Ints, "Neighbourhood"]]:
        """The readings that are tapered alike, each group with a neighbourhood of its own; no ``unplaced_readings``."""
        sites = self.sites
        traits = [
            (*ratios, rule.fields and frozenset(rule.fields))
            for ratios, rule in zip(sites.ratios, sites.rules, strict=True)
        ]
        labels = 4 * np.array([traits.index(each) for each in traits])[sites.rule_of]
        labels += 2 * ~np.isnan(sites.positions[:, 0]) + sites.tapered_vertically
        labels[self.unplaced_readings] = -1
        rows = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
        return [
            (each, self if len(each) == len(sites) else Neighbourhood(self.layout, sites.subset(each))) for each in rows
        ]

    @cached_property
    def flattened(self) -> "Neighbourhood | None":
        """These readings without their heights, as a field that has none sees them; None if that makes no change."""
        if self._vertical and any(grid.z is None for grid in self.layout.grids):
            return Neighbourhood(self.layout, replace(self.sites, heights=None))
        return None

    def unplaced_factors(self, misfits: MemberMatrix, factors: Callable[[MemberMatrix], Any]) -> dict[Allowed, Any]:
        """Collective: ``factors`` of the readings that the values with no place may use, for ``combine_unplaced``."""
        return {
            allowed: factors(misfits if among.all() else misfits.alongside(misfits.local * among))
            for allowed in self._unplaced
            if (among := self._among(allowed)).any()
        }

    def fetch(self, ensemble: Ensemble, predicted: MemberMatrix, unplaced: bool = False) -> tuple[Ints, Floats]:
        """Collective: the readings that reach this rank's blocks of ``map_places``, in rising order, and those columns
        of ``predicted`` for all members. Values with no place count only with ``unplaced``.
        """
        if (key := (ensemble.size, ensemble.comm.size, unplaced)) not in self._fetches:
            self._fetches[key] = Fetch(predicted, np.flatnonzero(self.reaching(ensemble, unplaced)))
        return self._fetches[key].wanted, self._fetches[key](predicted)

    def warn(self, ensemble: Ensemble, step: Step) -> None:
        """Of readings that act everywhere, and of those that act nowhere. Collective, the first time."""
        settings = self.sites.settings
        if len(self.unplaced_readings):
            step.warn(
                "readings with no place",
                "Readings that have no position are not localized: they act on the whole state.",
            )
        if settings.vertical and not self._vertical:
            step.warn(
                "readings with no height",
                "None of these readings has a height z, so filter.localization.vertical does nothing for them: each "
                "acts on whole columns.",
            )
        if self.localizes and self._idle is None:
            reaching = ensemble.ranks.world.combine(np.packbits(self.reaching(ensemble)), np.bitwise_or)
            placed = {field.name for field in self.layout if field.grid is not None}
            aimed = np.array([rule.fields is None or bool(placed & {*rule.fields}) for rule in self.sites.rules])
            self._idle = int((aimed[self.sites.rule_of] > np.unpackbits(reaching, count=len(self.sites))).sum())
        if self._idle:
            step.warn(
                "readings out of reach",
                f"{self._idle:,} of {len(self.sites):,} readings correct no field: no value lies within twice "
                f"filter.localization.half_width = {np.squeeze(settings.half_width).tolist()} of them"
                f"{', or of their kind’s' if settings.kinds else ''}"
                f"{', and twice the vertical one' if self._vertical else ''}. Widen "
                "it; it is in the model's unit of length, or in metres on a sphere.",
            )

    def _among(self, allowed: Allowed) -> Bools:
        return np.array(allowed)[self.sites.rule_of]

    def reaching(self, ensemble: Ensemble, unplaced: bool = False) -> Bools:
        """Whether each reading reaches one of this rank's blocks."""
        if (key := (ensemble.size, ensemble.comm.size)) not in self._reaching:
            placed, nowhere = self._reaching[key] = np.zeros(len(self.sites), dtype=bool), set()
            members = 8 * ensemble.size * ensemble.width / ensemble.comm.size
            if members > _LARGE and isinstance(self.layout.distance, Straight):
                self._lists.room = min(self._lists.room, int(_LISTS_SHARE * members))
            for block in map(self.block, ensemble.places.of_rank(ensemble.comm.rank)):
                nowhere.update(block.nowhere)
                for tiles in block.tiles:
                    placed[tiles.readings] = True
        placed, nowhere = self._reaching[key]
        return np.logical_or.reduce([placed, *map(self._among, nowhere if unplaced else ())])

    def _find(self, columns: Ints, key: Any) -> NearBlock:
        settings, known = _TILINGS.get(self.layout, (None, None))
        if known is None or settings != self.sites.settings:
            _TILINGS[self.layout] = self.sites.settings, (known := _Kept(KEPT_TILES))
        if (groups := known.get((self._vertical, key))) is None:
            groups = tiling(self.layout, columns, self.sites, self._vertical)
            known.put((self._vertical, key), groups, sum(_bytes(tiles) for metric, _, tiles in groups if metric))
        memo = (kept := self._lists.get(key)) or {}
        tiles = [self._near(metric, found, allowed, memo) for metric, allowed, found in groups if metric]
        if not kept:
            self._lists.put(key, memo, sum(each.nbytes for each in tiles))
        nowhere = {allowed: found for metric, allowed, found in groups if not metric and self._among(allowed).any()}
        placed = [(metric, allowed) for metric, allowed, _ in groups if metric]
        reached = [number for number, each in enumerate(tiles) if len(each.readings)]
        return NearBlock(len(columns), [tiles[at] for at in reached], [placed[at] for at in reached], nowhere)

    def search(self, metric: Metric | PathMetric) -> Search:
        if metric not in self._searches:
            self._searches[metric] = metric.search(self.sites)
        return self._searches[metric]

    def _near(self, metric: Metric | PathMetric, tiles: Tiles, allowed: Allowed, memo: dict[Any, Any]) -> NearTiles:
        if (group := (metric, allowed, len(tiles.heights))) not in memo:
            memo[group] = self.search(metric)(tiles, np.array(allowed))
        return NearTiles(tiles, *memo[group])


def _key(columns: Columns) -> tuple[int, ...]:
    if isinstance(columns, slice):
        return columns.start, columns.stop
    if isinstance(columns, PlacedColumns) and columns.key:
        return -1, *columns.key
    return len(columns), *columns[:1].tolist(), hash(columns.tobytes())


def _bytes(tiles: Tiles) -> int:
    return sum(array.nbytes for array in tiles)


def _sparse(pairs: Iterable[tuple[Floats, Ints, Ints]], shape: tuple[int, int]) -> Any:
    from scipy import sparse

    nothing = np.empty(0), np.empty(0, dtype=int), np.empty(0, dtype=int)
    tapers, rows, columns = (np.concatenate(column) for column in zip(nothing, *pairs, strict=True))
    matrix = sparse.csr_array((tapers, (rows, columns)), shape=shape)
    matrix.sort_indices()
    return matrix
