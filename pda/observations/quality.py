"""Quality control. Every check is off until the user turns it on, and a rejected reading keeps its reason."""

from typing import Self

import numpy as np
from pydantic import PositiveFloat, model_validator

from pda.errors import InputError, suggest
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.readings import Fate, Readings
from pda.settings import Settings

Bound = float | dict[str, float] | None


class Quality(Settings):
    """The [observations.quality] table.

    ``lower`` and ``upper`` bound the values, of all readings or by variable. ``drop_duplicates`` keeps the
    first reading of those at one time and place. ``thin`` keeps, at each place, the earliest reading in each
    interval of that length. ``max_innovation`` is a distance from the forecast, in standard deviations.
    """

    lower: Bound = None
    """A range check, in the model's units: a number, or by variable, `{ depth = 0.0 }`."""
    upper: Bound = None
    """The same from above."""
    drop_duplicates: bool = False
    """Keeps only the first reading of those with one time, place and variable."""
    thin: PositiveFloat | None = None
    """Thinning: keeps each place's earliest reading in each interval of this length. Intervals start at its
    multiples."""
    max_innovation: PositiveFloat | None = None
    """The outlier threshold, or background check: rejects a reading further from the forecast than this many times
    √(spread² + error²). A forecast that is far off and sure of itself then rejects the readings that would mend it;
    watch the count."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        names = [name for bound in (self.lower, self.upper) if isinstance(bound, dict) for name in bound]
        for name in ["", *names]:
            lower, upper = _bound_of(self.lower, name), _bound_of(self.upper, name)
            if lower > upper:
                raise ValueError(f"lower ({lower}) is above upper ({upper}); swap them.")
        return self


def screen(readings: Readings, quality: Quality) -> Readings:
    """Reject readings, withheld ones too, by range, as duplicates and by thinning, in that order."""
    if quality.lower is not None:
        below = readings.value < _bounds(readings, quality.lower, "lower")
        readings = readings.with_fate(below, Fate.OUT_OF_RANGE)
    if quality.upper is not None:
        above = readings.value > _bounds(readings, quality.upper, "upper")
        readings = readings.with_fate(above, Fate.OUT_OF_RANGE)
    if quality.drop_duplicates:
        readings = readings.with_fate(_later_in_slot(readings, readings.time), Fate.DUPLICATE)
    if quality.thin is not None:
        # Intervals start at multiples of `thin`, so that gauges on one clock keep the same times.
        # The margin keeps 0.3 / 0.1 = 2.9999999999999996 in interval 3.
        ratio = readings.time / quality.thin
        interval = np.floor(ratio + 1e-9 + 4 * np.spacing(np.abs(ratio)))
        readings = readings.with_fate(_later_in_slot(readings, interval), Fate.THINNED)
    return readings


def far_from_forecast(
    quality: Quality, values: Floats, errors: Floats, predicted_mean: Floats, predicted_spread: Floats
) -> Bools:
    """The background check for outliers: true where |value − mean| > max_innovation · √(spread² + error²)."""
    if quality.max_innovation is None:
        return np.zeros(len(values), dtype=bool)
    return np.abs(values - predicted_mean) > quality.max_innovation * np.hypot(predicted_spread, errors)


def _bound_of(bound: Bound, variable: str) -> float:
    """NaN, which no comparison holds for, where there is no bound."""
    if isinstance(bound, dict):
        return bound.get(variable, np.nan)
    return np.nan if bound is None else bound


def _bounds(readings: Readings, bound: Bound, key: str) -> Floats:
    for name in bound if isinstance(bound, dict) else ():
        if name not in readings.variables:
            raise InputError(
                f"no reading has the variable {name!r}. {suggest(name, readings.variables)}",
                f"observations.quality.{key}",
            )
    return np.array([_bound_of(bound, name) for name in (*readings.variables, "")])[readings.variable]


def _later_in_slot(readings: Readings, slot: Floats) -> Ints:
    """The rows still in play that follow another with the same place and ``slot``, by time, then row."""
    rows = np.flatnonzero(readings.fate <= Fate.WITHHELD)
    columns = (
        slot,
        readings.station,
        readings.variable,
        readings.index,
        readings.x,
        readings.y,
        *readings.given_places(),
    )
    keys = [np.nan_to_num(column[rows], nan=np.inf) for column in columns]
    keys = [key for key in keys if (key[1:] != key[:-1]).any()]
    order = np.lexsort([readings.time[rows], *keys])
    repeats = np.ones(max(len(rows) - 1, 0), dtype=bool)
    for key in keys:
        repeats &= key[order[1:]] == key[order[:-1]]
    return rows[order[1:][repeats]]
