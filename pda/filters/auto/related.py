"""Localization with no coordinates: a reading acts on a value as far as the ensemble shows the two to be related.

The mean of a pair's squared sample correlation over the cycles tells a true relation from sampling noise far better
than one cycle's can. It is kept for each site and value while the pairs are few enough; beyond that, and for a
relation that comes and goes, the present correlation decides.
"""

from typing import Any

import numpy as np

from pda.filters.auto import constants
from pda.filters.auto.sites import Memory, table
from pda.filters.subspace import SHARP
from pda.numerics.arrays import Floats, Ints
from pda.numerics.compiled import njit
from pda.numerics.local_decomposition import increments_of
from pda.parallel.matrix import MemberMatrix, anomaly_scales, centre

_SQUARES = "auto/sites/correlations"
_MOST_PAIRS = 2**20  # that are remembered
_STACK_VALUES = 2**20  # the most that is decomposed at once
_FEW = 64  # values or readings; with more of both, a value takes only as many readings as there are members
_ALIKE = 8.0  # analyses in a row whose sampling errors count as one


def analyse_related(
    values: MemberMatrix, present: int, misfits: MemberMatrix, weights: Floats, rows: Ints, memory: Memory
) -> Floats:
    """An ETKF for each column of ``values``, in place. Returns the greatest usual r² of each with a reading.

    The first ``present`` columns are the same values in every cycle. Collective.
    """
    scales, size = anomaly_scales(weights), 1 / float(weights @ weights)
    misfit, predicted = centre(misfits.gather(), weights)
    variances = scales**2 @ np.square(predicted)
    probes = (scales[:, None] ** 2 * predicted / np.sqrt(np.where(variances, variances, 1))).T
    readings = np.vstack([predicted, misfit])

    def squared_correlations(block: Floats, _: slice) -> Floats:
        anomalies = centre(block, weights)[1]
        squares = scales**2 @ np.square(anomalies)
        return np.square(probes @ anomalies) / np.where(squares > 1e-280, squares, np.inf)

    lasting, related = None, np.zeros(values.width)
    if present * (max(rows.max(), len(rows)) + 2) <= _MOST_PAIRS:
        now = values.alongside(values.local[:, :present]).collect(squared_correlations, len(rows))
        means, counts = _follow(now, rows, variances > 0, memory)
        lasting, related[:present] = _signal(means, size, 1 + 2 * np.sqrt(2 / (1 + counts / _ALIKE))), means.max(axis=0)
    doubt, is_sparse = 2 * np.log(len(rows)) + 3, min(len(rows), values.width) > _FEW
    stack = max(_STACK_VALUES // readings.size, 1)
    floor = min(size / (8 * len(rows)), 0.5)  # many weak relations may add up, as a parameter's do

    def signals(block: Floats, columns: slice) -> Floats:
        found = _signal(squared_correlations(block, columns), size, doubt)
        if lasting is not None and columns.start < present:
            known = lasting[:, columns]
            found[:, : known.shape[1]] = np.maximum(found[:, : known.shape[1]], known)
        return found

    def update(block: Floats, columns: slice) -> Floats:
        anomalies = centre(block, weights)[1].T
        for first in range(0, block.shape[1], stack):
            cut = slice(first, min(first + stack, block.shape[1]))
            found = signals(block[:, cut], slice(columns.start + cut.start, columns.start + cut.stop))
            gains = floor + (1 - floor) * np.sqrt(found.T)
            tapers = gains / (1 + (1 - gains) * variances)  # on R⁻¹, so that one reading's gain is tapered by these
            tapered = readings * np.sqrt(tapers[:, None])
            block[:, cut] += increments_of(tapered, anomalies[cut, None], scales, SHARP)[:, 0].T
        return block

    def update_sparsely(block: Floats, columns: slice) -> Floats:
        anomalies, count = centre(block, weights)[1].T, max(_STACK_VALUES // 8 // len(rows), 1)
        lengths = np.sqrt(np.square(anomalies) @ scales**2)
        units = (anomalies / np.where(lengths > 1e-140, lengths, np.inf)[:, None]).astype(np.float32)
        anomalies, steps, noise = np.ascontiguousarray(anomalies), np.zeros(anomalies.shape), _noise(size, doubt)
        for first in range(0, len(units), count):
            cut, at = slice(first, first + count), columns.start + first
            known = np.empty((0, 0)) if lasting is None else np.ascontiguousarray(lasting[:, at : at + count].T)
            given = units[cut] @ narrow, known, noise, by_reading, variances, scales**2, anomalies[cut]
            related[at : at + len(units[cut])] += _serial(*given, steps[cut]) * (lasting is None)
        return block + steps.T

    if is_sparse:
        narrow, by_reading = np.ascontiguousarray(probes.T, dtype=np.float32), np.ascontiguousarray(readings.T)
        values.map_blocks(update_sparsely)
        return related if values.comm.size == 1 else values.comm.combine(related, np.maximum)
    if lasting is None:
        related = values.collect(lambda block, cut: squared_correlations(block, cut).max(axis=0, keepdims=True), 1)[0]
    values.map_blocks(update)
    return related


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _serial(
    correlations: Floats,
    known: Floats,
    noise: float,
    readings: Floats,
    variances: Floats,
    weights: Floats,
    anomalies: Floats,
    steps: Floats,
) -> Floats:
    """The serial square root filter (Whitaker and Hamill 2002) for each value, on the readings with most signal.

    ``readings`` (m, N + 1) are their anomalies and mean misfits. It fills ``steps``, and returns the greatest r².
    """
    size, limit, greatest = len(weights), np.float32(np.sqrt(noise)), np.zeros(len(anomalies))
    chosen, signals, local = np.empty(size, np.int64), np.empty(size), np.empty((size + 1, size + 1))
    for j in range(len(anomalies)):
        count, row, remembers = 0, correlations[j], j < len(known)
        for first in range(0, len(row), 64):
            piece, passing = row[first : first + 64], np.int32(remembers)
            for k in range(len(piece)):
                passing |= np.int32(abs(piece[k]) > limit)
            for k in range(first, first + len(piece) if passing else first):
                square = np.float64(row[k]) ** 2
                signal = min((square - noise) / ((1 - noise) * square), 1.0) if square > noise else 0.0
                greatest[j], signal = max(greatest[j], signal * square), max(signal, known[j, k] if remembers else 0.0)
                if signal > 0:
                    place = count if count < size else signals.argmin()
                    if count < size or signal > signals[place]:
                        chosen[place], signals[place], count = k, signal, min(count + 1, size)
        for number in range(count):
            gain = np.sqrt(signals[number])
            taper = np.sqrt(gain / (1 + (1 - gain) * variances[chosen[number]]))
            for i in range(size + 1):
                local[number, i] = taper * readings[chosen[number], i]
        for i in range(size + 1):
            local[count, i] = anomalies[j, i] if i < size else 0.0
        for number in range(count):
            seen, total = local[number], 1.0
            for i in range(size):
                total += weights[i] * seen[i] ** 2
            for later in range(number + 1, count + 1):
                target, gain = local[later], 0.0
                for i in range(size):
                    gain += weights[i] * seen[i] * target[i]
                target[size] -= gain / total * seen[size]
                gain /= total + np.sqrt(total)
                for i in range(size):
                    target[i] -= gain * seen[i]
        for i in range(size):
            steps[j, i] = local[count, i] - anomalies[j, i] + local[count, size]
    return greatest


def _noise(size: float, doubt: Any) -> Any:
    """``doubt`` times the squared correlation that sampling alone would give."""
    return np.minimum(doubt / max(size - 1, 1), 0.9)


def _signal(squares: Floats, size: float, doubt: float | Floats) -> Floats:
    """The share of squared correlations that is over that noise."""
    noise = _noise(size, doubt)
    return np.minimum(np.maximum(squares - noise, 0) / ((1 - noise) * np.maximum(squares, noise)), 1)


def _follow(squares: Floats, rows: Ints, varied: Floats, memory: Memory) -> tuple[Floats, Floats]:
    """Add this cycle's squared correlations (m, b) to their sites' means, and return those and their counts."""
    means = table(memory, _SQUARES, squares.shape[1] + 1)
    counts = np.minimum(means[rows, -1:] + varied[:, None], constants.MEMORY)
    found = means[rows, :-1] + varied[:, None] * (squares - means[rows, :-1]) / np.maximum(counts, 1)
    means[rows] = np.hstack([found, counts])
    return found, counts
