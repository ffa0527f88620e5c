"""Results, checkpoints and learnt files that the release a5f4c8b wrote open, and go on as they did there."""

import json
import shutil

import numpy as np
import pytest

import pda
from pda.report import write_report
from tests.storage import a5f4c8b as release
from tests.storage.test_stored_formats import numbers

CONTINUED = json.loads((release.HERE / "continued.json").read_text())
#: What learns promises to go on with what carries over, and not to keep its numbers.
LEARNING = ("auto", "auto_leads", "learn")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(release.HERE, tmp_path / "stored")


def resume(stored, name):
    """The result, and the number of cycles in the checkpoint that it went on from."""
    (checkpoint,) = (stored / name / "checkpoints").iterdir()
    result = pda.run_experiment(stored / f"{name}.toml", stored / name, resume=True)
    assert result.summary["status"] == "finished" and len(result["time"]) == 12
    return result, int(checkpoint.name.removeprefix("cycle-"))


@pytest.mark.parametrize("name", [name for name in release.RUNS if name != "calibration"])
def test_a_result_opens_whole_and_is_reported_on(stored, name):
    with pda.open_result(stored / name) as tree:
        for variable, values in numbers(stored / name / "result.nc").items():
            np.testing.assert_array_equal(tree[variable].values, values, err_msg=variable)
    if name in ("auto", "leads"):
        write_report(stored / name)
        assert "is incomplete" not in (stored / name / "report.html").read_text()


@pytest.mark.parametrize("name", ["leads", "spans", "calibration"])
def test_a_run_goes_on_to_the_numbers_of_the_release(stored, name):
    result, _ = resume(stored, name)
    np.testing.assert_allclose(result.members, CONTINUED[name]["members"], atol=1e-8)
    np.testing.assert_allclose(result["forecast/state_mean"], CONTINUED[name]["forecast_mean"], atol=1e-8)
    scores = [lead["assimilated"]["rmse"] for lead in result.summary.get("leads") or []]
    assert scores == pytest.approx(CONTINUED[name]["lead_rmse"])


def test_the_members_of_a_bounded_prior_go_on_with_the_values_that_they_had(stored):
    result, cycles = resume(stored, "bounded_prior")
    expected = CONTINUED["bounded_prior"]["forecast_mean"]
    np.testing.assert_allclose(result["forecast/state_mean"][: cycles + 1], expected[: cycles + 1], atol=1e-8)
    assert 7.5 <= result.summary["parameters"]["forcing"]["mean"] <= 9.0


@pytest.mark.parametrize("name", LEARNING)
def test_a_run_that_learns_keeps_its_record_and_goes_on_near_the_release(stored, name):
    before, learnt = numbers(stored / name / "result.nc"), json.loads((stored / name / "summary.json").read_text())
    result, cycles = resume(stored, name)
    assert set(before) <= set(numbers(stored / name / "result.nc"))
    assert set(learnt["learnt"]) <= set(result.summary["learnt"])
    np.testing.assert_array_equal(result["analysis/state_mean"][:cycles], before["analysis/state_mean"][:cycles])
    apart = result["forecast/state_mean"][cycles] - CONTINUED[name]["forecast_mean"][cycles]
    assert (np.abs(apart) < result["forecast/state_spread"][cycles]).all()
    assert np.isfinite(result.members).all()


def go_on(stored, way, name, learnt=True):
    file = stored / f"{way}_{name}.h5"
    if way == "offline":
        return release.analyze_files(stored, name, f"out_{learnt}", *[f"learnt_file={file}"] * learnt)
    assimilator = release.assimilator(name)
    if learnt:
        assimilator.restore(file)
    return release.assimilate(assimilator)


@pytest.mark.parametrize("way", ["assimilator", "offline"])
def test_a_learnt_inflation_gives_the_next_analysis_of_the_release(stored, way):
    np.testing.assert_allclose(go_on(stored, way, "adaptive"), CONTINUED[f"{way}_adaptive"], atol=1e-8)
    assert not np.allclose(go_on(stored, way, "adaptive", learnt=False), CONTINUED[f"{way}_adaptive"])


@pytest.mark.parametrize("way", ["assimilator", "offline"])
def test_what_auto_has_learnt_carries_over(stored, way):
    members = go_on(stored, way, "auto")
    assert np.isfinite(members).all() and not np.allclose(members, go_on(stored, way, "auto", learnt=False))
