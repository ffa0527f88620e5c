"""pda's speed beside its peers, beside the machine's limit, and on 2 ranks beside 1.

The peers are installed once, into an environment of their own under ~/.cache/pda. Every measurement is a fresh job
with one BLAS thread a rank; the two sides of a row take turns, and the medians are compared. --quick takes small
sizes and no peers, and only shows that the benchmark runs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import DATA, ROOT, Study  # isort: skip

import numpy as np
from common.launching import finish, measure, others_asleep, start

from benchmarks.workloads import JOBS, workload

PEERS = ("dapper==1.7.1", "iterative_ensemble_smoother==1.2.0")
PEERS_HOME = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pda" / "peers"
HALVES = "two halves at once"
Side = Callable[[], dict[str, Any]]


@dataclass(frozen=True)
class Row:
    """``ours`` is to be ``must`` times as fast as ``other``, and ``goal`` times if it can."""

    work: str
    beside: str
    ours: Side
    other: Side
    must: float
    goal: float


@cache
def peers_python() -> Path:
    python, done = PEERS_HOME / "bin" / "python", PEERS_HOME / "installed"
    if not done.exists() or done.read_text() != " ".join(PEERS):
        subprocess.run([sys.executable, "-m", "venv", PEERS_HOME], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PEERS], check=True)
        done.write_text(" ".join(PEERS))
    return python


def peer(script: str, *arguments: Any) -> Side:
    return lambda: measure("-m", f"benchmarks.peers.{script}", *arguments, python=peers_python())


def cycles(seed: int, count: int, burn_in: int, members: int, method: dict, **model: Any) -> Any:
    every = 0.05 if model["name"] == "lorenz96" else 1.0
    experiment = {
        "seed": seed,
        "model": {"initial_spread": 0.1**0.5, **model},
        "ensemble": {"size": members},
        "time": {"end": every * count},
        "twin": {"every": every, "error": 1.0, "burn_in": every * burn_in},
        "filter": {"rotate": True, "inflation": 1.02, **method},
    }
    return partial(workload, "run", experiment=experiment, warm_up=every)


def loop_only(side: Side) -> Side:
    """The time of the cycles, with their checkpoint but without result.nc, which one rank writes."""
    return lambda: (found := side()) | {"seconds": found["cycling"]}


def by_cpu(side: Side) -> Side:
    """The CPU time of the whole run, which a busy machine changes less."""
    return lambda: (found := side()) | {"seconds": found["cpu"]}


def twice_at_once(side: Any) -> Side:
    """Two independent jobs side by side, which shows what the machine's two cores can do; the slower one's time."""

    def both() -> dict[str, Any]:
        jobs = [start("-m", JOBS, *side.args, json.dumps(side.keywords)) for _ in range(2)]
        return max((json.loads(finish(job).splitlines()[-1]) for job in jobs), key=lambda found: found["cycling"])

    return loop_only(both)


def rows(seed: int, quick: bool) -> list[Row]:
    local = {"name": "letkf", "localization": {"half_width": 7.28}}
    large = {"size": 20_000 if quick else 2_000_000, "members": 64, "repeats": 1}
    readings = large["size"] // 20
    enkf, etkf = (partial(workload, "analysis", **large, readings=readings, method=name) for name in ("enkf", "etkf"))
    size = 2000 if quick else 100_000
    ring = cycles(seed, 3 if quick else 20, 2, 20, local, name="lorenz96", size=size)
    ring, half_ring = (
        partial(ring, overrides={"output.readings": False, "model.size": each}) for each in (size, size // 2)
    )
    found = [
        Row("one ETKF analysis, n = 2e6", "a bare GEMM", etkf, partial(workload, "product", **large), 1 / 1.3, 1 / 1.1),
        Row("the same on 2 ranks", "1 rank", partial(etkf, 2), etkf, 1.2, 1.6),
        Row("LETKF, n = 1e5, on 2 ranks", HALVES, loop_only(partial(ring, 2)), twice_at_once(half_ring), 0.9, 0.97),
    ]
    if quick:
        return found
    demo = partial(workload, "run", experiment="pda/examples/dam_break.toml", warm_up=1.0)
    flume = partial(demo, overrides={"output.free_run": False, "model.cells": [170, 28]})  # the measured flume's grid
    half_flume = partial(flume, overrides={**flume.keywords["overrides"], "ensemble.size": 16})
    letkf = by_cpu(cycles(seed, 300, 30, 20, local, name="lorenz96", size=2000))  # DAPPER takes fewer
    small = by_cpu(cycles(seed, 5000, 400, 40, {"name": "etkf"}, name="lorenz96", size=40))
    ks = by_cpu(cycles(seed, 5000, 400, 20, {"name": "etkf", "inflation": 1.07}, name="kuramoto_sivashinsky"))
    smoother = peer("ies_analysis", large["size"], 64, readings, 1)
    return [
        Row(
            "LETKF, Lorenz-96, n = 2000", "DAPPER", letkf, peer("dapper_cycles", "letkf_lorenz96", 60, 30, seed), 20, 50
        ),
        Row(
            "small ETKF, Lorenz-96, n = 40",
            "DAPPER",
            small,
            peer("dapper_cycles", "etkf_lorenz96", 5000, 400, seed),
            2.2,
            3,
        ),
        Row("small ETKF, KS", "DAPPER", ks, peer("dapper_cycles", "etkf_ks", 5000, 400, seed), 2.2, 3),
        Row("one EnKF analysis, n = 2e6", "iterative_ensemble_smoother", enkf, smoother, 2.5, 3.5),
        Row("one ETKF analysis, n = 2e6", "iterative_ensemble_smoother", etkf, smoother, 2.5, 3.5),
        *found,
        Row(
            "the flume ensemble on 2 ranks", HALVES, loop_only(partial(flume, 2)), twice_at_once(half_flume), 0.9, 0.97
        ),
    ]


def compare(by_seed: tuple[Row, ...]) -> dict[str, Any]:
    row, pairs = by_seed[0], [(each.ours(), each.other()) for each in by_seed]
    ours, other = (median(pair[side]["seconds"] for pair in pairs) for side in (0, 1))
    errors = [pairs[0][side]["accuracy"] and median(pair[side]["accuracy"] for pair in pairs) for side in (0, 1)]
    ratio = other / ours
    return {
        "work": row.work,
        "beside": row.beside,
        "seconds": ours,
        "error": errors[0],
        "its seconds": other,
        "its error": errors[1],
        "times as fast": ratio,
        "must": row.must,
        "goal": row.goal,
        "verdict": "goal" if ratio >= row.goal else "met" if ratio >= row.must else "MISSED",
    }


def start_up(example: str, repeats: int) -> float:
    """Seconds from the command to the end of its first cycle; the first, untimed run fills the caches."""
    seconds = []
    for _ in range(repeats + 1):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            first_cycle = ("time.end=0.5", "twin.every=0.5", "twin.burn_in=0", "output.report=false")
            job = start("-m", "pda.run", ROOT / "pda" / "examples" / example, "--out", folder, "--set", *first_cycle)
            assert job.stdout is not None
            next(line for line in job.stdout if ": cycle 1 of" in line)
            seconds.append(time.perf_counter() - began)
            finish(job)
    return median(seconds[1:])


def first_run(study: Study) -> dict[str, Any]:
    """The tutorial's run with no compiled kernel, and then the same again in a new folder."""
    times = []
    with (
        tempfile.TemporaryDirectory() as scratch,
        chdir(scratch),
        patch.dict(os.environ, NUMBA_CACHE_DIR=f"{scratch}/kernels", PDA_DATA=str(DATA)),
    ):
        finish(start("-m", "pda", "init", "river", "."))
        finish(start("get_data.py"))
        for out in ("first", "second"):
            began = os.times()
            finish(start("-m", "pda", "run", "experiment.toml", "--out", out))
            *_, user, system, elapsed = np.subtract(os.times(), began)
            times.append((elapsed, user + system))
    ratios = np.divide(times[0], times[1])
    rows = zip(("first", "second", "their ratio"), *np.transpose([*times, ratios]), strict=True)
    study.table("The tutorial's first run (must: 1.5, goal: 1.1)", ["run", "seconds", "of CPU"], rows)
    return {"seconds": times, "ratio": ratios[0], "ratio of CPU": ratios[1]}


def main(study: Study) -> None:
    repeats = 1 if study.quick else study.arguments.repeats
    tables = [rows(study.seed + repeat, study.quick) for repeat in range(repeats)]
    found = [compare(by_seed) for by_seed in zip(*tables, strict=True) if study.arguments.only in by_seed[0].work]
    if found:
        study.records("Seconds a cycle, or for one analysis", found)
    results: dict[str, Any] = {"rows": found, "peers": PEERS}
    if study.arguments.only in "start-up":
        examples = ("lorenz96", "dam_break")[: 1 if study.quick else 2]
        starts = results["start_up_seconds"] = {name: start_up(f"{name}.toml", repeats) for name in examples}
        study.table(
            "Start to the end of the first cycle (must: 2 s, goal: 1 s)", ["example", "seconds"], starts.items()
        )
    if study.arguments.only in "first run" and not study.quick and (DATA / "hymod_catchment").exists():
        results["first_run"] = first_run(study)
    figure, axes = study.subplots(size=(9, 5))
    labels = [f"{row['work']}\nbeside {row['beside']}" for row in found]
    axes.barh(labels, [row["times as fast"] for row in found], log=True)
    for key, marker in (("must", "k|"), ("goal", "k*")):
        axes.plot([row[key] for row in found], labels, marker, label=key)
    axes.set_xlabel("times as fast")
    axes.legend()
    study.save_figure(figure, "speed")
    study.save(results)


def add_arguments(parser: Any) -> None:
    parser.add_argument(
        "--repeats", type=int, default=3, help="measurements of each side of a row, each with a new seed"
    )
    parser.add_argument(
        "--only", default="", help="only the rows whose work has this text, or 'start-up' or 'first run'"
    )


if __name__ == "__main__":
    this = Study(__doc__, add_arguments)
    with others_asleep(this):
        if this.is_root:
            main(this)
