"""The parametric vertical coordinates of the CF conventions, appendix D."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.netcdf.variables import Variable, Variables
from pda.io.units import factor
from pda.numerics.arrays import Floats


def _sigma(sigma: Floats, eta: Floats, depth: Floats) -> Floats:
    return eta + sigma * (depth + eta)


def _song_haidvogel(s: Floats, eta: Floats, depth: Floats, a: Floats, b: Floats, depth_c: Floats) -> Floats:
    stretch = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * stretch


def _generic_1(s: Floats, c: Floats, eta: Floats, depth: Floats, depth_c: Floats) -> Floats:
    at_rest = depth_c * s + (depth - depth_c) * c
    return at_rest + eta * (1 + at_rest / depth)


def _generic_2(s: Floats, c: Floats, eta: Floats, depth: Floats, depth_c: Floats) -> Floats:
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def _sigma_over_z(sigma: Floats, eta: Floats, depth: Floats, depth_c: Floats, nsigma: Floats, zlev: Floats) -> Floats:
    """Since CF 1.9 each level lacks one of sigma and zlev. Before, ``nsigma`` counted the levels of sigma."""
    lacking = np.isnan(sigma).any() or np.isnan(zlev).any()
    upper = np.isnan(zlev) | ~np.isnan(sigma) & np.isnan(sigma).any() if lacking else _numbers(zlev) <= nsigma
    if not lacking and zlev.flat[0] < zlev.flat[-1]:  # the levels rise
        upper = upper[::-1]
    return np.where(upper, _sigma(sigma, eta, np.minimum(depth_c, depth)), zlev)


def _double_sigma(sigma: Floats, depth: Floats, z1: Floats, z2: Floats, a: Floats, href: Floats, k_c: Floats) -> Floats:
    """CF calls this a height, but it is ``depth`` at the floor, where sigma is 2."""
    between = (z1 + z2) / 2 + np.nan_to_num((z1 - z2) / 2 * np.tanh(2 * a / (z1 - z2) * (depth - href)))
    return -np.where(_numbers(sigma) <= k_c, sigma * between, between + (sigma - 1) * (depth - between))


def _numbers(levels: Floats) -> Floats:
    """1, 2, ... along the levels."""
    return np.arange(1.0, len(levels) + 1).reshape(-1, *[1] * (levels.ndim - 1))


@dataclass(frozen=True)
class _Formula:
    """``heights`` takes the ``terms``, and has the unit of ``measured``. The terms ``surface`` add up to that."""

    terms: str
    heights: Callable[..., Floats]
    measured: str = "depth"
    surface: str = "eta"


_FORMULAS = {
    "ocean_sigma_coordinate": _Formula("sigma eta depth", _sigma),
    "ocean_s_coordinate": _Formula("s eta depth a b depth_c", _song_haidvogel),
    "ocean_s_coordinate_g1": _Formula("s c eta depth depth_c", _generic_1),
    "ocean_s_coordinate_g2": _Formula("s c eta depth depth_c", _generic_2),
    "ocean_sigma_z_coordinate": _Formula("sigma eta depth depth_c nsigma zlev", _sigma_over_z),
    "ocean_double_sigma_coordinate": _Formula("sigma depth z1 z2 a href k_c", _double_sigma),
    "atmosphere_sigma_coordinate": _Formula("sigma ps ptop", lambda sigma, ps, top: top + sigma * (ps - top), "ps"),
    "atmosphere_hybrid_sigma_pressure_coordinate": _Formula(
        "a p0 ap b ps", lambda a, p0, ap, b, ps: a * p0 + ap + b * ps, "ps"
    ),
    "atmosphere_ln_pressure_coordinate": _Formula("p0 lev", lambda p0, lev: p0 * np.exp(-lev), "p0"),
    "atmosphere_hybrid_height_coordinate": _Formula("a b orog", lambda a, b, orog: a + b * orog, "a", "orog"),
    "atmosphere_sleve_coordinate": _Formula(
        "a ztop b1 zsurf1 b2 zsurf2",
        lambda a, top, b1, large, b2, small: a * top + b1 * large + b2 * small,
        "ztop",
        "zsurf1 zsurf2",
    ),
}
#: The names that FVCOM and CDO give two of them.
_RESPELT = {
    "ocean_sigma/general_coordinate": "ocean_sigma_coordinate",
    "hybrid_sigma_pressure": "atmosphere_hybrid_sigma_pressure_coordinate",
}


def terms_of(variable: Variable) -> dict[str, str]:
    """The variable of each of its ``formula_terms``."""
    return {term.lower(): each for term, each in re.findall(r"(\w+)\s*:\s*(\S+)", variable.text("formula_terms"))}


def is_parametric(variable: Variable) -> bool:
    """Whether its standard name is that of a formula."""
    return _kind(variable) in _FORMULAS


def _kind(variable: Variable) -> str:
    return _RESPELT.get(variable.text("standard_name"), variable.text("standard_name"))


def why_unusable(own: Variable, variables: Variables) -> str | None:
    """What keeps the formula of a variable that has ``formula_terms`` from being worked out."""
    if (kind := _kind(own)) not in _FORMULAS:
        return f"has formula_terms for {kind!r}, which is not known. Add a variable of heights."
    formula, terms = _FORMULAS[kind], terms_of(own)
    for each in {formula.measured: f"the term {formula.measured}", **terms}.values():
        if each not in variables:
            return f"needs {each!r} for its formula_terms, and the file lacks it."
    lacking = set(formula.terms.split()) - terms.keys() - {"nsigma", *(("a", "p0") if "ap" in terms else ("ap",))}
    if lacking and (strange := sorted(terms.keys() - set(formula.terms.split()))):
        return f"has the term {strange[0]!r} in its formula_terms, but those of {kind} are {formula.terms}."
    if {"a", "ps"} <= terms.keys() and "p0" not in terms and not factor(variables[terms["a"]].text("units"), "Pa"):
        return "has the term 'a' in its formula_terms, which needs 'p0'."
    return None


def levels_by_formula(own: Variable, variables: Variables, read: Callable[[str], Floats]) -> dict[str, Any]:
    """A grid's z, positive, z_units and origins. ``read`` gives a variable, to broadcast to (nz, *level)."""
    if reason := why_unusable(own, variables):
        raise InputError(f"{own.what} {reason}")
    formula, terms = _FORMULAS[_kind(own)], terms_of(own)
    if "ps" in terms and "a" in terms and factor(variables[terms["a"]].text("units"), "Pa"):  # an a in Pa is ap
        terms["ap"] = terms.pop("a")
    units, values = variables[terms[formula.measured]].text("units"), {}
    for word in terms.keys() & set(formula.terms.split()):
        term = variables[terms[word]]
        values[word] = read(terms[word]) * (factor(term.text("units"), units) or 1.0)
        if word == "zlev" and term.text("positive").lower() == "down":
            values[word] = -values[word]
    with np.errstate(all="ignore"):  # a term that is left out is 0, as CF has it
        z = formula.heights(*(values.get(word, np.zeros(())) for word in formula.terms.split()))
    levels = {"z": np.where(np.isfinite(z), z, np.nan), "positive": "down", "z_units": units}
    if formula.measured in ("ps", "p0"):
        return levels
    origins = {"surface": sum(values.get(word, 0.0) for word in formula.surface.split())}
    return levels | {"positive": "up", "origins": origins | ({"floor": -values["depth"]} if "depth" in values else {})}
