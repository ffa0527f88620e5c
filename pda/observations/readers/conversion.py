"""From a file's numbers to the model's: by the units that both state, or by `scale` and `offset`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pda.errors import InputError
from pda.io.clock import MICROSECONDS
from pda.io.quantity import Conversion, Quantity, markers_in, reconcile, warn_of_markers
from pda.io.units import is_stated, linear_map
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.readers.source import Described, Found, Source
from pda.observations.readings import Readings, Statistic
from pda.state.fields import Field, Layout

_KEY = "observations.scale"


class Wanted(NamedTuple):
    """What readings are compared with: some ``quantities``, and each reading's position among them, or -1.

    Unless they are ``binding``, another unit is warned of, and neither converted nor refused.
    """

    quantities: Sequence[Quantity]
    codes: Ints
    binding: bool = True


Targets = Callable[[Readings], Wanted]


def fields_as_targets(layout: Layout, fields: Mapping[str, Field], binding: bool = True) -> Targets:
    """A reading is of the field that holds its index, that it names, or that is the model's only one."""
    names = list(fields)
    codes = {name.lower(): code for code, name in enumerate(names)} | {name: code for code, name in enumerate(names)}
    quantities = [Quantity(f"the field {name!r}", fields[name].units) for name in names]

    def targets(readings: Readings) -> Wanted:
        only = codes[layout.names[0]] if len(layout.fields) == 1 else -1
        named = np.array([*(codes.get(name, codes.get(name.lower(), -1)) for name in readings.variables), only])
        holder = np.searchsorted([span.stop for span in layout.whole_slices.values()], readings.index, "right")
        indexed = np.array([*(codes[name] for name in layout.names), -1])[holder]
        return Wanted(quantities, np.where(readings.index >= 0, indexed, named[readings.variable]), binding)

    return targets


def in_model_units(
    found: Found,
    source: Source,
    wanted: Wanted | None = None,
    shifted: Bools | None = None,
    quiet: bool = False,
) -> Readings:
    """``wanted`` are the readings' targets. ``shifted`` marks those whose station has an `offset` of its own."""
    readings, options = found.readings, source.options
    if not len(readings):
        raise InputError(f"{source.path} holds no readings.")
    if not quiet:
        warn_of_markers(markers_in(readings.value), source.path)
    value, error = readings.value, readings.error
    if found.described and (wanted or any(each.error for each in found.described)):
        value, error = _reconciled(found, source, wanted or Wanted((), np.full(len(readings), -1)), shifted)
    with np.errstate(over="ignore"):
        value, error = value * options.scale + options.offset, error * abs(options.scale)
    if options.scale < 0 and readings.has("censored"):
        readings = replace(readings, censored=-readings.censored)
    return replace(readings, value=value, error=error, source=np.zeros_like(readings.source), sources=(source.path,))


def _reconciled(found: Found, source: Source, wanted: Wanted, shifted: Bools | None) -> tuple[Floats, Floats]:
    readings, (targets, target_of, binding) = found.readings, wanted
    value, error = readings.value.copy(), readings.error.copy()
    summed = readings.statistic == Statistic.SUM
    for (own, target, is_sum), rows in _groups(found.codes, target_of, summed, among=~np.isnan(value)):
        if own < 0:
            continue
        given, field = found.described[own], targets[target] if target >= 0 else Quantity("")
        conversion = Conversion()
        if not binding:
            _warn_if_other(given.value, field)
            field = Quantity("")
        elif not source.by_hand:
            span = replace(given.value.span, method="sum" if is_sum else "", step=_step(found, rows, source))
            conversion = _of_values(replace(given, value=replace(given.value, span=span)), field, source)
        if given.error is not None:
            error[rows] = _errors(given, error[rows], value[rows], field, source)
        if shifted is not None and conversion.scale == 1 and conversion.offset:
            rows = rows[~shifted[rows]]  # a station's offset may be what turns kelvin into °C
        if len(rows):
            conversion.tell()
        with np.errstate(over="ignore"):
            value[rows], error[rows] = conversion.values(value[rows]), conversion.differences(error[rows])
    return value, error


def station_factors(role: str, units: list[str], readings: Readings, wanted: Wanted) -> Floats:
    """What brings each reading's station's error or offset, which is in its ``units``, to the reading's target."""
    factors, names = np.ones(len(readings)), list(dict.fromkeys(units))
    codes = np.array([*map(names.index, units), -1])[readings.station]
    for (unit, target), rows in _groups(codes, wanted.codes, among=(codes >= 0) & (wanted.codes >= 0) & wanted.binding):
        given = Quantity(f"the stations' {role}", names[unit], difference=True)
        conversion = reconcile(given, wanted.quantities[target], _KEY)
        conversion.tell()
        factors[rows] = conversion.scale
    return factors


def _warn_if_other(given: Quantity, field: Quantity) -> None:
    if linear_map(given.units, field.units) not in (None, (1, 0)):
        both = f"{given.what} is in {given.units!r}, and {field.what} in {field.units!r}"
        mend = "Set `scale` to convert them, or scale = 1 to say that `observe` returns the file's unit."
        Conversion(
            note=f"{both}. The model has its own `observe`, so nothing was converted. {mend}", doubtful=True
        ).tell()


def _groups(*codes: Any, among: Bools) -> Iterator[tuple[list[int], Ints]]:
    """Each combination of the codes that occurs, with its rows."""
    rows, joint = np.flatnonzero(among), np.zeros(len(among), np.int64)
    for each in codes:
        joint = joint * (int(each.max()) + 2) + each + 1
    rows = rows[np.argsort(joint[rows], kind="stable")]
    for group in np.split(rows, np.flatnonzero(np.diff(joint[rows])) + 1) if len(rows) else ():
        yield [int(each[group[0]]) for each in codes], group


def _step(found: Found, rows: Ints, source: Source) -> float:
    """The seconds that a reading usually covers, or lies after the one before; NaN if that is not known."""
    seconds, spans = MICROSECONDS[source.unit] / 1e6, found.readings.span[rows]
    if not (found.dated or source.knows_unit):
        return np.nan
    if not np.isnan(spans).all():
        return float(np.nanmedian(spans)) * seconds
    steps = np.diff(np.unique(found.readings.time[rows]))
    return float(np.median(steps)) * (1e-6 if found.dated else seconds) if len(steps) else np.nan


def _of_values(given: Described, field: Quantity, source: Source) -> Conversion:
    try:
        return reconcile(given.value, field, _KEY, time_unit=source.unit if source.knows_unit else "")
    except InputError as refusal:
        if given.guessed:
            doubt = f"{given.value.what} seems to be in {given.value.units!r}, and {field.what} is in {field.units!r}"
            return Conversion(note=f"{doubt}. Nothing was converted; if it should be, set `scale`.", doubtful=True)
        if given.value.span.method == "sum" and linear_map(given.value.units, field.units, "s-1"):
            message = f"{given.value.what} holds totals of {field.what}; give the model's unit of time to convert them."
            raise InputError(message, "time.unit") from None
        raise refusal


def _errors(given: Described, errors: Floats, values: Floats, field: Quantity, source: Source) -> Floats:
    """In the values' unit. If the values state none, they are in the field's."""
    assert given.error is not None
    unit = given.value if is_stated(given.value.units) or source.by_hand else field
    if given.error.units == "%" and is_stated(unit.units) and not linear_map("%", unit.units):
        Conversion(note=f"{given.error.what} is in %, and was read as a share of each value.").tell()
        return np.where(values != 0, errors / 100 * np.abs(values), np.nan)
    try:
        conversion = reconcile(replace(given.error, difference=True), unit)
    except InputError:
        if not (source.by_hand or given.guessed):
            raise
        conversion = Conversion(1 / given.error.multiplier)
    conversion.tell()
    return conversion.differences(errors)
