"""``pda analyze`` with members in one file, users' own predictions, superobservations and its further files."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

from pda.cli.main import main
from tests.localization.networks import letkf_by_hand, tapers
from tests.support import kalman_update, launch

N, X, Y = 6, np.arange(8.0), np.arange(5.0)
RNG = np.random.default_rng(0)
PRIOR = 280 + RNG.normal(size=(N, 5, 8)).cumsum(axis=2)
FLAT, CELLS = PRIOR.reshape(N, -1), np.array([3, 12, 13, 30, 31, 38, 39])
PLACES = np.column_stack([np.tile(X, 5), np.repeat(Y, 8)])
VALUES = 280 + RNG.normal(size=len(CELLS))
LOCAL = "filter.localization.half_width=2"
RHO = tapers(np.linalg.norm(PLACES[:, None] - PLACES[CELLS], axis=2), 2)


def ensemble(dim="member"):
    variables = {"T": ((dim, "y", "x"), PRIOR, {"units": "K"}), "bed": (("y", "x"), PRIOR[0] - 290)}
    return xarray.Dataset(variables, {"x": X, "y": Y}, {"title": "a lake"})


def readings(**columns):
    return pd.DataFrame({"x": PLACES[CELLS, 0], "y": PLACES[CELLS, 1], "value": VALUES, "error": 0.5} | columns)


@pytest.fixture
def analyze(tmp_path, monkeypatch):
    """Analyses prior.nc with r.csv, which a test may write anew, and returns the exit status."""
    monkeypatch.chdir(tmp_path)
    ensemble().to_netcdf("prior.nc")
    readings().to_csv("r.csv", index=False)
    given = ["--members", "prior.nc", "--observations", "r.csv", "--overwrite", "--set", "members.variables=T"]
    return lambda *keys, out="out": main(["analyze", "--out", out, *given, *keys])


def posterior(dim="member"):
    return xarray.load_dataset("out/prior.nc")["T"].transpose(dim, ...).values.reshape(N, -1)


@pytest.mark.parametrize(
    ("dim", "order", "keys", "options"),
    [
        ("member", (..., "x"), [], {}),
        ("number", ("y", "number", "x"), ["members.block_size=50"], {"engine": "scipy"}),
        ("run", (..., "run"), ["members.dimension=run"], {"encoding": {"T": {"zlib": True}}}),
    ],
)
def test_members_along_a_dimension_get_the_analysis_by_hand(analyze, dim, order, keys, options):
    (prior := ensemble(dim).transpose(*order)).to_netcdf("prior.nc", **options)
    assert analyze(LOCAL, *keys) == 0
    assert_allclose(posterior(dim), letkf_by_hand(FLAT, FLAT[:, CELLS], VALUES, 0.5, RHO), atol=1e-9, rtol=0)
    xarray.testing.assert_identical(xarray.load_dataset("out/prior.nc").drop_vars("T"), prior.drop_vars("T"))


def test_static_states_may_lie_along_a_dimension(analyze):
    ensemble().isel(member=[0]).rename(member="time").to_netcdf("prior.nc")
    ensemble("time").to_netcdf("past.nc")
    assert analyze("filter.static.file=past.nc", "filter.static.weight=1") == 0
    mean, _ = kalman_update(FLAT[0], np.cov(FLAT.T), np.eye(40)[CELLS], VALUES, np.eye(7) / 4)
    assert_allclose(xarray.load_dataset("out/prior.nc")["T"].values.ravel(), mean)


OWN = (FLAT[:, CELLS] - 279) ** 2 + FLAT[:, CELLS - 1]  # no operator of pda's gives this


def save_predictions(form):
    names = [f"Member {k}" for k in range(N)]
    if form == "variable":
        ensemble().assign(hx=(("obs", "member"), OWN.T)).to_netcdf("prior.nc")
        return ["predicted.variable=hx"]
    if form == "columns":
        readings(variable="radiance", **dict(zip(names, OWN, strict=True))).to_csv("r.csv", sep=";", decimal=",")
        return ["predicted.columns=member*"]
    np.save("hx.npy", OWN)
    pd.DataFrame(OWN.T, columns=names).to_csv("hx.csv", index=False)
    xarray.Dataset({"hx": (("ens", "obs"), OWN)}).to_netcdf("hx.nc")
    for k, row in enumerate(OWN, 7):
        np.savetxt(f"hx{k}.txt", row)
    return [f"predicted.file={form}", *["predicted.variable=hx"] * (form == "hx.nc")]


@pytest.mark.parametrize("form", ["variable", "columns", "hx.npy", "hx.csv", "hx.nc", "hx*.txt"])
def test_own_predictions_give_the_analysis_by_hand(analyze, form):
    readings(variable="radiance").to_csv("r.csv", index=False)
    blocks = ["members.block_size=50"] * (form in ("variable", "hx.npy"))
    assert analyze(LOCAL, "output.readings=true", *save_predictions(form), *blocks) == 0
    assert_allclose(posterior(), letkf_by_hand(FLAT, OWN, VALUES, 0.5, RHO), atol=1e-9, rtol=0)
    after = letkf_by_hand(OWN, OWN, VALUES, 0.5, RHO[CELLS])
    assert_allclose(pd.read_csv("out/readings.csv")["analysis_mean"], after.mean(axis=0))


@pytest.mark.parametrize(
    "keys",
    [
        ["filter.name=auto"],
        ["filter.name=enkf", LOCAL],
        ["observations.batch_size=3", "filter.inflation=adaptive"],
        ["filter.name=ienkf", "observations.function=square"],
        ["filter.name=ienkf", LOCAL],
        ["filter.name=mlef", "observations.function=square"],
    ],
)
def test_predictions_that_pda_could_have_made_change_nothing(analyze, keys):
    assert analyze(*keys) == 0
    expected = posterior()
    np.save("hx.npy", FLAT[:, CELLS])
    assert analyze(*keys, "predicted.file=hx.npy") == 0
    assert_allclose(posterior(), expected, atol=1e-8, rtol=0)


def test_a_reading_that_a_member_does_not_predict_is_skipped(analyze, capsys):
    np.save("hx.npy", np.where(np.arange(N * 7).reshape(N, 7) == 9, np.nan, OWN))
    assert analyze(LOCAL, "predicted.file=hx.npy") == 0
    kept = np.arange(7) != 2
    assert_allclose(posterior(), letkf_by_hand(FLAT, OWN[:, kept], VALUES[kept], 0.5, RHO[:, kept]))
    assert "no prediction from some member" in capsys.readouterr().err


@pytest.mark.parametrize(("correlation", "blocks"), [(0.0, []), (0.4, ["members.block_size=50"])])
def test_superobservations_are_weighted_means_with_the_error_of_such_a_mean(analyze, correlation, blocks):
    errors = np.linspace(0.3, 0.9, 7)
    readings(error=errors).to_csv("r.csv", index=False)
    keys = "superobservations.size=4", f"superobservations.correlation={correlation}", "output.readings=true"
    assert analyze(*keys, *blocks) == 0
    groups = np.array([0, 1, 1, 1, 1, 2, 2])
    weights = (groups == np.arange(3)[:, None]) / errors**2
    weights /= weights.sum(axis=1, keepdims=True)
    covariance = np.outer(errors, errors) * (correlation * (groups[:, None] == groups) + (1 - correlation) * np.eye(7))
    given = weights @ np.eye(40)[CELLS], weights @ VALUES, weights @ covariance @ weights.T
    mean, spread = kalman_update(FLAT.mean(axis=0), np.cov(FLAT.T), *given)
    assert_allclose(posterior().mean(axis=0), mean)
    assert_allclose(np.cov(posterior().T), spread, atol=1e-10)
    assert pd.read_csv("out/readings.csv")["superobservation"].tolist() == groups.tolist()


def test_the_further_files_hold_the_statistics_and_every_reading(analyze, tmp_path):
    prior = ensemble().expand_dims(time=pd.to_datetime(["2024-03-01"]))
    prior["T"] = prior["T"].where(prior.x + prior.y > 0).assign_attrs(valid_range=np.array([-20000, 20000], "i2"))
    packing = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 280.0, "_FillValue": -32768}
    prior.to_netcdf("prior.nc", encoding={"T": packing})
    table = readings(time="2024-03-01T00:00:00Z", station=["=A1", *"BCDEFG"])
    table.loc[1, "value"], table.loc[2, "x"] = np.nan, 50
    table.to_csv("r.csv", index=False)
    assert analyze("output.statistics=true", "output.readings=true", "observations.withhold=D") == 0
    old, new = (xarray.load_dataset(path)["T"] for path in ("prior.nc", "out/prior.nc"))
    expected = {"mean": new.mean("member"), "spread": new.std("member", ddof=1)}
    expected |= {"increment": (new - old).mean("member"), "prior_spread": old.std("member", ddof=1)}
    for name, values in expected.items():
        xarray.testing.assert_allclose(found := xarray.load_dataset(f"out/{name}.nc")["T"], values, atol=1e-3, rtol=0)
        assert found.units == "K"
    rows = pd.read_csv("out/readings.csv")
    assert rows["fate"].tolist() == ["used", "missing", "outside_domain", "withheld", "used", "used", "used"]
    assert (rows["station"][0], rows["time"][0], rows["line"][6]) == ("'=A1", "2024-03-01T00:00:00Z", 8)
    assert_allclose(rows["innovation"][3:], (VALUES - old.mean("member").values.ravel()[CELLS])[3:])
    assert_allclose(rows["analysis_spread"][3:], expected["spread"].values.ravel()[CELLS[3:]], atol=1e-3)
    assert analyze() == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["prior.nc", "summary.json"]


def test_all_of_it_has_the_same_bytes_on_three_ranks(analyze, tmp_path):
    ensemble().assign(hx=(("member", "obs"), OWN)).to_netcdf("prior.nc", encoding={"T": {"zlib": True}})
    keys = [
        LOCAL,
        "predicted.variable=hx",
        "superobservations.size=2",
        "output.statistics=true",
        "output.readings=true",
    ]
    assert analyze(*keys) == 0
    given = "--members", "prior.nc", "--observations", "r.csv", "--out", "three", "--set", "members.variables=T"
    launch("-m", "pda", "analyze", *given, *keys, ranks=3, cwd=tmp_path)
    assert len(json.loads((tmp_path / "three/summary.json").read_text())["files"]) == 5
    for path in (tmp_path / "out").iterdir():
        assert path.read_bytes() == (tmp_path / "three" / path.name).read_bytes(), path.name


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["members.dimension=membre"], "no dimension 'membre'. Did you mean 'member'?"),
        (["members.variables=bed"], "'bed' does not lie along 'member'"),
        (["predicted.file=short.npy"], "(6, 5), but there are 6 members and 7 readings"),
        (["predicted.file=prior.nc"], "is netCDF; name the variable"),
        (["predicted.variable=bed"], "(5, 8), but there are 7 readings"),
        (["predicted.columns=m*"], "there is no column 'm*'"),
        (["predicted.variable=T", "filter.name=auto", "learnt_file=out"], "predictions made earlier cannot show"),
        (["superobservations.size=1", "superobservations.vertical=1"], "no variable to update has heights"),
        (["superobservations.size=1", "observations.correlation.length=1"], "takes its place"),
        (["output.statistics=median"], "'median' is not known"),
    ],
)
def test_a_mistake_is_named(analyze, capsys, tmp_path, keys, message):
    np.save("short.npy", OWN[:, :5])
    assert analyze(*keys) == 2
    assert message in " ".join(capsys.readouterr().err.split())
    assert not (tmp_path / "out/prior.nc").exists()
