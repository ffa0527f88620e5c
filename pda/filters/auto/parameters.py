"""Keeping estimated parameters from running away.

A state that an analysis throws too far comes back by its dynamics, and a parameter does not. One flood that the model
misses could move it by many times its spread, and leave it sure of the new value.
"""

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.moments import mean_and_spread

_MOST_STEP = 2.0  # standard deviations of the step that a sound filter takes


def restrain(block: Floats, columns: Ints, weights: Floats, mean: Floats, spread: Floats) -> None:
    """Take back a part of the analysis of these columns, if it moved them too far from the forecast's ``mean``.

    A sound filter's step has the variance that the analysis took from the forecast's ``spread``. A longer one is
    weighed as Student's t weighs an outlier, by the inverse of its square.
    """
    values = block.take(columns, axis=1)
    now, narrowed = mean_and_spread(values, weights)
    taken, step = np.maximum(spread**2 - narrowed**2, 0), now - mean
    far = (step**2 > _MOST_STEP**2 * taken) & (narrowed > 0)
    share = _MOST_STEP**2 * taken[far] / step[far] ** 2
    growth = np.sqrt(1 + (1 - share) * taken[far] / narrowed[far] ** 2)
    block[:, columns[far]] = mean[far] + share * step[far] + growth * (values[:, far] - now[far])


def forget(block: Floats, columns: Ints, noise: Floats, share: float, mean: Floats, variance: Floats) -> None:
    """One step of the Ornstein-Uhlenbeck process whose steady state is the prior: it renews a share of the variance."""
    block[:, columns] = mean + np.sqrt(1 - share) * (block[:, columns] - mean) + np.sqrt(share * variance) * noise
