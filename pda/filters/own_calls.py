"""Calling a user's ``transform``: what it is given, and the checks of what it returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pda.errors import InputError, RunError
from pda.filters.base import Step
from pda.loading import one_line
from pda.numerics.arrays import Floats, Ints

if TYPE_CHECKING:
    from pda.filters.localization.block import NearTiles

CALL = "transform(predicted, innovation, rng)"


class Calls:
    """Those of one analysis, whose T become the C of X ← X + C X."""

    def __init__(self, name: str, transform: Callable[..., Any], step: Step) -> None:
        self._transform, self._where = transform, f"{name}: {CALL}"
        self._rng, self._time = step.streams.repeated("own filter"), step.end

    def change(self, predicted: Floats, innovation: Floats) -> Floats:
        self._check_finite(innovation)
        changes = np.array([self._matrix(predicted, innovation)], dtype=float)
        self._to_changes(changes, [len(innovation)])
        return changes[0]

    def in_tiles(self, block: Floats, near: "NearTiles", table: Floats, row_of: Ints) -> None:
        """All but the call itself is done for many domains at once. ``table`` is as ``by_reading`` gives it."""
        from pda.filters.localization.pending import PendingChanges
        from pda.numerics.column_products import domain_values
        from pda.numerics.domain_readings import tapered_readings
        from pda.numerics.lanes import LANES

        size, columns, numbers = len(block), np.arange(block.shape[1]), near.tiles.values
        self._check_finite(table[row_of[near.readings], size])
        with PendingChanges(block) as pending:
            for lines, edges, readings, tapers in near.layers():
                tapers[np.repeat(numbers[lines[:-1]] < 0, np.diff(edges), axis=0)] = 0
                for first, last in pending.runs(len(edges) - 1):
                    changes = pending.room((last - first) * LANES)[:, :size, :size]
                    counts = [0] * len(changes)
                    for layer in range(first, last):
                        run, start = slice(edges[layer], edges[layer + 1]), (layer - first) * LANES
                        for lane, predicted, innovation in tapered_readings(table, row_of[readings[run]], tapers[run]):
                            changes[start + lane] = self._matrix(predicted, innovation)
                            counts[start + lane] = len(innovation)
                    reached = np.array(counts) > 0
                    changes[~reached] = 0
                    self._to_changes(changes, counts)
                    pending.add(reached, *domain_values(lines[first : last + 1], numbers, columns))

    def _check_finite(self, innovation: Floats) -> None:
        if not np.isfinite(innovation).all():
            raise RunError(f"at the time {self._time:g} the members' predicted readings are not finite.")

    def _matrix(self, predicted: Floats, innovation: Floats) -> Any:
        size = len(predicted)
        try:
            returned = self._transform(predicted, innovation, self._rng())
        except (Exception, SystemExit) as error:
            raise RunError(f"{self._where} raised, at the time {self._time:g}, {one_line(error)}") from None
        is_plain = type(returned) is np.ndarray and returned.shape == (size, size) and returned.dtype.kind == "f"
        if not is_plain and (found := _mistake(returned, size)) is not None:
            raise InputError(
                f"{self._where} returned {found}. It must return T, real numbers of the shape ({size}, {size}) for the "
                f"{size} members, which then become mean + T @ anomalies."
            )
        return returned

    def _to_changes(self, matrices: Floats, counts: list[int]) -> None:
        """In place, from Ts of so many readings: C = T − I, less each row's mean."""
        np.einsum("dii->di", matrices)[...] -= 1
        with np.errstate(invalid="ignore", over="ignore"):
            means = np.einsum("dik->di", matrices) / matrices.shape[1]
        if not np.isfinite(means).all():
            raise RunError(
                f"{self._where} returned a T with NaN or infinity in it, at the time {self._time:g}, for "
                f"{counts[np.isfinite(means).all(axis=1).argmin()]} reading(s). Look for a division by zero, or the "
                "root of an eigenvalue that rounding made negative."
            )
        matrices -= means[..., None]


def _mistake(returned: Any, size: int) -> str | None:
    """What was returned, in words, unless it is a real (size, size) matrix."""
    if np.ma.is_masked(returned):
        return "an array with masked values"
    try:
        matrix = np.asarray(returned)
    except Exception:
        return f"a {type(returned).__name__} that is no matrix"
    if matrix.dtype.kind == "c":
        return "complex numbers"
    if matrix.dtype.kind not in "fiub":
        return "None" if returned is None else f"a {type(returned).__name__} that is no array of numbers"
    return None if matrix.shape == (size, size) else f"the shape {matrix.shape}"
