"""Which of a simulator's variables are pda's fields and take its forcing, and how their numbers are translated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.quantity import Conversion
from pda.models.couplings.absent import is_absent
from pda.models.couplings.bmi.session import Change
from pda.models.estimation import Values
from pda.numerics.arrays import Floats
from pda.state.fields import Field, Layout


@dataclass(frozen=True)
class FieldPort:
    """``conversion`` leads from the variable's numbers to the field's. ``absent`` is as in ``is_absent``."""

    variable: str
    conversion: Conversion
    absent: Sequence[float] | None
    read_only: bool


@dataclass(frozen=True)
class ForcingPort:
    """``conversion`` leads from the series to the variable, which may take each step's total in place of its mean."""

    variable: str
    index: list[int] | None
    field: Field
    conversion: Conversion
    takes_totals: bool = False

    def placed(self, series: Any) -> Any:
        if series.grid is not None and self.field.grid is None:
            message = "this forcing has a grid, and the variable that it goes to has none."
            raise InputError(message, f"forcing.{self.field.name}")
        return series if series.grid is None else series.on(self.field)

    def over(self, series: Any, t0: float, t1: float) -> Change:
        mean = self.conversion.values(series.mean(t0, t1))
        return self.variable, self.index, mean * (t1 - t0) if self.takes_totals else mean


@dataclass(frozen=True)
class Wiring:
    """``inputs`` gives the changes that stand for a member's settings. The simulator's clock is ``offset`` ahead."""

    layout: Layout
    fields: Mapping[str, FieldPort]
    forcing: Mapping[str, ForcingPort]
    inputs: Callable[[Values], list[Change]]
    offset: float = 0.0

    def state_of(self, shown: Floats) -> Floats:
        """The state, of the variables end to end: 0 in masked cells, and NaN in others that have no value."""
        state = np.where(self.layout.active, shown, 0.0)
        for name, port in self.fields.items():
            values, active = state[cut := self.layout.slices[name]], self.layout.active[cut]
            values[is_absent(values, port.absent) & active] = np.nan
            if port.conversion.changes:
                values[active] = port.conversion.values(values[active])
        return state

    def first_state(self, shown: Floats) -> Floats:
        """The same before any step, when an output that has no value yet is 0."""
        state = self.state_of(shown)
        for name in (name for name, port in self.fields.items() if port.read_only):
            np.nan_to_num(state[self.layout.slices[name]], copy=False)
        return state

    def changes(self, state: Floats, before: Floats, shown: Floats) -> list[Change]:
        """What gives ``state`` to an instance that has ``shown`` the state ``before``. Masked cells are left alone."""
        found = list[Change]()
        for name, port in self.fields.items():
            cut = self.layout.slices[name]
            if not port.read_only and (differs := (state[cut] != before[cut]) & self.layout.active[cut]).any():
                values = np.where(differs, port.conversion.back(state[cut]), shown[cut])
                found.append(change_of(port.variable, values, self.layout[name].mask))
        return found


def change_of(variable: str, values: Any, mask: Any) -> Change:
    if mask is None:
        return variable, None, values
    places = np.flatnonzero(mask)
    return variable, places, np.ravel(values)[places] if np.size(values) == np.size(mask) else values
