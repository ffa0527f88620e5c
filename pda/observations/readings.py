"""The table of readings that every reader produces and every later step consumes."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from pda.state.arrays import Floats, Ints


class Fate(IntEnum):
    """What became of a reading. The numbers are stored in results, and never change."""

    USED = 0
    WITHHELD = 1
    MISSING = 2
    BEFORE_START = 3
    AFTER_END = 4
    OUTSIDE_DOMAIN = 5
    OUT_OF_RANGE = 6
    FAR_FROM_FORECAST = 7
    DUPLICATE = 8
    THINNED = 9
    INTERPOLATED = 10  # made from other readings: assimilated, never scored


_DEFAULTS: dict[str, Any] = {
    "time": np.float64(np.nan),
    "value": np.float64(np.nan),
    "error": np.float64(np.nan),
    "index": np.int64(-1),
    "x": np.float64(np.nan),
    "y": np.float64(np.nan),
    "variable": np.int32(-1),
    "station": np.int32(-1),
    "fate": np.int8(Fate.USED),
    "source": np.int32(-1),
    "line": np.int64(0),
}
_CODED = {"variable": "variables", "station": "stations", "source": "sources"}


@dataclass(frozen=True, eq=False)
class Readings:
    """Columns of equal length, a row for each reading.

    ``error`` is a standard deviation. A reading lies at ``index`` in the state, or at ``x`` and ``y`` in the
    field ``variable``. ``variable``, ``station`` and ``source`` (the file) are positions in ``variables``,
    ``stations`` and ``sources``. What a reading lacks is NaN or -1, and 0 for its ``line`` in the file.
    """

    time: Floats
    value: Floats
    error: Floats
    index: Ints
    x: Floats
    y: Floats
    variable: Ints
    station: Ints
    fate: Ints
    source: Ints
    line: Ints
    variables: tuple[str, ...] = ()
    stations: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()

    @classmethod
    def of(cls, count: int, **given: Any) -> "Readings":
        """``count`` readings from the columns given; a single number fills its column."""
        for name, default in _DEFAULTS.items():
            column = np.empty(count, dtype=default.dtype)
            column[:] = given.get(name, default)
            given[name] = column
        return cls(**given)

    @classmethod
    def join(cls, tables: "list[Readings]") -> "Readings":
        """Several tables end to end, with their names merged."""
        if len(tables) == 1:
            return tables[0]
        joined: dict[str, Any] = {}
        for name, default in _DEFAULTS.items():
            columns = [getattr(table, name) for table in tables]
            if plural := _CODED.get(name):
                joined[plural] = tuple(dict.fromkeys(n for table in tables for n in getattr(table, plural)))
                codes = {label: code for code, label in enumerate(joined[plural])}
                for i, table in enumerate(tables):
                    columns[i] = np.array([*(codes[n] for n in getattr(table, plural)), -1])[columns[i]]
            joined[name] = np.concatenate([np.empty(0, default.dtype), *columns], dtype=default.dtype)
        return cls(**joined)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Readings":
        """The readings picked by a slice, a mask or indices."""
        columns = {name: getattr(self, name)[rows] for name in _DEFAULTS}
        return Readings(**columns, variables=self.variables, stations=self.stations, sources=self.sources)

    def with_fate(self, rows: Any, fate: Fate) -> "Readings":
        """A copy in which those of ``rows`` that were still to be used or scored have this fate."""
        picked = np.zeros(len(self), dtype=bool)
        picked[rows] = True
        return replace(self, fate=np.where(picked & (self.fate <= Fate.WITHHELD), np.int8(fate), self.fate))

    def where(self, row: int) -> str:
        """The place to name in a message about one reading."""
        if self.source[row] < 0:
            return f"reading {row}"
        file = self.sources[self.source[row]]
        return f"{file}, line {self.line[row]}" if self.line[row] else file
