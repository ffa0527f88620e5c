"""A model for each series and lead: issuing corrected forecasts, and learning from them once their readings come."""

from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass

import numpy as np

from pda.engine.leads.correction import band, centre, predictors
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.quadrature import slack

_HISTORIES, _MODELS, _PENDING = (f"leads/correction/{name}" for name in ("histories", "models", "pending"))
_FIRST_FIT = 5  # readings: as many as the short regression has predictors
_GROWTH, _LONGEST_WAIT = 0.1, 100  # a model is fitted again when its readings have grown by this share, or number
_OUTLIER = 10.0  # an error of more than so many times its expected size is learnt as that large
#: No shift or scale is over so many times the differences at hand and the readings' scatter. A predictor that was all
#: but zero while it was fitted, as before the first snow, has a coefficient that means nothing once it is not.
_REACH = 2.0
_HIGH = 1.5  # standard deviations above the readings' mean: about the top 7% of forecasts
_STALE = 3.0  # past so many times the longest lead, the correction fades as 1/age
_SAME_AGE = 1e-6  # in the logarithm


@dataclass(frozen=True)
class Raw:
    """Raw forecasts at stations, the open loop's ``tracks`` there, and (rows, 2) ``bounds``."""

    mean: Floats
    spread: Floats
    tracks: Floats
    bounds: Floats


@dataclass(frozen=True)
class Corrected:
    """The forecasts in these ``rows`` of some raw ones. ``values`` are (rows, levels), equally likely and in order."""

    rows: Ints
    mean: Floats
    values: Floats


class Corrector:
    """``leads`` rise. All that it learns is in ``memory``."""

    def __init__(self, memory: MutableMapping[str, Floats], leads: Sequence[float], forcings: int) -> None:
        self._memory, self._leads = memory, np.array(leads)
        self._history = predictors.history_type(forcings)
        count, sizes = predictors.counts(forcings)
        plain = [(name, float, ()) for name in ("count", "next_fit", "log_age")]
        self._model = np.dtype([*plain, *centre.fields(count), *band.fields(sizes)])
        names = ("time", "error", "shift", "scale", "activity", "reach", "age", "stretch", "fitted", "high", "missed")
        arrays = {"predictors": count, "sizes": sizes, "candidates": len(centre.CANDIDATES)}
        self._row = np.dtype(
            [("model", np.int64), *((name, float) for name in names), *((n, float, (k,)) for n, k in arrays.items())]
        )

    def observe(self, values: Floats, innovations: Floats, tracks: Floats) -> None:
        """Take note of readings that the filter was given. What may be a spike waits for the next to bear it out."""
        if (lacking := int(tracks["slot"].max(initial=-1)) + 1 - len(self._memory.get(_HISTORIES, ()))) > 0:
            models = np.zeros((lacking, len(self._leads)), self._model)
            models["next_fit"], models["log_age"] = _FIRST_FIT, np.log(self._leads)
            for key, more in ((_HISTORIES, np.zeros(lacking, self._history)), (_MODELS, models.ravel())):
                self._memory[key] = np.concatenate([self._memory.get(key, more[:0]), more])
        if len(tracks):
            past = self._memory[_HISTORIES][tracks["slot"]]
            believed = (np.abs(innovations) <= predictors.largest_innovation(past, values - innovations)) | (
                past["aside"] > 0
            )
            self.set_aside(tracks["slot"][~believed])
            predictors.remember(self._memory[_HISTORIES], values[believed], innovations[believed], tracks[believed])

    def set_aside(self, slots: Ints) -> None:
        """Forget the forecasts of these series that are under way, and correct none until they are observed again."""
        if len(slots := slots[(slots >= 0) & (slots < len(self._memory.get(_HISTORIES, ())))]):
            self._memory[_HISTORIES]["aside"][slots] = 1
            if (pending := self._memory.get(_PENDING)) is not None:
                self._memory[_PENDING] = pending[~np.isin(pending["model"] // len(self._leads), slots)]

    def learn(self, now: float) -> None:
        """From the forecasts whose readings have come by ``now``."""
        pending = self._memory.get(_PENDING)
        if pending is None or not (due := pending["time"] <= now + slack(now, self._leads[0])).any():
            return
        models, come, self._memory[_PENDING] = self._memory[_MODELS], pending[due], pending[~due]
        for turn in predictors.in_turn(come["model"]):
            rows = come[turn]
            which, fitted = rows["model"], rows["fitted"] > 0
            count = models["count"][which] = models["count"][which] + 1
            models["log_age"][which] += (np.log(rows["age"]) - models["log_age"][which]) / count
            expected = np.maximum(rows["scale"] * rows["stretch"], rows["activity"] + models["activity"][which])
            limit = np.where(rows["scale"] > 0, _OUTLIER * expected, np.inf)
            misses = np.clip(rows["error"] - rows["shift"], -limit, limit)
            centre.learn(models, which, rows, rows["shift"] + misses)
            band.learn(models, which[fitted], rows[fitted], (misses / rows["stretch"])[fitted])
            for number in which[count >= models["next_fit"][which]].tolist():
                self._fit(number)

    def _fit(self, number: int) -> None:
        model, past = self._memory[_MODELS][number], self._memory[_HISTORIES][number // len(self._leads)]
        centre.fit(model, max(float(np.exp(model["log_age"]) / predictors.spacing(past)), 1.0))
        band.fit(model)
        model["next_fit"] = model["count"] + np.clip(_GROWTH * model["count"], 2, _LONGEST_WAIT)

    def correct(self, raw: Raw, leads: Ints, readings: Floats | None = None) -> Corrected | None:
        """Those of the forecasts whose series has history enough. ``leads`` are the positions of their leads.

        With the ``readings`` that they forecast, they are kept to be learnt from at those readings' times. A forecast
        whose last reading is older than its lead's usually are lies between the forecasts of the longer leads.
        """
        histories = self._memory.get(_HISTORIES, np.zeros(0, self._history))
        slots = raw.tracks["slot"]
        rows = np.flatnonzero((slots >= 0) & (slots < len(histories)) & np.isfinite(raw.mean))
        past, tracks = histories[slots[rows]], raw.tracks[rows]
        known = (past["time"] > past["first_time"]) & (tracks["time"] > past["time"]) & (past["aside"] == 0)
        if not known.all():
            rows, past, tracks = rows[known], past[known], tracks[known]
        if not len(rows):
            return None
        mean, bounds, scatter = raw.mean[rows], raw.bounds[rows], predictors.deviation(past)
        found = np.zeros(len(rows), self._row)
        with np.errstate(over="ignore"):
            found["predictors"], found["sizes"], found["activity"] = predictors.predictors(
                past, tracks, mean, raw.spread[rows]
            )
        found["time"], found["age"] = tracks["time"], tracks["time"] - past["time"]
        differences = np.abs(found["predictors"][:, : predictors.SHORT]).sum(axis=1)
        found["reach"] = _REACH * (differences + found["activity"] + raw.spread[rows] + scatter)
        found["high"] = mean - past["mean"] > _HIGH * scatter
        found["model"] = tracks["slot"] * len(self._leads) + leads[rows]
        errors, ready = self._evaluate(found, mean, bounds)
        shift = found["shift"]
        if (stale := found["stretch"] > 1).any():
            shift = shift.copy()
            shift[stale], errors[stale], ready[stale] = self._at_age(
                found[stale], mean[stale], bounds[stale], scatter[stale]
            )
        values = np.clip((mean + shift)[:, None] + errors, bounds[:, :1], bounds[:, 1:])
        if readings is not None:
            found["error"] = readings[rows] - mean
            found["missed"] = np.where(ready, ~covers(values, readings[rows], bounds), np.nan)
            self._memory[_PENDING] = np.concatenate([self._memory.get(_PENDING, found[:0]), found])
        mean = np.clip(mean + shift, bounds[:, 0], bounds[:, 1])
        return Corrected(rows[ready], mean[ready], values[ready]) if ready.any() else None

    def _evaluate(self, rows: Floats, mean: Floats, bounds: Floats) -> tuple[Floats, Bools]:
        """Fill in what each row's model says. Returns its errors at the levels, and whether it has any yet."""
        models, which = self._memory[_MODELS], rows["model"]
        reach = rows["reach"][:, None]
        rows["candidates"] = np.clip(centre.candidates(models, which, rows["predictors"]), -reach, reach)
        shift = (models["weights"][which] * rows["candidates"]).sum(axis=1)
        rows["shift"] = np.clip(mean + shift, bounds[:, 0], bounds[:, 1]) - mean
        rows["scale"] = np.minimum(band.scale(models, which, rows["sizes"]), rows["reach"] + models["mean_size"][which])
        rows["fitted"] = models["count"][which] >= _FIRST_FIT
        excess = np.log(rows["age"]) - models["log_age"][which]
        rows["stretch"] = np.exp(np.where(excess > _SAME_AGE, excess / 2, 0))  # as a random walk's error grows
        return band.errors(models, which, rows["scale"], rows["high"]), models["ready"][which] > 0

    def _at_age(self, rows: Floats, mean: Floats, bounds: Floats, scatter: Floats) -> tuple[Floats, Floats, Bools]:
        """The shift, the errors and their readiness, interpolated between leads in the logarithm of the age."""
        count, age = len(self._leads), np.log(rows["age"])
        first, own = np.divmod(rows["model"], count)
        ages = np.maximum.accumulate(self._memory[_MODELS]["log_age"].reshape(-1, count)[first], axis=1)
        lower = np.maximum((ages < age[:, None] - _SAME_AGE).sum(axis=1) - 1, own)
        upper, each = np.minimum(lower + 1, count - 1), np.arange(len(rows))
        gap = np.maximum(ages[each, upper] - ages[each, lower], _SAME_AGE)
        share, ends = np.clip((age - ages[each, lower]) / gap, 0, 1), []
        for lead in (lower, upper):
            rows["model"] = first * count + lead
            errors, ready = self._evaluate(rows, mean, bounds)
            ends.append((rows["shift"].copy(), errors, ready))
        (shift, errors, ready), (far_shift, far_errors, far_ready) = ends
        shift, errors = shift + share * (far_shift - shift), (1 - share[:, None]) * errors + share[:, None] * far_errors
        # Beyond the longest lead the band grows on, but not past the readings' own scatter.
        room = np.divide(scatter, width := errors.std(axis=1), out=np.ones(len(rows)), where=width > 0)
        errors *= np.minimum(rows["stretch"], np.maximum(room, 1))[:, None]
        return shift * np.minimum(_STALE / rows["stretch"] ** 2, 1), errors, ready & far_ready


def covers(values: Floats, readings: Floats, bounds: Floats) -> Bools:
    """Whether each reading lies in the 90% band. One that noise has put past a bound counts as on it."""
    low, high = band.quantiles(values, np.array([0.05, 0.95])).T
    readings = np.clip(readings, bounds[:, 0], bounds[:, 1])
    return (low <= readings) & (readings <= high)
