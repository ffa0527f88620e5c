import numpy as np
import pytest
from scipy import stats

import pda
from pda.models.double_well import DoubleWell
from pda.parallel.streams import Streams

TIMES, VALUES = range(1, 7), [1.2, 1.3, -0.1, -0.6, -1.4, -1.2]


def test_the_optimal_filter_of_a_linear_drift_is_the_kalman_filter():
    times, values = [0.0, 0.5, 0.5, 1.7, 2.0], [0.7, 0.2, 0.5, np.nan, -0.4]
    found = pda.optimal_filter(times, values, 0.4, kappa=0.6, drift=lambda u: -u, points=301)
    mean, variance, total = 1.0, 0.1, 0.0
    for row, (span, value) in enumerate(zip(np.diff(times, prepend=0), values, strict=True)):
        mean, variance = mean * np.exp(-span), 0.18 + (variance - 0.18) * np.exp(-2 * span)
        if not np.isnan(value):
            total += stats.norm.logpdf(value, mean, np.sqrt(variance + 0.16))
            gain = variance / (variance + 0.16)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        assert (found.mean[row], found.spread[row]) == pytest.approx((mean, np.sqrt(variance)), abs=1e-3)
    assert found.log_likelihood == pytest.approx(total, abs=3e-3)


def test_with_no_readings_the_density_settles_to_boltzmanns():
    found = pda.optimal_filter([500.0], [np.nan], 1.0, kappa=1.0, points=301)
    exact = np.exp(2 * (2 * found.grid**2 - found.grid**4))
    assert found.density[0] == pytest.approx(exact / np.trapezoid(exact, found.grid), abs=1e-3)


def test_the_members_follow_the_fokker_planck_equation():
    model, streams = DoubleWell(kappa=1.0, step=0.004), Streams(1)
    start = model.initial_batch(streams.members("initial", slice(0, 20_000)))
    end = model.advance_batch(start, 0.0, 1.01, streams.members("advance", slice(0, 20_000)))
    exact = pda.optimal_filter([1.01], [np.nan], 1.0, kappa=1.0, points=301)
    assert (end.mean(), end.std()) == pytest.approx((exact.mean[0], exact.spread[0]), abs=0.015)


def test_the_papers_readings_give_the_known_means():
    found = pda.optimal_filter(TIMES, VALUES, 0.1**0.5)
    assert found.mean == pytest.approx([1.020, 1.043, 0.374, -0.787, -1.064, -1.021], abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"times": [2, 1]}, "in order"),
        ({"values": [1.0]}, "for each time"),
        ({"error": 0}, "above 0"),
        ({"error": 1e-6}, "finer than the grid"),
        ({"kappa": -1}, "kappa"),
        ({"values": [1.0, 1e4]}, "end of the grid"),
        ({"bounds": (0.5, 1.5)}, "end of the grid"),
        ({"drift": lambda u: u * np.nan}, "finite number"),
    ],
)
def test_a_mistake_gets_its_mend(changes, words):
    with pytest.raises(pda.InputError, match=words):
        pda.optimal_filter(**{"times": [1, 2], "values": [1.0, 1.0], "error": 0.3, "points": 101, **changes})
