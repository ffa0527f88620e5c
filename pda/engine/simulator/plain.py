"""A plain model: all that evolves is in the state that it is handed, so one object serves every member."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from pda.engine.simulator.base import Estimate, Simulator, checked
from pda.errors import InputError
from pda.models.couplings.live import Past
from pda.models.description import describe, numbers_of
from pda.models.driving import NoSuchForcing
from pda.models.loading import ModelFactory
from pda.numerics.arrays import Floats, Ints
from pda.observations.readings import Readings
from pda.parallel.communicator import ALONE, Communicator
from pda.parallel.groups import Ranks
from pda.parallel.streams import Streams


class PlainSimulator(Simulator):
    """A member's parameters are set as attributes before each call, or else go to the model's constructor.

    ``within`` are the ranks that one member spans.
    """

    def __init__(
        self,
        model: Any,
        factory: ModelFactory | None = None,
        estimate: Estimate = None,
        within: Communicator = ALONE,
    ) -> None:
        super().__init__(model, describe(model), factory, estimate)
        assert self.description.initial and self.description.advance
        self._initial, self._advance = self.description.initial, self.description.advance
        self._within = within
        self._rebuilt = {name for name in self.parameters if self._needs_rebuilding(name)}
        self.batched = self._advance.is_batch and not self.parameters

    def _needs_rebuilding(self, name: str) -> bool:
        return self.factory is not None and self.factory.takes(name) and name not in self.description.tunable

    def setting(self, name: str) -> Any:
        if self.factory is not None and self._needs_rebuilding(name):
            return self.factory.value_of(name)
        return getattr(self.model, name, None)

    def _has_setting(self, name: str) -> bool:
        return self._needs_rebuilding(name) or hasattr(self.model, name)

    def _setting_names(self) -> set[str]:
        return numbers_of(self.model) | self.description.tunable

    @contextmanager
    def _as_member(self, row: Floats) -> Iterator[Any]:
        """The model with one member's parameters."""
        if not self.parameters:
            yield self.model
            return
        values = self._estimated.values(self._within.broadcast(row[self.own.size : self.layout.size]))
        model = self.model
        if self.factory is not None and self._rebuilt:
            model = self.factory.rebuild(**{name: values.pop(name) for name in self._rebuilt})
        before = {name: getattr(model, name) for name in values}
        try:
            _assign(model, values)
            yield model
        finally:
            _assign(model, before)

    def draw_states(self, rows: Floats, members: Ints, streams: Streams) -> None:
        size = self.own.size
        if self._initial.is_batch and not self.parameters and len(rows):
            drawn = self.model.initial_batch(streams.members("initial", members))
            rows[:] = checked(drawn, rows.shape, "initial_batch")
            return
        for i, row in enumerate(rows):
            with self._as_member(row) as model:
                if self._initial.is_batch:
                    drawn = model.initial_batch(streams.members("initial", members[i : i + 1]))
                    row[:size] = checked(drawn, (1, size), "initial_batch")[0]
                else:
                    row[:size] = checked(model.initial(streams.generator("initial", members[i])), (size,), "initial")

    def _advance_states(
        self, rows: Floats, members: Ints, start: float, end: float, streams: Streams, past: Past | None
    ) -> None:
        states, is_driven = rows[:, : self.own.size].copy(), self._advance.takes_forcing and self.driver
        try:
            with self._as_member(rows[0]) if self.parameters else nullcontext(self.model) as model:
                if self._advance.is_batch:
                    forcing = (self.driver.of_members(members),) if is_driven else ()
                    result = model.advance_batch(states, start, end, streams.members("advance", members), *forcing)
                    rows[:, : self.own.size] = checked(result, states.shape, "advance_batch")
                else:
                    forcing = (self.driver.of_member(members[0]),) if is_driven else ()
                    result = model.advance(states[0], start, end, streams.generator("advance", members[0]), *forcing)
                    rows[0, : self.own.size] = checked(result, states[0].shape, "advance")
        except NoSuchForcing as error:
            raise InputError(error.message) from None

    def advance_truth(
        self, state: Floats, start: float, end: float, streams: Streams, memory: dict[str, Floats], ranks: Ranks
    ) -> None:
        with ranks.world.together():
            if ranks.across.rank == ranks.across.size - 1:
                self.advance(state, np.zeros(1, dtype=int), start, end, streams)

    def constrain(self, states: Floats) -> None:
        super().constrain(states)
        if self.description.constrains:
            size = self.own.size
            for row in states:
                with self._as_member(row) as model:
                    row[:size] = checked(model.constrain(row[:size]), (size,), "constrain")

    def observe(self, states: Floats, readings: Readings) -> Floats:
        if not self.observes:
            return super().observe(states, readings)
        return self._each(states, lambda model, state: model.observe(state, readings), "observe", len(readings))

    def derive(self, states: Floats, name: str) -> Floats:
        if not self.description.derives:
            return super().derive(states, name)
        count = int(np.prod(self.derived[name].local_shape))
        return self._each(states, lambda model, state: model.derive(state, name), "derive", count)

    def _each(self, states: Floats, call: Callable[[Any, Floats], Any], method: str, count: int) -> Floats:
        values, shared = np.empty((len(states), count)), None if self.parameters else nullcontext(self.model)
        for row, target in zip(states, values, strict=True):
            with shared or self._as_member(row) as model:
                result = call(model, row[: self.own.size].copy())
            if count == 1 and isinstance(result, float):
                target[0] = result
            else:
                target[:] = checked(result if result is None else np.ravel(result), (count,), method)
        return values

    def jacobian(self, state: Floats, start: float, end: float) -> Floats | None:
        """Under the forcing of member 0, whose noise the filters give to their central run too."""
        if self.parameters or (method := self.description.jacobian) is None:
            return None
        forcing = (self.driver.of_member(0),) if self.driver and method.takes_forcing else ()
        return checked(self.model.jacobian(state.copy(), start, end, *forcing), (len(state),) * 2, "jacobian")


def _assign(model: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        object.__setattr__(model, name, value)  # frozen dataclasses too
