"""readings.csv: every reading that was read, with its fate and what the members predict of it."""

from codecs import BOM_UTF8
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pda.io.clock import MICROSECONDS, Clock, microseconds
from pda.observations.readings import Fate, Readings
from pda.report.spreadsheet import as_csv

_AT_ONCE = 2**16  # rows


def write_table(readings: Readings, clock: Clock, further: Mapping[str, Any], path: Path) -> None:
    """``further`` are more columns. A cell is empty for NaN, and for a negative number in a column of whole ones."""
    with path.open("wb") as file:
        for first in range(0, len(readings), _AT_ONCE):
            cut = slice(first, first + _AT_ONCE)
            columns = dict(_columns(readings[cut], clock)) | {name: _cells(each[cut]) for name, each in further.items()}
            if not first:
                file.write(as_csv([list(columns)]))
            file.write(as_csv(zip(*columns.values(), strict=True)).removeprefix(BOM_UTF8))


def _columns(readings: Readings, clock: Clock) -> Iterator[tuple[str, list[Any]]]:
    def words(names: Any, codes: Any) -> list[str]:
        return np.array([*names, ""], dtype=object)[codes].tolist()

    yield "file", words(readings.sources, readings.source)
    yield "line", _cells(np.where(readings.line > 0, readings.line, -1))
    if clock.origin is None:
        yield "time", _cells(readings.time)
    else:
        moments = np.rint(readings.time * MICROSECONDS[clock.unit]).astype(np.int64) + microseconds(clock.origin)
        yield "time", [f"{each.removesuffix('.000000')}Z" for each in moments.astype("M8[us]").astype(str).tolist()]
    yield "station", words(readings.stations, readings.station)
    yield "variable", words(readings.variables, readings.variable)
    for name in ("index", "x", "y", "z", "value", "error"):
        yield name, _cells(getattr(readings, name))
    yield "fate", words([fate.name.lower() for fate in Fate], readings.fate)


def _cells(values: Any) -> list[Any]:
    cells = values.astype(object)
    cells[np.isnan(values) if values.dtype.kind == "f" else values < 0] = ""
    return cells.tolist()
