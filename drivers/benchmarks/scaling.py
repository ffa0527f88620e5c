"""How cost grows: with the state and the readings, and in messages with the ranks.

The counted messages and bytes are checked against a formula, which then projects the strong scaling to 4096
ranks. jobs/ has the script that measures the real curve on a cluster.
"""

import sys
from argparse import ArgumentParser
from math import ceil, log2, pi
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import Study  # isort: skip

from common.launching import others_asleep

from benchmarks.workloads import JOBS, workload
from pda.parallel.blocks import Blocks

FILTERS: dict[str, dict[str, Any]] = {
    "enkf": {},
    "etkf": {},
    "letkf": {"localization": {"half_width": 100}},
    "venkf": {},
    "mlef": {},
    "auto": {},
}
#: The meetings, broadcasts, gathers and passes of reductions in a global and a local cycle.
TREES = {False: 22, True: 19}
LATENCY, BANDWIDTH = 2e-6, 5e9  # assumed: seconds a message, and bytes a second for each rank
FLOPS, MODEL_SECONDS = 3e10, 2e-6  # assumed: a core's rate in GEMM, and the model's time for one value in one cycle


def ring(size: int, members: int, stride: int, cycles: int = 2, name: str = "etkf", **keys: Any) -> dict[str, Any]:
    return {
        "model": {"name": f"{JOBS}:Ring", "size": size},
        "ensemble": {"size": members},
        "time": {"end": cycles},
        "twin": {"every": 1, "error": 10.0, "stride": stride},
        "filter": {"name": name, **keys},
    }


def growth(study: Study) -> list[dict[str, Any]]:
    """Ten times n and ten times m together, which bounds the cost of either alone. Each side is a median."""
    size, rows = 2000 if study.quick else 100_000, []
    for name, keys in list(FILTERS.items())[: 2 if study.quick else None]:
        sizes = (size, 10 * size) * (1 if study.quick else study.arguments.repeats)
        runs = [workload("run", experiment=ring(n, 32, 20, 3, name, **keys), warm_up=1) for n in sizes]
        small, large = (sorted(runs[side::2], key=lambda run: run["cpu"])[len(runs) // 4] for side in (0, 1))
        ratios = {"time": large["cpu"] / small["cpu"], "memory": large["peak_bytes"] / small["peak_bytes"]}
        rows.append({"filter": name, "CPU s a cycle": small["cpu"], "at 10 times": large["cpu"], **ratios})
    study.records(f"From n = {size}, m = n/20, N = 32 to ten times both (limit: 12)", rows)
    return rows


class Ocean(NamedTuple):
    """An LETKF on two fields of ``side``² columns, with one field read at every ``stride``-th point along each axis."""

    side: int
    levels: int
    stride: int
    half_width: float

    @property
    def size(self) -> int:
        return 2 * self.side**2 * self.levels

    @property
    def readings(self) -> int:
        return ceil(self.side / self.stride) ** 2 * ceil(self.levels / self.stride)

    def near(self, ranks: int) -> float:
        """The readings within reach of one rank's columns, which lie in a strip of whole bands of 4 rows."""
        area, margin = self.side**2 / ranks, 4 * self.half_width
        height = max(area / self.side, 4)
        length, height = min(area / height + margin, self.side), height + margin / (2 if ranks == 2 else 1)
        return self.readings * length * min(height, self.side) / self.side**2

    def experiment(self, members: int) -> dict[str, Any]:
        tables = ring(0, members, self.stride, 2, "letkf", localization={"half_width": self.half_width, "vertical": 4})
        tables["twin"]["variable"] = "read"
        return tables | {"model": {"name": f"{JOBS}:Sheets", "side": self.side, "levels": self.levels}}


def formula(size: int, members: int, readings: int, ranks: int, near: float | None = None) -> tuple[float, float]:
    """Messages and bytes that the busiest rank gets in a twin's cycle (docs/evidence/performance.md).

    It is an ETKF's, or with the readings ``near`` a rank an LETKF's.
    """
    share, local = members / ranks, near is not None
    # A rank that writes takes in a mean, a spread and its slab of the truth. On up to three ranks the last is one of
    # them, and takes in the whole truth instead: to advance it, and to write it.
    gathered, slabs = (4, 0) if ranks <= 3 else (2, 1)
    messages = TREES[local] * ceil(log2(ranks)) + slabs + (gathered + local) * (ranks - 1)
    numbers = (members - share) * (near or 0) + slabs * size / ranks
    for width, inward, back, joined in ((size, 3, 1, gathered), (readings, 3 - local, 0, 4)):
        blocks = Blocks(members, width, ranks)
        slab = blocks.slab(0).stop
        rounds = ceil(slab / blocks.round_width)
        if local and back:  # that pass goes by places, in rounds twice as long
            messages += (2 * rounds + 2 * ceil(rounds / 2)) * (ranks - 1)
        else:
            messages += rounds * (inward * (ranks - 1) + back * (min(ranks, blocks.count) - 1))
        numbers += inward * (members - share) * slab + (back * share + joined) * (width - slab)
    return messages, 8 * (numbers + (3 - 2 / ranks) * readings + (2 - local) * (members + 1) ** 2)


def traffic(study: Study) -> list[dict[str, Any]]:
    size, members, ocean, rows = 65_536, 64, Ocean(64, 8, 2, 4.0), []
    experiments = {"etkf": ring(size, members, 4), "3-D letkf": ocean.experiment(members)}
    for ranks in (2, 4) if study.quick else study.arguments.ranks:
        counted = workload("traffic", ranks, **experiments)
        for name, expected in (
            ("etkf", formula(size, members, size // 4, ranks)),
            ("3-D letkf", formula(size, members, ocean.readings, ranks, ocean.near(ranks))),
        ):
            formulas = {"formula messages": expected[0], "formula bytes": round(expected[1])}
            rows.append({"filter": name, "ranks": ranks, **counted[name], **formulas})
    study.records("Received by the busiest rank in one cycle (n = 65536, N = 64)", rows)
    return rows


def projected_seconds(ocean: Ocean, members: int, ranks: int) -> float:
    """One cycle: the model, each column's analysis, and the messages. With more ranks than members, those are split."""
    groups = min(ranks, members)
    messages, volume = formula(ocean.size * groups // ranks, members, ocean.readings, groups, ocean.near(ranks))
    within = ocean.readings * pi * (2 * ocean.half_width / ocean.side) ** 2
    flops = ocean.side**2 / ranks * (2 * members**2 * (within + 2 * ocean.levels) + 4 * members**3)
    model = MODEL_SECONDS * ocean.size * members / ranks
    return model + flops / FLOPS + messages * LATENCY + volume / BANDWIDTH


def projection(study: Study) -> list[dict[str, Any]]:
    ocean, rows = Ocean(500, 40, 4, 4.0), []
    for ranks in (4**power for power in range(2, 7)):
        row: dict[str, Any] = {"ranks": ranks}
        for members in (64, 256, 1024):
            seconds = projected_seconds(ocean, members, ranks)
            row[f"N = {members}"] = 16 * projected_seconds(ocean, members, 16) / (ranks * seconds)
        rows.append(row)
    title = "PROJECTION, not measured: efficiency against 16 ranks, an LETKF on 500² × 40 levels × 2 fields"
    study.records(title, rows)
    figure, axes = study.subplots()
    for key in list(rows[0])[1:]:
        axes.semilogx([row["ranks"] for row in rows], [row[key] for row in rows], "o--", base=2, label=key)
    axes.set(xlabel="ranks", ylabel="efficiency", ylim=(0, 1.05), title="A projection, not a measurement")
    axes.legend()
    study.save_figure(figure, "projection")
    return rows


PARTS = {part.__name__: part for part in (growth, traffic, projection)}


def options(parser: ArgumentParser) -> None:
    parser.add_argument("--only", choices=PARTS, help="one part of the study")
    parser.add_argument("--repeats", type=int, default=3, help="of each run whose growth is timed")
    parser.add_argument("--ranks", nargs="+", type=int, default=[2, 4, 8, 16], help="on which messages are counted")


if __name__ == "__main__":
    this = Study(__doc__, options)
    with others_asleep(this):
        if this.is_root:
            this.save({name: part(this) for name, part in PARTS.items() if this.arguments.only in (None, name)})
