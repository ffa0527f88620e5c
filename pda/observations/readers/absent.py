"""Tables that leave out a row to say "none", as tables of counts do."""

from dataclasses import replace
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.tables.table import MAX_READINGS, too_many
from pda.numerics.arrays import Floats
from pda.observations.readers.source import Found, Source

#: The most readings that a table is filled up to: so many, and so many more for each of its own.
_MOST, _MOST_A_ROW = 1_000_000, 100


def fill_absent(found: Found, instants: dict[str, Floats], value: float, source: Source) -> Found:
    """The readings, and after them ``value`` for each series at each of the ``instants`` that it lacks."""
    readings = found.readings
    times = instants["time"]
    whose = np.stack([readings.station, readings.variable, readings.index, readings.x, readings.y, readings.z], axis=1)
    _, first, series = np.unique(np.nan_to_num(whose, nan=np.inf), axis=0, return_index=True, return_inverse=True)
    if len(first) * len(times) > MAX_READINGS:
        raise too_many(source.path)
    if (count := len(first) * len(times)) > (limit := _MOST + _MOST_A_ROW * len(readings)):
        raise InputError(
            f"it would make {count:,} readings of the {len(readings):,} in {source.path}, and the limit for those is "
            f"{limit:,}. The table is filled at its shortest step: check for two times that lie very close.",
            "observations.absent",
        )
    step = np.searchsorted((times[1:] + times[:-1]) / 2, readings.time)
    lacking = np.ones((len(times), len(first)), bool)
    lacking[step, series.ravel()] = False
    steps, owners = np.nonzero(lacking)
    if not len(steps):
        return found
    source.note(f"{len(steps):,} time(s) have no row, and were read as {value:g}.")
    more = found[first[owners]]
    added = more.readings
    changes: dict[str, Any] = {name: column[steps] for name, column in instants.items()}
    changes |= {"value": np.full(len(steps), value), "error": np.full(len(steps), np.nan)}
    if added.has("censored"):
        changes["censored"] = np.zeros_like(added.censored)
    return Found.join([found, replace(more, readings=replace(added, line=np.zeros_like(added.line), **changes))])
