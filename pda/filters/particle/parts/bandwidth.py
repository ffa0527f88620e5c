"""A kernel bandwidth that does not blur separate modes into one.

Silverman's rule takes the ensemble for one Gaussian, so the distance between two modes widens its kernels. Here
the rule is narrowed by the square of how much more densely the members lie than a Gaussian's would, along the
leading principal axes of the state and of the predicted readings. For the least relative width r ≤ 1 along them::

    b = r² (4 / ((d + 2) N_eff))^(1 / (d + 4)).

The dimension d is 1 where the members lie in clumps, and else that of the ensemble's span.
"""

import numpy as np

from pda.filters.particle.parts.kernels import present_size
from pda.filters.particle.parts.norms import field_scales
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, anomaly_scales, centre

_AXES = 3
_PASSES = 3  # of the subspace iteration that finds them
_SHARE = 0.15  # of the weight, in the intervals whose width is measured
_GAUSSIAN_WIDTH = 0.455  # the median width of those intervals, in a standard normal
_CLUMPED = 0.7
_NARROWEST = 0.01


def automatic_bandwidth(ensemble: Ensemble, misfits: MemberMatrix, rng: np.random.Generator) -> float:
    weights = ensemble.weights
    scales = np.zeros(ensemble.width)
    scales[ensemble.present] = field_scales(ensemble, ensemble.mean_and_spread()[1] * ensemble.layout.active)
    start = rng.standard_normal((ensemble.size, min(_AXES + 2, ensemble.size)))
    axes = [*_principal(ensemble, scales, weights, start), *_principal(misfits, np.ones(misfits.width), weights, start)]
    width = min([1.0, *(_relative_width(axis, weights) for axis in axes)])
    # Modes lie apart along one axis, whatever the size of the state.
    dimension = 1 if width < _CLUMPED else min(present_size(ensemble), ensemble.size - 1)
    silverman = (4 / ((dimension + 2) * ensemble.effective_size)) ** (1 / (dimension + 4))
    return float(np.clip(width**2 * silverman, _NARROWEST, 1))


def _principal(matrix: MemberMatrix, column_scales: Floats, weights: Floats, start: Floats) -> Floats:
    """(axes, N): the members' coordinates on the leading principal axes, with no N×N matrix."""
    scales, modes = anomaly_scales(weights)[:, None], start

    def products(block: Floats, columns: slice) -> Floats:
        anomalies = centre(block, weights)[1] * column_scales[columns]
        return anomalies @ (anomalies.T @ (scales * modes))

    coordinates = start
    for _ in range(_PASSES):
        modes = np.linalg.qr(scales * coordinates)[0]
        coordinates = matrix.sum_blocks(products)
    variances, turn = np.linalg.eigh(modes.T @ (scales * coordinates))
    return (coordinates @ turn[:, variances > 1e-8 * variances[-1]]).T[-_AXES:]


def _relative_width(values: Floats, weights: Floats) -> float:
    """The median width of an interval that holds _SHARE of the weight, over that in the fitted Gaussian."""
    order, lower = np.argsort(values, kind="stable"), np.linspace(0, 1 - _SHARE, 41)
    values, weights = values[order], weights[order]
    below = np.cumsum(weights) - weights / 2
    widths = np.interp(lower + _SHARE, below, values) - np.interp(lower, below, values)
    spread = np.sqrt(weights @ np.square(values - weights @ values))
    return float(np.median(widths) / (_GAUSSIAN_WIDTH * spread)) if spread else 1.0
