"""Readings far outside the forecast: outliers, or true events that the model has missed.

A reading cannot tell which it is, but the next one can. If an analysis takes the share G of a miss d, and the next miss
is d′, then G + d′/d of it was real. The mean of that over a kind's surprises is the gain that its next one gets.
"""

import numpy as np

from pda.filters.auto import constants
from pda.filters.auto.sites import Memory, Sites, table, witnesses
from pda.numerics.arrays import Bools, Floats, Ints

OUTLIERS, _SITES, _KINDS, _SIZES = "auto/wild", "auto/sites/surprises", "auto/lasted/", "auto/sizes/"
#: A site's signed number of surprises in a row; and of the last, if it is to be learnt from, the miss, gain and rank.
#: Then for how many more readings it can bear out another's surprise, with its sign; for how many it is in an event;
#: and the size |z| of its last surprise.
_RUN, _MISS, _GAIN, _RANK, _SEEN, _EVENT, _SIZE, _WIDTH = range(8)
#: For a first surprise and for a second the same way: their number, the sum of what was real, and the largest real
#: miss. The second kind begins as if one had been seen, with a margin that makes its gain 1.
_PRIOR = ((0.0, 0.0, 0.0), (1.0, 1.5, np.inf))
_MEDIAN = 0.6745  # of the size of a standard normal number


def tolerances(sizes: Floats, trusted: Bools, sites: Sites, memory: Memory) -> Floats:
    """(m,): how much wider than expected each kind's innovations are, from 1.

    That goes by the lower tercile of their ``sizes`` |z|, now and recently, which two thirds of faulty readings leave
    alone. It is set against the normal median, so that sound innovations seldom give more than 1.
    """
    found = np.ones(len(sizes))
    for number, name in enumerate(sites.kind_names):
        now = sizes[(own := sites.kinds == number) & trusted]
        recent = memory[_SIZES + name] = np.append(now, memory.get(_SIZES + name, ()))[: constants.RECENT].copy()
        samples = (recent, now) if len(now) > 2 * constants.WITNESSES else (recent,)  # few may all be spikes
        found[own] = max([_MEDIAN, *(np.sort(each)[len(each) // 3] for each in samples if len(each))]) / _MEDIAN
    return found


def events(
    z: Floats, surprising: Bools, is_new: Bools, rates: Floats, rows: Ints, memory: Memory
) -> tuple[Bools, Bools]:
    """Which of these surprises a witness bears out; and which readings are of sites in or beside such an event.

    Two gauges seldom go wrong together and alike: so it is an event if both have lately begun a run of surprises the
    same way, within OUTLIER times each other's size, and for as long as both go on. Only a gauge whose error
    ``is_new`` can join it. ``rates`` are how often an outlier comes by chance.
    """
    held, limit = table(memory, _SITES, _WIDTH), constants.OUTLIER
    held[rows[surprising], _SIZE] = np.abs(z[surprising])
    if not held[:, _SEEN:_SIZE].any():
        return np.zeros(len(rows), dtype=bool), np.zeros(len(rows), dtype=bool)
    near, runs = witnesses(memory)[rows], held[rows, _RUN] * np.sign(z)
    no_larger = np.abs(z[:, None]) <= limit * held[near, _SIZE]
    seen = no_larger & (held[near, _SIZE] <= limit * np.abs(z[:, None])) & (held[near, _SEEN] * z[:, None] > 0)
    is_run = (rates / 2) ** np.maximum(runs, 0) < constants.NEGLIGIBLE  # too long for outliers by chance
    begins = is_new & seen.any(axis=1) & is_run & (runs < constants.LASTING)
    goes_on = (held[rows, _EVENT] > 0) & (no_larger & (held[near, _EVENT] > 0)).any(axis=1)
    found = surprising & (begins | goes_on)
    held[rows, _EVENT] = np.where(found, constants.LASTING, np.maximum(held[rows, _EVENT] - 1, 0))
    return found, found | is_new & (no_larger & (held[near, _EVENT] > 0)).any(axis=1)


def gains(
    misses: Floats,
    surprising: Bools,
    possible: Bools,
    certain: Bools,
    rates: Floats,
    sites: Sites,
    rows: Ints,
    memory: Memory,
) -> tuple[Floats, Bools]:
    """The share of each miss that is taken to be real, 1 if it is no surprise; and which surprises begin a run.

    A surprise gets none unless an event is ``possible`` there, and all if one is ``certain``; what follows that one
    says nothing of the doubtful ones. ``rates`` are how often a surprise comes by chance.
    """
    held, found, first = table(memory, _SITES, _WIDTH), np.ones(len(rows)), np.zeros(len(rows), dtype=bool)
    held[rows, _SEEN] -= np.sign(held[rows, _SEEN])
    watched = surprising | (held[rows, _RUN] != 0) | (np.isin(rows, rows[surprising]) if surprising.any() else False)
    for k in watched.nonzero()[0]:
        site, miss, key = held[rows[k]], misses[k], _KINDS + sites.kind_names[sites.kinds[k]]
        kind, (run, last, gain, rank) = memory.setdefault(key, np.array(_PRIOR)), site[:_SEEN]
        if last:
            real, (count, total, largest) = gain + np.clip(miss / last, -1, 1) - rates[k] / 2, kind[int(rank)]
            kind[int(rank)] = count + 1, total + real, max(largest, abs(last) * (real > 0.5))
        site[:_SEEN] = 0
        if surprising[k]:
            site[_RUN], site[_RANK] = run * (run * miss > 0) + np.sign(miss), run * miss > 0
            found[k], first[k] = possible[k] or certain[k], abs(site[_RUN]) == 1
            if abs(site[_RUN]) == 2:
                site[_SEEN] = np.sign(miss) * constants.LASTING
            overshot = run * miss < 0 and gain > 0  # it only undoes the last analysis
            if possible[k] and not certain[k] and abs(site[_RUN]) < 3 and not overshot:
                count, total, largest = kind[int(site[_RANK])]
                least = (total - np.sqrt(count) / 2) / max(count, 1)  # a standard error under the mean
                found[k] = np.clip(least, 0, 1) * min(2 * largest / abs(miss), 1) ** 2
                site[_MISS], site[_GAIN] = miss, found[k]
            held[-1] = 0
    memory[OUTLIERS] = memory.get(OUTLIERS, np.zeros(1)) + np.count_nonzero(found == 0)
    return found, first


def error_variances(wanted: Floats, shares: Floats, least: Floats) -> Floats:
    """What multiplies R so that readings get the ``wanted`` gains, where R has these ``shares`` of their variances."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(wanted > 0, np.maximum((1 - shares) * (1 - wanted) / (shares * wanted), least), np.inf)
