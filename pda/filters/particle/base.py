"""The keys that the particle filters share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from pydantic import Field, field_serializer, field_validator, model_validator

from pda.abilities import Abilities
from pda.errors import InputError, suggest
from pda.filters.base import Filter, Problem, Step
from pda.filters.influence import Gain
from pda.loading import load_object
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble

_BUILT_IN = ("gaussian", "student_t", "cauchy")
KEY = "filter.likelihood"


class ParticleFilter(Filter):
    """A filter that weighs members by ``likelihood``. A reading's error is the scale of a Student or Cauchy density.

    A user's ``function(predicted, values, errors)`` gets three arrays (m,) for one member, and returns the
    logarithm of the density: one for each reading, or their sum.
    """

    declared = Abilities(members_only=True, calibrates=True, augments=True, weighs=True, reports_gain=True)

    likelihood: Any = "gaussian"
    """`"gaussian"`; `"student_t"` or `"cauchy"`, with a reading's error as the scale; or [your
    own](docs/reference/particle-filters.md#likelihood) `"file.py:function"`. Only the Gaussian takes correlated
    errors."""
    degrees_of_freedom: float | None = Field(None, gt=0, le=1e6)
    """Those of `"student_t"`. Default: 4."""

    @field_validator("likelihood")
    @classmethod
    def _is_known(cls, given: Any) -> Any:
        if not (callable(given) or (isinstance(given, str) and (given in _BUILT_IN or ":" in given))):
            raise ValueError(f'name a likelihood, or your own as "file.py:function". {suggest(str(given), _BUILT_IN)}')
        return given

    @model_validator(mode="after")
    def _freedom_is_used(self) -> Self:
        if self.degrees_of_freedom is not None and self.likelihood != "student_t":
            raise ValueError('degrees_of_freedom belongs to likelihood = "student_t"; set that, or remove it')
        return self

    @field_serializer("likelihood")
    def _by_name(self, given: Any) -> str:
        named = given if hasattr(given, "__qualname__") else type(given)
        return given if isinstance(given, str) else f"{named.__module__}:{named.__qualname__}"

    @cached_property
    def own_likelihood(self) -> Callable[..., Any] | None:
        if self.likelihood in _BUILT_IN:
            return None
        function = self.likelihood if callable(self.likelihood) else load_object(self.likelihood, KEY)
        if not callable(function):
            raise InputError(f"{self.likelihood} is not a function of (predicted, values, errors).", KEY)
        return function

    @property
    def freedom(self) -> float | None:
        """The degrees of freedom of a built-in likelihood; None for the Gaussian."""
        return {"student_t": self.degrees_of_freedom or 4.0, "cauchy": 1.0}.get(self.likelihood)

    @property
    def abilities(self) -> Abilities:
        return replace(self.declared, reports_gain=self.likelihood in _BUILT_IN)

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        if step.gains is not None:
            step.gains.append(self.gain(ensemble, batches, step))
        super().assimilate(ensemble, batches, step)

    def gain(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> Gain:
        """Collective: that of weighing this forecast."""
        from pda.filters.particle.parts.influence import global_gain

        return global_gain(self, ensemble, batches, step)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if (self.own_likelihood or self.likelihood != "gaussian") and problem.correlated:
            raise InputError('only "gaussian" can take correlated errors. Use it, or remove the correlation.', KEY)
