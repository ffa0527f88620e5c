"""The readings' error covariance R: diagonal, banded or dense.

Filters work on whitened values L⁻¹v, where R = L Lᵀ, so that the errors are independent with variance 1.
Correlated errors are whitened one row at a time, so a member's bits do not depend on its neighbours on a rank.
"""

from copy import copy
from functools import cached_property
from typing import Protocol

import numpy as np

from pda.errors import InputError
from pda.numerics.arrays import Floats

DENSE_LIMIT = 20_000  # readings in one analysis; a dense R of this size takes 3.2 GB


class ErrorCovariance(Protocol):
    std: Floats  # (m,) the root of R's diagonal
    diagonal: bool

    def whiten(self, rows: Floats) -> Floats:
        """L⁻¹v for each row v of (..., m)."""

    def whiten_adjoint(self, white: Floats) -> Floats:
        """L⁻ᵀv for one vector, so that R⁻¹v is ``whiten_adjoint(whiten(v))``."""

    def colour(self, white: Floats) -> Floats:
        """L v for one vector: errors with the covariance R, of standard normal ones."""

    def log_determinant(self) -> float: ...

    def scaled(self, factor: float) -> "ErrorCovariance":
        """R with each standard deviation multiplied by ``factor``."""


class Diagonal:
    diagonal = True

    def __init__(self, std: Floats) -> None:
        self.std = std

    def whiten(self, rows: Floats) -> Floats:
        return rows / self.std

    def whiten_adjoint(self, white: Floats) -> Floats:
        return white / self.std

    def colour(self, white: Floats) -> Floats:
        return white * self.std

    def log_determinant(self) -> float:
        return self._log_determinant

    @cached_property
    def _log_determinant(self) -> float:
        return float(2 * np.log(self.std).sum())

    def scaled(self, factor: float) -> "Diagonal":
        return Diagonal(self.std * factor)


class Banded:
    """``bands[d, i]`` is the covariance of readings i and i + d."""

    diagonal = False

    def __init__(self, bands: Floats) -> None:
        from scipy.linalg import cholesky_banded

        self._bands = bands = bands[: bands.shape[1]]
        try:
            self._root = np.asfortranarray(cholesky_banded(bands, lower=True))
        except np.linalg.LinAlgError:
            raise _not_positive() from None
        self.std = np.sqrt(bands[0])

    def _solve(self, vector: Floats, transposed: bool) -> Floats:
        from scipy.linalg.blas import dtbsv

        return dtbsv(len(self._root) - 1, self._root, vector, lower=1, trans=transposed)

    def whiten(self, rows: Floats) -> Floats:
        return np.array([self._solve(row, False) for row in np.atleast_2d(rows)]).reshape(rows.shape)

    def whiten_adjoint(self, white: Floats) -> Floats:
        return self._solve(white, True)

    def colour(self, white: Floats) -> Floats:
        from scipy.linalg.blas import dtbmv

        return dtbmv(len(self._root) - 1, self._root, white, lower=1)

    def log_determinant(self) -> float:
        return float(2 * np.log(self._root[0]).sum())

    def scaled(self, factor: float) -> "Banded":
        return Banded(self._bands * factor**2)


class Dense:
    diagonal = False

    def __init__(self, matrix: Floats) -> None:
        if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-10 * np.abs(matrix).max(initial=0)):
            raise InputError("the readings' error covariance is not symmetric.")
        self.matrix = matrix
        try:
            self._root = np.asfortranarray(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            raise _not_positive() from None
        self.std = np.sqrt(np.diag(matrix))

    def _solve(self, vector: Floats, transposed: bool) -> Floats:
        from scipy.linalg.blas import dtrsv

        return dtrsv(self._root, vector, lower=1, trans=transposed)

    def whiten(self, rows: Floats) -> Floats:
        return np.array([self._solve(row, False) for row in np.atleast_2d(rows)]).reshape(rows.shape)

    def whiten_adjoint(self, white: Floats) -> Floats:
        return self._solve(white, True)

    def colour(self, white: Floats) -> Floats:
        return self._root @ white

    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self._root)).sum())

    def scaled(self, factor: float) -> "Dense":
        scaled = copy(self)
        scaled.matrix, scaled._root, scaled.std = self.matrix * factor**2, self._root * factor, self.std * factor
        return scaled


def _not_positive() -> InputError:
    return InputError(
        "the readings' error covariance is not positive definite: weaken the correlations, "
        "and do not correlate two readings fully (as two at one place are)."
    )
