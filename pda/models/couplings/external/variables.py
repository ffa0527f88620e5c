"""What a program's netCDF or HDF5 variables say of themselves: their units, their order of axes, their coordinates."""

import logging
import re
from dataclasses import dataclass, field

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.axes import in_degrees, is_length
from pda.io.netcdf.description import describe
from pda.io.netcdf.variables import Variables
from pda.io.quantity import Conversion, Quantity, reconcile
from pda.io.units import is_stated
from pda.state.fields import Field

log = logging.getLogger("pda")
_DIMENSIONS = {"x": r"(.*_)?n?(x|lon|longitude)|west_east", "y": r"(.*_)?n?(y|lat|latitude)|south_north"}


@dataclass(frozen=True)
class Held:
    """How the program holds a field, as its initial file shows. ``conversion`` leads to the field's numbers."""

    units: str = ""
    conversion: Conversion = field(default_factory=Conversion)
    dims: tuple[str, ...] = ()
    is_turned: bool = False

    @classmethod
    def of(cls, variables: Variables, wanted: Field) -> "Held":
        given, dims = describe(variables, wanted.name), tuple(variables[wanted.name].long_dims)[-2:]
        conversion = reconcile(Quantity(given.what, given.units), _quantity(wanted))
        units = given.units if is_stated(given.units) else ""
        return cls(units, conversion, dims, cls().is_turned_in(variables, wanted))

    def conversion_in(self, variables: Variables, wanted: Field) -> Conversion:
        """That of a file which the program wrote. Where it states no unit, it has the initial file's."""
        given = describe(variables, wanted.name)
        if not is_stated(given.units):
            return self.conversion
        found = reconcile(Quantity(given.what, given.units), _quantity(wanted))
        if found.changes and not self.units:
            raise InputError(
                f"{given.what} is in {given.units!r}, and its input was in {wanted.units!r}. Give the field the "
                "program's units, or give an initial_file that states them."
            )
        return found

    def is_turned_in(self, variables: Variables, wanted: Field) -> bool:
        """Whether a variable's last two axes are (x, y), where the field's are (y, x)."""
        own = variables[wanted.name]
        if len(wanted.shape) < 2 or own.shape[-2:] != wanted.shape[:-3:-1] or min(own.shape[-2:]) < 2:
            return False
        if (dims := own.dims[-2:]) in (self.dims, self.dims[::-1]):
            return self.is_turned == (dims == self.dims)
        return _is_along(variables, dims[0], "x") and _is_along(variables, dims[1], "y")


def _quantity(wanted: Field) -> Quantity:
    return Quantity(f"model.fields.{wanted.name}", wanted.units)


def _is_along(variables: Variables, dim: str, axis: str) -> bool:
    if dim in variables and (is_length(dim, variables[dim], axis) or in_degrees(dim, variables[dim], axis)):
        return True
    return bool(re.fullmatch(_DIMENSIONS[axis], dim.lower()))


def warn_of_other_places(variables: Variables, wanted: Field) -> None:
    """Readings are placed by the keys of the field, whatever coordinates the file has."""
    for axis, places in zip("xy", wanted.grid.axes if wanted.grid else (), strict=False):
        for dim in (dim for dim in variables[wanted.name].dims if dim in variables and _is_along(variables, dim, axis)):
            own = variables[dim].read().ravel()
            if len(own) == len(places) > 1 and np.abs(own - places).max() > 0.05 * abs(places[1] - places[0]):
                log.warning(
                    f"{variables[dim].what} runs from {own[0]:g} to {own[-1]:g}, but readings are placed by the keys "
                    f"of model.fields.{wanted.name}, whose {axis} runs from {places[0]:g} to {places[-1]:g}."
                )
