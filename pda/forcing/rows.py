"""From the records of a file of forcing to the rows of a series, in the model's units."""

import logging
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pda.errors import InputError
from pda.forcing.angles import Circle
from pda.forcing.intervals import Records, Timing, timing_of
from pda.forcing.settings import ForcingSettings
from pda.io.clock import MICROSECONDS
from pda.io.quantity import Conversion, Quantity, Span, is_direction, reconcile
from pda.io.tables.table import MAX_READINGS, too_many
from pda.io.units import factor, is_rate, is_stated
from pda.numerics.arrays import Floats
from pda.observations.readers.source import Source
from pda.observations.readings import Readings

if TYPE_CHECKING:
    from pda.forcing.frames import Frames

log = logging.getLogger("pda")
_SYMBOLS = {"milliseconds": "ms", "seconds": "s", "minutes": "min", "hours": "h", "days": "d"}


@dataclass(frozen=True, eq=False)
class Rows:
    """Rising ``times``, which if ``dated`` are microseconds from 1970, and (series, times) ``values``, or NaN.

    ``ends`` are those of the rows' intervals, or NaN. Directions have a ``circle``.
    """

    times: Floats
    ends: Floats
    values: Floats
    dated: bool
    hold: bool
    units: str = ""
    circle: Circle | None = None
    frames: "Frames | None" = None


def records_of(readings: Readings, dated: bool, quantity: Quantity, unit: str) -> Records:
    """Each variable is one member's series. Rows may come in any order, and twice if they agree."""
    names = sorted(readings.variables, key=_counting)
    order = {name: place for place, name in enumerate(names)}
    series = np.array([*(order[name] for name in readings.variables), 0])[readings.variable]
    times, first, rows = np.unique(readings.time, return_index=True, return_inverse=True)
    if len(times) * len(names) > MAX_READINGS:
        raise too_many(readings.sources[0])
    values, given = np.full((max(len(names), 1), len(times)), np.nan), np.flatnonzero(~np.isnan(readings.value))
    values[series[given[::-1]], rows[given[::-1]]] = readings.value[given[::-1]]
    if (differs := values[series[given], rows[given]] != readings.value[given]).any():
        raise InputError(
            f"{readings.where(given[np.argmax(differs)])}: an earlier row gives another value for this time. "
            "Delete one, pick the rows with `where`, or name the column of members under `columns`."
        )
    if not readings.has("span"):
        return Records(times, values, dated, quantity)
    spans = np.nan_to_num(readings.span[first])
    return Records(times, values, dated, quantity, times - (np.round(spans * MICROSECONDS[unit]) if dated else spans))


def _counting(name: str) -> list[tuple[int, str]]:
    """Member 2 comes before member 10, whatever the order of the rows."""
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"0*(\d+)", name)]


def circle_of(quantity: Quantity, settings: ForcingSettings) -> Circle | None:
    """That of a direction, after `scale` and `offset`. With no unit it is in degrees."""
    if not (is_direction(quantity) if settings.direction is None else settings.direction):
        return None
    if not is_stated(quantity.units) and abs(settings.scale) != 1:  # it turns them into radians, or else into degrees
        return Circle(settings.offset, 2 * np.pi if np.isclose(abs(settings.scale), np.pi / 180, 1e-3) else 360.0)
    turn = 360 / (factor(quantity.units, "degree") or 1)
    return Circle(settings.offset + min(turn * settings.scale, 0), turn * abs(settings.scale))


def only_times(records: Records, settings: ForcingSettings, source: Source) -> Rows:
    """Enough to set the run's clock: the values are in the file's units, and nothing is said."""
    timing = timing_of(replace(records, values=records.values[:0]), settings, source, lambda _: None)
    return Rows(timing.times, timing.ends, records.values[:, timing.terms.record], records.dated, timing.hold)


def rows_of(
    records: Records, frames: "Frames | None", settings: ForcingSettings, source: Source, name: str, wanted: str
) -> Rows:
    """``wanted`` are the units in which the model reads it, if it says."""
    what = records.quantity.what
    timing = timing_of(records, settings, source, lambda doubt: log.warning(f"{what} {doubt}"))
    conversion, units = _conversion(records, timing, settings, source, name, wanted)
    if circle := circle_of(records.quantity, settings):
        source.note("it is a direction, so it turns the shorter way round. If it is not, set direction = false.")
        signed = circle.start == 0 and (records.values[:, :1] < 0).any() and frames is None
        start = -circle.turn / 2 if signed else circle.start
        circle = Circle(conversion.values(start), conversion.differences(circle.turn))
    if frames:
        frames.arrange(timing.terms, conversion, circle)
    values = conversion.values(timing.terms.of(records.values))
    return Rows(timing.times, timing.ends, values, records.dated, timing.hold, units, circle, frames)


def _conversion(
    records: Records, timing: Timing, settings: ForcingSettings, source: Source, name: str, wanted: str
) -> tuple[Conversion, str]:
    """To the key `units` and on to those ``wanted``, with the units that the series then has."""
    given, per = records.quantity, f" {_SYMBOLS[source.unit]}-1"
    if timing.rates:
        whose = "accumulated values" if (timing.terms.earlier >= 0).any() else "totals"
        mend = "" if source.by_hand else " To use the numbers as they are, set scale = 1."
        Conversion(
            note=f"{given.what} holds {whose}, which were turned into rates per {source.unit[:-1]}.{mend}"
        ).tell()
        given = replace(given, units=given.units + per * is_stated(given.units), span=Span())
    else:
        steps = np.diff(timing.times)
        given = replace(
            given, span=Span(step=float(np.median(steps)) / 1e6 if records.dated and len(steps) else np.nan)
        )
    if "scale" in settings.model_fields_set or settings.offset:
        given = replace(given, units="")
    conversion = reconcile(given, given)
    for what, units in ((f"[forcing.{name}]", settings.units), (f"the model's {name!r}", wanted or None)):
        if units is None:
            continue
        if timing.rates and units and not is_rate(units) and _is_total_unit(records.quantity, units):
            units += per
        if not source.by_hand:
            step = reconcile(replace(given, multiplier=1.0), Quantity(what, units), "observations.scale")
            step.tell()
            conversion = conversion.then(step)
        given = replace(given, what=what, units=units)
    return conversion, given.units


def _is_total_unit(given: Quantity, units: str) -> bool:
    """Whether ``units`` are those of the totals themselves, as mm are of rain, and not of their rate, as W are of J."""
    try:
        reconcile(replace(given, span=Span()), Quantity("", units))
    except InputError:
        return False
    return True
