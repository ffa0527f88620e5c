"""A block of state values as the readings see it: in tiles for the compiled kernels, or domain by domain."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pda.filters.localization.paths import PathMetric, metric_of
from pda.filters.localization.sites import Metric, Sites
from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.lanes import LANES
from pda.numerics.search import tiled, tiled_columns
from pda.numerics.tiles import Sources, Tiles, tapers_of
from pda.parallel.places import PlacedColumns
from pda.state.fields import Layout

PAIRS = 2**19  # of a domain and a reading, whose tapers are held at once

Allowed: TypeAlias = tuple[bool, ...]
"""As ``Sites.allowed`` gives it."""


class Domain(NamedTuple):
    """``values`` (columns of a block) share one analysis, of ``readings`` (rising) with ``tapers`` above zero.

    ``key`` is the first value's column in the ensemble, which no other domain has.
    """

    values: Ints
    readings: Ints
    tapers: Floats
    key: int


class NearTiles(NamedTuple):
    """Tile t has the readings ``readings[starts[t]:starts[t + 1]]``, in rising order."""

    tiles: Tiles
    sources: Sources
    readings: Any
    starts: Ints

    @property
    def nbytes(self) -> int:
        """Of what the search found."""
        return self.readings.nbytes + self.sources.squares.nbytes

    def layers(self) -> Iterator[tuple[Any, Ints, Any, Floats]]:
        """Runs of layers: where each one's lines begin, where its readings begin, those, and their tapers."""
        layers = self.tiles.layers
        pairs = LANES * np.diff(layers) * np.diff(self.starts)
        cuts = [*np.unique((np.cumsum(pairs) - pairs) // PAIRS, return_index=True)[1].tolist(), len(pairs)]
        for first, last in zip(cuts, cuts[1:], strict=False):
            edges, readings, tapers = tapers_of(*self, first, last)
            yield self.tiles.lines[layers[first] : layers[last] + 1], edges, readings, tapers

    def pairs(self) -> Iterator[tuple[Floats, Ints, Ints]]:
        """The tapers above zero, each with its value's column and its reading."""
        for lines, edges, readings, tapers in self.layers():
            layer = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
            line, end = lines[layer], lines[layer + 1]
            while len(line):
                values = self.tiles.values[line]
                kept = (tapers > 0) & (values >= 0)
                yield tapers[kept], values[kept], np.repeat(readings, kept.sum(axis=1))
                more = line + 1 < end
                line, end, readings, tapers = line[more] + 1, end[more], readings[more], tapers[more]

    def domains(self, columns: Ints) -> Iterator[Domain]:
        for lines, edges, readings, tapers in self.layers():
            for layer in np.flatnonzero(np.diff(edges)).tolist():
                run, stacked = slice(*edges[layer : layer + 2]), self.tiles.values[lines[layer] : lines[layer + 1]]
                for values, own in zip(stacked.T.astype(int), tapers[run].T, strict=True):
                    if values[0] >= 0 and (kept := own > 0).any():
                        yield Domain(values[values >= 0], readings[run][kept], own[kept], int(columns[values[0]]))


@dataclass(frozen=True, eq=False)
class NearBlock:
    """For a block of ``width`` columns, counted from its first: the ``tiles`` of those that have a place, and those
    that have none, by the readings that may update them. ``groups`` say how the tiles measure, and which readings they
    take.
    """

    width: int
    tiles: list[NearTiles]
    groups: list[tuple[Metric | PathMetric, Allowed]]
    nowhere: dict[Allowed, Ints]

    @cached_property
    def unplaced(self) -> Ints:
        return np.concatenate([np.empty(0, dtype=int), *self.nowhere.values()])

    @cached_property
    def strongest(self) -> Floats:
        """Each column's largest taper, which is 0 where no reading reaches."""
        return self._strongest()

    @property
    def reached(self) -> Bools:
        """Where ``strongest`` is above 0, which takes an eighth of the memory to keep."""
        return self._strongest() > 0

    def _strongest(self) -> Floats:
        found = np.zeros(self.width + 1)  # the last takes the lanes that hold no value
        for each in self.tiles:
            for lines, edges, _, tapers in each.layers():
                tops, reached = np.zeros((len(edges) - 1, LANES)), edges[1:] > edges[:-1]
                tops[reached] = np.maximum.reduceat(tapers, edges[:-1][reached])
                found[each.tiles.values[lines[0] : lines[-1]]] = np.repeat(tops, np.diff(lines), axis=0)
        found[self.unplaced] = 1
        return found[:-1]

    def combine_unplaced(self, block: Floats, factors: Mapping[Allowed, Any]) -> None:
        """Give the unplaced columns their global updates, from ``Neighbourhood.unplaced_factors``."""
        for allowed, columns in self.nowhere.items():
            left, right = factors[allowed]
            differences = block[:, columns] - block[0, columns]
            block[:, columns] += left @ (differences if right is None else right @ differences)


Tiling: TypeAlias = list[tuple[Metric | PathMetric | None, Allowed, Any]]
"""Groups of a block's values that measure distance and take readings alike: Tiles, or with no metric their columns."""


def tiling(layout: Layout, columns: Ints, sites: Sites, vertical: bool) -> Tiling:
    """It does not depend on where the readings lie. Masked cells are left out."""
    depth, columns = columns.depth if isinstance(columns, PlacedColumns) else 1, np.asarray(columns)
    if depth > 1 and not vertical and (whole := _by_columns(layout, columns.reshape(-1, depth), sites)):
        return whole
    groups: dict[tuple[Metric | PathMetric | None, Allowed, bool], list[tuple[Ints, Any, Any]]] = {}
    low, high = columns.min(initial=layout.size), columns.max(initial=-1)
    for field in layout:
        span, grid = layout.slices[field.name], field.grid
        if high < span.start or span.stop <= low:
            continue
        if span.start <= low and high < span.stop:
            numbers, flat = np.arange(len(columns)), field.to_whole(columns - span.start)
        else:
            numbers = np.flatnonzero((span.start <= columns) & (columns < span.stop))
            flat = field.to_whole(columns[numbers] - span.start)
        if field.mask is not None:
            live = np.asarray(field.mask).flat[flat].astype(bool)
            numbers, flat = numbers[live], flat[live]
        if len(numbers):
            metric = None if grid is None else metric_of(grid.distance, sites.settings.half_width)
            heights = None
            if vertical and grid is not None and grid.z is not None:
                heights = layout.z_scale(grid) * grid.heights(flat)
            key = metric, sites.allowed(field.name), heights is not None
            places = metric.of_values(grid, flat) if metric and grid else None
            groups.setdefault(key, []).append((numbers, places, heights))
    found: Tiling = []
    for (metric, allowed, _), pieces in groups.items():
        numbers, positions, heights = pieces[0] if len(pieces) == 1 else _merged(pieces)
        found.append(
            (metric, allowed, numbers if metric is None else tiled(numbers, positions, heights, metric.scaled))
        )
    return found


def _by_columns(layout: Layout, table: Ints, sites: Sites) -> Tiling | None:
    """The same for (places, levels) of columns, with no work for each value; None if the fields' places differ."""
    groups: dict[Allowed, list[tuple[Ints, Any]]] = {}
    metrics, places = [], []
    for field in layout:
        span, grid, live = layout.slices[field.name], field.grid, None
        if grid is None or not len(levels := np.flatnonzero((span.start <= table[0]) & (table[0] < span.stop))):
            continue
        metrics.append(metric_of(grid.distance, sites.settings.half_width))
        places.append(metrics[-1].of_values(grid, field.to_whole(table[:, levels[0]] - span.start)))
        if metrics[-1] != metrics[0] or not np.array_equal(places[-1], places[0]):
            return None
        if field.mask is not None:
            live = layout.active[table[:, levels]]
        groups.setdefault(sites.allowed(field.name), []).append((levels, live))
    found: Tiling = []
    for allowed, pieces in groups.items():
        live = None
        if any(own is not None and not own.all() for _, own in pieces):
            live = np.hstack([np.ones((len(table), len(at)), bool) if own is None else own for at, own in pieces])
        if live is None or live.any():
            levels = np.concatenate([at for at, _ in pieces])
            found.append(
                (metrics[0], allowed, tiled_columns(levels, table.shape[1], live, places[0], metrics[0].scaled))
            )
    return found


def _merged(pieces: list[tuple[Ints, Any, Any]]) -> list[Any]:
    """In the block's order."""
    order = np.argsort(np.concatenate([piece[0] for piece in pieces]), kind="stable")
    return [None if each[0] is None else np.concatenate(each)[order] for each in zip(*pieces, strict=True)]
