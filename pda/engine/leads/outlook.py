"""The forecast from the last analysis: quantiles, and chances of passing thresholds, at stations and as maps."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from pda.engine.leads.correction import band
from pda.engine.leads.correction.corrector import Corrector, Raw
from pda.engine.leads.open_loop import OpenLoop
from pda.engine.leads.plan import MOST_NAMELESS, LeadPlan
from pda.engine.leads.thresholds import chances, thresholds_of
from pda.engine.readings.comparison import Comparison
from pda.engine.readings.sampling import OPEN, Sampler
from pda.engine.setup import Setup
from pda.filters.base import Step
from pda.io.clock import Clock
from pda.numerics.arrays import Floats
from pda.numerics.moments import mean_and_spread
from pda.observations.quadrature import begun, slack
from pda.observations.readings import Readings
from pda.observations.schedule import mark_span
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix
from pda.state.fields import Field

Group = dict[str, tuple[tuple[str, ...], Floats]]


def outlook(
    setup: Setup,
    plan: LeadPlan,
    members: Ensemble,
    first: Step,
    sampler: Sampler,
    correction: tuple[OpenLoop, Corrector] | None,
) -> Group:
    """Collective: the arrays of the result's group ``outlook``, each with its dimensions. A map's last are left out."""
    settings, series, lead_in = plan.settings, _series(setup.source.latest()), plan.lead_in
    times, count, quantiles = np.append(lead_in, plan.issued + plan.ahead), len(series), np.array(settings.quantiles)
    table = series[np.tile(np.arange(count), len(times))]
    table = mark_span(replace(table, time=np.repeat(times, count)), Clock(first.end))
    marks, step = thresholds_of(series, setup.simulator.own, settings), first
    stations, tracks, maps = [], [], defaultdict[str, list[Floats]](list)
    loop = correction and correction[0].branched(spans=False)
    members.attached.pop(OPEN, None)
    for number, time in enumerate(times.tolist()):
        step = replace(step, streams=step.streams.at(number), cycle=number, start=step.end, end=time)
        own, later = table[number * count : (number + 1) * count], table[(number + 1) * count :]
        later = later[begun(later, time)]
        for leg in (route := sampler.route(members, step, own, later)):
            setup.filter.propagate(members, leg)
        if loop:
            tracks.append(loop.advance(time, step.streams.under("open loop"), own, later, step))
        if number < len(lead_in):
            continue
        compared = Comparison(setup.observer, own, members, step, setup.filter, route.sampled)
        stations.append(np.full((2 + len(quantiles) + len(marks), count), np.nan))
        if len(live := compared.live):
            stations[-1][:, live] = _described(compared.predicted, members.weights, quantiles, marks[:, live])
        for field in mapped(setup):
            maps[field.name].append(_map(field, members, step, quantiles, settings.marks(field.name)))
    _warn_of_silence(plan, first)

    group: Group = {
        "issued": ((), np.array(plan.issued)),
        "valid_time": (("valid_time",), times[len(lead_in) :]),
        "lead": (("valid_time",), plan.ahead),
        "quantile": (("quantile",), quantiles),
    }
    if settings.issued is not None:
        group["analysis_time"] = (), np.array(first.end)
    if count:
        found = np.array(stations)
        if correction:
            group |= _at_stations("station_raw", found.copy(), len(quantiles), marks)
            bounds, issued = setup.observer.bounds(series), zip(found, tracks[len(lead_in) :], strict=True)
            done = [
                _correct(correction[1], Raw(now[0], now[1], own, bounds), now, quantiles, marks) for now, own in issued
            ]
            group["station_corrected"] = ("valid_time", "series"), np.array(done)
        group |= _at_stations("station", found, len(quantiles), marks)
        group |= {column: (("series",), getattr(series, column)) for column in ("station", "variable")}
    for name, stack in maps.items():
        group |= _moments_and_quantiles(name, found := np.array(stack), len(quantiles), ())
        if thresholds := settings.marks(name):
            along = f"{name}_threshold_number"
            group[f"{name}_threshold"] = (along,), np.array(thresholds)
            group[f"{name}_chance"] = ("valid_time", along), found[:, 2 + len(quantiles) :]
    return group


def _warn_of_silence(plan: LeadPlan, step: Step) -> None:
    """If by the time of issue a reading was due, and none has come."""
    clock, age = plan.source.clock, plan.issued - step.end
    gaps = np.diff(plan.source.times[plan.source.analysed])
    if age > 0 and age + slack(plan.issued, age) >= (np.median(gaps) if len(gaps) else 0):
        unit = f" {clock.unit}" * (clock.origin is not None or clock.unit != "seconds")
        step.warn(
            "old readings",
            f"the last readings, of {clock.in_words(step.end)}, are {age:g}{unit} old when the forecast is issued, at "
            f"{clock.in_words(plan.issued)}. The model has run on alone since then.",
        )


def mapped(setup: Setup) -> list[Field]:
    """The fields that the result stores, and any other that has a threshold."""
    simulator, chosen = setup.simulator, setup.output.fields
    thresholds = setup.leads.settings.thresholds if setup.leads else {}
    stored = simulator.own.names if chosen is None else chosen
    return [field for name, field in simulator.observable.items() if name in stored or name in thresholds]


def _series(readings: Readings) -> Readings:
    """The last reading of each series, in order, as a pattern for those to come."""
    series = readings[np.lexsort((readings.variable, readings.station))]
    series = series if np.count_nonzero(series.station < 0) <= MOST_NAMELESS else series[series.station >= 0]
    return replace(series, censored=np.zeros(len(series), dtype=np.int8))


def _correct(corrector: Corrector, raw: Raw, found: Floats, quantiles: Floats, marks: Floats) -> Floats:
    """Put one time's corrected numbers in the place of those ``found``, and return 1 where that was done."""
    done = np.zeros(len(raw.mean))
    if corrected := corrector.correct(raw, np.zeros(len(done), dtype=int)):
        rows, values = corrected.rows, corrected.values
        described = [corrected.mean, values.std(axis=1), band.quantiles(values, quantiles).T]
        found[:, rows], done[rows] = np.vstack([*described, chances(values.T, None, marks[:, rows])]), 1
    return done


def _moments_and_quantiles(name: str, found: Floats, quantiles: int, last: tuple[str, ...]) -> Group:
    return {
        f"{name}_mean": (("valid_time", *last), found[:, 0]),
        f"{name}_spread": (("valid_time", *last), found[:, 1]),
        f"{name}_quantile": (("valid_time", "quantile", *last), found[:, 2 : 2 + quantiles]),
    }


def _at_stations(name: str, found: Floats, quantiles: int, marks: Floats) -> Group:
    group = _moments_and_quantiles(name, found, quantiles, ("series",))
    series, mark = np.isfinite(marks.T).nonzero()
    if len(series):
        along = ("threshold_number",)
        group["threshold"], group["threshold_series"] = (along, marks[mark, series]), (along, series.astype(np.int32))
        group[f"{name}_chance"] = ("valid_time", *along), found[:, 2 + quantiles + mark, series]
    return group


def _described(values: MemberMatrix, weights: Floats, quantiles: Floats, thresholds: Floats) -> Floats:
    """For each column: the mean, the spread, each quantile, and the chance of being above each of its thresholds.

    All are NaN where a member is not finite.
    """
    unequal: dict[str, Any] = {"weights": weights, "method": "inverted_cdf"} if np.ptp(weights) else {}

    def of_block(block: Floats, columns: slice) -> Floats:
        finite = np.isfinite(block).all(axis=0)
        block = block if finite.all() else np.where(finite, block, 0.0)
        found = [mean_and_spread(block, weights), np.quantile(block, quantiles, 0, **unequal)]
        return np.where(finite, np.vstack([*found, chances(block, weights, thresholds[:, columns])]), np.nan)

    return values.collect(of_block, 2 + len(quantiles) + len(thresholds))


def _map(field: Field, members: Ensemble, step: Step, quantiles: Floats, thresholds: list[float]) -> Floats:
    with members.ranks.world.together():
        if field.name in members.layout.slices:
            values = members.local[:, members.layout.slices[field.name]]
        else:
            values = step.model.derive(members.local, field.name)
    marks = np.broadcast_to(np.reshape(thresholds, (-1, 1)), (len(thresholds), values.shape[1]))
    part = _described(members.alongside(values), members.weights, quantiles, marks)
    whole = np.zeros((len(part), *field.shape))
    whole[(slice(None), *field.box)] = part.reshape(len(part), *field.local_shape)
    whole = members.within.add(whole)
    if count := np.count_nonzero(np.isnan(whole[0]) & (True if field.mask is None else field.mask)):
        step.warn(
            f"{field.name} is not finite",
            f"the derived field {field.name!r} is not finite for some members, at {count:,} of its values in the "
            f"forecast for the time {step.end:g}. Its mean, quantiles and chances there are left out. Mend the model's "
            "derive, or give the state bounds.",
        )
    return whole
