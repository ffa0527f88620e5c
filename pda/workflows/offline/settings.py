"""The tables of an offline analysis."""

from typing import Any, Literal, Self, get_args

from pydantic import NonNegativeInt, PositiveInt, field_validator, model_validator

from pda.errors import InputError
from pda.filters import tables
from pda.io.clock import TimeSettings
from pda.io.projections import Crs
from pda.observations.settings import ObservationSettings
from pda.observations.superobservations import Superobservations
from pda.settings import Settings, one_or_several
from pda.state.reach_keys import ReachKeys

_OF_A_RUN = ("window", "asynchronous", "late", "span", "span_step", "statistic", "images", "perimeters", "interpolate")


Statistic = Literal["mean", "spread", "increment", "prior_spread"]


class NetworkSettings(ReachKeys):
    """The [members.network] table. Without a ``file``, it is about the members' own UGRID mesh of edges."""

    file: str | None = None
    """A [table of reaches](docs/how-to/networks.md#a-table-of-reaches), as text, a workbook or netCDF. It may be a
    member's file. Default: the members' UGRID mesh."""
    straight: bool = False
    """Measures straight lines on a UGRID mesh of edges, and not along them."""

    @model_validator(mode="after")
    def _nothing_idle(self) -> Self:
        for key in ("reach", "to", "length", "x", "y", "outlets"):
            if key in self.model_fields_set and self.file is None:
                raise InputError("it is about a table of reaches; name that as `file`.", f"members.network.{key}")
        if self.straight and (self.file or self.flow_connected):
            raise InputError("it rules out `file` and `flow_connected`; remove one.", "members.network.straight")
        return self


class MemberSettings(Settings):
    """``file`` holds paths or patterns. ``x``, ``y``, ``z`` and ``mask`` name variables of those files: one for
    all that are updated, or one for each.
    """

    file: list[str]
    """Paths, or patterns with `*` and `?`."""
    dimension: str | None = None
    """The dimension along which a file holds [several members](docs/how-to/offline.md#members-in-one-file). Default:
    in a lone file, that named `member`, `realization`, `ensemble`, `ens` or `number`; else none."""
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
    network: NetworkSettings | None = None
    """The [network](docs/how-to/networks.md#offline) that the variables lie on."""
    record: int | None = None
    """The only [time record](docs/reference/netcdf.md#time-records) to update: from 0, or -1 for the last. Default:
    all."""
    block_size: PositiveInt | None = None
    """Values of all members in one [block](docs/how-to/offline.md#large-members). Default: 2,097,152."""
    lower: dict[str, float] = {}
    """Lower bounds by variable: `{ S = 0.0 }`."""
    upper: dict[str, float] = {}
    """Upper bounds by variable."""

    _one_or_several = field_validator("file", "variables", mode="before")(one_or_several)


class PredictedSettings(Settings):
    """The [predicted] table: a number for each member and each reading, in the order of the readings' files."""

    file: list[str] | None = None
    """One file for each member, in the members' order, or one for all: netCDF, `.npy` or text. Default: the members'
    own files with `variable`, and the readings' table with `columns`."""
    variable: str | None = None
    """The netCDF variable that holds them."""
    columns: str | None = None
    """A pattern, such as `"member*"`, for the headings of a table's columns, one for each member. Default: all."""

    _one_or_several = field_validator("file", mode="before")(one_or_several)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if not (self.file or self.variable or self.columns):
            raise ValueError("say where they are: give file, variable or columns.")
        if self.variable is not None and self.columns is not None:
            raise ValueError("variable is for netCDF, and columns for a table; remove one.")
        return self


class OutputSettings(Settings):
    """The [output] table: what is written beside the updated copies."""

    statistics: list[Statistic] = []
    """Each is written as NAME.nc. `true` stands for all."""
    readings: bool = False
    """Writes readings.csv, with a row for every reading."""

    @field_validator("statistics", mode="before")
    @classmethod
    def _all_or_some(cls, given: Any) -> Any:
        if isinstance(given, bool):
            return list(get_args(Statistic)) * given
        return one_or_several(given)


class Offline(Settings):
    seed: NonNegativeInt = 0
    """All random numbers follow from it."""
    learnt_file: str | None = None
    """The [last analysis's](docs/how-to/offline.md#one-analysis-after-another) folder, or its `learnt.h5`."""
    members: MemberSettings
    """The netCDF files that hold the members."""
    observations: ObservationSettings
    """The readings, with the keys of a run but [a few](docs/how-to/offline.md#settings)."""
    predicted: PredictedSettings | None = None
    """[Predicted readings](docs/how-to/offline.md#your-own-predicted-readings) that your own code has computed."""
    superobservations: Superobservations | None = None
    """[Merges dense readings](docs/how-to/offline.md#superobservations) in cells."""
    output: OutputSettings = OutputSettings.model_construct()
    """[Further files](docs/how-to/offline.md#output)."""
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
        tables.refuse_error_over_time(
            self.filter, "it builds up in a forecast, and an offline analysis makes none. Remove it."
        )
        return self
