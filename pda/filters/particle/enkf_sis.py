"""The predictor-corrector filter of Mandel and Beezley, "Predictor-corrector and morphing ensemble filters"."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import isqrt, log
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveInt, field_validator, model_validator

from pda.errors import InputError
from pda.filters.base import Filter, Problem, Step
from pda.filters.particle.base import ParticleFilter
from pda.filters.particle.parts.density_ratio import Neighbourhoods
from pda.filters.particle.parts.gaussian_fit import GaussianFit
from pda.filters.particle.parts.influence import weighted_gain
from pda.filters.particle.parts.kernels import kernel_workspace, resample
from pda.filters.particle.parts.likelihoods import log_likelihoods, warn_if_unsampled
from pda.filters.particle.parts.norms import Basis, Pairs
from pda.filters.particle.parts.resampling import Scheme, Share, draw_parents, is_due, resampling_is_used
from pda.filters.particle.parts.weights import set_weights
from pda.filters.registry import build_filter, name_of, refuse_learning
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.state.grids import Grid

MAX_MEMBERS = 10_000  # the Gram matrix then takes 3.2 GB
_PREDICTOR = "filter.predictor"


class EnKFSIS(ParticleFilter):
    """A Kalman filter moves the members to where the posterior is, and weights then correct its shape:

        w ∝ p(y | x) p_forecast(x) / p_proposal(x).

    ``density_ratio = "neighbours"`` is that of their section 3, from the members in a ball about x. It is zero
    beyond the forecast's members. ``"gaussian_tails"`` estimates only how far each density is from its Gaussian fit.
    """

    resampling: Scheme = "systematic"
    """The resampling scheme."""
    resample_below: Share = 0.0
    """Resamples when the effective sample size is at most this share of N."""
    predictor: Filter = Field(default_factory=lambda: build_filter({"name": "enkf"}))
    """`enkf`, `etkf`, `denkf`, `ensrf` or `letkf`, as a name or a table with that filter's keys. Default: `enkf`."""
    density_ratio: Literal["neighbours", "gaussian_tails"] = "neighbours"
    """Mandel and Beezley's estimate from nearest neighbours, or [one with Gaussian
    tails](docs/reference/particle-filters.md#enkf_sis)."""
    neighbours: PositiveInt | None = None
    """The ball about a member reaches this many other proposed members. Default: √N."""
    norm: Literal["euclidean", "sobolev"] = "euclidean"
    """The distance between members. `"sobolev"` works on regular grids, level by level. Each field is scaled to a total
    variance of 1."""
    smoothness: float | None = Field(None, gt=0, le=8)
    """The Sobolev norm multiplies the wavenumber k by k to this power. Default: 1."""
    basis: Basis | None = None
    """That of the Sobolev norm: `"sine"` is for a field that is 0 at its ends. A periodic axis takes Fourier modes.
    Default: `"cosine"`."""
    jitter: float = Field(0.0, ge=0, le=100)
    """As for `sir`."""

    _resampling_is_used = model_validator(mode="after")(resampling_is_used)

    @field_validator("predictor", mode="before")
    @classmethod
    def _built(cls, table: Any) -> Filter:
        if isinstance(table, str | dict):
            table = {"name": table} if isinstance(table, str) else {"name": "enkf", **table}
        predictor = table if isinstance(table, Filter) else build_filter(table, _PREDICTOR)
        if not predictor.abilities.is_kalman:
            raise InputError(
                "the predictor must be a Kalman filter that needs only the members: enkf, etkf, denkf, ensrf or letkf.",
                f"{_PREDICTOR}.name",
            )
        refuse_learning(predictor, _PREDICTOR)
        return predictor

    @model_validator(mode="after")
    def _norm_keys_are_used(self) -> Self:
        for key in ("smoothness", "basis"):
            if self.norm != "sobolev" and getattr(self, key) is not None:
                raise ValueError(f'{key} belongs to norm = "sobolev"; set that, or remove it')
        return self

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.members > MAX_MEMBERS:
            raise InputError(
                f"enkf_sis compares every pair of members, and takes at most {MAX_MEMBERS:,}, not "
                f'{problem.members:,}. Use fewer, or the filter "sir" or "kernel_mixture".',
                "ensemble.size",
            )
        if self.neighbours is not None and self.neighbours >= problem.members:
            raise InputError(f"{self.neighbours} must be less than the {problem.members} members.", "filter.neighbours")
        if self.norm == "sobolev" and not any(isinstance(grid, Grid) for grid in problem.layout.grids):
            raise InputError('"sobolev" needs a field on a regular grid. Use "euclidean".', "filter.norm")
        if self.norm == "sobolev" and problem.ranks_per_member > 1:
            raise InputError('"sobolev" needs each member whole on one rank. Use "euclidean".', "filter.norm")
        try:
            self.predictor.check(problem)
        except InputError as error:
            raise InputError(error.message, error.key and error.key.replace("filter", _PREDICTOR, 1)) from None

    def workspace(self, problem: Problem) -> float:
        own, tails = -(-problem.members // problem.groups), self.density_ratio == "gaussian_tails"
        copies = own * (5 * problem.layout.size + 5 * problem.readings if tails else 2 * problem.layout.size)
        jitter = kernel_workspace(problem) if self.jitter else 0
        return self.predictor.workspace(problem) + copies + 16 * problem.members**2 + jitter

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "predictor": {"name": name_of(self.predictor), **self.predictor.describe()}}

    def start(self, ensemble: Ensemble, step: Step) -> None:
        self.predictor.start(ensemble, step)

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        """What the predictor does once a cycle, such as inflation, goes with the last batch."""
        for number, batch in enumerate(batches[:-1], 1):
            self.analyse(ensemble, batch, step.stage(f"batch {number}"))
        inner = replace(step, gains=None)
        self._update(
            ensemble, batches[-1], step, lambda: self.predictor.assimilate(ensemble, batches[-1:], inner), batches
        )

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        self._update(ensemble, batch, step, lambda: self.predictor.analyse(ensemble, batch, step))

    def _update(
        self, ensemble: Ensemble, batch: Batch, step: Step, predict: Callable[[], None], reported: Sequence[Batch] = ()
    ) -> None:
        """The gain of the ``reported`` batches is taken before resampling adds its noise."""
        pairs = Pairs(ensemble, (self.smoothness or 1.0) if self.norm == "sobolev" else 0.0, self.basis or "cosine")
        fit = GaussianFit(ensemble, batch) if self.density_ratio == "gaussian_tails" else None
        warn_if_unsampled(ensemble, batch, step)
        predict()
        with ensemble.ranks.world.together():
            step.model.constrain(ensemble.local[:, ensemble.present])
        around = Neighbourhoods(pairs.gram(), ensemble.weights, self.neighbours or isqrt(ensemble.size))
        ratios = around.ball_ratio() if fit is None else around.departure_ratio() - fit.log_gain(ensemble, around)
        if corrects := np.isfinite(ratios.max()):
            logs = log_likelihoods(self, ensemble, batch, step) + ratios - log(ensemble.size)
            remedy = 'density_ratio = "gaussian_tails", or more members' if fit is None else "more members"
            set_weights(ensemble, logs, step, remedy)
        else:
            step.warn(
                "no density ratio",
                "The update took every member away from all of the forecast's, so the predictor's analysis was kept "
                'uncorrected. Check the readings and their errors, or try density_ratio = "gaussian_tails".',
            )
        if reported and step.gains is not None:
            step.gains.append(weighted_gain(ensemble, reported, self.freedom))
        if corrects and is_due(ensemble, self.resample_below):
            resample(ensemble, draw_parents(self.resampling, ensemble.weights, step), self.jitter, step)
