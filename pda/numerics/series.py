"""A local transform by Chebyshev series, which forms no local matrix: the quickest way for large observation errors.

With a value's anomalies a, the readings' anomalies Y and mean misfit d, the tapers D and B = Y D Yᵀ diag(squares)::

    a ← a + B f(B) a,    f(λ) = ((1 + λ)^(−½) − 1) / λ;        mean ← mean − dᵀ D Yᵀ diag(squares) (I + B)⁻¹ a.

Both functions of B are series on [0, trace B], and applying B to a line of a tile is two small products.
"""

from functools import cache

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.lanes import LANES, full, helper, load, store
from pda.numerics.registers import ROWS, multiply_rows

_TOLERANCE = 1e-11


@cache
def chebyshev() -> tuple[Floats, Ints, Floats]:
    """For a ladder of bounds: the bounds, the numbers of terms, and the series on [0, bound] of the two functions

    ((1 + λ)^(−½) − 1) / λ, which moves the anomalies, and −1 / (1 + λ), which moves the mean.
    """
    bounds, nodes = 2 ** np.arange(-10, 12.1, 0.25), 1024
    root = np.sqrt(1 + bounds)
    terms = np.ceil(np.log(_TOLERANCE) / np.log((root - 1) / (root + 1))).astype(np.int64)
    shifted = 1 + bounds[:, None] * (1 + np.cos(np.pi * np.arange(2 * nodes) / nodes)) / 2
    series = np.fft.rfft(np.stack([-1 / (shifted + np.sqrt(shifted)), -1 / shifted], axis=1)).real / nodes
    series[..., 0] /= 2
    return bounds, terms, np.ascontiguousarray(series)


@helper
def sum_series(
    current: Floats,
    weighted: Floats,
    predicted: Floats,
    count: int,
    tapers: Floats,
    scale: Floats,
    bound: float,
    terms: int,
    series: Floats,
    seen: Floats,
    image: Floats,
    other: Floats,
    increments: Floats,
) -> None:
    """The ``increments`` of the anomalies ``current``, which are spoilt, under ``scale`` (LANES,) times the tapers.

    ``predicted`` has a row for each of ``count`` readings: its anomalies and its mean. ``weighted`` has the anomalies
    times the squares. ``seen``, ``image`` and ``other`` are room to work in.
    """
    size, stretch, shift = weighted.shape[1], 2 / bound, full(0.0)
    for i in range(size):
        store(other, i * LANES, shift)
        store(increments, i * LANES, shift)
    for term in range(terms):
        for row in range(0, count, ROWS):
            multiply_rows(seen, row, weighted, size, 1, size, current)
        for k in range(count):
            store(seen, k * LANES, load(seen, k * LANES) * load(tapers, k * LANES))
        for row in range(0, size + 1, ROWS):
            multiply_rows(image, row, predicted, 1, predicted.shape[1], count, seen)
        of_anomalies, twice = series[0, term], 2.0 if term else 1.0
        for at in range(0, size * LANES, LANES):
            found = load(image, at) * load(scale, 0)
            store(increments, at, load(increments, at) + of_anomalies * found)
            store(other, at, twice * (stretch * found - load(current, at)) - load(other, at))
        shift += series[1, term] * load(image, size * LANES)
        current, other = other, current
    for at in range(0, size * LANES, LANES):
        store(increments, at, load(increments, at) + shift * load(scale, 0))
