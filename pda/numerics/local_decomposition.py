"""The LETKF's update by LAPACK, for the layers that the compiled kernel leaves: very exact readings, or very many.

With the tapered, scaled predictions Y = U S Vᵀ and the mean misfit d, the scaled anomalies z become
U (I + S²)^(−½) Uᵀ z on the span of U, and the mean moves by −dᵀ V S (I + S²)⁻¹ Uᵀ z.
"""

import numpy as np

from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.local_problems import LocalProblems
from pda.numerics.tiles import tapers_of

_STACK_VALUES = 2**20  # the most that is decomposed at once


def decompose_layers(block: Floats, problems: LocalProblems, layers: Ints) -> None:
    """For the ``layers`` that ``transform_tiles`` left."""
    tiles, sources, readings, starts, table, row_of, weights, scales, sharp = problems
    owners = np.searchsorted(tiles.layers, layers, side="right") - 1
    for tile in np.unique(owners).tolist():
        edges, kept, tapers = tapers_of(tiles, sources, readings, starts, tile, tile + 1)
        for layer in layers[owners == tile].tolist():
            first, last = edges[layer - tiles.layers[tile] :][:2]
            if first == last:
                continue
            rows, taper = table[row_of[kept[first:last]], :-1].T, tapers[first:last].T
            columns = tiles.values[tiles.lines[layer] : tiles.lines[layer + 1]].T
            anomalies = block.T[columns] - block[0, columns, None]
            anomalies -= (anomalies @ weights)[..., None]
            moving = (columns >= 0) & anomalies.any(axis=2) & taper.any(axis=1)[:, None]
            for some in _stacks(np.flatnonzero(moving.any(axis=1)), rows.size):
                found = increments_of(rows * np.sqrt(taper[some, None]), anomalies[some], scales, sharp)
                block[:, columns[some][moving[some]]] += found[moving[some]].T


def decomposed_changes(problems: LocalProblems, tile: int, out: Floats) -> Bools:
    """As ``find_changes``, for one tile. C is the increments of the columns of I, as no constant is changed."""
    tiles, sources, readings, starts, table, row_of, _, scales, sharp = problems
    _, kept, tapers = tapers_of(tiles, sources, readings, starts, tile, tile + 1)
    rows, reached, squares = table[row_of[kept], :-1].T, tapers.any(axis=0), scales**2
    anomalies = np.eye(len(scales)) - squares[:, None] / (squares.sum() or 1.0)
    for some in _stacks(np.flatnonzero(reached), rows.size):
        out[some] = increments_of(rows * np.sqrt(tapers.T[some, None]), anomalies[None], scales, sharp).mT
    return reached


def _stacks(lanes: Ints, each: int) -> list[Ints]:
    """Those that are decomposed at once, of ``each`` numbers."""
    return np.split(lanes, range(count := max(_STACK_VALUES // each, 1), len(lanes), count)) if len(lanes) else []


def increments_of(local: Floats, anomalies: Floats, scales: Floats, sharp: float) -> Floats:
    """For each domain's anomalies (b, values, N), from its tapered readings' anomalies and mean (b, N + 1, p)."""
    predicted, scaled = scales[:, None] * local[:, :-1], scales * anomalies
    sharpness = np.square(predicted).sum(axis=(1, 2)).max()
    if not np.isfinite(sharpness):
        return np.full_like(anomalies, np.nan)  # the run reports an analysis that is not finite
    if sharpness > sharp:
        modes, roots, patterns = np.linalg.svd(predicted, full_matrices=False)
        roots = np.where(roots > 1e-14 * roots[:, :1], roots, 0)
        variances, patterns, amounts = roots**2, patterns.mT, roots[:, None] * (scaled @ modes)
    elif predicted.shape[2] < len(scales):
        variances, patterns = np.linalg.eigh(predicted.mT @ predicted)
        amounts = scaled @ predicted @ patterns
    else:
        variances, modes = np.linalg.eigh(predicted @ predicted.mT)
        amounts, patterns = scaled @ modes, predicted.mT @ modes
    shifted = 1 + np.maximum(variances, 0)[:, None]
    of_anomalies, of_mean = amounts / (shifted + np.sqrt(shifted)) @ patterns.mT, amounts / shifted @ patterns.mT
    return -of_anomalies @ local[:, :-1].mT - of_mean @ local[:, -1:].mT
