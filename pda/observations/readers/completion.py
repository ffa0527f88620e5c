"""What the keys and the stations add to a file's readings: units, places, spans and errors."""

from dataclasses import replace
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.clock import MICROSECONDS
from pda.io.quantity import SHARES, Place, is_direction
from pda.io.relocation import in_system
from pda.io.units import is_stated
from pda.numerics.arrays import Floats
from pda.observations.readers.conversion import Targets, in_model_units, station_factors
from pda.observations.readers.settings import Station
from pda.observations.readers.source import Found, Source
from pda.observations.readers.stations import apply_stations, refuse_unknown, respell, stated_units
from pda.observations.readings import Fate, Readings, Statistic, Vertical
from pda.observations.vertical import turned


def complete(
    found: Found, source: Source, stations: dict[str, Station], needs_error: bool, targets: Targets | None
) -> Readings:
    """Bring one file's readings to the model's units, and give each its place, its span, its error and its fate."""
    options = source.options
    readings = replace(found.readings, source=np.zeros_like(found.readings.source), sources=(source.path,))
    readings = respell(_named(readings, source), stations)
    readings = replace(readings, **_spans(readings, source))
    found = replace(found, readings=replace(readings, time=_ends(replace(found, readings=readings), source)))
    readings = _converted(found, source, stations, targets)
    factors = {}
    if targets and not source.by_hand and (units := stated_units(readings, stations)):
        wanted = targets(apply_stations(readings, stations, options.variable, None, []))
        factors = {role: station_factors(role, each, readings, wanted) for role, each in units.items()}
    readings = apply_stations(readings, stations, options.variable, options.error, source.notes, factors)
    readings = replace(readings, **_direction(readings, source), **_extents(readings, source))
    readings = _in_system(readings, source)
    missing = np.isnan(readings.value)
    if options.relative_error:
        readings = _with_relative_error(readings, options.relative_error)
    if needs_error and (lacking := np.isnan(readings.error) & ~missing).any():
        row = int(np.argmax(lacking))
        if any(station.error for station in stations.values()):
            refuse_unknown(readings, row, stations, "error")
        raise InputError(
            f"{readings.where(row)} gives no error. Set this key to the readings' "
            "standard deviation, in the model's units, or give the file a column named error.",
            "observations.error",
        )
    wrong = ~missing & ((np.abs(readings.value) > 1e150) | (readings.error < 1e-150) | (readings.error > 1e150))
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"{readings.where(row)}: the value {readings.value[row]:g} with the error "
            f"{readings.error[row]:g} is past the limits (both up to 1e150, errors from 1e-150). "
            "Mend it, or list it under `missing`."
        )
    return readings.with_fate(missing, Fate.MISSING)


def _converted(found: Found, source: Source, stations: dict[str, Station], targets: Targets | None) -> Readings:
    for each in (each.value for each in found.described if is_direction(each.value)):
        source.note(f"{each.what.rpartition(': ')[2]} is a direction, but is compared as a number: 359 is far from 1.")
    stated = [quantity.units for each in found.described for quantity in (each.value, each.error) if quantity]
    if targets is None or source.by_hand or not len(found.readings) or not any(map(is_stated, stated)):
        return in_model_units(found, source)
    readings = apply_stations(found.readings, stations, source.options.variable, None, [])
    offsets = [name in stations and stations[name].offset != 0 for name in readings.stations]
    return in_model_units(found, source, targets(readings), np.array([*offsets, False])[readings.station])


def _ends(found: Found, source: Source) -> Floats:
    """The readings' times, each at the end of its span."""
    readings, stamp = found.readings, source.options.stamp
    if stamp is None:
        return readings.time
    if found.ended or not readings.has("span"):
        source.refuse_keys("one whose times give their own spans" if found.ended else "without spans", "stamp")
        return readings.time
    later = np.nan_to_num(readings.span) * (1 - SHARES[stamp])
    return readings.time + (np.round(later * MICROSECONDS[source.unit]) if found.dated else later)


def _named(readings: Readings, source: Source) -> Readings:
    """A single series is from the `station` given, or the only one known, or the one that names the file."""
    name = source.options.station
    if len(readings.stations) > 1:
        source.refuse_keys("a file of several stations (pick some with `where`)", "station")
        return readings
    if name is None and not readings.stations and np.isnan(readings.x).all() and (readings.index < 0).all():
        name = source.own_station()
    return readings if name is None else replace(readings, station=np.zeros_like(readings.station), stations=(name,))


def _direction(readings: Readings, source: Source) -> dict[str, Any]:
    if source.options.positive is None:
        return {}
    if not readings.has("z"):
        source.refuse_keys("without z, depth or height", "positive")
        return {}
    pressure = readings.vertical == Vertical.PRESSURE
    if pressure.any() and source.options.positive == "up":
        raise InputError(f"{source.path} gives pressures, which grow downwards; remove it.", "observations.positive")
    return {"vertical": turned(readings.vertical, source.options.positive)}


def _in_system(readings: Readings, source: Source) -> Readings:
    """With the user's `crs` for the x and y of the file and of its stations."""
    if (crs := source.options.crs) is None:
        return readings
    if np.isnan(readings.x).all():
        source.refuse_keys("without x and y", "crs")
    stated = replace(readings, places=tuple(in_system(place, crs) for place in readings.places))
    return stated.at(Place(crs), readings.place < 0)


def _extents(readings: Readings, source: Source) -> dict[str, Any]:
    if (extent := source.options.extent) is None:
        return {}
    both = zip(("extent_x", "extent_y"), np.broadcast_to(extent, 2), strict=True)
    return {name: np.where(np.isnan(getattr(readings, name)), size, getattr(readings, name)) for name, size in both}


def _spans(readings: Readings, source: Source) -> dict[str, Any]:
    """A row's own span and statistic come first. A span of 0 is an instant, and one with no statistic is a mean."""
    options = source.options
    if options.span is None and not readings.has("span"):
        if options.statistic is not None and "statistic" in options.model_fields_set:
            message = f"it needs a span, since the times of {source.path} are not days, weeks or months. Add one"
            raise InputError(f"{message}, in {source.unit}.", "observations.statistic")
        return {}
    span = np.where(np.isnan(readings.span), options.span or np.nan, readings.span)
    usual = np.int8(Statistic.SUM if options.statistic == "sum" else Statistic.MEAN)
    statistic = np.where(span > 0, np.where(readings.statistic > 0, readings.statistic, usual), np.int8(0))
    if (lacking := np.isnan(span) & (readings.statistic > 0) & ~np.isnan(readings.value)).any():
        where = readings.where(int(np.argmax(lacking)))
        raise InputError(
            f"{where} is a mean or a sum, but over no span. Fill it in, or set this key.", "observations.span"
        )
    return {"span": np.where(span > 0, span, np.nan), "statistic": statistic}


def _with_relative_error(readings: Readings, share: float) -> Readings:
    with np.errstate(over="ignore"):
        error = np.hypot(np.nan_to_num(readings.error), share * readings.value)
    if (error == 0).any():
        raise InputError(
            f"{readings.where(int(np.argmax(error == 0)))}: the value is 0, so relative_error gives it an error of 0, "
            "as if it were exact. Set this key too, to the error of a reading near 0.",
            "observations.error",
        )
    return replace(readings, error=error)
