"""What a run returns to Python, and how it shows itself in a notebook."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pda.errors import suggest
from pda.io.files import open_hdf5
from pda.numerics.arrays import Floats
from pda.report import notebook
from pda.report.run import Run, open_run, read_summary
from pda.storage.folder import Folder
from pda.storage.header import Header
from pda.storage.history import Tables
from pda.storage.outcome import result_file, write_tables
from pda.storage.result import Groups


@dataclass(frozen=True, eq=False)
class Kept:
    """What result.nc would hold, of a run that has no folder."""

    header: Header
    tables: Tables
    groups: Groups

    def by_path(self) -> dict[str, Any]:
        known = {f"{table}/{name}": each for table, columns in self.tables.items() for name, each in columns.items()}
        for group, variables in self.groups.items():
            known.update({f"{group}/{name}": np.asarray(values) for name, (_, values, _) in variables.items()})
        for kind, names in self.header.facts["names"].items():
            known[f"observations/{kind}_name"] = np.array(names, dtype=object)
        return {"time": known.get("diagnostics/time", np.empty(0)), **known}


@dataclass(frozen=True, eq=False)
class Result:
    """``summary`` is the content of summary.json. ``members`` are this rank's final members, as rows, and
    ``weights`` those of all members. ``result["analysis/depth_mean"]`` is any variable of result.nc by its path, and
    ``list(result)`` gives the paths.
    """

    summary: dict[str, Any]
    folder: Path | None
    members: Floats = field(repr=False)
    weights: Floats = field(repr=False)
    _kept: Kept | None = field(default=None, repr=False)

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> "Result":
        """A finished run's result. Its ``members`` and ``weights`` stay on the disk, in the group ``ensemble``."""
        place = Folder(result_file(folder).parent)
        return cls(read_summary(place), place.path, np.empty((0, 0)), np.empty(0))

    @property
    def finished(self) -> bool:
        return self.summary["status"] == "finished"

    def __getitem__(self, path: str) -> Floats:
        with self.record() as record:
            if (found := record.get(path)) is None:
                raise KeyError(f"the result has no {path!r}. {suggest(path, list(self))}")
            return found if isinstance(found, np.ndarray) else found[()]

    def __iter__(self) -> Iterator[str]:
        with self.record() as record:
            groups = [name for name in record if hasattr(record[name], "keys")]
            paths = [name for name in record if name not in groups]
            return iter([*paths, *(f"{group}/{name}" for group in groups for name in record[group])])

    @contextmanager
    def record(self) -> Iterator[Any]:
        """The variables by their paths, not yet read."""
        if self._kept is None:
            with open_hdf5(result_file(self.folder or "")) as file:
                yield file
        else:
            yield self._kept.by_path()

    def stations(self, *names: str) -> Any:
        """The readings of these stations, or all readings, with their forecasts: a pandas DataFrame by time."""
        with self._opened("diagnostics", "observations") as run:
            return notebook.readings(run, names)

    def figures(self, *sections: str) -> notebook.Figures:
        """The figures of these sections of the report, or of all, as a dict of matplotlib figures by caption."""
        with self._opened() as run:
            return notebook.figures(run, sections)

    def _repr_html_(self) -> str:
        if "verdict" in self.summary:
            return notebook.overview(self.summary, self.summary["verdict"])
        with self._opened("diagnostics", "observations") as run:
            return notebook.overview(self.summary, run.verdict)

    @contextmanager
    def _opened(self, *tables: str) -> Iterator[Run]:
        """A record in memory goes to a temporary file, whole or only these tables."""
        if self._kept is None:
            with open_run(Folder(self.folder or Path())) as run:
                yield run
            return
        kept = self._kept
        with TemporaryDirectory() as scratch:
            chosen = {name: columns for name, columns in kept.tables.items() if name in tables or not tables}
            write_tables(folder := Folder(Path(scratch)), kept.header, chosen, {} if tables else kept.groups)
            with open_hdf5(folder.result) as file:
                yield Run(folder.path, file, self.summary)
