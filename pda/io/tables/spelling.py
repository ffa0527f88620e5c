"""The keys that say how a file of readings or of forcing is written, and a file that is being read with them."""

import codecs
import os
from dataclasses import dataclass
from datetime import UTC, tzinfo
from numbers import Real
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator, PositiveInt, field_validator

from pda.errors import InputError
from pda.io.clock import zone_named
from pda.settings import Settings


def library_of(given: Any) -> str | None:
    """ "pandas" or "xarray", for data of theirs that stand in place of a path. Neither library is imported."""
    if not hasattr(given, "to_xarray") and not hasattr(given, "to_netcdf"):
        return None
    return "xarray" if hasattr(type(given), "to_netcdf") else "pandas"


def label_of(file: Any) -> str:
    """What messages and results call a file, or the data in its place."""
    return file if isinstance(file, str) else f"<{type(file).__name__}>"


def _path_or_data(given: Any) -> Any:
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if not library_of(given):
        raise ValueError("it should be a path, a pandas DataFrame or an xarray object")
    return given


File = Annotated[Any, PlainValidator(_path_or_data), PlainSerializer(label_of)]


class Spelling(Settings):
    """How a file is written, and which of its rows count."""

    format: Literal["long", "wide", "usgs", "noaa", "dart", "netcdf"] | None = None
    """The [kind of file](docs/reference/readings.md). Default: from the content."""
    where: dict[str, Any] = {}
    """Reads only the rows that have these cells: `{ Age = "00+", Region = ["Bremen", "Bayern"] }`. A cell that no row
    has is refused. In netCDF it picks by [quality flags, or one coordinate](docs/reference/netcdf.md#picking-values) of
    a dimension."""
    sheet: str | PositiveInt | None = None
    """A workbook's sheet, by name or by number from 1. Default: the only one with numbers."""
    header: list[str] | None = None
    """The headings of a table that has none: `["time", "station", "value"]`. A time and a value alone need no
    header."""
    encoding: str | None = None
    """Such as `"cp1250"`. UTF-8, UTF-16 and UTF-32 are recognised; any other is a guess, and is noted. Default: from
    the content."""
    separator: str | None = None
    """One character. `" "` means any run of spaces and tabs. Default: from the content."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Needed when numbers look like `1,234`, or a column of whole numbers holds `1.199`. Default:
    from the content."""
    missing: list[float | str] = []
    """Numbers or words that stand for no value, such as `[-9999, "dry"]`. Empty cells, `NaN`, `NA`, `N/A`, `#N/A`,
    `null`, `none`, `missing`, `no data`, dashes, `***` and `///` always do."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year. Needed when no date in the file settles it. Default: from the content."""
    date_format: str | None = None
    """A `strptime` pattern, for other spellings: `"%Y %j %H%M"`."""
    time_zone: str | None = None
    """For dates that state none: `"Europe/Paris"` follows daylight saving, `"+01:00"` does not. Default: UTC."""
    time_unit: str | None = None
    """For times that are numbers: `"minutes"`, or `"seconds since 1970-01-01"`. A spreadsheet's serial dates are
    `"days since 1899-12-30"`. Default: the model's."""
    scale: float = 1.0
    """The model's value is `scale` × the file's + `offset`. The file's own errors are scaled too. Setting either
    key, even `scale = 1`, switches off the [conversion of units](docs/reference/units.md)."""
    offset: float = 0.0
    """Added after `scale`."""

    @field_validator("missing", mode="before")
    @classmethod
    def _one_marker_or_several(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple) else [given]

    @field_validator("where")
    @classmethod
    def _cells(cls, given: dict[str, Any]) -> dict[str, Any]:
        for heading, wanted in given.items():
            cells = wanted if isinstance(wanted, list | tuple) else [wanted]
            if not cells or not all(isinstance(cell, str | Real) for cell in cells):
                raise ValueError(f"give {heading!r} a text, a number, or a list of these.")
        return given

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(codecs.lookup(name or "utf-8").name)
        except (LookupError, ValueError):
            raise ValueError('it should name an encoding, such as "utf-8" or "cp1252"') from None
        return name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, mark: str | None) -> str | None:
        mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(mark or "", mark)
        if mark is not None and (len(mark) != 1 or mark in '"\r\n\0'):
            raise ValueError('it should be one character, such as ";", "\\t" or " "')
        return mark

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            zone_named(name)
        return name

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("it would make every value the same")
        return scale

    @property
    def by_hand(self) -> bool:
        """Whether the user converts the values, which switches the conversion of units off."""
        return bool({"scale", "offset"} & self.model_fields_set)


class SpeltFile(Spelling):
    file: File
    """A path to any file that [readings](docs/reference/readings.md) can come from; for forcing, also netCDF maps."""


@dataclass(frozen=True, kw_only=True)
class Input:
    """One file, the model's time ``unit``, and the ``notes`` for the user so far. ``table`` holds its keys."""

    options: SpeltFile
    unit: str
    notes: list[str]
    table: str

    @property
    def path(self) -> str:
        return label_of(self.options.file)

    @property
    def zone(self) -> tzinfo:
        return zone_named(self.options.time_zone) if self.options.time_zone else UTC

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path}: {text}")

    def refuse_keys(self, kind: str, *keys: str) -> None:
        """Refuse options that mean nothing for this file. Shared ones may be meant for another file."""
        for key in keys:
            default = type(self.options).model_fields[key].default
            if key in self.options.model_fields_set and getattr(self.options, key) != default:
                raise InputError(f"{self.path} is {kind}, so this does not apply; remove it.", f"{self.table}.{key}")
