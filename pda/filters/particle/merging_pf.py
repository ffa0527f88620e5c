"""The merging particle filter of Nakano, Ueno and Higuchi, as in Jardak, Navon and Zupanski, section 3.3."""

from math import sqrt

import numpy as np
from pydantic import Field, field_validator, model_validator

from pda.filters.base import Problem, Step
from pda.filters.particle.base import ParticleFilter
from pda.filters.particle.parts.kernels import copy_attached
from pda.filters.particle.parts.likelihoods import log_likelihoods
from pda.filters.particle.parts.resampling import Scheme, Share, draw_parents, is_due, resampling_is_used
from pda.filters.particle.parts.weights import log_weights, make_equal, set_weights
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble

_REMEDY = 'more members, likelihood = "student_t", or the filter "local_pf" or "enkf_sis"'


class MergingPF(ParticleFilter):
    """SIS, and then each new member is Σ αⱼ xⱼ, of one member from each of several shuffled resamplings.

    Σα = 1 keeps the mean and Σα² = 1 the covariance, on average. Higher moments, and so modes, are not kept.
    """

    resampling: Scheme = "systematic"
    """The resampling scheme."""
    resample_below: Share = 0.5
    """Resamples when the effective sample size is at most this share of N."""
    merging_weights: tuple[float, ...] = Field(
        (3 / 4, (sqrt(13) + 1) / 8, -(sqrt(13) - 1) / 8), min_length=3, max_length=100
    )
    """The α. They and their squares must each sum to 1. Default: 3/4, (√13 + 1)/8, −(√13 − 1)/8."""

    _resampling_is_used = model_validator(mode="after")(resampling_is_used)

    @field_validator("merging_weights")
    @classmethod
    def _keep_two_moments(cls, shares: tuple[float, ...]) -> tuple[float, ...]:
        total, squares = sum(shares), sum(share * share for share in shares)
        if max(abs(total - 1), abs(squares - 1)) > 1e-3:
            raise ValueError(f"they and their squares must each sum to 1, not to {total:.4g} and {squares:.4g}")
        return shares

    def workspace(self, problem: Problem) -> float:
        own = -(-problem.members // problem.groups)
        return 12 * problem.members + own * (problem.readings + 4 * problem.layout.size)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        logs = log_weights(ensemble, step) + log_likelihoods(self, ensemble, batch, step)
        set_weights(ensemble, logs, step, _REMEDY)
        if is_due(ensemble, self.resample_below):
            self._merge(ensemble, step)

    def _merge(self, ensemble: Ensemble, step: Step) -> None:
        """Differences from the first parent are added, so a value on which all members agree keeps its bits."""
        parents = draw_parents(self.resampling, ensemble.weights, step)
        first, shifts = ensemble.take(parents), np.zeros_like(ensemble.local)
        for draw, share in enumerate(self.merging_weights[1:], 1):
            others = step.streams.generator("merging", draw).permutation(
                draw_parents(self.resampling, ensemble.weights, step, draw)
            )
            shifts += share * (ensemble.take(others) - first)
        np.add(first, shifts, out=ensemble.local)
        copy_attached(ensemble, parents)
        make_equal(ensemble, step)
