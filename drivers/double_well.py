"""Ensemble filters against the exact Bayesian filter, on the double well of Mandel and Beezley, section 3.4.3.

The six readings are the paper's. It gives no κ and no start: here the start is N(1, 0.1) at t = 0. A run's error
is the RMS distance of its six analysis means from the optimal filter's.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from common import Floats, Study

import pda

TIMES, VALUES, ERROR = (1, 2, 3, 4, 5, 6), (1.2, 1.3, -0.1, -0.6, -1.4, -1.2), 0.1**0.5
KAPPA, MEMBERS = 0.7, 100
FILTERS: dict[str, dict[str, Any]] = {
    **{name: {"name": name} for name in ("enkf", "sis", "sir", "merging_pf", "kernel_mixture", "enkf_sis")},
    "enkf_sis_gaussian_tails": {"name": "enkf_sis", "density_ratio": "gaussian_tails"},
}


def means(study: Study, readings: Path, method: str, kappa: float, members: int, seeds: int) -> Floats:
    """(seeds, times)"""
    experiment: dict[str, Any] = {
        "model": {"name": "double_well", "kappa": kappa},
        "ensemble": {"size": members},
        "observations": {"file": str(readings), "error": ERROR},
        "filter": FILTERS[method],
    }

    def run(seed: int) -> Floats:
        return pda.run_experiment({**experiment, "seed": seed}, comm=study.alone)["analysis/state_mean"].ravel()

    return np.array(study.map(run, range(study.seed, study.seed + seeds)))


def error(found: Floats, exact: Floats) -> float:
    return float(np.sqrt(np.mean((found - exact) ** 2, axis=1)).mean())


def draw(study: Study, found: dict[str, Floats], exact: Any, by_size: dict[int, float]) -> None:
    figure, (paths, sizes) = study.subplots(1, 2, size=(12, 4.5))
    paths.errorbar(TIMES, exact.mean, exact.spread, color="k", linewidth=2.5, label="optimal, with its spread")
    for name in ("enkf", "sis", "enkf_sis"):
        low, middle, high = np.percentile(found[name], [10, 50, 90], axis=0)
        paths.fill_between(TIMES, low, high, color=paths.plot(TIMES, middle, label=name)[0].get_color(), alpha=0.15)
    paths.plot(TIMES, VALUES, "rx", label="readings")
    paths.set(xlabel="time", ylabel="mean of u", title=f"κ = {KAPPA}, N = {MEMBERS}: median, and 10–90% of seeds")
    paths.legend()
    sizes.loglog(list(by_size), list(by_size.values()), "o-")
    sizes.set(xlabel="members", ylabel="RMS distance from the optimal filter", title="sir")
    study.save_figure(figure, "double_well")


def main(study: Study, readings: Path) -> None:
    readings.write_text("time,index,value\n" + "".join(f"{t},0,{v}\n" for t, v in zip(TIMES, VALUES, strict=True)))
    seeds, kappas = (12, (KAPPA, 1.0)) if study.quick else (100, (0.5, KAPPA, 1.0, 1.5))
    exact = {kappa: pda.optimal_filter(TIMES, VALUES, ERROR, kappa=kappa) for kappa in kappas}
    found = {k: {name: means(study, readings, name, k, MEMBERS, seeds) for name in FILTERS} for k in kappas}
    errors = {k: {name: error(runs, exact[k].mean) for name, runs in found[k].items()} for k in kappas}
    study.table(
        f"RMS distance from the optimal filter, N = {MEMBERS}, mean of {seeds} seeds",
        ["filter", *(f"κ = {kappa}" for kappa in kappas)],
        [[name, *(errors[kappa][name] for kappa in kappas)] for name in FILTERS],
    )
    sizes, repeats = ((100, 1000, 10_000), 4) if study.quick else ((100, 1000, 10_000, 100_000), 10)
    by_size = {size: error(means(study, readings, "sir", KAPPA, size, repeats), exact[KAPPA].mean) for size in sizes}
    study.table(f"sir at κ = {KAPPA}, mean of {repeats} seeds", ["members", "distance"], by_size.items())
    draw(study, found[KAPPA], exact[KAPPA], by_size)
    setting = {"kappa": KAPPA, "members": MEMBERS, "seeds": seeds, "optimal_mean": exact[KAPPA].mean}
    study.save({**setting, "error": errors[KAPPA], "error_by_kappa": errors, "sir_error_by_members": by_size})


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        main(Study(__doc__), Path(folder) / "readings.csv")
