"""What a column of vertical places measures, from its heading."""

import re
from typing import Any

from pda.io.tables.header import fold, split_unit
from pda.io.tables.table import Column
from pda.io.units import factor
from pda.observations.readers.headings import unit_or_ending
from pda.observations.readings import Vertical

HEADINGS = {
    "depth": Vertical.DEPTH,
    "height": Vertical.HEIGHT,
    "altitude": Vertical.ALTITUDE,
    "pressure": Vertical.PRESSURE,
}
_WORDS = HEADINGS | {"elevation": Vertical.ALTITUDE, "pres": Vertical.PRESSURE}
#: A heading's last word is its unit only if it is one of these: the "in" of "depth_in" may as well be a word.
_ENDINGS: tuple[str, ...] = ("m", "metres", "meters", "cm", "mm", "km", "ft", "feet")
_ENDINGS += ("pa", "hpa", "mb", "mbar", "kpa", "dbar", "db", "bar")


def measured(column: Column) -> dict[str, Any]:
    """The readings' ``vertical`` and ``z_unit``, as far as a heading such as "Depth (ft)" or "depth_ft" gives them."""
    words, unit = fold(split_unit(column.heading)[0]).split(), unit_or_ending(column, _ENDINGS)
    unit = unit.lower() if unit.lower() in _ENDINGS else re.sub(r"(?i)[ ,]*(bgl|bgs|agl|bls)$", "", unit)
    pascals = factor(unit, "Pa") if unit else None
    kind = Vertical.PRESSURE if pascals else next((_WORDS[word] for word in words if word in _WORDS), None)
    size = pascals if kind == Vertical.PRESSURE or not unit else factor(unit, "m")
    return {key: value for key, value in (("vertical", kind), ("z_unit", size)) if value is not None}
