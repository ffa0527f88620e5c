"""The maps of gridded forcing, read from netCDF a time at a time."""

import logging
import zlib
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pda.errors import InputError
from pda.forcing.angles import Circle
from pda.forcing.intervals import Terms
from pda.forcing.settings import ForcingSettings
from pda.io.netcdf.variables import Variable, Variables
from pda.io.quantity import Conversion, Quantity, lone_markers, markers_in, warn_of_markers
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.readers.netcdf_picking import opened

if TYPE_CHECKING:
    from pda.state.cf import Placed

log = logging.getLogger("pda")
_KEPT_BYTES = 2**27


def as_given(values: Floats, settings: ForcingSettings) -> Floats:
    """With the user's own `scale` and `offset`."""
    return values * settings.scale + settings.offset


def placed_at(variables: Variables, name: str, picked: dict[str, int], settings: ForcingSettings) -> "Placed":
    from pda.state.cf import place_maps

    named = settings.columns.model_dump(include={"x", "y", "z"})
    placed = place_maps(variables, name, picked, **named, table="observations.columns", crs=settings.crs)
    if named["z"] and placed.vertical != named["z"]:
        raise InputError(f"{named['z']!r} does not lie along the levels of {name!r}.", "observations.columns.z")
    if settings.crs and all(each.grid and each.grid.crs != settings.crs for each in (placed, *placed.others)):
        raise InputError(f"{variables.path} has true longitudes and latitudes; remove this.", "observations.crs")
    return placed


@dataclass(eq=False)
class Frames:
    """The variable ``name``, which ``placed`` lays on a grid, for each of ``count`` series along ``member``.

    ``live`` is False at the cells that the first map lacks, such as land. ``terms`` say how each row is made of the
    records along ``time``, and ``conversion`` brings it to the model's units. Directions have a ``circle``.
    """

    settings: ForcingSettings
    name: str
    quantity: Quantity
    placed: Any
    time: str
    member: str | None
    count: int
    circle: Circle | None = None
    live: Bools | None = None
    terms: Terms = field(default_factory=lambda: Terms.plain(0))
    conversion: Conversion = Conversion()
    _order: Ints = field(default_factory=lambda: np.empty(0, int))
    _checksums: Ints = field(default_factory=lambda: np.empty((0, 0), int))
    _undeclared: set[float] = field(default_factory=set)
    _kept: dict[tuple[int, int], Floats] = field(default_factory=dict)

    def survey(self, variable: Variable, order: Ints) -> Floats:
        """(series, records), with the records in this ``order``: each map's mean, or NaN if it lacks a live cell."""
        shape, markers = (self.count, len(order)), Counter[float]()
        means, self._checksums, self._order = np.full(shape, np.nan), np.zeros(shape, np.int64), order
        for record in np.argsort(order):
            for series in range(self.count):
                stored = self._read(variable, series, record)
                markers.update(markers_in(stored))
                values = as_given(stored, self.settings)
                if self.live is None and np.isfinite(values).any():
                    self.live = np.isfinite(values)
                if self.live is not None:
                    live = values[self.live]
                    means[series, record] = self.circle.mean(live) if self.circle else live.mean()
                    self._checksums[series, record] = zlib.crc32(live.tobytes())
        warn_of_markers(markers, variable.what)
        for marker in sorted(self._undeclared):
            log.warning(f"{variable.what} holds {marker:g}, which was taken for no value. List it under `missing`.")
        return np.where(np.isfinite(means), means, np.nan)

    def arrange(self, terms: Terms, conversion: Conversion, circle: Circle | None) -> None:
        self.terms, self.conversion, self.circle = terms, conversion, circle

    def keep(self, rows: Ints) -> None:
        """Only these rows."""
        self.terms = self.terms[rows]

    @property
    def checksums(self) -> Ints:
        """(series, rows): of the maps that each row is made of."""
        record, earlier = self.terms.record, self.terms.earlier
        return self._checksums[:, record] + np.where(earlier < 0, 0, self._checksums[:, earlier] << 31)

    def at(self, series: int, row: int) -> Floats:
        """One map, flat. The series after the last is the mean of all."""
        if (series, row) not in self._kept:
            with opened(self.settings) as (variables, _):
                each = range(self.count) if series == self.count else [series]
                maps = (self._row(variables[self.name], one, row) for one in each)
                if self.circle and len(each) > 1:
                    values = self.circle.angles(sum(map(self.circle.vectors, maps)))
                else:
                    values = sum(maps) / len(each)
            while len(self._kept) > max(_KEPT_BYTES // np.asarray(values).nbytes, 2):
                del self._kept[next(iter(self._kept))]
            self._kept[series, row] = np.where(np.asarray(self.live), values, np.nan)
        return self._kept[series, row]

    def placed_in(self, series: int, row: int) -> "Placed":
        """Where one map lies, if the maps move. The mean of all series lies as the first does."""
        with opened(self.settings) as (variables, _):
            picked = self._picked(series % self.count, self.terms.record[row])
            return placed_at(variables, self.name, picked, self.settings)

    def _picked(self, series: int, record: int) -> dict[str, int]:
        return {self.time: int(self._order[record])} | ({self.member: series} if self.member else {})

    def _row(self, variable: Variable, series: int, row: int) -> Floats:
        terms = self.terms
        values = terms.weight[row] * self._checked(variable, series, terms.record[row])
        if terms.earlier[row] >= 0:
            values -= terms.earlier_weight[row] * self._checked(variable, series, terms.earlier[row])
        return self.conversion.values(values)

    def _checked(self, variable: Variable, series: int, record: int) -> Floats:
        values, live = as_given(self._read(variable, series, record), self.settings), np.asarray(self.live)
        if values.shape != live.shape or zlib.crc32(values[live].tobytes()) != self._checksums[series, record]:
            raise InputError(f"{variable.what} was changed during the run. Put it back as it was, and resume.")
        return values

    def _read(self, variable: Variable, series: int, record: int) -> Floats:
        values = self.quantity.known(np.ravel(self.placed.read(variable, self._picked(series, record))))
        self._undeclared.update(markers := lone_markers(values))
        return Quantity(self.name, missing=markers).known(values)
