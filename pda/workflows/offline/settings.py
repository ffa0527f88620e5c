"""The tables of an offline analysis."""

from typing import Any, Self

from pydantic import NonNegativeInt, PositiveInt, field_validator, model_validator

from pda.errors import InputError
from pda.filters import tables
from pda.io.clock import TimeSettings
from pda.io.projections import Crs
from pda.observations.settings import ObservationSettings
from pda.settings import Settings

_OF_A_RUN = ("window", "asynchronous", "late", "span", "span_step", "statistic", "images", "perimeters", "interpolate")


class MemberSettings(Settings):
    """``file`` holds paths or patterns. ``x``, ``y``, ``z`` and ``mask`` name variables of those files: one for
    all that are updated, or one for each.
    """

    file: list[str]
    """Paths, or patterns with `*` and `?`."""
    variables: list[str] = []
    """The variables to update. Each has its own grid and mask. Default: those that readings name, or the file's only
    one."""
    x: str | dict[str, str] | None = None
    """The coordinate variable: one name, or one for each variable, as in `x = { T = "glamt", u = "glamu" }`. Default:
    from CF attributes and usual names."""
    y: str | dict[str, str] | None = None
    """The same for y."""
    z: str | dict[str, str] | None = None
    """The same for z. It may be a sum, such as WRF's `"P+PB"` or `"PH+PHB"`. `""` gives levels no heights."""
    crs: Crs | None = None
    """The [projection](docs/reference/netcdf.md#projections) of x and y, such as `"EPSG:32632"`. Default: that of the
    files' `grid_mapping`."""
    spherical: bool | None = None
    """Whether `x` and `y` are longitude and latitude. Distances are then great-circle metres. Default: whether they are
    angles."""
    mask: str | dict[str, str] | None = None
    """A variable that is 0 at cells to leave alone, or one for each variable. It is read from the first member."""
    record: int | None = None
    """The only [time record](docs/reference/netcdf.md#time-records) to update: from 0, or -1 for the last. Default:
    all."""
    block_size: PositiveInt | None = None
    """Values of all members in one [block](docs/how-to/offline.md#large-members). Default: 2,097,152."""
    lower: dict[str, float] = {}
    """Lower bounds by variable: `{ S = 0.0 }`."""
    upper: dict[str, float] = {}
    """Upper bounds by variable."""

    @field_validator("file", "variables", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given


class Offline(Settings):
    seed: NonNegativeInt = 0
    """All random numbers follow from it."""
    learnt_file: str | None = None
    """The [last analysis's](docs/how-to/offline.md#one-analysis-after-another) folder, or its `learnt.h5`."""
    members: MemberSettings
    """The netCDF files, one for each member."""
    observations: ObservationSettings
    """The readings, with the keys of a run but [a few](docs/how-to/offline.md#settings)."""
    time: TimeSettings = TimeSettings.model_construct()
    """The interval whose readings are used."""
    filter: dict[str, Any] = {"name": tables.DEFAULT}
    """Any [filter](docs/keys/filters.md) that needs only the members. Default: `etkf`, or `letkf` if there is a
    `localization`."""

    @field_validator("filter")
    @classmethod
    def _named(cls, table: dict[str, Any]) -> dict[str, Any]:
        return tables.with_name(table)

    @model_validator(mode="after")
    def _one_moment(self) -> Self:
        for key in _OF_A_RUN:
            if key in self.observations.model_fields_set and getattr(self.observations, key, None):
                raise InputError("an offline analysis does not take this; remove it.", f"observations.{key}")
        tables.refuse_elapsed_time(self.filter, "no time passes in an offline analysis; remove it.")
        return self
