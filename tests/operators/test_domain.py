import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pda.errors import InputError
from pda.operators import petsc_support
from pda.operators.domain import Domain, SolveError, choose_backend, cut
from pda.operators.transport import advect, diffuse


def dense(mass, west, south):
    index = np.arange(mass.size).reshape(mass.shape)
    matrix = np.diag(mass.ravel())
    for a, b, c in ((index[:, :-1], index[:, 1:], west[:, 1:]), (index[:-1], index[1:], south[1:])):
        for p, q, weight in zip(a.ravel(), b.ravel(), c.ravel(), strict=True):
            matrix[np.ix_([p, q], [p, q])] += weight * np.array([[1, -1], [-1, 1]])
    return matrix


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 3), st.integers(0, 1000))
def test_solve_equals_a_dense_solve(ny, nx, halo, seed):
    rng = np.random.default_rng(seed)
    domain = Domain((ny, nx), backend="embedded", halo=halo)
    mass, west, south, rhs = rng.uniform(0.1, 5, (4, *domain.padded_shape))
    out, inner = domain.zeros(), domain.inner
    domain.solve(mass, west, south, rhs, out, 1e-13)
    expected = np.linalg.solve(dense(mass[inner], west[inner], south[inner]), rhs[inner].ravel())
    np.testing.assert_allclose(out[inner].ravel(), expected, rtol=1e-9)


@pytest.mark.parametrize("spoilt", range(4))
def test_a_failed_solve_raises_and_leaves_no_trace(spoilt):
    domain = Domain((5, 6), backend="embedded")
    system = np.random.default_rng(0).uniform(0.1, 5, (4, *domain.padded_shape))
    before, after, bad = domain.zeros(), domain.zeros(), system.copy()
    domain.solve(*system, before)
    bad[spoilt, 3, 3] = np.nan
    with pytest.raises(SolveError, match="not finite"):
        domain.solve(*bad, after)
    domain.solve(*system, after)
    assert np.array_equal(before, after)


@pytest.mark.parametrize("as_array", [False, True])
def test_diffusion_keeps_the_sum_and_adds_2kt_to_the_variance(as_array):
    domain = Domain((61, 81), backend="embedded")
    field = domain.zeros()
    field[31, 41] = 1.0
    diffuse(domain, field, domain.pad(0.3) if as_array else 0.3, 2.0, (0.5, 1.0), tolerance=1e-13)
    values = field[domain.inner]
    assert values.sum() == pytest.approx(1, abs=1e-9)
    assert values.sum(0) @ (0.5 * np.arange(-40, 41)) ** 2 == pytest.approx(1.2, rel=1e-6)
    assert values.sum(1) @ np.arange(-30, 31) ** 2 == pytest.approx(1.2, rel=1e-6)


@pytest.mark.parametrize("as_array", [False, True])
def test_transport_moves_the_centre_with_the_wind(as_array):
    domain = Domain((41, 41), backend="embedded")
    field = domain.zeros()
    field[21, 21] = 1.0
    advect(domain, field, (domain.pad(1.5) if as_array else 1.5, -0.7), 3.0, (1.0, 0.5))
    values = field[domain.inner]
    assert values.min() >= 0
    assert values.sum(0) @ np.arange(-20, 21) == pytest.approx(4.5)
    assert values.sum(1) @ np.arange(-20, 21) * 0.5 == pytest.approx(-2.1)


@given(st.integers(24, 99), st.integers(24, 99), st.integers(1, 12))
def test_boxes_tile_the_grid(ny, nx, ranks):
    rows, columns = cut((ny, nx), ranks, 2)
    assert (len(rows) - 1) * (len(columns) - 1) == ranks
    assert (rows[0], rows[-1], columns[0], columns[-1]) == (0, ny, 0, nx)
    assert min(*np.diff(rows), *np.diff(columns)) >= 2


def test_without_petsc_auto_is_embedded_and_asking_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(petsc_support, "available", lambda: False)
    assert choose_backend("auto", 10**9, 1, 100) == "embedded"
    assert "make petsc" in petsc_support.status()
    for wanted, ranks in (("petsc", 1), ("auto", 2)):
        with pytest.raises(InputError, match="make petsc"):
            choose_backend(wanted, 100, ranks)


def test_impossible_layouts_are_refused():
    with pytest.raises(InputError, match="one rank"):
        choose_backend("embedded", 100, 2)
    with pytest.raises(InputError, match="cannot be cut"):
        cut((3, 3), 4, 2)
