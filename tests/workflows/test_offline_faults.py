"""Members that are unlike the others, and a folder that another analysis holds."""

import subprocess
import sys

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

from pda.cli.main import main
from pda.storage.folder import Lock


def analyze(folder, change=lambda k, member: member, out="out", reading="x,value\n1,11\n"):
    for k in range(4):
        member = xarray.Dataset(
            {"T": ("x", np.full(6, 9.0 + k), {"units": "m"})}, {"x": ("x", np.arange(6.0), {"units": "m"})}
        )
        change(k, member).to_netcdf(folder / f"m{k}.nc", engine="scipy")
    (folder / "r.csv").write_text(reading)
    files = ["--members", str(folder / "m*.nc"), "--observations", str(folder / "r.csv"), "--out", str(folder / out)]
    return main(["analyze", *files, "--set", "observations.error=1"])


def updated(folder, k):
    return xarray.load_dataset(folder / f"m{k}.nc")["T"].values


@pytest.mark.parametrize("broken", [0, 2])
def test_a_member_that_lacks_cells_is_named_and_land_is_not(tmp_path, capsys, broken):
    assert analyze(tmp_path, lambda k, m: m.where(m.x < 5), "land") == 0
    assert not capsys.readouterr().err
    assert analyze(tmp_path, lambda k, m: m.where(m.x < (3 if k == broken else 5))) == 0
    said = capsys.readouterr().err
    assert f"m{broken}.nc (3). So 3 of its 6 cells" in said and "m1.nc" not in said
    assert analyze(tmp_path, lambda k, m: m.where(m.x < (0 if k == broken else 5)), "none") == 2
    assert f"m{broken}.nc has no value of 'T' at all" in capsys.readouterr().err
    assert not (tmp_path / "none").exists()


def test_members_and_readings_in_other_units_give_the_same_analysis(tmp_path):
    def in_other_units(k, m):
        other = m.assign(T=(100 * m["T"]).assign_attrs(units="cm"))
        return other.assign_coords(x=("x", m.x.values / 1000, {"units": "km"})) if k == 1 else m

    assert analyze(tmp_path, out="plain") == analyze(tmp_path, in_other_units, reading="x,value (mm)\n1,11000\n") == 0
    for k in range(4):
        assert_allclose(updated(tmp_path / "out", k), updated(tmp_path / "plain", k) * (100 if k == 1 else 1))


def test_an_undeclared_marker_is_no_value(tmp_path, capsys):
    assert analyze(tmp_path, out="plain") == 0
    assert analyze(tmp_path, lambda k, m: m.where(m.x < 5, -9999), reading="x,value\n4.4,11\n") == 0
    assert "-9999, which was taken for no value" in capsys.readouterr().err
    assert_allclose(updated(tmp_path / "out", 0), [*updated(tmp_path / "plain", 0)[:5], -9999])


def test_a_folder_takes_one_analysis_at_a_time(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("pda.storage.folder._DYING_RANKS", 0.0)
    lock = Lock(tmp_path / "out")
    assert analyze(tmp_path) == 2
    assert "another run" in capsys.readouterr().err
    lock.release()
    assert analyze(tmp_path) == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        *(f"m{k}.nc" for k in range(4)),
        "summary.json",
    ]


def test_arrays_are_analysed_without_the_modules_that_windows_lacks():
    program = (
        "import sys, numba, scipy.linalg; sys.modules.update(fcntl=None, resource=None); import pda\n"
        "print(pda.analyze([[0.0], [2.0]], values=[4.0], error=2**0.5, h=[0]).members.mean())"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert float(done.stdout or "nan") == pytest.approx(2.5), done.stderr
