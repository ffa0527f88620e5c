"""The forecast from the last analysis: quantiles, and chances of passing thresholds, at stations and as maps."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from pda.engine.leads.plan import LeadPlan
from pda.engine.readings.comparison import Comparison
from pda.engine.readings.sampling import OPEN, Sampler
from pda.engine.setup import Setup
from pda.filters.base import Step
from pda.io.clock import Clock
from pda.numerics.arrays import Floats
from pda.numerics.moments import mean_and_spread
from pda.observations.operators import kinds
from pda.observations.quadrature import begun
from pda.observations.readings import Readings
from pda.observations.schedule import mark_span
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, variance_weights
from pda.state.fields import Field

_MOST_NAMELESS = 100  # places with no station; more are an image, which the maps show
Group = dict[str, tuple[tuple[str, ...], Floats]]


def outlook(setup: Setup, plan: LeadPlan, members: Ensemble, step: Step, sampler: Sampler) -> Group:
    """Collective: the arrays of the result's group ``outlook``, each with its dimensions. A map's last are left out."""
    settings, issued, series = plan.settings, step.end, _series(setup.source.latest())
    times, count, quantiles = issued + plan.ahead, len(series), np.array(settings.quantiles)
    table = series[np.tile(np.arange(count), len(times))]
    table = mark_span(replace(table, time=np.repeat(times, count)), Clock(issued))
    marks = _marks(series, setup, plan)
    stacks: dict[str, list[Floats]] = defaultdict(list)
    members.attached.pop(OPEN, None)
    for number, time in enumerate(times.tolist()):
        step = replace(step, streams=step.streams.at(number), cycle=number, start=step.end, end=time)
        own, later = table[number * count : (number + 1) * count], table[(number + 1) * count :]
        for leg in (route := sampler.route(members, step, own, later[begun(later, time)])):
            setup.filter.propagate(members, leg)
        compared = Comparison(setup.observer, own, members, step, setup.filter, route.sampled)
        found = np.full((2 + len(quantiles) + len(marks), count), np.nan)
        if len(compared.live):
            found[:, compared.live] = _described(compared.predicted, members.weights, quantiles, marks[:, 1])
        stacks["station"].append(found)
        for field in mapped(setup):
            stacks[f"/{field.name}"].append(_map(field, members, step, quantiles, settings.marks(field.name)))

    group: Group = {
        "issued": ((), np.array(issued)),
        "valid_time": (("valid_time",), times),
        "lead": (("valid_time",), plan.ahead),
        "quantile": (("quantile",), quantiles),
    }
    for name, stack in stacks.items():
        found, name, last = np.array(stack), name.lstrip("/"), ("series",) * (name == "station")
        if last and not count:
            continue
        group[f"{name}_mean"], group[f"{name}_spread"] = ((("valid_time", *last), found[:, row]) for row in (0, 1))
        group[f"{name}_quantile"] = ("valid_time", "quantile", *last), found[:, 2 : 2 + len(quantiles)]
        chances = found[:, 2 + len(quantiles) :]
        if last:
            group.update({column: (last, getattr(series, column)) for column in ("station", "variable")})
            group.update(_station_chances(chances, marks))
        elif chances.size:
            along = f"{name}_threshold_number"
            group[f"{name}_threshold"] = (along,), np.array(settings.marks(name))
            group[f"{name}_chance"] = ("valid_time", along), chances
    return group


def mapped(setup: Setup) -> list[Field]:
    """The fields that the result stores, and any other that has a threshold."""
    simulator, chosen, thresholds = (
        setup.simulator,
        setup.output.fields,
        setup.leads.settings.thresholds if setup.leads else {},
    )
    stored = simulator.own.names if chosen is None else chosen
    return [field for name, field in simulator.observable.items() if name in stored or name in thresholds]


def _series(readings: Readings) -> Readings:
    """The last reading of each series, in order, as a pattern for those to come."""
    series = readings[np.lexsort((readings.variable, readings.station))]
    series = series if np.count_nonzero(series.station < 0) <= _MOST_NAMELESS else series[series.station >= 0]
    return replace(series, censored=np.zeros(len(series), dtype=np.int8))


def _marks(series: Readings, setup: Setup, plan: LeadPlan) -> Floats:
    """Rows of a series' number and a threshold: its station's, and its variable's."""
    codes, names = kinds(series, setup.simulator.own)
    rows = []
    for number, (station, kind) in enumerate(zip(series.station.tolist(), codes.tolist(), strict=True)):
        labels = [series.stations[station] if station >= 0 else "", names[kind] if kind >= 0 else ""]
        rows += [(number, mark) for mark in sorted({mark for label in labels for mark in plan.settings.marks(label)})]
    return np.reshape(rows, (-1, 2))


def _station_chances(chances: Floats, marks: Floats) -> Group:
    if not len(marks):
        return {}
    along, numbers = ("threshold_number",), marks[:, 0].astype(np.int32)
    return {
        "threshold": (along, marks[:, 1]),
        "threshold_series": (along, numbers),
        "station_chance": (("valid_time", *along), chances[:, np.arange(len(marks)), numbers]),
    }


def _described(values: MemberMatrix, weights: Floats, quantiles: Floats, thresholds: Floats | list[float]) -> Floats:
    """For each column: the mean, the spread, each quantile, and the chance of being above each threshold."""
    variances = variance_weights(weights)
    unequal: dict[str, Any] = {"weights": weights, "method": "inverted_cdf"} if np.ptp(weights) else {}

    def of_block(block: Floats, _: slice) -> Floats:
        chances = [np.minimum(weights @ (block > threshold), 1) for threshold in thresholds]
        return np.vstack(
            [mean_and_spread(block, weights, variances), np.quantile(block, quantiles, 0, **unequal), *chances]
        )

    return values.collect(of_block, 2 + len(quantiles) + len(thresholds))


def _map(field: Field, members: Ensemble, step: Step, quantiles: Floats, thresholds: list[float]) -> Floats:
    with members.ranks.world.together():
        if field.name in members.layout.slices:
            values = members.local[:, members.layout.slices[field.name]]
        else:
            values = step.model.derive(members.local, field.name)
    part = _described(members.alongside(values), members.weights, quantiles, thresholds)
    whole = np.zeros((len(part), *field.shape))
    whole[(slice(None), *field.box)] = part.reshape(len(part), *field.local_shape)
    return members.within.add(whole)
