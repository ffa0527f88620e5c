"""From a cycle's readings to the batches that a filter assimilates."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import blake2b
from operator import is_
from typing import Any

import numpy as np

from pda.engine.simulator import Simulator, checked
from pda.errors import InputError, suggest
from pda.loading import load_object
from pda.numerics.arrays import Floats, Ints
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal, ErrorCovariance
from pda.observations.distributions import COUNTS
from pda.observations.operators import PointOperator, heights, kinds, positions
from pda.observations.quadrature import Terms
from pda.observations.readings import Readings
from pda.observations.settings import ObservationSettings
from pda.parallel.communicator import Communicator
from pda.state.distance import Distance
from pda.state.grids import Points

Elementwise = Callable[[Floats], Floats]

#: Each function of the observed values, and its derivative.
FUNCTIONS: dict[str, tuple[Elementwise, Elementwise]] = {
    "identity": (lambda u: u, np.ones_like),
    "square": (np.square, lambda u: 2 * u),
    "exp": (np.exp, np.exp),
}
_KEPT_SETS, _KEPT_READINGS = 64, 2_000_000  # how many sets of places keep their operators between cycles


@dataclass
class _Places:
    """What depends only on where some readings lie. See ``Batch``; ``observe`` is None where h is the model's own."""

    positions: Floats
    heights: Floats | None
    kinds: tuple[Ints, tuple[str, ...]]
    observe: Elementwise | None = None
    linearize: Callable[[Floats], Any] | None = None
    picked: Ints | None = None
    cache: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Sites(Points):
    wraps: tuple[float, ...] = ()
    measure: Any = None

    @property
    def periods(self) -> tuple[float, ...]:
        return self.wraps

    @property
    def distance(self) -> Distance:
        return self.measure


class Observer:
    """Unless ``for_filter``, its batches are only evaluated, and have no positions but for correlated errors."""

    def __init__(
        self, simulator: Simulator, settings: ObservationSettings, within: Communicator, for_filter: bool = True
    ) -> None:
        self._keeps_positions = for_filter or settings.correlation is not None
        self._simulator, self._settings, self._within = simulator, settings, within
        self.quality, self.batch_size, self.asynchronous = settings.quality, settings.batch_size, settings.asynchronous
        self.span_step = settings.span_step or simulator.description.time_step
        self._model_step = simulator.description.time_step or settings.span_step
        self._over_step = [field for field in simulator.observable.values() if field.over_step]
        self.has_steps = bool(self._over_step)
        self.distributions, self.is_correlated = settings.distributions, settings.correlation is not None
        self.is_gaussian = self.distributions.names == {"gaussian"}
        self.can_repeat = not simulator.keeps_members
        self._function, self._slope = _elementwise(settings.function)
        self._known: OrderedDict[bytes, _Places] = OrderedDict()
        self._last: tuple[tuple[Floats, ...], _Places] | None = None
        self._last_errors = Diagonal(np.empty(0))
        if settings.correlation and settings.batch_size:
            raise InputError(
                "batches must be independent, so it cannot be set beside observations.correlation.",
                "observations.batch_size",
            )

    def batch(self, readings: Readings, rows: Ints, correlated: bool = True) -> Batch:
        """Those ``rows`` of one cycle's readings."""
        picked = readings if len(rows) == len(readings) else readings[rows]
        places = self._places(picked)
        if picked.error is not self._last_errors.std:  # a twin's are the same in every cycle
            self._last_errors = Diagonal(picked.error)
        errors: ErrorCovariance = self._last_errors
        if correlated and self._settings.correlation:
            errors = self._settings.correlation.covariance(
                picked.error, rows, len(readings), places.positions, layout=self._simulator.own, heights=places.heights
            )
        return Batch(
            picked.value,
            errors,
            places.observe or (lambda states: self._function(self._simulator.observe(states, picked))),
            places.positions,
            places.linearize,
            picked,
            places.cache,
            places.picked is not None,
            places.heights,
            *places.kinds,
            places.picked,
            self._settings.relative_error or 0.0,
        )

    def terms(self, readings: Readings) -> Terms:
        """A field that is a sum over the model's step is that step's length times a mean."""
        terms = Terms.of(readings)
        if not (self._over_step and readings.has("span")):
            return terms
        codes, names = kinds(readings, self._simulator.own)
        for stepped in (each for each in self._over_step if each.name in names):
            rows = (codes == names.index(stepped.name)) & np.isfinite(readings.span)
            if self._model_step is not None:
                terms.steps[rows] = self._model_step
                terms.totals[rows] /= self._model_step if stepped.over_step == "sum" else 1
            elif rows.any():
                raise InputError(
                    f"{stepped.name!r} is a {stepped.over_step} over the model's step, whose length is not known. "
                    "Give the model an attribute time_step, or set this to it.",
                    "observations.span_step",
                )
        return terms

    def bounds(self, readings: Readings) -> Floats:
        """(m, 2): the least and the most that each reading's true value can be, as far as that is declared."""
        codes, names = kinds(readings, self._simulator.own)
        limits, function = np.tile([-np.inf, np.inf], (len(names) + 1, 1)), self._settings.function
        for code, name in enumerate(names) if function == "identity" and not self._simulator.observes else ():
            if read := self._simulator.observable.get(name):
                lower, upper = read.lower, read.upper
                limits[code] = -np.inf if lower is None else lower, np.inf if upper is None else upper
        if function in ("square", "exp"):
            limits[:, 0] = 0.0
        found = limits[codes] * self.terms(readings).totals[:, None] if readings.has("span") else limits[codes]
        if not self.is_gaussian:
            for chosen, least in ((COUNTS, 0.0), (("lognormal",), -self.distributions.log_offset)):
                rows = self.distributions.rows(readings, *chosen)
                found[rows, 0] = np.maximum(found[rows, 0], least)
        return found

    def sites(self, batch: Batch) -> Points | None:
        """The batch's places as a grid, on which distances are as in the model; None unless all have a place."""
        grids, heights = self._simulator.own.grids, batch.heights
        if not grids or np.isnan(batch.positions).any():
            return None
        like = max(grids, key=lambda grid: grid.ndim)
        z = None if heights is None or np.isnan(heights).any() else heights
        return _Sites(batch.positions, like.spherical, z, wraps=like.periods, measure=like.distance)

    def _places(self, readings: Readings) -> _Places:
        columns = (readings.index, readings.x, readings.y, readings.variable, *readings.given_places())
        if self._last is not None and all(map(is_, columns, self._last[0])):  # a twin's, in every cycle
            return self._last[1]
        key = blake2b(b"".join(column.tobytes() for column in columns)).digest()
        if (places := self._known.get(key)) is None:
            places = self._known[key] = self._located(readings)
            while len(self._known) > 2 and (
                len(self._known) > _KEPT_SETS or sum(len(p.positions) for p in self._known.values()) > _KEPT_READINGS
            ):
                self._known.popitem(last=False)
        self._known.move_to_end(key)
        self._last = (columns, places)
        return places

    def _located(self, readings: Readings) -> _Places:
        model, own, function, slope = self._simulator, self._simulator.own, self._function, self._slope
        operator = (
            None if model.observes else PointOperator(readings, own, model.observable, model.derive, self._within)
        )
        located = positions(readings, own) if self._keeps_positions else np.empty((len(readings), 0))
        places = _Places(located, heights(readings, own), kinds(readings, own))
        if operator is None:
            return places

        def linearize(state: Floats) -> Any:
            slopes = slope(operator(state[None]))[0]
            return operator.matrix(len(state)).multiply(slopes[:, None]).tocsr()

        is_identity = self._settings.function == "identity"
        places.observe = operator if is_identity else lambda states: function(operator(states))
        places.linearize = linearize if operator.is_linear else None
        places.picked = operator.picked if is_identity and self._within.size == 1 else None
        return places


def _elementwise(choice: Any) -> tuple[Elementwise, Elementwise]:
    """``observations.function`` on rows (k, m), and its derivative."""
    key = "observations.function"
    if isinstance(choice, str) and choice in FUNCTIONS:
        return FUNCTIONS[choice]
    own = load_object(choice, key) if isinstance(choice, str) and ":" in choice else choice
    if not callable(own):
        raise InputError(
            f'{choice!r} is neither "file.py:function" nor built in. {suggest(str(choice), FUNCTIONS)}', key
        )

    def function(rows: Floats) -> Floats:
        values = [checked(own(row.copy()), row.shape, "observation function") for row in rows]
        return np.array(values, dtype=float).reshape(rows.shape)

    def slope(rows: Floats) -> Floats:
        step = 1e-6 * np.maximum(np.abs(rows), 1e-3)
        return (function(rows + step) - function(rows - step)) / (2 * step)

    return function, slope
