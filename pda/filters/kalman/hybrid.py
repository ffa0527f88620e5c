"""Kalman filters whose gain may hold a static covariance, and can be asked for each reading's influence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

from pydantic import model_validator

from pda.abilities import Abilities
from pda.errors import InputError
from pda.filters.base import Problem, Step
from pda.filters.influence import gain_of
from pda.filters.kalman.base import KalmanFilter
from pda.filters.kalman.parts.update import Update, apply
from pda.filters.static.settings import KEY, Hybrid, StaticCovariance
from pda.filters.static.stack import stacked, with_spread
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble

_OF_ANOMALIES = ("inflation", "relaxation", "additive_inflation", "rotate", "learn")


class HybridFilter(KalmanFilter):
    """A Kalman filter whose gain may be that of (1 − w) P + w B. Inflation acts on the live members alone."""

    #: Whether each member assimilates its own perturbed readings.
    perturbs: ClassVar[bool] = False

    static: StaticCovariance | None = None
    """A [static covariance](docs/how-to/static.md), from past states, a free run or a formula, mixed into the
    members'."""

    @model_validator(mode="after")
    def _has_a_weight(self) -> Self:
        if self.static and self.static.weight is None:
            raise InputError('give its share, from 0 to 1, or use the filter "auto", which learns it.', f"{KEY}.weight")
        return self

    def static_covariance(self) -> StaticCovariance | None:
        return self.static

    @property
    def stacks(self) -> bool:
        """Whether it takes B as members. If not, its ``analyse`` applies B as an operator."""
        return self.static is not None

    @property
    def abilities(self) -> Abilities:
        is_static = self.stacks and self.static is not None and self.static.weight == 1
        has_gain = (self.stacks or not self.static_covariance()) and not self.regularization
        return replace(
            super().abilities, needs_one_member=is_static, reports_gain=has_gain or self.declared.reports_gain
        )

    def why_not_in_blocks(self) -> str | None:
        if static := self.static_covariance():
            return f"{static.key} reads the whole state's covariance"
        return super().why_not_in_blocks()

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if static := self.static_covariance():
            static.check(problem.layout)
        if static and problem.members == 1:
            for key in (key for key in _OF_ANOMALIES if vars(self)[key] != type(self).model_fields[key].default):
                raise InputError("it acts on the members' spread, and one member has none; remove it.", f"filter.{key}")
            if static.is_formula and static.spread is None:
                raise InputError("its default is the members' spread, and one member has none.", f"{KEY}.spread")

    def _analyses(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> Update:
        if not (self.stacks and self.static and self.static.weight):
            return self._reported_analyses(ensemble, batches, step)
        with stacked(ensemble, batches, step, self.static.weight, self.perturbs) as (stack, seen):
            apply(self._reported_analyses(stack, seen, step), stack)
        return None

    def _reported_analyses(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> Update:
        if step.gains is not None and self.declared.is_kalman:
            step.gains.append(gain_of(ensemble, batches, self.taper(), self.declared.localizes))
        return super()._analyses(ensemble, batches, step)

    def sample(self, ensemble: Ensemble, step: Step) -> Ensemble:
        """A lone member is reported with the static spread."""
        return with_spread(ensemble, step) if ensemble.size == 1 else ensemble


class FormulaFilter(HybridFilter):
    """One that can apply a formula exactly, and has a key for that case."""

    hybrid: Hybrid | None = None
    """The same as `static` with [a formula](docs/how-to/static.md#a-formula)."""

    @model_validator(mode="after")
    def _one_of_them(self) -> Self:
        if self.hybrid and self.static:
            raise InputError("it is a case of filter.static, which is set too; remove one.", "filter.hybrid")
        return self

    def static_covariance(self) -> StaticCovariance | None:
        return self.hybrid.as_static() if self.hybrid else self.static
