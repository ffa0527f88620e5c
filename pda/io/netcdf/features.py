"""CF's discrete sampling geometries: how a station's or a profile's variables line up with its samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.variables import Variable, Variables
from pda.numerics.arrays import Ints


@dataclass(frozen=True)
class Column:
    """An array with the names of its dimensions."""

    dims: tuple[str, ...]
    values: Any


class Features:
    """A file's orthogonal, incomplete or ragged arrays. ``sizes`` are those of its dimensions."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.sizes: dict[str, int] = {}
        for each in (*variables.values(), *variables.texts.values()):
            for dim, size in zip(self.dims(each), each.shape, strict=True):
                self.sizes[dim] = max(size, self.sizes.get(dim, 0))
        links = (self._link(each) for each in variables.values() if self.is_link(each))
        self._owners = {outer: (inner, owners) for outer, inner, owners in links}

    @staticmethod
    def dims(variable: Variable) -> tuple[str, ...]:
        """Plain HDF5 names no dimensions, so those of one size are taken for the same."""
        shape = variable.shape
        unnamed = (f"dimension {shape[:i].count(size) + 1} of size {size}" for i, size in enumerate(shape))
        return tuple(other if ":" in dim else dim for dim, other in zip(variable.dims, unnamed, strict=True))

    @staticmethod
    def is_link(variable: Variable) -> bool:
        """Whether it counts or indexes the samples of a ragged array."""
        return len(variable.dims) == 1 and bool({"instance_dimension", "sample_dimension"} & variable.attrs.keys())

    def column(self, variable: Variable, values: Any) -> Column:
        """A variable's ``values``, with NaN for the last records of an unlimited dimension if it lacks them."""
        dims = self.dims(variable)
        room = [(0, self.sizes.get(dim, size) - size) for dim, size in zip(dims, values.shape, strict=True)]
        return Column(dims, np.pad(values, room, constant_values=np.nan) if np.any(room) else values)

    def _link(self, link: Variable) -> tuple[str, str, Ints]:
        """The dimension of instances, that of their samples, and each sample's instance; -1 for unwritten room."""
        numbers, (own,) = self.column(link, link.read()).values, self.dims(link)
        if outer := link.text("instance_dimension"):
            owners = np.nan_to_num(numbers, nan=-1)
            if outer in self.sizes and owners.max(initial=-1) >= self.sizes[outer]:
                raise InputError(f"{link.what} holds {owners.max():g}, but counts {self.sizes[outer]} places from 0.")
            return outer, own, np.maximum(owners, -1).astype(int)
        inner, counts = link.text("sample_dimension"), np.nan_to_num(numbers)
        if counts.min(initial=0) < 0 or (spare := self.sizes.get(inner, 0) - counts.sum()) < 0:
            raise InputError(f"{link.what} has counts that are negative, or add up to more than {inner!r} holds.")
        return own, inner, np.repeat([*range(len(counts)), -1], np.append(counts, spare).astype(int))

    def _path(self, dims: tuple[str, ...], target: tuple[str, ...]) -> tuple[tuple[str, ...], list[Ints]] | None:
        """The dimensions among ``target`` that ``dims`` lead to, and the owners of each step on the way."""
        steps: list[Ints] = []
        while len(dims) == 1 and dims[0] not in target and dims[0] in self._owners and len(steps) < len(self._owners):
            inner, owners = self._owners[dims[0]]
            dims, steps = (inner,), [*steps, owners]
        return (dims, steps) if set(dims) <= set(target) else None

    def _long(self, dims: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dim for dim in dims if self.sizes[dim] != 1)

    def reached(self, dims: tuple[str, ...], target: tuple[str, ...]) -> tuple[str, ...] | None:
        """Those of ``target`` along which a variable of ``dims`` varies; None if it lies along others."""
        path = self._path(dims, target) or self._path(self._long(dims), target)
        return path and path[0]

    def along(self, column: Column, target: tuple[str, ...]) -> Any:
        """``column`` at each value of a variable of the dimensions ``target``, flat. It must be ``reached``."""
        values, path = column.values, self._path(column.dims, target)
        if path is None:
            values, path = values.squeeze(), self._path(self._long(column.dims), target)
        assert path is not None
        dims, steps = path
        for owners in steps:
            values = np.append(values, np.nan)[owners]
        values = values.transpose([dims.index(dim) for dim in target if dim in dims])
        values = values.reshape([self.sizes[dim] if dim in dims else 1 for dim in target])
        return np.broadcast_to(values, [self.sizes[dim] for dim in target]).flatten()
