"""The fields of a stored result, with their grids: the reverse of ``header.describe_fields``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pda.state.axes import is_even
from pda.state.fields import Field
from pda.state.geometry import Geometry
from pda.state.grids import Grid, Points
from pda.state.mesh import Mesh
from pda.state.network import Network


def stored_field(file: Any, name: str, facts: Mapping[str, Any]) -> Field:
    """``facts`` are the field's entry in the open result's attribute ``fields``."""
    mask = file[facts["mask"]][()].astype(bool) if "mask" in facts else None
    size = int(np.prod(facts["shape"])) if facts["shape"] else None
    return Field(name, _grid(file, facts), size, facts["units"] or "", mask=mask)


def _grid(file: Any, facts: Mapping[str, Any]) -> Geometry | None:
    vertical, keys = facts.get("vertical"), {key: facts[key] for key in ("crs", "xy_units") if key in facts}
    if vertical:
        keys |= {"z": file[vertical["name"]][()], "positive": vertical["positive"], "z_units": vertical["units"]}
    height = vertical["name"] if vertical else None
    scattered = [name for name in facts.get("coordinates", ()) if name != height]
    names = scattered or [name for name in facts["dimensions"][::-1] if name != height and _is_axis(name)]
    places, spherical = [file[name][()] for name in names], any(name.endswith("lon") for name in names)
    if "edges" in facts:
        keys |= {"size": facts["shape"][0], "spherical": spherical, "flow_connected": "flow_connected" in facts}
        coordinates = np.column_stack(places) if places else None
        return Network(file[facts["edges"]][()], file[facts["lengths"]][()], coordinates, **keys)
    if not places:
        return None
    if scattered and places[0].ndim == 1 and "triangles" not in facts:
        return Points(np.column_stack(places), spherical, **keys)
    if scattered or spherical or not all(map(is_even, places)):
        triangles = file[facts["triangles"]][()] if "triangles" in facts else None
        return Mesh(places[0], places[1] if len(places) > 1 else None, triangles, spherical, **keys)
    for letter, axis in zip("xy", places, strict=False):
        keys |= {f"n{letter}": len(axis), f"d{letter}": np.ptp(axis) / (len(axis) - 1), f"{letter}0": axis[0]}
    periodic = facts.get("periodic", [False])
    return Grid(periodic=periodic[0] if len(periodic) == 1 else tuple(periodic), **keys)


def _is_axis(dimension: str) -> bool:
    return dimension.rpartition("_")[2] in ("x", "y", "lon", "lat")
