"""Sequential importance sampling: the members stay, and their weights change."""

from pda.filters.base import Problem, Step
from pda.filters.particle.base import ParticleFilter
from pda.filters.particle.parts.likelihoods import log_likelihoods
from pda.filters.particle.parts.weights import log_weights, set_weights
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble

_REMEDY = 'more members, or the filter "sir" or "enkf_sis"'


class SIS(ParticleFilter):
    """w ← w p(y | x), normalized. The sum before normalizing estimates the density of the readings.

    Section 3.1 of Mandel and Beezley, "Predictor-corrector and morphing ensemble filters".
    """

    def workspace(self, problem: Problem) -> float:
        return 6 * problem.members + -(-problem.members // problem.groups) * problem.readings

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        logs = log_weights(ensemble, step) + log_likelihoods(self, ensemble, batch, step)
        set_weights(ensemble, logs, step, _REMEDY)
