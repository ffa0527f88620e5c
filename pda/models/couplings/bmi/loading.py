"""From the name of a class or of a library to what makes an instance of its simulator."""

import ctypes
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pda.errors import InputError
from pda.loading import load_object
from pda.models.couplings.bmi.library import Library
from pda.models.couplings.bmi.modflow import Modflow

_METHODS = ("initialize", "get_current_time", "get_value", "set_value")


def load(kind: Any, library: str | None) -> Callable[[], Any]:
    """What makes an instance of the simulator."""
    if library is not None:
        return _load_library(library)
    found = load_object(kind, "model.class") if isinstance(kind, str) else kind
    for method in (method for method in _METHODS if not hasattr(found, method) and isinstance(found, type)):
        raise InputError(f"{found.__name__} has no method {method}, so no Basic Model Interface.", "model.class")
    return found


def _load_library(path: str) -> Callable[[], Library]:
    try:
        code = ctypes.CDLL(path)
    except OSError as error:
        mend = "Give its path, or add its folder to LD_LIBRARY_PATH; or install it, if this machine has none."
        raise InputError(f"it cannot be loaded ({error}). {mend}", "model.library") from None
    if hasattr(code, "prepare_time_step") and hasattr(code, "get_var_address"):
        return partial(Modflow, code)
    registers = ["register_bmi"] if hasattr(code, "register_bmi") else _registers(code, path)
    if not registers and hasattr(code, "initialize"):
        return partial(Library, code)
    if len(registers) != 1:
        found = f"several simulators ({', '.join(registers)})" if registers else "no Basic Model Interface"
        mend = "It should export one function register_bmi..., or initialize, update and the others."
        raise InputError(f"{path} holds {found}. {mend}", "model.library")
    return partial(Library, code, registers[0])


def _registers(code: ctypes.CDLL, path: str) -> list[str]:
    words = set(re.findall(rb"register_bmi_\w+", Path(path).read_bytes())) if Path(path).is_file() else set()
    return sorted(word.decode() for word in words if hasattr(code, word.decode()))
