"""Guessing [observations]: which columns are read, what they are of, where they lie, and their error."""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.quantity import USUAL_MARKERS, Quantity
from pda.io.tables.header import Expected, split_unit
from pda.io.tables.sheets import table_text
from pda.io.tables.table import Column, Table, read_table
from pda.observations.readers.conversion import Wanted, in_model_units
from pda.observations.readers.delimited import read_delimited
from pda.observations.readers.files import read_file
from pda.observations.readers.roles import find_roles, open_table
from pda.observations.readers.source import Found, Source, listed
from pda.observations.readers.stations import known_stations
from pda.observations.readings import Readings
from pda.observations.settings import ObservationSettings
from pda.settings import validate
from pda.workflows.draft.headings import Target, headed, named, quantities, time_roles, whose_roles, words
from pda.workflows.draft.page import Draft
from pda.workflows.draft.scatter import error_keys


def _settings(draft: Draft) -> ObservationSettings:
    return validate(ObservationSettings, draft.resolved("observations"), "observations")


def _source(draft: Draft, target: Target, needs_time: bool) -> Source:
    settings = _settings(draft)
    return Source(
        options=settings.each_file()[0],
        unit=draft.unit,
        notes=[],
        stations=tuple(known_stations(settings, [], target.heights)),
        default_time=None if needs_time else 0.0,
        heights=target.heights,
    )


def guess_readings(draft: Draft, target: Target, needs_time: bool, forcing: Collection[str] = ()) -> Found:
    """The readings of the first file, in its own units. ``forcing`` are its columns that drive the model."""
    _guess_stations_file(draft, target)

    def read_guessed(text: str, source: Source) -> Found:
        _guess_columns(draft, open_table(text, source), source, target, forcing)
        return read_delimited(text, _source(draft, target, needs_time))

    found = read_file(_source(draft, target, needs_time), read_guessed)
    readings = found.readings
    if markers := [marker for marker in USUAL_MARKERS if marker in readings.value]:
        draft.guess("observations.missing", markers, "taken to stand for no reading")
    valid = found[~np.isin(readings.value, markers)]
    readings = valid.readings
    labels = _guess_variables(draft, readings, target)
    _guess_places(draft, readings, target)
    _guess_errors(draft, _in_model_units(draft, valid, labels, target, needs_time), labels)
    return found


def _in_model_units(draft: Draft, found: Found, labels: dict[str, str], target: Target, needs_time: bool) -> Readings:
    """As the run will convert them by their units. A `scale` is left out."""
    if target.observes or _settings(draft).by_hand or not len(found.readings):
        return found.readings
    fields = list(target.fields)
    only = draft.get("observations", "variable") or (fields[0] if len(fields) == 1 else "")
    names = [*(labels.get(name, name) for name in found.readings.variables), only]
    codes = np.array([fields.index(name) if name in fields else -1 for name in names])[found.readings.variable]
    quantities = [Quantity(f"the field {name!r}", field.units) for name, field in target.fields.items()]
    with suppress(InputError):  # the check of the draft names the fault
        return in_model_units(found, _source(draft, target, needs_time), Wanted(quantities, codes), quiet=True)
    return found.readings


def _guess_stations_file(draft: Draft, target: Target) -> None:
    file = draft.get("observations", "file")
    if not target.has_places or not isinstance(file, str) or draft.get("observations", "stations"):
        return
    path = draft.get("observations", "stations_file")
    if path is None:
        pattern = r".*(stations|sites|positions).*\.(csv|tsv|txt|xlsx)"
        near = [str(p) for p in Path(file).parent.glob("*") if re.fullmatch(pattern, p.name, re.I) and p != Path(file)]
        if len(near) != 1:
            return
        path = near[0]
    with suppress(InputError):  # a file that was named is read again, and refused then
        text, separator = table_text(os.path.expanduser(path), [], None, None, None, "")
        table = read_table(text, path, separator, Expected(("station", "x", "y")), [])
        if headed("x", table.columns) and not time_roles(table.columns):
            draft.guess("observations.stations_file", path, "it lies beside the readings, and has places")
            for role in ("station", "x", "y"):
                if (column := headed(role, table.columns)) and words(column.heading) != role:
                    draft.guess(("observations", "stations_columns", role), column.heading, "by its heading")


def _guess_columns(draft: Draft, table: Table, source: Source, target: Target, forcing: Collection[str]) -> None:
    options, roles = source.options, find_roles(table, source)
    said = options.columns.model_dump(exclude_none=True)
    if not target.has_places and "value" not in roles:
        for role in (role for role in "xyz" if role in roles and role not in said):
            draft.guess(("observations", "columns", role), "", "no place: the model has no grid")
            del roles[role]

    def spare() -> list[Column]:
        return [column for column in table.columns if column.heading and column not in roles.values()]

    def adopt(found: dict[str, Column], why: str) -> None:
        for role, column in found.items():
            roles[role] = column
            draft.guess(("observations", "columns", role), column.heading, why)

    if not {"time", "date"} & set(roles):
        adopt(time_roles(spare()), "by its heading and its cells")
        if source.needs_time and "time" not in roles:
            adopt({"time": spare()[0]} if spare() else {}, "the first column")
    adopt(whose_roles(spare(), {*roles, *said}, target), "by its heading")
    if "value" in roles or options.variables or options.format == "wide":
        return
    left = quantities(table, [*roles.values(), *map(table.find, [*forcing, *options.where])])
    headings, is_long = [column.heading for column in left], {"station", "x", "index", "variable"} & set(roles)
    if not is_long and any(words(name) in map(words, source.stations) for name in headings):
        return draft.guess("observations.format", "wide", "a column for each station")
    pairs = {heading: name for heading in headings if (name := named(heading, target.fields))}
    if len(pairs) > 1 and len(set(pairs.values())) == len(pairs):
        draft.guess("observations.variables", pairs, "a column for each of these variables")
    elif len(pairs) == 1 or len(left) == 1:
        heading = next(iter(pairs), headings[0])
        adopt({"value": left[headings.index(heading)]}, "named as a variable is" if pairs else "the only values left")
        if pairs and "variable" not in roles and "index" not in roles:
            draft.guess("observations.variable", pairs[heading], "by the column's heading")
    elif len(left) > 1 and not is_long and _like_gauges(headings, target):
        draft.guess("observations.format", "wide", "each column is taken for a station")
        if len(left) < len(spare()):
            draft.ask("observations.stations", {words(headings[0]): {"x": 0.0}}, "which columns are stations?")
    else:
        raise InputError(
            f"which column of {table.path} holds the readings? It has {listed(headings) or 'no numbers left'}.",
            "observations.columns.value",
        )
    return None


def _like_gauges(headings: Sequence[str], target: Target) -> bool:
    """Columns in one unit may be places in a field of many values, or numbered gauges of one number."""
    many = target.observes or any(prod(field.shape) > 1 for field in target.fields.values())
    numbered = len({re.sub(r"\d+", "", heading) for heading in headings}) == 1
    return len({split_unit(heading)[1] for heading in headings}) == 1 and (many or numbered)


def _guess_variables(draft: Draft, readings: Readings, target: Target) -> dict[str, str]:
    """From the file's names of the quantities that are read to the model's."""
    if given := draft.get("observations", "variables"):
        return dict(given)
    fields, labels = list(target.fields), readings.variables
    likely = list(target.likeliest) or fields
    if labels and not target.observes:
        layers = {label: label for label in labels if re.sub(r"_\d+$", "", label) in fields}
        pairs = {label: name for label in labels if (name := named(label, fields))} | layers
        if not pairs and len(labels) == len(likely) == 1:
            pairs = {labels[0]: likely[0]}
        if not pairs:
            question = f"which of {listed(labels)} are read, and as which of {listed(fields)}?"
            draft.ask("observations.variables", {labels[0]: likely[0]}, question)
        elif pairs != dict(zip(labels, labels, strict=True)):
            draft.guess("observations.variables", pairs, "from the file's names to the model's, by their likeness")
        return {} if layers.keys() - fields else pairs
    if labels or target.observes or (readings.index >= 0).all() or draft.get("observations", "variable"):
        return {}
    if name := named(Path(_settings(draft).each_file()[0].file).stem, fields):
        draft.guess("observations.variable", name, "by the file's name")
    elif len(likely) == 1:
        draft.guess("observations.variable", likely[0], "the only one that is likely")
    else:
        draft.ask("observations.variable", likely[0], f"which of {listed(fields)} do the readings measure?")
    return {}


def observed(draft: Draft, readings: Readings) -> list[str]:
    """The model's variables that the readings are of, as far as that is known."""
    variable, variables = draft.get("observations", "variable"), draft.get("observations", "variables")
    return list(dict.fromkeys(variables.values() if variables else [variable] if variable else readings.variables))


def _guess_places(draft: Draft, readings: Readings, target: Target) -> None:
    fields = [target.fields[name] for name in observed(draft, readings) if name in target.fields]
    placed = (readings.index >= 0).any() or not np.isnan(readings.x).all()
    if placed or target.observes or any(draft.get("observations", key) for key in ("stations", "stations_file")):
        return
    names = readings.stations or ("gauge",)
    for field in (field for field in fields if prod(field.shape) > 1):
        if field.grid is None and len(target.fields) == 1 and prod(field.shape) == len(names):
            places = {name: {"index": index} for index, name in enumerate(names)}
            draft.guess("observations.stations", places, "taken to be in the order of the state")
        elif field.grid is None or field.grid.place_count > 1:
            place = dict.fromkeys("xy"[: field.grid.ndim], 0.0) if field.grid else {"index": 0}
            question = f"where in {field.name!r} do {listed(names)} lie? Or name a table in stations_file."
            draft.ask("observations.stations", dict.fromkeys(names[:20], place), question)
        return


def _guess_errors(draft: Draft, readings: Readings, labels: dict[str, str]) -> None:
    settings = _settings(draft)
    stated = not np.isnan(readings.error[~np.isnan(readings.value)]).any()
    if stated or not settings.needs_error or settings.error is not None or settings.relative_error is not None:
        return

    def keys_of(rows: Any) -> tuple[dict[str, float], str]:
        keys, why = error_keys(readings[rows])
        return keys | {"error": float(f"{keys['error'] * abs(settings.scale):.2g}")}, why

    file = draft.get("observations", "file")
    if len(labels) < 2 or not isinstance(file, str):
        codes = [code for code, name in enumerate(readings.variables) if name in (*labels, *labels.values())]
        keys, why = keys_of(np.isin(readings.variable, codes) if codes else slice(None))
        for key, value in keys.items():
            draft.guess(("observations", key), value, why if key == "error" else "the scatter grows with the value")
        return
    files = []
    for label, name in labels.items():
        own = np.array([each == (label if label in readings.variables else name) for each in readings.variables])
        files.append({"file": file, "variables": {label: name}, **keys_of(own[readings.variable])[0]})
    draft.tables["observations"].pop("variables", None)
    draft.put("observations.file", files, "Each variable has an error of its own, from the scatter of its readings.")
