"""Which variables of a file are coordinates, and of what: by CF's attributes first, then by the usual names."""

import re

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.times import is_dated
from pda.io.netcdf.variables import Variable, Variables
from pda.io.units import factor
from pda.numerics.arrays import Floats

# For each axis: the direction and standard name of degrees, the usual names of degrees, and those of lengths.
_HORIZONTAL = {
    "x": ("east", "longitude", "x?long?|longitude|nav_lon|lon_.*|xlong_[uv]", "x|easting|s?rlon"),
    "y": ("north", "latitude", "x?lat|latitude|nav_lat|lat_.*|xlat_[uv]", "y|northing|s?rlat"),
}
_DOWN = "depth[tuvw]?|deptht?_.*|pres|press|pressure|plev|air_pressure|sea_water_pressure.*|isobaric.*"
_UP = "height|height_above_.*|alt|altitude|geopotential_height"
_LEVELS = "z|z_?[tuvwlic]|z_rho|nav_lev|s_rho|s_w|sigma|siglay|siglev|lev|levels?|layers?|model_level_number"
_LENGTHS = ("m", "km", "meter", "meters", "metre", "metres", "ft", "feet")
_TIMES = ("time", "times", "time_counter", "ocean_time", "valid_time", "xtime")


def _short(name: str) -> str:
    return name.rpartition("/")[2].lower()


def in_degrees(name: str, variable: Variable, axis: str) -> bool:
    """Whether this is a true longitude (``axis`` "x") or latitude ("y")."""
    if on_rotated_pole(name, variable) or variable.text("standard_name").startswith("projection_"):
        return False
    direction, standard, usual, _ = _HORIZONTAL[axis]
    units = variable.text("units").lower().replace("degrees", "degree").replace("_", "").replace(" ", "")
    marked = units in (f"degree{direction}", f"degree{direction[0]}") or variable.text("standard_name") == standard
    if in_radians(variable) or units == "degree":  # as in ICON's clon and MPAS's lonCell
        usual += f"|[cev]{standard[:3]}|{standard[:3]}(cell|edge|vertex)"
    return marked or (bool(re.fullmatch(usual, _short(name))) and units not in _LENGTHS)


def on_rotated_pole(name: str, variable: Variable) -> bool:
    """By its standard name, or as an axis with COSMO's name that is not said to be east or north."""
    if standard := variable.text("standard_name"):
        return standard in ("grid_longitude", "grid_latitude")
    named = len(variable.dims) == 1 and re.fullmatch("s?rl(on|at)", _short(name))
    return bool(named and not re.search("east|north", variable.text("units")))


def in_radians(variable: Variable) -> bool:
    return variable.text("units").lower() in ("rad", "radian", "radians", "radians_east", "radians_north")


def is_length(name: str, variable: Variable, axis: str) -> bool:
    """Whether this is the x, or the y, of a plane, of a projection or of a rotated pole."""
    standard = f"projection_{axis}(_angular)?_coordinate|grid_{_HORIZONTAL[axis][1]}"
    marked = bool(re.fullmatch(standard, variable.text("standard_name"))) or variable.text("axis") == axis.upper()
    return marked or bool(re.fullmatch(_HORIZONTAL[axis][3], _short(name)))


def degrees_of(variable: Variable, values: Floats) -> Floats:
    """A longitude's or a latitude's ``values`` in degrees east or north, if its units say radians, west or south."""
    if re.fullmatch(r"degrees?[_ ](w|west|s|south)", variable.text("units").lower()):
        return values if (values < 0).any() else 0 - values  # some write west, and give the sign as well
    if not in_radians(variable):
        return values
    degrees = np.degrees(values)
    return np.where(np.abs(np.abs(degrees) - 90) < 1e-5, np.copysign(90, degrees), degrees)  # a pole in float32


def is_time(name: str, variable: Variable) -> bool:
    standard = variable.text("standard_name")
    marked = standard == "time" or variable.text("axis") == "T"
    return marked or (not standard and (is_dated(variable.text("units")) or _short(name) in _TIMES))


def vertical_marks(name: str, variable: Variable) -> int:
    """2 if attributes say that this is a vertical coordinate, 1 if only its name does, or else 0."""
    standard = variable.text("standard_name")
    if variable.text("axis").upper() == "Z" or variable.text("positive").lower() in ("up", "down"):
        return 2
    if re.fullmatch(r"depth|height|altitude|(ocean|atmosphere)_.*_coordinate(_g\d)?|hybrid_sigma_pressure", standard):
        return 2
    return int(any(re.fullmatch(f"{_DOWN}|{_UP}|{_LEVELS}", word) for word in (standard, _short(name))))


def positive_of(name: str, variable: Variable) -> str | None:
    """The way in which a vertical coordinate grows, "up" or "down", if anything tells."""
    if (stated := variable.text("positive").lower()) in ("up", "down"):
        return stated
    for word in (variable.text("standard_name"), _short(name)):
        if re.fullmatch(f"{_DOWN}|{_UP}", word):
            return "down" if re.fullmatch(_DOWN, word) else "up"
    return "down" if is_pressure(variable) else None


def origin_of(variable: Variable) -> str:
    """What a vertical coordinate's ``standard_name`` says it counts from: "surface", "datum", "floor" or nothing."""
    standard = variable.text("standard_name")
    if re.fullmatch(
        r"altitude|geopotential_height|(height_above|depth_below)_(geoid|mean_sea_level|.*_datum)", standard
    ):
        return "datum"
    return {"depth": "surface", "height": "surface", "height_above_sea_floor": "floor"}.get(standard, "")


def is_pressure(variable: Variable) -> bool:
    return bool(variable.text("units")) and factor(variable.text("units"), "Pa") is not None


def named_by(variable: Variable, attribute: str, variables: Variables, owner: str = "") -> list[str]:
    """The variables that an attribute lists. Those of ``owner``, which is in a group, are sought there first."""
    group = owner.rpartition("/")[0]
    choices = [(f"{group}/{word}", word.lstrip("/")) for word in variable.text(attribute).split()]
    return [found for pair in choices if (found := next((name for name in pair if name in variables), None))]


def bounds_in(variables: Variables) -> set[str]:
    """The variables that hold the edges of another's cells, and so share its units."""
    return {
        n for name, v in variables.items() for key in ("bounds", "edges") for n in named_by(v, key, variables, name)
    }


def records_of(name: str, variables: Variables) -> tuple[str, Variable | None] | None:
    """The dimension of time of the variable ``name``, and the variable that holds those times, if there is one."""
    own, edges = variables[name], bounds_in(variables)
    for dim in own.dims:
        along = [n for n, v in variables.items() if v.dims == (dim,) and n != name and n not in edges and is_time(n, v)]
        # A time for each station or cell does not make theirs a dimension of time.
        if dim in along or _short(dim) in _TIMES or (along and _short(dim) in ("t", "nt", "record")):
            return dim, variables[dim if dim in along else along[0]] if along else None
    return None


def spread_over(variable: Variable, sizes: dict[str, int], picked: dict[str, int] | None = None) -> Floats:
    """A variable along some of the dimensions in ``sizes``, as an array along all of them, which may be a view.

    Of each dimension in ``picked``, it takes that one index.
    """
    picked = picked or {}
    own = {dim: size for dim, size in variable.long_dims.items() if dim not in picked}
    if any(sizes.get(dim) != size for dim, size in own.items()):
        raise InputError(f"{variable.what} does not lie along the dimensions {', '.join(sizes)}.")
    at = tuple(slice(None) if d in own else picked[d] if d in variable.long_dims else 0 for d in variable.dims)
    values = variable.read(at or ...).transpose([list(own).index(dim) for dim in sizes if dim in own])
    return np.broadcast_to(values.reshape([own.get(dim, 1) for dim in sizes]), tuple(sizes.values()))
