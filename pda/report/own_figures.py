"""A model's own figures. They are kept as pictures, so that a report never runs code that a result names."""

import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from pda.io.files import write_json
from pda.loading import load_object
from pda.models.description import Reports
from pda.models.registry import MODELS
from pda.report import drawing
from pda.report.markup import Html, grid, rows_of, table
from pda.report.run import Run
from pda.storage.folder import Folder

_MOST_FIGURES = 12
_PNG = "data:image/png;base64,"


def keep(draw: Callable[[Path], Iterable[tuple[str, Any]]], folder: Folder, cycles: int) -> None:
    """Draw the model's figures of the result after ``cycles`` cycles."""
    with drawing.style():
        write_json(folder.figures, {"cycles": cycles, "figures": _pictures(draw(folder.result))})


def _pictures(figures: Iterable[tuple[str, Any]]) -> list[list[str]]:
    chosen = zip(range(_MOST_FIGURES), figures, strict=False)
    return [[str(text), drawing.encoded(figure, text, "png").removeprefix(_PNG)] for _, (text, figure) in chosen]


def section(run: Run) -> Iterator[Html]:
    yield table(["Score", "Value"], rows_of(run.summary.get("model_scores", {})))
    for caption, picture in _kept(run) or _of_built_in_models(run):
        yield grid([drawing.picture(_PNG + picture, caption)], "wide natural")


def _kept(run: Run) -> list[list[str]]:
    path = Folder(run.folder).figures
    kept = json.loads(path.read_bytes()) if path.is_file() else {}
    return kept["figures"] if kept.get("cycles") == run.summary["cycles"] else []


def _of_built_in_models(run: Run) -> list[list[str]]:
    """A built-in model that has figures signs the result's metadata with the name of its module."""
    signed, found = run.attribute("model_metadata"), []
    for target in MODELS.values():
        if target.partition(":")[0].rpartition(".")[2] in signed:
            draw = Reports.of(load_object(target, "model.name")).figures
            found += _pictures(draw(Folder(run.folder).result)) if draw else []
    return found
