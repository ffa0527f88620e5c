"""An analysis as a value, so that it can share one pass over the ensemble with inflation and rotation."""

from abc import abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from pda.filters.base import Filter, Problem, Step
from pda.filters.inflation import Reach
from pda.filters.localization import Localization
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import BlockFunction
from pda.parallel.places import InPlace

if TYPE_CHECKING:
    from pda.filters.localization.neighbourhood import Neighbourhood

Update: TypeAlias = BlockFunction | tuple[Floats, Floats | None] | None
"""What ``map_places`` or ``add_combination`` takes; None if nothing is left to do."""

Method = TypeVar("Method", bound=Filter)


class Inflatable(InPlace):
    """An update that can make an inflation a part of its own work on some blocks."""

    @abstractmethod
    def inflated(self, factor: float, reach: Reach, otherwise: BlockFunction) -> BlockFunction:
        """This update, and then an inflation where ``reach`` is above 0. ``otherwise`` does both to other blocks."""


def apply(update: Update, ensemble: Ensemble) -> None:
    if callable(update):
        ensemble.map_places(update)
    elif update is not None:
        ensemble.add_combination(*update)


def one_pass(
    update: Callable[[Method, Ensemble, Batch, Step], Update],
) -> Callable[[Method, Ensemble, Batch, Step], None]:
    """Decorates an ``analyse`` that returns its update. Callers see one that works in place, as any other does."""

    @wraps(update)
    def analyse(method: Method, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        apply(update(method, ensemble, batch, step), ensemble)

    return analyse


def update_of(method: Filter, ensemble: Ensemble, batch: Batch, step: Step) -> Update:
    """Analyse, but return the update and leave it unapplied if the method is ``one_pass``."""
    analyse: Any = type(method).analyse
    return getattr(analyse, "__wrapped__", analyse)(method, ensemble, batch, step)


def gain_workspace(problem: Problem) -> float:
    """For a tapered gain every rank solves the whole sparse system; a reading is taken to have 100 neighbours."""
    count = problem.readings
    return 7 * problem.members * count + 8 * count * min(count, 100)


def nearby(localization: Localization | None, ensemble: Ensemble, batch: Batch, step: Step) -> "Neighbourhood | None":
    """Which readings reach which values; None where the analysis is a global one."""
    if localization is None:
        return None
    near = localization.neighbourhood(ensemble.layout, batch)
    near.warn(ensemble, step)
    return near if near.localizes else None
