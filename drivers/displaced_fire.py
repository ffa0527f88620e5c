"""`auto`, with nothing set, against the morphing filter on a fire that the members expect 300 m from where it is.

The set-up is pda/examples/fire.toml on a coarser grid, with the front widened to match. The data are a thermal image,
or 144 thermometers, every minute.
"""

import time
from typing import Any

from common import Study

# isort: split
import numpy as np
from common.firelines import fire_lines, line_distance
from morphing_fire import EXPERIMENT, SENSORS, SIDE

import pda

DATA: dict[str, dict[str, Any]] = {"images": {}, "stations": {"twin.stations": SENSORS, "twin.error": 5.0}}
METHODS = ("auto", "morphing")
LOST = 50.0  # m, a sixth of the first miss: a run whose fire lines end farther from the truth has lost it
FIGURES = ("rmse", "fire_line_error_m", "model_runs", "moved", "cpu_seconds")


def run(study: Study, data: str, method: str, seed: int) -> list[float]:
    """The FIGURES: the temperature's error over all analyses, and the members' fire lines' after the last."""
    cells, members, cycles = (40, 12, 1) if study.quick else (study.arguments.cells, 32, 3)
    dx, began = SIDE / cells, time.process_time()
    model = EXPERIMENT["model"] | {"nx": cells, "dx": dx, "front_scale": dx / 4, "step": dx / 2}
    changes = {"seed": seed, "model": model, "ensemble.size": members, "time.end": 60.0 * cycles, "filter.name": method}
    result = pda.run_experiment(EXPERIMENT, overrides=changes | DATA[data], comm=study.alone)
    seconds, grid = time.process_time() - began, pda.build_model(model).fields[0].grid
    truth = result["truth/temperature"]
    rmse = np.sqrt(((result["analysis/temperature_mean"] - truth) ** 2).mean(axis=(1, 2))).mean()
    line = fire_lines(truth[-1], grid)
    misses = [
        line_distance(fire_lines(member[0], grid), line) for member in result.members.reshape(-1, 2, cells, cells)
    ]
    choices = result.summary.get("learnt", {}).get("choices", {})
    runs, moved = (
        choices.get("iteration", {}).get("model_runs", 1.0),
        choices.get("position", {}).get("analyses", cycles),
    )
    return [float(rmse), float(np.nan_to_num(misses, nan=SIDE / 4).mean()), runs, moved, seconds]


def add_arguments(parser: Any) -> None:
    parser.add_argument("--cells", type=int, default=80, help="along each side; the example has 250")
    parser.add_argument("--seeds", type=int, default=5, help="how many seeds")


def main() -> None:
    study = Study(__doc__, add_arguments)
    seeds = study.seeds(study.arguments.seeds)
    jobs = [(data, method, seed) for data in DATA for method in METHODS for seed in seeds]
    found = np.reshape(study.map(lambda job: run(study, *job), jobs), (len(DATA), len(METHODS), len(seeds), -1))
    results: dict[str, Any] = {"seeds": len(seeds)}
    rows = []
    for data, runs in zip(DATA, found, strict=True):
        medians, lost = np.median(runs, axis=1), (runs[..., 1] > LOST).mean(axis=1)
        results[data] = {"auto_over_morphing": dict(zip(FIGURES, medians[0, :2] / medians[1, :2], strict=False))}
        for method, figures, share in zip(METHODS, medians.tolist(), lost.tolist(), strict=True):
            results[data][method] = {**dict(zip(FIGURES, figures, strict=True)), "lost": share}
            rows.append([f"{data}, {method}", *figures, share])
    headings = ["", "RMSE (K)", "fire line error (m)", "model runs", "analyses that moved", "CPU (s)", "lost"]
    study.table(f"Medians of {len(seeds)} seed(s)", headings, rows)
    figure, panels = study.subplots(1, len(DATA), size=(8, 3.5))
    for axes, data, runs in zip(panels, DATA, found, strict=True):
        axes.plot(METHODS, runs[..., 0], "o-", color="grey")
        axes.set(title=f"From {data}: a line for each seed", ylabel="RMSE of temperature (K)", ylim=(0, None))
    study.save_figure(figure, "errors")
    study.save(results)


if __name__ == "__main__":
    main()
