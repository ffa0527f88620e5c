"""Updates X ← X + C X whose C is a weighted sum of a few others', as in the interpolation of the LETKF's weights.

Domain d takes the ``shares[d]`` of the ``changes[nodes[d]]``, which are as in pda.numerics.column_products.
"""

from typing import Any

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.lanes import LANES, full, kernel, load, space, store
from pda.numerics.registers import ROWS, multiply_rows
from pda.numerics.tiles import Tiles, add_to_line, line_anomalies


@kernel
def mix(changes: Floats, nodes: Ints, shares: Floats, out: Floats) -> None:
    """Each domain's C, for one with many values. A cell has an even number of corners."""
    entries = changes.shape[1] * changes.shape[2]
    for domain in range(len(nodes)):
        own = out[domain]
        for corner in range(0, nodes.shape[1], 2):
            share, change = shares[domain, corner], changes[nodes[domain, corner]]
            next_share, next_change = shares[domain, corner + 1], changes[nodes[domain, corner + 1]]
            for at in range(0, entries, LANES):
                total = (load(own, at) if corner else full(0.0)) + share * load(change, at)
                store(own, at, total + next_share * load(next_change, at))


def add_mixed(
    block: Floats, tiles: Tiles, first: int, changes: Floats, nodes: Ints, shares: Floats, weights: Floats
) -> None:
    """Line by line, for domains with few values: those from ``first`` on, as the lanes of the layers count them.

    The lanes that have one node at a corner share its product. Each value still sums its corners in their order.
    """
    room = tuple(space(changes.shape[1]) for _ in range(4))
    _add_mixed(block, tiles.lines, tiles.values, first, changes, nodes, shares, weights, room)


@kernel
def _add_mixed(
    block: Floats,
    lines: Ints,
    values: Any,
    first: int,
    changes: Floats,
    nodes: Ints,
    shares: Floats,
    weights: Floats,
    room: Any,
) -> None:
    size, (anomalies, image, increments, taken) = len(block), room
    for layer in range(first // LANES, -(-(first + len(nodes)) // LANES)):
        start = layer * LANES - first
        low, high = -start if start < 0 else 0, len(nodes) - start if len(nodes) - start < LANES else LANES
        for line in range(lines[layer], lines[layer + 1]):
            line_anomalies(block, values, line, weights, anomalies)
            for at in range(0, size * LANES, LANES):
                store(increments, at, full(0.0))
            for corner in range(nodes.shape[1]):
                done = 0
                for lane in range(low, high):
                    if done >> lane & 1 or values[line, lane] < 0:
                        continue
                    node = nodes[start + lane, corner]
                    store(taken, 0, full(0.0))
                    for other in range(lane, high):
                        if nodes[np.uint64(start + other), corner] == node:
                            taken[other], done = shares[np.uint64(start + other), corner], done | 1 << other
                    for row in range(0, size, ROWS):
                        multiply_rows(image, row, changes[node], changes.shape[1], 1, size, anomalies)
                    for at in range(0, size * LANES, LANES):
                        store(increments, at, load(increments, at) + load(taken, 0) * load(image, at))
            add_to_line(block, values, line, increments)
