import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pda
from pda.observations.operators import stencil
from pda.state.fields import Layout


@given(st.floats(1.0, 9.0), st.floats(-1.0, 0.5))
def test_interpolation_is_exact_for_a_bilinear_field(x, y):
    grid = pda.Grid(5, 4, dx=2.0, dy=0.5, x0=1.0, y0=-1.0)
    across, up = np.meshgrid(*grid.axes)
    cells, weights = stencil(pda.Field("f", grid), np.array([[x, y]]))
    found = ((3 + across - 2 * up + across * up).ravel()[cells] * weights).sum()
    assert found == pytest.approx(3 + x - 2 * y + x * y, abs=1e-7)


def test_the_domain_ends_half_a_cell_out_unless_it_wraps():
    places = np.array([[-0.5], [-0.51], [3.5], [3.75]])
    assert stencil(pda.Field("f", pda.Grid(4)), places)[1].sum(axis=1).tolist() == [1, 0, 1, 0]
    cells, weights = stencil(pda.Field("f", pda.Grid(4, periodic=True)), places)
    assert (np.arange(4.0)[cells] * weights).sum(axis=1) == pytest.approx([1.5, 1.53, 1.5, 0.75])


def test_masked_cells_get_no_weight():
    field = pda.Field("f", pda.Grid(3), mask=np.array([True, False, False]))
    assert stencil(field, np.array([[0.6], [1.5]]))[1].tolist() == [[1, 0], [0, 0]]


def test_the_nearest_point_on_a_sphere_is_found_across_the_date_line():
    points = pda.Points(np.array([[179.9, 0], [178, 0], [-178, 0], [179.9, 2]]), spherical=True)
    cells, weights = stencil(pda.Field("f", points), np.array([[-179.9, 0.1], [0.0, 0.0]]))
    assert cells[0, 0] == 0 and weights[:, 0].tolist() == [1, 0]


def test_a_part_knows_its_place_in_the_whole():
    field = pda.Field("f", pda.Grid(4, 3, dx=10.0), part=(slice(1, 3), slice(2, None)))
    assert field.to_whole(np.arange(4)).tolist() == [6, 7, 10, 11]
    assert field.to_local(np.array([5, 6, 11])).tolist() == [-1, 0, 3]
    layout = Layout([field, pda.Field("rate")])
    np.testing.assert_array_equal(layout.positions(slice(2, 5)), [[20, 20], [30, 20], [np.nan, np.nan]])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("length", [2.0, 7.0])
def test_a_smooth_field_has_the_gaussian_correlation(periodic, length):
    smooth = pda.SmoothField(pda.Grid(200, dx=0.5, periodic=periodic), length)
    root = smooth.apply(np.eye(smooth.noise_shape[0]))
    distance = 0.5 * np.minimum(np.arange(200), 200 - np.arange(200) if periodic else np.inf)
    np.testing.assert_allclose((root @ root.T)[0], np.exp(-(distance**2) / (2 * length**2)), atol=1e-4)


def test_a_part_of_a_smooth_field_has_the_bits_of_the_whole_and_the_adjoint_is_one():
    grid, part = pda.Grid(30, 20), (slice(5, 12), slice(10, 30))
    smooth = pda.SmoothField(grid, (4.0, 2.0))
    whole = smooth.draw(np.random.default_rng(0))
    assert np.array_equal(pda.SmoothField(grid, (4.0, 2.0), part).draw(np.random.default_rng(0)), whole[part])
    noise = np.random.default_rng(1).standard_normal(smooth.noise_shape)
    assert np.vdot(smooth.apply(noise), whole) == pytest.approx(np.vdot(noise, smooth.adjoint(whole)))
