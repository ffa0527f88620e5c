"""The settings that a restart must share with the run that it continues."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pda.config.document import is_path_key
from pda.engine.readings.twin import TwinSource
from pda.engine.record.resume import Identity
from pda.engine.setup import Setup
from pda.io.files import checksum

#: Keys that may differ on a restart. Readings and forcing themselves are compared, not the way to them.
_FREE = (
    "failures",
    "time.end",
    "time.forecast_every",
    "output.report",
    "output.levels",
    "forecast.issued",
    "forecast.thresholds",
    "forecast.quantiles",
    "output.ensemble",
    "output.free_run",
    "observations.file",
    "observations.late",
    "observations.images",
    "observations.perimeters",
    "observations.stations_file",
    *(
        f"{table}.{key}"
        for table in ("model", "twin.model")
        for key in ("library", "timeout", "work_folder", "isolate")
    ),
)


def identity(setup: Setup) -> Identity:
    """The settings that a restart must share, by dotted key. A data file stands for its content, not its place."""
    found = {}
    for key, value in _flattened(setup.description):
        if any(f"{key}.".startswith(f"{free}.") for free in _FREE) or re.fullmatch(r"forcing\..*\.file", key):
            continue
        if isinstance(value, str) and is_path_key(key.rpartition(".")[2]) and Path(value).is_file():
            value = f"a file with the checksum {checksum(value):08x}"
        elif isinstance(value, str) and ".py:" in value:
            value = Path(value).name  # a model may be mended between a failure and its restart
        found[key] = value
    files = setup.simulator.identity()
    if isinstance(setup.source, TwinSource) and setup.description["twin"]["model"]:
        files.update(setup.source.truth.identity("twin.model"))
    return {"identity": found, "model_files": files}


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and any(isinstance(inner, dict) for inner in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flattened(inner, f"{key}.{name}" if key else name)
    else:
        yield key, value
