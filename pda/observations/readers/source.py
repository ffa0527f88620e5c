"""What every format's reader is given, and what it gives back."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pda.errors import InputError, some_of, suggest
from pda.io.quantity import Quantity
from pda.io.tables.header import fold, split_unit
from pda.io.tables.spelling import Input
from pda.numerics.arrays import Ints
from pda.observations.readers.settings import OneFile
from pda.observations.readings import Readings


@dataclass(frozen=True)
class Described:
    """What a file says of some values, and of their errors. A ``guessed`` unit may convert them, never refuse them."""

    value: Quantity
    error: Quantity | None = None
    guessed: bool = False


@dataclass(frozen=True, eq=False)
class Found:
    """A file's readings, in its own units. If ``dated``, their times are microseconds from 1970 UTC.

    ``which`` is a position in ``described``, for all readings or for each; -1 for none. ``ended`` says that the file
    itself has put each reading at the end of its span.
    """

    readings: Readings
    dated: bool
    described: tuple[Described, ...] = ()
    which: Ints | int = -1
    ended: bool = False

    @property
    def codes(self) -> Ints:
        return np.broadcast_to(self.which, len(self.readings))

    def __getitem__(self, rows: Any) -> "Found":
        return replace(self, readings=self.readings[rows], which=self.codes[rows])

    @classmethod
    def join(cls, parts: "list[Found]") -> "Found":
        """Parts of one file, end to end."""
        if len(parts) == 1:
            return parts[0]
        known = {each: code for code, each in enumerate(dict.fromkeys(d for part in parts for d in part.described))}
        which = np.concatenate(
            [np.array([*map(known.get, part.described), -1], np.int32)[part.codes] for part in parts]
        )
        readings = Readings.join([part.readings for part in parts])
        return cls(readings, parts[0].dated, tuple(known), which, any(part.ended for part in parts))


def _is_named(label: str, name: str) -> bool:
    return fold(name) in (fold(label), fold(split_unit(label)[0]))


@dataclass(frozen=True, kw_only=True)
class Source(Input):
    """A file of readings, and the known ``stations``.

    ``heights`` says whether the model has a vertical axis; without one, a spare column of depths is not read.
    Of a ``bare`` series, such as forcing, no error or place is read, and no span but a week, a month or netCDF's
    bounds. ``by_hand`` says that the user converts its values, and ``knows_unit`` that ``unit`` is no mere default.
    """

    options: OneFile
    table: str = "observations"
    stations: tuple[str, ...] = ()
    default_time: float | None = None
    heights: bool = True
    bare: bool = False
    by_hand: bool = False
    knows_unit: bool = True

    @property
    def needs_time(self) -> bool:
        return self.default_time is None

    def own_station(self) -> str | None:
        """The station of a series that names none: the only one known, or the one that the file is named after."""
        stem = os.path.basename(self.path).partition(".")[0]
        return self.stations[0] if len(self.stations) == 1 else stem if stem in self.stations else None

    def choose(self, labels: Sequence[str], is_named: Callable[[str, str], bool] = _is_named) -> dict[str, str | None]:
        """Which of a file's quantities to read, each with its variable in the model; None for the default."""
        options = self.options
        wanted: dict[str, str | None] = dict(options.variables)
        key = "observations.variables"
        if not wanted:
            if len(labels) == 1:
                return {labels[0]: None}
            if options.variable is None and all(label.isidentifier() for label in labels):
                return {label: label for label in labels}
            if self.bare:
                raise InputError(f"{self.path} holds several quantities: {listed(labels)}. Name the one to read.", key)
            raise InputError(
                f"{self.path} holds several quantities: {listed(labels)}. Say which to read, and the model's "
                f'name for each: variables = {{ "{labels[0]}" = "{options.variable or "depth"}" }}.',
                key,
            )
        chosen = {}
        for name, variable in wanted.items():
            found = [name] if name in labels else [label for label in labels if is_named(label, name)]
            if len(found) > 1:
                raise InputError(f"in {self.path}, {name!r} could be {listed(found)}. Name one in full.", key)
            if found:
                chosen[found[0]] = variable
            elif "variables" in options.model_fields_set:
                raise InputError(f"{self.path} has no quantity {name!r}. {suggest(name, labels)}", key)
        if not chosen:
            raise InputError(f"{self.path} has none of these quantities, only {listed(labels)}.", key)
        if left := [label for label in labels if label not in chosen]:
            self.note(f"not read, since `variables` does not list them: {listed(left)}.")
        return chosen


def listed(names: Sequence[str], most: int = 10) -> str:
    return some_of([repr(name[:60]) for name in names], most)
