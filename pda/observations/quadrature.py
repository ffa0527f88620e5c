"""The times at which h must be applied for readings that are of a span of time, or of their own moment."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from pda.errors import InputError
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.readings import Fate, Readings, Statistic

_INTERVALS = 8  # of Simpson's rule, where no step is set
_FEW = 100  # readings, for which finding the stops costs more than using them
MAX_INTERVALS = 100_000


@dataclass(frozen=True)
class Stop:
    """At this time, h of the readings ``rows`` counts with these weights."""

    time: float
    rows: Ints
    weights: Floats


def slack(time: Floats | float, length: Floats | float) -> Floats:
    """How far apart two times may be and still be one: 3 × 0.1 is not after 0.3."""
    return 1e-9 * length + 4 * np.spacing(np.abs(time))


def begun(readings: Readings, time: Floats | float) -> Bools:
    """Which readings have a span that starts before ``time``, and are to be predicted over it."""
    early = readings.time - readings.span < time - slack(readings.time, readings.span)
    rejected = readings.fate == Fate.OUT_OF_RANGE.value  # which a twin knows only at the span's end
    return early & ((readings.fate <= Fate.WITHHELD.value) | rejected)


@dataclass(frozen=True)
class Terms:
    """How readings are made of values of h. A reading's weights sum to its ``totals``.

    ``steps`` is the time that one value stands for, where its field is a mean or a sum over the model's step; else 0.
    """

    totals: Floats
    steps: Floats

    @staticmethod
    def of(readings: Readings) -> "Terms":
        """For fields whose values are those of an instant."""
        return Terms(np.where(readings.statistic == Statistic.SUM.value, readings.span, 1.0), np.zeros(len(readings)))


def rule(span: float, step: float | None) -> tuple[Floats, Floats]:
    """Nodes from 0 to 1, and weights that sum to 1: the trapezoidal rule on a given step, or else Simpson's."""
    count = _INTERVALS if step is None else _count(span, step)
    weights = np.ones(count + 1)
    weights[1:-1] = 2
    if step is None:
        weights[1::2] = 4
    return np.arange(count + 1) / count, weights / weights.sum()


def whole_steps(span: float, step: float) -> tuple[Floats, Floats]:
    """For values that each stand for the step before them: how long before the span's end they are, and their weights.

    The span may begin within the first.
    """
    before = step * np.arange(_count(span, step))[::-1]
    return before, -np.diff(before, prepend=span) / span


def _count(span: float, step: float) -> int:
    count = max(int(np.ceil(min(span / step, MAX_INTERVALS + 1) - 1e-6)), 1)
    if count > MAX_INTERVALS:
        message = f"{step:g} cuts a span of {span:g} into over {MAX_INTERVALS:,} steps. Lengthen it."
        raise InputError(message, "observations.span_step")
    return count


def stops(readings: Readings, terms: Terms, closing: int, start: float, end: float, step: float | None) -> list[Stop]:
    """The stops of one cycle, in order. The first ``closing`` readings end in it, and the others go on.

    A node at a cycle's edge belongs to the later cycle, unless it ends its reading.
    """
    table, length = np.array([readings.time - start, readings.span, terms.totals, terms.steps]), end - start
    find = _kept_stops if len(readings) <= _FEW else _stops
    found = find(table.tobytes(), closing, length, float(slack(max(abs(start), abs(end)), 0)), step)
    return [Stop(end if stop.time == length else start + stop.time, stop.rows, stop.weights) for stop in found]


def _stops(table: bytes, closing: int, length: float, rounding: float, step: float | None) -> list[Stop]:
    """With times counted from the cycle's start, so that regular cycles have the same stops."""
    ends, spans, totals, steps = np.nan_to_num(np.frombuffer(table).reshape(4, -1))
    events = []
    for span, own in product(np.unique(spans).tolist(), np.unique(steps).tolist()):
        rows = np.flatnonzero((spans == span) & (steps == own))
        if span and own:
            before, weights = whole_steps(span, own)
        else:
            nodes, weights = rule(span, step) if span else (np.ones(1), np.ones(1))
            before = span * (1 - nodes)
        times, margin = ends[rows, None] - before, slack(0, span) + rounding
        which, node = np.nonzero((times >= -margin) & ((times < length - margin) | (rows < closing)[:, None]))
        events.append((times[which, node], rows[which], totals[rows[which]] * weights[node]))
    if not events:
        return []
    times, rows, weights = (np.concatenate(column) for column in zip(*events, strict=True))
    margin = slack(0, length) + rounding
    times = np.where(times < margin, 0, np.where(times > length - margin, length, times))
    order = np.argsort(times, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(times[order]) > margin) + 1) if len(order) else []
    groups = [group[np.argsort(rows[group], kind="stable")] for group in groups]
    return [Stop(float(times[group].min()), rows[group], weights[group]) for group in groups]


_kept_stops = lru_cache(maxsize=64)(_stops)
