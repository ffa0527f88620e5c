"""What a netCDF file says of its x and y: their unit, and the system that their ``grid_mapping`` describes."""

import json
import re
from typing import Any

import numpy as np

from pda.io.netcdf.axes import in_degrees, in_radians, named_by, on_rotated_pole
from pda.io.netcdf.packing import text_of
from pda.io.netcdf.variables import Variable, Variables
from pda.io.projections import DEGREES, ROTATED
from pda.io.quantity import Place
from pda.io.units import factor

_PROJECTIONS = re.compile(
    r"albers_conical_equal_area|azimuthal_equidistant|geostationary|lambert_\w+|(oblique_|transverse_)?mercator"
    r"|orthographic|(polar_)?stereographic|sinusoidal|vertical_perspective|(rotated_)?latitude_longitude"
)
#: Where programs put a whole definition: CF and GDAL; PROJ strings; Delft3D's and others' EPSG codes.
_DEFINITIONS = ("crs_wkt", "spatial_ref", "esri_pe_string")
_NAMES = ("epsg_code", "epsg", "proj4", "proj4_params", "proj4_string", "proj4string", "proj4text", "proj_params")
_OF_NO_ACCOUNT = ("long_name", "comment", "units", "geotransform", "name", "class", "coordinates")
_WITHIN_METRES_OF_WGS84 = re.compile(r"(?i)wgs|world geodetic|unknown|undefined|not specified|nad_?83|etrs")


def place_of(variables: Variables, names: tuple[str, ...], *owners: str) -> Place:
    """Of the coordinates ``names``, x first, once radians are made degrees.

    ``owners`` are the variables that lie there, or their mesh, whose ``grid_mapping`` is followed.
    """
    x, mapping = variables[names[0]], _mapping(variables, names, owners)
    units = "degree" if in_radians(x) else x.text("units") if factor_of(x) else ""
    kind = mapping.text("grid_mapping_name").lower() if mapping else ""
    system = _system(mapping, units) if mapping else ""
    if kind == "rotated_latitude_longitude":
        # Axes that merely bear the names lon and lat are the rotated ones; true ones would vary along both.
        marked = x.text("standard_name") == "longitude" or ("east" in x.text("units") and "rlon" not in names[0])
        axes = len({variables[name].dims for name in names}) == 2
        if not in_degrees(names[0], x, "x") or (axes and not marked):
            return Place(system, units or "degree")
    if on_rotated_pole(names[0], x):
        return Place(system if system and kind != "latitude_longitude" else ROTATED, "degree")
    if in_degrees(names[0], x, "x"):
        datum = mapping.text("horizontal_datum_name") if mapping and kind == "latitude_longitude" else ""
        return Place(system if datum and not _WITHIN_METRES_OF_WGS84.search(datum) else DEGREES, "degree")
    if kind == "latitude_longitude":
        return Place("", units) if factor(units, "m") else Place(DEGREES, "degree")
    return Place(system, units)


def factor_of(coordinate: Variable) -> float | None:
    """Its unit in metres or in degrees; None if it states neither a length nor an angle."""
    units = coordinate.text("units")
    return (1.0 if units == "m" else factor(units, "m") or factor(units, "degree")) if units else None


def _mapping(variables: Variables, names: tuple[str, ...], owners: tuple[str, ...]) -> Variable | None:
    """The grid mapping that is named for these coordinates, by any variable on them; or else the file's only one."""
    every = Variables(variables.path)
    every.update(variables.every)
    along = {dim for name in names for dim in variables[name].long_dims}
    beside = [name for name, each in variables.items() if each.text("grid_mapping") and along <= set(each.dims)]
    for owner in (*owners, *names, *beside):
        text = variables[owner].text("grid_mapping")
        if ":" not in text and (found := named_by(variables[owner], "grid_mapping", every, owner)):
            return every[found[0]]
        for mapping, coordinates in re.findall(r"(\S+?)\s*:((?:\s*[^\s:]+(?![^\s]|\s*:))*)", text):  # "crs: x y"
            if mapping in every and names[0] in coordinates.split():
                return every[mapping]
    marked = [each for each in every.values() if {"grid_mapping_name", *_DEFINITIONS[:2]} & each.attrs.keys()]
    claimed = any(":" in each.text("grid_mapping") for each in variables.values())  # for other coordinates
    return marked[0] if len(marked) == 1 and not claimed else None


def _system(mapping: Variable, units: str) -> str:
    """The text of ``pda.io.projections`` for a grid mapping; empty if it says that the projection is not known."""
    given = {key.lower(): _plain(value) for key, value in mapping.attrs.items() if not key.startswith("_")}
    kind = str(given.pop("grid_mapping_name", "")).lower()
    whole = next((str(given[key]) for key in _DEFINITIONS if given.get(key)), "")
    if whole and kind not in ("rotated_latitude_longitude", "geostationary"):
        return whole
    if not _PROJECTIONS.fullmatch(kind) or not any(isinstance(given[key], float) for key in given.keys() - {"epsg"}):
        for key in (key for key in _NAMES if given.get(key) not in (None, "", 0, "EPSG:0")):
            return f"EPSG:{given[key]:.0f}" if isinstance(given[key], float) else str(given[key])
        if not kind or "unknown" in kind:
            return whole
    given = {key: given[key] for key in sorted(given) if key not in (*_OF_NO_ACCOUNT, *_DEFINITIONS)}
    return json.dumps({"grid_mapping_name": kind, **_for_pyproj(kind, given, factor(units, "m") or 1.0)})


def _plain(value: Any) -> Any:
    """An attribute as a number, a list of numbers or a text. Some files write numbers as text."""
    if np.asarray(value).dtype.kind in "fiu":
        numbers = [float(str(each)) for each in np.ravel(value)]  # a float32 stands for its shortest decimal
        return numbers[0] if len(numbers) == 1 else numbers
    try:
        return float(text_of(value))
    except ValueError:
        return text_of(value)


def _for_pyproj(kind: str, given: dict[str, Any], metres: float) -> dict[str, Any]:
    """The attributes, where pyproj reads them otherwise than CF's appendix F or the usual writers mean them."""
    for key in ("false_easting", "false_northing"):  # CF gives them in the unit of x and y
        if isinstance(given.get(key), float):
            given[key] *= metres
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if isinstance(given.get(key), float) and 6000 < given[key] < 7000:  # kilometres
            given[key] *= 1000
    if "semi_major_axis" in given and not (given.get("semi_minor_axis") or given.get("inverse_flattening")):
        given = {key: value for key, value in given.items() if key != "inverse_flattening"}
        given["earth_radius"] = given.pop("semi_major_axis")
    if kind == "lambert_conformal_conic" and isinstance(parallel := given.get("standard_parallel"), float):
        given["standard_parallel"] = [parallel, parallel]  # with one, pyproj drops the origin's latitude
        given.setdefault("latitude_of_projection_origin", parallel)
    if kind == "polar_stereographic" and "longitude_of_projection_origin" in given:
        given.setdefault("straight_vertical_longitude_from_pole", given["longitude_of_projection_origin"])
    return given
