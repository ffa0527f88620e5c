import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pda
from pda.filters.regularization import Regularization
from pda.state.fields import Layout
from tests.support import assert_same_bits, kalman_update


def differences(grid):
    """L as a dense matrix, and the spacing of each row."""
    cells = np.eye(np.prod(grid.shape)).reshape(*grid.shape, -1)
    blocks = []
    for axis, (step, period) in enumerate(zip(grid.spacing, grid.periods, strict=True)):
        along = grid.ndim - 1 - axis
        rows = np.roll(cells, -1, along) - cells if period else np.diff(cells, axis=along)
        blocks.append(rows.reshape(-1, cells.shape[-1]) / step)
    return np.concatenate(blocks), np.repeat(grid.spacing, [len(block) for block in blocks])


def joint_update(members, grid, values, variance=None):
    """The Kalman update by readings of the first cells and the penalty, all at once."""
    mean, (slopes, steps) = members.mean(axis=0), differences(grid)
    z = np.abs(slopes @ mean)
    penalty = np.maximum(z, 0.01 * z.max()) / (2 * steps**2) if variance is None else np.full(len(z), variance)
    matrix = np.concatenate([np.eye(len(mean))[: len(values)], slopes])
    errors = np.diag(np.concatenate([np.full(len(values), 0.25), penalty]))
    return kalman_update(mean, np.cov(members.T), matrix, np.concatenate([values, slopes @ mean]), errors)


GRIDS = [pda.Grid(9, dx=0.5), pda.Grid(7, periodic=True), pda.Grid(4, 3, dx=0.5, dy=2.0, periodic=(False, True))]


@given(
    st.integers(0, 99),
    st.sampled_from(GRIDS),
    st.sampled_from([5, 40]),
    st.sampled_from(["before", "after"]),
    st.sampled_from([None, 0.7]),
)
def test_two_stages_give_the_joint_kalman_update(seed, grid, size, order, variance):
    rng = np.random.default_rng(seed)
    members, values = rng.standard_normal((size, np.prod(grid.shape))), rng.standard_normal(2)
    penalty = {"order": order, "variance": variance}
    found = pda.analyze(members, values, 0.5, [0, 1], filter="etkf", grid=grid, regularization=penalty).members
    mean, covariance = joint_update(members, grid, values, variance)
    assert np.allclose(found.mean(axis=0), mean) and np.allclose(np.cov(found.T), covariance)


@pytest.mark.parametrize("size", [8, 40])
def test_perturbed_stages_are_right_on_average(size):
    grid, members = pda.Grid(12), np.random.default_rng(0).standard_normal((size, 12))
    settings = {"filter": "etkf", "grid": grid, "regularization": {"variance": 2.0, "perturbed": True}}
    draws = [pda.analyze(members, [1.0], 0.5, [0], seed=seed, **settings).members for seed in range(200)]
    mean, covariance = joint_update(members, grid, np.ones(1), 2.0)
    assert np.allclose(draws[0].mean(axis=0), mean) and not np.allclose(draws[0], draws[1])
    assert np.abs(np.mean([np.cov(each.T) for each in draws], axis=0) - covariance).max() < 0.04


def test_a_large_field_needs_no_matrix_of_its_size():
    grid = pda.Grid(400, 400)
    members = np.random.default_rng(0).standard_normal((6, 400**2))
    found = pda.analyze(members, [0.0], 1e6, [0], grid=grid, regularization={"variance": 1e5}).members
    # Each of the 5 modes has the variance 2 m / (5 D) in the whitened differences.
    assert found.var(axis=0).mean() / members.var(axis=0).mean() == pytest.approx(
        1 / (1 + 4 * 399 * 400 / 5e5), rel=0.01
    )


def test_no_difference_reaches_into_a_wall():
    layout = Layout([pda.Field("rate"), pda.Field("depth", pda.Grid(5), mask=np.array([1, 1, 0, 1, 1], dtype=bool))])
    state = np.array([9.0, 1, 3, 100, 7, 4])
    penalty = Regularization().batch(layout, state)
    assert penalty.values.tolist() == (penalty.linearize(state) @ state).tolist() == [2, -3]


def test_a_flat_mean_is_no_division_by_zero():
    members = np.array([[1.0, -1, 1], [-1, 1, -1]])
    assert np.allclose(pda.analyze(members, [0.0], 1e9, [0], grid=pda.Grid(3), regularization={}).members, members)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"regularization": {}}, "no field on a regular grid"),
        ({"grid": pda.Grid(3), "regularization": {"fields": ["stat"]}}, "Did you mean 'state'"),
        ({"grid": pda.Grid(3), "regularization": {"variance": 1.0, "floor": 0.1}}, "remove it, or variance"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(pda.InputError, match=message):
        pda.analyze(np.eye(3), [0.0], 1.0, [0], **settings)


def test_three_ranks_give_one_ranks_bits(tmp_path):
    experiment = {
        "model": {"name": "fire2d", "nx": 30},
        "ensemble": {"size": 7},
        "time": {"end": 10.0},
        "twin": {"every": 5.0, "error": 20.0, "variable": "temperature", "stride": 7},
        "filter": {"name": "enkf", "regularization": {"perturbed": True, "variance": 1e4}},
    }
    assert_same_bits({"penalty": experiment}, tmp_path)
