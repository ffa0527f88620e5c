"""MODFLOW 6 in a twin: how well calibration on 16 wells finds the heads at 6 others, and the field of log K.

Each seed draws a true field from the prior. The settings are those of the example, with fewer members.
Its own truth is none of these, and is run too, with the same seeds for its members and its readings' noise.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import EXAMPLES, Study

import pda

GRID, MEDIAN_K, LENGTH = pda.Grid(20, 20, dx=50.0), 10.0, 200.0
MEMBERS = 40  # for the truths that are drawn from the prior
COLUMNS: tuple[str, ...] = (
    "withheld_rmse",
    "free_withheld_rmse",
    "head_ratio",
    "log_k_rmse",
    "prior_log_k_rmse",
    "log_k_gain",
)
COLUMNS += ("in_band",)


def twin(study: Study, seed: int) -> dict[str, Any]:
    truth = np.log(MEDIAN_K) + pda.SmoothField(GRID, LENGTH).draw(np.random.default_rng([seed, 1]))
    smaller = {"ensemble.size": 16, "calibration.iterations": 2} if study.quick else {"ensemble.size": MEMBERS}
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder) / "true_k.txt", np.exp(truth))
        changes = {"seed": seed, "twin.model.settings.k.values_file": file, **smaller}
        result = pda.run_experiment(EXAMPLES / "modflow", overrides=changes, comm=study.alone)
    summary = result.summary
    heads, free = (each["withheld"]["analysis_rmse"] for each in (summary, summary["free_run"]))
    k, prior = (summary["parameters"]["k"][key] for key in ("rmse", "prior_rmse"))
    scores = dict(
        zip(
            COLUMNS,
            (heads, free, heads / free, k, prior, 1 - k / prior, summary["verdict"]["coverage_90"]),
            strict=True,
        )
    )
    return {"seed": seed, **scores, "maps": (truth, np.log(result["analysis/k_mean"][-1]))}


def example(study: Study, seed: int) -> float:
    """The share of the withheld readings in the 90% band."""
    changes = {"seed": seed, "output.free_run": False}
    return pda.run_experiment(EXAMPLES / "modflow", overrides=changes, comm=study.alone).summary["verdict"][
        "coverage_90"
    ]


def main() -> None:
    study = Study(__doc__)
    runs = study.map(lambda seed: twin(study, seed), study.seeds(5))
    maps = [run.pop("maps") for run in runs]
    medians = {key: np.median([run[key] for run in runs]) for key in COLUMNS}
    rows = [*(list(run.values()) for run in runs), ["median", *medians.values()]]
    study.table("Errors of the heads in m, and of log K", ["seed", *COLUMNS], rows)
    held = [] if study.quick else study.map(lambda seed: example(study, seed), study.seeds(5))
    study.table("The example's own truth", ["seed", "in_band"], zip(study.seeds(5), held, strict=False))
    figure, axes = study.subplots(2, len(runs), size=(2.4 * len(runs) + 1, 4.8), squeeze=False)
    for column, run, fields in zip(axes.T, runs, maps, strict=True):
        for axis, name, field in zip(column, ("true", "estimated"), fields, strict=True):
            image = axis.imshow(field, vmin=0, vmax=4.6, extent=(0, 1000, 0, 1000))
            axis.set(title=f"{name}, seed {run['seed']}", xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="log of K in m/d")
    study.save_figure(figure, "log_k")
    study.save({"median": medians, "seeds": runs, "example_in_band": held})


if __name__ == "__main__":
    main()
