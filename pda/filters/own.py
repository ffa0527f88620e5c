"""A user's filter: any class with ``transform(predicted, innovation, rng)``. docs/how-to/own-filter.md describes it."""

import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import PrivateAttr

from pda.abilities import Abilities
from pda.errors import InputError, RunError, suggest
from pda.filters.base import Problem, Step
from pda.filters.influence import Gain, in_reach, joined_misfits
from pda.filters.kalman.base import KalmanFilter
from pda.filters.kalman.parts.update import Update, nearby
from pda.filters.localization import Localization
from pda.filters.own_calls import CALL, Calls
from pda.loading import load_object, one_line
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import Columns, MemberMatrix, centre
from pda.settings import validate

if TYPE_CHECKING:
    from pda.filters.localization.neighbourhood import Neighbourhood

_MOST_NUDGED = 1000  # readings with no localization, each of which takes two calls with all of them


class OwnFilter(KalmanFilter):
    """members ← mean + T anomalies, with the user's T: for the whole state, or for each local domain.

    Every call in one analysis gets the same random numbers, so a random T can change smoothly from place to place.
    """

    declared = Abilities(members_only=True, calibrates=True, augments=True, is_kalman=True, reports_gain=True)

    localization: Localization | None = None
    """With it, the transform is found for each [local domain](docs/reference/localization.md)."""

    _method: Any = PrivateAttr()
    _name: str = PrivateAttr()
    _arguments: dict[str, Any] = PrivateAttr()

    def describe(self) -> dict[str, Any]:
        return {"name": self._name, **super().describe(), **self._arguments}

    def workspace(self, problem: Problem) -> float:
        return problem.members * (3 * problem.readings + 8 * problem.members) + super().workspace(problem)

    def _analyses(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> Update:
        is_affordable = self.localization or sum(map(len, batches)) <= _MOST_NUDGED
        if step.gains is not None and is_affordable and not self.regularization:
            calls = Calls(self._name, self._method.transform, step)
            step.gains.append(_nudged_gain(ensemble, batches, self.localization, calls))
        return super()._analyses(ensemble, batches, step)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        if not ensemble.equally_weighted:
            raise InputError(
                f"{self._name} cannot take members of unequal weights: {CALL} is not told of them. Resample the "
                "members, or use etkf or letkf."
            )
        misfits, calls = batch.misfits(ensemble), Calls(self._name, self._method.transform, step)
        if near := nearby(self.localization, ensemble, batch, step):
            _analyse_locally(ensemble, misfits, near, calls)
        else:
            mean, predicted = centre(misfits.gather(), ensemble.weights)
            ensemble.add_combination(ensemble.ranks.world.on_root(lambda: calls.change(predicted, -mean)))


def _nudged_gain(ensemble: Ensemble, batches: Sequence[Batch], localization: Localization | None, calls: Calls) -> Gain:
    """Collective: how far each reading's analysis moves between its value less half an error, and plus half.

    That asks nothing of the spread that T leaves, which need not be the posterior's. The step is long, so that a T
    which resamples has a slope too.
    """
    batch, misfits = joined_misfits(ensemble, batches)
    (mean, predicted), errors = centre(misfits, ensemble.weights), batch.errors
    own = np.array([errors.colour(row) for row in predicted]) / errors.std
    near, influence = in_reach(localization, ensemble, batch), np.zeros(len(batch))
    tapers = near.between_readings.T.tocsr() if near else None
    with ensemble.ranks.world.together():
        for reading in range(ensemble.comm.rank, len(batch), ensemble.comm.size):
            if tapers is None:
                rows, roots = np.arange(len(batch)), np.ones(len(batch))
                nudge = errors.whiten(errors.std * (rows == reading))
            else:
                entries = slice(*tapers.indptr[reading : reading + 2])
                rows, roots = tapers.indices[entries], np.sqrt(tapers.data[entries])
                nudge = 1.0 * (rows == reading)
            if len(rows):
                seen = predicted.take(rows, axis=1)
                more, less = (calls.change(seen * roots, (by * nudge - mean[rows]) * roots) for by in (0.5, -0.5))
                influence[reading] = (more - less).mean(axis=0) @ own[:, reading]
    return Gain(ensemble.comm.add(influence), localization if near else None)


def _analyse_locally(ensemble: Ensemble, misfits: MemberMatrix, near: "Neighbourhood", calls: Calls) -> None:
    from pda.numerics.regression import by_reading

    wanted, fetched = near.fetch(ensemble, misfits, unplaced=True)
    table, row_of = by_reading(fetched, ensemble.weights, ensemble.weights), np.empty(misfits.width, dtype=int)
    row_of[wanted] = np.arange(len(wanted))
    failures: list[Exception] = []

    def update(block: Floats, columns: Columns) -> Floats:
        try:
            for tiles in () if failures else near.block(columns).tiles:
                calls.in_tiles(block, tiles, table, row_of)
            for domain in () if failures else near.unplaced_domains(columns):
                rows, values = table[row_of[domain.readings]], block[:, domain.values]
                change = calls.change(np.ascontiguousarray(rows[:, :-2].T), -rows[:, -2])
                block[:, domain.values] += change @ (values - values[0])
        except (InputError, RunError) as error:  # the other ranks wait for this block
            failures.append(error)
        return block

    ensemble.map_places(update)
    with ensemble.ranks.world.together():
        if failures:
            raise failures[0]


def build_own(given: Any, settings: Mapping[str, Any], where: str) -> OwnFilter:
    """From "file.py:Class", "package.module:Class", a class or an instance. Keys that pda lacks are the class's."""
    key = f"{where}.name"
    found = load_object(given, key) if isinstance(given, str) else given
    kind = found if isinstance(found, type) else type(found)
    name = given if isinstance(given, str) else f"{kind.__module__}:{kind.__qualname__}"
    if not callable(getattr(found, "transform", None)):
        raise InputError(f"{name} is no filter: it should be a class with the method {CALL}.", key)
    own = validate(OwnFilter, {k: v for k, v in settings.items() if k in OwnFilter.model_fields}, where)
    own._name, own._arguments = name, {k: v for k, v in settings.items() if k not in OwnFilter.model_fields}
    if isinstance(found, type):
        own._method = _constructed(found, name, own._arguments, where)
    else:
        own._method = found
        for stray in own._arguments:
            hint = suggest(stray, OwnFilter.model_fields)
            raise InputError(f"unknown key; an instance is already made, so it takes none. {hint}", f"{where}.{stray}")
    try:
        inspect.signature(own._method.transform).bind(None, None, None)
    except TypeError:
        raise InputError(f"{name} needs the method as transform(self, predicted, innovation, rng).", key) from None
    except ValueError:
        pass  # a compiled method has no signature
    return own


def own_keys(given: Any) -> set[str] | None:
    """pda's keys and the constructor's; None if it takes any, or cannot be found."""
    try:
        found = load_object(given, "filter.name") if isinstance(given, str) else given
    except InputError:
        return None
    named, takes_any = _parameters(found) if isinstance(found, type) else ({}, False)
    return None if takes_any else {*named, *OwnFilter.model_fields}


def _parameters(kind: type) -> tuple[dict[str, inspect.Parameter], bool]:
    """Those that the constructor names, and whether it takes other keywords too."""
    try:
        found = inspect.signature(kind).parameters.values()
    except ValueError:  # a compiled class
        return {}, True
    named = {each.name: each for each in found if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)}
    return named, any(each.kind is each.VAR_KEYWORD for each in found)


def _constructed(kind: type, name: str, arguments: Mapping[str, Any], where: str) -> Any:
    named, takes_any = _parameters(kind)
    if not takes_any:
        for key in (key for key in arguments if key not in named):
            hint = suggest(key, {*named, *OwnFilter.model_fields})
            raise InputError(f"unknown key, for pda and for the constructor of {name}. {hint}", f"{where}.{key}")
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in arguments:
            remedy = "pda takes that key itself; rename the argument" if key in OwnFilter.model_fields else "add it"
            raise InputError(f"the constructor of {name} requires this key; {remedy}.", f"{where}.{key}")
    try:
        return kind(**arguments)
    except Exception as error:
        raise InputError(f"{name} refuses its settings: {one_line(error)}", where) from None
