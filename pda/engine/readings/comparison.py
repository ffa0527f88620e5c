"""Readings beside a forecast: their scores, the quality control that needs a forecast, and the batches to use."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pda.diagnostics.scores import score_forecast
from pda.engine.readings.observer import Observer
from pda.engine.readings.sampling import Sampled
from pda.errors import RunError
from pda.filters.base import Filter, Step
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.observations.distributions import COUNTS, StandIn, uncensored
from pda.observations.quality import far_from_forecast
from pda.observations.readings import Fate, Readings
from pda.observations.schedule import is_live
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix
from pda.parallel.slabs import Slabs

SCORES = ("forecast_mean", "forecast_spread", "crps", "rank", "analysis_mean", "analysis_spread")


class Comparison:
    """One time's readings, compared with the forecast as it is made, and with the analysis on request. Collective.

    ``live`` are the rows that were predicted. ``scores`` and ``predicted`` have a column for each, in the readings'
    own units. ``gaussian`` has the same predictions, and ``values`` and ``errors`` the readings, as a filter takes
    them; ``believed`` are the errors as the filter estimates them. ``used`` are the rows to assimilate, which
    passed the innovation check, and ``columns`` their place among the live ones.

    Without ``scored``, nothing is predicted unless the choice of readings or their errors depend on it.
    """

    def __init__(
        self,
        observer: Observer,
        readings: Readings,
        forecast: Ensemble,
        step: Step,
        method: Filter,
        sampled: Sampled | None = None,
        scored: bool = True,
    ) -> None:
        self.readings, self._observer, self._sampled, self._time = readings, observer, sampled, step.end
        self.mixed = bool(np.count_nonzero(readings.fate))  # false if all are simply to be used
        self.live = self.used = is_live(readings).nonzero()[0] if self.mixed else np.arange(len(readings))
        self.scores = np.empty((len(SCORES), len(self.live)))
        self.columns: slice | Ints = slice(None)
        self.learnt_errors: Floats | None = None
        if not len(self.live):
            return
        self._all = observer.batch(readings, self.live, correlated=False)
        self.values, self.errors = self._all.values, self._all.errors.std
        self._logged: Bools | None = None
        self._as_given = observer.is_gaussian and not readings.has("censored")
        if scored or not self._as_given or observer.quality.max_innovation is not None:
            self.predicted = self.gaussian = self._predict(forecast)
            self._score(forecast.weights, step, method)
        if observer.quality.max_innovation is not None:
            far = far_from_forecast(observer.quality, self.values, self.believed, *self.moments)
            far &= readings.fate[self.live] == Fate.USED
            self.readings, self.mixed = readings.with_fate(self.live[far], Fate.FAR_FROM_FORECAST), True
        self.fates = self.readings.fate[self.live] if self.mixed else readings.fate
        if self.mixed and self.fates.any():
            self.columns = np.flatnonzero((self.fates == Fate.USED.value) | (self.fates == Fate.INTERPOLATED.value))
            self.used = self.live[self.columns]

    def _score(self, weights: Floats, step: Step, method: Filter) -> None:
        everything, streams = self._all, step.streams.at(step.cycle)
        if not self._as_given:
            everything = self._make_gaussian(weights)
        self.believed = method.reading_errors(everything, step)
        self.scores[:4] = score_forecast(self.gaussian, weights, self.values, self.believed, streams)
        self.moments = self.scores[:2]
        scale: float | Floats = 1.0
        if self._logged is not None:
            self.moments = self.moments.copy()
            self.scores[:3] = score_forecast(self.predicted, weights, self._all.values, self.believed, streams)[:3]
            scale = np.where(self._logged, np.abs(self.scores[0] + self._observer.distributions.log_offset), 1)
        self.scores[4:] = self.scores[:2]
        if self.believed is not self._all.errors.std:
            self.learnt_errors = self.believed * scale
        self._stated = self.values, self.errors
        if self.readings.has("censored") and (sides := self.readings.censored[self.live]).any():
            self.values, self.errors = uncensored(self.values, self.errors, sides, *self.moments)
            self.believed = np.where(sides, self.errors, self.believed)

    def _make_gaussian(self, weights: Floats) -> Batch:
        readings, distributions = self.readings[self.live], self._observer.distributions
        self.errors = distributions.errors(readings, *self.predicted.moments(weights))
        if (logged := distributions.rows(readings, "lognormal")).any():
            self._logged = logged
            self.gaussian = self.predicted.alongside(self._logarithms(self.predicted.local, slice(None)))
            self.values = self._logarithms(self.values[None], slice(None))[0]
        return replace(self._all, values=self.values, errors=Diagonal(self.errors))

    def _logarithms(self, rows: Floats, columns: slice | Ints) -> Floats:
        assert self._logged is not None
        return self._observer.distributions.logarithms(rows, self._all.values[columns], self._logged[columns])

    def _predict(self, members: Ensemble) -> MemberMatrix:
        if self._all.picks and not self._sampled:  # the state is known to be finite
            return members.alongside(self._all.observe(members.local))
        with np.errstate(over="ignore", invalid="ignore"):
            predicted = self._all.predict(members)
            if self._sampled:
                predicted = predicted.alongside(self._sampled.completed(predicted.local, self.live))
            flat = predicted.local.ravel()
            overflows = not flat @ flat < 1e300
        if members.ranks.world.anyone(overflows):
            raise RunError(
                f"at the time {self._time:g} the observation function overflows, or is not finite, for some member. "
                "The ensemble has left the range in which the readings make sense."
            )
        return predicted

    def drop_predictions(self) -> None:
        """Free the members' ``predicted`` values, where only their scores are needed from here on."""
        if len(self.live):
            del self.predicted, self.gaussian

    @cached_property
    def whole(self) -> Batch:
        """All the ``used`` readings."""
        return self._batch(self.used)

    def batches(self) -> list[Batch]:
        """The same, cut as observations.batch_size asks."""
        if (size := self._observer.batch_size) is None:
            return [self.whole]
        return [self._batch(self.used[first : first + size]) for first in range(0, len(self.used), size)]

    def _batch(self, rows: Ints) -> Batch:
        observer, readings = self._observer, self.readings
        if self._as_given:
            same = len(rows) == len(self.live) and not observer.is_correlated
            batch = self._all if same else observer.batch(readings, rows)
            return self._sampled.on_augmented(batch, rows) if self._sampled else batch
        values, errors = readings.value.copy(), readings.error.copy()
        values[self.live], errors[self.live] = self.values, self.errors
        batch = observer.batch(replace(readings, value=values, error=errors), rows)
        batch = self._sampled.on_augmented(batch, rows) if self._sampled else batch
        columns, observe, chosen = np.searchsorted(self.live, rows), batch.observe, observer.distributions
        if batch.errors.diagonal and (readings.has("censored") or chosen.names.intersection(COUNTS)):
            limits, stated = (column[columns] for column in self._stated)
            batch = replace(batch, errors=StandIn(batch.errors.std, readings[rows], limits, stated, chosen))
        if self._logged is None:
            return batch
        return replace(batch, observe=lambda x: self._logarithms(observe(x), columns), linearize=None, picks=False)

    def measured(self) -> Bools:
        """Which of the live readings are values that were measured: not made from others, and not a bound."""
        return (self.fates <= Fate.WITHHELD.value) & (self.readings.censored[self.live] == 0)

    def gaussian_of(self, members: Ensemble) -> MemberMatrix:
        """As ``gaussian``, of other members. Collective."""
        predicted = self._predict(members)
        if self._logged is None:
            return predicted
        return predicted.alongside(self._logarithms(predicted.local, slice(None)))

    def score_analysis(self, analysis: Ensemble, known: tuple[Slabs, Floats] | None = None) -> None:
        """``known`` has the state's mean and spread in slabs, if they are at hand."""
        if known and self._all.picked is not None and not self._sampled:
            self.scores[4:] = known[0].pick(known[1], self._all.picked)
        else:
            self.scores[4:] = self._predict(analysis).moments(analysis.weights)
