"""An analysis in shares of the likelihood, between which the forecast or h is evaluated again::

    p(y | x) = Π p(y | x)^αₖ,        Σ αₖ = 1.

A share is an update with R / αₖ, as in ES-MDA (Emerick and Reynolds 2013), and on a linear problem the shares add up to
one Kalman update. On another, each is linearized over the members that the last has narrowed. All but the last act on
the members at the forecast's start, as in ``ienkf``, or on the forecast itself if only h is nonlinear.
"""

from dataclasses import dataclass

from pda.filters.auto.bounds import keep_inside
from pda.filters.auto.nonlinear import constants
from pda.filters.auto.nonlinear.curvature import Predictions
from pda.filters.auto.nonlinear.mixing import particle_update
from pda.filters.auto.update import Update
from pda.filters.auto.values import Groups
from pda.filters.base import Step
from pda.filters.estimate import constrained
from pda.filters.variational.parts.window import Window
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble


def next_share(sharpness: float, left: float, steps: int) -> float:
    """Of the likelihood that is ``left``, the share α that divides the variance by 1 + α λ = 1 + SHARE.

    It is more if the ``steps`` that remain would not do, and all of it if that divides the variance by no more.
    """
    if steps <= 1 or sharpness * left <= constants.SHARE:
        return left
    narrowing = max(constants.SHARE, (1 + sharpness * left) ** (1 / steps) - 1)
    return min(narrowing / sharpness, left / 2)


@dataclass
class Tempering:
    """``dimensions`` are the ensemble's if the shares are particle updates, and 0 if they are Kalman's.

    ``shares`` counts those that were used, and ``particles`` how many of them were particle updates.
    """

    ensemble: Ensemble
    update: Update
    step: Step
    dimensions: float
    shares: int = 0
    particles: int = 0

    def run(self, seen: Predictions, window: Window | None, steps: int, left: float = 1.0) -> None:
        """Collective: all of the likelihood that is ``left``, in at most so many ``steps``.

        A share after which the members miss the readings by more is dropped, and the next takes all that is left.
        """
        ensemble = self.ensemble
        if not seen.is_finite:
            return self.step.warn(
                "auto prediction",
                "auto's particle update took some members to where the observation function is not finite, so that "
                "analysis ended early. Give the fields bounds.",
            )
        while (share := next_share(seen.sharpness, left, steps - self.shares)) < left:
            causes = window.causes if window else [ensemble.like(ensemble.local.copy())]
            by_particles = self._take(share, seen, causes)
            if (trial := self._evaluated(causes[0], window)) is None:
                break
            if not (found := Predictions(trial, self.update.batches)).mean_square < seen.mean_square:
                break
            ensemble.local[...], seen, left = trial.local, found, left - share
            self.shares, self.particles = self.shares + 1, self.particles + by_particles
        self.particles += self._take(left, seen, [])
        self.shares += 1

    def _take(self, share: float, seen: Predictions, causes: list[Ensemble]) -> bool:
        """Update the causes, or with none the forecast. Returns whether that was by particles."""
        ensemble, groups = self.ensemble, Groups.of(self.ensemble)
        earlier = causes[0].moments_in(ensemble.slabs)[0] if causes and groups.is_bounded else None
        misfits, stage = ensemble.alongside(seen.misfits.local * share**0.5), f"share {self.shares} of {len(causes)}"
        if self.dimensions and not causes:
            self.update.relate(ensemble, misfits)
        by_particles = bool(self.dimensions) and particle_update(
            causes or [ensemble], misfits, self.dimensions, self.step.stage(stage)
        )
        if not by_particles:
            self.update.share(share, ensemble, causes, is_last=not causes)
        if earlier is not None:

            def inside(block: Floats, columns: slice) -> Floats:
                mean = earlier[ensemble.slabs.of_block(columns)]
                keep_inside(block, ensemble.weights, mean, groups.at(columns), groups.bounds)
                return block

            causes[0].map_blocks(inside)
        return by_particles

    def _evaluated(self, members: Ensemble, window: Window | None) -> Ensemble | None:
        if window:
            return window.run(lambda _: None, self.update.batches[0])
        constrained(members.local[:, members.present], members, self.step)
        return members
