"""Priors from ranges, truncated normals and files, and parameters that reach a batched model as arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pda
from pda.models.chaotic import Chaotic
from pda.state.anamorphosis import Anamorphosis


class Keeps:
    fields, tunable, batched_parameters = [pda.Field("c", pda.Grid(6, 4))], ("a", "k"), True
    a = k = 0.5

    def __init__(self):
        self.shapes = []

    def initial_batch(self, rngs):
        return np.zeros((len(rngs), 24))

    def advance_batch(self, states, t0, t1, rngs):
        self.shapes.append((np.shape(self.a), np.shape(self.k)))
        return states


def drawn(members=1000, model=None, **parameters):
    tables = {"model": model or Keeps(), "parameters": parameters, "ensemble": {"size": members}, "time": {"end": 1.0}}
    return pda.run_experiment(tables).members[:, 24:]


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ({"lower": -2.0, "upper": 5.0}, stats.uniform(-2, 7)),
        ({"lower": -2.0, "upper": 5.0, "drift": 9.0}, stats.uniform(-2, 7)),
        ({"lower": 30, "upper": 1000, "log": True}, stats.loguniform(30, 1000)),
        ({"spread": 0.5, "lower": 0.0, "upper": 0.8}, stats.truncnorm(-1, 0.6, 0.5, 0.5)),
        ({"spread": 0.25, "lower": 1.0}, stats.truncnorm(2, np.inf, 0.5, 0.25)),
        ({"spread": 0.3, "log": True, "lower": 0.0}, stats.lognorm(0.3, scale=0.5)),
    ],
)
def test_the_members_follow_the_stated_law_and_none_is_on_a_bound(prior, law):
    values = drawn(a=prior)[:, 0]
    assert stats.kstest(values, law.cdf).pvalue > 0.01
    assert law.support()[0] < values.min() and values.max() < law.support()[1]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(0.1, 0.9), st.floats(1e-3, 10), st.booleans(), st.booleans(), st.sampled_from([1.0, np.inf]))
def test_the_transform_rises_stays_inside_and_can_be_undone(middle, scale, log, uniform, upper):
    centre, uniform = np.log(middle) if log else middle, uniform and upper < np.inf
    transform = Anamorphosis(*(np.array([each]) for each in (centre, scale, 0.05, upper, log, uniform)))
    stored = centre + scale * np.array([-1e6, -50, -4, -1, 0, 2, 4, 50])[:, None]
    values = transform.decode(stored)
    assert (np.diff(values[:, 0]) >= 0).all() and values.min() > 0.05 and values.max() < upper
    assert_allclose(transform.encode(values[2:-1]), stored[2:-1], atol=1e-6 * scale)


def test_equal_bounds_fix_a_normal_prior():
    priors = {"a": {"spread": 1.0, "lower": 0.7, "upper": 0.7, "drift": 1.0}}
    assert set(drawn(5, **priors, k={"lower": 0.0, "upper": 1.0, "drift": 1.0})[:, 0]) == {0.7}


def test_a_field_has_a_length_for_each_axis():
    field = drawn(k={"spread": 1.0, "length": [4.0, 0.7]}).reshape(-1, 4, 6)
    along, across = (np.corrcoef(field[:, 0, 0], other)[0, 1] for other in (field[:, 0, 1], field[:, 1, 0]))
    assert_allclose([along, across], np.exp(-0.5 / np.array([4.0, 0.7]) ** 2), atol=0.08)


def test_each_member_has_its_realization_of_a_file(tmp_path):
    np.save(tmp_path / "k.npy", fields := np.random.default_rng(0).uniform(1, 9, (5, 4, 6)))
    (tmp_path / "a.csv").write_text("run;A\n1;0,1\n2;0,7\n3;0,4\n4;0,9\n")
    members = drawn(4, a={"file": tmp_path / "a.csv", "upper": 1.0}, k={"file": tmp_path / "k.npy", "log": True})
    assert_allclose(members, np.column_stack([[0.1, 0.7, 0.4, 0.9], fields[:4].reshape(4, 24)]))
    with pytest.raises(pda.InputError, match="parameters.a.file: it has 4 realizations for 6 members"):
        drawn(6, a={"file": tmp_path / "a.csv"})
    with pytest.raises(pda.InputError, match="realization 4: the value 0.9 is outside the bounds"):
        drawn(4, a={"file": tmp_path / "a.csv", "upper": 0.8})


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"lower": 3.0, "upper": 1.0}, r"lower \(3\) must be below upper \(1\); swap them"),
        ({"lower": 0.0, "upper": 1.0, "log": True}, "includes 0, which has no logarithm"),
        ({"lower": 0.0}, "needs a spread, or both lower and upper"),
        ({"lower": 0.0, "upper": 1.0, "mean": 0.3}, "has no mean to set"),
        ({"lower": 7.0, "spread": 0.1}, "own value lies far outside the bounds"),
        ({"spread": 1.0, "file": "a.npy"}, "takes no mean and no spread"),
    ],
)
def test_a_mistake_is_named(prior, message):
    with pytest.raises(pda.InputError, match=f"parameters.a: .*{message}"):
        drawn(4, a=prior)


def test_a_model_that_asks_for_arrays_gets_all_members_in_one_call_and_any_other_gets_numbers():
    model, plain = Keeps(), Keeps()
    plain.batched_parameters = False
    for each in (model, plain):
        drawn(3, each, a={"spread": 1.0}, k={"spread": 1.0, "length": 1.0})
    assert model.shapes == [((3,), (3, 4, 6))] and plain.shapes == [((), (4, 6))] * 3
    assert model.a == 0.5


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("lorenz63", "rho noise"),
        ("lorenz96", "forcing"),
        ("kuramoto_sivashinsky", "viscosity"),
        ("double_well", "kappa"),
    ],
)
def test_a_built_in_model_gives_the_same_bits_with_arrays_as_with_numbers(monkeypatch, model, names):
    priors = {name: {"mean": 1.0, "spread": 0.1, "drift": 0.01} for name in names.split()}
    tables = {"model": {"name": model}, "parameters": priors, "ensemble": {"size": 4}, "time": {"end": 1.0}}
    batched = pda.run_experiment(tables).members
    monkeypatch.setattr(Chaotic, "batched_parameters", False)
    assert_array_equal(batched, pda.run_experiment(tables).members)
