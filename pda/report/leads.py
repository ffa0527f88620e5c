"""How good past forecasts were: at each lead, at each station, and of passing each threshold."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pda.diagnostics.baselines import NAMES
from pda.report import drawing
from pda.report.drawing import ANALYSIS, FORECAST, FREE
from pda.report.markup import Html, grid, legend, note, number, table, tag
from pda.report.run import Run

_MOST_DIAGRAMS = 6
_OF_A_STATION = {
    "count": "Readings",
    "rmse": "RMSE",
    "nse": "Nash\N{EN DASH}Sutcliffe",
    "kge": "KGE",
    "crps_skill": "CRPS skill",
    "coverage_90": "In the 90% band",
    "coverage_top_forecasts": "Of the top 5% of forecasts",
    "coverage_top_readings": "Of the top 5% of readings",
}
_OF_A_THRESHOLD = {
    "threshold": "Threshold",
    "events": "Readings above",
    "brier": "Brier score",
    "brier_skill": "Its skill",
    "hits": "Hits",
    "misses": "Misses",
    "false_alarms": "False alarms",
}


def leads(run: Run) -> Iterator[Html]:
    if not (found := run.summary.get("leads")):
        return
    if run.experiment.get("forcing"):
        text = "These scores are of hindcasts that were given the measured forcing, which a real forecast would not "
        yield tag("p", f"{text}have had. Expect real forecasts to be worse.", class_="verdict doubt")
    uses = [use for use in ("withheld", "assimilated") if any(each[use]["count"] for each in found)]
    if not uses:
        yield note("No reading came late enough after an analysis to score a forecast.")
        return
    unit = run.clock[0]
    label = f"Lead ({unit})" if unit else "Lead"
    keys = ("count", "rmse", "raw_rmse", "persistence_rmse", "crps", "coverage_90", "nse")
    yield legend(("line", FORECAST, "forecast"), ("dashed", FREE, "persistence: the last reading, unchanged"))
    judged = [each for each in run.verdict.get("leads", ()) if each["baselines"]]
    panels = [panel for use in uses for panel in _against_lead(found, use, label.lower())]
    yield grid([*panels, *_against_the_best(judged, label.lower())])
    rows = [[use, each["lead"], *(each[use].get(key) for key in keys)] for use in uses for each in found]
    header = ["Stations", label, "Readings", "RMSE", "Before the correction", "Persistence's RMSE", "CRPS"]
    yield table([*header, "In the 90% band", "Nash\N{EN DASH}Sutcliffe"], rows)
    rows = [[each["lead"], *map(each["baselines"].get, NAMES), each["skill"], each["spread"]] for each in judged]
    yield table([label, *(f"RMSE over {name}'s" for name in NAMES), "Skill", "Spread"], rows)
    if any(each.get("stations") for each in found):
        yield tag("h3", "Each station")
        yield _apart(found, "stations", _OF_A_STATION, label)
        yield note("The last columns are the share in the 90% band: of all, and where forecast or reading is highest.")
    if any(each.get("thresholds") for each in found):
        yield tag("h3", "Thresholds")
        yield _apart(found, "thresholds", _OF_A_THRESHOLD, label)
        yield note("A chance of a half or more counts as a warning. Skill is against always giving the events' share.")
        yield from _reliability(found)


def _against_lead(found: list[dict[str, Any]], use: str, label: str) -> Iterator[Html]:
    found = sorted(found, key=lambda each: each["lead"])
    x = np.array([each["lead"] for each in found])
    rmse, persistence, held = (
        np.array([each[use][key] for each in found], dtype=float) for key in ("rmse", "persistence_rmse", "coverage_90")
    )
    axes = drawing.new_axes(label)
    drawing.line(axes, x, persistence, FREE, linestyle="--")
    drawing.line(axes, x, rmse, FORECAST)
    axes.set_ylim(bottom=0)
    yield drawing.panel(axes.figure, f"RMS error at {use} stations")
    axes = drawing.new_axes(label)
    axes.axhline(0.9, color=FREE, linewidth=0.8)
    drawing.line(axes, x, held, FORECAST)
    axes.set_ylim(0, 1.03)
    yield drawing.panel(axes.figure, f"Share in the 90% band, {use}")


def _against_the_best(judged: list[dict[str, Any]], label: str) -> Iterator[Html]:
    """What the verdict rests on. Persistence is seldom the baseline that is hardest to beat."""
    if not (judged := sorted(judged, key=lambda each: each["lead"])):
        return
    x, ratios = (np.array([each[key] for each in judged]) for key in ("lead", "error_ratio"))
    least, most = np.array([each["interval"] or [np.nan] * 2 for each in judged]).T
    axes = drawing.new_axes(label)
    axes.axhline(1, color=FREE, linewidth=0.8)
    axes.vlines(x, least, most, color=FORECAST, alpha=0.25, linewidth=6)
    drawing.line(axes, x, ratios, FORECAST)
    axes.set_ylim(0, 1.1 * np.nanmax([1, *ratios, *most]))
    yield drawing.panel(axes.figure, "RMS error over the best baseline's, with its 90% interval")


def _apart(found: list[dict[str, Any]], key: str, columns: dict[str, str], label: str) -> Html:
    """A row for each entry and lead."""
    rows = [[_title(own), each["lead"], *map(own.get, columns)] for each in found for own in each.get(key, ())]
    return table(["Station", label, *columns.values()], sorted(rows, key=lambda row: row[0]))


def _title(entry: dict[str, Any]) -> str:
    parts = [entry["station"], entry["variable"], "z" in entry and f"z = {number(entry['z'])}"]
    return ", ".join(str(part) for part in (*parts, entry["withheld"] and "withheld") if part) or "Readings"


def _reliability(found: list[dict[str, Any]]) -> Iterator[Html]:
    """Of the thresholds that were passed most often, at the shortest lead and the longest."""
    ends = [pick(found, key=lambda each: each["lead"]) for pick in (min, max)][: len(found)]
    drawn = sorted((own for own in ends[0]["thresholds"] if own["events"]), key=lambda own: -own["events"])
    colours = list(zip(ends, (FORECAST, ANALYSIS), strict=False))

    def diagram(title: str, threshold: float) -> Html:
        axes = drawing.new_axes("chance that was forecast")
        axes.plot([0, 1], [0, 1], color=FREE, linewidth=0.8)
        for each, colour in colours:
            for own in (own for own in each["thresholds"] if (_title(own), own["threshold"]) == (title, threshold)):
                count, chance, share = (
                    [cell[key] for cell in own["reliability"]] for key in ("count", "chance", "share")
                )
                axes.plot(chance, share, color=colour, linewidth=0.8)
                axes.scatter(chance, share, 4 + 12 * np.log10(count), color=colour)
        return drawing.panel(axes.figure, f"{title}: share of readings above {number(threshold)}")

    if drawn:
        yield legend(*(("line", colour, f"lead {each['lead']:g}") for each, colour in colours))
        yield grid(diagram(_title(own), own["threshold"]) for own in drawn[:_MOST_DIAGRAMS])
        yield note(
            "Chances that can be taken at their word lie on the diagonal. A larger dot stands for more forecasts."
        )
