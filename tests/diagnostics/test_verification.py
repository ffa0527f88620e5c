"""The scores of issued forecasts, beside those of the package `scores` (Leeuwenburg and others 2024)."""

import numpy as np
import pytest
import xarray as xr

from pda.diagnostics import verification
from pda.engine.leads.correction import band

scores = pytest.importorskip("scores")
RNG = np.random.default_rng(0)
VALUES = RNG.gamma(2, 3, 300)
MEMBERS = np.sort(0.8 * VALUES[:, None] + RNG.normal(1, 2, (300, 1)) + RNG.normal(0, 2, (300, 100)), axis=1)


def along(values):
    return xr.DataArray(values, dims=("time", "member")[: np.ndim(values)])


def crps(members):
    return float(scores.probability.crps_for_ensemble(along(members), along(VALUES), "member", method="ecdf"))


def test_a_stations_scores():
    means = MEMBERS.mean(axis=1)
    found = verification.of_values(VALUES, means, band.crps(MEMBERS, VALUES), np.sort(VALUES)[-3] > VALUES)
    for name in ("rmse", "nse", "kge"):
        assert found[name] == pytest.approx(float(getattr(scores.continuous, name)(along(means), along(VALUES))))
    assert found["crps"] == pytest.approx(crps(MEMBERS))
    assert found["crps_skill"] == pytest.approx(1 - crps(MEMBERS) / crps(np.tile(VALUES, (300, 1))))
    assert (found["coverage_90"], found["coverage_top_readings"]) == (297 / 300, 12 / 15)


def test_a_thresholds_scores():
    chances, happened = (MEMBERS > 9).mean(axis=1), VALUES > 9
    found = verification.of_chances(chances, happened)
    brier, usual = (
        float(scores.probability.brier_score(along(each), along(happened * 1.0)))
        for each in (chances, np.full(300, happened.mean()))
    )
    assert (found["brier"], found["brier_skill"]) == pytest.approx((brier, 1 - brier / usual))
    table = scores.categorical.BinaryContingencyManager(along((chances >= 0.5) * 1.0), along(happened * 1.0))
    counts = table.get_counts()
    assert [found[key] for key in ("hits", "misses", "false_alarms")] == [
        counts[f"{k}_count"] for k in ("tp", "fn", "fp")
    ]
    cells = np.array([[cell[key] for key in ("count", "chance", "share")] for cell in found["reliability"]])
    assert cells[:, 0].sum() == 300 and cells[:, 0] @ cells[:, 1:] == pytest.approx([chances.sum(), happened.sum()])
    assert (np.minimum(cells[:, 1] * 10 + 1e-9, 9).astype(int) == np.arange(10)).all()


def test_scores_that_mean_nothing_are_none():
    found = verification.of_values(np.full(7, 0.1), np.arange(7.0), np.ones(7), np.ones(7))
    assert found["nse"] is found["kge"] is found["crps_skill"] is None
    assert verification.of_chances(np.zeros(5), np.zeros(5, dtype=bool))["brier_skill"] is None
