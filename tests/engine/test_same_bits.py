import json

import h5py
import numpy as np

from pda.parallel.groups import spread_over
from tests.own_models import as_arguments, twin
from tests.support import assert_same_bits, launch


def test_one_two_three_and_nine_ranks_give_identical_bytes(tmp_path):
    experiments = {f"{name}{m}": twin(method=name, size=m, end=3.0) for name in ("enkf", "etkf") for m in (3, 5000)}
    experiments["svd"] = {**twin(size=600, end=2.0), "filter": {"name": "enkf", "solver": "svd", "inflation": 1.1}}
    experiments["banded"] = {**twin(size=600, end=2.0), "observations": {"correlation": {"bands": [0.4]}}}
    experiments["dense"] = {**twin(size=300, end=2.0), "observations": {"correlation": {"length": 2.0}}}
    experiments["smoother"] = {**twin(size=300), "smoother": {"lag": 2}, "parameters": {"rate": {"spread": 0.1}}}
    experiments["calibration"] = {**twin(end=2.0), "calibration": {"iterations": 2}}
    experiments["failures"] = {**twin("UnluckyBatch", members=16), "failures": {"max_share": 0.5}}
    experiments["failures"]["twin"]["model"] = {"share": 0.0}
    assert_same_bits(experiments, tmp_path, ranks=(1, 2, 3, 9))


def test_a_users_parallel_model_gives_the_same_result_on_any_number_of_ranks_a_member(tmp_path):
    experiment = {**twin("Rod", method="etkf"), "parameters": {"conductivity": {"spread": 0.03}}}
    experiment["twin"]["stations"] = {"seam": {"x": 5.5}, "wrap": {"x": 11.25}, "inside": {"x": 2.0}}
    arguments = as_arguments(experiment, tmp_path)
    launch(*arguments, "--out", tmp_path / "1")
    launch(*arguments, "--out", tmp_path / "2", "--set", "parallel.ranks_per_member=2", "time.end=2", ranks=2)
    launch(*arguments, "--out", tmp_path / "2", "--set", "parallel.ranks_per_member=2", "--resume", ranks=4)
    with h5py.File(tmp_path / "1/result.nc") as whole, h5py.File(tmp_path / "2/result.nc") as shared:
        for name in (
            "ensemble/heat",
            "ensemble/conductivity",
            "forecast/heat_mean",
            "analysis/heat_spread",
            "analysis/conductivity_mean",
            "truth/heat",
            "diagnostics/analysis_rmse",
            "observations/forecast_mean",
        ):
            np.testing.assert_allclose(shared[name][()], whole[name][()], atol=1e-12, err_msg=name)
    refused = launch(*arguments, "--check", "--set", "parallel.ranks_per_member=2", ranks=3, status=2)
    assert refused.stderr.count("2 does not divide the 3 rank") == 1


_WHO_HOLDS = """
import json, sys, numpy as np, pda
from mpi4py import MPI
held = MPI.COMM_WORLD.gather(pda.run_experiment(json.loads(sys.argv[1]), sys.argv[2]).members)
if held:
    alone = pda.run_experiment(json.loads(sys.argv[1]), sys.argv[3], comm=MPI.COMM_SELF)
    assert np.array_equal(np.vstack(held), alone.members)
    print([len(rows) for rows in held])
"""


def test_fewer_members_than_ranks_are_spread_over_the_nodes(tmp_path):
    assert spread_over([0] * 4 + [4] * 4 + [8] * 4, 3) == [0, 4, 8]
    assert spread_over([0, 1, 2] * 4, 6) == [0, 6, 1, 7, 2, 8]
    folders, two_nodes = (
        [tmp_path / "all", tmp_path / "one"],
        {"MPIR_CVAR_NUM_CLIQUES": "2", "MPIR_CVAR_CLIQUES_BY_BLOCK": "1"},
    )
    assert (
        launch("-c", _WHO_HOLDS, json.dumps(twin(members=2)), *folders, ranks=4, env=two_nodes).stdout
        == "[1, 0, 1, 0]\n"
    )
    assert len({(folder / "result.nc").read_bytes() for folder in folders}) == 1
