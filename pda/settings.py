"""The base of every table in an experiment file, and the wording of mistakes in one."""

import os
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from pda.errors import InputError, suggest


class Settings(BaseModel):
    """A frozen table of settings that refuses unknown keys and non-finite numbers."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True, arbitrary_types_allowed=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _a_switch_is_no_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and info.field_name:
            kinds = list(_kinds(cls.model_fields[info.field_name].annotation))
            if bool not in kinds and Any not in kinds:
                raise ValueError("true or false is not allowed here")
        return value


def one_or_several(given: Any) -> Any:
    """The validator of a list of words that may be given as its only word."""
    return [given] if isinstance(given, str) else given


def path_as_text(given: Any) -> Any:
    """The validator of a key that may be given a Path."""
    return os.fspath(given) if isinstance(given, os.PathLike) else given


S = TypeVar("S", bound=BaseModel)


def validate(kind: type[S], table: Mapping[str, Any], where: str) -> S:
    """Check ``table``, found under the dotted key ``where``, and raise InputError for its first mistake."""
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        raise explain(error, kind, where) from None


def explain(error: ValidationError, kind: type[BaseModel], where: str) -> InputError:
    """One message for a failed validation. A misspelt key comes first, since it causes the other mistakes."""
    problem = min(error.errors(), key=lambda each: (each["type"] != "extra_forbidden", -len(each["loc"])))
    cause = problem.get("ctx", {}).get("error")
    keys, owner, annotation = _follow(kind, problem["loc"])
    if problem["type"] == "extra_forbidden":
        keys.append(str(problem["loc"][-1]))
    key = ".".join([where, *keys] if where else keys) or None
    given = problem["input"]
    if isinstance(cause, InputError):
        return InputError(cause.message, cause.key or key)
    if problem["type"] == "extra_forbidden":
        return InputError(f"unknown key. {suggest(keys[-1], owner.model_fields)}", key)
    if problem["type"] == "missing":
        return InputError("this key is required; add it.", key)
    if problem["type"] == "literal_error" and isinstance(given, str):
        words = [str(w) for k in _kinds(annotation) if get_origin(k) is Literal for w in get_args(k)]
        return InputError(f"{given!r} is not known. {suggest(given, words)}", key)
    reason = str(cause) if cause else problem["msg"].replace("Input should", "it should").rstrip(".")
    if problem["type"] in ("model_type", "dict_type"):
        tables = [k for k in _kinds(annotation) if isinstance(k, type) and issubclass(k, BaseModel)]
        required = [name for table in tables for name, field in table.model_fields.items() if field.is_required()]
        reason = f"it should be a table, such as {{ {required[0] if required else 'key'} = value }}"
    if cause and isinstance(given, Mapping):
        return InputError(reason, key)
    return InputError(f"{given!r:.80} is not allowed: {reason.rstrip('.')}.", key)


def _kinds(annotation: Any) -> Iterator[Any]:
    """An annotation and all that is nested in it."""
    yield annotation
    for inner in get_args(annotation):
        yield from _kinds(inner)


def _follow(kind: type[BaseModel], steps: tuple[int | str, ...]) -> tuple[list[str], type[BaseModel], Any]:
    """The keys along pydantic's path without its union labels, the innermost table, and the last type."""
    keys: list[str] = []
    annotation: Any = kind
    for step in steps:
        tables = [k for k in _kinds(annotation) if isinstance(k, type) and issubclass(k, BaseModel)]
        mapping = next((k for k in _kinds(annotation) if get_origin(k) is dict), None)
        if named := [table for table in tables if table.__name__ == step]:
            annotation = kind = named[0]
        elif isinstance(step, int):
            keys[-1:] = [f"{''.join(keys[-1:])}[{step}]"]
        elif mapping is not None and "[" not in step and step not in ("str", "int", "float", "bool"):
            keys.append(step)
            annotation = get_args(mapping)[1]
        elif tables:
            kind = tables[0]
            if step in kind.model_fields:
                keys.append(step)
                annotation = kind.model_fields[step].annotation
    return keys, kind, annotation


def plain(value: Any) -> Any:
    """A value as JSON holds it; a class or a function by its name."""
    if isinstance(value, dict):
        return {str(key): plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, date | os.PathLike):
        return value.isoformat() if isinstance(value, date) else os.fspath(value)
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}:{named.__qualname__}"
