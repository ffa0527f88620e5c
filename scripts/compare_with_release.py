"""Run a release's own examples, dam breaks and an offline analysis with its code and with this checkout's.

    python scripts/compare_with_release.py COMMIT [FOLDER [NAME ...]]

It prints how far the analyses of the first cycles, all stored numbers, and the scores of the whole run lie apart. It
exits with 1 if an example fails, loses a variable, or differs by more than rounding; `auto` alone may change its
numbers. The release's runs are kept in FOLDER (build/releases), and made only once.
"""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import netCDF4
import numpy as np
from scipy.io import netcdf_file

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("PDA_DATA") or ROOT.parent / "shared" / "data")
FIRST_CYCLES = 5
ROUNDING = 1e-9  # of a variable's largest value


def python(code: Path, *arguments: object, folder: Path | None = None) -> None:
    """With pda from ``code``. It raises RuntimeError with the last line of a failure's message."""
    paths = os.pathsep.join(map(str, filter(None, (code, folder))))
    environment = {**os.environ, "PYTHONPATH": paths, "PDA_DATA": str(DATA)}
    command = [sys.executable, "-P", *map(str, arguments)]
    done = subprocess.run(command, env=environment, cwd=folder, text=True, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"{code.name}: {''.join(done.stderr.splitlines()[-1:])}")


def offline_case(folder: Path) -> Path:
    rng = np.random.default_rng(1)
    folder.mkdir(exist_ok=True)
    for member in range(12):
        with netcdf_file(folder / f"member{member}.nc", "w") as file:
            for name, values, units in (
                ("lat", np.arange(20.0), "degrees_north"),
                ("lon", np.arange(30.0), "degrees_east"),
            ):
                file.createDimension(name, len(values))
                axis = file.createVariable(name, "d", (name,))
                axis[:], axis.units = values, units
            file.createVariable("t", "d", ("lat", "lon"))[:] = rng.normal(size=(20, 30)).cumsum(axis=1)
    np.savetxt(folder / "readings.csv", rng.uniform(0, 19, (40, 3)), delimiter=",", header="x,y,value", comments="")
    tables = '[members]\nfile = "member*.nc"\n[observations]\nfile = "readings.csv"\nvariable = "t"\nerror = 1.0\n'
    (folder / "offline.toml").write_text(tables + "[filter]\nlocalization.half_width = 5e5\n")
    return folder / "offline.toml"


def numbers(out: Path) -> dict[str, np.ndarray]:
    """Every numeric variable of a run's result, or of an offline analysis's members."""
    found = {}
    for path in sorted(out.glob("*.nc")):
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            for group in (file, *file.groups.values()):
                for name, variable in group.variables.items():
                    if np.issubdtype(variable.dtype, np.number):
                        found[f"{path.stem}{group.path.rstrip('/')}/{name}"] = np.atleast_1d(variable[...]).astype(
                            float
                        )
    return found


def distance(before: np.ndarray, now: np.ndarray) -> float:
    """The largest difference, over the largest value; infinite if shapes, or places of NaN and infinity, differ."""
    if before.shape != now.shape:
        return np.inf
    finite = np.isfinite(before)
    if not np.isfinite(now[finite]).all() or not np.array_equal(before[~finite], now[~finite], equal_nan=True):
        return np.inf
    return np.abs(now[finite] - before[finite]).max(initial=0) / (np.abs(before[finite]).max(initial=0) or 1)


def score(out: Path) -> float:
    summary = json.loads((out / "summary.json").read_text())
    return (
        summary.get("analysis_rmse") or summary["withheld"]["forecast_rmse"] or summary["assimilated"]["analysis_rmse"]
    )


def unpack(commit: str, release: Path) -> None:
    release.mkdir(parents=True)
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
    subprocess.run(["cc", "-O2", "-o", "river", "river.c", "-lm"], cwd=release / "pda/examples/external", check=True)
    for script in (release / "pda/examples").glob("*/members.py"):
        python(release, script, folder=script.parent)


def name_of(file: Path) -> str:
    return {"experiment": file.parent.name, "analysis": f"{file.parent.name}_offline"}.get(file.stem, file.stem)


def compare(file: Path, release: Path, before: Path, now: Path) -> bool:
    """Print an example's line, and return whether it keeps the promise."""
    tables = tomllib.loads(file.read_text("utf-8"))
    is_offline = "members" in tables
    command = (
        ["analyze", file] if is_offline else ["run", file, "--set", "output.report=false", "output.free_run=false"]
    )
    command = ["-m", "pda", *command, "--quiet", "--overwrite", "--out"]
    if not (before / "summary.json").exists() or not any(before.glob("*.nc")):
        python(release, *command, before)
    python(ROOT, *command, now)
    old, new = numbers(before), numbers(now)
    apart = {name: distance(old[name], new[name]) for name in old if name in new}
    means = [name for name in apart if name.startswith("result/analysis/") and name.endswith("_mean")]
    first = max([distance(old[name][:FIRST_CYCLES], new[name][:FIRST_CYCLES]) for name in means] or apart.values())
    differing, lost = sorted(name for name in apart if apart[name] > ROUNDING), sorted(old.keys() - new.keys())
    may_differ = tables.get("filter", {}).get("name") == "auto"
    note = "auto" if may_differ else f"{len(differing)} differ: {' '.join(differing[:4])}" if differing else "same"
    note += f"; LOST {' '.join(lost)}" * bool(lost)
    print(f"{name_of(file):20}{first:14.1e}{max(apart.values()):14.1e}{score(before):12.6g}{score(now):12.6g}  {note}")
    return not lost and (may_differ or not differing)


def main(commit: str, folder: Path, names: list[str]) -> bool:
    if not (release := folder / commit).exists():
        unpack(commit, release)
    files = [*sorted((release / "pda/examples").rglob("*.toml")), offline_case(folder / "members")]
    files += [release / "drivers" / f"{name}.toml" for name in ("bellos_flume", "ucl_building") if DATA.is_dir()]
    if unknown := set(names) - set(map(name_of, files)):
        sys.exit(f"There is no example {', '.join(sorted(unknown))}. They are {', '.join(map(name_of, files))}.")
    print(f"{'':20}{'first cycles':>14}{'all numbers':>14}{commit:>12}{'now':>12}")
    kept = True
    for file in (file for file in files if not names or name_of(file) in names):
        try:
            kept &= compare(file, release, folder / f"{commit}-runs" / name_of(file), folder / "now" / name_of(file))
        except RuntimeError as error:
            print(f"{name_of(file):20}FAILS in {error}")
            kept = False
        sys.stdout.flush()
    return kept


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    folder = Path(sys.argv[2] if sys.argv[2:] else ROOT / "build" / "releases")
    sys.exit(not main(sys.argv[1], folder.absolute(), sys.argv[3:]))
