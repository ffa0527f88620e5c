"""An experiment as the user wrote it: the file's tables, the overrides, and where each key came from."""

import logging
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pda.errors import InputError
from pda.io.tables.spelling import library_of
from pda.io.text import read_text

log = logging.getLogger("pda")
MAX_BYTES, MAX_DEPTH = 16 * 2**20, 100
DEMO = Path(__file__).parents[1] / "examples" / "dam_break.toml"
# What word processors and web pages put for spaces, quotes and minus signs.
_LOOKALIKE = re.compile("[\u00a0\u2000-\u200b\u202f\u3000\u2018\u2019\u201c-\u201e\u2013\u2212]")
# The parser's time grows with the square of a key's parts.
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}""")
_TOO_DEEP = f"nested too deeply: an experiment's tables and lists may go {MAX_DEPTH} deep."
_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")


@dataclass(frozen=True)
class Document:
    """``tables`` has absolute paths. ``overridden`` are the dotted keys that did not come from ``path``."""

    tables: dict[str, Any]
    path: Path | None = None
    text: str = ""
    overridden: tuple[str, ...] = ()
    folder: Path = field(default_factory=Path.cwd)

    @classmethod
    def read(cls, path: Path) -> "Document":
        if path.is_dir() and (path / "experiment.toml").is_file():
            path = path / "experiment.toml"
        if not path.is_file():
            raise InputError(f"the experiment file {path} " + ("is no file." if path.exists() else "does not exist."))
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB for an experiment file.")
        guesses: list[str] = []
        text = read_text(path, notes=guesses)
        if guesses:
            log.warning(f"{path} is not UTF-8, so its encoding was guessed. If names look wrong, save it as UTF-8.")
        if _DEEP_KEY.search(text):
            raise InputError(f"a key of {path} is {_TOO_DEEP}")
        try:
            tables = tomllib.loads(text)
        except RecursionError:
            raise InputError(f"{path} is nested too deeply for an experiment file.") from None
        except ValueError as error:
            raise InputError(f"{path} is not valid TOML: {error}.{_offending_line(text, str(error))}") from None
        folder = path.absolute().parent
        return cls(_anchored(tables, folder), path, text, folder=folder)

    @classmethod
    def of(cls, tables: Mapping[str, Any]) -> "Document":
        return cls(_anchored(tables, Path.cwd()))

    def overriding(self, changes: Mapping[str, Any]) -> "Document":
        """With these dotted keys set, in order; None removes a key. Paths are relative to the current folder."""
        tables = dict(self.tables)
        for key, value in changes.items():
            *parents, last = steps = split_key(key)
            table = tables
            for depth, step in enumerate(parents, 1):
                if not isinstance(table.get(step, {}), Mapping):
                    raise InputError(f"cannot set {key}: {'.'.join(steps[:depth])} is not a table.")
                table[step] = table = dict(table.get(step, {}))
            if value is None:
                table.pop(last, None)
            else:
                table[last] = _anchored(value, Path.cwd(), last)
        return Document(tables, self.path, self.text, (*self.overridden, *changes), self.folder)

    def locate(self, error: InputError) -> InputError:
        """The error with the place of its key in front."""
        if error.key is None or self.path is None:
            return error
        key = re.sub(r"\[\d+\]", "", error.key)
        if any(f"{key}.".startswith(f"{given}.") or given.startswith(f"{key}.") for given in self.overridden):
            return InputError(f"--set {error}")
        line = _line_of(key, self.text)
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {error}")


def split_key(key: str) -> list[str]:
    """The steps of a dotted key, which may be quoted as in TOML."""
    steps = [a or b or c for a, b, c in re.findall(r"""\s*(?:"([^"]+)"|'([^']+)'|([^.]+?))\s*(?:\.|$)""", key)]
    if not steps or ".." in key or key.strip(".") != key:
        raise InputError(f"{key!r} is not a key; write it like filter.inflation.")
    if len(steps) > MAX_DEPTH:
        raise InputError(f"the key {key:.40}... is {_TOO_DEEP}")
    return steps


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML or else a bare string."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: it should read KEY=VALUE, such as filter.inflation=1.02.")
    if _DEEP_KEY.search(value):
        raise InputError(f"--set {key:.40}: its value is {_TOO_DEEP}")
    try:
        parsed = tomllib.loads(f"value = {value}")
    except (ValueError, RecursionError):
        return key.strip(), value.strip()
    return key.strip(), parsed["value"] if len(parsed) == 1 else value


def is_path_key(key: str) -> bool:
    return key == "file" or key.endswith("_file")


def _anchored(value: Any, folder: Path, key: str = "", depth: int = 0) -> Any:
    """A copy of ``value`` whose paths are absolute."""
    if depth > MAX_DEPTH:
        raise InputError(f"the key {key!r:.40} is {_TOO_DEEP}")
    if library_of(value):
        return value
    if isinstance(value, Mapping):
        return {name: _anchored(inner, folder, str(name), depth + 1) for name, inner in value.items()}
    if isinstance(value, list):
        return [_anchored(inner, folder, key, depth + 1) for inner in value]
    if is_path_key(key) and isinstance(value, str | os.PathLike):
        return _absolute(os.fspath(value), folder)
    if isinstance(value, str) and key in ("name", "function", "likelihood") and ".py:" in value:
        file, _, attribute = value.rpartition(":")
        return f"{_absolute(file, folder)}:{attribute}"
    return value


def _absolute(path: str, folder: Path) -> str:
    """A leading ~, ${NAME} or ${NAME:-default} is filled in from the environment."""
    if match := _VARIABLE.match(path):
        value = os.environ.get(match[1])
        if not value and match[2] is None:
            raise InputError(f"the path {path} needs the environment variable {match[1]}, which is not set.")
        path = (os.path.abspath(value) if value else match[2]) + path[match.end() :]
    return os.path.realpath(folder / os.path.expanduser(path))


def _offending_line(text: str, complaint: str) -> str:
    found = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(found[1]) - 1].strip(" \t")[:120] if found else ""
    if odd := _LOOKALIKE.search(line):
        return f" The line is: {line} (it holds a {unicodedata.name(odd[0]).lower()}; type a plain character there)"
    if "\\" in line:
        return f" The line is: {line} (write a path with /, or in 'single quotes')"
    return f" The line is: {line}" if line else ""


def _line_of(key: str, text: str) -> int | None:
    """The line that sets the key, or else the longest part of it that any line sets."""
    wanted, table = key.split("."), []
    best, depth = None, 0
    for number, line in enumerate(text.split("\n"), 1):
        header = re.match(r"\s*\[\[?\s*([\w\"' -]+(?:\.[\w\"' -]+)*)\]\]?\s*(#|$)", line)
        setting = re.match(r"\s*([\w\"'-][\w\"' -]*(?:\.[\w\"' -]+)*)=", line)
        if header:
            steps = table = split_key(header[1])
        elif setting:
            steps = table + split_key(setting[1])
        else:
            continue
        if steps == wanted[: len(steps)] and len(steps) > depth:
            best, depth = number, len(steps)
    return best
