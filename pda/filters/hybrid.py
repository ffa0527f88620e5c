"""The hybrid covariance  β B₀ + (1 − β) XᵀX + Q,  where the static B₀ and Q are operators, never matrices.

The rows of X are the members' scaled anomalies. After Amour and others, "Stability of ensemble Kalman filters" (2014).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod, sqrt
from typing import Self

import numpy as np
from pydantic import Field as Key
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from pda.errors import InputError, suggest
from pda.filters.smoothness import Smoothness
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble
from pda.parallel.streams import MemberStreams
from pda.settings import Settings
from pda.state.fields import Field, Layout


@dataclass(frozen=True)
class Term:
    """Errors with the standard deviations ``std`` (n,), and a Gaussian correlation within each field."""

    std: Floats
    smoothness: Smoothness


class _Errors(Settings):
    spread: PositiveFloat | dict[str, NonNegativeFloat] | None = None
    """The standard deviation: a table by field, or one number for all fields if they have the same units, which leaves
    estimated parameters out. In `hybrid` it is B₀'s, and by default the ensemble's own. In `model_error` it is that of
    a random walk over one unit of time, and by default 0."""
    length: NonNegativeFloat = 0.0
    """ℓ of the correlation exp(−d²/2ℓ²), in metres on a sphere; 0 is no correlation."""
    vertical: NonNegativeFloat | None = None
    """ℓ along z; 0 makes levels independent. Default: [from `length`](docs/reference/grids.md#smooth-random-fields)."""

    @property
    def smoothness(self) -> Smoothness:
        return Smoothness(self.length, self.vertical)

    def _check(self, layout: Layout, key: str) -> None:
        named = self._by_field(layout)
        for name in named.keys() - set(layout.names):
            raise InputError(f"there is no field {name!r}. {suggest(name, layout.names)}", f"{key}.spread")
        if isinstance(self.spread, float) and len({layout[name].units for name in named}) > 1:
            raise InputError(
                f"one number cannot serve fields of different units. Name them: {{ {layout.names[0]} = "
                f"{self.spread:g} }}.",
                f"{key}.spread",
            )
        self.smoothness.check(layout.fields, f"{key}.length", f"{key}.vertical")

    def _by_field(self, layout: Layout) -> dict[str, float]:
        """One number stands for every field but the single numbers, such as estimated parameters."""
        if self.spread is None or isinstance(self.spread, dict):
            return self.spread or {}
        return dict.fromkeys([field.name for field in layout if field.shape] or layout.names, self.spread)

    def _filled(self, layout: Layout, elsewhere: Floats) -> Floats:
        std = elsewhere.copy()
        for name, spread in self._by_field(layout).items():
            std[layout.slices[name]] = spread
        return std * layout.active


class Hybrid(_Errors):
    """The [filter.hybrid] table: β is ``weight``. A field with no ``spread`` has the ensemble's own in B₀."""

    weight: float = Key(ge=0, le=1)
    """β, the share of the static covariance B₀."""

    def check(self, layout: Layout) -> None:
        self._check(layout, "filter.hybrid")

    def terms(self, layout: Layout, ensemble_spread: Floats) -> list[Term]:
        """β B₀."""
        return [Term(sqrt(self.weight) * self._filled(layout, ensemble_spread), self.smoothness)]


class ModelError(_Errors):
    """The [filter.model_error] table: Q. ``spread`` is that of a random walk over one unit of time, and
    ``relative`` a share of each value's own forecast spread, whatever the time.
    """

    relative: NonNegativeFloat | None = None
    """A share of each value's own forecast spread, once for each analysis, whatever the time. Its variance adds to that
    of `spread`. Default: 0."""

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if self.spread is None and self.relative is None:
            raise ValueError("it needs a size: give spread, or relative.")
        return self

    def check(self, layout: Layout) -> None:
        self._check(layout, "filter.model_error")

    def terms(self, layout: Layout, ensemble_spread: Floats, time: float) -> list[Term]:
        walk = sqrt(time) * self._filled(layout, np.zeros(layout.size))
        return [Term(np.hypot(walk, (self.relative or 0.0) * ensemble_spread), self.smoothness)]


class Static:
    """A sum of terms σ S Sᵀ σ, on vectors of this rank's part of the state."""

    def __init__(self, ensemble: Ensemble, terms: Sequence[Term]) -> None:
        self._layout, self._within = ensemble.layout, ensemble.within
        self._terms = [term for term in terms if ensemble.within.anyone(term.std.any())]
        self._roots = [[_Root(field, term.smoothness) for field in self._layout] for term in self._terms]
        self.variance: Floats = sum((term.std**2 for term in self._terms), np.zeros(self._layout.size))
        self.is_diagonal = not any(term.smoothness for term in self._terms)

    def apply(self, vector: Floats) -> Floats:
        if self.is_diagonal:
            return self.variance * vector
        product = np.zeros_like(vector)
        for term, roots in zip(self._terms, self._roots, strict=True):
            scaled = term.std * vector
            for root, span in zip(roots, self._layout.slices.values(), strict=True):
                if root.smooth is not None:
                    noise = self._within.add(root.smooth.adjoint(scaled[span].reshape(root.field.local_shape)))
                    scaled[span] = root.smooth.apply(noise).ravel()
            product += term.std * scaled
        return product

    def root(self) -> Floats:
        """Rows S (n, n) with SᵀS this covariance, for the small-n filters. The fields' units do not matter to it."""
        std = np.sqrt(self.variance)
        if self.is_diagonal:
            return np.diag(std)
        scales = 1 / np.where(std > 0, std, 1)
        variances, modes = np.linalg.eigh([scales * self.apply(unit) for unit in np.diag(scales)])
        return (modes * np.sqrt(np.maximum(variances, 0))).T * std

    def add_draws(self, rows: Floats, rngs: MemberStreams) -> None:
        """Add errors of this covariance to each row, from its member's stream."""
        for term, roots in zip(self._terms, self._roots, strict=True):
            for root, span in zip(roots, self._layout.slices.values(), strict=True):
                errors = root.draw(rngs)
                errors *= term.std[span]
                rows[:, span] += errors


class _Root:
    """S for one field: the identity, unless it is smooth."""

    def __init__(self, field: Field, smoothness: Smoothness) -> None:
        self.field = field
        self.smooth = smoothness.of(field)

    def draw(self, rngs: MemberStreams) -> Floats:
        shape = self.field.shape if self.smooth is None else self.smooth.noise_shape
        noise = rngs.standard_normal(prod(shape)).reshape(len(rngs), *shape)
        if self.smooth is None:
            fields = noise[(slice(None), *self.field.box)]
        else:
            fields = np.array([self.smooth.apply(each) for each in noise])
        return fields.reshape(len(rngs), prod(self.field.local_shape))
