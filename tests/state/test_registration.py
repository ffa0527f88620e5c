import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from pda import Grid, InputError, SmoothField, Warp, morph, register

GRID = Grid(97, 81, dx=2.0, dy=3.0, x0=-10.0, y0=5.0)


def ring(grid, x, y, radius=40.0, lobes=0.0):
    east, north = np.meshgrid(grid.axes[0] - x, grid.axes[1] - y)
    edge = radius * (1 + lobes * np.sin(3 * np.arctan2(north, east)))
    return 300 + 800 * np.exp(-(((np.hypot(east, north) - edge) / 7) ** 2))


def smooth_warp(grid, seed, size=6.0, length=90.0):
    rng, field = np.random.default_rng(seed), SmoothField(grid, length)
    return Warp(grid, size * np.array([field.draw(rng) for _ in range(grid.ndim)]))


def test_warping_is_bilinear_interpolation_at_displaced_points():
    warp, image = smooth_warp(GRID, 0), SmoothField(GRID, 20.0).draw(np.random.default_rng(1))
    rows, columns = np.indices(GRID.shape) + warp.displacement[::-1] / [[[3.0]], [[2.0]]]
    assert np.allclose(warp.apply(image), map_coordinates(image, [rows, columns], order=1, mode="nearest"))


def test_a_feature_on_the_rim_leaves_no_streak():
    moved = Warp(GRID, np.array([[[-100.0]], [[0.0]]])).apply(ring(GRID, 0, 120))
    assert moved[:, :45].max() < 301 and moved.max() > 1000


def test_there_and_back_loses_only_what_interpolation_must():
    errors = []
    for count in (65, 129):
        grid = Grid(count, count, dx=256 / (count - 1))
        warp, image = smooth_warp(grid, 2), ring(grid, 128, 128)
        errors.append(np.abs(warp.apply_inverse(warp.apply(image)) - image).max())
        curvature = 2 * 800 / 7**2
        assert errors[-1] < 2 * (2 * grid.dx**2 / 8 * curvature)
    assert errors[0] / errors[1] > 3


@given(st.integers(0, 999), st.integers(1, 12), st.integers(1, 12), st.floats(0, 30))
def test_any_warp_unfolds_into_one_with_an_exact_inverse(seed, ny, nx, size):
    grid, rng = Grid(nx + 1, ny + 1), np.random.default_rng(seed)
    warp = Warp(grid, size * rng.standard_normal((2, *rng.integers(1, 7, 2)))).unfolded()
    assert warp.least_jacobian > 0
    assert np.abs(warp.after_inverse_of(warp).displacement).max() < 1e-6


def test_a_map_that_increases_along_both_axes_may_still_fold():
    y, x = np.indices((9, 9), dtype=float)
    warp = Warp(Grid(9, 9), np.array([2 * y, 2 * x]))
    assert warp.least_jacobian == pytest.approx(-3)
    with pytest.raises(InputError, match="folds"):
        warp.inverse()


def test_the_inverse_of_a_stretch_is_a_squeeze():
    grid = Grid(41, dx=0.5)
    assert np.allclose(Warp(grid, [[0.0, 20.0]]).inverse().displacement[0], -grid.axes[0] / 2)


@pytest.mark.parametrize("seed", range(4))
def test_a_known_warp_of_a_ring_is_recovered_to_under_a_cell(seed):
    template, true = ring(GRID, 85, 125, lobes=0.15), smooth_warp(GRID, seed)
    image = true.apply(template)
    error = (register(image, template, GRID).displacement - true.displacement) / [[[2.0]], [[3.0]]]
    assert np.hypot(*error)[image > 500].mean() < 1


def test_features_that_do_not_overlap_are_joined():
    image, template = ring(GRID, 140, 60, radius=30), ring(GRID, 45, 180, radius=42, lobes=0.1)
    warp = register(image, template, GRID)
    assert np.abs(warp.apply(template) - image).mean() < 0.1 * np.abs(template - image).mean()


def test_a_start_finds_a_turn_that_a_fresh_guess_cannot():
    grid = Grid(81, 81, dx=2.0)
    template = ring(grid, 80, 80, radius=45, lobes=0.4)
    x, y = np.meshgrid(*(axis - 80 for axis in grid.axes))
    c, s = np.cos(1.0), np.sin(1.0)
    turn = Warp(grid, np.array([c * x - s * y - x, s * x + c * y - y]))
    image = turn.apply(template)
    cold, warm = (register(image, template, grid, start=start) for start in (None, turn))
    errors = [np.hypot(*(each.displacement - turn.displacement))[image > 500].mean() for each in (cold, warm)]
    assert errors[1] < 5 < 20 < errors[0]


def test_a_line_is_registered():
    grid = Grid(101, dx=0.01)
    image, template = (np.exp(-(((grid.axes[0] - centre) / 0.04) ** 2)) for centre in (0.7, 0.25))
    assert register(image, template, grid).displacement[0, 66:75] == pytest.approx(-0.45, abs=0.003)


@given(st.integers(0, 999), st.one_of(st.tuples(st.integers(1, 60)), st.tuples(st.integers(1, 40), st.integers(1, 40))))
def test_noise_of_any_shape_gives_a_one_to_one_map(seed, shape):
    image, template = np.random.default_rng(seed).standard_normal((2, *shape))
    warp = register(image, template)
    assert warp.least_jacobian > 0
    assert np.isfinite(warp.apply_inverse(image)).all() and warp.displacement.shape == (len(shape), *shape)


def test_equal_images_need_no_warp():
    for image in (ring(GRID, 85, 125), np.full(GRID.shape, 7.0)):
        assert np.abs(register(image, image, GRID).displacement).max() < 1e-6


def test_an_intermediate_state_is_one_feature_part_of_the_way():
    template, image = ring(GRID, 50, 100, radius=30), ring(GRID, 120, 160, radius=30)
    warp = register(image, template, GRID)
    for fraction in (0, 0.5, 1):
        expected = ring(GRID, 50 + 70 * fraction, 100 + 60 * fraction, radius=30)
        assert np.abs(morph(image, template, warp, fraction) - expected).max() < 80


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: register(np.ones((4, 5)), np.ones((5, 4))), "one shape"),
        (lambda: register([1, np.nan], [1, 2]), "finite"),
        (lambda: register([1, 2], [1, 2], GRID), "the grid has"),
        (lambda: register([1, 2], [1, 2], strain_weight=0), "strain_weight > 0"),
        (lambda: Warp(GRID, np.zeros((3, 3))), "nodes of shape"),
        (lambda: smooth_warp(GRID, 0).apply(np.ones(5)), "not on the warp's grid"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
