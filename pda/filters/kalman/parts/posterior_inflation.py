"""What follows an analysis and changes only its anomalies A: RTPS, multiplicative inflation and a rotation::

    A ← Ω A diag(λ r),

for the inflation λ, each value's RTPS factor r, and a random orthogonal Ω that keeps the mean.
"""

from functools import partial
from typing import Any

import numpy as np

from pda.filters.base import Step
from pda.filters.inflation import Reach, present_reach, relaxation_factors
from pda.filters.kalman.parts.update import Inflatable, Update, apply
from pda.numerics.arrays import Floats
from pda.numerics.rotation import random_rotation
from pda.numerics.transforms import inflated_and_rotated
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import Columns, centre

_PIECE_VALUES = 2**16  # of a block, which stay in the cache through all the passes


def draw_rotation(ensemble: Ensemble, step: Step) -> Floats | None:
    if not ensemble.equally_weighted:
        step.warn("rotation", "Members of unequal weights are not rotated: it would throw the light ones far out.")
        return None
    return random_rotation(ensemble.size, partial(step.streams.normals, "rotation"))


def apply_and_inflate(
    update: Update,
    ensemble: Ensemble,
    factor: float,
    rotation: Floats | None,
    relaxation: tuple[float, Floats] | None,
    local: Reach | None,
) -> None:
    """The update and these steps, in one pass. ``relaxation`` is RTPS's α, and the prior spread."""
    if factor == 1 and rotation is None and relaxation is None:
        return apply(update, ensemble)
    if local is None and relaxation is None and not callable(update) and _is_plain(ensemble):
        change = _as_matrix(update, ensemble.size)
        return ensemble.add_combination(inflated_and_rotated(change, ensemble.weights, factor, rotation))
    weights, reach = ensemble.weights, present_reach(ensemble, local)

    def of_block(block: Floats, columns: Columns) -> Floats:
        if callable(update):
            block = update(block, columns)
        elif update is not None:
            differences = block - block[0]
            block += update[0] @ (differences if update[1] is None else update[1] @ differences)
        reached, step = reach(columns) > 0, max(_PIECE_VALUES // len(block), 1)
        prior = None if relaxation is None else relaxation[1][columns]
        for cut in (slice(first, first + step) for first in range(0, block.shape[1], step)):
            piece, anomalies = block[:, cut], centre(block[:, cut], weights)[1]
            growth: Any = factor - 1.0
            if relaxation is not None and prior is not None:
                growth = factor * relaxation_factors(anomalies, weights, prior[cut], relaxation[0]) - 1
            growth = growth * reached[cut]
            if rotation is not None:
                piece -= anomalies
                anomalies, growth = rotation @ anomalies, growth + 1
            anomalies *= growth
            piece += anomalies
        return block

    if isinstance(update, Inflatable) and rotation is None and relaxation is None:
        return ensemble.map_places(update.inflated(factor, reach, of_block))
    return (ensemble.map_places if local or callable(update) else ensemble.map_blocks)(of_block)


def _is_plain(ensemble: Ensemble) -> bool:
    """Whether all columns are inflated alike, and are so many that one N×N matrix is the quickest way to do it."""
    whole = ensemble.present.indices(ensemble.width) == (0, ensemble.width, 1)
    return whole and ensemble.size <= min(ensemble.width, 128) and all(f.mask is None for f in ensemble.layout)


def _as_matrix(factors: tuple[Floats, Floats | None] | None, size: int) -> Floats:
    if factors is None:
        return np.zeros((size, size))
    left, right = factors
    return np.ascontiguousarray(left if right is None else left.dot(right))
