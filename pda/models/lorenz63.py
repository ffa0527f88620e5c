"""The three-variable convection model of Lorenz (1963)."""

from typing import Any

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from pda.models.chaotic import Chaotic, ChaoticSettings
from pda.numerics.arrays import Floats
from pda.numerics.compiled import njit
from pda.settings import validate

_Triple = tuple[float, float, float]


class Lorenz63Settings(ChaoticSettings):
    sigma: float = 10.0
    """σ."""
    rho: float = 28.0
    """ρ."""
    beta: float = 8 / 3
    """β. Default: 8/3."""
    step: PositiveFloat = 0.01
    initial_spread: NonNegativeFloat = 2**0.5
    """The standard deviation of independent noise about `initial_mean`. Default: √2."""


class Lorenz63(Chaotic):
    """x' = σ (y − x),  y' = x (ρ − z) − y,  z' = x y − β z,  by the classical Runge–Kutta method."""

    tunable = ("sigma", "rho", "beta", "noise")

    def __init__(self, **settings: Any) -> None:
        given = validate(Lorenz63Settings, settings, "model")
        self.sigma, self.rho, self.beta = given.sigma, given.rho, given.beta
        super().__init__(given, 3)

    def standard_start(self) -> Floats:
        return np.array([1.509, -1.531, 25.46])

    def integrate(self, states: Floats, step: float, count: int) -> Floats:
        constants = np.empty((3, len(states)))
        constants[0], constants[1], constants[2] = self.sigma, self.rho, self.beta
        _runge_kutta(states, constants, step, count)
        return states


@njit(inline="always")
def _slope(x: float, y: float, z: float, constants: _Triple) -> _Triple:
    sigma, rho, beta = constants
    return sigma * (y - x), x * (rho - z) - y, x * y - beta * z


@njit(cache=True)
def _runge_kutta(states: Floats, by_member: Floats, step: float, count: int) -> None:
    half, sixth = step / 2, step / 6
    for _ in range(count):
        for member in range(len(states)):
            x, y, z = states[member, 0], states[member, 1], states[member, 2]
            constants = by_member[0, member], by_member[1, member], by_member[2, member]
            a = _slope(x, y, z, constants)
            b = _slope(x + half * a[0], y + half * a[1], z + half * a[2], constants)
            c = _slope(x + half * b[0], y + half * b[1], z + half * b[2], constants)
            d = _slope(x + step * c[0], y + step * c[1], z + step * c[2], constants)
            for i in range(3):
                states[member, i] += sixth * (a[i] + 2 * (b[i] + c[i]) + d[i])
