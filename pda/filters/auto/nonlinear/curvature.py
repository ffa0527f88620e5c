"""How much of the forecast and of h a linear update leaves out.

Over the members' anomalies a, let f(x̄ + a) = f(x̄) + J a + q(a), with q quadratic. Halving the anomalies isolates q::

    f(x̄ + a/2) − f(x̄ + a)/2 = f(x̄)/2 − q(a)/4.

So one more evaluation gives Ω, the members' variance of q, summed over the whitened readings. The nonlinearity is Ω
over the variance that a linear update would leave::

    ν = Ω (1 + λ) / tr C,        λ = tr C² / tr C,

where C is the covariance of the whitened predictions. λ, their usual variance along a mode, does not grow with the size
of the domain. ν is 0 for any linear f, whatever its noise.
"""

from collections.abc import Mapping, Sequence
from math import ceil, exp, log

import numpy as np

from pda.errors import RunError
from pda.filters.auto.nonlinear import constants
from pda.filters.auto.sites import Memory
from pda.filters.estimate import sensitivities
from pda.filters.subspace import Spectrum
from pda.filters.variational.parts.window import Window
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, centre

FORECAST, READING = "auto/curvature/forecast", "auto/curvature/reading"
#: The number of probes; the mean of log(ν / CURVED); the analyses until the next; those that were passed over in a row.
_PROBES, _LEVEL, _WAIT, _PASSED = range(4)
_RANGE = log(100)  # of one probe about CURVED, so that a rare threshold in a linear model does not decide
_REMEMBERED, _LONGEST_WAIT = 8, 100  # probes; analyses


class Predictions:
    """Collective: the members' whitened ``misfits`` of all the batches, with λ as ``sharpness``."""

    def __init__(self, members: Ensemble, batches: Sequence[Batch]) -> None:
        with np.errstate(all="ignore"):
            self.misfits = members.alongside(np.hstack([batch.misfits(members).local for batch in batches]))
            mean, spread = self.misfits.moments(members.weights)
            self.variance = float(spread @ spread)
            self.mean_square = float(mean @ mean) + self.variance
        self.sharpness, self.is_finite = 0.0, self.mean_square < 1e200
        if self.variance > 0 and self.is_finite:
            squares = float(np.square(Spectrum.of(self.misfits, members.weights).variances).sum())
            sampled = (squares / self.variance * (members.size - 1) - self.variance) / members.size
            self.sharpness = max(sampled, self.variance / self.misfits.width)  # less what sampling adds to tr C²

    def nonlinearity(self, quarters: MemberMatrix) -> float:
        """ν, for the members' q/4 up to a constant."""
        spread = quarters.moments(np.full(quarters.size, 1 / quarters.size))[1]
        return 16 * float(spread @ spread) * (1 + self.sharpness) / self.variance


def of_reading(ensemble: Ensemble, batches: Sequence[Batch], first: Predictions) -> float | None:
    """Collective: ν of h. None if h fails between the members."""
    if (halved := _halved_forecast(ensemble, batches)) is None:
        return None
    return first.nonlinearity(ensemble.alongside(halved - first.misfits.local / 2))


def of_forecast(window: Window, ensemble: Ensemble, batches: Sequence[Batch], first: Predictions) -> float | None:
    """Collective: ν of the model, as the readings see it, by one more run. None if that fails."""

    def halve(members: Ensemble) -> None:
        members.map_blocks(lambda block, _: block - centre(block, members.weights)[1] / 2)

    if (halved := _halved_forecast(ensemble, batches)) is None or (run := window.run(halve, batches[0])) is None:
        return None
    return first.nonlinearity(ensemble.alongside(Predictions(run, batches).misfits.local - halved))


def _halved_forecast(ensemble: Ensemble, batches: Sequence[Batch]) -> Floats | None:
    mean = ensemble.slabs.gather(ensemble.moments_in(ensemble.slabs)[0], ensemble.width)
    try:
        return np.hstack([sensitivities(ensemble, mean, mean, np.zeros(len(b)), b, 0.5).local for b in batches])
    except RunError:
        return None


def is_due(key: str, memory: Mapping[str, Floats]) -> bool:
    return key not in memory or memory[key][_WAIT] <= 0


def is_curved(key: str, memory: Mapping[str, Floats]) -> bool:
    """One probe is enough for h. The forecast takes two, since runs of the model are dear."""
    return key in memory and bool(memory[key][_LEVEL] > 0 and memory[key][_PROBES] > (key == FORECAST))


def usual(key: str, memory: Mapping[str, Floats]) -> float | None:
    """The geometric mean of the latest ν, each within a factor of 100 of CURVED; None if it was never measured."""
    return constants.CURVED * exp(memory[key][_LEVEL]) if key in memory and memory[key][_PROBES] else None


def tick(memory: Memory) -> None:
    for key in (FORECAST, READING):
        if key in memory:
            memory[key][_WAIT] -= 1


def record(key: str, found: float | None, memory: Memory) -> None:
    """Take a probe that was due, or None if there was none to make, and set the time of the next.

    That is at once while a probe disagrees with those before it, and the later the surer they are.
    """
    state = memory.setdefault(key, np.zeros(4))
    if found is None or not np.isfinite(found):
        state[_PASSED] += 1
        state[_WAIT] = min(state[_PASSED] // 4 + 1, _LONGEST_WAIT)
        return
    level = min(max(log(max(found, 1e-300) / constants.CURVED), -_RANGE), _RANGE)
    state[_PROBES], state[_PASSED] = state[_PROBES] + 1, 0
    state[_LEVEL] += (level - state[_LEVEL]) / min(state[_PROBES], _REMEMBERED)
    agrees = (level > 0) == is_curved(key, memory)
    state[_WAIT] = min(ceil(state[_PROBES] ** 2 * abs(state[_LEVEL]) / 2), _LONGEST_WAIT) if agrees else 1
