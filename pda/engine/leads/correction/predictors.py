"""What is known of a series when a forecast is issued, as predictors of the forecast's error and of that error's size.

Every predictor is a difference, or a rate, so none depends on the datum of the readings or of the forcing.
"""

from collections.abc import Iterator

import numpy as np

from pda.numerics.arrays import Floats, Ints

#: The first columns of the predictors. The first ``SHORT`` make the regression for short records.
OPEN_LOOP, LAST_ERROR, ERROR_BEFORE, LAST_READING = range(4)
SHORT = 5
_SLOW = 20  # readings, over which the open loop's persistent error is averaged
_SPIKE = 8.0  # times the readings' scatter and the forecast's anomaly: a larger innovation is remembered as that large
_ROUND_OFF = 1e-9  # a forcing that is this near its mean is constant
_OFFSET = 0.2  # of the readings' standard deviation: keeps a ratio of levels finite at the lowest reading


def track_type(forcings: int) -> np.dtype:
    """The open loop at a reading's time. ``slot`` is its series' number, or -1 if that is not followed.

    ``rates`` are its changes in a unit of time, since the series' reading before and in the interval before that.
    ``forcing`` has the forcing's means over the same two intervals, less ``usual``, its means since the start.
    """
    shapes = {"rates": (2,), "forcing": (2, forcings), "integrals": (forcings,), "usual": (forcings,)}
    numbers = [(name, float, shapes.get(name, ())) for name in ("time", "value", *shapes)]
    return np.dtype([("cycle", np.int64), ("slot", np.int64), *numbers])


def history_type(forcings: int) -> np.dtype:
    """A series' readings so far. ``errors`` are the open loop's last three, the latest first."""
    names = ("count", "first_time", "time", "value", "change", "innovation", "slow", "mean", "squares", "lowest")
    numbers = [(name, float) for name in (*names, "aside")]
    return np.dtype([*numbers, ("errors", float, (3,)), ("integrals", float, (forcings,))])


def counts(forcings: int) -> tuple[int, int]:
    """How many predictors there are of the error, and of its size."""
    return 2 * (17 + 3 * forcings), 12 + 2 * forcings


def in_turn(keys: Ints) -> Iterator[Ints]:
    """Positions in groups that hold no key twice. Those of equal keys come in their order."""
    if len(keys) < 2:
        yield from [np.arange(1)] * len(keys)
        return
    order = np.argsort(keys, kind="stable")
    turns = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    for turn in range(turns.max() + 1):
        yield order[turns == turn]


def follow(last: Floats, tracks: Floats) -> None:
    """Complete ``tracks`` from the ``last`` track of each one's series, whose place they then take."""
    for rows in in_turn(slots := tracks["slot"]):
        now, before = tracks[rows], last[slots[rows]]
        elapsed = now["time"] - before["time"]
        later = elapsed > 0  # false at a series' first reading, whose time before is NaN
        with np.errstate(all="ignore"):
            now["rates"][:, 0] = (now["value"] - before["value"]) / elapsed
            now["forcing"][:, 0] = _unusual((now["integrals"] - before["integrals"]) / elapsed[:, None], now["usual"])
        now["rates"][:, 1], now["forcing"][:, 1] = before["rates"][:, 0], before["forcing"][:, 0]
        if not later.all():
            for name in ("rates", "forcing"):
                now[name][~later] = before[name][~later]
        tracks[rows] = last[slots[rows]] = now


def _unusual(forcing: Floats, usual: Floats) -> Floats:
    return np.where(np.abs(forcing - usual) > _ROUND_OFF * np.abs(usual), forcing - usual, 0.0)


def remember(histories: Floats, values: Floats, innovations: Floats, tracks: Floats) -> None:
    """Add readings to their series' histories, with spikes cut short. The variance is summed as by Welford (1962)."""
    for rows in in_turn(slots := tracks["slot"]):
        past, value, track = histories[slots[rows]], values[rows], tracks[rows]
        limit = largest_innovation(past, value - innovations[rows])
        innovation = np.clip(innovations[rows], -limit, limit)
        value = value + (innovation - innovations[rows])
        error, new = value - track["value"], past["count"] == 0
        if new.any():
            past["first_time"][new], past["errors"][new] = track["time"][new], error[new, None]
            past["value"][new] = past["lowest"][new] = past["mean"][new] = value[new]
        past["count"] += 1
        about = value - past["mean"]
        past["mean"] += about / past["count"]
        past["squares"] += about * (value - past["mean"])
        past["slow"] += (error - past["slow"]) / np.minimum(past["count"], _SLOW)
        past["errors"] = np.column_stack([error, past["errors"][:, :2]])
        past["change"], past["lowest"] = value - past["value"], np.minimum(past["lowest"], value)
        past["time"], past["value"], past["innovation"] = track["time"], value, innovation
        past["integrals"], past["aside"] = track["integrals"], 0
        histories[slots[rows]] = past


def largest_innovation(past: Floats, forecasts: Floats) -> Floats:
    """Beyond which a reading may be a spike."""
    limit = _SPIKE * (deviation(past) + np.abs(forecasts - past["mean"]))
    return np.where((past["count"] < _SLOW) | (past["squares"] == 0), np.inf, limit)


def deviation(past: Floats) -> Floats:
    """The standard deviation of each series' readings."""
    return np.sqrt(past["squares"] / np.maximum(past["count"] - 1, 1))


def predictors(past: Floats, track: Floats, mean: Floats, spread: Floats) -> tuple[Floats, Floats, Floats]:
    """For raw forecasts of this ``mean`` and ``spread``: the predictors of the error, those of its size, and the
    activity, which is a first guess of that size.

    Each predictor of the error comes twice, the second time multiplied by tanh of the forecast's standardized level.
    So every coefficient may differ between high and low values: a flood's error fades faster than a drought's.
    """
    age, scatter = track["time"] - past["time"], deviation(past) + np.finfo(float).tiny
    errors, change, last, level = past["errors"], past["change"], past["value"] - mean, mean - past["mean"]
    rates = track["rates"] * spacing(past)[:, None]
    rise = np.maximum(track["value"] - past["value"] + errors[:, 0], 0)  # of the open loop, since the last reading
    since = _unusual((track["integrals"] - past["integrals"]) / age[:, None], track["usual"])
    forcing = track["forcing"].reshape(len(mean), -1)
    growth = np.tanh(-last / (past["value"] - past["lowest"] + _OFFSET * scatter))
    plain = np.column_stack(
        [
            *(track["value"] - mean, errors[:, :2], last, past["innovation"], np.ones(len(mean))),
            *(errors[:, 2], past["slow"], errors[:, 0] * growth, level),
            *(change, np.maximum(change, 0), rates, np.maximum(rates, 0), rise, forcing, since),
        ]
    )
    signed = np.column_stack([last, past["innovation"], rates, forcing])
    floored = np.column_stack([rates[:, 0], rise, level, -level, mean - past["lowest"]])
    sizes = np.column_stack([np.abs(signed), np.maximum(floored, 0), spread, np.ones((len(mean), 2))])
    return np.hstack([plain, plain * np.tanh(level / scatter)[:, None]]), sizes, sizes[:, :3].sum(axis=1)


def spacing(past: Floats) -> Floats:
    """The mean time between each series' readings."""
    return (past["time"] - past["first_time"]) / np.maximum(past["count"] - 1, 1)
