"""Guessing [forcing] and [time]."""

import re
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.forcing.files import read_rows, source_of
from pda.forcing.rows import Rows
from pda.forcing.settings import ForcingSettings
from pda.io.clock import EPOCH, MICROSECONDS
from pda.io.quantity import USUAL_MARKERS
from pda.observations.readers.files import holds_netcdf, read_file
from pda.observations.readers.roles import find_roles, open_table
from pda.observations.readers.source import Found, Source
from pda.observations.readings import Readings
from pda.settings import validate
from pda.workflows.draft.headings import named, quantities, time_roles, words
from pda.workflows.draft.page import Draft

_RAIN = re.compile(r"rain|precip|prcp")
_AMOUNT = re.compile(r"rain|precip|prcp|evap|\bp?et\b|recharge|pump|melt|irrig")
_DAY = MICROSECONDS["days"]
_FEWEST_TIMES = 8  # of readings, for a forecast seven of them ahead to be scored


def _settings(draft: Draft, name: str) -> ForcingSettings:
    return validate(ForcingSettings, draft.resolved("forcing")[name], f"forcing.{name}")


def guess_forcing(draft: Draft, name: str) -> Rows:
    unit = draft.unit
    _guess_column(draft, name, source_of(_settings(draft, name), unit, []))
    rows = read_rows(name, settings := _settings(draft, name), unit, [], values=False)
    if markers := [marker for marker in USUAL_MARKERS if marker in rows.values]:
        draft.guess(("forcing", name, "missing"), markers, "taken to stand for no value")
    label = f"{words(name)} {words(str(settings.column))}"
    if _AMOUNT.search(label):
        draft.guess(("forcing", name, "hold"), True, "an amount: each value holds until the next row")
    else:
        draft.offer(("forcing", name, "hold"), True, "if each value holds until the next row; now a line joins them")
    if not _RAIN.search(label) or len(rows.values) > 1:
        draft.offer(("forcing", name, "spread"), 0.1, "its error, if that matters")
    elif settings.spread is None:
        draft.guess(("forcing", name, "spread"), 0.3, "rain is taken to be 30% off, for each member in its own way")
        draft.guess(("forcing", name, "log"), True)
    return rows


def _guess_column(draft: Draft, name: str, source: Source) -> None:
    def look(text: str, source: Source) -> Found:
        table = open_table(text, source, name)
        roles = find_roles(table, source)
        if not {"time", "date"} & set(roles):
            for role, column in (time_roles(table.columns) or {"time": table.columns[0]}).items():
                roles[role] = column
                draft.guess(("forcing", name, "columns", role), column.heading, "by its heading and its cells")
        headings = [column.heading for column in quantities(table, roles.values())]
        if "value" not in roles and len(headings) == 1:
            draft.guess(("forcing", name, "column"), headings[0], "the only column of values")
        elif heading := next((each for each in headings if each == name), None) or named(name, headings):
            draft.guess(("forcing", name, "column"), heading, "by its heading")
        return Found(Readings.of(0), False)

    try:
        if holds_netcdf(source):
            from pda.io.netcdf.variables import open_variables

            with open_variables(source.options.file) as variables:
                if variable := named(name, variables):
                    draft.guess(("forcing", name, "column"), variable, "by its name")
        elif draft.get("forcing", name, "column") is None:
            read_file(source, look)
    except InputError:
        return  # reading the rows names the fault, under the right key


def guess_time(draft: Draft, readings: Found, forcing: dict[str, Rows], about: str, unit: str | None) -> None:
    """``about`` is what the model says of itself, and ``unit`` that of a simulator with a clock of its own."""
    times = np.unique(readings.readings.time[~np.isnan(readings.readings.value)])
    if not len(times):
        raise InputError("it holds no values.", "observations.file")
    series = [times, *(rows.times for rows in forcing.values())]
    dated = [readings.dated, *(rows.dated for rows in forcing.values())]
    if any(dated) and not unit:
        step = min(_step(each) for each, has_dates in zip(series, dated, strict=True) if has_dates)
        draft.guess("time.unit", *_unit(step, about))
    length = MICROSECONDS[unit or draft.unit]
    for name, rows in forcing.items():
        if draft.comments.get(("forcing", name, "spread"), "").startswith("rain") and len(rows.times) > 1:
            step = _step(rows.times) / (length if rows.dated else 1)
            draft.guess(("forcing", name, "correlation_time"), float(f"{step:.3g}"), "its error changes with each row")
    if any(dated) and not all(dated):
        if draft.get("time", "start") is None:
            draft.ask("time.start", datetime(2024, 1, 1).date(), "some files have dates; which date is model time 0?")
        return

    def written(time: float) -> Any:
        if not readings.dated:
            return float(time)
        moment = (EPOCH + timedelta(microseconds=time)).astimezone(UTC)
        zoned = any(table.get("time_zone") for table in (draft.tables["observations"], *_forcing_tables(draft)))
        return moment if time % _DAY or zoned else moment.date()

    if forcing:
        start = max(rows.times[0] for rows in forcing.values())
        if readings.dated or not (unit or start <= 0 <= times[0] <= times[-1] - times[0]):
            draft.guess("time.start", written(start), "where the forcing begins")
        if start < (end := min(rows.times[-1] for rows in forcing.values())) < times[-1]:
            draft.guess("time.end", written(end), "where the forcing ends, before the readings do")
    elif readings.dated or not (unit or (times[-1] > 0 and 2 * times[0] <= times[-1]) or len(times) == 1):
        draft.guess("time.start", written(times[0]), "the first reading; the members are drawn for this moment")
    if readings.dated and _step(times) == _DAY and not (times % _DAY).any():
        draft.offer("observations.statistic", "mean", "if each row is its day's mean; now it is of the day's midnight")
    if len(times) >= _FEWEST_TIMES:
        step = float(f"{_step(times) / (length if readings.dated else 1):.6g}")
        draft.offer(
            "forecast",
            {"leads": [step, float(f"{7 * step:.6g}")]},
            "to forecast so far ahead, and score past forecasts",
        )
        if "parameters" in (*draft.tables, *(key[0] for key in draft.hints)):
            why = "to fit [parameters] up to then, before the filter starts"
            draft.offer("calibration", {"until": written(times[len(times) // 2])}, why)


def _forcing_tables(draft: Draft) -> list[dict[str, Any]]:
    return list(draft.tables.get("forcing", {}).values())


def _step(times: np.ndarray) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else np.inf


def _unit(step: float, about: str) -> tuple[str, str]:
    if said := re.search(r"\b(?:time|t0|t1)\b[^.,;]{0,20}\bin (seconds|minutes|hours|days)\b", about, re.IGNORECASE):
        return said[1].lower(), "the model's unit of time, as its docstring says"
    unit = next((unit for unit in ("days", "hours") if step >= 0.95 * MICROSECONDS[unit]), "seconds")
    return unit, "CHECK THIS: it must be the model's unit of time, and is guessed from the rows' spacing"
