"""Every filter on every built-in model at a small size: each pair works, or is refused with a reason."""

import json

import h5py
import numpy as np
import pytest

import pda
from pda.filters.registry import FILTERS
from pda.models.registry import MODELS
from tests.support import assert_same_bits, launch

CYCLES = 10
CHANNEL = {
    "x": [0.0, 4.0],
    "y": [0.0, 1.0],
    "cells": [12, 4],
    "manning": 0.02,
    "water": [{"x": [0.0, 2.0], "level": 0.1, "spread": 0.02}],
    "obstacles": [{"polygon": [[2.0, 0.0], [2.7, 0.0], [2.7, 0.3], [2.0, 0.3]]}],
    "noise": {"depth": 0.005, "velocity": 0.005, "length": 1.0},
}
#: For each model: its keys, the keys of its twin, and a length to localize with.
SMALL = {
    "lorenz63": ({}, {"every": 0.05, "error": 1.0}, 1.0),
    "lorenz96": ({"size": 12, "noise": 0.1}, {"every": 0.05, "error": 1.0}, 3.0),
    "kuramoto_sivashinsky": ({"size": 32, "length": 22.0}, {"every": 0.5, "error": 1.0}, 5.0),
    "double_well": ({}, {"every": 0.1, "error": 0.3}, 1.0),
    "shallow_water": (CHANNEL, {"every": 0.1, "error": 0.01, "variable": "depth", "stride": 2}, 2.0),
    "fire1d": ({}, {"every": 0.005, "error": 100.0, "variable": "temperature"}, 0.1),
    "fire2d": ({"nx": 17, "dx": 4.0}, {"every": 5.0, "error": 100.0, "variable": "temperature"}, 20.0),
}
NO_COORDINATES = ("lorenz63", "double_well")
REFUSED = {
    **{(name, model): "coordinates" for name in ("letkf", "local_pf") for model in NO_COORDINATES},
    **{("morphing", model): "grid" for model in NO_COORDINATES},
}
RUN_ALL = """
import json, sys
import pda
from mpi4py import MPI
outcomes = {}
for name, experiment in json.loads(open(sys.argv[1]).read()).items():
    experiment["time"] = {"end": int(sys.argv[3]) * experiment["twin"]["every"]}
    try:
        outcomes[name] = pda.run_experiment(experiment, f"{sys.argv[2]}/{name}", resume=True).summary["cycles"]
    except pda.InputError as refusal:
        outcomes[name] = str(refusal)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(outcomes))
"""


def experiment(name, model):
    keys, twin, length = SMALL[model]
    local = {"localization": {"half_width": length}} if name in ("letkf", "local_pf") else {}
    return {
        "model": {"name": model, **keys},
        "ensemble": {"size": 8},
        "twin": twin,
        "parameters": {"manning": {"spread": 0.2, "log": True}} if model == "shallow_water" else {},
        "filter": {"name": name, **local},
        "output": {"report": False},
    }


def test_no_built_in_model_is_left_out():
    assert set(SMALL) == set(MODELS) - {"external", "bmi"}  # the couplings are in test_features_compose.py


@pytest.mark.parametrize("model", SMALL)
def test_ten_cycles_on_one_rank_are_five_on_three_and_five_on_two_for_every_filter(tmp_path, model):
    (file := tmp_path / "all.json").write_text(json.dumps({name: experiment(name, model) for name in FILTERS}))
    outcomes = json.loads(launch("-c", RUN_ALL, file, tmp_path / "whole", CYCLES).stdout)
    launch("-c", RUN_ALL, file, tmp_path / "parts", CYCLES // 2, ranks=3)
    assert json.loads(launch("-c", RUN_ALL, file, tmp_path / "parts", CYCLES, ranks=2).stdout) == outcomes
    for name, outcome in outcomes.items():
        if (name, model) in REFUSED:
            assert REFUSED[name, model] in str(outcome), name
            continue
        assert outcome == CYCLES, name
        whole, parts = (tmp_path / folder / name / "result.nc" for folder in ("whole", "parts"))
        assert whole.read_bytes() == parts.read_bytes(), name
        with h5py.File(whole) as result:
            assert all(np.isfinite(values[()]).all() for values in result["ensemble"].values()), name


class Ramp:
    """A model with no time."""

    fields, tunable, slope = [pda.Field("y", pda.Grid(12))], ("slope",), 0.0

    def forward(self, rng):
        return self.slope * np.arange(12.0)


def test_every_filter_fits_a_model_with_no_time_alike_on_one_rank_and_on_three(tmp_path):
    """The exact posterior of the slope is 0.89 ± 0.33, and its prior 0 ± 1."""
    (tmp_path / "r.csv").write_text("x,value\n4,4\n7,7\n11,11\n")
    tables = {"model": {"name": "tests.test_every_pair:Ramp"}, "parameters": {"slope": {"spread": 1.0}}}
    tables |= {"observations": {"file": str(tmp_path / "r.csv"), "error": 4.8}, "output": {"report": False}}
    local = {name: {"localization": {"half_width": 30.0}} for name in ("letkf", "local_pf")}
    assert_same_bits({name: tables | {"filter": {"name": name, **local.get(name, {})}} for name in FILTERS}, tmp_path)
    for name in FILTERS.keys() - {"none"}:
        with h5py.File(tmp_path / "on1" / name / "result.nc") as result:
            assert result["analysis/slope_mean"][-1] == pytest.approx(0.89, abs=0.33), name
