"""Units as people and files spell them, read by UDUNITS (through cf-units).

UDUNITS reads some common spellings as something else: C is a coulomb, mb a millibarn, and the N of "mg N/L" a newton.
So a text has several readings, the likeliest first, and two texts are compared by the first readings that agree.
"""

import re
import unicodedata
from functools import lru_cache
from typing import Any

_LONGEST = 100  # letters; a longer text is a description
_WORDS = {
    word: meant
    for meant, words in {
        "degC": "c,°c,° c,oc,degc,deg c,deg. c,deg_c,degree c,degrees c,degree celsius,degrees celsius,centigrade",
        "degF": "f,°f,° f,degf,deg f,deg. f,deg_f,degree f,degrees f,degree fahrenheit,degrees fahrenheit",
        "K": "k,°k,degk,deg k,degree kelvin,degrees kelvin",
        "degree": "deg,°,degt,deg true,degree true,degrees true",
        "Pa": "pa",
        "hPa": "hpa",
        "kPa": "kpa",
        "mbar": "mb",
        "dbar": "db,dbars,decibars",
        "m3 s-1": "cms,cumec,cumecs,m3s-1,cubic meters per second,cubic metres per second",
        "ft3 s-1": "cfs,cusec,cusecs,cubic feet per second",
        "1e6 gallon d-1": "mgd",
        "acre ft": "acre-ft,acre-feet,ac-ft",
        "m s-1": "ms-1,mps",
        "km h-1": "kph,kmh,kmph",
        "mile h-1": "mph",
        "knot": "kn,kt,kts",
        "W m-2": "w/m2,wm-2,w m-2",
        "m": "masl,mamsl,maod,mahd,mnn,mnap,m of water equivalent",
        "1": "fraction,(0 - 1),0-1",
    }.items()
    for word in words.split(",")
}
#: What stands for no unit at all, or for different ones: ppt is parts per thousand at sea, and per trillion in air.
_UNSTATED = ("", "-", "--", "?", "none", "unknown", "no_unit", "n/a", "na", "unitless", "dimensionless")
_AMBIGUOUS = ("ppt",)
_DATUM = re.compile(
    r"(?i)[ ,+]+\(?(above|below|a\.? ?s\.? ?l|a?msl|aod|ahd|nap|nn|nhn|ngf|navd|ngvd|mllw|ü\.|w\.? ?e\.?$|swe$).*"
)
_SUBSTANCE = re.compile(r"(?<=[gl])[ -]?(?:N|C|P|S|Si|O2|CO2|NO3|Chl)\b| as \w+$")
_TIME = r"(s|secs?|seconds?|min|minutes?|h|hr|hours?|d|days?|months?|a|yr|years?)"
_PER_TIME = re.compile(rf"(?i)(/ ?|\bper ){_TIME}\b|\b{_TIME}(\*\*|\^)?-1")


def _plain(text: str) -> str:
    """With m3 for m³, °C for ℃, and so on. The ordinal sign often stands for a degree's."""
    return unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").replace("μ", "u")


def is_stated(units: str) -> bool:
    return units.strip().lower() not in _UNSTATED


def is_known(units: str) -> bool:
    """Whether the text is a unit, and not free text such as "cases"."""
    return bool(_readings(units))


def is_rate(units: str) -> bool:
    """Whether the text names a unit per time, as mm/day and kg m-2 s-1 do."""
    return bool(time_of_rate(units))


def time_of_rate(units: str) -> str:
    """The "day" of mm/day; "" for what is no rate."""
    found = _PER_TIME.search(_plain(units))
    return (found[2] or found[3]).lower() if found else ""


@lru_cache(maxsize=1024)
def _readings(text: str) -> tuple[Any, ...]:
    import cf_units

    text = " ".join(_plain(text).split()).removesuffix(".")
    if len(text) > _LONGEST or not is_stated(text) or text.lower() in _AMBIGUOUS or "\0" in text:
        return ()
    text = text if text.lower() in _WORDS else _DATUM.sub("", text)
    lowered = re.sub(r"\bml\b", "ML", text.lower()) if "ML" in text else text.lower()  # megalitres stay so
    spellings = [_WORDS.get(text.lower(), text), text, lowered, _SUBSTANCE.sub("", text), re.sub("/a$", "/yr", text)]
    spellings.append(re.sub(r"(?<=\S)(?=[shd]-1$)", " ", text))  # ls-1
    found = []
    for spelling in dict.fromkeys(spellings):
        try:
            with cf_units.suppress_errors():
                unit = cf_units.Unit(spelling)
        except ValueError:
            continue
        if unit.is_udunits() and not unit.is_time_reference():
            found.append(unit)
    return tuple(found)


@lru_cache(maxsize=1024)
def linear_map(units: str, target: str, times: str = "1") -> tuple[float, float] | None:
    """(a, b) such that a value v in ``units``, times one of ``times``, is a v + b in ``target``.

    None if either is not known, or they are of different kinds.
    """
    import cf_units

    for given in _readings(units):
        for wanted in _readings(target):
            try:
                with cf_units.suppress_errors():
                    found = _line(given if times == "1" else given * cf_units.Unit(times), wanted)
            except ValueError:
                continue
            if found:
                return found
    return None


def _line(given: Any, wanted: Any) -> tuple[float, float] | None:
    """UDUNITS also converts a unit to its reciprocal, to its logarithm, and an angle to a pure number."""
    if not given.is_convertible(wanted) or ("rad" in given.definition) != ("rad" in wanted.definition):
        return None
    far = 2.0**60  # so that the offset takes no digits from the slope
    offset, one = given.convert(0.0, wanted), given.convert(1.0, wanted)
    slope = (given.convert(far, wanted) - offset) / far
    if not 0 < slope < float("inf") or not abs(slope + offset - one) <= 1e-9 * (slope + abs(offset)):
        return None
    return float(f"{slope:.15g}"), float(f"{offset:.15g}") if abs(offset) > 1e-12 * slope else 0.0


def factor(units: str, target: str) -> float | None:
    """How many of ``target`` make one of ``units``; None if that is unknown, or of another kind."""
    found = linear_map(units, target)
    return found[0] if found and not found[1] else None
