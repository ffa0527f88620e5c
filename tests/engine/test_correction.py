"""The learnt correction on arrays, where the best forecast and its band are known."""

import numpy as np
import pytest
from scipy import stats

from pda.engine.leads.correction import band, predictors
from pda.engine.leads.correction.centre import non_negative
from pda.engine.leads.correction.corrector import Corrector, Raw

COUNT, KEPT = 900, 0.8


def series(seed=0, count=COUNT):
    """A model's smooth curve, and errors that keep 0.8 of themselves from step to step, with new ones of variance 1."""
    rng, errors = np.random.default_rng(seed), np.zeros(count)
    for step in range(1, count):
        errors[step] = KEPT * errors[step - 1] + rng.standard_normal()
    return 20 + 10 * np.sin(np.arange(count) / 9), errors


def corrected(model, values, times=None, leads=(1,), bounds=(-np.inf, np.inf), forcing=0.0):
    """(readings, leads, the mean and then each value); the model is both the raw forecast and the open loop."""
    times = np.arange(1.0, len(values) + 1) if times is None else times
    tracks, last = (np.zeros(count, predictors.track_type(1)) for count in (len(values), 1))
    tracks["time"], tracks["value"], last["time"] = times, model, np.nan
    tracks["integrals"][:, 0] = np.cumsum(forcing * np.diff(times, prepend=0))
    tracks["usual"] = tracks["integrals"] / times[:, None]
    predictors.follow(last, tracks)
    corrector, found = Corrector({}, leads, 1), np.full((len(values), len(leads), 101), np.nan)
    origins = np.searchsorted(times, times - 0.999999 * np.array(leads)[:, None], "right") - 1
    for now in range(len(values)):
        corrector.observe(values[now : now + 1], (values - model)[now : now + 1], tracks[now : now + 1])
        corrector.learn(times[now])
        lead, row = np.nonzero(origins == now)
        raw = Raw(model[row], np.zeros(len(row)), tracks[row], np.tile(bounds, (len(row), 1)))
        if done := corrector.correct(raw, lead, values[row]):
            found[row[done.rows], lead[done.rows]] = np.column_stack([done.mean, done.values])
    return found


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def held(found, values):
    return (found[:, 5:7].mean(axis=1) <= values) & (values <= found[:, 95:97].mean(axis=1))


def test_it_comes_near_the_exact_forecast_of_lasting_errors_and_its_band():
    model, errors = series()
    values = model + 3 + errors
    found, late = corrected(model, values, leads=(1, 4)), np.arange(300, COUNT)
    for column, lead in enumerate((1, 4)):
        exact, own = model[late] + 3 + KEPT**lead * errors[late - lead], found[late, column]
        assert rms(own[:, 0] - values[late]) < 1.1 * rms(exact - values[late])  # which knows the coefficients
        assert own[:, 1:].std(axis=1).mean() == pytest.approx(
            np.sqrt((1 - KEPT ** (2 * lead)) / (1 - KEPT**2)), rel=0.15
        )
        assert 0.87 < held(own, values[late]).mean() < 0.93
    assert np.isnan(found[:25]).all() and not np.isnan(found[60:]).any()


def test_the_band_is_wider_in_floods_keeps_the_bound_and_never_crosses():
    rng, model = np.random.default_rng(1), np.exp(2 * np.sin(np.arange(COUNT) / 9))
    values = np.maximum(model * (1 + 0.6 * rng.standard_normal(COUNT)), 0)
    found, model, values = corrected(model, values, bounds=(0, np.inf))[300:, 0], model[300:], values[300:]
    spread, high = found[:, 1:].std(axis=1), model > 5
    assert spread[high].mean() > 8 * spread[model < 0.3].mean()
    assert 0.8 < held(found, values)[high].mean() < 0.97
    assert found.min() == 0 and (np.diff(found[:, 1:]) >= 0).all()
    assert (np.diff(band.quantiles(found[:, 1:], np.linspace(0.001, 0.999, 777))) >= 0).all()


def test_it_does_not_depend_on_the_units_or_the_datum_of_readings_forcing_or_time():
    (model, errors), rain = series(count=150), np.random.default_rng(2).gamma(0.5, size=150)
    values = model + errors + np.roll(rain, 1)
    plain = corrected(model, values, forcing=rain)
    other = corrected(
        1e-4 * model + 6, 1e-4 * values + 6, 86400 * np.arange(1.0, 151), (86400,), forcing=25 * rain + 273
    )
    assert (other - 6) / 1e-4 == pytest.approx(plain, abs=1e-4, nan_ok=True)


def test_it_finds_a_response_to_the_forcing_that_the_model_lacks():
    (model, errors), rain = series(count=500), np.random.default_rng(2).gamma(0.5, 4, size=500)
    values = model + 0.3 * errors + rain
    assert rms((corrected(model, values, forcing=rain)[:, 0, 0] - values)[300:]) < 0.25 * rain.std()


def test_a_spike_of_ten_thousand_errors_does_little_to_later_forecasts():
    model, errors = series(count=500)
    values = model + errors
    spiked = np.where(np.arange(500) == 200, 1e4, values)
    sound, found = (corrected(model, each)[350:, 0] for each in (values, spiked))
    assert rms(found[:, 0] - values[350:]) < 1.2 * rms(sound[:, 0] - values[350:])
    assert found[:, 1:].std(axis=1).mean() < 1.3 * sound[:, 1:].std(axis=1).mean()


def test_a_first_flood_after_a_dry_spell_leaves_the_forecasts_in_proportion():
    (model, errors), size = series(count=160), np.where(np.arange(160) < 80, 1e-9, 1)
    values = size * (model + errors)
    found = corrected(size * model, values, forcing=size * np.abs(errors[::-1]))[80:, 0]
    assert np.abs(found).max() < 100 * values.max()
    assert band.crps(found[40:, 1:], values[120:]).mean() < 3 * errors.std()


def test_after_gaps_the_band_widens_and_still_holds():
    (model, errors), rng = series(count=2400), np.random.default_rng(3)
    times = np.cumsum(rng.choice([1, 1, 1, 2, 8], 800))
    values, gaps = (model + errors)[times], np.diff(times, prepend=0)[200:]
    found = corrected(model[times], values, times * 1.0, leads=(1, 8))[200:, 0]
    spread = found[:, 1:].std(axis=1)
    assert spread[gaps == 8].mean() > 1.3 * spread[gaps == 1].mean()
    assert all(0.82 < held(found, values[200:])[gaps == gap].mean() < 0.97 for gap in (1, 8))


@pytest.mark.parametrize("model", [np.zeros(80), np.ones(80)])
def test_readings_that_never_change_give_no_nan(model):
    found = corrected(model, np.zeros(80), bounds=(0, np.inf))[-1, 0]
    assert np.isnan(found).all() or found == pytest.approx(0, abs=0.05)


def test_a_series_that_is_set_aside_learns_nothing_and_stays_raw():
    memory, tracks = {}, np.zeros(61, predictors.track_type(1))
    corrector, values, lead = Corrector(memory, [1], 1), series(count=61)[1], np.zeros(1, dtype=int)
    tracks["time"] = np.arange(61)
    for now in range(60):
        corrector.observe(values[now : now + 1], values[now : now + 1], tracks[now : now + 1])
        corrector.learn(now)
        raw = Raw(np.zeros(1), np.ones(1), tracks[now + 1 : now + 2], np.array([[-np.inf, np.inf]]))
        before = corrector.correct(raw, lead, values[now + 1 : now + 2])
    learnt = memory["leads/correction/models"].tobytes()
    corrector.set_aside(lead)
    corrector.learn(60)
    assert before and not corrector.correct(raw, lead) and memory["leads/correction/models"].tobytes() == learnt


def test_the_crps_is_that_of_the_normal_distribution():
    readings = np.array([-1.0, 0.0, 0.4, 2.0])
    exact = readings * (2 * stats.norm.cdf(readings) - 1) + 2 * stats.norm.pdf(readings) - np.pi**-0.5
    assert band.crps(np.tile(stats.norm.ppf(band.LEVELS), (4, 1)), readings) == pytest.approx(exact, abs=2e-3)


def test_independent_forecasts_are_combined_by_their_inverse_variances():
    weights = non_negative(np.diag([1.0, 4.0]), np.ones(2), 0.0)
    assert weights / weights.sum() == pytest.approx([0.8, 0.2])
