"""Which of a netCDF file's variables are the readings' times, places and stations, and which are their values."""

from collections.abc import Iterable

from pda.errors import InputError, suggest
from pda.io.netcdf.axes import bounds_in, in_degrees, is_length, named_by, positive_of, vertical_marks
from pda.io.netcdf.features import Features
from pda.io.netcdf.flags import flags_of
from pda.io.netcdf.packing import text_of
from pda.io.netcdf.variables import Variables
from pda.observations.readers.source import Source, listed

# For each role: the attributes that mark its variable, then the variable's usual names.
_MARKS: dict[str, tuple[dict[str, tuple[str, ...]], tuple[str, ...]]] = {
    "time": ({"standard_name": ("time",), "axis": ("T",)}, ("time",)),
    "x": ({"standard_name": ("projection_x_coordinate", "longitude")}, ("x", "lon", "longitude")),
    "y": ({"standard_name": ("projection_y_coordinate", "latitude")}, ("y", "lat", "latitude")),
    "station": ({"cf_role": ("timeseries_id",)}, ("station_name", "station_id", "station")),
    "error": ({}, ("error",)),
    "index": ({}, ()),
}


def roles_in(variables: Variables, source: Source) -> dict[str, str]:
    """The variable for each role that the file fills, or that the user names."""
    roles, every = source.options.columns.model_dump(exclude_none=True), variables.every
    for role, name in roles.items():
        key = f"{source.table}.columns.{role}"
        if role not in (*_MARKS, "z", "value"):
            raise InputError(f"{source.path} is a netCDF file, so this does not apply; remove it.", key)
        if name and name not in every:
            raise InputError(f"{source.path} has no variable {name!r}. {suggest(name, every)}", key)
    edges = bounds_in(variables)
    free = {name: each for name, each in every.items() if name not in edges and "/" not in name}
    for role, (marks, usual) in _MARKS.items():
        found = [n for key in marks for mark in marks[key] for n, each in free.items() if each.text(key) == mark]
        found += [name for word in usual for name in free if name.lower() == word]
        if role == "time":
            found += [name for name, each in free.items() if " since " in each.text("units").lower()]
        elif role in ("x", "y"):
            found += [name for name, each in free.items() if in_degrees(name, each, role)]
            found += [name for name, each in free.items() if each.text("axis") == role.upper()]
            found += [name for name, each in free.items() if is_length(name, each, role)]
        elif role == "station":
            found += [n for mark in ("trajectory_id", "profile_id") for n in free if free[n].text("cf_role") == mark]
        if found:
            roles.setdefault(role, found[0])
    if not roles.get("time") and source.needs_time:
        mend = 'Name it with columns = { time = "..." }.'
        raise InputError(f"{source.path} has no time among {listed(list(free))}. {mend}", "observations.columns")
    if "z" not in roles and source.heights:
        roles["z"] = _vertical(variables, roles, source)
    return {role: name for role, name in roles.items() if name}


def coordinates_in(variables: Variables) -> set[str]:
    """The variables that the file itself calls coordinates."""
    named = {word for each in variables.values() for word in each.text("coordinates").split()}
    named.update(text_of(variables.attrs.get("coordinates", "")).split())
    return named | {name for name, each in variables.items() if each.dims == (name,)}


def _vertical(variables: Variables, roles: dict[str, str], source: Source) -> str:
    """A depth or a level may be what is measured. So one that is no coordinate counts only beside other values."""
    taken = {*roles.values(), *bounds_in(variables), *source.options.variables}
    marks = {name: vertical_marks(name, each) for name, each in variables.items() if name not in taken}
    marked = sorted(filter(marks.get, marks), key=lambda name: (-marks[name], -len(variables[name].long_dims)))
    coordinates = coordinates_in(variables)
    if sure := [name for name in marked if name in coordinates or variables[name].text("axis") == "Z"]:
        return max(sure, key=lambda name: bool(variables[name].long_dims))
    for name in (name for name in marked if name.lower() == "z" or positive_of(name, variables[name])):
        if roles.get("value") or _measured(Features(variables), roles | {"z": name}):
            source.note(f'{name!r} was taken for the readings\' z. If it is not, set columns = {{ z = "" }}.')
            return name
    return ""


def helpers_in(variables: Variables) -> set[str]:
    """The variables that only say something of others: coordinates, bounds, errors and flags."""
    helpers = bounds_in(variables) | coordinates_in(variables)
    for key in ("ancillary_variables", "grid_mapping", "climatology"):
        helpers.update(name for each in variables.values() for name in named_by(each, key, variables))
    return helpers | {flag for name in variables for flag in flags_of(variables, name)}


def _measured(features: Features, roles: dict[str, str], asked: Iterable[str] = ()) -> list[str]:
    variables = features.variables
    helpers = helpers_in(variables) | set(roles.values())
    time = variables.every.get(roles.get("time", ""))
    names = [
        name
        for name, each in variables.items()
        if (name in (roles.get("value"), *asked) or (name not in helpers and "/" not in name))
        and not features.is_link(each)
        and not each.text("cf_role")
        and (time is None or _is_timed(features, features.dims(time), features.dims(each)))
    ]
    return [name for name in names if variables[name].dims] or names


def _is_timed(features: Features, time: tuple[str, ...], dims: tuple[str, ...]) -> bool:
    reached = features.reached(time, dims)
    return reached is not None and len(reached) == len(time)


def quantities_in(features: Features, roles: dict[str, str], source: Source) -> dict[str, str | None]:
    """The variables to read, each with its name in the model; None for the default."""
    if "value" in roles and not source.options.variables:
        return {roles["value"]: None}
    if not (names := _measured(features, roles, source.options.variables)):
        raise InputError(f"{source.path} has no numeric variable along its time, {roles.get('time')!r}.")
    return source.choose(names)
