"""Opening a stored result, and storing one that was kept in memory."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from pda.errors import InputError
from pda.io.files import XARRAY_WITHOUT_LOCKS, open_hdf5
from pda.storage.attributes import field_of
from pda.storage.folder import Folder
from pda.storage.header import Header
from pda.storage.history import TABLES, Piece, Tables, write_column
from pda.storage.result import FORMAT_VERSION, Groups, write_result

if TYPE_CHECKING:
    from xarray import DataTree


def result_file(path: str | os.PathLike[str]) -> Path:
    file = Folder(Path(path)).result if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"there is no result at {file}; a run writes it when it has finished.")
    return file


def write_tables(folder: Folder, header: Header, tables: Tables, groups: Groups) -> None:
    """A result.nc of a record that was kept in memory, without the fields of which this rank has only a part."""
    import h5py

    piece = Piece(0, 0, 0, folder.path / "piece.h5")
    with h5py.File(piece.path, "w") as file:
        for table in tables.keys() & TABLES:
            for name, column in tables[table].items():
                found = field_of(name, header.facts, table)
                if found is None or list(column.shape[1:]) == header.facts["fields"][found[0]]["shape"]:
                    write_column(file, f"{table}/{name}", column)
    write_result(folder.result, header, [piece], groups=groups)


def open_result(path: str | os.PathLike[str]) -> "DataTree":
    """A run's folder, or its result.nc, as an ``xarray.DataTree`` with a node for each group."""
    import xarray

    file = result_file(path)
    try:
        with open_hdf5(file) as stored:
            version = stored.attrs["format_version"]
    except (OSError, KeyError):
        raise InputError(f"{file} is not a whole result of pda.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{file} was written by a newer pda, in format {version}; upgrade to open it.")
    return xarray.open_datatree(file, decode_timedelta=False, **XARRAY_WITHOUT_LOCKS)
