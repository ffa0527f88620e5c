"""A pollutant that a river carries downstream while it decays. Change this file into your own model."""

import math

import numpy as np

import pda


class River:
    # Optional: these are read afresh in every call, so they can be estimated without building the model anew.
    tunable = ("speed", "decay")

    def __init__(self, speed: float = 0.5, decay: float = 1e-5, inflow: float = 5.0) -> None:
        """Each key of [model] in experiment.toml arrives here."""
        self.speed, self.decay, self.inflow = speed, decay, inflow
        self.grid = pda.Grid(nx=50, dx=200.0, x0=100.0)
        self.fields = [pda.Field("concentration", self.grid, units="mg L-1", lower=0.0)]
        self.patches = pda.SmoothField(self.grid, length=800.0)

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        """One member's state. The members should differ by as much as you are unsure."""
        return np.maximum(5.0 + 2.0 * self.patches.draw(rng), 0.0)

    def advance(self, state: np.ndarray, t0: float, t1: float, rng: np.random.Generator) -> np.ndarray:
        """The state at exactly t1, by upwind steps of at most 20 s."""
        steps = math.ceil((t1 - t0) / 20.0)
        dt = (t1 - t0) / steps
        for _ in range(steps):
            upstream = np.concatenate([[self.inflow], state[:-1]])
            state = state - dt * (self.speed * (state - upstream) / self.grid.dx + self.decay * state)
        return state
