"""CSV files that a spreadsheet opens safely, and the latest forecast as one."""

import csv
import io
import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pda.io.files import atomic
from pda.numerics.arrays import Floats
from pda.report.run import Run
from pda.storage.folder import FORECAST_COLUMNS, Folder

log = logging.getLogger("pda")


def as_csv(rows: Iterable[Sequence[Any]]) -> bytes:
    """The byte order mark makes spreadsheets read UTF-8."""
    text = io.StringIO()
    csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue().encode("utf-8-sig", errors="replace")


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    is_formula = isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if is_formula else cell


def write_forecast(run: Run, folder: Folder) -> None:
    """forecast.csv, if the result has a forecast at stations. An earlier one never outlives its result."""
    has_forecast = "outlook/station_mean" in run.file
    if folder.has_foreign_forecast():
        if has_forecast:
            log.warning(f"{folder.forecast} was not written by pda, and is left alone. Move it, or give another --out.")
    elif has_forecast:
        with atomic(folder.forecast) as sink:
            sink.write(as_csv(_rows(run)))
    else:
        folder.forecast.unlink(missing_ok=True)


def _rows(run: Run) -> Iterator[list[Any]]:
    """A row for each station and time; and for each threshold, where a station has several."""
    group = run.file["outlook"]
    stations, variables = ([*run.names(kind), ""] for kind in ("station", "variable"))
    issued, *times = _stamps(run, np.append(group["issued"][()], group["valid_time"]))
    leads, shares = group["lead"][()].tolist(), group["quantile"][()]
    kinds = ["station", *["station_raw"] * ("station_raw_mean" in group)]
    numbers, marks = [_numbers(group, kind) for kind in kinds], [thresholds(run, kind) for kind in kinds]
    names = ["mean", "spread", *(f"q{100 * share:02g}" for share in shares), *["chance_above"] * bool(marks[0])]
    yield [
        *FORECAST_COLUMNS,
        *names[2 : 2 + len(shares)],
        *["threshold", "chance_above"] * bool(marks[0]),
        *(f"raw_{name}" for name in names if len(kinds) > 1),
    ]
    for series, (station, variable) in enumerate(zip(group["station"][()], group["variable"][()], strict=True)):
        for row, time in enumerate(times):
            for mark in range(len(marks[0].get(series, [None]))):
                cells = [issued, time, leads[row], stations[station], variables[variable]]
                for kind, found, own in zip(kinds, numbers, marks, strict=True):
                    passing = [own[series][mark][0], float(own[series][mark][1][row])] if series in own else ["", ""]
                    cells += [*found[row, :, series].tolist(), *passing[kind != "station" :] * bool(own)]
                yield cells


def _numbers(group: Any, kind: str) -> Floats:
    """(times, the mean, the spread and each quantile, series)."""
    moments = [group[f"{kind}_{name}"][()][:, None] for name in ("mean", "spread")]
    return np.concatenate([*moments, group[f"{kind}_quantile"]], axis=1)


def thresholds(run: Run, kind: str = "station") -> dict[int, list[tuple[float, Floats]]]:
    """For each series of the forecast that has some: a threshold, and the chance of being above it at each time."""
    group, found = run.file["outlook"], dict[int, list[tuple[float, Floats]]]()
    if "station_chance" in group:
        columns = (
            group["threshold_series"][()].tolist(),
            group["threshold"][()].tolist(),
            group[f"{kind}_chance"][()].T,
        )
        for series, value, chances in zip(*columns, strict=True):
            found.setdefault(series, []).append((value, chances))
    return found


def _stamps(run: Run, times: Floats) -> list[Any]:
    moments = run.moments(times)
    if moments.dtype.kind != "M":
        return times.tolist()
    return [f"{str(moment).removesuffix('.000')}Z" for moment in moments]
