"""What is said of a quantity's numbers, and the one place where two such descriptions are reconciled.

Readings, forcing, members' files and simulators' variables each give a ``Quantity``, as does the field that takes
their numbers. ``reconcile`` turns the pair into a ``Conversion``, or refuses it.
"""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pda.errors import InputError
from pda.io.units import factor, is_known, is_stated, linear_map, time_of_rate
from pda.numerics.arrays import Floats

log = logging.getLogger("pda")

#: Numbers that stand for no value in many files, and are hardly ever one.
USUAL_MARKERS = (
    *(-999999.0, -99999.0, -9999.0, -9999.9, -999.0, -999.9, -999.99, -888888.0, -32767.0, -32768.0),
    *(sign * size for size in (9.99e8, 1e20, 9.999e20, 1e30, 9.99e33, 1e35, 3.4028234663852886e38) for sign in (1, -1)),
)
_APART = 0.1  # of a marker such as -999: a variable that has other values as near as this may really hold it
_PER_WATER_DENSITY = "1e-3 m3 kg-1"
WATER = "precipitation_amount"  # a standard name, for what is known only to be liquid water
_LIQUID_WATER = ("precipitation_", "rainfall_", "runoff_", "evaporation_", "evapotranspiration_")

_DIRECTION = re.compile(r"(from|to)_direction|(wind|wave|swell|current)s?[ _]?dir(ection|n)?(\b|_)|\b(wdir|mwd)\b")
_IF_AN_ANGLE = re.compile(r"dir(ection)?(\b|_)|\b(wd|dd)\b|azimuth|bearing|heading|richtung")
#: What is made from a direction, and is none. Whole words, since "basin" and "westdale" only hold these letters.
_OF_A_DIRECTION = re.compile(r"spread|sigma|(?<![a-z])(std|(sine?|cos(ine)?)((?![a-z])|w))|_[xyuv]\b")
_FLUX = re.compile(
    r"precip|prcp|(?<![dg])(?<!st)(?<!ter)rain|drainage|snowfall|evap|runoff|recharge|melt|infiltr"
    r"|(?<![a-z])[ap]?et(?![a-z])"
)
_told: ContextVar[list[str] | None] = ContextVar("told", default=None)

Stamp = Literal["start", "middle", "end"]
#: How much of its interval lies before a time that is stamped so.
SHARES = {"start": 0.0, "middle": 0.5, "end": 1.0}


@dataclass(frozen=True)
class Span:
    """What a value is of time.

    ``method`` is "" where nothing is said, or one of CF's cell methods, such as "point", "mean" or "sum".
    ``stamp`` says where in its interval the value's time lies. A ``running`` sum has grown since some earlier start.
    ``step`` is the usual time between values, in seconds; NaN if there is one, but it is not known.
    """

    method: str = ""
    stamp: Stamp | None = None
    running: bool = False
    step: float | None = None


@dataclass(frozen=True)
class Place:
    """What x and y are: their system, as ``pda.io.projections`` spells it, and their unit, if not the system's own.

    It is false if it says neither. ``pda.io.relocation`` reconciles two.
    """

    crs: str = ""
    units: str = ""

    def __bool__(self) -> bool:
        return bool(self.crs or self.units)


@dataclass(frozen=True)
class Quantity:
    """``what`` names it in a message, such as "tide.nc: 'level'". All else is left out where nothing says it.

    A ``difference``, such as an error or an anomaly, takes no offset when it is converted. Its numbers are
    ``multiplier`` times what they stand for. ``missing`` are numbers that stand for no value, and ``flags`` names the
    variables that say which values are bad.
    """

    what: str
    units: str = ""
    standard_name: str = ""
    difference: bool = False
    multiplier: float = 1.0
    place: Place = Place()
    span: Span = Span()
    missing: tuple[float, ...] = ()
    flags: tuple[str, ...] = ()

    def known(self, values: Floats) -> Floats:
        """The values, with NaN for the ``missing`` ones, which float32 may hold a little off."""
        return np.where(_is_among(values, self.missing), np.nan, values) if self.missing else values


@dataclass(frozen=True)
class Conversion:
    """wanted = ``scale`` × given + ``offset``. ``note`` tells the user of it; a ``doubtful`` one is a warning."""

    scale: float = 1.0
    offset: float = 0.0
    note: str = ""
    doubtful: bool = False

    @property
    def changes(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def values(self, given: Any) -> Any:
        return given * self.scale + self.offset if self.changes else given

    def differences(self, given: Any) -> Any:
        """Of errors and spreads: an error of 0.5 K is one of 0.5 °C."""
        return given * abs(self.scale) if self.changes else given

    def back(self, wanted: Any) -> Any:
        """The reverse of ``values``."""
        return (wanted - self.offset) / self.scale if self.changes else wanted

    def then(self, other: "Conversion") -> "Conversion":
        """This one and the other after it, with no note."""
        return Conversion(self.scale * other.scale, other.values(self.offset))

    def tell(self) -> None:
        """Log the note, if there is one. Call it on one rank."""
        told = _told.get()
        if self.note and self.note not in (told or ()):
            log.log(logging.WARNING if self.doubtful else logging.INFO, self.note)
            if told is not None:
                told.append(self.note)


@contextmanager
def conversions_told() -> Iterator[list[str]]:
    """The notes of the conversions that are told meanwhile, for the result to keep."""
    token = _told.set(told := list[str]())
    try:
        yield told
    finally:
        _told.reset(token)


def is_direction(quantity: Quantity) -> bool:
    """Whether its names and unit make it an angle round the compass."""
    names = f"{quantity.standard_name} {quantity.what.rpartition(': ')[2] * (': ' in quantity.what)}".lower()
    if quantity.difference or _OF_A_DIRECTION.search(names):
        return False
    if not is_known(quantity.units):
        return bool(_DIRECTION.search(names))
    return bool(linear_map(quantity.units, "degree") and (_DIRECTION.search(names) or _IF_AN_ANGLE.search(names)))


def names_a_flux(name: str) -> bool:
    """Whether it names water that falls or flows, so that an amount of it is that of some length of time."""
    return bool(_FLUX.search(name.lower()))


def reconcile(given: Quantity, wanted: Quantity, key: str | None = None, time_unit: str = "") -> Conversion:
    """How numbers of ``given`` become numbers of ``wanted``. Units of different kinds are refused.

    ``key`` is the dotted key by which the user can convert them instead. Free text, such as "cases", converts nothing.
    A sum over time of what ``wanted`` is a rate of becomes the integral of that rate over the model's time, which is
    counted in ``time_unit``.
    """
    source, target = given.units.strip(), wanted.units.strip()
    if source == target or not is_stated(source) or not is_stated(target):
        return Conversion(1 / given.multiplier)
    both = f"{given.what} is in {source[:60]!r}, and {wanted.what} in {target[:60]!r}"
    name = key.rpartition(".")[2] if key else ""
    if unknown := [units for units in (source, target) if not is_known(units)]:
        if source.casefold() == target.casefold():
            return Conversion(1 / given.multiplier)
        mend = f" If they differ, set `{name}`; if not, {name} = 1 says so." if key else ""
        note = f"{both}. {unknown[0][:60]!r} is not a known unit, so nothing was converted.{mend}"
        return Conversion(1 / given.multiplier, note=note, doubtful=True)
    if (found := _line_between(given, wanted, time_unit)) is None:
        mend = f"Mend the one that is wrong, or convert with `{name}`; {name} = 1 takes the numbers as they are."
        raise InputError(f"{both}, which cannot be converted. {mend if key else 'Mend the one that is wrong.'}", key)
    scale, offset, how = found
    offset = 0.0 if given.difference or wanted.difference else offset
    if (scale, offset) == (1, 0):
        return Conversion(1 / given.multiplier, note=f"{both}: the numbers are the same{how}." if how else "")
    steps = [f"× {scale:.6g}"] * (scale != 1) + [f"{'+' if offset > 0 else '−'} {abs(offset):.6g}"] * (offset != 0)
    note = f"{given.what} was converted from {source} to {target}{how} ({', then '.join(steps)})."
    return Conversion(scale / given.multiplier, offset, note)


def _line_between(given: Quantity, wanted: Quantity, time_unit: str) -> tuple[float, float, str] | None:
    """The scale, the offset, and the words for what was assumed."""
    source, target = given.units, wanted.units
    if {source, target} in ({"1", "1e-3"}, {"1", "0.001"}):  # CF has given practical salinity both units
        return 1.0, 0.0, ", as for salinity"
    water = any(word in f"{each.standard_name}_" for each in (given, wanted) for word in _LIQUID_WATER)
    for medium in ("1", _PER_WATER_DENSITY, f"({_PER_WATER_DENSITY})-1"):
        how = "" if medium == "1" else ", as water of 1000 kg m-3"
        # A kg m-2 of water is a mm. Of what is not said to be water, that is taken only where it changes no number.
        if (found := linear_map(source, target, medium)) and (water or not how or found == (1, 0)):
            return *found, how
        summed = given.span.method == "sum" and time_unit and linear_map(source, target, f"{medium}/{time_unit}")
        if summed and (water or not how or summed == (1, 0)):
            return summed[0], 0.0, f" × {time_unit}{how}"
    # A day's rain is said to be in mm as often as in mm/day. That is taken where the rate's time is the file's step.
    seconds, per = given.span.step or 0.0, time_of_rate(target) or time_of_rate(source)
    length = factor(per, "s") or np.nan
    found = linear_map(source, target, f"({per})-1" if time_of_rate(target) else per) if per else None
    if found and length >= 60 and abs(seconds / length - 1) <= (0.1 if per.startswith("month") else 1e-6):
        return found[0], 0.0, ", for each step of its times"
    # Where the step or the model's unit of time is not known, it is taken only if that changes no number.
    unknown = (given.span.method == "sum" and not time_unit) or (np.isnan(seconds) and length >= 3600)
    if found == (1, 0) and unknown:
        return 1.0, 0.0, ", for each step of its times"
    return None


def markers_in(values: Floats) -> dict[float, int]:
    """How many of the values are each of the ``USUAL_MARKERS`` that occurs."""
    found = values[(values <= -999) | (values >= 9.99e8)]  # all of them lie there, and few values do
    counts = {marker: int(np.count_nonzero(_is_among(found, (marker,)))) for marker in USUAL_MARKERS if len(found)}
    return {marker: count for marker, count in counts.items() if count}


def lone_markers(values: Floats) -> tuple[float, ...]:
    """The markers among the values that no other value comes near, and that so can hardly be values themselves."""
    found = markers_in(values)
    others = values[~_is_among(values, tuple(found))] if found else values
    return tuple(marker for marker in found if not (np.abs(others / marker - 1) < _APART).any())


def warn_of_markers(counts: Mapping[float, int], what: str, mend: str = "set missing = [{}]") -> None:
    for marker, count in counts.items():
        number = f"{marker:g}" if float(f"{marker:g}") == marker else repr(marker)
        log.warning(
            f"{what}: {count} value(s) are {number}, and are used. If that stands for no value, {mend.format(number)}."
        )


def _is_among(values: Floats, markers: tuple[float, ...]) -> Any:
    with np.errstate(over="ignore"):
        return np.isin(values, [*markers, *np.array(markers, np.float32).tolist()])
