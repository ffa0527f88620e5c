"""The LETKF, with everything that is usually tuned learnt from the readings instead."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import Field as Key

from pda.abilities import Abilities
from pda.filters.auto import model_error, nonlinear, position, tuning
from pda.filters.auto.static import blended, check_static
from pda.filters.auto.update import Update
from pda.filters.base import Filter, Problem, Step
from pda.filters.inflation import local_reach
from pda.filters.influence import gain_of
from pda.filters.kalman.base import learning_workspace
from pda.filters.kalman.letkf import LETKF
from pda.filters.static import learning
from pda.filters.static.settings import StaticCovariance
from pda.numerics.arrays import Bools, Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble


class Auto(Filter):
    """Each analysis judges the innovations and updates the members; each forecast adds the model's error.

    The update is an LETKF's. Where the problem is measured to be nonlinear or not Gaussian, it is taken in shares, or
    by particles. A displaced feature is moved first. No key needs setting.
    """

    declared = Abilities(
        reports_gain=True,
        members_only=True,
        calibrates=True,
        augments=True,
        is_kalman=True,
        learns=True,
        tunes_itself=True,
        corrects_forecasts=True,
    )

    iterations: int | None = Key(None, ge=1, le=1000)
    """Bounds the cost: the most [shares of an analysis](docs/reference/auto-nonlinear.md), each of which may run the
    members again. 1 never does. Default: 10."""
    static: StaticCovariance | None = None
    """A [static covariance](docs/how-to/static.md#with-auto), for few members. Its weight and scale are learnt."""

    def static_covariance(self) -> StaticCovariance | None:
        return self.static

    def check(self, problem: Problem) -> None:
        tuning.check(problem, "filter.name")
        check_static(self.static, self.iterations, problem)

    def workspace(self, problem: Problem) -> float:
        return LETKF.model_construct().workspace(problem) + learning_workspace(problem)

    def forecast(self, ensemble: Ensemble, step: Step) -> None:
        model_error.forecast(ensemble, nonlinear.recording(ensemble, step, self.iterations))

    def propagate(self, ensemble: Ensemble, step: Step) -> None:
        model_error.propagate(ensemble, step)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        self.assimilate(ensemble, [batch], step)

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        if not (batches := position.correct(ensemble, batches, step)):
            return nonlinear.discard(ensemble, step)
        tuned = tuning.Tuning(ensemble, batches, step)
        with blended(ensemble, tuned, step) as members:
            if step.gains is not None:
                step.gains.append(gain_of(members, tuned.batches, tuned.localization))
            update, updates = Update(tuned, members, step), 1
            if step.static:
                update.whole(members)
            else:
                updates = nonlinear.analyse(members, update, step, self.iterations)
        tuned.finish(local_reach(update.localization, ensemble, tuned.batches), update.related, updates)

    def reading_errors(self, batch: Batch, step: Step) -> Floats:
        return tuning.reading_errors(batch, step.memory)

    def suspects(self, batch: Batch, step: Step) -> Bools:
        return tuning.suspected(batch, step.memory)

    def learnt(self, memory: Mapping[str, Floats]) -> dict[str, Any]:
        found, choices = (
            tuning.learnt(memory) | learning.learnt(memory),
            position.choices(memory) | nonlinear.choices(memory),
        )
        return found | {"choices": choices} if choices else found
