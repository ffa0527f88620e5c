"""A live model: each member is an instance of a simulator, which keeps state that it does not show."""

import logging
from typing import Any

import numpy as np

from pda.engine.simulator.base import Estimate, Simulator
from pda.errors import InputError
from pda.models.couplings.live import RECORD, Instances, LiveModel, Past, Time, Watching
from pda.models.description import describe
from pda.models.loading import ModelFactory
from pda.numerics.arrays import Floats, Ints
from pda.parallel.communicator import ALONE, Communicator
from pda.parallel.groups import Ranks
from pda.parallel.streams import Streams
from pda.state.fields import Field
from pda.state.parameters import Parameter

log = logging.getLogger("pda")


class LiveSimulator(Simulator):
    """``instances`` are those of this rank."""

    model: LiveModel
    why_no_copy = "a live simulator keeps hidden state and its clock only goes forward, so its state cannot be copied."

    def __init__(
        self,
        model: LiveModel,
        factory: ModelFactory | None = None,
        estimate: Estimate = None,
    ) -> None:
        priors = {name: prior for name, prior in (estimate or {}).items() if isinstance(prior, Parameter)}
        self._conversions = {n: model.adopt_prior(n, prior) for n, prior in priors.items() if model.has_setting(n)}
        super().__init__(model, describe(model, is_live=True), factory, estimate)
        self.instances = Instances(model, self.estimated, self.own.size, self._conversions)
        self.read_at_start = self.instances.read_at_start
        self.factored_forcing = model.factored_forcing

    def setting(self, name: str) -> Any:
        return self._in_units_of_prior(name, self.model.setting(name))

    def _true_setting(self, truth: Simulator, name: str) -> Any:
        value = truth.setting(name)
        return self._in_units_of_prior(name, value) if isinstance(truth, LiveSimulator) else value

    def _in_units_of_prior(self, name: str, value: Any) -> Any:
        return value if value is None or name not in self._conversions else self._conversions[name].back(value)

    def _has_setting(self, name: str) -> bool:
        return self.model.has_setting(name)

    def _setting_names(self) -> set[str]:
        return set(self.model.setting_names())

    def _home_of(self, name: str) -> Field | None:
        return self.model.home_of(name)

    def adopt_time(self, time: Time) -> Time:
        return self.model.adopt_time(time)

    def use_forcing(self, forcing: Any, truth: bool = False) -> None:
        super().use_forcing(forcing, truth)
        self.model.adopt_forcing(forcing.unperturbed() if forcing else {})

    def check_run(self, times: Floats, dated: bool, filters: bool, speaks: bool) -> None:
        self.model.check_times(times, self.layout.size, dated)
        if speaks:
            self.model.tell()
        if self.instances.read_at_start and filters and speaks:
            log.warning(
                f"The simulator reads {', '.join(self.instances.read_at_start)} only at its start, so every analysis "
                "starts it again and replays the run so far. [calibration] costs far less on a long record."
            )

    def rows_recorded(self, cycles: int) -> int:
        return cycles if self.model.replays else 0

    def close(self) -> None:
        self.instances.close()
        self.model.close()

    def draw_states(self, rows: Floats, members: Ints, streams: Streams) -> None:
        for row, member in zip(rows, members, strict=True):
            rng = streams.generator("initial", member)
            row[: self.own.size] = self.model.initial(rng, self.instances.first_state(row))

    def begin(self, record: dict[str, Floats], rows: Floats, comm: Communicator = ALONE) -> list[Past]:
        return self.instances.begin(record, rows, comm)

    def catch_up(self, row: Floats, past: Past, watching: Watching) -> None:
        self.instances.catch_up(row, past, self.driver, watching)

    def _advance_states(
        self, rows: Floats, members: Ints, start: float, end: float, streams: Streams, past: Past | None
    ) -> None:
        if past is None:
            raise InputError(self.why_no_copy, "model.name")
        self.instances.advance(rows[0], past, int(members[0]), start, end, self.driver)

    def advance_truth(
        self, state: Floats, start: float, end: float, streams: Streams, memory: dict[str, Floats], ranks: Ranks
    ) -> None:
        last, record = ranks.across.size - 1, {name: rows for name, rows in memory.items() if name.startswith(RECORD)}
        with ranks.world.together():
            if ranks.across.rank == last and end != start:
                self.advance(state, np.zeros(1, dtype=int), start, end, streams, *self.begin(record, state))
        memory.update(ranks.across.broadcast(record, last))
