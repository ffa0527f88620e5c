"""Forcing that is a map at each time."""

from copy import copy
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from pda.forcing.frames import Frames
from pda.forcing.noise import Blend, Noise, branches
from pda.forcing.record import Record, Samples
from pda.forcing.series import Series
from pda.forcing.stencils import MapSource
from pda.numerics.arrays import Floats, Ints
from pda.state.fields import Field
from pda.state.smooth import SmoothField

_KEPT_KNOTS = 2**19  # in all members' noise
_KEPT_BYTES = 2**27  # of the stencils of maps that move


class Maps:
    """What the members of one gridded forcing share: its smooth fields, and its stencils on other grids."""

    def __init__(self, record: Record, frames: Frames, members: int) -> None:
        self.record, self.frames, self.grid = record, frames, frames.placed.grid
        length = record.settings.correlation_length
        self.smooth = SmoothField(self.grid, length) if length and record.settings.spread else None
        self.draws = prod(self.smooth.noise_shape) if self.smooth else 1
        self.ahead = min(_KEPT_KNOTS // (self.draws * members), 64)
        self._stencils: dict[int, tuple[Any, Ints, Floats]] = {}
        self._moved: dict[tuple[int, int, int], tuple[Any, Ints, Floats]] = {}
        self._source = MapSource(record.timeline.name, record.timeline.path, frames.placed, frames.live)

    def stencil(self, where: Any) -> tuple[Ints, Floats]:
        """Cells and weights, in the shape of this rank's part of a field, and then corners."""
        if id(where) not in self._stencils:
            if len(self._stencils) > 16:
                self._stencils.clear()
            field = where if isinstance(where, Field) else Field("a", where)
            self._stencils[id(where)] = (where, *self._source.stencil(field))
        return self._stencils[id(where)][1:]

    def moved_stencil(self, where: Any, series: int, row: int) -> tuple[Ints, Floats]:
        """That of one map, whose levels or cells move. A cell that it no longer covers reads as in the first map."""
        if (key := (id(where), series, row)) not in self._moved:
            first, field = self.stencil(where), where if isinstance(where, Field) else Field("a", where)
            while len(self._moved) > max(_KEPT_BYTES // (2 * first[1].nbytes), 2):
                del self._moved[next(iter(self._moved))]
            source = replace(self._source, placed=self.frames.placed_in(series, row))
            self._moved[key] = (where, *source.stencil(field, first))
        return self._moved[key][1:]


class GriddedSeries(Series):
    """On the file's grid, cells that hold no values are NaN. On a field's, its masked cells that lack one are 0."""

    def __init__(self, maps: Maps, sources: Ints, keys: Ints | None, batched: bool) -> None:
        noise = None
        if keys is not None:
            noise = Noise(branches(keys, np.arange(maps.draws)).ravel(), maps.record.rate, maps.ahead)
        super().__init__(maps.record, sources, noise, batched)
        self.grid, self._maps = maps.grid, maps
        self._stencil: tuple[Ints, Floats] | None = None
        self._moving_on: Any = None

    def on(self, where: Any) -> Series:
        moved = copy(self)
        moved.grid, moved._stencil = where.grid if isinstance(where, Field) else where, self._maps.stencil(where)
        moved._moving_on = where if self._maps.frames.placed.moves else None
        return moved

    def _at(self, samples: Samples) -> Floats:
        if self._moving_on is not None:
            return np.stack([self._moving(samples, i) for i in range(len(samples.times))], axis=1)
        return np.stack([self._shaped(self._one(samples, i)) for i in range(len(samples.times))], axis=1)

    def _weighted(self, samples: Samples) -> Floats:
        if self._moving_on is not None:
            return np.asarray(sum(weight * self._moving(samples, i) for i, weight in enumerate(samples.weights)))
        return self._shaped(sum(weight * self._one(samples, i) for i, weight in enumerate(samples.weights)))

    def _moving(self, samples: Samples, i: int) -> Any:
        """At the i-th time, between two maps that are each interpolated to the field from where they lie."""
        total: Any = 0.0
        for row, share in enumerate((1 - samples.shares[i], samples.shares[i]), int(samples.rows[i])):
            if share:
                maps = zip(self._one(samples, i, row), self._sources.tolist(), strict=True)
                stencils = ((values, self._maps.moved_stencil(self._moving_on, source, row)) for values, source in maps)
                total = total + share * np.concatenate([_through(stencil, own[None]) for own, stencil in stencils])
        return total

    def _one(self, samples: Samples, i: int, only: int | None = None) -> Any:
        """(members, cells) at the i-th time, or of the row ``only``. Directions are vectors, to be averaged."""
        frames, smooth, row = self._maps.frames, self._maps.smooth, int(samples.rows[i]) if only is None else only
        values = np.array([frames.at(source, row) for source in self._sources.tolist()])
        if only is None and (share := samples.shares[i]):
            following = np.array([frames.at(source, row + 1) for source in self._sources.tolist()])
            values += share * self._record.change(values, following)
        if self._noise is None:
            return self._record.summable(values)
        noise = self._noise.at(Blend.of(samples.times[i : i + 1], self._record.rate)).reshape(len(values), -1)
        if smooth:
            noise = np.array([smooth.apply(own.reshape(smooth.noise_shape)).ravel() for own in noise])
        return self._record.summable(self._perturbed(values, noise))

    def _shaped(self, values: Any) -> Floats:
        if self._stencil is None:
            return values.reshape(len(values), *self.grid.shape)
        return _through(self._stencil, values)


def _through(stencil: tuple[Ints, Floats], values: Any) -> Any:
    (cells, weights), values = stencil, np.nan_to_num(values)
    return sum(values[:, cells[..., k]] * weights[..., k] for k in range(cells.shape[-1]))
