"""One localized update of many unknowns, with a cross-validated gain.

S (N, m) are the anomalies of the members' predictions, over the readings' errors; A (k, N) are those of k values that
share a taper T on the readings. The Kalman gain is a ridge regression of the values on the predictions::

    K = A S T^½ (T^½ Sᵀ S T^½ + (N − 1) I)⁻¹ T^½

The mean moves by K d, for the innovation d. A gain fits the members that it was made from too well, and would leave
them too little spread. So each member's anomaly is updated by the gain of the others (Houtekamer and Mitchell 1998)::

    aᵢ ← aᵢ − K₋ᵢ sᵢ + K eᵢ,        eᵢ ~ N(0, I)

That is the error which the update would make if member i were the truth. Its mean square therefore also says which
taper is best, with no further run of the model.
"""

from dataclasses import dataclass

import numpy as np

from pda.numerics.arrays import Floats, Ints

_FOLDS = 8  # of the members, where the taper is made from them too; fewer would overstate the error by training on few


@dataclass(frozen=True)
class Update:
    """The ``mean``'s shift (k,), the new ``anomalies`` (k, N), and each value's expected squared ``error`` (k,)."""

    mean: Floats
    anomalies: Floats
    error: Floats


@dataclass(frozen=True)
class Regression:
    """``predicted`` is S, ``innovation`` d, and ``noise`` (N, m) holds the eᵢ."""

    predicted: Floats
    innovation: Floats
    noise: Floats

    def tapered(self, anomalies: Floats, readings: Ints | slice = slice(None), tapers: Floats | float = 1.0) -> Update:
        """With a given taper on some of the readings. Leaving a member out divides its residual by 1 − its leverage."""
        root = np.sqrt(tapers)
        predicted = self.predicted[:, readings] * root
        inverse = _ridge_inverse(predicted)
        gain = anomalies @ inverse.T
        leverages = np.einsum("ij,ji->i", predicted, inverse) + 1 / len(predicted)
        return self._update((anomalies - gain @ predicted.T) / (1 - leverages), gain * root, readings)

    def correlated(self, anomalies: Floats, threshold: float) -> Update:
        """With a taper for each value of 1 − ``threshold`` / (N ρ²), where that is positive, for its correlation ρ with
        a reading. N ρ² is about 1 by chance. The members that are left out have no say in the taper either.
        """
        size, left = len(self.predicted), np.empty_like(anomalies)
        for fold in (np.arange(size) % _FOLDS == number for number in range(min(_FOLDS, size))):
            values, predicted = anomalies[:, ~fold], self.predicted[~fold]
            centre, middle = values.mean(axis=1, keepdims=True), predicted.mean(axis=0)
            gain = _correlated_gain(values - centre, predicted - middle, threshold)
            left[:, fold] = anomalies[:, fold] - centre - gain @ (self.predicted[fold] - middle).T
        return self._update(left, _correlated_gain(anomalies, self.predicted, threshold), slice(None))

    def _update(self, left: Floats, gain: Floats, readings: Ints | slice) -> Update:
        """``left`` is what the others' gain leaves of each anomaly."""
        anomalies = left + gain @ self.noise[:, readings].T
        error = np.mean(left**2, axis=1) + np.sum(gain**2, axis=1)
        return Update(gain @ self.innovation[readings], anomalies - anomalies.mean(axis=1, keepdims=True), error)


def _ridge_inverse(predicted: Floats) -> Floats:
    """(Sᵀ S + (N − 1) I)⁻¹ Sᵀ, solved among the readings or the members, whichever are fewer."""
    size, count = predicted.shape
    ridge = max(size - 1, 1) * np.eye(min(size, count))
    if count <= size:
        return np.linalg.solve(predicted.T @ predicted + ridge, predicted.T)
    return predicted.T @ np.linalg.inv(predicted @ predicted.T + ridge)


def _correlated_gain(anomalies: Floats, predicted: Floats, threshold: float) -> Floats:
    chance = np.outer(np.sum(anomalies**2, axis=1), np.sum(predicted**2, axis=0)) / len(predicted)
    products, gain = (anomalies @ predicted) ** 2, np.zeros(chance.shape)
    for row, (values, squares, expected) in enumerate(zip(anomalies, products, threshold * chance, strict=True)):
        if len(kept := np.flatnonzero(squares > expected)):
            root = np.sqrt(1 - expected[kept] / squares[kept])
            gain[row, kept] = root * (_ridge_inverse(predicted[:, kept] * root) @ values)
    return gain
