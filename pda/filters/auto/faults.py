"""How far to believe each reading: outliers, true events, and gauges that have gone wrong.

A station's witnesses are the nearest others that read the same variable. Each kind of fault has a CUSUM (Page 1954)::

    L ← max(0, L + log p(z | fault) − log p(z | sound)),

and a gauge is left out from when one passes ODDS until it is back at 0. A sound gauge's residual z is normal, about
a bias of the model that its witnesses bound, with outliers as often as theirs have them.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pda.filters.auto import constants
from pda.filters.auto.sites import Memory, Sites, follow, station_names, table, witnesses
from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.compiled import njit

FAULTS = ("high", "low", "spikes", "stuck")
_GAUGES, _KINDS, OUTLIERS = "auto/sites/gauges", "auto/surprises/", "auto/wild"
#: A site's CUSUMs; when each left 0; and for the first two the mean of z since then, and its number of terms.
_HIGH, _LOW, _SPIKES, _STUCK, _BEGAN, _SHIFT, _TERMS = 0, 1, 2, 3, 4, 8, 10
#: Recent means of z, of z², of being an outlier and of half z's squared change; the last z, and the last reading.
_BIAS, _SQUARE, _RATE, _SCATTER, _LAST, _VALUE, _COUNT = range(12, 19)
#: The signed number of surprises in a row, and whether the last was believed; repeats of a value, now and before.
_RUN, _BELIEVED, _REPEATING, _REPEATS, _CHANGES = range(19, 24)
_SUSPECT, _FAULT, _SINCE, _UNTIL, _WIDTH = range(24, 29)  # the last fault, counted from 1, and its times
#: A kind's surprises by what came next; the count and means of z² and z⁴ at its lone gauges; its recent sizes |z|.
_BORNE_OUT, _REFUTED, _LONE, _SECOND, _FOURTH, _SIZES = range(6)
_MEDIAN = 0.6745  # of the size of a standard normal number


def suspected(rows: Ints, memory: Mapping[str, Floats]) -> Bools:
    return memory[_GAUGES][rows, _SUSPECT] > 0 if _GAUGES in memory else np.zeros(len(rows), dtype=bool)


def screen(sizes: Floats, measured: Bools, sites: Sites, rows: Ints, memory: Memory) -> tuple[Bools, Floats]:
    """Which readings are of trusted gauges; and how much wider than expected their kind's innovations are, from 1.

    That goes by the lower tercile of their ``sizes`` |z|, now and recently, which two thirds of faulty readings leave
    alone. It is set against the normal median, so that sound innovations seldom give more than 1.
    """
    trusted, found = measured & (table(memory, _GAUGES, _WIDTH)[rows, _SUSPECT] == 0), np.ones(len(sizes))
    for number, name in enumerate(sites.kind_names):
        own, kind = sites.kinds == number, memory.get(_KINDS + name, np.zeros(_SIZES))
        now = sizes[own & trusted]
        kind = memory[_KINDS + name] = np.concatenate([kind[:_SIZES], now, kind[_SIZES:]])[
            : _SIZES + constants.RECENT
        ].copy()
        samples = (kind[_SIZES:], now) if len(now) > constants.WITNESSES else (kind[_SIZES:],)
        found[own] = max([_MEDIAN, *(np.sort(each)[len(each) // 3] for each in samples if len(each))]) / _MEDIAN
    return trusted, found


def monitor(readings: Floats, surprising: Bools, sites: Sites, rows: Ints, time: float, memory: Memory) -> Floats:
    """(2, m): what multiplies each reading's error variance, infinite if it is left out; and its weight in learning.

    ``readings`` has four rows: the residuals z, NaN for one that is not to be judged; the shares of their variances
    that are the readings' own errors; the values; and the log odds of a stuck gauge, if one repeats its value.
    """
    gauges, near, found = table(memory, _GAUGES, _WIDTH), witnesses(memory)[rows], np.ones((2, len(rows)))
    sound = np.empty((len(rows), 7))
    _witness(gauges, near, constants.LOCAL_BIAS, constants.RECENT, constants.SPIKES / 30, sound)
    rules = (
        constants.OUTLIER,
        constants.SHIFT,
        constants.SPIKES,
        constants.ODDS,
        constants.RECENT,
        constants.MEMORY,
        constants.EVENT,
    )
    for number, name in enumerate(sites.kind_names):
        own = ((sites.kinds == number) & (readings[0] == readings[0])).nonzero()[0]
        _watch(gauges, memory[_KINDS + name], readings, surprising, sound, sites.named, rows, own, time, *rules, found)
    memory[OUTLIERS] = memory.get(OUTLIERS, np.zeros(1)) + np.count_nonzero(surprising & (found[0] == np.inf))
    _decide(gauges, near, rows, readings[1], sound[:, 5], time, constants.ODDS, found)
    return found


@njit(cache=True, error_model="numpy")
def _witness(gauges: Floats, near: Ints, local: float, recent: int, rarest: float, sound: Floats) -> None:
    """Fills ``sound`` (m, 7) with what witnesses allow a sound gauge: a bias upwards, and downwards; a long-run
    variance, half of (1 + ρ) / (1 − ρ) times that of z, since so few terms give ρ roughly; a share of outliers. Then
    whether it has enough of them, their usual CUSUM, and their usual bias.

    A bias of the model shows at the witnesses too, with the same sign. A faulty gauge gives them the other sign.
    """
    terms, noise = np.empty((3, near.shape[1])), 1 / np.sqrt(2 * recent)
    for k in range(len(near)):
        count, above, below, rate = 0, 0.0, 0.0, 0.0
        for row in near[k]:
            if row >= 0:
                other = gauges[row]
                square, scatter = other[_SQUARE], other[_SCATTER]
                terms[0, count] = abs(other[_BIAS])
                terms[1, count] = square * min(max(square / scatter - 0.5, 1.0), recent) if scatter else 0.0
                terms[2, count] = max(other[_HIGH], other[_LOW])
                count, rate = count + 1, rate + other[_RATE]
                above, below = max(above, other[_BIAS]), max(below, -other[_BIAS])
        usual = _median(terms[0], count)
        sound[k, 0], sound[k, 1] = (
            local * max(above - noise, usual - noise, 0.0),
            local * max(below - noise, usual - noise, 0.0),
        )
        sound[k, 2], sound[k, 3] = max(_median(terms[1], count), 1.0), max(rate / max(count, 1), rarest)
        sound[k, 4], sound[k, 5] = count > 1, _median(terms[2], count)
        sound[k, 6] = max(usual, noise)


@njit(error_model="numpy")
def _median(values: Floats, count: int) -> float:
    """The lower one, of the first few values; 0 of none."""
    found = 0.0
    for k in range(count):
        below = 0
        for j in range(count):
            below += values[j] < values[k]
        if 2 * below < count:
            found = max(found, values[k])
    return found


@njit(cache=True, error_model="numpy")
def _watch(
    gauges: Floats,
    kind: Floats,
    readings: Floats,
    surprising: Bools,
    sound: Floats,
    named: Bools,
    rows: Ints,
    own: Ints,
    time: float,
    outlier: float,
    shift: float,
    spikes: float,
    odds: float,
    recent: int,
    longest: float,
    event: float,
    found: Floats,
) -> None:
    for k in own:
        gauge, z = gauges[rows[k]], min(max(readings[0, k], -2 * outlier), 2 * outlier)
        clipped, rate, witnessed = min(max(z, -outlier), outlier), sound[k, 3], sound[k, 4] > 0
        vouched = not witnessed or sound[k, _HIGH if z > 0 else _LOW] > shift or sound[k, 2] > outlier
        believed = _believes(gauge, kind, readings[0, k], surprising[k], vouched, max(gauge[_RATE], rate), outlier)
        spike, variance = (
            abs(gauge[_RUN]) == 1 and not believed,
            max(sound[k, 2], gauge[_SCATTER] * min(gauge[_COUNT] / recent, 1.0)),
        )
        found[1, k] = _chance(max(gauge[_HIGH], gauge[_LOW]) - sound[k, 5], odds / 5) * believed
        found[1, k] /= 1 + (gauge[_BIAS] / (2 * sound[k, 6])) ** 4 * witnessed
        if not believed:
            found[0, k] = np.inf
        elif not witnessed and len(own) < 3:
            found[0, k] = _sharpening(kind, z, gauge[_LAST], 1 - readings[1, k], outlier, longest, event)
            if surprising[k]:
                found[0, k] = min(found[0, k], max((1 - readings[1, k]) / z**2, 1 / (2 * outlier) ** 2))
        for fault in range(4 * named[k]):
            if fault == _STUCK:
                term = _stuck(gauge, readings[2, k], readings[3, k], witnessed, recent)
            elif fault == _SPIKES:
                chance = min(max(spikes, 3 * rate), 0.9)
                is_new = spike and max(gauge[_HIGH], gauge[_LOW]) < odds  # else a shift explains it
                term = np.log(chance / rate if is_new else (1 - chance) / (1 - min(rate, chance))) * witnessed
            else:
                excess = (clipped if fault == _HIGH else -clipped) - sound[k, fault]
                term = _shifted(gauge, fault, excess, shift, recent) / variance * witnessed
            gauge[_BEGAN + fault] = gauge[_BEGAN + fault] if gauge[fault] else time
            gauge[fault] = min(max(gauge[fault] + term, 0.0), 1.5 * odds)
        gauge[_COUNT] += 1
        share, told = 1 / min(gauge[_COUNT] + 1, recent), 0.0 if spike or gauge[_SUSPECT] else clipped
        gauge[_RATE] += share * ((spike and not gauge[_SUSPECT]) - gauge[_RATE])
        gauge[_BIAS] += (told - gauge[_BIAS]) / recent
        if not spike:
            change = clipped - min(max(gauge[_LAST], -outlier), outlier)
            gauge[_SQUARE] += share * (clipped**2 - gauge[_SQUARE])
            gauge[_SCATTER] += share * (change**2 / 2 - gauge[_SCATTER])
        if not (spike and witnessed):
            gauge[_LAST] = z


@njit(error_model="numpy")
def _chance(evidence: float, even: float) -> float:
    """That a gauge is sound, from the log odds against it; 1 with none."""
    return (1 + np.exp(-even)) / (1 + np.exp(max(evidence, 0.0) - even))


@njit(error_model="numpy")
def _shifted(gauge: Floats, side: int, z: float, least: float, recent: int) -> float:
    """The term for a shift in z, which is estimated from the earlier terms (Lorden and Pollak 2005).

    A suspect's residuals, which no analysis corrects, wander: so twice the least shift is asked of it.
    """
    if not gauge[side]:
        gauge[_SHIFT + side], gauge[_TERMS + side] = least, 1.0
    shift = max(gauge[_SHIFT + side], least * (1 + gauge[_SUSPECT]))
    gauge[_TERMS + side] = min(gauge[_TERMS + side] + 1, recent)
    gauge[_SHIFT + side] += (z - gauge[_SHIFT + side]) / gauge[_TERMS + side]
    return shift * (z - shift / 2)


@njit(error_model="numpy")
def _stuck(gauge: Floats, value: float, odds: float, witnessed: bool, recent: int) -> float:
    """The term for a gauge that repeats its value, which counts no more than its own past makes that rare."""
    repeated, gauge[_VALUE] = value == gauge[_VALUE] and gauge[_COUNT] > 0, value
    if not repeated:
        gauge[_REPEATS] += min(gauge[_REPEATING], recent)
        gauge[_CHANGES], gauge[_REPEATING] = gauge[_CHANGES] + 1, 0.0
        return -np.inf
    gauge[_REPEATING] += 1
    rarity = np.log(1 + (gauge[_CHANGES] + 1) / (gauge[_REPEATS] + 1))
    return min(odds, rarity) if witnessed or gauge[_CHANGES] > 1 else 0.0


@njit(error_model="numpy")
def _believes(
    gauge: Floats, kind: Floats, z: float, surprising: bool, vouched: bool, rate: float, outlier: float
) -> bool:
    """Whether a reading is more likely a true event than an outlier.

    The prior odds are how often the kind's surprises were borne out by the next reading, beyond chance. They fall
    with the square of a first surprise, and each further one the same way multiplies them by 2 / rate. Witnesses
    must have seen the like, or have shown the model to be unreliable.
    """
    run, sign = gauge[_RUN], np.sign(z)
    if abs(run) == 1:
        held = (z * run > (-2 if gauge[_BELIEVED] else 2)) * vouched - rate / 2
        kind[_BORNE_OUT], kind[_REFUTED] = max(kind[_BORNE_OUT] + held, 0.0), kind[_REFUTED] + vouched - held
    gauge[_RUN] = (run + sign if run * sign > 0 else sign) if surprising else 0.0
    odds = (kind[_BORNE_OUT] + 0.5) / (kind[_REFUTED] + 1)
    odds *= (2 / rate) ** (abs(gauge[_RUN]) - 1) if abs(gauge[_RUN]) > 1 else (2 * outlier / z) ** 2
    gauge[_BELIEVED] = not surprising or vouched and odds > 1
    return gauge[_BELIEVED] > 0


@njit(error_model="numpy")
def _sharpening(
    kind: Floats, z: float, last: float, gain: float, outlier: float, longest: float, event: float
) -> float:
    """What gives a lone reading the gain that it has if the forecast's error is Student's t.

    Two misses the same way, both of at least √m, put its variance at P + 2 (m − 1) S / ν. The degrees of freedom
    are ν = 4 + 6 / (κ − 3), for the residuals' kurtosis κ, so Gaussian ones get no more gain.
    """
    square, kind[_LONE] = min(z * z, outlier**2), kind[_LONE] + 1
    kind[_SECOND] += follow(kind[_LONE], longest) * (square - kind[_SECOND])
    kind[_FOURTH] += follow(kind[_LONE], longest) * (square**2 - kind[_FOURTH])
    kurtosis = max(kind[_FOURTH] / kind[_SECOND] ** 2, 3.0) if kind[_SECOND] else 3.0
    excess = event * max(min(z * last, z * z) - gain, 0.0) * (kurtosis - 3) / (2 * kurtosis - 3)
    return max(gain / (gain + excess), 1 / outlier**2) if excess else 1.0


@njit(cache=True, error_model="numpy")
def _decide(
    gauges: Floats, near: Ints, rows: Ints, shares: Floats, usual: Floats, time: float, odds: float, found: Floats
) -> None:
    """Suspect gauges and clear them; most of a gauge's witnesses must stay trusted. One that is in doubt has its gain
    multiplied by the chance that it is sound.

    A new suspect may be the victim of a witness that errs the other way. That one is put in doubt too, so that the
    model runs free between them, and shows which is right.
    """
    for k, row in enumerate(rows):
        gauge, fault, votes = gauges[row], _STUCK, -1
        for other in range(_STUCK * (gauge[_STUCK] <= odds)):
            fault = other if gauge[other] > gauge[fault] else fault
        for other in near[k]:
            votes += (other >= 0) * (-1 if gauges[other, _SUSPECT] else 1)
        if not gauge[_SUSPECT]:
            if gauge[fault] > odds and (votes > 0 or fault == _STUCK):
                gauge[_SUSPECT], gauge[_FAULT], gauge[_SINCE] = 1.0, fault + 1, gauge[_BEGAN + fault]
                for other in near[k]:
                    if other >= 0 and fault <= _LOW and gauges[other, _LOW - fault] > odds / 4:
                        gauges[other, _LOW - fault] = max(gauges[other, _LOW - fault], odds)
        elif gauge[_STUCK] > odds or not gauge[int(gauge[_FAULT]) - 1]:
            if gauge[fault] > odds / 2:
                gauge[_FAULT] = fault + 1
            else:
                gauge[_SUSPECT], gauge[_UNTIL] = 0.0, time
        found[0, k] += (1 / _chance(gauge[fault] - usual[k] * (fault <= _LOW), odds / 2) - 1) / shares[k] * (votes > 0)
        if gauge[_SUSPECT]:
            found[0, k], found[1, k] = np.inf, 0.0


def suspects(memory: Mapping[str, Floats]) -> Iterator[dict[str, Any]]:
    """The last fault of each gauge that has had one. ``until`` is None while it lasts."""
    gauges = memory.get(_GAUGES, np.zeros((1, _WIDTH)))
    for (variable, station), rows in station_names(memory).items():
        if len(own := gauges[rows[rows < len(gauges)]]) and own[:, _FAULT].any():
            suspect, fault, since, until = max(own[own[:, _FAULT] > 0, _SUSPECT:].tolist())
            times = {"since": since, "until": None if suspect else until}
            yield {"station": station, "variable": variable, "fault": FAULTS[int(fault) - 1], **times}
