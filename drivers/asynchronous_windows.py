"""Lorenz-96, read at every step and analysed at every fourth, with and without observations.asynchronous.

Each way gets the inflation that is best for it on other seeds. Errors are medians of 20 seeds. A run has lost the
truth if its error is above the readings'.
"""

from itertools import product
from typing import Any

from common import Study

# isort: split
import numpy as np

import pda

STEP, BURN_IN, ERROR = 0.05, 10.0, 1.0
WAYS: dict[str, dict[str, Any]] = {
    "every step": {},
    "asynchronous": {"window": 4 * STEP, "asynchronous": True},
    "window": {"window": 4 * STEP},
}
INFLATIONS = {"every step": (1.02, 1.04), "asynchronous": (1.05, 1.1, 1.2), "window": (1.2, 1.5, 2.0)}


def error(study: Study, way: str, inflation: float, seed: int) -> float:
    """The analysis RMSE at every fourth step."""
    experiment = {
        "seed": seed,
        "model": {"name": "lorenz96"},
        "ensemble": {"size": 40},
        "time": {"end": 14.0 if study.quick else 60.0},
        "twin": {"every": STEP, "error": ERROR},
        "observations": WAYS[way],
        "filter": {"inflation": inflation},
        "output": {"fields": [], "readings": False},
    }
    result = pda.run_experiment(experiment, comm=study.alone)
    shared = (np.rint(result["time"] / STEP) % 4 == 0) & (result["time"] > BURN_IN)
    return float(result["diagnostics/analysis_rmse"][shared].mean())


def main() -> None:
    study, found = Study(__doc__), {}
    seeds = study.seeds()
    for way, choices in INFLATIONS.items():
        trials = [(way, *trial) for trial in product(choices, (seeds.stop + 10, seeds.stop + 11)[: len(seeds)])]
        errors = np.reshape(study.map(lambda trial: error(study, *trial), trials), (len(choices), -1))
        best = choices[int(errors.max(axis=1).argmin())]
        runs = study.map(lambda trial: error(study, *trial), [(way, best, seed) for seed in seeds])
        found[way] = {"inflation": best, "rmse": float(np.median(runs)), "worst": max(runs)}
        found[way]["lost"] = float(np.mean(np.greater(runs, ERROR)))
    study.table(
        "Analysis error",
        ["", "inflation", "median", "worst seed", "share lost"],
        [[way, *own.values()] for way, own in found.items()],
    )
    figure, axes = study.subplots(size=(5, 3))
    axes.bar(list(found), [own["rmse"] for own in found.values()])
    axes.set_ylabel("analysis RMSE")
    study.save_figure(figure, "errors")
    study.save(found)


if __name__ == "__main__":
    main()
