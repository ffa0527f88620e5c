import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pda
from pda.diagnostics.scores import chi_square, score_forecast
from pda.parallel.communicator import ALONE
from pda.parallel.matrix import MemberMatrix
from pda.parallel.streams import Streams
from tests.support import Linear, kalman_update, linear_case


@given(st.integers(2, 12) | st.just(150), st.booleans())
def test_crps_is_its_definition(size, equal):
    rng = np.random.default_rng(size)
    members, values = rng.standard_normal((size, 3)), rng.standard_normal(3)
    weights = np.full(size, 1 / size) if equal else rng.dirichlet(np.ones(size))
    pairs = np.einsum("i,j,ijk->k", weights, weights, np.abs(members[:, None] - members))
    crps = score_forecast(MemberMatrix(members, size, ALONE), weights, values, np.ones(3), Streams(0))[2]
    assert crps == pytest.approx(weights @ np.abs(members - values) - pairs / 2)


@given(st.integers(2, 12), st.sampled_from([1, 2, 5, 12, 300]))
def test_chi_square_is_its_definition_in_either_space(size, count):
    rng = np.random.default_rng(size * count)
    misfits, weights = 1 + rng.standard_normal((size, count)), rng.dirichlet(np.ones(size))
    total, mean = np.cov(misfits.T, aweights=weights) + np.eye(count), weights @ misfits
    expected = mean @ np.linalg.solve(total, mean), np.linalg.slogdet(total)[1]
    assert chi_square(MemberMatrix(misfits, size, ALONE), weights) == pytest.approx(expected)


def test_the_log_likelihood_is_the_kalman_filters(tmp_path):
    experiment, _, _ = linear_case(tmp_path)
    result, members, matrix = pda.run_experiment(experiment), np.load(tmp_path / "members.npy"), Linear().matrix
    mean, covariance, picking, total = members.mean(axis=0), np.cov(members.T), np.eye(3)[::2], 0.0
    for values in result["observations/value"].reshape(6, 2):
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T
        total += stats.multivariate_normal.logpdf(values, mean[::2], covariance[::2, ::2] + 0.25 * np.eye(2))
        mean, covariance = kalman_update(mean, covariance, picking, values, 0.25 * np.eye(2))
    assert result.summary["log_likelihood"] == pytest.approx(total)


class Fresh:
    """The state is drawn anew in each cycle, so the members and the truth are alike in law."""

    size = 30

    def __init__(self, spread=1.0):
        self.spread = spread

    def initial(self, rng):
        return self.spread * rng.standard_normal(self.size)

    def advance(self, state, t0, t1, rng):
        return self.initial(rng)


def test_ranks_are_flat_for_a_calibrated_ensemble_and_pile_up_at_the_ends_for_an_overconfident_one():
    twin = {"every": 1, "error": 0.5, "model": {"spread": 1.0}}
    experiment = {"model": {"name": Fresh}, "ensemble": {"size": 5}, "time": {"end": 200}, "twin": twin}
    assert stats.chisquare(pda.run_experiment(experiment).summary["rank_histogram"]).pvalue > 0.001
    narrow = pda.run_experiment(experiment, overrides={"model.spread": 0.2}).summary
    assert min(narrow["rank_histogram"][::5]) > 2 * narrow["rank_histogram"][2] and narrow["chi2"] > 3


@pytest.mark.parametrize("tie", [lambda x: np.maximum(x, 0), np.round, np.zeros_like], ids=["rain", "counts", "dry"])
def test_ties_share_their_ranks_evenly(tie):
    *members, values = tie(np.random.default_rng(0).standard_normal((10, 4000)))
    matrix = MemberMatrix(np.array(members), 9, ALONE)
    ranks = score_forecast(matrix, np.full(9, 1 / 9), values, np.full(4000, 1e-6), Streams(0))[3]
    assert stats.chisquare(np.bincount(np.rint(ranks).astype(int), minlength=10)).pvalue > 0.001
