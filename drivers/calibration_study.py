"""The calibration that needs no settings: against exact answers, twins, differential evolution and tuned smoothers.

No case sets anything but its priors and its number of members. The field's rival needs iterative_ensemble_smoother.
"""

import json
import shutil
import time
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from calibration_models import Aquifer, Catchment, Linear, Oscillator, TwoDecays
from common import DATA, EXAMPLES, Study
from common.launching import finish, others_asleep, start
from measured import records, rival
from sudden_death import kill_all, saved_cycles, shared_memory, wait_for

import pda

AUTO: dict[str, Any] = {"filter": {"name": "auto"}, "output": {"report": False}}
AQUIFERS = {
    "long, 64 readings": (200.0, [3, 8, 11, 16], [(5, 5), (5, 14), (14, 5), (14, 14)]),
    "short, 100 readings": (100.0, [2, 6, 10, 14, 18], [(5, 5), (5, 14), (14, 5), (14, 14)]),
    "no pumps, 49 readings": (150.0, [1, 4, 7, 10, 13, 16, 19], []),
}
RIVER = (
    "parameters.capacity={lower=30,upper=1000,log=true}",
    "parameters.quick_rate={lower=0.1,upper=2}",
    "calibration.until=30",
    "time.end=60",
    "ensemble.size=12",
    "checkpoint.every=5",
    "output={report=false}",
)
HALF_WIDTHS, STEPS, FIELD_MEMBERS = (150.0, 225.0, 340.0, 500.0, 750.0), (4, 8), 50


def run(study: Study, seed: int, experiment: dict[str, Any], **tables: Any) -> pda.Result:
    return pda.run_experiment({**AUTO, **experiment, **tables, "seed": seed}, comm=study.alone)


def linear(study: Study) -> dict[str, Any]:
    """Sampling alone would leave the mean off by 1 / √N spreads, and a spread by the share 1 / √(2 N)."""
    model, members, error = Linear(), 100 if study.quick else 400, 0.5
    covariance = np.linalg.inv(model.matrix.T @ model.matrix / error**2 + np.eye(10))

    def one(seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        values = model.matrix @ rng.standard_normal(10) + rng.normal(0, error, 30)
        readings = {"file": pd.DataFrame({"index": np.arange(30), "value": values}), "error": error}
        experiment = {"model": model, "parameters": {"values": {"spread": 1.0}}, "observations": readings}
        found, spread = (
            run(study, seed, experiment, ensemble={"size": members}).members[:, 30:],
            np.diag(covariance) ** 0.5,
        )
        misses = (found.mean(axis=0) - covariance @ model.matrix.T @ values / error**2) / spread
        return [np.mean(misses**2), np.mean((found.std(axis=0, ddof=1) / spread - 1) ** 2)]

    mean, spread = np.sqrt(np.mean(study.map(one, study.seeds(10)), axis=0))
    rows = [["mean, in spreads", mean, members**-0.5], ["spread, as a share", spread, (2 * members) ** -0.5]]
    study.table(f"A linear Gaussian problem, {members} members", ["RMS error of the", "found", "by sampling"], rows)
    return {"members": members, "mean_error": mean, "spread_error": spread}


def twins(study: Study) -> dict[str, Any]:
    """The interval is the mean ± 1.645 spreads of summary.json, or else from the 5% to the 95% of the members."""
    found = {}
    for model in (TwoDecays(), Oscillator(), Catchment()):

        def one(seed: int, model: Any = model) -> tuple[Any, ...]:
            experiment, truth = model.twin(np.random.default_rng([seed, 1]))
            result = run(study, seed, experiment)
            members = result.members[:, model.size :]
            low, high = np.quantile(members, [0.05, 0.95], axis=0, method="weibull")
            misses = np.abs(members.mean(axis=0) - truth) / members.std(axis=0, ddof=1)
            return (
                misses < 1.645,
                (low < truth) & (truth < high),
                misses.max() > 10,
                result.summary["calibration"]["model_runs"],
            )

        normal, ranked, lost, runs = zip(
            *study.map(one, range(study.seed, study.seed + (3 if study.quick else 100))), strict=True
        )
        each = np.mean(ranked, axis=0)
        scores = np.mean(normal), each.mean(), each.min(), each.max(), np.mean(lost), np.mean(runs)
        names = ("in_band", "in_quantiles", "least", "most", "lost", "runs")
        found[type(model).__name__] = dict(zip(names, scores, strict=True))
    heads = ["twin", "in mean ± 1.645 spreads", "in 5–95%", "worst parameter", "best", "10 spreads off", "model runs"]
    study.table("How often the truth is in the 90% interval", heads, [[n, *s.values()] for n, s in found.items()])
    return found


def measured(study: Study) -> dict[str, Any]:
    """The error of the model run alone with the posterior's mean, over that with the best that evolution found."""
    if not DATA.is_dir():
        study.say(f"The measured records are skipped: {DATA} is absent. Set PDA_DATA.")
        return {}

    def one(name: str) -> dict[str, Any]:
        record, rows = records.load(name, DATA), []
        best = rival.fit(record, study.out / "rival")
        experiment = {key: table for key, table in record.experiment().items() if key != "forecast"}
        parts = slice(record.until), slice(record.until, None)
        for seed in study.seeds(3):
            result = run(study, seed, experiment, time={"end": record.until})
            ours = np.array([result[f"calibration/{each}_mean"][-1] for each in best.parameters])
            theirs, found = np.array(list(best.parameters.values())), result.summary["calibration"]
            ratios = [rival.misfit(record, ours, part) / rival.misfit(record, theirs, part) for part in parts]
            rows.append([*ratios, found["model_runs"], found["readings"], found["effective_readings"]])
        fitted, later, runs, readings, effective = np.median(rows, axis=0)
        scores = {"fitted": fitted, "later": later, "later_worst": np.max(rows, axis=0)[1], "runs": int(runs)}
        return scores | {"rival_runs": best.runs, "readings": int(readings), "effective": round(effective)}

    names = ["Col de Porte"] if study.quick else records.NAMES
    found = dict(zip(names, study.map(one, names), strict=True))
    heads = ["record", "fitted years", "later years", "worst seed", "runs", "its runs", "readings", "count as"]
    study.table("Error over differential evolution's", heads, [[n, *s.values()] for n, s in found.items()])
    return found


def adaptive_esmda(model: Aquifer, values: np.ndarray, steps: int, seed: int) -> np.ndarray:
    from iterative_ensemble_smoother import AdaptiveESMDA

    rng = np.random.default_rng([seed, 2])
    members = np.array([model.draw(rng) for _ in range(FIELD_MEMBERS)]).T
    smoother = AdaptiveESMDA(np.full(len(values), model.error**2), values, alpha=steps, seed=seed)
    for _ in range(steps):
        smoother.prepare_assimilation(Y=np.array([model.heads(np.exp(each))[model.read] for each in members.T]).T)
        members = smoother.assimilate_batch(X=members, n_jobs=1)
    return members.T


def field_twin(study: Study, model: Aquifer, seed: int) -> dict[str, tuple[float, float, float]]:
    """Each method's mean squared error and variance of log K, and its runs of the model."""
    truth = model.draw(rng := np.random.default_rng([seed, 1]))
    values = model.heads(np.exp(truth))[model.read] + rng.normal(0, model.error, len(model.read))
    experiment = {
        "model": model,
        "parameters": {"k": {"spread": 1.0, "log": True, "length": model.length}},
        "observations": {"file": pd.DataFrame({"index": model.read, "value": values}), "error": model.error},
        "ensemble": {"size": FIELD_MEMBERS},
    }
    results, steps = {"auto": run(study, seed, experiment)}, STEPS[: 1 if study.quick else None]
    for width in HALF_WIDTHS[3:4] if study.quick else HALF_WIDTHS:
        for count in steps:
            tables = {
                "filter": {"name": "letkf", "localization": {"half_width": width}},
                "calibration": {"iterations": count},
            }
            results[f"letkf, {width:g} m, {count} steps"] = run(study, seed, experiment, **tables)
    found = {
        name: (np.log(result.members[:, -len(truth) :]), result.summary["calibration"]["model_runs"])
        for name, result in results.items()
    }
    for count in steps if find_spec("iterative_ensemble_smoother") else ():
        found[f"adaptive ES-MDA, {count} steps"] = adaptive_esmda(model, values, count, seed), count * FIELD_MEMBERS
    return {
        name: (np.mean((members.mean(axis=0) - truth) ** 2), members.var(axis=0, ddof=1).mean(), runs)
        for name, (members, runs) in found.items()
    }


def fields(study: Study) -> dict[str, Any]:
    """Each rival is shown with the settings that turned out best on these very twins."""
    found, rows = {}, []
    for case, settings in list(AQUIFERS.items())[: 1 if study.quick else None]:
        model = Aquifer(*settings)
        each = study.map(lambda seed: field_twin(study, model, seed), study.seeds(8))  # noqa: B023
        means = {name: np.mean([one[name] for one in each], axis=0) for name in each[0]}
        found[case] = {
            name: {"error": error**0.5, "spread_over_error": (variance / error) ** 0.5, "runs": round(runs)}
            for name, (error, variance, runs) in means.items()
        }
        for kind in ("auto", "letkf", "adaptive"):
            if names := [name for name in means if name.startswith(kind)]:
                best = min(names, key=lambda name: means[name][0])  # noqa: B023
                rows.append([case, best, *found[case][best].values()])
    study.table(
        "Log conductivity, whose prior error is 1", ["aquifer", "method", "error", "spread / error", "runs"], rows
    )
    return found


def restarts(study: Study) -> dict[str, Any]:
    """The example's river on one rank, and on three that are killed during the calibration and after it."""
    whole, killed, found = study.out / "undisturbed", study.out / "killed", {}
    command = ["-m", "pda.run", EXAMPLES / "hymod", *(word for key in RIVER for word in ("--set", key))]
    with others_asleep(study):
        if study.is_root and not study.quick:
            finish(start(*command, "--out", whole, "--overwrite"))
            shutil.rmtree(killed, ignore_errors=True)
            wait_for(job := start(*command, "--out", killed, ranks=3), "Calibration: iteration 3")
            kill_all(job, shared_memory(job))
            found["iterations_before_the_kill"] = json.loads((killed / "summary.json").read_text())[
                "calibration_iterations"
            ]
            job = start(*command, "--out", killed, "--resume", ranks=3)
            while job.poll() is None and saved_cycles(killed) < 20:
                time.sleep(0.01)
            kill_all(job, shared_memory(job))
            found["cycles_before_the_next"] = saved_cycles(killed)
            finish(start(*command, "--out", killed, "--resume", ranks=3))
            found["same_bytes"] = (whole / "result.nc").read_bytes() == (killed / "result.nc").read_bytes()
            study.table("SIGKILL on three ranks, against one undisturbed rank", list(found), [list(found.values())])
    return found


PARTS = {"linear": linear, "twins": twins, "measured": measured, "fields": fields, "restarts": restarts}


def draw(study: Study, found: dict[str, Any]) -> None:
    figure, (left, right) = study.subplots(1, 2, size=(11, 4.2))
    for name, scores in found.get("measured", {}).items():
        left.plot(scores["runs"] / scores["rival_runs"], scores["later"], "o", label=name)
    left.axhline(1, color="black", linewidth=0.8)
    left.set(xlabel="model runs, over differential evolution's", ylabel="error in the later years, over its")
    for case, methods in found.get("fields", {}).items():
        points = {name: (scores["spread_over_error"], scores["error"]) for name, scores in methods.items()}
        (star,) = right.plot(*points.pop("auto"), "*", markersize=14, label=case)
        right.plot(*zip(*points.values(), strict=True), ".", color=star.get_color())
    right.set(xlabel="spread over error", ylabel="error of log K", title="stars: no settings; dots: the rivals")
    for axes in (axes for axes in (left, right) if axes.get_legend_handles_labels()[0]):
        axes.legend(fontsize=8)
    study.save_figure(figure, "calibration")


def main() -> None:
    study = Study(__doc__, lambda parser: parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS)))
    found = {name: PARTS[name](study) for name in study.arguments.only}
    draw(study, found)
    study.save(found)


if __name__ == "__main__":
    main()
