"""The keys of [observations] that say where the readings are and how their files are written."""

import os
from typing import Any, Literal, Self

from pydantic import (
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from pda.errors import InputError
from pda.io.projections import Crs
from pda.io.quantity import Stamp
from pda.io.tables.spelling import File, Spelling, SpeltFile, library_of
from pda.observations.quality import Quality
from pda.settings import Settings


class Station(Settings):
    """Where a station is, and what holds for its readings. ``offset`` is added to them: a gauge's datum."""

    x: float | None = None
    """Its place. A station's `x`, `y` or `index` replaces the file's."""
    y: float | None = None
    """The same along y."""
    z: float | None = None
    """Its depth or height, in the field's own vertical axis."""
    extent_x: NonNegativeFloat | None = None
    """The width of the box over which it reads the mean."""
    extent_y: NonNegativeFloat | None = None
    """The height of that box."""
    index: NonNegativeInt | None = None
    """In place of `x` and `y`, its position in the state, from 0."""
    variable: str | None = None
    """The field that it reads."""
    error: PositiveFloat | None = None
    """Its observation error, as a standard deviation."""
    offset: float = 0.0
    """Added to its readings after scaling, such as a gauge's datum."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.index is not None and self.x is not None:
            raise ValueError("give index, or x and y, but not both.")
        if self.y is not None and self.x is None:
            raise ValueError("y needs an x; add it.")
        return self


class StationColumns(Settings):
    """The headings in a table of stations, where they are not these names themselves."""

    station: str | None = None
    """The names. Default: `station`, or the first column."""
    x: str | None = None
    """The stations' `x`."""
    y: str | None = None
    """Their `y`."""
    z: str | None = None
    """Their `z`, which is read only for a model with levels."""
    extent_x: str | None = None
    """Their `extent_x`."""
    extent_y: str | None = None
    """Their `extent_y`."""
    index: str | None = None
    """Their `index`."""
    variable: str | None = None
    """Their `variable`."""
    error: str | None = None
    """Their `error`."""
    offset: str | None = None
    """Their `offset`."""


class Columns(Settings):
    """The headings in a table of readings, where they are not these names themselves; "" for no column."""

    time: str | None = None
    """The [time](docs/reference/tables.md#times)."""
    date: str | None = None
    """A date, with or without a time of day beside it."""
    zone: str | None = None
    """The row's time zone."""
    value: str | None = None
    """The value that was read."""
    error: str | None = None
    """Its observation error, as a standard deviation."""
    station: str | None = None
    """The station's name."""
    variable: str | None = None
    """The field observed."""
    index: str | None = None
    """The position in the state, from 0."""
    x: str | None = None
    """The place along x."""
    y: str | None = None
    """The place along y."""
    z: str | None = None
    """The [depth or height](docs/reference/readings.md#depths-and-areas)."""
    extent_x: str | None = None
    """The width of the box over which the reading is a mean."""
    extent_y: str | None = None
    """The height of that box."""
    span: str | None = None
    """The length of time of a [mean or total](docs/reference/readings.md#means-and-totals)."""
    statistic: str | None = None
    """`mean` or `sum` over that span."""
    censored: str | None = None
    """`<` or `>`, for a value that is only a limit."""
    unit: str | None = None
    """The unit of the row's value."""


class FileOptions(Spelling):
    """How a file of readings is read."""

    columns: Columns = Columns.model_construct()
    """The file's headings, where they are not these names themselves; `""` ignores a column."""
    relative_error: NonNegativeFloat | None = None
    """The standard deviation becomes √(error² + (`relative_error` × value)²). With no `error`, a value of 0 is
    refused."""
    error: NonNegativeFloat | None = None
    """The observation error, as a standard deviation in the model's units, where neither the row nor its station gives
    one."""
    station: str | None = None
    """The name for a file that holds one series. Default: the only known station, or the one that the file is named
    after."""
    variable: str | None = None
    """The field observed, where neither the row nor its station names one. Default: the model's only field."""
    variables: dict[str, str] = {}
    """From the file's names of quantities to the model's. Only these are read."""
    crs: Crs | None = None
    """The [projection](docs/reference/grids.md#units-and-projections) of the readings' and the stations' x and y, such
    as `"EPSG:32632"`, or `"EPSG:4326"` for longitude and latitude. Default: what the file says, or else the grid's."""
    positive: Literal["up", "down"] | None = None
    """The way in which the file's z grows. Default: from the heading."""
    extent: NonNegativeFloat | tuple[NonNegativeFloat, NonNegativeFloat] | None = None
    """The size of the box over which a reading is a mean: one length, or `[x, y]`, where neither the row nor its
    station gives one."""
    span: float | None = None
    """The length of time of a [mean or total](docs/reference/readings.md#means-and-totals), where the row gives none.
    Default: an instant."""
    statistic: Literal["mean", "sum"] | None = None
    """What is taken over that span, where the row does not say. Default: `"mean"`."""
    stamp: Stamp | None = None
    """Where in its span a reading's time lies: `"start"`, `"middle"` or `"end"`. Default: the end."""
    absent: float | None = None
    """The value of a time that has no row, such as 0 in a table of counts. Each series is filled at the table's
    shortest step, from the whole table's first time to its last."""

    @field_validator("span")
    @classmethod
    def _a_length(cls, span: float | None) -> float | None:
        if span is not None and span <= 0:
            kind = "negative" if span else "zero"
            raise ValueError(f"a span cannot be {kind}: it is the length of time that ends at the reading's time")
        return span

    @field_validator("error", mode="wrap")
    @classmethod
    def _some_error(cls, given: Any, check: Any, info: ValidationInfo) -> Any:
        if (error := check(given)) == 0 and not info.data.get("relative_error"):
            raise ValueError("it should be greater than 0")
        return error


class OneFile(FileOptions, SpeltFile):
    """A file with options of its own, which replace those of [observations]."""

    @model_serializer(mode="wrap")
    def _own_keys_only(self, dump: Any) -> dict[str, Any]:
        """Written out with its defaults, it would override the shared options when read again."""
        return {key: value for key, value in dump(self).items() if key in self.model_fields_set}


class FileSettings(FileOptions):
    """The files of readings, the options that they share, the stations and the quality control."""

    file: list[OneFile] | None = None
    """A path, a list of paths, or [a list of tables](docs/reference/readings.md#several-files) that each have a `file`
    and their own keys."""
    stations: dict[str, Station] = {}
    """Where each station is, and what holds for its readings."""
    stations_file: File | None = None
    """A table with a station's keys as its columns. `stations` overrides it."""
    stations_sheet: str | PositiveInt | None = None
    """Its sheet, if it is a workbook."""
    stations_columns: StationColumns = StationColumns.model_construct()
    """Its headings, where they are not these names themselves: `{ x = "x_m", y = "y_m" }`."""
    quality: Quality = Quality.model_construct()
    """[Quality control](docs/reference/readings.md#quality-control). All checks are off unless set."""

    @field_validator("file", mode="before")
    @classmethod
    def _one_file_or_several(cls, given: Any) -> Any:
        if given is None:
            return None
        entries = given if isinstance(given, list | tuple) else [given]
        if not entries:
            raise ValueError("it should name at least one file")
        return [{"file": e} if isinstance(e, str | os.PathLike) or library_of(e) else e for e in entries]

    @model_validator(mode="after")
    def _columns_need_their_file(self) -> Self:
        if self.stations_file is None and self.stations_columns.model_dump(exclude_none=True):
            raise InputError("it has no stations_file to describe; add one.", "observations.stations_columns")
        if self.stations_file is None and self.stations_sheet is not None:
            raise InputError("it has no stations_file to describe; add one.", "observations.stations_sheet")
        return self

    @property
    def needs_error(self) -> bool:
        """Whether each reading must have a standard deviation."""
        return True

    def each_file(self) -> list[OneFile]:
        """The files, each with the shared options filled in where it has none of its own.

        A file's ``model_fields_set`` is left to hold the options that are meant for it alone.
        """
        shared = {name: getattr(self, name) for name in FileOptions.model_fields}
        files = []
        for entry in self.file or []:
            own = {name: getattr(entry, name) for name in entry.model_fields_set}
            alone = self.model_fields_set & set(shared) if len(self.file or []) == 1 else set()
            files.append(OneFile.model_construct(alone | set(own), **shared | own))
        return files
