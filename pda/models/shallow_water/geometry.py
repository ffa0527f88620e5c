"""The grid, bed, solid cells and first water of an experiment, on this rank's padded arrays.

The Domain is the user's grid with a *ring* of one more cell all round, where the boundaries live. A padded
array of u holds each cell's west face and one of v its south face, so the last faces belong to the ring.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pda.errors import InputError, blaming
from pda.models.shallow_water.settings import Pair, Region, ShallowWaterSettings, Water
from pda.numerics.arrays import Bools, Floats
from pda.operators.domain import Domain
from pda.state.grids import Grid

HALO = 2
MAX_CELLS_A_RANK = 100_000_000


class Geometry:
    """``solid`` covers the user's whole grid; ``bed`` and ``inside`` (neither solid nor ring) are padded.

    ``rows`` (a column) and ``columns`` (a row) give each padded cell's place in the user's grid.
    """

    def __init__(self, settings: ShallowWaterSettings, comm: Any, backend: str) -> None:
        terrain = _read(settings.bed_file, "model.bed_file") if settings.bed_file else None
        self.grid = _grid(settings, terrain)
        self.dx, self.dy = self.grid.spacing
        self.ny, self.nx = self.grid.shape
        if self.nx * self.ny > MAX_CELLS_A_RANK * (1 if comm is None else comm.Get_size()):
            raise InputError(
                f"{self.nx} × {self.ny} is over {MAX_CELLS_A_RANK:,} cells a rank: "
                "use fewer, or raise parallel.ranks_per_member.",
                "model.cells",
            )
        self.domain = Domain((self.ny + 2, self.nx + 2), comm, backend, HALO, settings.wave_courant)
        rows, self.columns = (np.arange(cut.start - HALO, cut.stop + HALO) - 1 for cut in self.domain.box)
        self.rows = rows[:, None]
        self._nearest = (self.rows.clip(0, self.ny - 1), self.columns.clip(0, self.nx - 1))
        self.solid = np.zeros(self.grid.shape, dtype=bool)
        x, y = self.centres()
        self.bed = along(settings.bed, x) + along(settings.bed_across, y)
        if terrain:
            self.solid |= np.isnan(self._resample(terrain, "model.bed_file", nearest=True))
            self.bed += np.nan_to_num(self.local(self._resample(terrain, "model.bed_file")))
        for number, obstacle in enumerate(settings.obstacles):
            covered = self.covers(obstacle, f"model.obstacles[{number}]")
            if obstacle.height is None:
                self.solid |= covered
            else:
                self.bed += obstacle.height * self.local(covered)
        if self.solid.all():
            raise InputError("every cell is solid: leave room for water.", "model.obstacles")
        self.inside = ~self.local(self.solid) & (self.rows == self._nearest[0])
        self.inside &= self.columns == self._nearest[1]

    def centres(self) -> tuple[Floats, Floats]:
        """x (a row) and y (a column) of the padded cells."""
        return self.grid.x0 + self.dx * self.columns, self.grid.y0 + self.dy * self.rows

    def local(self, whole: Floats) -> Floats:
        """The padded array of values on the user's grid; beyond it, those of the nearest cell."""
        return whole[self._nearest]

    def covers(self, region: Region, key: str) -> Bools:
        """The cells of the user's grid that lie in a region."""
        x, y = self.grid.axes[0], self.grid.axes[1][:, None]
        covered = np.ones(self.grid.shape, dtype=bool)
        for ends, centre in ((region.x, x), (region.y, y)):
            if ends:
                covered &= (ends[0] <= centre) & (centre <= ends[1])
        if region.polygon:
            covered &= _in_polygon(region.polygon, x, y)
        if not covered.any():
            raise InputError(
                f"this region holds no cell's centre; they lie at x = {x[0]:g} to {x[-1]:g} in steps of "
                f"{self.dx:g}, and y = {y[0, 0]:g} to {y[-1, 0]:g} in steps of {self.dy:g}. "
                "Move or widen it, or use more cells.",
                key,
            )
        return covered

    def water(self, water: Water, key: str) -> tuple[Bools, Floats]:
        """The padded cells of a body of water, and its depth at those, negative where the bed is higher."""
        cells = self.local(self.covers(water, key)) & self.inside
        if water.depth is not None:
            return cells, np.full(cells.sum(), water.depth)
        level: Any = water.level
        if water.level_file:
            level = self.local(self._resample(_read(water.level_file, f"{key}.level_file"), f"{key}.level_file"))
            cells &= ~np.isnan(level)
        depth = (level - self.bed)[cells]
        if not water.spread and self.domain.max(float(depth.max(initial=-np.inf))) < 0:
            raise InputError(
                "this level is below the bed wherever it applies. A level has the bed's datum; "
                "for a height above the bed, or for dry land, give depth.",
                key,
            )
        return cells, depth

    def staggered(self, more_y: int, more_x: int) -> tuple[Grid, tuple[slice, ...], tuple[slice, ...]]:
        """The grid of cells (0, 0), u (0, 1) or v (1, 0); our part of it; and that in a padded array."""
        grid = replace(
            self.grid,
            nx=self.nx + more_x,
            ny=self.ny + more_y,
            x0=self.grid.x0 - more_x * self.dx / 2,
            y0=self.grid.y0 - more_y * self.dy / 2,
        )
        part, padded = [], []
        for cut, count in zip(self.domain.box, grid.shape, strict=True):
            first, last, shift = max(cut.start - 1, 0), min(cut.stop - 1, count), HALO + 1 - cut.start
            part.append(slice(first, last))
            padded.append(slice(first + shift, last + shift))
        return grid, tuple(part), tuple(padded)

    def _resample(self, raster: tuple[Grid, Floats], key: str, nearest: bool = False) -> Floats:
        """A raster at the cells: bilinear, but the nearest value beside a NaN."""
        source, values = raster
        if source == self.grid:
            return values
        from scipy.ndimage import map_coordinates

        places = []
        for name, wanted, given, step in zip("xy", self.grid.axes, source.axes, source.spacing, strict=True):
            low, high = given[0] - step / 2, given[-1] + step / 2
            if wanted[0] < low or wanted[-1] > high:
                raise InputError(
                    f"the file covers {name} = {low:.10g} to {high:.10g}, but the cells lie from "
                    f"{wanted[0]:.10g} to {wanted[-1]:.10g}: change model.{name}.",
                    key,
                )
            places.append((wanted - given[0]) / step)
        at = np.meshgrid(*places)[::-1]
        closest = map_coordinates(values, at, order=0, mode="nearest")
        smooth = closest if nearest else map_coordinates(values, at, order=1, mode="nearest")
        return np.where(np.isnan(smooth), closest, smooth)


def along(curve: list[Pair], where: Any) -> Any:
    """A curve's values."""
    return np.interp(where, *np.transpose(curve))


def _grid(settings: ShallowWaterSettings, terrain: tuple[Grid, Floats] | None) -> Grid:
    if not (settings.x and settings.y and settings.cells):
        assert terrain is not None
        return terrain[0]
    (west, east), (south, north), (nx, ny) = settings.x, settings.y, settings.cells
    dx, dy = (east - west) / nx, (north - south) / ny
    return Grid(nx, ny, dx, dy, west + dx / 2, south + dy / 2, xy_units="m")


def _read(path: Path, key: str) -> tuple[Grid, Floats]:
    from pda.state.esri import read_esri

    with blaming(key):
        return read_esri(path)


def _in_polygon(corners: list[Pair], x: Floats, y: Floats) -> Bools:
    """By the even-odd rule, for a row of x and a column of y."""
    inside = np.zeros((len(y), len(x)), dtype=bool)
    for (x0, y0), (x1, y1) in zip(corners, corners[1:] + corners[:1], strict=True):
        crossed = ((y0 > y) != (y1 > y))[:, 0]
        if crossed.any():
            inside[crossed] ^= x < x0 + (y[crossed] - y0) * (x1 - x0) / (y1 - y0)
    return inside
