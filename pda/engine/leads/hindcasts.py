"""Forecasts from every analysis, scored against the readings that follow. They run on copies of the members."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pda.diagnostics import leads as scores
from pda.engine.forecast import Forecaster
from pda.engine.leads.correction import band
from pda.engine.leads.correction.corrector import Corrector, Raw, covers
from pda.engine.leads.open_loop import OpenLoop
from pda.engine.leads.outlook import Group, outlook
from pda.engine.leads.plan import LeadPlan
from pda.engine.leads.thresholds import chances, thresholds_of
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

Rows = dict[str, Any]
_SCORES = ("mean", "spread", "crps", "covered")
_NAMING = ("station", "variable", "fate", "value")


class Hindcasts:
    """``latest`` is the forecast from the last analysis, once that has been made.

    If the forecasts are corrected, ``open_loop`` has its predictions of the last cycle's readings.
    """

    def __init__(self, setup: Setup, plan: LeadPlan, memory: dict[str, Floats]) -> None:
        self._setup, self._plan = setup, plan
        self.forecaster = Forecaster(setup.simulator, setup.failures)
        self._sampler = Sampler(setup.observer, True, setup.observer.span_step)
        self._leads = np.array(plan.settings.leads)
        self._order = np.argsort(np.argsort(self._leads))
        self._correction: tuple[OpenLoop, Corrector] | None = None
        if plan.corrects(setup.filter.abilities):
            loop = OpenLoop(setup, self.forecaster, memory, len(self._leads))
            self._correction = loop, Corrector(memory, sorted(plan.settings.leads), loop.forcings)
        self.latest: Group = {}
        self.open_loop: Floats | None = None

    def before(self, ensemble: Ensemble, step: Step) -> None:
        """At each cycle's start."""
        if self._correction:
            self._correction[0].take_from(ensemble, step)

    def after(self, compared: Comparison, ensemble: Ensemble, estimate: Ensemble, step: Step) -> dict[str, Rows]:
        """Collective, at each cycle's end: by table, the rows of the forecasts that start here, if any do."""
        self._take_note(compared, step)

        def copied(stage: str) -> tuple[Ensemble, Step]:
            members = estimate.like(estimate.local.copy())
            kept = (key for key in ensemble.attached if key == OPEN or key.startswith(MODEL_ERROR))
            members.attached = {key: ensemble.attached[key].copy() for key in kept}
            streams, now = step.streams.under(f"{stage} {step.streams.cycle}"), step.end
            own = Step(streams, self.forecaster, step.cycle, now, now, memory=step.memory, warnings=step.warnings)
            return members, own

        tables: dict[str, Rows] = {}
        if step.cycle == self._plan.last_origin and len(self._plan.ahead):
            with self._watching(step, "the latest forecast", "latest forecast"):
                self.latest = outlook(self._setup, self._plan, *copied("outlook"), self._sampler, self._correction)
        is_scored = bool(step.end >= self._setup.fitted_until - slack(step.end, self._leads.min()))
        if self._plan.starts_at(step.cycle) and (is_scored or self._correction):
            with self._watching(step, "a forecast at leads", "forecast"):
                tables = self._forecast(*copied("leads"), is_scored)
        if self._correction:
            self._correction[0].leave_with(ensemble)
        return tables

    def _take_note(self, compared: Comparison, step: Step) -> None:
        measured = compared.measured() if len(compared.live) else np.zeros(0, dtype=bool)
        readings, rows = compared.readings, compared.live[measured]
        if len(rows):
            scores.remember(step.memory, of_series(readings)[rows], readings.value[rows])
        if not self._correction:
            return
        loop, corrector = self._correction
        loop.reach(step.cycle, readings, step)
        tracks = loop.passed(step.cycle)
        self.open_loop, values = tracks["value"].copy(), readings.value[rows]
        given = (readings.fate[rows] == Fate.USED.value) & (tracks["slot"][rows] >= 0)
        if given.any():
            batch = self._setup.observer.batch(readings, rows, correlated=False)
            suspect = self._setup.filter.suspects(batch, step)
            corrector.set_aside(tracks["slot"][rows[suspect]])
            given &= ~suspect
        corrector.observe(values[given], (values - compared.scores[0, measured])[given], tracks[rows[given]])
        corrector.learn(step.end)

    @contextmanager
    def _watching(self, step: Step, what: str, topic: str) -> Iterator[None]:
        """A failure in a forecast is told, and leaves the run as it is."""
        failures = self.forecaster.failures
        try:
            yield
        except RunError as error:
            step.warn(f"failed {topic}", f"{what} failed, and is left out: {str(error).splitlines()[0]}")
        else:
            for member in sorted(failures)[:1]:
                step.warn(
                    f"members failed in the {topic}",
                    f"{len(failures)} of {self._setup.problem.members} members failed in {what}, and were replaced by "
                    "others. If the model fails at high values, the band and the chances of those are too low. "
                    f"Member {member}: {failures[member].cause.splitlines()[0]}",
                )
        finally:
            failures.clear()

    def _due(self, times: Floats, first: Step) -> tuple[Floats, Bools]:
        """For each lead and time: when its forecast is to be issued by, and whether that makes it this one."""
        until = times - self._leads[:, None] + slack(times, self._leads[:, None])
        return until, (first.end <= until) & (until < self._plan.next_time(first.cycle))

    def _run_ahead(self, members: Ensemble, first: Step) -> tuple[Readings, Floats, Floats | None]:
        """The readings that follow, their raw scores and then their chances (..., m), and their open loop's tracks."""
        setup, plan, tables, found = self._setup, self._plan, [], []
        loop = self._correction[0] if self._correction else None
        cycles = range(first.cycle + 1, plan.looks_to(first.cycle))
        ahead = unassimilated(setup, members, first, cycles, self._sampler, model_error=True)
        for cycle, (readings, compare) in zip(cycles, ahead, strict=True):
            if loop and cycle == plan.last_origin + 1:
                loop = loop.branched()  # the latest forecast needs it at the last analysis, and so may a resume
            if loop:
                loop.reach(cycle, readings, first)
            found.append(np.full((len(_SCORES) + plan.most_thresholds, len(readings)), np.nan))
            if self._due(readings.time, first)[1].any() and len((compared := compare()).live):
                readings, found[-1][:3, compared.live] = compared.readings, compared.scores[:3]
                found[-1][3, compared.live] = scores.covered(
                    compared.gaussian, members.weights, compared.values, compared.believed
                )
                if len(marks := thresholds_of(readings, setup.simulator.own, plan.settings)[:, compared.live]):
                    found[-1][4 : 4 + len(marks), compared.live] = _chances(compared, members.weights, marks)
            tables.append(readings)
        readings = Readings.join(tables)
        tracks = loop.ahead(len(readings)) if loop else None
        return readings, np.hstack(found or [np.empty((len(_SCORES), 0))]), tracks

    def _forecast(self, members: Ensemble, first: Step, is_scored: bool) -> dict[str, Rows]:
        readings, found, tracks = self._run_ahead(members, first)
        measured = (readings.fate <= Fate.WITHHELD.value) & (readings.censored == 0)
        until, wanted = self._due(readings.time, first)
        lead, row = (wanted := wanted & measured).nonzero()
        if not len(row):
            return {}
        scored = readings[row]
        rows = {name: getattr(scored, name) for name in _NAMING}
        rows.update(lead=self._leads[lead], reading_time=scored.time, cycle=np.full(len(row), first.cycle))
        marks, found = thresholds_of(scored, self._setup.simulator.own, self._plan.settings), found[:, row]
        raw: Rows = {}
        if self._correction and tracks is not None:
            raw = {f"raw_{name}": values.copy() for name, values in zip(_SCORES, found, strict=False)}
            raw["corrected"] = self._correct(self._correction[1], scored, self._order[lead], tracks[row], marks, found)
        if not is_scored:
            return {}
        tables = {"exceedances": _exceedances(rows, marks, found[len(_SCORES) :])} if len(marks) else {}
        rows.update(zip(_SCORES, found, strict=False), **raw, index=scored.index, reading_z=scored.z)
        rows.update(reading_x=scored.x, reading_y=scored.y)
        series, times, values = (column[measured] for column in (of_series(readings), readings.time, readings.value))
        places = np.cumsum(measured)[row] - 1
        rows["persistence"] = scores.persistence(first.memory, series, times, values, places, until[wanted])
        scores.add_scores(first.memory, self._plan.settings.leads, rows)
        return {"leads": rows, **tables}

    def _correct(
        self, corrector: Corrector, readings: Readings, leads: Any, tracks: Floats, marks: Floats, found: Floats
    ) -> Floats:
        """Put the corrected scores and chances in the place of those ``found``, and return 1 where that was done."""
        raw, done = Raw(found[0], found[1], tracks, self._setup.observer.bounds(readings)), np.zeros(len(readings))
        if corrected := corrector.correct(raw, leads, readings.value):
            rows, values = corrected.rows, corrected.values
            held = covers(values, readings.value[rows], raw.bounds[rows])
            found[:4, rows] = corrected.mean, values.std(axis=1), band.crps(values, readings.value[rows]), held
            found[4 : 4 + len(marks), rows], done[rows] = chances(values.T, None, marks[:, rows]), 1
        return done


def _chances(compared: Comparison, weights: Floats, marks: Floats) -> Floats:
    return compared.predicted.collect(lambda block, columns: chances(block, weights, marks[:, columns]), len(marks))


def _exceedances(rows: Rows, marks: Floats, found: Floats) -> Rows:
    """A row for each forecast and each of its thresholds."""
    row, mark = np.isfinite(marks.T).nonzero()
    return {
        **{name: column[row] for name, column in rows.items()},
        "threshold": marks[mark, row],
        "chance": found[mark, row],
    }
