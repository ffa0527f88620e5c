"""One run of Raven for pda: python3 run_raven.py INPUT OUTPUT T0 T1 RAIN EVAPORATION. With no arguments, find Raven.

Raven leaves its whole state in solution.rvc, which pda carries to the member's next run. This puts the fields' new
values into that state, and starts Raven from it. The water on its way to the gauge makes most of the next day's flow,
so an analysis must reach it: the field `runoff` gives its amount, and the file keeps its timing.
"""

import os
import shutil
import subprocess
import sys
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

START = date(2024, 6, 1)  # time.start of experiment.toml
STORES = ("SOIL[0]", "SOIL[1]", "SOIL[2]")  # Raven's names for the first three of model.fields
TRAVEL_DAYS = 4  # TIME_CONC of brook.rvh


def find_raven() -> str:
    cache = Path(os.environ.get("PDA_CACHE") or Path.home() / ".cache/pda")
    found = shutil.which("raven") or shutil.which(cache / "raven/bin/raven")
    return str(found or sys.exit("raven is not on PATH; install conda-forge's package raven-hydro."))


def stores_in(lines: list[str]) -> tuple[int, list[int]]:
    """The line of a solution that has the response unit's state, and the places of the stores in it."""
    names = lines.index(":HRUStateVariableTable") + 1
    return names + 2, [lines[names].split(",").index(store) for store in STORES]


def runoff_in(lines: list[str]) -> float:
    """The mean runoff of the days whose water has not all reached the gauge."""
    history = next(line for line in lines if line.strip().startswith(":Qlat")).split(",")[2:]
    return sum(map(float, history[:TRAVEL_DAYS])) / TRAVEL_DAYS


def scaled(line: str, factor: float) -> str:
    """A line of flows has a name, a count, and the values."""
    if not line.strip().startswith((":Qout", ":Qlat")):
        return line
    name, count, *flows = line.split(",")
    return ",".join([name, count, *(repr(factor * float(flow)) for flow in flows)])


def write_start(values: list[str], days: range) -> None:
    lines = Path("solution.rvc").read_text().splitlines()
    line, places = stores_in(lines)
    numbers = lines[line].split(",")
    for place, value in zip(places, values, strict=False):
        numbers[place] = value
    lines[line] = ",".join(numbers)
    factor = float(values[len(STORES)]) / (runoff_in(lines) or 1.0)
    Path("brook.rvc").write_text("".join(f"{scaled(line, factor)}\n" for line in lines))
    with open("brook.rvi", "a") as file:
        file.write(f":StartDate {START + timedelta(days[0])} 00:00:00\n:Duration {len(days)}\n")


def daily_totals(file: str, days: range) -> list[float]:
    """From pda's lines of a time and a rate that holds until the next. A day that has only begun is kept for later."""
    rows = [[float(word) for word in line.split()] for line in Path(file).read_text().splitlines()]
    totals = [
        sum(rate * max(min(end, day + 1) - max(start, day), 0) for (start, rate), (end, _) in pairwise(rows))
        for day in range(days.start, days.stop + 1)
    ]
    begun = Path(file).with_suffix(".begun")
    totals[0] += float(begun.read_text()) if begun.exists() else 0.0
    begun.write_text(repr(totals.pop()))
    return totals


def write_weather(rain: list[float], evaporation: list[float], days: range) -> None:
    lines = [
        *(":Gauge weather", ":Latitude 50", ":Longitude 8", ":Elevation 200", ":MultiData"),
        f"{START + timedelta(days[0])} 00:00:00 1.0 {len(days)}",
        ":Parameters RAINFALL SNOWFALL PET TEMP_DAILY_MIN TEMP_DAILY_MAX",
        ":Units mm/d mm/d mm/d C C",
        *(f"{wet} 0 {dry} 15 15" for wet, dry in zip(rain, evaporation, strict=True)),
        *(":EndMultiData", ":EndGauge", ""),
    ]
    Path("brook.rvt").write_text("\n".join(lines))


def read_end() -> list[str]:
    lines = Path("solution.rvc").read_text().splitlines()
    line, places = stores_in(lines)
    discharge = Path("Hydrographs.csv").read_text().splitlines()[-1].split(",")[4]
    return [*(lines[line].split(",")[place] for place in places), repr(runoff_in(lines)), discharge]


def main(given: str, result: str, t0: str, t1: str, rain: str, evaporation: str) -> None:
    days = range(int(float(t0)), int(float(t1)))  # the model takes a step at the end of each day
    wet, dry = daily_totals(rain, days), daily_totals(evaporation, days)
    if not days:
        shutil.copy(given, result)
        Path("solution.rvc").touch()
        return
    write_start(Path(given).read_text().split(), days)
    write_weather(wet, dry, days)
    subprocess.run([find_raven(), "brook", "-o", "./"], check=True)
    if "SIMULATION COMPLETE" not in (said := Path("Raven_errors.txt").read_text()):  # its exit status is 0 all the same
        sys.exit(said)
    Path(result).write_text("\n".join([*read_end(), ""]))


if __name__ == "__main__":
    if sys.argv[1:]:
        main(*sys.argv[1:])
    else:
        print(f"Raven is {find_raven()}.")
