"""Running members ahead of the run, with no analysis: for a calibration, and for forecasts at leads."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from pda.engine.readings.comparison import Comparison
from pda.engine.readings.sampling import Sampler
from pda.engine.setup import Setup
from pda.filters.base import Step
from pda.observations.readings import Readings
from pda.parallel.ensemble import Ensemble

OVERFLOWED = 1e100  # a prediction beyond this is none: its square, and sums of those, must stay finite


def unassimilated(
    setup: Setup, members: Ensemble, first: Step, cycles: range, sampler: Sampler, model_error: bool = False
) -> Iterator[tuple[Readings, Callable[[], Comparison]]]:
    """Collective: run members from ``first.end`` through these cycles with no analysis.

    Each gives its readings, and a function that compares them with the members as they are then. The noise is that
    of ``first``'s stage. The run's memory, where a twin keeps its truth, is left as it is. With ``model_error``
    the members also get what the filter has learnt of that.
    """
    source, step = setup.source, replace(first, memory=dict(first.memory))
    advance = setup.filter.propagate if model_error else step.model.advance
    for cycle in cycles:
        streams = first.streams.at(source.key(cycle))
        step = replace(step, streams=streams, cycle=cycle, start=step.end, end=float(source.times[cycle]))
        readings = source.readings(step)
        for leg in (route := sampler.route(members, step, readings, source.begun(cycle))):
            advance(members, leg)
        yield readings, partial(Comparison, setup.observer, readings, members, step, setup.filter, route.sampled)
