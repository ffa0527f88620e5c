"""The local particle filter's kernels: likelihood tempering, and optimal transport in one dimension."""

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.compiled import njit

_HALVINGS = 24


def tempered_weights(prior: Floats, logs: Floats, least: float) -> tuple[Floats, Floats]:
    """Weights (b, N) ∝ prior · exp(β logs), and the effective sizes (b,) at β = 1.

    β is 1 where that leaves an effective size of ``least``, and elsewhere as large as does.
    """
    largest = np.where(np.isfinite(prior), logs, -np.inf).max(axis=1, keepdims=True)
    possible = np.isfinite(largest)
    logs = np.clip(np.where(possible, logs, 0) - np.where(possible, largest, 0), -1e300, 0)
    return _tempered(prior, np.ascontiguousarray(logs), least)


@njit(cache=True, error_model="numpy")
def _tempered(prior: Floats, logs: Floats, least: float) -> tuple[Floats, Floats]:
    weights, sizes = np.empty_like(logs), np.empty(len(logs))
    for row in range(len(logs)):
        sizes[row] = _weigh(prior, logs[row], 1.0, weights[row])
        if sizes[row] < least:
            low, high = -700.0, 0.0  # log β
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                if _weigh(prior, logs[row], np.exp(middle), weights[row]) < least:
                    high = middle
                else:
                    low = middle
            _weigh(prior, logs[row], np.exp(low), weights[row])
    return weights, sizes


@njit(error_model="numpy")
def _weigh(prior: Floats, logs: Floats, power: float, weights: Floats) -> float:
    """Fill in the weights, and return their effective size."""
    largest, total, squares = -np.inf, 0.0, 0.0
    for i in range(len(logs)):
        weights[i] = prior[i] + power * logs[i]
        largest = max(largest, weights[i])
    for i in range(len(logs)):
        weights[i] = np.exp(weights[i] - largest)
        total += weights[i]
    for i in range(len(logs)):
        weights[i] /= total
        squares += weights[i] * weights[i]
    return 1 / squares


def transport(values: Floats, weights: Floats) -> Floats:
    """Rows (b, N) with the mean and variance of the weighted ``values``, and their members in the same order.

    The member of rank j goes to the mean of the j-th N-th of the weighted distribution, which is the optimal
    transport in one dimension. That averaging loses some variance, which a stretch about the mean restores.
    """
    anomalies = values - values[:, :1]
    moved = _slice_means(anomalies, weights, np.argsort(anomalies, axis=1, kind="stable"))
    mean = (weights * anomalies).sum(axis=1, keepdims=True)
    freedom = 1 - np.square(weights).sum(axis=1)
    wanted = (weights * np.square(anomalies - mean)).sum(axis=1) / np.where(freedom > 1e-12, freedom, np.inf)
    moved -= mean
    found = np.square(moved).sum(axis=1) / (values.shape[1] - 1)
    stretch = np.sqrt(np.divide(wanted, found, out=np.zeros_like(found), where=found > 0))
    return values[:, :1] + (mean + stretch[:, None] * moved)


@njit(cache=True, error_model="numpy")
def _slice_means(values: Floats, weights: Floats, orders: Ints) -> Floats:
    size, means = values.shape[1], np.zeros_like(values)
    for row in range(len(values)):
        order, source = orders[row], 0
        left = size * weights[row, order[0]]
        for member in order:
            room = 1.0
            while left < room and source < size - 1:
                means[row, member] += left * values[row, order[source]]
                room -= left
                source += 1
                left = size * weights[row, order[source]]
            means[row, member] += room * values[row, order[source]]
            left -= room
    return means
