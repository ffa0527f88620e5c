"""``pda analyze`` against the Kalman filter, great-circle distances and the files' own bytes."""

import json

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from pda.cli.main import main
from tests.support import kalman_update, launch

N = 9
LON, LAT = np.arange(0.0, 360, 10), np.array([80.0, 70, 55, 40])


def save(folder, member, readings, engine="h5netcdf", settings="", **options):
    """Members 1 to N from ``member(rng)``, and the arguments that analyse them into folder/out."""
    folder.mkdir(exist_ok=True)
    for number in range(1, N + 1):
        member(np.random.default_rng(number)).to_netcdf(folder / f"m{number}.nc", engine=engine, **options)
    (folder / "r.csv").write_text(readings)
    text = f'observations = {{ file = "r.csv", error = 0.5 }}\n[members]\nfile = "m*.nc"\n{settings}'
    (folder / "a.toml").write_text(text)
    return ["analyze", str(folder / "a.toml"), "--out", str(folder / "out")]


def stack(folder, name):
    return np.array([xarray.load_dataset(folder / f"m{number}.nc")[name].values for number in range(1, N + 1)])


def summary(folder):
    return json.loads((folder / "out/summary.json").read_text())


def basin(rng):
    variables = {
        "h": (("time", "x", "y"), rng.normal(5, 1, (1, 3, 2)), {"units": "m"}),
        "bed": (("y", "x"), rng.random((2, 3)), {"long_name": "bed é"}),
        "step": ("time", np.array([7], "i4")),
    }
    return xarray.Dataset(variables, {"x": [0.0, 1, 3], "y": [10.0, 0]}, {"title": "a basin"})


def globe(rng):
    sst = np.full((len(LAT), len(LON)), rng.normal())
    sst[1, 1] = np.nan
    coordinates = {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": ("lon", LON, {"units": "degrees_east"})}
    return xarray.Dataset({"sst": (("lat", "lon"), sst), "sea": ("lon", (LON != 340).astype("i1"))}, coordinates)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_the_copies_hold_the_kalman_analysis_and_all_else_unchanged(tmp_path, engine):
    folder = tmp_path / "a [folder]"
    readings = "x,y,value,variable\n2,10,6,h\n0,2.5,4,h\n9,0,1,h\n1,0,,h\n"
    arguments = save(folder, basin, readings, engine, unlimited_dims=["time"])
    inputs = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(arguments) == 0
    prior, posterior = stack(folder, "h").reshape(N, 6), stack(folder / "out", "h").reshape(N, 6)
    operator = np.array([[0, 0, 0.5, 0, 0.5, 0], [0.25, 0.75, 0, 0, 0, 0]])
    mean, covariance = kalman_update(prior.mean(axis=0), np.cov(prior.T), operator, [6, 4], 0.25 * np.eye(2))
    assert_allclose(posterior.mean(axis=0), mean, atol=1e-10)
    assert_allclose(np.cov(posterior.T), covariance, atol=1e-10)
    old, new = (xarray.load_dataset(each / "m3.nc") for each in (folder, folder / "out"))
    xarray.testing.assert_identical(new, old.assign(h=old.h.copy(data=new.h.values)))
    assert (folder / "out/m3.nc").stat().st_size == (folder / "m3.nc").stat().st_size
    assert all(path.read_bytes() == content for path, content in inputs.items())
    assert summary(folder)["readings"] == {"used": 2, "missing": 1, "outside_domain": 1}


GLOBAL = 'variables = "sst"\nmask = "sea"\n[filter]\nlocalization = { half_width = 1.5e6 }'


def test_localization_reaches_over_the_pole_and_the_seam_and_spares_masked_cells(tmp_path):
    assert main(save(tmp_path, globe, "x,y,value\n-5,80,3\n", settings=GLOBAL)) == 0
    prior, posterior = stack(tmp_path, "sst"), stack(tmp_path / "out", "sst")
    lon, lat, near = *np.meshgrid(np.radians(LON + 5), np.radians(LAT)), np.radians(80)
    r = 6371e3 * np.arccos(np.sin(lat) * np.sin(near) + np.cos(lat) * np.cos(near) * np.cos(lon)) / 1.5e6
    inner = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    outer = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    taper = np.where(r < 1, inner, np.where(r < 2, outer, 0)) * (LON != 340)
    assert taper[0, 18] > 0.01 and taper[-1].max() == 0
    mean, variance = prior[:, 0, 0].mean(), prior[:, 0, 0].var(ddof=1)
    expected = mean + variance * taper / (variance * taper + 0.25) * (3 - mean)
    expected[1, 1] = np.nan
    assert_allclose(posterior.mean(axis=0), expected, atol=1e-4)
    assert_array_equal(posterior[:, taper == 0], prior[:, taper == 0])


def test_any_number_of_ranks_writes_the_same_bytes(tmp_path):
    arguments = save(tmp_path, globe, "x,y,value\n-5,80,3\n100,50,1\n", settings=GLOBAL)
    assert main(arguments) == 0
    launch("-m", "pda", *arguments[:-1], tmp_path / "two", ranks=2)
    assert all(
        path.read_bytes() == (tmp_path / "two" / path.name).read_bytes() for path in (tmp_path / "out").iterdir()
    )
    (tmp_path / f"m{N}.nc").write_bytes(b"CDF\x01 cut short")
    failed = launch("-m", "pda", *arguments[:-1], tmp_path / "bad", ranks=2, status=2)
    assert failed.stderr.count(f"m{N}.nc is not a netCDF") == 1
    assert not (tmp_path / "bad").exists()


def ocean(rng):
    j, i = np.mgrid[:3, :4]
    coordinates = {"nav_lon": (("j", "i"), 179.0 + i + 0.1 * j), "nav_lat": (("j", "i"), 10.0 + j)}
    return xarray.Dataset({"T": (("z", "j", "i"), rng.normal() + np.arange(24.0).reshape(2, 3, 4))}, coordinates)


def test_levels_on_a_curved_grid_with_packed_values_and_a_bound(tmp_path):
    packed = {"T": {"dtype": "int16", "scale_factor": 0.001, "add_offset": 10.0, "_FillValue": -32768}}
    readings = "x,y,value,variable,error\n-178.9,11,17.5,T_1,1e-4\n"
    assert main(save(tmp_path, ocean, readings, settings="lower = { T = 0 }", encoding=packed)) == 0
    expected = np.maximum(np.arange(24.0) - 0.5, 0).reshape(2, 3, 4)
    assert_allclose(stack(tmp_path / "out", "T"), np.broadcast_to(expected, (N, 2, 3, 4)), atol=5e-3)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    ("limits", "packed"),
    [
        ({"valid_range": [0.0, 6.1]}, False),
        ({"valid_min": np.float32(0), "valid_max": np.float32(6.1)}, False),
        ({"valid_range": np.array([0, 610], "i2")}, True),
        ({"valid_range": [0.0, 6.1]}, True),
    ],
)
def test_a_valid_range_masks_cells_and_clips_the_analysis(tmp_path, capsys, engine, limits, packed):
    def line(rng):
        level = rng.uniform(4, 6)
        return xarray.Dataset({"u": ("n", np.array([level, level - 3, -level], "f4"), limits)})

    encoding = {"u": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768}} if packed else {}
    assert main(save(tmp_path, line, "index,value,error\n1,4,1e-4\n", engine, encoding=encoding)) == 0
    after = stack(tmp_path / "out", "u")
    assert_allclose(after[:, :2], np.tile([6.1, 4], (N, 1)), atol=1e-3)
    assert_array_equal(after[:, 2], stack(tmp_path, "u")[:, 2])
    assert f"{N} updated values did not fit" in capsys.readouterr().err


def test_a_cell_that_any_member_lacks_is_left_alone_and_time_picks_readings(tmp_path, monkeypatch):
    def line(rng):
        level = rng.normal()
        return xarray.Dataset({"u": ("n", [level, level if level > 0 else np.nan])})

    save(tmp_path, line, "time,index,value\n-1,0,9\n5,0,2\n5,1,2\n6,0,9\n")
    monkeypatch.chdir(tmp_path)
    files = ["--members", "m*.nc", "--observations", "r.csv"]
    assert (
        main(["analyze", *files, "--set", "observations.error=1e-6", "time.start=5", "time.end=5", "--out", "out"]) == 0
    )
    assert_allclose(stack(tmp_path / "out", "u")[:, 0], 2, atol=1e-4)
    assert_array_equal(stack(tmp_path / "out", "u")[:, 1], stack(tmp_path, "u")[:, 1])
    assert summary(tmp_path)["readings"] == {"used": 1, "before_start": 1, "after_end": 1, "outside_domain": 1}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    return folder, save(folder, basin, "x,y,value\n2,10,6\n", "scipy", 'variables = ["h"]')


def test_inputs_and_earlier_results_are_never_replaced(case, capsys):
    folder, arguments = case
    before = (folder / "m1.nc").read_bytes()
    (folder / "link").symlink_to(folder)
    for out in (folder, folder / "link"):
        assert main([*arguments[:-1], str(out), "--overwrite"]) == 2
        assert "is an input" in capsys.readouterr().err
    statuses = [main([*arguments, *more]) for more in (["--check"], [], [], ["--overwrite"])]
    assert statuses == [0, 0, 2, 0]
    assert (folder / "m1.nc").read_bytes() == before


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("members.variables=H2", "no numeric variable 'H2'. Did you mean 'h'"),
        ("members.variables=[]", "say which variables"),
        ("members.file=nothing*.nc", "no file matches"),
        ("members.lower.bed=0", "not among the variables to update"),
        ("members.x=step", "does not lie along"),
        ("members.mesk=a", "Did you mean 'mask'"),
        ('filter={name="ekf",model_error={relative=0.1}}', "model_error: it builds up in a forecast"),
        ('filter={name="venkf",model_error={spread=0.1}}', "model_error.spread: it builds up in a forecast"),
        ("time.start=1", "none of the readings can be used (1 before start)"),
        ("observations.window=3", "does not take this"),
        ("observations.interpolate.every=3", "does not take this"),
    ],
)
def test_a_mistake_is_named(case, capsys, setting, words, tmp_path):
    assert main([*case[1][:-1], str(tmp_path), "--set", setting]) == 2
    assert words in capsys.readouterr().err
