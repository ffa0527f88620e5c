"""What a netCDF variable's attributes say of its numbers: by the CF conventions, and as GRIB's converters write it."""

import re

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.variables import Variable, Variables
from pda.io.quantity import Quantity, Span

_DIFFERENCE = re.compile(r"_anomaly$| standard_error$|^(change|difference)_|_(difference|increment|depression)(_|$)")
_SPREADS = ("standard_deviation", "range", "mid_range_difference")
_GRIB_METHODS = {"accum": "sum", "avg": "mean", "max": "maximum", "min": "minimum"}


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
    )


def _span(variables: Variables, name: str, time: str) -> Span:
    variable = variables[name]
    methods = re.sub(r"\(.*?\)", " ", variable.text("cell_methods"))
    own = {"time", time, *(variables[time].dims if time in variables else ())}
    entries = re.findall(r"((?:\w+\s*:\s*)+)(\w+)(\s+(?:within|over)\s+(?:days|years))?", methods)
    method = " ".join(method + rest for dims, method, rest in entries if own & set(re.findall(r"\w+", dims))).lower()
    if grib := _GRIB_METHODS.get(variable.text("GRIB_stepType")):
        return Span(method or grib, "end")
    return Span("" if method == "point" else method)


def _multiplier(variable: Variable) -> float:
    """CF, appendix C: a standard error is stored times its ``standard_error_multiplier``."""
    try:
        multiplier = float(variable.text("standard_error_multiplier") or 1)
    except ValueError:
        multiplier = np.nan
    if not 0 < multiplier < np.inf:
        raise InputError(f"{variable.what} needs one number above 0 for its standard_error_multiplier.")
    return multiplier
