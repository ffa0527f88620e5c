"""The table of readings that every reader produces and every later step consumes."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pda.io.quantity import Place
from pda.numerics.arrays import Floats, Ints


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
    LATE = 11  # came after the run had passed its time


class Statistic(IntEnum):
    """What a reading is of its span. The numbers are stored in results, and never change."""

    INSTANT = 0
    MEAN = 1
    SUM = 2


class Vertical(IntEnum):
    """What a reading's z measures. Placing it in a field turns it into that field's own axis."""

    AS_GRID = 0
    HEIGHT = 1  # upwards, from the grid's own zero
    DEPTH = 2  # below the surface
    PRESSURE = 3
    HEIGHT_ABOVE_SURFACE = 4
    ALTITUDE = 5  # above the datum
    DEPTH_BELOW_DATUM = 6
    HEIGHT_ABOVE_FLOOR = 7


#: Columns that most tables lack. Such a one is a read-only view of its default, and takes no memory.
_OPTIONAL: dict[str, Any] = {
    "z": np.float64(np.nan),
    "vertical": np.int8(Vertical.AS_GRID),
    "z_unit": np.float64(np.nan),
    "place": np.int32(-1),
    "longitude": np.float64(np.nan),
    "latitude": np.float64(np.nan),
    "extent_x": np.float64(np.nan),
    "extent_y": np.float64(np.nan),
    "span": np.float64(np.nan),
    "statistic": np.int8(Statistic.INSTANT),
    "censored": np.int8(0),
}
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
#: Those that say how a file gave its x and y. Placing the readings uses them up.
AS_STATED = ("place", "longitude", "latitude")
_CODED = {"variable": "variables", "station": "stations", "source": "sources", "place": "places"}


@lru_cache(maxsize=256)
def _absent(name: str, count: int) -> Any:
    return np.broadcast_to((_DEFAULTS | _OPTIONAL)[name], count)


@dataclass(frozen=True, eq=False)
class Readings:
    """Columns of equal length, a row for each reading.

    ``error`` is a standard deviation. A reading lies at ``index`` in the state, or at ``x`` and ``y`` in the
    field ``variable``. ``variable``, ``station`` and ``source`` (the file) are positions in ``variables``,
    ``stations`` and ``sources``. What a reading lacks is NaN or -1, and 0 for its ``line`` in the file.

    ``place`` is a position in ``places``, which say what its x and y are. ``longitude`` and ``latitude`` are those that
    its file gives besides.

    ``z`` is its place along the ``vertical``, in units of ``z_unit`` metres or pascals, or else in the field's own.
    It is the mean over a box of ``extent_x`` by ``extent_y`` about its place, and the ``statistic`` over the ``span``
    of time that ends at its ``time``. ``censored`` is -1 where the truth is only known to be below the value, and 1
    where above.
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
    z: Floats
    vertical: Ints
    z_unit: Floats
    place: Ints
    longitude: Floats
    latitude: Floats
    extent_x: Floats
    extent_y: Floats
    span: Floats
    statistic: Ints
    censored: Ints
    variables: tuple[str, ...] = ()
    stations: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    places: tuple[Place, ...] = ()

    @classmethod
    def of(cls, count: int, **given: Any) -> "Readings":
        """``count`` readings from the columns given; a single number fills its column."""
        for name, default in (_DEFAULTS | _OPTIONAL).items():
            if name in _OPTIONAL and name not in given:
                given[name] = _absent(name, count)
                continue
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
        for name, default in (_DEFAULTS | _OPTIONAL).items():
            if name in _OPTIONAL and not any(table.has(name) for table in tables):
                joined[name] = _absent(name, len(joined["time"]))
                continue
            columns = [getattr(table, name) for table in tables]
            if plural := _CODED.get(name):
                joined[plural] = tuple(dict.fromkeys(n for table in tables for n in getattr(table, plural)))
                codes = {label: code for code, label in enumerate(joined[plural])}
                for i, table in enumerate(tables):
                    columns[i] = np.array([*(codes[n] for n in getattr(table, plural)), -1])[columns[i]]
            joined[name] = np.concatenate([np.empty(0, default.dtype), *columns], dtype=default.dtype)
        return cls(**joined)

    def has(self, name: str) -> bool:
        """Whether an optional column was given."""
        return name in self._given

    @cached_property
    def _given(self) -> dict[str, None]:
        return dict.fromkeys(name for name in _OPTIONAL if getattr(self, name).strides != (0,))

    def optional(self) -> dict[str, Any]:
        """The optional columns that were given, but for those that only placing needs."""
        return {name: getattr(self, name) for name in self._given if name not in AS_STATED}

    def compact(self) -> "Readings":
        """A copy in which the columns that say nothing take no memory, and cannot be written."""
        wide = {name: getattr(self, name) for name in ("time", "value", "x", "y", "source", "line")}
        empty = [name for name, column in wide.items() if np.array_equal(column, _absent(name, len(self)), True)]
        return replace(self, **{name: _absent(name, len(self)) for name in empty})

    def at_moment(self, time: float) -> "Readings":
        """A copy with this time, and room for values. It takes a tenth of the time of ``dataclasses.replace``."""
        times, values = np.empty(len(self.time)), np.empty(len(self.time))
        times.fill(time)
        values.fill(np.nan)
        own = vars(self).copy()
        own["time"], own["value"], own["_given"] = times, values, self._given
        object.__setattr__(copy := object.__new__(Readings), "__dict__", own)
        return copy

    def without(self, *names: str) -> "Readings":
        """A copy that lacks these optional columns."""
        return replace(self, **{name: _absent(name, len(self)) for name in names})

    def at(self, place: Place, rows: Any = ...) -> "Readings":
        """A copy in which the x and y of these rows are said to be of ``place``."""
        if not place and not self.has("place"):
            return self
        codes = self.place.copy()
        codes[rows] = len(self.places) if place else -1
        return replace(self, place=codes, places=(*self.places, place) if place else self.places)

    def given_places(self) -> list[Floats]:
        """The optional columns that say where a reading lies."""
        return [getattr(self, name) for name in self._given if name in ("z", "extent_x", "extent_y")]

    def __reduce__(self) -> tuple[Any, ...]:
        """Columns that are absent stay so on other ranks."""
        absent = {"_given", *_OPTIONAL.keys() - self._given.keys()}
        return _restored, ({name: value for name, value in vars(self).items() if name not in absent},)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Readings":
        """The readings picked by a slice, a mask or indices."""
        columns = {name: getattr(self, name)[rows] for name in _DEFAULTS}
        for name in _OPTIONAL:
            columns[name] = getattr(self, name)[rows] if self.has(name) else _absent(name, len(columns["time"]))
        return replace(self, **columns)

    def with_fate(self, rows: Any, fate: Fate) -> "Readings":
        """A copy in which those of ``rows`` that were still to be used or scored have this fate."""
        picked = np.zeros(len(self), dtype=bool)
        picked[rows] = True
        return replace(self, fate=np.where(picked & (self.fate <= Fate.WITHHELD), np.int8(fate), self.fate))

    def fates(self) -> dict[str, int]:
        """How many readings have each fate that any has."""
        return {Fate(fate).name.lower(): count for fate, count in enumerate(np.bincount(self.fate).tolist()) if count}

    def where(self, row: int) -> str:
        """The place to name in a message about one reading."""
        if self.source[row] < 0:
            return f"reading {row}"
        file = self.sources[self.source[row]]
        return f"{file}, line {self.line[row]}" if self.line[row] else file


def _restored(parts: dict[str, Any]) -> Readings:
    return Readings(**{**{name: _absent(name, len(parts["time"])) for name in _OPTIONAL}, **parts})
