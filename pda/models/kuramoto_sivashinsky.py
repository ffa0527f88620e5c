"""The Kuramoto–Sivashinsky equation on a periodic line."""

from functools import lru_cache
from math import ceil
from typing import Any

import numpy as np
from pydantic import Field as Key
from pydantic import NonNegativeFloat, PositiveFloat

from pda.errors import InputError
from pda.models.chaotic import MAX_SIZE, Chaotic, ChaoticSettings
from pda.models.spectral import advance
from pda.numerics.arrays import Floats
from pda.settings import validate
from pda.state.fields import Field
from pda.state.grids import Grid

_SPIN_UP = 150.0
_COMPILED_SIZE = 512
_CONTOUR = np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)  # the upper half of a unit circle


class KuramotoSivashinskySettings(ChaoticSettings):
    size: int = Key(128, ge=4, le=MAX_SIZE)
    """The number of points."""
    length: PositiveFloat = 32 * np.pi
    """The ring's length. Default: 32π."""
    viscosity: PositiveFloat = 1.0
    """ν."""
    step: PositiveFloat = 0.5
    initial_spread: NonNegativeFloat = 0.03


class KuramotoSivashinsky(Chaotic):
    """u_t + u u_x + u_xx + ν u_xxxx = 0, in Fourier modes, by the ETDRK4 scheme of Kassam and Trefethen (2005)."""

    tunable = ("viscosity", "noise")

    def __init__(self, **settings: Any) -> None:
        given = validate(KuramotoSivashinskySettings, settings, "model")
        self.length, self.viscosity = given.length, given.viscosity
        if np.pi * given.size / given.length * given.viscosity**0.5 <= 1:
            raise InputError(
                f"{given.size} points on a length of {given.length:g} resolve no damped wave, so the solution "
                f"would blow up. Use about {ceil(4 * given.length / np.pi / given.viscosity**0.5)}.",
                "model.size",
            )
        self.fields = [Field("state", Grid(given.size, dx=given.length / given.size, periodic=True))]
        phase = 2 * np.pi * np.arange(given.size) / given.size
        self._wave = np.cos(phase) * (1 + np.sin(phase))
        self._spin_up = given.viscosity, min(given.step, 0.5)
        if isinstance(given.initial_mean, str) and given.initial_mean == "wave":
            given = given.model_copy(update={"initial_mean": self._wave})
        super().__init__(given, given.size)

    def standard_start(self) -> Floats:
        """The wave, once it has broken up. It has ν = 1 unless the grid is too coarse or too fine for that."""
        viscosity, step = self._spin_up
        viscosity, step = (1.0, 0.25) if 0.5 <= viscosity <= 2 else (viscosity, step)
        return _etdrk4(self._wave[None], self.length, viscosity, step, ceil(_SPIN_UP / step))[0]

    def integrate(self, states: Floats, step: float, count: int) -> Floats:
        if isinstance(self.viscosity, float) or not np.ndim(self.viscosity):
            return _etdrk4(states, self.length, self.viscosity, step, count)
        each = zip(states[:, None], np.ravel(self.viscosity).tolist(), strict=True)  # each has a scheme of its own
        return np.vstack([_etdrk4(row, self.length, viscosity, step, count) for row, viscosity in each])


def _etdrk4(states: Floats, length: float, viscosity: float, step: float, count: int) -> Floats:
    size = states.shape[1]
    if size <= _COMPILED_SIZE and size.bit_count() == 1:
        return advance(states, *_real_coefficients(size, length, viscosity, step), count)
    return _with_numpy(states, length, viscosity, step, count)


def _with_numpy(states: Floats, length: float, viscosity: float, step: float, count: int) -> Floats:
    size = states.shape[1]
    whole, half, midway, first, middle, last = _coefficients(size, length, viscosity, step)

    def squared(modes: Floats) -> Floats:
        values = np.fft.irfft(modes, size)
        return np.fft.rfft(np.square(values, out=values))

    modes = np.fft.rfft(states)
    for number in range(count):
        at_start = squared(modes) if number else np.fft.rfft(np.square(states))
        decayed = half * modes
        a = decayed + midway * at_start
        at_a = squared(a)
        at_b = squared(decayed + midway * at_a)
        at_end = squared(half * a + midway * (2 * at_b - at_start))
        modes = whole * modes + first * at_start + middle * (at_a + at_b) + last * at_end
    return np.fft.irfft(modes, size)


@lru_cache(maxsize=8)
def _coefficients(size: int, length: float, viscosity: float, step: float) -> tuple[Floats, ...]:
    """The scheme's factors for each mode, with the −ik/2 of the nonlinear term folded in.

    Their formulas cancel badly near zero, so each is taken as its mean over a circle. Every factor is purely real
    or purely imaginary, so a fused multiply-add cannot make a member's bits depend on its place in the batch.
    """
    waves = 2 * np.pi / length * np.arange(size // 2 + 1)
    growth = step * (waves**2 - viscosity * waves**4)
    derivative = -0.5j * step * np.where(2 * np.arange(len(waves)) == size, 0, waves)
    z = growth[:, None] + _CONTOUR
    rise = np.exp(z)
    formulas = (
        (np.exp(z / 2) - 1) / z,
        (-4 - z + rise * (4 - 3 * z + z**2)) / z**3,
        2 * (2 + z + rise * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + rise * (4 - z)) / z**3,
    )
    return np.exp(growth) + 0j, np.exp(growth / 2) + 0j, *(derivative * f.real.mean(axis=1) for f in formulas)


@lru_cache(maxsize=8)
def _real_coefficients(size: int, length: float, viscosity: float, step: float) -> tuple[Floats, Floats]:
    factors = np.array(_coefficients(size, length, viscosity, step))
    return np.repeat(factors.real + factors.imag, 2, axis=1), np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
