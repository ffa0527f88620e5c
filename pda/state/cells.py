"""Which triangle or quadrilateral a place lies in, and the weights of its corners there.

Cells are found through a tree of their bounding boxes, so their shape and size do not matter. On the sphere they
are straight in longitude and latitude, except near a pole, where they are straight on a map centred on that pole.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from pda.numerics.arrays import Bools, Floats, Ints
from pda.state.geometry import Stencil

MARGIN = 0.5  # of a cell: how far the domain goes on past its outermost cells
_ROUND_OFF = 1e-7  # of a cell
_CHUNK = 2**14  # places that are searched together

Projection = Callable[[Floats], Floats]


class Cells:
    """``corners`` (k, 3 or 4) are the nodes of each cell, in order around it; ``nodes`` (n, 2) their places."""

    def __init__(self, nodes: Floats, corners: Ints, spherical: bool) -> None:
        self._nodes, self.corners, self._spherical = nodes, corners, spherical

    def inside(self, places: Floats) -> Stencil:
        return self._search(self._whole, places)

    def holding(self, places: Floats) -> Ints:
        """The row of ``corners`` of the cell that each place lies in, or -1."""
        corners, weights = self.inside(places)
        order, known = self._by_corners
        return np.where(weights.any(axis=1), order[np.searchsorted(known, _as_keys(corners)) % len(known)], -1)

    @cached_property
    def _by_corners(self) -> tuple[Ints, Any]:
        order = np.argsort(keys := _as_keys(self.corners), kind="stable")
        return order, keys[order]

    def beside(self, places: Floats) -> Stencil:
        """For places outside every cell: a point on the rim, if it is within the margin."""
        return self._search(self._rim, places)

    def _search(self, charts: list["_Chart"], places: Floats) -> Stencil:
        shape = (len(places), self.corners.shape[1])
        cells, weights = np.zeros(shape, dtype=int), np.zeros(shape)
        for chart in charts:
            left = np.flatnonzero(~weights.any(axis=1))
            for first in range(0, len(left), _CHUNK):
                rows = left[first : first + _CHUNK]
                found, corners, shares = chart.find(places[rows])
                cells[rows[found]], weights[rows[found]] = corners, shares
        return cells, weights

    @cached_property
    def _whole(self) -> list["_Chart"]:
        return self._charts(self.corners, _ROUND_OFF)

    @cached_property
    def _rim(self) -> list["_Chart"]:
        ahead = np.roll(self.corners, -1, axis=1)
        edges = np.minimum(self.corners, ahead) * len(self._nodes) + np.maximum(self.corners, ahead)
        _, which, uses = np.unique(edges.ravel(), return_inverse=True, return_counts=True)
        return self._charts(self.corners[(uses[which] == 1).reshape(edges.shape).any(axis=1)], MARGIN + _ROUND_OFF)

    def _charts(self, corners: Ints, reach: float) -> list["_Chart"]:
        points = self._nodes[corners]
        pieces = _sphere_pieces(corners, points) if self._spherical else [(corners, points, np.asarray)]
        return [_Chart(own, at, project, reach) for own, at, project in pieces if len(own)]


def _as_keys(rows: Ints) -> Any:
    """Each row as one item, which can be sorted and sought."""
    return np.ascontiguousarray(rows, dtype=np.int64).view(f"V{8 * rows.shape[1]}").ravel()


def _sphere_pieces(corners: Ints, points: Floats) -> list[tuple[Ints, Floats, Projection]]:
    flat = _plate(points)
    flat[..., 0] = flat[:, :1, 0] + (flat[..., 0] - flat[:, :1, 0] + 180) % 360 - 180
    west, east, latitudes = flat[..., 0].min(axis=1), flat[..., 0].max(axis=1), points[..., 1]
    wide = east - west
    polar = (wide >= 180) | (wide > 45) & (np.abs(latitudes).max(axis=1) > 60)
    polar |= (np.abs(latitudes) > 90 - 1e-9).sum(axis=1) == 1
    copies = {0: ~polar, 360: ~polar & (west - 2 * wide < -180), -360: ~polar & (east + 2 * wide >= 180)}
    turned = np.concatenate([flat[rows] + (turn, 0) for turn, rows in copies.items()])
    pieces: list[tuple[Ints, Floats, Projection]] = [
        (np.concatenate([corners[rows] for rows in copies.values()]), turned, _plate)
    ]
    for pole in (1, -1):
        if (own := polar & (pole * latitudes.mean(axis=1) >= 0)).any():
            near = (pole * latitudes).max(axis=1) >= (pole * latitudes[own]).min()  # the charts overlap: no gap
            pieces.append((corners[near], _about_pole(points[near], pole), partial(_about_pole, pole=pole)))
    return pieces


def _plate(places: Floats) -> Floats:
    return np.stack([(places[..., 0] + 180) % 360 - 180, places[..., 1]], axis=-1)


def _about_pole(places: Floats, pole: int) -> Floats:
    angle, radius = np.radians(places[..., 0]), 90 - pole * places[..., 1]
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


class _Chart:
    """Cells with straight sides at ``points`` (k, corners, 2). Each takes places within ``reach`` cells of it."""

    def __init__(self, corners: Ints, points: Floats, project: Projection, reach: float) -> None:
        from scipy.spatial import KDTree

        order = KDTree(points.mean(axis=1), leafsize=1).indices  # every half of it, and quarter, is a compact patch
        self._corners, self._project, self._reach = corners[order], project, reach
        self._points = np.ascontiguousarray(points[order].T)
        low, high = self._points.min(axis=1), self._points.max(axis=1)
        pad = 3 * reach * (high - low)
        leaves = 2 ** max(len(order) - 1, 1).bit_length()
        slots = np.arange(len(order)) * leaves // len(order)
        self._cell_in = np.zeros(leaves, dtype=int)
        self._cell_in[slots] = np.arange(len(order))
        boxes = np.full((4, leaves), np.inf)  # the lowest x and y, and the highest negated: a union is a minimum
        boxes[:, slots] = np.concatenate([low - pad, -high - pad])
        self._boxes: list[Floats] = []
        while boxes.shape[1] > 1:
            self._boxes.insert(0, boxes)
            boxes = np.minimum(boxes[:, ::2], boxes[:, 1::2])

    def find(self, places: Floats) -> tuple[Ints, Ints, Floats]:
        """The rows of those places that lie in a cell, with its corners and their weights."""
        at = np.ascontiguousarray(self._project(places).T)
        rows, cells = self._candidates(at)
        weigh = _in_triangle if self._corners.shape[1] == 3 else _in_quadrilateral
        points = self._points.take(cells, axis=2)
        with np.errstate(all="ignore"):
            weights, excess = weigh(at.take(rows, axis=1) - points[:, 0], points - points[:, :1])
        near = np.flatnonzero(excess <= self._reach)
        near = near[np.lexsort((cells[near], excess[near], rows[near]))]
        best = near[np.diff(rows[near], prepend=-1) > 0]
        weights = weights[:, best].T
        return rows[best], self._corners[cells[best]], np.where(weights < 1e-9, 0.0, weights)

    def _candidates(self, at: Floats) -> tuple[Ints, Ints]:
        """Pairs of a place and a cell whose box holds it."""
        rows, boxes = np.arange(at.shape[1]), np.zeros(at.shape[1], dtype=int)
        for level in self._boxes:
            x, y = at.take(rows, axis=1)
            children = [(child, _holds(level, child, x, y)) for child in (2 * boxes, 2 * boxes + 1)]
            rows = np.concatenate([rows.compress(held) for _, held in children])
            boxes = np.concatenate([child.compress(held) for child, held in children])
        return rows, self._cell_in[boxes]


def _holds(level: Floats, boxes: Ints, x: Floats, y: Floats) -> Bools:
    west, south, east, north = level.take(boxes, axis=1)
    return (west <= x) & (south <= y) & (x <= -east) & (y <= -north)


def _cross(one: Floats, other: Floats) -> Floats:
    return one[0] * other[1] - one[1] * other[0]


def _in_triangle(at: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Weights (3, count), and how far outside each place is. ``at`` and ``points`` count from the first corner."""
    area = _cross(points[:, 1], points[:, 2])
    second, third = _cross(at, points[:, 2]) / area, _cross(points[:, 1], at) / area
    weights = np.stack([1 - second - third, second, third])
    return weights, np.maximum(-weights.min(axis=0), weights.max(axis=0) - 1)


def _in_quadrilateral(at: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The same, from at = s along + t across + s t twist, which is a quadratic in t."""
    along, across = points[:, 1], points[:, 3]
    twist = points[:, 2] - along - across
    square, linear, constant = _cross(twist, across), _cross(along, across) + _cross(at, twist), _cross(at, along)
    stable = -(linear + np.copysign(np.sqrt(linear**2 - 4 * square * constant), linear)) / 2
    roots = []
    for t in (constant / stable, stable / square):
        side = along + twist * t
        s = ((at - across * t) * side).sum(axis=0) / (side**2).sum(axis=0)
        excess = np.maximum(np.abs(s - 0.5), np.abs(t - 0.5)) - 0.5
        roots.append(np.stack([s, t, np.where(np.isnan(excess), np.inf, excess)]))
    s, t, excess = np.where(roots[0][2] <= roots[1][2], *roots)
    s, t = np.clip(s, 0, 1), np.clip(t, 0, 1)
    return np.stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t]), excess
