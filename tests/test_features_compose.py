"""Every pair of features works, with the promised bits, or is refused as docs/reference/combinations.md says.

A covering array holds all pairs in a few small experiments, which three launches run.
"""

import json
import re
from importlib.util import find_spec
from itertools import combinations, product

import h5py
import numpy as np
import pytest

from tests import lake
from tests.support import ROOT, launch, listed_as_refused

LOCAL = {"localization": {"half_width": 2.0}}
FILTERS = {
    "etkf": {"inflation": 1.05},
    "letkf": {**LOCAL, "inflation": "adaptive"},
    "weight_spacing": {"name": "letkf", **LOCAL, "weight_spacing": 0.75},
    "ienkf": {"iterations": 2},
    "mlef": LOCAL,
    "venkf": {},
    "sir": {},
    "local_pf": LOCAL,
    "morphing": {"iterations": 1},
    "auto": {},
    "learn": {"name": "letkf", "learn": ["localization", "spread", "errors"]},
    "quantile": LOCAL,
    "own": {"name": f"{ROOT}/pda/examples/own_filter/my_filter.py:MyFilter", **LOCAL},
}
SWITCHES = ["deep", "span", "asynchronous", "withheld", "forcing", "units", "leads", "smoother"]
SWITCHES += ["failure", "three_members", "ranks_per_member", "network", "static", "impact", "concurrent"]
FACTORS = [list(FILTERS), ["python", "bmi", "external"], ["calibration", "until", "no calibration"]]
FACTORS += [["parameters", "batched", "no parameters"], *([name, f"no {name}"] for name in SWITCHES)]
WITH_NO_STATIC_KEY = ["ienkf", "mlef", "sir", "local_pf", "morphing", "quantile", "own"]
DAYS, FIRST_DAYS, UNTIL = 6, 4, 2


def pairs_in(features):
    return set(map(frozenset, combinations(features, 2)))


REFUSED = {pair for pair in listed_as_refused() if pair <= set().union(*FACTORS)}
REFUSED |= {frozenset((name, "static")) for name in WITH_NO_STATIC_KEY}
#: Only a model in Python has an advance_batch, so these cannot be asked for.
UNSAID = {frozenset(("batched", name)) for name in ("bmi", "external", "concurrent")}
ALLOWED = {frozenset(pair) for two in combinations(FACTORS, 2) for pair in product(*two)} - REFUSED - UNSAID


def can_run(features):
    """In a deep lake, a network takes the place of the only field that morphing could register."""
    return not pairs_in(features) & (REFUSED | UNSAID) and not {"morphing", "deep", "network"} <= features


def covering_array(seed=0):
    """Each case starts from a pair that is still open, and takes the other levels that close the most.

    A tie goes against ``concurrent``, whose processes are slow to start.
    """
    rng, left, cases = np.random.default_rng(seed), set(ALLOWED), []
    while left:
        hardest = min(left, key=lambda pair: (-sum(len(f) for f in FACTORS if pair & set(f)), sorted(pair)))
        case = sorted(hardest)
        for factor in sorted((f for f in FACTORS if not hardest & set(f)), key=lambda f: (-len(f), rng.random())):
            fitting = [level for level in factor if can_run({*case, level})]
            ties = {level: rng.random() * (level != "concurrent") for level in fitting}
            case.append(max(fitting, key=lambda level: len(pairs_in([*case, level]) & left) + ties[level]))
        left -= pairs_in(case)
        cases.append(case)
    return cases


def name_of(case):
    return "+".join(level for factor in FACTORS for level in factor if level in case and not level.startswith("no "))


CASES = {name_of(case): case for case in covering_array()}


def model_of(case, folder):
    shape = {"deep": (deep := "deep" in case), "network": "network" in case}
    limits = {"slick": {"lower": 0.0}, "heat": {"lower": 0.0, "units": "m"}}
    if "bmi" in case:
        (folder / "lake.json").write_text(json.dumps(shape))
        keys = {
            "class": "tests.lake:LiveLake",
            "config_file": str(folder / "lake.json"),
            "isolate": "concurrent" in case,
        }
        return {"name": "bmi", **keys, "fields": limits}
    if "external" in case:
        (folder / "lake.awk").write_text(lake.PROGRAM)
        given = ["t0={t0}", "t1={t1}", "dt={duration}", "rate={rate}", "rain={rain}" if "forcing" in case else "rain=0"]
        (folder / "reaches.csv").write_text(lake.REACHES)
        channels = {"slick": {"network": {"file": str(folder / "reaches.csv")}}} if "network" in case else {}
        return {
            "name": "external",
            "command": ["awk", "-f", str(folder / "lake.awk"), *given, "{input}"],
            "settings": {"rate": 0.2},
            "restart_files": ["lake.rst"],
            "fields": {name: keys | limits[name] for name, keys in (lake.grids(deep) | channels).items()},
            "work_folder": str(folder),
        }
    kind = "Batched" * ("batched" in case) + "Shared" * ("ranks_per_member" in case)
    return {"name": f"tests.lake:{kind}Lake", **shape, **({"over_step": "mean"} if "span" in case else {})}


def write_readings(path, case, days):
    """Each day, three stations and perhaps a withheld one. Those with a span have one of two days."""
    span, z = "2" * ("span" in case), "1.5" * ("deep" in case)
    stations = {"A": f"slick,1.5,1,,{span}", "B": f"heat,4,2.5,{z},", "C": f"heat,2,1,{z},{span}"}
    stations |= {"W": f"heat,4.5,0.5,{z},{span}"} if "withheld" in case else {}
    values = np.random.default_rng(1).uniform(1.5, 2.5, (DAYS, 4)).round(2)
    units = ["", "cm" if "units" in case else "m", "m", "m"]
    values[:, 1] *= 100 if "units" in case else 1
    rows = [
        f"{day + 1},{name},{place},{value},{unit}"
        for day in range(days)
        for (name, place), value, unit in zip(stations.items(), values[day], units, strict=False)
    ]
    path.write_text("\n".join(["time,station,variable,x,y,z,span,value,unit", *rows]) + "\n")
    return str(path)


def experiment(case, folder, days=DAYS):
    """The tables, with the files as they are after so many days."""
    folder.mkdir(exist_ok=True)
    rng, size = np.random.default_rng(2), lake.NX * lake.NY * (1 + (len(lake.LEVELS) if "deep" in case else 1))
    members = rng.uniform(1, 3, (3 if "three_members" in case else 5, 1))
    members = members + 0.4 * np.sin(np.arange(size) + 3 * members) + 0.2 * rng.random((len(members), size))
    np.save(folder / "past.npy", np.cos(np.arange(size) / 5 + np.arange(4)[:, None]))
    members[1, 0] += 1000 * ("failure" in case)
    np.save(folder / "members.npy", members)
    method = next((name for name in FILTERS if name in case), "etkf")
    tables = {
        "model": model_of(case, folder),
        "ensemble": {"file": str(folder / "members.npy")},
        "observations": {"file": write_readings(folder / "readings.csv", case, days), "error": 0.5},
        "filter": {"name": method, **FILTERS[method]},
        "failures": {"max_share": 0.4},
        "output": {"report": False},
    }
    (folder / "rain.csv").write_text("time,mm\n" + "".join(f"{day},{day % 3 / 20}\n" for day in range(days + 4)))
    rain = {"file": str(folder / "rain.csv"), "column": "mm", "spread": 0.3, "log": True, "correlation_time": 2.0}
    further = {
        "span": {"observations": {"span_step": 1.0}},
        "asynchronous": {"observations": {"window": 2.0, "asynchronous": True}},
        "withheld": {"observations": {"withhold": ["W"]}},
        "forcing": {"forcing": {"rain": rain}},
        "parameters": {"parameters": {"rate": {"spread": 0.2, "log": True}}},
        "batched": {"parameters": {"rate": {"lower": 0.1, "upper": 0.4}}},
        "leads": {"forecast": {"leads": [1.0, 2.0], "thresholds": {"heat": 2.0}, "correct": True, "issued": DAYS + 1}},
        "smoother": {"smoother": {"lag": 2}},
        "calibration": {"calibration": {"iterations": 2}},
        "until": {"calibration": {"iterations": 2, "until": UNTIL}},
        "ranks_per_member": {"parallel": {"ranks_per_member": 2}},
        "static": {"filter": {"static": {"file": str(folder / "past.npy"), "weight": 0.3, "scale": 0.3}}},
        "impact": {"output": {"impact": True}},
        "concurrent": {"parallel": {"concurrent": 2}},
    }
    for feature in (feature for feature in further if feature in case):
        for table, keys in further[feature].items():
            tables[table] = {**tables.get(table, {}), **keys}
    return tables


def starts_on_four_ranks(case):
    """These go on with two ranks. The others start on two, and go on with one."""
    return "ranks_per_member" in case or {"three_members", "bmi"} <= set(case)


RUN_ALL = """
import json, sys
from pathlib import Path
import pda
from mpi4py import MPI
from pda.config.document import Document
from pda.parallel.communicator import Communicator
from pda.workflows.run import prepared

outcomes = {}
for out, experiment in json.loads(Path(sys.argv[1]).read_text()).items():
    try:
        if out.endswith("checked"):
            with prepared(Document.of(experiment), Communicator.of(None)):
                outcomes[out] = "accepted"
        else:
            outcomes[out] = pda.run_experiment(experiment, out, resume=True).summary
    except (pda.InputError, pda.RunError) as error:
        outcomes[out] = f"{type(error).__name__}: {error}"
if MPI.COMM_WORLD.rank == 0:
    Path(sys.argv[1]).write_text(json.dumps(outcomes))
"""


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """For a case's name and one of its runs: the folder, and the summary or the error."""
    root, outcomes = tmp_path_factory.mktemp("compose"), {}
    cases = {name: case for name, case in CASES.items() if "ranks_per_member" not in case or find_spec("petsc4py")}

    def run_all(ranks, runs):
        (root / "runs.json").write_text(json.dumps({str(root / name / run): tables for name, run, tables in runs}))
        launch("-c", RUN_ALL, root / "runs.json", ranks=ranks)
        outcomes.update(json.loads((root / "runs.json").read_text()))

    def first_part(name, case):
        if "calibration" in case:  # it cannot take more readings, and stops after its first iteration
            return {**experiment(case, root / name), "checkpoint": {"stop_after": 1e-6}}
        return experiment(case, root / name, FIRST_DAYS)

    crowded = [name for name, case in cases.items() if starts_on_four_ranks(case)]
    run_all(4, [(name, "parts", first_part(name, cases[name])) for name in crowded])
    whole = {name: experiment(case, root / name) for name, case in cases.items()}
    runs = [(name, "parts", whole[name] if name in crowded else first_part(name, cases[name])) for name in cases]
    runs += [(name, "whole", tables) for name, tables in whole.items() if "ranks_per_member" in cases[name]]
    runs += [(name_of(pair), "checked", experiment(pair, root / name_of(pair))) for pair in sorted(REFUSED, key=sorted)]
    run_all(2, runs)
    runs = [(name, "parts", experiment(cases[name], root / name)) for name in cases if name not in crowded]
    for name, case in cases.items():
        runs.append((name, "one rank" if "ranks_per_member" in case else "whole", {**whole[name], "parallel": {}}))
        if bare := set(case) - {"withheld", "leads"} if {"withheld", "leads"} & set(case) else None:
            runs.append((name, "bare", {**experiment(bare, root / name / "less"), "parallel": {}}))
    run_all(1, runs)

    def outcome(name, run):
        if name in CASES and name not in cases:
            pytest.skip("PETSc is not installed")
        return root / name / run, outcomes[str(root / name / run)]

    return outcome


def finished(ran, name, run):
    folder, summary = ran(name, run)
    assert isinstance(summary, dict), summary
    assert summary["status"] == "finished"
    return folder, summary


def last_members(folder):
    with h5py.File(folder / "result.nc") as result:
        return np.concatenate([np.ravel(result[f"ensemble/{name}"]) for name in ("slick", "heat")])


def test_the_cases_hold_every_pair_that_is_not_refused():
    assert set().union(*map(pairs_in, CASES.values())) == ALLOWED
    assert all(len(set(case) & set(factor)) == 1 for case in CASES.values() for factor in FACTORS)


@pytest.mark.parametrize("pair", sorted(map(name_of, REFUSED)))
def test_a_listed_pair_is_refused_before_anything_runs(ran, pair):
    assert re.match(r"InputError: [a-z_.]+: .{40}", ran(pair, "checked")[1])


@pytest.mark.parametrize("name", CASES)
def test_each_feature_takes_effect(ran, name):
    case, (folder, summary) = CASES[name], finished(ran, name, "whole")
    skipped = "span" in case  # the first day's spans begin before the run
    assert summary["readings"]["used"] == 3 * DAYS - 2 * skipped
    assert summary["readings"]["withheld"] == (DAYS - skipped) * ("withheld" in case)
    assert summary["failed_members"] == ("failure" in case)
    assert summary["calibration_iterations"] == 2 * bool({"calibration", "until"} & set(case))
    assert summary["cycles"] == (DAYS // 2 if "asynchronous" in case else DAYS)
    assert list(summary["parameters"]) == ["rate"] * ("no parameters" not in case)
    assert bool(summary.get("conversions")) == ("units" in case)
    assert (summary["backend"] == "petsc") == ("ranks_per_member" in case)
    assert 0 < last_members(folder).mean() < 5
    with h5py.File(folder / "result.nc") as result:
        assert result["analysis/heat_mean"].ndim == 3 + ("deep" in case)
        assert result["analysis/slick_mean"].ndim == 3 - ("network" in case)
        if "impact" in case:
            has_collapsed = "output.impact leaves out the analyses in which the weights" in str(summary["warnings"])
            assert np.nansum(result["observations/influence"]) > 0 or ("sir" in case and has_collapsed)
        if "forcing" in case:
            assert np.any(result["forcing/rain_spread"])
        if "smoother" in case:
            np.testing.assert_allclose(result["smoothed/heat_mean"][-1], result["analysis/heat_mean"][-1], atol=1e-9)
            moved = np.abs(result["smoothed/heat_mean"][-2] - result["analysis/heat_mean"][-2]).max() > 1e-9
            collapsed = "sir" in case and result["analysis/heat_spread"][-2].max() < 1e-12  # all have the same past
            assert moved != collapsed
        if "leads" in case:
            assert all(0 < lead["assimilated"]["rmse"] < 2 for lead in summary["leads"])
            assert np.isfinite(result["outlook/heat_chance"]).all()
            assert result["outlook/valid_time"][-1] == DAYS + 3 and "raw_mean" in result["leads"]


@pytest.mark.parametrize("name", CASES)
def test_two_parts_on_other_ranks_give_the_bytes_of_one_run(ran, name):
    (whole, _), (parts, _) = finished(ran, name, "whole"), finished(ran, name, "parts")
    assert (whole / "result.nc").read_bytes() == (parts / "result.nc").read_bytes()


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "ranks_per_member" in case])
def test_a_member_over_two_ranks_is_the_member_on_one(ran, name):
    (shared, _), (alone, _) = finished(ran, name, "whole"), finished(ran, name, "one rank")
    apart = np.abs(last_members(shared) - last_members(alone)).max()
    if "morphing" in CASES[name] and apart > 1e-6:
        with h5py.File(shared / "result.nc") as ours, h5py.File(alone / "result.nc") as theirs:
            for key in (f"analysis/{key}" for key in ours["analysis"] if key.endswith(("_mean", "_spread"))):
                np.testing.assert_allclose(ours[key][:2], theirs[key][:2], atol=1e-9, rtol=0)
        pytest.xfail("registering fields with no clear feature multiplies round-off by up to 1000 a cycle")
    assert apart <= 1e-6


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if {"withheld", "leads"} & set(case)])
def test_a_withheld_station_and_forecasts_leave_the_members_alone(ran, name):
    case = CASES[name]
    full, bare = (
        finished(ran, name, run)[0] for run in ("one rank" if "ranks_per_member" in case else "whole", "bare")
    )
    augments = "withheld" in case and bool({"span", "asynchronous"} & set(case))  # more columns, so other round-off
    np.testing.assert_allclose(last_members(full), last_members(bare), atol=1e-10 * augments, rtol=0)
