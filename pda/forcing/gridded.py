"""Forcing that is a map at each time."""

from copy import copy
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


class Maps:
    """What the members of one gridded forcing share: its smooth fields, and its stencils on other grids."""

    def __init__(self, record: Record, frames: Frames, members: int) -> None:
        self.record, self.frames, self.grid = record, frames, frames.placed.grid
        length = record.settings.correlation_length
        self.smooth = SmoothField(self.grid, length) if length and record.settings.spread else None
        self.draws = prod(self.smooth.noise_shape) if self.smooth else 1
        self.ahead = min(_KEPT_KNOTS // (self.draws * members), 64)
        self._stencils: dict[int, tuple[Any, Ints, Floats]] = {}
        self._source = MapSource(record.timeline.name, record.timeline.path, frames.placed, frames.live)

    def stencil(self, where: Any) -> tuple[Ints, Floats]:
        """Cells and weights, in the shape of this rank's part of a field, and then corners."""
        if id(where) not in self._stencils:
            if len(self._stencils) > 16:
                self._stencils.clear()
            field = where if isinstance(where, Field) else Field("a", where)
            self._stencils[id(where)] = (where, *self._source.stencil(field))
        return self._stencils[id(where)][1:]


class GriddedSeries(Series):
    """On the file's grid, cells that hold no values are NaN. On a field's, its masked cells that lack one are 0."""

    def __init__(self, maps: Maps, sources: Ints, keys: Ints | None, batched: bool) -> None:
        noise = None
        if keys is not None:
            noise = Noise(branches(keys, np.arange(maps.draws)).ravel(), maps.record.rate, maps.ahead)
        super().__init__(maps.record, sources, noise, batched)
        self.grid, self._maps = maps.grid, maps
        self._stencil: tuple[Ints, Floats] | None = None

    def on(self, where: Any) -> Series:
        moved = copy(self)
        moved.grid, moved._stencil = where.grid if isinstance(where, Field) else where, self._maps.stencil(where)
        return moved

    def _at(self, samples: Samples) -> Floats:
        return np.stack([self._shaped(self._one(samples, i)) for i in range(len(samples.times))], axis=1)

    def _weighted(self, samples: Samples) -> Floats:
        return self._shaped(sum(weight * self._one(samples, i) for i, weight in enumerate(samples.weights)))

    def _one(self, samples: Samples, i: int) -> Any:
        """(members, cells) at the i-th time. Directions are vectors, as they are averaged next."""
        frames, smooth, row = self._maps.frames, self._maps.smooth, int(samples.rows[i])
        values = np.array([frames.at(source, row) for source in self._sources.tolist()])
        if share := samples.shares[i]:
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
        (cells, weights), values = self._stencil, np.nan_to_num(values)
        return sum(values[:, cells[..., k]] * weights[..., k] for k in range(cells.shape[-1]))  # type: ignore[return-value]
