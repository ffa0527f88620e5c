"""A plain model: all that evolves is in the state that it is handed, so one object serves every member."""

import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from typing import Any, Self

import numpy as np

from pda.engine.simulator.base import Estimate, Simulator, checked
from pda.errors import InputError
from pda.models.description import describe, numbers_of
from pda.models.driving import NoSuchForcing
from pda.models.loading import ModelFactory
from pda.numerics.arrays import Floats, Ints
from pda.observations.readings import Readings
from pda.parallel.communicator import ALONE, Communicator
from pda.parallel.streams import Streams

log = logging.getLogger("pda")

#: A lone member of so many values is given to the model as it lies. One that fails is replaced, and not tried again.
_UNCOPIED = 2**20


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
        assert self.description.advance
        self._initial, self._advance = self.description.initial, self.description.advance
        self._within, self._as_it_is = within, nullcontext(model)
        self._rebuilt = {name for name in self.parameters if self._needs_rebuilding(name)}
        self._attributes = {name for name in self.parameters if hasattr(model, name)}
        self._takes_arrays = self.description.batched_parameters
        self.batched = self._advance.is_batch and (not self.parameters or (self._takes_arrays and not self._rebuilt))

    def _with_model(self, model: Any) -> Self:
        """A copy that advances this model, which declares the same, in place of its own."""
        other = copy(self)
        other.model, other._as_it_is = model, nullcontext(model)
        return other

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

    def _as_member(self, row: Floats) -> AbstractContextManager[Any]:
        """The model with one member's parameters."""
        if not self.parameters:
            return self._as_it_is
        values = self.estimated.values(self._within.broadcast(row[self.own.size : self.layout.size]))
        return _Assigned(self._built_with(values), values)

    def _as_members(self, rows: Floats) -> AbstractContextManager[Any]:
        """The model with the parameters of the members that it is to advance: as arrays, if it takes those."""
        if not self.parameters:
            return self._as_it_is
        if not self._takes_arrays:
            return self._as_member(rows[0])
        stored = self._within.broadcast(rows[:, self.own.size : self.layout.size])
        model = self._built_with(self.estimated.values(stored[0])) if self._rebuilt else self.model
        arrays = self.estimated.of_rows(stored)
        return _Assigned(model, {name: each for name, each in arrays.items() if name in self._attributes})

    def _built_with(self, values: dict[str, Any]) -> Any:
        """The model whose constructor has had those of the ``values`` that it must have, which are taken from them."""
        if self.factory is None or not self._rebuilt:
            return self.model
        return self.factory.rebuild(**{name: values.pop(name) for name in self._rebuilt})

    def draw_states(self, rows: Floats, members: Ints, streams: Streams) -> None:
        assert self._initial
        size = self.own.size
        if self._initial.is_batch and not self.parameters and len(rows):
            drawn = self.model.initial_batch(streams.members("initial", members))
            rows[:] = checked(drawn, rows.shape, "initial_batch")
            self._warn_of_mask(drawn, members[0])
            return
        for i, row in enumerate(rows):
            with self._as_member(row) as model:
                if self._initial.is_batch:
                    drawn = model.initial_batch(streams.members("initial", members[i : i + 1]))
                    row[:size] = checked(drawn, (1, size), "initial_batch")[0]
                else:
                    drawn = model.initial(streams.generator("initial", members[i]))
                    row[:size] = checked(drawn, (size,), "initial")
            self._warn_of_mask(drawn, members[i])

    def _warn_of_mask(self, drawn: Any, member: int) -> None:
        if member == 0 and np.ma.is_masked(drawn) and (np.ma.getmaskarray(drawn) & self.own.active).any():
            log.warning(
                "The model's initial returned a masked array, and the numbers under its mask are taken as state. "
                "To leave those cells out, give their pda.Field a `mask` that is False there."
            )

    def _advance_states(self, rows: Floats, members: Ints, start: float, end: float, streams: Streams) -> None:
        own, is_driven = rows[:, : self.own.size], self._advance.takes_forcing and self.driver
        states = own.copy() if len(rows) > 1 or self.own.size < _UNCOPIED else own
        try:
            with self._as_members(rows) as model:
                if self._advance.is_batch:
                    forcing = (self.driver.of_members(members),) if is_driven else ()
                    result = model.advance_batch(states, start, end, streams.members("advance", members), *forcing)
                    own[...] = checked(result, own.shape, "advance_batch")
                else:
                    forcing = (self.driver.of_member(members[0]),) if is_driven else ()
                    result = model.advance(states[0], start, end, streams.generator("advance", members[0]), *forcing)
                    own[0] = checked(result, own.shape[1:], "advance")
        except NoSuchForcing as error:
            raise InputError(error.message) from None

    def constrain(self, states: Floats) -> None:
        super().constrain(states)
        if self.description.constrains:
            size = self.own.size
            for row in states:
                with self._as_member(row) as model:
                    row[:size] = checked(model.constrain(row[:size]), (size,), "constrain")

    def _insert_image(self, name: str, row: Floats, *arguments: Any) -> None:
        size = self.own.size
        with self._as_member(row) as model:
            row[:size] = checked(model.insert_image(row[:size].copy(), name, *arguments), (size,), "insert_image")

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
        values = np.empty((len(states), count))
        for row, target in zip(states, values, strict=True):
            with self._as_member(row) as model:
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


class _Assigned:
    """A model with some attributes changed for the while. A class, since a generator costs a fast model a tenth."""

    __slots__ = ("_before", "_model", "_values")

    def __init__(self, model: Any, values: Mapping[str, Any]) -> None:
        self._model, self._values = model, values

    def __enter__(self) -> Any:
        self._before = {name: getattr(self._model, name) for name in self._values}
        _assign(self._model, self._values)
        return self._model

    def __exit__(self, *error: object) -> None:
        _assign(self._model, self._before)


def _assign(model: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        object.__setattr__(model, name, value)  # frozen dataclasses too
