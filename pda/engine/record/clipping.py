"""How much of a bounded field's total the analyses, and the clipping that follows them, add or remove."""

from typing import Any

import numpy as np

from pda.engine.simulator import Simulator
from pda.filters.base import Step
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble

_SUMS, _ANALYSES = "clipping/sums", "clipping/analyses"
_VALUES_AT_ONCE = 2**18
_NOTABLE = 0.05  # of a field's total
_BESIDE_ANALYSES = 0.05  # of all that the analyses moved it by, either way; in a long run any clipping adds up


class Clipping:
    """A field's total is the sum of its mean over the cells. What a model's own ``constrain`` changes counts too."""

    def __init__(self, simulator: Simulator, ensemble: Ensemble, memory: dict[str, Floats]) -> None:
        self._simulator, self._ensemble, self._memory = simulator, ensemble, memory
        self._layout = layout = simulator.layout
        own_rule = simulator.description.constrains
        self._names = [f.name for f in layout if own_rule or f.lower is not None or f.upper is not None]
        self._changes = np.zeros((0, len(self._names), 2))

    def constrain(self, states: Floats) -> None:
        """As the simulator's; it notes for each member and field how many values changed, and by how much."""
        self._changes = np.zeros((len(states), len(self._names), 2))
        count = max(_VALUES_AT_ONCE // max(states.shape[1], 1), 1)
        for rows in (slice(first, first + count) for first in range(0, len(states), count)):
            change = states[rows].copy()
            self._simulator.constrain(states[rows])
            np.subtract(states[rows], change, out=change)
            for number, name in enumerate(self._names):
                if (part := change[:, self._layout.slices[name]]).any():
                    part = part * self._layout.active[self._layout.slices[name]]
                    self._changes[rows, number] = np.transpose([np.count_nonzero(part, axis=1), part.sum(axis=1)])

    def count(self, step: Step, forecast: Floats, analysis: Floats) -> None:
        """Collective, after an analysis, with the means before and after it, in slabs."""
        self.add(step, [self.measure(forecast, analysis)])

    def measure(self, forecast: Floats, analysis: Floats) -> dict[str, Floats]:
        """Collective: the sums of one analysis, by field."""
        ensemble, layout, fields = self._ensemble, self._layout, len(self._names)
        changes = ensemble.alongside(self._changes.reshape(-1, 2 * fields)).gather().reshape(-1, fields, 2)
        sums = np.zeros((fields, 5))
        sums[:, 0], sums[:, 1] = changes[:, :, 0].sum(axis=0), ensemble.weights @ changes[:, :, 1]
        sums = ensemble.within.add(sums)
        totals = ensemble.slabs.products((analysis - forecast, np.ones(len(forecast))), (forecast, np.sign(forecast)))
        sums[:, 2:4] = totals[[layout.names.index(name) for name in self._names]]
        sums[:, 2] -= sums[:, 1]
        return dict(zip(self._names, sums, strict=True))

    def add(self, step: Step, pieces: list[dict[str, Floats]]) -> None:
        """Take in one analysis, which may have been measured in pieces of the state."""
        sums = np.array([np.sum([each[name] for each in pieces if name in each], axis=0) for name in self._names])
        sums = sums.reshape(-1, 5)
        sums[:, 4] = np.abs(sums[:, 2])
        self._memory[_SUMS] = totals = self._memory.get(_SUMS, 0.0) + sums
        self._memory[_ANALYSES] = self._memory.get(_ANALYSES, 0.0) + np.ones(1)
        for number in np.flatnonzero(
            sums[:, 0].astype(bool) & (np.abs(totals[:, 1]) > _BESIDE_ANALYSES * totals[:, 4])
        ):
            name = self._names[number]
            if name in self._simulator.own.names and abs(share := self.summary()[name]["by_clipping"] or 0) > _NOTABLE:
                step.warn(
                    f"clipping of {name}",
                    f"clipping {name!r} at its bounds has {'added' if share > 0 else 'removed'} {abs(share):.0%} of "
                    "its total so far. The filter quantile needs no clipping, and less inflation needs less.",
                )

    def summary(self) -> dict[str, dict[str, Any]]:
        """The shares are sums over all analyses, over the field's mean total before them."""
        if _SUMS not in self._memory:
            return {}
        found = {}
        for name, (values, clipped, analysed, total, _) in zip(self._names, self._memory[_SUMS].tolist(), strict=True):
            mean = total / float(self._memory[_ANALYSES][0])
            shares = (analysed / mean, clipped / mean) if mean else (None, None)
            found[name] = {"values": int(values), "by_analyses": shares[0], "by_clipping": shares[1]}
        return found
