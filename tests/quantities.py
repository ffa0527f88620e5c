"""Small netCDF files, and what the readers make of them."""

import numpy as np
from scipy.io import netcdf_file

import pda
from pda.forcing import ForcingSettings, forcing_clock, read_forcing
from pda.io.clock import TimeSettings
from pda.observations.readers import read_readings
from pda.observations.readers.conversion import fields_as_targets
from pda.observations.readers.settings import FileSettings
from pda.parallel.communicator import Communicator
from pda.settings import validate
from pda.state.fields import Layout

HOURS = {"units": "hours since 2024-03-01"}
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
TIME = {"start": "2024-03-01T00:00Z", "unit": "hours"}


def saved(path, content):
    """A text, or classic netCDF from name: (dimensions, values, attributes)."""
    if isinstance(content, str):
        path.write_text(content, "utf-8")
        return str(path)
    with netcdf_file(path, "w", version=2) as file:
        for name, (along, values, attributes) in content.items():
            values = np.asarray(values)
            values = values.astype("i4") if values.dtype == np.int64 else values
            for dim, size in zip(along.split(), values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            variable = file.createVariable(name, values.dtype, tuple(along.split()))
            variable[...] = values
            for key, value in attributes.items():
                setattr(variable, key, value)
    return str(path)


def readings_of(file, units, time=TIME, **keys):
    """The readings of a model whose fields have these units: one text, or one for each name."""
    units = {"level": units} if isinstance(units, str) else units
    layout = Layout(pda.Field(name, units=each) for name, each in units.items())
    settings = validate(FileSettings, {"file": file, "error": 0.1, **keys}, "observations")
    targets = fields_as_targets(layout, {field.name: field for field in layout})
    return read_readings(settings, validate(TimeSettings, time, "time"), targets=targets)[0]


def forcing_of(file, time=TIME, by_hand=(), wanted="", **keys):
    tables = {"f": validate(ForcingSettings, {"file": file, **keys}, "forcing.f")}
    clock = forcing_clock(tables, validate(TimeSettings, time, "time"))
    return read_forcing(tables, clock, 0, 2, Communicator.of(), by_hand, {"f": wanted})


def series_of(file, time=TIME, **keys):
    return forcing_of(file, time, **keys).of_member(0)["f"]
