"""Each reading's influence: its entry on the diagonal of H K, the derivative of its analysis by its own value.

The entries add up to the degrees of freedom for signal (Cardinali, Pezzulli and Andersson 2004). Z are the forecast's
scaled anomalies, and Y their predictions, whitened by R = L Lᵀ.

A filter whose gain is not written out has it from its posterior. For Gaussian errors and any prior, Bayes' rule gives::

    ∂E[h(x) | y] / ∂y = Cov(h(x) | y) R⁻¹,

which is H K where the prior is Gaussian and h linear (Liu, Kalnay, Miyoshi and Cardinali 2009).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pda.filters.localization import Localization
from pda.filters.subspace import decompose
from pda.numerics.arrays import Floats, Ints
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, anomaly_scales, centre

if TYPE_CHECKING:
    from pda.filters.localization.neighbourhood import Neighbourhood

_MOST_INVERTED = 5000  # readings under a tapered gain; more are given the influence that a local analysis would
_STACK_VALUES = 2**20  # the most that is solved at once
_ROUNDING = 1e-14  # of a matrix's trace: an identity that is less would be lost beside it


@dataclass(frozen=True, eq=False)
class Gain:
    """What an analysis says of its gain: the readings' ``influence`` (m,), and how far they acted.

    The influence is NaN where the weights have collapsed. One that ``is_sampled`` has the members' sampling error.
    """

    influence: Floats
    localization: Localization | None
    is_sampled: bool = False


def gain_of(
    ensemble: Ensemble, batches: Sequence[Batch], localization: Localization | None, tapers_errors: bool = True
) -> Gain:
    """Collective, before an analysis. A localization tapers either R⁻¹ or the covariances. Batches count as one."""
    batch, misfits = joined_misfits(ensemble, batches)
    predicted = _scaled_anomalies(misfits, ensemble.weights)
    if (near := in_reach(localization, ensemble, batch)) is None:
        return Gain(_global(predicted, batch), None)
    if not tapers_errors and len(batch) <= _MOST_INVERTED:
        covariance = near.between_readings.toarray() * (predicted.T @ predicted)
        return Gain(1 - np.diag(np.linalg.inv(_shifted(covariance))), localization)
    if batch.linearize is None:  # h may read anywhere, so it is taken to read the reading's own place
        own = np.arange(len(batch))
        gains = _local_gains(predicted, predicted, near.between_readings.T.tocsr(), own, own, ensemble)
        return Gain(gains, localization)
    entries = batch.linearize(ensemble.mean_and_spread()[0]).tocoo()
    columns, which = np.unique(entries.col.astype(int), return_inverse=True)
    influence = np.zeros(len(batch))
    if len(columns):
        values = _scaled_anomalies(ensemble.alongside(ensemble.local.take(columns, axis=1)).gather(), ensemble.weights)
        gains = _local_gains(values, predicted, near.tapers(columns), which, entries.row, ensemble)
        influence = np.bincount(entries.row, entries.data * gains, len(batch)) / batch.errors.std
    return Gain(ensemble.within.add(influence), localization)


def posterior_gain(ensemble: Ensemble, batches: Sequence[Batch], localization: Localization | None) -> Gain:
    """Collective, after an analysis and before any inflation."""
    batch, misfits = joined_misfits(ensemble, batches)
    predicted = _scaled_anomalies(misfits, ensemble.weights)
    influence = diagonal_of(predicted, predicted, batch)
    return Gain(influence, localization if in_reach(localization, ensemble, batch) else None, is_sampled=True)


def diagonal_of(left: Floats, right: Floats, batch: Batch) -> Floats:
    """That of L leftᵀ right L⁻¹, for whitened rows (N, m)."""
    if (errors := batch.errors).diagonal:
        return (left * right).sum(axis=0)
    return np.sum([errors.colour(a) * errors.whiten_adjoint(b) for a, b in zip(left, right, strict=True)], axis=0)


def joined_misfits(ensemble: Ensemble, batches: Sequence[Batch]) -> tuple[Batch, Floats]:
    """Collective: the batches as one, and all members' whitened misfits (N, m)."""
    return Batch.join(batches), side_by_side([batch.misfits(ensemble) for batch in batches])


def side_by_side(matrices: Sequence[MemberMatrix]) -> Floats:
    """Collective: all rows of them all."""
    return np.ascontiguousarray(matrices[0].alongside(np.hstack([each.local for each in matrices])).gather())


def in_reach(localization: Localization | None, ensemble: Ensemble, batch: Batch) -> "Neighbourhood | None":
    """None where the analysis is a global one."""
    near = localization.neighbourhood(ensemble.layout, batch) if localization else None
    return near if near and near.localizes else None


def _scaled_anomalies(rows: Floats, weights: Floats) -> Floats:
    return anomaly_scales(weights)[:, None] * centre(rows, weights)[1]


def _global(predicted: Floats, batch: Batch) -> Floats:
    """With Y = U diag(s) Vᵀ,  H K = L V diag(s² / (1 + s²)) Vᵀ L⁻¹."""
    _, roots, patterns = decompose(predicted)
    shares, errors = roots**2 / (1 + roots**2), batch.errors
    if errors.diagonal:
        return shares @ patterns**2
    return shares @ np.array([errors.colour(pattern) * errors.whiten_adjoint(pattern) for pattern in patterns])


def _local_gains(values: Floats, predicted: Floats, tapers: Any, of: Ints, on: Ints, ensemble: Ensemble) -> Floats:
    """Collective: the LETKF's whitened gain zᵀ (I + Y ρ Yᵀ)⁻¹ Y ρ, of the ``values`` ``of`` on the readings ``on``.

    ``tapers`` is sparse, with a row ρ for each value. Values with equally many readings are solved together.
    """
    counts, gains, size, turn = np.diff(tapers.indptr), np.zeros(tapers.nnz), len(predicted), 0
    for count in np.unique(counts[counts > 0]).tolist():
        alike, most = np.flatnonzero(counts == count), max(_STACK_VALUES // (size * count), 1)
        for some in np.split(alike, range(most, len(alike), most)):
            if (turn := turn + 1) % ensemble.comm.size != ensemble.comm.rank:
                continue
            entries = tapers.indptr[some, None] + np.arange(count)
            roots = np.sqrt(tapers.data[entries])
            local, own = predicted.T[tapers.indices[entries]] * roots[..., None], values.T[some, :, None]
            if count < size:
                solved = np.linalg.solve(_shifted(local @ local.mT), local @ own)
            else:
                solved = local @ np.linalg.solve(_shifted(local.mT @ local), own)
            gains[entries] = roots * solved[..., 0]
    found = tapers.copy()
    found.data = ensemble.comm.add(gains)
    return np.asarray(found[of, on]).ravel()


def _shifted(matrices: Floats) -> Floats:
    """Each plus the identity, in place."""
    diagonals = np.einsum("...kk->...k", matrices)
    diagonals += np.maximum(1, _ROUNDING * diagonals.sum(axis=-1, keepdims=True))
    return matrices
