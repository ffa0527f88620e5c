"""How well an ensemble predicted some readings."""

from functools import lru_cache

import numpy as np

from pda.parallel.matrix import MemberMatrix, anomaly_scales, centre, variance_weights
from pda.parallel.streams import Streams
from pda.state.arrays import Floats

_LARGEST_SYSTEM = 1000  # past this size χ² takes the readings one by one, ignoring their predicted correlation


def score_forecast(
    predicted: MemberMatrix, weights: Floats, values: Floats, errors: Floats, streams: Streams
) -> Floats:
    """(4, m): for each reading the predicted mean and spread, the CRPS, and the reading's rank.

    The rank is the number of members below the reading, by weight, once each has the reading's error added:
    it is uniform on 0 to N for an ensemble that is as sure as it should be.
    """
    variances, size = variance_weights(weights), len(weights)
    equal = not np.count_nonzero(weights != weights[0])

    def of_block(block: Floats, columns: slice) -> Floats:
        mean, anomalies = centre(block, weights)
        innovations = values[columns] - mean
        misses = anomalies - innovations
        noise = streams.generator("ranks", columns.start).standard_normal(block.shape)
        noise *= errors[columns]
        rank = size * weights.dot(misses < noise)
        spread = np.sqrt(variances.dot(np.square(anomalies, out=anomalies)))
        return np.array([mean, spread, crps(misses, weights, equal), rank])

    return predicted.collect(of_block, 4)


def crps(misses: Floats, weights: Floats, equal: bool = False) -> Floats:
    """E|X − y| − ½ E|X − X′| for each column of X − y (N, m); the second term by sorting."""
    if equal:
        pairs = _pair_weights(len(weights)).dot(np.sort(misses, axis=0))
    else:
        order = np.argsort(misses, axis=0)
        shares = weights[order]
        pairs = (shares * (2 * np.cumsum(shares, axis=0) - shares - 1) * np.take_along_axis(misses, order, 0)).sum(0)
    return weights.dot(np.abs(misses)) - pairs


@lru_cache(maxsize=4)
def _pair_weights(size: int) -> Floats:
    return (2 * np.arange(size) + 1 - size) / size**2


def chi_square(misfits: MemberMatrix, weights: Floats) -> tuple[float, float]:
    """dᵀ(YᵀY + I)⁻¹d and log det(YᵀY + I), for whitened misfits with the mean d and the scaled anomalies Y.

    The first is near m when the forecast's spread and the readings' errors are both right.
    """
    scales = anomaly_scales(weights)[:, None]

    def rows_of(block: Floats) -> Floats:
        mean, anomalies = centre(block, weights)
        return np.concatenate([scales * anomalies, mean[None]])

    if min(misfits.size, misfits.width) <= _LARGEST_SYSTEM:
        if misfits.width < misfits.size:  # [[YᵀY + I, d], [dᵀ, c]] has the pivot c − χ², for any c above χ²
            rows = rows_of(misfits.gather())
            products = np.empty((misfits.width + 1,) * 2)
            products[:-1, :-1], products[-1, :-1] = rows[:-1].T @ rows[:-1], rows[-1]
            products[-1, -1] = 2 * rows[-1] @ rows[-1]
        else:  # [[Y Yᵀ + I, Y d], [(Y d)ᵀ, dᵀd + 1]] has the pivot χ² + 1, by Woodbury's identity
            products = misfits.sum_blocks(lambda block, _: (rows := rows_of(block)) @ rows.T)
        products.ravel()[:: len(products) + 1] += 1
        try:
            root = np.linalg.cholesky(products)
        except np.linalg.LinAlgError:
            pass  # readings so exact that rounding outweighs the identity
        else:
            chi2 = root[-1, :-1] @ root[-1, :-1] if misfits.width < misfits.size else root[-1, -1] ** 2 - 1
            return max(float(chi2), 0.0), float(2 * np.log(root.diagonal()[:-1]).sum())
    mean, spread = misfits.moments(weights)
    return float((mean**2 / (1 + spread**2)).sum()), float(np.log1p(spread**2).sum())
