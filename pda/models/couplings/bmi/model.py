"""A model whose members are live instances of a simulator with the Basic Model Interface."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pda.errors import InputError, suggest
from pda.io.clock import MICROSECONDS, TimeSettings
from pda.io.quantity import Conversion, Quantity, reconcile
from pda.models.couplings.absent import is_absent
from pda.models.couplings.bmi import hosts, timing, units
from pda.models.couplings.bmi.grids import geometry_of
from pda.models.couplings.bmi.inquiry import Change, Timing, Variable
from pda.models.couplings.bmi.instance import Instance, Sent
from pda.models.couplings.bmi.launcher import Launcher
from pda.models.couplings.bmi.legs import Legs
from pda.models.couplings.bmi.session import add_up
from pda.models.couplings.bmi.settings import BmiSettings, Setting, Target
from pda.models.couplings.bmi.wiring import FieldPort, ForcingPort, Wiring, change_of
from pda.models.couplings.fields import Scatter
from pda.models.couplings.live.protocol import Each, Errors, Leg, LiveModel, Time, Way
from pda.models.estimation import Values
from pda.numerics.arrays import Bools, Floats
from pda.settings import validate
from pda.state.fields import Field, Layout
from pda.state.parameters import Parameter

log = logging.getLogger("pda")
MAX_RECORD_BYTES = 2e9  # of one member
_RAISED = 0.1  # of each value, in the trial of the clock
_EVER = 1e300  # a time beyond all others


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
        self._timing: Timing = self._launcher.ask("timing")
        if own.library and not own.is_isolated:
            self._launcher.check_apart()
        self.ways = (Way.CLONE, Way.SAVE) if self._launcher.ask("can_save") else (Way.CLONE,)
        self.place = hosts.place() if own.is_isolated else ""
        self._legs = Legs(self._timing, own.is_isolated)
        self._open: dict[str, Bools | None] = {}
        self._notes: list[Conversion] = []
        self._lasting: dict[str, Floats | None] = {}
        self.read_only = [name for name, keys in own.fields.items() if keys.read_only]
        ports = {name: self._port(name) for name in own.fields}
        self.fields = [self._field(name, port) for name, port in ports.items()]
        for name in own.settings:
            self._check_setting(name)
        self._targets = {name: Target(variable=name) for name in forcing_names} | own.forcing
        self.reads_forcing = set(self._targets)
        self.factored_forcing = frozenset(n for n, to in self._targets.items() if "factor" in to.model_fields_set)
        wired = {
            name: ForcingPort(to.variable, to.index, self._target_field(name, to), Conversion(to.factor))
            for name, to in self._targets.items()
        }
        self.fields = self._with_masks_of_outputs(ports)
        self._wiring = Wiring(layout := Layout(self.fields), ports, wired, self._inputs)
        self._scatter = Scatter(layout, own.fields)
        self.begin, self._time = self._timing.start, TimeSettings()
        self._first: Floats | None = None
        self.time_step = timing.regular_step(self._timing)
        self.settles = self._timing.settles and not wired  # with forcing, its first steps wait for a member's

    def _variable(self, name: str, key: str = "model") -> Variable:
        variable = self._launcher.variable(name, key)
        assert variable is not None
        return variable

    def _placed(self, name: str, variable: Variable, absent: Sequence[float] | None = None) -> Field:
        size, stated = variable.values.size, "" if variable.units in ("-", "none") else variable.units
        try:
            grid = geometry_of(variable.grid, size, self._own.spherical, self._own.fastest_axis)
        except InputError as error:
            if name in self._own.fields:
                raise InputError(error.message, error.key or f"model.fields.{name}") from None
            grid = None  # which is refused only if a map is to go there
        if grid is not None and (said := self._own.model_dump(include={"crs", "xy_units"}, exclude_none=True)):
            grid = replace(grid, **said)  # type: ignore[type-var]
        field = Field(name, grid, None if grid is not None or size == 1 else size, stated)
        return _masked(field, is_absent(variable.values, absent))

    def _port(self, name: str) -> FieldPort:
        keys, key = self._own.fields[name], f"model.fields.{name}"
        variable = self._variable(own_name := keys.variable or name, key)
        if not variable.is_real and not keys.read_only:
            raise InputError("it holds whole numbers, which an analysis would not leave whole; set read_only.", key)
        conversion = units.for_field(name, units.of_variable(own_name, variable.units), keys.units, keys.convert_to)
        self._notes.append(conversion)
        return FieldPort(own_name, conversion, keys.absent, keys.read_only)

    def _field(self, name: str, port: FieldPort) -> Field:
        keys, field = self._own.fields[name], self._placed(name, self._variable(port.variable), port.absent)
        if keys.length and field.grid is None:
            message = "the simulator gives this variable no grid to be smooth on."
            raise InputError(message, f"model.fields.{name}.length")
        return replace(field, units=keys.convert_to or keys.units or field.units, lower=keys.lower, upper=keys.upper)

    def _with_masks_of_outputs(self, ports: Mapping[str, FieldPort]) -> list[Field]:
        """The fields. An output's cells that have no value may show only after a step."""
        outputs = {f.name: f for f in self.fields if f.name in self.read_only and f.shape and f.mask is None}
        if outputs and (later := self._launcher.ask_last("after_a_step", [ports[n].variable for n in outputs])):
            for (name, field), values in zip(outputs.items(), later, strict=True):
                outputs[name] = _masked(field, is_absent(values, ports[name].absent))
        return [outputs.get(field.name, field) for field in self.fields]

    def _check_setting(self, name: str) -> None:
        setting, key = self._own.settings[name], f"model.settings.{name}"
        if name in self._launcher.in_templates:
            return
        if setting.written_to is None:
            if self._variable(setting.variable or name, key).by_period and setting.at_start:
                raise InputError(
                    "the simulator reads this anew in a stress period; remove this key.", f"{key}.at_start"
                )
        elif setting.field is not None and setting.field not in self._own.fields:
            raise InputError(f"there is no field {setting.field!r}. {suggest(setting.field, self._own.fields)}", key)
        else:
            self._drop_inactive_cells(name, setting.field)
        home = self.home_of(name)
        given = self._launcher.written.get(name) or np.size(self._launcher.values.get(name, 0.0))
        if home is not None and given not in (1, size := int(np.prod(home.shape))):
            raise InputError(f"it has {given} values, and its grid has {size}.", key)

    def _drop_inactive_cells(self, name: str, like: str | None) -> None:
        """A file may have a number for each cell of a grid of which the simulator keeps only the active cells."""
        for field, keys in self._own.fields.items():
            variable = self._variable(keys.variable or field)
            active, cells = variable.grid.get("active") or ((), 0)
            if like in (None, field) and (len(active), cells) == (variable.values.size, self._launcher.written[name]):
                self._launcher.keep_only(name, np.asarray(active))
                return

    def _target_field(self, name: str, target: Target) -> Field:
        mapped = name in self._own.forcing
        if not mapped and self._launcher.variable(name) is None:
            hint = suggest(name, self._launcher.ask("names"))
            mend = f'Name the one that it goes to, with forcing.{name} = "..." in [model].'
            raise InputError(f"the simulator has no variable of this name. {mend} {hint}", f"forcing.{name}")
        variable = self._variable(target.variable, f"model.forcing.{name}")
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

    def has_setting(self, name: str) -> bool:
        return name in self._launcher.values or self._launcher.variable(self._variable_of(name) or name) is not None

    def setting(self, name: str) -> Any:
        value = self._launcher.values.get(name)
        if value is None and (value := self._own_value(self._variable_of(name) or name)) is None:
            return None
        distinct = np.unique(np.ravel(value)[np.isfinite(np.ravel(value))])
        return float(distinct[0]) if len(distinct) == 1 else value if len(distinct) else None

    def _own_value(self, name: str) -> Floats | None:
        if (variable := self._launcher.variable(name)) is None:
            return None
        if not variable.by_period:
            return np.where(is_absent(variable.values), np.nan, variable.values)
        if name not in self._lasting:
            self._lasting[name] = self._launcher.ask_last("lasting_stress", name)
        return self._lasting[name]

    def adopt_prior(self, name: str, prior: Parameter) -> Conversion:
        variable_name, factor = self._variable_of(name), (self._own.settings.get(name) or Setting()).factor
        if prior.spread is not None and prior.mean is None and self.setting(name) is None:
            cause = "the simulator has no value for this, or one that changes from one stress period to the next"
            raise InputError(
                f"{cause}; give a mean. To scale such a series, perturb it as forcing.", f"parameters.{name}"
            )
        if factor is not None or variable_name is None:
            return Conversion(factor or 1.0)
        variable = units.of_variable(variable_name, self._variable(variable_name).units)
        found = reconcile(Quantity(f"[parameters.{name}]", prior.units), variable, f"model.settings.{name}.factor")
        self._notes.append(found)
        return found

    def setting_names(self) -> list[str]:
        return [*self._own.settings, *self._launcher.ask("names")]

    def home_of(self, name: str) -> Field | None:
        if (variable_name := self._variable_of(name)) is not None:
            variable = self._launcher.variable(variable_name)
            return variable and self._placed(name, variable)
        like, size = self._own.settings[name].field, self._launcher.written.get(name)
        fitting = (f for f in self.fields if f.name == like or (like is None and np.prod(f.shape) == size))
        return next((replace(field, units="") for field in fitting), None)

    def _inputs(self, values: Values, at_start: bool = False) -> list[Change]:
        chosen = {n: v for n, v in (self._launcher.values | values).items() if (n in self.read_at_start) == at_start}
        variables = ((variable, value) for name, value in chosen.items() if (variable := self._variable_of(name)))
        return [change_of(variable, value, self._open_cells(variable)) for variable, value in variables]

    def _open_cells(self, variable: str) -> Bools | None:
        if variable not in self._open:
            absent = is_absent(self._variable(variable).values)
            self._open[variable] = ~absent if absent.any() and not absent.all() else None
        return self._open[variable]

    def adopt_time(self, time: Time) -> Time:
        time, self.begin, offset = timing.adopt(time, self._timing, self._notes)
        self._time = time
        self._wiring, self._first = replace(self._wiring, offset=offset), None
        return time

    def adopt_forcing(self, series: Mapping[str, Any]) -> None:
        ports, unit = dict(self._wiring.forcing), self._time.unit if "unit" in self._time.model_fields_set else ""
        seconds = MICROSECONDS[unit] / 1e6 if unit else 0.0
        for name in sorted(ports.keys() & set(series) - self.factored_forcing):
            gaps, port = np.diff(series[name].breaks(-_EVER, _EVER)), ports[name]
            steps = (seconds * float(np.median(gaps)) if len(gaps) else None, seconds * (self.time_step or 0))
            variable = units.of_variable(port.variable, self._variable(port.variable).units)
            conversion, totals = units.for_forcing(name, series[name].units, variable, unit, steps)
            ports[name] = replace(port, conversion=conversion, takes_totals=totals)
        self._wiring = replace(self._wiring, forcing=ports)

    def tell(self) -> None:
        for note in dict.fromkeys([*self._notes, *(port.conversion for port in self._wiring.forcing.values())]):
            note.tell()
        for field in self.fields:
            if field.mask is not None:
                log.info(f"The simulator has no value in {np.sum(~field.mask)} cell(s) of {field.name!r}; masked.")

    def check_times(self, times: Floats, row_size: int, dated: bool) -> None:
        if dated:
            timing.check_dated(self._time, self._timing)
        self.check_stops(np.append(self.begin, times))
        if self._timing.settles and not self.settles and times[0] + self._wiring.offset == self._timing.start:
            raise InputError(
                "a reading is at the simulator's start, before its first period, of length 0, can be given the "
                "forcing. Give that period a length, or leave the reading out.",
                "model.config_file",
            )
        if self.replays and Way.SAVE not in self.ways and (needed := 8.0 * row_size * len(times)) > MAX_RECORD_BYTES:
            raise InputError(
                f"the record of what a member is told would take {needed / 1e9:.1f} GB, and the limit is "
                f"{MAX_RECORD_BYTES / 1e9:g}. If the fields are all of the simulator's state, set this to false.",
                "model.replay",
            )

    def check_stops(self, times: Floats) -> None:
        timing.check_stops(times + self._wiring.offset, self._timing)

    def check_concurrent(self) -> None:
        if not self._own.is_isolated:
            mend = 'Name the class as "file.py:Class", and remove model.isolate.'
            raise InputError(f"instances in pda's own process work one at a time. {mend}", "parallel.concurrent")

    def initial(self, rng: np.random.Generator, start: Floats | None = None) -> Floats:
        start = self._first_state() if start is None else start
        for name in (name for name, cut in self._wiring.layout.slices.items() if np.isnan(start[cut]).any()):
            mend = "If it is an output, set read_only; else give ensemble.file, or absent = [] for real values."
            raise InputError(f"the simulator has no value for it at the start. {mend}", f"model.fields.{name}")
        return self._scatter(start, rng)

    def _first_state(self) -> Floats:
        wiring, is_set = self._wiring, self._inputs({}) or self._inputs({}, at_start=True)
        if self._first is None and (is_set or self.settles or self.begin + wiring.offset != self._timing.start):
            instance = self.launch({})
            self._first = instance.state
            instance.close()
        elif self._first is None:
            shown = [self._variable(port.variable).values for port in wiring.fields.values()]
            self._first = wiring.first_state(np.concatenate(shown))
        return self._first

    def launch(self, values: Values, time: float | None = None, saved: bytes | None = None) -> Instance:
        """It runs on from its own start to the run's, with no forcing. If it settles, it does that first."""
        running, wiring = self._launcher.start(values), self._wiring
        if first := self._inputs(values, at_start=True):
            running.call("change", first)
        settings = wiring.inputs(values)
        numbers = None if any(np.ndim(value) for _, _, value in settings) else [name for name, _, _ in settings]
        is_bound = running.call("wire", *wiring.ports(), numbers)
        if saved is not None and time is not None:
            running.call("load", running.folder, saved, time + wiring.offset)
            shown = running.call("read")
        else:
            if self.settles:
                running.call("settle", settings)
            shown = running.call("advance", (), b"", settings, self.begin + wiring.offset)
            if time is not None:
                running.call("shift", time + wiring.offset)
        state = wiring.first_state(np.frombuffer(shown))
        return Instance(running, self.begin if time is None else time, shown, state, is_bound)

    def receive(self, sent: Sent) -> Instance:
        return self._launcher.receive(sent)

    def run_leg(self, instances: Sequence[Instance], leg: Leg, each: Each) -> Errors:
        return self._legs.run(instances, leg, each, self._wiring)

    def first_stops(self, length: float, count: int) -> list[float]:
        offset = self._wiring.offset
        return (timing.stops_near(self.begin + offset, length, count, self._timing) - offset).tolist()

    def ignores_clock(self, instances: Sequence[Instance], state: Floats, values: Values, duration: float) -> bool:
        """The state is raised, so that no store is empty. Times must have no round-off, which a shift would change."""
        wiring, step, end = self._wiring, self._timing.step, self._timing.end or np.inf
        if step is None or not all(add_up(each.time, step, wiring.offset) for each in instances):
            return False
        raised, shown = (state + _RAISED * (np.abs(state) + _RAISED))[None], np.frombuffer(instances[0].shown)
        wiring.layout.clip(raised)
        given, outcomes = wiring.changes(raised, np.full(1, np.nan), shown)[1].tobytes(), set()
        for instance in instances:
            instance.on_trial()
            if count := int(np.ceil(min(duration, end - wiring.offset - instance.time) / step)):
                outcomes.add(instance.running.call("outcome_of_steps", given, wiring.inputs(values), count))
        return len(outcomes) == 1 and None not in outcomes

    def close(self) -> None:
        self._launcher.close()


def _masked(field: Field, absent: Bools) -> Field:
    """A variable with no value at all has not been computed yet, and says nothing of its cells."""
    return replace(field, mask=~absent.reshape(field.shape)) if absent.any() and not absent.all() else field
