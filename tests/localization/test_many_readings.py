"""The LETKF with many readings in reach, where a part of each sum is in single precision, against the textbook."""

import numpy as np
import pytest

import pda
from pda.numerics import local_transform, local_weights, many_readings
from pda.numerics.many_readings import MANY
from tests.localization.layered import Ocean, Sea, gaspari_cohn
from tests.localization.test_depth import letkf_by_value

COUNT, HALF_WIDTH = 900, 8.0


class Scattered:
    """32 places among readings that lie anywhere. The members vary smoothly, so that S is nearly singular."""

    def __init__(self, size=23, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.places, self.sites = rng.uniform(-2, 2, (32, 2)), rng.uniform(-15, 15, (COUNT, 2))
        waves = np.cos(rng.normal(0, 0.1, (30, 2)) @ self.sites.T + rng.uniform(0, 7, (30, 1)))
        truth, *predicted = rng.normal(0, 15**-0.5, (size + 1, 30)) @ waves
        self.members, self.predicted, self.truth = rng.normal(size=(size, 32)), np.array(predicted), truth

    def both(self, errors, shift=0.0, weights=None):
        """pda's analysis of the places, and the ETKF's with each one's tapered errors."""
        errors = np.broadcast_to(errors, COUNT)
        values, states = self.rng.normal(self.truth, errors) + shift, np.hstack([self.members, self.predicted])
        grid, read = pda.Points(np.vstack([self.places, self.sites])), 32 + np.arange(COUNT)
        local = {"filter": "letkf", "grid": grid, "localization": {"half_width": HALF_WIDTH}}
        found = pda.analyze(states, values, errors, read, weights=weights, **local).members[:, :32]
        expected = np.empty_like(found)
        for column, place in enumerate(self.places):
            taper = gaspari_cohn(np.linalg.norm(self.sites - place, axis=1) / HALF_WIDTH)
            near = taper > 0
            given = values[near], errors[near] / np.sqrt(taper[near]), read[near]
            expected[:, column] = pda.analyze(states, *given, weights=weights).members[:, column]
        return found, expected


def off(found, expected, members):
    """As a share of the spread, which is 1, or of the increment."""
    return np.abs(found - expected).max() / max(np.abs(expected - members).max() / 3, 1)


ERRORS = {
    "vague": lambda rng: 3.0,
    "usual": lambda rng: 1.0,
    "exact": lambda rng: 0.02,
    "unequal": lambda rng: 10 ** rng.uniform(-1.5, 1, COUNT),
    "a few exact": lambda rng: np.where(rng.random(COUNT) < 0.01, 0.003, 1.0),
}


@pytest.mark.parametrize("size", [20, 23, 41])
@pytest.mark.parametrize("errors", ERRORS)
def test_scattered_readings_of_any_errors(errors, size):
    case = Scattered(size)
    assert off(*case.both(ERRORS[errors](case.rng)), case.members) < 1e-7


def test_single_precision_is_used_and_only_with_many_readings(monkeypatch):
    assert off(*(case := Scattered()).both(0.5), case.members) > 1e-10
    monkeypatch.setattr(many_readings, "MANY", COUNT + 1)
    assert off(*case.both(0.5), case.members) < 1e-11


@pytest.mark.parametrize("shift", [30.0, 1e4 * (np.arange(COUNT) % 100 == 0)])
def test_readings_far_from_the_members(shift):
    assert off(*(case := Scattered()).both(0.5, shift), case.members) < 1e-7


def test_a_reading_out_of_all_scale_does_not_reach_other_places_through_rounding(monkeypatch):
    """At such a misfit the anomalies keep 2 digits, so the ETKF is no yardstick; the sums in double precision are."""

    def analysed():
        (case := Scattered()).sites[0] = 2 * HALF_WIDTH, 0  # it reaches about half of the places
        return case.both(0.5, 1e14 * (np.arange(COUNT) == 0))[0]

    found = analysed()
    monkeypatch.setattr(many_readings, "MANY", COUNT + 1)
    np.testing.assert_allclose(found, analysed(), rtol=1e-7, atol=1e-7)  # of the increment, and of the spread


def test_a_reading_that_single_precision_cannot_hold_and_on_which_all_agree():
    (case := Scattered()).predicted[:, ::50] = 1.0
    found = case.both(0.5, 1e60 * (np.arange(COUNT) % 50 == 0))[0]
    case.rng = Scattered().rng
    np.testing.assert_allclose(found, case.both(0.5)[1], atol=1e-7)


def test_weighted_members():
    assert off(*(case := Scattered()).both(0.5, weights=np.linspace(0.1, 1, 23)), case.members) < 1e-7


@pytest.mark.parametrize(
    ("kind", "changes", "settings"),
    [
        (Ocean, {"shape": "floor"}, {"half_width": 5.0}),
        (Sea, {"shape": "terrain"}, {"half_width": 9.0, "vertical": 30.0}),
        (Sea, {"depths": (1.0, 9.0), "read": ("T",)}, {"half_width": 9.0, "vertical": 9.0}),
    ],
)
def test_deep_columns_levels_and_strata(kind, changes, settings, monkeypatch):
    rooms = []
    for module in (local_transform, local_weights):
        monkeypatch.setattr(
            module, "room_for_many", lambda *given: rooms.append(many_readings.room_for_many(*given)) or rooms[-1]
        )
    sea = kind(size=20, count=3 * MANY, error=1.0, **changes)
    tapers, found, picked = sea.tapers(settings), sea.analysed("letkf", settings), slice(None, None, 97)
    some = np.zeros_like(tapers)
    some[picked] = tapers[picked]
    np.testing.assert_allclose(found[:, picked], letkf_by_value(sea, some)[:, picked], rtol=0, atol=1e-7)
    still = (sea.members == sea.members[0]).all(axis=0) | ~(tapers > 0).any(axis=1)
    assert any(rooms) and np.array_equal(found[:, still], sea.members[:, still])
