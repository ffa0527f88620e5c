"""What a finished calibration says of its readings and parameters, in summary.json and as warnings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pda.calibration.target import Target
from pda.engine.setup import Setup
from pda.filters.base import Step
from pda.numerics.arrays import Floats
from pda.observations.readings import Readings
from pda.parallel.ensemble import Ensemble

_FAR = 3.0  # stated errors
_UNDETERMINED = 0.8  # of the prior's spread: the readings then weigh about half as much as the prior does
_NEAR_BOUND, _ON_BOUND = 0.05, 0.005  # of the prior's mass, between the members' mean and a bound
_COLLAPSED = 0.5  # of the prior's spread
_NAMED = 10


@dataclass(frozen=True)
class Fit:
    """The calibrated members' ``predicted`` (N, m), and the ``variances`` that the readings were given."""

    readings: Readings
    target: Target
    predicted: Floats
    variances: Floats


def of_readings(setup: Setup, fit: Fit, reach: Floats, step: Step) -> dict[str, Any]:
    """``reach`` (2, m) has the least and the most that any member of the prior predicted.

    A reading is out of reach if it lies far outside those and the calibrated members' range. The effective number of
    readings is that of independent ones, each with the residuals' variance, which would weigh as much.
    """
    values, mean = fit.target.values, fit.predicted.mean(axis=0)
    stated, effective = fit.target.stated(mean), 0.0
    for rows in fit.target.pools.rows():
        scatter = np.maximum(np.mean((values - mean)[rows] ** 2), stated[rows].mean())
        effective += len(rows) * min(scatter / np.median(fit.variances[rows]), 1.0)
    least, most = np.minimum(reach[0], fit.predicted.min(axis=0)), np.maximum(reach[1], fit.predicted.max(axis=0))
    beyond = np.maximum(least - values, values - most) / np.sqrt(stated + fit.predicted.var(axis=0))
    count = int(np.count_nonzero(beyond > _FAR))
    named = [_named(setup, fit.readings, row) for row in np.argsort(-beyond, kind="stable")[: min(count, _NAMED)]]
    if count:
        step.warn(
            "readings out of the prior's reach",
            f"no member of the prior or the posterior comes near {count:,} of the {len(values):,} fitted readings. The "
            f"furthest: {'; '.join(each['text'] for each in named[:3])}. Check them, the forcing, and the ranges.",
        )
    return {
        "readings": len(values),
        "effective_readings": effective,
        "outliers": int(np.isinf(fit.variances).sum()),
        "unreachable_count": count,
        "unreachable": named,
    }


def _named(setup: Setup, readings: Readings, row: Any) -> dict[str, Any]:
    station = readings.stations[readings.station[row]] if readings.station[row] >= 0 else None
    variable = readings.variables[readings.variable[row]] if readings.variable[row] >= 0 else None
    time, value = float(readings.time[row]), float(readings.value[row])
    text = f"{value:g} of {station or variable!r}" if station or variable else f"{value:g}"
    text += "" if setup.simulator.description.is_timeless else f" at {setup.source.clock.in_words(time)}"
    text += f" (line {readings.line[row]})" if readings.line[row] else ""
    return {"station": station, "variable": variable, "time": time, "value": value, "text": text}


def standard_moments(setup: Setup, members: Ensemble) -> dict[str, Floats]:
    """Collective: each parameter's mean and spread (2, values), in units in which its prior is standard normal."""
    simulator, size = setup.simulator, setup.simulator.own.size
    if not simulator.parameters:
        return {}
    transform, layout = simulator.estimated.transform, simulator.layout
    standard = members.alongside((members.local[:, size:] - transform.centre) / transform.scale)
    moments = np.pad(standard.moments(members.weights), ((0, 0), (size, 0)))
    return {
        name: moments[:, layout.slices[name]][:, layout.active[layout.slices[name]]] for name in simulator.parameters
    }


def of_parameters(setup: Setup, members: Ensemble, has_error: bool, step: Step) -> dict[str, Any]:
    """Collective. Those that are ``held`` after ``until`` are the determined ones of a model that ``has_error``."""
    priors, moments = setup.simulator.parameters, standard_moments(setup, members)
    left = {name: float(spread.mean()) for name, (_, spread) in moments.items()}
    least = {name: float(spread.min()) for name, (_, spread) in moments.items()}
    loose = [name for name in priors if least[name] > _UNDETERMINED]
    if loose:
        step.warn(
            "undetermined parameters",
            f"the fitted readings do not determine {', '.join(loose)}: the posterior is nearly as wide as the prior.",
        )
    sides = {name: _pressed(priors[name].bounds, priors[name].log, *moments[name]) for name in priors}
    if pressed := {name: side for name, side in sides.items() if side}:
        words = [
            f"{name} on its {side} bound, {priors[name].bounds[side == 'upper']:g}" for name, side in pressed.items()
        ]
        step.warn(
            "parameters on a bound",
            f"the fit presses {'; '.join(words)}. Widen the range, or look for what the model or its forcing lacks.",
        )
    fixed = setup.simulator.read_at_start
    held = [name for name in priors if name in fixed or (has_error and name not in loose and not priors[name].drift)]
    return {"spread_left": left, "undetermined": loose, "at_bound": pressed, "held": held}


def _pressed(bounds: tuple[float, float], log: bool, mean: Floats, spread: Floats) -> str | None:
    """The bound, if any, that a twentieth or more of the values press on: they are near it, and not apart from it.

    A standard normal number z stands for the prior's mass Φ(z) below the value, whose spread is about φ(z) times z's.
    """
    from scipy.special import ndtr

    mass, density = ndtr(-np.abs(mean)), np.exp(-(mean**2) / 2) / np.sqrt(2 * np.pi)
    near = (mass < _ON_BOUND) | ((mass < _NEAR_BOUND) & (mass < _FAR * density * spread))
    binds = np.isfinite(bounds[0]) and (bounds[0] > 0 or not log), np.isfinite(bounds[1])
    shares = [np.mean(near & (sign * mean > 0)) * bound for sign, bound in zip((-1, 1), binds, strict=True)]
    return ("lower", "upper")[int(np.argmax(shares))] if max(shares) >= _NEAR_BOUND else None


def warn_of_unlocalized(setup: Setup, members: Ensemble, readings: int, step: Step) -> None:
    """Collective. A localized filter gives a parameter with no place the update of all readings, which with about as
    many readings as members takes its spread by chance alone.
    """
    if not setup.filter.for_calibration().abilities.localizes or 2 * readings < members.size:
        return
    layout, moments = setup.simulator.layout, standard_moments(setup, members)
    if names := [name for name, (_, spread) in moments.items() if not layout[name].grid and spread.min() < _COLLAPSED]:
        step.warn(
            "collapsed parameter",
            f"{', '.join(names)} has no place to be localized by, and {members.size} members cannot weigh "
            f'{readings:,} readings for it, so its spread may be far too small. Use filter.name = "auto", or more '
            "members.",
        )


def warn_unfinished(setup: Setup, step: Step, at_limit: bool) -> None:
    cause = (
        f"stopped at its limit of {setup.calibrations} iterations; raise calibration.iterations"
        if at_limit
        else "stopped early, since even a short step made the fit worse; try more members, or narrower priors"
    )
    step.warn("unfinished calibration", f"the calibration {cause}. The members may not be the posterior yet.")
