"""The thresholds of readings, and the chances of passing them."""

import numpy as np

from pda.engine.settings import ForecastSettings
from pda.numerics.arrays import Floats
from pda.observations.operators import kinds
from pda.observations.readings import Readings
from pda.state.fields import Layout


def thresholds_of(readings: Readings, layout: Layout, settings: ForecastSettings) -> Floats:
    """(most, m): each reading's thresholds in rising order, its station's and its variable's, and then NaN."""
    if not settings.thresholds or not len(readings):
        return np.empty((0, len(readings)))
    codes, variables = kinds(readings, layout)
    pairs, places = np.unique([readings.station, codes], axis=1, return_inverse=True)
    stations, variables = (*readings.stations, ""), (*variables, "")
    own = [sorted({*settings.marks(stations[at]), *settings.marks(variables[kind])}) for at, kind in pairs.T.tolist()]
    table = np.full((max(map(len, own)), len(own)), np.nan)
    for column, marks in enumerate(own):
        table[: len(marks), column] = marks
    return table[:, places.ravel()]


def chances(values: Floats, weights: Floats | None, thresholds: Floats) -> Floats:
    """The weight of the ``values`` (k, m) that are above each of the ``thresholds`` (count, m). None weighs alike."""
    shares = [(values > row).mean(axis=0) if weights is None else weights @ (values > row) for row in thresholds]
    return np.minimum(np.reshape(shares, (len(thresholds), values.shape[1])), 1)
