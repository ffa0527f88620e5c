"""Tiles of LANES neighbouring places, which local analyses work on side by side, and their tapers.

A place has one or more domains, one above another, and a domain has the values that share one analysis. A layer
of a tile holds one domain of each of its places, and a line of a layer holds one value of each of those domains.
Lengths are in half-widths, so a taper ends at 2. Arrays of lanes are flat.
"""

from operator import sub
from typing import Any, NamedTuple

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.lanes import (
    LANES,
    any_below,
    as_written,
    full,
    helper,
    if_below,
    kernel,
    load,
    magnitude,
    root,
    space,
    store,
)

_SHORT_CHORD = 0.02  # squared, in diameters: up to here ten terms of the arcsine's series are exact


class Tiles(NamedTuple):
    """Tile t lies at ``points[t]`` (axes, LANES), and has the layers from ``layers[t]`` to ``layers[t + 1]``.

    Layer l lies at ``heights[l]`` (LANES,), and has the lines from ``lines[l]`` to ``lines[l + 1]``; ``heights`` is
    empty where they do not count. ``values[line]`` (LANES,) are columns of a block, or -1.
    """

    points: Floats
    layers: Ints
    heights: Floats
    lines: Ints
    values: Any


class Sources(NamedTuple):
    """Readings at ``places`` (m, axes) and ``heights`` (m,, or empty), where NaN is near everything.

    ``ratios[kinds[k]]`` multiply reading k's distances along three axes, and end with its vertical half-width.
    ``periods`` are infinite where an axis does not wrap, and ``diameter`` is the sphere's, or 0.

    Where distance is not straight, ``squares`` has the squared distances of some tiles ready: tile t's begin at
    ``starts[t]`` times LANES, in the order of its readings. Otherwise both are empty.
    """

    places: Floats
    heights: Floats
    kinds: Any
    ratios: Floats
    periods: Floats
    diameter: float
    gaussian: bool
    squares: Floats = np.empty(0)
    starts: Ints = np.empty(0, dtype=np.int64)


def longest(starts: Ints) -> int:
    return max(map(sub, (edges := starts.tolist())[1:], edges), default=0)


@helper
def squared_distances(points: Floats, tile: int, sources: Sources, rows: Any, out: Floats) -> None:
    """From each of the readings ``rows`` to a tile's places. With a table, they must be all of the tile's."""
    if len(sources.starts):
        for k in range(len(rows)):
            store(out, k * LANES, load(sources.squares, (sources.starts[tile] + k) * LANES))
        return
    axes, diameter = points.shape[1], sources.diameter
    for k in range(len(rows)):
        total, kind = full(0.0), sources.kinds[rows[k]]
        for axis in range(axes):
            gap = magnitude(load(points, (tile * axes + axis) * LANES) - sources.places[rows[k], axis])
            if sources.periods[axis] < np.inf:
                gap = if_below(sources.periods[axis] - gap, gap, sources.periods[axis] - gap, gap)
            gap = if_below(0.0, gap, gap * sources.ratios[kind, axis], 0.0)
            total += gap * gap
        store(out, k * LANES, total)
        if diameter:
            across = diameter * sources.ratios[kind, 0]
            chord, arc = total * (1 / across / across), full(1.0)
            if any_below(_SHORT_CHORD, chord):
                for j in range(k * LANES, (k + 1) * LANES):
                    out[j] = (across * np.arcsin(min(np.sqrt(out[j]) / across, 1.0))) ** 2
            else:
                for n in range(9, 0, -1):
                    arc = 1.0 + arc * (chord * ((2 * n - 1) * (2 * n - 1) / (2 * n * (2 * n + 1))))
                store(out, k * LANES, total * arc * arc)


@helper
def to_tapers(squares: Floats, count: int, gaussian: bool) -> None:
    """In place. Gaspari and Cohn (1999), equation 4.10, has its outer piece factored, so that it stays above zero."""
    if gaussian:
        for j in range(count * LANES):
            squares[j] = np.exp(-5 / 3 * squares[j]) if squares[j] < 4 else 0.0
        return
    for k in range(count):
        r = root(load(squares, k * LANES))
        inner = 1.0 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r * 0.25)))
        left = (2.0 - r) * (2.0 - r)
        outer = left * left * (r * (r + 2.0) - 1 / 2) / (12.0 * r)
        store(squares, k * LANES, if_below(1.0, r, if_below(r, 2.0, outer, 0.0), inner))


@helper
def squared_rise(heights: Floats, layer: int, sources: Sources, row: int) -> Any:
    """From one reading to a layer's domains. A lane with no domain is at an infinite height."""
    own = load(heights, layer * LANES)
    gap = magnitude(own - sources.heights[row]) / sources.ratios[sources.kinds[row], 3]
    return if_below(1e308, own, own, if_below(0.0, gap, gap * gap, 0.0))


@helper
def layer_tapers(
    heights: Floats, layer: int, sources: Sources, rows: Any, horizontal: Floats, kept: Any, out: Floats
) -> int:
    """How many of a tile's readings reach a layer. ``kept`` gets those of ``rows``, and ``out`` their tapers."""
    count = 0
    for k in range(len(rows)):
        rise = squared_rise(heights, layer, sources, rows[k]) if len(heights) else full(0.0)
        if any_below(if_below(0.0, load(horizontal, k * LANES), rise, 4.0), 4.0):
            store(out, count * LANES, rise)
            kept[count] = k
            count += 1
    if len(heights):
        to_tapers(out, count, sources.gaussian)
    for k in range(count):
        vertical = load(out, k * LANES) if len(heights) else full(1.0)
        store(out, k * LANES, vertical * load(horizontal, kept[k] * LANES))
        kept[k] = rows[kept[k]]
    return count


def tapers_of(tiles: Tiles, sources: Sources, readings: Any, starts: Ints, first: int, last: int) -> Any:
    """For the layers of the tiles from ``first`` to ``last``: where each begins among the other two results, its
    readings, and their tapers (count, LANES).
    """
    layers, counts = tiles.layers[first : last + 1], np.diff(starts[first : last + 1])
    edges, kept = np.zeros(layers[-1] - layers[0] + 1, dtype=np.int64), np.empty(np.diff(layers) @ counts, np.int32)
    tapers = np.empty((len(kept), LANES))
    _list_tapers(tiles, sources, readings, starts, first, last, space(counts.max()), edges, kept, tapers.ravel())
    return edges, kept[: edges[-1]], tapers[: edges[-1]]


@kernel
def _list_tapers(
    tiles: Tiles,
    sources: Sources,
    readings: Any,
    starts: Ints,
    first: int,
    last: int,
    horizontal: Floats,
    edges: Ints,
    kept: Any,
    tapers: Floats,
) -> None:
    as_written()
    layers, done = tiles.layers, 0
    for tile in range(first, last):
        rows = readings[starts[tile] : starts[tile + 1]]
        squared_distances(tiles.points, tile, sources, rows, horizontal)
        to_tapers(horizontal, len(rows), sources.gaussian)
        for layer in range(layers[tile], layers[tile + 1]):
            done += layer_tapers(tiles.heights, layer, sources, rows, horizontal, kept[done:], tapers[done * LANES :])
            edges[layer - layers[first] + 1] = done


@helper
def _is_run(block: Floats, values: Any, line: int) -> bool:
    """Whether a line's values lie side by side, as those of one level do."""
    as_written()
    found = values[line, 0] >= 0 and block.strides[1] == block.itemsize
    for j in range(1, LANES):
        found &= values[line, j] == values[line, 0] + j
    return found


@helper
def line_anomalies(block: Floats, values: Any, line: int, weights: Floats, out: Floats) -> None:
    """(N, LANES). Equal members give exactly zero. A lane with no value repeats one that is there."""
    if _is_run(block, values, line):
        for i in range(len(block)):
            store(out, i * LANES, load(block[i], values[line, 0]))
    else:
        spare = 0
        for j in range(LANES):
            spare = values[line, j] if values[line, j] > spare else spare
        for j in range(LANES):
            column = np.uint64(values[line, j] if values[line, j] >= 0 else spare)
            for i in range(len(block)):
                out[np.uint64(i * LANES + j)] = block[i, column]
    first, shift = load(out, 0), full(0.0)
    for i in range(len(block)):
        shift += weights[i] * (load(out, i * LANES) - first)
    for i in range(len(block)):
        store(out, i * LANES, load(out, i * LANES) - first - shift)


@helper
def add_to_line(block: Floats, values: Any, line: int, increments: Floats) -> None:
    if _is_run(block, values, line):
        for i in range(len(block)):
            store(block[i], values[line, 0], load(block[i], values[line, 0]) + load(increments, i * LANES))
        return
    for j in range(LANES):
        if values[line, j] >= 0:
            column = np.uint64(values[line, j])
            for i in range(len(block)):
                block[i, column] += increments[np.uint64(i * LANES + j)]
