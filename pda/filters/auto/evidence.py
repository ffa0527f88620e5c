"""Each innovation beside what the other readings predict of it.

With whitened innovations d, and their covariance S = I + T ∘ YᵀY for a taper T, reading k given the others has::

    the residual  eₖ = (S⁻¹d)ₖ / wₖ,    of variance  1 / wₖ,    where  wₖ = (S⁻¹)ₖₖ.

S is taken for runs of neighbouring readings, so the work grows as their number.
"""

from typing import NamedTuple

import numpy as np

from pda.filters.auto.frame import FLAT, HEIGHT, SHARES
from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.compiled import njit
from pda.parallel.matrix import MemberMatrix, variance_weights
from pda.state.distance import Distance

_RUN = 48  # readings that are judged together: a bound on the cost
_TAPER_LENGTH = 0.3**0.5  # in half-widths, of the Gaussian that has the curvature of Gaspari and Cohn's taper


class Evidence(NamedTuple):
    """For each reading: its ``residual`` z = e √w, standard normal if the model holds; ``share`` w, the part of the
    residual's variance that is the reading's own error; and ``explained`` (d − e) √w, what the others predicted.
    """

    residual: Floats
    share: Floats
    explained: Floats


def cross_validate(
    misfits: MemberMatrix, weights: Floats, points: Floats, distance: Distance, widths: Floats, trusted: Bools
) -> Evidence:
    """Collective. Every reading is predicted from the ``trusted`` others. ``widths`` are the taper's, in the frame."""
    variances, order = variance_weights(weights), _by_neighbours(points, widths)
    if order is not None:
        misfits, trusted = misfits.alongside(misfits.local[:, order]), trusted[order]

    def of_block(block: Floats, cut: slice) -> Floats:
        own, runs = points[cut if order is None else order[cut]], -(-block.shape[1] // _RUN)
        tapers = np.full((runs, _RUN, _RUN), np.nan)
        for run, taper in enumerate(tapers):
            flat = own[run * len(own) // runs : (run + 1) * len(own) // runs, FLAT]
            if not np.isnan(flat[:, 0]).any():
                taper[: len(flat), : len(flat)] = distance.correlations(flat, _TAPER_LENGTH * widths[0])
        return _in_runs(block, weights, variances, tapers, own[:, HEIGHT] / widths[1], trusted[cut], misfits.width)

    found = misfits.collect(of_block, 3)
    for row in () if order is None else found:
        row[order] = row.copy()
    return Evidence(*found)


def _by_neighbours(points: Floats, widths: Floats) -> Ints | None:
    """An order along a Z-shaped curve through the domain; None if all readings are one run."""
    if len(points) <= _RUN:
        return None
    cells = np.empty((len(points), 3), dtype=np.int64)
    for cell, shares in zip(cells.T, points[:, SHARES].T, strict=True):
        cell[...] = np.fmin(np.fmax(shares, 0), 1) * (2**20 - 1)
    cells[:, 2] >>= int(np.clip(np.log2(widths[1] / widths[0]), 0, 20))
    return np.argsort(_interleaved(cells), kind="stable")


@njit(cache=True)
def _interleaved(cells: Ints) -> Ints:
    codes = np.zeros(len(cells), dtype=np.int64)
    for k in range(len(cells)):
        for bit in range(20):
            for axis in range(3):
                codes[k] |= (cells[k, axis] >> bit & 1) << (3 * bit + axis)
    return codes


@njit(cache=True, error_model="numpy")
def _in_runs(
    block: Floats, weights: Floats, variances: Floats, tapers: Floats, heights: Floats, trusted: Bools, total: int
) -> Floats:
    size, count = block.shape
    found, runs = np.zeros((3, count)), -(-count // _RUN)
    for run in range(runs):
        first, last = run * count // runs, (run + 1) * count // runs
        length = last - first
        system, anomalies = np.empty((length, length + 1)), np.empty((length, size))
        for k in range(first, last):
            shift = 0.0
            for i in range(size):
                shift += weights[i] * (block[i, k] - block[0, k])
            for i in range(size):
                anomalies[k - first, i] = np.sqrt(variances[i]) * (block[i, k] - block[0, k] - shift)
            system[k - first, length] = found[2, k] = -(block[0, k] + shift)
        _fill(system, np.dot(anomalies, anomalies.T), tapers[run], heights[first:last], size / (4 * min(total, _RUN)))
        for k in range(length):
            if trusted[first + k]:
                _sweep(system, k)
        for k in range(length):
            share = min(abs(system[k, k]) if trusted[first + k] else 1 / max(system[k, k], 1.0), 1.0)
            residual = system[k, length] / share if trusted[first + k] else system[k, length]
            found[0, first + k], found[1, first + k] = residual * np.sqrt(share), share
            found[2, first + k] = (found[2, first + k] - residual) * np.sqrt(share)
    return found


@njit(error_model="numpy")
def _sweep(system: Floats, pivot: int) -> None:
    """Goodnight's sweep of [S | d]. Swept rows hold −S⁻¹ and S⁻¹d; the others, what conditioning on those leaves."""
    inverse = 1 / system[pivot, pivot]
    row = system[pivot] * inverse
    for k in range(len(system)):
        target, factor = system[k], system[k, pivot]
        for j in range(len(row)):
            target[j] -= factor * row[j]
        target[pivot] = factor * inverse
    for j in range(len(row)):
        system[pivot, j] = row[j]
    system[pivot, pivot] = -inverse


@njit(error_model="numpy")
def _fill(system: Floats, covariance: Floats, tapers: Floats, heights: Floats, untapered: float) -> None:
    """S. The taper is Gaussian in distance; where a place is lacking, it grows with the correlation."""
    placed, levelled = not np.isnan(tapers[0, 0]), not np.isnan(heights).any()
    for k in range(len(covariance)):
        system[k, k] = 1 + (1 + 1e-10) * covariance[k, k]  # positive definite through rounding too
        for j in range(k):
            taper = 0.0
            if placed:
                taper = tapers[k, j] * (np.exp(-5 / 3 * min((heights[k] - heights[j]) ** 2, 100)) if levelled else 1)
            elif covariance[k, j]:
                square = covariance[k, j] / covariance[k, k] * covariance[k, j] / covariance[j, j]
                taper = square + min(untapered, 1.0) * (1 - square)
            system[k, j] = system[j, k] = taper * covariance[k, j]
