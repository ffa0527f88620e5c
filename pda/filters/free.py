"""The filter ``none``."""

from pda.filters.base import Filter, Problem, Step
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble


class FreeRun(Filter):
    """Readings are scored, and change nothing."""

    def workspace(self, problem: Problem) -> float:
        return 0

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        """Leave the members as they are."""
