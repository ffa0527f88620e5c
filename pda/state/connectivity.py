"""Joining nodes into cells: a curved grid's quadrilaterals, a mesh's polygons, or triangles where none are given."""

from typing import Any

import numpy as np

from pda.errors import InputError
from pda.numerics.arrays import Floats, Ints
from pda.state.geometry import EARTH_RADIUS, on_sphere

_VOID = 5.0  # a triangle this many times as long as the mesh's own spans a bay or an island
_NEAR = 0.8  # of a step: how far a node may lie from where that step leads, and still be the next
_FOLDS_BEYOND = 0.7  # the sine of a latitude. Nearer the equator, two banks that meet have land between them.


def quadrilaterals(points: Floats, spherical: bool = False) -> Ints:
    """Of nodes (ny, nx, 2 or 3) in flat space.

    Rows or columns whose end meets their start are closed. So is, on the sphere, an edge that is folded on itself.
    """
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:2])
    sides = (numbers, numbers[::-1], numbers.T, numbers.T[::-1]) if spherical and min(numbers.shape) > 1 else ()
    folds = [_across_fold(points.reshape(numbers.size, -1), side[-1], side[-2]) for side in sides]
    if _closes(points):
        numbers = np.vstack([numbers, numbers[:1]])
    if _closes(points.swapaxes(0, 1)):
        numbers = np.hstack([numbers, numbers[:, :1]])
    cells = np.stack([numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, 1:], numbers[1:, :-1]], axis=-1).reshape(-1, 4)
    return np.concatenate([cells, *folds])


def _across_fold(points: Floats, last: Ints, before: Ints) -> Ints:
    """The cells between the two halves of the row ``last`` of a tripolar grid (Madec and Imbard 1996).

    Such a row is its own neighbour, backwards: one more step from node i leads to node c − i, with one c for all.
    """
    from scipy.spatial import KDTree

    row, count = points[last], len(last)
    step = row - points[before]
    known = np.flatnonzero(np.isfinite(step).all(axis=1) & (np.abs(row[:, 2]) > _FOLDS_BEYOND * EARTH_RADIUS))
    if len(known) < 4:
        return np.empty((0, 4), dtype=int)
    nearest = known[KDTree(row[known]).query((row + step)[known])[1]]
    mirror = (np.bincount((known + nearest) % count, known != nearest).argmax() - np.arange(count)) % count
    meets = np.linalg.norm(row + step - row[mirror], axis=1) < _NEAR * np.linalg.norm(step, axis=1)
    meets &= meets[mirror] & np.isin(np.arange(count), known)
    first = np.flatnonzero(meets[:-1] & meets[1:] & (np.arange(1, count) < mirror[1:]) & (np.diff(mirror) == -1))
    return last[np.stack([first, first + 1, mirror[first + 1], mirror[first]], axis=1)]


def _closes(rows: Floats) -> bool:
    """Whether one more step from the last row leads to the first."""
    if len(rows) < 4:
        return False
    step, gap = rows[-1] - rows[-2], rows[0] - rows[-1]
    miss, size = np.linalg.norm(gap - step, axis=-1), np.linalg.norm(step, axis=-1)
    return bool(2 * (miss < _NEAR * size).sum() > np.isfinite(miss).sum())


def split_polygons(given: Any, count: int) -> Ints:
    """Triangles (k, 3) of rows of three or more node numbers, padded with -1."""
    try:
        rows: Floats = np.ma.filled(np.ma.asarray(given, dtype=float), -1)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] < 3 or (rows != np.rint(rows)).any():
        raise InputError("triangles must be True, or rows of three or more whole numbers: the nodes of each cell.")
    if (wrong := (rows < -1) | (rows >= count)).any():
        raise InputError(f"triangles names the node {rows[wrong][0]:.0f}, but they count from 0 to {count - 1}.")
    fans = np.concatenate([rows[:, [0, corner, corner + 1]] for corner in range(1, rows.shape[1] - 1)]).astype(int)
    return fans[(fans >= 0).all(axis=1) & (fans != np.roll(fans, 1, axis=1)).all(axis=1)]


def delaunay(nodes: Floats, spherical: bool) -> Ints:
    """The Delaunay triangles of the nodes that have a place, less those over voids. Nodes on a line have none."""
    from scipy.spatial import ConvexHull, Delaunay, QhullError

    known = np.flatnonzero(np.isfinite(nodes).all(axis=1))
    points = _flattened(nodes[known]) if spherical else nodes[known] - nodes[known].mean(axis=0)
    try:
        if points.shape[1] == 2:
            triangles = Delaunay(points).simplices
        else:
            hull = ConvexHull(points)
            triangles = hull.simplices[hull.equations[:, 3] < 0]  # the others are the flat back of a cap
    except QhullError:
        return np.empty((0, 3), dtype=int)
    sides = points[triangles] - points[np.roll(triangles, 1, axis=1)]
    squares = (sides**2).sum(axis=2)
    longest = np.sqrt(squares.max(axis=1))
    area_squared = squares[:, 0] * squares[:, 1] - (sides[:, 0] * sides[:, 1]).sum(axis=1) ** 2
    usual = np.full(len(points), np.inf)
    np.minimum.at(usual, triangles, longest[:, None])
    return known[triangles[(longest <= _VOID * usual[triangles].max(axis=1)) & (area_squared > 1e-8 * longest**4)]]


def _flattened(nodes: Floats) -> Floats:
    """A region away from the poles as a map with longitude and latitude for axes; any other as points in space."""
    longitudes = np.sort(nodes[:, 0] % 360)
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    if gaps.max() < 150 or np.abs(nodes[:, 1]).max() > 85:
        return on_sphere(nodes)
    east = (nodes[:, 0] - longitudes[gaps.argmax()] - gaps.max() / 2) % 360
    middle = nodes[:, 1].mean()
    return np.stack([(east - east.mean()) * np.cos(np.radians(middle)), nodes[:, 1] - middle], axis=1)
