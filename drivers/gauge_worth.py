"""What output.impact and pda place say, against runs that try it.

The stations' estimated effects are ranked beside those of runs that withhold each. Faulty gauges should be named, and
sound ones not. Places that are picked from one run are put into another, beside random ones.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from common import Floats, Ints, Study
from common.launching import finish, start
from gauge_networks import WORLDS, World
from scipy.stats import spearmanr

import pda

#: For each world: what sizes it, its gauges, its filter's half-width, and its seeds.
SETUPS = {"channel": (10, 10, 6.0, 10), "aquifer": (9, 10, 3.0, 10), "weather": (10, 12, 5.0, 20)}
#: The world, its gauges before the picks, and whether the target is a station.
PLACINGS = [("channel", 4, False), ("aquifer", 4, False), ("aquifer", 4, True), ("weather", 6, False)]
FAULTS = {"sound": (0.0, 1.0), "noisy": (0.0, 6.0), "biased": (5.0, 1.0)}  # a bias and a noise, in stated errors
MEMBERS, BURN_IN, PICKS, RANDOM, PLACING_SEEDS = 20, 20, 3, 20, 4


def world_of(name: str) -> World:
    return WORLDS[name](SETUPS[name][0])


def stations_at(world: World, cells: Ints, errors: Floats) -> dict[str, Any]:
    grid = world.fields[0].grid
    assert grid is not None
    places = grid.positions(cells).tolist()
    return {
        f"G{number}": dict(zip("xy", place, strict=False), error=float(error))
        for number, (place, error) in enumerate(zip(places, errors, strict=True))
    }


def network(name: str, seed: int, count: int) -> tuple[World, Ints, Floats]:
    """Gauges at random cells, with errors from half the world's to twice it."""
    world, rng = world_of(name), np.random.default_rng(seed)
    return world, rng.choice(len(world.smooth), count, replace=False), world.error * 2 ** rng.uniform(-1, 1, count)


def run(study: Study, name: str, world: World, seed: int, out: Path | None = None, **tables: Any) -> Any:
    method = {"name": "letkf", "localization": {"half_width": SETUPS[name][2]}, "inflation": 1.02}
    given = {"seed": seed, "model": world, "ensemble": {"size": MEMBERS}, "filter": method}
    given |= {"monitor": {"enabled": False}, "output": {"readings": False, "fields": []}}
    return pda.run_experiment(given | tables, out, comm=study.alone).summary


def twin(stations: dict[str, Any], cycles: int) -> dict[str, Any]:
    return {"twin": {"every": 1.0, "error": 1.0, "stations": stations, "burn_in": BURN_IN}, "time": {"end": cycles}}


def ranking(study: Study, name: str, seed: int) -> dict[str, Any]:
    """The changes of squared error, in the state and at the gauges: estimated, and found by withholding each."""
    world, cells, errors = network(name, seed, 4 if study.quick else SETUPS[name][1])
    tables = twin(stations := stations_at(world, cells, errors), 60 if study.quick else 400)

    def squares(summary: dict[str, Any]) -> Floats:
        misses = np.array([summary["stations"][each]["forecast_rmse"] for each in stations]) / errors
        return np.array([summary["forecast_rmse"] ** 2, misses @ misses])

    whole = run(study, name, world, seed, **tables, output={"impact": True, "readings": False, "fields": []})
    fewer = [run(study, name, world, seed, **tables, observations={"withhold": [each]}) for each in stations]
    found = 1 - np.array([squares(each) for each in fewer]) / squares(whole)
    said = [whole["impact"]["stations"][each] for each in stations]
    estimated = np.array([[own["effect_on_state"], own["effect"], -own["degrees_of_freedom"]] for own in said])
    pairs = {"state": (0, 0), "gauges": (1, 1), "state by gauges": (1, 0), "state by freedom": (2, 0)}
    scores = {key: spearmanr(estimated[:, one], found[:, other])[0] for key, (one, other) in pairs.items()}
    return scores | {"estimated": estimated, "found": found, "lost": whole["forecast_rmse"] > max(world.scale / 2, 1)}


def harm(study: Study, name: str, seed: int, fault: str) -> list[bool]:
    """Whether the gauge G0, which has the fault, is named, and whether any other is named."""
    world, cells, errors = network(name, seed, SETUPS[name][1])
    rng, rows, (bias, noise) = np.random.default_rng([seed, 1]), [], FAULTS[fault]
    state = world.initial(rng)[None]
    for time in range(1, 61 if study.quick else 401):
        state, draws = world.advance_batch(state, 0, 1, rng), rng.standard_normal(len(cells))
        draws[0] = bias + noise * draws[0]
        rows += [(time, f"G{k}", value) for k, value in enumerate(state[0, cells] + errors * draws)]
    table = pd.DataFrame(rows, columns=["time", "station", "value"])
    tables: dict[str, Any] = {"observations": {"file": table, "stations": stations_at(world, cells, errors)}}
    found = run(study, name, world, seed, **tables, output={"impact": True, "readings": False, "fields": []})["impact"]
    return ["G0" in found["harmful"], bool(set(found["harmful"]) - {"G0"})]


def placing(study: Study, name: str, count: int, at_station: bool, seed: int) -> dict[str, float]:
    """The analysis error with the picks and with random places, in a twin of another seed than the picks'."""
    world, cells, _ = network(name, seed, count + 1)
    cycles, tables = 40 if study.quick else 100, {"observations": {"withhold": ["G0"]}}

    def with_gauges(more: Any) -> dict[str, Any]:
        every = np.append(cells, more).astype(int)
        return tables | twin(stations_at(world, every, np.full(len(every), world.error)), cycles)

    def error(more: Any) -> float:
        summary = run(study, name, world, seed + 1000, **with_gauges(more))
        return (summary["stations"]["G0"] if at_station else summary)["analysis_rmse"]

    rng, candidates = np.random.default_rng([seed, 2]), np.setdiff1d(np.arange(len(world.smooth)), cells)
    with TemporaryDirectory() as scratch:
        run(study, name, world, seed, Path(scratch, "run"), **with_gauges([]), output={"report": False})
        (file := Path(scratch, "candidates.csv")).write_text(
            "station,index\n" + "".join(f"{c},{c}\n" for c in candidates)
        )
        out = study.out / f"{name}{'_station' * at_station}" if seed == study.seed else Path(scratch)
        options = "--candidates", file, "--target", "G0" if at_station else "h", "--count", str(PICKS), "--out", out
        finish(start("-m", "pda", "place", Path(scratch, "run"), *options))
        picks = pd.read_csv(out / "places.csv")["station"].tolist()
    picked = error(picks)
    others = np.array(
        [error(rng.choice(candidates, PICKS, replace=False)) for _ in range(4 if study.quick else RANDOM)]
    )
    return {"beaten": float(np.mean(others > picked)), "ratio": picked / float(np.median(others))}


def main() -> None:
    parts = ["ranking", "harm", "placing"]
    study = Study(__doc__, lambda parser: parser.add_argument("--parts", nargs="+", choices=parts, default=parts))
    names, results = list(SETUPS)[: 1 if study.quick else None], dict[str, Any]()
    if "ranking" in study.arguments.parts:
        results["ranking"] = rank_all(study, names)
    if "harm" in study.arguments.parts:
        results["harm"] = {
            f"{name}, {fault}": np.mean(study.map(lambda seed: harm(study, name, seed, fault), study.seeds(10)), axis=0)  # noqa: B023
            for name in names[:2]
            for fault in FAULTS
        }
        rows = [[key, *(f"{share:.0%}" for share in shares)] for key, shares in results["harm"].items()]
        study.table("One gauge with a fault", ["", "named", "another named"], rows)
    if "placing" in study.arguments.parts:
        results["placing"] = {
            f"{case[0]}, {'a station' if case[2] else 'the field'}": study.map(
                lambda seed: placing(study, *case, seed),  # noqa: B023
                study.seeds(PLACING_SEEDS),
            )
            for case in PLACINGS[: 1 if study.quick else None]
        }
        rows = [
            [
                key,
                np.mean(beaten := [own["beaten"] for own in found]),
                min(beaten),
                np.mean([o["ratio"] for o in found]),
            ]
            for key, found in results["placing"].items()
        ]
        study.table(f"{PICKS} new gauges", ["", "random beaten", "at worst", "error over the median's"], rows)
    study.save(results)


def rank_all(study: Study, names: list[str]) -> dict[str, Any]:
    found = {name: study.map(lambda seed: ranking(study, name, seed), study.seeds(SETUPS[name][3])) for name in names}  # noqa: B023
    keys = ["state", "gauges", "state by gauges", "state by freedom", "lost"]
    means = {name: {key: float(np.mean([own[key] for own in seeds])) for key in keys} for name, seeds in found.items()}
    study.table(
        "Rank correlation with withholding", ["", *keys], [[name, *own.values()] for name, own in means.items()]
    )
    figure, panels = study.subplots(2, len(names), (3.5 * len(names), 6), squeeze=False)
    for column, (name, seeds) in enumerate(found.items()):
        for row, where in enumerate(("in the state", "at the gauges")):
            estimated, tried = (np.concatenate([own[key][:, row] for own in seeds]) for key in ("estimated", "found"))
            panels[row, column].plot(tried, estimated, ".", alpha=0.6)
            panels[row, column].set(title=f"{name}, {where}", xlabel="by withholding", ylabel="estimated")
    study.save_figure(figure, "effects")
    return {name: means[name] | {"seeds": found[name]} for name in names}


if __name__ == "__main__":
    main()
