"""One instance of a simulator, behind the few requests that pda makes. Only plain values go in and out."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from math import isfinite, prod
from typing import Any, NamedTuple

import numpy as np

from pda.errors import InputError, RunError
from pda.models.couplings.bmi.modflow import Modflow

Change = tuple[str, list[int] | None, Any]  # a variable, the places in it (None for all), and their values
Ask = Callable[[float, float], Sequence[Change]]  # the forcing of a time step


class Variable(NamedTuple):
    values: np.ndarray
    is_real: bool
    units: str
    grid: dict[str, Any]


class Timing(NamedTuple):
    """``stops`` are the only times at which the simulator can stop, where those are known."""

    start: float
    end: float | None
    step: float | None
    units: str
    stops: np.ndarray | None


def slack(time: float, step: float) -> float:
    """How far from ``time`` a clock may be by rounding, in single precision too, after a step of this length."""
    return min(1e-6 * abs(time) + 1e-4 * step, 0.05 * step) + 1e-13 * abs(time)


class Session:
    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make
        self.bmi: Any = None
        self._shapes: dict[str, tuple[int, np.dtype]] = {}
        self._runs_until = True

    def start(self, config_file: str | None) -> None:
        self.bmi = self._make()
        self.bmi.initialize(config_file)

    def finish(self) -> None:
        self._optional("finalize")

    def _optional(self, method: str, *arguments: Any) -> Any:
        """None where the simulator does not answer: few implement all of the interface."""
        with suppress(Exception):
            return getattr(self.bmi, method)(*arguments)
        return None

    def names(self) -> list[str]:
        return self._names

    @cached_property
    def _names(self) -> list[str]:
        return sorted({*self.listed("input"), *self.listed("output")})

    def listed(self, which: str) -> list[str]:
        """The names of its "input" or its "output" variables."""
        names = self._optional(f"get_{which}_var_names")
        return [] if names is None else [str(name) for name in names]

    def timing(self) -> Timing:
        start, end = float(self.bmi.get_current_time()), self._optional("get_end_time")
        end = float(end) if end is not None and start < end < np.inf else None
        units = str(self._optional("get_time_units") or "")
        return Timing(start, end, self._step(), units, self.bmi.step_ends() if self._is_modflow else None)

    @property
    def _is_modflow(self) -> bool:
        return isinstance(self.bmi, Modflow)

    def _step(self) -> float | None:
        step = self._optional("get_time_step")
        return float(step) if step is not None and step > 0 and isfinite(step) else None

    def describe(self, name: str) -> Variable | None:
        """None if there is no such variable."""
        names = self.names()
        if name not in names and (self._is_modflow or self._optional("get_var_type", name) is None) and names:
            return None
        try:
            values = self._get(name)
        except Exception:
            if name in names:
                raise
            return None
        grid = None
        with suppress(Exception):
            grid = self.bmi.grid_of(name, values.size) if self._is_modflow else self.grid_of(name)
        units = str(self._optional("get_var_units", name) or "")
        return Variable(values.astype(float), values.dtype.kind == "f", units, grid or {})

    def grid_of(self, name: str) -> dict[str, Any]:
        """The simulator's answers about a variable's grid, by the ends of the methods' names."""
        number = self.bmi.get_var_grid(name)
        kind, rank = str(self.bmi.get_grid_type(number)), int(self.bmi.get_grid_rank(number))
        found: dict[str, Any] = {"type": kind, "location": self._optional("get_var_location", name)}

        def ask(what: str, count: int, dtype: type = np.float64) -> Any:
            with suppress(Exception):
                array: np.ndarray = np.zeros(count, dtype)
                returned = getattr(self.bmi, f"get_grid_{what}")(number, array)
                found[what] = np.array(array if returned is None or np.ndim(returned) == 0 else returned, dtype)
            return found.get(what)

        if kind in ("unstructured", "points"):
            count = self._optional("get_grid_node_count", number) or self.bmi.get_grid_size(number)
            counts = [count] * (2 if rank < 2 and kind == "points" else rank)
            faces = self._optional("get_grid_face_count", number)
            if faces and (corners := ask("nodes_per_face", faces, np.intc)) is not None:
                ask("face_nodes", int(corners.sum()), np.intc)
        elif kind == "uniform_rectilinear":
            counts = []
            ask("shape", rank, np.intc), ask("spacing", rank), ask("origin", rank)
        else:
            shape = ask("shape", rank, np.intc).tolist()
            counts = shape[::-1] if kind == "rectilinear" else [prod(shape)] * rank
        for axis, count in zip("xyz", counts, strict=False):
            ask(axis, count)
        return found

    def _shape(self, name: str) -> tuple[int, np.dtype]:
        if name not in self._shapes:
            word = str(self._optional("get_var_type", name) or "float64").lower()
            width = self._optional("get_var_itemsize", name) or (4 if re.search(r"32|\*4", word) else 8)
            dtype = np.dtype(f"{'f' if re.search('float|double|real|f[48]', word) else 'i'}{width}")
            if (total := self._optional("get_var_nbytes", name)) is not None:
                size = total // width
            elif (own := self._optional("get_value_ptr", name)) is not None:
                size = np.size(own)
            else:
                size = self.bmi.get_grid_size(self.bmi.get_var_grid(name))
            self._shapes[name] = int(size), dtype
        return self._shapes[name]

    def _get(self, name: str) -> np.ndarray:
        values = np.zeros(*self._shape(name))
        returned = self.bmi.get_value(name, values)
        return np.array(returned).ravel() if isinstance(returned, np.ndarray) and returned is not values else values

    def read(self, names: Sequence[str]) -> np.ndarray:
        return np.concatenate([self._get(name) for name in names], dtype=float)

    def change(self, changes: Sequence[Change]) -> None:
        for name, places, given in changes:
            values = np.empty(*self._shape(name)) if places is None else self._get(name)
            values[... if places is None else places] = np.ravel(given)
            self.bmi.set_value(name, values)

    def advance(
        self,
        state: Sequence[Change],
        settings: Mapping[str, Any],
        end: float,
        names: Sequence[str],
        ask: Ask | None = None,
    ) -> np.ndarray:
        """Set variables, run until ``end``, and read ``names``. ``ask`` is called before each time step."""
        inputs: list[Change] = [(name, None, values) for name, values in settings.items()]
        self.change([*inputs, *state] if not self._is_modflow else state)
        now = float(self.bmi.get_current_time())
        margin = slack(end, min(self._step() or end - now, end - now))
        while now < end - margin:
            if self._is_modflow:
                with self.bmi.step() as then:
                    self.change([*inputs, *(ask(now, min(then, end)) if ask else ())])
            else:
                self._go_on(now, end, margin, ask)
            before, now = now, float(self.bmi.get_current_time())
            if not now > before:
                raise RunError(f"stays at the time {before:g}, and does not go on to {end:g}.")
        if now > end + margin:
            raise InputError(
                f"the simulator cannot stop at its time {end:g}: its step went on to {now:g}. Give it steps that end "
                "at the readings' times, or set observations.window to a multiple of its step."
            )
        return self.read(names)

    def _go_on(self, now: float, end: float, margin: float, ask: Ask | None) -> None:
        """All the way if nothing changes on it, and else one time step."""
        step = self._step()
        whole_step = step is not None and now + step <= end + margin
        if ask is not None:
            self.change(ask(now, min(now + step, end) if step else end))
        if self._runs_until and (ask is None or not whole_step):
            with suppress(NotImplementedError):
                if hasattr(self.bmi, "update_until"):
                    self.bmi.update_until(float(end))
                    if self.bmi.get_current_time() != now:
                        return
            self._runs_until = False
        self.bmi.update()
