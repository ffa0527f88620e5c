"""Other views of a file's variables: with one index of a dimension, and with a forecast along its valid times."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pda.errors import InputError, suggest
from pda.io.netcdf.times import is_dated, moments_of, step_of
from pda.io.netcdf.variables import MICROSECONDS_SINCE_1970, Variable, Variables

_PERIODS = ("step", "lead_time", "leadtime", "lead", "forecast_period", "prediction_timedelta")
_ISSUES = ("time", "reftime", "reference_time", "forecast_reference_time", "init_time", "issue_time")
_MEMBERS = ("member", "members", "realization", "realisation", "ensemble", "ensemble_member", "ens", "number")


class _Slice:
    """A stored array at one index of an axis, which it ``keeps`` or not. Only what is asked for is read or written."""

    def __init__(self, stored: Any, axis: int, index: int, keeps: bool) -> None:
        self._stored, self._axis, self._index, self._keeps = stored, axis, index, keeps
        self.dtype, chunks = stored.dtype, getattr(stored, "chunks", None)
        self.shape = (*stored.shape[:axis], *[1] * keeps, *stored.shape[axis + 1 :])
        self.chunks = chunks and (*chunks[:axis], *[1] * keeps, *chunks[axis + 1 :])

    def __getitem__(self, at: Any) -> Any:
        return self._stored[self._whole(at)]

    def __setitem__(self, at: Any, values: Any) -> None:
        self._stored[self._whole(at)] = values

    def _whole(self, at: Any) -> tuple[Any, ...]:
        at = () if at is ... else at if isinstance(at, tuple) else (at,)
        at = (*at, *[slice(None)] * (len(self.shape) - len(at)))
        stays = self._keeps and isinstance(at[self._axis], slice)
        own = slice(self._index, self._index + 1) if stays else self._index
        return (*at[: self._axis], own, *at[self._axis + self._keeps :])


def _changed(variables: Variables, change: Any) -> Variables:
    view = Variables(variables.path)
    view.attrs = dict(variables.attrs)
    view.update({name: change(each) for name, each in variables.items()})
    view.texts.update({name: change(each) for name, each in variables.texts.items()})
    return view


def at_index(variables: Variables, dim: str, index: int, keeps: bool = False) -> Variables:
    """The file without the dimension ``dim``; or if it ``keeps`` it, with a size of 1."""

    def cut(variable: Variable) -> Variable:
        if dim not in variable.dims:
            return variable
        axis = variable.dims.index(dim)
        dims = variable.dims[: axis + keeps] + variable.dims[axis + 1 :]
        return replace(variable, dims=dims, stored=_Slice(variable.stored, axis, index, keeps))

    return _changed(variables, cut)


def member_dimensions(variables: Variables) -> list[str]:
    """Those that count the members of an ensemble, by their usual names or by CF's standard name."""
    marked = [v.dims[0] for v in variables.values() if len(v.dims) == 1 and v.text("standard_name") == "realization"]
    dims = dict.fromkeys(dim for each in variables.values() for dim in each.dims)
    return [dim for dim in dims if dim in marked or dim.lower() in _MEMBERS]


def spelt_as(cell: Any, words: Any) -> Any:
    """Which of an array of words are this cell of `where`: in any letter case, or as the same number."""

    def plain(word: Any) -> Any:
        word = str(int(word) if isinstance(word, bool) else word).strip().casefold()
        return float(word) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", word) else word

    wanted = plain(cell)
    same = {wanted, float(np.float32(wanted))} if isinstance(wanted, float) and abs(wanted) < 1e38 else {wanted}
    distinct, codes = np.unique(np.asarray(words, dtype=str), return_inverse=True)
    return np.array([plain(word) in same for word in distinct], bool)[codes].reshape(np.shape(words))


def narrowed(variables: Variables, where: Mapping[str, Any], key: str) -> tuple[Variables, dict[str, Any]]:
    """The file at the one coordinate that ``where`` gives for a dimension, and the entries of ``where`` left over.

    A dimension with no coordinates is counted from 0. Dates are given as 2024-03-01T06:00.
    """
    left = {}
    for name, wanted in where.items():
        every, cells = variables.every, wanted if isinstance(wanted, list | tuple) else [wanted]
        sizes = variables.sizes
        if name not in every and name not in sizes:
            raise InputError(f"{variables.path} has no variable {name!r}. {suggest(name, {*every, *sizes})}", key)
        ragged = any(
            name == each.text("instance_dimension") or each.text("sample_dimension") for each in every.values()
        )
        if name in every and (name not in sizes or len(cells) > 1 or ragged or every[name].labels()[0] != (name,)):
            left[name] = cells
            continue
        words = _coordinates(every[name]) if name in every else np.arange(sizes[name]).astype(str)
        if len(cells) > 1 or len(found := np.flatnonzero(spelt_as(cells[0], words))) != 1:
            choices = ", ".join(map(str, words[:20])) + ", ..." * (len(words) > 20)
            raise InputError(f"it should pick one {name!r} of {variables.path}, which has: {choices}.", key)
        variables = at_index(variables, name, int(found[0]))
    return variables, left


def _coordinates(variable: Variable) -> Any:
    if not is_dated(variable.text("units")):
        return variable.labels()[1]
    return np.datetime_as_string(np.nan_to_num(moments_of(variable)).astype(np.int64).astype("M8[us]"), unit="m")


def period_in(variables: Variables) -> str | None:
    """The variable that says how long after a forecast's issue each value is, if that varies."""
    for name, each in variables.items():
        named = each.text("standard_name") == "forecast_period" or name.lower() in _PERIODS
        units = each.text("units")
        if named and len(each.dims) == 1 and each.long_dims and units and not is_dated(units) and step_of(units):
            return name
    return None


def _issue_in(variables: Variables, steps: str = "") -> str | None:
    """The variable of the moments of issue. Beside a dimension of ``steps``, its name is enough."""
    dated = {name: each for name, each in variables.items() if is_dated(each.text("units"))}
    marked = [name for name, each in dated.items() if each.text("standard_name") == "forecast_reference_time"]
    named = [name for name, each in dated.items() if steps and name.lower() in _ISSUES and steps not in each.dims]
    return next(iter(marked + named), None)


def several_forecasts(variables: Variables) -> str | None:
    """The dimension of the moments of issue, in a file that has several, each with its steps."""
    period = period_in(variables)
    issue = _issue_in(variables, variables[period].dims[0]) if period else None
    return (
        next((dim for dim in variables[issue].long_dims if (dim,) != variables[period or ""].dims), None)
        if issue
        else None
    )


def by_valid_time(variables: Variables) -> Variables:
    """One forecast as a series along the times at which it is valid, each with its period since the issue.

    Converters of GRIB write a forecast along ``step``, with the moment of issue as ``time``.
    """
    period = period_in(variables)
    steps = variables[period].dims[0] if period else ""
    if (issue := _issue_in(variables, steps)) is None or several_forecasts(variables):
        return variables
    for dim in variables[issue].dims if period and not variables[issue].long_dims else ():
        variables = at_index(variables, dim, 0)
    dated = [n for n, each in variables.items() if n != issue and len(each.dims) == 1 and is_dated(each.text("units"))]
    valid = next((n for n in dated if variables[n].dims == (steps or n,) and variables[n].long_dims), None)
    if period is None and (valid is None or variables[issue].long_dims):
        return variables
    name = valid or "valid_time"
    view = _changed(variables, lambda each: replace(each, dims=tuple(name if d == steps else d for d in each.dims)))
    view[issue] = replace(view[issue], attrs=view[issue].attrs | {"standard_name": "forecast_reference_time"})
    if period is None:
        period, since = "forecast_period", moments_of(view[name]) - moments_of(view[issue]).ravel()
        view.add(period, (name,), {"units": "microseconds"}, since)
    elif valid is None:
        moments = moments_of(view[issue]) + view[period].read() * (step_of(view[period].text("units")) or 0)
        view.add(name, (name,), {"units": MICROSECONDS_SINCE_1970, "calendar": "proleptic_gregorian"}, moments)
    view[name] = replace(view[name], attrs=view[name].attrs | {"standard_name": "time"})
    view.attrs["coordinates"] = f"{Variable((), view.attrs, None).text('coordinates')} {period} {issue}"
    return view
