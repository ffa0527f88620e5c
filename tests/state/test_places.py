"""One field, written in many equivalent ways as readings, maps and members, gives one result."""

import json
import logging

import numpy as np
import pandas
import pyproj
import pytest
import xarray
from numpy.testing import assert_allclose

import pda
from pda.cli.main import main
from pda.io.netcdf.places import place_of
from pda.io.netcdf.variables import variables_of
from pda.io.quantity import Place, Quantity
from pda.io.relocation import relocate

EAST, NORTH, DEGREES = {"units": "degrees_east"}, {"units": "degrees_north"}, "EPSG:4326"
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}
CONE = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 55.0,
    "latitude_of_projection_origin": 48.0,
    "longitude_of_central_meridian": 12.0,
    "false_easting": 400.0,
    "earth_radius": 6371229.0,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35785831.0,
    "sweep_angle_axis": "y",
    "longitude_of_projection_origin": 0.0,
}
#: For each way: the grid mapping, the unit, the same system as PROJ spells it, and how many of PROJ's unit make one.
WAYS = {
    "degrees": (None, "degrees", DEGREES, 1),
    "utm": ({"crs_wkt": pyproj.CRS("EPSG:32632").to_wkt()}, "m", "EPSG:32632", 1),
    "code": ({"grid_mapping_name": "Unknown projected", "epsg": 32632}, "ft", "EPSG:32632", 0.3048),
    "cone": (CONE, "km", "+proj=lcc +lat_1=55 +lat_2=55 +lat_0=48 +lon_0=12 +x_0=400000 +R=6371229", 1000),
    "rotated": (ROTATED, "degrees", "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +datum=WGS84", 1),
    "satellite": (SATELLITE, "rad", "+proj=geos +h=35785831 +sweep=y +datum=WGS84", 35785831),
}


def truth(lon, lat):
    return 100 * (lon - 10) - 70 * (lat - 50)


def projected(way, x, y, back=False):
    *_, system, size = WAYS[way]
    change = pyproj.Transformer.from_crs(DEGREES, system, always_xy=True)
    return (
        change.transform(x * size, y * size, direction="INVERSE") if back else np.divide(change.transform(x, y), size)
    )


def described(way, dims, x, y):
    mapping, units, *_ = WAYS[way]
    if mapping is None:
        return {"lon": (dims[0], x, EAST), "lat": (dims[1], y, NORTH)}, {}
    names = ("grid_longitude", "grid_latitude") if way == "rotated" else [f"projection_{a}_coordinate" for a in "xy"]
    along = zip("ab", dims, (x, y), names, strict=True)
    variables = {name: (dim, at, {"units": units, "standard_name": standard}) for name, dim, at, standard in along}
    return variables | {"crs": ((), 0, mapping)}, {"grid_mapping": "crs"}


def as_map(way, rng):
    """About 10 E, 50 N; perhaps upside down, turned, a turn further east, or with true degrees for a grid mapping."""
    x, y = projected(way, np.array([9.8, 10.2]), np.array([49.85, 50.15]))
    x, y = np.linspace(*x, 9), np.linspace(*y, 8)[:: rng.choice([1, -1])]
    lon, lat = projected(way, *np.meshgrid(x, y), back=True)
    variables, marks = described(way, ("i", "j"), x + 360 * rng.integers(2) * (WAYS[way][1] == "degrees"), y)
    if marks and rng.random() < 0.3:
        variables |= {"lon": (("j", "i"), lon, EAST), "lat": (("j", "i"), lat, NORTH)}
    data = xarray.Dataset(variables | {"t": (("j", "i"), truth(lon, lat), marks)})
    return data.transpose(*rng.permutation(["i", "j"]))


def as_readings(way, rng, folder):
    """The keys of [observations] for exact readings at three places."""
    lon, lat = rng.uniform(-0.05, 0.05, (2, 3)) + [[10], [50]]
    (x, y), (_, units, system, _) = projected(way, lon, lat), WAYS[way]
    if way == "satellite" or rng.random() < 0.4:
        variables, marks = described(way, ("n", "n"), x, y)
        xarray.Dataset(variables | {"t": ("n", truth(lon, lat), marks)}).to_netcdf(folder / "r.nc")
        return {"file": str(folder / "r.nc")}
    places = {"Longitude": x, "Latitude": y} if way == "degrees" else {f"x ({units})": x, f"y [{units}]": y}
    keys = {"file": str(folder / "r.csv")} | ({} if way == "degrees" else {"crs": system})
    if rng.random() < 0.5:
        pandas.DataFrame({"station": list("ABC"), **places}).to_csv(folder / "s.csv", index=False)
        places, keys = {"station": list("ABC")}, keys | {"stations_file": str(folder / "s.csv")}
    pandas.DataFrame({**places, "value": truth(lon, lat)}).to_csv(folder / "r.csv", index=False)
    return keys


def analysed(folder, member, observations, *keys):
    """The summary of an analysis of members whose mean is ``member``; None if it is refused."""
    for k in range(3):
        member.assign(t=member.t.copy(data=member.t.values + k - 1)).to_netcdf(folder / f"m{k}.nc", engine="scipy")
    given = [f"observations.{key}={json.dumps(value)}" for key, value in (observations | {"error": 1}).items()]
    words = ["--members", str(folder / "m*.nc"), "--out", str(folder / "out"), "--overwrite"]
    status = main(["analyze", *words, "--set", "members.variables=t", *given, *keys])
    return None if status else json.loads((folder / "out/summary.json").read_text())


def driven(maps, grid, times=(0.0,), **keys):
    """What a model on ``grid`` gets of the maps at these times."""
    seen = []

    class Listener:
        fields = (pda.Field("h", grid),)

        def initial(self, rng):
            return rng.normal(size=np.prod(grid.shape))

        def advance(self, state, t0, t1, rng, forcing):
            seen.append([forcing["f"].on(self.fields[0])(time) for time in times])
            return state

    if "time" not in maps.dims:
        maps = maps.assign(t=maps.t.expand_dims(time=[0.0, 1.0]))
    forcing = {"f": {"file": maps, "column": "t", **keys}}
    pda.run_experiment({"model": Listener(), "ensemble": {"size": 2}, "time": {"end": 1}, "forcing": forcing})
    return np.array(seen[0])


@pytest.mark.parametrize("seed", range(12))
def test_readings_meet_members_at_one_place_in_any_two_systems(tmp_path, seed):
    rng, ways = np.random.default_rng(seed), list(WAYS)
    summary = analysed(tmp_path, as_map(ways[seed % 6], rng), as_readings(rng.choice(ways), rng, tmp_path))
    assert summary["readings"] == {"used": 3}
    assert summary["assimilated"]["forecast_rmse"] < 0.01  # that is 10 m


@pytest.mark.parametrize("seed", range(12))
def test_maps_meet_a_model_at_one_place_in_any_two_systems(seed):
    rng = np.random.default_rng(seed)
    maps, own = as_map(list(WAYS)[seed % 6], rng), rng.choice(list(WAYS)[:-1])
    (x, y), (_, units, system, _) = projected(own, np.array([9.97, 10.04]), np.array([49.96, 50.02])), WAYS[own]
    grid = pda.Mesh(x, y, spherical=True) if own == "degrees" else pda.Mesh(x, y, crs=system, xy_units=units)
    assert_allclose(driven(maps, grid)[0], truth(*projected(own, *np.meshgrid(x, y), back=True)), atol=0.01)


def test_a_rotated_pole_is_where_spherical_trigonometry_has_it():
    variables, _ = described("rotated", ("n", "n"), [0.0], [0.0])
    rotated = Quantity("", place=place_of(variables_of(xarray.Dataset(variables), "m.nc"), ("a", "b")))
    move = relocate(Quantity("", place=Place(DEGREES)), rotated)
    assert_allclose(move.places(np.array([[10.0, 50], [10, 60], [100, 0]])), [[0, 0], [0, 10], [90, 0]], atol=1e-9)


def plane(units="m", size=1.0, **more):
    axes = {a: (a, np.arange(5) * 1000 / size, {"units": units}) for a in "xy"}
    return xarray.Dataset({"t": (("y", "x"), np.zeros((5, 1)) + np.arange(5.0) ** 2), **more}, axes)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("x,y,extent_x", "1500,2000,1000"),
        ("x (km),y (km),extent_x", "1.5,2,1"),
        ("x (km),y (m),extent_x (cm)", "1.5,2000,100000"),
        ("x,y,extent_x", "km,km,km,\n1.5,2,1"),
    ],
)
def test_lengths_are_scaled_with_their_extents(tmp_path, headings, row):
    (tmp_path / "r.csv").write_text(f"{headings},value\n{row},2.5\n")
    summary = analysed(tmp_path, plane(), {"file": str(tmp_path / "r.csv")})
    assert summary["assimilated"]["forecast_rmse"] < 1e-9


def test_a_box_in_degrees_has_its_size_in_metres():
    move = relocate(Quantity("", place=Place(DEGREES)), Quantity("", place=Place("+proj=aeqd +lat_0=60 +R=6371000")))
    assert_allclose(move.extents(np.array([[0.0, 60]]), np.array([[0.1, 0.1]])), [[5559.7, 11119.5]], atol=0.1)


def test_degrees_and_lengths_with_no_projection_between_them_are_refused(tmp_path, capsys):
    (tmp_path / "r.csv").write_text("lon,lat,value\n10,50,0\n")
    readings = {"file": str(tmp_path / "r.csv"), "columns.x": "lon", "columns.y": "lat"}
    assert analysed(tmp_path, plane(), readings) is None
    assert "no projection leads from the one to the other" in capsys.readouterr().err
    summary = analysed(tmp_path, plane(), readings, 'members.crs="+proj=aeqd +lon_0=10 +lat_0=50 +x_0=2000 +y_0=500"')
    assert_allclose(summary["assimilated"]["forecast_rmse"], 4)
    unplaced = as_map("rotated", np.random.default_rng(0))[["a", "b", "t"]]
    assert analysed(tmp_path, unplaced, readings) is None
    assert "where the rotated pole is" in capsys.readouterr().err
    with pytest.raises(pda.InputError, match="longitudes and latitudes.*x and y in m"):
        driven(plane(), pda.Mesh([1, 2], [1, 2], spherical=True))


def test_a_place_behind_the_earth_is_outside(tmp_path):
    (tmp_path / "r.csv").write_text("lon (°W),lat,value\n350,50,0\n170,50,0\n")
    summary = analysed(tmp_path, as_map("satellite", np.random.default_rng(0)), {"file": str(tmp_path / "r.csv")})
    assert summary["readings"] == {"used": 1, "outside_domain": 1}


def test_maps_with_two_kinds_of_coordinates_serve_both_kinds_of_model(caplog):
    lon, lat = np.meshgrid(7 + np.arange(5) / 10, 50 + np.arange(5) / 10)
    maps = plane("km", 1000, lon=(("y", "x"), lon, EAST), lat=(("y", "x"), lat, NORTH))
    for grid in (pda.Grid(1, 1, x0=1500, xy_units="m"), pda.Mesh([7.15], [50.2], spherical=True)):
        assert_allclose(driven(maps, grid), 2.5)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    assert_allclose(driven(maps, pda.Grid(1, 1, x0=1.5)), 2.5)
    assert "x and y in km, and the model's grid is taken to have the same" in caplog.text
    assert_allclose(driven(maps, pda.Grid(1, 1, x0=7.15, y0=50.2), columns={"x": "lon"}), 2.5)


def test_levels_of_maps_are_converted_and_followed_as_they_move():
    sigma, ps = np.array([0.2, 0.6, 1.0]), np.array([1000e2, 900e2])[:, None, None] * np.ones((2, 2))
    terms = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: k ps: ps"}
    variables = {
        "ps": (("time", "y", "x"), ps, {"units": "Pa"}),
        "t": (("time", "k", "y", "x"), sigma[:, None, None] * ps[:, None] / 100),
    }
    maps = xarray.Dataset(variables, {"time": [0.0, 1], "k": ("k", sigma, terms), "x": [0, 1], "y": [0, 1]})
    found = driven(maps, pda.Grid(1, 1, z=[850, 500], z_units="hPa"), times=(0, 0.3, 1))
    assert_allclose(found.reshape(3, 2), [[850, 500]] * 3)
    with pytest.raises(pda.InputError, match="the model's z is in 'm', but the levels .* are in 'Pa'"):
        driven(maps, pda.Grid(1, 1, z=[850, 500], z_units="m"))


@pytest.mark.parametrize("read", ["a", "b"])
def test_vertical_localization_does_not_depend_on_how_each_field_gives_its_levels(tmp_path, read):
    depths, values = np.array([2.0, 6, 12, 30]), np.random.default_rng(0).normal(size=(4, 2, 4, 3))
    (tmp_path / "r.csv").write_text(f"x,depth (m),variable,value\n1,5,{read},3\n")
    down, found = (depths, {"units": "m", "positive": "down"}), []
    for out, levels in (("same", down), ("other", (-100 * depths, {"units": "cm", "positive": "up"}))):
        for k, (a, b) in enumerate(values):
            axes = {"x": [0, 1, 2], "k": ("k", *down), "w": ("w", *levels)}
            xarray.Dataset({"a": (("k", "x"), a), "b": (("w", "x"), b)}, axes).to_netcdf(tmp_path / f"m{k}.nc")
        files = ["--members", str(tmp_path / "m*.nc"), "--observations", str(tmp_path / "r.csv")]
        keys = ['members.variables=["a","b"]', "observations.error=1", "filter.localization={half_width=2,vertical=5}"]
        assert main(["analyze", *files, "--out", str(tmp_path / out), "--set", *keys]) == 0
        found.append(np.array([xarray.load_dataset(tmp_path / out / "m0.nc")[name] for name in "ab"]))
    assert_allclose(*found)
    assert np.isclose(found[0], values[0]).all(axis=2).tolist() == [[False, False, False, True]] * 2


@pytest.mark.parametrize("way", ["rotated", "cone"])
def test_plain_x_and_y_are_the_grids_own_unless_they_look_like_degrees(tmp_path, capsys, way):
    member, readings = (
        as_map(way, np.random.default_rng(0)).drop_vars(["lon", "lat"], errors="ignore"),
        tmp_path / "r.csv",
    )
    readings.write_text("x,y,value\n10.02,50,2\n")
    assert analysed(tmp_path, member, {"file": str(readings)}) is None
    assert "look like longitudes and latitudes" in capsys.readouterr().err
    assert analysed(tmp_path, member, {"file": str(readings), "crs": DEGREES})["assimilated"]["forecast_rmse"] < 0.01
    readings.write_text(f"x,y,value\n{float(member.a[4])},{float(member.b[3])},{float(member.t.isel(i=4, j=3))}\n")
    assert analysed(tmp_path, member, {"file": str(readings)})["assimilated"]["forecast_rmse"] < 0.01


def test_coordinates_with_no_unit_are_not_taken_for_degrees_that_they_cannot_be():
    with pytest.raises(pda.InputError, match="too large for degrees"):
        driven(plane(""), pda.Mesh([1, 2], [1, 2], spherical=True))


@pytest.mark.parametrize("heading", ["depth (fathom),1.25", "Depth (in),90", "depth_ft,7.5", "Depth (ft bgs),7.5"])
def test_a_depth_in_any_length_is_converted(tmp_path, heading):
    levels = {"x": [0, 1], "k": ("k", [0.0, 5], {"units": "m", "positive": "down"})}
    (tmp_path / "r.csv").write_text("x,{},value\n0,{},2.286\n".format(*heading.split(",")))
    member = xarray.Dataset({"t": (("k", "x"), [[0.0, 0], [5, 5]])}, levels)
    assert (
        analysed(tmp_path, member, {"file": str(tmp_path / "r.csv"), "columns.z": heading.split(",")[0]})[
            "assimilated"
        ]["forecast_rmse"]
        < 1e-4
    )
