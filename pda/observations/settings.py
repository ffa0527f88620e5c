"""The [observations] and [twin] tables."""

from typing import Any

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, field_validator

from pda.observations.correlation import Correlation
from pda.observations.images import ImageSettings
from pda.observations.interpolation import Interpolation
from pda.observations.perimeters import PerimeterSettings
from pda.observations.readers.settings import FileSettings, Station
from pda.settings import Settings

#: The keys of [observations] that mean something beside [twin].
TWIN_KEYS = ("withhold", "function", "correlation", "batch_size", "quality")


class ObservationSettings(FileSettings):
    """Where the readings come from, and how they are used."""

    images: list[ImageSettings] = []
    perimeters: PerimeterSettings | None = None
    interpolate: Interpolation | None = None
    withhold: list[str] = []
    window: PositiveFloat | None = None
    function: Any = "identity"
    correlation: Correlation | None = None
    batch_size: PositiveInt | None = None

    @property
    def names_files(self) -> bool:
        return bool(self.file or self.images or self.perimeters)

    @field_validator("withhold", mode="before")
    @classmethod
    def _names(cls, given: Any) -> Any:
        return [str(name) for name in (given if isinstance(given, list | tuple) else [given])]


class TwinSettings(Settings):
    """A simulated truth, observed with noise. ``model`` overrides keys of [model] for the truth."""

    every: PositiveFloat
    error: PositiveFloat
    burn_in: NonNegativeFloat = 0.0
    variable: str | None = None
    stride: PositiveInt = 1
    stations: dict[str, Station] = {}
    model: dict[str, Any] = {}
