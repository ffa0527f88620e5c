"""The [calibration] table, and the part of the record that it fits."""

from datetime import datetime
from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from pda.engine.readings.sources import Source
from pda.errors import InputError
from pda.io.clock import number_or_date
from pda.observations.schedule import window_of
from pda.settings import Settings

_ESMDA_ITERATIONS = 4  # as Emerick and Reynolds (2013) found enough
_MOST_ITERATIONS = 50  # several times what a search that converges takes


class CalibrationSettings(Settings):
    until: float | datetime | None = None
    """A model time or a date. Readings up to it [calibrate](docs/how-to/calibrate.md), and the run then goes on as a
    filter, with `[forecast]` and `--resume`. Only what follows it is scored. Default: the whole record calibrates, and
    the result is a run of the calibrated members with no analysis."""
    iterations: Annotated[int, Field(ge=1, le=1000)] | None = None
    """How often the members run through the readings. With `auto` it is only a limit on the cost. Default: 4, or at
    most 50 with `auto`."""

    _until = field_validator("until", mode="before")(number_or_date)

    def filled(self, automatic: bool) -> "CalibrationSettings":
        usual = _MOST_ITERATIONS if automatic else _ESMDA_ITERATIONS
        return self.model_copy(update={"iterations": self.iterations or usual})


def fitted_part(settings: CalibrationSettings | None, source: Source, window: float | None) -> tuple[int, float]:
    """The number of cycles whose readings calibrate, and ``until``; -inf if the run does not go on after them.

    A window calibrates only if it has closed by ``until``, since later readings may yet join it.
    """
    if settings is None or settings.until is None:
        return source.with_readings if settings else 0, -np.inf
    key, clock, times = "calibration.until", source.clock, source.times[: source.with_readings]
    until = clock.time_of(settings.until, key)
    if not len(source.analysed):
        raise InputError("there is no reading to calibrate on; name a file, or withhold fewer stations.", key)
    ends = times if window is None else clock.start + window * window_of(times, clock.start, window)
    rounding = 4 * np.spacing(abs(until)) + 1e-9 * (ends[source.analysed[0]] - clock.start)
    first, last = ends[source.analysed[0]], ends[-1]
    if not first - rounding <= until <= last + rounding:
        span = f"from {clock.in_words(first)} to {clock.in_words(last)}"
        side = "before the first reading" if until < first else "after the last reading"
        raise InputError(f"{clock.in_words(until)} is {side}. Give a time inside the record, {span}.", key)
    cycles = int(np.searchsorted(ends, until + rounding, "right"))
    return cycles, float(times[cycles - 1]) if abs(times[cycles - 1] - until) <= rounding else until
