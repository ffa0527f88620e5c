"""The members' mean, spread and increment, each as a netCDF file with the variables and coordinates of a member."""

from pathlib import Path
from typing import Any

import numpy as np

from pda.io.netcdf.variables import Variable, Variables, open_variables
from pda.numerics.arrays import Floats
from pda.parallel.communicator import Communicator
from pda.parallel.matrix import MemberMatrix
from pda.version import __version__
from pda.workflows.offline.members import MemberFiles
from pda.workflows.offline.rows import Rows

MEANINGS = {
    "mean": "mean of the members after the analysis",
    "spread": "standard deviation of the members after the analysis",
    "increment": "mean of the members after the analysis, less that before it",
    "prior_spread": "standard deviation of the members before the analysis",
}
_AT_ONCE = 2**21  # values of all members
_OF_HDF5 = ("CLASS", "NAME", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_NCProperties", "_nc3_strict")
_OF_VALUES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "actual_range")
_OF_VALUES += ("valid_min", "valid_max", "valid_range")  # type: ignore[assignment]


def moments(rows: Rows, members: int, width: int, weights: Floats | None, world: Communicator) -> Floats:
    """Collective: the mean and the spread, (2, width) on the root and empty on the others."""
    weights = np.full(members, 1 / members) if weights is None else weights
    found, step = np.empty((2, width * world.is_root)), max(_AT_ONCE // members, 1)
    for first in range(0, width, step):
        cut = slice(first, min(first + step, width))
        with world.together():
            own = rows[:, cut].copy() if isinstance(rows, np.ndarray) else rows.take(np.arange(cut.start, cut.stop))
        both = MemberMatrix(own, members, world).moments(weights)
        if world.is_root:
            found[:, cut] = both
    return found


def write_statistic(files: MemberFiles, statistic: str, prior: Floats, posterior: Floats, path: Path) -> None:
    """Its values are not packed, since an increment does not fit the range of a packed value. Others are NaN."""
    import h5netcdf
    import h5py

    updated = [stack.variable for stack in files.stacks]
    with files.first.open() as variables, h5py.File(path, "w", track_order=True, locking=False) as stored:
        every = variables.every
        with h5netcdf.File(stored, "w") as file:
            file.attrs.update(_copied(variables.attrs) | {"title": MEANINGS[statistic], "source": f"pda {__version__}"})
            for name in _with_references([*updated, *sorted(files.placing)], variables):
                if name in updated:
                    kind = np.float32 if every[name].stored.dtype == "f4" else np.float64
                    _create(file, name, every[name], _attributes(every[name], statistic), kind, np.nan)
                else:
                    _copy(file, name, every[name])
    values = {"mean": posterior[0], "spread": posterior[1], "prior_spread": prior[1]}
    with open_variables(path, writing=True) as variables:
        files.fill(variables, (posterior[0] - prior[0] if statistic == "increment" else values[statistic]).__getitem__)


def _with_references(names: list[str], variables: Variables) -> list[str]:
    """These, and all that their dimensions and attributes lead to: coordinates, bounds, meshes and the like."""
    every, found = variables.every, list(dict.fromkeys(names))
    for name in found:
        own, group = every[name], name.rpartition("/")[0]
        linking = (key for key in own.attrs if not key.endswith(("name", "units", "comment", "methods", "axis")))
        words = [word.rstrip(":") for key in linking for word in own.text(key).split()[:100]]
        for word in (*own.dims, *words, *(f"{group}/{word}" for word in words)):
            if word in every and word not in found:
                found.append(word)
    return found


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    plain = {
        key: value.decode(errors="replace") if isinstance(value, bytes) else value for key, value in attributes.items()
    }
    return {
        key: value for key, value in plain.items() if key not in _OF_HDF5 and np.asarray(value).dtype.kind in "fiuU"
    }


def _attributes(variable: Variable, statistic: str) -> dict[str, Any]:
    found = {key: value for key, value in _copied(variable.attrs).items() if key not in _OF_VALUES}
    if statistic != "mean":
        found.pop("standard_name", None)
    return found | {"long_name": ": ".join(filter(None, [variable.text("long_name"), MEANINGS[statistic]]))}


def _create(file: Any, name: str, like: Variable, attributes: dict[str, Any], kind: Any, fill: Any) -> Any:
    for dim, size in zip(like.dims, like.shape, strict=True):
        if (own := dim.rpartition("/")[2]) not in (group := _group(file, dim)).dimensions:
            group.dimensions[own] = size
    dims = tuple(dim.rpartition("/")[2] for dim in like.dims)
    made = _group(file, name).create_variable(name.rpartition("/")[2], dims, kind, fillvalue=fill)
    made.attrs.update(attributes)
    return made


def _copy(file: Any, name: str, variable: Variable) -> None:
    import h5py

    values, attributes = variable.raw(), _copied(variable.attrs)
    fill = attributes.pop("_FillValue", None)
    if values.dtype.kind in "OU":
        made = _create(file, name, variable, attributes, h5py.string_dtype(), None)
        made[...] = values.astype(object)
    else:
        fill = np.ravel(fill)[0] if fill is not None and values.dtype.kind != "S" else None
        _create(file, name, variable, attributes, values.dtype.newbyteorder("="), fill)[...] = values


def _group(file: Any, name: str) -> Any:
    """That which holds the variable or dimension of this path."""
    for step in name.split("/")[:-1]:
        file = file.groups[step] if step in file.groups else file.create_group(step)
    return file
