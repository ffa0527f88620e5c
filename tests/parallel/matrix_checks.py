"""Run under mpiexec: each collective of a member matrix against plain NumPy, and against one rank's bits."""

import sys

import numpy as np

from pda.parallel import shared
from pda.parallel.communicator import ALONE, Communicator
from pda.parallel.matrix import MemberMatrix, owned_by

world, way = Communicator.of(None), sys.argv[1]
shared.FEWEST_VALUES = np.inf if way == "messages" else 0
if way == "no room to share":
    shared.FOLDER = __file__
for size, width in [(2, 1), (7, 3), (7, 257), (7, 70_001), (33, 5000), (5, 250_001)]:
    rng = np.random.default_rng(width)
    whole, weights = rng.standard_normal((size, width)), rng.dirichlet(np.ones(size))
    mine = owned_by(world, size)
    spread, single = MemberMatrix(whole[mine].copy(), size, world), MemberMatrix(whole.copy(), size, ALONE)

    assert np.array_equal(spread.gather(), whole)
    assert np.array_equal(spread.row(size - 1), whole[-1])
    mean, deviation = spread.moments(weights)
    assert np.allclose(mean, weights @ whole)
    assert np.allclose(deviation[0] ** 2, np.cov(whole[:, 0], aweights=weights))
    assert np.array_equal([mean, deviation], single.moments(weights))

    gram = spread.sum_blocks(lambda block, _: block @ block.T)
    assert np.allclose(gram, whole @ whole.T)
    assert np.array_equal(gram, single.sum_blocks(lambda block, _: block @ block.T))

    slab = spread.to_slab()
    assert np.array_equal(spread.join_slabs(slab), whole)
    spread.from_slab(2 * slab)
    spread.map_blocks(lambda block, _: block / 2)
    assert np.array_equal(spread.local, whole[mine])

    parents = rng.integers(size, size=size)
    assert np.array_equal(spread.take(parents), whole[parents][mine])
    before = world.traffic.bytes
    spread.take(np.zeros(size, dtype=int))
    crosses = mine.start > 0 and mine.stop > mine.start
    assert world.traffic.bytes - before == 8 * width * crosses, "many copies of a member take one message"

    combination = rng.standard_normal((size, size))
    combination -= combination.mean(axis=1, keepdims=True)
    single.add_combination(combination)
    assert np.allclose(single.local, whole + combination @ whole)
    spread.add_combination(combination)
    assert np.array_equal(spread.local, single.local[mine])
    before = world.traffic.bytes
    spread.map_blocks(lambda block, _: -block)
    if width > 257 and world.size > 1:
        assert world.anyone(world.traffic.bytes > before) == (way != "shared memory")
print("checked")
