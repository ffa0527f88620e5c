"""Quality flags: which variables hold them, and which values they call bad (CF, section 3.5; Argo's table 2)."""

import re
from typing import Any

import numpy as np

from pda.io.netcdf.features import Column, Features
from pda.io.netcdf.variables import Variable, Variables
from pda.io.netcdf.views import spelt_as

_BAD = re.compile(
    r"(^|_)(bad|fail(ed|ure)?|fault|faulty|broken|invalid|missing|erroneous|rejected|nonfunctional|malfunction|unusable|do_not_use"
    r"|out(side|_of)_(valid_)?range)(_|$)"
)
_DENIED = re.compile(
    r"(^|_)(no|not|never)_(bad|fail|fault|invalid|missing|erroneous|rejected)|interpolated|filled|corrected"
)
_GOOD = re.compile(r"(^|_)(good|pass(ed)?|ok|valid|nominal|normal)(_|$)|^(no|not)_")
#: Argo's and OceanSITES' flags for probably bad, bad and missing.
_ARGO_BAD = ("3", "4", "9")
_NAMES = ("{}_qc", "{}_quality_control", "{}_quality_flag", "{}_qc_flag", "{}_flag", "qc_{}")


def flags_of(variables: Variables, name: str) -> tuple[str, ...]:
    """The variables that flag this one: its ancillary ones that say so, and those named after it, as TEMP_QC is."""
    every = variables.every
    listed = [word for word in every[name].text("ancillary_variables").split() if word in every]
    marked = [n for n in listed if every[n].text("flag_meanings") or every[n].text("standard_name").endswith("_flag")]
    stems = [name, "position"] if name.lower() in ("latitude", "longitude") else [name]
    usual = {pattern.format(stem.lower()) for pattern in _NAMES for stem in stems}
    return tuple(dict.fromkeys([*marked, *(other for other in every if other.lower() in usual)]))


def cells_of(features: Features, name: str) -> Column:
    """A variable's values: numbers with NaN for fill values, or words. Flags may be a character for each value."""
    variables = features.variables
    if name in variables:
        return features.column(variables[name], variables[name].read())
    variable = variables.texts[name]
    shared = variable.dims and any(variable.dims[-1] in each.dims for each in variables.values())
    if shared and variable.stored.dtype == "S1":
        return Column(features.dims(variable), np.char.strip(np.char.decode(variable.raw(), "latin-1")))
    dims, words = variable.labels()
    return Column(features.dims(Variable(dims, {}, words)), words.astype(str))


def _meanings(variable: Variable, cells: Any) -> dict[str, Any]:
    """For each word of ``flag_meanings``, the cells that have that flag."""
    words = variable.text("flag_meanings").lower().replace(",", " ").split()
    values, masks = (_listed(variable, key) for key in ("flag_values", "flag_masks"))
    if masks and cells.dtype.kind == "f" and len(masks) == len(words) and all(re.fullmatch(r"-?\d+", m) for m in masks):
        bits = [np.nan_to_num(cells).astype(np.int64) & int(mask) for mask in masks]
        if len(values) != len(words):
            return {word: each != 0 for word, each in zip(words, bits, strict=True)}
        return {w: is_among(each, [v]) & ~np.isnan(cells) for w, each, v in zip(words, bits, values, strict=True)}
    if len(values) != len(words):
        return {}
    return {word: is_among(cells, [value]) for word, value in zip(words, values, strict=True)}


def _listed(variable: Variable, attribute: str) -> list[str]:
    stated = np.ravel(variable.attrs.get(attribute, []))
    if stated.dtype.kind in "fiu":
        return [str(int(each)) for each in stated if np.isfinite(each)]
    text = " ".join(each.decode("latin-1") if isinstance(each, bytes) else str(each) for each in stated.tolist())
    return [re.sub(r"(?<=\d)U?[bsL]$", "", word) for word in text.replace(",", " ").split()]


def is_among(cells: Any, wanted: Any) -> Any:
    distinct, codes = np.unique(cells, return_inverse=True)
    words = distinct.astype(str)
    return np.any([spelt_as(cell, words) for cell in wanted], axis=0)[codes].reshape(np.shape(cells))


def picked(variable: Variable, cells: Any, wanted: Any) -> Any:
    """Which cells are among those ``wanted``, each a value or one of the variable's ``flag_meanings``."""
    meanings = _meanings(variable, cells)
    meant = [meanings[word] for cell in wanted if (word := str(cell).lower()) in meanings]
    return np.any([is_among(cells, wanted), *meant], axis=0)


def other_flags(variable: Variable, cells: Any) -> list[str]:
    """The meanings of the flags that some cell has, and that call it neither bad nor good."""
    meanings = _meanings(variable, cells).items()
    return [word for word, each in meanings if each.any() and not _is_bad(word) and not _GOOD.search(word)]


def _is_bad(meaning: str) -> bool:
    return bool(_BAD.search(meaning) and not _DENIED.search(meaning))


def called_bad(variable: Variable, cells: Any) -> Any | None:
    """Which cells say that their value is bad; None if the file does not say what its flags mean."""
    if meanings := _meanings(variable, cells):
        bad = [each for word, each in meanings.items() if _is_bad(word)]
        return np.any([np.zeros(np.shape(cells), bool), *bad], axis=0)
    stated = variable.text("conventions").lower()
    like_argo = (
        re.search(r"_QC'$", variable.what)
        and cells.dtype.kind == "U"
        and set(np.ravel(cells)) <= {"", "nan", *"0123456789"}
    )
    if like_argo or re.search(r"(argo|oceansites) reference table 2\b", stated):
        return is_among(cells, _ARGO_BAD)
    return None
