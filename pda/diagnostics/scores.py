"""How well an ensemble predicted some readings."""

from math import erfc, floor, sqrt

import numpy as np

from pda.numerics.arrays import Floats
from pda.numerics.compiled import njit
from pda.numerics.lanes import LANES, full, helper, load, magnitude, store
from pda.numerics.moments import anomalies_and_mean, mean_and_spread, variance_weights
from pda.parallel.matrix import MemberMatrix, anomaly_scales, gram
from pda.parallel.streams import Streams

_LARGEST_SYSTEM = 1000  # past this size χ² takes the readings one by one, ignoring their predicted correlation
_MOST_PAIRED = 100  # members; for more, sorting is quicker than taking every pair

_compiled = njit(cache=True, error_model="numpy", fastmath={"contract"})


def score_forecast(
    predicted: MemberMatrix, weights: Floats, values: Floats, errors: Floats, streams: Streams
) -> Floats:
    """(4, m): for each reading the predicted mean and spread, the CRPS, and the reading's rank.

    The CRPS is E|X − y| − ½ E|X − X′|. The rank is the number of members below the reading, by weight, once each
    has the reading's error added: it is uniform on 0 to N for an ensemble that is as sure as it should be. Members that
    equal the reading, as zeros of rain do, are ties: it takes any of their ranks with the same chance (Hamill 2001).
    """

    def of_block(block: Floats, columns: slice) -> Floats:
        size, width = block.shape
        noise = streams.normals("ranks", size + width, columns.start)
        scores = _scores(block, weights, values[columns], errors[columns], noise)
        if size > _MOST_PAIRED:
            scores[2] -= _by_sorting(block, weights)
        return scores

    return predicted.collect(of_block, 4)


@_compiled
def _scores(block: Floats, weights: Floats, values: Floats, errors: Floats, noise: Floats) -> Floats:
    """Of more than _MOST_PAIRED members, the CRPS lacks its second term.

    Each reading's errors are another run of N numbers from ``noise``, which saves drawing N for each.
    """
    size, width = block.shape
    scores, tied, moments = np.zeros((4, width)), np.zeros(width), mean_and_spread(block, weights)
    misses, ranks = scores[2], scores[3]
    for i in range(size):
        row, weight, added = block[i], weights[i], noise[i:]
        for j in range(width):
            miss = row[j] - values[j]
            misses[j] += weight * abs(miss)
            ranks[j] += size * weight if miss < errors[j] * added[j] and miss != 0 else 0.0
            tied[j] += size * weight if miss == 0 else 0.0
    for j in range(width):
        scores[0, j], scores[1, j] = moments[0, j], moments[1, j]
        if tied[j]:
            uniform = erfc(noise[size + j] / sqrt(2)) / 2
            ranks[j] += min(floor(uniform * (tied[j] + 1)), tied[j])
    if size <= _MOST_PAIRED:
        _subtract_pairs(misses, block, weights, np.zeros((size, LANES)))
    return scores


@helper
def _subtract_pairs(misses: Floats, block: Floats, weights: Floats, tile: Floats) -> None:
    """Take ½ E|X − X′| off each column's ``misses``. ``tile`` is room for LANES columns."""
    size, width = block.shape
    for first in range(0, width, LANES):
        count, total = min(LANES, width - first), full(0.0)
        for i in range(size):
            for j in range(count):
                tile[i, j] = block[i, first + j]
        for i in range(size):
            row = load(tile, i * LANES)
            for k in range(i):
                total += weights[i] * weights[k] * magnitude(row - load(tile, k * LANES))
        store(tile, 0, total)
        for j in range(count):
            misses[first + j] -= tile[0, j]


def _by_sorting(block: Floats, weights: Floats) -> Floats:
    differences = block - block[0]
    if (weights == weights[0]).all():
        return (weights * (2 * np.cumsum(weights) - weights - 1)).dot(np.sort(differences, axis=0))
    order = np.argsort(differences, axis=0)
    shares = weights[order]
    return (shares * (2 * np.cumsum(shares, axis=0) - shares - 1) * np.take_along_axis(differences, order, 0)).sum(0)


def chi_square(misfits: MemberMatrix, weights: Floats) -> tuple[float, float]:
    """dᵀ(YᵀY + I)⁻¹d and log det(YᵀY + I), for whitened misfits with the mean d and the scaled anomalies Y.

    The first is near m when the forecast's spread and the readings' errors are both right.
    """
    if min(misfits.size, misfits.width) <= _LARGEST_SYSTEM:
        try:
            if misfits.width < misfits.size:
                return _among_readings(anomalies_and_mean(misfits.gather(), weights), anomaly_scales(weights))
            return _among_members(gram(misfits, weights), weights)
        except np.linalg.LinAlgError:
            pass  # readings so exact that rounding outweighs the identity
    mean, spread = misfits.moments(weights)
    return float((mean**2 / (1 + spread**2)).sum()), float(np.log1p(spread**2).sum())


def _among_readings(rows: Floats, scales: Floats) -> tuple[float, float]:
    scaled = scales[:, None] * rows[:-1]
    return _inverse_form(scaled.T @ scaled, rows[-1])


@_compiled
def _among_members(products: Floats, weights: Floats) -> tuple[float, float]:
    """By Woodbury's identity, χ² is dᵀd − (Y d)ᵀ(Y Yᵀ + I)⁻¹(Y d)."""
    size, scales = len(weights), variance_weights(weights)
    matrix, vector = np.empty((size, size)), np.empty(size)
    for i in range(size):
        scales[i] = sqrt(scales[i])
    for i in range(size):
        vector[i] = scales[i] * products[size, i]
        for j in range(size):
            matrix[i, j] = scales[i] * products[i, j] * scales[j]
    explained, log_determinant = _inverse_form(matrix, vector)
    return max(products[size, size] - explained, 0.0), log_determinant


@_compiled
def _inverse_form(matrix: Floats, vector: Floats) -> tuple[float, float]:
    """vᵀ(A + I)⁻¹v and log det(A + I). The matrix is overwritten."""
    for i in range(len(vector)):
        matrix[i, i] += 1.0
    root, solved, form, log_determinant = np.linalg.cholesky(matrix), vector.copy(), 0.0, 0.0
    for i in range(len(vector)):
        part = solved[i] / root[i, i]
        for j in range(i + 1, len(vector)):
            solved[j] -= root[j, i] * part
        form += part**2
        log_determinant += 2 * np.log(root[i, i])
    return form, log_determinant
