"""The stability monitor: is the filter still following the system, and are the readings dense enough?

A biased model drifts from the truth at a speed ‖b‖. A filter shadows the truth if readings arrive before the drift
outgrows the error that the filter allows for, Δt ≤ ε/‖b‖: Amour and others, "Stability of ensemble Kalman filters"
(2014). In the long run the analyses undo the drift, so their mean increment is −b Δt. What they fail to undo shows
in the innovations. Every figure is a running mean over the last ``window`` analyses or so.
"""

from math import inf, nan, sqrt
from typing import Any, Protocol, Self

import numpy as np
from pydantic import Field as Key
from pydantic import model_validator

from pda.errors import InputError
from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.compiled import njit
from pda.parallel.slabs import Slabs
from pda.settings import Settings
from pda.state.fields import Layout

INCREMENT = "monitor/increment"  # in slabs
_TOTALS, _FIELDS = "monitor/totals", "monitor/fields"
_AT_START = "monitor/analyses lost from the start"
_RUNS = "monitor/analyses in a row with each alarm"
_MAY_SETTLE = " If this ends soon, the filter was only settling from its first members."
_CAP = 16.0  # on one reading's squared innovation ratio, so that a few outliers raise no alarm
_SETTLING = 5  # analyses before any verdict
_SPIN_UP = 3.0  # a first gap this many times the second is the model's spin-up
_SURE = 3.0  # standard errors by which the innovations must pass the threshold


class MonitorSettings(Settings):
    """The [monitor] table."""

    enabled: bool = True
    """`false` turns the monitor off."""
    window: int = Key(20, ge=2, le=1_000_000)
    """Its figures are running means that forget by 1/`window` at each analysis."""
    threshold: float = Key(1.4, gt=1, lt=4)
    """The innovation ratio past which the filter has diverged."""
    bias_correction: float = Key(0.0, ge=0, le=1)
    """The rate at which a [drift is learnt](docs/how-to/stability.md#bias-correction)."""

    @model_validator(mode="after")
    def _nothing_idle(self) -> Self:
        if self.bias_correction and not self.enabled:
            raise InputError("the monitor learns the bias; remove this, or enabled = false.", "monitor.bias_correction")
        return self


class Cycle(Protocol):
    """What the monitor uses of a filter's Step."""

    @property
    def elapsed(self) -> float: ...
    @property
    def memory(self) -> dict[str, Floats]: ...
    @property
    def notes(self) -> dict[str, float]: ...
    def warn(self, topic: str, message: str) -> None: ...


class Monitor:
    """``layout`` is the model's own, without parameters. All that it remembers is in the cycle's ``memory``,
    and it changes no member.

    ``tunes_itself`` says that the filter sets its own inflation and localization, so that no warning asks for those.
    """

    def __init__(self, settings: MonitorSettings, layout: Layout, slabs: Slabs, tunes_itself: bool = False) -> None:
        self._settings, self._layout, self._slabs, self._tunes_itself = settings, layout, slabs, tunes_itself
        self._kept = 1 - 1 / settings.window
        self._counts = np.maximum(slabs.cell_counts()[: len(layout.fields)], 1)

    def update(self, step: Cycle, readings: tuple[Floats, Floats, Floats], state: tuple[Floats, Floats]) -> None:
        """After each analysis. ``readings``: the values, the forecast's mean and spread (2, m), and the errors of the
        real ones, which may be none. ``state``: the same two rows of the forecast and of the analysis, in slabs.
        Collective.
        """
        memory, kept = step.memory, self._kept
        if _TOTALS not in memory:
            memory[_TOTALS], memory[_FIELDS] = np.zeros(11), np.zeros((len(self._counts), 3))
            self._slabs.keep(memory, INCREMENT, np.zeros(self._slabs.held(self._layout.size)), self._layout.size)
        count, weight, pairs, time, gaps, seen, seen_twice, ratios, excess, lost, sparse = memory[_TOTALS].tolist()
        if count == 1 and time > _SPIN_UP * step.elapsed > 0:  # that gap and its increment tell nothing of the drift
            weight = pairs = time = gaps = memory[_FIELDS][:] = memory[INCREMENT][:] = 0.0
        count, pairs, weight = count + 1, kept * pairs + weight, kept * weight + 1
        time, gaps = kept * time + step.elapsed, kept * gaps + (step.elapsed > 0)  # a reading at the start ends no gap
        if real := len(readings[0]):
            seen, seen_twice = kept * seen + real, kept * kept * seen_twice + real
            new_ratios, new_excess = _beside_expected(*readings)
            ratios, excess = kept * ratios + new_ratios, kept * excess + new_excess
        is_drift = "displaced" not in step.notes  # a move is no drift
        sums = self._slabs.summed(_add_increment, *state, is_drift, memory[INCREMENT], kept)
        shadowing, field = _add_to_fields(memory[_FIELDS], kept, sums, weight, pairs)

        step.notes["innovation_ratio"] = ratio = sqrt(ratios / seen) if seen else nan
        step.notes["shadowing_ratio"] = shadowing
        if count >= _SETTLING:
            is_far = seen > 0 and ratio**2 > self._settings.threshold**2 * (1 + _SURE * sqrt(2 * seen_twice) / seen)
            if self._lasts(memory, 0, count, is_far):
                lost += 1
                if from_start := lost == count - _SETTLING + 1:
                    memory[_AT_START] = np.array([lost])
                step.warn("filter divergence", _lost(ratio, self._tunes_itself) + _MAY_SETTLE * from_start)
            if self._lasts(memory, 1, count, shadowing > 1):
                sparse += 1
                step.warn(
                    "sparse readings", _sparse(self._layout.names[field], time / gaps, shadowing, self._tunes_itself)
                )
        memory[_TOTALS][:] = count, weight, pairs, time, gaps, seen, seen_twice, ratios, excess, lost, sparse

    def _lasts(self, memory: dict[str, Floats], alarm: int, count: float, is_raised: bool) -> bool:
        """A filter that tunes itself has half a window in which to recover, since one flood fills the means for so
        long. An alarm from the start is told at once.
        """
        if not self._tunes_itself:
            return is_raised
        runs = memory.setdefault(_RUNS, np.zeros(2))
        runs[alarm] = (runs[alarm] + 1) * is_raised
        return bool(runs[alarm] > min(self._settings.window / 2, count - _SETTLING))

    @staticmethod
    def pace(memory: dict[str, Floats]) -> tuple[float, float]:
        """The recent gaps between analyses, and the time that they took."""
        time, gaps = memory[_TOTALS][3:5].tolist()
        return gaps, time

    def summary(self, memory: dict[str, Floats]) -> dict[str, Any] | None:
        """For summary.json; None before the first analysis."""
        if _TOTALS not in memory:
            return None
        count, weight, pairs, time, gaps, seen, _, ratios, excess, lost, sparse = memory[_TOTALS].tolist()
        interval, fields = time / gaps if gaps else 0.0, {}
        rate = 1 / interval if interval else inf
        for name, sums in zip(self._layout.names, memory[_FIELDS] / self._counts[:, None], strict=True):
            drift = sqrt(sums[0] / pairs) * rate if sums[0] > 0 else 0.0
            bounds = [sqrt(variance / weight) / drift if drift else None for variance in sums[1:]]
            fields[name] = {"drift": drift, "bound": bounds[1], "bound_with_inflation": bounds[0]}
        settling = float(memory.get(_AT_START, [0])[0])
        settling *= count >= 2 * (settling + _SETTLING) + self._settings.window
        lost -= settling
        return {
            "settling_analyses": int(settling),
            "verdict": "diverged" if lost else "too sparse" if sparse else "stable" if count >= _SETTLING else None,
            "analyses": int(count),
            "diverged_analyses": int(lost),
            "sparse_analyses": int(sparse),
            "interval": interval,
            "innovation_ratio": sqrt(ratios / seen) if seen else None,
            "innovation_drift": sqrt(excess / seen) * rate if excess > 0 else 0.0,
            "fields": fields,
        }


@njit(cache=True, error_model="numpy")
def _beside_expected(values: Floats, moments: Floats, errors: Floats) -> tuple[float, float]:
    """The sums of the squared innovations over, and less, what is expected of them."""
    ratios = excess = 0.0
    for j in range(len(values)):
        square, expected = (values[j] - moments[0, j]) ** 2, moments[1, j] ** 2 + errors[j] ** 2
        ratios, excess = ratios + min(square / expected, _CAP), excess + (square - expected)
    return ratios, excess


@njit(cache=True)
def _add_increment(
    forecast: Floats, analysis: Floats, is_drift: bool, earlier: Floats, kept: float, active: Bools, edges: Ints
) -> Floats:
    """For ``Slabs.summed``: the increment's products with the ``earlier`` ones, to which it is then added, and the two
    variances. The products estimate ‖b Δt‖², free of the increments' own noise. Parameters are left out.
    """
    sums = np.empty((len(edges) - 1, 3))
    for run in range(len(sums)):
        products = before = after = 0.0
        for j in range(edges[run], min(edges[run + 1], len(earlier))):
            increment = (analysis[0, j] - forecast[0, j]) * is_drift
            if active[j]:
                products += increment * earlier[j]
                before, after = before + forecast[1, j] ** 2, after + analysis[1, j] ** 2
            earlier[j] = kept * earlier[j] + increment
        sums[run, 0], sums[run, 1], sums[run, 2] = products, before, after
    return sums


@njit(cache=True)
def _add_to_fields(fields: Floats, kept: float, sums: Floats, weight: float, pairs: float) -> tuple[float, int]:
    """Returns the largest ‖b‖ Δt / ε of any field, with the forecast's spread for ε, and that field."""
    largest, worst = 0.0, 0
    for field in range(len(fields)):
        for k in range(3):
            fields[field, k] = kept * fields[field, k] + sums[field, k]
        products, variance = max(fields[field, 0], 0.0), pairs * fields[field, 1]
        ratio = sqrt(products * weight / variance) if variance > 0 else 0.0
        if ratio >= largest:
            largest, worst = ratio, field
    return largest, worst


def _lost(ratio: float, tunes_itself: bool) -> str:
    cure = (
        "more members, model noise or more spread on the forcing"
        if tunes_itself
        else 'filter.name = "auto", more inflation or model noise, more members or localization'
    )
    return (
        f"the filter is losing track of the system: its forecasts miss the readings by at least {ratio:.1f} times "
        f"what its spread and the readings' errors allow for. Try {cure}, or more frequent readings; and check that "
        "the readings' errors are not set too small."
    )


def _sparse(field: str, interval: float, ratio: float, tunes_itself: bool) -> str:
    cure = "or more model noise" if tunes_itself else "more inflation or model noise, or monitor.bias_correction"
    return (
        f"the readings are too sparse for this model's bias: between two analyses, {interval:.3g} apart, {field!r} "
        f"drifts by {ratio:.1f} times its spread. Use readings at most {interval / ratio:.3g} apart, {cure}."
    )
