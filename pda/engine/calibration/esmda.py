"""ES-MDA (Emerick and Reynolds 2013): fitting the initial members and parameters to a record.

Each of K iterations runs the members through the record, and then assimilates all its readings at once into the
initial members, with R multiplied by K. For a linear model that is the exact posterior.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pda.engine.analysis import analyse
from pda.engine.augmentation import PREDICTED, for_readings, from_first, to_first
from pda.engine.calibration import findings, record
from pda.engine.readings.sampling import Sampler
from pda.engine.setup import Setup
from pda.engine.unassimilated import unassimilated
from pda.filters.base import Step
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.parallel.ensemble import Ensemble

_START = "calibration/start"


def calibrate(setup: Setup, ensemble: Ensemble, first: Step, sampler: Sampler, iteration: int) -> None:
    """One iteration, which updates the initial ensemble in place. It stands for its share of the record's time."""
    step = first.stage(f"calibration {iteration}")
    running, found, last = ensemble.like(ensemble.local.copy()), [], step.end
    running.attached[_START] = ensemble.local  # a member that fails is replaced with its whole past
    for cycle, (_, compare) in enumerate(unassimilated(setup, running, step, range(setup.fitted_cycles), sampler)):
        if len((compared := compare()).used):
            found.append(batch := compared.whole)
            predicted = batch.errors.whiten(compared.gaussian.local[:, compared.columns])
            running.attached[f"{PREDICTED}/{len(found)}"] = to_first(predicted, ensemble.within)
            last = float(setup.source.times[cycle])
    if not found:
        return
    ensemble.weights = running.weights
    ensemble.attached[PREDICTED] = np.hstack([running.attached.pop(f"{PREDICTED}/{n + 1}") for n in range(len(found))])
    augmentation = {PREDICTED: (for_readings("readings_", sum(map(len, found)), ensemble.within),)}
    whole = list(_record(found, ensemble, setup.observer.batch_size))
    batches = [batch.tempered(1 / setup.calibrations) for batch in whole]
    values = np.concatenate([batch.values for batch in whole])
    misses = from_first(ensemble.attached[PREDICTED], len(values), ensemble.within) - values
    misses = np.ascontiguousarray(misses)  # the order of a sum follows the layout, which differs with the ranks
    misfits = ensemble.alongside(np.sqrt(np.mean(misses**2, axis=1, keepdims=True))).gather()[:, 0]
    record.add(setup, ensemble, step.memory, iteration, misfits)
    step = replace(step, elapsed=(last - first.end) / setup.calibrations)
    (method := setup.filter.for_calibration()).start(ensemble, step.stage("start"))
    analyse(method, ensemble, batches, step, setup.simulator.constrain, augmentation)
    del ensemble.attached[PREDICTED]
    if iteration + 1 == setup.calibrations:
        record.add(setup, ensemble, step.memory, iteration + 1)
        findings.warn_of_unlocalized(setup, ensemble, len(values), step)


def _record(found: list[Batch], ensemble: Ensemble, batch_size: int | None) -> Iterator[Batch]:
    """All cycles' readings, whitened, and predicted by the columns that augment the state."""
    values = np.concatenate([batch.errors.whiten(batch.values) for batch in found])
    positions = np.concatenate([batch.positions for batch in found])
    heights = None if found[0].heights is None else np.concatenate([batch.heights for batch in found])
    kinds, size = np.concatenate([batch.kinds for batch in found]), batch_size or len(values)
    for cut in (slice(first, first + size) for first in range(0, len(values), size)):
        count = len(values[cut])

        def observe(states: Floats, cut: slice = cut, count: int = count) -> Floats:
            return from_first(states[:, ensemble.width :][:, cut].copy(), count, ensemble.within)

        places: dict[str, Any] = {"heights": None if heights is None else heights[cut], "kinds": kinds[cut]}
        errors, names = Diagonal(np.ones(count)), found[0].kind_names
        yield Batch(values[cut], errors, observe, positions[cut], kind_names=names, **places)
