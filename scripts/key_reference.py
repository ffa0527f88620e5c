"""Write docs/keys, the reference of every key, from the settings classes: python scripts/key_reference.py

A key's meaning is the Markdown docstring under its field, or under that of a base class. A last sentence that starts
with "Default:" takes the place of the field's own default. Links start at the repository's root.
"""

import ast
import inspect
import json
import re
from collections.abc import Iterator
from datetime import date
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from pda.config.schema import Experiment
from pda.filters.base import Filter
from pda.filters.kalman.base import KalmanFilter
from pda.filters.own import OwnFilter
from pda.filters.registry import FILTERS
from pda.io.tables.spelling import Spelling
from pda.loading import load_object
from pda.models.registry import MODELS
from pda.observations.readers.settings import FileOptions
from pda.observations.settings import ObservationSettings
from pda.workflows.offline.settings import Offline

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "keys"
NOTICE = "<!-- Written by scripts/key_reference.py from the docstrings in the settings classes. Edit those. -->"
Table = type[BaseModel]

#: Base classes whose keys are listed once: the page, the heading, and the dotted key that their own tables follow.
SHARED: dict[Table, tuple[str, str, str]] = {
    FileOptions: ("observations", "Any file of readings", "observations"),
    Spelling: ("observations", "Any file of readings or forcing", "observations"),
    KalmanFilter: ("filters", "Any Kalman or variational filter", "filter"),
}
WORDS = {
    bool: ("true or false", "switches"),
    int: ("integer", "integers"),
    float: ("number", "numbers"),
    str: ("text", "texts"),
    Path: ("path", "paths"),
    date: ("date", "dates"),
}
LIMITS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


@cache
def docstrings(kind: type) -> dict[str, str]:
    """The strings under the fields that a class itself declares."""
    (definition,) = ast.parse(inspect.getsource(kind)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(below.value).split())
        for field, below in zip(definition.body, definition.body[1:], strict=False)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def meaning(table: Table, name: str) -> str:
    for kind in table.__mro__:
        if name in inspect.get_annotations(kind) and name in docstrings(kind):
            return docstrings(kind)[name].replace("](docs/", "](../")
    raise ValueError(f"the key {name} of {table.__module__}.{table.__name__} needs a docstring under its field")


def is_table(kind: Any) -> bool:
    return isinstance(kind, type) and get_origin(kind) is None and issubclass(kind, BaseModel)


def in_toml(value: Any) -> str:
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {in_toml(inner)}" for key, inner in value.items()) + " }" if value else ""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(in_toml, value))}]" if value else ""
    return "" if value is None or value == "" else json.dumps(value).removesuffix(".0")


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    text = in_toml(field.get_default(call_default_factory=True))
    return text and f"`{text}`"


def limits(marks: Any) -> list[str]:
    """The bounds among an annotation's metadata."""
    marks = [inner for mark in marks for inner in (mark.metadata if isinstance(mark, FieldInfo) else [mark])]
    found = {name: getattr(mark, name) for mark in marks for name in LIMITS if hasattr(mark, name)}
    return [f"{sign}\u00a0{found[name]:g}" for name, sign in LIMITS.items() if name in found]


def in_words(kind: Any, marks: Any = (), several: bool = False) -> str:
    """What a key of this type takes; nothing where the type does not say."""
    origin, inner = get_origin(kind), [each for each in get_args(kind) if each not in (NoneType, ...)]
    if origin is Annotated:
        return in_words(inner[0], [*inner[1:], *marks], several)
    if origin in (Union, UnionType):
        choices = [in_words(each, marks, several) for each in inner]
        return " or ".join(dict.fromkeys(choices)) if all(choices) else ""
    if origin is Literal:
        return ", ".join(f"`{in_toml(choice)}`" for choice in inner)
    if origin in (list, tuple, dict):
        words = ("table" if origin is dict else "list") + "s" * several
        entries = in_words(inner[-1], several=True) if inner else ""
        return f"{words} of {entries}" if entries else words
    if is_table(kind):
        return "table" + "s" * several
    words = next(
        (pair[several] for base, pair in WORDS.items() if isinstance(kind, type) and issubclass(kind, base)), ""
    )
    return f"{words} {', '.join(limits(marks))}".strip()


def tables_in(kind: Any, path: str) -> Iterator[tuple[Table, str]]:
    """The tables that a key of this type holds, with their headings in TOML."""
    if is_table(kind) and kind is not Filter:
        yield kind, f"[{path}]"
    for inner in get_args(kind):
        for table, heading in tables_in(inner, f"{path}.NAME" if get_origin(kind) is dict else path):
            yield table, f"[{heading}]" if get_origin(kind) is list else heading


def anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


class Reference:
    """Pages of sections. A table is written out where it is first met, and linked to from anywhere else."""

    def __init__(self) -> None:
        self.pages: dict[str, list[str]] = {}
        self._links: dict[Table, str] = {
            base: f"{page}.md#{anchor(title)}" for base, (page, title, _) in SHARED.items()
        }
        self._links[ObservationSettings] = "observations.md#observations"

    def begin(self, page: str, title: str, opening: str) -> None:
        self.pages[page] = [f"# {title}", NOTICE, opening]

    def add(self, page: str, table: Table, heading: str, path: str = "", depth: int = 2, owner: str = "") -> None:
        """A section for the table, and one for each new table in it. ``owner`` tells apart headings of one page."""
        bases = [base for base in table.__mro__[1:] if base in SHARED]
        rows, inside = [], []
        for name, field in table.model_fields.items():
            if any(name in base.model_fields for base in bases) and name not in inspect.get_annotations(table):
                continue
            key, takes = field.alias or name, in_words(field.annotation, field.metadata)
            for inner, written in tables_in(field.annotation, f"{path}.{key}".lstrip(".")):
                if inner not in self._links:
                    self._links[inner] = f"{page}.md#{anchor(title := f'`{written}`{owner}')}"
                    inside.append((inner, title, written.strip("[]")))
                takes = re.sub("tables?(?! of|s)", rf"[\g<0>]({self._links[inner]})", takes, count=1)
            text, _, stated = meaning(table, name).partition(" Default: ")
            cells = f"`{key}`", takes, stated.removesuffix(".") or default(field), text
            rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
        section = self.pages[page]
        section.append(f"{'#' * depth} {heading}")
        if rows:
            section.append("\n".join(["| Key | Takes | Default | Meaning |", "|---|---|---|---|", *rows]))
        if bases:
            links = (f"[a{SHARED[base][1][1:]}]({self._links[base]})" for base in bases)
            section.append(f"It {'also ' * bool(rows)}takes the keys of {', and of '.join(links)}.")
        elif not rows:
            section.append("It has no keys of its own.")
        for inner, title, inner_path in inside:
            self.add(page, inner, title, inner_path, depth + bool(path and depth == 2), owner)

    def add_shared(self, page: str) -> None:
        for base, (its_page, heading, path) in SHARED.items():
            if its_page == page:
                self.add(page, base, heading, path)


def settings_of(model: type) -> Table:
    return getattr(inspect.getmodule(model), f"{model.__name__}Settings")


def pages() -> dict[Path, str]:
    reference = Reference()
    reference.begin(
        "experiment",
        "Keys of an experiment",
        "[The experiment file](../reference/experiment-file.md) says how it is run. "
        "[Readings](observations.md), [filters](filters.md) and [models](models.md) have pages of their own.",
    )
    reference.add("experiment", Experiment, "Top level")

    reference.begin("observations", "Keys of readings", "[Readings](../reference/readings.md) describes the files.")
    reference.add("observations", ObservationSettings, "`[observations]`", "observations")
    reference.add_shared("observations")

    reference.begin(
        "filters",
        "Keys of filters",
        "They stand in `[filter]`, beside its `name`. [Which filter?](../how-to/filters.md) leads to each method.",
    )
    reference.add_shared("filters")
    for name, target in FILTERS.items():
        reference.add("filters", load_object(target, name), f"`{name}`", "filter")
    reference.add("filters", OwnFilter, "A filter of your own", "filter")

    reference.begin(
        "models",
        "Keys of models",
        "They stand in `[model]`, beside its `name`. "
        "[The experiment file](../reference/experiment-file.md#model) leads to each model's equations.",
    )
    for name, target in MODELS.items():
        reference.add("models", settings_of(load_object(target, name)), f"`{name}`", "model", owner=f" of `{name}`")

    reference.begin("offline", "Keys of `pda analyze`", "[Offline analysis](../how-to/offline.md) has an example.")
    reference.add("offline", Offline, "Top level")
    return {FOLDER / f"{page}.md": "\n\n".join(parts) + "\n" for page, parts in reference.pages.items()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")
