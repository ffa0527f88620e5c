"""The filter ``none``."""

from pda.abilities import Abilities
from pda.filters.base import Filter, Problem, Step
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble


class FreeRun(Filter):
    """Readings are scored, and change nothing: an open loop."""

    declared = Abilities(open_loop=True, members_only=True, calibrates=True, augments=True)

    def workspace(self, problem: Problem) -> float:
        return 0

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        """Leave the members as they are."""
