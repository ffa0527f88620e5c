"""Checking the plain arrays of an analysis, and reading them as a run's observer would."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pda.engine.analysis import Still
from pda.engine.readings.observer import Observer
from pda.engine.simulator import PlainSimulator, checked
from pda.errors import InputError, RunError
from pda.numerics.arrays import Floats, Ints
from pda.numerics.finite import is_finite
from pda.observations.batch import Batch
from pda.observations.covariance import Banded, Dense, Diagonal, ErrorCovariance
from pda.observations.operators import heights, kinds, positions
from pda.observations.placement import place
from pda.observations.readings import Fate, Readings
from pda.observations.settings import ObservationSettings
from pda.parallel.communicator import ALONE
from pda.parallel.matrix import shares
from pda.state.fields import Field

_LARGE = 2**20  # values of members, past which a second pass over them is not in the cache

Operator: TypeAlias = Ints | tuple[Callable[[Floats], Floats], Any]
"""The indices that h picks; or else h on rows of states, and its derivative if that is known."""


class ArrayObserver(Observer):
    """The observer of a state of these fields, whose h and R come with each call of ``read``.

    Indices and places are read by the same operators as in a run.
    """

    def __init__(self, fields: Sequence[Field]) -> None:
        super().__init__(PlainSimulator(Still(list(fields))), ObservationSettings.model_construct(), ALONE)
        self.layout = self._simulator.own
        self._operator: Operator | None = None
        self._errors: ErrorCovariance = Diagonal(np.empty(0))
        self._is_placed = False

    def read(
        self, values: ArrayLike, error: Any, covariance: Any, h: Any, places: Any, variables: Any, stations: Any
    ) -> tuple[Readings, int]:
        """The readings that are not missing, and how many more were left out for lying outside the domain."""
        layout, given = self.layout, np.atleast_1d(_numbers(values, "values", (0, 1)))
        if np.isinf(given).any():
            raise InputError("values holds an infinite reading; use NaN for a missing one.")
        count, interpolates = len(given), isinstance(h, str) and h == "interpolate"
        if interpolates and places is None:
            raise InputError('h = "interpolate" needs the readings\' positions.')
        columns = {"value": given, "fate": np.where(np.isnan(given), Fate.MISSING, Fate.USED)}
        columns.update(self._coordinates(places, count) | _coded("variable", variables, count))
        readings = Readings.of(count, **columns, **_coded("station", stations, count))
        if interpolates:
            readings = place(readings, layout, self._simulator.observable)
        kept = np.flatnonzero(readings.fate == Fate.USED)
        outside = int(np.count_nonzero(readings.fate == Fate.OUTSIDE_DOMAIN))
        self._errors = _errors(error, covariance, count, kept, self._errors)
        self._is_placed = places is not None and not interpolates
        self._operator = None if interpolates else _operator(h, count, kept, layout.size)
        return replace(readings if len(kept) == count else readings[kept], error=self._errors.std), outside

    def batch(self, readings: Readings, rows: Ints, correlated: bool = True) -> Batch:
        """Of all the readings that ``read`` gave: arrays have no quality control that would leave one out."""
        operator, layout = self._operator, self.layout
        if isinstance(operator, tuple):
            batch = Batch(readings.value, self._errors, operator[0], linearize=operator[1], readings=readings)
            codes, names = kinds(readings, layout)
            batch = replace(batch, kinds=codes, kind_names=names)
        else:
            indexed = readings if operator is None else replace(readings, index=operator)
            batch = replace(super().batch(indexed, rows), errors=self._errors)
        if isinstance(operator, tuple) or self._is_placed:
            batch = replace(batch, positions=positions(readings, layout), heights=heights(readings, layout), cache={})
        return batch

    @property
    def has_correlated_errors(self) -> bool:
        return not self._errors.diagonal

    def _coordinates(self, places: Any, count: int) -> dict[str, Any]:
        if places is None:
            return {}
        axes, given = "xy"[: self.layout.ndim] + "z" * self.layout.has_heights, _numbers(places, "positions", (1, 2))
        if given.size == count * self.layout.ndim:
            axes = axes.removesuffix("z")
        if given.size != count * len(axes):
            raise InputError(f"positions needs a grid, and {count} rows of as many coordinates as that has.")
        return dict(zip(axes, given.reshape(count, len(axes)).T, strict=True))


def _coded(column: str, names: Any, count: int) -> dict[str, Any]:
    if names is None:
        return {}
    labels, codes = np.unique(np.atleast_1d(names).astype(str), return_inverse=True)
    if codes.shape not in ((1,), (count,)):
        raise InputError(f"{column}s must be one name or {count}, not {codes.size}.")
    return {column: codes, f"{column}s": tuple(labels.tolist())}


def _numbers(given: Any, name: str, dimensions: tuple[int, ...]) -> Floats:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error}).") from None
    if array.ndim not in dimensions:
        raise InputError(f"{name} must have {dimensions[-1]} dimension(s), not the shape {array.shape}.")
    return array


def checked_members(members: ArrayLike, in_place: bool) -> Floats:
    local = _numbers(members, "members", (2,))
    if in_place and not (local is members and local.flags.c_contiguous and local.flags.writeable):
        raise InputError("in_place needs members to be a writeable float64 array in C order.")
    if in_place or not local.flags.c_contiguous or local.size < _LARGE:
        finite = is_finite(kept := local if in_place else np.array(local, order="C"))
    else:
        from pda.numerics.checked_copy import checked_copy

        kept, finite = checked_copy(local)
    if not finite:
        raise InputError("members holds values that are not finite.")
    return kept


def checked_size(shapes: list[tuple[int, ...]], one_is_enough: bool) -> int:
    counts = [shape[0] for shape in shapes]
    if sum(counts) < 2 - one_is_enough:
        raise InputError(
            f"an ensemble needs at least 2 members, as rows, or 1 with a static weight of 1; members has {sum(counts)}."
        )
    expected = shares(sum(counts), len(counts))[1].tolist()
    if counts != expected or len({shape[1] for shape in shapes}) > 1:
        raise InputError(f"the ranks hold members of the shapes {shapes}; they must hold {expected} equal rows.")
    return sum(counts)


def checked_weights(given: ArrayLike, size: int) -> Floats:
    weights = _numbers(given, "weights", (1,))
    if len(weights) != size or not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise InputError(f"weights must be {size} finite numbers, none negative and not all zero.")
    return weights / weights.sum()


def _operator(h: Any, count: int, kept: Ints, size: int) -> Operator:
    def by_member(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        def observe(states: Floats) -> Floats:
            rows = [checked(function(state.copy()), (count,), "h")[kept] for state in states]
            if not np.isfinite(rows).all():
                raise RunError("h returned values that are not finite.")
            return np.array(rows, dtype=float).reshape(len(states), len(kept))

        return observe

    if callable(h):
        return by_member(h), None
    given = np.arange(size) if h is None else h if hasattr(h, "tocsr") else np.asarray(h)
    if given.shape == (count, size):
        return by_member(given.__matmul__), lambda state: _sparse(given)[kept]
    if given.shape != (count,) or (count and given.dtype.kind not in "iu"):
        raise InputError(
            f"for {count} readings of a state of {size} values, h must be {count} whole indices, "
            f"a ({count}, {size}) matrix or a function; it is {'not given' if h is None else given.shape}."
        )
    if (wrong := given[(given < 0) | (given >= size)]).size:
        raise InputError(f"the index {wrong[0]} in h is out of range; an index is from 0 to {size - 1}.")
    return given[kept].astype(np.int64)


def _sparse(content: Any, **options: Any) -> Any:
    from scipy import sparse

    return sparse.csr_array(content, **options)


def _errors(error: Any, covariance: Any, count: int, kept: Ints, last: ErrorCovariance) -> ErrorCovariance:
    """A dense R that has the ``last`` one's numbers is not factored again."""
    if (error is None) == (covariance is None):
        raise InputError("give either error (standard deviations) or covariance (a matrix).")
    if covariance is None:
        std = _numbers(error, "error", (0, 1))
        if std.size not in (1, count):
            raise InputError(f"error must be one number or {count}, not {std.size}.")
        std = np.broadcast_to(std, count)[kept]
        if (wrong := std[~((std > 0) & (std < np.inf))]).size:
            raise InputError(f"an error of {wrong[0]:g} is not allowed: it is a standard deviation, above 0.")
        return Diagonal(std)
    matrix = _sparse(covariance) if hasattr(covariance, "tocsr") else _numbers(covariance, "covariance", (2,))
    if matrix.shape != (count, count) or not np.isfinite(matrix.sum()):
        raise InputError(f"covariance must be a finite ({count}, {count}) matrix; its shape is {matrix.shape}.")
    if len(kept) < count:
        matrix = matrix[kept][:, kept]
    if not len(kept):
        return Diagonal(np.empty(0))
    if isinstance(matrix, np.ndarray):
        return last if isinstance(last, Dense) and np.array_equal(last.matrix, matrix) else Dense(matrix.copy())
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        raise InputError("the readings' error covariance is not symmetric.")
    width = int(np.abs(np.subtract(*matrix.nonzero())).max(initial=0))
    return Banded(np.array([np.pad(matrix.diagonal(-offset), (0, offset)) for offset in range(width + 1)]))
