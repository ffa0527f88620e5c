"""What a [filter] table says before a filter can be built from it, as when the members' files are yet to be read."""

from collections.abc import Mapping, Sequence
from typing import Any

from pda.errors import InputError

DEFAULT = "etkf"
_BY_FIELD = ("kinds", "additive_inflation")  # keys whose own keys are fields' names


def with_name(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table of an offline analysis, where localization alone asks for the LETKF."""
    return {"name": "letkf" if "localization" in table else DEFAULT, **table}


def needs_elapsed_time(table: Mapping[str, Any]) -> bool:
    return "inflation_interval" in table


def refuse_elapsed_time(table: Mapping[str, Any], message: str, where: str = "filter.") -> None:
    if needs_elapsed_time(table):
        raise InputError(message, f"{where}inflation_interval")


def refuse_error_over_time(table: Mapping[str, Any], message: str) -> None:
    """Q's ``spread`` is a random walk's, and ekf adds all of Q as it advances."""
    if isinstance(given := table.get("model_error"), Mapping) and ("spread" in given or table["name"] == "ekf"):
        raise InputError(message, "filter.model_error" + ".spread" * ("spread" in given))


def needs_heights(table: Mapping[str, Any]) -> bool:
    localization = table.get("localization", {})
    return any("vertical" in each for each in (localization, *localization.get("kinds", {}).values()))


def perturbed_fields(table: Mapping[str, Any]) -> list[str]:
    """Those that are given noise by name."""
    noise = table.get("additive_inflation")
    return list(noise) if isinstance(noise, dict) else []


def with_fields(table: Mapping[str, Any], parts: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """The table with the names of a variable's ``parts`` wherever it names the variable as a field."""

    def spelt(value: Any, key: str = "") -> Any:
        if key == "fields" and isinstance(value, list):
            return [field for name in value for field in parts.get(name, [name])]
        if not isinstance(value, dict):
            return value
        if key in _BY_FIELD:
            return {field: spelt(inner) for name, inner in value.items() for field in parts.get(name) or [name]}
        return {name: spelt(inner, name) for name, inner in value.items()}

    return spelt(dict(table))
