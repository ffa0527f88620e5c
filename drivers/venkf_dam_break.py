"""The variational ensemble Kalman filter on a dam break, after Amour and others (2014).

First the measured flume of drivers/bellos_flume.toml, with raw and with interpolated readings. Then twins of that
flume with too much friction: error and spread against the interval between readings, and the monitor's verdicts.
"""

from itertools import product
from typing import Any

from common import ROOT, Study

# isort: split
import numpy as np

import pda

EXPERIMENT = ROOT / "drivers" / "bellos_flume.toml"
GAUGES = ("G1", "G2", "G3", "G4", "G5", "G6", "G8")  # in the order of their x
WITHHELD = ("G2", "G4", "G6")
TARGET = 0.65  # of the free run's error at the withheld gauges
# The model's own steps are of 0.08 to 0.15 s. The slides give no width for their kernel.
INTERPOLATED = {"every": 0.1, "length": 0.5}

TWIN = {
    "model.cells": [85, 7],
    "model.water": [{"x": [-8.5, 0.0], "level": 0.15, "spread": 0.005}],
    "parameters": None,
    "observations": None,
    "filter.name": "venkf",
    "twin.error": 0.002,
    "twin.variable": "depth",
    "twin.stations": {f"S{number}": {"x": number - 8.0, "y": 0.3} for number in range(21)},
    "twin.model": {"manning": 0.01, "noise": {"depth": 0.0, "velocity": 0.0}},
}
#: Manning's n, which is 0.01 in the truth, and the size of the model's noise.
MODELS = ((0.01, 0.02), (0.02, 0.05), (0.02, 0.02), (0.04, 0.05))
INTERVALS = (0.25, 1.0, 2.0, 4.0, 6.0, 8.0)
# The true error of the forecast depth over its spread, which the monitor cannot see, says what became of the truth.
KEPT, LOST = 1.2, 1.5
ALARMS = {"filter divergence", "sparse readings"}


def measured_run(study: Study, overrides: dict[str, Any]) -> dict[str, Any]:
    """Scores in mm, and each gauge's hydrograph. Only real readings are in either."""
    result = pda.run_experiment(EXPERIMENT, overrides={"seed": study.seed, **overrides}, comm=study.alone)
    summary, hydrographs = result.summary, {}
    names = ("reading_time", "value", "forecast_mean", "forecast_spread")
    is_real, places = np.isin(result["observations/fate"], (0, 1)), result["observations/reading_x"]
    for gauge, place in zip(GAUGES, np.unique(places[is_real]), strict=True):
        rows = is_real & (places == place)
        hydrographs[gauge] = {name: result[f"observations/{name}"][rows] for name in names}
    return {
        "withheld_mm": 1000 * summary["withheld"]["forecast_rmse"],
        "assimilated_mm": 1000 * summary["assimilated"]["forecast_rmse"],
        "scored": summary["withheld"]["count"] + summary["assimilated"]["count"],
        "made_up": summary["readings"]["interpolated"],
        "manning": summary["parameters"]["manning"]["mean"],
        "monitor": summary["stability"] and summary["stability"]["verdict"],
        "gauge_rmse_mm": {gauge: 1000 * summary["stations"][gauge]["forecast_rmse"] for gauge in GAUGES},
        "hydrographs": hydrographs,
    }


def measured_flume(study: Study) -> dict[str, Any]:
    shared: dict[str, Any] = {"observations.file": str(study.data("bellos_flume/gauges.csv")), "ensemble.size": 100}
    made_up = {"observations.interpolate": INTERPOLATED}
    if study.quick:
        shared |= {"ensemble.size": 16, "model.cells": [170, 7], "time.end": 25.0}
        made_up = {"observations.interpolate": INTERPOLATED | {"every": 0.5}}
    cases: dict[str, dict[str, Any]] = {
        "venkf, interpolated": {"filter.name": "venkf", **made_up},
        "etkf, interpolated": {"filter.name": "etkf", **made_up},
        "free run": {"filter.name": "none"},
        "venkf, raw": {"filter.name": "venkf"},
        "etkf, raw": {"filter.name": "etkf"},
    }
    runs = dict(zip(cases, study.map(lambda case: measured_run(study, shared | case), cases.values()), strict=True))
    runs = dict(sorted(runs.items(), key=lambda item: (item[0] != "free run", bool(item[1]["made_up"]))))
    for run in runs.values():
        run["ratio"] = run["withheld_mm"] / runs["free run"]["withheld_mm"]
    columns = ("withheld_mm", "ratio", "assimilated_mm", "manning", "made_up", "monitor")
    study.table(
        f"The measured flume: forecast RMSE in mm with {shared['ensemble.size']} members; the target ratio is {TARGET}",
        ["Run", "withheld", "ratio", "assimilated", "Manning's n", "made-up readings", "monitor"],
        [[label, *(run[column] for column in columns)] for label, run in runs.items()],
    )
    study.table(
        "Forecast RMSE at each gauge in mm",
        ["Run", *GAUGES],
        [[label, *run["gauge_rmse_mm"].values()] for label, run in runs.items()],
    )
    for readings in ("raw", "interpolated"):
        draw_hydrographs(study, runs, readings)
    return runs


def draw_hydrographs(study: Study, runs: dict[str, Any], readings: str) -> None:
    figure, panels = study.subplots(2, 4, size=(13, 6), sharex=True)
    for gauge, axes in zip(GAUGES, panels.flat, strict=False):
        for label, colour in (("free run", "grey"), (f"etkf, {readings}", "C1"), (f"venkf, {readings}", "C0")):
            times, values, mean, spread = runs[label]["hydrographs"][gauge].values()
            axes.plot(times, 1000 * mean, color=colour, label=label)
        band = 1000 * (mean - 2 * spread), 1000 * (mean + 2 * spread)
        axes.fill_between(times, *band, color="C0", alpha=0.2, label="venkf ± 2 spreads")
        axes.plot(times, 1000 * values, "k.", markersize=4, label="measured")
        axes.set_title(f"{gauge}, withheld" if gauge in WITHHELD else gauge)
    panels[-1, -1].axis("off")
    panels[-1, -1].legend(*panels[0, 0].get_legend_handles_labels(), loc="center")
    figure.supxlabel("Time, s")
    figure.supylabel("Forecast depth, mm")
    study.save_figure(figure, f"hydrographs_{readings}")


def twin_run(study: Study, model: tuple[float, float], interval: float, seed: int) -> dict[str, Any]:
    manning, noise = model
    overrides = TWIN | {
        "seed": seed,
        "ensemble.size": 24 if study.quick else 40,
        "time.end": 30.0 if study.quick else 60.0,
        "twin.every": interval,
        "model.manning": manning,
        "model.noise.depth": noise,
        "model.noise.velocity": noise,
    }
    summary = pda.run_experiment(EXPERIMENT, overrides=overrides, comm=study.alone).summary
    depth, velocity = summary["fields"]["depth"], summary["fields"]["u"]
    ratio = depth["forecast_rmse"] / depth["forecast_spread"]
    return {
        "model": f"n = {manning}, noise {noise}",
        "interval": interval,
        "seed": seed,
        "error_mm": 1000 * depth["forecast_rmse"],
        "spread_mm": 1000 * depth["forecast_spread"],
        "error_over_spread": ratio,
        "velocity_error_over_spread": velocity["forecast_rmse"] / velocity["forecast_spread"],
        "truth": "kept" if ratio <= KEPT else "lost" if ratio > LOST else "between",
        "warnings": sorted(ALARMS & {warning["topic"] for warning in summary["warnings"]}),
        "failed_members": summary["failed_members"],
    }


def fit(runs: list[dict[str, Any]], score: str) -> dict[str, float]:
    """The least-squares line of a score against the interval, and the share of its variance that this explains."""
    intervals, scores = [run["interval"] for run in runs], [run[score] for run in runs]
    slope, intercept = np.polyfit(intervals, scores, 1)
    return {"intercept": intercept, "slope": slope, "r_squared": np.corrcoef(intervals, scores)[0, 1] ** 2}


def having(runs: list[dict[str, Any]], key: str, value: Any) -> list[dict[str, Any]]:
    return [run for run in runs if run[key] == value]


def biased_twins(study: Study) -> dict[str, Any]:
    models, intervals = (MODELS[::2], (1.0, 2.0, 4.0)) if study.quick else (MODELS, INTERVALS)
    seeds = range(study.seed, study.seed + (1 if study.quick else 3))
    runs = study.map(lambda job: twin_run(study, *job), product(models, intervals, seeds))
    by_model = {run["model"]: having(runs, "model", run["model"]) for run in runs}
    lines = {model: {score: fit(own, score) for score in ("error_mm", "spread_mm")} for model, own in by_model.items()}
    verdicts = {}
    for truth in ("kept", "between", "lost"):
        own = having(runs, "truth", truth)
        verdicts[truth] = {"runs": len(own), "warned": sum(bool(run["warnings"]) for run in own)}

    scores, rows = ("error_mm", "spread_mm", "error_over_spread", "velocity_error_over_spread"), []
    for model, interval in product(by_model, intervals):
        own = having(by_model[model], "interval", interval)
        medians = [float(np.median([run[score] for run in own])) for score in scores]
        alarms = [sum(alarm in run["warnings"] for run in own) for alarm in sorted(ALARMS)]
        rows.append([model, interval, *medians, len(having(own, "truth", "lost")), *alarms])
    study.table(
        f"Twins: the forecast depth in mm, median of {len(seeds)} seed(s), and counts of runs",
        ["Model", "interval, s", "error", "spread", "ratio", "ratio for u", "lost", "diverged", "too sparse"],
        rows,
    )
    study.table(
        "Fitted lines against the interval",
        ["Model", "score", "at 0", "a second", "R²"],
        [[model, score, *line.values()] for model in lines for score, line in lines[model].items()],
    )
    study.table(
        f"The monitor: the truth is kept if error/spread ≤ {KEPT}, and lost if it is over {LOST}",
        ["Truth", "runs", "warned"],
        [[truth, *counts.values()] for truth, counts in verdicts.items()],
    )
    draw_intervals(study, by_model, lines)
    return {"runs": runs, "lines": lines, "monitor": verdicts}


def draw_intervals(study: Study, by_model: dict[str, Any], lines: dict[str, Any]) -> None:
    figure, panels = study.subplots(1, len(by_model), size=(3.3 * len(by_model), 3.8), sharey=True)
    for (model, runs), axes in zip(by_model.items(), panels, strict=True):
        intervals = np.array([run["interval"] for run in runs])
        for (score, line), colour in zip(lines[model].items(), ("C3", "C0"), strict=True):
            faces = [colour if run["warnings"] else "none" for run in runs]
            axes.scatter(intervals, [run[score] for run in runs], edgecolors=colour, facecolors=faces)
            label = f"{score.removesuffix('_mm')}, R² = {line['r_squared']:.2f}"
            axes.plot(intervals, line["intercept"] + line["slope"] * intervals, color=colour, label=label)
        axes.set_title(model)
        axes.legend(loc="upper left")
    panels[0].set_ylabel("Forecast depth, mm")
    figure.supxlabel("Interval between readings, s; filled where the monitor warned")
    study.save_figure(figure, "intervals")


def main() -> None:
    study = Study(__doc__)
    study.save({"measured": measured_flume(study), "twins": biased_twins(study)})


if __name__ == "__main__":
    main()
