"""The vertical: checking a grid's levels, and finding the two that a height lies between."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pda.errors import InputError
from pda.io.units import factor
from pda.numerics.arrays import Bools, Floats, Ints


class Unit(NamedTuple):
    """``size`` is in pascals for a pressure, and else in metres; None if the unit is neither, or not stated."""

    size: float | None = None
    pressure: bool = False


@cache
def unit_of(units: str) -> Unit:
    if units in ("", "m"):
        return Unit(1.0 if units else None)
    found = [Unit(size, base == "Pa") for base in ("m", "Pa") if (size := factor(units, base))]
    return found[0] if found else Unit()


def numbers(given: Any, name: str) -> Floats:
    """A read-only copy of coordinates, with NaN for masked ones."""
    try:
        values: Floats = np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan), order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {given!r:.60}.") from None
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError(f"{name} needs one or more finite numbers, and none that is infinite.")
    values.flags.writeable = False
    return values


def check_direction(positive: str | None) -> None:
    if positive not in (None, "up", "down"):
        raise InputError(f'positive is "up" (z is a height) or "down" (a depth or a pressure), not {positive!r}.')


def check_order(values: Floats, name: str) -> None:
    """Refuse coordinates along one axis that neither rise nor fall throughout. Missing ones are passed over."""
    values = values[~np.isnan(values)]
    if (wrong := np.diff(values) * np.sign(values[-1] - values[0]) <= 0).any():
        at = int(wrong.argmax())
        raise InputError(
            f"{name} are out of order: {values[at + 1]:g} follows {values[at]:g}. "
            "They must rise throughout, or fall throughout, with no value twice."
        )


def checked_levels(given: Any, level_shape: tuple[int, ...]) -> Floats:
    """``z`` as (nz,), or as (nz, *level_shape) where levels differ by column or some are missing."""
    z = numbers(given, "z")
    if z.ndim == 1:
        check_order(z, "the levels of z")
        if not np.isnan(z).any():
            return z
        z = numbers(np.multiply.outer(z, np.ones(level_shape)), "z")
    if z.shape[1:] != level_shape:
        raise InputError(
            f"z has the shape {z.shape}. Give a list of levels, or a height for every value, "
            f"in the shape (nz, {', '.join(map(str, level_shape))})."
        )
    steps = np.diff(z.reshape(len(z), -1), axis=0)
    if (wrong := (steps < 0).any(axis=0) & (steps > 0).any(axis=0)).any():  # dry layers may have no thickness
        column = tuple(map(int, np.unravel_index(wrong.argmax(), level_shape)))
        check_order(z.reshape(len(z), -1)[:, wrong.argmax()], f"in the column {column}, the levels of z")
    if (steps < 0).any() and (steps > 0).any():
        raise InputError("the levels of z are out of order: they rise in some columns, and fall in others.")
    return z


def checked_origins(
    given: Mapping[str, Any] | None, level_shape: tuple[int, ...], z: Any, positive: str | None
) -> dict[str, Floats] | None:
    """Each origin as one number, or one for each column. A lone NaN says that it is not at z = 0, and no more."""
    if not given:
        return None
    if not isinstance(given, Mapping) or set(given) - {"surface", "datum", "floor"} or z is None or positive is None:
        raise InputError('origins gives the z of "surface", "datum" or "floor", on a grid that has z and positive.')
    origins = {}
    for name, values in given.items():
        unknown = isinstance(values, float | np.ndarray) and np.ndim(values) == 0 and np.isnan(values)
        origins[name] = np.array(np.nan) if unknown else numbers(values, f"the {name}")
        if origins[name].shape not in ((), level_shape):
            raise InputError(f"the {name} has the shape {origins[name].shape}. Give one number, or {level_shape}.")
    return origins


def without_gaps(z: Floats) -> Floats:
    """Heights (nz, columns) in which missing ones go on from their column's others, by the level's mean step."""
    if not np.isnan(z).any():
        return z
    z, steps = z.copy(), np.diff(z, axis=0)
    known = (~np.isnan(steps)).sum(axis=1)
    step = np.nansum(steps, axis=1) / np.maximum(known, 1)
    if known.any():
        step = np.interp(np.arange(len(step)), np.flatnonzero(known), step[known > 0])
    for level in range(1, len(z)):
        z[level] = np.where(np.isnan(z[level]), z[level - 1] + step[level - 1], z[level])
    for level in reversed(range(len(z) - 1)):
        z[level] = np.where(np.isnan(z[level]), z[level + 1] - step[level], z[level])
    return np.nan_to_num(z)


def bracket(
    height_at: Callable[[Ints], Floats], counts: Ints, z: Floats, surface: Floats | None = None
) -> tuple[Ints, Ints, Floats, Bools]:
    """For each z, in a column of its own of ``counts`` levels: the two levels around it, how far it is from the
    first to the second, and whether it is in the column at all. A column of one level also takes a z of NaN.

    A column also reaches to the z of its ``surface``, as it does to z = 0.
    """
    low, high = np.zeros_like(counts), counts - 1
    first, last = height_at(low), height_at(high)
    pairs = (first, height_at(np.minimum(1, high))), (last, height_at(np.maximum(high - 1, 0)))
    zeros = (0.0,) if surface is None else (0.0, np.nan_to_num(surface))
    ends = [zero + _end(outer - zero, inner - zero) for outer, inner in pairs for zero in zeros]
    slack = 1e-6 * np.maximum(np.abs(first), np.abs(last)) * (first == last) + 1e-9 * np.abs(last - first)
    inside = (np.min(ends, 0) - slack <= z) & (z <= np.max(ends, 0) + slack) | (np.isnan(z) & (counts == 1))
    sign = np.where(last < first, -1.0, 1.0)
    while (apart := high - low > 1).any():
        middle = (low + high) // 2
        past = sign * (z - height_at(middle)) >= 0
        low, high = np.where(apart & past, middle, low), np.where(apart & ~past, middle, high)
    start = height_at(low)
    step = height_at(high) - start
    share = np.clip(np.divide(z - start, step, out=np.zeros(len(z)), where=inside & (step != 0)), 0, 1)
    return low, high, snapped(share), inside


def snapped(along: Floats) -> Floats:
    """Numbers that are whole but for round-off, made whole: a reading at a grid point reads that point alone."""
    return np.where(np.abs(along - np.rint(along)) < 1e-9, np.rint(along), along)


def _end(outer: Floats, inner: Floats) -> Floats:
    """Where a column ends: at the surface, z = 0, if that is within a spacing beyond it, or else half a spacing out."""
    step = outer - inner
    return np.where((outer * step <= 0) & (np.abs(outer) <= np.abs(step)), 0.0, outer + step / 2)
