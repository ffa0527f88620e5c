"""Directions, of which 350° and 10° lie 20° apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_DECIMALS = 12  # of a mean's angle: the sine and its inverse leave round-off in the next ones


@dataclass(frozen=True)
class Circle:
    """Angles from ``start`` up to ``start`` + ``turn``. Their mean is the direction of their unit vectors' sum."""

    start: float = 0.0
    turn: float = 360.0

    def shortest(self, change: Any) -> Any:
        """The change of angle that ends where this one does, by the shorter way round."""
        return change - self.turn * np.round(change / self.turn)

    def vectors(self, angles: Any) -> Any:
        """Unit vectors, as complex numbers."""
        return np.exp(2j * np.pi / self.turn * angles)

    def angles(self, given: Any) -> Any:
        """The angles on this circle of vectors, or of other angles."""
        if np.iscomplexobj(given):
            given = np.round(np.angle(given) * (self.turn / (2 * np.pi)), _DECIMALS)
        return given - self.turn * np.floor((given - self.start) / self.turn)

    def mean(self, angles: Any) -> Any:
        """Over the first axis."""
        return self.angles(sum(self.vectors(angles)) if np.ndim(angles) > 1 else self.vectors(angles).sum())
