"""A table of reaches, each with the reach that it flows into, as the edges of a network.

A reach's value is that at its downstream end, so the edge to the next reach is as long as that next one.
"""

import logging
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.variables import Variables, is_netcdf, open_variables, variables_of
from pda.io.projections import could_be_degrees
from pda.io.tables.header import ANGLES, Expected, fold, split_unit
from pda.io.tables.numbers import Numbers, number_in
from pda.io.tables.sheets import table_text
from pda.io.tables.spelling import label_of, library_of
from pda.io.tables.table import Column, Table, read_table
from pda.io.units import factor
from pda.numerics.arrays import Floats, Ints

log = logging.getLogger("pda")

#: The usual headings of each column, in any case and spacing.
HEADINGS = {
    "reach": ("reach", "reach id", "comid", "link", "hyriv id", "segid", "seg id", "segment", "feature id")
    + ("id", "from"),
    "to": ("to", "flows to", "downstream", "downstream id", "to id", "to reach", "next", "tocomid", "next down")
    + ("nextdownid", "downsegid", "tosegment"),
    "length": ("length", "length m", "length km", "lengthkm", "seg length", "reach length"),
    "x": ("x", "x m", "x km", "easting"),
    "y": ("y", "y m", "y km", "northing"),
}
_NO_REACH = re.compile(r"|0|-\d+|-+|nan|n/?a|#n/a|none|null|outlet")


@dataclass
class Reaches:
    """What a Network takes."""

    edges: Ints
    lengths: Floats | None
    names: list[str]
    coordinates: Floats | None = None
    spherical: bool = False
    xy_units: str = ""


@dataclass
class _Columns:
    """By role. ``lines`` are the rows' in a table, and None in netCDF."""

    path: str
    lines: Ints | None
    headings: dict[str, str] = field(default_factory=dict)
    words: dict[str, list[str]] = field(default_factory=dict)
    numbers: dict[str, Floats] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def refuse(self, row: int, reason: str) -> InputError:
        where = f"entry {row} from 0" if self.lines is None else f"line {self.lines[row]}"
        return InputError(f"{self.path}, {where}: {reason}")


def name_key(name: Any) -> str:
    """The same for the spellings of one name: 012, 12.0 and 12, or A1 and a1."""
    if (text := str(name).strip()).isascii() and text.isdigit():
        return text.lstrip("0") or "0"
    for mark in ".,":
        if (number := number_in(text, mark)) is not None and number.is_integer() and "e" not in text.lower():
            return str(int(number))
    return text.casefold()


def read_reaches(file: Any, columns: dict[str, str | None], outlets: Iterable[Any], key: str | None) -> Reaches:
    """``columns`` has the heading of each role, None for the usual ones, and "" for none."""
    if columns["to"] == "":
        raise InputError("the table must say where each reach flows; name that column.", f"{key}.to" if key else "to")
    file = os.fspath(file) if isinstance(file, os.PathLike) else file
    if library_of(file) == "xarray":
        found = _of_netcdf(variables_of(file, label_of(file)), columns, key)
    elif not library_of(file) and is_netcdf(file):
        with open_variables(file) as variables:
            found = _of_netcdf(variables, columns, key)
    else:
        found = _of_table(file, columns, key)
    if "length" not in found.numbers and "x" not in found.numbers:
        raise InputError(f"{found.path} has neither lengths nor coordinates. Name the column of lengths.", key)
    if "y" in found.numbers and "x" not in found.numbers:
        raise InputError(f"{found.path} has a y, {found.headings['y']!r}, but no x. Name its column.", key)
    firsts, edges, names = _joined(found, set(map(name_key, outlets)))
    reaches = Reaches(edges, None, names)
    if "x" in found.numbers:
        _place(reaches, found, firsts)
    if "length" in found.numbers:
        lengths = found.numbers["length"]
        if (wrong := ~(lengths >= 0)).any():
            row = int(wrong.argmax())
            has = "no length" if np.isnan(lengths[row]) else f"the length {lengths[row]:g}"
            raise found.refuse(row, f"this reach has {has}. Give it one that is not negative.")
        scale = factor(found.units["length"], "m") if reaches.spherical and found.units["length"] else None
        reaches.lengths = lengths[firsts][edges[:, 1]] * (scale or 1)
    return reaches


def _wanted(columns: dict[str, str | None]) -> dict[str, Sequence[str]]:
    given = {role: name for role, name in columns.items() if name is not None}
    usual = {role: (*names, *ANGLES.get(role, ())) for role, names in HEADINGS.items()}
    return {role: [given[role]] if role in given else usual[role] for role in HEADINGS if given.get(role) != ""}


def _of_table(file: Any, columns: dict[str, str | None], key: str | None) -> _Columns:
    notes: list[str] = []
    wanted, path = _wanted(columns), label_of(file)
    text, separator = table_text(file, notes, None, None, None, key or "")
    table = read_table(text, path, separator, Expected([name for each in wanted.values() for name in each]), notes)
    for note in notes:
        log.info(note)
    if not len(table.lines):
        raise InputError(f"{path} has a header (line {table.header_line}) but no reaches below it.", key)
    picked = {role: each for role in wanted if (each := _column(table, role, wanted[role], columns, key)) is not None}
    numeric = {role: each for role, each in picked.items() if role not in ("reach", "to")}
    found, reader = _Columns(path, table.lines), Numbers(numeric.values(), table.separator, None)
    for role, column in picked.items():
        found.headings[role] = column.heading
        if role in numeric:
            try:
                found.numbers[role], found.units[role] = reader.read(column), _unit(column.heading, column.below)
            except InputError as error:  # its advice is of keys that only readings have
                raise InputError(re.sub(r" (Mend it|Set decimal).*", " Mend it.", error.message)) from None
        else:
            found.words[role] = [cell.strip() for cells in column for cell in cells]
    return found


def _column(table: Table, role: str, names: Sequence[str], given: dict[str, Any], key: str | None) -> Column | None:
    if (column := table.find(*names)) is None and (given.get(role) or role == "to"):
        mend = "" if given.get(role) else 'Name the one that says where each reach flows: to = "...".'
        raise table.lacks(names[0], f"{key}.{role}" if key else role, mend)
    return column


def _unit(heading: str, below: str = "") -> str:
    ending = re.search(r"(?:^length| )(km|m|ft|mi)$", fold(heading))
    stated = split_unit(heading)[1] or below.strip("()[] ") or (ending[1] if ending else "")
    return stated if stated and factor(stated, "m") else ""


def _of_netcdf(variables: Variables, columns: dict[str, str | None], key: str | None) -> _Columns:
    every, found = variables.every, _Columns(str(variables.path), None)
    by_fold, along = {fold(name): name for name in every}, None
    for role, names in sorted(_wanted(columns).items(), key=lambda each: each[0] != "to"):
        known = [name if name in every else by_fold[fold(name)] for name in names if fold(name) in by_fold]
        fitting = [name for name in known if every[name].dims and along in (None, every[name].dims[0])]
        if not fitting and (columns.get(role) or role == "to"):
            lacks = f"{found.path} has no variable {names[0]!r} along its reaches"
            raise InputError(f"{lacks}. Name one of {', '.join(list(every)[:40])}.", f"{key}.{role}" if key else role)
        for name in fitting[:1]:
            own, found.headings[role], along = every[name], name, every[name].dims[0]
            values = own.labels()[1] if role in ("reach", "to") else variables[name].read()
            if values.ndim != 1 or not len(values):
                raise InputError(f"{own.what} has the shape {own.shape}, and not one entry for each reach.", key)
            if role in ("reach", "to"):
                found.words[role] = values.tolist()
            else:
                found.numbers[role], found.units[role] = values, _unit(name, own.text("units"))
    return found


def _joined(found: _Columns, outlets: set[str]) -> tuple[Ints, Ints, list[str]]:
    """The first row of each reach, the edges, and the names. A reach that divides has a row for each way."""
    targets, numbered = found.words["to"], "reach" not in found.words
    names = [str(row + 1) for row in range(len(targets))] if numbered else found.words["reach"]
    nodes: dict[str, int] = {}
    own = np.array([nodes.setdefault(name_key(name), len(nodes)) for name in names])
    if "" in nodes:
        raise found.refuse(int(np.argmax(own == nodes[""])), "this reach has no name. Give it one, or delete the row.")
    firsts = np.unique(own, return_index=True)[1]
    ahead = np.array([nodes.get(name_key(target), -1) for target in targets])
    for row in np.flatnonzero(ahead < 0).tolist():
        target = name_key(targets[row])
        if numbered and target != "0" and target not in outlets:
            raise found.refuse(
                row,
                f"{found.headings['to']!r} is {targets[row][:60]!r}. No column names the reaches, so they count from 1 "
                f'to {len(names)}, and 0 is an outlet. Mend it, or name their column: reach = "...".',
            )
        if not (_NO_REACH.fullmatch(target) or target in outlets):
            raise found.refuse(
                row,
                f"reach {names[row][:60]!r} flows to {targets[row][:60]!r}, which does not exist: no row has it under "
                f"{found.headings['reach']!r}. Add that reach; or, if this is an outlet, leave the cell empty or list "
                "it under `outlets`.",
            )
    for role, values in found.numbers.items():
        first = values[firsts[own]]
        if (differs := (values != first) & ~(np.isnan(values) & np.isnan(first))).any():
            row = int(differs.argmax())
            raise found.refuse(
                row,
                f"reach {names[row][:60]!r} is listed again, with another {found.headings[role]!r}. Only a reach that "
                f"divides has several rows, which differ in {found.headings['to']!r} alone.",
            )
    edges = np.column_stack([own, ahead])[(ahead >= 0) & (ahead != own)]
    return firsts, edges, [names[row] for row in firsts.tolist()]


def _place(reaches: Reaches, found: _Columns, firsts: Ints) -> None:
    axes = [found.numbers[axis] for axis in "xy" if axis in found.numbers]
    if (lacking := np.isnan(axes).any(axis=0)).any():
        raise found.refuse(int(lacking.argmax()), 'this reach lacks a coordinate. Give it one, or set x and y to "".')
    angles = [set(fold(split_unit(found.headings.get(axis, ""))[0]).split()) & set(ANGLES[axis]) for axis in "xy"]
    if any(angles) and not all(angles):
        raise InputError(f'{found.path} has only one of a longitude and a latitude. Name both, or set x and y to "".')
    if all(angles) and not could_be_degrees(*axes):
        raise InputError(f"{found.path}: {found.headings['x']!r} and {found.headings['y']!r} are not degrees.")
    if len(axes) == 2 and all(units := (found.units["y"], found.units["x"])):
        axes[1] = axes[1] * (factor(*units) or 1)
    reaches.coordinates, reaches.spherical = np.column_stack(axes)[firsts], all(angles)
    reaches.xy_units = "" if reaches.spherical else found.units["x"]
