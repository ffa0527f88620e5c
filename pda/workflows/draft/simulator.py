"""Guessing [model] for a class with the Basic Model Interface."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pda.errors import InputError
from pda.io.clock import unit_named
from pda.models.couplings.absent import is_absent
from pda.models.couplings.bmi.grids import geometry_of
from pda.models.couplings.bmi.launcher import Launcher
from pda.models.couplings.bmi.session import Variable
from pda.models.couplings.bmi.settings import BmiSettings
from pda.observations.readings import Readings
from pda.settings import validate
from pda.state.fields import Field
from pda.workflows.draft.headings import Target, has_heights, named
from pda.workflows.draft.page import Draft
from pda.workflows.draft.readings import observed
from pda.workflows.draft.scatter import rounded
from pda.workflows.offline.stacks import field_name

_CONFIGS = (".cfg", ".yaml", ".yml", ".json", ".ini", ".toml", ".nml", ".conf", ".txt")
_MOST_VARIABLES = 200


@dataclass(frozen=True)
class Shown:
    """What a simulator shows: its variables of real numbers by field name, and those of them that can be set."""

    variables: dict[str, tuple[str, Variable]]
    settable: list[str]
    target: Target
    unit: str | None


def _guess_config(draft: Draft) -> None:
    source = Path(str(draft.get("model", "class")).rpartition(":")[0])
    near = [p for p in sorted(source.parent.glob("*")) if p.suffix in _CONFIGS and p.stem != "experiment"]
    found = [p for p in near if p.stem == source.stem] or [p for p in near if p.suffix not in (".txt", ".toml")]
    if len(found) == 1:
        draft.guess("model.config_file", str(found[0]), "it lies beside the class")


@contextmanager
def _probe(draft: Draft) -> Iterator[Launcher]:
    keys = {key: value for key, value in draft.resolved("model").items() if key != "name"}
    launcher = Launcher(validate(BmiSettings, keys | {"fields": {"any": {}}}, "model"), Path.cwd())
    try:
        yield launcher
    except InputError as error:
        raise InputError(error.message, "model.config_file" if error.key == "model" else error.key) from None
    finally:
        launcher.close()


def ask_simulator(draft: Draft) -> Shown:
    _guess_config(draft)
    given = {keys.get("variable", name): name for name, keys in (draft.get("model", "fields") or {}).items()}
    with _probe(draft) as probe:
        inputs, outputs = (probe.ask("listed", which) for which in ("input", "output"))
        for name in (name for name in draft.tables.get("forcing", ()) if name not in inputs):
            if variable := named(name, inputs):
                draft.guess(("model", "forcing", name), variable, "the input whose name is most like it")
        driven = [draft.get("model", "forcing", name) or name for name in draft.tables.get("forcing", ())]
        names = list(given) or [name for name in outputs or inputs if name not in driven][:_MOST_VARIABLES]
        described = {name: probe.variable(name, "model.fields") for name in names}
        unit = unit_named(probe.ask("timing").units.partition(" since ")[0])
    variables = {given.get(n) or field_name(n): (n, each) for n, each in described.items() if each and each.is_real}
    if not variables:
        raise InputError("the simulator lists no variable of real numbers; name those to analyse.", "model.fields")
    fields = {}
    for name, (_, each) in variables.items():
        grid = geometry_of(
            each.grid,
            size := each.values.size,
            bool(draft.get("model", "spherical")),
            draft.get("model", "fastest_axis"),
        )
        fields[name] = Field(name, grid, None if grid is not None or size == 1 else size)
    settable = [name for name, (own, _) in variables.items() if own in inputs] or list(variables)
    return Shown(variables, settable, Target(fields, has_heights(fields)), unit)


def guess_fields(draft: Draft, shown: Shown, readings: Readings) -> None:
    """What the simulator both takes and gives is its state. An output that is observed augments it."""
    if draft.get("model", "fields"):
        return
    read = observed(draft, readings)
    for name, (own, variable) in shown.variables.items():
        keys: dict[str, object] = {} if own == name else {"variable": own}
        if name in shown.settable:
            values, grid = variable.values[~is_absent(variable.values)], shown.target.fields[name].grid
            spread = 0.1 * np.abs(values).max(initial=0) or 1.0
            why = "members start a tenth of its largest value apart" if values.any() else "a spread of 1 is arbitrary"
            if read == [name] and (seen := np.nanstd(readings.value) * abs(draft.get("observations", "scale") or 1)):
                spread, why = seen, "members start as far apart as the readings vary"
            keys["spread"] = rounded(spread)
            if grid is not None and grid.place_count > 1:
                places = grid.cartesian(grid.positions(np.arange(np.prod(grid.shape))))
                keys["length"] = rounded(np.nanmax(np.nanmax(places, axis=0) - np.nanmin(places, axis=0)) / 5)
                why += ", smoothly over a fifth of the grid"
            draft.put(("model", "fields", name), keys, f"Analysed; {why}.")
        elif name in read:
            draft.put(("model", "fields", name), keys | {"read_only": True}, "observed, but no input")
