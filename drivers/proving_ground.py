"""Nine measured records, each with a plain model, its parameters' ranges and `auto`, against a hand-built rival.

The rival fits the same model by differential evolution, and carries its last errors forward (measured/rival.py).
Both fit the first part of a record, and only forecasts issued after it are scored.
"""

from pathlib import Path
from time import process_time
from typing import Any

from common import DATA, Study

# isort: split
import numpy as np
from measured import records, rival

import pda

FOLDERS = ("french_rivers", "hymod_catchment", "gossau", "col_de_porte", "influenza_germany")
TIMED, LONG = "Odet", 300  # the river whose cost is measured; readings from which a band is judged
COLUMNS = ("rmse", "raw_rmse", "crps", "coverage", "top_coverage")


def add_arguments(parser: Any) -> None:
    parser.add_argument("--records", nargs="+", choices=records.NAMES, help="only these")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the rival's fits")


def at_lead(record: records.Record, free: Any, result: pda.Result, lead: int) -> dict[str, Any]:
    """Errors over the rival's on the same readings, as geometric means over the outputs; and the band's coverage."""
    names = list(result["observations/station_name"])
    ratios, held, top, rivals = [], [], [], []
    for output, name in enumerate(record.model.outputs):
        rows = (result["leads/lead"] == lead) & (result["leads/station"] == names.index(name))
        time, value, mean, raw, crps, covered = (
            result[f"leads/{key}"][rows] for key in ("reading_time", "value", "mean", "raw_mean", "crps", "covered")
        )
        other = rival.scores(record, free, output, lead, time.astype(int) - 1)
        errors = np.sqrt(np.mean((np.array([mean, raw]) - value) ** 2, axis=1))
        ratios.append([*errors / float(other["rmse"]), crps.mean() / float(other["crps"])])
        held += covered.tolist()
        top += covered[mean >= np.quantile(mean, 0.95)].tolist()
        rivals.append(other)
    found = dict(zip(COLUMNS, [*np.exp(np.log(ratios).mean(axis=0)), np.mean(held), np.mean(top)], strict=True))
    (verdict,) = (each for each in result.summary["verdict"]["leads"] if each["lead"] == lead)
    return {"lead": lead, **found, "count": len(held), "rival": rivals, "verdict": verdict["skill"]}


def prove(study: Study, name: str) -> dict[str, Any]:
    record = records.load(name, DATA)
    fit = rival.fit(record, study.arguments.cache)
    free, experiment = fit.free_run(record), record.experiment() | {"seed": study.seed}
    began = process_time()
    result = pda.run_experiment(experiment, comm=study.alone)
    found = {"seconds": process_time() - began, "readings": int(np.isfinite(record.readings).sum())}
    if name == TIMED:
        del experiment["calibration"], experiment["forecast"]
        began = process_time()
        pda.run_experiment(experiment | {"filter": {"name": "none"}}, comm=study.alone)
        found["free_seconds"] = process_time() - began
    return found | {"leads": [at_lead(record, free, result, lead) for lead in record.leads]}


def overall(found: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """At the near lead and the far one."""
    table = np.array([[[lead[key] for key in COLUMNS] for lead in found[name]["leads"]] for name in names])
    means, long = np.exp(np.log(table[:, :, :3]).mean(axis=0)), [found[name]["readings"] > LONG for name in names]
    bands = table[long][:, :, 3:] if any(long) else np.full((1, 2, 2), np.nan)
    return {
        "RMS error over the rival's": means[:, 0],
        "  on the worst record": table[:, :, 0].max(axis=0),
        "  before the correction": means[:, 1],
        "CRPS over the rival's": means[:, 2],
        "In the 90% band, least": bands[:, :, 0].min(axis=0),
        "  most": bands[:, :, 0].max(axis=0),
        "Of the top 5% of forecasts, least": bands[:, :, 1].min(axis=0),
        "  and most": bands[:, :, 1].max(axis=0),
    }


def main() -> None:
    study = Study(__doc__, add_arguments)
    for folder in FOLDERS:
        study.data(folder)
    names = study.arguments.records or (["Col de Porte"] if study.quick else list(records.NAMES))
    found = dict(zip(names, study.map(lambda name: prove(study, name), names), strict=True))
    rows = [
        [name + "*" * (name in records.CHOOSING), lead["lead"], *(float(lead[key]) for key in COLUMNS), lead["verdict"]]
        for name in names
        for lead in found[name]["leads"]
    ]
    headings = ["record", "lead", "RMS error", "raw", "CRPS", "in the 90% band", "top 5%", "verdict"]
    study.table("Over the rival's (* chose the method's constants)", headings, rows)
    groups = {"all": names, "unseen": [name for name in names if name not in records.CHOOSING]}
    summed = {group: overall(found, own) for group, own in groups.items() if own}
    for group, figures in summed.items():
        rows = [[title, *values.tolist()] for title, values in figures.items()]
        study.table(f"{group.capitalize()} records", ["", "near lead", "far lead"], rows)
    if timed := found.get(TIMED):
        seconds, ratio = timed["seconds"], timed["seconds"] / timed["free_seconds"]
        study.say(f"\nThe {TIMED} took {seconds:.0f} s of CPU time, {ratio:.1f} times the free run of as many members.")
    figure, axes = study.subplots(size=(6, 4))
    for column, label in enumerate(("near lead", "far lead")):
        axes.plot([found[name]["leads"][column]["rmse"] for name in names], names, "o", label=label)
    axes.axvline(1, color="black")
    axes.set(xlabel="RMS error over the rival's")
    axes.legend()
    study.save_figure(figure, "records")
    study.save({"records": found, **summed})


if __name__ == "__main__":
    main()
