"""A model whose members are live instances of a simulator with the Basic Model Interface."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pda.errors import InputError, suggest
from pda.io.clock import TimeSettings
from pda.models.couplings.bmi import timing
from pda.models.couplings.bmi.grids import geometry_of
from pda.models.couplings.bmi.instance import Instance, Wiring
from pda.models.couplings.bmi.launcher import Launcher
from pda.models.couplings.bmi.session import Timing, Variable
from pda.models.couplings.bmi.settings import BmiSettings, Setting, Target
from pda.models.couplings.fields import Scatter
from pda.models.couplings.live import LiveModel, Time
from pda.models.estimation import Values
from pda.numerics.arrays import Floats
from pda.settings import validate
from pda.state.fields import Field, Layout

MAX_RECORD_BYTES = 2e9  # of one member


class Bmi(LiveModel):
    def __init__(self, experiment_folder: str | Path = ".", forcing_names: Collection[str] = (), **keys: Any) -> None:
        self._own = own = validate(BmiSettings, keys, "model")
        self._launcher, self.replays = Launcher(own, Path(experiment_folder).absolute()), own.replay
        self.identity = self._launcher.files.identity
        self.read_at_start = self._launcher.in_templates | {
            n for n, s in own.settings.items() if s.at_start or s.written_to
        }
        try:
            self._connect(forcing_names)
        except BaseException:
            self.close()
            raise

    def _connect(self, forcing_names: Collection[str]) -> None:
        """Learn the fields, the settings and the targets of forcing from the probe."""
        own = self._own
        variables = {name: keys.variable or name for name, keys in own.fields.items()}
        self._timing: Timing = self._launcher.ask("timing")
        self.fields = [self._field(name, variable) for name, variable in variables.items()]
        layout = Layout(self.fields)
        for name in own.settings:
            self._check_setting(name, layout)
        targets = {name: Target(variable=name) for name in forcing_names} | own.forcing
        self.reads_forcing = set(targets)
        self.factored_forcing = frozenset(name for name, to in targets.items() if "factor" in to.model_fields_set)
        wired = {name: (target, self._target_field(name, target)) for name, target in targets.items()}
        self.read_only = [name for name, keys in own.fields.items() if keys.read_only]
        written = tuple(name for name in own.fields if name not in self.read_only)
        self._wiring, self._scatter = (
            Wiring(layout, variables, written, wired, self._inputs),
            Scatter(layout, own.fields),
        )
        self._begin, self._time = self._timing.start, TimeSettings()
        self._first: Floats | None = None
        self.time_step = timing.regular_step(self._timing)

    def _placed(self, name: str, variable: Variable) -> Field:
        size, units = variable.values.size, "" if variable.units in ("-", "none") else variable.units
        grid = geometry_of(variable.grid, size, self._own.spherical)
        field = Field(name, grid, None if grid is not None or size == 1 else size, units)
        known = np.isfinite(variable.values).reshape(field.shape)
        return field if known.all() or not known.any() else replace(field, mask=known)

    def _field(self, name: str, variable_name: str) -> Field:
        keys, key = self._own.fields[name], f"model.fields.{name}"
        variable = self._launcher.variable(variable_name, key)
        assert variable is not None
        if not variable.is_real and not keys.read_only:
            raise InputError("it holds whole numbers, which an analysis would not leave whole; set read_only.", key)
        field = self._placed(name, variable)
        if keys.length and field.grid is None:
            raise InputError("the simulator gives this variable no grid to be smooth on.", f"{key}.length")
        return replace(field, units=keys.units or field.units, lower=keys.lower, upper=keys.upper)

    def _check_setting(self, name: str, layout: Layout) -> None:
        setting, key = self._own.settings[name], f"model.settings.{name}"
        if name in self._launcher.in_templates:
            return
        if setting.written_to is None:
            self._launcher.variable(setting.variable or name, key)
        elif setting.field is not None and setting.field not in layout.names:
            raise InputError(f"there is no field {setting.field!r}. {suggest(setting.field, layout.names)}", key)
        home, given = (
            self.home_of(name),
            self._launcher.written.get(name) or np.size(self._launcher.values.get(name, 0.0)),
        )
        if home is not None and given not in (1, size := int(np.prod(home.shape))):
            raise InputError(f"it has {given} values, and its grid has {size}.", key)

    def _target_field(self, name: str, target: Target) -> Field:
        mapped = name in self._own.forcing
        if not mapped and self._launcher.variable(name) is None:
            hint = suggest(name, self._launcher.ask("names"))
            mend = f'Name the one that it goes to, with forcing.{name} = "..." in [model].'
            raise InputError(f"the simulator has no variable of this name. {mend} {hint}", f"forcing.{name}")
        variable = self._launcher.variable(target.variable, f"model.forcing.{name}")
        assert variable is not None
        if target.index is None:
            return self._placed(name, variable)
        if max(target.index, default=np.inf) >= variable.values.size:
            places = f"{target.variable!r} has the places 0 to {variable.values.size - 1}"
            raise InputError(f"{places}; name some of those.", f"model.forcing.{name}.index")
        return Field(name)

    def _variable_of(self, name: str) -> str | None:
        """The variable that a setting stands for; None if it reaches the simulator in a file."""
        setting = self._own.settings.get(name) or Setting()
        return None if setting.written_to or name in self._launcher.in_templates else setting.variable or name

    def setting(self, name: str) -> Any:
        if (value := self._launcher.values.get(name)) is None:
            variable = self._launcher.variable(self._variable_of(name) or name)
            if variable is None:
                return None
            value = variable.values
        distinct = np.unique(np.ravel(value)[np.isfinite(np.ravel(value))])
        return float(distinct[0]) if len(distinct) == 1 else value

    def setting_names(self) -> list[str]:
        return [*self._own.settings, *self._launcher.ask("names")]

    def home_of(self, name: str) -> Field | None:
        if (variable_name := self._variable_of(name)) is not None:
            variable = self._launcher.variable(variable_name)
            return variable and self._placed(name, variable)
        like, size = self._own.settings[name].field, self._launcher.written.get(name)
        fitting = (f for f in self.fields if f.name == like or (like is None and np.prod(f.shape) == size))
        return next((replace(field, units="") for field in fitting), None)

    def _inputs(self, values: Values, at_start: bool = False) -> dict[str, Any]:
        chosen = {n: v for n, v in (self._launcher.values | values).items() if (n in self.read_at_start) == at_start}
        return {variable: value for name, value in chosen.items() if (variable := self._variable_of(name))}

    def adopt_time(self, time: Time) -> Time:
        time, self._begin, offset = timing.adopt(time, self._timing)
        self._time = time
        self._wiring, self._first = replace(self._wiring, offset=offset), None
        return time

    def check_times(self, times: Floats, row_size: int, dated: bool) -> None:
        if dated:
            timing.check_dated(self._time, self._timing)
        timing.check_stops(np.append(self._begin, times) + self._wiring.offset, self._timing)
        if self.replays and (needed := 8.0 * row_size * len(times)) > MAX_RECORD_BYTES:
            raise InputError(
                f"the record of what a member is told would take {needed / 1e9:.1f} GB, and the limit is "
                f"{MAX_RECORD_BYTES / 1e9:g}. If the fields are all of the simulator's state, set this to false.",
                "model.replay",
            )

    def initial(self, rng: np.random.Generator, start: Floats | None = None) -> Floats:
        return self._scatter(self._first_state() if start is None else start, rng)

    def _first_state(self) -> Floats:
        wiring, is_set = self._wiring, self._inputs({}) or self._inputs({}, at_start=True)
        if self._first is None and (is_set or self._begin + wiring.offset != self._timing.start):
            instance = self.launch({})
            self._first = instance.state
            instance.close()
        elif self._first is None:
            shown = (self._launcher.variable(name) for name in wiring.variables.values())
            self._first = np.concatenate([variable.values for variable in shown if variable])
        return self._first

    def launch(self, values: Values) -> Instance:
        running = self._launcher.start(values)
        if first := self._inputs(values, at_start=True):
            running.call("change", [(variable, None, value) for variable, value in first.items()])
        return Instance(running, self._wiring, values, self._begin)

    def close(self) -> None:
        self._launcher.close()
