"""Simulators that live through a run, and hold state that they do not show.

Such state follows from all that an instance was ever told. So each member carries a record of that, in arrays that
follow it when it is copied and that checkpoints keep. A member is advanced by the instance that has lived its record;
if this rank has none, as after a restart or for a copy, a new one lives through the record first.
"""

import logging
import zlib
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, Protocol, TypeVar

import numpy as np

from pda.errors import RunError
from pda.io.clock import TimeSettings
from pda.io.quantity import Conversion
from pda.models.driving import Driver
from pda.models.estimation import Estimated, Values
from pda.numerics.arrays import Floats
from pda.parallel.communicator import Communicator
from pda.state.fields import Field
from pda.state.parameters import Parameter

log = logging.getLogger("pda")
RECORD = "live/"  # the start of the names of a record's arrays
#: In a model's identity, this stands for a file that may be there or not, and hold anything.
ANY_CONTENT = "an output"
_LEGS = RECORD + "legs"
# A leg's numbers: its times, whose forcing drove it, checksums of the row that it left and of the parameters that
# its instance was started with, and a hash of the whole record so far.
_START, _END, _DRIVEN_AS, _LEFT, _STARTED_WITH, _HISTORY = range(_WIDTH := 6)
Watching = Callable[[], AbstractContextManager[None]]
Time = TypeVar("Time", bound=TimeSettings)


class Instance(Protocol):
    """``state`` is what it shows now. After an error it is closed, and never used again."""

    state: Floats

    def advance(self, state: Floats, values: Values, start: float, end: float, forcing: Mapping[str, Any]) -> Floats:
        """Take this state and these parameters, go on to ``end``, and return the new ``state``."""

    def close(self) -> None: ...


class LiveModel(ABC):
    """A model that launches an instance for each member. It declares its fields and the rest as any model does."""

    #: The settings that an instance reads only when it starts.
    read_at_start: Collection[str]
    #: Whether an instance has hidden state, so that a new one must be told all that the old one was.
    replays: bool
    #: Whether an instance works out its first state from all its settings, as a steady state.
    settles: bool
    #: The series of forcing for which the user has given a factor.
    factored_forcing: frozenset[str]

    @abstractmethod
    def launch(self, values: Values) -> Instance:
        """An instance at the run's start, with these parameters in place of the given settings."""

    @abstractmethod
    def initial(self, rng: np.random.Generator, start: Floats | None = None) -> Floats:
        """A member about ``start``, by default what an instance with the given settings shows."""

    @abstractmethod
    def has_setting(self, name: str) -> bool: ...

    @abstractmethod
    def setting(self, name: str) -> Any:
        """A setting's own value, as a number if it is the same everywhere; None if it has no one value."""

    @abstractmethod
    def setting_names(self) -> list[str]: ...

    @abstractmethod
    def home_of(self, name: str) -> Field | None:
        """A field with the grid and the units of a setting."""

    @abstractmethod
    def adopt_prior(self, name: str, prior: Parameter) -> Conversion:
        """How a parameter's values become those of its setting. A prior that does not suit the setting is refused."""

    @abstractmethod
    def adopt_forcing(self, series: Mapping[str, Any]) -> None:
        """Learn the units of the forcing, or refuse them."""

    @abstractmethod
    def tell(self) -> None:
        """Log what is converted, masked or assumed. One rank calls it."""

    @abstractmethod
    def adopt_time(self, time: Time) -> Time:
        """[time], with the start and the unit of the simulator's clock."""

    @abstractmethod
    def check_times(self, times: Floats, row_size: int, dated: bool) -> None:
        """Refuse a run that stops at these times, with rows of this size, if the simulator cannot follow it."""

    @abstractmethod
    def close(self) -> None: ...


@dataclass(frozen=True)
class Past:
    """One member's row of a record whose last leg is still to be run."""

    record: Mapping[str, Floats]
    row: int

    @property
    def legs(self) -> Floats:
        return self.record[_LEGS][self.row].reshape(-1, _WIDTH)

    @property
    def history(self) -> float:
        return float(self.legs[-2, _HISTORY]) if len(self.legs) > 1 else 0.0


class Instances:
    """This rank's instances of a live model. ``conversions`` lead from the parameters to its settings."""

    def __init__(
        self, model: LiveModel, estimated: Estimated, size: int, conversions: Mapping[str, Conversion]
    ) -> None:
        self._model, self._estimated, self._size, self._conversions = model, estimated, size, conversions
        self.read_at_start = [name for name in estimated.priors if name in model.read_at_start]
        self._idle: dict[tuple[float, int], list[Instance]] = defaultdict(list)
        self._has_warned = False

    def _values(self, row: Floats) -> Values:
        return {name: self._conversions[name].values(value) for name, value in self._estimated.values(row).items()}

    def _started_with(self, row: Floats) -> int:
        slices = self._estimated.layout.slices
        return zlib.crc32(b"".join(row[slices[name]].tobytes() for name in self.read_at_start))

    def first_state(self, row: Floats) -> Floats | None:
        """What a member's own instance shows at its start, if its parameters may change that."""
        if not (self._estimated.priors if self._model.settles else self.read_at_start):
            return None
        try:
            instance = self._model.launch(self._values(row))
        except RunError:
            return None  # it will fail again in the first forecast, where a member can be replaced
        if len(self.read_at_start) == len(self._estimated.priors):
            self._idle[0.0, self._started_with(row)].append(instance)
        else:  # no other member may get it
            instance.close()
        return instance.state

    def begin(self, record: dict[str, Floats], rows: Floats, comm: Communicator) -> list[Past]:
        """Collective: add a leg to the members' record, and end the instances that none of them needs."""
        legs = record.get(_LEGS, np.empty((len(rows), 0)))
        count = legs.shape[1] // _WIDTH
        last = legs[:, -_WIDTH:] if count else np.zeros((len(rows), _WIDTH))
        moved = not count or any(_checksum(row) != left for row, left in zip(rows, last[:, _LEFT], strict=True))
        if self._model.replays and comm.anyone(moved):
            record[_given(count)] = rows.copy()
        record[_LEGS] = np.hstack([legs, np.zeros((len(rows), _WIDTH))])
        needed = Counter(zip(last[:, _HISTORY].tolist(), map(self._started_with, rows), strict=True))
        self._keep(needed)
        return [Past(record, row) for row in range(len(rows))]

    def catch_up(self, row: Floats, past: Past, driver: Driver, watching: Watching = nullcontext) -> list[Instance]:
        """The instances, one at least, that have lived a member's record. A time limit is ``watching`` each leg."""
        idle = self._idle[past.history, self._started_with(row)]
        if not idle:
            idle.append(self._replayed(past, row, driver, watching))
        return idle

    def advance(self, row: Floats, past: Past, member: int, start: float, end: float, driver: Driver) -> None:
        """Run the last leg of a member's record, on its row in place."""
        legs, values, started_with = past.legs, self._values(row), self._started_with(row)
        instance, history = self.catch_up(row, past, driver).pop(), past.history
        given = _checksum(row)
        row[: self._size] = instance.advance(row[: self._size], values, start, end, driver.of_member(member))
        legs[-1] = start, end, member, _checksum(row), started_with, history
        digest = blake2b(legs[-1].tobytes() + given.to_bytes(4), digest_size=6).digest()
        legs[-1, _HISTORY] = history = float(int.from_bytes(digest) + 1)
        self._idle[history, started_with].append(instance)

    def _replayed(self, past: Past, now: Floats, driver: Driver, watching: Watching) -> Instance:
        """A new instance, that has lived all legs but the last. What it reads only at its start is as it is now."""
        first = self._values(past.record[_given(0)][past.row] if _given(0) in past.record else now)
        with watching():
            instance = self._model.launch(
                first | {n: v for n, v in self._values(now).items() if n in self.read_at_start}
            )
        row, legs = now.copy(), past.legs[:-1]
        row[: self._size] = instance.state
        for number, leg in enumerate(legs):
            if (given := past.record.get(_given(number))) is not None:
                row = given[past.row].copy()
            values, forcing = self._values(row), driver.of_member(int(leg[_DRIVEN_AS]))
            with watching():
                row[: self._size] = instance.advance(row[: self._size], values, leg[_START], leg[_END], forcing)
        comparable = self._model.replays and len(legs) and legs[-1, _STARTED_WITH] == self._started_with(now)
        if comparable and _checksum(row) != legs[-1, _LEFT] and not self._has_warned:
            self._has_warned = True
            log.warning(
                "The simulator was told the same as before and gave other values, so the hidden state of a copied or "
                "restarted member is not quite what it was. Seed its random numbers, and leave its files unchanged."
            )
        return instance

    def _keep(self, needed: Counter[tuple[float, int]]) -> None:
        for key in list(self._idle):
            while len(self._idle[key]) > needed[key]:
                self._idle[key].pop().close()
            if not self._idle[key]:
                del self._idle[key]

    def close(self) -> None:
        self._keep(Counter())


def _given(leg: int) -> str:
    """The name of the rows that a leg began with. It has none if they were as the leg before left them."""
    return f"{RECORD}given {leg}"


def _checksum(row: Floats) -> int:
    return zlib.crc32(np.ascontiguousarray(row).data)
