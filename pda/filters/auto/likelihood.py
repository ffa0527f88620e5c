"""The variances of the model's error and of the readings', by recursive maximum likelihood.

Each kind of reading has θ = (log white noise, log lasting noise, log error factor), with a Gaussian posterior that one
Fisher scoring step an analysis keeps up (the recursive prediction error method, Ljung and Söderström 1983)::

    g = Σ ½ (z² − 1) ∂log S + z ∂ŷ / √S,      J = Σ ½ ∂log S ∂log Sᵀ + ∂ŷ ∂ŷᵀ / S,
    V ← (V⁻¹ + J)⁻¹,                          θ ← θ + V g,

for residuals z of variance S about predictions ŷ. The term in ∂ŷ tells the model's error from the readings', since a
wrong ratio of the two leaves innovations that are correlated in time. The derivatives are those of a Kalman filter
for one site, of a level and its lasting drift, which has the gain that the ensemble has there, and the persistence that
the predictions have.
"""

from collections.abc import Mapping, Sequence
from math import exp, expm1, log1p

import numpy as np

from pda.filters.auto import constants
from pda.filters.auto.evidence import Evidence
from pda.filters.auto.sites import Memory, Sites, follow, table
from pda.numerics.arrays import Floats, Ints
from pda.numerics.compiled import njit

KINDS, STATIONS, _TANGENTS = "auto/likelihood/", "auto/sites/factors", "auto/sites/tangents"
#: A kind's numbers. WHITE and LASTING are variances in one usual interval, in the unit of its readings; each has a
#: slack, which is its θ while that is negative and the variance 0.
WHITE, LASTING, ERROR, _SLACK, COUNT = 0, 1, 2, 3, 5
#: Running means: of the innovations' expected variance, the gain, the squared innovation over the stated variance,
#: z², the squared change of a site's reading and of its prediction, the prediction's variance in time, and the
#: stations' factors. V follows them.
EXPECTED, GAIN, _MISS, _LEVEL, _READ, PREDICTED, _VARIETY, AVERAGE, _POSTERIOR = range(6, 15)
#: A site's factor, and that one's variance; its last reading and prediction, their number, and its mean prediction.
_LOG, _DOUBT, _VALUE, _PREDICTION, _SEEN, _USUAL, WIDTH = range(7)
#: The longest steps, since the likelihood is quadratic only so far. The readings are blamed more slowly than the model:
#: a filter that has ceased to heed them cannot find out that it was wrong.
_STEPS = (1.0, 1.0, 0.25)
_AT_ONCE = 2**14  # readings, whose 40 numbers each are held together
_LEAST_HELD = constants.NEGLIGIBLE  # else members with no spread would never get any


def new_kind() -> Floats:
    kind = np.append(np.zeros(_POSTERIOR), _prior())
    kind[[_MISS, _LEVEL, AVERAGE]] = 1
    return kind


def _prior() -> Floats:
    return np.diag([constants.NOISE_PRIOR**2, constants.NOISE_PRIOR**2, constants.ERROR_PRIOR**2])


def kinds_of(memory: Mapping[str, Floats]) -> dict[str, Floats]:
    return {key.removeprefix(KINDS): memory[key] for key in sorted([key for key in memory if key.startswith(KINDS)])}


def error_factors(sites: Sites, rows: Ints, memory: Mapping[str, Floats]) -> Floats:
    """(m,): what multiplies each stated standard deviation.

    A station never assimilated gets its kind's average. It may have a bias of its own, which the filter fits at the
    others, so it falls below its stated error only as far as their whole innovations do.
    """
    kinds = np.array([memory[KINDS + name] if KINDS + name in memory else new_kind() for name in sites.kind_names])
    factors, stations = np.exp(kinds[:, ERROR]), memory.get(STATIONS, np.zeros((1, WIDTH)))
    new = np.maximum(factors * kinds[:, AVERAGE], np.minimum(kinds[:, _MISS], 1))[sites.kinds]
    known = (rows >= 0) & (rows < len(stations) - 1)
    own = factors[sites.kinds] * np.exp(stations[np.where(known, rows, -1), _LOG] * known)
    return np.sqrt(np.where(sites.named & ~known, new, own))


def learn(
    evidence: Evidence,
    trust: Floats,
    readings: Sequence[Floats],
    sites: Sites,
    rows: Ints,
    free: list[bool],
    memory: Memory,
) -> None:
    """One step for each kind. ``trust`` weighs each reading, from 0 to 1, and ``free`` says which of θ are learnt.

    ``readings`` has five rows: the values, their predictions, the stated errors, the innovations' expected size, and
    the times since their sites' last readings. A first one tells of the first members, and not of the model.
    """
    stations, tangents = table(memory, STATIONS, WIDTH), table(memory, _TANGENTS, 17)
    z, share = np.minimum(np.maximum(evidence.residual, -constants.OUTLIER), constants.OUTLIER), evidence.share
    # So far outside the members, what the others predict tells nothing of how the variances should change.
    explained = evidence.explained * (np.maximum(np.abs(z), np.abs(evidence.explained)) < constants.OUTLIER)
    for number, name in enumerate(sites.kind_names):
        if KINDS + name not in memory:
            memory[KINDS + name] = new_kind()
        kind, own = memory[KINDS + name], ((sites.kinds == number) & (trust > 0)).nonzero()[0]
        if len(own):
            _follow_kind(kind, stations, own, rows, [*readings[:4], z, share], trust)
        if len(own) and len(own := own[readings[4][own] > 0]):
            scales = [scale * is_free for scale, is_free in zip(resolution(kind), free, strict=False)]
            sources = (*((kind[i] * free[i] + scales[i]) / kind[EXPECTED] for i in (WHITE, LASTING)), 1.0 * free[ERROR])
            given = z, share, explained, readings[4], trust, rows, own
            _step(
                kind,
                _score(*given, tangents.copy(), tangents, sources, constants.LASTING, _persistence(kind)),
                scales,
            )
            if free[ERROR] and len(stations) > 2 and kind[_LEVEL]:
                _step_stations(stations, rows[own], z[own] ** 2 / kind[_LEVEL], share[own], (trust * sites.named)[own])


def _persistence(kind: Floats) -> float:
    """The predictions' correlation from one reading to the next, which stands for that of a forecast's error."""
    return max(1 - kind[PREDICTED] / (2 * kind[_VARIETY]), -1.0) if kind[_VARIETY] else 1.0


def resolution(kind: Floats) -> tuple[float, float]:
    """For each noise, a variance ν₀ that makes little difference: a third of what an analysis takes, K² S.

    θ is log(1 + ν / ν₀), so that a model may have no error at all.
    """
    white = float(kind[EXPECTED] * (kind[GAIN] ** 2 + constants.NEGLIGIBLE) / 3)
    return white, white / constants.LASTING


def _step(kind: Floats, slope: Floats, scales: list[float]) -> None:
    """Forget towards the prior, faster at first while θ is far off, and climb.

    A noise stays under a bound that the readings alone set: a model is not
    wrong by more than twice what they change.
    """
    kept, posterior, most = exp(-1 / constants.MEMORY), kind[_POSTERIOR:].reshape(3, 3), 4 * kind[_READ]
    early, precision = 2 / (kind[COUNT] + 2), np.linalg.inv(kept**2 * posterior + (1 - kept**2) * (prior := _prior()))
    posterior[:] = loose = np.linalg.inv((1 - early) * precision + np.diag(early / prior.diagonal()) + slope[:, :3])
    change = loose @ (slope[:, 3] - [0, 0, early * kind[ERROR] / prior[ERROR, ERROR]])
    thetas = {i: log1p(kind[i] / scales[i]) + kind[_SLACK + i] for i in (LASTING, WHITE) if scales[i]}
    for i, theta in thetas.items():
        room = max(log1p(most / scales[i]) - theta, 0)  # a bound that has fallen is no evidence for the others
        if excess := change[i] - min(max(change[i], -constants.NOISE_PRIOR - theta), room):
            change -= loose[i] / loose[i, i] * excess  # the others take the best step that goes with the allowed one
            loose = loose - loose[i] * loose[i, :, None] / loose[i, i]
    steps = [min(max(each, -longest), longest) for each, longest in zip(change.tolist(), _STEPS, strict=True)]
    for i, theta in thetas.items():
        kind[i], kind[_SLACK + i] = min(scales[i] * expm1(max(theta + steps[i], 0)), most), min(theta + steps[i], 0)
    kind[ERROR] = kept * kind[ERROR] + steps[ERROR]


def _follow_kind(kind: Floats, stations: Floats, own: Ints, rows: Ints, columns: list[Floats], trust: Floats) -> None:
    """By the kind's ``own`` readings. One with no earlier one at its site is compared with another of this time."""
    before, sums = stations.copy(), np.zeros(_POSTERIOR - EXPECTED)
    for first in range(0, len(own), _AT_ONCE):
        some = own[first : first + _AT_ONCE]
        sites, others = before[rows[some]].T, own[np.arange(first - 1, first - 1 + len(some))]
        values, predictions, stated, expected, z, shares = (column[some] for column in columns)
        last = np.where(sites[_SEEN], sites[_VALUE:_SEEN], [column[others] for column in columns[:2]])
        misses, read = ((values - predictions) / stated) ** 2, (values - last[0]) ** 2 + stated**2
        change = predictions - last[1]
        unusual = np.where(sites[_SEEN], predictions - sites[_USUAL], change)
        terms = np.array([expected**2, 1 - shares, misses, z**2, read, change**2, unusual**2, np.exp(sites[_LOG])])
        sums += terms @ trust[some]
        usual = sites[_USUAL] + (predictions - sites[_USUAL]) / np.minimum(sites[_SEEN] + 1, constants.MEMORY)
        stations[rows[some], _VALUE:] = np.array([values, predictions, sites[_SEEN] + 1, usual]).T
    kind[COUNT] += 1
    kind[EXPECTED:_POSTERIOR] += follow(kind[COUNT]) * (sums / trust[own].sum() - kind[EXPECTED:_POSTERIOR])


@njit(cache=True, error_model="numpy")
def _score(
    residuals: Floats,
    shares: Floats,
    explained: Floats,
    intervals: Floats,
    trust: Floats,
    rows: Ints,
    own: Ints,
    earlier: Floats,
    tangents: Floats,
    sources: tuple[float, float, float],
    lasting: float,
    persistence: float,
) -> Floats:
    """[J | g], (3, 4). ``sources`` are the derivatives by θ of the two noises, over S, and of log R.

    A site's ``tangents``, in units of S and after its analysis, are: for each of θ the derivatives of the level p, the
    drift b and their covariances pp, pb and bb; and last pb and bb themselves.
    """
    found, by_variance, by_mean = np.zeros((3, 4)), np.zeros(3), np.zeros(3)
    for k in own:
        kept = np.exp(-intervals[k] / lasting)
        white, renewed = intervals[k] * sources[WHITE], (1 - kept**2) * sources[LASTING] * intervals[k] ** 2
        held = max(1 - shares[k], _LEAST_HELD)  # no more has reached the site than the forecast's variance holds
        if white + renewed > held:
            arrived = held / (white + renewed)
            white, renewed = arrived * white, arrived * renewed
        old, new, z, share, gain = earlier[rows[k]], tangents[rows[k]], residuals[k], shares[k], 1 - shares[k]
        drift = kept**2 * old[16] + renewed
        # The gain of the drift. Past the level's own, the recursion below could grow without bound.
        pull = min(max(persistence * kept * old[15] + drift, 0.0), np.sqrt(max(gain * drift, 0.0)), gain)
        new[15], new[16] = share * pull, drift - pull**2
        for i in range(3):
            p, b, pp, pb, bb = old[5 * i], kept * old[5 * i + 1], old[5 * i + 2], kept * old[5 * i + 3], old[5 * i + 4]
            p, pp, pb = persistence * p, persistence**2 * pp, persistence * pb
            bb, error = kept**2 * bb + renewed * (i == LASTING), share * sources[ERROR] * (i == ERROR)
            p, pp, pb = p + b, pp + 2 * pb + bb + white * (i == WHITE), pb + bb
            by_variance[i] = pp + error
            by_mean[i] = p + explained[k] * min(pp / (2 * gain), 1.0) if gain > 0 else p
            new[5 * i] = share * p + (pp - gain * by_variance[i]) * z
            new[5 * i + 1] = b - pull * p + (pb - pull * by_variance[i]) * z
            new[5 * i + 2] = share**2 * pp + gain**2 * error
            new[5 * i + 3] = share * (pb - pull * pp) + gain * pull * error
            new[5 * i + 4] = bb - 2 * pull * pb + pull**2 * by_variance[i]
        for i in range(3):
            found[i, 3] += trust[k] * ((z * z - 1) / 2 * by_variance[i] + z * by_mean[i])
            for j in range(3):
                found[i, j] += trust[k] * (by_variance[i] * by_variance[j] / 2 + by_mean[i] * by_mean[j])
    return found


def _step_stations(stations: Floats, rows: Ints, squares: Floats, shares: Floats, trust: Floats) -> None:
    """The same step for each station's own factor, by its ``squares``: z² over its kind's mean of that."""
    kept, prior, (logs, doubt) = exp(-1 / constants.MEMORY), constants.ERROR_PRIOR**2 / 4, stations[rows, :_VALUE].T
    doubt = 1 / (1 / np.where(doubt, kept**2 * doubt + (1 - kept**2) * prior, prior) + trust * shares**2 / 2)
    stations[rows, _DOUBT] = doubt
    stations[rows, _LOG] = kept * logs + np.minimum(doubt * trust * shares * (squares - 1) / 2, 1)
