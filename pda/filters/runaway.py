"""A warning of runaway inflation: a fixed factor compounds wherever no reading reduces the spread.

The spread is checked only when the factors since the last check multiply to Λ ≥ 1.5, so that a mild inflation costs
next to nothing. With σ a field's largest forecast spread, the growth that is due to inflation is the sum::

    g ← max(0, g + min(log(σ / σ at the last check), log Λ)).

The warning comes at g ≥ log 5, if the analysis and its inflation still raise σ. The bound log Λ keeps a model's own
brief growth, in a spin-up or a flood, from adding up.
"""

from math import log

import numpy as np

from pda.filters.base import Step
from pda.filters.inflation import present_fields
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble

_PENDING, _CHECKED = "inflation/logarithm since the last look", "inflation/widest spreads and their growth"
_CHECK, _ALARM = log(1.5), log(5.0)


class InflationWatch:
    """Made before one time's analyses, and told after their inflation."""

    def __init__(self, ensemble: Ensemble, step: Step) -> None:
        self._ensemble, self._step = ensemble, step
        pending = step.memory.get(_PENDING)
        self._pending = 0.0 if pending is None else pending.item()
        self._forecast = self._largest_spreads() if self._pending >= _CHECK else None

    def inflated(self, factor: float) -> None:
        """``factor`` is the most by which any anomalies were multiplied."""
        if self._forecast is not None:
            self._check(self._forecast)
            self._pending = 0.0
        elif factor <= 1:
            return
        self._step.memory[_PENDING] = np.array([self._pending + log(max(factor, 1.0))])

    def _check(self, forecast: Floats) -> None:
        memory = self._step.memory
        seen = memory.get(_CHECKED)
        before, growth = seen if seen is not None and seen.shape[1] == len(forecast) else np.zeros((2, len(forecast)))
        known = (before > 0) & (forecast > 0)
        change = np.log(np.divide(forecast, before, out=np.ones_like(before), where=known))
        growth = known * np.maximum(growth + np.minimum(change, self._pending), 0)
        memory[_CHECKED] = np.array([forecast, growth])
        if growth.max() >= _ALARM and (alarming := growth * (self._largest_spreads() > forecast)).max() >= _ALARM:
            self._step.warn(
                "runaway spread",
                f"Inflation has raised the spread of {self._ensemble.layout.names[alarming.argmax()]!r} over "
                f"{np.exp(_ALARM):.0f}-fold where the readings do not reduce it, and it is still growing. Lower "
                "filter.inflation to 1 and try relaxation = 0.7, which gives back only what an analysis took, "
                'or use the filter "auto".',
            )

    def _largest_spreads(self) -> Floats:
        """The largest spread in each field of the present state."""
        ensemble, layout = self._ensemble, self._ensemble.layout
        held = ensemble.slabs.columns
        spread = ensemble.moments_in(ensemble.slabs)[1] * layout.active[held]
        spans = [layout.slices[field.name] for field in present_fields(ensemble)]
        parts = (spread[max(span.start - held.start, 0) : max(span.stop - held.start, 0)] for span in spans)
        return np.array(ensemble.ranks.world.maximum(*(part.max(initial=0) for part in parts)))
