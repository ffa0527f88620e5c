from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pda.parallel import blocks
from pda.parallel.communicator import ALONE
from pda.parallel.fetch import Fetch
from pda.parallel.matrix import MemberMatrix
from pda.parallel.streams import Streams
from tests.support import launch


@pytest.mark.parametrize(
    ("ranks", "way"),
    [*((ranks, way) for ranks in (2, 3, 9) for way in ("messages", "shared memory")), (2, "no room to share")],
)
def test_collectives_agree_with_numpy_and_with_one_rank(ranks, way):
    assert launch(Path(__file__).with_name("matrix_checks.py"), way, ranks=ranks).stdout.count("checked") == ranks


@pytest.mark.parametrize("wanted", [np.r_[0:3000, 4990:5000], np.r_[7:2000], np.r_[0:5000:2], np.r_[0:0]])
def test_fetched_columns_are_those_wanted_in_runs_or_apart(wanted):
    matrix = MemberMatrix(np.arange(15_000.0).reshape(3, -1), 3, ALONE)
    assert np.array_equal(Fetch(matrix, wanted)(matrix), matrix.local[:, wanted])


@given(st.integers(2, 140), st.integers(1, 700))
def test_a_combination_is_numpys_and_spares_columns_that_agree(size, width):
    rng = np.random.default_rng(size * width)
    whole, factors = rng.standard_normal((size + 1, width)), rng.standard_normal((size, size))
    whole[:, ::7], factors = 0.1, factors - factors.mean(axis=1, keepdims=True)
    updated = whole.copy()
    MemberMatrix(updated[:-1], size, ALONE).add_combination(factors)
    np.testing.assert_allclose(updated[:-1], whole[:-1] + factors @ whole[:-1], atol=1e-11)
    assert (updated[:, ::7] == 0.1).all() and np.array_equal(updated[-1], whole[-1])


@given(st.integers(16_384, 200_000))
def test_a_state_that_fits_64_blocks_gives_none_of_64_ranks_two(width):
    assert 60 <= blocks.Blocks(20, width, 64).count <= 64


@given(st.integers(2, 300), st.integers(1, 300_000), st.integers(1, 70))
def test_the_rounds_cover_the_same_blocks_on_any_number_of_ranks(rows, width, ranks):
    cut = blocks.Blocks(rows, width, ranks)
    found = sorted((b.start, b.stop) for runs in cut.rounds() for run in runs for b in cut.inside(run))
    assert found == [(b.start, b.stop) for b in blocks.Blocks(rows, width, 1).inside(slice(0, width))]
    assert found[0][0] == 0 and found[-1][1] == width


@given(st.integers(1, 100), st.lists(st.integers(0, 100), max_size=6))
def test_an_ordered_sum_has_the_same_bits_however_it_is_split(count, cuts):
    terms = np.random.default_rng(count).standard_normal((count, 20)) * 10.0 ** np.arange(-10, 10)

    def summed(edges):
        total = blocks.OrderedSum()
        for first, last in reversed(list(zip(edges, edges[1:], strict=False))):
            part = blocks.OrderedSum()
            for block in range(first, last):
                part.add(block, terms[block])
            total._nodes = blocks._merge(part._nodes, total._nodes)
        return total.total(ALONE)

    assert np.array_equal(summed([0, *sorted(min(c, count) for c in cuts), count]), summed([0, count]))
    assert np.allclose(summed([0, count]), terms.sum(axis=0), rtol=1e-9, atol=0)


@given(st.integers(0, 5000), st.integers(1, 50), st.integers(1, 3000))
def test_a_members_numbers_do_not_depend_on_its_neighbours(first, members, count):
    together = Streams(1, 2).members("noise", slice(first, first + members))
    alone = Streams(1, 2).members("noise", slice(first + members - 1, first + members))
    for _ in range(2):
        assert np.array_equal(together.standard_normal(count)[-1], alone.standard_normal(count)[0])
    assert together[members - 1].random() == alone[0].random()


def test_scipy_draws_a_members_own_latin_hypercube_again():
    from scipy.stats.qmc import LatinHypercube

    first, again, other = (LatinHypercube(2, seed=Streams(1).generator("a", i)).random(5) for i in (0, 0, 1))
    assert np.array_equal(first, again) and (first != other).all()


def test_streams_with_any_difference_in_their_key_are_uncorrelated():
    base = Streams(1, 2)
    generators = [
        base.generator("a"),
        base.generator("b"),
        base.generator("a", 1),
        base.generator("a", 0, 1),
        base.under("stage").generator("a"),
        Streams(1, 3).generator("a"),
        Streams(2, 2).generator("a"),
        *(parent := base.generator("a")).spawn(2),
        *parent.spawn(1),
        *base.generator("a", 1).spawn(1),
    ]
    correlation = np.corrcoef([rng.standard_normal(20_000) for rng in generators])
    assert np.abs(correlation - np.eye(len(generators))).max() < 4 / np.sqrt(20_000)


@given(st.integers(0, 2**40), st.integers(0, 10**9), st.integers(0, 10**9), st.integers(0, 50))
def test_normals_are_the_generators_first_whatever_was_drawn_before(seed, cycle, index, count):
    streams = Streams(seed, cycle, "stage/")
    assert np.array_equal(streams.normals("a", count, index), streams.generator("a", index).standard_normal(count))
