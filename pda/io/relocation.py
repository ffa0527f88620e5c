"""Reconciling two descriptions of place: how the x and y of one quantity become those of another.

Readings on their way to a field, and a field's cells on their way to a map of forcing, both pass through ``relocate``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pda.errors import InputError
from pda.io.projections import DEGREES, ROTATED, converter, grid_mapping, is_rotated, own_units, projection
from pda.io.quantity import Place, Quantity
from pda.io.units import factor
from pda.numerics.arrays import Floats

#: For a grid that states no unit, where the other side is in degrees and it cannot be.
BEYOND_DEGREES = Place("", "numbers too large for degrees")


@dataclass(frozen=True)
class Relocation:
    """Places are multiplied by ``before``, go through ``change``, and are multiplied by ``after``.

    ``period`` is a full turn, where the resulting x is a longitude. ``note`` tells the user what was done.
    """

    before: float = 1.0
    change: Callable[[Floats], Floats] | None = None
    after: float = 1.0
    period: float = 0.0
    note: str = ""

    def places(self, given: Floats, near: float | None = None) -> Floats:
        """Rows of (x,) or (x, y); NaN beyond a projection's reach. Longitudes come within half a turn of ``near``."""
        moved = given * self.before
        if self.change is not None:
            moved = self.change(moved)
            moved = np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, np.nan) * self.after
        if self.period and near is not None:
            moved[:, 0] -= self.period * np.round((moved[:, 0] - near) / self.period)
        return moved

    def extents(self, centres: Floats, given: Floats) -> Floats:
        """The width and the height of boxes: the distances between the middles of their opposite sides."""
        if self.change is None:
            return given * self.before
        sides = []
        for half in (np.nan_to_num(given) * axis / 2 for axis in np.eye(2)):
            across = self.places(centres + half) - self.places(centres - half)
            if self.period:
                across[:, 0] -= self.period * np.round(across[:, 0] / self.period)
            sides.append(across)
        return np.where(np.isnan(given), np.nan, np.hypot(*sides))


def relocate(given: Quantity, wanted: Quantity, mend: str = "", key: str | None = None) -> Relocation:
    """From the place of ``given`` to that of ``wanted``. What one of them leaves unsaid is taken to be as in the other.

    Angles and lengths with no projection between them are refused, with the advice ``mend``.
    """
    source, target = given.place, wanted.place
    if not source or not target:
        return Relocation()
    both = f"{given.what} has {in_words(source)}, and {wanted.what} has {in_words(target)}"
    try:
        found = _between(source, target)
    except InputError as error:
        raise InputError(f"{both}, but {error.message} {mend}".strip(), key) from None
    before, change, after = found
    period = factor("360 degree", _units(target)) or 0.0
    note = f"{both}: the places were converted." if change or before != 1 else ""
    return Relocation(before, change, after, period, note)


def is_angular(place: Place) -> bool:
    return bool(place) and factor(_units(place), "degree") is not None


def in_system(place: Place, crs: str) -> Place:
    """A file's place with the user's name for its system. True longitudes and latitudes only take another datum."""
    if place.crs == DEGREES and (own_units(crs) != "degree" or is_rotated(crs)):
        return place
    return Place(crs, place.units)


def taken_as_given(stated: Quantity, silent: Quantity) -> str:
    """A note where only one says what its x and y are, unless they are metres, which most grids are in."""
    if silent.place or not stated.place or factor(_units(stated.place), "m") == 1:
        return ""
    return (
        f"{stated.what} has {in_words(stated.place)}, and {silent.what} is taken to have the same. "
        "If it does not, give it its unit (xy_units, for a grid) or its crs."
    )


def _between(source: Place, target: Place) -> tuple[float, Callable[[Floats], Floats] | None, float]:
    systems = (source.crs, target.crs)
    if all(systems) and source.crs != target.crs:
        if ROTATED in systems:
            if not all(map(is_rotated, systems)):
                raise InputError("no grid_mapping says where the rotated pole is.")
        elif not projection(source.crs).equals(projection(target.crs), ignore_axis_order=True):
            return _in_own_units(source), converter(*systems), 1 / _in_own_units(target)
    units = _units(source), _units(target)
    if (scale := 1.0 if units[0] == units[1] else factor(*units)) is not None:
        return scale, None, 1.0
    if source.crs and target.crs:
        return _in_own_units(source) / _in_own_units(target), None, 1.0
    if not all(factor(each, "m") or factor(each, "degree") or each == BEYOND_DEGREES.units for each in units):
        raise InputError("x and y must be lengths or angles.")
    raise InputError("no projection leads from the one to the other.")


def _units(place: Place) -> str:
    return place.units or own_units(place.crs)


def _in_own_units(place: Place) -> float:
    """How many of its system's own unit make one of the place's."""
    own = own_units(place.crs)
    if (scale := factor(_units(place), own)) is not None:
        return scale
    # A geostationary satellite's x and y are scan angles, which PROJ multiplies by its height (CF, appendix F).
    height = grid_mapping(place.crs).get("perspective_point_height")
    if height and (radians := factor(place.units, "radian")):
        return float(radians * height)
    raise InputError(f"that projection has x and y in {own}, not in {place.units!r:.40}.")


def in_words(place: Place) -> str:
    if place.crs == DEGREES:
        return "longitudes and latitudes"
    system = grid_mapping(place.crs).get(
        "grid_mapping_name", place.crs.partition('["')[2].partition('"')[0] or place.crs
    )
    return "x and y" + f" in {place.units}" * bool(place.units) + f" on {system:.60}" * bool(system)
