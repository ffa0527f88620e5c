"""The tables of an experiment file."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, field_validator, model_validator

from pda.diagnostics.monitor import MonitorSettings
from pda.engine.calibration.plan import CalibrationSettings
from pda.engine.settings import CheckpointSettings, FailureSettings, ForecastSettings, OutputSettings
from pda.errors import InputError
from pda.filters.tables import DEFAULT
from pda.forcing import ForcingSettings
from pda.io.clock import TimeSettings
from pda.observations.settings import TWIN_KEYS, ObservationSettings, TwinSettings
from pda.settings import Settings
from pda.state.parameters import Parameter

MAX_MEMBERS = 100_000_000
MAX_CONCURRENT = 256  # each takes a thread and a few open files, of which a process often may have 1024


class EnsembleSettings(Settings):
    size: int | None = None
    """The number of members, at least 2, or 1 for [EnOI](docs/how-to/static.md). Default: 32, or the file's rows."""
    file: str | None = None
    """A `.npy` file of N×n initial members. Without it the model draws them."""

    @field_validator("size")
    @classmethod
    def _has_a_spread(cls, size: int | None) -> int | None:
        if size is not None and not 1 <= size <= MAX_MEMBERS:
            raise ValueError(f"an ensemble needs at least 2 members, and at most {MAX_MEMBERS:,}")
        return size


class RunTime(TimeSettings):
    forecast_every: PositiveFloat | None = None
    """Stores the forecast from the last reading to `end` at this interval of model time. Without it, only its end is
    stored."""


class ParallelSettings(Settings):
    backend: Literal["auto", "embedded", "petsc"] = "auto"
    """The sparse solvers, for models that have both kinds."""
    ranks_per_member: PositiveInt = 1
    """Ranks that share each member's grid; see [Large grids](docs/how-to/large-grids.md)."""
    concurrent: Annotated[int, Field(ge=1, le=MAX_CONCURRENT)] | None = None
    """For `external` and `bmi`: so many programs or instances of one rank
    [work at once](docs/how-to/uneven-members.md#several-programs-on-one-rank). Default: 1."""


class SmootherSettings(Settings):
    lag: PositiveInt
    """Each analysis also updates the states of this many earlier cycles, which go to the result's group `smoothed`. The
    members then take 2·lag + 2 times the memory."""


class Experiment(Settings):
    """A whole file. [model] and [filter] are checked by the model and the filter that they name."""

    seed: NonNegativeInt = 0
    """All random numbers follow from it."""
    model: dict[str, Any]
    """`name` is a [built-in model](docs/keys/models.md), or [your own](docs/how-to/models.md) as `"my_model.py:Class"`
    or `"package.module:Class"`. Every other key goes to the model."""
    ensemble: EnsembleSettings = EnsembleSettings.model_construct()
    """The members."""
    time: RunTime = RunTime.model_construct()
    """The run's start and end, and the model's unit of time."""
    observations: ObservationSettings = ObservationSettings.model_construct()
    """The [readings](docs/reference/readings.md), and [how they are used](docs/reference/readings-in-a-run.md)."""
    forcing: dict[str, ForcingSettings] | None = None
    """Series and maps that [drive the model](docs/how-to/forcing.md). Lengths of time are in the model's unit."""
    forecast: ForecastSettings | None = None
    """[Forecasts at leads](docs/how-to/forecasts.md), and their scores."""
    twin: TwinSettings | None = None
    """A twin experiment, or OSSE (observing system simulation experiment), in place of files: the model simulates a
    truth, which is observed with noise. It needs `time.end`."""
    filter: dict[str, Any] = {"name": DEFAULT}
    """`name` picks a [built-in filter](docs/keys/filters.md), or names [your own](docs/how-to/own-filter.md), and the
    other keys are its own. `name = "none"` is a free run (open loop), and sets the other keys aside."""
    parameters: dict[str, Parameter | Literal[False]] = {}
    """Estimates a [setting of the model](docs/how-to/models.md#estimating-parameters) along with the state, by state
    augmentation. `NAME = false` under `[parameters]` turns off one that the model estimates by itself. In a twin, the
    truth keeps the model's own value."""
    smoother: SmootherSettings | None = None
    """A fixed-lag ensemble Kalman smoother (EnKS), which corrects earlier states with later readings."""
    calibration: CalibrationSettings | None = None
    """[Fits parameters and initial states](docs/how-to/calibrate.md) to a record of readings, or to its first part."""
    monitor: MonitorSettings = MonitorSettings.model_construct()
    """The [warnings of filter divergence and sparse readings](docs/how-to/stability.md), and bias correction."""
    parallel: ParallelSettings = ParallelSettings.model_construct()
    """How the work is shared among ranks."""
    output: OutputSettings = OutputSettings.model_construct()
    """What is [stored](docs/reference/output.md)."""
    checkpoint: CheckpointSettings = CheckpointSettings.model_construct()
    """When [checkpoints](docs/how-to/restarts.md#checkpoints) are written."""
    failures: FailureSettings = FailureSettings.model_construct()
    """What happens to [members that fail](docs/how-to/restarts.md#failing-members)."""

    @field_validator("forcing")
    @classmethod
    def _plain_names(cls, tables: dict[str, ForcingSettings] | None) -> dict[str, ForcingSettings] | None:
        for name in (name for name in tables or () if not re.fullmatch(r"[^\W\d]\w*", name)):
            raise InputError(f"{name!r} cannot name a series: use letters, digits and underscores.", "forcing")
        return tables or None

    @field_validator("filter")
    @classmethod
    def _default_name(cls, table: dict[str, Any]) -> dict[str, Any]:
        return {"name": DEFAULT, **table}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.twin is not None:
            for key in sorted(self.observations.model_fields_set.difference(TWIN_KEYS)):
                raise InputError("it is about files, and [twin] makes the readings; remove one.", f"observations.{key}")
            quality = self.observations.quality
            if quality.thin is not None or quality.drop_duplicates:
                raise InputError(
                    "a twin needs no thinning and has no duplicates; set twin.every.", "observations.quality"
                )
            if not self.observations.needs_error:
                raise InputError("a twin's readings are not counts; remove this.", "observations.distribution")
            if self.observations.window and self.observations.correlation:
                raise InputError("a twin takes it only without a window; remove one.", "observations.correlation")
            for key in ("statistic", "span_step") if self.observations.span is None else ():
                if getattr(self.observations, key) is not None:
                    raise InputError("it needs observations.span; set that too.", f"observations.{key}")
        elif not self.observations.names_files and (self.observations.model_fields_set or self.time.end is None):
            raise InputError("there are no readings: name a file, or add [twin].", "observations.file")
        return self
