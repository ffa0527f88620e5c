"""A variable that heights are made of, brought to the cells and the levels of the variable that needs them."""

from collections.abc import Callable, Mapping

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.axes import spread_over
from pda.io.netcdf.variables import Variable
from pda.numerics.arrays import Floats
from pda.state.cf.horizontal import Horizontal
from pda.state.cf.vertical import staggered
from pda.state.geometry import nearest_in
from pda.state.grids import Points


def brought(
    term: Variable,
    levels: tuple[str, int],
    flat: Horizontal,
    picked: dict[str, int],
    horizontal: Callable[[Mapping[str, int]], Horizontal | None],
) -> Floats:
    """``term`` as an array that broadcasts to (nz, *flat.sizes), for the dimension and the number of ``levels``.

    ``horizontal`` gives its own places. It may lie on another grid, as the sea floor does for staggered velocities.
    """
    dims, (dim, count) = {d: n for d, n in term.long_dims.items() if d not in picked}, levels
    if staggered(dim) in dims:
        dim = staggered(dim)
    elif list(dims.values()) == [count] and not dims.keys() & flat.sizes.keys() and horizontal(picked) is None:
        (dim,) = dims  # CDO gives the coefficients of the levels a dimension of their own
    upright = {dim: dims.pop(dim, 1)}
    if dims.keys() <= flat.sizes.keys():
        values = spread_over(term, upright | {each: dims.get(each, 1) for each in flat.sizes}, picked)
    else:
        own = horizontal(picked | {dim: 0})
        if own is None or own.sizes.keys() != dims.keys() or len(own.places) != len(flat.places):
            raise InputError(f"{term.what}, which the levels' heights need, has no coordinates.")
        if own.spherical != flat.spherical:
            raise InputError(f"{term.what}, which the levels' heights need, has coordinates of another kind.")
        values = _interpolated(spread_over(term, upright | own.sizes, picked).reshape(upright[dim], -1), own, flat)
    if dim == levels[0] or len(values) in (1, count):
        return values
    if len(values) < count:
        values = np.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])
    return (values[1:] + values[:-1]) / 2


def _interpolated(values: Floats, own: Horizontal, flat: Horizontal) -> Floats:
    """(levels, cells) of ``own`` at the places of ``flat``. One just past the rim takes the nearest column's."""
    grid, places = own.grid(), np.stack([np.nan_to_num(each).ravel() for each in flat.places], axis=1)
    cells, weights = grid.stencil(places)
    if len(outside := np.flatnonzero(~weights.any(axis=1))):
        columns = Points(grid.positions(np.arange(grid.place_count)), grid.spherical)
        cells[outside, 0], weights[outside, 0] = nearest_in(columns.tree, grid.cartesian(places[outside]))[1], 1.0
    found = np.empty((len(values), len(places)))
    for level, row in zip(found, values, strict=True):
        shares = weights * np.isfinite(row)[cells]
        total = shares.sum(axis=1)
        level[:] = (np.nan_to_num(row)[cells] * shares).sum(axis=1) / np.where(total > 1e-9, total, np.nan)
    return found.reshape(len(values), *flat.sizes.values())
