"""X ← X + C X for many local domains, each with its own C, wherever their values lie among the columns of X.

LANES domains go together, and LANES values of each at a time. Those are packed as differences from the first member,
multiplied, and added back; the next ones are fetched from memory during the products. Each value is one sum in the
members' order, so its bits do not depend on where it lies, and a value on which all agree keeps its bits.
"""

from typing import Any

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.lanes import FEW, LANES, as_written, full_few, helper, kernel, load_few, space, store, transposed
from pda.numerics.registers import ROWS, multiply_rows, prefetch

# How a cell of FEW domains by FEW values lies in a member: its domains side by side, as those of a level do; its
# values side by side, as in a block; or anyhow.
_EMPTY, _ACROSS, _ALONG, _ANYHOW = range(4)
_CELLS = (LANES // FEW) ** 2
_KINDS, _WANTED = LANES**2, LANES**2 + _CELLS  # a plan has the columns, then the cells' kinds, then what to fetch


def room_for_changes(count: int, size: int) -> Floats:
    """(count, N, N), with N rounded up to whole registers. Only what is added by that is set, to zero."""
    side = -(-size // FEW) * FEW
    changes = np.empty((count, side, side))
    changes[:, size:] = changes[:, :, size:] = 0
    return changes


def domain_values(lines: Ints, numbers: Any, columns: Ints) -> tuple[Ints, Ints]:
    """The ``columns`` of the domains of some layers, lane after lane; and where each domain's begin among them.

    ``lines`` are the edges of those layers, and ``numbers`` the values, as in Tiles.
    """
    edges = np.zeros((len(lines) - 1) * LANES + 1, dtype=np.int64)
    values = np.empty((lines[-1] - lines[0]) * LANES, dtype=np.int64)
    _list_values(lines, numbers, np.asarray(columns), edges, values)
    return values[: edges[-1]], edges


@kernel
def _list_values(lines: Ints, numbers: Any, columns: Ints, edges: Ints, values: Ints) -> None:
    as_written()
    done = 0
    for layer in range(len(lines) - 1):
        for lane in range(LANES):
            for line in range(lines[layer], lines[layer + 1]):
                number = numbers[np.uint64(line), np.uint64(lane)]
                if number >= 0:
                    values[np.uint64(done)] = columns[np.uint64(number)]
                    done += 1
            edges[layer * LANES + lane + 1] = done


def add_changes(rows: Floats, changes: Floats, order: Ints, values: Ints, edges: Ints) -> None:
    """For each domain d in ``order``: C = ``changes[d]``, on the columns ``values[edges[d]:edges[d + 1]]``."""
    plans = np.zeros((2, 2 * LANES**2 + _CELLS), dtype=np.int64)
    _add_changes(rows, changes, order, values, edges, plans, space((LANES + 1) * (changes.shape[1] + 1)))


@kernel
def _add_changes(
    rows: Floats, changes: Floats, order: Ints, values: Ints, edges: Ints, plans: Ints, packed: Floats
) -> None:
    """Each domain has a slot of ``packed``. Its increments take the place of the differences of the one before it."""
    size, side = len(rows), changes.shape[1]
    slot, plan, coming = (side + 1) * LANES, plans[0], plans[1]
    group, count, next_group, top = 0, 0, 0, 0
    while count or next_group < len(order):
        next_count, deepest, wanted = _plan(order[next_group : next_group + LANES], values, edges, top, coming)
        if count:
            _pack(rows, plan, packed[slot:], slot)
            quota, member, at = wanted * ROWS // count + 1, 0, 0
            for domain in range(count):
                change, seen = changes[order[group + domain], 0, 1:], packed[(domain + 1) * slot + LANES :]
                for row in range(0, size, ROWS):
                    for _ in range(quota if wanted and member < size else 0):
                        prefetch(rows, member * rows.shape[1] + coming[np.uint64(_WANTED + at)])
                        at += 1
                        if at == wanted:
                            member, at = member + 1, 0
                    multiply_rows(packed[domain * slot :], row, change, side, 1, size - 1, seen)
            _add_back(rows, plan, packed, slot)
        group, count, plan, coming, top = next_group, next_count, coming, plan, top + LANES
        if top >= deepest:
            next_group, top = next_group + LANES, 0


@helper
def _plan(domains: Ints, values: Ints, edges: Ints, top: int, plan: Ints) -> tuple[int, int, int]:
    """For these domains' values from ``top`` on. Returns how many domains there are, the most values that one has, and
    how many columns are to be fetched.
    """
    as_written()
    deepest, wanted = 0, _WANTED
    for lane in range(LANES):
        first = last = 0
        if lane < len(domains):
            first, last = edges[domains[lane]], edges[domains[lane] + 1]
        deepest = last - first if last - first > deepest else deepest
        for k in range(LANES):
            plan[np.uint64(lane * LANES + k)] = values[np.uint64(first + top + k)] if first + top + k < last else -1
    for cell in range(_CELLS):
        corner = _corner(cell)
        across, along, missing = True, True, 0
        for a in range(FEW):
            for b in range(FEW):
                column = plan[np.uint64(corner + a * LANES + b)]
                missing += column < 0
                across &= column == plan[np.uint64(corner + b)] + a
                along &= column == plan[np.uint64(corner + a * LANES)] + b
        kind = _EMPTY if missing == FEW * FEW else _ANYHOW
        if not missing and (across or along):
            kind = _ACROSS if across else _ALONG
        plan[_KINDS + cell] = kind
        if (kind == _ACROSS and cell & 1 == 0) or (kind == _ALONG and cell & 4 == 0):
            continue  # its lines of the cache are mostly those of the next cell
        for a in range(FEW - 1 if kind == _ACROSS else 0, FEW):
            for b in range(FEW - 1 if kind == _ALONG else 0, FEW):
                plan[np.uint64(wanted)] = column = plan[np.uint64(corner + a * LANES + b)]
                wanted += column >= 0
    return len(domains), deepest, wanted - _WANTED


@helper
def _corner(cell: int) -> int:
    return (cell & 3) * FEW * LANES + (cell >> 2) * FEW


@helper
def _pack(rows: Floats, plan: Ints, packed: Floats, slot: int) -> None:
    """A slot's first row is the first member, and the others are differences from that."""
    for member in range(len(rows)):
        row = rows[member]
        for cell in range(_CELLS):
            kind, corner = plan[np.uint64(_KINDS + cell)], np.uint64(_corner(cell))
            first = (cell & 3) * FEW * slot + (cell >> 2) * FEW
            to = first + member * LANES
            a = b = c = d = full_few(0.0)
            if kind == _ANYHOW:
                for lane in range(FEW):
                    for k in range(FEW):
                        column = plan[corner + np.uint64(lane * LANES + k)]
                        packed[np.uint64(to + lane * slot + k)] = row[np.uint64(column)] if column >= 0 else 0.0
                a, b = load_few(packed, to), load_few(packed, to + slot)
                c, d = load_few(packed, to + 2 * slot), load_few(packed, to + 3 * slot)
            elif kind != _EMPTY:
                step = np.uint64(1 if kind == _ACROSS else LANES)
                a, b = load_few(row, plan[corner]), load_few(row, plan[corner + step])
                c, d = load_few(row, plan[corner + step + step]), load_few(row, plan[corner + step + step + step])
                if kind == _ACROSS:
                    a, b, c, d = transposed(a, b, c, d)
            if member:
                a, b = a - load_few(packed, first), b - load_few(packed, first + slot)
                c, d = c - load_few(packed, first + 2 * slot), d - load_few(packed, first + 3 * slot)
            store(packed, to, a)
            store(packed, to + slot, b)
            store(packed, to + 2 * slot, c)
            store(packed, to + 3 * slot, d)


@helper
def _add_back(rows: Floats, plan: Ints, packed: Floats, slot: int) -> None:
    for member in range(len(rows)):
        row = rows[member]
        for cell in range(_CELLS):
            kind, corner = plan[np.uint64(_KINDS + cell)], np.uint64(_corner(cell))
            at = (cell & 3) * FEW * slot + (cell >> 2) * FEW + member * LANES
            if kind == _ANYHOW:
                for lane in range(FEW):
                    for k in range(FEW):
                        column = plan[corner + np.uint64(lane * LANES + k)]
                        if column >= 0:
                            row[np.uint64(column)] += packed[np.uint64(at + lane * slot + k)]
            elif kind != _EMPTY:
                step = np.uint64(1 if kind == _ACROSS else LANES)
                a, b = load_few(packed, at), load_few(packed, at + slot)
                c, d = load_few(packed, at + 2 * slot), load_few(packed, at + 3 * slot)
                if kind == _ACROSS:
                    a, b, c, d = transposed(a, b, c, d)
                _add_few(row, plan[corner], a)
                _add_few(row, plan[corner + step], b)
                _add_few(row, plan[corner + step + step], c)
                _add_few(row, plan[corner + step + step + step], d)


@helper
def _add_few(row: Floats, at: int, increments: Any) -> None:
    store(row, at, load_few(row, at) + increments)
