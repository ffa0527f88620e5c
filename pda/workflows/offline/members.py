"""Member files as rows of a state, and rows back into copies of those files, a slab at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from pda.errors import InputError, some_of
from pda.io.netcdf.axes import in_degrees, on_rotated_pole, records_of, spread_over
from pda.io.netcdf.description import describe
from pda.io.netcdf.variables import Variable, Variables
from pda.io.projections import DEGREES, could_be_degrees, is_rotated
from pda.io.quantity import Conversion, Quantity, lone_markers, reconcile
from pda.io.units import factor
from pda.numerics.arrays import Bools, Floats
from pda.observations.readings import Readings
from pda.state.cf import Placer
from pda.state.cf.coordinates import Kind
from pda.state.fields import Field
from pda.workflows.offline.networks import NetworkPlacer
from pda.workflows.offline.rows import Rows
from pda.workflows.offline.settings import MemberSettings
from pda.workflows.offline.sources import Member
from pda.workflows.offline.stacks import Part, Stack, stacks_of

_SLAB = 2**20  # values that are read or written at once, unless one level or one chunk of the file has more

LARGEST = 1e19  # past it, a number is a fill value that is not declared
Gaps = dict[str, Counter[str]]


class MemberFiles:
    """The state that the first member's file defines. ``readings`` say which variables and coordinates are wanted.

    ``active`` is False at the cells that are masked in any file read so far. ``times`` has the time variables of
    the variables' records, by dimension. ``gaps`` counts the cells that each file read so far lacks, by variable.
    ``notes`` are for the user, and ``placing`` are the variables that say where cells lie. The state is in the first
    member's units.
    """

    def __init__(self, first: Member, settings: MemberSettings, readings: Readings, needs_heights: bool) -> None:
        self.first, self._settings = first, settings
        self.notes: list[str] = []
        self.times: dict[str, Variable] = {}
        self.gaps: Gaps = {}
        with first.open() as variables:
            named, prefer = (settings.x, settings.y, settings.z), _suited_kind(readings, variables)
            given = (variables, *named, settings.spherical, "members", prefer, settings.crs)
            placer = NetworkPlacer(settings.network, *given) if settings.network else Placer(*given)
            self.stacks = stacks_of(placer, settings, readings.variables, needs_heights, self.notes)
            if isinstance(placer, NetworkPlacer):
                placer.refuse_unused()
            self.placing = placer.fixed | placer.heights
            if settings.crs and not any(
                s.parts[0].placed.grid and s.parts[0].placed.grid.crs == settings.crs for s in self.stacks
            ):
                raise InputError(f"{first} has no x and y that this could be the system of; remove it.", "members.crs")
            self._quantities = {stack.variable: describe(variables, stack.variable) for stack in self.stacks}
            self._mappings = _mappings(variables)
            self.size = self.stacks[-1].parts[-1].columns.stop
            self.active: Bools = np.ones(self.size, dtype=bool)
            self._fixed = {
                name: (variables[name].read(), variables[name].text("units")) for name in sorted(placer.fixed)
            }
            loose = set(placer.heights - placer.fixed)
            for stack in self.stacks:
                self._forbid(stack, variables)
                if (records := records_of(stack.variable, variables)) and (time := records[1]):
                    self.times[records[0]] = replace(time, stored=time.raw())
                    loose.update(name for name, each in variables.items() if each is time)
            self._allowed = self.active.copy() if not self.active.all() else np.broadcast_to(True, self.size)
            self._loose = {name: _glance(variables[name]) for name in sorted(loose)}

    def _forbid(self, stack: Stack, variables: Variables) -> None:
        """Mask the cells that have no place, and those that members.mask rules out."""
        given = self._settings.mask
        name = given.get(stack.variable) if isinstance(given, dict) else given
        if name and stack.sizes and not variables[name].long_dims.items() <= stack.sizes.items():
            mend = f'Give a mask for each variable: mask = {{ {stack.variable} = "..." }}.'
            raise InputError(
                f"{name!r} does not lie along the dimensions of {stack.variable!r}. {mend}", "members.mask"
            )
        for part in stack.parts:
            active = self.active[part.columns].reshape(part.placed.shape)
            active &= part.placed.placed
            if name and stack.sizes:
                sizes = {dim: variables[name].long_dims.get(dim, 1) for dim in part.placed.sizes}
                active &= np.nan_to_num(spread_over(variables[name], sizes, part.picked)) != 0

    def fields(self) -> list[Field]:
        fields = []
        for stack in self.stacks:
            units = self._quantities[stack.variable].units
            lower, upper = self._settings.lower.get(stack.variable), self._settings.upper.get(stack.variable)
            for part in stack.parts:
                grid, active = part.placed.grid, self.active[part.columns]
                mask = None if active.all() else active.reshape(grid.shape if grid else -1)
                fields.append(Field(part.name, grid, prod(part.placed.shape), units, lower, upper, mask))
        return fields

    def read(self, member: Member, rows: Rows | None, row: int) -> None:
        """Fill one of ``rows``, with 0 where the file has no value, and mask those cells."""
        with member.open() as variables:
            self._compare(variables)
            conversions, gaps = self._conversions(variables), self.gaps.setdefault(str(member), Counter())
            self.notes += [conversion.note for conversion in conversions.values() if conversion.note]
            for name, variable, part, picked, columns in self._slabs(variables):
                values, active = part.placed.read(variable, picked).ravel(), self.active[columns]
                values = conversions[name].values(self._unmarked(values, name, self._allowed[columns]))
                missing = np.isnan(values)
                gaps[name] += int(np.count_nonzero(missing & self._allowed[columns]))
                values[missing | ~self._allowed[columns]] = 0
                if not np.abs(values).max() < LARGEST:
                    reason = "holds a value past 1e19. If that marks a masked cell, give the variable a _FillValue"
                    raise InputError(f"{variable.what} {reason}, or set members.mask.")
                active &= ~missing
                if rows is not None:
                    rows[row, columns] = values

    def fill(self, variables: Variables, state: Callable[[slice], Floats]) -> int:
        """Overwrite a member's unmasked values with those of a state. Returns how many were clipped."""
        conversions, clipped = self._conversions(variables), 0
        for name, variable, part, picked, columns in self._slabs(variables):
            values = np.where(self.active[columns], conversions[name].back(state(columns)), np.nan)
            shape = (-1, *part.placed.shape[1:]) if part.placed.sizes else ()
            clipped += part.placed.write(variable, picked, values.reshape(shape))
        return clipped

    def _conversions(self, variables: Variables) -> dict[str, Conversion]:
        return {name: reconcile(describe(variables, name), first) for name, first in self._quantities.items()}

    def _unmarked(self, values: Floats, name: str, allowed: Bools) -> Floats:
        """With NaN for a number such as -9999 that the file does not declare, if no other value comes near it."""
        markers = lone_markers(values[allowed])
        self.notes += [
            f"{name!r} holds {each:g}, which was taken for no value. Give it a _FillValue." for each in markers
        ]
        return Quantity(name, missing=markers).known(values)

    def uneven_gaps(self, gaps: Gaps) -> list[str]:
        """Notes that name the members, of all in ``gaps``, that lack cells which others have. ``active`` is final."""
        notes = []
        for stack in self.stacks:
            name, columns = stack.variable, slice(stack.parts[0].columns.start, stack.parts[-1].columns.stop)
            cells, lacking = np.count_nonzero(self._allowed[columns]), {path: gaps[path][name] for path in gaps}
            fewest, masked = min(lacking.values()), cells - np.count_nonzero(self.active[columns])
            if masked == fewest:
                continue
            worst = sorted([path for path in lacking if lacking[path] > fewest] or lacking, key=lambda p: -lacking[p])
            if lacking[worst[0]] == cells:
                raise InputError(f"{worst[0]} has no value of {name!r} at all. Mend that member, or leave it out.")
            files = some_of([f"{path} ({lacking[path]:,})" for path in worst], 5)
            notes.append(
                f"{name!r} is NaN or a fill value at cells where other members have a value, in {files}. "
                f"So {masked:,} of its {cells:,} cells are analysed in no member, and readings there are skipped. "
                "If a member blew up, mend it or leave it out."
            )
        return notes

    def _slabs(self, variables: Variables) -> Iterator[tuple[str, Variable, Part, dict[str, Any], slice]]:
        """Each run of the state's columns, with what to pick of which variable for it."""
        for stack in self.stacks:
            variable = variables[stack.variable]
            if set(variable.dims) != set(stack.sizes) and len(variable.dims) == len(stack.sizes):
                variable = replace(variable, dims=tuple(stack.sizes))
            if dict(zip(variable.dims, variable.shape, strict=True)) != stack.sizes:
                shapes = f"{variable.shape} in {variables.path}, {tuple(stack.sizes.values())} in {self.first}"
                raise InputError(f"{stack.variable!r} has the shape {shapes}.")
            for part in stack.parts:
                if not part.placed.sizes:
                    yield stack.variable, variable, part, part.picked, part.columns
                    continue
                (dim, count), each = next(iter(part.placed.sizes.items())), prod(part.placed.shape[1:])
                chunks = getattr(variable.stored, "chunks", None)
                chunk = chunks[variable.dims.index(dim)] if chunks else 1
                chunk = chunk if chunk * each <= 8 * _SLAB else 1
                step, start = max(_SLAB // (each * chunk), 1) * chunk, part.columns.start
                for first in range(0, count, step):
                    last = min(first + step, count)
                    columns = slice(start + first * each, start + last * each)
                    yield stack.variable, variable, part, part.picked | {dim: slice(first, last)}, columns

    def _compare(self, variables: Variables) -> None:
        def refusal(name: str) -> InputError:
            return InputError(f"{name!r} differs between {variables.path} and {self.first}; members must share a grid.")

        for name in self._mappings.keys() & (mappings := _mappings(variables)).keys():
            if mappings[name] != self._mappings[name]:
                raise refusal(name)
        for name, (expected, units) in self._fixed.items():
            values, own = variables[name].read(), variables[name].text("units")
            values = values if own == units else values * (factor(own, units) or 1.0)
            if values.shape == expected.shape and in_degrees(name, variables[name], "x"):
                values = values - 360 * np.nan_to_num(np.round((values - expected) / 360))
            if values.shape != expected.shape or not np.allclose(values, expected, 1e-6, 0, equal_nan=True):
                raise refusal(name)
        for name, expected_glance in self._loose.items():
            if name in variables and _glance(variables[name]) != expected_glance:
                self.notes.append(f"{name!r} differs between the members. That of {self.first} is used for all.")


def _suited_kind(readings: Readings, variables: Variables) -> Kind | None:
    """The kind of the members' coordinates that the readings' places can be brought to, if they tell."""
    systems = {readings.places[code].crs for code in np.unique(readings.place) if code >= 0}
    if systems and all(map(is_rotated, systems)):
        return "rotated" if any(on_rotated_pole(name, each) for name, each in variables.items()) else "degrees"
    if DEGREES in systems or (any(systems) and not _mappings(variables)):
        return "degrees"
    if systems or not could_be_degrees(readings.x, readings.y):
        return "lengths"
    return "degrees" if readings.has("longitude") else None


def _mappings(variables: Variables) -> dict[str, dict[str, str]]:
    """The numbers of each grid mapping."""
    every = variables.every.items()
    return {
        name: {key: str(np.ravel(value).astype("f4")) for key, value in each.attrs.items() if _is_number(key, value)}
        for name, each in every
        if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & each.attrs.keys()
    }


def _is_number(key: str, value: Any) -> bool:
    return not key.startswith("_") and np.asarray(value).dtype.kind in "fiu"


def _glance(variable: Variable) -> tuple[str, bytes]:
    """Enough of a variable to notice that another member's is different: its units, and its middle level."""
    at = tuple(size // 2 for size in variable.shape[:-2])
    return variable.text("units"), variable.read(at or ...).tobytes()
