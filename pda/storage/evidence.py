"""Reading a run's record in bounded time and memory, from its result.nc or from memory alike.

A record is anything whose ``get("group/name")`` gives an array that can be sliced, or None.
"""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from pda.diagnostics import suspects
from pda.diagnostics.verdict import Evidence
from pda.filters.registry import stored_abilities
from pda.numerics.arrays import Bools, Floats
from pda.observations.readings import Fate
from pda.storage.slabs import every

Columns: TypeAlias = dict[str, Floats]
_BLOCK, _MOST_BLOCKS, _SAMPLE, _MOST_CYCLES = 2**17, 64, 100_000, 200_000
_PLACES = ("index", "reading_x", "reading_y", "reading_z")
_JUDGED = ("reading_time", "value", "error", "fate", "station", "variable", "forecast_mean", "forecast_spread")


def reading_count(record: Any) -> int:
    values = record.get("observations/value")
    return 0 if values is None else len(values)


def reading_blocks(record: Any, names: Iterable[str]) -> Iterator[Columns]:
    """All readings, or evenly spaced blocks of them if there are many millions. A column that is absent is NaN."""
    columns, count = {name: record.get(f"observations/{name}") for name in names}, reading_count(record)
    starts = range(0, count, _BLOCK)
    for start in starts[every(len(starts), _MOST_BLOCKS)]:
        rows, gaps = slice(start, start + _BLOCK), np.full(min(_BLOCK, count - start), np.nan)
        yield {name: gaps if column is None else column[rows] for name, column in columns.items()}


def names_in(record: Any, kind: str) -> list[str]:
    """Those of the stations, the variables or the sources, which the readings' codes count in."""
    names = record[f"observations/{kind}_name"][:]
    return [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in names]


def series_names(record: Any) -> dict[str, list[str]]:
    return {kind: names_in(record, kind) for kind in ("station", "variable")}


def believed(summary: dict[str, Any], record: Any, rows: Columns) -> Bools:
    """False for the rows of a suspect gauge, unless no other row is there to judge by."""
    if suspects.episodes(summary) and not (faulty := suspects.disbelieved(summary, rows, series_names(record))).all():
        return ~faulty
    return np.ones(len(rows["station"]), dtype=bool)


def sampled_share(count: int) -> float:
    """The share to draw of so many readings. A stride could meet just one station."""
    return _SAMPLE / max(min(count, _BLOCK * _MOST_BLOCKS), 1)


def diagnostic(record: Any, name: str) -> Floats:
    """A number a cycle; NaN where a cycle, or the whole run, has none."""
    times, found = record.get("time"), record.get(f"diagnostics/{name}")
    count = 0 if times is None else len(times)
    rows = every(count, _MOST_CYCLES)
    return np.full(len(range(count)[rows]), np.nan) if found is None else found[rows].astype(float)


def gather(summary: dict[str, Any], experiment: dict[str, Any], record: Any, free: Any = None) -> Evidence:
    """What the verdict rests on, from the records of a run and of its free run."""
    first, truth = _first_scored(experiment), None
    if (until := (summary.get("calibration") or {}).get("until")) is not None:
        first = max(first, until)
    if free is not None and experiment.get("twin") and _times_match(record, free, "time"):
        truth = np.array([diagnostic(each, "forecast_rmse") for each in (record, free)])
        is_read = np.isfinite([diagnostic(each, "innovation_mean") for each in (record, free)]).any(axis=0)
        truth = truth[:, is_read & (diagnostic(record, "time") > first) & np.isfinite(truth).all(axis=0)]
    is_paired = free is not None and _times_match(record, free, "observations/reading_time")
    readings = _readings(summary, record, free if is_paired else None, first)
    is_learnt = record.get("observations/learnt_error") is not None
    shrinkage = dict(_shrinkage(summary, experiment, record))
    return Evidence(summary, experiment, stored_abilities(experiment["filter"]), readings, is_learnt, truth, shrinkage)


def _times_match(record: Any, other: Any, path: str) -> bool:
    ours, theirs = record.get(path), other.get(path)
    if ours is None or theirs is None or len(ours) != len(theirs):
        return False
    return np.array_equal(ours[-100:], theirs[-100:], equal_nan=True)


def _first_scored(experiment: dict[str, Any]) -> float:
    """The end of a twin's burn-in."""
    if not (twin := experiment.get("twin")):
        return -np.inf
    start = experiment.get("time", {}).get("start", 0.0)
    return (start if isinstance(start, int | float) else 0.0) + twin.get("burn_in", 0.0) + 1e-9 * twin["every"]


def _readings(summary: dict[str, Any], record: Any, free: Any, first: float) -> Columns | None:
    """A reading that only one run rejected still counts: a filter that is lost rejects good readings."""
    others = reading_blocks(free, ("forecast_mean", "fate")) if free is not None else None
    shares = [sampled_share(count) for count in (reading_count(record), summary["withheld"]["count"])]
    rng, found = np.random.default_rng(0), []
    for block in reading_blocks(record, (*_JUDGED, *_PLACES, "learnt_error", "censored")):
        rows = {
            "time": block["reading_time"],
            "station": np.where(block["station"] >= 0, block["station"], _place_codes(block)),
            "variable": block["variable"],
            "withheld": block["fate"] == Fate.WITHHELD,
            "value": block["value"],
            "mean": block["forecast_mean"],
            "spread": block["forecast_spread"],
            "error": np.where(np.isnan(block["learnt_error"]), block["error"], block["learnt_error"]),
        }
        kept = block["fate"] <= Fate.WITHHELD
        if others is not None:
            other = next(others)
            rows["free_mean"] = other["forecast_mean"]
            kept = (kept | (other["fate"] <= Fate.WITHHELD)) & (np.abs(rows["free_mean"]) < 1e150)
        kept &= (np.abs(rows["value"]) < 1e150) & (np.abs(rows["mean"]) < 1e150) & (rows["time"] > first)
        kept[kept] = believed(summary, record, {name: column[kept] for name, column in block.items()})
        kept &= ~(np.abs(block["censored"]) > 0) & (rng.random(len(kept)) < np.where(rows["withheld"], *shares[::-1]))
        found.append({name: column[kept] for name, column in rows.items()})
    if not any(len(rows["value"]) for rows in found):
        return None
    return {name: np.concatenate([rows[name] for rows in found]) for name in found[0]}


def _place_codes(block: Columns) -> Floats:
    """A negative number that stands for a station, the same for the same place."""
    mixed = np.zeros(len(block["value"]), dtype=np.uint64)
    for name in _PLACES:
        bits = np.nan_to_num(block[name].astype(float)).view(np.uint64)
        mixed = (mixed ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return -1 - (mixed >> np.uint64(32)).astype(np.int64)


def _shrinkage(summary: dict[str, Any], experiment: dict[str, Any], record: Any) -> Iterator[tuple[str, float]]:
    for name, found in summary["parameters"].items():
        prior, spreads = experiment.get("parameters", {}).get(name), record.get(f"forecast/{name}_spread")
        if (drawn := record.get(f"calibration/{name}_spread")) is not None:
            spreads = drawn  # the run's first members are already calibrated
        if isinstance(prior, dict) and "spread" in prior and found["spread"] is not None and found["mean"]:
            yield name, found["spread"] / (prior["spread"] * (abs(found["mean"]) if prior.get("log") else 1))
        elif spreads is not None and len(spreads) and found["spread"] is not None and np.any(spreads[0] > 0):
            yield name, found["spread"] / float(np.nanmean(spreads[0]))
