"""The size of the model's error at each value of the state, from its size in the readings' units."""

from collections.abc import Mapping

import numpy as np

from pda.filters.auto import constants, likelihood
from pda.filters.auto.sites import Memory, follow
from pda.filters.auto.values import Groups
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble

GROUPS, _SAMPLE, SIZES, REACHED = (f"auto/values/{name}" for name in ("scales", "sample", "noise", "reached"))
#: A group's first mean and variance; running means of its squared change in a cycle, and its squared room to a bound.
COUNT, START, FIRST, _CHANGE, _ROOM, _VARIED = range(6)
_READINGS, _READING, _READ = range(6, 9)  # of one value that is read: how many, the last, and their squared change


def follow_state(ensemble: Ensemble, moments: Floats, memory: Memory) -> None:
    """Collective, before an analysis: keep up each group's scales. ``moments`` are the mean and spread, in slabs."""
    groups = Groups.of(ensemble)
    now, spread = ensemble.slabs.pick(moments, groups.sample)
    if GROUPS not in memory or memory[_SAMPLE].shape != groups.sample.shape:
        memory[GROUPS], memory[_SAMPLE] = np.zeros((groups.present, 9)), now
    own, earlier = groups.at(groups.sample), memory[_SAMPLE]
    own = own[sampled := own >= 0]
    terms = [now, spread**2, (now - earlier) ** 2, groups.room(now, groups.sample) ** 2]
    terms[-1][terms[-1] == np.inf], memory[_SAMPLE] = 0, now
    sums = np.array([np.bincount(own, each, groups.present) for each in (None, *(term[sampled] for term in terms))]).T
    if ensemble.within.size > 1:
        sums[: len(groups.gridded)] = ensemble.within.add(np.ascontiguousarray(sums[: len(groups.gridded)]))
    state, means = memory[GROUPS], sums[:, 1:] / np.maximum(sums[:, :1], 1)
    state[:, START : FIRST + 1] = np.where(state[:, :1], state[:, START : FIRST + 1], means[:, :2])
    state[:, COUNT], state[:, _VARIED] = state[:, COUNT] + 1, means[:, 1] > 0
    state[:, _CHANGE : _ROOM + 1] += follow(state[:, :1]) * (means[:, 2:] - state[:, _CHANGE : _ROOM + 1])


def follow_readings(ensemble: Ensemble, batch: Batch, used: Bools, memory: Memory) -> None:
    """Keep up how much the readings change, for each value with no grid that is read by its index."""
    groups, state = Groups.of(ensemble), memory[GROUPS]
    if batch.readings is None or not (batch.picks or batch.linearize) or ensemble.within.size > 1:
        return
    own = groups.at(index := batch.readings.index)
    if len(some := (used & (index >= 0) & (own >= len(groups.gridded))).nonzero()[0]):
        own, values = own[some], batch.values[some]
        counts, last, read = state[own, _READINGS:].T
        changes = (counts > 0) * (values - last) ** 2 + batch.errors.std[some] ** 2
        read += (changes - read) / np.minimum(counts / 3 + 1, constants.MEMORY)
        state[own, _READINGS:] = np.array([counts + 1, values, read]).T


def _is_idle(kinds: Mapping[str, Floats]) -> bool:
    """Whether nothing that is read has any spread."""
    return all(kind[likelihood.GAIN] < constants.NEGLIGIBLE for kind in kinds.values())


def reached(ensemble: Ensemble, memory: Memory) -> Floats:
    """Collective: this rank's slab of the shares that ``entering`` last gave. The memory sees what is written to it."""
    slabs, size = ensemble.slabs, Groups.of(ensemble).present_values
    found, present = np.zeros(slabs.held(ensemble.width)), slabs.held(size)
    if REACHED in memory:
        found[:present] = slabs.recall(memory, REACHED)[:present]
    slabs.keep(memory, REACHED, found[:present], size)
    return found


def entering(
    groups: Groups,
    own: Ints,
    spread: Floats,
    taken: Floats,
    reach: Floats,
    earlier: Floats,
    kinds: Mapping[str, Floats],
    memory: Memory,
) -> Floats:
    """After an analysis: the share of its ``own`` group's error that each of some present values is to get.

    On a grid the error enters within the readings' ``reach``, as far as analyses have ``taken`` variance there, and the
    ``earlier`` share fades. A value on which all members agree, such as a dry cell, is left alone, unless nothing that
    is read has any spread.
    """
    varied = spread > 0
    if _is_idle(kinds):
        varied |= memory[GROUPS][own, _VARIED] == 0
    else:
        gain = max(kind[likelihood.GAIN] for kind in kinds.values())
        reach = reach * np.where(own < len(groups.gridded), np.minimum(taken / gain + 10 * constants.NEGLIGIBLE, 1), 1)
    return varied * np.maximum(reach, (1 - 1 / constants.RECENT) * earlier)


def size(
    groups: Groups, related: Floats, members: int, direct: set[str], kinds: Mapping[str, Floats], memory: Memory
) -> None:
    """After an analysis: the variances of the next forecast's errors, for each group.

    What is read ``direct``ly takes its kind's, which single values share out by how their readings change. Any other
    group is wrong by the same share of its usual change as the predicted readings are, times the squared correlation
    r² by which it is ``related`` to them, if it has no place. That share is at most 1, which gives back what an
    analysis takes and no more, or 1 / (1 − r²) where the readings would see it grow.
    """
    state, small = memory[GROUPS], constants.NEGLIGIBLE
    seeds, seen, most = state[:, FIRST], np.ones(len(state)), np.ones(len(state))
    if _is_idle(kinds):
        seeds = np.where(seeds, seeds, np.where(state[:, START], small * state[:, START] ** 2, 1))
    else:
        own = groups.at(groups.unplaced[is_present := groups.unplaced < groups.present_values])
        seen[own], most[own] = related[is_present], 1 / np.maximum(1 - related[is_present], 1 / members)
    variances = np.zeros((len(state), 2))
    for kind in kinds.values():
        if total := kind[likelihood.WHITE] + kind[likelihood.LASTING]:
            shares = seen * total / (kind[likelihood.PREDICTED] + small * kind[likelihood.EXPECTED])
            summed = np.minimum(shares, most) * state[:, _CHANGE] + shares * small * seeds
            variances += summed[:, None] * (kind[:2] / (total * len(kinds)))
    for name in direct.intersection(groups.spans):
        span = groups.spans[name]
        if name in groups.gridded:
            variances[span] = kinds[name][:2]
        elif len(read := span.start + state[span, _READINGS].nonzero()[0]):
            variances[read] = state[read, _READ, None] / state[read, _READ].mean() * kinds[name][:2]
    variances[groups.estimated[: len(state)]] = 0
    memory[SIZES] = np.sqrt(np.concatenate([variances, state[:, _ROOM, None]], axis=1))
    if not any(kind[:2].any() for kind in kinds.values()):
        del memory[SIZES]
