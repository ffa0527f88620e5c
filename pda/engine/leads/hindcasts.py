"""Forecasts from every analysis, scored against the readings that follow. They run on copies of the members."""

from typing import Any

import numpy as np

from pda.diagnostics import leads as scores
from pda.engine.forecast import Forecaster
from pda.engine.leads.outlook import outlook
from pda.engine.leads.plan import LeadPlan
from pda.engine.readings.comparison import Comparison
from pda.engine.readings.sampling import OPEN, Sampler
from pda.engine.setup import Setup
from pda.engine.unassimilated import unassimilated
from pda.errors import RunError
from pda.filters.base import MODEL_ERROR, Step
from pda.numerics.arrays import Bools, Floats
from pda.observations.fingerprints import of_series
from pda.observations.quadrature import slack
from pda.observations.readings import Fate, Readings
from pda.parallel.ensemble import Ensemble

_SCORES = ("mean", "spread", "crps", "covered")


class Hindcasts:
    """``latest`` is the forecast from the last analysis, once that has been made."""

    def __init__(self, setup: Setup, plan: LeadPlan) -> None:
        self._setup, self._plan = setup, plan
        self.forecaster = Forecaster(setup.simulator, setup.failures)
        self._sampler = Sampler(setup.observer, True, setup.observer.span_step)
        self.latest: dict[str, tuple[tuple[str, ...], Floats]] = {}

    def after(self, compared: Comparison, ensemble: Ensemble, estimate: Ensemble, step: Step) -> dict[str, Any] | None:
        """Collective, at each cycle's end: the rows of the forecasts that start here, if any do."""
        if len(compared.live):
            readings = compared.readings[compared.live[compared.measured()]]
            scores.remember(step.memory, of_series(readings), readings.value)
        if not self._plan.starts_at(step.cycle):
            return None

        def copied(stage: str) -> tuple[Ensemble, Step]:
            members = estimate.like(estimate.local.copy())
            kept = (key for key in ensemble.attached if key == OPEN or key.startswith(MODEL_ERROR))
            members.attached = {key: ensemble.attached[key].copy() for key in kept}
            streams = step.streams.under(f"{stage} {step.streams.cycle}")
            return members, Step(streams, self.forecaster, step.cycle, step.end, step.end, memory=step.memory)

        try:
            if step.cycle == self._plan.last_origin and len(self._plan.ahead):
                self.latest = outlook(self._setup, self._plan, *copied("outlook"), self._sampler)
            return self._scored(*copied("leads"))
        except RunError as error:
            step.warn("failed forecast", f"a forecast at leads failed, and is left out: {str(error).splitlines()[0]}")
            return None
        finally:
            self.forecaster.failures.clear()

    def _scored(self, members: Ensemble, first: Step) -> dict[str, Any] | None:
        leads, following = np.array(self._plan.settings.leads)[:, None], self._plan.next_time(first.cycle)

        def due(times: Floats) -> tuple[Floats, Bools]:
            """For each lead and time: when its forecast is to be issued by, and whether that makes it this one."""
            until = times - leads + slack(times, leads)
            return until, (first.end <= until) & (until < following)

        tables, found = [], []
        cycles = range(first.cycle + 1, self._plan.looks_to(first.cycle))
        for readings, compare in unassimilated(self._setup, members, first, cycles, self._sampler, model_error=True):
            found.append(np.full((len(_SCORES), len(readings)), np.nan))
            if due(readings.time)[1].any() and len((compared := compare()).live):
                readings, found[-1][:3, compared.live] = compared.readings, compared.scores[:3]
                found[-1][3, compared.live] = scores.covered(
                    compared.gaussian, members.weights, compared.values, compared.believed
                )
            tables.append(readings)
        if not tables:
            return None
        readings = Readings.join(tables)
        measured = (readings.fate <= Fate.WITHHELD.value) & (readings.censored == 0)
        readings, series = readings[measured], of_series(readings)[measured]
        until, wanted = due(readings.time)
        lead, row = wanted.nonzero()
        rows = {name: getattr(readings, name)[row] for name in ("station", "variable", "fate", "value")}
        rows.update(zip(_SCORES, np.hstack(found)[:, measured][:, row], strict=True), lead=leads[lead, 0])
        rows.update(reading_time=readings.time[row], cycle=np.full(len(row), first.cycle))
        rows["persistence"] = scores.persistence(
            first.memory, series, readings.time, readings.value, row, until[wanted]
        )
        scores.add_scores(first.memory, self._plan.settings.leads, rows)
        return rows if len(row) else None
