"""MODFLOW 6's dialect of the Basic Model Interface.

It hands out its memory where the standard copies values, and has no update_until, no units and no date. What is
missing is read from its own variables.
"""

import ctypes
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from pda.errors import InputError, RunError
from pda.models.couplings.bmi.library import Library

_TIME_UNITS = ("", "seconds", "minutes", "hours", "days", "years")
_LENGTH_UNITS = ("", "ft", "m", "cm")
#: Powers of length and of time, of the variables of a model of flow, by the last part of their addresses.
_DIMENSIONS = {
    **dict.fromkeys(("X", "XOLD", "STRT", "HEAD", "BHEAD", "STAGE", "RBOT", "ELEV", "SURFACE", "DEPTH"), (1, 0)),
    **dict.fromkeys(("RECHARGE", "K11", "K22", "K33"), (1, -1)),
    "COND": (2, -1),
    "Q": (3, -1),
}
_NO_VALUE = 1e30  # dry and inactive cells hold this, or its negative
_SERIES_COME_FIRST = (6, 8)  # from this version, time series are evaluated before a step's values can be set
_ADVANCE_SERIES = "__idmloadmodule_MOD_idm_ad"  # the routine that evaluates them, as gfortran names it
_MOST_STEPS_READ = 100_000  # in search of a stress that changes


class Modflow(Library):
    """On a structured grid, a variable has a value for every cell: NaN where IDOMAIN takes the cell out."""

    def __init__(self, code: ctypes.CDLL) -> None:
        super().__init__(code)
        self._cells: dict[str, tuple[np.ndarray, int] | None] = {}
        self._like: dict[str, np.ndarray] = {}

    def last_error(self) -> str:
        self.code.get_last_bmi_error(text := ctypes.create_string_buffer(4096))
        return f" {said.rstrip('.')}." if (said := text.value.decode(errors="replace").strip()) else ""

    # Its variables.

    def own(self, name: str) -> np.ndarray:
        """A variable's own memory."""
        if name not in self._like:
            kind = np.dtype("f8" if self.get_var_type(name).startswith("DOUBLE") else "i4")
            self.call("get_var_nbytes", name, ctypes.byref(size := ctypes.c_int()))
            self._like[name] = np.empty(size.value // kind.itemsize, kind)
        return self.memory(name, self._like[name])

    @cached_property
    def addresses(self) -> set[str]:
        return {*self._names("input"), *self._names("output")}

    def _names(self, which: str) -> list[str]:
        width = ctypes.c_int.in_dll(self.code, "BMI_LENVARADDRESS").value
        names = np.zeros(self.item_count(which), f"S{width}")
        self.call(f"get_{which}_var_names", names)
        return [name.partition(b"\0")[0].decode() for name in names.tolist()]

    def active_cells(self, model: str) -> tuple[np.ndarray, int] | None:
        """Where a model's cells lie among how many of its input files, if IDOMAIN takes some out."""
        nodes, cells = (int(self.own(f"{model}/DIS/{key}")[0]) for key in ("NODES", "NODESUSER"))
        return (self.own(f"{model}/DIS/NODEUSER") - 1, cells) if nodes < cells else None

    def _kept_cells(self, name: str) -> tuple[np.ndarray, int] | None:
        if name not in self._cells:
            model, self._cells[name] = name.partition("/")[0], None
            with suppress(RunError):  # the address is no model's
                kept = self.active_cells(model) if len(self.own(f"{model}/DIS/MSHAPE")) == 3 else None
                self._cells[name] = kept if kept and len(kept[0]) == len(self.own(name)) else None
        return self._cells[name]

    def get_var_nbytes(self, name: str) -> int:
        own, kept = self.own(name), self._kept_cells(name)
        return kept[1] * own.itemsize if kept else own.nbytes

    def get_value(self, name: str, values: np.ndarray) -> None:
        kept = self._kept_cells(name)
        values[:] = _NO_VALUE if values.dtype.kind == "f" else 0
        values[kept[0] if kept else ...] = self.own(name)
        if values.dtype.kind == "f":
            values[np.abs(values) >= _NO_VALUE] = np.nan

    def reals(self, name: str) -> np.ndarray:
        self.get_value(name, values := np.empty(self.get_var_nbytes(name) // 8))
        return values

    def set_value(self, name: str, values: np.ndarray) -> None:
        kept = self._kept_cells(name)
        values = values[kept[0]] if kept else values
        np.copyto(self.own(name), values, where=~np.isnan(values))

    def length_units(self, model: str) -> str:
        return _LENGTH_UNITS[self.own(f"{model}/DIS/LENUNI")[0]]

    def get_var_units(self, name: str) -> str:
        model, (package, _, variable) = name.partition("/")[0], name.rpartition("/")
        is_evaporation = variable == "RATE" and f"{package}/SURFACE" in self.addresses
        lengths, times = (1, -1) if is_evaporation else _DIMENSIONS.get(variable, (0, 0))
        if not lengths or f"{model}/NPF/K11" not in self.addresses:  # only in a model of flow is X a head
            return ""
        length, time = self.length_units(model), self.get_time_units().removesuffix("s")
        if not length or (times and not time):
            return ""
        return length + str(lengths) * (lengths > 1) + f" {time}-1" * bool(times)

    # Its clock.

    def get_time_units(self) -> str:
        return _TIME_UNITS[self.own("TDIS/ITMUNI")[0]]

    def start_date(self) -> str:
        """START_DATE_TIME as it is written; empty if there is none. Not every version hands it out."""
        return _option(_option("mfsim.nam", "TDIS6"), "START_DATE_TIME")

    def step_ends(self) -> np.ndarray | None:
        """The times after its start at which it can stop; None if it adapts its steps."""
        if self.own("TDIS/INATS")[0]:
            return None
        periods = zip(*(self.own(f"TDIS/{key}") for key in ("PERLEN", "NSTP", "TSMULT")), strict=True)
        steps = [(length, growth ** np.arange(count)) for length, count, growth in periods]
        lengths = np.concatenate([length * shares / shares.sum() for length, shares in steps])
        return np.cumsum(lengths[lengths > 0])

    def opening_steps(self) -> int:
        """How many steps its first periods have that are steady and take no time."""
        return int(self.own("TDIS/NSTP")[np.cumsum(self.own("TDIS/PERLEN")) == 0].sum())

    def is_in_a_timeless_period(self) -> bool:
        return not self.own("TDIS/PERLEN")[self.own("TDIS/KPER")[0] - 1]

    # Its steps, and the stresses that it reads in them.

    def is_stress(self, name: str) -> bool:
        """Whether a variable is of a package that reads its values in each stress period."""
        return f"{name.rpartition('/')[0]}/NBOUND" in self.addresses

    def _series_come_late(self, name: str) -> bool:
        package = name.removeprefix("__INPUT__/").rpartition("/")[0]
        return self._is_old and any(f"__INPUT__/{package}/{k}_FILENAME" in self.addresses for k in ("TS6", "TAS6"))

    @cached_property
    def _is_old(self) -> bool:
        self.call("get_version", text := ctypes.create_string_buffer(4096))
        return tuple(map(int, re.findall(rb"\d+", text.value)[:2])) < _SERIES_COME_FIRST

    def _prepare(self, with_series: bool) -> None:
        self.call("prepare_time_step", ctypes.byref(ctypes.c_double()))
        if with_series and (advance_series := self.function(_ADVANCE_SERIES)):
            advance_series()

    def step(self, change: Callable[[float], None], changed: Collection[str] = ()) -> None:
        """One time step. ``change`` gets the step's end, and sets the ``changed`` variables in place of its files."""
        stresses = [name for name in changed if self.is_stress(name)]
        by_hand = any(map(self._series_come_late, stresses)) and self._can_solve_by_hand
        self._prepare(with_series=by_hand)
        change(self.get_current_time())
        given = [self.own(name).copy() for name in stresses]
        if by_hand:
            self._solve()
        else:
            self.call("do_time_step")
        for name, values in zip(stresses, given, strict=True):
            if not np.array_equal(self.own(name), values, equal_nan=True):
                raise InputError(
                    f"MODFLOW overwrote the values that were set in {name}, as it does from a time series (TS6 or "
                    "TAS6). Write plain numbers in that package's PERIOD blocks in place of the series' names."
                )
        self.call("finalize_time_step")

    @cached_property
    def _can_solve_by_hand(self) -> bool:
        """Only its own do_time_step repeats a step, or iterates over several solutions."""
        is_simple = "SLN_2/ID" not in self.addresses and not self.own("TDIS/INATS")[0]
        return is_simple and self.function(_ADVANCE_SERIES) is not None

    def _solve(self) -> None:
        """What do_time_step does, less the time series."""
        first, converged = ctypes.byref(ctypes.c_int(1)), ctypes.c_int()
        self.call("prepare_solve", first)
        for _ in range(self.own("SLN_1/MXITER")[0]):
            self.call("solve", first, ctypes.byref(converged))
            if converged.value:
                break
        else:
            raise RunError(f"failed to converge in the step to the time {self.get_current_time():g}.")
        self.call("finalize_solve", first)

    def lasting_stress(self, name: str) -> np.ndarray | None:
        """The values that its files give a stress, NaN where they give none; None if they change with time.

        It reads all periods and solves none, so this instance is of no further use.
        """
        if self._series_come_late(name) and self.function(_ADVANCE_SERIES) is None:
            return None
        found = np.full(len(self.reals(name)), np.nan)
        for count, values in enumerate(self._stresses(name)):
            if count > _MOST_STEPS_READ or (np.abs(values - found) > 1e-12 * np.abs(found)).any():
                return None
            found = np.where(np.isnan(found), values, found)
        return found

    def _stresses(self, name: str) -> Iterator[np.ndarray]:
        package, end = name.rpartition("/")[0], self.get_end_time()
        while self.own("TDIS/KPER")[0] < self.own("TDIS/NPER")[0] or self.get_current_time() < end * (1 - 1e-12):
            self._prepare(with_series=self._series_come_late(name))
            values = self.reals(name)
            if room := self.own(f"{package}/MAXBOUND")[0]:
                values[len(values) * int(self.own(f"{package}/NBOUND")[0]) // int(room) :] = np.nan
            yield values


def _option(file: str, keyword: str) -> str:
    """The word, which may be quoted, after a keyword that begins a line of one of its files."""
    text = os.fsdecode(Path(file).read_bytes()) if Path(file).is_file() else ""
    found = re.search(rf"""(?im)^[ \t]*{keyword}[ \t,]+(?:"(.+?)"|'(.+?)'|([^\s,]+))""", text)
    return "".join(found.groups("")) if found else ""
