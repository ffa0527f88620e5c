"""Readings whose errors are not a Gaussian about their value: counts, log-normal ones, and bounds on the truth.

Filters take Gaussian readings, so each of these is replaced by a Gaussian one, matched to its forecast. A filter
that weighs members finds their true density beside that.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pda.errors import InputError, suggest
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.covariance import Diagonal
from pda.observations.readings import Fate, Readings

Name = Literal["gaussian", "lognormal", "poisson", "negative_binomial"]
COUNTS = ("poisson", "negative_binomial")
_KEY = "observations.distribution"
_LEAST_COUNT = 0.25  # the variance of a count whose forecast is next to nothing
_LEAST_MEAN = 1e-9  # of a count, so that no member makes it impossible
_FLOOR = 1e-6  # a prediction at or below zero counts as this share of its reading, in log space


@dataclass(frozen=True)
class Distributions:
    """``chosen`` is one name, or one by variable. A count's variance is mean + mean² / ``dispersion``."""

    chosen: Name | dict[str, Name] = "gaussian"
    dispersion: float | None = None
    log_offset: float = 0.0

    @property
    def names(self) -> set[str]:
        return set(self.chosen.values()) if isinstance(self.chosen, dict) else {self.chosen}

    def rows(self, readings: Readings, *names: str) -> Bools:
        if not isinstance(self.chosen, dict):
            return np.full(len(readings), self.chosen in names)
        by_code = [self.chosen.get(variable, "gaussian") in names for variable in (*readings.variables, "")]
        return np.array(by_code)[readings.variable]

    def check(self, readings: Readings) -> None:
        """Refuse a value that its distribution cannot give, and a reading that needs an error and has none."""
        for name in self.chosen if isinstance(self.chosen, dict) else ():
            if name not in readings.variables:
                raise InputError(f"no reading has the variable {name!r}. {suggest(name, readings.variables)}", _KEY)
        live, counts = readings.fate <= Fate.WITHHELD, self.rows(readings, *COUNTS)
        faults = {
            "is no count: it is negative.": counts & (readings.value < 0),
            "has no logarithm. Set observations.log_offset, which is added first, or write it as a detection "
            "limit, such as <0.1.": self.rows(readings, "lognormal") & (readings.value + self.log_offset <= 0),
            "has no error, and is no count. Set observations.error.": ~counts & np.isnan(readings.error),
        }
        for fault, wrong in faults.items():
            for row in np.flatnonzero(wrong & live)[:1].tolist():
                raise InputError(f"{readings.where(row)}: the reading {readings.value[row]:g} {fault}")

    def logarithms(self, rows: Floats, values: Floats, logged: Bools) -> Floats:
        """Rows (k, m) of predictions of ``values``, in log space where they are ``logged``."""
        rows, floor = rows.copy(), _FLOOR * (values[logged] + self.log_offset)
        rows[:, logged] = np.log(np.maximum(rows[:, logged] + self.log_offset, floor))
        return rows

    def errors(self, readings: Readings, mean: Floats, spread: Floats) -> Floats:
        """A count's variance is what its forecast expects. Taken from the count itself, it would favour low ones."""
        expected = np.maximum(mean, 0)
        variance = np.maximum(expected, _LEAST_COUNT) + np.nan_to_num(readings.error) ** 2
        if self.dispersion is not None:
            variance += self.rows(readings, "negative_binomial") * (expected**2 + spread**2) / self.dispersion
        return np.where(self.rows(readings, *COUNTS), np.sqrt(variance), readings.error)


class StandIn(Diagonal):
    """The errors of the Gaussian readings that stand for ``readings``, among which are counts or limits.

    ``limits`` and ``errors`` are the values and errors before the limits were replaced.
    """

    def __init__(self, std: Floats, readings: Readings, limits: Floats, errors: Floats, chosen: Distributions) -> None:
        super().__init__(std)
        self._readings, self._limits, self._errors, self._chosen = readings, limits, errors, chosen

    def correct(self, terms: Floats, predicted: Floats) -> None:
        """Put the true log-densities in place of the Gaussian ``terms`` (k, m). A count with an error keeps its own."""
        from scipy.special import gammaln, log_ndtr

        readings, sides, size = self._readings, self._readings.censored, self._chosen.dispersion
        rows = sides != 0
        terms[:, rows] = log_ndtr(sides[rows] * (predicted[:, rows] - self._limits[rows]) / self._errors[rows])
        for name in COUNTS:
            rows = self._chosen.rows(readings, name) & (sides == 0) & ~(readings.error > 0)
            counts, mean = readings.value[rows], np.maximum(predicted[:, rows], _LEAST_MEAN)
            terms[:, rows] = counts * np.log(mean) - gammaln(counts + 1)
            if name == "poisson" or size is None:
                terms[:, rows] -= mean
            else:
                ways = gammaln(counts + size) - gammaln(size) - counts * np.log(size)
                terms[:, rows] += ways - (counts + size) * np.log1p(mean / size)


def uncensored(limits: Floats, errors: Floats, sides: Ints, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The Gaussian readings that stand for censored ones, each below (-1) or above (1) its limit; a side of 0 stays.

    By moment matching: the analysis of a Gaussian forecast then has the mean and variance of its exact posterior.
    """
    from scipy.special import erfcx

    total = np.hypot(spread, errors)
    margin = np.clip(sides * (mean - limits) / total, -1e3, 7.0)
    hazard = np.sqrt(2 / np.pi) / erfcx(-margin / np.sqrt(2))
    values = np.where(margin > -1e3, mean + sides * total / (hazard + margin), limits)
    variances = np.maximum(total**2 / (hazard * (hazard + margin)) - spread**2, errors**2)
    return np.where(sides, values, limits), np.where(sides, np.sqrt(variances), errors)
