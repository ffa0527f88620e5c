"""Readings in netCDF: series, profiles and trajectories, in any of the CF conventions' layouts."""

import re
from datetime import UTC
from math import prod
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.clock import MICROSECONDS, unit_named
from pda.io.netcdf.axes import degrees_of, in_degrees, is_pressure, named_by, origin_of, positive_of, vertical_marks
from pda.io.netcdf.description import bounds_of, describe
from pda.io.netcdf.features import Column, Features
from pda.io.netcdf.packing import text_of
from pda.io.netcdf.places import place_of
from pda.io.netcdf.times import TimeUnits, is_dated, step_of
from pda.io.netcdf.variables import Variable, Variables
from pda.io.projections import DEGREES, could_be_degrees
from pda.io.quantity import Place, Quantity
from pda.io.tables.table import MAX_READINGS, Codes, too_many
from pda.io.tables.times import unknown_unit
from pda.io.units import factor
from pda.numerics.arrays import Bools, Floats
from pda.observations.readers.netcdf_picking import narrowed_dims, opened, screened
from pda.observations.readers.netcdf_roles import quantities_in, roles_in
from pda.observations.readers.source import Described, Found, Source
from pda.observations.readings import Readings, Statistic, Vertical
from pda.observations.vertical import kind_of


def read_netcdf(source: Source) -> Found:
    source.refuse_keys("a netCDF file", "encoding", "separator", "decimal", "date_order", "date_format")
    with opened(source.options) as (variables, where):
        roles, features = roles_in(variables, source), Features(variables)
        chosen = quantities_in(features, roles, source)
        if sum(prod(variables[name].shape) for name in chosen) > MAX_READINGS:
            raise too_many(source.path)
        return Found.join(
            [_series(features, name, variable, roles, where, source) for name, variable in chosen.items()]
        )


def _series(
    features: Features, name: str, variable: str | None, roles: dict[str, str], where: dict[str, Any], source: Source
) -> Found:
    variables = features.variables
    dims, roles = features.dims(variables[name]), _own_roles(features, name, roles, source)
    given: dict[str, Any] = {"time": source.default_time or 0.0} | (
        {"variables": (variable,), "variable": 0} if variable else {}
    )
    columns = {}
    for role, each in roles.items():
        if role == "station":
            (along, words), codes = variables.every[each].labels(), Codes()
            numbers = codes.of(words.ravel().tolist()).reshape(words.shape).astype(float)
            columns[role] = features.column(Variable(along, {}, numbers), numbers)
            given["stations"] = tuple(codes)
        elif each not in variables:
            raise InputError(f"{source.path}: the {role}, {each!r}, is not numeric.")
        else:
            columns[role] = features.column(variables[each], _numbers(variables[each], role, source))
    label = text_of(variables.attrs.get("station_name", "")) or text_of(variables.attrs.get("name", ""))
    if label and "station" not in roles:
        given |= {"stations": (label,), "station": 0}
    _check_dimensions(features, name, columns, roles, narrowed_dims(features, where), source)
    rows = {role: features.along(column, dims) for role, column in columns.items()}
    place = _horizontal(features, name, roles, rows, source)
    places = [roles[role] for role in ("time", "x", "y", "z") if role in roles]
    rejected, left_out = screened(features, name, places, where, source)
    rows["value"][rejected] = np.nan
    quantity, dated = describe(variables, name, roles.get("time", "")), False
    if "time" in roles:
        rows["time"], dated = times_of(rows["time"], variables[roles["time"]], source)
        rows |= _spans(features, name, quantity, roles["time"], rows["time"], dated, source)
    rows = _placed(rows, left_out, source)
    if (wrong := (rows.get("error", 1) <= 0) & ~np.isnan(rows["value"])).any():
        error = rows["error"][np.argmax(wrong)]
        raise InputError(f"{source.path}: {roles['error']!r} holds the error {error:g}; errors must be above 0.")
    if "z" in roles:
        given |= _direction(roles["z"], variables[roles["z"]])
    described = Described(quantity, describe(variables, roles["error"]) if "error" in roles else None)
    return Found(Readings.of(len(rows["value"]), **(given | rows)).at(place), dated, (described,), 0, "span" in rows)


def _own_roles(features: Features, name: str, roles: dict[str, str], source: Source) -> dict[str, str]:
    """Those of one quantity: with its own errors, and with no z if it does not lie along the file's."""
    variables, roles = features.variables, roles | {"value": name}
    for helper in named_by(variables[name], "ancillary_variables", variables):
        if variables[helper].text("standard_name").endswith(" standard_error"):
            roles.setdefault("error", helper)
    if "z" in roles and not source.options.columns.z:
        roles["z"] = _matching(roles["z"], name, variables, source)
    z = None if source.options.columns.z else variables.get(roles.get("z", ""))
    if z and features.reached(features.dims(z), features.dims(variables[name])) is None:
        del roles["z"]
    if source.bare:
        roles.pop("error", None)
    return roles


def _horizontal(features: Features, name: str, roles: dict[str, str], rows: dict[str, Any], source: Source) -> Place:
    """What x and y are. ``rows`` get y in the unit of x, and the longitudes and latitudes that the file has besides."""
    variables, names = features.variables, tuple(roles[role] for role in "xy" if role in roles)
    if "x" not in roles or source.bare:
        return Place()
    place, dims = place_of(variables, names, name), features.dims(variables[name])
    if place.crs == DEGREES:
        return place if could_be_degrees(rows["x"], rows.get("y")) else Place()
    if "y" in roles and place.units != "degree":
        rows["y"] = rows["y"] * (factor(variables[roles["y"]].text("units"), place.units) or 1.0)
    along = {n: v for n, v in variables.items() if features.reached(features.dims(v), dims) is not None}
    found = [[each for n, each in along.items() if in_degrees(n, each, axis)] for axis in "xy"]
    for role, each in zip(("longitude", "latitude"), found, strict=True) if all(found) else ():
        rows[role] = features.along(features.column(each[0], _numbers(each[0], "x", source)), dims)
    return place


def _matching(z: str, name: str, variables: Variables, source: Source) -> str:
    """The z of this very quantity: the one that it lists, or that is adjusted as it is, like Argo's PRES_ADJUSTED."""
    listed = named_by(variables[name], "coordinates", variables)
    raw, ending = re.sub(r"(?i)_adjusted$", "", z), re.search(r"(?i)_adjusted$|$", name)
    choices = [raw + ending[0]] if ending and (ending[0] or raw != z) else []
    choices += [] if z in listed else [each for each in listed if vertical_marks(each, variables[each]) == 2]
    own = next((each for each in choices if each in variables), z)
    if own != z:
        source.note(f"{name!r} was placed at {own!r}, not at {z!r}. For another, set columns.z.")
    return own


def _numbers(variable: Variable, role: str, source: Source) -> Floats:
    values = variable.packing.unpack(variable.raw(), valid=role == "value", single=role != "time")
    if role == "value":
        single = variable.packing.kind == "f4" or variable.packing.single
        markers = np.array([m for m in source.options.missing if not isinstance(m, str)], "f4" if single else float)
        return np.where(np.isin(values, markers), np.nan, values)
    return degrees_of(variable, values) if role in ("x", "y") else values


def _check_dimensions(
    features: Features, name: str, columns: dict[str, Column], roles: dict[str, str], single: set[str], source: Source
) -> None:
    dims = columns["value"].dims
    reached = {role: features.reached(each.dims, dims) for role, each in columns.items() if role != "value"}
    covered = {dim for each in reached.values() for dim in each or ()} | single
    if loose := [dim for dim in dims if features.sizes[dim] > 1 and dim not in covered]:
        raise InputError(
            f"{source.path}: {name!r} also varies along {loose[0]!r}, which has no stations, and no heights that the "
            f"model has too. Pick one with where = {{ {loose[0]} = ... }}, or name the variable of its stations or "
            "its z under `columns`."
        )
    for role in (role for role, each in reached.items() if each is None):
        raise InputError(f"{source.path}: the {role}, {roles[role]!r}, does not lie along {name!r}'s dimensions.")


def _placed(rows: dict[str, Any], left_out: Bools, source: Source) -> dict[str, Any]:
    """Without the padding of series and profiles of unequal length. A value with no place counts as missing."""
    absent, never = np.isnan(rows["value"]), np.zeros(len(rows["value"]))
    padding = left_out | np.isnan(rows.get("time", never)) | (np.isnan(rows.get("z", never)) & absent)
    rows = {role: column[~padding] for role, column in rows.items()}
    for role in {"index", "station"} & rows.keys():
        rows[role] = np.nan_to_num(rows[role], nan=-1)
    for role in ("x", "y", "z") if not source.stations else ():
        lacking = np.isnan(rows.get(role, 0.0)) & ~np.isnan(rows["value"])
        if lacking.any() and not np.isnan(rows[role]).all():
            source.note(f"{lacking.sum()} value(s) have a fill value for their {role}, and count as missing.")
            rows["value"][lacking] = np.nan
    return rows


def _direction(name: str, z: Variable) -> dict[str, Any]:
    if is_pressure(z):
        return {"vertical": Vertical.PRESSURE, "z_unit": factor(z.text("units"), "Pa")}
    kind = kind_of(positive_of(name, z), origin_of(z))
    if "pres" in f"{name} {z.text('standard_name')}".lower() and not z.text("units"):
        kind = Vertical.PRESSURE
    return {"vertical": kind, "z_unit": factor(z.text("units"), "m") or np.nan}


def times_of(counts: Floats, time: Variable, source: Source) -> tuple[Floats, bool]:
    """Microseconds from 1970 if they are dated, or else model times."""
    given = source.options.time_unit
    units = given or time.text("units")
    if not is_dated(units):
        if given and not unit_named(given):
            raise unknown_unit(given, source.table)
        step = None if units in ("", "1") else step_of(units)
        if step is None and units not in ("", "1"):
            source.note(f"its times, in {units[:40]}, were taken as model times.")
        return counts if step is None else counts * (step / MICROSECONDS[source.unit]), False
    # In CF a date with no zone is in UTC, so a zone that was set for all files is not meant for this one.
    zone = source.zone if given or "time_zone" in source.options.model_fields_set else UTC
    counted = TimeUnits.of(units, time.text("calendar"), source.path, zone)
    if not counted.is_real:
        source.note(f"its dates, in the calendar {time.text('calendar')!r}, were taken for the same real dates.")
    return counted.moments(counts, time.packing.kind == "f4"), True


def _spans(
    features: Features, name: str, quantity: Quantity, time: str, times: Floats, dated: bool, source: Source
) -> dict[str, Any]:
    """The columns of a quantity that is a mean or a sum over time. Such a reading is at the end of its bounds."""
    variables, method = features.variables, quantity.span.method
    if method == "point" or not (method or source.bare):
        return {}
    bounds, spannable = bounds_of(variables, time, quantity.span), method in ("mean", "sum")
    if source.bare and bounds is None:
        return {}
    if not source.bare and not (spannable and (bounds or source.options.span)):
        mend = "It has no bounds, so set `span`." if spannable else "Only means and sums have spans."
        source.note(f"{name!r} is a {method} over time, and was taken for an instant. {mend}")
        return {}
    statistic = Statistic.SUM if method == "sum" else Statistic.MEAN
    if bounds is None:
        return {"statistic": np.full(len(times), statistic)}
    if (features.dims(bounds)[:-1], bounds.shape[-1:]) != (features.dims(variables[time]), (2,)):
        if source.bare and not method:
            return {}
        raise InputError(f"{bounds.what} should hold the two ends of each of {time!r}.")
    pairs, dims = features.column(bounds, bounds.read()), features.dims(variables[name])
    counts = [features.along(Column(pairs.dims[:-1], pairs.values[..., side]), dims) for side in (0, 1)]
    (start, end), _ = times_of(np.sort(counts, axis=0), bounds, source)
    spanned = (end > start) & ~np.isnan(times)
    return {
        "time": np.where(spanned, end, times),
        "span": np.where(spanned, (end - start) / (MICROSECONDS[source.unit] if dated else 1), np.nan),
        "statistic": np.where(spanned, statistic, Statistic.INSTANT),
    }
