"""A small sea with levels, a floor, a surface field, a staggered one and a parameter; and its tapers by brute force.

Run under mpiexec, it checks that the ranks give the bits of one.
"""

from dataclasses import dataclass

import numpy as np

import pda
from pda.filters.base import Problem, Step
from pda.filters.registry import build_filter
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.parallel import places
from pda.parallel.communicator import ALONE, Communicator
from pda.parallel.ensemble import Ensemble
from pda.parallel.groups import Ranks
from pda.parallel.matrix import indices, owned_by
from pda.parallel.streams import Streams
from pda.state.fields import Layout

LEVELS = np.array([2.0, 5, 11, 24, 50])
USUAL = {"half_width": 4.0, "vertical": 9.0}
BY_KIND = {
    **USUAL,
    "kinds": {"ssh": {"half_width": [6.0, 3.0], "fields": ["ssh", "u"]}, "S": {"vertical": 3.0, "half_width": 2.5}},
}


def gaspari_cohn(r):
    r = np.maximum(r, 1e-300)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.where(r <= 1, inner, np.where(r < 2, np.maximum(outer, 0), 0))


def fields(shape, rng):
    grid, flat = pda.Grid(11, 6, dx=2.0, dy=3.0, z=LEVELS), pda.Grid(11, 6, dx=2.0, dy=3.0)
    wet = np.arange(5)[:, None, None] < rng.integers(0, 8, (6, 11))
    if shape == "points":
        order = rng.permutation(330)
        grid, wet = pda.Points(grid.positions(order), z=grid.heights(order)), wet.ravel()[order]
        flat = pda.Points(flat.positions(np.arange(66)))
    elif shape == "terrain":
        grid = pda.Grid(11, 6, dx=2.0, dy=3.0, z=LEVELS[:, None, None] * rng.uniform(0.5, 1.5, (6, 11)))
    staggered = pda.Grid(10, 6, dx=2.0, dy=3.0, x0=1.0, z=LEVELS[::-1])
    found = [pda.Field("T", grid, mask=wet), pda.Field("drag"), pda.Field("ssh", flat), pda.Field("S", grid, mask=wet)]
    return [*found, pda.Field("u", staggered), pda.Field("u_lag1_", staggered)]


@dataclass
class Sea:
    """``depths`` are those that the readings of T and S choose from; by default they have any."""

    shape: str = "grid"
    size: int = 9
    count: int = 60
    error: float = 0.3
    depths: tuple | None = None
    read: tuple = ("T", "S", "ssh")

    def __post_init__(self):
        rng = np.random.default_rng(self.count)
        self.layout = layout = Layout(self.fields(rng))
        self.members = rng.standard_normal((self.size, 3)) @ rng.standard_normal((3, layout.size))
        self.members += rng.standard_normal(self.members.shape)
        self.members[:, ::17] = 0.1
        self.kinds = rng.integers(len(self.read), size=self.count)
        self.names = np.array(self.read)[self.kinds]
        self.picked = np.array([rng.integers(layout.slices[n].start, layout.slices[n].stop) for n in self.names])
        self.values, self.places = rng.standard_normal(self.count), rng.uniform(0, [14, 15], (self.count, 2))
        heights = rng.uniform(0, 30, self.count) if self.depths is None else rng.choice(self.depths, self.count)
        self.heights = np.where(self.names == "ssh", np.nan, heights)

    def fields(self, rng):
        return fields(self.shape, rng)

    def batch(self, rows=slice(None)):
        values, picked = self.values[rows], self.picked[rows]
        about = {"heights": self.heights[rows], "kinds": self.kinds[rows], "kind_names": self.read}
        errors = Diagonal(np.full(len(values), self.error))
        return Batch(values, errors, lambda states: states[:, picked], self.places[rows], **about)

    def ensemble(self, comm=ALONE, weights=None):
        return Ensemble(
            self.members[owned_by(comm, self.size)].copy(), self.size, self.layout, Ranks(comm, comm), weights
        )

    def analysed(self, name, localization, comm=ALONE, weights=None, **settings):
        method, ensemble = (
            build_filter({"name": name, "localization": localization, **settings}),
            self.ensemble(comm, weights),
        )
        method.check(Problem(self.layout, self.size, self.count, kinds=self.read))
        self.step = Step(Streams(1), None)
        method.assimilate(ensemble, [self.batch()], self.step)
        return ensemble.gather()

    def tapers(self, localization):
        """(n, m)"""
        layout, found = self.layout, np.empty((self.layout.size, self.count))
        points, heights = layout.positions(), layout.heights(np.arange(layout.size))
        owners = np.concatenate([[f.name.removesuffix("_lag1_")] * int(np.prod(f.shape)) for f in layout])
        for k, name in enumerate(self.names):
            rule = {**localization, **localization.get("kinds", {}).get(name, {})}
            across = np.linalg.norm(np.nan_to_num(points - self.places[k]) / rule["half_width"], axis=1)
            down = np.nan_to_num(np.abs(heights - self.heights[k])) / rule.get("vertical", np.inf)
            found[:, k] = gaspari_cohn(across) * gaspari_cohn(down) * np.isin(owners, rule.get("fields", owners))
        return found * layout.active[:, None]


@dataclass
class Ocean(Sea):
    """Deep columns: on a grid, with a floor, or at points in any order, by levels or by columns."""

    read: tuple = ("T", "S")

    def fields(self, rng):
        grid = other = pda.Grid(19, 15, dx=1.5, z=range(18))
        wet = np.arange(18)[:, None, None] < rng.integers(0, 30, (15, 19)) if self.shape == "floor" else None
        if self.shape in ("levels", "columns"):
            table = 285 * np.arange(18)[:, None] + rng.permutation(285)
            order = (table if self.shape == "levels" else table.T).ravel()
            grid = other = pda.Points(grid.positions(order), z=grid.heights(order))
        elif self.shape == "two grids":  # which differ in one place only
            (moved := (points := grid.positions(np.arange(285))).copy())[2] += 0.7
            grid, other = (pda.Points(np.tile(each, (18, 1))) for each in (points, moved))
        return [pda.Field("T", grid, mask=wet), pda.Field("S", other)]


def check_ranks(world):
    places._ROUND_VALUES = 4000
    for shape, spacing in (("floor", None), ("levels", None), ("grid", 0.4)):
        ocean, table = Ocean(shape, size=5), {"half_width": 4.0}
        found, expected = (ocean.analysed("letkf", table, comm, weight_spacing=spacing) for comm in (world, ALONE))
        assert np.array_equal(found, expected), shape
    for ocean in (Ocean("floor", size=5), Ocean(size=20, count=1200)):  # the second has many readings
        found, expected = (ocean.analysed("letkf", table, comm, inflation=1.1) for comm in (world, ALONE))
        assert np.array_equal(found, expected), ocean.count
    found, expected = (Sea().analysed("letkf", BY_KIND, comm, weight_spacing=0.4) for comm in (world, ALONE))
    assert np.array_equal(found, expected)
    for shape in ("grid", "points"):
        sea = Sea(shape, size=5)
        for name in ("letkf", "ensrf", "enkf", "local_pf"):
            found, expected = (sea.analysed(name, BY_KIND, comm, inflation=1.1) for comm in (world, ALONE))
            assert np.array_equal(found, expected), (shape, name)
    few = Sea(size=2)  # a rank has no member
    assert np.array_equal(few.analysed("letkf", USUAL, world), few.analysed("letkf", USUAL))

    layout = Layout([pda.Field(name, pda.Grid(32, 96, z=LEVELS)) for name in "TS"])
    ensemble = Ensemble(np.zeros((1, layout.size)), world.size, layout, Ranks(world, world))
    batch = Batch(np.zeros(3072), Diagonal(np.ones(3072)), np.copy, layout.positions(slice(0, 3072)))
    near = build_filter({"name": "letkf", "localization": {"half_width": 1.0}}).localization.neighbourhood(
        layout, batch
    )
    wanted, _ = near.fetch(ensemble, ensemble.alongside(np.zeros((1, 3072))))
    mine = np.concatenate([indices(columns) for columns in ensemble.places.of_rank(world.rank)])
    assert len(mine) == 10 * len(np.unique(mine % 3072)) and len(wanted) < 1.15 * 3072 / world.size


if __name__ == "__main__":
    with (everyone := Communicator.of(None)).all_or_abort():
        check_ranks(everyone)
