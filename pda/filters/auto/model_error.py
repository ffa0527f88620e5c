"""The model's error, which enters the members before each advance, and so every forecast.

Over a share s of the usual interval between analyses, a value x with the lasting error b changes by::

    b ← ρ b + √(1 − ρ²) ξ′,   ρ = exp(−s / LASTING),        x ← x + σ_white √s ξ + σ_lasting s b,

where ξ and ξ′ are standard normal, centred over the members, and smooth in space. An analysis updates b by regression
on its own x. A white error of up to INFLATION times the members' variance stretches their own anomalies, since so
little is more likely sampling error and nonlinearity. ``likelihood`` learns the variances in the readings' units, and
``scales`` takes them to the state's.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pda.filters.auto import clock, constants
from pda.filters.auto.bounds import keep_inside
from pda.filters.auto.noise import noise
from pda.filters.auto.scales import REACHED, SIZES
from pda.filters.auto.sites import Memory
from pda.filters.auto.values import Groups
from pda.filters.base import MODEL_ERROR, Step
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import centre, variance_weights

LASTING = MODEL_ERROR + "lasting"
_RELATED = "auto/values/lasting"
MOST_LASTING = 2**20  # values of an ensemble, past which the two further copies of it would cost too much


def forecast(ensemble: Ensemble, step: Step) -> None:
    """The run's own forecast. Stops for withheld readings change neither when the error enters, nor what does."""
    if step.start == step.end:  # the user has advanced the members
        perturb(ensemble, step, clock.share_of(step.elapsed, step.memory) if step.elapsed else 1.0)
        step.model.advance(ensemble, step)
    elif step.unbroken:
        start, end, key = step.unbroken
        for number, leg in enumerate(clock.legs(replace(step, start=start, end=end, streams=step.streams.at(key)))):
            if step.start <= leg.start < step.end:
                perturb(ensemble, leg, clock.share_of(leg.end - leg.start, step.memory))
            if (first := max(step.start, leg.start)) < (last := min(step.end, leg.end)):
                step.model.advance(ensemble, replace(clock.stage(step, number), start=first, end=last))
    else:
        propagate(ensemble, step)


def propagate(ensemble: Ensemble, step: Step) -> None:
    for leg in clock.legs(step):
        perturb(ensemble, leg, clock.share_of(leg.end - leg.start, step.memory))
        step.model.advance(ensemble, leg)


def perturb(ensemble: Ensemble, step: Step, share: float) -> None:
    """Collective: add the error of this share of the usual interval."""
    if (sizes := step.memory.get(SIZES)) is None or not share:
        return
    groups, weights, slabs = Groups.of(ensemble), ensemble.weights, ensemble.slabs
    reached, mean = slabs.recall(step.memory, REACHED), ensemble.moments_in(slabs)[0] if groups.is_bounded else None
    decay = share / constants.LASTING  # the drift's integral has the variance of a steady one over the time spanned
    spanned = constants.LASTING * np.sqrt(2 * max(decay + np.expm1(-decay), 0))
    scaled = (sizes * (np.sqrt(share), spanned, 1)).T

    def deviations(columns: slice) -> Floats:
        own, held = groups.at(columns), slabs.of_block(columns)
        room = np.full(len(own), np.inf) if mean is None else groups.room(mean[held], columns)
        return _at_values(scaled[:, own] * (own >= 0), reached[held], room)

    if sizes[:, 1].any():
        kept = np.exp(-share / constants.LASTING) * (LASTING in ensemble.attached)
        drift = ensemble.alongside(ensemble.attached.setdefault(LASTING, np.zeros_like(ensemble.local)))
        draw = noise(ensemble, step, "lasting error")
        drift.map_blocks(lambda block, cut: kept * block + np.sqrt(1 - kept**2) * draw(cut))
        ensemble.local += slabs.gather(deviations(slabs.columns)[1], ensemble.width) * drift.local
    fresh = noise(ensemble, step, "model error")

    def add(block: Floats, columns: slice) -> Floats:
        if (white := deviations(columns)[0]).any():
            anomalies = centre(block, weights)[1]
            variances = variance_weights(weights) @ anomalies**2
            own = np.minimum(white**2, constants.INFLATION * share * variances)
            block += (np.sqrt(1 + own / np.where(variances, variances, 1)) - 1) * anomalies
            if (rest := white**2 - own).any():
                block += np.sqrt(rest) * fresh(columns)
        if mean is not None:
            keep_inside(block, weights, mean[slabs.of_block(columns)], groups.at(columns), groups.bounds)
        return block

    ensemble.map_blocks(add)
    with ensemble.ranks.world.together():
        step.model.constrain(ensemble.local)


def _at_values(sizes: Floats, reached: Floats, room: Floats) -> Floats:
    """(2, n), from the ``sizes`` (3, n) of each value's group: the two deviations, and the usual room to a bound.

    A bounded value's error is in proportion to its room, and its deviation at most half of that. A drift, which was
    learnt at the usual room, does not grow past it.
    """
    scales, (white, lasting, usual) = np.sqrt(reached), sizes
    if len(some := np.flatnonzero(room < np.inf)):
        least = np.maximum(usual[some], 2 * np.hypot(white[some], lasting[some]) * scales[some])
        scales[some] *= room[some] / np.where(usual[some], least, np.inf)
    return np.array([scales * white, np.minimum(scales, 1) * lasting])


def drop_unused(ensemble: Ensemble, memory: Memory) -> None:
    if SIZES not in memory or not memory[SIZES][:, 1].any():
        ensemble.attached.pop(LASTING, None)


def regression(ensemble: Ensemble, moments: Floats, memory: Memory) -> Callable[[], None]:
    """Collective, before an analysis: what then gives the lasting error its share of each value's increment.

    Their correlation is a mean over recent analyses, since one ensemble's sampling error would last as the error does.
    An increment of more than the spread is put down to a jump, and counts the less the larger it is.
    """
    if (drift := ensemble.attached.get(LASTING)) is None:
        return lambda: None
    size, weights = drift.shape[1], ensemble.weights
    earlier = ensemble.local[:, :size].copy()
    mean, spread = (ensemble.slabs.gather(slab, ensemble.width)[:size] for slab in moments)
    own, usual = ensemble.alongside(drift).moments(weights)[1], memory.setdefault(_RELATED, np.zeros(size))
    scales = np.where(varied := (spread > 1e-12 * np.abs(mean)) & (own > 0), spread, np.inf)
    products = ensemble.alongside((earlier - mean) * drift).moments(weights)[0] / (1 - 1 / ensemble.effective_size)
    usual += varied * (products / np.where(varied, own * spread, 1) - usual) / constants.RECENT
    slopes = constants.DRIFT_GAIN * usual * own / scales

    def update() -> None:
        steps = ensemble.local[:, :size] - earlier
        shifts = ensemble.alongside(steps).moments(weights)[0] / scales
        ensemble.attached[LASTING] = drift + slopes / np.maximum(shifts**2, 1) * steps

    return update
