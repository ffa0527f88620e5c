"""The compiled updates of a block (N, b) of members, tile by tile and in place.

Each takes a run of Tiles as its arrays, and tables with a row for each reading. ``squares`` are the squared anomaly
scales, so that a covariance is Σ squares · a · b. A column's result depends on its tile alone, never on the rank.
"""

import numpy as np
from numba import njit

from pda.state.arrays import Floats, Ints

_compiled = njit(cache=True, error_model="numpy")
_helper = njit(error_model="numpy")


@_helper
def _anomalies(block: Floats, columns: Ints, weights: Floats) -> Floats:
    anomalies, shift = np.empty((len(block), len(columns))), np.zeros(len(columns))
    for i in range(len(block)):
        for j in range(len(columns)):
            column = np.uint64(columns[j])
            anomalies[i, j] = block[i, column] - block[0, column]
        for j in range(len(columns)):
            shift[j] += weights[i] * anomalies[i, j]
    for i in range(len(block)):
        for j in range(len(columns)):
            anomalies[i, j] -= shift[j]
    return anomalies


@_helper
def _add(block: Floats, columns: Ints, increments: Floats) -> None:
    for i in range(len(block)):
        for j in range(len(columns)):
            block[i, np.uint64(columns[j])] += increments[i, j]


@_compiled
def by_reading(misfits: Floats, weights: Floats) -> Floats:
    """(m, N + 1): each reading's anomalies and, last, its mean. A row's bits do not depend on the other rows."""
    size, count = misfits.shape
    table = np.empty((count, size + 1))
    for k in range(count):
        shift = 0.0
        for i in range(size):
            table[k, i] = misfits[i, k] - misfits[0, k]
            shift += weights[i] * table[k, i]
        for i in range(size):
            table[k, i] -= shift
        table[k, size] = misfits[0, k] + shift
    return table


@_compiled
def transform_tiles(
    block: Floats,
    numbers: Ints,
    edges: Ints,
    readings: Ints,
    starts: Ints,
    tapers: Floats,
    table: Floats,
    weights: Floats,
    squares: Floats,
    bounds: Floats,
    terms: Ints,
    series: Floats,
) -> Ints:
    """The LETKF by Chebyshev series; returns the tiles that it leaves, for which a decomposition is cheaper.

    For a column's anomalies a and the operator B = Y diag(taper) Yᵀ diag(squares), the increment needs only two
    functions of B applied to a. ``series[level]`` has ``terms[level]`` coefficients of each, good for eigenvalues
    up to ``bounds[level]``. B is never formed: applying it to a tile's columns is two matrix products.
    """
    size, done = len(block), 0
    left, count_left = np.empty(len(edges), dtype=np.int64), 0
    for tile in range(len(edges) - 1):
        columns, rows = numbers[edges[tile] : edges[tile + 1]], readings[starts[tile] : starts[tile + 1]]
        width, count = len(columns), len(rows)
        taper = tapers[done : done + count * width]
        done += count * width
        if count == 0:
            continue
        weighted, predicted, traces = np.empty((count, size)), np.empty((size + 1, count)), np.zeros(width)
        for k in range(count):
            row, variance = table[rows[k]], 0.0
            for i in range(size):
                weighted[k, i], predicted[i, k] = squares[i] * row[i], row[i]
                variance += weighted[k, i] * row[i]
            predicted[size, k] = row[size]
            for j in range(width):
                traces[j] += variance * taper[np.uint64(k * width + j)]
        level = 0
        for j in range(width):
            while level < len(bounds) and not traces[j] <= bounds[level]:
                level += 1
        rank = min(count, size)
        decomposing = count * size * (rank + 30) * 3 + 100 * rank**3 + 3000 * rank**2 + 1e6 / width
        if level == len(bounds) or terms[level] * (2 * count * size + 8 * (count + size)) > decomposing:
            left[count_left] = tile
            count_left += 1
            continue
        anomalies = _anomalies(block, columns, weights)
        _add(block, columns, _series(anomalies, weighted, predicted, taper, bounds[level], terms[level], series[level]))
    return left[:count_left]


@_helper
def _series(
    anomalies: Floats, weighted: Floats, predicted: Floats, taper: Floats, bound: float, terms: int, series: Floats
) -> Floats:
    size, width = anomalies.shape
    seen, image = np.empty((len(weighted), width)), np.empty((size + 1, width))
    current, other, increments, shift = anomalies, np.zeros((size, width)), np.zeros((size, width)), np.zeros(width)
    flat_seen, flat_image, flat_increments = seen.reshape(-1), image.reshape(-1), increments.reshape(-1)
    for term in range(terms):
        np.dot(weighted, current, seen)
        for i in range(len(taper)):
            flat_seen[i] *= taper[i]
        np.dot(predicted, seen, image)
        of_anomalies, of_mean, twice, stretch = series[0, term], series[1, term], 2.0 if term else 1.0, 2 / bound
        flat_current, flat_other = current.reshape(-1), other.reshape(-1)
        for i in range(size * width):
            flat_increments[i] += of_anomalies * flat_image[i]
            flat_other[i] = twice * (stretch * flat_image[i] - flat_current[i]) - flat_other[i]
        for j in range(width):
            shift[j] += of_mean * image[size, j]
        current, other = other, current
    for i in range(size):
        for j in range(width):
            increments[i, j] += shift[j]
    return increments


@_compiled
def regress_tiles(
    block: Floats,
    numbers: Ints,
    edges: Ints,
    readings: Ints,
    starts: Ints,
    tapers: Floats,
    probes: Floats,
    moves: Floats,
    weights: Floats,
    serial: bool,
) -> None:
    """x ← x + Σₖ taperₖ (probesₖ · a) movesₖ. If ``serial``, each term sees the anomalies a that the last one left."""
    size, done = len(block), 0
    for tile in range(len(edges) - 1):
        columns, rows = numbers[edges[tile] : edges[tile + 1]], readings[starts[tile] : starts[tile + 1]]
        width = len(columns)
        anomalies, increments, gain = _anomalies(block, columns, weights), np.zeros((size, width)), np.empty(width)
        for row in rows:
            taper = tapers[done : done + width]
            done += width
            gain[:] = 0.0
            for i in range(size):
                probe = probes[row, i]
                for j in range(width):
                    gain[j] += probe * (anomalies[i, j] + increments[i, j] if serial else anomalies[i, j])
            for j in range(width):
                gain[j] *= taper[j]
            for i in range(size):
                move = moves[row, i]
                for j in range(width):
                    increments[i, j] += move * gain[j]
        _add(block, columns, increments)


@_compiled
def tapered_covariance(table: Floats, squares: Floats, starts: Ints, others: Ints, tapers: Floats) -> Floats:
    """The entries of taper ∘ YᵀY, where the sparse tapers have theirs."""
    entries = np.empty(len(tapers))
    for k in range(len(table)):
        for at in range(starts[k], starts[k + 1]):
            total, other = 0.0, others[at]
            for i in range(len(squares)):
                total += squares[i] * (table[k, i] * table[other, i])
            entries[at] = tapers[at] * total
    return entries


@_compiled
def serial_moves(table: Floats, squares: Floats, starts: Ints, others: Ints, tapers: Floats) -> tuple[Floats, Floats]:
    """Assimilate each reading in turn into the later ones' ``table``; returns what ``regress_tiles`` takes."""
    count, size = len(table), len(squares)
    probes, moves, shrunk = np.empty((count, size)), np.empty((count, size)), np.empty(size + 1)
    for k in range(count):
        variance = 1.0
        for i in range(size):
            probes[k, i] = squares[i] * table[k, i]
            variance += probes[k, i] * table[k, i]
        shrunk[size] = -table[k, size] / variance
        for i in range(size):
            shrunk[i] = -table[k, i] / (variance + np.sqrt(variance))
            moves[k, i] = shrunk[size] + shrunk[i]
        for at in range(starts[k], starts[k + 1]):
            other = others[at]
            if other > k:
                gain = 0.0
                for i in range(size):
                    gain += probes[k, i] * table[other, i]
                for i in range(size + 1):
                    table[other, i] += tapers[at] * gain * shrunk[i]
    return probes, moves
