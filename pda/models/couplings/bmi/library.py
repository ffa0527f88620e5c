"""A shared library with the Basic Model Interface, behind the methods that a Python class has.

Its functions are in the struct of BMI 2.0 for C, which a function ``register_bmi...`` fills. Or they are exported under
their own names: with no instance among their arguments, or, as NextGen binds Fortran, with the address of the handle
that ``register_bmi...`` gives. Fortran takes every argument by its address.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress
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
#: Beyond the standard, so they are exported under these names in every form.
STATE_HOOKS = ("save_state", "load_state")
_LONGEST_TEXT = 2048
_TEXTS = ("_type", "_units", "_location")
_COUNTS = ("_count", "_grid", "_itemsize", "_nbytes", "_rank", "_size")
_TIMES = ("_time", "_time_step")
_FOUR_BYTES = ("float", "real", "int", "integer")  # in C and in Fortran; Python's float has eight
_ENDINGS = {"f8": "_double", "f4": "_float", "i4": "_int"}


class Library:
    """A method that the library lacks raises NotImplementedError, and a status other than 0 RunError."""

    def __init__(self, code: ctypes.CDLL, register: str | None = None) -> None:
        self.code = code
        self._instance = (ctypes.c_void_p * 128)()  # room to spare, for a struct with further functions
        if register is not None:
            code[register](self._instance)
        self._is_struct = any(self._instance[1:])
        self._has_handle = not self._is_struct and self._instance[0] is not None
        self._functions: dict[str, Callable[..., int] | None] = {}

    @property
    def has_instances(self) -> bool:
        """Whether its functions are told which instance is meant."""
        return self._is_struct or self._has_handle

    def function(self, name: str) -> Callable[..., int] | None:
        if name not in self._functions:
            found: Any = None
            if not self._is_struct or name in STATE_HOOKS:
                with suppress(AttributeError):
                    found = self.code[name]
            elif address := dict(zip(_STRUCT.split(), self._instance, strict=False)).get(name):
                found = ctypes.CFUNCTYPE(ctypes.c_int)(address)
            takes_instance = found is not None and self.has_instances
            self._functions[name] = partial(found, self._instance) if takes_instance else found
        return self._functions[name]

    def call(self, name: str, *arguments: Any) -> None:
        function, given = self._translated(name, arguments)
        if status := function(*given):
            about = "".join(f" of {each!r}" for each in arguments if isinstance(each, str))
            raise RunError(f"returned the status {status} from {name}{about}.{self.last_error()}")

    def bound(self, name: str, *arguments: Any) -> Callable[[], int]:
        """A function with its arguments translated once, which returns the status. The caller keeps the arrays."""
        function, given = self._translated(name, arguments)
        if isinstance(function, partial):
            function, given = function.func, [ctypes.byref(self._instance), *given]
        return partial(function, *map(_reference, given))

    def _translated(self, name: str, arguments: tuple[Any, ...]) -> tuple[Callable[..., int], list[Any]]:
        if (function := self.function(name)) is None:
            raise NotImplementedError(f"the library has no function {name}")
        return function, list(map(_for_fortran if self._has_handle else _for_c, arguments))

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
        """None is NULL, by which C's example asks for its defaults; Fortran has no such string."""
        name = Path(config_file).name if config_file else config_file  # C buffers for a path are often short
        self.call("initialize", (name or "") if self._has_handle else name)

    def get_var_itemsize(self, name: str) -> int:
        with suppress(NotImplementedError, RunError):
            self.call("get_var_itemsize", name, ctypes.byref(size := ctypes.c_int()))
            return size.value
        return 4 if self.get_var_type(name).lower() in _FOUR_BYTES else 0

    def item_count(self, which: str) -> int:
        self.call(f"get_{which}_item_count", ctypes.byref(count := ctypes.c_int()))
        return count.value

    def get_input_var_names(self) -> list[str]:
        return self._names("input")

    def get_output_var_names(self) -> list[str]:
        return self._names("output")

    def _names(self, which: str) -> list[str]:
        if not self.has_instances:
            raise NotImplementedError("exported functions have no agreed form for a list of names")
        texts = [ctypes.create_string_buffer(_LONGEST_TEXT) for _ in range(self.item_count(which))]
        self.call(f"get_{which}_var_names", (ctypes.c_void_p * len(texts))(*map(ctypes.addressof, texts)))
        return [text.value.decode(errors="replace").strip() for text in texts]

    def for_type(self, name: str, values: np.ndarray) -> str | None:
        """The function of this name, or else the one of that family that is for the type of these values."""
        if self.function(name):
            return name
        return typed if self.function(typed := name + _ENDINGS.get(values.dtype.str[1:], "")) else None

    def get_value(self, name: str, values: np.ndarray) -> None:
        if getter := self.for_type("get_value", values):
            self.call(getter, name, values)
        else:
            values[:] = self.memory(name, values)

    def set_value(self, name: str, values: np.ndarray) -> None:
        if setter := self.for_type("set_value", values):
            self.call(setter, name, values)
        else:
            self.memory(name, values)[:] = values

    def memory(self, name: str, like: np.ndarray) -> np.ndarray:
        """The library's own array, which has the type and size of ``like``."""
        getter = self.for_type("get_value_ptr", like) or "get_value_ptr_double"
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


def _reference(argument: Any) -> Any:
    """An address in the form that ctypes passes on with no work."""
    is_address = isinstance(argument, ctypes.c_void_p) and argument.value
    return ctypes.byref(ctypes.c_char.from_address(argument.value)) if is_address else argument


def _for_fortran(argument: Any) -> Any:
    if isinstance(argument, int | float):
        return ctypes.byref(ctypes.c_int(argument) if isinstance(argument, int) else ctypes.c_double(argument))
    return _for_c(argument)
