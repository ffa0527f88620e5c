"""Choosing settings by how well they forecast readings, with a score from readings that had no say in the choice."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from pda.config.build import Configured
from pda.config.document import Document
from pda.engine.loop import Control
from pda.errors import InputError, RunError
from pda.numerics.arrays import Floats
from pda.observations.readings import Fate
from pda.parallel.communicator import Communicator, describe
from pda.report.outcome import Result
from pda.workflows.compare import Case, check, deal, plan
from pda.workflows.run import prepared, run_in_memory

_LEAN = {"output.fields": [], "output.free_run": False, "output.readings": True, "forecast": None}
_FEWEST_STATIONS, _FEWEST_CYCLES = 3, 10
_PARTS = (0.1, 0.7)  # of the cycles: the filter settles in the first part, the second chooses, and the last scores
_FIXED = ("observations.withhold", "observations.file", "time.", "twin.")


@dataclass(frozen=True)
class Tuning:
    """``choosing`` has each case's score on the data that chose, or infinity if a run of it failed.

    ``score`` is of the choice and ``as_given`` of the experiment as it stands, on data that did not choose.
    """

    cases: list[dict[str, Any]]
    choosing: list[float]
    by: str
    score: float
    as_given: float

    @property
    def winner(self) -> dict[str, Any]:
        return self.cases[int(np.argmin(self.choosing))]


def usual_choices(setup: Configured) -> dict[str, list[Any]]:
    """What is tried where the user names nothing."""
    varied = {f"filter.{key}": values for key, values in setup.filter.usual_choices().items()}
    if not varied:
        raise InputError(f"{setup.filter_name} has no setting that is usually tuned. Name some with --vary KEY=A,B.")
    return varied


def tune(
    document: Document,
    varied: dict[str, list[Any]],
    by: str | None,
    folds: int,
    seeds: int,
    world: Communicator,
    on_start: Callable[[int, int], None],
) -> Tuning:
    """Collective. ``by`` is "stations", "time", or None for the first if there are enough of them."""
    for key in (key for key in varied if key.startswith(_FIXED)):
        raise InputError("it changes the readings that are scored, so it cannot be tuned.", key)
    with prepared(document := document.overriding(_LEAN), world) as setup:
        varied, first_seed = varied or usual_choices(setup), setup.seed
        withheld, groups = setup.settings.observations.withhold, _left_out(setup, by, folds)
    cases = [*plan(document, varied, seeds * len(groups)), Case({}, document)]
    check(cases, None, world)
    jobs = list(product(cases, groups, range(first_seed, first_seed + seeds)))

    def run(number: int, group: Communicator) -> Floats | str:
        case, stations, seed = jobs[number]
        on_start(number, len(jobs))
        changes = {"seed": seed, **({"observations.withhold": [*withheld, *stations]} if stations else {})}
        try:
            with prepared(case.document.overriding(changes), group) as own:
                return _sums(run_in_memory(own, Control()), own, stations)
        except Exception as error:
            return describe(error).splitlines()[-1]

    outcomes = deal(run, len(jobs), cases[0], world)
    failed = np.array([[np.inf, 1.0]] * 2)
    sums = np.reshape(
        [failed if isinstance(each, str) else each for each in outcomes], (len(cases), len(groups), seeds, 2, 2)
    )
    found = _judged(sums.sum(axis=2), [case.settings for case in cases[:-1]])
    if not np.isfinite(min(found.choosing)):
        causes = [each for each in outcomes if isinstance(each, str)] or ["no reading was left to score"]
        raise RunError(f"every setting failed in some run. The first cause: {causes[0]}")
    return found


def _left_out(setup: Configured, by: str | None, folds: int) -> list[list[str]]:
    """The stations to withhold in each of a case's runs; none, in one run, to tune on time."""
    readings = setup.source.latest()
    names = [readings.stations[code] for code in np.unique(readings.station[readings.fate == Fate.USED]) if code >= 0]
    if by == "stations" or (by is None and len(names) >= _FEWEST_STATIONS):
        if len(names) < 2:
            raise InputError(f"--by stations needs 2 stations that are assimilated, not {len(names)}. Use --by time.")
        return [names[first::folds] for first in range(min(folds, len(names)))]
    if setup.calibrations:
        raise InputError("it fits the readings that would choose, so it can only be tuned by stations.", "calibration")
    if (cycles := setup.source.with_readings) < _FEWEST_CYCLES:
        raise InputError(f"tuning on later data needs readings at {_FEWEST_CYCLES} times or more, not {cycles}.")
    return [[]]


def _sums(result: Result, setup: Configured, stations: Sequence[str]) -> Floats:
    """The sum and the count of the readings' scores: for the choice, and for the later readings that score it."""

    def column(name: str) -> Floats:
        return result[f"observations/{name}"]

    value, variable, place = column("value"), column("variable"), column("cycle") / setup.source.with_readings
    if stations:
        codes = [setup.source.names.stations.index(name) for name in stations]
        rows = (column("fate") == Fate.WITHHELD) & np.isin(column("station"), codes)
        parts = [rows, rows]
    else:
        rows = np.isin(column("fate"), (Fate.USED, Fate.FAR_FROM_FORECAST))  # a lost filter rejects good readings
        parts = [rows & (_PARTS[0] <= place) & (place < _PARTS[1]), rows & (place >= _PARTS[1])]
    errors, measured = column("error"), np.isfinite(column("forecast_mean"))
    with suppress(KeyError):
        errors = np.where(np.isnan(column("learnt_error")), errors, column("learnt_error"))
    with suppress(KeyError):
        measured &= column("censored") == 0
    scores = _crps(value - column("forecast_mean"), np.hypot(column("forecast_spread"), errors))
    if len(kinds := np.unique(variable[measured])) > 1:
        for kind in kinds:
            scores[variable == kind] /= value[measured & (variable == kind)].std() or 1.0
    return np.array([[scores[part & measured].sum(), np.count_nonzero(part & measured)] for part in parts])


def _crps(misses: Floats, spreads: Floats) -> Floats:
    """Of a Gaussian forecast of the reading."""
    from scipy.special import erf

    ratio = misses / spreads
    return misses * erf(ratio / np.sqrt(2)) + spreads * (np.sqrt(2) * np.exp(-(ratio**2) / 2) - 1) / np.sqrt(np.pi)


def _judged(sums: Floats, cases: list[dict[str, Any]]) -> Tuning:
    """``sums`` is (cases and the experiment as given, folds, choosing or scoring, sum or count)."""

    def mean(some: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(some[..., 0].sum(axis=-1) / some[..., 1].sum(axis=-1), nan=np.inf, posinf=np.inf)

    tried, folds = sums[:-1], sums.shape[1]
    others = [np.delete(tried, fold, axis=1) for fold in range(folds)] if folds > 1 else [tried]
    chosen = [int(np.argmin(mean(rest[:, :, 0]))) for rest in others]
    score = mean(tried[chosen, np.arange(folds), 1])
    by = "stations" if folds > 1 else "time"
    return Tuning(cases, mean(tried[:, :, 0]).tolist(), by, float(score), float(mean(sums[-1, :, 1])))
