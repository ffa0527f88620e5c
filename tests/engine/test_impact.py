"""output.impact, against the diagonal of H K and against runs that leave a reading out."""

import json
from importlib.util import find_spec

import numpy as np
import pytest

import pda
from tests.filters.test_static import RESUME_ALL, gaspari_cohn
from tests.support import assert_same_bits, launch
from tests.test_features_compose import experiment

N, SIZE = 7, 12
PLACES, ERRORS = np.array([0.0, 2.3, 3.0, 7.5, 10.9]), np.array([0.5, 0.3, 1.0, 0.05, 0.7])
H = np.maximum(1 - np.abs(PLACES[:, None] - np.arange(SIZE)), 0)
LOCAL = {"localization": {"half_width": 2.0}}


class Shift:
    fields = [pda.Field("u", pda.Grid(SIZE))]

    def initial(self, rng):
        return rng.standard_normal(SIZE).cumsum()

    def advance(self, state, t0, t1, rng):
        return 0.9 * np.roll(state, 1)


class HalfGain:
    """The DEnKF, whose spread is wider than the posterior's."""

    def transform(self, predicted, innovation, rng):
        size = len(predicted)
        gain = np.linalg.solve((size - 1) * np.eye(size) + predicted @ predicted.T, predicted)
        return np.eye(size) + (innovation - predicted / 2) @ gain.T


def run(folder, method, values, **tables):
    """Returns the result, and the first forecast's members. ``values`` has a row for each time; NaN is missing."""
    np.save(folder / "members.npy", members := np.random.default_rng(0).standard_normal((N, SIZE)).cumsum(axis=1))
    rows = [
        f"{time},G{gauge},{PLACES[gauge]},{ERRORS[gauge]},{value!r}"
        for time, row in enumerate(values.tolist(), 1)
        for gauge, value in enumerate(row)
        if value == value
    ]
    (folder / "readings.csv").write_text("\n".join(["time,station,x,error,value", *rows]) + "\n")
    given = {"model": Shift(), "ensemble": {"file": str(folder / "members.npy")}, "filter": method}
    given |= {"observations": {"file": str(folder / "readings.csv")}, "output": {"impact": True}}
    return pda.run_experiment(given, overrides=tables), 0.9 * np.roll(members, 1, axis=1)


def values_of(times, seed=1):
    return np.random.default_rng(seed).standard_normal((times, len(PLACES)))


@pytest.mark.parametrize(
    ("method", "tables"),
    [
        ({"name": "etkf", "inflation": 1.3, "relaxation": 0.5}, {}),
        ({"name": "enkf"}, {}),
        ({"name": "ensrf"}, {"observations.batch_size": 2}),
        ({"name": "etkf", "static": {"states": np.eye(SIZE), "weight": 0.4}}, {}),
        ({"name": "ienkf", "inflation": 1.3, "relaxation": 0.5}, {}),
        ({"name": "mlef", "additive_inflation": 0.5}, {"observations.batch_size": 2}),
        ({"name": "ekf", "inflation": 1.3, "difference_step": 1.0}, {}),
        ({"name": HalfGain, "inflation": 1.3}, {}),
    ],
)
def test_influence_is_the_diagonal_of_hk(tmp_path, method, tables):
    result, forecast = run(tmp_path, method, values_of(1), **tables)
    weight = method.get("static", {}).get("weight", 0)
    seen = H @ ((1 - weight) * np.cov(forecast.T) + weight * np.cov(np.eye(SIZE))) @ H.T
    expected = np.diag(seen @ np.linalg.inv(seen + np.diag(ERRORS**2)))
    np.testing.assert_allclose(result["observations/influence"], expected, atol=1e-10, rtol=0)
    found = result.summary["impact"]
    assert found["degrees_of_freedom"] == pytest.approx(expected.sum())
    assert [found["stations"][f"G{k}"]["degrees_of_freedom"] for k in range(5)] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("method", "tables"),
    [
        ({"name": "letkf", **LOCAL}, {}),
        ({"name": "letkf", "localization": {"half_width": 9.0}}, {"ensemble.file": None, "ensemble.size": 3}),
        ({"name": "letkf", "inflation": "adaptive", **LOCAL}, {}),
        ({"name": "letkf", "static": {"states": np.eye(SIZE), "weight": 0.4}, **LOCAL}, {}),
        ({"name": "etkf"}, {"observations.correlation": {"length": 2.0}}),
        ({"name": "mlef"}, {"observations.correlation": {"length": 2.0}}),
        ({"name": HalfGain}, {"observations.correlation": {"length": 2.0}}),
    ],
)
def test_influence_is_the_derivative_of_a_readings_analysis_by_its_value(tmp_path, method, tables):
    values = np.zeros((1, len(PLACES))) if "inflation" in method else values_of(1)
    step = 1e-7 if "inflation" in method else 1.0
    result, _ = run(tmp_path, method, values, **tables)
    for gauge in (1, 2):
        moved, _ = run(tmp_path, method, values + step * np.eye(len(PLACES))[gauge], **tables)
        change = (moved["observations/analysis_mean"] - result["observations/analysis_mean"])[gauge] / step
        assert result["observations/influence"][gauge] == pytest.approx(change, abs=1e-3 if step < 1 else 1e-10)


@pytest.mark.parametrize("method", [{"name": "ienkf"}, {"name": "mlef"}, {"name": HalfGain}])
def test_at_a_cell_a_local_analysis_has_the_influence_of_the_letkf(tmp_path, method):
    ours, letkf = (run(tmp_path, keys | LOCAL, values_of(1))[0] for keys in (method, {"name": "letkf"}))
    found, expected = (each["observations/influence"][[0, 2]] for each in (ours, letkf))
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=0)


def weighed(folder, method, values, members=40, **tables):
    """One analysis with errors so wide that the weights stay spread."""
    rows = [
        f"1,{place},{error},{value!r}"
        for place, error, value in zip([0, 2, 3], [1, 2, 1.5], values.tolist(), strict=True)
    ]
    (folder / "readings.csv").write_text("\n".join(["time,x,error,value", *rows]) + "\n")
    given = {"model": Shift(), "ensemble": {"size": members}, "filter": method, "output": {"impact": True}}
    return pda.run_experiment(given | {"observations": {"file": str(folder / "readings.csv")}}, overrides=tables)


@pytest.mark.parametrize(
    ("method", "tables", "tolerance"),
    [
        ({"name": "sis"}, {"observations.batch_size": 2}, 1e-5),
        ({"name": "sis"}, {"observations.correlation": {"length": 2.0}}, 1e-5),
        ({"name": "sis", "likelihood": "cauchy"}, {}, 1e-5),
        ({"name": "local_pf", **LOCAL}, {}, 2e-3),
        ({"name": "local_pf", "least_effective": 0.8, "likelihood": "student_t", **LOCAL}, {}, 5e-3),
    ],
)
def test_a_particle_filters_influence_is_the_derivative_of_its_analysis(tmp_path, method, tables, tolerance):
    values, step = np.array([1.0, -2.0, 0.5]), tolerance * 10
    found = weighed(tmp_path, method, values, **tables)["observations/influence"]
    for gauge in (0, 2):
        more, less = (weighed(tmp_path, method, values + by * np.eye(3)[gauge], **tables) for by in (step, -step))
        change = (more["observations/analysis_mean"] - less["observations/analysis_mean"])[gauge] / (2 * step)
        assert found[gauge] == pytest.approx(change, abs=tolerance)


@pytest.mark.parametrize("method", [{"name": "sir", "jitter": 5.0}, {"name": "merging_pf"}])
def test_resampling_and_jitter_do_not_enter_the_influence(tmp_path, method):
    ours, plain = (weighed(tmp_path, keys, np.ones(3)) for keys in (method | {"resample_below": 1}, {"name": "sis"}))
    np.testing.assert_array_equal(ours["observations/influence"], plain["observations/influence"])


@pytest.mark.parametrize(
    "method",
    [
        {"name": "sir"},
        {"name": "kernel_mixture"},
        {"name": "enkf_sis", "predictor": "etkf", "density_ratio": "gaussian_tails"},
        {"name": "quantile", "inflation": 1.5},
        {"name": "venkf", "inflation": 1.5},
        {"name": "vkf", "inflation": 1.5},
    ],
)
def test_many_members_have_the_influence_of_the_kalman_filter(tmp_path, method):
    """The tolerance is three standard errors of a variance, for half of the members."""
    ours, kalman = (weighed(tmp_path, keys, np.ones(3), 800) for keys in (method, {"name": "etkf"}))
    np.testing.assert_allclose(
        ours["observations/influence"], kalman["observations/influence"], rtol=3 * (2 / 400) ** 0.5
    )


def test_collapsed_weights_give_no_influence_and_a_warning(tmp_path, caplog):
    result, _ = run(tmp_path, {"name": "sir"}, values_of(1))
    assert np.isnan(result["observations/influence"]).all() and result.summary["impact"]["analyses"] == 0
    assert "output.impact leaves out the analyses in which the weights collapsed" in caplog.text


def test_members_that_are_drawn_anew_give_influence_and_no_effect(tmp_path):
    found = run(tmp_path, {"name": "ekf"}, values_of(2))[0].summary["impact"]["stations"]["G0"]
    assert found["influence"] > 0 and found["effect"] is None


def test_a_tapered_gain_has_its_own_influence(tmp_path):
    result, forecast = run(tmp_path, {"name": "denkf", **LOCAL}, values_of(1))
    seen = H @ np.cov(forecast.T) @ H.T * gaspari_cohn(np.abs(PLACES[:, None] - PLACES) / 2)
    expected = np.diag(seen @ np.linalg.inv(seen + np.diag(ERRORS**2)))
    np.testing.assert_allclose(result["observations/influence"], expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("keys", [{}, {"inflation": 1.4, "rotate": True}, {"name": "ienkf"}, {"name": "mlef"}])
def test_in_a_linear_model_an_effect_is_that_of_leaving_the_reading_out(tmp_path, keys):
    values = values_of(2)

    def squares(result):
        last = result["observations/cycle"] == 1
        return ((values[1] - result["observations/forecast_mean"][last]) / ERRORS) ** 2

    result, _ = run(tmp_path, {"name": "etkf", **keys}, values)
    for gauge in range(len(PLACES)):
        fewer = values.copy()
        fewer[0, gauge] = np.nan
        changes = (squares(result) - squares(run(tmp_path, {"name": "etkf", **keys}, fewer)[0])) / squares(result).sum()
        found = result.summary["impact"]["stations"][f"G{gauge}"]
        assert found["effect"] == pytest.approx(changes.sum(), abs=1e-8)
        assert found["effect_elsewhere"] == pytest.approx(changes.sum() - changes[gauge], abs=1e-8)


def test_in_a_twin_the_effect_on_the_state_is_that_of_withholding_the_station():
    stations = {f"G{k}": {"x": float(x)} for k, x in enumerate(PLACES)}
    twin = {"model": Shift(), "twin": {"every": 1.0, "error": 0.5, "stations": stations}, "time": {"end": 2}}
    twin |= {"ensemble": {"size": 4}, "output": {"impact": True}}
    result, without = (pda.run_experiment(twin | {"observations": {"withhold": some}}) for some in ([], ["G3"]))
    before, after = (each["diagnostics/forecast_rmse"][1] ** 2 for each in (without, result))
    assert result.summary["impact"]["stations"]["G3"]["effect_on_state"] == pytest.approx(1 - before / after)
    assert np.isnan(without["observations/influence"][3]) and "G3" not in without.summary["impact"]["stations"]


class Stirred(Shift):
    def advance(self, state, t0, t1, rng):
        return 0.8 * state + np.convolve(rng.standard_normal(SIZE + 6), np.hanning(7), "valid") / 4


def test_the_report_shows_a_gauge_that_is_far_noisier_than_it_claims(tmp_path):
    rng, model, rows = np.random.default_rng(3), Stirred(), []
    state = model.initial(rng)
    for time in range(1, 401):
        state = model.advance(state, 0, 1, rng)
        values = state[::2] + 0.3 * rng.standard_normal(6) * [1, 1, 1, 6, 1, 1]
        rows += [f"{time},<b>{k},{2 * k},{value}" for k, value in enumerate(values)]
    (tmp_path / "r.csv").write_text("\n".join(["time,station,x,value", *rows]) + "\n")
    given = {"model": model, "observations": {"file": str(tmp_path / "r.csv"), "error": 0.3}}
    given |= {"ensemble": {"size": 20}, "output": {"impact": True, "fields": []}, "filter": {"name": "letkf", **LOCAL}}
    found = pda.run_experiment(given, tmp_path / "run").summary["impact"]
    assert found["harmful"] == ["<b>3"] and list(found["stations"])[-1] == "<b>3"
    page = (tmp_path / "run" / "report.html").read_text()
    assert "worse for the readings of &lt;b&gt;3." in page and "is incomplete" not in page


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"filter.name": "morphing"}, "output.impact: 'morphing' assimilates a feature's position"),
        ({"filter": {"name": "sir", "likelihood": lambda *given: 0.0}}, "'sir' as it is set has no gain"),
        ({"filter": {"name": "enkf", "hybrid": {"weight": 0.5}}}, "no gain"),
        ({"calibration.iterations": 2}, "output.impact: .*calibration.until"),
    ],
)
def test_what_has_no_gain_is_refused(tmp_path, tables, words):
    with pytest.raises(pda.InputError, match=words):
        run(tmp_path, {"name": "etkf"}, values_of(1), **tables)


def test_it_never_changes_the_run_and_keeps_its_bits_on_any_ranks_and_through_a_restart(tmp_path):
    stations = {f"G{k}": {"x": 20.3 * k} for k in range(29)}
    twin = {"model": {"name": "lorenz96", "size": 600}, "twin": {"every": 0.05, "error": 1.0, "stations": stations}}
    twin |= {"time": {"end": 0.2}, "ensemble": {"size": 5}, "output": {"impact": True}}
    local, static = {"name": "letkf", "localization": {"half_width": 15.0}}, {"every": 0.2, "members": 5, "weight": 1}
    cases = {
        "enkf": {"filter": {"name": "enkf"}, "observations": {"withhold": ["G1"], "function": "square"}},
        "letkf": {"filter": {**local, "rotate": True}, "smoother": {"lag": 1}, "observations": {"batch_size": 20}},
        "spans": {"filter": local, "observations": {"span": 0.05, "span_step": 0.025}},
        "enoi": {"filter": {**local, "static": static}, "ensemble": {"size": 1}},
        "auto": {"filter": {"name": "auto"}},
        "vkf": {
            "filter": {"name": "vkf"},
            "model": {"name": "lorenz96", "size": 8},
            "twin": {"every": 0.05, "error": 1.0},
            "calibration": {"until": 0.05, "iterations": 1},
        },
        **{
            name: {"filter": {"name": name}, "twin": twin["twin"] | {"error": 9.0}}
            for name in ("enkf_sis", "kernel_mixture")
        },
    }
    assert_same_bits({name: twin | tables for name, tables in cases.items()}, tmp_path, ranks=[1])
    for ranks, end in ((3, 0.1), (2, 0.2)):
        launch("-c", RESUME_ALL, tmp_path / "experiments.json", tmp_path / "parts", end, ranks=ranks)
    for name, tables in cases.items():
        whole, parts = (tmp_path / way / name for way in ("on1", "parts"))
        assert (whole / "result.nc").read_bytes() == (parts / "result.nc").read_bytes(), name
        summaries = [json.loads((folder / "summary.json").read_text())["impact"] for folder in (whole, parts)]
        assert summaries[0] == summaries[1] and summaries[0]["degrees_of_freedom"] > 0, name
        plain = pda.run_experiment(twin | tables | {"output": {}})
        np.testing.assert_array_equal(pda.Result.read(whole)["ensemble/state"], plain.members, name)


RUN_SOME = """
import json, sys
import pda
from mpi4py import MPI
found = {}
for name, experiment in json.loads(open(sys.argv[1]).read()).items():
    result = pda.run_experiment(experiment, folder := f"{sys.argv[2]}/{name}")
    given = {"filter.static": {"file": f"{folder}/static.npy", "weight": 0.3}, "output.impact": False}
    again = pda.run_experiment(experiment, f"{folder} again", overrides=given)
    means = [each["analysis/heat_mean"].sum() for each in (result, again)]
    found[name] = [*means, *(result.summary["impact"]["stations"]["B"][key] for key in ("influence", "effect"))]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def test_a_free_runs_static_members_and_the_impact_leave_every_kind_of_model_as_it_was(tmp_path):
    static, cases = {"every": 1.0, "members": 7, "weight": 0.3}, {}
    for kind in ("python", "bmi", "external"):
        tables = cases[kind] = experiment([kind, "letkf", "deep", "forcing", "withheld"], tmp_path / kind, days=3)
        tables["filter"]["static"], tables["output"]["impact"] = static, True
    if find_spec("petsc4py"):
        model = {**cases["python"]["model"], "name": "tests.lake:SharedLake"}
        cases["python"]["model"] = model
        cases["shared"] = cases["python"] | {"parallel": {"ranks_per_member": 2}}
    (tmp_path / "cases.json").write_text(json.dumps(cases))
    found = json.loads(launch("-c", RUN_SOME, tmp_path / "cases.json", tmp_path / "runs", ranks=2).stdout)
    assert all(sampled == given and 0 < influence < 1 for sampled, given, influence, _ in found.values()), found
    np.testing.assert_allclose(found.get("shared", found["python"]), found["python"], rtol=1e-6)
