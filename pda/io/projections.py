"""Coordinate reference systems, by pyproj, which is imported only when places have to be converted.

A system is a text: a name that pyproj knows, such as "EPSG:32632", or the attributes of a CF grid mapping as JSON.
"""

import json
from collections.abc import Callable
from functools import lru_cache
from importlib import import_module
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from pda.errors import InputError, blaming
from pda.numerics.arrays import Floats

DEGREES = "OGC:CRS84"  # longitude and latitude, as GeoJSON has them
ROTATED = "a rotated pole"  # whose place is not given


def geo_library(name: str) -> Any:
    """shapely or pyproj."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"perimeters and projections need {name}: run `pip install shapely pyproj`.") from None


def could_be_degrees(x: Floats, y: Floats | None = None) -> bool:
    """Whether these can be longitudes, which some models count on past a full turn, and latitudes."""
    return not (np.abs(x) > 720).any() and not (y is not None and (np.abs(y) > 90 + 1e-4).any())


def grid_mapping(crs: str) -> dict[str, Any]:
    """The attributes of the CF grid mapping that ``crs`` holds; none if it is a name."""
    return json.loads(crs) if crs.startswith('{"grid_mapping_name"') else {}


def projection(crs: str, key: str | None = None) -> Any:
    with blaming(key):
        return _resolved(crs)


def _known(crs: str) -> str:
    try:
        projection(crs)
    except InputError as error:
        raise ValueError(error.message) from None
    return crs


Crs = Annotated[str, AfterValidator(_known)]
"""The type of a key that names a system."""


@lru_cache(maxsize=32)
def _resolved(crs: str) -> Any:
    pyproj, attributes = geo_library("pyproj"), grid_mapping(crs)
    try:
        return pyproj.CRS.from_cf(attributes) if attributes else pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        if not attributes:
            raise InputError(f'{crs!r:.80} is not a known projection. Give one such as "EPSG:32611".') from None
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"the grid_mapping {attributes['grid_mapping_name']!r:.60} cannot be used: {cause}.") from None


def is_rotated(crs: str) -> bool:
    """Whether x and y are the longitude and the latitude about another pole than the Earth's."""
    if attributes := grid_mapping(crs):
        return bool(attributes["grid_mapping_name"] == "rotated_latitude_longitude")
    if crs in ("", DEGREES, ROTATED):
        return crs == ROTATED
    return bool(projection(crs).is_geographic and projection(crs).is_derived)


def own_units(crs: str) -> str:
    """The unit of x and y that the system itself has."""
    if crs in (DEGREES, ROTATED) or (system := projection(crs)).is_geographic:
        return "degree"
    metres = system.axis_info[0].unit_conversion_factor
    return "m" if metres == 1 else f"{metres!r} m"


@lru_cache(maxsize=32)
def converter(source: str, target: str) -> Callable[[Floats], Floats]:
    """A function that takes rows of (x, y) from one system to another, each in its own unit.

    A place that either does not reach, such as the Earth's far side for a satellite, becomes infinite.
    """
    pyproj, systems = geo_library("pyproj"), (projection(source), projection(target))
    try:
        change = pyproj.Transformer.from_crs(*systems, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"no conversion is known from {systems[0].name!r} to {systems[1].name!r}.") from None
    return lambda points: np.column_stack(change.transform(points[:, 0], points[:, 1]))
