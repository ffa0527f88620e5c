"""One local analysis by pda.analyze beside its yardstick: PDAF, the exact LETKF, or the time in a user's own code.

PDAF is in no package registry. A textbook LETKF, baselines/letkf_by_column.py beside the data folder, stands in for it
through the factors that were measured between the two. Without that file, and with --quick, the baseline is
drivers/common/textbook.py, and there is no ratio to PDAF. The sides take turns; times are of one core's CPU, the least
of the turns, and include the copy of the members and the search for readings.
"""

import runpy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import DATA, EXAMPLES, Floats, Study, textbook  # isort: skip

import numpy as np

import pda
from pda.examples.own_filter.my_filter import MyFilter

YARDSTICK = DATA.parent / "baselines" / "letkf_by_column.py"
#: Levels, and the yardstick's time over that of PDAF 3.0 there. Between them it is taken to be linear.
OVER_PDAF = (1, 60, 200), (1.25, 1.6, 2.2)
#: The same with 1350 readings in reach, where the yardstick's search is slow. It follows from the kernels of a5f4c8b,
#: which were 2.7 times as fast as PDAF there, and are about 11 times as fast as the yardstick.
OVER_PDAF_WITH_MANY = 11 / 2.7
SPACINGS = (0.33, 0.5)


class Case(NamedTuple):
    """``must`` and ``goal`` are speeds beside PDAF's, or with ``vertical`` beside the baseline run for each level.

    ``points`` lists each value as a point, with the columns in a random order: by "levels" or by "columns".
    """

    side: int
    levels: int
    error: float = 1.0
    must: float | None = None
    goal: float | None = None
    members: int = 40
    half_width: float = 9.5
    points: str = ""
    vertical: float | None = None
    all_read: bool = False

    def __str__(self) -> str:
        extras = f", scattered, by {self.points}" * bool(self.points) + ", all read" * self.all_read
        extras += f", vertical {self.vertical}" * bool(self.vertical)
        return f"{self.side}² × {self.levels}, error {self.error}, N = {self.members}{extras}"


ROWS = [
    *(Case(96, 1, error, 8, 20) for error in (1.0, 0.07, 0.005)),
    Case(64, 1, 1.0, 4, 8, half_width=12.5, all_read=True),  # a mean of 1360 readings in reach
    Case(64, 1, 0.1, 4, 8, half_width=12.5, all_read=True),  # less of each sum can be in single precision
    Case(64, 20, 0.2),
    Case(48, 60, 1.0, 4, 8),
    Case(40, 200, 1.0, 2.7, 5),
    *(Case(40, 200, 1.0, 2, 4, members=24, half_width=8.2, points=order) for order in ("levels", "columns")),
    Case(32, 20, 0.2, 3, 6, vertical=10.0),
]
SWEEP = [Case(32, levels, members=members) for members in (24, 50, 100) for levels in (1, 10, 50)]


class Problem:
    """The baseline's, and the same as pda is given it; ``order`` has the baseline's column for each of pda's."""

    def __init__(self, baseline: dict[str, Any], case: Case, seed: int) -> None:
        self.baseline, self.case, rng, places = baseline, case, np.random.default_rng(seed), case.side**2
        self.states, self.read, self.values = baseline["problem"](
            case.side, case.levels, case.members, case.error, seed
        )
        if case.all_read:
            self.read, self.values = np.arange(places), rng.normal(self.states[0, :places], case.error)
        table = places * np.arange(case.levels)[:, None] + (rng.permutation if case.points else np.arange)(places)
        self.order = (table.T if case.points == "columns" else table).ravel()
        self._given = self.states.take(self.order, axis=1), self.values, case.error, np.argsort(self.order)[self.read]
        self._points = self._grid().positions(self.order), self._grid().heights(self.order)

    def _grid(self) -> Any:
        return pda.Grid(self.case.side, self.case.side, z=range(self.case.levels) if self.case.levels > 1 else None)

    def ours(self, method: Any = "letkf", **settings: Any) -> Floats:
        grid = pda.Points(self._points[0], z=self._points[1]) if self.case.points else self._grid()
        localization = {"half_width": self.case.half_width, "vertical": self.case.vertical}
        return pda.analyze(*self._given, filter=method, grid=grid, localization=localization, **settings).members

    def theirs(self) -> Floats:
        case = self.case

        def analysed(states: Floats, error: float) -> Floats:
            return self.baseline["analyse"](states, self.read, self.values, error, case.side, case.half_width)

        if case.vertical is None:
            return analysed(self.states, case.error)
        levels = np.split(self.states, case.levels, axis=1)
        errors = case.error / np.sqrt(self.baseline["gaspari_cohn"](np.arange(case.levels) / case.vertical))
        pairs = (np.hstack([levels[0], level]) for level in levels)  # the baseline reads its first level
        return np.hstack([analysed(pair, error)[:, case.side**2 :] for pair, error in zip(pairs, errors, strict=True)])


def in_turns(sides: list[Callable[[], Any]], turns: int) -> tuple[list[float], list[Any]]:
    """Each side's least time, and its result. The first side goes once more, since it loads the compiled code."""
    seconds, found = [np.inf] * len(sides), [None] * len(sides)
    for number in [0, *range(len(sides))] + [*range(len(sides))] * (turns - 1):
        found[number], began = None, process_time()
        found[number] = sides[number]()
        seconds[number] = min(seconds[number], process_time() - began)
    return seconds, found


def verdict(ratio: float, must: float | None, goal: float | None) -> str | None:
    return None if not (must and goal) else "goal" if ratio >= goal else "met" if ratio >= must else "MISSED"


def beside_pdaf(problem: Problem, turns: int) -> dict[str, Any]:
    case, is_yardstick = problem.case, problem.baseline is not vars(textbook) and not problem.case.vertical
    (seconds, other), (found, expected) = in_turns([problem.ours, problem.theirs], 1 if case.vertical else turns)
    factor = OVER_PDAF_WITH_MANY if case.all_read else float(np.interp(case.levels, *OVER_PDAF))
    ratio = other / seconds / (factor if is_yardstick else 1)
    difference = np.abs(found - expected.take(problem.order, axis=1)).max()
    judged = verdict(ratio, case.must, case.goal) if is_yardstick or case.vertical else None
    return {
        "work": str(case),
        "µs a column": 1e6 * seconds / case.side**2,
        "the baseline's": 1e6 * other / case.side**2,
        "difference": difference,
        "beside": "PDAF" if is_yardstick else "the baseline",
        "times as fast": ratio,
        "must": case.must,
        "goal": case.goal,
        "verdict": judged if difference < 1e-6 else "WRONG",
    }


def interpolated(problem: Problem, turns: int) -> dict[str, Any]:
    sides: list[Any] = [partial(problem.ours, weight_spacing=spacing) for spacing in (*SPACINGS, None)]
    (*seconds, exact), found = in_turns(sides, turns + 1)
    means = [members.mean(axis=0) for members in found]
    increment = np.linalg.norm(means[-1] - problem.states.mean(axis=0))
    row: dict[str, Any] = {"work": str(problem.case)}
    for spacing, own, mean in zip(SPACINGS, seconds, means, strict=False):
        row[f"{spacing}: times as fast"] = exact / own
        row[f"{spacing}: off by, of the increment"] = np.linalg.norm(mean - means[-1]) / increment
    return row


def twin_errors(study: Study, example: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """The analysis RMSE with interpolated weights over that with exact ones: the mean and the worst over seeds."""

    def error(seed: int, spacing: float | None) -> float:
        given = {**overrides, "seed": seed, "output.report": False, "output.free_run": False}
        given |= {"filter.weight_spacing": spacing} if spacing else {}
        with TemporaryDirectory() as folder:
            result = pda.run_experiment(EXAMPLES / example, Path(folder) / "run", overrides=given, comm=study.alone)
            return float(result.summary["analysis_rmse"])

    errors = np.array(study.map(lambda seed: [error(seed, each) for each in (None, *SPACINGS)], study.seeds(4)))
    row = {"twin": example, "exact RMSE": errors[:, 0].mean()}
    for spacing, ratios in zip(SPACINGS, (errors[:, 1:] / errors[:, :1]).T, strict=True):
        row |= {f"{spacing}: over that, %": 100 * (ratios.mean() - 1), f"{spacing}: worst": 100 * (ratios.max() - 1)}
    return row


class Timed(MyFilter):
    """The example of a user's filter, with a clock."""

    seconds = 0.0

    def transform(self, *given: Any) -> Any:  # type: ignore[override]
        began, matrix = process_time(), super().transform(*given)
        self.seconds += process_time() - began
        return matrix


def own_filter(problem: Problem, turns: int) -> dict[str, Any]:
    ratios, expected = [], problem.ours()
    for _ in range(turns + 1):
        began, found = process_time(), problem.ours(method := Timed())
        ratios.append((process_time() - began) / method.seconds)
    return {
        "work": str(problem.case),
        "µs a call": 1e6 * method.seconds / problem.case.side**2,
        "difference from letkf": np.abs(found - expected).max(),
        "all over the calls": min(ratios),
        "verdict": verdict(1 / min(ratios), 1 / 1.3, 1 / 1.1),
    }


def main(study: Study) -> None:
    baseline = runpy.run_path(str(YARDSTICK)) if YARDSTICK.exists() and not study.quick else vars(textbook)
    turns, results = 1 if study.quick else study.arguments.turns, {}

    def races(race: Any, cases: list[Case]) -> list[dict[str, Any]]:
        cases = [case._replace(side=12, levels=min(case.levels, 30)) if study.quick else case for case in cases]
        cases = [case for case in cases if study.arguments.work in str(case)]
        return study.map(lambda case: race(Problem(baseline, case, study.seed), turns), cases)

    ring = {"model.size": 400, "ensemble.size": 20, "filter.inflation": 1.02, "twin.burn_in": 5 * (not study.quick)}
    ring["time.end"] = 0.2 if study.quick else 25
    twins: list[Any] = [("lorenz96_letkf.toml", ring), ("plume/experiment.toml", {})]
    parts = {
        "rows": ("One LETKF analysis", lambda: races(beside_pdaf, ROWS)),
        "sweep": ("By the number of members", lambda: races(beside_pdaf, SWEEP)),
        "interpolated": (
            "With filter.weight_spacing, beside the exact LETKF (must: 2, goal: 4)",
            lambda: races(interpolated, [ROWS[0], ROWS[1], ROWS[3], ROWS[5], ROWS[6]]),
        ),
        "twins": (
            "Twins with filter.weight_spacing (must: within 2%)",
            lambda: [twin_errors(study, *twin) for twin in twins[: 1 if study.quick else 2]],
        ),
        "own": (
            "A user's localized filter, over the time in its transform (must: 1.3, goal: 1.1)",
            lambda: races(own_filter, [Case(48, 1), Case(48, 1, members=20), Case(32, 20)]),
        ),
    }
    for name, (title, work) in parts.items():
        if name in (study.arguments.only or parts) and (found := work()):
            results[name] = found
            study.table(title, list(found[0]), [list(row.values()) for row in found])
    if rows := results.get("rows"):
        figure, axes = study.subplots(size=(9, 5))
        labels = [f"{row['work']}\nbeside {row['beside']}" for row in rows]
        axes.barh(labels, [row["times as fast"] for row in rows], log=True)
        axes.plot([row["goal"] or np.nan for row in rows], labels, "k*", label="goal")
        axes.set_xlabel("times as fast")
        axes.legend()
        study.save_figure(figure, "speed")
    study.save(results)


def add_arguments(parser: Any) -> None:
    parser.add_argument("--turns", type=int, default=3, help="measurements of each side")
    parser.add_argument("--only", nargs="+", choices=["rows", "sweep", "interpolated", "twins", "own"], help="tables")
    parser.add_argument("--work", default="", help="only the rows whose work has this text")


if __name__ == "__main__":
    main(Study(__doc__, add_arguments))
