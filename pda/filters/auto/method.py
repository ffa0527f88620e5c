"""The LETKF, with everything that is usually tuned learnt from the readings instead."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pda.abilities import Abilities
from pda.filters.auto import model_error, tuning
from pda.filters.auto.related import analyse_related
from pda.filters.auto.values import Groups
from pda.filters.base import Filter, Problem, Step
from pda.filters.inflation import local_reach
from pda.filters.kalman.base import learning_workspace
from pda.filters.kalman.letkf import LETKF, local_update
from pda.numerics.arrays import Bools, Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble


class Auto(Filter):
    """Each analysis judges the innovations and updates the members; each forecast adds the model's error.

    The update is localized by distance where both ends have a place, and else by correlation. It has no keys.
    """

    declared = Abilities(
        works_offline=True, augments=True, is_kalman=True, learns=True, tunes_itself=True, corrects_forecasts=True
    )

    def check(self, problem: Problem) -> None:
        tuning.check(problem, "filter.name")

    def workspace(self, problem: Problem) -> float:
        return LETKF.model_construct().workspace(problem) + learning_workspace(problem)

    def forecast(self, ensemble: Ensemble, step: Step) -> None:
        model_error.forecast(ensemble, step)

    def propagate(self, ensemble: Ensemble, step: Step) -> None:
        model_error.propagate(ensemble, step)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        self.assimilate(ensemble, [batch], step)

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        tuned, groups, related = tuning.Tuning(ensemble, batches, step), Groups.of(ensemble), np.ones(ensemble.width)
        for number, (batch, sites) in enumerate(zip(tuned.batches, tuned.sites, strict=True)):
            misfits = batch.misfits(ensemble) if number else tuned.misfits
            localization = tuned.localization if sites.any_placed else None
            columns = groups.unplaced if localization else np.flatnonzero(ensemble.layout.active)
            values = ensemble.alongside(ensemble.local.take(columns, axis=1)) if len(columns) else None
            if localization:
                ensemble.map_places(local_update(ensemble, misfits, localization.neighbourhood(ensemble.layout, batch)))
            if values is not None:
                present, rows = int(columns.searchsorted(groups.present_values)), sites.rows(step.memory)
                related[columns] = analyse_related(values, present, misfits, ensemble.weights, rows, step.memory)
                ensemble.local[:, columns] = values.local
        tuned.finish(local_reach(tuned.localization, ensemble, tuned.batches), related)

    def reading_errors(self, batch: Batch, step: Step) -> Floats:
        return tuning.reading_errors(batch, step.memory)

    def suspects(self, batch: Batch, step: Step) -> Bools:
        return tuning.suspected(batch, step.memory)

    def learnt(self, memory: Mapping[str, Floats]) -> dict[str, Any]:
        return tuning.learnt(memory)
