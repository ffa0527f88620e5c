"""The density of the readings, given a member."""

from collections.abc import Callable
from math import lgamma, log, pi
from typing import Any

import numpy as np

from pda.errors import InputError, RunError
from pda.filters.base import Step
from pda.filters.particle.base import KEY, ParticleFilter
from pda.loading import one_line
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.observations.distributions import StandIn
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix

_FAR = 20.0  # standard deviations from the nearest member


def log_terms(
    keys: ParticleFilter, ensemble: Ensemble, batch: Batch, step: Step, by_reading: bool = False
) -> MemberMatrix:
    """(N, m) terms that sum to each member's log-likelihood; with ``by_reading`` each is one reading's own."""
    predicted = batch.predict(ensemble).local
    with ensemble.ranks.world.together(), np.errstate(over="ignore"):
        if np.isnan(predicted).any():
            raise RunError(f"at the time {step.end:g} the observation function is not a number for some member.")
        if keys.own_likelihood is None:
            terms = _built_in(keys, batch.errors.whiten(predicted - batch.values), batch)
            if keys.likelihood == "gaussian" and isinstance(batch.errors, StandIn):
                terms += batch.errors.log_determinant() / (2 * len(batch)) - np.log(batch.errors.std)  # each its own
                batch.errors.correct(terms, predicted)
        else:
            terms = np.empty(predicted.shape)
            for row, target in zip(predicted, terms, strict=True):
                target[:] = _call(keys.own_likelihood, row, batch, by_reading)
    if keys.likelihood == "gaussian":
        _warn_if_far(ensemble, predicted, batch, step)
    return ensemble.alongside(terms)


def log_likelihoods(keys: ParticleFilter, ensemble: Ensemble, batch: Batch, step: Step) -> Floats:
    """(N,), on every rank."""
    return row_sums(log_terms(keys, ensemble, batch, step))


def _built_in(keys: ParticleFilter, misfits: Floats, batch: Batch) -> Floats:
    log_scale = batch.errors.log_determinant() / (2 * len(batch))
    if (freedom := keys.freedom) is None:
        return -0.5 * np.square(misfits) - (log_scale + 0.5 * log(2 * pi))
    constant = lgamma((freedom + 1) / 2) - lgamma(freedom / 2) - 0.5 * log(freedom * pi) - log_scale
    return constant - (freedom + 1) / 2 * np.log1p(np.square(misfits) / freedom)


def row_sums(matrix: MemberMatrix) -> Floats:
    """(N,) on every rank. Each row is summed by itself, so its bits do not depend on its rank."""
    with np.errstate(over="ignore"):
        return matrix.alongside(np.ascontiguousarray(matrix.local).sum(axis=1, keepdims=True)).gather()[:, 0]


def _call(function: Callable[..., Any], predicted: Floats, batch: Batch, by_reading: bool) -> Floats:
    count = len(batch)
    try:
        result = function(predicted.copy(), batch.values.copy(), batch.errors.std.copy())
    except Exception as error:
        raise RunError(f"the likelihood(predicted, values, errors) raised {one_line(error)}") from None
    logs = np.asarray(result)
    whole = logs.shape == () and (count == 1 or not by_reading)
    if logs.dtype.kind not in "fiu" or not (whole or logs.shape == (count,)):
        wanted = f"a logarithm for each of the {count} reading(s)" + ("" if by_reading else ", or their sum")
        raise InputError(f"the function returned {result!r:.60}; it must return {wanted}.", KEY)
    if not (logs < np.inf).all():
        raise RunError("the likelihood returned NaN or +inf. It is a logarithm: return -inf for what is impossible.")
    return logs / count if whole else logs


def _least_miss(ensemble: Ensemble, predicted: Floats, batch: Batch) -> float:
    """The worst miss of the best member, in errors."""
    with np.errstate(over="ignore"):
        nearest = (np.abs(predicted - batch.values) / batch.errors.std).max(axis=1).min(initial=np.inf)
    return -ensemble.ranks.world.maximum(-nearest)[0]


def warn_if_unsampled(forecast: Ensemble, batch: Batch, step: Step) -> None:
    """For a filter that moves its members, and so has healthy weights even where the forecast had no member."""
    if (distance := _least_miss(forecast, batch.predict(forecast).local, batch)) > _FAR:
        step.warn(
            "no member near the readings",
            f"Every member of the forecast misses some reading by {distance:.3g} times its error, or more, so the "
            "analysis rests on the Kalman update, and may not have the true shape. Check the readings and their "
            "errors, or try more members.",
        )


def _warn_if_far(ensemble: Ensemble, predicted: Floats, batch: Batch, step: Step) -> None:
    """Members that all agree keep equal weights however wrong they are, so no collapse would tell of this."""
    if (distance := _least_miss(ensemble, predicted, batch)) > _FAR:
        step.warn(
            "readings out of reach",
            f"Every member misses some reading by {distance:.3g} times its error, or more, and weights cannot move "
            'a member. Check the readings and their errors; for outliers try likelihood = "student_t".',
        )
