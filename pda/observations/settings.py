"""The [observations] and [twin] tables."""

from typing import Any, Literal, Self

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from pda.errors import InputError
from pda.observations.correlation import Correlation
from pda.observations.distributions import COUNTS, Distributions, Name
from pda.observations.images import ImageSettings
from pda.observations.interpolation import Interpolation
from pda.observations.perimeters import PerimeterSettings
from pda.observations.readers.settings import FileSettings, Station
from pda.settings import Settings

#: The keys of [observations] that mean something beside [twin].
TWIN_KEYS: tuple[str, ...] = ("withhold", "function", "correlation", "batch_size", "quality", "window", "asynchronous")
TWIN_KEYS += ("span", "statistic", "span_step", "relative_error", "distribution", "log_offset")


class ObservationSettings(FileSettings):
    """Where the readings come from, and how they are used."""

    images: list[ImageSettings] = []
    """[Images](docs/reference/wildfire.md#images), of which each pixel is a reading."""
    perimeters: PerimeterSettings | None = None
    """A fire's mapped [perimeters](docs/reference/wildfire.md#perimeters)."""
    interpolate: Interpolation | None = None
    """Makes up [readings between the real ones](docs/how-to/stability.md#interpolated-readings)."""
    withhold: list[str] = []
    """Stations that are scored, and never assimilated: passive, or evaluate-only, observations."""
    window: PositiveFloat | None = None
    """The [assimilation window](docs/reference/readings-in-a-run.md#windows): one analysis for each interval of this
    length."""
    asynchronous: bool = False
    """Applies h at each reading's own time within the window (FGAT, or 4D-EnKF)."""
    span_step: PositiveFloat | None = None
    """The step of the quadrature over [spans](docs/reference/readings-in-a-run.md#means-and-totals). Default: the
    model's `time_step`."""
    distribution: Name | dict[str, Name] | None = None
    """[Observation errors that are not Gaussian](docs/reference/readings-in-a-run.md#counts-logarithms-and-limits): one
    name, or one by variable. Default: `"gaussian"`."""
    dispersion: PositiveFloat | None = None
    """With `"negative_binomial"`, a count of the mean μ has the variance μ + μ² / `dispersion`."""
    log_offset: NonNegativeFloat | None = None
    """With `"lognormal"`, a reading is compared as log(value + `log_offset`)."""
    late: Literal["refuse", "skip"] = "refuse"
    """What a resume does with a [late reading](docs/how-to/daily.md)."""
    function: Any = "identity"
    """The last step of the observation operator, applied to each predicted value: `"identity"`, `"square"`, `"exp"`, or
    your own `"file.py:function"`, which takes and returns an array, value by value. For anything more, give the model
    an `observe` method."""
    correlation: Correlation | None = None
    """Correlates the observation errors of one time's readings, in one of three ways: `bands`, `length` or `file`."""
    batch_size: PositiveInt | None = None
    """Assimilates a time's readings in batches of this size, one after another. Not with `correlation`. Default:
    all."""

    @property
    def names_files(self) -> bool:
        return bool(self.file or self.images or self.perimeters)

    @property
    def distributions(self) -> Distributions:
        return Distributions(self.distribution or "gaussian", self.dispersion, self.log_offset or 0.0)

    @property
    def needs_error(self) -> bool:
        return self.distributions.names.isdisjoint(COUNTS)

    @model_validator(mode="after")
    def _nothing_idle(self) -> Self:
        names = self.distributions.names
        faults = {
            "asynchronous": self.asynchronous and not self.window and "it needs a window, whose readings it gathers.",
            "log_offset": self.log_offset is not None
            and "lognormal" not in names
            and 'it belongs to distribution = "lognormal".',
            "dispersion": (self.dispersion is None) == ("negative_binomial" in names)
            and 'it goes with distribution = "negative_binomial", whose variance is mean + mean² / dispersion.',
            "relative_error": self.relative_error
            and names != {"gaussian"}
            and "the distribution already makes errors grow with the value; remove one.",
        }
        for key, fault in faults.items():
            if fault:
                raise InputError(fault, f"observations.{key}")
        return self

    @field_validator("withhold", mode="before")
    @classmethod
    def _names(cls, given: Any) -> Any:
        return [str(name) for name in (given if isinstance(given, list | tuple) else [given])]


class TwinStation(Station):
    """Several ``z`` make a profile."""

    z: float | list[float] | None = None  # type: ignore[assignment]
    """Its depth or height, or a list of them for a profile."""


class TwinSettings(Settings):
    """A simulated truth, observed with noise. ``model`` overrides keys of [model] for the truth."""

    every: PositiveFloat
    """The time between readings."""
    error: PositiveFloat
    """Their observation error, as a standard deviation."""
    burn_in: NonNegativeFloat = 0.0
    """The spin-up: the time at the start that the summary's time means leave out."""
    variable: str | None = None
    """The field that is observed. Default: all fields."""
    stride: PositiveInt = 1
    """Observes every so many values along each axis."""
    stations: dict[str, TwinStation] = {}
    """Observes only here: `{ G1 = { x = 2.5, y = 0.4 } }`."""
    model: dict[str, Any] = {}
    """A table of keys in which the truth (the nature run) differs from `[model]`."""
