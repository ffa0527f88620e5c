"""The Gauss–Newton Hessian I + Y Yᵀ of a cost in the members' weights, for the rows Y of whitened sensitivities."""

from dataclasses import dataclass

import numpy as np

from pda.errors import InputError
from pda.filters.subspace import Spectrum, compress, decompose
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix

_SHARP = 1e7  # past this trace, rounding in Y Yᵀ would show beside the identity


@dataclass(frozen=True)
class Hessian:
    """I + U diag(variances) Uᵀ, with ``modes`` U (N, r). ``gradient`` (N,) is Y times the whitened misfit."""

    variances: Floats
    modes: Floats
    gradient: Floats

    @classmethod
    def identity(cls, size: int) -> "Hessian":
        return cls(np.empty(0), np.empty((size, 0)), np.zeros(size))

    @classmethod
    def of_misfits(cls, misfits: MemberMatrix) -> "Hessian":
        """Y are the scaled anomalies of equally weighted members' misfits, and the misfit is their mean."""
        spectrum = Spectrum.of(misfits, np.full(misfits.size, 1 / misfits.size))
        modes = spectrum.right.T * np.sqrt(misfits.size - 1)
        return cls(spectrum.variances, modes, -(modes @ spectrum.innovation))

    @classmethod
    def of_rows(cls, rows: MemberMatrix, misfit: Floats) -> "Hessian":
        gradient = times(rows, misfit)
        if rows.width < rows.size:
            narrow = rows.gather()
        elif (products := rows.sum_blocks(lambda block, _: block @ block.T)).trace() < _SHARP:
            variances, modes = np.linalg.eigh(products)
            return cls(np.maximum(variances, 0), modes, gradient)
        else:
            narrow = compress(rows, lambda block, _: block)
        modes, roots, _ = decompose(narrow)
        return cls(roots**2, modes, gradient)

    def factors(self, exponent: float) -> tuple[Floats, Floats]:
        """Two factors of that power of the Hessian, minus the identity."""
        return self.modes * ((1 + self.variances) ** exponent - 1), self.modes.T

    def power(self, exponent: float, vector: Floats) -> Floats:
        """That power of the Hessian times a vector. A second projection keeps the digits of very exact readings."""
        along = self.modes.T @ vector
        across = vector - self.modes @ along
        across -= self.modes @ (self.modes.T @ across)
        return across + self.modes @ ((1 + self.variances) ** exponent * along)


def times(rows: MemberMatrix, vector: Floats) -> Floats:
    """The product of each member's row with a vector, (N,), on every rank."""
    return rows.alongside(np.array([row @ vector for row in rows.local]).reshape(-1, 1)).gather()[:, 0]


def equal_scale(ensemble: Ensemble, name: str) -> float:
    """1/√(N − 1), for a filter that needs equal weights."""
    if not ensemble.equally_weighted:
        raise InputError(f"{name} needs members of equal weights. Resample them, or use etkf.")
    return float(1 / np.sqrt(ensemble.size - 1))
