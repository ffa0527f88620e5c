"""Gridded images as readings: an entry of [[observations.images]] gives a reading for each pixel."""

import io
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
from pydantic import PositiveFloat, PositiveInt, field_validator

from pda.errors import InputError, blaming, suggest
from pda.io.clock import Clock, number_or_date
from pda.io.quantity import markers_in, warn_of_markers
from pda.numerics.arrays import Floats
from pda.observations.readings import Fate, Readings
from pda.settings import Settings
from pda.state.fields import Field
from pda.state.grids import Grid

MAX_READINGS = 50_000_000  # of all images or perimeters together; each takes about 70 bytes on every rank


class ImageSettings(Settings):
    """One image."""

    file: str
    """An ESRI ASCII grid in the model's coordinates, with pixels of any size; or a `.npy` array on the field's grid, y
    first and rising. No data, or NaN, is a missing reading."""
    time: float | datetime
    """A model time, or a date; one with no zone is in UTC."""
    error: PositiveFloat
    """The standard deviation of a pixel."""
    variable: str | None = None
    """The field that it shows. A model with one gridded field needs none."""
    every: PositiveInt = 1
    """Reads every so many pixels along each axis."""
    average: bool | None = None
    """With `true`, a pixel is the [mean over its area](docs/reference/grids.md#means-over-an-area), not the value at
    its centre."""

    _number_or_date = field_validator("time", mode="before")(number_or_date)


def read_images(entries: list[ImageSettings], fields: dict[str, Field], clock: Clock) -> Readings:
    """The pixels of all images. A pixel with no value is a missing reading."""
    tables: list[Readings] = []
    for number, entry in enumerate(entries):
        key = f"observations.images[{number}]"
        name, grid = gridded_field(entry.variable, fields, f"{key}.variable")
        source, values = read_raster(entry.file, grid, f"{key}.file")
        warn_of_markers(markers_in(values), entry.file, "make it the file's NODATA value, or NaN")
        if source.ndim != grid.ndim:
            raise InputError(f"{entry.file} is a map, but {name!r} lies on a line. Use a .npy file.", f"{key}.file")
        require_common_ground(source, grid, entry.file, f"{key}.file")
        picked = np.arange(values.size).reshape(values.shape)[(slice(None, None, entry.every),) * values.ndim]
        check_count(sum(map(len, tables)) + picked.size, f"{key}.every")
        time = clock.to_model_time(entry.time) if isinstance(entry.time, datetime) else entry.time
        pixels = picked.ravel()
        table = as_readings(values.ravel()[pixels], source.positions(pixels), name, time, entry.error, entry.file)
        if entry.average:
            width, height = (np.full(len(table), step) for step in (source.spacing[0], source.spacing[-1]))
            table = replace(table, extent_x=width, extent_y=height)
        tables.append(table)
    return Readings.join(tables)


def as_readings(values: Floats, places: Floats, variable: str, time: float, error: float, file: str) -> Readings:
    return Readings.of(
        len(values),
        time=time,
        value=values,
        error=error,
        x=places[:, 0],
        y=places[:, 1] if places.shape[1] > 1 else np.nan,
        variable=0,
        variables=(variable,),
        source=0,
        sources=(file,),
        fate=np.where(np.isnan(values), Fate.MISSING, Fate.USED),
    )


def gridded_field(name: str | None, fields: dict[str, Field], key: str) -> tuple[str, Grid]:
    """The name and grid of a field on a regular grid without levels: the one named, or else the only one."""
    grids = {
        each: field.grid for each, field in fields.items() if isinstance(field.grid, Grid) and field.grid.z is None
    }
    if name is None and len(grids) == 1:
        (name,) = grids
    if name is None:
        raise InputError(f"say which field this shows. {suggest('', grids)}", key)
    if name not in grids:
        raise InputError(
            f"the model has no field {name!r} on a regular grid without levels. {suggest(name, grids)}", key
        )
    return name, grids[name]


def check_count(count: int, key: str) -> None:
    if count > MAX_READINGS:
        raise InputError(f"{count:,} pixels are over the limit of {MAX_READINGS:,} in a run. Raise this key.", key)


def require_common_ground(source: Grid, grid: Grid, file: str, key: str) -> None:
    for name, theirs, ours, step in zip("xy", source.axes, grid.axes, grid.spacing, strict=False):
        if theirs[0] > ours[-1] + step / 2 or theirs[-1] < ours[0] - step / 2:
            raise InputError(
                f"{file} has {name} from {theirs[0]:g} to {theirs[-1]:g}, outside the model's {ours[0]:g} to "
                f"{ours[-1]:g}. Give it in the model's coordinates.",
                key,
            )


def read_raster(file: str, grid: Grid, key: str) -> tuple[Grid, Floats]:
    """An ESRI ASCII grid with its own cells, or a .npy array on ``grid``. NaN stands for no value."""
    from pda.io.text import read_bytes
    from pda.state.esri import read_esri

    with blaming(key):
        start = read_bytes(file, 8)
        if start.startswith((b"II*\0", b"MM\0*", b"\x89PNG", b"\xff\xd8", b"\x89HDF", b"CDF", b"PK")):
            raise InputError(
                f"{file} is neither an ESRI ASCII grid nor a .npy array. "
                "Convert it, for instance with `gdal_translate -of AAIGrid`."
            )
        if start.startswith(b"\x93NUMPY") or Path(file).suffix.lower() == ".npy":
            return grid, _array(read_bytes(file), grid, file)
        return read_esri(file)


def _array(data: bytes, grid: Grid, file: str) -> Floats:
    stream = io.BytesIO(data)
    try:
        version = np.lib.format.read_magic(stream)
        header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, kind = header(stream)
        values = np.load(io.BytesIO(data), allow_pickle=False) if shape == grid.shape else None
    except (ValueError, EOFError) as error:
        raise InputError(f"{file} is not an array of numbers ({error}). Write it with numpy.save.") from None
    if values is None:
        raise InputError(f"{file} has the shape {shape}, but the model's grid has {grid.shape}, with y first.")
    if kind.kind not in "biuf" or np.isinf(values).any():
        raise InputError(f"{file} should hold real numbers, with NaN for a missing one, and none infinite.")
    return values.astype(float)
