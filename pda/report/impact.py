"""What each gauge was worth: a ranking by its effect on the next forecasts, and those that harm."""

from collections.abc import Iterator
from typing import Any

from pda.errors import some_of
from pda.report import drawing
from pda.report.drawing import ANALYSIS, FORECAST, FREE
from pda.report.markup import Html, grid, legend, note, number, table, tag
from pda.report.run import Run

_MOST_BARS, _MOST_NAMED, _LONGEST_LABEL = 24, 12, 16
_MEASURES = {"effect_on_state": "On the state", "effect": "At all gauges", "effect_elsewhere": "At the other gauges"}
Entries = list[tuple[str, dict[str, Any]]]


def section(run: Run) -> Iterator[Html]:
    if not (found := run.summary.get("impact")) or not found["analyses"]:
        return
    entries = [*found["stations"].items(), *((f"{name}, no station", own) for name, own in found["variables"].items())]
    known = [key for key in _MEASURES if any(own[key] is not None for _, own in entries)]
    harmful = [name if name in found["stations"] else f"{name}, no station" for name in found["harmful"]]
    entries.sort(key=lambda entry: entry[1][known[0]] if known else -entry[1]["degrees_of_freedom"])
    entries.sort(key=lambda entry: entry[0] in harmful)  # a biased gauge seems to help its own forecasts
    yield from _finding(entries, known, harmful, found)
    if known:
        yield legend(("band", FORECAST, "helps"), ("band", ANALYSIS, "harms"), ("band", FREE, "cannot be told"))
    shown = entries if len(entries) <= _MOST_BARS else entries[: _MOST_BARS // 2] + entries[-_MOST_BARS // 2 :]
    yield grid([*(_effects(shown, key) for key in known), _freedom(shown)])
    if len(shown) < len(entries):
        yield note(f"The first and the last {_MOST_BARS // 2} of {len(entries):,} are drawn.")
    rows = [
        [rank, name, "harms" * (name in harmful), own["count"], own["influence"], own["degrees_of_freedom"]]
        + [_percent(own[key], own[f"{key}_error"]) for key in known]
        for rank, (name, own) in enumerate(entries, 1)
    ]
    columns = ["Rank", "Station", "Finding", "Readings", "Mean influence", "Degrees of freedom"]
    yield table([*columns, *(_MEASURES[key] for key in known)], rows)
    yield note(
        "Influence is the share of its own analysis that a reading supplies, and degrees of freedom are a station's "
        "sum of those in an analysis. An effect is how much a station's readings changed the next forecast's squared "
        "error, with two standard errors: below zero, they help."
    )


def _finding(entries: Entries, known: list[str], harmful: list[str], found: dict[str, Any]) -> Iterator[Html]:
    freedom = f"The readings gave {number(found['degrees_of_freedom'])} degrees of freedom for signal in an analysis."
    if not known:
        why = "an analysis that is followed by readings, and several members that live on from cycle to cycle"
        yield tag("p", f"{freedom} Their effect on forecasts needs {why}.", class_="verdict info")
    elif harmful:
        names = some_of(harmful, _MOST_NAMED)
        yield tag("p", f"The forecasts were worse for the readings of {names}.", class_="verdict bad")
        yield note(
            f"{freedom} Check for a bias, a wrong place, or an error that is stated too small."
            + " A sound gauge beside a biased one can seem to harm too." * ("effect_on_state" not in known)
        )
    elif entries[0][1][f"{known[0]}_error"] is None:
        yield tag("p", f"{freedom} The analyses are too few to tell whether any harm.", class_="verdict info")
    else:
        yield tag("p", f"{freedom} No station was found to harm the forecasts.", class_="verdict good")


def _percent(effect: float | None, error: float | None) -> str:
    return "" if effect is None else f"{effect:+.1%}" + ("" if error is None else f" ± {2 * error:.1%}")


def _bars(entries: Entries, label: str) -> Any:
    height = 0.75 + 0.2 * max(len(entries), 3)
    axes = drawing.new_axes(label, (4.2, height))
    axes.set_position((0.3, 0.45 / height, 0.66, 1 - 0.55 / height))
    names = [name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…" for name, _ in entries]
    axes.set_yticks(range(len(entries)), names)
    axes.set_ylim(len(entries) - 0.4, -0.6)
    return axes


def _effects(entries: Entries, key: str) -> Html:
    axes = _bars(entries, "change of the squared error, %")
    for row, (_, own) in enumerate(entries):
        if own[key] is not None:
            effect, error = 100 * own[key], own[f"{key}_error"] and 200 * own[f"{key}_error"]
            colour = FREE if error is None or abs(effect) <= error else FORECAST if effect < 0 else ANALYSIS
            axes.barh(row, effect, xerr=error, color=colour, alpha=0.6, error_kw={"linewidth": 0.8})
    axes.axvline(0, color="black", linewidth=0.8)
    return drawing.panel(axes.figure, f"Effect {_MEASURES[key].lower()}")


def _freedom(entries: Entries) -> Html:
    axes = _bars(entries, "in an analysis")
    axes.barh(range(len(entries)), [own["degrees_of_freedom"] for _, own in entries], color="#435063", alpha=0.6)
    return drawing.panel(axes.figure, "Degrees of freedom for signal")
