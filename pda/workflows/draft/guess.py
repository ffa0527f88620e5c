"""From a model, or members, and files of readings and forcing to a draft; and its check."""

import inspect
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from pda.config.build import build_simulator
from pda.config.document import Document
from pda.config.schema import Experiment, RunTime
from pda.errors import InputError
from pda.loading import load_object
from pda.models.description import documentation, is_bmi_class
from pda.models.loading import ENGINE_ARGUMENTS, find_model
from pda.observations.readers.source import listed
from pda.observations.readings import Readings
from pda.parallel.communicator import Communicator
from pda.parallel.groups import arrange
from pda.settings import validate
from pda.workflows.draft.forcing import guess_forcing, guess_time
from pda.workflows.draft.headings import Target, has_heights
from pda.workflows.draft.page import Draft
from pda.workflows.draft.ranges import guess_ranges
from pda.workflows.draft.readings import guess_readings, observed
from pda.workflows.draft.simulator import ask_simulator, guess_fields, is_library
from pda.workflows.offline.analysis import analyze_files
from pda.workflows.offline.members import MemberFiles
from pda.workflows.offline.readings import has_levels
from pda.workflows.offline.settings import MemberSettings
from pda.workflows.offline.sources import find_members
from pda.workflows.offline.stacks import data_variables
from pda.workflows.run import prepared

_TABLES = ("model", "members", "time", "forcing", "observations", "output")
_AUTO = "it learns inflation, localization and the readings' error"


def draft_of(given: Mapping[str, Any], world: Communicator) -> Draft:
    """``given`` are the dotted keys that the user has set, with either `model.name` or `members.file`."""
    draft = Draft()
    for key, value in given.items():
        draft.put(key, value)
    tables = {name: draft.tables[name] for name in _TABLES if name in draft.tables}
    for name, table in tables.items():
        if not isinstance(table, dict) or (name == "forcing" and not all(isinstance(t, dict) for t in table.values())):
            raise InputError("it is a table; set one of its keys.", name)
    for key in ("observations.file", "members.file" if "members" in tables else "model.name"):
        if not draft.get(*key.split(".")):
            raise InputError("it is empty, or --set has replaced its whole table; set single keys.", key)
    draft.put("time", tables.get("time", {}))
    validate(RunTime, draft.tables["time"], "time")
    if "members" in draft.tables:
        _guess_analysis(draft)
    else:
        _guess_run(draft, world)
    if "filter" not in draft.tables:
        draft.put("filter.name", "auto", _AUTO)
    if not draft.tables["time"]:
        del draft.tables["time"]
    return draft


def check(path: Path, world: Communicator) -> None:
    """What --check does with the file."""
    document = Document.read(path)
    if "members" in document.tables:
        analyze_files(document, path.parent / "analysis", world, overwrite=True, check=True)
    else:
        with prepared(document, world):
            pass


def _guess_run(draft: Draft, world: Communicator) -> None:
    kind = _kind_of(draft)
    forcing = {name: guess_forcing(draft, name) for name in draft.tables.get("forcing", ())}
    file = draft.resolved("observations")["file"]
    driving = [table["column"] for table in draft.resolved("forcing").values() if _shares(table, file)]
    if draft.get("model", "name") == "bmi":
        shown = ask_simulator(draft)
        found = guess_readings(draft, shown.target, True, driving)
        guess_fields(draft, shown, found.readings)
        guess_ranges(draft, {n: v for n, v in shown.numbers.items() if not draft.get("model", "fields", n)}, {})
        guess_time(draft, found, forcing, "", shown.unit)
    else:
        target = _target_of(draft, kind, world)
        found = guess_readings(draft, target, True, driving)
        guess_time(draft, found, forcing, documentation(kind), None)
    draft.guess("output.free_run", True, "also run without assimilation, so that the verdict has a baseline")


def _shares(forcing: Mapping[str, Any], file: Any) -> bool:
    return forcing["file"] == file and isinstance(forcing.get("column"), str)


def _kind_of(draft: Draft) -> Any:
    """The model's class. One with the Basic Model Interface goes under `class`, and a library has none."""
    if is_library(given := str(draft.get("model", "name"))):
        del draft.tables["model"]["name"]
        draft.tables["model"] = {"name": "bmi", "library": given, **draft.tables["model"]}
        draft.comments["model", "name"] = "a shared library with the Basic Model Interface"
        return None
    name = str(draft.resolved("model")["name"])
    kind = load_object(name, "model.name") if ":" in name else find_model(name)
    if is_bmi_class(kind):
        draft.tables["model"] = {"name": "bmi", "class": draft.tables["model"].pop("name"), **draft.tables["model"]}
        draft.comments["model", "name"] = "the class has the Basic Model Interface"
    return kind


def _target_of(draft: Draft, kind: Any, world: Communicator) -> Target:
    arguments = inspect.signature(kind).parameters.values() if callable(kind) else ()
    named = (a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL) and a.name not in ENGINE_ARGUMENTS)
    if lacking := [a.name for a in named if a.default is a.empty and draft.get("model", a.name) is None]:
        raise InputError(f"the model's constructor requires {listed(lacking)}.", f"model.{lacking[0]}")
    tables = {name: draft.resolved(name) for name in ("model", "forcing")}
    settings = validate(Experiment, tables | {"time": {"end": 1.0}}, "")
    with arrange(world) as ranks, closing(build_simulator(Document.of({}), settings, ranks)) as simulator:
        for name in sorted(set(simulator.description.reads_forcing or ()) - tables["forcing"].keys()):
            draft.ask(("forcing", name, "file"), f"{name}.csv", "the model reads this forcing; which file has it?")
        declared = sorted(simulator.description.tunable - simulator.description.parameters.keys())
        floats = [a.name for a in arguments if isinstance(a.default, float) and not simulator.description.tunable]
        guess_ranges(draft, *({name: simulator.setting(name) for name in names} for names in (declared, floats)))
        heights = simulator.observes or has_heights(simulator.observable)
        return Target(simulator.observable, heights, tuple(simulator.derived), simulator.observes)


def _guess_analysis(draft: Draft) -> None:
    settings = validate(MemberSettings, draft.resolved("members"), "members")
    first = find_members(settings.file, settings.dimension)[0]
    with first.open() as variables:
        names = settings.variables or data_variables(variables)
    fields, refusals = {}, []
    for name in names:
        try:
            own = settings.model_copy(update={"variables": [name], "lower": {}, "upper": {}})
            fields[name] = MemberFiles(first, own, Readings.of(0), False).fields()[0]
        except InputError as error:
            refusals.append(error)
    if not fields:
        raise refusals[0] if refusals else InputError(f"{first} has no variable to update.", "members.file")
    found = guess_readings(draft, Target(fields, has_levels(first, settings)), False)
    if read := [name for name in observed(draft, found.readings) if name in fields]:
        others = [name for name in fields if name not in read]
        draft.guess("members.variables", read, "those that are read" + f"; add any of {listed(others)}" * bool(others))
    times = found.readings.time
    if len(times) and times.min() < times.max():
        start = "2024-03-01T00:00Z" if found.dated else float(times.min())
        draft.offer("time.start", start, "with `end`, it picks the readings of the members' moment; now all are used")
