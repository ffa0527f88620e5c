"""The fire's wind from forcing, against the same wind as a setting."""

import numpy as np
import pytest
import xarray

import pda


def burned(forcing=None, **keys):
    experiment = {"model": {"name": "fire2d", "nx": 24, "dx": 4.0, **keys}, "ensemble": {"size": 2}}
    return pda.run_experiment(experiment | {"time": {"end": 20.0}} | ({"forcing": forcing} if forcing else {})).members


@pytest.fixture
def column(tmp_path):
    (tmp_path / "wind.csv").write_text("time,east,north,speed,from\n0,3,0,3,270\n15,3,0,3,270\n30,3,0,3,270\n")
    return lambda name, **keys: {"file": str(tmp_path / "wind.csv"), "column": name, **keys}


def test_components_a_bearing_and_a_map_all_give_the_steady_winds_fire(column, tmp_path):
    steady = burned(wind_x=0.3)
    assert np.abs(steady - burned()).max() > 10
    axes = {"time": [0.0, 30.0], "y": [-9.0, 200.0], "x": [-9.0, 200.0]}
    xarray.Dataset({"u": (tuple(axes), np.full((2, 2, 2), 3.0))}, axes).to_netcdf(tmp_path / "wind.nc")
    for forcing in (
        {"wind_x": column("east"), "wind_y": column("north")},
        {"wind_speed": column("speed"), "wind_direction": column("from", hold=True)},
        {"wind_speed": column("speed"), "wind_direction": column("from")},
        {"wind_x": {"file": str(tmp_path / "wind.nc"), "column": "u"}},
    ):
        np.testing.assert_allclose(burned(forcing, wind_factor=0.1), steady, atol=1e-6)


def test_a_wind_that_would_be_misread_or_ignored_is_refused(column):
    for forcing, words in (
        ({"wind_speed": column("speed"), "wind_direction": column("from", direction=False)}, "remove this"),
        ({"wind_speed": column("speed")}, "wind_direction"),
        ({"wind": column("speed")}, "forcing"),
        (None, "it scales the forcing's wind"),
    ):
        with pytest.raises(pda.InputError, match=words):
            burned(forcing, wind_factor=0.1)
