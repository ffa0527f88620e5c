"""Covariance inflation: multiplicative, additive and adaptive, and relaxation to prior spread (RTPS).

Sampling error and model error leave an ensemble with less spread than its error. Inflation restores the spread, and
keeps the mean. A value on which all members agree keeps its bits. Y (N, m) are the scaled anomalies of the predicted
readings and d the innovation, both whitened by R.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pda.filters.base import Step
from pda.filters.localization import Localization
from pda.filters.smoothness import Smoothness
from pda.filters.subspace import Spectrum
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import Columns, MemberMatrix, anomaly_scales, centre, indices
from pda.state.fields import Field

Reach = Callable[[Columns], Floats]
"""For a block of columns, how strongly the readings act on each: from 0, not at all, to 1."""

_LEARNT = "inflation/variance factor"
_LEARNING = 0.04  # how far the learnt factor is thought to be off, as a standard deviation
_LARGEST_LEARNT = 4.0


def inflate(ensemble: Ensemble, factor: float | Floats) -> None:
    """Multiplicative inflation, x ← x̄ + λ (x − x̄), with one λ or one for each value. λ = 1 keeps the bits."""
    if np.all(np.equal(factor, 1)):
        return
    growth = np.zeros(ensemble.width)
    growth[ensemble.present] = factor - 1
    ensemble.map_blocks(lambda block, columns: block + growth[columns] * centre(block, ensemble.weights)[1])


def inflate_within(ensemble: Ensemble, factor: float, local: Reach | None) -> None:
    """x ← x̄ + (1 + (λ − 1) ρ) (x − x̄), where ρ is the largest taper of any reading at the value."""
    if factor != 1:
        weights, reach = ensemble.weights, present_reach(ensemble, local)
        mapped = ensemble.map_places if local else ensemble.map_blocks
        mapped(lambda block, cut: block + (factor - 1) * reach(cut) * centre(block, weights)[1])


def local_reach(
    localization: Localization | None, ensemble: Ensemble, batches: Sequence[Batch], graded: bool = True
) -> Reach | None:
    """Where the readings act; None for everywhere. Unless ``graded`` it is only 0 or 1, which takes less memory."""
    if localization is None:
        return None
    nears = [localization.neighbourhood(ensemble.layout, batch) for batch in batches]
    if not all(near.localizes for near in nears):
        return None
    return lambda columns: np.maximum.reduce([near.reach(columns, graded) for near in nears], dtype=float)


def present_fields(ensemble: Ensemble) -> tuple[Field, ...]:
    """The fields without those that augment them, such as a smoother's earlier states."""
    layout, within = ensemble.layout, ensemble.within
    if not within.anyone(ensemble.present.stop < ensemble.width):
        return layout.fields
    augments = within.maximum(*(float(layout.slices[field.name].stop > ensemble.present.stop) for field in layout))
    return layout.fields[: augments.index(1.0)]


def present_reach(ensemble: Ensemble, reach: Reach | None) -> Reach:
    """``reach``, or 1 without it; but 0 at masked cells and at a smoother's earlier states."""
    first, last, _ = ensemble.present.indices(ensemble.width)

    def limited(columns: Columns) -> Floats:
        strength = ensemble.layout.active[columns] * (1.0 if reach is None else reach(columns))
        if last - first < ensemble.width:
            numbers = indices(columns)
            strength[(numbers < first) | (numbers >= last)] = 0
        return strength

    return limited


def relaxation_factors(anomalies: Floats, weights: Floats, prior_spread: Floats, share: float) -> Floats:
    """RTPS (Whitaker and Hamill 2012): the factor on each column's analysis anomalies, for the ``share`` α::

    λ = 1 + α (σ_prior − σ_analysis) / σ_analysis.
    """
    spread = np.sqrt(anomaly_scales(weights) ** 2 @ np.square(anomalies))
    return 1 + share * np.divide(prior_spread - spread, spread, out=np.zeros_like(spread), where=spread > 0)


def add_noise(
    ensemble: Ensemble, spreads: Mapping[str, float], smoothness: Smoothness, reach: Reach, step: Step
) -> None:
    """Additive inflation, x ← x + σ (ε − ε̄), for each field's σ and standard normal, perhaps smooth, noise ε."""
    weights, layout = ensemble.weights, ensemble.layout

    def mean_and_switch(block: Floats, columns: slice) -> Floats:
        mean, anomalies = centre(block, weights)
        return np.array([mean, anomalies.any(axis=0) & (reach(columns) > 0)])

    mean, switch = ensemble.collect(mean_and_switch, 2)
    switch[~np.repeat([spreads.get(f.name, 0) > 0 for f in layout], [_held(f) for f in layout])] = 0
    for field in (field for field in layout if spreads.get(field.name)):
        draw, span = _noise_of(field, smoothness), layout.slices[field.name]
        for row, rng in zip(
            ensemble.local, step.streams.members(f"additive {field.name}", ensemble.owned), strict=True
        ):
            row[span] += spreads[field.name] * switch[span] * np.ravel(draw(rng))
    ensemble.map_blocks(lambda block, columns: block + switch[columns] * (mean[columns] - centre(block, weights)[0]))


def _held(field: Field) -> int:
    return int(np.prod(field.local_shape))


def _noise_of(field: Field, smoothness: Smoothness) -> Callable[[np.random.Generator], Floats]:
    if smooth := smoothness.of(field):
        return smooth.draw
    return lambda rng: rng.standard_normal(field.shape)[field.box]


def finite_size_factor(ensemble: Ensemble, batches: Sequence[Batch]) -> float:
    """Adaptive prior inflation by the finite-size EnKF-N, in the dual form of Bocquet, Raanes and Hannart (2015).

    Returns √f, for the variance factor f ≥ 1 at the minimum nearest to 1 of::

        dᵀ(I + f YᵀY)⁻¹d + (N + 1)(N − 1)/(N f) + N log f.
    """
    if ensemble.effective_size < 1 + 1e-6:
        return 1.0
    spectrum = Spectrum.of(_misfits(ensemble, batches), ensemble.weights)
    return finite_size_root(spectrum.variances, spectrum.innovation, ensemble)


def finite_size_root(variances: Floats, innovation: Floats, ensemble: Ensemble) -> float:
    """√f, from the eigenvalues of Y Yᵀ and the components of Y d along their modes."""
    size = ensemble.effective_size
    unseen = 1 - (variances / (1 + variances)).sum() / ensemble.size
    correction = (1 - size**-2) ** (unseen / 2)  # makes f = 1 where the readings tell nothing
    factor = 1.0
    for _ in range(200):
        shift = factor * innovation / (1 + factor * variances)
        factor, previous = ((size - 1 / size) / correction + shift @ shift) / (size * correction), factor
        if abs(factor - previous) < 1e-6 * factor:
            break
    return float(np.sqrt(max(factor, 1.0)))


def learnt_factor(ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> float:
    """Adaptive prior inflation from innovation statistics, after Miyoshi (2011). Returns √f.

    A scalar Kalman filter follows the variance factor f from cycle to cycle. With s = tr(YᵀY)/m, it observes dᵀd/m,
    whose mean is 1 + f s and whose variance is about 2 (1 + f s)²/m. For the prior variance v of f::

        f ← f + v s (dᵀd/m − 1 − f s) / (v s² + 2 (1 + f s)²/m).
    """
    misfits, squares = _misfits(ensemble, batches), anomaly_scales(ensemble.weights) ** 2

    def sums(block: Floats, _: slice) -> Floats:
        mean, anomalies = centre(block, ensemble.weights)
        return np.array([mean @ mean, (squares @ np.square(anomalies)).sum()])

    innovation, spread = misfits.sum_blocks(sums) / misfits.width
    factor = float(step.memory.get(_LEARNT, np.ones(1))[0])
    expected = 1 + factor * spread
    gain = _LEARNING**2 * spread / ((_LEARNING * spread) ** 2 + 2 * expected**2 / misfits.width)
    factor = float(np.clip(factor + gain * (innovation - expected), 1, _LARGEST_LEARNT))
    step.memory[_LEARNT] = np.array([factor])
    return factor**0.5


def _misfits(ensemble: Ensemble, batches: Sequence[Batch]) -> MemberMatrix:
    return ensemble.alongside(np.concatenate([batch.misfits(ensemble).local for batch in batches], axis=1))
