"""The steps of ES-MDA (Emerick and Reynolds 2013), chosen as it goes.

Each step assimilates the whole record with a part of its precision 1 / (σ² + b²), until all of that is ``used``. The
discrepancy b² is estimated anew from each run of the members, so a record that the model cannot fit is used up early.
As in Iglesias and Yang (2021), a step's part is set by the members' misfit: here, by their spread at the readings.
"""

from dataclasses import dataclass

import numpy as np

from pda.calibration.regression import Regression
from pda.calibration.target import Target
from pda.numerics.arrays import Floats

#: The members' variance at the readings, over that of a step's errors: their spread there falls about fivefold.
#: Shorter steps fit a few percent better, but each adds noise of its own, which leaves the members too wide.
_SIGNAL = 25.0
_USED_UP = 0.05  # the share of the precision that is not worth a step: it would narrow the posterior by under 3%
_WORSE = 1.2  # a factor on the misfit, beyond its scatter, by which a step has made the fit worse
_BACKING_OFF = 0.25  # what is tried of a step that made the fit worse
_SHORTEST = _BACKING_OFF**4


@dataclass
class Tempering:
    """``predicted`` (N, m) are the last sound members' predictions, and ``step`` is the precision of the step from
    them that is being tried. ``caution`` is a factor on it. Every attribute is an array, so a checkpoint keeps it.
    """

    predicted: Floats
    used: Floats
    step: Floats
    variances: Floats
    caution: Floats

    @classmethod
    def begin(cls, predicted: Floats) -> "Tempering":
        used, step, variances = np.zeros((3, predicted.shape[1]))
        return cls(predicted, used, step, variances, np.ones(1))

    @property
    def is_stuck(self) -> bool:
        return bool(self.caution[0] <= _SHORTEST)

    def take(self, predicted: Floats, target: Target, failed: float = 0.0) -> bool:
        """Whether the step is kept. It is not if the members' mean now misses the readings by clearly more, or if
        most of them ``failed``, which is a share.
        """
        before, now = (
            (target.values - each.mean(axis=0)) ** 2 / self.variances for each in (self.predicted, predicted)
        )
        if failed > 0.5 or not now.sum() <= _WORSE * before.sum() + 3 * np.sqrt(2 * len(now)):
            self.caution = self.caution * _BACKING_OFF
            return False
        self.predicted, self.used, self.caution = predicted, self.used + self.step, np.minimum(2 * self.caution, 1)
        return True

    def plan(self, target: Target, noise: Floats, last: bool = False) -> Regression | None:
        """The next step, if one is worth taking. The ``last`` that is allowed takes all that is left."""
        mean = self.predicted.mean(axis=0)
        anomalies, innovation = self.predicted - mean, target.values - mean
        self.variances = target.variances(innovation, mean, anomalies)
        left = np.maximum(1 / self.variances - self.used, 0)
        signal = np.mean(left * anomalies.var(axis=0, ddof=1))
        if self.is_stuck or not signal or np.mean(left / np.maximum(left + self.used, 1e-300)) < _USED_UP:
            return None
        doubling = self.used.sum() / left.sum()  # so that a spread which no step can narrow does not hold it up
        self.step = left * self.caution[0] * (1.0 if last else min(max(_SIGNAL / signal, doubling), 1.0))
        root = np.sqrt(self.step)
        return Regression(anomalies * root, innovation * root, noise)
