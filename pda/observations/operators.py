"""The built-in observation operator: state values picked by index, interpolated to a place, or averaged over a box."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.readings import Readings, Vertical
from pda.observations.vertical import along_axis
from pda.parallel.communicator import Communicator
from pda.state.areas import box_means
from pda.state.fields import Field, Layout
from pda.state.geometry import Stencil

Derive = Callable[[Floats, str], Floats]
"""Takes states (k, n) and a derived field's name to its values (k, count)."""


def stencil(field: Field, places: Floats, z: Floats | None = None) -> Stencil:
    """Flat indices into the whole field, and weights, both (count, corners), that interpolate it to places.

    Masked cells get no weight. The weights of a place outside the domain, or among masked cells, are all zero.
    """
    if field.grid is None:
        return np.zeros((len(places), 1), dtype=int), np.ones((len(places), 1))
    return field.grid.stencil(places, z, field.mask)


@dataclass(frozen=True)
class _Term:
    """Readings ``rows`` are sums over corners of ``weights`` times ``columns`` of the state or a derived field."""

    derived: str | None
    rows: Ints
    columns: Ints
    weights: Floats

    def __call__(self, source: Floats) -> Floats:
        total = np.zeros((len(source), len(self.rows)))
        for columns, weights in zip(self.columns, self.weights, strict=True):
            total += source.take(columns, axis=1) * weights
        return total

    def entries(self) -> tuple[Floats, tuple[Ints, Ints]]:
        return self.weights.ravel(), (np.tile(self.rows, len(self.columns)), self.columns.ravel())


@dataclass(frozen=True)
class _Means:
    """The same for boxes, which differ in size: ``weights`` is sparse, (rows, columns)."""

    derived: str | None
    rows: Ints
    columns: Ints
    weights: Any

    def __call__(self, source: Floats) -> Floats:
        return (self.weights @ source.take(self.columns, axis=1).T).T

    def entries(self) -> tuple[Floats, tuple[Ints, Ints]]:
        weights = self.weights.tocoo()
        return weights.data, (self.rows[weights.row], self.columns[weights.col])


def _as_slice(columns: Ints | None) -> slice | None:
    """Evenly spaced columns, such as those of an image, are copied several times as fast as others are picked."""
    if columns is None or len(columns) < 2 or (step := int(columns[1] - columns[0])) < 1:
        return None
    return slice(int(columns[0]), int(columns[-1]) + 1, step) if (np.diff(columns) == step).all() else None


class PointOperator:
    """The linear part of h for some readings. ``fields`` holds the state's and the derived fields by name."""

    def __init__(
        self,
        readings: Readings,
        layout: Layout,
        fields: Mapping[str, Field],
        derive: Derive,
        within: Communicator,
    ) -> None:
        self._count, self._layout, self._derive, self._within = len(readings), layout, derive, within
        self._terms: list[_Term | _Means] = []
        for field, rows, cells, weights in locate(readings, layout, fields):
            local = field.to_local(cells)
            in_state = field.name in layout.slices
            columns = np.maximum(local, 0) + (layout.slices[field.name].start if in_state else 0)
            weights = np.where(local < 0, 0.0, weights)
            needed = weights.any(axis=0)
            weights = weights.T[needed]
            if (weights == 1).all():  # they then take no memory
                weights = np.broadcast_to(1.0, weights.shape)
            self._terms.append(_Term(None if in_state else field.name, rows, columns.T[needed], weights))
        for field, rows, means in locate_boxes(readings, fields):
            self._terms.append(_held_means(field, rows, means, layout))
        only = self._terms[0] if len(self._terms) == 1 and isinstance(self._terms[0], _Term) else None
        picks = only is not None and only.derived is None and len(only.columns) == 1 and (only.weights == 1).all()
        self.picked = only.columns[0] if only is not None and picks and len(only.rows) == self._count else None
        self._run = _as_slice(self.picked)

    def __call__(self, states: Floats) -> Floats:
        if self._run:
            return self._within.add(states[:, self._run].copy())
        if self.picked is not None:
            return self._within.add(states.take(self.picked, axis=1))
        predicted = np.zeros((len(states), self._count))
        for term in self._terms:
            source = states if term.derived is None else self._derive(states, term.derived)
            predicted[:, term.rows] = term(source)
        return self._within.add(predicted)

    @property
    def is_linear(self) -> bool:
        return all(term.derived is None for term in self._terms)

    def matrix(self, width: int) -> Any:
        """The sparse (m, width) matrix of a linear operator, on this rank's part of the state."""
        from scipy import sparse

        total = sparse.csr_array((self._count, width))
        for term in self._terms:
            total = total + sparse.csr_array(term.entries(), shape=total.shape)
        return total


def _held_means(field: Field, rows: Ints, means: Any, layout: Layout) -> _Means:
    """The share of means that this rank's part of the field gives."""
    from scipy import sparse

    cells, which = np.unique(means.indices, return_inverse=True)
    local = field.to_local(cells.astype(int))
    weights = sparse.csr_array((means.data, which, means.indptr), shape=(len(rows), len(cells)))[:, local >= 0]
    if field.name in layout.slices:
        return _Means(None, rows, local[local >= 0] + layout.slices[field.name].start, weights)
    return _Means(field.name, rows, local[local >= 0], weights)


def locate(readings: Readings, layout: Layout, fields: Mapping[str, Field]) -> list[tuple[Field, Ints, Ints, Floats]]:
    """For each field that readings at points lie in: the field, those rows, and their ``stencil``."""
    found = []
    for field in layout:
        span = layout.whole_slices[field.name]
        if len(rows := np.flatnonzero((readings.index >= span.start) & (readings.index < span.stop))):
            found.append((field, rows, readings.index[rows, None] - span.start, np.ones((len(rows), 1))))
    for code, name in enumerate(readings.variables):
        if len(rows := np.flatnonzero((readings.variable == code) & (readings.index < 0) & ~has_extent(readings))):
            places = np.stack([readings.x[rows], readings.y[rows]], axis=1)
            found.append((fields[name], rows, *stencil(fields[name], places, readings.z[rows])))
    return found


def has_extent(readings: Readings) -> Bools:
    return (readings.extent_x > 0) | (readings.extent_y > 0)


def locate_boxes(readings: Readings, fields: Mapping[str, Field]) -> list[tuple[Field, Ints, Any]]:
    """For each field that readings are means of: the field, those rows, and their sparse weights on all its values."""
    found = []
    for code, name in enumerate(readings.variables if readings.has("extent_x") or readings.has("extent_y") else ()):
        rows = np.flatnonzero((readings.variable == code) & (readings.index < 0) & has_extent(readings))
        if len(rows) and (grid := fields[name].grid) is not None:
            boxes = readings[rows]
            centres = np.stack([boxes.x, boxes.y][: grid.ndim], axis=1)
            extents = np.nan_to_num(np.stack([boxes.extent_x, boxes.extent_y][: grid.ndim], axis=1))
            found.append((fields[name], rows, box_means(grid, centres, extents, boxes.z, fields[name].mask)))
    return found


def in_domain(readings: Readings, layout: Layout, fields: Mapping[str, Field]) -> Bools:
    inside = np.zeros(len(readings), dtype=bool)
    for field, rows, cells, weights in locate(readings, layout, fields):
        inside[rows] = (weights if field.mask is None else weights * np.ravel(field.mask)[cells]).any(axis=1)
    for _, rows, means in locate_boxes(readings, fields):
        inside[rows] = np.diff(means.indptr) > 0
    return inside


def positions(readings: Readings, layout: Layout) -> Floats:
    """(m, ndim): where each reading lies, by its own coordinates or else those of its index; NaN if nowhere."""
    places = np.stack([readings.x, readings.y], axis=1)[:, : layout.ndim]
    for field in layout:
        span = layout.whole_slices[field.name]
        rows = np.flatnonzero((readings.index >= span.start) & (readings.index < span.stop))
        if field.grid is not None:
            places[rows, : field.grid.ndim] = field.grid.positions(readings.index[rows] - span.start)
    return places


def heights(readings: Readings, layout: Layout) -> Floats | None:
    """(m,): each reading's own z, or else that of its index, on the common axis; None if the state has no heights."""
    if not layout.has_heights:
        return None
    found = along_axis(readings, next(grid for grid in layout.grids if grid.z is not None)).copy()
    for field in layout:
        span = layout.whole_slices[field.name]
        rows = np.flatnonzero((readings.index >= span.start) & (readings.index < span.stop))
        if field.grid is not None:
            found[rows] = field.grid.heights(readings.index[rows] - span.start)
        if field.grid is not None and field.grid.z is not None and (scale := layout.z_scale(field.grid)) != 1:
            own = np.isin(readings.variable, [c for c, name in enumerate(readings.variables) if name == field.name])
            found[rows] *= scale
            found[own & (readings.index < 0) & (readings.vertical == Vertical.AS_GRID)] *= scale
    return found


def kinds(readings: Readings, layout: Layout) -> tuple[Ints, tuple[str, ...]]:
    """The variable that each reading reads, by its name or else by its index, as positions in the names returned."""
    names = tuple(dict.fromkeys([*readings.variables, *layout.names]))
    found = readings.variable.copy()
    for name, span in layout.whole_slices.items():
        found[(found < 0) & (readings.index >= span.start) & (readings.index < span.stop)] = names.index(name)
    return found, names
