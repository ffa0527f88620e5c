"""What a table says of the units of its columns: in a heading, in the row below it, or in a column of units."""

import re
from collections.abc import Collection

from pda.io.quantity import Quantity
from pda.io.tables.header import fold, split_unit
from pda.io.tables.table import Column
from pda.io.units import is_known
from pda.observations.readers.source import Described

#: These are units too, but in a table they are far more often a label: Level (A), Flow (2), Temperature (min).
_LABEL = re.compile(r"(?i)[abd-eg-jn-z]|\d+|min|\d+ ?(c?m|ft|h|hr|min|d)")
_ENDINGS = {
    **{word: word for word in ("mm", "cm", "m", "km", "ft", "cfs", "cms", "degc", "degf", "hpa", "kpa", "mbar")},
    **{"m3s": "m3 s-1", "m3_s": "m3 s-1", "l_s": "L s-1", "m_s": "m s-1", "cm_s": "cm s-1", "km_h": "km h-1"},
    **{f"mm_{time}": f"mm {time}-1" for time in ("h", "hr", "d", "day")},
}
_ENDING = re.compile(rf"(?i)[a-z]\w*?(?<!\d)(?<!_per)_({'|'.join(_ENDINGS)})")


def names_unit(text: str) -> bool:
    return not _LABEL.fullmatch(text) and is_known(text)


def unit_or_ending(column: Column, endings: Collection[str]) -> str:
    """That of "depth (m)", or in the row below; or else the last word of "depth_m", if it is one of these."""
    name, unit = split_unit(column.heading)
    last = "".join(fold(name).split()[1:][-1:])
    return (unit or column.below.strip("()[]")).strip() or last * (last in endings)


def stated_unit(column: Column) -> tuple[str, bool]:
    """A column's unit, and whether it is only a guess, as that of level_cm is."""
    for text in (split_unit(column.heading)[1], split_unit(column.below)[1]):
        if text and not _LABEL.fullmatch(text):
            return text, False
    if names_unit(below := column.below.strip()):
        return below, len(below) == 1 and below not in "mK%"
    ending = _ENDING.fullmatch(column.heading.strip()[:200])
    return (_ENDINGS[ending[1].lower()], True) if ending and "_per_" not in column.heading.lower() else ("", False)


def described(column: Column, error: Column | None, what: str, units: str = "") -> Described:
    """A column of values, with that of its errors. ``units`` are those that the file states elsewhere."""
    units, guessed = (units, False) if units else stated_unit(column)
    errors = (
        None if error is None else Quantity(f"{error.path}: {error.heading!r}", stated_unit(error)[0], difference=True)
    )
    return Described(Quantity(what, units), errors, guessed)
