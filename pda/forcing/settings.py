"""A [forcing.NAME] table."""

from typing import Literal, Self

from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from pda.io.projections import Crs
from pda.io.quantity import Stamp
from pda.io.tables.spelling import SpeltFile
from pda.settings import Settings


class ForcingColumns(Settings):
    """The headings of the columns that say when and whose a value is, where they are not these names themselves."""

    time: str | None = None
    """The time. Default: the first column, if no heading says so."""
    date: str | None = None
    """A date, with or without a time of day beside it."""
    zone: str | None = None
    """The row's time zone."""
    station: str | None = None
    """The station's name."""
    member: str | None = None
    """The member of a weather ensemble."""
    unit: str | None = None
    """The unit of the row's value."""
    x: str | None = None
    """The variable of a map's x or longitude. Default: by its attributes and its name."""
    y: str | None = None
    """The same for y."""
    z: str | None = None
    """The same for its levels. It may be a sum, such as WRF's `"P+PB"`."""


class ForcingSettings(SpeltFile):
    """One series, and how it is perturbed."""

    column: str | list[str] | None = None
    """A heading, a USGS parameter's code, or a netCDF variable; or [one for each
    member](docs/how-to/forcing.md#a-series-for-each-member). Default: the only one."""
    columns: ForcingColumns = ForcingColumns.model_construct()
    """The file's headings, where they are not these names themselves."""
    crs: Crs | None = None
    """The [projection](docs/reference/netcdf.md#projections) of maps, such as `"EPSG:32632"`. Default: that of their
    `grid_mapping`."""
    station: str | None = None
    """Which one to read, of a file with several."""
    units: str | None = None
    """The units that the model wants, to which the file's are [converted](docs/reference/units.md). With `scale` or
    `offset`, or if the file states none, it is only a label. Default: the file's."""
    hold: bool = False
    """A value holds from its time until the next. Otherwise the series is linear between rows. Totals, and values
    that are stamped at their end, hold unless this is set to `false`."""
    statistic: Literal["mean", "sum", "running_sum"] | None = None
    """What a value is [of its interval](docs/how-to/forcing.md#means-and-totals): its mean, its total, or the total
    since some earlier start. Totals become rates. Default: what the file says, or else a rate."""
    stamp: Stamp | None = None
    """Where in its interval a value's time lies, if the file has no bounds: `"start"`, `"middle"` or `"end"`. Default:
    what the file says, or else the start."""
    reset: bool | PositiveFloat | None = None
    """When a running sum begins anew: `true` whenever it falls, `false` never, or after each such length of time,
    counted from midnight or from model time 0. Default: a fall is refused."""
    direction: bool | None = None
    """The values are [directions](docs/how-to/forcing.md#directions), which turn the shorter way round. Default: what
    the file says."""
    max_gap: PositiveFloat | None = None
    """The longest time between two values that is bridged."""
    absent: float | None = None
    """The value of a time that has no row. The series is filled at the table's shortest step, from the whole table's
    first time to its last."""
    spread: NonNegativeFloat | None = None
    """The standard deviation of each member's perturbation, at every time."""
    log: bool = False
    """The perturbation is a lognormal factor with mean 1, and `spread` that of its logarithm. Use it for what cannot be
    negative."""
    correlation_time: PositiveFloat | None = None
    """Perturbations Δt apart have the correlation exp(−Δt / `correlation_time`). Default: the whole run."""
    correlation_length: PositiveFloat | None = None
    """Those a distance d apart have exp(−d² / 2 `correlation_length`²). In metres on a sphere. Default: the whole
    map."""

    @property
    def keys_of_maps(self) -> list[str]:
        """Those that are set, and mean nothing for a series."""
        places = {f"columns.{axis}": name for axis, name in self.columns.model_dump(include={"x", "y", "z"}).items()}
        given = {"correlation_length": self.correlation_length, "crs": self.crs, **places}
        return [key for key, value in given.items() if value]

    @model_validator(mode="after")
    def _perturbed(self) -> Self:
        for key in ("log", "correlation_time", "correlation_length"):
            if getattr(self, key) and self.spread is None:
                raise ValueError(f"{key} describes a perturbation; add its `spread`, or remove {key}.")
        if self.log and self.spread and self.spread > 5:
            raise ValueError("with log, spread is that of the factor's logarithm, and at most 5: 0.4 is about 40%.")
        if self.column == []:
            raise ValueError("column should name at least one column.")
        return self
