"""What a filter declares is what it does, and the refusals follow from it: in a run, and offline."""

import json
import re
from dataclasses import astuple

import numpy as np
import pytest
import xarray

import pda
from pda.abilities import Abilities
from pda.filters.base import Filter
from pda.filters.needs import NEEDS
from pda.filters.registry import FILTERS, build_filter
from tests.support import ROOT, launch, listed_as_refused

N, LOCAL = 6, {"localization": {"half_width": 3.0}}
TABLES = {name: {"name": name, **(LOCAL if name in ("letkf", "local_pf") else {})} for name in FILTERS}
TABLES["learn"] = {"name": "letkf", "learn": ["errors"], **LOCAL}
WITH_KEYS = {
    "own": {"name": f"{ROOT}/pda/examples/own_filter/my_filter.py:MyFilter"},
    "learn everything": {"name": "letkf", "learn": ["localization", "spread", "errors"]},
    "inflation": {"name": "letkf", "inflation": 1.1, "relaxation": 0.5, "rotate": True, **LOCAL},
    "adaptive": {"name": "etkf", "inflation": "adaptive"},
    "additive": {"name": "etkf", "additive_inflation": 0.1},
    "tapered gain": {"name": "denkf", **LOCAL},
    "hybrid": {"name": "enkf", "hybrid": {"spread": 0.5, "weight": 0.5}},
    "local ienkf": {"name": "ienkf", **LOCAL},
}
OFFLINE = TABLES | WITH_KEYS


def test_a_filter_that_declares_nothing_can_do_nothing():
    assert Filter.declared == Abilities() and not any(astuple(Abilities()))


def test_the_manuals_table_follows_from_the_declarations():
    derived = {
        frozenset((name, feature))
        for name, table in TABLES.items()
        for feature, needs in NEEDS.items()
        if not all(need.is_met(build_filter(table).abilities) for need in needs)
    }
    assert {pair for pair in listed_as_refused() if pair & TABLES.keys()} == derived


def test_no_other_folder_compares_a_filters_name():
    names = "|".join(FILTERS)
    compares = re.compile(rf"""(filter\w*|\["filter"\]|\["name"\]) *(==|!=|in|not in) *\(?"({names})\"""")
    sources = (path for path in (ROOT / "pda").rglob("*.py") if "filters" not in path.relative_to(ROOT).parts)
    assert not [path.name for path in sources if compares.search(path.read_text())]


class Counting:
    fields = [pda.Field("u", pda.Grid(12))]

    def __init__(self):
        self.runs = 0

    def initial(self, rng):
        return np.sin(np.arange(12) / 2 + rng.normal()) + 0.1 * rng.standard_normal(12)

    def advance(self, state, t0, t1, rng):
        self.runs += 1
        return np.roll(state, 1) + 0.1 * state**2


@pytest.mark.parametrize("name", TABLES)
def test_only_a_filter_that_declares_it_runs_the_model_again_or_weighs(name):
    can, model = build_filter(TABLES[name]).abilities, Counting()
    run = {"model": model, "ensemble": {"size": N}, "twin": {"every": 1.0, "error": 0.5}, "time": {"end": 2}}
    weights = pda.run_experiment(run | {"filter": TABLES[name]}).weights
    assert (model.runs > 2 * (N + 1)) == can.reruns_model
    assert can.weighs or np.ptp(weights) == 0


ANALYZE_ALL = """
import json, sys
from pathlib import Path
from mpi4py import MPI
from pda import InputError
from pda.config.document import Document
from pda.parallel.communicator import Communicator
from pda.workflows.offline.analysis import analyze_files

outcomes = {}
for name, tables in json.loads(Path(sys.argv[1]).read_text()).items():
    try:
        outcomes[name] = analyze_files(Document.of(tables), Path(sys.argv[2], name), Communicator.of(None))
    except InputError as error:
        outcomes[name] = str(error)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(outcomes))
"""


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    """For a filter, a way and a count of ranks: the refusal, or the members' bytes and values."""
    folder, rng = tmp_path_factory.mktemp("offline"), np.random.default_rng(0)
    axes = {"x": np.arange(9.0), "y": np.arange(8.0)}
    for member in range(N):
        values = rng.normal(size=(8, 9)).cumsum(axis=1) / 3
        xarray.Dataset({"h": (("y", "x"), values)}, axes).to_netcdf(folder / f"m{member}.nc", engine="scipy")
    rows = (f"S{k},{x},{y},{rng.normal()}\n" for k, (x, y) in enumerate(rng.uniform(0, 7, (12, 2))))
    (folder / "r.csv").write_text("station,x,y,value\n" + "".join(rows))
    cases = {
        f"{name}, {way}": {
            "members": {"file": str(folder / "m*.nc"), "lower": {"h": -2.0}, **keys},
            "observations": {"file": str(folder / "r.csv"), "error": 0.7, "withhold": ["S0"]},
            "filter": table,
        }
        for name, table in OFFLINE.items()
        for way, keys in (("whole", {}), ("blocks", {"block_size": 100}))
    }
    (folder / "cases.json").write_text(json.dumps(cases))
    outcomes = {
        ranks: json.loads(launch("-c", ANALYZE_ALL, folder / "cases.json", folder / str(ranks), ranks=ranks).stdout)
        for ranks in (1, 3)
    }

    def outcome(name, way, ranks):
        if isinstance(found := outcomes[ranks][f"{name}, {way}"], str):
            return found
        files = [folder / str(ranks) / f"{name}, {way}" / f"m{member}.nc" for member in range(N)]
        return [file.read_bytes() for file in files], np.array([xarray.load_dataset(file).h for file in files])

    return outcome


@pytest.mark.parametrize("name", OFFLINE)
def test_offline_a_filter_gives_one_result_whole_or_in_blocks_on_any_ranks_or_is_refused(analysed, name):
    can = build_filter(OFFLINE[name]).abilities
    whole, blocks = ([analysed(name, way, ranks) for ranks in (1, 3)] for way in ("whole", "blocks"))
    assert not isinstance(whole[0], str), whole[0]
    assert whole[0][0] == whole[1][0]
    if can.in_blocks:
        assert blocks[0][0] == blocks[1][0]
        np.testing.assert_allclose(blocks[0][1], whole[0][1], atol=1e-10, rtol=0)
    else:
        assert all(re.search("cannot be analysed in blocks: .{20}", outcome) for outcome in blocks)


@pytest.mark.parametrize(("name", "kalman"), [("ienkf", "etkf"), ("mlef", "etkf"), ("local ienkf", "letkf")])
def test_offline_an_iterated_analysis_of_a_linear_h_is_the_kalman_filters(analysed, name, kalman):
    np.testing.assert_allclose(analysed(name, "whole", 1)[1], analysed(kalman, "whole", 1)[1], atol=1e-6, rtol=0)
