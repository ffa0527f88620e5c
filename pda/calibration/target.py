"""What a calibration fits: the record's readings as one Gaussian vector."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pda.calibration.discrepancy import Pools, discrepancy
from pda.numerics.arrays import Floats

_MEDIAN_SIZE = 0.6745  # of a standard normal number


@dataclass(frozen=True)
class Target:
    """m ``values``. ``stated`` takes a prediction of them to their errors' variances, which for counts depend on it.

    A reading is left out if it misses the fit by over ``outlier`` standard deviations.
    """

    values: Floats
    stated: Callable[[Floats], Floats]
    pools: Pools
    outlier: float | None = None

    def variances(self, residuals: Floats, predicted: Floats, anomalies: Floats | None = None) -> Floats:
        """σ² + b² of each reading, or infinity for an outlier. See ``discrepancy`` for the arguments."""
        stated = self.stated(predicted)
        if self.outlier is None:
            return stated + discrepancy(residuals, stated, self.pools, anomalies)
        sizes = np.abs(residuals) / np.sqrt(stated + (0 if anomalies is None else anomalies.var(axis=0, ddof=1)))
        kept = np.ones(len(sizes), dtype=bool)
        for rows in self.pools.rows():  # the median stands for the model's error, which the outliers must not set
            kept[rows] = sizes[rows] <= self.outlier * max(np.median(sizes[rows]) / _MEDIAN_SIZE, 1)
        return np.where(kept, stated + discrepancy(residuals * kept, stated, self.pools, anomalies), np.inf)
