"""Writing result.nc from a run's history and final members, a bounded slab at a time.

The file holds nothing of the machine, the ranks or the clock, and its variables are laid down in a fixed order:
so equal runs give equal bytes.
"""

import json
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from pda.io.files import atomic, open_hdf5
from pda.numerics.arrays import Floats
from pda.storage.attributes import field_of
from pda.storage.dataset import Dataset
from pda.storage.header import Header
from pda.storage.history import LISTS, TABLES, Piece, checksum_of
from pda.storage.slabs import moved, slabs

FORMAT_VERSION = 1
_ALWAYS = ("diagnostics", "forecast", "analysis", "observations")  # groups that a result has even when empty
_OF_EVERY_READING = {"value", "error", "reading_time", "reading_x", "reading_y", "crps", "rank"} | {
    f"{stage}_{moment}" for stage in ("forecast", "analysis") for moment in ("mean", "spread")
}

Slab = tuple[str, tuple[slice, ...], Floats]
"""A field of the final members, where in it (member first) these values go, and the values."""

Groups: TypeAlias = Mapping[str, Mapping[str, tuple[Any, Any, Mapping[str, Any]]]]
"""Whole groups: each variable's dimensions, values, and attributes beyond the usual ones."""


@dataclass
class _Table:
    """``spans`` has the first row and the number of rows of each run of cycles, and ``filled`` each column's rows."""

    rows: int = 0
    spans: dict[tuple[int, int], tuple[int, int]] = field(default_factory=dict)
    types: dict[str, Any] = field(default_factory=dict)
    filled: dict[str, int] = field(default_factory=dict)
    targets: list[tuple[str, Any]] = field(default_factory=list)


def write_result(
    path: Path,
    header: Header,
    pieces: list[Piece],
    weights: Floats | None = None,
    members: Iterable[Slab] = (),
    groups: Groups | None = None,
) -> None:
    """Without ``weights`` the file has no group ``ensemble``."""
    import h5netcdf
    import h5py

    tables = _survey(pieces, header)
    with atomic(path) as sink, h5py.File(sink, "w", track_order=True) as stored, h5netcdf.File(stored, "w") as file:
        dataset = Dataset(file, stored, header, FORMAT_VERSION)
        _add_times(dataset, "/", "time", tables["diagnostics"])
        if tables["analysis"].rows != tables["diagnostics"].rows:
            _add_times(dataset, "/", "field_time", tables["analysis"])
        dataset.add_grids("/", header.facts["fields"])
        if weights is not None or "weight" in tables["diagnostics"].types:
            dataset.add_dimension("/", "member", header.facts["members"] if weights is None else len(weights))
        for name, table in tables.items():
            if table.rows or name in _ALWAYS:
                _add_table(dataset, name, table)
        for piece in pieces:
            _copy(piece, tables)
        columns = [variable for table in tables.values() for _, variable in table.targets]
        file.attrs["checksums"] = json.dumps({column.name: checksum_of(column) for column in columns})
        for name, variables in (groups or {}).items():
            _add_group(dataset, name, variables)
        if weights is not None:
            _add_members(dataset, weights, members)


def damage_in(path: Path) -> str | None:
    """Words for a variable of a result's record that is not as it was written. Results of releases cannot tell."""
    with open_hdf5(path) as file:
        try:
            for name, checksum in json.loads(file.attrs.get("checksums", "{}")).items():
                if name not in file or checksum_of(file[name]) != checksum:
                    return f"its variable {name[1:]} is not as it was written"
        except (ValueError, AttributeError):
            return "its checksums cannot be read"
    return None


def time_name(group: Any, table: str) -> str | None:
    """The name of a stored table's times."""
    return next((name for name in ("time", "field_time", f"{table}_time") if name in group), None)


def _survey(pieces: list[Piece], header: Header) -> dict[str, _Table]:
    tables = {name: _Table() for name in TABLES}
    for piece in (piece for piece in pieces if piece.part == 0):
        with open_hdf5(piece.path) as file:
            for name, table in tables.items():
                if f"{name}/cycle" not in file or not (count := _rows_of(file[name]["cycle"], piece)):
                    continue
                table.spans[piece.first, piece.last] = (table.rows, count)
                table.rows += count
                times = time_name(file[name], name)
                for key, dataset in file[name].items():
                    if not (key == times or dataset.is_scale or key in header.arrays or dataset.dtype.kind == "O"):
                        table.types[key] = dataset.dtype
                        table.filled[key] = table.filled.get(key, 0) + count
    return tables


def _rows_of(cycles: Any, piece: Piece) -> int:
    """An earlier result ends with rows that are made again: those of later cycles, and then those of none."""
    count = len(cycles)
    if piece.first == piece.last or not count or 0 <= cycles[count - 1] < piece.last:
        return count
    return bisect_left(range(count), True, key=lambda row: not 0 <= cycles[row] < piece.last)


def _add_times(dataset: Dataset, group: str, name: str, table: _Table) -> None:
    dataset.add_dimension(group, name, table.rows)
    table.targets.append(("time", dataset.add_empty(group, name, (name,), np.dtype(float), like="time")))


def _add_table(dataset: Dataset, name: str, table: _Table) -> None:
    """A table's group with its variables, still empty."""
    facts = dataset.header.facts
    if name in LISTS:
        dataset.add_dimension(name, along := LISTS[name], table.rows)
    else:
        along = next((axis for axis in ("time", "field_time") if dataset.size(axis) == table.rows), f"{name}_time")
        _add_times(dataset, name, along, table)
    for kind, labels in facts["names"].items() if name == "observations" else ():
        dataset.add(name, f"{kind}_name", (f"{kind}_number",), np.array(labels, dtype=object))
    fields = {key: found[0] for key in sorted(table.types) if (found := field_of(key, facts, name))}
    dataset.add_grids(name, fields.values())
    for key, kind in sorted(table.types.items()):
        others = facts["fields"][fields[key]]["dimensions"] if key in fields else ["member"] * (key == "weight")
        whole_or_absent = key in fields or (name == "observations" and key in _OF_EVERY_READING)
        has_gaps = not whole_or_absent or table.filled[key] < table.rows  # alike however the pieces were cut
        table.targets.append((key, dataset.add_empty(name, key, (along, *others), kind, has_gaps)))


def _copy(piece: Piece, tables: dict[str, _Table]) -> None:
    with open_hdf5(piece.path) as file:
        for name, table in tables.items():
            first, count = table.spans.get((piece.first, piece.last), (0, 0))
            group = file.get(name)
            for key, variable in table.targets if count and group is not None else ():
                source = group.get(time_name(group, name) if key == "time" else key)
                if source is None or (piece.part and "corner" not in source.attrs):
                    continue
                corner = [first, *source.attrs.get("corner", [0] * (source.ndim - 1))]
                for cuts in slabs((count, *source.shape[1:])):
                    variable[moved(cuts, corner)] = source[cuts]


def _add_group(dataset: Dataset, group: str, variables: Mapping[str, tuple[Any, Any, Mapping[str, Any]]]) -> None:
    facts = dataset.header.facts
    dataset.add_grids(group, (found[0] for name in variables if (found := field_of(name, facts, group))))
    for name, (dimensions, values, attributes) in variables.items():
        dataset.add(group, name, tuple(dimensions), np.asarray(values), attributes)


def _add_members(dataset: Dataset, weights: Floats, members: Iterable[Slab]) -> None:
    facts = dataset.header.facts
    dataset.add_grids("ensemble", facts["state_fields"])
    dataset.add("ensemble", "weight", ("member",), weights)
    variables = {
        name: dataset.add_empty("ensemble", name, ("member", *facts["fields"][name]["dimensions"]), np.dtype(float))
        for name in facts["state_fields"]
    }
    for name, cuts, values in members:
        variables[name][cuts] = values
