"""Scoring one cycle: the ensemble against its readings, and against the truth if there is one."""

from math import log, pi, sqrt
from typing import Any

import numpy as np

from pda.diagnostics.scores import chi_square
from pda.diagnostics.tally import Tally
from pda.engine.readings.comparison import Comparison
from pda.engine.record.recorder import Estimate
from pda.engine.setup import Setup
from pda.filters.base import Step
from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.compiled import njit
from pda.numerics.whitening import to_misfits
from pda.observations.covariance import Diagonal
from pda.parallel.ensemble import Ensemble
from pda.parallel.slabs import Slabs

STATE_SCORES = ("forecast_spread", "analysis_spread", "forecast_rmse", "analysis_rmse")
INNOVATION_SCORES = ("chi2", "innovation_mean", "innovation_rms")
_NO_TRUTH = np.empty(0)


class Scorer:
    """Gives each cycle's scores, and adds them to the sums of the summary, in ``tally``."""

    def __init__(self, setup: Setup, slabs: Slabs, memory: dict[str, Floats]) -> None:
        self._setup, self._memory = setup, memory
        self.tally = Tally(memory, setup.source.names.stations, setup.problem.members)
        counts = slabs.cell_counts()[: len(setup.simulator.own.fields)]
        self._slabs, self._counts = slabs, np.maximum([counts.sum(), *counts], 1)

    def innovations(self, compared: Comparison, forecast: Ensemble) -> dict[str, float]:
        """Collective: how well the readings that are to be used were forecast."""
        if forecast.size != self._setup.problem.members:  # a filter may describe its estimate by more rows than members
            compared.scores[3] *= self._setup.problem.members / forecast.size
        if not (count := len(compared.used)):
            return {}
        batch, columns, predicted = compared.whole, compared.columns, compared.gaussian
        errors, rows = batch.errors, predicted.local[:, columns]
        if errors.diagonal and compared.believed is not compared.errors:
            errors = Diagonal(compared.believed[columns])
        if errors.diagonal:
            to_misfits(misfits := rows.copy(), batch.values, errors.std)
        else:
            misfits = errors.whiten(rows - batch.values)
        chi2, log_determinant = chi_square(predicted.alongside(misfits), forecast.weights)
        total, squares, crps = _sum_innovations(compared.readings.value, compared.used, compared.scores[:, columns])
        return {
            "chi2": chi2 / count,
            "log_likelihood": -0.5 * (chi2 + log_determinant + errors.log_determinant() + count * log(2 * pi)),
            "innovation_mean": total / count,
            "innovation_rms": sqrt(squares / count),
            "crps": crps / count,
        }

    def count(
        self,
        step: Step,
        row: dict[str, Any],
        compared: Comparison,
        forecast: Estimate,
        analysis: Estimate,
        truth: Floats | None,
    ) -> dict[str, float]:
        """Collective: add a cycle, with its ``row`` of diagnostics, to the sums. Returns the state's scores."""
        setup, state = self._setup, self._state_scores(forecast, analysis, truth)
        self.tally.count_fates(compared.readings.fate)
        if scored := setup.scores(step.cycle):
            self._count_readings(compared)
        if scored and len(compared.used):
            self.tally.add("log_likelihood", row["log_likelihood"])
        if scored and (truth is None or (step.end > setup.scored_after and step.cycle < setup.source.with_readings)):
            self.tally.add("state", state)
            if len(compared.used):
                self.tally.add("innovations", np.array([row[name] for name in INNOVATION_SCORES]))
        if analysis.parameters is not None:
            self._memory["summary/parameters"] = analysis.parameters
        return dict(zip(STATE_SCORES, state[0].tolist(), strict=False))

    def _count_readings(self, compared: Comparison) -> None:
        readings, rows = compared.readings, compared.live
        if not len(rows):
            return
        station, fates, values, scores = readings.station, readings.fate, readings.value, compared.scores
        if compared.mixed or readings.has("censored"):
            rows = rows[scored := compared.measured()]
            station, fates, values, scores = station[rows], fates[rows], values[rows], scores.compress(scored, axis=1)
        self.tally.add_readings(station, fates, values, scores)

    def _state_scores(self, forecast: Estimate, analysis: Estimate, truth: Floats | None) -> Floats:
        """Rows: the model's whole state, then each field. Columns: STATE_SCORES, without the errors if no truth."""
        known, count = (_NO_TRUTH, 2) if truth is None else (truth, 4)
        sums = self._slabs.summed(_squares, forecast.moments, analysis.moments, known)
        return _root_means(sums, self._counts, count)


@njit(cache=True)
def _squares(forecast: Floats, analysis: Floats, truth: Floats, active: Bools, edges: Ints) -> Floats:
    """For ``Slabs.summed``: those of STATE_SCORES, from two estimates' moments. The truth may end early."""
    sums = np.empty((len(edges) - 1, 4))
    for run in range(len(sums)):
        before = after = missed = left = 0.0
        for j in range(edges[run], edges[run + 1]):
            if active[j]:
                before, after = before + forecast[1, j] ** 2, after + analysis[1, j] ** 2
            if active[j] and j < len(truth):
                missed, left = missed + (forecast[0, j] - truth[j]) ** 2, left + (analysis[0, j] - truth[j]) ** 2
        sums[run, 0], sums[run, 1], sums[run, 2], sums[run, 3] = before, after, missed, left
    return sums


@njit(cache=True)
def _root_means(sums: Floats, counts: Floats, scores: int) -> Floats:
    """Of the first ``scores`` columns of the fields' sums. Like the ``counts``, they begin with all fields together."""
    found = np.empty((len(counts), scores))
    for k in range(scores):
        total = 0.0
        for field in range(len(counts) - 1):
            found[field + 1, k], total = sqrt(sums[field, k] / counts[field + 1]), total + sums[field, k]
        found[0, k] = sqrt(total / counts[0])
    return found


@njit(cache=True)
def _sum_innovations(values: Floats, rows: Ints, scores: Floats) -> tuple[float, float, float]:
    """Of the innovations, their squares and the CRPS. ``scores`` has a column for each of the ``rows``."""
    total = squares = crps = 0.0
    for j, row in enumerate(rows):
        innovation = values[row] - scores[0, j]
        total, squares, crps = total + innovation, squares + innovation**2, crps + scores[2, j]
    return total, squares, crps
