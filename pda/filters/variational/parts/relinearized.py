"""Gauss–Newton steps under localization, where each place has weights of its own and there is no one cost.

A function f of the state is replaced by its tangent at the latest estimate x, on each member xᵢ of the prior:

    f̃ᵢ = f(x) + (f(x + ε (xᵢ − x)) − f(x)) / ε.

The LETKF of the prior, with these for its predictions, gives the next estimate. For a linear f that is the LETKF
itself, and nothing is kept for a local domain from one step to the next.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pda.errors import RunError
from pda.filters.base import Problem, Step
from pda.filters.estimate import misfit, sensitivities
from pda.filters.kalman.letkf import LETKF
from pda.filters.localization import Localization
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix

_OF_MODEL = 1e-2  # ε; a model may keep only a few digits
_OF_H = 1e-4
_HALVINGS = 20


@dataclass(frozen=True, eq=False)
class Tangent(Batch):
    """Readings whose whitened misfits, for this rank's members, are given."""

    rows: Floats | None = None

    @classmethod
    def of(cls, batch: Batch, rows: Floats) -> "Tangent":
        return cls(**{each.name: getattr(batch, each.name) for each in fields(Batch)}, rows=rows)

    @classmethod
    def at(cls, point: Floats, white: Floats, ensemble: Ensemble, batch: Batch) -> "Tangent":
        """The members' misfits by the tangent of h at a point, whose own misfit is ``white``."""
        return cls.of(batch, white + sensitivities(ensemble, point, point, white, batch, _OF_H).local / _OF_H)

    def misfits(self, ensemble: Ensemble) -> MemberMatrix:
        assert self.rows is not None
        return ensemble.alongside(self.rows.copy())


def shrink(rows: Floats, point: Floats) -> None:
    """x + ε (xᵢ − x), in place."""
    rows -= point
    rows *= _OF_MODEL
    rows += point


def extended(near: Floats, value: Floats) -> Floats:
    """f̃ᵢ, from f of the shrunken members and f(x)."""
    return value + (near - value) / _OF_MODEL


def local_analysis(localization: Localization, members: Ensemble, batch: Batch, step: Step) -> None:
    LETKF.model_construct(localization=localization).analyse(members, batch, step)


def local_workspace(localization: Localization, problem: Problem) -> float:
    own = -(-problem.members // problem.groups)
    return LETKF.model_construct(localization=localization).workspace(problem) + 4 * own * problem.readings


class AcceptedStep(NamedTuple):
    """The share of a step that is taken, the state that it leads to, and that state's misfit."""

    share: float
    state: Floats
    misfit: Floats


class Damping:
    """Each value's share of its Gauss–Newton step. It is halved where a step undoes over half of the one before."""

    def __init__(self, width: int) -> None:
        self._shares, self._last = np.ones(width), np.zeros(width)

    def of(self, change: Floats) -> Floats:
        self._shares[change * self._last < -0.5 * self._last**2] /= 2
        self._last = change
        return self._shares * change


def backtrack(
    state_at: Callable[[float], Floats], first: Floats, ensemble: Ensemble, batch: Batch
) -> AcceptedStep | None:
    """The step is halved until the model and h run on it, and its whitened misfit r has |r|² ≤ 2 |r₀|² + m.

    ``first`` is the prior's misfit r₀. ``state_at`` takes a share of the step to the state that h is applied to.
    """
    limit = 2 * first @ first + len(first)
    for share in 0.5 ** np.arange(_HALVINGS):
        with suppress(RunError), np.errstate(all="ignore"):
            white = misfit(batch, state := state_at(share), ensemble)
            if white @ white <= limit:
                return AcceptedStep(share, state, white)
    return None


def longest(change: Floats, spread: Floats, ensemble: Ensemble) -> float:
    """The largest change of any value, in its spreads."""
    return ensemble.within.maximum((np.abs(change) / np.where(spread > 0, spread, np.inf)).max(initial=0))[0]
