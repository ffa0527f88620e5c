"""The estimate of mlef and venkf: the posterior's mode, about which the members' anomalies are taken.

With ``background = "mode"`` the model carries the mode forward. A run with noise in it would be a worse estimate
than the members' mean, so for a model with noise the mean stands in. An analysis centres the members on the new
mode, so inflation and the gradient penalty act on the two alike.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np

from pda.filters.base import Problem, Step
from pda.filters.estimate import ESTIMATE, FRESH, Reported, constrained, rewound, run_without_noise, spread_about
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble

Kind = Literal["mode", "mean"]
_OFFSET = "filter/estimate minus mean"


def workspace(problem: Problem) -> float:
    return (-(-problem.members // problem.groups) + 12) * problem.layout.size


def start(ensemble: Ensemble, step: Step) -> None:
    """The estimate is the members' mean, within the bounds."""
    step.memory[ESTIMATE] = constrained(ensemble.mean_and_spread()[0][None], ensemble, step)[0]


def forecast(kind: Kind, ensemble: Ensemble, step: Step, shrunk: float | None = None) -> None:
    """Advance the estimate and the members. Those make their run at ``shrunk`` times their distance from the mode."""
    step = rewound(ensemble, step) if kind == "mode" else step
    step.memory[FRESH] = np.ones(1)
    if step.end == step.start:
        return
    before = step.memory[ESTIMATE]
    after = run_without_noise(before, ensemble, step) if kind == "mode" else None
    if after is None or shrunk is None:
        step.model.advance(ensemble, step)
    else:
        for row in ensemble.local:  # one at a time, which needs no copy of the ensemble
            row[:] = before + shrunk * (row - before)
        constrained(ensemble.local, ensemble, step)
        step.model.advance(ensemble, step)
        for row in ensemble.local:
            row[:] = after + (row - after) / shrunk
    step.memory[ESTIMATE] = ensemble.mean_and_spread()[0] if after is None else after


@contextmanager
def carried(ensemble: Ensemble, step: Step) -> Iterator[None]:
    """Inside this block the estimate moves with the members' mean, and after it the two are one."""
    size, mean = len(step.memory[ESTIMATE]), ensemble.mean_and_spread()[0]
    step.memory[_OFFSET] = np.append(step.memory[ESTIMATE], mean[size:]) - mean  # further columns have their mean
    yield
    step.memory.pop(FRESH, None)
    start(ensemble, step)
    step.memory[ESTIMATE] = step.memory[ESTIMATE][:size]


def take(ensemble: Ensemble, step: Step) -> Floats:
    """The background of an analysis, which must leave the members centred on its mode."""
    return ensemble.mean_and_spread()[0] + step.memory.pop(_OFFSET, 0.0)


def reported(ensemble: Ensemble, step: Step) -> Ensemble:
    estimate = step.memory[ESTIMATE]
    mean, spread = spread_about(ensemble, estimate)
    if FRESH not in step.memory and np.array_equal(estimate, mean):  # as after an analysis
        return Reported(ensemble, estimate, spread)
    return Reported(ensemble.shifted(estimate - mean), estimate, spread)
