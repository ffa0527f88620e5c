"""What is made of a finished run: its verdict, the model's own scores and files, forecast.csv and the report."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from math import isfinite
from pathlib import Path
from typing import Any

from pda.diagnostics.verdict import judge
from pda.errors import RunError
from pda.io.files import atomic, write_json
from pda.loading import one_line
from pda.models.description import Reports
from pda.parallel.communicator import Communicator
from pda.report import own_figures, write_report
from pda.report.outcome import Result
from pda.report.run import Run
from pda.report.spreadsheet import write_forecast
from pda.storage.evidence import gather
from pda.storage.folder import Folder
from pda.storage.hindcasts import hindcasts, with_scores

log = logging.getLogger("pda")


def present(result: Result, free: Result | None, experiment: dict[str, Any], own: Reports, world: Communicator) -> None:
    """Collective. ``experiment`` is the resolved one, and the summary has the ``free`` run's scores already."""
    if result.finished:
        result.summary.update(world.on_root(lambda: _judged(result, free, experiment, own)))
    if result.folder is not None:
        folder = Folder(result.folder)
        world.on_root(lambda: write_json(folder.summary, result.summary))
        if result.finished:
            world.on_root(lambda: _write(result, folder, own, experiment["output"]["report"]))


def _judged(result: Result, free: Result | None, experiment: dict[str, Any], own: Reports) -> dict[str, Any]:
    with result.record() as record, free.record() if free else nullcontext() as free_record:
        evidence = gather(result.summary, experiment, record, free_record)
        found: dict[str, Any] = {"verdict": judge(evidence, hindcasts(result.summary, record, free_record))}
        if leads := result.summary.get("leads"):
            found["leads"] = with_scores(leads, record)
    if result.folder is not None and own.scores:
        with _forgiven("report_scores"):
            scores = own.scores(Folder(result.folder).result).items()
            found["model_scores"] = {str(name): float(value) if isfinite(value) else None for name, value in scores}
    return found


def _write(result: Result, folder: Folder, own: Reports, with_report: bool) -> None:
    with result.record() as file:
        write_forecast(Run(folder.path, file, result.summary), folder)
    if own.files:
        with _forgiven("report_files"):
            for name, content in own.files(folder.result).items():
                _write_own(folder, name, content)
    folder.figures.unlink(missing_ok=True)
    if with_report:
        if own.figures:
            with _forgiven("report_figures"):
                own_figures.keep(own.figures, folder, result.summary["cycles"])
        write_report(folder.path)


def _write_own(folder: Folder, name: str, content: str | bytes) -> None:
    taken = (folder.result, folder.summary, folder.report, folder.forecast, folder.checkpoints, folder.free_run.path)
    if Path(name).name != name or name.startswith(".") or folder.path / name in taken:
        raise ValueError(f"{name!r} must be a plain file name, and none of pda's own")
    with atomic(folder.path / name) as sink:
        sink.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def _forgiven(hook: str) -> Iterator[None]:
    """A slip in a model's way of showing a run must not fail the run."""
    try:
        yield
    except RunError:
        raise
    except Exception as error:
        log.warning(f"the model's {hook} failed: {one_line(error)}. Mend it, and run again with --resume.")
