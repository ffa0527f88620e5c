"""The ring of Lorenz (1996)."""

from typing import Any

import numpy as np
from pydantic import Field as Key
from pydantic import NonNegativeFloat, PositiveFloat

from pda.models.chaotic import MAX_SIZE, Chaotic, ChaoticSettings
from pda.numerics.arrays import Floats
from pda.numerics.compiled import njit
from pda.settings import validate
from pda.state.fields import Field
from pda.state.grids import Grid


class Lorenz96Settings(ChaoticSettings):
    size: int = Key(40, ge=4, le=MAX_SIZE)
    """The number of points."""
    forcing: float = 8.0
    """F."""
    step: PositiveFloat = 0.05
    initial_spread: NonNegativeFloat = 0.1


class Lorenz96(Chaotic):
    """xᵢ' = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F on a ring of unit spacing, by the classical Runge–Kutta method."""

    tunable = ("forcing", "noise")

    def __init__(self, **settings: Any) -> None:
        given = validate(Lorenz96Settings, settings, "model")
        self.forcing = given.forcing
        self.fields = [Field("state", Grid(given.size, periodic=True))]
        super().__init__(given, given.size)

    def standard_start(self) -> Floats:
        """An irregular ring, after five units of time with F = 8."""
        ring = 2 + 4 * np.sin(np.arange(self.size, dtype=float)[None] ** 2)
        _runge_kutta(ring, np.full(1, 8.0), 0.05, 100)
        return ring[0]

    def integrate(self, states: Floats, step: float, count: int) -> Floats:
        forcings = np.empty(len(states))
        forcings[:] = self.forcing
        _runge_kutta(states, forcings, step, count)
        return states


@njit(cache=True)
def _runge_kutta(states: Floats, forcings: Floats, step: float, count: int) -> None:
    size = states.shape[1]
    ring, ahead, total = np.empty(size + 3), np.empty(size + 3), np.empty(size)  # value i is at i + 2 of a ring
    reaches, shares = (step / 2, step / 2, step, 0.0), (step / 6, step / 3, step / 3, step / 6)
    for member in range(len(states)):
        state, forcing = states[member], forcings[member]
        for _ in range(count):
            for i in range(size):
                ring[i + 2], total[i] = state[i], 0.0
            for stage in range(4):
                ring[0], ring[1], ring[size + 2] = ring[size], ring[size + 1], ring[2]
                reach, share = reaches[stage], shares[stage]
                for i in range(size):
                    slope = (ring[i + 3] - ring[i]) * ring[i + 1] - ring[i + 2] + forcing
                    ahead[i + 2] = state[i] + reach * slope
                    total[i] += share * slope
                ring, ahead = ahead, ring
            for i in range(size):
                state[i] += total[i]
