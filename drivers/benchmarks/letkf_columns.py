"""The LETKF of pda.analyze beside a textbook one that decomposes a matrix for each column, on the same problems.

The baseline is drivers/common/textbook.py. A full study takes baselines/letkf_by_column.py in its place, if that lies
beside the data folder: it took 1.25 times the time of PDAF, so ratios to PDAF come through it. Times are of one core's
CPU, the least of several, and include the search for readings.
"""

import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import DATA, Study, textbook  # isort: skip

import numpy as np

import pda

HALF_WIDTH = 9.5
YARDSTICK, YARDSTICK_OVER_PDAF = DATA.parent / "baselines" / "letkf_by_column.py", 1.25


class Case(NamedTuple):
    """``must`` and ``goal`` are speeds beside PDAF's, or with ``vertical`` beside the baseline run for each level."""

    side: int
    levels: int
    error: float
    must: float | None = None
    goal: float | None = None
    members: int = 40
    points: bool = False
    vertical: float | None = None

    def __str__(self) -> str:
        extras = ", as Points" * self.points + f", vertical {self.vertical}" * bool(self.vertical)
        return f"{self.side}² × {self.levels}, error {self.error}, N = {self.members}{extras}"


ROWS = [
    Case(96, 1, 1.0, 3, 6),
    Case(96, 1, 0.07, 2, 4),
    Case(96, 1, 0.005, 2, 4),
    Case(64, 20, 0.2, 1.3, 2.5),
    Case(64, 20, 0.2, 1.3, 2.5, points=True),
    Case(48, 60, 1.0, 1, 2),
    Case(48, 60, 1.0, 1, 2, points=True),
    Case(48, 20, 0.2, 3, 6, vertical=10.0),
]
SWEEP = [
    Case(48, levels, error, members=members)
    for members in (20, 40, 80, 128)
    for levels, error in ((1, 1.0), (1, 0.07), (20, 0.2))
]


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        began, found = process_time(), work()
        seconds.append(process_time() - began)
    return min(seconds), found


def ours(case: Case, states: Any, read: Any, values: Any) -> Any:
    grid: Any = pda.Grid(case.side, case.side, z=range(case.levels) if case.levels > 1 else None)
    if case.points:
        grid = pda.Points(grid.positions(np.arange(states.shape[1])))
    localization = {"half_width": HALF_WIDTH, "vertical": case.vertical}
    return pda.analyze(states, values, case.error, read, filter="letkf", grid=grid, localization=localization).members


def theirs(baseline: dict[str, Any], case: Case, states: Any, read: Any, values: Any) -> Any:
    if case.vertical is None:
        return baseline["analyse"](states, read, values, case.error, case.side, HALF_WIDTH)
    levels, found = np.split(states, case.levels, axis=1), []
    for level, taper in zip(levels, baseline["gaspari_cohn"](np.arange(case.levels) / case.vertical), strict=True):
        pair = np.hstack([levels[0], level])  # the baseline reads its first level
        found.append(baseline["analyse"](pair, read, values, case.error / taper**0.5, case.side, HALF_WIDTH))
    return np.hstack([pair[:, case.side**2 :] for pair in found])


def race(baseline: dict[str, Any], case: Case, seed: int, repeats: int) -> dict[str, Any]:
    problem = baseline["problem"](case.side, case.levels, case.members, case.error, seed)
    seconds, found = timed(lambda: ours(case, *problem), repeats + 1)  # the first loads the compiled code
    other, expected = timed(lambda: theirs(baseline, case, *problem), 1 if case.vertical else repeats)
    beside_pdaf = baseline is not vars(textbook) and not case.vertical
    ratio, difference = other / seconds / (YARDSTICK_OVER_PDAF if beside_pdaf else 1), np.abs(found - expected).max()
    verdict = None
    if case.goal and case.must and (beside_pdaf or case.vertical):
        verdict = "goal" if ratio >= case.goal else "met" if ratio >= case.must else "MISSED"
    return {
        "work": str(case),
        "µs a column": 1e6 * seconds / case.side**2,
        "the baseline's": 1e6 * other / case.side**2,
        "difference": difference,
        "beside": "PDAF" if beside_pdaf else "the baseline",
        "times as fast": ratio,
        "must": case.must,
        "goal": case.goal,
        "verdict": verdict if difference < 1e-6 else "WRONG",
    }


def main(study: Study) -> None:
    baseline = runpy.run_path(str(YARDSTICK)) if YARDSTICK.exists() and not study.quick else vars(textbook)
    results = {}
    for name, title, cases in (("rows", "One LETKF analysis", ROWS), ("sweep", "By the number of members", SWEEP)):
        cases = [case._replace(side=12) for case in cases] if study.quick else cases
        found = results[name] = study.map(lambda case: race(baseline, case, study.seed, 1 if study.quick else 3), cases)
        study.table(title, list(found[0]), [list(row.values()) for row in found])
    figure, axes = study.subplots(size=(9, 4))
    labels = [f"{row['work']}\nbeside {row['beside']}" for row in results["rows"]]
    axes.barh(labels, [row["times as fast"] for row in results["rows"]], log=True)
    axes.plot([row["goal"] for row in results["rows"]], labels, "k*", label="goal")
    axes.set_xlabel("times as fast")
    axes.legend()
    study.save_figure(figure, "speed")
    study.save(results)


if __name__ == "__main__":
    main(Study(__doc__))
