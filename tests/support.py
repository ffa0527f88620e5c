"""What the tests share: real launches, the measured data, and a linear model with its exact Kalman filter."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from tests import warm

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("PDA_DATA") or ROOT.parent / "shared" / "data")
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def data(relative):
    if not (path := DATA / relative).exists():
        pytest.skip(f"the measured data are absent: no {path} (set PDA_DATA)")
    return path


def start(*arguments, ranks=None, cwd=None, env=None, cold=True):
    """Start ``python ARGUMENTS``, under mpiexec if ``ranks`` is given, in a process group of its own."""
    launcher = [] if ranks is None else [MPIEXEC, "-n", str(ranks)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    return subprocess.Popen(
        [*launcher, *([sys.executable] if cold else warm.python()), *map(str, arguments)],
        cwd=cwd,
        env=environment,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )


def finish(process, status=0, timeout=600):
    """Wait for a process and check its exit status (None for any). The timeout only turns a hang into a failure."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"{process.args} hangs:\n{process.communicate()}")
    assert status in (None, process.returncode), f"exit status {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def launch(*arguments, status=0, timeout=600, cold=False, **options):
    """Start and finish. It may be a warm start, unless it has its own ``env``, may end in any way, or is ``cold``."""
    cold = cold or status is None or bool(options.get("env"))
    return finish(start(*arguments, cold=cold, **options), status, timeout)


def run_driver(name, out, *arguments, **options):
    """Run a driver with --quick and return its results.json. A benchmark measures its own process, so it is cold."""
    (script,) = (ROOT / "drivers").rglob(f"{name}.py")
    launch(script, "--quick", "--out", out, *arguments, cold=script.parent.name == "benchmarks", **options)
    return json.loads((Path(out) / "results.json").read_text())


_RUN_ALL = """
import json, sys
import pda
for name, experiment in json.loads(open(sys.argv[1]).read()).items():
    pda.run_experiment(experiment, f"{sys.argv[2]}/{name}", overrides={"output.report": False})
"""


def assert_same_bits(experiments, folder, ranks=(1, 3)):
    """Run experiments {name: tables} under mpiexec, one launch for each rank count, and compare result.nc's bytes."""
    (folder / "experiments.json").write_text(json.dumps(experiments))
    for count in ranks:
        launch("-c", _RUN_ALL, folder / "experiments.json", folder / f"on{count}", ranks=count)
    for name in experiments:
        results = {(folder / f"on{count}" / name / "result.nc").read_bytes() for count in ranks}
        assert len(results) == 1, f"{name} differs between {ranks} ranks"


class Linear:
    """x ← A x for each whole unit of time, plus noise. In an experiment it is ``tests.support:Linear``."""

    def __init__(self, size=3, noise=0.0):
        self.size, self.noise = size, noise
        rotation = np.linalg.qr(np.random.default_rng(size).standard_normal((size, size)))[0]
        self.matrix = rotation * np.linspace(0.9, 1.05, size)

    def initial(self, rng):
        return 1 + rng.standard_normal(self.size)

    def advance(self, state, t0, t1, rng):
        for _ in range(round(t1 - t0)):
            state = self.matrix @ state + self.noise * rng.standard_normal(self.size)
        return state


def kalman_update(mean, covariance, matrix, values, errors):
    """The textbook update; ``errors`` is the covariance R."""
    gain = covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + errors)
    return mean + gain @ (values - matrix @ mean), covariance - gain @ matrix @ covariance


def linear_case(folder, members=12, size=3, cycles=6, error=0.5, seed=0):
    """An experiment on ``Linear`` without a [filter], and the exact analysis means and spreads (cycles, size).

    The Kalman filter starts from the initial members' own mean and covariance.
    """
    rng, model = np.random.default_rng(seed), Linear(size)
    initial = 1 + rng.standard_normal((members, size))
    np.save(folder / "members.npy", initial)
    mean, covariance, observed = initial.mean(axis=0), np.cov(initial.T), np.arange(0, size, 2)
    lines, means, spreads = ["time,index,value"], [], []
    for time in range(1, cycles + 1):
        values = rng.standard_normal(len(observed))
        lines += [f"{time},{index},{value!r}" for index, value in zip(observed, values.tolist(), strict=True)]
        mean, covariance = model.matrix @ mean, model.matrix @ covariance @ model.matrix.T
        picking, errors = np.eye(size)[observed], error**2 * np.eye(len(observed))
        mean, covariance = kalman_update(mean, covariance, picking, values, errors)
        means.append(mean)
        spreads.append(np.sqrt(np.diag(covariance)))
    (folder / "readings.csv").write_text("\n".join(lines) + "\n")
    experiment = {
        "model": {"name": "tests.support:Linear", "size": size},
        "ensemble": {"file": str(folder / "members.npy")},
        "observations": {"file": str(folder / "readings.csv"), "error": error},
    }
    return experiment, np.array(means), np.array(spreads)


def listed_as_refused():
    """The pairs of features in the manual's table."""
    rows = re.findall(r"^\| (`.*?) \| (`.*?) \|", (ROOT / "docs/reference/combinations.md").read_text(), re.MULTILINE)
    return {frozenset(pair) for row in rows for pair in product(*(re.findall(r"`(\w+)`", cell) for cell in row))}
