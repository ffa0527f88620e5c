"""Forecasts that need no assimilation, each from the readings of one series that were known at its time of issue."""

import numpy as np

from pda.numerics.arrays import Floats

NAMES = ("persistence", "climatology", "corrected free run")
_FEWEST_PAIRS = 10  # for a regression; with fewer, the last error is carried forward whole
_RIDGE = 1e-6  # of the diagonal, since two errors that last are all but the same


def baselines(times: Floats, values: Floats, free: Floats, lead: float) -> Floats:
    """(3, readings): each reading's forecasts in the order of NAMES; NaN before two readings are known.

    They are the last reading; the mean of all so far; and the ``free`` run plus a least-squares regression of its
    error on its last two known errors, fitted on all that is known by then. ``times`` rise.
    """
    known = np.searchsorted(times, times - lead * (1 - 1e-9) + 4 * np.spacing(np.abs(times)), "right")
    last, errors = np.maximum(known - 1, 0), values - free
    terms = np.array([errors[last], errors[np.maximum(known - 2, 0)]])
    usable = (known >= 2) & np.isfinite(errors + terms.sum(axis=0))
    (one, two), target = np.where(usable, terms, 0), np.where(usable, errors, 0)
    sums = np.cumsum([one * one, two * two, one * two, one * target, two * target, usable], axis=1)[:, last]
    (a, d), (b, p, q, pairs) = sums[:2] * (1 + _RIDGE), sums[2:]
    with np.errstate(all="ignore"):
        regression = (terms[0] * (d * p - b * q) + terms[1] * (a * q - b * p)) / (a * d - b * b)
    carried = np.where((pairs >= _FEWEST_PAIRS) & np.isfinite(regression), regression, terms[0])
    climatology = values[0] + np.cumsum(values - values[0])[last] / (last + 1)
    return np.where(known >= 2, [values[last], climatology, free + carried], np.nan)
