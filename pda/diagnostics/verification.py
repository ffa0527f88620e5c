"""The scores of issued forecasts, for each station apart and for each threshold (Jolliffe and Stephenson 2012)."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pda.numerics.arrays import Floats, Ints

Columns = Mapping[str, Floats]
_TOP = 0.95  # the quantile above which a value counts as high
_ALARM = 0.5  # the chance from which a forecast counts as a warning
_BINS = 10  # of chance, in a reliability diagram


def groups(*keys: Floats) -> Iterator[Ints]:
    """The positions that share all keys, in the order of the keys. NaN equals NaN."""
    table = np.nan_to_num(np.array(keys, dtype=float), nan=-np.inf, neginf=-np.inf)
    if table.shape[1]:
        order = np.lexsort(table[::-1])
        yield from np.split(order, np.flatnonzero((table[:, order[1:]] != table[:, order[:-1]]).any(axis=0)) + 1)


def of_values(values: Floats, means: Floats, crps: Floats, covered: Floats) -> dict[str, Any]:
    """With r the correlation, and α and β the forecasts' standard deviation and mean over the readings'::

        NSE = 1 − Σ(mean − value)² / Σ(value − its mean)²     (Nash and Sutcliffe 1970)
        KGE = 1 − √((r − 1)² + (α − 1)² + (β − 1)²)           (Gupta and others 2009)

    The CRPS skill is 1 − CRPS over that of climatology: all these readings, taken as the members of every forecast.
    """
    count, squares, deviation = len(values), np.mean((means - values) ** 2), values.std() * bool(np.ptp(values))
    climatology = np.sort(values - values[0]) @ (2 * np.arange(count) + 1 - count) / count**2
    with np.errstate(all="ignore"):
        correlation = np.mean((means - means.mean()) * (values - values.mean())) / (means.std() * deviation)
        parts = np.array([correlation, means.std() / deviation, means.mean() / values.mean()])
        scores = {
            "rmse": np.sqrt(squares),
            "nse": 1 - squares / deviation**2,
            "kge": 1 - np.linalg.norm(parts - 1),
            "crps": crps.mean(),
            "crps_skill": 1 - crps.mean() / climatology,
            "coverage_90": covered.mean(),
            "coverage_top_forecasts": covered[means >= np.quantile(means, _TOP)].mean(),
            "coverage_top_readings": covered[values >= np.quantile(values, _TOP)].mean(),
        }
    return {"count": count, **{name: float(score) if np.isfinite(score) else None for name, score in scores.items()}}


def of_chances(chances: Floats, happened: Floats) -> dict[str, Any]:
    """The Brier score is the mean of (chance − happened)², and its skill is against always giving the events' share."""
    brier, share, warned = float(np.mean((chances - happened) ** 2)), float(happened.mean()), chances >= _ALARM
    bins = np.minimum(chances * _BINS + 1e-9, _BINS - 1).astype(int)
    return {
        "count": len(chances),
        "events": int(happened.sum()),
        "brier": brier,
        "brier_skill": 1 - brier / (share * (1 - share)) if 0 < share < 1 else None,
        "hits": int(np.sum(warned & happened)),
        "misses": int(np.sum(~warned & happened)),
        "false_alarms": int(np.sum(warned & ~happened)),
        "reliability": [
            {"count": len(rows), "chance": float(chances[rows].mean()), "share": float(happened[rows].mean())}
            for rows in groups(bins)
        ],
    }


def by_station(rows: Columns, lead: float, names: Mapping[str, Sequence[str]]) -> list[dict[str, Any]]:
    """From rows of the result's group ``leads``."""
    rows = _picked(rows, (rows["lead"] == lead) & (rows["station"] >= 0))
    return [
        _named(rows, own[0], names) | of_values(*(rows[name][own] for name in ("value", "mean", "crps", "covered")))
        for own in groups(rows["station"], rows["variable"], rows["reading_z"])
    ]


def by_threshold(rows: Columns, lead: float, names: Mapping[str, Sequence[str]]) -> list[dict[str, Any]]:
    """From rows of the result's group ``exceedances``. Places with no station are taken together."""
    rows = _picked(rows, rows["lead"] == lead)
    return [
        _named(rows, own[0], names)
        | {"threshold": float(rows["threshold"][own[0]])}
        | of_chances(rows["chance"][own], rows["value"][own] > rows["threshold"][own])
        for own in groups(rows["station"], rows["variable"], rows["reading_z"], rows["threshold"])
    ]


def _picked(rows: Columns, kept: Floats) -> Columns:
    return {name: column[kept] for name, column in rows.items()}


def _named(rows: Columns, row: int, names: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    codes = {kind: rows[kind][row] for kind in ("station", "variable")}
    found: dict[str, Any] = {kind: names[kind][code] if code >= 0 else None for kind, code in codes.items()}
    height = {"z": float(rows["reading_z"][row])} if np.isfinite(rows["reading_z"][row]) else {}
    return found | height | {"withheld": bool(rows["fate"][row])}
