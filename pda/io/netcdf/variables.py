"""The variables of a netCDF or HDF5 file, read and overwritten in place so that all else in it stays as it was."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pda.errors import InputError, suggest
from pda.io.files import open_hdf5
from pda.io.netcdf.classic import check_whole
from pda.io.netcdf.packing import Packing, text_of
from pda.io.text import read_bytes
from pda.numerics.arrays import Floats

MICROSECONDS_SINCE_1970 = "microseconds since 1970-01-01"
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


@dataclass(frozen=True, eq=False)
class Variable:
    """``stored`` is the array in the file: packed, and with fill values. ``what`` names it in a message."""

    dims: tuple[str, ...]
    attrs: dict[str, Any]
    stored: Any
    what: str = "a variable"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape)

    @property
    def long_dims(self) -> dict[str, int]:
        """Its dimensions with their sizes, less those of size 1."""
        return {dim: size for dim, size in zip(self.dims, self.shape, strict=True) if size != 1}

    @cached_property
    def packing(self) -> Packing:
        return Packing.of(self.stored.dtype, self.attrs, self.what)

    def text(self, attribute: str) -> str:
        return text_of(self.attrs.get(attribute, ""))

    def raw(self, at: Any = ...) -> Any:
        try:
            return np.asarray(self.stored[at])
        except (OSError, RuntimeError) as error:
            causes = "The file is damaged, or its compression needs an HDF5 plugin that is not installed"
            raise InputError(f"{self.what} cannot be read ({error}). {causes}.") from None

    def read(self, at: Any = ..., *, valid: bool = False) -> Floats:
        """The values, unpacked, with NaN for fill values, and with ``valid`` for those outside the valid range.

        ``at`` is an index of integers and slices; only that part of the file is read.
        """
        return self.packing.unpack(self.raw(at), valid)

    def write(self, values: Floats, at: Any = ..., *, valid: bool = False) -> int:
        """Overwrite the cells where ``values`` is not NaN.

        Returns how many did not fit the type, or with ``valid`` the valid range, and were clipped.
        """
        stored = np.array(self.raw(at))
        values = np.reshape(values, stored.shape)
        given = ~np.isnan(values)
        packed, clipped = self.packing.pack(values[given], valid)
        stored[given] = packed.astype(stored.dtype, copy=False)
        try:
            self.stored[at] = stored
        except RuntimeError as error:  # how the netCDF library reports a full disk
            raise OSError(str(error)) from None
        return clipped

    def labels(self) -> tuple[tuple[str, ...], Any]:
        """The dimensions and the array of its values as words. Rows of characters are joined."""
        cells, dims = self.raw(), self.dims
        if cells.dtype.kind in "fiu":
            cells = cells if cells.dtype.kind != "f" and self.packing.scale == 1 else self.read()
        elif cells.dtype == "S1" and dims and cells.shape[-1]:
            cells, dims = np.ascontiguousarray(cells).view(f"S{cells.shape[-1]}")[..., 0], dims[:-1]
        words = [int(w) if isinstance(w, float) and w.is_integer() else w for w in cells.ravel().tolist()]
        return dims, np.array([text_of(word).strip() for word in words], dtype=object).reshape(cells.shape)


class Variables(dict[str, Variable]):
    """The numeric variables of the file at ``path`` by name, its ``texts``, and its global attributes."""

    def __init__(self, path: str | Path) -> None:
        super().__init__()
        self.path = path
        self.texts: dict[str, Variable] = {}
        self.attrs: dict[str, Any] = {}

    def __missing__(self, name: str) -> Variable:
        raise InputError(f"{self.path} has no numeric variable {name!r}. {suggest(name, self)}")

    @property
    def every(self) -> dict[str, Variable]:
        """The numeric variables and the texts."""
        return self | self.texts

    @property
    def sizes(self) -> dict[str, int]:
        """Of the numeric variables' dimensions."""
        return {dim: size for each in self.values() for dim, size in zip(each.dims, each.shape, strict=True)}

    def add(self, name: str, dims: tuple[str, ...], attrs: dict[str, Any], stored: Any) -> None:
        if (kind := stored.dtype.kind) in "fiuSUO":
            (self if kind in "fiu" else self.texts)[name] = Variable(dims, attrs, stored, f"{self.path}: {name!r}")


def is_netcdf(path: str | Path) -> bool:
    return read_bytes(path, 4).startswith((b"\x89HDF", *_CLASSIC))


@contextmanager
def open_variables(path: str | Path, writing: bool = False) -> Iterator[Variables]:
    variables = Variables(path)
    opener = _classic if read_bytes(path, 4) in _CLASSIC else _hdf5
    with opener(path, writing, variables):
        yield variables


def variables_of(data: Any, label: str) -> Variables:
    """An xarray Dataset or DataArray as a file's variables. Its dates become counts of microseconds."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="value" if data.name is None else data.name)
    variables = Variables(label)
    variables.attrs = dict(data.attrs)
    for name, each in data.variables.items():
        values, attrs = each.values, dict(each.attrs)
        if values.dtype.kind in "Mm":
            zero = np.zeros((), f"{values.dtype.kind}8[us]")
            attrs["units"] = MICROSECONDS_SINCE_1970 if values.dtype.kind == "M" else "microseconds"
            attrs["calendar"], values = "proleptic_gregorian", (values - zero) / np.timedelta64(1, "us")
        elif values.size and hasattr(values.flat[0], "calendar"):
            import cftime

            attrs |= {"units": MICROSECONDS_SINCE_1970, "calendar": values.flat[0].calendar}
            values = np.asarray(cftime.date2num(values, attrs["units"]), dtype=float)
        elif {"scale_factor", "add_offset"} & set(each.encoding):  # unpacked already, unlike these limits
            attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
        links = {key: each.encoding[key] for key in ("coordinates", "bounds", "grid_mapping") if each.encoding.get(key)}
        if name in data.data_vars:
            links.setdefault("coordinates", " ".join(map(str, data[name].coords)))
        variables.add(str(name), tuple(map(str, each.dims)), links | attrs, values)
    return variables


def _damaged(path: str | Path, error: Exception) -> InputError:
    return InputError(f"{path} is not a netCDF or HDF5 file, or is damaged or cut short ({error}).")


@contextmanager
def _classic(path: str | Path, writing: bool, variables: Variables) -> Iterator[None]:
    import netCDF4

    try:
        check_whole(path)
        file = netCDF4.Dataset(os.path.abspath(path), "r+" if writing else "r")  # absolute, so never taken for a URL
    except (OSError, ValueError, LookupError) as error:
        raise _damaged(path, error) from None
    with file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        variables.attrs = vars(file)
        for name, each in file.variables.items():
            variables.add(name, each.dimensions, vars(each), each)
        yield


@cache
def _find_compressors() -> None:
    """Lend h5py the HDF5 plugins that come with the netCDF4 library: zstd, bzip2 and blosc."""
    import h5py

    spec = find_spec("netCDF4")
    if spec and spec.origin and (folder := Path(spec.origin).with_name("plugins")).is_dir():
        h5py.h5pl.prepend(os.fsencode(folder))


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for key in (key for key in item.attrs if not key.endswith("_LIST")):
        try:
            found[key] = value = item.attrs[key]
        except (OSError, TypeError):  # of a type that NumPy lacks
            continue
        if getattr(value, "shape", ()) is None:  # empty
            found[key] = ""
    return found


@contextmanager
def _hdf5(path: str | Path, writing: bool, variables: Variables) -> Iterator[None]:
    """By h5py: the netCDF library locks its files, which cluster disks may not allow, and cannot write plain HDF5."""
    import h5py

    def add(name: str, item: Any) -> None:
        # Values that are kept in another file are left out: writing them would change that file.
        if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
            return
        if item.shape is None or "not a netCDF variable" in str(item.attrs.get("NAME")):
            return
        dims = [dim[0].name[1:] if len(dim) else f"{name}:{i}" for i, dim in enumerate(item.dims)]
        if item.is_scale and dims:
            dims[0] = name
            # HDF5 attaches no scale to a scale, so netCDF lists the further dimensions of such a one by number.
            if len(dims) > 1 and len(numbers := np.ravel(item.attrs.get("_Netcdf4Coordinates", ()))) == len(dims):
                dims[1:] = [numbered.get(int(number), dim) for number, dim in zip(numbers[1:], dims[1:], strict=True)]
        variables.add(name.replace("_nc4_non_coord_", ""), tuple(dims), _attributes(item), item)

    _find_compressors()
    try:
        file = h5py.File(path, "r+", locking=False) if writing else open_hdf5(Path(path))
    except OSError as error:
        raise _damaged(path, error) from None
    with file:
        try:
            variables.attrs = _attributes(file)
            items: dict[str, Any] = dict.fromkeys(file)  # in the order in which they were made
            file.visititems(items.__setitem__)
            scales = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset) and item.is_scale}
            numbered = {int(item.attrs.get("_Netcdf4Dimid", -1)): name for name, item in scales.items()}
            for name, item in items.items():
                add(name, item)
        except (OSError, RuntimeError, KeyError) as error:
            raise _damaged(path, error) from None
        yield
