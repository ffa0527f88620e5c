"""The Lorenz and Kuramoto–Sivashinsky models, against SciPy's integrator and their own known laws."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import pda
from pda.models.kuramoto_sivashinsky import KuramotoSivashinsky, _with_numpy
from pda.models.lorenz63 import Lorenz63
from pda.models.lorenz96 import Lorenz96
from pda.parallel.streams import Streams

MODELS = [Lorenz63, Lorenz96, KuramotoSivashinsky]


def rngs(members, purpose="advance"):
    return Streams(1).members(purpose, np.asarray(members))


def start(model, count=1):
    return model.initial_batch(rngs(range(count), "initial"))


def kuramoto_sivashinsky(u):
    k = np.arange(65) / 16
    return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))


SLOPES = {
    Lorenz63: lambda v: [10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]],
    Lorenz96: lambda x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8,
    KuramotoSivashinsky: kuramoto_sivashinsky,
}


@pytest.mark.parametrize(
    ("kind", "step", "end"), [(Lorenz63, 0.005, 0.3137), (Lorenz96, 0.02, 0.4137), (KuramotoSivashinsky, 0.02, 1.0137)]
)
def test_any_end_is_reached_to_fourth_order(kind, step, end):
    state = start(kind(initial_spread=0))
    exact = solve_ivp(lambda _, x: SLOPES[kind](x), (0, end), state[0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (
        np.abs(kind(step=h).advance_batch(state.copy(), 0, end, None) - exact).max() for h in (step, step / 2)
    )
    assert fine < 1e-4
    assert coarse / fine > 10


@pytest.mark.parametrize("kind", [*MODELS, partial(KuramotoSivashinsky, size=150)])
@given(st.integers(0, 8), st.integers(1, 9), st.floats(0.001, 0.6))
def test_a_member_does_not_depend_on_its_batch(kind, first, count, end):
    model, some = kind(noise=0.1), np.arange(first, first + count)
    states = np.sin(np.arange(17 * model.size)).reshape(17, -1)
    part = model.advance_batch(states[some], 0, end, rngs(some))
    assert np.array_equal(part, model.advance_batch(states, 0, end, rngs(range(17)))[some])


@pytest.mark.parametrize("size", [8, 64, 128])
def test_the_compiled_steps_are_numpy_s(size):
    states, length = np.random.default_rng(0).standard_normal((37, size)), size * 0.7
    found = KuramotoSivashinsky(size=size, length=length).integrate(states, 0.25, 3)
    np.testing.assert_allclose(found, _with_numpy(states, length, 1.0, 0.25, 3), atol=1e-12)


def test_rounding_in_the_times_changes_no_step():
    model = Lorenz96()
    early, late = (model.advance_batch(start(model), t, t + 0.15, None) for t in (0, 1234.55))
    assert np.array_equal(early, late)


def test_lorenz96_has_its_published_climate():
    states = start(Lorenz96(size=4000, initial_spread=0))
    assert (states.mean(), states.std()) == pytest.approx((2.34, 3.64), abs=0.15)


def test_small_waves_grow_at_their_linear_rate_and_the_mean_is_kept():
    model = KuramotoSivashinsky(viscosity=1.5)
    wave, k = 1e-9 * np.cos(2 * np.pi * 11 * np.arange(128) / 128)[None], 11 / 16
    expected = wave * np.exp(7 * (k**2 - 1.5 * k**4))
    np.testing.assert_allclose(model.advance_batch(wave, 0, 7, None), expected, atol=1e-16)
    state = start(model) + 0.3
    assert model.advance_batch(state.copy(), 0, 50, None).mean() == pytest.approx(state.mean(), abs=1e-12)


@pytest.mark.parametrize(("noise_at", "variance"), [("end", 0.5), ("step", (1 - np.exp(-1)) / 2)])
def test_noise_is_a_rate(noise_at, variance):
    model = Lorenz96(size=20000, forcing=0, step=0.01, noise=1e-3, noise_at=noise_at)  # near 0, x' = −x
    assert model.advance_batch(np.zeros((1, 20000)), 0, 0.5, rngs([0])).var() == pytest.approx(1e-6 * variance, 0.04)


def test_the_start_has_its_mean_and_spread_whatever_the_constants():
    states = start(Lorenz63(initial_mean=[1, 2, 3], initial_spread=0.5), 4000)
    np.testing.assert_allclose([states.mean(axis=0), states.std(axis=0)], [[1, 2, 3], [0.5] * 3], atol=0.03)
    assert np.array_equal(start(Lorenz96(forcing=6)), start(Lorenz96()))
    assert np.array_equal(start(KuramotoSivashinsky(viscosity=1.2)), start(KuramotoSivashinsky()))


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [
        (Lorenz96, "size", 3),
        (Lorenz96, "initial_mean", [1, 2]),
        (Lorenz96, "initial_mean", "wave"),
        (Lorenz63, "initial_mean", [1, [2], 3]),
        (Lorenz63, "noise_at", "end"),
        (Lorenz63, "step", 0),
        (KuramotoSivashinsky, "size", 16),
    ],
)
def test_mistakes_name_their_key(kind, key, value):
    with pytest.raises(pda.InputError) as caught:
        kind(**{key: value})
    assert caught.value.key == f"model.{key}"


def test_an_endless_advance_is_refused():
    with pytest.raises(pda.InputError, match="unit of the readings' times"):
        Lorenz63().advance_batch(np.ones((1, 3)), 0, 1.7e9, None)
