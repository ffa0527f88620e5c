"""`auto` on rings of gauges whose truth has an error that the model lacks."""

import numpy as np
import pandas as pd
import pytest

import pda

CELLS, CYCLES = 24, 120
GAUGES = np.arange(0, CELLS, 3)


class Ring:
    """Levels that relax, each by itself."""

    def __init__(self, placed=True):
        self.fields = [pda.Field("h", pda.Grid(CELLS, periodic=True)) if placed else pda.Field("h", size=CELLS)]

    def initial(self, rng):
        return 0.3 * rng.standard_normal(CELLS)

    def advance_batch(self, states, t0, t1, rngs):
        return 0.7 * states


def follow(kicks, model=None, spoil=0.0, more=None, **readings):
    """The result, and its analyses' errors (cycles, cells)."""
    truth = np.zeros_like(kicks)
    for cycle, kick in enumerate(kicks):
        truth[cycle] = 0.7 * truth[cycle - 1] + kick
    values = truth[:, GAUGES] + 0.1 * np.random.default_rng(0).standard_normal((len(kicks), len(GAUGES))) + spoil
    time, number = (each.ravel() for each in np.indices(values.shape))
    table = pd.DataFrame({"time": time + 1.0, "station": [f"G{k}" for k in number], "index": GAUGES[number]})
    readings |= {"file": table.assign(value=values.ravel()), "error": 0.1}
    tables = {"model": model or Ring(), "filter": {"name": "auto"}, "output": {"free_run": False}}
    result = pda.run_experiment({**tables, "observations": readings, **(more or {})})
    return result, result["analysis/h_mean"].reshape(truth.shape) - truth


def patches(seed, cycles):
    rng, smooth = np.random.default_rng(seed), pda.SmoothField(pda.Grid(CELLS, periodic=True), 4.0)
    return np.array([smooth.draw(rng) for _ in range(cycles)])


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("placed", [True, False])
def test_an_error_that_all_places_share_is_corrected_between_the_gauges(placed):
    """The truth varies by 1.4, and eight gauges tell it to 0.04. With no places, a value is corrected only as far as
    the members show it to be related to a reading.
    """
    kicks = np.random.default_rng(1).standard_normal((CYCLES, 1)).repeat(CELLS, axis=1)
    result, errors = follow(kicks, Ring(placed))
    assert rms(errors[60:, 1::3]) < (0.15 if placed else 0.75 * 1.4)
    assert result.summary["learnt"]["coherence"] > 0.8


def test_an_error_that_no_two_places_share_is_not_spread_between_them():
    result, errors = follow(np.random.default_rng(2).standard_normal((CYCLES, CELLS)), Ring(placed=False))
    assert rms(errors[60:, 1::3]) < 1.1 * 1.4
    assert result.summary["learnt"]["coherence"] < 0.3


def test_a_flood_at_neighbouring_gauges_is_believed_and_the_same_jump_at_one_is_not():
    kicks = 0.3 * patches(3, 75)
    flood, offset = kicks.copy(), np.zeros((75, len(GAUGES)))
    flood[60:, 5:14], offset[60:, 3] = flood[60:, 5:14] + 6, 15
    result, errors = follow(flood)
    assert result.summary["verdict"]["suspect_stations"] == [] and np.abs(errors[-3:, 9]).max() < 3  # of 20
    result, errors = follow(kicks, spoil=offset)
    assert result.summary["verdict"]["suspect_stations"] == ["G3"] and np.abs(errors[60:, 9]).max() < 1


def test_a_suspect_gauge_does_not_judge_the_forecast():
    """An eighth of the later readings miss any band, and persistence foretells those far better than the model."""
    offset = np.zeros((70, len(GAUGES)))
    offset[15:, 3] = 15
    more = {"forecast": {"leads": [1.0], "correct": False}}
    sound, faulty = (follow(0.5 * patches(4, 70), spoil=each, more=more)[0].summary for each in (0.0, offset))
    assert faulty["verdict"]["suspect_stations"] == ["G3"] and "suspect" in faulty["verdict"]["spread_reason"]
    assert faulty["leads"][0]["assimilated"]["coverage_90"] < sound["leads"][0]["assimilated"]["coverage_90"] - 0.07
    for pick in (lambda verdict: verdict, lambda verdict: verdict["leads"][0]):
        assert pick(faulty["verdict"])["coverage_90"] == pytest.approx(pick(sound["verdict"])["coverage_90"], abs=0.03)
    ratios = [each["verdict"]["leads"][0]["baselines"]["persistence"] for each in (sound, faulty)]
    assert ratios[1] == pytest.approx(ratios[0], rel=0.05)


def test_a_slow_drift_is_not_hidden_by_the_bias_that_it_gives_its_witnesses():
    drift = np.zeros((CYCLES, len(GAUGES)))
    drift[50:, 2] = 0.05 * np.arange(CYCLES - 50)
    result, errors = follow(0.5 * patches(4, CYCLES), spoil=drift)
    assert result.summary["verdict"]["suspect_stations"] == ["G2"] and rms(errors[-20:, 6]) < 0.5  # it is off by 3


def test_a_small_surprise_at_a_witness_does_not_bear_out_a_large_offset():
    spoil = np.zeros((50, len(GAUGES)))
    spoil[30:, 3], spoil[32:35, 4] = 100, 3
    result, errors = follow(0.3 * patches(5, 50), spoil=spoil)
    assert result.summary["verdict"]["suspect_stations"] == ["G3"] and np.abs(errors[30:, 9]).max() < 4


def test_spikes_that_happen_to_come_in_pairs_at_two_gauges_are_no_event():
    rng = np.random.default_rng(6)
    spoil = (rng.random((50, len(GAUGES))) < 0.1) * rng.choice([-20.0, 20.0], (50, len(GAUGES)))
    spoil[38:47], spoil[40:42, 3], spoil[43:45, 4] = 0, 20, 20
    assert np.abs(follow(0.3 * patches(6, 50), spoil=spoil)[1][40:47]).max() < 4


def test_spikes_at_most_of_a_few_gauges_at_once_are_left_out():
    spoil = np.zeros((40, len(GAUGES)))
    spoil[35, :7] = 27, 34, 16, -37, 20, -12, 45
    assert np.abs(follow(0.3 * patches(7, 40), spoil=spoil)[1][35:]).max() < 2
