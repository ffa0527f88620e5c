"""What a type checker asks of a user's model. ``description`` reads the same methods, and the optional ones, in a run.

A tail of ``*more: Any, **named: Any`` lets a method have further arguments, such as ``forcing``.
"""

from typing import Any, Protocol, TypeAlias, runtime_checkable

from numpy.random import Generator
from numpy.typing import ArrayLike

from pda.numerics.arrays import Floats


class _Initial(Protocol):
    def initial(self, rng: Generator, /) -> ArrayLike:
        """One member's state at the start."""


class _InitialBatch(Protocol):
    def initial_batch(self, rngs: Any, /) -> ArrayLike:
        """The states of ``len(rngs)`` members at the start, as rows."""


class _Advance(Protocol):
    def advance(self, state: Floats, t0: float, t1: float, rng: Generator, /, *more: Any, **named: Any) -> ArrayLike:
        """The state at ``t1``."""


class _AdvanceBatch(Protocol):
    def advance_batch(self, states: Floats, t0: float, t1: float, rngs: Any, /, *more: Any, **named: Any) -> ArrayLike:
        """The states at ``t1``, as rows."""


@runtime_checkable
class HasInitialAndAdvance(_Initial, _Advance, Protocol): ...


@runtime_checkable
class HasInitialAndAdvanceBatch(_Initial, _AdvanceBatch, Protocol): ...


@runtime_checkable
class HasInitialBatchAndAdvance(_InitialBatch, _Advance, Protocol): ...


@runtime_checkable
class HasInitialBatchAndAdvanceBatch(_InitialBatch, _AdvanceBatch, Protocol): ...


@runtime_checkable
class HasForward(Protocol):
    def forward(self, rng: Generator, /) -> ArrayLike:
        """The fields of a model with no time."""


#: A user's model has ``initial`` and ``advance``, each for one member or for a batch; or, with no time, ``forward``.
Model: TypeAlias = (
    HasInitialAndAdvance
    | HasInitialAndAdvanceBatch
    | HasInitialBatchAndAdvance
    | HasInitialBatchAndAdvanceBatch
    | HasForward
)
