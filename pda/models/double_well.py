"""A noisy particle in a double well: the smallest model whose state is far from Gaussian."""

from math import sqrt
from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from pda.models.chaotic import Chaotic, ChaoticSettings
from pda.numerics.arrays import Floats
from pda.settings import Settings, validate

_STEPS_A_DRAW = 20  # noise is drawn for several steps at once, since a draw has a fixed cost


class DoubleWellSettings(Settings):
    kappa: NonNegativeFloat = 0.7
    """κ, the strength of the noise."""
    step: PositiveFloat = 0.01
    """The longest time step."""
    initial_mean: float = 1.0
    """The members' mean at the start."""
    initial_spread: NonNegativeFloat = 0.1**0.5
    """Their standard deviation. Default: √0.1."""


class DoubleWell(Chaotic):
    """du = (4u − 4u³) dt + κ dW, by the Euler–Maruyama method. The wells are at u = ±1."""

    tunable = ("kappa",)

    def __init__(self, **settings: Any) -> None:
        given = validate(DoubleWellSettings, settings, "model")
        self.kappa = given.kappa
        super().__init__(ChaoticSettings(**given.model_dump(exclude={"kappa"})), 1)

    def advance_batch(self, states: Floats, t0: float, t1: float, rngs: Any) -> Floats:
        step, count = self._steps(t1 - t0)
        u = np.array(states[:, 0], dtype=float)
        for done in range(0, count, _STEPS_A_DRAW):
            kicks = rngs.standard_normal(min(_STEPS_A_DRAW, count - done))
            for kick in np.multiply(kicks.T, self.kappa * sqrt(step), order="C"):
                u += 4 * step * u * (1 - u * u) + kick
        return u[:, None]
