"""The analysis of members that stay on disk: the one analysis step, made for one block of columns after another.

This holds for filters that declare ``in_blocks``. Blocks are shaped
by the state and the number of members, and each is analysed by one rank, so the bits do not depend on the ranks.
"""

from dataclasses import dataclass, replace
from math import ceil, prod
from typing import Any

import numpy as np

from pda.engine.readings.observer import Observer
from pda.engine.simulator import Simulator
from pda.filters.base import Filter, Step
from pda.filters.localization import Localization
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.batch import Batch
from pda.observations.operators import PointOperator
from pda.observations.readings import Readings
from pda.observations.schedule import is_live
from pda.observations.settings import ObservationSettings
from pda.parallel.communicator import ALONE
from pda.parallel.ensemble import Ensemble
from pda.parallel.fetch import Fetch
from pda.parallel.groups import Ranks
from pda.parallel.matrix import shares
from pda.state.fields import Field, Layout
from pda.workflows.offline.rows import Scratch

BLOCK_SIZE = 2**21  # values of all members together
IN_MEMORY = 2**23  # the most that is analysed in one piece, if the filter can work in blocks
_READINGS_AT_ONCE = 2**16
_IDLE = "readings out of reach"


def why_not_in_blocks(method: Filter, name: str, options: ObservationSettings) -> str | None:
    """What of the filter, or of [observations], needs all of the members at once."""
    if not method.declared.in_blocks:
        return f"{name} needs them whole, unlike letkf and the global etkf, denkf and enkf"
    if not method.abilities.in_blocks:
        return method.why_not_in_blocks()
    return "observations.batch_size reads the members anew for each batch" if options.batch_size else None


class Foreseen(Observer):
    """An observer of members that were read beforehand: on disk by ``interpolate``, or by the user's own code.

    The states that its batches take end with a column for each live reading.
    """

    def __init__(self, simulator: Simulator, options: ObservationSettings, readings: Readings) -> None:
        super().__init__(simulator, options, ALONE)
        self._readings, self._live = readings, np.flatnonzero(is_live(readings))

    def interpolate(self, rows: Scratch) -> Floats:
        """This rank's members at the live readings' places."""
        model, found = self._simulator, np.empty((rows.count, len(self._live)))
        order = np.argsort(self._readings.y[self._live], kind="stable")  # near readings share what is read from disk
        for some in np.split(order, range(_READINGS_AT_ONCE, len(order), _READINGS_AT_ONCE)):
            operator = PointOperator(self._readings[self._live[some]], model.own, model.observable, model.derive, ALONE)
            matrix = operator.matrix(rows.width)
            touched, places = np.unique(matrix.indices, return_inverse=True)
            matrix = type(matrix)((matrix.data, places, matrix.indptr), shape=(len(some), len(touched)))
            for row in range(rows.count):
                found[row, some] = matrix @ rows.take(touched, slice(row, row + 1))[0]
        return found

    def batch(self, readings: Readings, rows: Ints, correlated: bool = True) -> Batch:
        batch, columns = super().batch(readings, rows, correlated), np.searchsorted(self._live, rows)
        columns -= len(self._live)
        given: dict[str, Any] = {"linearize": None, "picks": False, "picked": None}
        return replace(batch, observe=lambda seen: self._function(seen[:, columns]), **given)


@dataclass(frozen=True)
class Cuts:
    """The state in ``count`` blocks, each with the same part of every field's columns: bands, cut across if need be."""

    layout: Layout
    bands: int
    across: int

    @classmethod
    def of(cls, layout: Layout, members: int, block_size: int) -> "Cuts":
        wanted, largest = ceil(layout.size * members / block_size), max(layout, key=lambda field: prod(field.shape))
        level = _level_shape(largest)
        bands = min(wanted, level[0])
        return cls(layout, bands, min(ceil(wanted / bands), prod(level[1:])))

    @property
    def count(self) -> int:
        return self.bands * self.across

    def fields(self, number: int) -> list[Field]:
        """Those that have values in this block, each with that part of it."""
        fields = []
        for field in self.layout if number < self.count else ():
            level = _level_shape(field)
            cuts = [(number, self.count)]
            if len(level) == 2:
                cuts = [(number // self.across, self.bands), (number % self.across, self.across)]
            part = [slice(size * k // of, size * (k + 1) // of) for size, (k, of) in zip(level, cuts, strict=True)]
            if all(cut.start < cut.stop for cut in part):
                fields.append(replace(field, part=(slice(None),) * (len(field.shape) - len(level)) + tuple(part)))
        return fields

    def columns(self, fields: list[Field]) -> Ints:
        runs = [self.layout.slices[f.name].start + f.to_whole(np.arange(prod(f.local_shape))) for f in fields]
        return np.concatenate([np.empty(0, dtype=int), *runs])


def _level_shape(field: Field) -> tuple[int, ...]:
    return field.shape[1:] if field.grid and field.grid.z is not None and len(field.shape) > 1 else field.shape


@dataclass(frozen=True, eq=False)
class Block:
    """One rank's block in a turn: all members' ``values`` there, and the readings ``near`` it, as a ``batch``."""

    number: int
    values: Floats
    layout: Layout
    near: Ints
    batch: Batch


class Blocks:
    """The members on disk, dealt to the ranks a block each in every turn. Every method is collective::

        for turn in blocks.turns:
            block = blocks.fetch(turn)
            ...  # update block.values
            blocks.store(block)

    ``seen`` holds what a ``Foreseen`` observer's ``batch`` takes.
    """

    def __init__(self, rows: Scratch, cuts: Cuts, seen: Ensemble, batch: Batch, taper: Localization | None) -> None:
        self._rows, self._cuts, self._batch, self._taper = rows, cuts, batch, taper
        self._world, self._members = seen.comm, seen.size
        self._predicted, self._edges = batch.predict(seen), shares(seen.size, seen.comm.size)[0][1:-1]
        self._reached = np.zeros(len(batch), dtype=bool)
        self._out: list[tuple[Ints, Floats]] = []  # this rank's members in each rank's block, with their columns
        self.turns = range(0, cuts.count, seen.comm.size)

    def fetch(self, turn: int) -> Block | None:
        """None on a rank that has no block in this turn."""
        world, rows = self._world, self._rows
        fields = [self._cuts.fields(turn + rank) for rank in range(world.size)]
        layout = Layout(fields[world.rank]) if fields[world.rank] else None
        near = _near(self._batch, layout, self._taper) if layout else np.empty(0, dtype=int)
        predicted = Fetch(self._predicted, near)(self._predicted)
        with world.together():
            self._out.clear()
            for columns in (self._cuts.columns(each if rows.count else []) for each in fields):
                self._out.append((columns, rows.take(columns)))
            values = np.empty((self._members, layout.size if layout else 0))
        world.exchange([piece for _, piece in self._out], np.split(values, self._edges))
        if layout is None:
            return None
        values[:, ~layout.active] = 0
        return Block(turn + world.rank, values, layout, near, _part(self._batch, near, predicted))

    def store(self, block: Block | None) -> None:
        values = block.values if block else np.empty((self._members, 0))
        self._world.exchange(np.split(values, self._edges), [piece for _, piece in self._out])
        with self._world.together():
            for columns, piece in self._out:
                self._rows.put(columns, piece)
            if block:
                self._reached[block.near] |= _reached(self._taper, block)

    def warn(self, step: Step, warnings: dict[str, str]) -> None:
        """Give the step the ``warnings`` of every rank's blocks."""
        warnings.pop(_IDLE, None)  # a block knows only of its own values
        for theirs in self._world.allgather(warnings):
            step.warnings.update(theirs)
        reached = np.unpackbits(self._world.combine(np.packbits(self._reached), np.bitwise_or)).sum()
        if idle := len(self._batch) - int(reached):
            step.warn(
                _IDLE,
                f"{idle:,} of {len(self._batch):,} readings correct no field: no value lies within their reach. Widen "
                "filter.localization; half_width is in the coordinates' unit of length, or in metres on a sphere.",
            )


def _near(batch: Batch, layout: Layout, localization: Localization | None) -> Ints:
    """The readings that may reach a block: all but those that are sure to be past the longest reach. Never none."""
    if localization is None or any(
        field.grid is None or field.grid.ndim < batch.positions.shape[1] for field in layout
    ):
        return np.arange(len(batch))
    widths = [localization.half_width, *(kind.half_width or 0 for kind in (localization.kinds or {}).values())]
    reach, near = 2.001 * max(np.max(width) for width in widths), np.zeros(len(batch), dtype=bool)
    for field in layout:
        assert field.grid is not None
        region = field.grid.positions(field.to_whole(np.arange(prod(field.local_shape[-len(_level_shape(field)) :]))))
        near |= field.grid.distance.may_reach(batch.positions, region, reach)
    return np.flatnonzero(near) if near.any() else np.zeros(1, dtype=int)


def _part(batch: Batch, near: Ints, predicted: Floats) -> Batch:
    """Those readings, with their predictions from before the analysis."""
    batch = replace(batch, cache={}, readings=None)
    return replace(batch if len(near) == len(batch) else batch.part(near), observe=lambda _: predicted)


def _reached(localization: Localization | None, block: Block) -> Bools:
    if localization is None or not (near := localization.neighbourhood(block.layout, block.batch)).localizes:
        return np.ones(len(block.batch), dtype=bool)
    return near.reaching(Ensemble(block.values, len(block.values), block.layout, Ranks()), False)
