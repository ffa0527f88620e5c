"""What the ensemble Kalman filters share."""

from collections.abc import Sequence

from pydantic import PositiveFloat

from pda.filters.base import Filter, Step
from pda.filters.inflation import inflate
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble


class KalmanFilter(Filter):
    """``inflation`` multiplies the anomalies after each analysis, or in each ``inflation_interval`` of time."""

    inflation: PositiveFloat = 1.0
    inflation_interval: PositiveFloat | None = None

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        super().assimilate(ensemble, batches, step)
        inflate(ensemble, self.inflation_factor(step))

    def inflation_factor(self, step: Step) -> float:
        if self.inflation_interval is None:
            return self.inflation
        return float(self.inflation ** (step.elapsed / self.inflation_interval))
