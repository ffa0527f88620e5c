"""The jobs that the benchmarks time. ``python -m benchmarks.workloads.jobs NAME JSON`` prints one line of JSON."""

import json
import resource
import sys
import tempfile
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import numpy as np
from common import ROOT

import pda
from benchmarks.peers.large_problem import LargeProblem
from pda.config.document import Document
from pda.engine.loop import Control
from pda.parallel import shared
from pda.parallel.communicator import Communicator
from pda.parallel.matrix import owned_by
from pda.workflows.run import prepared, run_in_folder

WORLD = Communicator.of(None)


def peaks() -> list[int]:
    """The largest resident memory that each rank has had, in bytes, in the order of the ranks."""
    unit = 1 if sys.platform == "darwin" else 1024
    return WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)


def run(experiment: Any, overrides: dict[str, Any] | None = None, warm_up: float | None = None) -> dict[str, Any]:
    """A whole run with its output, but for the report. A first run to the time ``warm_up`` loads the compiled code."""
    overrides = {"output.report": False, **(overrides or {})}
    experiment = ROOT / experiment if isinstance(experiment, str) else experiment
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(WORLD.broadcast(scratch))
        if warm_up is not None:
            pda.run_experiment(experiment, folder / "warm", overrides={**overrides, "time.end": warm_up})
        began = process_time()
        summary = pda.run_experiment(experiment, folder / "timed", overrides=overrides).summary
        cpu = process_time() - began
    seconds = summary["seconds"]
    return {
        "seconds": (seconds["cycling"] + seconds["result"]) / summary["cycles"],
        "cpu": cpu / summary["cycles"],
        "cycling": seconds["cycling"] / summary["cycles"],
        "accuracy": summary.get("analysis_rmse") or summary["withheld"]["forecast_rmse"],
        "peak_bytes": max(peaks()),
    }


def memory(experiment: dict[str, Any], small: dict[str, Any]) -> dict[str, Any]:
    """Each rank's peak in a whole run, and before it, when the ``small`` overrides have loaded all the code."""
    run(experiment, small)
    before, began = peaks(), perf_counter()
    seconds = run(experiment)
    found = {"before": before, "peaks": peaks(), "seconds": perf_counter() - began}
    with prepared(Document.of(experiment), WORLD) as setup:
        return found | {"estimate": setup.memory, "result_share": 1 - seconds["cycling"] / seconds["seconds"]}


def analysis(size: int, members: int, readings: int, method: str, repeats: int) -> dict[str, Any]:
    """One global analysis in place, from the members as the ranks hold them to the same again."""
    problem, owned, seconds = LargeProblem(size, members, readings), owned_by(WORLD, members), []
    pda.analyze(np.eye(members), np.zeros(members), 1.0, filter=method)  # loads the compiled code
    for _ in range(repeats):
        rows = problem.members(range(owned.start, owned.stop))
        WORLD.maximum(0)
        began = perf_counter()
        pda.analyze(rows, problem.values, problem.error, problem.indices, filter=method, comm=WORLD.raw, in_place=True)
        seconds.append(WORLD.maximum(perf_counter() - began)[0])
    mean = WORLD.add(rows.sum(axis=0)) / members
    return {"seconds": float(np.median(seconds)), "accuracy": problem.error_of(mean)}


def product(size: int, members: int, repeats: int) -> dict[str, Any]:
    """A bare GEMM of the analysis's shape, into memory that is already mapped."""
    left, right, out = np.ones((members, members)), np.ones((members, size)), np.ones((members, size))
    seconds = []
    for _ in range(repeats):
        began = perf_counter()
        np.matmul(left, right, out=out)
        seconds.append(perf_counter() - began)
    return {"seconds": float(np.median(seconds)), "accuracy": None}


def traffic(**experiments: dict[str, Any]) -> dict[str, Any]:
    """Of each experiment, in one job: starting many ranks takes longer than the runs."""
    return {name: _received(experiment) for name, experiment in experiments.items()}


def _received(experiment: dict[str, Any]) -> dict[str, int]:
    """What the busiest rank receives in the last cycle of a run, if all goes by messages, as between nodes."""
    shared.FEWEST_VALUES = np.inf
    counts: list[tuple[int, int]] = []
    control = Control(lambda *_: counts.append((WORLD.traffic.messages, WORLD.traffic.bytes)))
    experiment["output"] = {"report": False}
    with tempfile.TemporaryDirectory() as scratch, prepared(Document.of(experiment), WORLD) as setup:
        run_in_folder(setup, Path(WORLD.broadcast(scratch)) / "run", False, False, control)
    messages, size = WORLD.maximum(*np.subtract(counts[-1], counts[-2]))
    return {"messages": int(messages), "bytes": int(size)}


class Ring:
    """A model that costs almost nothing, so that the engine and the filter are what is measured."""

    def __init__(self, size: int) -> None:
        self.fields = [pda.Field("state", pda.Grid(size, periodic=True))]
        self.size = size

    def initial(self, rng: np.random.Generator) -> Any:
        return rng.standard_normal(self.size)

    def advance(self, state: Any, t0: float, t1: float, rng: np.random.Generator) -> Any:
        return np.roll(state, 1)


class Sheets(Ring):
    """The same with two fields on a square, which may have levels."""

    def __init__(self, side: int, levels: int = 1) -> None:
        grid = pda.Grid(side, side, z=range(levels) if levels > 1 else None)
        self.fields = [pda.Field("read", grid), pda.Field("unread", grid)]
        self.size = 2 * side**2 * levels


if __name__ == "__main__":
    outcome = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if WORLD.is_root:
        print(json.dumps(outcome))
