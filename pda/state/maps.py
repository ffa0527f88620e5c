"""Grids in metres that know where on Earth they lie."""

from dataclasses import dataclass, field

from pda.errors import InputError
from pda.io.projections import projection
from pda.state.grids import Grid


@dataclass(frozen=True)
class MapGrid(Grid):
    """A grid whose x and y are metres in the projection ``crs``, if it has one."""

    xy_units: str = field(default="m", kw_only=True, repr=False)


def local_projection(longitude: float, latitude: float) -> str:
    """Metres east and north of a place, with true distances from it."""
    return f"+proj=aeqd +lon_0={longitude!r} +lat_0={latitude!r} +datum=WGS84 +units=m"


def projection_in_metres(crs: str, key: str) -> None:
    """Refuse a projection that a grid in metres cannot lie in."""
    units = {axis.unit_name for axis in projection(crs, key).axis_info}
    if units != {"metre"}:
        raise InputError(
            f"{crs!r:.80} measures in {' and '.join(sorted(units))}, but the grid is in metres. "
            'Give a projection such as "EPSG:32611".',
            key,
        )
