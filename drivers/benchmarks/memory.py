"""Each rank's peak memory in a whole LETKF run with its result file, beside what --check estimates.

The model has two fields on a square and costs nothing, and a twin reads a ninth of one of them.
"""

import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import Study  # isort: skip

from common.launching import others_asleep

from benchmarks.workloads import JOBS, workload

SMALL, LARGE = 447, 1414  # sides, for 4×10⁵ and 4×10⁶ values
LETKF = {"name": "letkf", "inflation": 1.02, "localization": {"half_width": 4}}


#: On 4 ranks, what the fullest may add over the bytes of its members; and the goal for both.
MUST, GOAL = {"letkf": 2.2, "auto": 2.7}, 1.5


def measured(side: int, members: int, ranks: int, method: dict[str, Any], stride: int = 3) -> dict[str, Any]:
    experiment = {
        "model": {"name": f"{JOBS}:Sheets", "side": side},
        "ensemble": {"size": members},
        "time": {"end": 3},
        "twin": {"every": 1, "error": 1.0, "variable": "read", "stride": stride},
        "filter": method,
    }
    found = workload("memory", ranks, experiment=experiment, small={"model.side": 60})
    size, added = 2 * side**2, [peak - before for peak, before in zip(found["peaks"], found["before"], strict=True)]
    return {
        "filter": method["name"],
        "n": size,
        "N": members,
        "ranks": ranks,
        "peaks, MB": [round(peak / 1e6) for peak in found["peaks"]],
        "--check over the fullest": found["estimate"] / max(found["peaks"]),
        "most added over members": max(added) / (8 * size * -(-members // ranks)),
        "must": MUST.get(method["name"]) if ranks == 4 and side == LARGE else None,
        "least added, bytes a value": min(added) / size,
        "result.nc's share of the time": found["result_share"],
    }


def main(study: Study) -> None:
    small, large = (100, 141) if study.quick else (SMALL, LARGE)
    cases = [(side, 16, ranks, LETKF) for side in (small, large) for ranks in (1, 2, 4, 8)]
    others = [(large, 16, 4, {"name": name}) for name in ("etkf", "enkf", "auto")]
    if only := study.arguments.only:
        rows = [measured(large, 16, 4, LETKF if name == "letkf" else {"name": name}) for name in only]
    else:
        rows = [measured(*case) for case in (cases[1:2] if study.quick else cases + others)]
    if not (study.quick or only):  # with few readings, on ranks of which five have no member and no truth
        rows.append(measured(large, 2, 8, {"name": "etkf"}, stride=100))
    study.records(f"Peak resident memory (goal: {GOAL} over members)", rows)
    figure, axes = study.subplots()
    for size in sorted({row["n"] for row in rows}):
        own = [row for row in rows if (row["n"], row["filter"]) == (size, "letkf")]
        axes.loglog([row["ranks"] for row in own], [max(row["peaks, MB"]) for row in own], "o-", label=f"n = {size:,}")
    axes.set(xlabel="ranks", ylabel="the fullest rank's peak, MB")
    axes.legend()
    study.save_figure(figure, "memory")
    study.save({"rows": rows})


if __name__ == "__main__":
    this = Study(__doc__, lambda parser: parser.add_argument("--only", nargs="+", help="these filters, on 4 ranks"))
    with others_asleep(this):
        if this.is_root:
            main(this)
