"""Random numbers for the model's error, with its correlations in space."""

from collections.abc import Callable

import numpy as np

from pda.filters.auto import coherence
from pda.filters.auto.frame import FLAT, HEIGHT, Frame
from pda.filters.auto.values import Groups
from pda.filters.auto.widths import noise_lengths
from pda.filters.base import Step
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import Columns, centre, indices
from pda.state.distance import PATTERNS


def noise(ensemble: Ensemble, step: Step, purpose: str, coherent: bool = True) -> Callable[[Columns], Floats]:
    """What gives a block (N, b) of noise of variance 1: sums of smooth patterns on grids. Elsewhere it is white,
    but for a share that a field's values have in common if it is ``coherent``.
    """
    groups, weights, streams = Groups.of(ensemble), ensemble.weights, step.streams
    frame, common = Frame.of(ensemble), coherent * coherence.shared(step.memory)
    made: dict[int, tuple[Callable[[Floats, Floats], Floats], Floats]] = {}

    def smooth(group: int, points: Floats) -> Floats:
        across, up = noise_lengths(step.memory).tolist()
        if group not in made:
            patterns = frame.distance.patterns(across, rng := streams.generator(f"{purpose} waves", group))
            made[group] = patterns, centre(rng.standard_normal((ensemble.size, PATTERNS)), weights)[1]
        patterns, amounts = made[group]
        return amounts @ patterns(points[:, FLAT], np.fmax(points[:, HEIGHT], 0) / up)

    def draw(columns: Columns) -> Floats:
        own, gridded = groups.at(columns), len(groups.gridded)
        found = np.zeros((ensemble.size, len(own)))
        if len(some := np.flatnonzero(own >= gridded)):
            drawn = streams.normals(purpose, ensemble.size * len(some), indices(columns)[0])
            drawn = drawn.reshape(ensemble.size, -1)
            if common:
                shared = streams.normals(f"common {purpose}", ensemble.size * groups.fields).reshape(ensemble.size, -1)
                drawn = np.sqrt(1 - common) * drawn + np.sqrt(common) * shared[:, groups.field_of[own[some]]]
            found[:, some] = centre(drawn, weights)[1]
        for group in range(gridded):
            if len(some := np.flatnonzero(own == group)):
                found[:, some] = smooth(group, frame.of_values(ensemble.layout, columns)[some])
        return found

    return draw
