"""Predicted readings that the user's own code has computed from each member."""

import io
import logging
import os
import warnings
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from pda.engine.analysis import Still
from pda.errors import InputError
from pda.filters.base import Filter
from pda.io.netcdf.variables import is_netcdf, open_variables
from pda.io.netcdf.views import member_dimensions
from pda.io.npy import read_array
from pda.io.tables.header import Expected
from pda.io.tables.numbers import Numbers
from pda.io.tables.sheets import table_text
from pda.io.tables.table import read_table
from pda.numerics.arrays import Floats
from pda.observations.readings import Fate, Readings
from pda.parallel.communicator import Communicator
from pda.parallel.matrix import owned_by
from pda.workflows.offline.members import LARGEST
from pda.workflows.offline.settings import Offline, PredictedSettings
from pda.workflows.offline.sources import Member, matching

log = logging.getLogger("pda")

_KEY = "predicted"
_ROLES = ("time", "station", "variable", "index", "x", "y", "z", "value", "error")


@dataclass(frozen=True)
class Unread(Still):
    """Fields that pda does not read, so that a reading may be of anything, and lie anywhere."""

    def observe(self, state: Floats, readings: object) -> Floats:
        raise InputError("the predicted readings are given, not computed.")


def refuse_unsuited(method: Filter, settings: Offline) -> None:
    if not method.abilities.augments:
        raise InputError("this filter cannot update predictions along with the members. Use letkf or etkf.", _KEY)
    if static := method.static_covariance():
        raise InputError(f"{static.key} needs predictions from its static states too; remove one of them.", _KEY)
    if method.abilities.learns and settings.learnt_file:
        raise InputError(
            "a filter that goes on learning adds the model's error to the members before it reads them, and "
            "predictions made earlier cannot show that. Remove learnt_file, or use letkf with settings of your own.",
            _KEY,
        )


def read_predicted(
    settings: PredictedSettings, members: list[Member], readings: Readings, world: Communicator
) -> tuple[Floats, Readings]:
    """Collective: this rank's members' predictions (members, m), and the readings. Those that lack one are skipped."""
    owned, size, count = owned_by(world, len(members)), len(members), len(readings)
    paths = world.on_root(lambda: matching(settings.file or [], f"{_KEY}.file"))
    if settings.columns is not None or len(paths) == 1 < size:
        rows = _of_all(settings, paths, members[0].dim, size, readings, world)
    elif paths and len(paths) != size:
        raise InputError(
            f"it names {len(paths)} files for {size} members. Give one each, or one for all.", _KEY + ".file"
        )
    else:
        sources, rows = [Member(path) for path in paths] or members, np.empty((owned.stop - owned.start, count))
        with world.together():
            for row, source in zip(rows, sources[owned], strict=True):
                row[:] = _of_one(source, settings.variable, count)
    lacking = world.combine(~(np.abs(rows) < LARGEST).all(axis=0), np.logical_or) & (readings.fate <= Fate.WITHHELD)
    if lacking.any() and world.is_root:
        log.warning(
            f"{lacking.sum():,} reading(s) have no prediction from some member, and are skipped as outside the "
            f"domain. The first is {readings.where(int(lacking.argmax()))}."
        )
    return rows, readings.with_fate(lacking, Fate.OUTSIDE_DOMAIN)


def _of_one(source: Member, variable: str | None, count: int) -> Floats:
    if _is_netcdf(source.path, variable):
        with source.open() as variables:
            values, what = variables[str(variable)].read(valid=True), variables[str(variable)].what
    else:
        values, what = _matrix(source.path, None), source.path
    if values.size != count:
        raise _mismatch(what, values.shape, count)
    return values.ravel()


def _of_all(
    settings: PredictedSettings, paths: list[str], dim: str | None, size: int, readings: Readings, world: Communicator
) -> Floats:
    """From one file. Where the sizes cannot tell, a row of text is a reading, and a row of a .npy array a member."""
    owned, count = owned_by(world, size), len(readings)
    if len(paths := paths or list(readings.sources)) != 1:
        raise InputError("it picks from one table; name that as predicted.file.", f"{_KEY}.columns")
    path = paths[0]
    if not world.on_root(lambda: _is_netcdf(path, settings.variable)):
        own = readings if len(readings.sources) == 1 and _same_file(path, readings.sources[0]) else None
        values = world.on_root(lambda: np.array(_matrix(path, settings.columns, own)))
        turned = values.shape == (count, size) and (count != size or not path.lower().endswith(".npy"))
        if not turned and values.shape != (size, count):
            raise _mismatch(path, values.shape, count, size)
        return np.array((values.T if turned else values)[owned], order="C")
    with world.together(), open_variables(path) as variables:
        stored, sizes = variables[str(settings.variable)], variables.sizes
        dims = [each for each in stored.dims if sizes[each] == size]
        dims = [each for each in dims if each in (dim, *member_dimensions(variables))] or dims
        if not dims or np.prod(stored.shape) != size * count:
            raise _mismatch(stored.what, stored.shape, count, size)
        if len(dims) > 1:
            raise InputError(f"{stored.what} has two dimensions of size {size}. Name the members' 'member'.", _KEY)
        picks = (Member(path, dims[0], index).within(variables) for index in range(size)[owned])
        found = np.array([each[str(settings.variable)].read(valid=True).ravel() for each in picks])
    return found.reshape(-1, count)


def _same_file(one: str, other: str) -> bool:
    return os.path.exists(other) and os.path.samefile(one, other)


def _is_netcdf(path: str, variable: str | None) -> bool:
    if (found := is_netcdf(path)) != (variable is not None):
        mend = "is netCDF; name the variable of the predictions" if found else "is not netCDF; remove this"
        raise InputError(f"{path} {mend}.", f"{_KEY}.variable")
    return found


def _matrix(path: str, pattern: str | None, readings: Readings | None = None) -> Floats:
    """A .npy file, bare numbers, or a table's columns. ``readings`` were read from that table, and pick its rows."""
    if path.lower().endswith(".npy") and pattern is None:
        return np.asarray(read_array(path, f"{_KEY}.file"), dtype=float)
    text, separator = table_text(path, [], None, None, None, f"{_KEY}.file")
    if pattern is None:
        try:
            with warnings.catch_warnings(action="ignore"):  # of an empty file, which is refused by its size
                return np.loadtxt(io.StringIO(text.replace(",", " ")), ndmin=2)
        except ValueError:  # it has a header, or is spelt in some other way
            pass
    table = read_table(text, path, separator, Expected(_ROLES), [])
    named = [each for each in table.columns if each.heading]
    columns = [each for each in named if fnmatchcase(each.heading.casefold(), (pattern or "*").casefold())]
    if not columns:
        raise table.lacks(pattern or "*", f"{_KEY}.columns")
    numbers = Numbers(columns, table.separator, None)
    values = np.column_stack([numbers.read(column) for column in columns])
    if readings is None:
        return values
    if len(np.unique(readings.line)) < len(readings) or not np.isin(readings.line, table.lines).all():
        raise InputError(f"{path} must have a row for each reading, to hold its predictions too.", f"{_KEY}.columns")
    return values[np.searchsorted(table.lines, readings.line)]


def _mismatch(what: str, shape: tuple[int, ...], count: int, members: int | None = None) -> InputError:
    each = "" if members is None else f"{members} members and "
    return InputError(
        f"{what} holds predictions of the shape {shape}, but there are {each}{count:,} readings. Give one for every "
        "reading, missing and skipped ones too, in the order of their files."
        + " In a table, predicted.columns picks the members' columns."
        * (members is not None),
        _KEY,
    )
