"""One small lake in each form that a model can take: in Python, on several ranks, with BMI, and as a program.

It has a ``slick`` on its surface, and ``heat`` in one layer or in several. A member whose first value is over 50 fails.
Heat is in metres of warm water, and the slick may be a mean ``over_step``.
With ``network``, the slick lies in channels: one along each row, and one down the first column.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

import pda

NX, NY, LEVELS = 6, 4, [0.0, 1.0, 3.0]
#: The channels' nodes, column by column, and the node that each one but the first flows to.
PLACES = np.array([(x, y) for x in range(NX) for y in range(NY)], dtype=float)
EDGES = [(node, node - (NY if node >= NY else 1)) for node in range(1, NX * NY)]
REACHES = "reach,to,length,x,y\n" + "".join(
    f"{node + 1},{dict(EDGES).get(node, -1) + 1},1,{x},{y}\n" for node, (x, y) in enumerate(PLACES)
)
CHANNELS = 1  # their number as a BMI grid

#: For awk, with the variables dt, rate and rain.
#: It also remembers a value in a restart file, and fails if that is of another time than its start.
PROGRAM = """
{ x[NR] = $1 }
END {
    if (x[1] > 50) exit 3
    if ((getline < "lake.rst") > 0) { time = $1; rain += 0.01 * ($2 - x[2]) }
    if (time + 0 != t0 + 0) exit 4
    close("lake.rst"); printf "%s %.17g\\n", t1, x[2] > "lake.rst"
    for (i = 1; i <= NR; i++) printf "%.17g\\n", x[i] + dt * (rate * (x[i % NR + 1] - x[i]) + rain) > "output.txt"
}
"""


def mixed(state, dt, rate, rain):
    return state + dt * (rate * (np.roll(state, -1) - state) + rain)


def grids(deep):
    return {"slick": {"nx": NX, "ny": NY}, "heat": {"nx": NX, "ny": NY, **({"z": LEVELS} if deep else {})}}


def slick_in_channels(part=None):
    return pda.Field("slick", pda.Network(EDGES, 1.0, PLACES), lower=0.0, part=part)


def described(slick, heat, over_step):
    return [replace(slick, over_step=over_step), replace(heat, units="m")]


class Lake:
    tunable = ("rate",)

    def __init__(self, deep=False, rate=0.2, network=False, over_step=None):
        self.fields = [pda.Field(name, pda.Grid(**keys), lower=0.0) for name, keys in grids(deep).items()]
        if network:
            self.fields[0] = slick_in_channels()
        self.fields, self.rate = described(*self.fields, over_step), rate

    def initial(self, rng):
        raise AssertionError("the members come from a file")

    def advance(self, state, t0, t1, rng, forcing=None):
        if state[0] > 50:
            raise ValueError("the lake boils")
        rain = forcing["rain"](t0) if forcing else 0.0
        return mixed(state, t1 - t0, self.rate, rain) * np.exp(0.02 * rng.standard_normal())


class SharedLake(Lake):
    """Each layer diffuses, by an implicit step that the ranks of ``comm`` solve together."""

    def __init__(self, comm, backend, deep=False, rate=0.2, network=False, over_step=None):
        from pda.operators.domain import Domain

        self.domain, self.rate = Domain((NY, NX), comm, backend), rate
        self.backend, box = self.domain.backend, self.domain.box
        self.fields = [
            pda.Field(name, pda.Grid(**keys), lower=0.0, part=(slice(0, len(LEVELS)), *box) if "z" in keys else box)
            for name, keys in grids(deep).items()
        ]
        self.network = network
        if network:
            assert self.domain.local_shape[0] == NY, "a rank's nodes are one slice only if it has whole columns"
            self.fields[0] = slick_in_channels((slice(NY * box[1].start, NY * box[1].stop),))
        self.fields = described(*self.fields, over_step)

    def advance(self, state, t0, t1, rng, forcing=None):
        from pda.operators.transport import diffuse

        layers = list(state.reshape(-1, *self.domain.local_shape))
        if self.network:
            layers[0] = layers[0].reshape(-1, NY).T
        layers = [self.domain.pad(layer) for layer in layers]
        for layer in layers:
            diffuse(self.domain, layer, self.rate, t1 - t0, (1.0, 1.0), tolerance=1e-13)
        rain = forcing["rain"](t0) if forcing else 0.0
        slick, *heat = (layer[self.domain.inner] for layer in layers)
        after = np.append(slick.T if self.network else slick, heat) + (t1 - t0) * rain
        return after * (np.nan if state[0] > 50 else 1.0)


class InBatches:
    batched_parameters = True

    def advance_batch(self, states, t0, t1, rngs, forcing=None):
        rates, after = self.rate, np.empty_like(states)
        assert np.shape(rates) == (len(states),)
        try:
            for row, self.rate in enumerate(rates):
                own = forcing and {"rain": lambda time, row=row: forcing["rain"](time)[row]}
                after[row] = self.advance(states[row], t0, t1, rngs[row], own)
        finally:
            self.rate = rates
        return after


class BatchedLake(InBatches, Lake):
    pass


class BatchedSharedLake(InBatches, SharedLake):
    pass


class LiveLake:
    """It hides the water that the rain has added, which slows the mixing."""

    def initialize(self, config_file):
        config = json.loads(Path(config_file).read_text())
        deep, slick = config["deep"], (NX * NY,) if config.get("network") else (NY, NX)
        self.shapes = {"slick": slick, "heat": (len(LEVELS), NY, NX)[not deep :], "rate": (), "rain": ()}
        self.values = {name: np.full(shape, 0.2 * (name == "rate")).ravel() for name, shape in self.shapes.items()}
        self.time, self.water = 0.0, 1.0

    def update(self):
        if self.values["slick"][0] > 50:
            raise ValueError("the lake boils")
        for name in ("slick", "heat"):
            self.values[name][:] = mixed(self.values[name], 1.0, self.values["rate"] / self.water, self.values["rain"])
        self.time, self.water = self.time + 1, self.water + self.values["rain"][0]

    def update_until(self, then):
        while self.time < then:
            self.update()

    def finalize(self):
        pass

    def get_input_var_names(self):
        return tuple(self.values)

    get_output_var_names = get_input_var_names

    def get_current_time(self):
        return self.time

    def get_time_step(self):
        return 1.0

    def get_var_type(self, name):
        return "float64"

    def get_var_itemsize(self, name):
        return 8

    def get_var_nbytes(self, name):
        return self.values[name].nbytes

    def get_value(self, name, dest):
        dest[:] = self.values[name]
        return dest

    def set_value(self, name, values):
        self.values[name][:] = values

    def get_var_grid(self, name):
        return len(self.shapes[name])

    def get_grid_rank(self, grid):
        return 2 if grid == CHANNELS else grid

    def get_grid_type(self, grid):
        return {0: "scalar", CHANNELS: "unstructured"}.get(grid, "rectilinear")

    def get_grid_node_count(self, grid):
        return len(PLACES)

    def get_grid_edge_count(self, grid):
        return len(EDGES)

    def get_grid_edge_nodes(self, grid, nodes):
        nodes[:] = np.ravel(EDGES)

    def get_grid_shape(self, grid, shape):
        shape[:] = (len(LEVELS), NY, NX)[-grid:]

    def get_grid_x(self, grid, x):
        x[:] = PLACES[:, 0] if grid == CHANNELS else range(NX)

    def get_grid_y(self, grid, y):
        y[:] = PLACES[:, 1] if grid == CHANNELS else range(NY)

    def get_grid_z(self, grid, z):
        z[:] = LEVELS
