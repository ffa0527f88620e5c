"""What the coupling adds to MODFLOW 6's own time, in seconds of CPU over all processes.

MODFLOW's own time is that of a bare loop over its library, once for each member. Against it stands a whole run of the
same members: its start, a process and a folder for each, an analysis that sets the heads after every step, and its
end. The readings' error is so large that the solver has the same work to do.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import EXAMPLES, Study  # isort: skip

from common.launching import cpu_seconds, keep_to_one_core

import pda
from pda.models.couplings.bmi.files import find_library

STEPS = 20
BARE_LOOP = f"""
import ctypes, sys, time
library, began = ctypes.CDLL(sys.argv[1]), time.process_time()
for member in range(int(sys.argv[2])):
    statuses = [library.initialize(), *(library.update() for step in range({STEPS})), library.finalize()]
    assert not any(statuses)
print(time.process_time() - began, file=sys.stderr)
"""


def write_aquifer(folder: Path, side: int) -> None:
    """The example's aquifer with more cells of the same size."""
    shutil.copytree(EXAMPLES / "modflow", folder)
    grid = folder / "aquifer.dis"
    grid.write_text(grid.read_text().replace("NROW 20", f"NROW {side}").replace("NCOL 20", f"NCOL {side}"))
    rivers = "".join(f"1 {row + 1} 1 21\n1 {row + 1} {side} 19\n" for row in range(side))
    sizes = f"BEGIN DIMENSIONS\nMAXBOUND {2 * side}\nEND DIMENSIONS\n"
    (folder / "aquifer.chd").write_text(f"{sizes}BEGIN PERIOD 1\n{rivers}END PERIOD\n")
    (folder / "k.txt").write_text("10\n" * side**2)
    (folder / "heads.csv").write_text("time,x,y,value\n" + "".join(f"{t + 1},500,500,20\n" for t in range(STEPS)))


def coupled(study: Study, folder: Path, members: int) -> float:
    model = {"name": "bmi", "library": "libmf6.so", "config_file": folder / "mfsim.nam"}
    experiment = {
        "model": model | {"fields": {"head": {"variable": "AQUIFER/X", "spread": 1e-8}}},
        "ensemble": {"size": members},
        "observations": {"file": folder / "heads.csv", "error": 1e-4},
    }
    began = cpu_seconds()
    pda.run_experiment(experiment, comm=study.alone)
    return cpu_seconds() - began


def side_by_side(study: Study, folder: Path, members: int) -> tuple[float, float]:
    """The bare loop's seconds and pda's. They share one core at the same time, so its drifting speed is both's."""
    shutil.copytree(folder, own := folder.with_name("bare"), dirs_exist_ok=True)
    command = [sys.executable, "-c", BARE_LOOP, find_library("libmf6.so", folder), str(members)]
    with subprocess.Popen(command, cwd=own, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as bare:
        whole = coupled(study, folder, members)  # a child's time counts only once it is waited for
        return float(bare.communicate()[1]), whole


def measure(study: Study, side: int, members: int, turns: int = 1) -> dict[str, Any]:
    """Medians over the turns, and their range."""
    with tempfile.TemporaryDirectory() as name:
        write_aquifer(folder := Path(name) / "aquifer", side)
        pairs = [side_by_side(study, folder, members) for _ in range(turns)]
    own, whole = map(median, zip(*pairs, strict=True))
    added = [with_pda / alone - 1 for alone, with_pda in pairs]
    found = {"cells": side**2, "members": members, "modflow": own, "with_pda": whole}
    return found | {"added": median(added), "least": min(added), "most": max(added)}


def main() -> None:
    study = Study(__doc__)
    keep_to_one_core()
    sizes, turns = ([(20, 2)], 1) if study.quick else ([(20, 10), (70, 10), (200, 10), (70, 32)], 3)
    study.world.on_root(lambda: measure(study, 20, 2))  # so that imports are not counted
    rows = study.world.on_root(lambda: [measure(study, side, members, turns) for side, members in sizes])
    study.records(f"Seconds of CPU for {STEPS} steps", rows)
    figure, axis = study.subplots()
    alike = [row for row in rows if row["members"] == rows[0]["members"]]
    axis.loglog([row["cells"] for row in alike], [[row["modflow"], row["with_pda"]] for row in alike], "o-")
    axis.set(xlabel="cells", ylabel="seconds of CPU")
    axis.legend(["MODFLOW alone", "with pda"])
    study.save_figure(figure, "modflow_coupling")
    study.save({"runs": rows})


if __name__ == "__main__":
    main()
