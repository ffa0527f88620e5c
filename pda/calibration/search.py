"""The posterior of a few unknowns, by randomized maximum likelihood (Oliver, He and Reynolds 1996).

The p unknowns u are scaled so that their prior is N(0, I). Member i has a draw aᵢ of that prior, and a standard normal
draw eᵢ for the m readings, and seeks the least of a cost of its own::

    Jᵢ(u) = |u − aᵢ|² + |W (y − g(u)) + eᵢ|²,        W² = 1 / (σ² + b²)

If g is linear, these minima are draws of the exact posterior. Each member takes Gauss–Newton steps within a trust
region. Its Jacobian is a regression on the nearest runs that any member has made, as in the cluster Gauss–Newton method
(Aoki and others 2020), so a step costs one run of the model. The members start all over the prior, and so find
several basins; one that has stalled moves to another's point if its own cost is lower there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.calibration.target import Target
from pda.numerics.arrays import Bools, Floats, Ints

_NEIGHBOURS = 2.5  # runs in a Jacobian's regression for each unknown: enough to average over kinks in the model
_PASSES_KEPT = 3  # of runs among which neighbours are sought; older ones are further away
_FIRST_RADIUS = 1.0  # the prior's standard deviation
_GOOD, _POOR = 0.6, 0.1  # shares of the promised gain above which a trust region grows, and below which it shrinks
_EXPLORING = 3  # steps that members take in their own basins, before any moves to another's
_STALLED = 0.3  # a member moves if its last step gained less than this share of what the move gains
_HOSTS = 64  # the best members, to whose points others may move
_SETTLED = 0.1  # a gain in J for each unknown that is negligible: that of a step of a third of the posterior's spread
_SWEEPS = 3  # of fit and discrepancy: one finds the outliers, one weighs the series, and one uses both
_CHUNK_VALUES = 2**21


@dataclass
class Search:
    """The members' ``anchors`` aᵢ and ``points`` (N, p), and what they ``predicted`` there (N, m), NaN if they failed.

    ``trials`` are the points to run next, with the gains that they ``promised``. ``gains`` (2, N) are those of the last
    two steps. ``tried`` and ``found`` are the latest runs. Every attribute is an array, so that a checkpoint keeps it.
    """

    anchors: Floats
    points: Floats
    predicted: Floats
    trials: Floats
    promised: Floats
    radii: Floats
    gains: Floats
    tried: Floats
    found: Floats
    variances: Floats

    @classmethod
    def begin(cls, anchors: Floats, predicted: Floats, target: Target) -> "Search":
        """From the prior's members, and their predictions."""
        ran, size = _ran(predicted), len(anchors)
        stated = target.stated(np.median(predicted[ran], axis=0))
        steps = anchors.copy(), np.zeros(size), np.full(size, _FIRST_RADIUS), np.full((2, size), np.inf)
        return cls(anchors, anchors.copy(), predicted.copy(), *steps, anchors[ran], predicted[ran], stated)

    def take(self, predicted: Floats, target: Target, noise: Floats) -> None:
        """Keep the trials that lowered their members' costs. ``noise`` (N, m) holds the eᵢ."""
        before = self._costs(self.points, self.predicted, target, noise)
        gains = before - self._costs(self.trials, predicted, target, noise)
        lengths = np.linalg.norm(self.trials - self.points, axis=1)
        grown = np.where(gains > _GOOD * self.promised, np.maximum(self.radii, 2 * lengths), self.radii)
        self.radii = np.where(gains >= _POOR * self.promised - 1e-9 * before, grown, lengths / 2)
        better, ran, kept = gains > 0, _ran(predicted), _PASSES_KEPT * len(gains)
        self.points[better], self.predicted[better] = self.trials[better], predicted[better]
        self.gains = np.array([np.where(better, gains, 0), self.gains[0]])
        self.tried = np.vstack([self.trials[ran], self.tried])[:kept]
        self.found = np.vstack([predicted[ran], self.found])[:kept]

    def plan(self, target: Target, noise: Floats, steps: int) -> bool:
        """Weigh the readings anew, and choose the next ``trials``. Returns whether they are worth running."""
        size, negligible = len(self.points), _SETTLED * self.points.shape[1]
        self._weigh(target)
        self.rejoin(target, noise, ~_ran(self.predicted))
        gaps = self._best_hosts(target, noise)[1]
        astray = gaps > negligible / _SETTLED
        if steps >= _EXPLORING:
            stalled = astray & (self.gains[0] < _STALLED * gaps)
            stalled[np.argsort(-gaps * stalled, kind="stable")[(size + 1) // 2 :]] = False  # half keep searching
            self.rejoin(target, noise, stalled)
        weights = self.variances**-0.5
        for rows, jacobians in self._jacobians(np.arange(size), weights):
            residuals = weights * (target.values - self.predicted[rows]) + noise[rows]
            slopes = (jacobians @ residuals[..., None])[..., 0] + self.anchors[rows] - self.points[rows]
            step, self.promised[rows] = _trusted_steps(jacobians, slopes, self.radii[rows])
            self.trials[rows] = self.points[rows] + step
        exact = self.promised.max() < negligible * _SETTLED
        return bool(astray.any() or not (exact or (self.gains.mean(axis=1) < [negligible, 2 * negligible]).all()))

    def variances_of(self, errors: Floats, target: Target) -> Floats:
        """Variances of independent errors that would mislead the fit as much as these realizations (k, m) do.

        They are the realizations' own, times one factor for their correlations in time and place: the variance of
        their pull on the fit, over what it would be without those (the sandwich of White 1982, summed over directions).
        """
        variances, errors = errors.var(axis=0, ddof=1), errors - errors.mean(axis=0)
        best = np.argmin(self._costs(self.points, self.predicted, target), keepdims=True)
        weights = (self.variances + variances) ** -0.5
        _, values, directions = np.linalg.svd(next(self._jacobians(best, weights))[1][0], full_matrices=False)
        pulls = (values / np.sqrt(1 + values**2))[:, None] * directions * weights
        independent = np.sum(pulls**2 @ variances)
        return variances * (np.sum((pulls @ errors.T) ** 2) / (len(errors) - 1) / independent if independent else 1.0)

    def reopen(self) -> None:
        """Go on after the target has changed."""
        self.radii, self.gains = np.maximum(self.radii, _FIRST_RADIUS / 2), np.full_like(self.gains, np.inf)

    def rejoin(self, target: Target, noise: Floats, movers: Bools | None = None) -> None:
        """Move members to the points where their own costs are least; by default, all that gain much by it."""
        if movers is not None and not movers.any():
            return
        hosts, gaps = self._best_hosts(target, noise)
        movers = gaps > self.points.shape[1] if movers is None else movers
        hosts = hosts[movers]
        self.points[movers], self.predicted[movers] = self.points[hosts], self.predicted[hosts]
        self.radii[movers] = np.maximum(self.radii[hosts], _FIRST_RADIUS / 2)

    def _costs(self, points: Floats, predicted: Floats, target: Target, noise: Floats | None = None) -> Floats:
        """Each member's own cost; with no ``noise``, twice the negative logarithm of the posterior's density."""
        residuals = (target.values - predicted) / np.sqrt(self.variances)
        if noise is not None:
            residuals, points = residuals + noise, points - self.anchors
        return np.nan_to_num(np.sum(residuals**2, axis=1) + np.sum(points**2, axis=1), nan=np.inf, posinf=np.inf)

    def _best_hosts(self, target: Target, noise: Floats) -> tuple[Ints, Floats]:
        """For each member, the one at whose point its cost is least, and by how much that is less than at its own."""
        plain = self._costs(self.points, self.predicted, target)
        hosts = np.argsort(plain, kind="stable")[: min(_HOSTS, np.isfinite(plain).sum())]
        residuals = (target.values - self.predicted[hosts]) / np.sqrt(self.variances)
        there = plain[hosts] + 2 * noise @ residuals.T - 2 * self.anchors @ self.points[hosts].T
        least = there.min(axis=1) + np.sum(noise**2, axis=1) + np.sum(self.anchors**2, axis=1)
        return hosts[there.argmin(axis=1)], self._costs(self.points, self.predicted, target, noise) - least

    def _weigh(self, target: Target) -> None:
        """The discrepancy is that of the best member's linearized fit, so what the unknowns can yet mend is none.

        Each residual is divided by √(1 − its leverage), which undoes the fit's pull on it. Further sweeps weigh the
        readings against each other as the last one did, but no less against the prior, whose pull is no model error.
        """
        best = np.argmin(self._costs(self.points, self.predicted, target), keepdims=True)
        point, predicted = self.points[best[0]], self.predicted[best[0]]
        variances = stated = target.stated(predicted)
        jacobian = next(self._jacobians(best, stated**-0.5))[1][0] * np.sqrt(stated)
        for _ in range(_SWEEPS):
            variances = variances / np.min(variances / stated)
            left, values, right = np.linalg.svd(jacobian / np.sqrt(variances), full_matrices=False)
            misses = target.values - predicted + point @ jacobian
            step = left @ (values / (1 + values**2) * (right @ (misses / np.sqrt(variances))))
            unmoved = np.maximum(1 - (values**2 / (1 + values**2)) @ right**2, 1e-12)
            variances = target.variances((misses - step @ jacobian) / np.sqrt(unmoved), predicted)
        self.variances = variances

    def _jacobians(self, members: Ints, weights: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Runs of members, and the derivatives (k, p, m) of their weighted predictions.

        Distance is measured in the members' own spread. A run's weight falls as its distance squared, like the
        precision of a linear expansion, and falls further if it predicted far more of a change than the others did.
        """
        from scipy.spatial import KDTree

        count = self.points.shape[1]
        values, axes = np.linalg.eigh(np.atleast_2d(np.cov(self.points.T)))
        metric = axes / np.sqrt(np.maximum(values, 1e-12 * values[-1] or 1.0))
        tried, points = self.tried @ metric, self.points[members] @ metric
        wanted = min(int(_NEIGHBOURS * count) + 3, len(tried))
        found: Any = KDTree(tried).query(points, np.arange(1, wanted + 1))
        distances, near = found
        distances[distances < 1e-9] = np.inf  # a member's own run
        inner = np.sort(distances, axis=1)[:, min(count // 2, wanted - 1), None]
        nearness = (np.where(inner < np.inf, inner, 0) / np.maximum(distances, inner)) ** 2
        size = max(_CHUNK_VALUES // (wanted * len(weights)), 1)
        for cut in (slice(first, first + size) for first in range(0, len(members), size)):
            changes = (self.found[near[cut]] - self.predicted[members[cut], None]) * weights
            sizes = np.linalg.norm(changes, axis=2)
            usual = np.quantile(sizes, 0.75, axis=1, keepdims=True) + 1
            trust = nearness[cut] * (usual / np.maximum(sizes, usual)) ** 2
            offsets = (tried[near[cut]] - points[cut, None]) * trust[..., None]
            yield members[cut], metric @ (np.linalg.pinv(offsets, 1e-9) * trust[:, None]) @ changes


def _ran(predicted: Floats) -> Bools:
    return ~np.isnan(predicted[:, 0])


def _trusted_steps(jacobians: Floats, slopes: Floats, radii: Floats) -> tuple[Floats, Floats]:
    """Levenberg–Marquardt steps (G Gᵀ + (1 + μ) I)⁻¹ slope no longer than the radii, and the gains that they promise.

    μ is found by Newton's method on 1 / length, which is nearly linear in it (Moré 1978).
    """
    curvatures, axes = np.linalg.eigh(jacobians @ jacobians.swapaxes(1, 2))
    curvatures, along = 1 + np.maximum(curvatures, 0), (slopes[:, None] @ axes)[:, 0]
    damping = np.zeros((len(slopes), 1))
    for _ in range(50):
        steps = along / (curvatures + damping)
        lengths = np.linalg.norm(steps, axis=1)
        if not (long := lengths > 1.01 * np.maximum(radii, 1e-12)).any():
            break
        bend = np.sum(steps**2 / (curvatures + damping), axis=1)[long]
        damping[long, 0] += (lengths[long] / np.maximum(radii[long], 1e-12) - 1) * lengths[long] ** 2 / bend
    return (axes @ steps[..., None])[..., 0], np.sum(steps * (2 * along - curvatures * steps), axis=1)
