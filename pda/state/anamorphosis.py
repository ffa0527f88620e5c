"""Gaussian anamorphosis: the map between a parameter's values and the Gaussian numbers that stand for them in a state.

Let v be the value, or its logarithm, and F its prior distribution. The state holds::

    x = centre + scale · Φ⁻¹(F(v))

so x is normal under the prior, and every x gives a value strictly inside the bounds (Bertino, Evensen and Wackernagel
2003). With no bound x is v itself, and far from a truncated normal's bounds it is nearly v.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pda.numerics.arrays import Bools, Floats, Ints

_FAR = 30.0  # standard deviations, beyond which Φ would underflow and the map goes on as a straight line
_ON_A_BOUND = 1e-9  # the prior's mass between a bound and a value that is given on it


@dataclass(frozen=True)
class Anamorphosis:
    """Every attribute has an entry for each column. ``lower`` and ``upper`` are in own units, infinite for none."""

    centre: Floats
    scale: Floats
    lower: Floats
    upper: Floats
    log: Bools
    uniform: Bools

    def __getitem__(self, cut: slice) -> "Anamorphosis":
        return Anamorphosis(*(getattr(self, each.name)[cut] for each in fields(self)))

    @cached_property
    def ends(self) -> Floats:
        """(2, columns): the bounds of v."""
        ends = np.array([self.lower, self.upper])
        with np.errstate(divide="ignore"):
            ends[:, self.log] = np.log(np.maximum(ends[:, self.log], 0))
        return ends

    @cached_property
    def bounded(self) -> Bools:
        return np.isfinite(self.ends[0]) | np.isfinite(self.ends[1])

    @cached_property
    def _parts(self) -> tuple[Ints, Ints, Ints]:
        """The columns that are uniform, truncated normal, and logarithms."""
        return np.flatnonzero(self.uniform), np.flatnonzero(self.bounded & ~self.uniform), np.flatnonzero(self.log)

    @cached_property
    def _tails(self) -> tuple[Floats, Floats, Floats]:
        """Of the truncated columns: the normal's mass below the lower bound, between the bounds, and above."""
        from scipy.special import ndtr

        own = self._parts[1]
        a, b = (self.ends[:, own] - self.centre[own]) / self.scale[own]
        return ndtr(a), np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a)), ndtr(-b)

    @cached_property
    def _inside(self) -> tuple[Floats, Floats]:
        inner = np.nextafter(self.lower, self.upper), np.nextafter(self.upper, self.lower)
        return np.where(self.bounded, inner[0], -np.inf), np.where(self.bounded, inner[1], np.inf)

    def decode(self, stored: Floats) -> Floats:
        """The values (..., columns), in their own units."""
        values, (uniform, truncated, logged) = stored.copy(), self._parts
        if len(uniform) or len(truncated):
            from scipy.special import ndtr, ndtri

            normal = (stored - self.centre) / self.scale
        if len(uniform):
            low, high = self.ends[:, uniform]
            values[..., uniform] = low + (high - low) * ndtr(normal[..., uniform])
        if len(truncated):
            near, (below, mass, above) = np.clip(normal[..., truncated], -_FAR, _FAR), self._tails
            left, right = below + mass * ndtr(near), above + mass * ndtr(-near)
            quantile = np.copysign(ndtri(np.minimum(left, right)), left - right)
            beyond = normal[..., truncated] - near
            values[..., truncated] = self.centre[truncated] + self.scale[truncated] * (quantile + beyond)
        if len(logged):
            values[..., logged] = np.exp(values.take(logged, axis=-1))
        return np.clip(values, *self._inside, out=values) if len(uniform) or len(truncated) else values

    def encode(self, values: Floats) -> Floats:
        """The reverse of ``decode``. A value on or past a bound is put just inside it."""
        stored = values.astype(float)
        with np.errstate(divide="ignore"):
            stored[..., self.log] = np.log(np.maximum(stored[..., self.log], 0))
        return self.from_clipped(stored)

    def from_clipped(self, plain: Floats) -> Floats:
        """The stored numbers of v."""
        from scipy.special import ndtr, ndtri

        stored, (uniform, truncated, _) = plain.copy(), self._parts
        left, right = np.full((2, *plain.shape), 0.5)
        low, high = self.ends[:, uniform]
        left[..., uniform] = (plain[..., uniform] - low) / (high - low)
        right[..., uniform] = (high - plain[..., uniform]) / (high - low)
        normal, (below, mass, above) = ((plain - self.centre) / self.scale)[..., truncated], self._tails
        near = np.clip(normal, -_FAR, _FAR)
        mass = np.where(mass > 0, mass, np.inf)  # bounds that are equal
        left[..., truncated], right[..., truncated] = (ndtr(near) - below) / mass, (ndtr(-near) - above) / mass
        tail = np.minimum(left, right)
        quantile = np.copysign(ndtri(np.where(tail > 0, tail, _ON_A_BOUND)), left - right)
        quantile[..., truncated] += np.where(tail[..., truncated] > 0, normal - near, 0)
        stored[..., self.bounded] = (self.centre + self.scale * quantile)[..., self.bounded]
        return stored

    def moved(self, stored: Floats, steps: Floats) -> Floats:
        """The stored numbers after v has taken these ``steps``, and been reflected at the bounds."""
        moved, turning = stored + steps, self.bounded & (steps != 0) & (self.lower < self.upper)
        if not turning.any():
            return moved
        plain, (low, high) = self.decode(stored), self.ends
        plain[..., self.log] = np.log(plain[..., self.log])
        plain += steps
        with np.errstate(invalid="ignore"):
            folded = high - np.abs((plain - low) % (2 * (high - low)) - (high - low))
            once = np.where(plain < low, 2 * low - plain, np.where(plain > high, 2 * high - plain, plain))
        return np.where(turning, self.from_clipped(np.where(np.isfinite(high - low), folded, once)), moved)
