"""The particle filters on the Lorenz twins: the median analysis RMSE of 20 seeds, and the share of runs that are lost.

A run is lost if its RMSE is above the readings' error.
"""

from typing import Any

import numpy as np
from common import EXAMPLES, Study

import pda

# For each example: the readings' error, the ends of a run with 1000 scored cycles and of a quick one, and each filter's
# members and settings. No settings are the example's own.
TWINS: dict[str, tuple[float, tuple[float, float], dict[str, tuple[int, dict[str, Any] | None]]]] = {
    "lorenz63_sir": (
        2**0.5,
        (266.0, 66.0),
        {
            "sir": (800, None),
            "merging_pf": (800, {"name": "merging_pf"}),
            "kernel_mixture": (100, {"name": "kernel_mixture"}),
            "enkf_sis": (100, {"name": "enkf_sis"}),
        },
    ),
    "lorenz96_local_pf": (1.0, (70.0, 30.0), {"local_pf": (40, None), "sir": (40, {"name": "sir", "jitter": 1.0})}),
}


def errors(study: Study, example: str, overrides: dict[str, Any]) -> list[float]:
    def run(seed: int) -> float:
        result = pda.run_experiment(
            EXAMPLES / f"{example}.toml", overrides={**overrides, "seed": seed}, comm=study.alone
        )
        return result.summary["analysis_rmse"]

    return study.map(run, study.seeds())


def main() -> None:
    study, results = Study(__doc__), {}
    figure, axes = study.subplots(1, len(TWINS), size=(10, 4))
    for axis, (example, (limit, ends, filters)) in zip(axes, TWINS.items(), strict=True):
        model, rows, by_seed = example.partition("_")[0], {}, {}
        for name, (members, table) in filters.items():
            overrides = {"ensemble.size": members, "filter": table, "time.end": ends[study.quick]}
            runs = errors(study, example, {key: value for key, value in overrides.items() if value is not None})
            rows[name] = {"members": members, "rmse": np.median(runs), "lost": np.mean(np.greater(runs, limit))}
            by_seed[name] = runs
            axis.semilogy([f"{name}\nN = {members}"] * len(runs), runs, "o")
        study.table(model, ["filter", "members", "rmse", "lost"], [[name, *row.values()] for name, row in rows.items()])
        axis.set(title=model, ylabel="analysis RMSE of each seed", xmargin=0.3)
        results[model] = {name: {**row, "seeds": by_seed[name]} for name, row in rows.items()}
    study.save_figure(figure, "particle_twins")
    study.save(results)


if __name__ == "__main__":
    main()
