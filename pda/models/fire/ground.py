"""The ground under a fire: its fuel map and its slope, at the model's cells."""

from math import ceil
from pathlib import Path

import numpy as np

from pda.errors import InputError, suggest
from pda.io.quantity import Quantity, markers_in
from pda.io.relocation import relocate
from pda.io.units import factor
from pda.numerics.arrays import Floats
from pda.observations.images import read_raster
from pda.state.geometry import Geometry
from pda.state.maps import MapGrid

Part = tuple[slice, ...]

#: McArthur's rule: a fire is twice as fast for each 10° that it climbs. It is not known to hold past about 30°.
DOUBLING_SLOPE, STEEPEST = np.radians(10), np.radians(30)
_TERRAIN = "model.terrain_file"
_EARTH = (-500.0, 9000.0)  # m: the lowest and the highest land
_MOST_SAMPLES = 2**20  # of a terrain that is finer than the model's cells


def centres(grid: MapGrid, part: Part) -> tuple[Floats, ...]:
    return tuple(np.meshgrid(grid.axes[0][part[1]], grid.axes[1][part[0]]))


def fuel_load(file: str | None, grid: MapGrid, part: Part) -> Floats:
    """F at each cell: the nearest value of the map, and 0 where the map has none."""
    x, y = centres(grid, part)
    if file is None:
        return np.ones(x.shape)
    source, values = read_raster(file, grid, "model.fuel_file")
    values = np.nan_to_num(values, nan=0.0)
    if values.min() < 0 or values.max() > 10:
        raise InputError(
            f"{file} holds values from {values.min():g} to {values.max():g}. A fuel map gives the load relative to "
            "the standard one, from 0 to 10: convert fuel categories first.",
            "model.fuel_file",
        )
    picks = []
    for name, wanted, known, step in zip("xy", grid.axes, source.axes, source.spacing, strict=True):
        low, high = known[0] - step / 2, known[-1] + step / 2
        if wanted[0] < low - 1e-6 * step or wanted[-1] > high + 1e-6 * step:
            raise InputError(
                f"{file} covers {name} from {low:g} to {high:g}, but the model's cells lie from {wanted[0]:g} to "
                f"{wanted[-1]:g}. Move the grid with {name}0, or use a larger map.",
                "model.fuel_file",
            )
        picks.append(np.clip(np.rint((wanted - known[0]) / step).astype(int), 0, len(known) - 1))
    return values[np.ix_(picks[1][part[0]], picks[0][part[1]])]


def uphill(file: str | None, variable: str | None, grid: MapGrid) -> Floats:
    """(2, ny, nx), x first: points uphill, and is as long as the logarithm of how much faster a fire climbs."""
    if file is None:
        return np.zeros((2, *grid.shape))
    try:
        heights = _heights(file, variable, grid)
    except InputError as error:
        raise InputError(error.message, error.key if error.key == "model.terrain_variable" else _TERRAIN) from None
    gradient = np.array(np.gradient(heights, grid.dx)[::-1])
    rise = np.hypot(*gradient)
    return gradient / np.maximum(rise, 1e-300) * np.log(2) * np.minimum(np.arctan(rise), STEEPEST) / DOUBLING_SLOPE


def _heights(file: str, variable: str | None, grid: MapGrid) -> Floats:
    """The mean height of each cell in metres. A cell with none, such as the sea, takes that of the nearest."""
    from scipy.ndimage import distance_transform_edt

    source, values = _read_terrain(file, variable, grid)
    if ((values < _EARTH[0]) | (values > _EARTH[1])).any():
        marked = "".join(f" If {each:g} stands for no value, declare it so." for each in markers_in(values))
        raise InputError(
            f"{file} holds heights from {np.nanmin(values):g} to {np.nanmax(values):g}, which no land has in "
            f"metres. Convert them, and give the sea no value.{marked}"
        )
    model = Quantity("the model's grid", place=grid.place_beside(source.place))
    terrain = Quantity(file, place=source.place_beside(grid.place))
    move = relocate(model, terrain, "Give the model its centre or its crs.")
    middles = grid.positions(np.arange(grid.place_count))

    def at(places: Floats, known: Floats | None) -> tuple[Floats, Floats]:
        moved = move.places(places, source.middle_x)
        cells, weights = source.stencil(np.nan_to_num(moved), None, None if known is None else np.isfinite(known))
        weights = weights * np.isfinite(moved).all(axis=1, keepdims=True)
        return (np.nan_to_num(values.ravel()[cells]) * weights).sum(axis=1), weights.sum(axis=1)

    if (bare := at(middles, None)[1] == 0).any():
        raise InputError(
            f"{file} does not cover {bare.sum():,} of the model's cells, such as the one at "
            "({:g}, {:g}). Use a larger map, in the model's coordinates or ".format(*middles[bare.argmax()])
            + "in netCDF that states its own."
        )
    count = ceil((min(values.size, _MOST_SAMPLES) / len(middles)) ** 0.5)
    ticks = ((np.arange(count) + 0.5) / count - 0.5) * grid.dx
    total, weight = sum(np.array(at(middles + np.array([x, y]), values)) for x in ticks for y in ticks)  # type: ignore[misc]
    if not weight.any():
        raise InputError(f"{file} has no value at any of the model's cells.")
    empty = weight.reshape(grid.shape) == 0
    nearest = tuple(distance_transform_edt(empty, return_distances=False, return_indices=True))
    return total.reshape(grid.shape)[nearest] / weight.reshape(grid.shape)[nearest]


def _read_terrain(file: str, variable: str | None, grid: MapGrid) -> tuple[Geometry, Floats]:
    from pda.io.netcdf.variables import is_netcdf, open_variables
    from pda.observations.readers.netcdf_roles import helpers_in
    from pda.state.cf import place_maps

    if not is_netcdf(file):
        if variable is not None:
            raise InputError(f"{Path(file).name} is not netCDF; remove this.", "model.terrain_variable")
        return read_raster(file, grid, _TERRAIN)
    with open_variables(file) as variables:
        helpers = helpers_in(variables)
        maps = [name for name, each in variables.items() if len(each.long_dims) == 2]
        if variable is None and len(own := [name for name in maps if name not in helpers]) == 1:
            variable = own[0]
        if variable is None or variable not in maps:
            message = f"name the map of {file} that holds the heights. {suggest(variable or '', maps)}"
            raise InputError(message, "model.terrain_variable")
        heights, placed = variables[variable], place_maps(variables, variable, {}, z="")
        if placed.grid is None or placed.grid.ndim != 2:
            raise InputError(f"{heights.what} has no coordinates along x and y; add them.")
        if (scale := factor(units := heights.text("units") or "m", "m")) is None:
            raise InputError(f"{heights.what} is in {units!r:.40}, which is no length.")
        return placed.grid, scale * placed.read(heights, {})
