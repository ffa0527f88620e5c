"""A shared library with the Basic Model Interface, behind the methods that a Python class has.

Its functions are either in the struct of BMI 2.0 for C, which a function ``register_bmi...`` fills, or are exported
under their own names, with no instance among their arguments.
"""

import ctypes
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pda.errors import RunError

_STRUCT = """
data initialize update update_until finalize get_component_name get_input_item_count get_output_item_count
get_input_var_names get_output_var_names get_var_grid get_var_type get_var_units get_var_itemsize get_var_nbytes
get_var_location get_current_time get_start_time get_end_time get_time_units get_time_step get_value get_value_ptr
get_value_at_indices set_value set_value_at_indices get_grid_rank get_grid_size get_grid_type get_grid_shape
get_grid_spacing get_grid_origin get_grid_x get_grid_y get_grid_z get_grid_node_count get_grid_edge_count
get_grid_face_count get_grid_edge_nodes get_grid_face_edges get_grid_face_nodes get_grid_nodes_per_face
"""
_LONGEST_TEXT = 2048
_TEXTS = ("_type", "_units", "_location")
_COUNTS = ("_count", "_grid", "_itemsize", "_nbytes", "_rank", "_size")
_TIMES = ("_time", "_time_step")


class Library:
    """A method that the library lacks raises NotImplementedError, and a status other than 0 RunError."""

    def __init__(self, code: ctypes.CDLL, register: str | None = None) -> None:
        self.code, self._struct = code, None
        if register is not None:
            self._struct = (ctypes.c_void_p * 128)()  # room to spare, for a struct with further functions
            getattr(code, register)(self._struct)
        self._functions: dict[str, Callable[..., int] | None] = {}

    def function(self, name: str) -> Callable[..., int] | None:
        if name not in self._functions:
            if self._struct is None:
                self._functions[name] = getattr(self.code, name, None)
            else:
                address = dict(zip(_STRUCT.split(), self._struct, strict=False)).get(name)
                self._functions[name] = address and partial(ctypes.CFUNCTYPE(ctypes.c_int)(address), self._struct)
        return self._functions[name]

    def call(self, name: str, *arguments: Any) -> None:
        if (function := self.function(name)) is None:
            raise NotImplementedError(f"the library has no function {name}")
        if status := function(*map(_for_c, arguments)):
            about = "".join(f" of {each!r}" for each in arguments if isinstance(each, str))
            raise RunError(f"returned the status {status} from {name}{about}.{self.last_error()}")

    def last_error(self) -> str:
        return ""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """Most methods differ only in the kind of value that comes back through a last argument."""
        if name not in _STRUCT.split():
            raise AttributeError(name)

        def method(*arguments: Any) -> Any:
            if not name.startswith("get_") or not name.endswith((*_TEXTS, *_COUNTS, *_TIMES)):
                return self.call(name, *arguments)
            if name.endswith(_TEXTS):
                self.call(name, *arguments, text := ctypes.create_string_buffer(_LONGEST_TEXT))
                return text.value.decode(errors="replace").strip()
            number = ctypes.c_double() if name.endswith(_TIMES) else ctypes.c_int()
            self.call(name, *arguments, ctypes.byref(number))
            return number.value

        setattr(self, name, method)
        return method

    def initialize(self, config_file: str | None) -> None:
        self.call("initialize", Path(config_file).name if config_file else "")  # C buffers for a path are often short

    def get_input_var_names(self) -> list[str]:
        return self._names("input")

    def get_output_var_names(self) -> list[str]:
        return self._names("output")

    def _names(self, which: str) -> list[str]:
        if self._struct is None:
            raise NotImplementedError("exported functions have no agreed form for a list of names")
        texts = [ctypes.create_string_buffer(_LONGEST_TEXT) for _ in range(getattr(self, f"get_{which}_item_count")())]
        self.call(f"get_{which}_var_names", (ctypes.c_void_p * len(texts))(*map(ctypes.addressof, texts)))
        return [text.value.decode(errors="replace") for text in texts]

    def get_value(self, name: str, values: np.ndarray) -> None:
        if self.function("get_value"):
            self.call("get_value", name, values)
        else:
            values[:] = self.memory(name, values)

    def set_value(self, name: str, values: np.ndarray) -> None:
        if self.function("set_value"):
            self.call("set_value", name, values)
        else:
            self.memory(name, values)[:] = values

    def memory(self, name: str, like: np.ndarray) -> np.ndarray:
        """The library's own array, which has the type and size of ``like``."""
        getter = "get_value_ptr" if self.function("get_value_ptr") else "get_value_ptr_double"
        self.call(getter, name, ctypes.byref(address := ctypes.c_void_p()))
        if not address.value:
            raise RunError(f"has no memory for {name!r}.")
        return np.frombuffer(memoryview((ctypes.c_char * like.nbytes).from_address(address.value)), like.dtype)


def _for_c(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return argument.encode() if isinstance(argument, str) else argument
