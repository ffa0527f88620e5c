"""The table and the figure of scaling.sbatch: python jobs/scaling_curve.py FOLDER."""

import csv
import json
import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def curve(folder: Path, kind: str) -> list[dict[str, Any]]:
    """Efficiency is the members advanced in a rank's second, against that of the fewest ranks."""
    files = [*folder.glob(f"{kind}-*/summary.json"), *folder.glob("both-*/summary.json")]
    runs = sorted((json.loads(file.read_text()) for file in files), key=lambda run: run["ranks"])
    runs = [run for run in runs if run["status"] == "finished"]
    rates = [run["members"] * run["cycles"] / run["ranks"] / run["seconds"]["cycling"] for run in runs]
    return [
        {
            "scaling": kind,
            "ranks": run["ranks"],
            "members": run["members"],
            **{part: run["seconds"].get(part, 0) / run["cycles"] for part in ("cycling", "forecast", "analysis")},
            "efficiency": rate / rates[0],
        }
        for run, rate in zip(runs, rates, strict=True)
    ]


def main(folder: Path) -> None:
    curves = {kind: curve(folder, kind) for kind in ("strong", "weak")}
    if not (rows := curves["strong"] + curves["weak"]):
        sys.exit(f"{folder} holds no finished run of scaling.sbatch.")
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    with open(folder / "scaling.csv", "w", newline="") as file:
        csv.writer(file).writerows(lines)
    print("Seconds a cycle:")
    for line in lines:
        print("".join(f"{cell:>12.3g}" if isinstance(cell, float) else f"{cell:>12}" for cell in line))
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for kind, points in curves.items():
        axes.semilogx([p["ranks"] for p in points], [p["efficiency"] for p in points], "o-", base=2, label=kind)
    axes.set(xlabel="ranks", ylabel="efficiency", ylim=(0, None), title="Measured scaling")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend()
    figure.savefig(folder / "scaling.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
