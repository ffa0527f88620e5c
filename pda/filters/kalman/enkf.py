"""The stochastic EnKF, with perturbed observations, after Mandel, "A brief tutorial on the EnKF" (2007)."""

from typing import Literal

import numpy as np

from pda.abilities import Abilities
from pda.errors import InputError
from pda.filters.base import Problem, Step
from pda.filters.kalman.hybrid import FormulaFilter
from pda.filters.kalman.parts.hybrid_gain import apply_hybrid_gain, check_hybrid
from pda.filters.kalman.parts.update import Update, gain_workspace, nearby, one_pass
from pda.filters.localization import Localization
from pda.filters.localization.regression import gain_update
from pda.filters.static.settings import StaticCovariance
from pda.filters.subspace import SHARP, compress, decompose
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.observations.covariance import DENSE_LIMIT
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, anomaly_scales, centre


class EnKF(FormulaFilter):
    """Each member assimilates its own perturbed copy of the data:

        X ← X + (D − HX) (YᵀY + I)⁻¹ Yᵀ Z,

    with rows for members, scaled anomalies Z, and their whitened predictions Y. ``solver`` picks the form of the
    inverse: ``cholesky`` on the m×m system, ``woodbury`` on the N×N one, ``auto`` the smaller, or ``svd``, which
    takes the perturbations' sample covariance for R and a pseudo-inverse.
    """

    declared = Abilities(members_only=True, calibrates=True, augments=True, is_kalman=True, in_blocks=True)
    perturbs = True

    localization: Localization | None = None
    """[Tapers](docs/reference/localization.md) the covariances, entry by entry."""
    solver: Literal["auto", "cholesky", "woodbury", "svd"] = "auto"
    """`"cholesky"` solves the m×m system and `"woodbury"` the N×N one, each up to 20,000 rows. `"auto"` takes the
    smaller, and is the only choice under localization. `"svd"` takes a pseudo-inverse, with the perturbations' sample
    covariance for R; it loses spread when m ≥ N, and warns."""

    @property
    def stacks(self) -> bool:
        """A formula is applied exactly, unless it is to be localized."""
        return self.static is not None and (bool(self.localization) or not self.static.is_formula)

    @property
    def _formula(self) -> StaticCovariance | None:
        return None if self.stacks else self.static_covariance()

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if formula := self._formula:
            check_hybrid(formula, problem, bool(self.localization) or self.solver != "auto")
        if self.localization and self.solver != "auto":
            raise InputError(
                f"{self.solver!r} does not apply under localization, which solves a sparse m×m system. Remove it.",
                "filter.solver",
            )
        size = {"cholesky": problem.readings, "woodbury": problem.members}.get(self.solver, 0)
        if size > DENSE_LIMIT:
            raise InputError(
                f'{self.solver!r} would factor a matrix of {size} rows; the limit is {DENSE_LIMIT}. Use "auto".',
                "filter.solver",
            )

    def workspace(self, problem: Problem) -> float:
        size = {"cholesky": problem.readings, "woodbury": problem.members}.get(self.solver, 0)
        local = gain_workspace(problem) if self.localization else 0
        return super().workspace(problem) + local + 4 * (problem.readings if self._formula else size) ** 2

    @one_pass
    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> Update:
        if near := nearby(self.localization, ensemble, batch, step):
            return gain_update(ensemble, batch, near, step, self._factors, _innovations)
        misfits = batch.misfits(ensemble)
        if (formula := self._formula) is None:
            return self._factors(misfits, ensemble.weights, step)
        gathered = misfits.gather()
        innovations = _innovations(gathered, misfits, ensemble.weights, step)
        apply_hybrid_gain(formula, ensemble, batch, step, gathered, innovations)
        return None  # B₀ moves the members out of their span, so the update cannot share a pass with inflation

    def _factors(self, misfits: MemberMatrix, weights: Floats, step: Step) -> tuple[Floats, Floats]:
        terms = _Terms(misfits, weights, step)
        few = misfits.width < misfits.size
        if self.solver == "svd":
            left, right = _pseudo_inverse(terms, few, step)
        elif self.solver == "cholesky" or (self.solver == "auto" and few):
            left, right = _cholesky(terms)
        else:
            left, right = _woodbury(terms)
        return left, right * terms.scales


def _innovations(misfits: Floats, like: MemberMatrix, weights: Floats, step: Step) -> Floats:
    """D − HX, whitened."""
    blocks = like.blocks.inside(slice(0, like.width))
    return np.concatenate([perturbations(step, weights, columns) for columns in blocks], axis=1) - misfits


def perturbations(step: Step, weights: Floats, columns: slice) -> Floats:
    """Centred standard normal perturbations (N, b) of one block of whitened data."""
    rng = step.streams.generator("data perturbations", columns.start)
    return centre(rng.standard_normal((len(weights), columns.stop - columns.start)), weights)[1]


class _Terms:
    """Y, the scaled perturbations E, and the innovations D − HX: for one block of readings, or for all."""

    def __init__(self, misfits: MemberMatrix, weights: Floats, step: Step) -> None:
        self.misfits, self.weights, self.step = misfits, weights, step
        self.scales = anomaly_scales(weights)

    def of_block(self, block: Floats, columns: slice) -> Floats:
        noise = perturbations(self.step, self.weights, columns)
        scales = self.scales[:, None]
        return np.array([scales * centre(block, self.weights)[1], scales * noise, noise - block])

    def whole(self) -> Floats:
        gathered = self.misfits.gather()
        blocks = self.misfits.blocks.inside(slice(0, self.misfits.width))
        return np.concatenate([self.of_block(gathered[:, cut], cut) for cut in blocks], axis=2)


def _solve_shifted(matrix: Floats, right: Floats) -> Floats:
    """(matrix + I)⁻¹ right, for a positive semidefinite matrix."""
    from scipy.linalg.lapack import dposv

    return dposv(matrix + np.eye(len(matrix)), right, overwrite_a=True)[1]


def _cholesky(terms: _Terms) -> tuple[Floats, Floats]:
    predicted, _, innovations = terms.whole()
    covariance = predicted.T @ predicted
    if not covariance.trace() < SHARP:
        return _sharp(predicted, innovations)
    return innovations, _solve_shifted(covariance, predicted.T)


def _woodbury(terms: _Terms) -> tuple[Floats, Floats]:
    """Sherman–Morrison–Woodbury gives (YᵀY + I)⁻¹ Yᵀ = Yᵀ (Y Yᵀ + I)⁻¹, whose products are reduced over ranks."""

    def products(block: Floats, columns: slice) -> Floats:
        predicted, _, innovations = terms.of_block(block, columns)
        return np.array([predicted @ predicted.T, innovations @ predicted.T])

    covariance, projected = terms.misfits.sum_blocks(products)
    if not covariance.trace() < SHARP:
        rows = compress(terms.misfits, lambda block, columns: np.concatenate(terms.of_block(block, columns)[::2]))
        return _sharp(*np.split(rows, 2))
    return projected, _solve_shifted(covariance, np.eye(len(covariance)))


def _sharp(predicted: Floats, innovations: Floats) -> tuple[Floats, Floats]:
    """The same update from the SVD of Y, for readings so exact that rounding in YᵀY would outweigh the identity."""
    modes, roots, patterns = decompose(predicted)
    return innovations @ patterns.T * (roots / (1 + roots**2)), modes.T


def _pseudo_inverse(terms: _Terms, few: bool, step: Step) -> tuple[Floats, Floats]:
    """With M = [Y; E], (MᵀM)⁺ Yᵀ is the first N columns of M⁺ = Mᵀ (M Mᵀ)⁺."""
    size = len(terms.weights)
    if few:
        predicted, noise, innovations = terms.whole()
        return innovations, np.linalg.pinv(np.concatenate([predicted, noise]), rtol=1e-12)[:, :size]
    step.warn(
        "svd rank",
        "With as many readings as members, the svd solver's sampled R is singular, and the ensemble loses "
        'spread that it should keep. Use solver = "auto", or more members.',
    )

    def products(block: Floats, columns: slice) -> Floats:
        rows = terms.of_block(block, columns).reshape(3 * size, -1)
        return rows @ rows[: 2 * size].T

    total = terms.misfits.sum_blocks(products)
    return total[2 * size :], np.linalg.pinv(total[: 2 * size], rtol=1e-12)[:, :size]
