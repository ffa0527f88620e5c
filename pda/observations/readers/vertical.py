"""What a column of vertical places measures, from its heading."""

from typing import Any

from pda.io.tables.header import fold, split_unit
from pda.io.tables.table import Column
from pda.observations.readings import Vertical

HEADINGS = {
    "depth": Vertical.DEPTH,
    "height": Vertical.HEIGHT,
    "altitude": Vertical.ALTITUDE,
    "pressure": Vertical.PRESSURE,
}
_WORDS = HEADINGS | {"elevation": Vertical.ALTITUDE, "pres": Vertical.PRESSURE}
_METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "feet": 0.3048}
_PASCALS = {"pa": 1.0, "hpa": 100.0, "mb": 100.0, "mbar": 100.0, "kpa": 1e3, "dbar": 1e4, "db": 1e4, "bar": 1e5}


def measured(column: Column) -> dict[str, Any]:
    """The readings' ``vertical`` and ``z_unit``, as far as a heading such as "Depth (ft)" or "depth_ft" gives them."""
    name, unit = split_unit(column.heading)
    words = fold(name).split()
    unit = fold(unit or column.below.strip("()[]")) or (words[-1] if len(words) > 1 else "")
    kind = Vertical.PRESSURE if unit in _PASCALS else next((_WORDS[word] for word in words if word in _WORDS), None)
    size = (_PASCALS if kind == Vertical.PRESSURE else _METRES).get(unit)
    return {key: value for key, value in (("vertical", kind), ("z_unit", size)) if value is not None}
