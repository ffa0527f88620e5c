"""Which variables hold a netCDF variable's x and y, where a file has several kinds."""

from typing import Literal

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.axes import in_degrees, is_length, named_by, on_rotated_pole
from pda.io.netcdf.variables import Variables

#: True longitudes and latitudes, the x and y of a plane or a projection, or the angles about a rotated pole.
Kind = Literal["degrees", "lengths", "rotated"]
KINDS: tuple[Kind, ...] = ("lengths", "degrees", "rotated")


def kind_of(name: str, variables: Variables) -> Kind:
    if on_rotated_pole(name, variables[name]):
        return "rotated"
    return "degrees" if any(in_degrees(name, variables[name], axis) for axis in "xy") else "lengths"


def by_kind(names: list[str], listed: list[str], variables: Variables, axis: str) -> dict[Kind, list[str]]:
    """Those of ``names`` that are an x, or a y. Among several of a kind, the ``listed`` ones count."""
    found: dict[Kind, list[str]] = {}
    for name in names:
        if in_degrees(name, variables[name], axis) or is_length(name, variables[name], axis):
            found.setdefault(kind_of(name, variables), []).append(name)
    return {kind: [name for name in each if name in listed] or each for kind, each in found.items()}


def coordinate_names(
    name: str, variables: Variables, given: tuple[str | None, str | None], prefer: Kind | None, table: str
) -> tuple[str, ...]:
    """The variables that hold the x, and the y, of the variable ``name``: none, one or two."""
    own = variables[name]
    fitting = [n for n, v in variables.items() if n != name and set() < set(v.long_dims) <= set(own.dims)]
    for axis, chosen in zip("xy", given, strict=True):
        if chosen is not None and variables[chosen] and chosen not in fitting:
            raise InputError(f"{chosen!r} does not lie along the dimensions of {name!r}.", f"{table}.{axis}")
    listed = named_by(own, "coordinates", variables, name)
    found = [by_kind(fitting, listed, variables, axis) for axis in "xy"]
    if len(found[0]) > 1:
        blank = [kind for kind in found[0] if _is_blank([*found[0][kind], *found[1].get(kind, ())], variables)]
        found = [{kind: names for kind, names in each.items() if kind not in blank} or each for each in found]
    names: list[str] = []
    for axis, chosen, kinds in zip("xy", given, found, strict=True):
        if partner := next((each for each in (*names, *given) if each), None):  # x and y are of one kind
            prefer = kind_of(partner, variables)
        if prefer in kinds:
            choices = kinds[prefer]
        else:
            choices = [*kinds.get("degrees", ()), *kinds.get("lengths", ())] or kinds.get("rotated", [])
        if chosen is None and len(choices) > 1:
            question = f"{name!r} has the coordinates {choices[0]!r} and {choices[1]!r}. Name the one to use."
            raise InputError(question, f"{table}.{axis}")
        if chosen is None and not choices:
            break
        names.append(chosen or choices[0])
    return tuple(names)


def _is_blank(names: list[str], variables: Variables) -> bool:
    """Whether each holds one number throughout, as the pair does that FVCOM was not run in; or one has no value."""
    values = [variables[name].read() for name in names]
    return all((each == each.flat[0]).all() for each in values) or any(np.isnan(each).all() for each in values)
