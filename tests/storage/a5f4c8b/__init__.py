"""Runs and analyses as the release a5f4c8b stored them. They stand for users' files, so they are never made again.

Each folder is the experiment file of its name, run to ``HALF_WAY``; the calibration was stopped after one iteration.
``continued.json`` has what that release computed when it went on from each. This module wrote them, under its code.
"""

import json
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.io import netcdf_file

import pda
from pda.cli.main import main

HERE = Path(__file__).parent
HALF_WAY = 0.4
RUNS = ("auto", "auto_leads", "learn", "leads", "bounded_prior", "spans", "calibration")
ANALYSES = {
    "auto": {"filter": "auto"},
    "adaptive": {"filter": "letkf", "inflation": "adaptive", "localization": {"half_width": 2.0}},
}


def prior():
    return np.sin(np.outer(np.arange(1.0, 7.0) ** 1.5, np.linspace(1, 2, 8)))


def assimilate(assimilator):
    return assimilator.analyze(prior(), [2.1, 1.7, -1.9, 2.4], 0.3, [0, 2, 4, 6]).members


def assimilator(name):
    return pda.Assimilator(grid=pda.Grid(8), **ANALYSES[name])


def analyze_files(folder, name, out, *settings):
    """The members after ``pda analyze`` of the prior."""
    (folder / "members").mkdir(exist_ok=True)
    for number, member in enumerate(prior()):
        with netcdf_file(folder / "members" / f"{number}.nc", "w") as file:
            file.createDimension("x", len(member))
            file.createVariable("x", "d", ("x",))[:] = np.arange(len(member))
            file.createVariable("t", "d", ("x",))[:] = member
    arguments = ["analyze", str(folder / f"offline_{name}.toml"), "--out", str(folder / out), "--quiet"]
    assert main([*arguments, *(word for setting in settings for word in ("--set", setting))]) == 0
    members = []
    for path in sorted((folder / out).glob("*.nc")):
        with netcdf_file(path, mmap=False) as file:
            members.append(file.variables["t"][:].copy())
    return np.array(members)


def store():
    continued = {}
    with TemporaryDirectory() as temporary:
        copy = Path(shutil.copytree(HERE, Path(temporary) / "copy"))
        for name in RUNS:
            stop = "checkpoint.stop_after=1e-6" if name == "calibration" else f"time.end={HALF_WAY}"
            main(["run", str(copy / f"{name}.toml"), "--out", str(copy / name), "--quiet", "--set", stop])
            shutil.copytree(copy / name, HERE / name, ignore=shutil.ignore_patterns("*lock*"))
            result = pda.run_experiment(copy / f"{name}.toml", copy / name, resume=True)
            continued[name] = {
                "members": result.members.tolist(),
                "forecast_mean": result["forecast/state_mean"].tolist(),
                "lead_rmse": [lead["assimilated"]["rmse"] for lead in result.summary.get("leads") or []],
            }
        for name in ANALYSES:
            learning = assimilator(name)
            for _ in range(4):
                assimilate(learning)
            learning.save(HERE / f"assimilator_{name}.h5")
            continued[f"assimilator_{name}"] = assimilate(learning).tolist()
            analyze_files(copy, name, f"{name}_1")
            analyze_files(copy, name, f"{name}_2", f"learnt_file={copy / f'{name}_1'}")
            learnt = shutil.copy(copy / f"{name}_2" / "learnt.h5", HERE / f"offline_{name}.h5")
            continued[f"offline_{name}"] = analyze_files(copy, name, f"{name}_3", f"learnt_file={learnt}").tolist()
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in continued.items())
    (HERE / "continued.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
