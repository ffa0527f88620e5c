"""Whether a model ignores a field, a parameter or a forcing."""

from collections.abc import Iterator
from copy import copy
from functools import partial

import numpy as np

from pda.models.driving import Driver
from pda.models.effects import Effects
from pda.numerics.arrays import Floats
from pda.observations.readings import Readings
from pda.parallel.streams import Streams
from pda.workflows.check_model.trial import Outcome, Trial

_IGNORED = {
    "lost": "the model ignores the field {!r}: a change to it is lost, as every analysis of it would be. If it is only "
    "an output, mark it read_only.",
    "output": "the model ignores the field {!r}, and overwrites it. If it is meant as an output, make it a derived "
    "field, or mark it read_only: in the field's table, or in a list of that name on the model.",
    "idle": "the model ignores the field {!r}: it keeps a change, and nothing follows from it. If the simulator reads "
    "it only at its start, estimate it under [parameters]; if it is only stored, mark it read_only.",
    "parameter": "the model ignores the parameter {!r}, so it cannot be estimated. If the simulator reads it only at "
    "its start, it must reach it before that: through the constructor, a template or `written_to`.",
    "forcing": "the model ignores the forcing {!r}. Check the name that it reads, and what it does with it.",
}


def effects(trial: Trial) -> Outcome:
    simulator, rng = trial.simulator, Streams(trial.setup.settings.seed).generator("changes")
    readings = trial.readings() if simulator.observes else None
    effects = Effects(partial(_shown, trial, readings), trial.before, simulator.layout, simulator.driver, rng)
    fields = [name for name in trial.layout.names if name not in simulator.description.read_only]
    ignored = {name: fault for name in fields if (fault := effects.of_field(name))}
    outputs = [name for name, fault in ignored.items() if fault == "lost" and _is_an_output(trial, name)]
    outputs = outputs if len(outputs) < len(fields) or simulator.parameters or simulator.driver else []
    faults = [_IGNORED[fault].format(name) for name, fault in ignored.items() if name not in outputs]
    for name in simulator.parameters:
        if not effects.of_parameter(name) and not any(_starts_otherwise(trial, *c) for c in effects.changed_rows(name)):
            faults.append(_IGNORED["parameter"].format(name))
    faults += [_IGNORED["forcing"].format(name) for name in simulator.driver.names if not effects.of_forcing(name)]
    if faults:
        return "FAILED", f"{' '.join(faults)} It was followed to the time {trial.ends[-1]:g}; see --interval."
    if outputs:
        return "warning", " ".join(map(_IGNORED["output"].format, outputs))
    names = [*fields, *simulator.parameters, *simulator.driver.names]
    return "ok", f"a change to each of {', '.join(names) or 'no names'} changes the forecast."


def _is_an_output(trial: Trial, name: str) -> bool:
    """Whether the model works the field out anew for each member. A live simulator has to be told that."""
    values = trial.after[:, trial.layout.slices[name]]
    return not trial.is_live and bool((values != values[0]).any())


def _shown(
    trial: Trial, readings: Readings | None, row: Floats, member: int, driver: Driver
) -> Iterator[dict[str, Floats]]:
    simulator = copy(trial.simulator)
    simulator.driver = driver
    for rows in trial.legs(simulator, row, member, trial.ends):
        shown = {name: rows[0, cut].copy() for name, cut in trial.layout.slices.items()}
        shown |= {f"derived {name}": simulator.derive(rows, name) for name in simulator.derived}
        yield shown | ({"its readings": simulator.observe(rows, readings)} if readings else {})


def _starts_otherwise(trial: Trial, row: Floats, member: int) -> bool:
    if trial.setup.members_file is not None:
        return False
    trial.simulator.draw_states(rows := row[None].copy(), np.array([member]), Streams(trial.setup.settings.seed))
    return not np.array_equal(rows[0, : trial.layout.size], trial.before[member, : trial.layout.size])
