"""Linear interpolation along separate axes, evenly spaced or not, in the plane or on the sphere."""

from itertools import product

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.state.geometry import Stencil
from pda.state.levels import snapped

Sides = list[tuple[Ints, Floats]]
"""The two ticks around each coordinate, each with its weight."""


def is_even(ticks: Floats) -> bool:
    """Whether an axis rises in equal steps, as far as single precision can tell."""
    steps = np.diff(ticks)
    return bool(len(steps) and (step := steps.mean()) > 0 and np.allclose(steps, step, 1e-6, 0))


def sides(along: Floats, count: int, wraps: bool) -> Sides:
    """Of coordinates that count cells. An axis that does not wrap ends half a cell beyond its outermost ticks."""
    along = snapped(along)
    inside = np.ones(len(along), dtype=bool)
    if wraps:
        along = along % count
    else:
        inside = np.abs(along - (count - 1) / 2) <= count / 2 + 1e-9
        along = np.clip(along, 0, count - 1)
    low = np.floor(along).astype(int)
    share = along - low
    return [(low % count, (1 - share) * inside), ((low + 1) % count, share * inside)]


def crossed(along: list[Sides], nx: int) -> Stencil:
    """The corners that the sides along x, and along y, make."""
    corners = list(product(*along))
    cells = [sum(side[0] * nx**axis for axis, side in enumerate(corner)) for corner in corners]
    weights = [np.prod([side[1] for side in corner], axis=0) for corner in corners]
    return np.stack(cells, axis=1), np.stack(weights, axis=1)


def in_cells(ticks: Floats, along: Floats) -> Floats:
    """Coordinates as fractional tick numbers, which go on evenly past both ends. A lone tick takes them all."""
    if len(ticks) == 1:
        return np.zeros(len(along))
    if ticks[-1] < ticks[0]:
        ticks, along = -ticks, -along
    cell = np.clip(np.searchsorted(ticks, along) - 1, 0, len(ticks) - 2)
    return cell + (along - ticks[cell]) / np.diff(ticks)[cell]


def around_on_axes(axes: tuple[Floats, ...], places: Floats, spherical: bool) -> Stencil:
    """On a sphere, the longitudes ``axes[0]`` rise or fall with no jump of 360."""
    if spherical:
        return _on_sphere(axes[0], axes[1], places)
    along = zip(axes, places.T, strict=True)
    return crossed([sides(in_cells(ticks, at), len(ticks), False) for ticks, at in along], len(axes[0]))


def _on_sphere(longitudes: Floats, latitudes: Floats, places: Floats) -> Stencil:
    nx, ny = len(longitudes), len(latitudes)
    east, north = places.T
    if longitudes[-1] < longitudes[0]:
        longitudes, east = -longitudes, -east
    gap = 360 - (longitudes[-1] - longitudes[0])
    closed = nx > 2 and gap <= 1.5 * np.diff(longitudes)[[0, -1]].max()
    wraps = bool(closed and gap > 1e-9)
    ticks = np.append(longitudes, longitudes[0] + 360) if wraps else longitudes
    start = longitudes[0] - (0 if closed else gap / 2)

    def along_x(at: Floats) -> Sides:
        return sides(in_cells(ticks, (at - start) % 360 + start), nx, wraps)

    cells, weights = crossed([along_x(east), sides(in_cells(latitudes, north), ny, False)], nx)
    for row, inner in ((0, 1), (ny - 1, ny - 2)) if closed and ny > 1 else ():
        step = latitudes[row] - latitudes[inner]
        to_pole = np.copysign(90, step) - latitudes[row]
        if 0 < to_pole / step <= 1.01:  # the last row rings the pole: go on over it, to the row's far side
            cap = np.flatnonzero((north - latitudes[row]) * step > 0)
            share = (north[cap] - latitudes[row]) / (2 * to_pole)
            corners = [(tick, weight * (1 - share)) for tick, weight in along_x(east[cap])]
            corners += [(tick, weight * share) for tick, weight in along_x(east[cap] + 180)]
            for corner, (tick, weight) in enumerate(corners):
                cells[cap, corner], weights[cap, corner] = row * nx + tick, weight
    return cells, weights
