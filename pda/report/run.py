"""Reading a run for its report, in bounded time and memory, whether or not it has finished."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pda.abilities import Abilities
from pda.diagnostics.verdict import judge
from pda.errors import InputError
from pda.filters.registry import stored_abilities
from pda.io.files import open_hdf5, writing
from pda.numerics.arrays import Floats
from pda.storage import evidence
from pda.storage.evidence import Columns
from pda.storage.folder import Folder
from pda.storage.header import Header
from pda.storage.history import chain
from pda.storage.result import FORMAT_VERSION, time_name, write_result

USED_FATE, WITHHELD_FATE, REJECTED_FATES = 0, 1, (6, 7)  # as results store them; rejected for their values
_COLUMNS = (
    *("reading_time", "value", "error", "fate", "station", "variable", "index", "x", "y", "z"),
    *("forecast_mean", "forecast_spread", "analysis_mean", "learnt_error"),
)
_STORED_AS = {"x": "reading_x", "y": "reading_y", "z": "reading_z"}
_UNIT_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}


@dataclass(frozen=True)
class Run:
    """``file`` is the open result.nc of ``folder``."""

    folder: Path
    file: Any
    summary: dict[str, Any]
    free: "Run | None" = None

    def attribute(self, name: str) -> dict[str, Any]:
        found = json.loads(self.file.attrs[name])
        return found if isinstance(found, dict) else {}

    @cached_property
    def fields(self) -> dict[str, Any]:
        return self.attribute("fields")

    @cached_property
    def experiment(self) -> dict[str, Any]:
        return self.attribute("experiment")

    @cached_property
    def abilities(self) -> Abilities:
        return stored_abilities(self.experiment["filter"])

    @property
    def is_free(self) -> bool:
        return self.abilities.open_loop

    @cached_property
    def verdict(self) -> dict[str, Any]:
        """A run that is not finished, or that an earlier version made, is judged here."""
        free = self.free and self.free.file
        return self.summary.get("verdict") or judge(evidence.gather(self.summary, self.experiment, self.file, free))

    def diagnostic(self, name: str) -> Floats:
        return evidence.diagnostic(self.file, name)

    def field_times(self, group: str) -> Any:
        return self.file[group][time_name(self.file[group], group)]

    @cached_property
    def clock(self) -> tuple[str, str]:
        """The unit of time and the date of time 0; both empty in a run with no dates."""
        units = self.file["time"].attrs["units"]
        unit, _, origin = (units.decode() if isinstance(units, bytes) else units).partition(" since ")
        return (unit, origin) if unit in _UNIT_SECONDS and origin else ("", "")

    def moments(self, times: Floats) -> Floats:
        """Times as they are drawn: dates, in a dated run."""
        unit, origin = self.clock
        if not origin:
            return times
        start = np.datetime64(origin.removesuffix("Z").removesuffix("+00:00").removesuffix(" UTC"), "ms")
        return start + (1000.0 * _UNIT_SECONDS[unit] * times).round().astype("timedelta64[ms]")

    def when(self, time: float) -> str:
        moment = self.moments(np.array([time]))[0]
        return f"{str(moment)[:19].replace('T', ' ')} UTC" if isinstance(moment, np.datetime64) else f"time {time:g}"

    def names(self, kind: str) -> list[str]:
        return evidence.names_in(self.file, kind)

    def variable(self, code: int) -> str:
        """What is read: a variable's name with its units, or else the function or the sum that is taken of it."""
        if code < 0:
            return ""
        name, given = self._variables[code], self.experiment.get("observations", {})
        units = self.fields.get(name, {}).get("units")
        if (function := str(given.get("function", "identity"))) != "identity":
            name, units = f"{function.rpartition(':')[2]}({name})", None
        if given.get("statistic") == "sum":
            name, units = f"sum of {name}", None
        return f"{name} ({units})" if units else name

    @cached_property
    def _variables(self) -> list[str]:
        return self.names("variable")

    def reading_blocks(self) -> Iterator[Columns]:
        """The used, withheld and rejected readings. ``error`` is the learnt one, where there is one."""
        for stored in evidence.reading_blocks(self.file, (_STORED_AS.get(name, name) for name in _COLUMNS)):
            block = dict(zip(_COLUMNS, stored.values(), strict=True))
            block["error"] = np.where(np.isnan(block["learnt_error"]), block["error"], block["learnt_error"])
            shown = np.isin(block["fate"], (USED_FATE, WITHHELD_FATE, *REJECTED_FATES))
            yield select(block, shown & np.isfinite(block["value"]))

    @cached_property
    def sample(self) -> Columns:
        """The readings, or a random part if there are many."""
        share, rng = evidence.sampled_share(evidence.reading_count(self.file)), np.random.default_rng(0)
        return join([select(block, rng.random(len(block["fate"])) < share) for block in self.reading_blocks()])


def select(columns: Columns, rows: Any) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def join(blocks: list[Columns]) -> Columns:
    return {name: np.concatenate([block[name] for block in blocks] or [np.empty(0)]) for name in _COLUMNS}


@contextmanager
def open_run(folder: Folder) -> Iterator[Run]:
    """With its free run, if that has finished."""
    with ExitStack() as stack:
        source = _assembled(folder, stack) or folder
        summary, free = read_summary(folder), None
        if "free_run" in summary and folder.free_run.result.is_file() and folder.free_run.summary.is_file():
            free_file = stack.enter_context(_open_result(folder.free_run))
            free = Run(folder.free_run.path, free_file, read_summary(folder.free_run))
        yield Run(source.path, stack.enter_context(_open_result(source)), summary, free)


def _assembled(folder: Folder, stack: ExitStack) -> Folder | None:
    """A temporary result of an unfinished run. The pieces of a history never change, so this needs no lock."""
    header = folder.history / "header.h5"
    if not header.exists():
        return None
    cycles = read_summary(folder)["cycles"]
    with writing(folder.report):
        scratch = Folder(Path(stack.enter_context(TemporaryDirectory(prefix=".report-", dir=folder.path))))
    try:
        write_result(scratch.result, Header.read(folder), chain(folder, cycles))
    except Exception:
        if header.exists():
            raise
    return scratch if header.exists() else None  # the run may have finished meanwhile


def read_summary(folder: Folder) -> dict[str, Any]:
    if not folder.summary.is_file():
        raise InputError(
            f"{folder.path} has no summary.json. Give a run's output folder; "
            "a new run first writes there after a cycle that ends a minute or more from its start."
        )
    try:
        summary = json.loads(folder.summary.read_bytes())
        version, _ = int(summary["format_version"]), summary["cycles"]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{folder.summary} cannot be read as a summary of pda; run again with --resume.") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{folder.summary} was written by a newer pda, in format {version}; upgrade to read it.")
    return summary


def _open_result(folder: Folder) -> Any:
    try:
        file = open_hdf5(folder.result)
    except OSError:
        raise InputError(f"{folder.result} is missing or damaged; run again with --resume.") from None
    if "format_version" not in file.attrs:
        file.close()
        raise InputError(f"{folder.result} is not a result of pda.")
    return file
