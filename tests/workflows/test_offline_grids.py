"""``pda analyze`` in three dimensions and in blocks, against an LETKF that is written out value by value."""

import json

import h5py
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import pda
from pda.cli.main import main
from tests.support import launch

N = 8
X, Y, Z = 2.0 * np.arange(7), 10 + 3.0 * np.arange(6), np.array([2.0, 5, 11, 24, 50])
DEPTH = {"axis": "Z", "positive": "down", "units": "m"}
LOCAL = "[filter]\nlocalization = { half_width = 2.5, vertical = 9.0 }\n"


def save(folder, members, readings, settings="", **options):
    """The arguments that analyse these datasets into folder/out. ``readings`` are a table's columns."""
    folder.mkdir(exist_ok=True)
    for number, member in enumerate(members):
        member.to_netcdf(folder / f"m{number}.nc", **{"engine": "h5netcdf"} | options)
    rows = zip(*np.broadcast_arrays(*map(np.atleast_1d, readings.values())), strict=True)
    (folder / "r.csv").write_text("\n".join(",".join(map(str, row)) for row in [readings, *rows]))
    text = f'observations = {{ file = "r.csv", error = 0.5 }}\n[members]\nfile = "m*.nc"\n{settings}'
    (folder / "a.toml").write_text(text)
    return ["analyze", str(folder / "a.toml"), "--out", str(folder / "out")]


def stack(folder, name):
    return np.array([xarray.load_dataset(folder / f"m{number}.nc")[name].values for number in range(N)])


def summary(folder):
    return json.loads((folder / "out/summary.json").read_text())


def taper(r):
    inner = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    outer = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * np.maximum(r, 1))
    return np.where(r < 1, inner, np.where(r < 2, outer, 0))


def letkf(prior, predicted, readings):
    posterior, anomalies = prior.copy(), predicted - predicted.mean(axis=0)
    for k, j, i in np.ndindex(prior.shape[1:]):
        across = np.hypot(readings["x"] - X[i], readings["y"] - Y[j])
        weighted = anomalies * taper(across / 2.5) * taper(np.abs(readings["z"] - Z[k]) / 9) / 0.25
        variances, modes = np.linalg.eigh((N - 1) * np.eye(N) + weighted @ anomalies.T)
        shift = modes @ (modes.T @ weighted @ (readings["value"] - predicted.mean(axis=0)) / variances)
        values = prior[:, k, j, i]
        root = modes * np.sqrt((N - 1) / variances) @ modes.T
        posterior[:, k, j, i] = values.mean() + (shift + root) @ (values - values.mean())
    return posterior


def ocean():
    rng = np.random.default_rng(3)
    prior = rng.normal(size=(2, N, len(Z), len(Y), len(X)))
    readings = {axis: rng.uniform(ticks[0], ticks[-1], 30) for axis, ticks in zip("xyz", (X, Y, Z), strict=True)}
    coordinates, dims = {"x": X, "y": Y, "k": ("k", Z, DEPTH)}, ("k", "y", "x")
    members = [xarray.Dataset({"T": (dims, t), "S": (dims, s)}, coordinates) for t, s in zip(*prior, strict=True)]
    return prior, members, readings | {"value": rng.normal(size=30), "variable": "T"}


BOTH_WAYS = """
import sys
from pda.cli.main import main
for name, more in (("whole", []), ("blocks", ["--set", "members.block_size=400"])):
    assert main(["analyze", sys.argv[1], "--out", f"{sys.argv[2]}/{name}", *more]) == 0
"""


def test_uneven_levels_give_the_letkf_on_any_ranks_whole_and_in_blocks(tmp_path):
    prior, members, readings = ocean()
    packed = {"T": {"zlib": True, "chunksizes": (2, 3, 7)}}
    save(tmp_path, members, readings, 'variables = ["T", "S"]\n' + LOCAL, encoding=packed)
    for ranks in (1, 2, 3):
        launch("-c", BOTH_WAYS, tmp_path / "a.toml", tmp_path / f"on{ranks}", ranks=ranks)
    places = np.stack([readings[axis] for axis in "zyx"], axis=1)
    predicted = np.array([RegularGridInterpolator((Z, Y, X), member)(places) for member in prior[0]])
    for way in ("whole", "blocks"):
        for name, values in zip("TS", prior, strict=True):
            assert_allclose(stack(tmp_path / "on1" / way, name), letkf(values, predicted, readings), atol=1e-7, rtol=0)
        for path in (tmp_path / "on1" / way).iterdir():
            assert {(tmp_path / on / way / path.name).read_bytes() for on in ("on2", "on3")} == {path.read_bytes()}


class Column:
    fields = [pda.Field("T", pda.Grid(nx=7, ny=6, dx=2.0, dy=3.0, y0=10.0, z=Z))]

    def initial(self, rng):
        return np.zeros(210)

    def advance(self, state, t0, t1, rng):
        return state


@pytest.mark.parametrize(
    "table",
    [{"name": "etkf", "inflation": 1.1}, {"name": "letkf", "localization": {"half_width": 2.5, "vertical": 9.0}}],
)
def test_a_run_arrays_and_files_make_the_same_analysis(tmp_path, table):
    prior, members, readings = ocean()
    flat = prior[0].reshape(N, -1)
    arguments = save(tmp_path, members, {"time": 1} | readings)
    keys = [f"filter.{key}={value}".replace("':", "=").replace("'", "") for key, value in table.items()]
    assert main([*arguments, "--set", *keys]) == 0
    from_files = stack(tmp_path / "out", "T").reshape(N, -1)
    places, settings = np.stack([readings[axis] for axis in "xyz"], axis=1), dict(list(table.items())[1:])
    given = {"filter": table["name"], "grid": Column.fields[0].grid, "positions": places}
    assert_allclose(pda.analyze(flat, readings["value"], 0.5, "interpolate", **given, **settings).members, from_files)
    np.save(tmp_path / "members.npy", flat)
    experiment = {
        "model": {"name": f"{__file__}:Column"},
        "ensemble": {"file": str(tmp_path / "members.npy")},
        "observations": {"file": str(tmp_path / "r.csv"), "error": 0.5},
        "filter": table,
        "output": {"report": False},
    }
    result = pda.run_experiment(experiment, tmp_path / "run")
    assert_allclose(result["analysis/T_mean"][-1].ravel(), from_files.mean(axis=0), atol=1e-6)
    assert_allclose(result["analysis/T_spread"][-1].ravel(), from_files.std(axis=0, ddof=1), atol=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        ["filter.name=enkf", "filter.relaxation=0.5", "observations.function=square"],
        ["filter.name=denkf", "observations.correlation.length=2.0", "members.lower.T=-0.5"],
        ["filter.localization.half_width=1.5", "filter.inflation=1.2", "filter.rotate=true"],
        ["filter.localization.half_width=0.2", "observations.quality.max_innovation=1.0"],
    ],
)
def test_blocks_give_the_analysis_of_the_whole(tmp_path, capsys, keys):
    _, members, readings = ocean()
    for number, member in enumerate(members):
        member["bias"], member["top"] = ("n", [number, 1.0 - number**2]), member["S"][0].drop_vars("k")
        member["T"][3:, :2] = member["T"][0, 4, number % 3] = np.nan
    arguments = save(tmp_path, members, readings, 'variables = ["bias", "T", "top"]', engine="scipy")
    said = []
    for out, more in (("out", []), ("blocks", ["members.block_size=150"])):
        assert main([*arguments[:-1], str(tmp_path / out), "--set", *keys, *more]) == 0
        said.append([line.partition(":")[2][:35] for line in capsys.readouterr().err.splitlines() if "warn" in line])
    for name in ("bias", "T", "top"):
        assert_allclose(stack(tmp_path / "blocks", name), stack(tmp_path / "out", name), atol=1e-7)
    whole, blocks = (json.loads((tmp_path / out / "summary.json").read_text()) for out in ("out", "blocks"))
    assert blocks["assimilated"] == pytest.approx(whole["assimilated"])
    assert blocks["clipping"] == {name: pytest.approx(found) for name, found in whole["clipping"].items()}
    assert (blocks["readings"], said[1]) == (whole["readings"], said[0])


def pinned(folder, members, readings, settings=""):
    """Members that differ by a constant, and one exact reading of 0: what was read there is taken off every value."""
    readings = {**readings, "value": 0, "error": 1e-6}
    assert main([*save(folder, members, readings, settings), "--overwrite"]) == 0
    name = summary(folder)["variables"][0]
    return np.nanmean(members[0][name].values - stack(folder / "out", name).mean(axis=0))


def test_a_level_by_name_or_by_height_on_sloping_levels(tmp_path):
    heights = -Z[:, None, None] * (1 + 0.1 * X + 0.05 * Y[:, None])
    coordinates = {"x": X, "y": Y, "z_rho": (("s", "y", "x"), heights, {"units": "m", "positive": "up"})}
    levels = np.arange(5.0)[:, None, None] + X + 0 * heights
    members = [xarray.Dataset({"T": (("s", "y", "x"), levels + number)}, coordinates) for number in range(N)]
    assert_allclose(pinned(tmp_path, members, {"x": 3, "y": 12, "variable": "t_2"}), 5)
    assert_allclose(pinned(tmp_path, members, {"x": 3, "y": 12, "variable": "T", "depth": 8 * 1.9}), 4.5)


def test_further_dimensions_count_in_the_order_of_the_file(tmp_path):
    values = np.arange(5 * 2 * 7.0).reshape(5, 2, 7)
    members = [
        xarray.Dataset({"C": (("k", "kind", "x"), values + n)}, {"x": X, "k": ("k", Z, DEPTH)}) for n in range(N)
    ]
    assert_allclose(pinned(tmp_path, members, {"x": 3, "variable": "C_5"}), values[2, 1, 1:3].mean())
    assert_allclose(pinned(tmp_path, members, {"index": 24}), 24)
    assert_allclose(pinned(tmp_path, members, {"x": 2, "z": 8, "variable": "C_kind1"}, 'variables = "C"'), 29)


def test_a_single_column_needs_only_depths(tmp_path):
    members = [xarray.Dataset({"wet": ("depth", Z + number)}, {"depth": Z}) for number in range(N)]
    assert_allclose(pinned(tmp_path, members, {"depth": 7}), 7)


def test_staggered_variables_have_their_own_masks_and_a_floor(tmp_path):
    wet = np.broadcast_to(Z[:, None] < 5 * X, (5, 7))
    masks = {"wet": (("k", "x"), wet.astype("i1")), "open": (("k", "xu"), wet[:, :-1].astype("i1"))}
    coordinates = {"x": X, "xu": ("xu", X[1:] - 1, {"axis": "X"}), "k": ("k", Z, DEPTH)}
    members = [
        xarray.Dataset(
            {"T": (("k", "x"), np.full((5, 7), 1.0 * n)), "u": (("k", "xu"), np.full((5, 6), 2.0 * n))} | masks,
            coordinates,
        )
        for n in range(N)
    ]
    readings = {"x": [9, 4, 20], "z": [8, 45, 8], "variable": ["u", "T", "T"], "value": 2, "error": 1e-6}
    assert main(save(tmp_path, members, readings, 'mask = { T = "wet", u = "open" }')) == 0
    assert summary(tmp_path)["readings"] == {"used": 1, "outside_domain": 2}
    assert_allclose(stack(tmp_path / "out", "T")[3], np.where(wet, 1, 3), atol=1e-5)
    assert_allclose(stack(tmp_path / "out", "u")[3], np.where(wet[:, :-1], 2, 6), atol=1e-5)


def records():
    values = np.arange(2 * 5 * 7.0).reshape(2, 5, 7)
    coordinates = {"x": X, "k": ("k", Z, DEPTH), "time": ("time", [0, 6], {"units": "hours since 2020-01-01"})}
    return [xarray.Dataset({"T": (("time", "k", "x"), values + n)}, coordinates) for n in range(N)]


def test_a_reading_is_of_the_record_nearest_in_time(tmp_path, capsys):
    def read(time, settings="", **columns):
        return pinned(tmp_path, records(), {"x": 2, **({"time": time} if time else {}), **columns}, settings)

    assert_allclose(read("2020-01-01T05:00Z", variable="T_1"), 43)
    assert_allclose(read("2020-01-01T02:00Z", z=5), 8)
    assert_allclose(read(None, variable="T_6"), 43)
    assert "2 time records" in capsys.readouterr().err
    assert_allclose(read(None, "record = -1", z=5), 43 / 2 - 3.5 / 2)  # the first record stays
    assert_array_equal(stack(tmp_path / "out", "T")[:, 0], stack(tmp_path, "T")[:, 0])


def test_consecutive_analyses_share_no_reading_and_hand_on_their_weights(tmp_path):
    members = [xarray.Dataset({"u": ("n", [n / 4])}) for n in range(N)]
    arguments = save(
        tmp_path, members, {"time": [3, 6, 9], "index": 0, "value": [1, 0.5, 0.8]}, '[filter]\nname = "sis"'
    )
    assert main([*arguments[:-1], str(tmp_path / "first"), "--set", "time.start=0", "time.end=6"]) == 0
    assert main([*arguments, "--set", "time.start=6", "time.end=12", f"learnt_file={tmp_path / 'first'}"]) == 0
    likelihoods = np.exp(-2 * ((np.arange(N)[:, None] / 4 - [1, 0.5, 0.8]) ** 2).sum(axis=1))
    assert_allclose(summary(tmp_path)["weights"], likelihoods / likelihoods.sum())


@pytest.mark.parametrize(
    ("change", "keys", "words"),
    [
        (lambda m: m.assign_coords(k=("k", Z[[0, 2, 1, 3, 4]], DEPTH)), [], "'k': the levels of z are out of order"),
        (lambda m: m.drop_vars("k"), [], "also varies along 'k', which has no heights"),
        (lambda m: m.expand_dims(time=2), [], "has 2 time records"),
        (lambda m: m, ["members.z=x"], "does not lie along the levels"),
        (lambda m: m, ["members.record=0"], "no dimension of time"),
        (lambda m: m, ["members.block_size=9", "filter.name=sir"], "in blocks: sir needs them whole"),
        (lambda m: m, ["members.block_size=9", "filter.inflation=adaptive"], "in blocks: adaptive inflation"),
        (lambda m: m, ["learnt_file=nowhere.h5"], "does not exist"),
    ],
)
def test_a_mistake_is_named(tmp_path, capsys, change, keys, words):
    _, members, readings = ocean()
    arguments = save(tmp_path, map(change, members[:2]), readings, engine="scipy")
    assert main([*arguments, "--set", "seed=1", *keys]) == 2
    assert words in capsys.readouterr().err


def test_plain_hdf5_members_with_a_group_a_scalar_and_a_bound(tmp_path):
    arguments = save(
        tmp_path, [], {"index": 2, "value": -1, "error": 1e-6}, 'variables = ["k", "state/h"]\nlower.k = 0'
    )
    for number in range(N):
        with h5py.File(tmp_path / f"m{number}.nc", "w") as file:
            file.update({"k": float(number), "state/h": number + np.arange(6.0).reshape(2, 3)})
    assert main(arguments) == 0
    with h5py.File(tmp_path / "out/m5.nc") as file:
        assert_allclose([file["k"][()], *file["state/h"][1]], [0, 1, 2, 3], atol=1e-5)
    assert summary(tmp_path)["clipping"]["k"] == pytest.approx(
        {"values": N, "by_analyses": -11 / 7, "by_clipping": 4 / 7}
    )


def test_members_that_do_not_fit_are_refused_with_the_reason(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("pda.config.memory.node_memory", lambda: -1e9)
    _, members, readings = ocean()
    assert main([*save(tmp_path, members[:2], readings), "--set", "filter.name=ensrf"]) == 2
    assert "cannot be analysed in blocks: ensrf needs them whole" in capsys.readouterr().err
