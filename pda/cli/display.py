"""What a run prints, from one rank: an opening line, its progress, and a closing table."""

import logging
import sys
from collections import deque
from itertools import pairwise
from statistics import median
from time import monotonic
from typing import Any, Self

from pda.config.build import Configured
from pda.config.memory import size_in_words
from pda.diagnostics.lead_verdict import in_words
from pda.errors import InputError
from pda.filters.registry import stored_abilities
from pda.report.markup import share_of_total
from pda.report.outcome import Result

_LINE_SECONDS = 30.0  # plain progress: a line for each tenth of the run, and at least this often
_STATIONS_SHOWN = 30
_FEWEST_TIMED = 3  # cycles, before the time left is told


def printable(text: str) -> str:
    """Users' text without the control characters that would steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class Display(logging.Handler):
    """Shows the logger "pda" while it is entered. Only a terminal gets a bar; a job's log gets plain lines."""

    def __init__(self, speaks: bool, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self._speaks, self._chatty = speaks, speaks and not quiet
        self._bar: Any = None
        self._tasks: dict[str, Any] = {}
        self._name, self._tenth, self._shown, self._propagated = "", 0, 0.0, True
        self._marks: deque[tuple[float, int]] = deque(maxlen=32)

    def __enter__(self) -> Self:
        logger = logging.getLogger("pda")
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        self._propagated, logger.propagate = logger.propagate, False  # a model may have set up logging of its own
        return self

    def __exit__(self, *_: object) -> None:
        logger = logging.getLogger("pda")
        logger.removeHandler(self)
        logger.propagate = self._propagated
        self._stop_bar()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            self.say(record.getMessage())
        elif self._speaks:
            print(printable(f"pda: warning: {record.getMessage()}"), file=sys.stderr, flush=True)

    def say(self, text: str) -> None:
        if self._chatty:
            print(printable(text), flush=True)

    def show_progress(self, label: str, done: int, planned: int, time: float) -> None:
        if not self._chatty:
            return
        now = monotonic()
        if label != self._name:
            self._name, self._tenth, self._shown = label, 10 * done // planned, now
            self._marks.clear()
            self._start_bar(label, done, planned)
            return
        self._marks.append((now, done))
        if self._bar is not None:
            self._bar.update(self._tasks[label], completed=done, time=time, left=self._left(planned).lstrip(", "))
        elif 10 * done // planned > self._tenth or now - self._shown > _LINE_SECONDS:
            self._tenth, self._shown = 10 * done // planned, now
            self.say(f"{label}: cycle {done} of {planned}, time {time:g}{self._left(planned)}")

    def _left(self, planned: int) -> str:
        """By the median pace of the latest cycles, since the first ones also compile code and spin the model up."""
        if len(self._marks) <= _FEWEST_TIMED:
            return ""
        pace = median(later[0] - earlier[0] for earlier, later in pairwise(self._marks))
        left = pace * (planned - self._marks[-1][1])
        return f", about {left:.0f} s left" * (left >= 1)

    def _start_bar(self, label: str, done: int, planned: int) -> None:
        if not sys.stdout.isatty():
            return
        if self._bar is None:
            from rich import progress

            columns = (progress.BarColumn(), progress.MofNCompleteColumn(), "{task.fields[left]}")
            self._bar = progress.Progress("{task.description}", *columns, "time {task.fields[time]:g}")
            self._bar.start()
        self._tasks[label] = self._bar.add_task(label, total=planned, completed=done, time=0.0, left="")

    def _stop_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def close_with(self, result: Result) -> None:
        self._stop_bar()
        summary = result.summary
        if not result.finished:
            if self._speaks:
                done = f"{summary['cycles']} of {summary['planned_cycles']} cycles"
                if iterations := summary["calibration_iterations"]:
                    done = f"{iterations} iteration(s) of the calibration and {done}"
                advice = "Run the same command with --resume to continue."
                print(
                    printable(f"Stopped after {done}, with a checkpoint in {result.folder}. {advice}"), file=sys.stderr
                )
        elif self._chatty and result.folder is not None:
            _print_scores(summary)
            self.say("\n".join(_closing_lines(summary)))
            self.say(f"Result: {result.folder / 'result.nc'}")
            for label, name in (("Forecast", "forecast.csv"), ("Report", "report.html")):
                if (result.folder / name).exists():
                    self.say(f"{label}: {result.folder / name}")


def opening(setup: Configured, with_memory: bool) -> str:
    problem, ranks = setup.problem, setup.ranks
    model = str(setup.description["model"]["name"]).rpartition("/")[2]
    text = (
        f"pda: {setup.filter_name.rpartition('/')[2]} on {model}: {problem.members} members of "
        f"{problem.layout.whole_size:,} values, {len(setup.source.times):,} cycles, {ranks.world.size} rank(s)"
    )
    if ranks.within.size > 1:
        text += f" in groups of {ranks.within.size}"
    if backend := setup.simulator.description.backend:
        text += f", {backend} back end"
    if with_memory:
        text += f"\nMemory: about {size_in_words(setup.memory)} a rank, without the model's own work arrays"
    return text + "."


def check_petsc_options(setup: Configured, options: list[str]) -> None:
    if options and setup.simulator.description.backend != "petsc":
        raise InputError(
            f"{options[0]} is not an option of pda run, and this run does not use PETSc, to which options with "
            "one dash go. Remove it, or add --set parallel.backend=petsc."
        )


def _print_scores(summary: dict[str, Any]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    free = summary.get("free_run")
    table = Table("RMS error", box=None, header_style="bold")
    for heading in ("readings", "forecast", "analysis", *(["without assimilation"] if free else [])):
        table.add_column(heading, justify="right")

    def add(label: str, *path: str) -> None:
        scores, other = summary, free
        for key in path:
            scores, other = scores[key], other and other[key]
        if scores.get("forecast_rmse") is not None:
            errors = [
                scores["forecast_rmse"],
                scores["analysis_rmse"],
                *([other["forecast_rmse"]] if other else []),
            ]
            cells = ("" if error is None else f"{error:.4g}" for error in errors)
            table.add_row(Text(printable(label)), str(scores.get("count", "")), *cells)

    add("state, against the truth")
    for name in summary["fields"] if len(summary["fields"]) > 1 else ():
        add(f"  {name}", "fields", name)
    open_loop = stored_abilities({"name": summary["filter"]}).open_loop
    for kind in ("assimilated", "withheld"):
        add("not withheld" if open_loop and kind == "assimilated" else kind, kind)
        for name, scores in list(summary["stations"].items())[:_STATIONS_SHOWN]:
            if scores["withheld"] == (kind == "withheld"):
                add(f"  {name}", "stations", name)
    if table.row_count:
        Console().print(table)


def _parameter_line(name: str, found: dict[str, Any]) -> str:
    if found.get("field"):
        error = f", error {found['rmse']:.3g} (the prior's is {found['prior_rmse']:.3g})" if "rmse" in found else ""
        return f"{name}, a field: mean {found['mean']:.4g}{error}"
    truth = f" (the truth is {found['truth']:.4g})" if isinstance(found.get("truth"), int | float) else ""
    return f"{name} = {found['mean']:.4g} +- {found['spread']:.2g}{truth}"


def _lead_line(found: dict[str, Any]) -> str:
    use = "withheld" if found["withheld"]["count"] else "assimilated"
    if not (scores := found[use])["count"]:
        return f"Lead {found['lead']:g}: no reading to score."
    lagged = "" if scores["persistence_rmse"] is None else f" (persistence {scores['persistence_rmse']:.4g})"
    inside = f"{scores['coverage_90']:.0%} in the 90% band"
    return f"Lead {found['lead']:g}, {use}: RMS error {scores['rmse']:.4g}{lagged}, {inside}."


def _warning_line(warning: dict[str, Any], cycles: int) -> str:
    often = "once" if warning["count"] == 1 else f"in {warning['count']:,} of {cycles:,} cycles"
    return f"Warned {often}: {warning['topic']}."


def _closing_lines(summary: dict[str, Any]) -> list[str]:
    lines = [_parameter_line(name, found) for name, found in summary["parameters"].items()]
    lines += [_lead_line(found) for found in summary.get("leads", ())]
    lines += [
        f"Over the run, clipping {name} at its bounds changed {found['values']:,} value(s), and its total by "
        f"{share_of_total(found['by_clipping'])}; the analyses changed it by {share_of_total(found['by_analyses'])}."
        for name, found in summary["clipping"].items()
        if found["values"] and found["by_clipping"] is not None
    ]
    if fates := [f"{count:,} {fate.replace('_', ' ')}" for fate, count in summary["readings"].items() if count]:
        lines.append(f"Readings: {', '.join(fates)}.")
    if summary["failed_members"]:
        lines.append(f"{summary['failed_members']} failed member(s) were replaced; summary.json has the causes.")
    lines += [_warning_line(warning, summary["cycles"]) for warning in summary["warnings"]]
    lines.append(f"{summary['cycles']:,} cycles took {summary['seconds']['cycling']:.3g} s in all.")
    verdict = summary["verdict"]
    lines += [f"{key.capitalize()}: {verdict[key]}. {verdict[f'{key}_reason']}" for key in ("skill", "spread")]
    lines += [f"Lead {each['lead']:g}: {each['skill']}. {in_words(each)}" for each in verdict.get("leads", ())]
    return lines + [each["message"] for each in verdict["advice"]]
