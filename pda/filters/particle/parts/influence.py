"""A reading's influence where members are weighed: the derivative of their weighted mean of h by its value,

    ∂/∂y Σ w h = Cov_w(h, ∂ log p(y | x) / ∂y).

For the whitened misfit z that is Cov_w(z, ψ), where ψ is z for a Gaussian likelihood, and (ν + 1) z / (ν + z²) for
Student's. Collapsed weights have no covariance however much the readings tell, and give NaN.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pda.filters.base import Step
from pda.filters.influence import Gain, diagonal_of, joined_misfits, side_by_side
from pda.filters.particle.base import ParticleFilter
from pda.filters.particle.parts.likelihoods import log_terms
from pda.filters.particle.parts.weights import has_collapsed, log_weights, normalized
from pda.numerics.arrays import Floats
from pda.numerics.transport import tempered_weights
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import centre

_NUDGE = 0.05  # of a reading's error: small beside that, and large beside the tolerance of the tempering


def weighted_gain(
    members: Ensemble, batches: Sequence[Batch], freedom: float | None, weights: Floats | None = None
) -> Gain:
    """Collective: of members that are the posterior with these ``weights``, by default their own."""
    batch, misfits = joined_misfits(members, batches)
    weights = members.weights if weights is None else weights
    anomalies, scores = (centre(rows, weights)[1] for rows in (misfits, _scores(misfits, freedom)))
    influence = diagonal_of(weights[:, None] * anomalies, scores, batch)
    return Gain(_unless_collapsed(influence, weights[None]), None, is_sampled=True)


def global_gain(keys: ParticleFilter, forecast: Ensemble, batches: Sequence[Batch], step: Step) -> Gain:
    """Collective, before the analysis, and so free of the noise of resampling and jitter."""
    logs = log_weights(forecast, step) + _terms(keys, forecast, batches, step).sum(axis=1)
    if not np.isfinite(logs.max()):
        return Gain(np.full(sum(map(len, batches)), np.nan), None)
    return weighted_gain(forecast, batches, keys.freedom, np.exp(normalized(logs)[0]))


def local_gain(keys: ParticleFilter, forecast: Ensemble, batches: Sequence[Batch], step: Step, least: float) -> Gain:
    """The same with the weights at each reading's own place. By a difference, as the tempering moves too."""
    (batch, misfits), taper, prior = joined_misfits(forecast, batches), keys.taper(), log_weights(forecast, step)
    assert taper is not None
    near = taper.neighbourhood(forecast.layout, batch)
    logs = near.between_readings.T @ _terms(keys, forecast, batches, step).T
    nudge = _NUDGE * _scores(misfits, keys.freedom).T
    more, less = (tempered_weights(prior, each, least)[0] for each in (logs + nudge, logs - nudge))
    influence = ((more - less) * centre(misfits, forecast.weights)[1].T).sum(axis=1) / (2 * _NUDGE)
    return Gain(_unless_collapsed(influence, more), taper if near.localizes else None, is_sampled=True)


def _terms(keys: ParticleFilter, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> Floats:
    quiet = replace(step, warnings={})  # the analysis itself will warn
    return side_by_side([log_terms(keys, ensemble, batch, quiet) for batch in batches])


def _scores(misfits: Floats, freedom: float | None) -> Floats:
    return misfits if freedom is None else (freedom + 1) * misfits / (freedom + np.square(misfits))


def _unless_collapsed(influence: Floats, weights: Floats) -> Floats:
    """``weights`` has a row for each place."""
    effective = float(np.mean(1 / np.square(weights).sum(axis=1)))
    return np.full_like(influence, np.nan) if has_collapsed(effective, weights.shape[1]) else influence
