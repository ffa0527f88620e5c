"""What a netCDF variable's attributes say of its numbers: by the CF conventions, and as GRIB's converters write it."""

import re
from dataclasses import replace

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.axes import named_by
from pda.io.netcdf.flags import flags_of
from pda.io.netcdf.times import step_of
from pda.io.netcdf.variables import Variable, Variables
from pda.io.netcdf.views import period_in
from pda.io.quantity import Quantity, Span

_DIFFERENCE = re.compile(r"_anomaly$| standard_error$|^(change|difference)_|_(difference|increment|depression)(_|$)")
_SPREADS = ("standard_deviation", "range")
_GRIB_METHODS = {"accum": "sum", "avg": "mean", "max": "maximum", "min": "minimum", "instant": "point"}
_AMOUNT = re.compile(r"(precipitation|rainfall|snowfall|runoff|evaporation)_amount$|^integral_of_.*_wrt_time$")


def describe(variables: Variables, name: str, time: str = "") -> Quantity:
    """The variable ``name``. ``time`` names the variable of its times, if it has one."""
    variable = variables[name]
    standard, span = variable.text("standard_name"), _span(variables, name, time)
    return Quantity(
        what=variable.what,
        units=variable.text("units") or variable.text("unit") or variable.text("Units"),
        standard_name=standard,
        difference="difference" in variable.text("units_metadata")
        or bool(_DIFFERENCE.search(standard))
        or span.method in _SPREADS,
        multiplier=_multiplier(variable),
        span=span,
        flags=flags_of(variables, name),
    )


def _span(variables: Variables, name: str, time: str) -> Span:
    variable = variables[name]
    methods = re.sub(r"\(.*?\)", " ", variable.text("cell_methods"))
    own = {"time", time, *(variables[time].dims if time in variables else ())}
    entries = re.findall(r"((?:\w+\s*:\s*)+)(\w+)(\s+(?:within|over)\s+(?:days|years))?", methods)
    method = " ".join(method + rest for dims, method, rest in entries if own & set(re.findall(r"\w+", dims))).lower()
    grib = variable.text("GRIB_stepType")
    if time in variables and named_by(variables[time], "bounds", variables):
        # CF, section 7.3: with no method, an amount that grows with its interval is a sum.
        return Span(method or _GRIB_METHODS.get(grib) or "sum" * bool(_AMOUNT.search(variable.text("standard_name"))))
    if re.fullmatch(r"ACCUMULATED (?!.* OVER ).*", variable.text("description")):  # WRF's, since its run began
        return Span("sum", "end", running=True)
    if grib in _GRIB_METHODS and grib != "instant":
        return Span(_GRIB_METHODS[grib], "end", running=grib == "accum" and _period_along(variables, time) is not None)
    if variable.text("standard_name").startswith("integral_of_") and _period_along(variables, time):
        return Span("sum", "end", running=True)
    return Span(method)


def _period_along(variables: Variables, time: str) -> str | None:
    period = period_in(variables)
    return period if period and time in variables and variables[period].dims == variables[time].dims else None


def bounds_of(variables: Variables, time: str, span: Span) -> Variable | None:
    """The two ends of each time's interval, in its units. A forecast's running sum begins at its issue."""
    axis = variables[time]
    if stated := next((variables[name] for name in named_by(axis, "bounds", variables)), None):
        attrs = {key: stated.text(key) or axis.text(key) for key in ("units", "calendar")}
        if stated.dims[1:] == axis.dims and stated.shape[0] == 2 and len(axis.dims) == 1:  # its two ends come first
            stated = replace(stated, dims=stated.dims[::-1], stored=stated.raw().T)
        return replace(stated, attrs=stated.attrs | attrs)
    step = step_of(re.split(r"(?i)\s+since\s", axis.text("units"))[0])
    if not span.running or not step or (period := _period_along(variables, time)) is None:
        return None
    ends, since = axis.read(), variables[period].read() * ((step_of(variables[period].text("units")) or 0) / step)
    attrs = {key: axis.text(key) for key in ("units", "calendar")}
    return Variable((*axis.dims, "ends"), attrs, np.stack([ends - since, ends], axis=-1), axis.what)


def _multiplier(variable: Variable) -> float:
    """CF, appendix C: a standard error is stored times its ``standard_error_multiplier``."""
    try:
        multiplier = float(variable.text("standard_error_multiplier") or 1)
    except ValueError:
        multiplier = np.nan
    if not 0 < multiplier < np.inf:
        raise InputError(f"{variable.what} needs one number above 0 for its standard_error_multiplier.")
    return multiplier
