"""Gaussian noise with the ensemble's own covariance, in time and memory linear in N.

It is a combination of the members' anomalies, so it is as smooth as they are, and keeps their linear invariants.
"""

from collections.abc import Callable

import numpy as np

from pda.filters.base import Problem, Step
from pda.filters.inflation import present_fields
from pda.filters.particle.parts.weights import make_equal
from pda.numerics.arrays import Floats, Ints
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import anomaly_scales, centre

RANK = 256  # a state up to this size is one block


def kernel_noise(ensemble: Ensemble, width: int, rng: np.random.Generator) -> Callable[[Floats], Floats]:
    """A function from a block of scaled anomalies Z (N, b) to N draws with the covariance ZᵀZ.

    The blocks of the first ``width`` columns get parts of the same draws. Where both N and the width are above
    RANK, the covariance is that of RANK random combinations, which is right on average.
    """
    size = ensemble.size
    if ensemble.within.size == 1 and width <= min(RANK, size):
        normal = rng.standard_normal((size, width))
        return lambda scaled: normal @ np.linalg.qr(scaled, mode="r")
    normal = rng.standard_normal((size, min(size, RANK)))
    if size <= RANK:
        return lambda scaled: normal @ scaled
    sketch = rng.standard_normal((RANK, size)) / np.sqrt(RANK)
    return lambda scaled: normal @ (sketch @ scaled)


def kernel_workspace(problem: Problem) -> float:
    """The draws, and the copies of one block."""
    block = min(problem.layout.size, RANK)
    return problem.members * (6 * block + 2 * min(problem.layout.whole_size, problem.members, RANK))


def scott_bandwidth(size: float, dimension: int) -> float:
    return float(size ** (-1 / (dimension + 4)))


def present_size(ensemble: Ensemble) -> int:
    """The number of values in a whole member, without a smoother's earlier states."""
    return ensemble.layout.whole_slices[present_fields(ensemble)[-1].name].stop


def copy_attached(ensemble: Ensemble, parents: Ints) -> None:
    for name in sorted(ensemble.attached):
        ensemble.attached[name] = ensemble.alongside(ensemble.attached[name]).take(parents)


def resample(ensemble: Ensemble, parents: Ints, jitter: float, step: Step) -> None:
    """Resample, and add N(0, b²C) to members that share a parent: b = ``jitter`` N^(−1/(n+4)), C their covariance."""
    if jitter:
        _copy_and_scatter(ensemble, parents, jitter * scott_bandwidth(ensemble.size, present_size(ensemble)), step)
    else:
        ensemble.copy_members(parents)
    make_equal(ensemble, step)


def _copy_and_scatter(ensemble: Ensemble, parents: Ints, bandwidth: float, step: Step) -> None:
    weights, present = ensemble.weights, ensemble.present.stop
    if not anomaly_scales(weights).any():  # one member has no covariance: scatter it as widely as the members lie
        weights = np.full(ensemble.size, 1 / ensemble.size)
    scales = bandwidth * anomaly_scales(weights)[:, None]
    shared = (np.bincount(parents)[parents] > 1)[:, None]
    noise = kernel_noise(ensemble, present, step.streams.generator("jitter"))

    def of_block(block: Floats, columns: slice) -> Floats:
        copies = block[parents]
        if (count := present - columns.start) > 0:
            copies[:, :count] += shared * noise(scales * centre(block[:, :count], weights)[1])
        return copies

    ensemble.map_blocks(of_block)
    copy_attached(ensemble, parents)
