"""Vectors in slabs: the same sums on any ranks, and no whole vector on a rank that has no member."""

import json

import numpy as np

from tests.support import launch

SUMS = """
import json
import numpy as np
import pda
from pda.parallel.communicator import Communicator
from pda.parallel import pieces
from pda.parallel.ensemble import Ensemble
from pda.parallel.groups import arrange
from pda.parallel.matrix import owned_by
from pda.parallel.slabs import Slabs
from pda.state.fields import Layout

world, rng, found = Communicator.of(None), np.random.default_rng(0), []
with arrange(world) as ranks:
    for sizes in ([5, 1], [256, 256, 1], [300, 1, 700, 2], [3000, 1000]):
        masks = [rng.random(size) < 0.8 for size in sizes]
        layout = Layout(pda.Field(f"f{k}", size=len(mask), mask=mask) for k, mask in enumerate(masks))
        slabs, short, last = Slabs(layout, 4, ranks), layout.size - sizes[-1], world.size - 1
        a, b = rng.standard_normal((2, layout.size))
        memory = {"b": b[:short].copy()}
        on_last = pieces.recut(world, memory, "b", np.array([0] * world.size + [short]))
        assert np.array_equal(on_last, b[: short * (world.rank == last)])
        mine = slabs.recall(memory, "b")
        pieces.make_whole(world, memory)
        assert list(memory) == ["b"] and np.array_equal(memory["b"], b[:short])
        assert len(mine) == slabs.held(short) and np.array_equal(mine, b[:short][slabs.columns])
        assert np.array_equal(slabs.gather(mine, short), b[:short])
        assert np.array_equal(slabs.gather(mine, short, last), b[:short]) or world.rank != last
        picked = rng.integers(0, layout.size, 9)
        for columns in (picked, np.sort(picked)):
            assert np.array_equal(slabs.pick(np.array([a, b])[:, slabs.columns], columns), [a[columns], b[columns]])
        sums = slabs.products((a[slabs.columns], a[slabs.columns]), (a[slabs.columns], mine))
        b[short:] = 0
        terms = np.array([a * a, a * b]) * layout.active
        assert np.allclose(sums, [terms[:, span].sum(axis=1) for span in layout.slices.values()], rtol=0, atol=1e-10)
        found += sums.ravel().tolist()
    for side, loose in ((6, 0), (6, 3), (12, 0), (150, 3)):  # one block or many, of the slabs and of the places
        grid = pda.Grid(side, side)
        layout = Layout([pda.Field("u", grid), pda.Field("v", grid), *[pda.Field("p", size=3)][:loose]])
        members, (a, b) = rng.standard_normal((64, layout.size)), rng.standard_normal((2, layout.size))
        ensemble = Ensemble(members[owned_by(world, 64)].copy(), 64, layout, ranks)
        mine = [vector[ensemble.slabs.columns].copy() for vector in (a, b)]

        def trade(block, columns, beside):
            added, taken = beside
            taken += block[-1]
            return block + added

        ensemble.map_places_beside(mine, trade)
        assert np.array_equal(ensemble.local, (members + a)[ensemble.owned])
        assert np.array_equal(mine, np.array([a, b + members[-1]])[:, ensemble.slabs.columns])
assert world.allgather(found) == [found] * world.size
if world.is_root:
    print(json.dumps(found))
"""
IDLE = """
import json, sys, tracemalloc
import pda
from mpi4py import MPI

class Still:
    def __init__(self, size):
        self.fields = [pda.Field("state", pda.Grid(size), lower=-1.0)]
    def initial(self, rng):
        return rng.standard_normal(self.fields[0].shape)
    def advance(self, state, t0, t1, rng):
        return state

def peak(size):
    tables = {"model": Still(size), "ensemble": {"size": 2}, "output": {"report": False}, "filter": {"inflation": 1.6}}
    tables["twin"] = {"every": 1, "error": 1.0, "stride": size // 100}
    tracemalloc.start()
    for end in (2, 3):
        pda.run_experiment(tables | {"time": {"end": end}}, f"{sys.argv[1]}/{size}", resume=True)
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found

peak(1000)
peaks = MPI.COMM_WORLD.gather(peak(2_000_000) / 2_000_000)
if peaks:
    print(json.dumps(peaks))
"""
WHOLE = """
import json, sys, tracemalloc
import pda
from mpi4py import MPI
from pda.filters.auto import frame
from pda.parallel.ensemble import Ensemble

SIDE, counts, map_places = 240, [], Ensemble.map_places
frame._KEPT = 0  # only a small state's points are kept

def counting(*arguments):
    counts.append(sum(trace.size >= 8 * SIDE**2 for trace in tracemalloc.take_snapshot().traces))
    map_places(*arguments)

class Still:
    fields = [pda.Field("state", pda.Grid(SIDE, SIDE), lower=-9.0)]
    def initial(self, rng):
        return rng.standard_normal(SIDE**2)
    def advance(self, state, t0, t1, rng):
        return state

tables = {"model": Still(), "ensemble": {"size": 3}, "output": {"report": False}, "filter": {"name": "auto"}}
tables["twin"] = {"every": 1, "error": 1.0, "stride": 40}
pda.run_experiment(tables | {"time": {"end": 1}}, sys.argv[1])
Ensemble.map_places = counting
tracemalloc.start()
pda.run_experiment(tables | {"time": {"end": 2}}, sys.argv[1], resume=True)
if found := MPI.COMM_WORLD.gather(counts):
    print(json.dumps(found))
"""


def test_sums_gathers_and_picks_are_numpys_and_have_the_same_bits_on_any_ranks():
    found = [json.loads(launch("-c", SUMS, ranks=ranks).stdout) for ranks in (None, 2, 3)]
    assert found[0] == found[1] == found[2]


def test_a_rank_with_no_member_holds_only_its_share_of_the_vectors(tmp_path):
    """Eight vectors in slabs on 6 ranks are 11 bytes for each value of the state. One whole vector would add 8."""
    per_value = np.sort(json.loads(launch("-c", IDLE, tmp_path, ranks=6).stdout))
    assert per_value[:3].max() < 14  # of the others, two have a member and one the truth


def test_in_autos_update_a_ranks_only_whole_vector_is_its_member(tmp_path):
    assert json.loads(launch("-c", WHOLE, tmp_path / "run", ranks=3).stdout) == [[1], [1], [1]]
