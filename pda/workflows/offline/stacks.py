"""The variables to update, as the fields of a state."""

import re
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from pda.errors import InputError, suggest
from pda.io.netcdf.axes import bounds_in, records_of
from pda.io.netcdf.variables import Variables
from pda.state.cf import Placed, Placer
from pda.workflows.offline.settings import MemberSettings


@dataclass(frozen=True, eq=False)
class Part:
    """The field ``name``: a variable at the indices ``picked`` of the dimensions that its grid does not have."""

    name: str
    placed: Placed
    picked: dict[str, int]
    columns: slice


@dataclass(frozen=True, eq=False)
class Stack:
    """A variable. It is one part, unless it has further dimensions, such as records in time or species.

    ``layers`` are its dimensions that are not horizontal, in the file's order; NAME_0, NAME_1, ... count through
    them. ``time`` is that of its records, and ``height`` that of its levels.
    """

    variable: str
    sizes: dict[str, int]
    parts: list[Part]
    layers: dict[str, int]
    time: str | None
    height: str | None

    @property
    def name(self) -> str:
        return field_name(self.variable)

    @property
    def order(self) -> np.ndarray:
        """For each layer, its place in the state: its part's number times the levels, plus its level."""
        stored = sorted(self.layers, key=lambda dim: dim == self.height)
        places = np.arange(prod(self.layers.values())).reshape([self.layers[dim] for dim in stored])
        return places.transpose([stored.index(dim) for dim in self.layers]).ravel()


def field_name(variable: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", variable)


def stacks_of(
    placer: Placer, settings: MemberSettings, observed: tuple[str, ...], needs_heights: bool, notes: list[str]
) -> list[Stack]:
    """Unless it ``needs_heights``, a variable whose levels cannot be placed is a pile of layers, with a note."""
    variables = placer.variables
    names = variables_to_update(variables, settings, observed)
    for key in ("lower", "upper", "x", "y", "z", "mask"):
        for name in given.keys() - names if isinstance(given := getattr(settings, key), dict) else ():
            raise InputError(f"{name!r} is not among the variables to update. {suggest(name, names)}", f"members.{key}")
    picks = {name: _record(name, variables, settings.record) for name in names}
    if settings.record is not None and not any(picks.values()):
        raise InputError(f"{variables.path} has no dimension of time; remove this.", "members.record")
    flat = [placer.place(name, picks[name], heights=False).grid for name in names]
    if len({grid.spherical for grid in flat if grid}) > 1:
        raise InputError("some are placed in degrees and some in lengths; set members.x.", "members.variables")
    stacks: list[Stack] = []
    for name, grid in zip(names, flat, strict=True):
        start = stacks[-1].parts[-1].columns.stop if stacks else 0
        try:  # beside variables that have places, one with none is not a column at some place
            stacks.append(_stack(name, placer, settings.record, start, bool(grid or not any(flat))))
        except InputError as error:
            if needs_heights or settings.z:
                raise
            notes.append(f"{error} The levels of {name!r} were given no heights.")
            stacks.append(_stack(name, placer, settings.record, start, False))
    if settings.z in ("PB", "PHB") and (departure := str(settings.z)[:-1]) in variables:
        notes.append(
            f'{settings.z} is only the base state of WRF. For the whole, set members.z = "{departure}+{settings.z}".'
        )
    if isinstance(settings.z, str) and settings.z and all(s.parts[0].placed.vertical != settings.z for s in stacks):
        raise InputError(f"{settings.z!r} does not lie along the levels of any variable to update.", "members.z")
    return stacks


def variables_to_update(variables: Variables, settings: MemberSettings, observed: tuple[str, ...]) -> list[str]:
    return list(dict.fromkeys(settings.variables or _default_variables(variables, observed)))


def values_of(name: str, variables: Variables, record: int | None) -> int:
    """How many values of the state a variable holds."""
    picked = {} if record is None else _record(name, variables, record)
    return prod(size for dim, size in variables[name].long_dims.items() if dim not in picked)


def _record(name: str, variables: Variables, record: int | None) -> dict[str, int]:
    """The record that the user asks for, or else the last, along the variable's dimension of time if it has one."""
    if (records := records_of(name, variables)) is None:
        return {}
    count = variables[name].shape[variables[name].dims.index(records[0])]
    if record is not None and not -count <= record < count:
        raise InputError(f"{name!r} has {count} record(s), counted from 0, or from -1 at the end.", "members.record")
    return {records[0]: (-1 if record is None else record) % max(count, 1)}


def _stack(name: str, placer: Placer, record: int | None, start: int, heights: bool) -> Stack:
    own, picked = placer.variables[name], _record(name, placer.variables, record)
    placed = placer.place(name, picked, heights)
    if placed.grid is None and record is None:
        picked = {}
        placed = placer.place(name, picked, heights=False)
    time = next((dim for dim in picked if dim in own.long_dims and record is None), None)
    height = next(iter(placed.sizes)) if placed.vertical else None
    layers = {dim: size for dim, size in own.long_dims.items() if dim in (time, height, *placed.further)}
    further = {dim: size for dim, size in layers.items() if dim != height}
    parts = []
    for number, indices in enumerate(product(*map(range, further.values()))):
        at = dict(zip(further, indices, strict=True))
        suffix = "".join(f"_{dim}{index}" for dim, index in at.items())
        suffix = f"_{number}" if at and not (time or height) else suffix  # such a part is a layer
        if time:
            placed = placer.place(name, {time: at[time]}, heights)
        columns = slice(start, start := start + prod(placed.shape))
        parts.append(Part(field_name(name + suffix), placed, picked | at, columns))
    return Stack(name, dict(zip(own.dims, own.shape, strict=True)), parts, layers, time, height)


def data_variables(variables: Variables) -> list[str]:
    """Those that are no coordinates."""
    coordinates = {word for variable in variables.values() for word in variable.text("coordinates").split()}
    coordinates |= bounds_in(variables)
    return [name for name, each in variables.items() if each.dims not in ((), (name,)) and name not in coordinates]


def _default_variables(variables: Variables, observed: tuple[str, ...]) -> list[str]:
    """Those that readings name, or else the file's only variable that is no coordinate."""
    by_case = {name.lower(): name for name in variables}
    named = []
    for label in observed:
        bare = re.sub(r"_\d+$", "", label)
        found = (label in variables and label, by_case.get(label.lower()), bare in variables and bare)
        named.append(next(filter(None, found), None) or by_case.get(bare.lower(), label))
    data = data_variables(variables)
    if not named and len(data) != 1:
        message = f"say which variables of {variables.path} to update. It has: {', '.join(data[:40])}."
        raise InputError(message, "members.variables")
    return named or data
