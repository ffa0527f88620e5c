"""The LETKF's weights as matrices: for deep columns, and interpolated from a lattice."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pda
from pda.filters.base import Step
from pda.filters.kalman.parts import interpolated_update, local_update
from pda.filters.localization import Localization
from pda.filters.registry import build_filter
from pda.numerics import local_weights
from pda.numerics.column_products import add_changes, room_for_changes
from pda.parallel.matrix import indices
from pda.parallel.streams import Streams
from tests.localization.layered import BY_KIND, USUAL, Ocean, Sea
from tests.localization.test_depth import COLUMNS, letkf_by_value


@given(st.integers(2, 11), st.integers(0, 40), st.integers(1, 37), st.sampled_from(["levels", "columns", "any"]))
def test_each_domain_gets_its_own_product_wherever_its_values_lie(size, count, depth, order):
    rng = np.random.default_rng([size, count, depth])
    table = np.arange(count * depth).reshape((depth, count) if order == "levels" else (count, depth))
    table = table.T if order == "levels" else rng.permutation(table.size)[table] if order == "any" else table
    lists = [own[: rng.integers(depth + 1) if rng.random() < 0.1 else depth] for own in table]
    rows, changes = rng.normal(size=(size, count * depth)), room_for_changes(count, size)
    changes[:, :size, :size] = rng.normal(size=(count, size, size))
    taken, expected = np.flatnonzero(rng.random(count) < 0.95), rows.copy()
    for domain in taken:
        expected[:, lists[domain]] += changes[domain, :size, :size] @ (rows - rows[0])[:, lists[domain]]
    values, edges = np.concatenate([np.empty(0, int), *lists]), np.cumsum([0, *map(len, lists)])
    add_changes(rows, changes, taken, values, edges)
    np.testing.assert_allclose(rows, expected, atol=1e-12)


@pytest.mark.parametrize("shape", ["grid", "floor", "levels", "columns", "two grids"])
@pytest.mark.parametrize(("size", "error"), [(9, 0.3), (2, 1.0), (14, 0.005), (9, 1e-5)])
def test_deep_columns_get_the_etkf_of_each_value(shape, size, error, monkeypatch):
    calls, find = [], local_weights.find_changes
    monkeypatch.setattr(local_weights, "find_changes", lambda *given: calls.append(1) or find(*given))
    sea = Ocean(shape, size, error=error)
    tapers, found = sea.tapers(COLUMNS), sea.analysed("letkf", COLUMNS)
    picked = slice(None, None, 23)
    some = np.zeros_like(tapers)
    some[picked] = tapers[picked]
    np.testing.assert_allclose(found[:, picked], letkf_by_value(sea, some)[:, picked], atol=1e-9 / min(error, 1))
    still = (sea.members == sea.members[0]).all(axis=0) | ~(tapers > 0).any(axis=1)
    assert calls and np.array_equal(found[:, still], sea.members[:, still])


@pytest.mark.parametrize("shape", ["floor", "levels", "columns", "two grids"])
def test_deep_columns_are_one_domain_with_the_right_tapers(shape):
    sea, settings = Ocean(shape), {**COLUMNS, "kinds": {"S": {"fields": ["T"]}}}
    near, expected = Localization(**settings).neighbourhood(sea.layout, sea.batch()), sea.tapers(settings)
    for columns in sea.ensemble().places.of_rank(0):
        np.testing.assert_allclose(near.tapers(columns).toarray(), expected[columns], atol=1e-12)
        assert all(len(domain.values) > 1 or shape == "floor" for domain in near.domains(indices(columns)))


@pytest.mark.parametrize("lightest", [0.0, 0.1])
@pytest.mark.parametrize("spacing", [None, 0.5])
def test_weighted_members_in_deep_columns_and_on_the_lattice(lightest, spacing):
    sea, weights = Ocean(), np.linspace(lightest, 1, 9)
    found = sea.analysed("letkf", COLUMNS, weights=weights / weights.sum(), weight_spacing=spacing)
    tapers, on_nodes = sea.tapers(COLUMNS), (sea.layout.positions() % 2 == 0).all(axis=1)
    for column in np.flatnonzero(tapers.any(axis=1) & on_nodes)[::211]:
        near = tapers[column] > 0
        errors = sea.error / np.sqrt(tapers[column, near])
        expected = pda.analyze(sea.members, sea.values[near], errors, sea.picked[near], weights=weights).members
        np.testing.assert_allclose(found[:, column], expected[:, column], atol=1e-8)


@pytest.mark.parametrize("spacing", [None, 0.5])
@pytest.mark.parametrize("agreed", [False, True])
@pytest.mark.parametrize("settings", [COLUMNS, {**COLUMNS, "kinds": {"S": {"fields": ["T"], "half_width": 6.0}}}])
def test_deep_columns_are_inflated_by_their_matrix_where_readings_reach(settings, agreed, spacing, monkeypatch):
    calls, inflate = [], local_update._inflate
    monkeypatch.setattr(local_update, "_inflate", lambda *given: calls.append(1) or inflate(*given))
    sea, weights = Ocean("floor"), np.linspace(0.1, 1, 9) / 4.95
    if agreed:  # those readings then move nothing, and still reach
        sea.members[:, sea.picked[sea.places[:, 0] > 3]] = 0.1
    plain, found = (
        sea.analysed("letkf", settings, weights=weights, weight_spacing=spacing, inflation=i) for i in (1, 1.2)
    )
    reached = sea.tapers(settings).any(axis=1)
    np.testing.assert_allclose(found, plain + 0.2 * reached * (plain - weights @ plain), atol=1e-12)
    assert calls and np.array_equal(found[:, ::17], sea.members[:, ::17])


def test_deep_columns_are_inflated_where_any_batch_reaches():
    sea, step = Ocean(), Step(Streams(1), None)
    batches, ensembles = [sea.batch(sea.places[:, 0] > 4), sea.batch(sea.places[:, 0] <= 4)], []
    for inflation in (1, 1.2):
        ensembles.append(sea.ensemble())
        build_filter({"name": "letkf", "localization": COLUMNS, "inflation": inflation}).assimilate(
            ensembles[-1], batches, step
        )
    (plain, found), reached = (each.local for each in ensembles), sea.tapers(COLUMNS).any(axis=1)
    np.testing.assert_allclose(found, plain + 0.2 * reached * (plain - plain.mean(axis=0)), atol=1e-12)


def test_weights_between_two_nodes_are_the_mean_of_theirs():
    rng = np.random.default_rng(0)
    members = np.repeat(rng.normal(size=(7, 1)), 40, axis=1)  # the same at every place, but for those that are read
    members[:, (read := np.arange(3, 40, 4))] = rng.normal(size=(7, 10))
    given = {"filter": "letkf", "grid": pda.Grid(40, periodic=True), "localization": {"half_width": 8.0}}
    exact, found = (
        pda.analyze(members, np.ones(10), 0.5, read, **given, weight_spacing=s).members for s in (None, 0.5)
    )
    nodes = exact[:, ::4]
    np.testing.assert_allclose(found[:, ::4], nodes, atol=1e-10)
    np.testing.assert_allclose(found[:, 2::4], (nodes + np.roll(nodes, -1, axis=1)) / 2, atol=1e-10)


@pytest.mark.parametrize(
    ("sea", "settings"),
    [(Sea("terrain"), USUAL), (Sea("points"), BY_KIND), (Sea(), COLUMNS), (Ocean("floor"), COLUMNS)],
)
def test_interpolation_is_of_second_order_and_its_bits_do_not_depend_on_what_is_kept(sea, settings, monkeypatch):
    exact = sea.analysed("letkf", settings)
    coarse, fine = (sea.analysed("letkf", settings, weight_spacing=spacing) for spacing in (0.29, 0.071))
    errors = [np.sqrt(np.mean(np.square(each - exact))) for each in (sea.members, coarse, fine)]
    assert errors[2] < errors[1] / 8 < errors[0] / 80
    assert np.array_equal(coarse[:, ::17], sea.members[:, ::17])
    monkeypatch.setattr(interpolated_update, "KEPT_VALUES", 0)
    assert np.array_equal(sea.analysed("letkf", settings, weight_spacing=0.29), coarse)


def test_interpolation_on_a_sphere_holds_at_the_pole_and_across_the_date_line():
    rng = np.random.default_rng(0)
    places = np.vstack([rng.uniform([-180, 70], [180, 90], (300, 2)), [[0, 90], [180, 75], [-180, 76]]])
    members, given = rng.normal(size=(8, 303)), {"filter": "letkf", "grid": pda.Points(places, spherical=True)}
    exact, found = (
        pda.analyze(members, np.ones(303), 1.0, **given, localization={"half_width": 8e5}, weight_spacing=spacing)
        for spacing in (None, 0.1)
    )
    assert np.abs(found.members - exact.members).max() < 0.01 * np.abs(exact.members - members).max()


def test_a_network_has_no_lattice():
    river = pda.Network([[0, 1], [1, 2]], [1.0, 1.0])
    with pytest.raises(pda.InputError, match="weight_spacing.*network"):
        pda.analyze(
            np.eye(3), [1.0], 1.0, [0], filter="letkf", grid=river, localization={"half_width": 1}, weight_spacing=0.5
        )


@pytest.mark.parametrize(
    "keys",
    [
        {"static": {"length": 3.0, "weight": 0.5}},
        {"learn": ["localization", "errors"], "localization": None},
        {"relaxation": 0.5, "rotate": True, "inflation": "adaptive"},
    ],
)
def test_interpolation_acts_beside_the_other_keys(keys):
    rng, given = np.random.default_rng(0), {"filter": "letkf", "grid": pda.Grid(12, 9), "localization": COLUMNS, **keys}
    members = rng.normal(size=(10, 1)) + rng.normal(size=(10, 108))
    exact, found = (
        pda.analyze(members, np.ones(27), 0.5, np.arange(0, 108, 4), **given, weight_spacing=spacing).members
        for spacing in (None, 0.11)
    )
    assert 0 < np.abs(found - exact).max() < 0.03 * np.abs(exact - members).max()
