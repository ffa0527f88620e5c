"""The verdict on a lead, on series whose best baseline is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pda.diagnostics.baselines import baselines
from pda.diagnostics.lead_verdict import Hindcasts, judge_lead, spread_at_leads
from pda.report.opening import headline
from pda.report.trust import Level

TIMES = np.arange(400.0)


def judged(values, means, free=np.nan, held=0.9):
    rows = {"series": np.zeros(len(values)), "reading_time": TIMES[: len(values)], "value": values}
    ones = np.ones(len(values))
    scores = {"count": len(values), "coverage_90": held}
    summary = {"lead": 1.0, "assimilated": scores, "withheld": {"count": 0, "coverage_90": None}}
    return judge_lead(summary, Hindcasts({**rows, "lead": ones, "mean": means}, {**rows, "free": free * ones}), True)


@pytest.mark.parametrize(
    ("kept", "wave", "against"), [(1.0, 0, "persistence"), (0.0, 0, "climatology"), (0.7, 9, "corrected free run")]
)
def test_skill_is_against_the_best_baseline(kept, wave, against):
    new, other = np.random.default_rng(0).standard_normal((2, 400))
    model = wave * np.sin(TIMES)
    values, free = 5 + model + lfilter([1], [1, -kept], new), 5 + model if wave else np.nan
    for size, word in ((0.6, "gain"), (1.0, "none"), (1.5, "harm")):
        found = judged(values, values + size * other, free)
        assert (found["skill"], found["against"]) == (word, against)
        assert found["interval"][0] < size * other.std() / new.std() < found["interval"][1]
    assert judged(values[:8], values[:8])["skill"] == "unchecked"


def test_the_interval_holds_the_true_ratio_nine_times_in_ten_when_errors_last():
    rng, held = np.random.default_rng(1), []
    for _ in range(200):
        steps, errors = lfilter([1], [1, -0.7], rng.standard_normal((2, 400)))
        low, high = judged(values := np.cumsum(steps), values + errors)["interval"]
        held.append(low < 1 < high)
    assert 0.84 < np.mean(held) < 0.96


def test_a_baseline_knows_nothing_after_its_time_of_issue():
    rng = np.random.default_rng(2)
    times, (values, free) = np.cumsum(rng.uniform(0.2, 2, 100)), rng.standard_normal((2, 100))
    before, after = (baselines(times, each, free, 3.0) for each in (values, values + (times > 60)))
    assert np.array_equal(before[:, times <= 63], after[:, times <= 63], equal_nan=True)
    assert (before[:, times > 66] != after[:, times > 66]).all()


@pytest.mark.parametrize(("size", "level"), [(0.5, Level.GOOD), (1.08, Level.DOUBT), (3, Level.BAD)])
def test_the_headline_is_never_green_for_a_forecast_that_loses(size, level):
    steps, errors = np.random.default_rng(3).standard_normal((2, 100))
    lead = judged(values := np.cumsum(steps), values + size * errors * steps.std() / errors.std())
    assert headline({"skill": "gain", "spread": "honest", "advice": [], "leads": [lead]}, [])[0] == level


@pytest.mark.parametrize(("held", "word"), [(0.9, "honest"), (0.6, "narrow"), (1.0, "wide")])
def test_the_spread_is_honest_only_if_it_is_so_at_every_lead(held, word):
    leads = [judged(np.sin(TIMES), np.sin(TIMES), held=share) for share in (0.9, held)]
    verdict = {"spread": "honest", "spread_reason": "", "leads": leads}
    assert (verdict | spread_at_leads(verdict, False))["spread"] == word
