"""The model's discrepancy: how much of a fit's residual the readings' stated errors do not explain.

A reading is taken as y = g(x) + d + e. The error e is independent, with the stated variance σ². The discrepancy d
(Kennedy and O'Hagan 2001) may last from one reading of a series to the next. What a sum of residuals is worth then
depends on their long-run variance, the sum of their autocovariances γ over all lags::

    L = γ(0) + 2 γ(1) + 2 γ(2) + …

So each reading gets the variance σ² + b², with b² such that the residuals over √(σ² + b²) have L = 1. That is the
estimator of Paule and Mandel (1982), with L in place of the mean square. The residuals are not whitened in time: the
fit stays a least-squares one, and only its weight changes.
"""

from dataclasses import dataclass

import numpy as np

from pda.numerics.arrays import Floats, Ints

_LONG_SERIES = 30  # readings from which a series has a discrepancy of its own; shorter ones share their variable's
_SIGNIFICANT = 3.0  # standard errors by which L must exceed what the stated errors and the members explain
_NULL_VARIANCE = 12.0  # of L over n independent normal residuals, times n, by simulation; 4% of those pass the test
_MEMBERS_SAMPLED = 16  # enough to know the members' own L to a quarter of its scatter


@dataclass(frozen=True)
class Pools:
    """Sets of readings that share a discrepancy. Each is a table of positions, a series a row, padded with -1."""

    tables: list[Ints]

    @classmethod
    def of(cls, series: Ints, variables: Ints) -> "Pools":
        """For readings in the order of time."""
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


def lasting_variance(anomalies: Floats, pools: Pools) -> Floats:
    """Each reading's variance among realizations (N, m) of a noise, times that noise's integral time in readings."""
    variances = anomalies.var(axis=0, ddof=1)
    standard = anomalies[:_MEMBERS_SAMPLED] / np.sqrt(np.where(variances > 0, variances, 1))
    for table in pools.tables:
        held = table >= 0
        variances[table[held]] *= max(long_run_variance(standard[:, table] * held, int(held.sum())).mean(), 1)
    return variances


def _of_pool(tables: Floats, stated: Floats, count: int) -> float:
    """``tables`` has the residuals first, and then any members' anomalies."""
    from scipy.optimize import brentq

    def excess(added: float) -> tuple[float, float]:
        """What L has beyond 1 and the members' share, and its standard error if that is by chance."""
        own, *members = long_run_variance(tables / np.sqrt(stated + added), count)
        explained, scatter = (float(np.mean(members)), float(np.var(members))) if members else (0.0, 0.0)
        return own - explained - 1, np.sqrt(_NULL_VARIANCE / count + scatter)

    beyond, error = excess(0.0)
    if not beyond > _SIGNIFICANT * error:
        return 0.0
    most = np.log(2 * tables.shape[-1] * np.sum(tables[0] ** 2) / count)  # L is at most the length times γ(0)
    least = np.log(stated.min()) - 20
    return float(np.exp(brentq(lambda log: excess(np.exp(log))[0], least, most, xtol=1e-3)))
