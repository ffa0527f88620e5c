"""A program as the model: each member's forecast is a process of its own, so several can run at once.

Its restart files are hidden state (``pda/engine/hidden.py``): a row of their packed bytes for each member.
"""

from contextlib import ExitStack
from copy import copy
from typing import Any, Self

import numpy as np

from pda.engine.simulator.base import Estimate
from pda.engine.simulator.plain import PlainSimulator
from pda.models.couplings.program_model import Carried, ProgramModel
from pda.models.loading import ModelFactory
from pda.numerics.arrays import Floats, Ints
from pda.parallel.ensemble import HIDDEN, Ensemble
from pda.parallel.groups import Ranks
from pda.parallel.streams import Streams

_FILES = HIDDEN + "restart files"


class ProgramSimulator(PlainSimulator):
    model: ProgramModel
    has_processes = True

    def __init__(self, model: ProgramModel, factory: ModelFactory | None = None, estimate: Estimate = None) -> None:
        super().__init__(model, factory, estimate)
        self.hides_state = model.has_restart_files
        self._last_drawn, self._closing = Carried(), ExitStack()

    def _built_with(self, values: dict[str, Any]) -> Any:
        """A member sets its parameters on a copy, since another may take its turn while the program runs."""
        return copy(self.model)

    def _with(self, files: Carried) -> Self:
        return self._with_model(self.model.with_restart_files(files))

    def follow(self, run: Ensemble, times: Floats, time: float, rewinds: bool) -> None:
        super().follow(run, times, time, rewinds)
        self._closing.close()
        self._closing.enter_context(self.model.hearing_stop_requests())

    def close(self) -> None:
        self._closing.close()

    def draw_states(self, rows: Floats, members: Ints, streams: Streams) -> None:
        PlainSimulator.draw_states(self._with(self._last_drawn), rows, members, streams)

    def advance_alone(
        self, hidden: dict[str, Floats], row: Floats, member: Ints, start: float, end: float, streams: Streams
    ) -> None:
        """With no files yet, the member is drawn again for those of its start: a calibration may have changed it."""
        if not self.hides_state:
            return self.advance(row, member, start, end, streams)
        one = self._with(files := Carried(hidden[_FILES].tobytes() if _FILES in hidden else b""))
        if not files.packed:
            PlainSimulator.draw_states(one, row.copy(), member, Streams(streams.seed))
        one.advance(row, member, start, end, streams)
        hidden[_FILES] = _as_row(files)

    def advance_truth(
        self, state: Floats, start: float, end: float, streams: Streams, memory: dict[str, Floats], ranks: Ranks
    ) -> None:
        self._give_first_files(memory)
        super().advance_truth(state, start, end, streams, memory, ranks)

    def save_truth(self, memory: dict[str, Floats], ranks: Ranks) -> None:
        self._give_first_files(memory)
        super().save_truth(memory, ranks)

    def _give_first_files(self, memory: dict[str, Floats]) -> None:
        """A truth is the only state that its simulator draws."""
        if self._last_drawn.packed and _FILES not in memory:
            memory[_FILES] = _as_row(self._last_drawn)


def _as_row(files: Carried) -> Floats:
    """The bytes as numbers (1, k), which are only ever copied."""
    return np.frombuffer(files.packed + bytes(-len(files.packed) % 8))[None]
