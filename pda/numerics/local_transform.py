"""The LETKF's update of a block of members, tile by tile and in place.

With a domain's tapers D, the readings' scaled anomalies Y (N, p) and their mean misfit d, scaled anomalies z become
(I + S)^(−½) z for S = Y D Yᵀ, and the mean moves by −dᵀ D Yᵀ (I + S)⁻¹ z. Each tile takes the cheapest of a series,
the reduction of S, and the reduction of D^½ Yᵀ Y D^½, by its own data alone: so never by the rank that it lies on.

Levels share work through strata: readings at one height with one vertical half-width. Where a tile has one stratum,
its levels' S differ by a factor, and one reduction serves them all. Where it has a few, each level's S is a sum of
theirs.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.lanes import LANES, any_below, full, helper, if_below, kernel, load, space, store
from pda.numerics.local_matrices import MOST_RANK, are_even, of_members, of_readings, stratify, sum_strata
from pda.numerics.local_problems import LocalProblems, lane_traces, lay_across, lay_down
from pda.numerics.many_readings import COST, MANY, room_for_many
from pda.numerics.registers import ROWS, multiply_rows
from pda.numerics.series import chebyshev, sum_series
from pda.numerics.tiles import (
    add_to_line,
    layer_tapers,
    line_anomalies,
    longest,
    squared_distances,
    squared_rise,
    to_tapers,
)
from pda.numerics.tridiagonal import factor, quadrature, reduce, reflect, row_start, sum_inverses

_LEFT, _SERIES, _MEMBERS, _READINGS = range(4)
_STRATA_VALUES = 2**22  # the most that the strata's matrices hold
_KEPT_VALUES = 2**18  # of a tile's readings, whose room is kept between calls


class _Rules(NamedTuple):
    """What ``chebyshev`` and ``quadrature`` give."""

    bounds: Floats
    terms: Ints
    series: Floats
    counts: Ints
    poles: Floats


@cache
def _rules() -> _Rules:
    return _Rules(*chebyshev(), *quadrature())


def transform_tiles(block: Floats, problems: LocalProblems) -> Ints:
    """Returns the layers that are left, since they are too sharp or too large."""
    size, left = len(block), np.empty(len(problems.tiles.lines), dtype=np.int64)
    even, vertical, count = are_even(problems.scales), len(problems.tiles.heights) > 0, longest(problems.starts)
    most, many = 1 << count.bit_length(), room_for_many(size, count) if even else None
    room = (_room if most * size <= _KEPT_VALUES else _room.__wrapped__)(size, most, even, vertical)
    return left[: _transform(block, problems, even, _rules(), room, many, left)]


@lru_cache(maxsize=2)
def _room(size: int, most: int, even: bool, vertical: bool) -> tuple[Any, ...]:
    """For tiles of up to ``most`` readings. It is kept, since a small analysis takes less time than to allocate it."""
    rank, longer = size if even else min(most, MOST_RANK), size + most + 2 * ROWS + 1
    entries = row_start.py_func(rank + 1) + ROWS
    strata = min(most // 4, _STRATA_VALUES // (entries * LANES)) if vertical and even else 0
    return (
        tuple(
            np.zeros(shape) for shape in ((longer, size + ROWS), (longer, size), (size + ROWS + 1, most + LANES + 8))
        ),
        tuple(space(longer) for _ in range(11)),
        tuple(map(space, (entries, entries // 4 + 1, strata * entries, 2 * rank + 2, 2 * rank + 2))),
        tuple(np.empty(count, dtype=np.int32) for count in (most, most, strata + 1)),
        space(rank * _rules().poles.shape[2]),
    )


@kernel
def _transform(
    block: Floats, problems: LocalProblems, even: bool, rules: _Rules, room: Any, many: Any, left: Ints
) -> int:
    """For each tile: its tapers, and its strata's matrices if they pay. For each of its layers, or with one stratum
    for all at once: the way, and the reduced matrix. For each line: the increments.
    """
    tiles, sources, readings, starts, table, row_of, weights, scales, sharp = problems
    predicted, weighted, across = room[0]
    horizontal, tapered, roots, seen, anomalies, increments, image, other, scale, shares, traces = room[1]
    (matrix, packed, matrices, bands, scaled), (kept, strata, firsts), pivots = room[2], room[3], room[4]
    size, entries, count_left = len(block), row_start(len(block) + 1) + ROWS, 0
    for tile in range(len(starts) - 1):
        every, low, high = readings[starts[tile] : starts[tile + 1]], tiles.layers[tile], tiles.layers[tile + 1]
        if len(every) == 0:
            continue
        squared_distances(tiles.points, tile, sources, every, horizontal)
        to_tapers(horizontal, len(every), sources.gaussian)
        found = stratify(sources, every, strata, firsts) if len(tiles.heights) else 1
        summed = even and 1 < found < len(firsts) and 4 * found <= len(every) and high - low > 1
        for stratum in range(found if summed else 0):
            count = 0
            for k in range(len(every)):
                if strata[k] == stratum:
                    kept[count] = every[k]
                    store(tapered, count * LANES, load(horizontal, k * LANES))
                    count += 1
            own = matrices[stratum * entries * LANES :]
            of_members(problems, kept[:count], tapered, across, seen, many, own)
        for first in range(low, low + 1 if found == 1 else high):
            last, rows, tapers = high, every, horizontal
            if found != 1:
                last, tapers = first + 1, tapered
                rows = kept[: layer_tapers(tiles.heights, first, sources, every, horizontal, kept, tapered)]
            count, width = len(rows), 0
            if count == 0:
                continue
            for j in range(LANES):
                width = j + 1 if tiles.values[tiles.lines[first], j] >= 0 else width
            trace = lane_traces(table, row_of, rows, tapers, traces)
            rung, level = 0, 0
            while rung < len(rules.bounds) and not trace <= rules.bounds[rung]:
                rung += 1
            while level + 1 < len(rules.counts) and trace > 1 << level:
                level += 1
            terms, poles = rules.terms[rung] if rung < len(rules.bounds) else 0, rules.counts[level]
            lines = tiles.lines[last] - tiles.lines[first]
            share = 1 / 4 if summed else COST if many is not None and count >= MANY else 1.0
            way = _cheapest(size, count, width, lines, terms, poles, even, share) if trace <= sharp else _LEFT
            if way == _LEFT:
                for layer in range(first, last):
                    left[count_left] = layer
                    count_left += 1
                continue
            rank = size if way == _MEMBERS else count
            if way != _MEMBERS:
                lay_down(table, row_of, rows, scales, predicted, weighted)
            if way == _MEMBERS and summed:
                for stratum in range(found):
                    store(shares, stratum * LANES, squared_rise(tiles.heights, first, sources, firsts[stratum]))
                to_tapers(shares, found, sources.gaussian)
                sum_strata(matrices, entries, shares, found, matrix)
            elif way == _MEMBERS:
                of_members(problems, rows, tapers, across, seen, many, matrix)
            elif way == _READINGS:
                lay_across(table, row_of, rows, scales, across)
                of_readings(across, size, count, tapers, roots, seen, matrix)
            if way != _SERIES:
                reduce(matrix, rank, width, bands, packed, other)
            for layer in range(first, last):
                store(scale, 0, full(1.0))
                if found == 1 and len(tiles.heights):
                    store(scale, 0, squared_rise(tiles.heights, layer, sources, every[0]))
                    to_tapers(scale, 1, sources.gaussian)
                    if not any_below(0.0, load(scale, 0)):
                        continue
                if way != _SERIES:
                    factor(bands, rank, scale, rules.poles[level, 0], poles, scaled, pivots)
                for line in range(tiles.lines[layer], tiles.lines[layer + 1]):
                    line_anomalies(block, tiles.values, line, weights, anomalies)
                    if way == _SERIES:
                        bound, series = rules.bounds[rung], rules.series[rung]
                        sum_series(
                            anomalies, weighted, predicted, count, tapers, scale, bound, terms, series, seen, image,
                            other, increments,
                        )  # fmt: skip
                    else:
                        _into(way, anomalies, scales, weighted, roots, count, seen)
                        reflect(matrix, rank, seen, False)
                        amounts = rules.poles[level, 1 if way == _MEMBERS else 2]
                        sum_inverses(scaled, pivots, rank, amounts, poles, seen, other, image)
                        reflect(matrix, rank, image, True)
                        _out_of(way, image, anomalies, scales, predicted, roots, count, scale, traces, increments)
                    add_to_line(block, tiles.values, line, increments)
    return count_left


@helper
def _cheapest(size: int, count: int, width: int, lines: int, terms: int, poles: int, even: bool, share: float) -> int:
    """By rough costs, in multiply-adds of whole lanes in a product. Forming S takes a ``share`` of its usual cost."""
    way, least = _LEFT, np.inf
    if terms:
        way, least = _SERIES, float(lines * terms * ((2 * count + 3) * (size + 2) + 4 * count + 8 * size))
    for other in range(_MEMBERS, _READINGS + 1):
        rank = size if other == _MEMBERS else count
        cost = (0.8 * rank + 20) * rank * rank * ((width + 3) // 4) / 4 + 200 * rank + 10 * poles * rank
        cost += lines * rank * (5 * rank + 9 * poles)
        if other == _MEMBERS:
            cost += (0.55 * size + 6) * size * count * share
        else:
            cost += (0.1 * count + 2 * lines) * count * size
        if cost < least and (even if other == _MEMBERS else count <= (size if even else MOST_RANK)):
            way, least = other, cost
    return way


@helper
def _into(
    way: int, anomalies: Floats, scales: Floats, weighted: Floats, roots: Floats, count: int, out: Floats
) -> None:
    """What the reduced matrix acts on: z, or D^½ Yᵀ z."""
    size = len(scales)
    if way == _MEMBERS:
        for i in range(size):
            store(out, i * LANES, scales[i] * load(anomalies, i * LANES))
        return
    for row in range(0, count, ROWS):
        multiply_rows(out, row, weighted, size, 1, size, anomalies)
    for at in range(0, count * LANES, LANES):
        store(out, at, load(out, at) * load(roots, at))


@helper
def _out_of(
    way: int,
    image: Floats,
    anomalies: Floats,
    scales: Floats,
    predicted: Floats,
    roots: Floats,
    count: int,
    scale: Floats,
    traces: Floats,
    out: Floats,
) -> None:
    """The increments, from what ``sum_inverses`` gave. They are exactly zero in a lane that no reading reaches."""
    size = len(scales)
    if way == _MEMBERS:
        shift, reached = load(image, size * LANES), load(scale, 0) * load(traces, 0)
        for i in range(size):
            moved = load(image, i * LANES) * (1 / scales[i]) - load(anomalies, i * LANES) - shift
            store(out, i * LANES, if_below(0.0, reached, moved, 0.0))
        return
    for at in range(0, count * LANES, LANES):
        store(image, at, load(image, at) * load(roots, at) * load(scale, 0))
    for row in range(0, size, ROWS):
        multiply_rows(out, row, predicted, 1, predicted.shape[1], count, image)
    for at in range(0, size * LANES, LANES):
        store(out, at, 0.0 - load(out, at) - load(image, count * LANES))
