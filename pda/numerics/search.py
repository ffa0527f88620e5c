"""Laying values out in tiles, and finding the readings that reach each tile in a binary tree of boxes."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.lanes import LANES, any_below, as_written, full, helper, if_below, kernel, load, space
from pda.numerics.tiles import Sources, Tiles, squared_distances, squared_rise

_LEAF = 8  # readings in the smallest box
_KEYS = 2**18  # pairs of a tile and a reading that there is room for in one search

Scaling: TypeAlias = Callable[[Floats], Floats]


def tiled(numbers: Ints, points: Floats, heights: Floats | None, scaled: Scaling) -> Tiles:
    """The values ``numbers`` in their order; a run of them at one of the ``points`` is a place, which is ``scaled``."""
    opens = np.ones(len(numbers), dtype=bool)
    opens[1:] = points[1:, 0] != points[:-1, 0]
    for along in points.T[1:]:
        opens[1:] |= along[1:] != along[:-1]
    places = domains = np.flatnonzero(opens)
    if heights is not None:
        order = np.lexsort((heights, np.cumsum(opens)))
        numbers, heights = numbers[order], heights[order]
        opens[1:] |= heights[1:] != heights[:-1]
        domains = np.flatnonzero(opens)
    return Tiles(_corners(points[places], scaled), *_stacked(numbers, heights, places, domains))


def tiled_columns(levels: Ints, depth: int, live: Bools | None, points: Floats, scaled: Scaling) -> Tiles:
    """The same with no heights, in a few passes, where place p has the values p ``depth`` + ``levels``.

    ``live`` (places, levels) says which of those count, if not all do.
    """
    if live is not None:
        kept = (counts := live.sum(axis=1)) > 0
        numbers, places = np.add.outer(depth * np.arange(len(points)), levels)[live], (np.cumsum(counts) - counts)[kept]
        return Tiles(_corners(points[kept], scaled), *_stacked(numbers, None, places, places))
    layers = np.arange(-(-len(points) // LANES) + 1)
    padded = np.arange(0, LANES * layers[-1] * depth, depth, dtype=np.int32)
    values = padded.reshape(-1, 1, LANES) + levels.astype(np.int32)[:, None]
    values[-1, :, (len(points) - 1) % LANES + 1 :] = -1
    return Tiles(
        _corners(points, scaled), layers, np.empty((0, LANES)), len(levels) * layers, values.reshape(-1, LANES)
    )


def _corners(places: Floats, scaled: Scaling) -> Floats:
    """The last place fills the last tile."""
    padded = places.take(np.arange(-(-len(places) // LANES) * LANES), axis=0, mode="clip")
    return scaled(padded).reshape(len(padded) // LANES, LANES, -1).transpose(0, 2, 1).copy()


def _stacked(numbers: Ints, heights: Floats | None, places: Ints, domains: Ints) -> tuple[Ints, Floats, Ints, Any]:
    """The rest of Tiles, from the first value of each place and of each domain."""
    layers = np.arange(-(-len(places) // LANES) + 1)
    if heights is None and len(places) == len(numbers):  # each place has one value
        values = np.full((layers[-1], LANES), -1, dtype=np.int32)
        values.ravel()[: len(numbers)] = numbers
        return layers, np.empty((0, LANES)), layers, values
    sizes = _lengths(domains, len(numbers))
    if heights is None:
        place, levels = np.arange(len(places)), np.empty((0, LANES))
        layer, tallest = place // LANES, np.maximum.reduceat(sizes, place[::LANES])
    else:
        firsts = np.searchsorted(domains, places)
        counts = _lengths(firsts, len(domains))
        np.cumsum(np.maximum.reduceat(counts, LANES * layers[:-1]), out=layers[1:])
        place = np.repeat(np.arange(len(places)), counts)
        layer = layers[place // LANES] + np.arange(len(domains)) - firsts[place]
        levels, tallest = np.full((layers[-1], LANES), np.inf), np.zeros(layers[-1], dtype=np.int64)
        levels[layer, place % LANES] = heights[domains]
        np.maximum.at(tallest, layer, sizes)
    lines = np.zeros(len(tallest) + 1, dtype=np.int64)
    np.cumsum(tallest, out=lines[1:])
    values = np.full(lines[-1] * LANES, -1, dtype=np.int32)
    values[np.repeat((lines[layer] - domains) * LANES + place % LANES, sizes) + LANES * np.arange(len(numbers))] = (
        numbers
    )
    return layers, levels, lines, values.reshape(-1, LANES)


def _lengths(firsts: Ints, end: int) -> Ints:
    return np.concatenate([firsts[1:], [end]]) - firsts


class BoxTree:
    """The readings in an ``order`` that keeps neighbours together. Box b holds all that boxes 2b and 2b + 1 reach."""

    def __init__(self, sources: Sources, order: Ints) -> None:
        self._sources, self._order = sources, order.astype(np.int32)
        self._boxes = _boxes(sources, self._order)
        self._expected = 256  # readings a tile

    def near(self, tiles: Tiles, allowed: Any) -> tuple[Any, Ints]:
        """Each tile's readings of the ``allowed`` kinds, rising, end to end; and where each tile's begin."""
        room, total, done = (np.empty(64, dtype=np.int64), space(_LEAF)), len(tiles.points), 0
        lists, starts = [np.empty(0, dtype=np.int32)], np.zeros(total + 1, dtype=np.int64)
        while count := min(max(_KEYS // self._expected, 1), total - done):
            run = Tiles(tiles.points[done : done + count], tiles.layers[done:], *tiles[2:])
            keys, ends = np.empty(self._expected * count, dtype=np.int64), np.zeros(count + 1, dtype=np.int64)
            _near(run, self._sources, self._order, self._boxes, allowed, *room, keys, ends)
            if ends[-1] > len(keys):
                self._expected = 2 * int(ends[-1]) // count
                continue
            keys[: ends[-1]].sort()
            lists.append(keys[: ends[-1]].astype(np.int32))
            starts[done : done + count + 1] = starts[done] + ends
            done += count
        return np.concatenate(lists), starts


def _boxes(sources: Sources, order: Any) -> Floats:
    """(boxes, 2, axes): the least of each coordinate, and minus the most."""
    leaves, axes = 1 << ((len(order) - 1) // _LEAF).bit_length(), sources.places.shape[1]
    boxes, places = np.full((2 * leaves, 2, axes), np.inf), sources.places[order]
    reach, firsts = (2.000001 / sources.ratios[:, :axes])[sources.kinds[order]], np.arange(0, len(order), _LEAF)
    boxes[leaves : leaves + len(firsts), 0] = np.minimum.reduceat(places - reach, firsts)
    boxes[leaves : leaves + len(firsts), 1] = -np.maximum.reduceat(places + reach, firsts)
    boxes[np.isnan(boxes)] = -np.inf
    while leaves := leaves // 2:
        boxes[leaves : 2 * leaves] = boxes[2 * leaves : 4 * leaves].reshape(leaves, 2, 2, axes).min(axis=1)
    return boxes


@kernel
def _near(
    tiles: Tiles,
    sources: Sources,
    order: Any,
    boxes: Floats,
    allowed: Any,
    waiting: Ints,
    squares: Floats,
    keys: Ints,
    starts: Ints,
) -> None:
    """A key holds the tile in its upper half and the reading in its lower, so that one sort orders all lists. Those
    that do not fit are only counted.
    """
    as_written()
    points, leaves, done = tiles.points, len(boxes) // 2, 0
    for tile in range(len(points)):
        waiting[0], count = 1, 1
        while count:
            count -= 1
            box = waiting[count]
            if not _touches(points, tile, boxes, box, sources.periods):
                continue
            if box < leaves:
                waiting[count], waiting[count + 1] = 2 * box, 2 * box + 1
                count += 2
                continue
            rows = order[(box - leaves) * _LEAF : (box - leaves + 1) * _LEAF]
            squared_distances(points, tile, sources, rows, squares)
            for k in range(len(rows)):
                reaches, across = False, load(squares, k * LANES)
                if allowed[sources.kinds[rows[k]]] and any_below(across, 4.0):
                    reaches = len(tiles.heights) == 0
                    for layer in range(tiles.layers[tile], tiles.layers[tile + 1]):
                        if reaches:
                            break
                        rise = squared_rise(tiles.heights, layer, sources, rows[k])
                        reaches = any_below(if_below(across, 4.0, rise, 4.0), 4.0)
                if done < len(keys):
                    keys[done] = (tile << 32) + rows[k]
                done += reaches
        starts[tile + 1] = done


@helper
def _touches(points: Floats, tile: int, boxes: Floats, box: int, periods: Floats) -> bool:
    """Whether one of a tile's places lies in a box, or a period away from it."""
    inside = full(1.0)
    for axis in range(points.shape[1]):
        along = load(points, (tile * points.shape[1] + axis) * LANES)
        low, high, period = boxes[box, 0, axis], -boxes[box, 1, axis], periods[axis]
        above = if_below(along - period, low, 0.0, inside)
        below = if_below(high, along + period, 0.0, inside)
        if period == np.inf:
            above = below = full(0.0)
        inside = if_below(along, low, below, if_below(high, along, above, inside))
    return boxes[box, 0, 0] < np.inf and any_below(0.0, inside)
