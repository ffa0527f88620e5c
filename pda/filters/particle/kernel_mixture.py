"""A Gaussian kernel on each member: between the particle filter and the ensemble Kalman filter."""

from collections.abc import Sequence
from math import log, pi, sqrt

import numpy as np
from pydantic import Field, model_validator

from pda.abilities import Abilities
from pda.filters.base import Filter, Problem, Step
from pda.filters.particle.parts.bandwidth import automatic_bandwidth
from pda.filters.particle.parts.influence import weighted_gain
from pda.filters.particle.parts.kernels import copy_attached, kernel_noise, kernel_workspace
from pda.filters.particle.parts.likelihoods import row_sums, warn_if_unsampled
from pda.filters.particle.parts.resampling import Scheme, Share, draw_parents, is_due, resampling_is_used
from pda.filters.particle.parts.weights import log_weights, make_equal, set_weights
from pda.filters.subspace import Spectrum
from pda.numerics.arrays import Floats, Ints
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, anomaly_scales, centre


class KernelMixture(Filter):
    """The forecast is Σ w N(c, b²C), for the ensemble's covariance C and the ``bandwidth`` b.

    The centres c = x̄ + √(1 − b²)(x − x̄) keep that covariance. Each kernel gets the Kalman update, and the weight

        w ← w N(y; h(c), b² H C Hᵀ + R).

    Each new member is a draw from its kernel. b → 0 is the particle filter, and b = 1 a Kalman filter.
    """

    declared = Abilities(members_only=True, calibrates=True, augments=True, weighs=True, reports_gain=True)

    resampling: Scheme = "systematic"
    """The resampling scheme."""
    resample_below: Share = 0.5
    """Resamples when the effective sample size is at most this share of N."""
    bandwidth: float | None = Field(None, gt=0, le=1)
    """b: near 0 this is the particle filter, and at 1 a Kalman filter. Default: [from the
    members](docs/reference/particle-filters.md#kernel_mixture)."""

    _resampling_is_used = model_validator(mode="after")(resampling_is_used)

    def workspace(self, problem: Problem) -> float:
        return super().workspace(problem) + kernel_workspace(problem) + 30 * problem.members

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        super().assimilate(ensemble, batches, step)
        if step.gains is not None:
            step.gains.append(weighted_gain(ensemble, batches, None))

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        warn_if_unsampled(ensemble, batch, step)
        misfits = batch.misfits(ensemble)
        bandwidth = self.bandwidth or automatic_bandwidth(ensemble, misfits, step.streams.generator("bandwidth"))
        step.notes["bandwidth"] = bandwidth
        kernels = Kernels(misfits, ensemble.weights, bandwidth)
        constant = -0.5 * (batch.errors.log_determinant() + len(batch) * log(2 * pi))
        logs = log_weights(ensemble, step) + kernels.log_densities(misfits) + constant
        set_weights(ensemble, logs, step, 'more members, a larger bandwidth, or the filter "local_pf"')
        parents = np.arange(ensemble.size)
        if is_due(ensemble, self.resample_below):
            parents = draw_parents(self.resampling, ensemble.weights, step)
            copy_attached(ensemble, parents)
            make_equal(ensemble, step)
        kernels.draw(ensemble, parents, step.streams.generator("kernels"))


class Kernels:
    """The kernels in the r modes that the readings see. ``_misfits`` (N, r) are their centres' along those."""

    def __init__(self, misfits: MemberMatrix, weights: Floats, bandwidth: float) -> None:
        spectrum = Spectrum.of(misfits, weights)
        seen = spectrum.variances > min(1e-8, 1e-14 * spectrum.variances.max())
        roots = np.sqrt(spectrum.variances[seen])
        self._weights, self._bandwidth, self._shrink = weights, bandwidth, sqrt(1 - bandwidth**2)
        self._roots, self._right = bandwidth * roots, spectrum.right[seen]
        self._misfits = (self._shrink * spectrum.predicted[:, seen] - spectrum.innovation[seen]) / roots

    def log_densities(self, misfits: MemberMatrix) -> Floats:
        """Of the whitened readings under each kernel, without the constant."""
        mean = misfits.moments(self._weights)[0]
        whole = row_sums(misfits.alongside(np.square(mean + self._shrink * (misfits.local - mean))))
        along = np.square(self._misfits)
        unseen = whole - along.sum(axis=1)
        unseen[unseen < 1e-12 * whole] = 0  # only rounding
        return -0.5 * (along @ (1 / (1 + self._roots**2)) + unseen + np.log1p(self._roots**2).sum())

    def draw(self, ensemble: Ensemble, parents: Ints, rng: np.random.Generator) -> None:
        """Replace member i by a draw from the updated kernel ``parents[i]``."""
        scales, variances = anomaly_scales(self._weights), 1 + self._roots**2
        modes = np.divide(self._right, scales, out=np.zeros_like(self._right), where=scales > 0).T
        moves = -self._misfits[parents] * (self._roots / variances)
        narrowing, noise = modes * (1 - variances**-0.5), kernel_noise(ensemble, ensemble.width, rng)

        def of_block(block: Floats, _: slice) -> Floats:
            anomalies = centre(block, self._weights)[1]
            seen = self._right @ anomalies
            scatter = noise(scales[:, None] * anomalies - narrowing @ seen)
            if ensemble.equally_weighted:
                scatter -= scatter.mean(axis=0)
            centres = block[parents] - (1 - self._shrink) * anomalies[parents]
            return centres + self._bandwidth * (moves @ seen + scatter)

        ensemble.map_blocks(of_block)
