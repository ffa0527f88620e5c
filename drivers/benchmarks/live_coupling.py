"""What the coupling costs a C library whose hourly step is trivial, and what a day's resume costs as the record grows.

All are seconds of CPU over all processes. The yardstick is a plain loop through ctypes in one process: it sets the rain
and takes a step, hour by hour and member by member, and makes the same ETKF analysis of one reading each day.
"""

import ctypes
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import thread_time
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import Study  # isort: skip

import numpy as np
from common.launching import cpu_seconds, finish, keep_to_one_core, start

import pda

HOURS, ERROR = 24, 1.0
#: For each way to resume: the compiler's flags, and the model's keys.
WAYS: dict[str, tuple[list[str], dict[str, Any]]] = {
    "save_state": (["-DSAVES"], {}),
    "replay = false": ([], {"replay": False}),
    "replay": ([], {}),
}


def write_case(folder: Path, days: int, members: int, way: str = "replay") -> dict[str, Any]:
    """The files of a longer record begin as those of a shorter one do."""
    flags, keys = WAYS[way]
    if not (library := folder / "libbucket.so").exists():
        source = Path(__file__).with_name("bucket.c")
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", *flags, "-o", library, source], check=True)
    rain = np.random.default_rng(1).exponential(0.2, HOURS * days + 1).round(3)
    readings = np.random.default_rng(2).normal(20, ERROR, days).round(3)
    (folder / "rain.csv").write_text("time,value\n" + "".join(f"{t},{value}\n" for t, value in enumerate(rain)))
    rows = (f"{HOURS * (day + 1)},1,{value}\n" for day, value in enumerate(readings))
    (folder / "readings.csv").write_text("time,index,value\n" + "".join(rows))
    np.save(folder / "members.npy", np.random.default_rng(3).uniform(5, 25, (members, 2)))
    return {
        "model": {"name": "bmi", "library": str(library), "fields": {"storage": {}}, **keys},
        "ensemble": {"file": str(folder / "members.npy")},
        "forcing": {"rain": {"file": str(folder / "rain.csv"), "column": "value", "hold": True}},
        "observations": {"file": str(folder / "readings.csv"), "error": ERROR},
        "filter": {"name": "etkf"},
        "output": {"report": False},
    }


def plain_loop(folder: Path) -> tuple[float, np.ndarray]:
    """Its seconds, and the last members."""
    began, states = thread_time(), np.load(folder / "members.npy")
    rain, readings = (np.loadtxt(folder / f"{n}.csv", delimiter=",", skiprows=1)[:, -1] for n in ("rain", "readings"))
    library, instances = ctypes.CDLL(str(folder / "libbucket.so")), [(ctypes.c_void_p * 41)() for _ in states]
    for instance in instances:
        library.register_bmi_bucket(instance)
    addresses: list[Any] = list(instances[0])
    initialize, update, get_value, set_value = (ctypes.CFUNCTYPE(ctypes.c_int)(addresses[k]) for k in (1, 2, 21, 24))
    for instance in instances:
        initialize(instance, None)
    for day, reading in enumerate(readings):
        for instance, state in zip(instances, states, strict=True):
            set_value(instance, b"storage", ctypes.c_void_p(state.ctypes.data))
            for hour in range(HOURS * day, HOURS * (day + 1)):
                set_value(instance, b"rain", ctypes.byref(ctypes.c_double(rain[hour])))
                update(instance)
            get_value(instance, b"storage", ctypes.c_void_p(state.ctypes.data))
        anomalies = states - (mean := states.mean(axis=0))
        seen, count = anomalies[:, 1] / ERROR, len(states) - 1
        values, vectors = np.linalg.eigh(count * np.eye(len(states)) + np.outer(seen, seen))
        shift = vectors / values @ vectors.T @ seen * (reading - mean[1]) / ERROR
        states = mean + (shift + vectors * np.sqrt(count / values) @ vectors.T) @ anomalies
    return thread_time() - began, states


def coupling(study: Study, days: int, members: int, turns: int, isolate: bool = True) -> dict[str, Any]:
    """The two take turns on one core, so that its drifting speed is both's."""
    with tempfile.TemporaryDirectory() as name:
        case, pairs = write_case(Path(name), days, members), []
        case["model"]["isolate"] = isolate
        for _ in range(turns):
            (before, states), began = plain_loop(Path(name)), cpu_seconds()
            result = pda.run_experiment(case, comm=study.alone)
            pairs.append((cpu_seconds() - began, (before + plain_loop(Path(name))[0]) / 2))
    ratios = [whole / plain for whole, plain in pairs]
    found = {"isolate": isolate, "days": days, "members": members, "plain_loop": median(plain for _, plain in pairs)}
    found |= {"with_pda": median(whole for whole, _ in pairs), "ratio": median(ratios)}
    return found | {"least": min(ratios), "most": max(ratios), "difference": np.abs(result.members - states).max()}


def resume(study: Study, way: str, days: tuple[int, int], members: int, turns: int) -> dict[str, Any]:
    """One more day, as a job that starts Python for it."""
    script = "import json, sys, pda; pda.run_experiment(json.loads(sys.argv[1]), sys.argv[2], resume=True)"
    seconds: dict[int, list[float]] = {day: [] for day in days}
    with tempfile.TemporaryDirectory() as name:
        cases = {}
        for day in days:
            (folder := Path(name, str(day))).mkdir()
            pda.run_experiment(write_case(folder, day - 1, members, way), folder / "yesterday", comm=study.alone)
            cases[day] = json.dumps(write_case(folder, day, members, way))
        for turn in range(turns):
            for day in days:
                shutil.copytree(Path(name, str(day), "yesterday"), out := Path(name, f"{day}-{turn}"))
                began = cpu_seconds()
                finish(start("-c", script, cases[day], out))
                seconds[day].append(cpu_seconds() - began)
    early, late = (median(seconds[day]) for day in days)
    return {"way": way, "early": early, "late": late, "ratio": late / early}


def main() -> None:
    study = Study(__doc__)
    keep_to_one_core()
    days, members, turns = ((2, 4), 3, 1) if study.quick else ((10, 1000), 32, 3)
    study.world.on_root(lambda: coupling(study, 2, 2, 1))  # so that imports are not counted
    runs = study.world.on_root(lambda: [coupling(study, days[1], members, turns, each) for each in (True, False)])
    study.records("Seconds of CPU for a whole run", runs)
    ways = list(WAYS)[: 1 if study.quick else None]
    resumes = study.world.on_root(lambda: [resume(study, way, days, members, turns) for way in ways])
    title = f"Seconds of CPU for the resume of day {days[0]} (early) and of day {days[1]} (late)"
    study.records(title, resumes)
    figure, axis = study.subplots()
    axis.plot(days, [[row[when] for row in resumes] for when in ("early", "late")], "o-")
    axis.set(xlabel="day", ylabel="seconds of CPU for its resume", ylim=0)
    axis.legend(ways)
    study.save_figure(figure, "live_coupling")
    study.save({"runs": runs, "resumes": resumes})


if __name__ == "__main__":
    main()
