"""A parameter's prior as a file of realizations: one for each member, in the members' order."""

from pathlib import Path

import numpy as np

from pda.errors import InputError, blaming
from pda.io.npy import mapped
from pda.numerics.arrays import Floats
from pda.state.parameters import Parameter


def read_realizations(name: str, prior: Parameter) -> Floats:
    """(realizations, values), from a .npy file or from the column of a table that the parameter's name heads."""
    path, key = str(prior.file), f"parameters.{name}.file"
    with blaming(key):
        rows = _of_array(path) if Path(path).suffix.lower() == ".npy" else _of_table(path, name)
    lower, upper = prior.bounds
    faults = {
        "is missing, or is not finite": ~np.isfinite(rows),
        "is not positive, so with log = true it has no logarithm": prior.log & (rows <= 0),
        f"is outside the bounds, {lower:g} to {upper:g}": (rows < lower) | (rows > upper),
    }
    for fault, wrong in faults.items():
        for row, column in np.argwhere(wrong)[:1].tolist():
            raise InputError(f"{path}, realization {row + 1}: the value {rows[row, column]:g} {fault}.", key)
    if len(rows) < 2 or not np.ptp(rows, axis=0).any():
        raise InputError(f"{path} needs two or more realizations that differ.", key)
    return rows


def _of_array(path: str) -> Floats:
    array = mapped(path)
    if not (array.ndim and array.size) or array.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}; it needs a first axis of realizations.")
    return np.asarray(array.reshape(len(array), -1), dtype=float)


def _of_table(path: str, name: str) -> Floats:
    from pda.io.tables.header import Expected
    from pda.io.tables.numbers import Numbers
    from pda.io.tables.sheets import table_text
    from pda.io.tables.table import read_table

    text, separator = table_text(path, [], None, None, None, "file")
    table = read_table(text, path, separator, Expected([name]), [])
    if (column := table.find(name)) is None:
        raise table.lacks(name, "file", "Head its realizations with the parameter's name, or give a .npy file.")
    return Numbers(table.columns, table.separator, None).read(column)[:, None]
