"""State augmentation: earlier states, and predictions made earlier, join the state in an analysis as further columns.

A filter that ``augments`` then updates them as it does the present state, localization included.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from pda.filters.base import Dynamics, Step
from pda.numerics.arrays import Floats, Ints
from pda.parallel.communicator import Communicator
from pda.parallel.ensemble import Ensemble
from pda.state.fields import Field, Layout
from pda.state.geometry import Geometry

Augmentation: TypeAlias = Mapping[str, tuple[Field, ...]]
"""Keys of ``ensemble.attached``, in the order in which they follow the state, each with the fields that it holds."""
Legs: TypeAlias = Callable[[Ensemble, Step], Iterable[Step]]
"""The legs of a forecast. Members that are advanced through each have that time's further columns attached."""

#: Columns that stand for the present state's readings, and are inflated with it. They come first.
PREDICTED = "calibration/predicted"


@contextmanager
def augmented(ensemble: Ensemble, augmentation: Augmentation) -> Iterator[Ensemble]:
    """The ensemble with those columns joined on. What is done to that goes back to both."""
    pieces = [ensemble.local, *(ensemble.attached.pop(key) for key in augmentation)]
    edges = np.cumsum([piece.shape[1] for piece in pieces]).tolist()
    joined = ensemble.like(np.hstack(pieces), _joined(ensemble.layout, sum(augmentation.values(), ())))
    del pieces
    joined.present, joined.attached = slice(0, edges[PREDICTED in augmentation]), ensemble.attached
    yield joined
    ensemble.local[...], ensemble.weights = joined.local[:, : edges[0]], joined.weights
    for key, first, last in zip(augmentation, edges, edges[1:], strict=False):
        ensemble.attached[key] = joined.local[:, first:last].copy()


class AugmentedModel:
    """The model of the augmented state, for a filter that runs its members again."""

    def __init__(self, model: Dynamics, layout: Layout, augmentation: Augmentation, legs: Legs | None) -> None:
        self._model, self._layout, self._augmentation, self._legs = model, layout, augmentation, legs
        self.derived, self.derive, self.constrain = model.derived, model.derive, model.constrain

    def advance(self, ensemble: Ensemble, step: Step, *, mend: bool = True, noise_of: Ints | None = None) -> None:
        """Columns that the forecast does not make, which come last, stay as they are."""
        members = ensemble.like(ensemble.local[:, : self._layout.size].copy(), self._layout)
        step = replace(step, model=self._model)
        for leg in self._legs(members, step) if self._legs else [step]:
            self._model.advance(members, leg, mend=mend, noise_of=noise_of)
        made = (members.attached[key] for key in self._augmentation if key in members.attached)
        rows = np.hstack([members.local, *made])
        ensemble.local[:, : rows.shape[1]] = rows

    def jacobian(self, state: Floats, start: float, end: float) -> None:
        return None


@lru_cache(maxsize=2)
def _joined(layout: Layout, fields: tuple[Field, ...]) -> Layout:
    """The same object for the same fields, so that localization keeps its search."""
    return Layout([*layout, *fields])


def for_readings(name: str, count: int, within: Communicator, grid: Geometry | None = None) -> Field:
    """A field with a value for each reading. Where a member spans ranks, the first holds all of it."""
    return Field(name, grid, count, part=(slice(0, count * within.is_root),) if within.size > 1 else None)


def to_first(rows: Floats, within: Communicator) -> Floats:
    """This rank's part of rows that all of a member's ranks have."""
    return rows if within.is_root else rows[:, :0]


def from_first(rows: Floats, count: int, within: Communicator) -> Floats:
    """The reverse of ``to_first``."""
    return within.add(rows if within.is_root else np.zeros((len(rows), count)))
