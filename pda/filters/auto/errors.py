"""The error that each reading is used with: the stated one, a learnt factor, and doubt of the reading or its gauge."""

import numpy as np

from pda.filters.auto import constants, faults, surprises
from pda.filters.auto.evidence import Evidence
from pda.filters.auto.sites import Memory, Sites
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.batch import Batch


def stated_errors(batch: Batch, predicted: Floats) -> Floats:
    """A relative error is a share of the true value. Taken of the reading, it would let low ones rule, and ignore a
    flood. So it is taken of the geometric mean of reading and prediction, as by a comparison of their logarithms.
    """
    if not batch.relative_error:
        return batch.errors.std
    sizes, most, variances = np.abs(batch.values), constants.OUTLIER**2, batch.errors.std**2
    relative = np.minimum((batch.relative_error * sizes) ** 2, variances)
    return np.sqrt(variances + relative * (np.clip(np.abs(predicted) / np.where(sizes, sizes, 1), 1 / most, most) - 1))


def doubt(
    batch: Batch,
    sites: Sites,
    rows: Ints,
    evidence: Evidence,
    misses: Floats,
    far: Bools,
    if_stuck: Floats,
    time: float,
    memory: Memory,
) -> tuple[Floats, Floats]:
    """What multiplies each reading's error variance, infinite if it is left out; and its weight in learning."""
    z, shares = evidence.residual, evidence.share
    allowed, surprising = faults.sound(rows, memory), far & (np.abs(z) > constants.OUTLIER)
    events, beside = surprises.events(z, surprising, faults.is_new(z, rows, memory), allowed.rate, rows, memory)
    allowed.bias[beside] = constants.OUTLIER
    possible = allowed.allows_event(z)
    weights, first = surprises.gains(misses, surprising, possible, events, allowed.rate, sites, rows, memory)
    variances, outliers = np.ones(len(rows)), first & (weights < 0.5)
    if surprising.any():
        alone = ~allowed.witnessed & (np.bincount(sites.kinds)[sites.kinds] < 3)
        least = np.where(alone, (2 * constants.OUTLIER) ** -2, 1)
        variances[surprising] = surprises.error_variances(weights, shares, least)[surprising]
    if len(named := np.flatnonzero(sites.named & (rows >= 0) & (z == z))):
        readings = np.array([z, outliers, batch.values, if_stuck])[:, named]
        own = faults.Sound(*(each[named] for each in allowed))
        chances, trust = faults.watch(readings, own, rows[named], time, memory)
        with np.errstate(divide="ignore"):
            variances[named] += (1 / chances - 1) / shares[named]
        weights[named] *= trust
        if not chances.all():
            sites.name(batch, rows, named[chances == 0], memory)
    return variances, weights
