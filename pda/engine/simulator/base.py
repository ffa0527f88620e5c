"""The protocol of a model in a run: rows of members in, rows out, with estimated parameters appended."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any

import numpy as np

from pda.engine.hidden import Lender, hidden_in, put_hidden
from pda.errors import InputError, suggest
from pda.filters.base import Insert
from pda.models.couplings.live.protocol import Errors, Time
from pda.models.description import Description
from pda.models.driving import Driver
from pda.models.estimation import Estimated
from pda.models.loading import ModelFactory
from pda.numerics.arrays import Floats, Ints
from pda.observations.readings import Readings
from pda.parallel.ensemble import Ensemble
from pda.parallel.groups import Ranks
from pda.parallel.streams import Streams
from pda.state.fields import Field
from pda.state.parameters import Parameter

Watching = Callable[[int], AbstractContextManager[None]]  # a time limit for the member in a row
Estimate = Mapping[str, Parameter | bool] | None


class Simulator(ABC):
    """``own`` is the model's layout, and ``layout`` has a field for each parameter after it.

    ``estimate`` adds to the model's own ``parameters``; False takes one away, and None takes all away.
    """

    #: Whether a member has state beyond its row; see ``pda/engine/hidden.py``. ``lender`` then has the run's.
    hides_state = False
    lender: Lender | None = None
    #: Whether each member stays on its rank, whose members are all advanced by one call of ``advance_kept``.
    keeps_members = False
    #: Why a member can be advanced over the same time again only by a replay of its past; empty if it needs none.
    why_no_copy = ""
    #: Whether ``advance`` takes any number of rows.
    batched = False
    #: Whether members work in other processes than the rank's, so that several of one rank can work at once.
    has_processes = False
    #: How many of them do: parallel.concurrent.
    concurrent: int = 1
    #: The parameters that the model reads only when it starts, so that a change makes it run again from then.
    read_at_start: Collection[str] = ()
    #: The series of forcing that the user converts for the model, with a factor of their own.
    factored_forcing: frozenset[str] = frozenset()

    def __init__(self, model: Any, description: Description, factory: ModelFactory | None, estimate: Estimate) -> None:
        self.model, self.description, self.factory = model, description, factory
        self.own, self.derived, self.observes = description.layout, dict(description.derived), description.observes
        wanted = {} if estimate is None else {**description.parameters, **estimate}
        priors = {name: prior for name, prior in wanted.items() if isinstance(prior, Parameter)}
        for name in priors:
            if not self._has_setting(name) or name in self.own.names:
                hint = suggest(name, self._setting_names() - {name})
                raise InputError(f"the model has no such setting. {hint}", f"parameters.{name}")
        self.estimated = Estimated(priors, self.own, self.setting, self._home_of)
        self.parameters, self.layout = self.estimated.priors, self.estimated.layout
        self.driver = Driver()
        self.observable = {**{field.name: field for field in self.own}, **self.derived}
        bounded = any(field.lower is not None or field.upper is not None for field in self.layout)
        self.is_constrained = bounded or description.constrains

    # The model's settings, of which some are estimated.

    @abstractmethod
    def setting(self, name: str) -> Any:
        """The model's own value of a parameter; None if it has none."""

    @abstractmethod
    def _has_setting(self, name: str) -> bool: ...

    @abstractmethod
    def _setting_names(self) -> set[str]: ...

    def _home_of(self, name: str) -> Field | None:
        """A field with the grid and the units of a setting, if the model says."""
        return None

    def _true_setting(self, truth: "Simulator", name: str) -> Any:
        """A twin's true value of a parameter, in the units in which it is estimated."""
        return truth.setting(name)

    def in_own_units(self, rows: Floats) -> Floats:
        """Rows that end with the stored parameters, with those as the model takes them."""
        return self.estimated.in_own_units(rows)

    def parameter_summary(self, latest: Floats, truth: "Simulator | None") -> dict[str, Any]:
        """``latest`` has two rows, the mean and the spread, that end with the parameters in their own units."""
        return self.estimated.summary(latest, partial(self._true_setting, truth) if truth else None)

    def true_parameter_fields(self, truth: "Simulator") -> dict[str, Floats]:
        names = [name for name in self.parameters if self.layout[name].shape]
        found = {name: self.estimated.on_grid(name, self._true_setting(truth, name)) for name in names}
        return {name: values for name, values in found.items() if values is not None}

    # Before and after a run.

    def adopt_time(self, time: Time) -> Time:
        """[time], with the start and the unit of a simulator that has a clock of its own."""
        return time

    def use_forcing(self, forcing: Any, truth: bool = False) -> None:
        """Drive the members, or a twin's ``truth``, by this forcing, which may be empty."""
        self.driver = Driver(forcing, truth)
        self.driver.check(self.description)

    def check_run(  # noqa: B027
        self, times: Floats, dated: bool, filters: bool, speaks: bool
    ) -> None:
        """Refuse times that the model cannot follow. A run ``filters`` if it analyses in every cycle."""

    def check_stops(self, times: Floats) -> None:  # noqa: B027
        """The same for further times, those of the latest forecast."""

    def summary(self) -> dict[str, Any]:
        """``simulator`` in summary.json, if there is anything to say."""
        return {}

    def rows_recorded(self, cycles: int) -> int:
        """How many earlier rows of each member a run of this length keeps, at most."""
        return 0

    def identity(self, where: str = "model") -> dict[str, Any]:
        """What the model says that a restart must find unchanged, by dotted key."""
        found = self.description.identity() if self.description.identity else {}
        return {f"{where}.{key}": str(value) for key, value in found.items()} if isinstance(found, Mapping) else {}

    def follow(self, run: Ensemble, times: Floats, time: float, rewinds: bool) -> None:
        """Collective: these are the run's members, now at ``time``. ``times`` are its start and its first stops."""
        self.lender = Lender(run, float(times[0]), time, rewinds) if self.hides_state else None

    def save_hidden(self, arrays: dict[str, Floats]) -> None:  # noqa: B027
        """Collective among the run's members, before a checkpoint of these arrays: make a resume from them cheap."""

    def save_truth(self, memory: dict[str, Floats], ranks: Ranks) -> None:
        """Collective: the same for a twin's truth, whose hidden state goes to the rank that writes the memory."""
        if self.hides_state:
            last = ranks.across.size - 1
            with ranks.world.together():
                if ranks.across.rank == last:
                    self.save_hidden(memory)
            hidden = ranks.across.broadcast(hidden_in(memory), last)
            if ranks.across.rank != last:
                put_hidden(memory, hidden)

    def close(self) -> None:  # noqa: B027
        """End whatever the model has started."""

    # The first members, and the forecast.

    def initial(self, rows: Floats, members: Ints, streams: Streams) -> None:
        """Fill ``rows`` with the initial states of these members."""
        self.draw_parameters(rows, members, streams)
        self.draw_states(rows, members, streams)

    def draw_parameters(self, rows: Floats, members: Ints, streams: Streams) -> None:
        self.estimated.draw(rows, members, streams)

    @abstractmethod
    def draw_states(self, rows: Floats, members: Ints, streams: Streams) -> None:
        """Fill the model's own columns of ``rows``, which hold their parameters."""

    def advance(self, rows: Floats, members: Ints, start: float, end: float, streams: Streams) -> None:
        """Advance ``rows`` in place: any number if ``batched``, else one. Several are intact if the model raises.

        ``members`` are those whose noise and forcing the rows get.
        """
        self._advance_states(rows, members, start, end, streams)
        if self.parameters:
            self.estimated.drift(rows, members, end - start, streams)

    @abstractmethod
    def _advance_states(self, rows: Floats, members: Ints, start: float, end: float, streams: Streams) -> None: ...

    def advance_alone(
        self, hidden: dict[str, Floats], row: Floats, member: Ints, start: float, end: float, streams: Streams
    ) -> None:
        """Advance a state (1, n) that is in no ensemble. The dictionary keeps its hidden state, among other things."""
        self.advance(row, member, start, end, streams)

    def advance_kept(
        self, ensemble: Ensemble, members: Ints, start: float, end: float, streams: Streams, watching: Watching | None
    ) -> Errors:
        """Collective, if it ``keeps_members``: advance all rows, and return the errors of those that failed."""
        raise NotImplementedError

    def note_copies(self, ensemble: Ensemble) -> None:  # noqa: B027
        """Some of these members have become copies of others."""

    def forget_members(self) -> None:  # noqa: B027
        """End what was started for members that are about to be drawn anew."""

    def advance_truth(
        self, state: Floats, start: float, end: float, streams: Streams, memory: dict[str, Floats], ranks: Ranks
    ) -> None:
        """Collective: the last group of ranks advances its state (1, n) in place. ``memory`` has its hidden state."""
        with ranks.world.together():
            if ranks.across.rank == ranks.across.size - 1:
                self.advance_alone(memory, state, np.zeros(1, dtype=int), start, end, streams)

    # Functions of a state. The description says which of them the model has.

    def constrain(self, states: Floats) -> None:
        self.layout.clip(states)

    def observe(self, states: Floats, readings: Readings) -> Floats:
        raise InputError(f"{self.description.title} has no method observe(self, state, readings).", "model.name")

    def derive(self, states: Floats, name: str) -> Floats:
        mend = "has `derived`, and no method derive(self, state, name); add it."
        raise InputError(f"{self.description.title} {mend}", "model.name")

    @cached_property
    def inserts(self) -> dict[str, Insert]:
        """By field, the model's own way to start a member again from an image of it."""
        for name in self.description.inserts:
            if name not in self.observable:
                raise InputError(f"the model's inserts names no field: {name!r}. {suggest(name, self.observable)}")
        return {name: partial(self._insert_image, name) for name in self.description.inserts}

    def _insert_image(self, name: str, row: Floats, *arguments: Any) -> None:
        raise InputError(f"{self.description.title} has hidden state, so it cannot start again from an image.")

    def jacobian(self, state: Floats, start: float, end: float) -> Floats | None:
        return None


def checked(result: Any, shape: tuple[int, ...], method: str) -> Floats:
    """What a model's method returned, as an array, if it has the right shape."""
    if result is None:
        raise InputError(f"the model's {method} returned None; it must return an array of shape {shape}.")
    array = np.asarray(result)
    if array.dtype.kind not in "fiub":
        raise InputError(f"the model's {method} returned values of type {array.dtype}; they must be real numbers.")
    if array.shape != shape and not (array.ndim == 0 and shape == (1,)):
        raise InputError(f"the model's {method} returned the shape {array.shape}; it must be {shape}.")
    return array if array.ndim else array.reshape(shape)
