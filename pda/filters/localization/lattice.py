"""A regular lattice that is coarser than the state, from whose nodes a local analysis is interpolated.

A local analysis depends on a place only through its tapers, so the nodes need be no places of the state. They lie a
fixed share of the half-width apart: along x and y, or along longitude and latitude, and along z with ``vertical``.
They go in patches of LANES, which the lattice alone decides, so a node's bits do not depend on who asks for it.
A patch is named by the bytes of its numbers along the axes; that along z is NaN for values with no height.
"""

from typing import Any, TypeAlias

import numpy as np

from pda.filters.localization.block import NearTiles
from pda.filters.localization.sites import Search
from pda.numerics.arrays import Floats, Ints
from pda.numerics.lanes import LANES
from pda.numerics.ordering import distinct
from pda.numerics.tiles import Sources, Tiles

Around: TypeAlias = tuple[list[bytes], Ints, Floats]

_KEPT_BYTES = 2**23  # of the cells of the first tiles, for later analyses


class Lattice:
    """For the tiles that are ``like`` these: one way of measuring, the same ``allowed`` readings, heights or none."""

    def __init__(self, like: NearTiles, search: Search, allowed: Any, spacing: float) -> None:
        self._sources: Sources = like.sources
        self._search, self._allowed, self._vertical = search, allowed, len(like.tiles.heights) > 0
        axes = 2 if like.sources.diameter else like.tiles.points.shape[1]
        self._periods = like.sources.periods[:axes]
        self._steps = np.array([p / np.ceil(p / spacing) if p < np.inf else spacing for p in self._periods])
        self._extent = np.array([LANES] if axes == 1 else [4, LANES // 4])
        self._offsets = np.stack(np.unravel_index(np.arange(LANES), self._extent))
        if self._vertical:
            self._steps = np.append(self._steps, spacing * like.sources.ratios[:, 3].min())
            self._extent, self._offsets = np.append(self._extent, 1), np.vstack([self._offsets, np.zeros(LANES, int)])
        self._corners = np.indices((2,) * len(self._steps)).reshape(len(self._steps), -1).T
        self._readings: dict[bytes, Any] = {}
        self._around: dict[int, tuple[Tiles, Around]] = {}
        self._room = _KEPT_BYTES

    def around(self, tiles: Tiles) -> Around:
        """The patches that some tiles need. For each lane of their layers: the corners of its cell, as nodes that
        count through those patches, and the corners' shares in a linear interpolation. Along each axis the even
        node comes first, so that a node is the same corner of all its cells.
        """
        if (known := self._around.get(id(tiles))) is None:
            known = tiles, self._find_around(tiles)
            if (size := sum(array.nbytes for array in (*tiles, *known[1][1:]))) <= self._room:
                self._around[id(tiles)], self._room = known, self._room - size
        return known[1]

    def _find_around(self, tiles: Tiles) -> Around:
        places = self._coordinates(tiles) / self._steps[:, None]
        cells = np.floor(places)
        odd = cells / 2 > np.floor(cells / 2)
        shares = np.ones((1, places.shape[1]))
        for share in np.fmax(np.abs(places - (cells + odd)), 0):  # that of the odd node; 0 for NaN
            shares = (shares[:, None] * np.array([1 - share, share])).reshape(-1, len(share))
        first, which = _distinct_rows(cells.T)
        corners = (cells.T[first, None] + (self._corners ^ odd.T[first, None])).reshape(-1, len(cells))
        patches, within = np.divmod(corners, self._extent)
        first, numbers = _distinct_rows(patches)
        lanes = np.ravel_multi_index(tuple(np.fmax(within, 0).astype(int).T), self._extent)
        nodes = (LANES * numbers + lanes).reshape(-1, len(shares)).take(which, axis=0)
        return [patch.tobytes() for patch in patches[first] + 0.0], nodes, np.ascontiguousarray(shares.T)

    def near(self, patches: list[bytes]) -> NearTiles:
        """With a tile for each patch. The lists of readings are kept."""
        if new := [patch for patch in patches if patch not in self._readings]:
            _, readings, starts = self._search(self._tiles(new), self._allowed)
            self._readings.update(zip(new, np.split(readings, starts[1:-1]), strict=True))
        lists = [self._readings[patch] for patch in patches]
        return NearTiles(self._tiles(patches), self._sources, np.concatenate(lists), np.cumsum([0, *map(len, lists)]))

    def _coordinates(self, tiles: Tiles) -> Floats:
        """(axes, lanes), in half-widths but for z. A lane with no domain repeats its layer's first that has one."""
        points = np.repeat(tiles.points, np.diff(tiles.layers), axis=0).transpose(1, 0, 2)
        if radius := self._sources.diameter / 2:
            x, y, z = points
            points = radius * np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        if self._vertical:
            first = np.take_along_axis(tiles.heights, np.isinf(tiles.heights).argmin(axis=1)[:, None], axis=1)
            points = np.concatenate([points, np.where(np.isinf(tiles.heights), first, tiles.heights)[None]])
        return points.reshape(len(points), -1)

    def _tiles(self, patches: list[bytes]) -> Tiles:
        numbers = np.frombuffer(b"".join(patches)).reshape(len(patches), -1, 1)
        nodes = (numbers * self._extent[:, None] + self._offsets) * self._steps[:, None]
        points, heights = nodes[:, : len(self._periods)], nodes[:, -1] if self._vertical else np.empty((0, LANES))
        if radius := self._sources.diameter / 2:
            longitude, latitude = points.transpose(1, 0, 2) / radius
            ring = np.cos(latitude)
            points = radius * np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=1)
        for axis in np.flatnonzero(np.isfinite(self._periods)):
            points[:, axis] %= self._periods[axis]
        each, values = np.arange(len(patches) + 1), np.zeros((len(patches), LANES), dtype=np.int32)
        return Tiles(np.ascontiguousarray(points), each, np.ascontiguousarray(heights), each, values)


def _distinct_rows(rows: Floats) -> tuple[Ints, Ints]:
    """As ``distinct``, for up to three columns."""
    if rows.shape[1] < 3:
        return distinct(rows)
    return distinct(np.column_stack([distinct(rows[:, :2])[1], rows[:, 2]]))
