"""Limited-memory BFGS (L-BFGS) on a quadratic with the Hessian A = C⁻¹ + JᵀJ.

Line searches on a quadratic are exact, so the stored steps S are conjugate. With Y = S A, ρ = 1/(s·y) and C for the
first guess, the inverse Hessian is then

    H = (I − SᵀρY) C (I − YᵀρS) + SᵀρS,

which takes two reductions however many pairs there are. H is exactly A⁻¹ once the steps span the range of C Jᵀ.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pda.numerics.arrays import Floats

Operator = Callable[[Floats], Floats]


class Vectors(Protocol):
    """A space whose vectors are (blocks, b), and whose sets of k rows are (blocks, k, b). It may span ranks."""

    def zeros(self, *rows: int) -> Floats: ...

    def dot(self, left: Floats, right: Floats) -> float: ...

    def dots(self, rows: Floats, vector: Floats) -> Floats: ...

    def products(self, left: Floats, right: Floats) -> Floats: ...


class Linear(Protocol):
    """J, from vectors to ``count`` plain values, and its transpose."""

    count: int

    def forward(self, vector: Floats) -> Floats: ...

    def adjoint(self, values: Floats) -> Floats: ...


class InverseHessian:
    """At most ``memory`` pairs. Past that, the latest replaces the one before it, which keeps the steps conjugate.

    Every step is C times a known vector, its dual, so C⁻¹ is not needed; ``precision`` may apply it all the same.
    """

    def __init__(
        self, space: Vectors, covariance: Operator, jacobian: Linear, memory: int, precision: Operator | None = None
    ) -> None:
        self._space, self._covariance, self._jacobian, self._precision = space, covariance, jacobian, precision
        self._memory = memory = min(memory, jacobian.count + 2)
        self._steps, self._duals, self._changes = (space.zeros(memory) for _ in range(3))  # scaled so that ρ = 1
        self.pairs = 0

    @property
    def steps(self) -> Floats:
        return self._steps[:, : self.pairs]

    @property
    def changes(self) -> Floats:
        return self._changes[:, : self.pairs]

    def apply(self, vector: Floats) -> Floats:
        """H v."""
        return self._apply(vector, whole=True)[0]

    def minimize(self, gradient: Floats, iterations: int, tolerance: float) -> tuple[Floats, Floats]:
        """The way to the minimum from a point with this gradient, and its dual.

        It stops when the rest of the way is under ``tolerance``, in the standard deviations of A⁻¹.
        """
        way, dual_way = self._space.zeros(), self._space.zeros()
        for _ in range(iterations):
            direction, dual = self._apply(-gradient, whole=True)
            if not -self._space.dot(gradient, direction) > tolerance**2:
                break
            if (pair := self._learn(direction, dual)) is None:
                break
            direction, dual, change = pair
            length = -self._space.dot(gradient, direction)
            way += length * direction
            dual_way += length * dual
            gradient = gradient + length * change
        return way, dual_way

    def explore(self, rng: np.random.Generator, tolerance: float) -> float:
        """Fill the memory from random gradients: a minimization meets only the directions that its own start excites.

        Returns an estimate of tr(J (C − what the pairs explain) Jᵀ), which is 0 where H is exact.
        """
        while True:
            gradient = self._jacobian.adjoint(rng.standard_normal(self._jacobian.count))
            direction, dual = self._apply(gradient, whole=False)
            unexplained = self._space.dot(gradient, direction)
            if not unexplained > tolerance**2 or self.pairs == self._memory or self._learn(direction, dual) is None:
                return unexplained

    def condition(self, draws: Floats) -> None:
        """Turn rows z drawn from N(0, C) into rows (I − SᵀρY) z + Sᵀ√ρ ω, which are drawn from N(0, H).

        For ω it takes S C⁻¹ z, whitened. That is standard normal and independent of the first term, as fresh numbers
        would be, and adds no sampling error of its own.
        """
        if not self.pairs:
            return
        space, duals = self._space, self._duals[:, : self.pairs]
        variances, modes = np.linalg.eigh(space.products(duals, self.steps))
        whitening = modes / np.sqrt(np.maximum(variances, 1e-15 * abs(variances[-1]))) @ modes.T
        shares = space.products(draws, duals) @ whitening - space.products(draws, self.changes)
        for block, steps in zip(draws, self.steps, strict=True):
            block += shares @ steps

    def _apply(self, vector: Floats, whole: bool) -> tuple[Floats, Floats]:
        """H v and its dual; unless ``whole``, without the term SᵀρS, which leaves it conjugate to the steps."""
        along = self._space.dots(self.steps, vector)
        dual = vector - along @ self.changes
        product = self._covariance(dual)
        shares = whole * along - self._space.dots(self.changes, product)
        return product + shares @ self.steps, dual + shares @ self._duals[:, : self.pairs]

    def _learn(self, direction: Floats, dual: Floats) -> tuple[Floats, Floats, Floats] | None:
        """Store the direction's part that is conjugate to the other steps; None if only rounding is left of it."""
        overlap = self._space.dots(self.changes, direction)
        direction = direction - overlap @ self.steps
        dual = self._precision(direction) if self._precision else dual - overlap @ self._duals[:, : self.pairs]
        change = dual + self._jacobian.adjoint(self._jacobian.forward(direction))
        curvature = self._space.dot(direction, change)
        if not curvature > overlap @ overlap:
            return None
        self.pairs = min(self.pairs + 1, self._memory)
        pair = direction / curvature**0.5, dual / curvature**0.5, change / curvature**0.5
        self._steps[:, self.pairs - 1], self._duals[:, self.pairs - 1], self._changes[:, self.pairs - 1] = pair
        return pair
