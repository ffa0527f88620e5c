"""What a run has recorded so far: tables that only grow, kept in pieces that are never changed.

A table is a group of result.nc. Each row has the ``cycle`` that added it, or -1 if it was added at the end. Rows
gather in memory and go to disk as a piece at each checkpoint, and when they grow large or old; so a kill can harm
nothing already written. The large tables are dealt to different groups of ranks, which write at the same time; where
a member spans ranks, each part of the state writes pieces of its own.
"""

import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import repeat
from operator import is_
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from pda.io.files import atomic, open_hdf5, writing
from pda.numerics.arrays import Floats
from pda.parallel.groups import Ranks
from pda.storage.folder import Folder
from pda.storage.scattered import Boxes, Scattered, arriving
from pda.storage.slabs import slabs

Tables: TypeAlias = dict[str, dict[str, Floats]]
TABLES = ("diagnostics", "forecast", "analysis", "smoothed", "truth", "observations", "forcing", "leads", "exceedances")
#: Tables with any number of rows a cycle, and their dimensions.
LISTS = {"observations": "reading", "leads": "hindcast", "exceedances": "exceedance"}
_LARGE_ROW = 2**14  # values; larger rows are written one by one, and never copied
_KEEPERS = {"forecast": 1, "analysis": 2}  # the group that keeps a table, if not the first


class History:
    """``corners`` gives, for each variable that is a part of a field, where that part begins.

    This rank takes rows for the tables that it ``keeps``: its share of them if they go ``to_disk``, or else all.
    ``keepers`` has each table's group, or None for all. It has members, but for the truth's.
    """

    def __init__(
        self, ranks: Ranks, members: int, corners: Mapping[str, list[int]], first_cycle: int, to_disk: bool
    ) -> None:
        self._ranks, self._corners, self._first = ranks, corners, first_cycle
        groups = ranks.across
        dealt = {name: _KEEPERS.get(name, 0) % min(groups.size, members) for name in TABLES} | {
            "truth": groups.size - 1
        }
        self.keepers = {name: group if to_disk else None for name, group in dealt.items()}
        self.keeps = {name for name, group in self.keepers.items() if group in (None, groups.rank)}
        self._rows: dict[str, list[dict[str, Any]]] = {}
        self._scattered: dict[int, dict[str, list[Scattered]]] = {}
        self.size_in_bytes = 0

    def add(self, table: str, row: dict[str, Any], size_in_bytes: int = 1000) -> None:
        """One row; or, for a table in LISTS, columns of any number of rows."""
        self._rows.setdefault(table, []).append(row)
        self.size_in_bytes += size_in_bytes

    def add_scattered(self, table: str, keeper: int, row: dict[str, Scattered]) -> None:
        """More of the row that the ``keeper`` adds, which stays where it is until it is written. All groups call."""
        for name, array in row.items():
            self._scattered.setdefault(keeper, {}).setdefault(f"{table}/{name}", []).append(array)

    def tables(self) -> Tables:
        """The rows in memory as columns. A number that a cycle did not note is NaN, or 0 in a column of integers."""
        return {table: {name: self._column(table, name) for name in self._names(table)} for table in self._rows}

    def _names(self, table: str) -> list[str]:
        return sorted(set().union(*self._rows[table]))

    def _column(self, table: str, name: str) -> Floats:
        rows = self._rows[table]
        if table not in LISTS:
            return np.array([row.get(name, np.nan) for row in rows], None if name == "cycle" else float)
        parts: list[Any] = [row.get(name) for row in rows]
        if all(map(is_, parts, repeat(parts[0]))):  # as the stations of a twin are
            return np.tile(parts[0], len(rows)) if len(rows) > 1 else np.ascontiguousarray(parts[0])
        if any(map(is_, parts, repeat(None))):
            kind = next(part.dtype for part in parts if part is not None)
            gap = np.nan if kind.kind == "f" else 0
            parts = [row[name] if name in row else np.full(len(row["cycle"]), gap, kind) for row in rows]
        return np.concatenate(parts)

    def flush(self, folder: Folder, cycles: int) -> None:
        """Collective: write the rows in memory, which reach to ``cycles`` cycles."""
        world = self._ranks.world
        writers = world.combine(int(bool(self._rows)), int.__add__)
        with world.together(), arriving(self._scattered) as boxes:
            if self._rows:
                self._write(folder, cycles, writers, boxes)
        self._rows, self._scattered, self._first, self.size_in_bytes = {}, {}, cycles, 0

    def _write(self, folder: Folder, cycles: int, writers: int, boxes: Boxes) -> None:
        import h5py

        with writing(folder.history):
            folder.history.mkdir(exist_ok=True)
        part, group = self._ranks.within.rank, self._ranks.across.rank
        stem = f"{self._first:09d}-{cycles:09d}-{part}" + (f"-{group}" if group else "")
        with atomic(folder.history / f"{stem}.h5") as sink, h5py.File(sink, "w") as file:
            file.attrs["writers"] = writers
            for table in self._rows:
                for name in self._names(table):
                    self._write_column(file, table, name)
            _write_boxes(file, self._scattered.get(group, {}), boxes)
            for table in self._rows.keys() - {"forcing", *LISTS} if self._corners else ():
                for name in self._corners.keys() & file[table].keys():
                    file[table][name].attrs["corner"] = self._corners[name]

    def _write_column(self, file: Any, table: str, name: str) -> None:
        rows, checksum = self._rows[table], 0
        if table in LISTS or any(np.size(row.get(name, 0)) < _LARGE_ROW for row in rows):
            write_column(file, f"{table}/{name}", self._column(table, name))
            return
        dataset = file.create_dataset(f"{table}/{name}", (len(rows), *rows[0][name].shape), float)
        for number, row in enumerate(rows):
            dataset[number] = values = np.ascontiguousarray(row[name], float)
            checksum = zlib.crc32(values.data, checksum)
        dataset.attrs["checksum"] = checksum


def _write_boxes(file: Any, columns: Mapping[str, list[Scattered]], boxes: Boxes) -> None:
    datasets = {path: file.create_dataset(path, (len(rows), *rows[0].shape), float) for path, rows in columns.items()}
    checksums = dict.fromkeys(columns, 0)
    for path, row, (cuts, values) in boxes:
        datasets[path][(row, *cuts)] = values
        checksums[path] = zlib.crc32(values.data, checksums[path])
    for path, checksum in checksums.items():
        datasets[path].attrs["checksum"] = checksum


def write_column(file: Any, path: str, column: Floats) -> Any:
    """One of a single value, such as the readings' x where they have none, takes no room on the disk."""
    if column.size >= _LARGE_ROW and _is_constant(column):
        dataset = file.create_dataset(path, column.shape, column.dtype, fillvalue=column.flat[0])
    else:
        dataset = file.create_dataset(path, data=column)
    dataset.attrs["checksum"] = zlib.crc32(np.ascontiguousarray(column).data)
    return dataset


def _is_constant(column: Floats) -> bool:
    bits = column.reshape(-1).view(f"u{column.itemsize}")
    return bool(bits[0] == bits[-1] and (bits == bits[0]).all())


@dataclass(frozen=True, order=True)
class Piece:
    """A file with the rows of the cycles from ``first`` up to ``last``, for one part of the state and one group."""

    first: int
    last: int
    part: int
    path: Path
    group: int = 0


def pieces(folder: Folder) -> list[Piece]:
    found = []
    for path in folder.history.glob("[0-9]*-*-*.h5"):
        first, last, part, *group = map(int, path.stem.split("-"))
        found.append(Piece(first, last, part, path, *group))
    return sorted(found)


def rewind(folder: Folder, cycles: int) -> None:
    """Forget what was recorded after ``cycles`` cycles."""
    for piece in reversed(pieces(folder)):
        if piece.first >= cycles:
            piece.path.unlink()


def chain(folder: Folder, cycles: int) -> list[Piece]:
    """The pieces of a run that has done ``cycles`` cycles. Those before its pieces are in its last result.nc."""
    found = [piece for piece in pieces(folder) if piece.last <= cycles]
    earlier = found[0].first if found else cycles
    if earlier and folder.result.exists():
        found.insert(0, Piece(0, earlier, 0, folder.result))
    return found


def is_intact(piece: Any) -> bool:
    """Whether each column of an open piece has the checksum that it was written with."""
    columns = (column for table in piece.values() for column in table.values())
    return all(checksum_of(column) == column.attrs["checksum"] for column in columns)


def checksum_of(column: Any) -> int:
    return reduce(lambda total, cuts: zlib.crc32(column[cuts].data, total), slabs(column.shape), 0)


def is_whole(found: list[Piece], cycles: int) -> bool:
    """Whether the pieces reach to ``cycles`` cycles with no gap, and none that was written beside another is lost."""
    reached, counts = 0, Counter((piece.first, piece.last) for piece in found)
    for piece in found:
        with open_hdf5(piece.path) as file:
            if counts[piece.first, piece.last] < file.attrs.get("writers", 1):
                return False
        if piece.part == 0 and piece.first == reached:
            reached = piece.last
    return reached == cycles
