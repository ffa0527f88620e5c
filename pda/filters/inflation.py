"""Widening an ensemble that has grown too sure of itself."""

import numpy as np

from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import centre
from pda.state.arrays import Floats


def inflate(ensemble: Ensemble, factor: float | Floats) -> None:
    """Multiply the present state's anomalies by a factor, or by one for each value. A factor of 1 keeps bits."""
    if np.all(np.equal(factor, 1)):
        return
    growth = np.zeros(ensemble.width)
    growth[ensemble.present] = factor - 1
    ensemble.map_blocks(lambda block, columns: block + growth[columns] * centre(block, ensemble.weights)[1])
