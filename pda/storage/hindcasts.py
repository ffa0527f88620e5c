"""Reading a run's forecasts at leads from its record, for their scores and their verdict."""

from typing import Any

import numpy as np

from pda.diagnostics.lead_verdict import Hindcasts
from pda.diagnostics.verification import by_station, by_threshold, groups
from pda.numerics.arrays import Bools, Floats
from pda.observations.readings import Fate
from pda.storage.evidence import believed, series_names

_MOST_ROWS = 2**20  # of a table: the latest ones
_NAMING = ("station", "variable", "reading_z")
_PLACING = ("index", "reading_x", "reading_y")


def _columns(record: Any, table: str, *names: str) -> dict[str, Floats] | None:
    """A column that is absent is NaN."""
    if (values := record.get(f"{table}/value")) is None or not len(values):
        return None
    rows, count = slice(max(len(values) - _MOST_ROWS, 0), None), min(len(values), _MOST_ROWS)
    found = {name: record.get(f"{table}/{name}") for name in (*_NAMING, "value", "fate", "reading_time", *names)}
    return {name: np.full(count, np.nan) if column is None else column[rows] for name, column in found.items()}


def with_scores(leads: list[dict[str, Any]], record: Any) -> list[dict[str, Any]]:
    """The ``leads`` of summary.json with the scores of each station and threshold, if their rows are stored."""
    for key, score, rows in (
        ("stations", by_station, _columns(record, "leads", "lead", "mean", "crps", "covered")),
        ("thresholds", by_threshold, _columns(record, "exceedances", "lead", "threshold", "chance")),
    ):
        if rows is not None:
            names = series_names(record)
            leads = [{**entry, key: score(rows, entry["lead"], names)} for entry in leads]
    return leads


def hindcasts(summary: dict[str, Any], record: Any, free: Any = None) -> Hindcasts | None:
    """The free run is the correction's open loop, or else that of the record ``free``."""
    forecasts = _columns(record, "leads", *_PLACING, "lead", "mean", "covered")
    readings = forecasts and _columns(record, "observations", *_PLACING, "open_loop", "censored")
    if not (forecasts and readings):
        return None
    readings["free"] = readings["open_loop"]
    if free is not None and np.isnan(readings["free"]).all():
        other = _columns(free, "observations", "forecast_mean")
        if other and np.array_equal(other["reading_time"], readings["reading_time"], equal_nan=True):
            readings["free"] = other["forecast_mean"]
    both = {name: np.append(forecasts[name], readings[name]) for name in (*_NAMING, *_PLACING)}
    places, series = (np.where(both["station"] < 0, both[name], 0) for name in _PLACING), np.zeros(len(both["index"]))
    for number, rows in enumerate(groups(*(both[name] for name in _NAMING), *places)):
        series[rows] = number
    forecasts["series"], readings["series"] = np.split(series, [len(forecasts["lead"])])
    forecasts = _rows(forecasts, forecasts["fate"] == Fate.USED)
    readings = _rows(readings, (readings["fate"] == Fate.USED) & ~(np.abs(readings["censored"]) > 0))
    sound = believed(summary, record, forecasts)
    return Hindcasts(_rows(forecasts, sound), readings, _rows(forecasts, ~sound))


def _rows(table: dict[str, Floats], picked: Bools) -> dict[str, Floats]:
    return {name: column[picked] for name, column in table.items()}
