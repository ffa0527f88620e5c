"""What the chaotic test models share: their start, their time steps and their noise."""

from math import ceil, sqrt
from typing import Any, Literal

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from pda.errors import InputError
from pda.numerics.arrays import Floats
from pda.settings import Settings

MAX_SIZE = 100_000_000
_MAX_STEPS = 100_000_000  # between two times


class ChaoticSettings(Settings):
    step: PositiveFloat
    """The longest time step."""
    initial_mean: Any = None
    """One number, or a list of all values. Default: [on the attractor](docs/reference/test-models.md#the-start)."""
    initial_spread: NonNegativeFloat
    """The standard deviation of independent noise about that mean."""
    noise: NonNegativeFloat = 0.0
    """Model noise: over a time Δt, each value gets a standard deviation of `noise`·√Δt."""
    noise_at: Literal["step", "end"] = "step"
    """Adds it after each step, or all at once at the end of a forecast."""


class Chaotic:
    """One field, ``state``. A model adds ``integrate``, and ``standard_start`` for when no mean is given."""

    batched_parameters = True

    def __init__(self, settings: ChaoticSettings, size: int) -> None:
        if settings.noise_at == "end" and "noise" not in settings.model_fields_set:
            raise InputError("there is no noise to place; set model.noise, or remove this.", "model.noise_at")
        self.size, self.step = size, settings.step
        self.noise, self.noise_at = settings.noise, settings.noise_at
        self.initial_spread = settings.initial_spread
        self._mean = None if settings.initial_mean is None else self._given_mean(settings.initial_mean)

    def integrate(self, states: Floats, step: float, count: int) -> Floats:
        """Rows of states after ``count`` steps with no noise; they may be changed in place.

        Each tunable constant is one number, or an array with one for each row.
        """
        raise NotImplementedError

    def standard_start(self) -> Floats:
        """A state that does not depend on the tunable constants, so that a twin's truth starts among the members."""
        raise NotImplementedError

    def initial_batch(self, rngs: Any) -> Floats:
        if self._mean is None:
            self._mean = self.standard_start()
        return self._mean + self.initial_spread * rngs.standard_normal(self.size)

    def advance_batch(self, states: Floats, t0: float, t1: float, rngs: Any) -> Floats:
        states = np.ascontiguousarray(states, dtype=float)
        step, count = self._steps(t1 - t0)
        if not (self.noise if isinstance(self.noise, float) else np.any(self.noise)):
            return self.integrate(states, step, count)
        kicks, between = (count, 1) if self.noise_at == "step" else (1, count)
        size = np.reshape(self.noise, (-1, 1)) * sqrt(step * between)
        for _ in range(kicks):
            states = self.integrate(states, step, between)
            states += size * rngs.standard_normal(self.size)
        return states

    def _steps(self, span: float) -> tuple[float, int]:
        """The fewest equal steps no longer than ``step``. Rounding in the times neither adds nor changes one."""
        ratio = span / self.step
        if ratio > _MAX_STEPS:
            raise InputError(
                f"a time of {span:g} takes {ratio:.3g} steps of {self.step:g}; the limit is {_MAX_STEPS:,}. "
                "Check the unit of the readings' times.",
                "model.step",
            )
        if (nearest := round(ratio)) and abs(ratio - nearest) < 1e-8:
            return self.step, nearest
        count = max(ceil(ratio), 1)
        return span / count, count

    def _given_mean(self, given: Any) -> Floats:
        try:
            mean = np.asarray(given)
        except ValueError:
            mean = np.asarray(None)
        if mean.dtype.kind not in "fiu" or mean.shape not in ((), (self.size,)) or not np.isfinite(mean).all():
            raise InputError(
                f"{given!r:.80} is not allowed: it should be one number, or a list of {self.size}.",
                "model.initial_mean",
            )
        return np.broadcast_to(mean, self.size).astype(float)
