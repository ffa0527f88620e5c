"""The fixed-lag ensemble Kalman smoother (EnKS) of Evensen and van Leeuwen (2000), by state augmentation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pda.engine.augmentation import Augmentation
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble
from pda.state.fields import Layout

_PAST = "smoother/past"


class Smoother:
    """``ensemble.attached`` holds each member's last ``lag`` analyses, newest first."""

    def __init__(self, lag: int, layout: Layout) -> None:
        self.lag = lag
        self._earlier = lru_cache(maxsize=1)(
            lambda count: tuple(replace(f, name=f"{f.name}_lag{n + 1}_") for n in range(count) for f in layout)
        )

    def held(self, ensemble: Ensemble) -> int:
        return ensemble.attached[_PAST].shape[1] // ensemble.width if _PAST in ensemble.attached else 0

    def augmentation(self, ensemble: Ensemble) -> Augmentation:
        return {_PAST: self._earlier(count)} if (count := self.held(ensemble)) else {}

    def constrain(self, ensemble: Ensemble, constrain: Callable[[Floats], None]) -> None:
        with ensemble.ranks.world.together():
            for _, states in self.past(ensemble):
                constrain(states.local)

    def past(self, ensemble: Ensemble) -> Iterator[tuple[int, Ensemble]]:
        """How many cycles ago each held state was, and the state; oldest first."""
        for age in range(self.held(ensemble), 0, -1):
            yield age, ensemble.like(ensemble.attached[_PAST][:, (age - 1) * ensemble.width : age * ensemble.width])

    def remember(self, ensemble: Ensemble) -> None:
        past = ensemble.attached.get(_PAST, ensemble.local[:, :0])
        ensemble.attached[_PAST] = np.hstack([ensemble.local, past[:, : (self.lag - 1) * ensemble.width]])
