"""The Kalman filters on the published twin benchmarks: the median analysis RMSE of 20 seeds, beside the expected.

The set-ups are those of Sakov and Oke (2008), Sakov, Oliver and Bertino (2012), and Bocquet and Farchi (2019), and
the expected scores are the ones that DAPPER lists for them.
"""

import tomllib
from dataclasses import dataclass
from math import inf
from statistics import median
from time import process_time
from typing import Any

from common import EXAMPLES, Study

import pda

TOLERANCE = 0.1
SCORED = 1000  # cycles after an example's burn-in
DIVERGED = 2.0  # a run has lost the truth if it scores over this many times the expected


@dataclass(frozen=True)
class Row:
    """An example's set-up, with ``members`` and the [filter] ``table`` in place of its own where they are given."""

    example: str
    expected: float
    members: int | None = None
    table: dict[str, Any] | None = None

    def experiment(self, seed: int, quick: bool) -> dict[str, Any]:
        tables = tomllib.loads((EXAMPLES / f"{self.example}.toml").read_text(encoding="utf-8"))
        tables.update(seed=seed, filter=self.table or tables["filter"])
        tables["ensemble"]["size"] = self.members or tables["ensemble"]["size"]
        every = tables["twin"]["every"]
        tables["time"]["end"] = tables["twin"]["burn_in"] + SCORED * every
        if quick:
            tables["twin"]["burn_in"], tables["time"]["end"] = 80 * every, 300 * every
        return {**tables, "output": {"readings": False, "every": 1000}}

    def label(self) -> tuple[str, str, int, str]:
        tables = self.experiment(0, quick=False)
        table = dict(tables["filter"])
        name, near = table.pop("name"), table.pop("localization", {})
        words = [_in_words(*setting) for setting in {**table, **near}.items()]
        model = tables["model"]["name"].replace("kuramoto_sivashinsky", "KS")
        return model + ", sparse" * self.example.endswith("sparse"), name, tables["ensemble"]["size"], ", ".join(words)


def _in_words(key: str, value: Any) -> str:
    return key if value is True else f"{key} {value if isinstance(value, str) else format(value, 'g')}"


ROWS = [
    Row("lorenz96", 0.22, 40, {"name": "enkf", "inflation": 1.06}),
    Row("lorenz96", 0.18, 40, {"name": "denkf", "inflation": 1.01}),
    Row("lorenz96", 0.178),
    Row("lorenz96", 0.18, 28, {"name": "ensrf", "inflation": 1.02, "rotate": True}),
    Row("lorenz96_letkf", 0.22),
    Row(
        "lorenz96", 0.23, 7, {"name": "ensrf", "inflation": 1.07, "rotate": True, "localization": {"half_width": 10.92}}
    ),
    Row("lorenz96_adaptive", 0.21),
    Row("lorenz96", 0.24, 41, {"name": "ekf", "inflation": 10**0.5, "inflation_interval": 1.0}),
    Row("lorenz96_sparse", 0.46),
    Row("lorenz63", 0.56),
    Row("lorenz63", 0.31, 10, {"name": "ienkf", "inflation": 1.02, "rotate": True}),
    Row("ks", 0.115, 20, {"name": "etkf", "inflation": 1.03, "rotate": True}),
    Row("ks_letkf", 0.14),
]


def score(study: Study, row: Row, seed: int) -> tuple[float, float]:
    """A run's RMSE, which is infinite if it blew up or lost a member, and its seconds of CPU."""
    began = process_time()
    try:
        summary = pda.run_experiment(row.experiment(seed, study.quick), comm=study.alone).summary
        rmse = inf if summary["failed_members"] or summary["analysis_rmse"] is None else summary["analysis_rmse"]
    except pda.RunError:
        rmse = inf
    return rmse, process_time() - began


def judge(row: Row, outcomes: list[tuple[float, float]]) -> dict[str, Any]:
    scores, seconds = zip(*outcomes, strict=True)
    return {
        **dict(zip(("model", "filter", "members", "settings"), row.label(), strict=True)),
        "expected": row.expected,
        "rmse": median(scores),
        "ratio": median(scores) / row.expected,
        "diverged": sum(rmse > DIVERGED * row.expected for rmse in scores) / len(scores),
        "cpu_seconds": median(seconds),
        "within_tolerance": abs(median(scores) / row.expected - 1) <= TOLERANCE,
        "seeds": scores,
    }


def draw(study: Study, results: list[dict[str, Any]]) -> None:
    figure, axes = study.subplots(size=(8, 5))
    axes.axvspan(1 - TOLERANCE, 1 + TOLERANCE, color="0.9")
    for height, found in enumerate(results):
        ratios = [min(rmse / found["expected"], DIVERGED) for rmse in found["seeds"]]
        axes.plot(ratios, [height] * len(ratios), "o", color="C0", alpha=0.5)
        axes.plot(min(found["ratio"], DIVERGED), height, "k|", markersize=14)
    axes.set_yticks(range(len(results)), [f"{r['model']}: {r['filter']}, N = {r['members']}" for r in results])
    axes.set_xlabel(f"RMSE over the expected, for each seed and their median (cut off at {DIVERGED:g})")
    axes.invert_yaxis()
    study.save_figure(figure, "accuracy")


def main() -> None:
    study = Study(
        __doc__, lambda parser: parser.add_argument("--filters", nargs="+", choices=_names(), help="only these")
    )
    rows = [row for row in ROWS if row.label()[1] in (study.arguments.filters or _names())]
    seeds = study.seeds()
    outcomes = iter(study.map(lambda job: score(study, *job), [(row, seed) for row in rows for seed in seeds]))
    results = [judge(row, [next(outcomes) for _ in seeds]) for row in rows]
    headings = ["Model", "Filter", "N", "Settings", "Expected", "RMSE", "Ratio", "Share lost", "CPU s", "Within 10%"]
    study.table(
        f"Analysis RMSE, the median of {len(seeds)} seed(s)", headings, (list(r.values())[:-1] for r in results)
    )
    if study.is_root:
        draw(study, results)
    study.save({"seeds": list(seeds), "rows": results})


def _names() -> list[str]:
    return sorted({row.label()[1] for row in ROWS})


if __name__ == "__main__":
    main()
