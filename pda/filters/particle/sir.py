"""Sequential importance resampling: the bootstrap particle filter."""

from pydantic import Field, model_validator

from pda.filters.base import Problem, Step
from pda.filters.particle.base import ParticleFilter
from pda.filters.particle.parts.kernels import kernel_workspace, resample
from pda.filters.particle.parts.likelihoods import log_likelihoods
from pda.filters.particle.parts.resampling import Scheme, Share, draw_parents, is_due, resampling_is_used
from pda.filters.particle.parts.weights import log_weights, set_weights
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble

_REMEDY = 'more members, jitter = 1, likelihood = "student_t", or the filter "local_pf" or "enkf_sis"'


class SIR(ParticleFilter):
    """SIS, and then resampling where the effective sample size is low (Jardak, Navon and Zupanski 2010, section 3.2)::

        w ← w p(y | x);        if 1/Σw² ≤ resample_below · N:  draw N members with the probabilities w,  w ← 1/N.

    Model noise separates the copies again. For a model with none, ``jitter`` adds kernel noise, as in a regularized
    particle filter.
    """

    resampling: Scheme = "systematic"
    """The resampling scheme."""
    resample_below: Share = 0.5
    """Resamples when the effective sample size is at most this share of N."""
    jitter: float = Field(0.0, ge=0, le=100)
    """Copies are scattered by this times $N^{-1/(n+4)}$ of the root of the ensemble's covariance, as in a regularized
    particle filter. A model with no noise needs it: try 1."""

    _resampling_is_used = model_validator(mode="after")(resampling_is_used)

    def workspace(self, problem: Problem) -> float:
        terms = -(-problem.members // problem.groups) * problem.readings
        return terms + 12 * problem.members + (kernel_workspace(problem) if self.jitter else 0)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        logs = log_weights(ensemble, step) + log_likelihoods(self, ensemble, batch, step)
        set_weights(ensemble, logs, step, _REMEDY)
        if is_due(ensemble, self.resample_below):
            resample(ensemble, draw_parents(self.resampling, ensemble.weights, step), self.jitter, step)
