"""A model whose every forecast is one run of a program."""

import logging
import os
import shutil
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from pda.errors import InputError, RunError, blaming
from pda.io.quantity import Conversion
from pda.models.couplings import processes, templates
from pda.models.couplings.absent import is_absent, lost_values
from pda.models.couplings.external import exchange, program, restart
from pda.models.couplings.external.settings import ExternalSettings
from pda.models.couplings.fields import Scatter
from pda.models.couplings.program_model import Carried, ProgramModel
from pda.numerics.arrays import Floats
from pda.settings import validate
from pda.state.fields import Layout

log = logging.getLogger("pda")
_GIVEN = ("input", "output", "settings", "t0", "t1", "duration", "seed", "folder")
_LAST_OUTPUT = ".pda-last-output.nc"
_ATTRIBUTES = (
    "fields size tunable parameters initial advance observe derive derived constrain jacobian backend identity "
    "reads_forcing read_only reads_time batched_parameters has_restart_files with_restart_files hearing_stop_requests"
)


class External(ProgramModel):
    """Writes a member's state to a fresh folder, runs the command there, and reads the state back.

    Each of ``settings`` is an attribute, so that [parameters] can estimate it.
    """

    def __init__(self, experiment_folder: str | Path = ".", forcing_names: Collection[str] = (), **keys: Any) -> None:
        self._own = own = validate(ExternalSettings, keys, "model")
        self._folder = Path(experiment_folder).absolute()
        self._adopt_settings()
        self._adopt_forcing(forcing_names)
        self._layout = Layout(field.field(name, own.crs, own.xy_units or "") for name, field in own.fields.items())
        self._markers = np.full(self._layout.size, np.nan)  # what the program is given back in masked cells
        self._start = self._starting_state()
        self._pattern = own.initial_file if exchange.has_variables(own.initial_file or "") else None
        self._clipped: set[str] = set()
        self.fields = list(self._layout)
        self.read_only = [name for name, keys in own.fields.items() if keys.read_only]
        self._scatter = Scatter(self._layout, own.fields)
        self._command = self._checked(own.command, "model.command")
        self._initial_command = own.initial_command and self._checked(own.initial_command, "model.initial_command")
        self._templates = {Path(name).name: self._template(name) for name in own.templates}
        self.reads_forcing = {n for n in forcing_names if {n, f"{n}_file"} & self._asked} | set(own.forcing_files)
        self.reads_time = bool(self._asked & {"t0", "t1", "duration"})
        self._copies = [self._folder / name for name in own.copies]
        for path in (path for path in self._copies if not path.exists()):
            raise InputError(f"{path} does not exist.", "model.copies")
        self._work = self._folder / os.path.expanduser(own.work_folder) if own.work_folder else None
        if self._work and any(self._work.resolve().is_relative_to(path.resolve()) for path in self._copies):
            raise InputError("it lies inside one of model.copies, which would copy itself.", "model.work_folder")
        self._restart, self._carried = restart.RestartFiles(own.restart_files, self._written_anew()), Carried()

    def _written_anew(self) -> set[str]:
        """The files that no run hands on. A state file with variables can: its fields are overwritten."""
        own = self._own
        names = {processes.LOG, *self._templates, *map(self._forcing_file, self.reads_forcing)}
        names.add(f"settings{self._suffix}")
        is_handed_on = exchange.has_variables(own.input) and exchange.has_variables(own.output)
        return (names | {own.input, own.output}) - ({own.output} if is_handed_on else set())

    @property
    def has_restart_files(self) -> bool:
        return bool(self._own.restart_files)

    def with_restart_files(self, files: Carried) -> Self:
        member = copy(self)
        member._carried = files
        return member

    def hearing_stop_requests(self) -> AbstractContextManager[None]:
        return program.listening()

    def _adopt_settings(self) -> None:
        self.tunable = tuple(self._own.settings)
        for name, value in self._own.settings.items():
            if not name.isidentifier() or name[0] == "_" or name in (*_GIVEN, *_ATTRIBUTES.split()):
                reason = "this name is taken, or is not made of letters, digits and underscores; choose another."
                raise InputError(reason, f"model.settings.{name}")
            setattr(self, name, value)

    def _adopt_forcing(self, names: Collection[str]) -> None:
        self._known, self._asked = {*_GIVEN, *self.tunable}, set[str]()
        for name in names:
            if {name, f"{name}_file"} & self._known:
                raise InputError(
                    "this name is already a placeholder of the program; choose another.", f"forcing.{name}"
                )
            self._known |= {name, f"{name}_file"}

    def _note_placeholders(self, text: str, where: str, key: str) -> None:
        self._asked |= templates.placeholders(text, self._known, where, key)

    def _starting_state(self) -> Floats:
        """Cells with no value in ``initial_file`` become the fields' masks."""
        own, layout = self._own, self._layout
        self._held = exchange.held_in(None, layout)
        if own.initial_file is None:
            return np.concatenate(
                [np.full(np.prod(f.shape, dtype=int), own.fields[f.name].mean or 0.0) for f in layout]
            )
        with blaming("model.initial_file"):
            self._held = exchange.held_in(own.initial_file, layout)
            start, conversions = exchange.read_state(own.initial_file, layout, self._held)
        masks = {name: ~is_absent(layout.view(start, name), own.fields[name].absent) for name in layout.names}
        fields = (replace(field, units=field.units or self._held[field.name].units) for field in layout)
        self._layout = Layout(f if masks[f.name].all() else replace(f, mask=masks[f.name]) for f in fields)
        for conversion in conversions.values():
            conversion.tell()
        self._markers = np.where(self._layout.active, np.nan, start)
        return self._converted(start, conversions)

    def _converted(self, read: Floats, conversions: Mapping[str, Conversion]) -> Floats:
        values = np.concatenate([conversions[name].values(read[cut]) for name, cut in self._layout.slices.items()])
        return np.where(self._layout.active, values, 0.0)

    def _checked(self, command: list[str], key: str) -> list[str]:
        for word in command:
            self._note_placeholders(word, repr(word), key)
        return [program.find_program(command[0].replace("{folder}", "."), self._folder, key), *command[1:]]

    def _template(self, name: str) -> str:
        text = templates.read_template(self._folder / name)
        self._note_placeholders(text, name, "model.templates")
        return text

    def identity(self) -> dict[str, str]:
        """The files that the program is given. The program itself may be mended before a restart."""
        named = {"templates": self._own.templates, "copies": self._own.copies}
        return {
            f"{key}[{Path(name).name}]": templates.content_of(self._folder / name)
            for key, names in named.items()
            for name in names
        }

    def initial(self, rng: np.random.Generator) -> Floats:
        command = self._initial_command
        return self._scatter(self._call(command, self._start, 0.0, 0.0, rng, {}) if command else self._start, rng)

    def advance(
        self, state: Floats, t0: float, t1: float, rng: np.random.Generator, forcing: Mapping[str, Any] | None = None
    ) -> Floats:
        return self._call(self._command, state, t0, t1, rng, forcing or {})

    def _call(
        self,
        command: list[str],
        state: Floats,
        t0: float,
        t1: float,
        rng: np.random.Generator,
        forcing: Mapping[str, Any],
    ) -> Floats:
        """A run that a signal to the whole job cut short is made again, so that the job can reach its checkpoint."""
        numbers = {"t0": t0, "t1": t1, "duration": t1 - t0, "seed": float(rng.integers(1, 2**31))}
        try:
            return self._run(command, state, numbers, forcing, last_try=False)
        except program.Interrupted:
            return self._run(command, state, numbers, forcing, last_try=True)

    def _run(
        self, command: list[str], state: Floats, numbers: dict[str, float], forcing: Mapping[str, Any], last_try: bool
    ) -> Floats:
        """The folder is removed if all goes well, and kept if not."""
        own, folder, is_forecast = self._own, processes.new_folder(self._work), command is self._command
        try:
            self._copy_to(folder)
            restored = restart.restore(self._carried.packed, folder) if is_forecast else {}
            values = self._prepare(folder, state, numbers, forcing, Path(own.output).as_posix() in restored)
        except OSError as error:
            shutil.rmtree(folder, ignore_errors=True)
            raise RunError(f"cannot prepare the working folder {folder}: {error}.") from None
        try:
            arguments = [command[0], *(templates.fill(word, values) for word in command[1:])]
            environment = processes.environment_for(own.environment, own.keep_environment)
            program.run(arguments, folder, environment, own.timeout)
            state = self._result(folder / own.output)
            if own.restart_files:
                self._carried.packed = self._restart.take(folder, restored, required=is_forecast)
        except RunError as error:
            if isinstance(error, program.Interrupted) and not last_try:
                shutil.rmtree(folder, ignore_errors=True)
                raise
            what = f"{os.path.basename(command[0])} {error}{processes.last_words(folder)}"
            raise RunError(f"{what} Its files and {processes.LOG} are kept in {folder}") from None
        shutil.rmtree(folder, ignore_errors=True)
        return state

    def _copy_to(self, folder: Path) -> None:
        for path in self._copies:
            if path.is_dir():
                shutil.copytree(path, folder / path.name)
            else:
                shutil.copy(path, folder)

    def _prepare(
        self, folder: Path, state: Floats, numbers: dict[str, float], forcing: Mapping[str, Any], has_output: bool
    ) -> dict[str, str]:
        """Write the program's files, and return what each placeholder stands for.

        If the folder ``has_output`` of the member's last run, that becomes the input.
        """
        own = self._own
        values = {name: templates.number_text(value) for name, value in numbers.items()}
        values |= {"input": own.input, "output": own.output, "folder": str(self._folder)}
        values |= self._write_settings(folder) | self._write_forcing(folder, forcing, numbers["t0"], numbers["t1"])
        for name, text in self._templates.items():
            templates.write_filled(folder / name, text, values)
        pattern = (folder / own.output).rename(folder / _LAST_OUTPUT) if has_output else self._pattern
        for name in (own.output, own.input):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).unlink(missing_ok=True)  # a copied file must not pass for the result
        held = exchange.held_in_output(folder / _LAST_OUTPUT, self._layout, self._held) if has_output else self._held
        clipped = exchange.write_state(folder / own.input, state, self._layout, held, pattern, self._markers)
        (folder / _LAST_OUTPUT).unlink(missing_ok=True)
        for name in set(clipped) - self._clipped:
            self._clipped.add(name)
            log.warning(
                f"Values of {name!r} did not fit the packed type that it has in {own.initial_file}, and reached the "
                "program clipped. Store it as floating point, or give the field bounds."
            )
        return values

    @property
    def _suffix(self) -> str:
        return ".txt" if exchange.format_of(self._own.input) == "text" else Path(self._own.input).suffix

    def _forcing_file(self, name: str) -> str:
        return self._own.forcing_files.get(name, f"{name}.txt")

    def _write_settings(self, folder: Path) -> dict[str, str]:
        """A setting that is estimated as a field gets a file of its own, and its placeholder is that file's name."""
        suffix = self._suffix
        numbers, files = {}, {"settings": f"settings{suffix}"}
        for name in self.tunable:
            if np.ndim(value := getattr(self, name)):
                files[name] = name + suffix
                exchange.write_field(folder / files[name], name, value)
            else:
                numbers[name] = value
        if not (folder / files["settings"]).exists():  # one of model.copies may have this name
            exchange.write_settings(folder / files["settings"], numbers)
        return files | {name: templates.number_text(value) for name, value in numbers.items()}

    def _write_forcing(self, folder: Path, forcing: Mapping[str, Any], t0: float, t1: float) -> dict[str, str]:
        """A table of each series over the interval, and its mean. Without forcing, as at the start, 0 and no file."""
        values: dict[str, str] = {}
        for name in sorted(self.reads_forcing):
            file = self._forcing_file(name)
            values |= {name: "0", f"{name}_file": file}
            if forcing:
                times, rows = forcing[name].table(t0, t1)
                templates.write_numbers(folder / file, np.column_stack([times, np.reshape(rows, (len(times), -1))]))
                values[name] = templates.number_text(np.mean(forcing[name].mean(t0, t1)))
        return values

    def _result(self, path: Path) -> Floats:
        if not path.exists():
            raise RunError(f"did not write {self._own.output}, which model.output names.")
        try:
            read, conversions = exchange.read_state(path, self._layout, self._held)
        except InputError as error:
            raise RunError(f"wrote a state that cannot be used: {error}") from None
        state = np.where(self._layout.active, read, 0.0)
        if not np.isfinite(state).all():
            raise RunError("wrote values that are not finite.")
        for name, cut in self._layout.slices.items():
            if (lost := is_absent(state[cut], self._own.fields[name].absent) & self._layout.active[cut]).any():
                raise RunError(f"{lost_values(name, state[cut][lost])} If not, give an initial_file that has it there.")
        return self._converted(state, conversions)
