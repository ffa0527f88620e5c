"""One LETKF analysis on a million reaches, beside one on as many grid points.

Both have the same members and readings, and half-widths that put equally many readings in reach of a value. The river
is the drainage of a lattice, each of whose cells flows at random to the south or the west. The pipes are that river
with further edges that close loops. Nodes are numbered as the lattice's cells, or at random. Times are of one core's
CPU, the least of several: a first analysis builds the grid and searches for the readings, and a later one of a run
keeps what it can of that.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import Study  # isort: skip

import numpy as np

import pda

MEMBERS, READ, HALF_WIDTH, ERROR = 32, 0.01, 10.0, 1.0  # READ is the share of the values that are read
LOOPS = 0.02  # further edges of the pipes, for each node
MOST = 2.0  # times the grid's cost


def drainage(side: int, loops: float, shuffled: bool, rng: np.random.Generator) -> tuple[Any, Any, Any]:
    """Edges, lengths and coordinates."""
    cells = np.arange(1, side**2)
    west, south = cells % side > 0, cells >= side
    westward = west & (~south | (rng.random(len(cells)) < 0.5))
    doubled = west & south & (rng.random(len(cells)) < loops)
    ahead, other = cells - np.where(westward, 1, side), cells - np.where(westward, side, 1)
    edges = np.vstack([np.column_stack([cells, ahead]), np.column_stack([cells, other])[doubled]])
    numbers, coordinates = rng.permutation(side**2) if shuffled else np.arange(side**2), np.empty((side**2, 2))
    coordinates[numbers] = np.column_stack(np.divmod(np.arange(side**2), side))
    return numbers[edges], rng.uniform(0.5, 1.5, len(edges)), coordinates


def equal_half_width(network: Any, side: int, read: Any) -> float:
    """That which has as many readings in reach of a reading as HALF_WIDTH has on the grid."""
    sample, places = read[:1000], pda.Grid(side, side).positions(read)
    wanted = sum((np.linalg.norm(places - place, axis=1) < 2 * HALF_WIDTH).sum() for place in places[: len(sample)])
    found = network.distance.near(network.points(sample), 14 * HALF_WIDTH, network.points(read)).distances
    return float(np.sort(found.ravel())[:wanted][-1] / 2)


def seconds(build: Callable[[], Any], half_width: float, members: Any, read: Any, values: Any) -> tuple[float, float]:
    """Of a first analysis, and of a second."""
    states, marks = members.copy(), [process_time()]
    assimilator = pda.Assimilator("letkf", grid=build(), localization={"half_width": half_width})
    for _ in range(2):
        assimilator.analyze(states, values, ERROR, read, in_place=True)
        marks.append(process_time())
    return marks[1] - marks[0], marks[2] - marks[1]


def main(study: Study) -> None:
    side, rng = 60 if study.quick else 1000, np.random.default_rng(study.seed)
    members, read = rng.standard_normal((MEMBERS, side**2)), rng.choice(side**2, int(READ * side**2), replace=False)
    values = rng.standard_normal(len(read))
    cases: dict[str, tuple[Callable[[], Any], float]] = {"grid": (lambda: pda.Grid(side, side), HALF_WIDTH)}
    for name, loops, shuffled in (("river", 0.0, False), ("pipes", LOOPS, False), ("shuffled river", 0.0, True)):
        given = drainage(side, loops, shuffled, rng)
        cases[name] = (partial(pda.Network, *given), equal_half_width(pda.Network(*given), side, read))
    seconds(lambda: pda.Network([(0, 1)], 1), 1, members[:, :2], [0], [0.0])  # these load the compiled code
    seconds(lambda: pda.Grid(9, 9), 1, members[:, :81], [0], [0.0])
    rounds = [
        [seconds(*case, members, read, values) for case in cases.values()] for _ in range(1 if study.quick else 2)
    ]
    least = np.min(rounds, axis=0)
    rows = [
        {"grid": name, "half-width": case[1], "first (s)": own[0], "later (s)": own[1]}
        | {"first, over the grid's": own[0] / least[0, 0], "later, over the grid's": own[1] / least[0, 1]}
        for (name, case), own in zip(cases.items(), least, strict=True)
    ]
    title = f"{side**2:,} values, {len(read):,} readings, {MEMBERS} members"
    study.records(title, rows)
    figure, axes = study.subplots(size=(5, 3))
    for shift, label, column in ((-0.2, "first", 0), (0.2, "later", 1)):
        axes.bar(np.arange(len(cases)) + shift, least[:, column] / least[0, column], 0.4, label=label)
    axes.axhline(MOST, color="k", linestyle=":")
    axes.set(xticks=range(len(cases)), xticklabels=list(cases), ylabel="CPU time over the grid's")
    axes.legend()
    study.save_figure(figure, "cost")
    study.save({"rows": rows})


if __name__ == "__main__":
    main(Study(__doc__))
