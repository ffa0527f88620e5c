"""Reading a matrix of numbers from a .npy file, without loading it whole and without ever unpickling."""

import numpy as np

from pda.errors import InputError
from pda.numerics.arrays import Floats


def read_matrix(path: str, key: str) -> Floats:
    """The file's 2-D array, mapped read-only. ``key`` is the setting that named the file."""
    return read_array(path, key, (2,))


def read_array(path: str, key: str, dimensions: tuple[int, ...] = (1, 2)) -> Floats:
    """The same for an array with any of these numbers of dimensions."""
    matrix = mapped(path, key)
    if matrix.ndim not in dimensions or matrix.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {matrix.dtype} of shape {matrix.shape}, not a matrix of numbers.", key)
    return matrix


def mapped(path: str, key: str | None = None) -> np.ndarray:
    """The file's array, of any shape and type."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.", key) from None
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy file of numbers ({error}); use numpy.save.", key) from None
