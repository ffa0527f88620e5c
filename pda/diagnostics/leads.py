"""The scores of forecasts at leads, beside persistence. The sums live in a run's memory, so a checkpoint keeps them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.parallel.matrix import MemberMatrix

_SUMS, _SERIES, _VALUES = "leads/sums", "leads/series", "leads/last values"
_RAW_SUMS = "leads/raw sums"
_USES = ("assimilated", "withheld")


def covered(predicted: MemberMatrix, weights: Floats, values: Floats, errors: Floats) -> Floats:
    """1 where a reading lies in the central 90% of the members, each blurred by the reading's error; else 0."""
    from scipy.special import ndtr

    def below(block: Floats, columns: slice) -> Floats:
        return (weights @ ndtr((values[columns] - block) / errors[columns]))[None]

    return (np.abs(predicted.collect(below, 1)[0] - 0.5) <= 0.45).astype(float)


def add_scores(memory: dict[str, Floats], leads: Sequence[float], rows: Mapping[str, Floats]) -> None:
    """``rows`` are those of the result's group ``leads``."""
    shape = (len(leads), len(_USES))
    sums = memory.setdefault(_SUMS, np.zeros((*shape, 10)))
    for lead, use in sorted(set(zip(rows["lead"].tolist(), rows["fate"].tolist(), strict=True))):
        number, picked = list(leads).index(lead), (rows["lead"] == lead) & (rows["fate"] == use)
        total, values = sums[number, use], rows["value"][picked]
        if not total[0]:
            total[-1] = values[0]  # the readings' variance is summed about this
        misses, lagged, about = rows["mean"][picked] - values, rows["persistence"][picked] - values, values - total[-1]
        lagged = lagged[~np.isnan(lagged)]
        total[:4] += len(values), misses @ misses, rows["crps"][picked].sum(), rows["covered"][picked].sum()
        total[4:9] += len(lagged), lagged @ lagged, np.abs(lagged).sum(), about.sum(), about @ about
        if "raw_mean" in rows:
            misses, raw = rows["raw_mean"][picked] - values, memory.setdefault(_RAW_SUMS, np.zeros((*shape, 5)))
            summed = (rows[name][picked].sum() for name in ("raw_crps", "raw_covered", "corrected"))
            raw[number, use] += len(values), misses @ misses, *summed


def summary(memory: Mapping[str, Floats], leads: Sequence[float]) -> list[dict[str, Any]]:
    sums = memory.get(_SUMS, np.zeros((len(leads), len(_USES), 10)))
    found: list[dict[str, Any]] = [
        {"lead": lead, **dict(zip(_USES, map(_scores, own), strict=True))}
        for lead, own in zip(leads, sums, strict=True)
    ]
    for entry, own in zip(found, memory.get(_RAW_SUMS, ()), strict=False):
        count, squares, crps, inside, corrected = own[0].tolist()
        if count:
            raw = {"rmse": (squares / count) ** 0.5, "crps": crps / count, "coverage_90": inside / count}
            entry["assimilated"] |= {"corrected": int(corrected), **{f"raw_{name}": raw[name] for name in raw}}
    return found


def _scores(sums: Floats) -> dict[str, Any]:
    count, squares, crps, inside, lagged, lagged_squares, lagged_misses, first, second, _ = sums.tolist()
    variation = second - first**2 / count if count else 0.0
    return {
        "count": int(count),
        "rmse": (squares / count) ** 0.5 if count else None,
        "crps": crps / count if count else None,
        "coverage_90": inside / count if count else None,
        "persistence_rmse": (lagged_squares / lagged) ** 0.5 if lagged else None,
        "persistence_mae": lagged_misses / lagged if lagged else None,
        "nse": 1 - squares / variation if variation > 0 else None,
    }


def remember(memory: dict[str, Floats], series: Ints, values: Floats) -> None:
    """Keep the last value of each series. The readings come in the order of time."""
    series = np.append(memory.get(_SERIES, series[:0]), series)[::-1]
    memory[_SERIES], last = np.unique(series, return_index=True)
    memory[_VALUES] = np.append(memory.get(_VALUES, ()), values)[::-1][last]


def persistence(
    memory: Mapping[str, Floats], series: Ints, times: Floats, values: Floats, rows: Ints, until: Floats
) -> Floats:
    """For some ``rows`` of these readings, the series' last value at or before ``until``: among them, or remembered."""
    earlier = memory.get(_SERIES, series[:0])
    known, everyone = len(earlier) + len(series), np.concatenate([earlier, series, series[rows]])
    order = np.lexsort((np.concatenate([np.full(len(earlier), -np.inf), times, until]), everyone))
    sources = np.empty_like(order)
    sources[order] = order[np.maximum.accumulate(np.where(order < known, np.arange(len(order)), 0))]
    found = np.concatenate([memory.get(_VALUES, ()), values, np.full(len(rows), np.nan)])[sources[known:]]
    return np.where(everyone[sources[known:]] == series[rows], found, np.nan)
