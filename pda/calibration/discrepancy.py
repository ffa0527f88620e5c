"""The model's discrepancy: how much of a fit's residual the readings' stated errors do not explain.

A reading is taken as y = g(x) + d + e. The error e is independent, with the stated variance σ². The discrepancy d
(Kennedy and O'Hagan 2001) may last from one reading of a series to the next. What a sum of residuals is worth then
depends on their long-run variance, the sum of their autocovariances γ over all lags::

    L = γ(0) + 2 γ(1) + 2 γ(2) + …

So each reading gets the variance σ² + b², with b² such that the residuals over √(σ² + b²) have L = 1. That is the
estimator of Paule and Mandel (1982), with L in place of the mean square. It is 0 unless γ(0) or L is larger
than chance explains. The residuals are not whitened in time: the fit stays a least-squares one, and only
its weight changes.
"""

from dataclasses import dataclass

import numpy as np

from pda.numerics.arrays import Floats, Ints

_LONG_SERIES = 30  # readings from which a series has a discrepancy of its own; shorter ones share their variable's
#: What γ(0) and L of n independent standard normal residuals exceed 1 by, times √n, in at most 1% of records. The
#: first is four standard errors of χ², and the second is from simulation.
_BY_CHANCE = np.array([4 * np.sqrt(2), 21.0])
_MEMBERS_SCATTER = 3.0  # standard deviations of the members' own γ(0) and L, by which the residuals' may exceed theirs
_MEMBERS_SAMPLED = 16  # enough to know the members' own L to a quarter of its scatter


@dataclass(frozen=True)
class Pools:
    """Sets of readings that share a discrepancy. Each is a table of positions, a series a row, padded with -1."""

    tables: list[Ints]

    @classmethod
    def of(cls, series: Ints, variables: Ints) -> "Pools":
        """For readings in the order of time. Those of a variable that are alone in their series make one together, in
        that order: such as a moving platform's, or the outputs of a model with no time.
        """
        _, series, counts = np.unique(series, return_inverse=True, return_counts=True)
        series = np.where(counts[series] > 1, series, -2 - variables)
        order = np.argsort(series, kind="stable")
        each = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
        tables = [rows[None] for rows in each if len(rows) >= _LONG_SERIES]
        short: dict[int, list[Ints]] = {}
        for rows in (rows for rows in each if len(rows) < _LONG_SERIES):
            short.setdefault(int(variables[rows[0]]), []).append(rows)
        for members in short.values():
            table = np.full((len(members), max(map(len, members))), -1)
            for row, rows in zip(table, members, strict=True):
                row[: len(rows)] = rows
            tables.append(table)
        return cls(tables)

    def rows(self) -> list[Ints]:
        """Each pool's positions."""
        return [table[table >= 0] for table in self.tables]


def long_run_variance(series: Floats, count: int) -> Floats:
    """L about zero of tables (..., series, time) that hold ``count`` values each, and zeros elsewhere.

    The sum ends before the first pair of lags that is not positive (Geyer 1992), and is at least γ(0).
    """
    length = series.shape[-1] + series.shape[-1] % 2
    power = np.abs(np.fft.rfft(series, 2 * length)) ** 2
    covariances = np.fft.irfft(power.sum(axis=-2))[..., :length] / count
    pairs = np.maximum(np.minimum.accumulate(covariances[..., ::2] + covariances[..., 1::2], axis=-1), 0)
    return np.maximum(2 * pairs.sum(axis=-1) - covariances[..., 0], covariances[..., 0])


def discrepancy(residuals: Floats, stated: Floats, pools: Pools, anomalies: Floats | None = None) -> Floats:
    """b² for each reading; 0 where the ``stated`` variances explain the residuals.

    ``anomalies`` (N, m) are the members' predictions less their mean, if the residuals are those of that mean and so
    still hold the members' own error.
    """
    found = np.zeros(len(residuals))
    rows = residuals[None] if anomalies is None else np.vstack([residuals, anomalies[:_MEMBERS_SAMPLED]])
    for table in pools.tables:
        held = table >= 0
        found[table[held]] = _of_pool(rows[:, table] * held, stated[table], int(held.sum()))
    return found


def _of_pool(tables: Floats, stated: Floats, count: int) -> float:
    """``tables`` has the residuals first, and then any members' anomalies."""
    from scipy.optimize import brentq

    def excess(log_added: float) -> float:
        """What L has beyond 1 and the members' share."""
        own, *members = long_run_variance(tables / np.sqrt(stated + np.exp(log_added)), count)
        return own - 1 - (np.mean(members) if members else 0.0)

    scaled = tables / np.sqrt(stated)
    own, *members = np.column_stack([np.sum(scaled**2, axis=(1, 2)) / count, long_run_variance(scaled, count)])
    explained, scatter = (np.mean(members, axis=0), np.std(members, axis=0)) if members else (0.0, 0.0)
    beyond = own - 1 - explained
    if not (beyond[1] > 1e-6 and (beyond > np.hypot(_BY_CHANCE / np.sqrt(count), _MEMBERS_SCATTER * scatter)).any()):
        return 0.0
    most = np.log(2 * tables.shape[-1] * np.sum(tables[0] ** 2) / count)  # L is at most the length times γ(0)
    return float(np.exp(brentq(excess, np.log(stated.min()) - 50, most, xtol=1e-3)))
