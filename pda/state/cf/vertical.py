"""The vertical coordinate of a netCDF variable: which variable it is, its heights, and what they count from."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.axes import is_pressure, named_by, origin_of, positive_of, vertical_marks
from pda.io.netcdf.variables import Variable, Variables
from pda.io.units import factor
from pda.numerics.arrays import Floats
from pda.state.cf.formulas import is_parametric, levels_by_formula, terms_of, why_unusable

_GRAVITY, _WRF_GRAVITY = 9.80665, 9.81  # m s-2: a geopotential over this is a height
_COUNTED = "s_rho|s_w|sigma|siglay|siglev|model_level_number"  # levels that are no lengths, if they have no unit
_SEA = r"(sea|water)_surface_(height|elevation)(_above_.*)?"
_SEA_NAMES = ["zeta", "elev", "elevation", "eta", "ssh"]  # beside heights that differ by column, as in SCHISM
_GROUND = r"surface_altitude|surface_height_above_geopotential_datum"

Read = Callable[[str], Floats]
"""Gives a variable as an array that broadcasts to (nz, *level)."""


class Levels(NamedTuple):
    """A variable's heights are ``name``, a variable or a sum of them, and lie along its dimension ``dim``."""

    name: str
    dim: str


def summands(name: str, variables: Variables) -> list[str]:
    """The variables of heights such as "PH+PHB"."""
    return [name] if name in variables else [each.strip() for each in name.split("+")]


def staggered(dim: str) -> str:
    """WRF's name for the levels between those of ``dim``."""
    return dim.removesuffix("_stag") if dim.endswith("_stag") else f"{dim}_stag"


def level_dim(own: Variable, heights: Variable, across: set[str], stagger: bool = False) -> str | None:
    """The one dimension of ``own``, other than those of place and time, that the heights vary along."""
    shared = [
        dim
        for dim, size in own.long_dims.items()
        if dim not in across
        and (dim in heights.long_dims or (stagger and abs(heights.long_dims.get(staggered(dim), -1) - size) == 1))
    ]
    return shared[0] if len(shared) == 1 else None


def is_physical(variable: Variable) -> bool:
    """Whether it gives lengths or pressures, not level numbers."""
    return bool(terms_of(variable)) or factor(variable.text("units"), "m") is not None or is_pressure(variable)


def found_levels(name: str, variables: Variables, across: set[str], elsewhere: bool) -> Levels | None:
    """The vertical coordinate of ``name``. Lengths and pressures go before level numbers, attributes before names.

    With ``elsewhere``, it may lie on another grid, as FVCOM's sigma does for the velocities in its cells.
    """
    own, ranks = variables[name], {}
    listed = named_by(own, "coordinates", variables, name)
    for other, each in variables.items():
        if other == name or (dim := level_dim(own, each, across)) is None:
            continue
        marks, attached = vertical_marks(other, each), other in listed or other == dim
        if not marks or (marks == 1 and not attached and len(each.long_dims) > 1 and is_pressure(each)):
            continue
        physical = is_physical(each) or (not each.text("units") and len(each.long_dims) > 1 and other in listed)
        usable = physical and not (terms_of(each) and why_unusable(each, variables))
        fits = set(each.long_dims) <= set(own.dims)
        if fits or (elsewhere and usable and (attached or marks == 2) and not _is_bounds(other, variables)):
            rank = (usable, physical, fits, attached, marks, len(each.long_dims) > 1 and attached, not terms_of(each))
            ranks[Levels(other, dim)] = rank
    return max(ranks, key=ranks.__getitem__, default=None)


def _is_bounds(name: str, variables: Variables) -> bool:
    return any(name == each.text("bounds") for each in variables.values())


def levels_of(name: str, variables: Variables, read: Read, read_surface: Read) -> dict[str, Any]:
    """A grid's z, positive, z_units and origins. ``read_surface`` is for what the heights do not depend on."""
    names = summands(name, variables)
    own, units = variables[names[0]], variables[names[0]].text("units")
    if terms_of(own) and len(names) == 1:
        return levels_by_formula(own, variables, read)
    z = read(names[0])
    for other in names[1:]:
        stated = variables[other].text("units")
        if (scale := factor(stated, units) if stated and units and stated != units else 1.0) is None:
            raise InputError(f"{variables[other].what} is in {stated!r}, and cannot be added to {units!r}.")
        z = z + scale * read(other)
    positive = positive_of(names[0], own)
    if scale := factor(units, "m2 s-2"):
        z, units, positive = z * scale / (_WRF_GRAVITY if "PHB" in names else _GRAVITY), "m", "up"
    elif not units and (is_parametric(own) or re.fullmatch(_COUNTED, names[0].lower())):
        units = "1"
    levels = {"z": z, "positive": positive, "z_units": units}
    if positive is None or (units and not factor(units, "m")):
        return levels
    origin = "datum" if "PHB" in names else origin_of(own)
    return levels | {"origins": _origins(origin, z, positive, units, variables, read_surface)}


def _origins(origin: str, z: Floats, positive: str, units: str, variables: Variables, read: Read) -> dict[str, Any]:
    """Of heights that count from ``origin``. A surface that the file lacks is NaN, where the heights' name needs it."""
    if origin == "floor":
        return {"floor": 0.0, "surface": np.nan, "datum": np.nan}
    if np.isnan(z).all() or (positive == "down" and origin != "datum"):  # a depth's surface is near the datum
        return {}
    up = z if positive == "up" else -z
    at_sea, surface = bool(np.nanmin(up, initial=0) < 0), np.array(np.nan)
    for name, is_ground in _surfaces(variables, by_name=z.size > len(z)):
        try:
            found = read(name) * (factor(variables[name].text("units"), units) or 1.0)
        except InputError:  # it lies elsewhere
            continue
        # Water, and the soil, lie under their surface. The air lies over the ground, if its heights count from there.
        covers = origin != "surface" and not np.isnan(found).all() and np.nanmean(found) > np.nanmean(up)
        if covers or (is_ground and origin):
            surface = found
            break
    if origin == "surface":
        return {} if at_sea else {"surface": 0.0, "datum": -surface}
    if np.isnan(surface).all():
        return {"surface": np.nan} if origin and not at_sea else {}
    return {"surface": surface if positive == "up" else -surface}


def _surfaces(variables: Variables, by_name: bool) -> list[tuple[str, bool]]:
    """The variables that may hold the height of the water's surface, and then (True) those of the ground."""
    sea = [terms_of(each).get("eta", "") for each in variables.values()]
    sea += [name for name, each in variables.items() if re.fullmatch(_SEA, each.text("standard_name"))]
    ground = [name for name, each in variables.items() if re.fullmatch(_GROUND, each.text("standard_name"))]
    sea += _SEA_NAMES * by_name
    ground += ["HGT"] * ("PHB" in variables)
    return [(name, name in ground) for name in sea + ground if name in variables]
