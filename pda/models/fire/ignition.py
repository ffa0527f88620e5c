"""The fire of fire2d before any random change. Each rank builds its own part."""

from typing import TYPE_CHECKING

import numpy as np

from pda.errors import InputError
from pda.io.clock import number_or_date
from pda.models.fire.ground import Part, centres
from pda.models.fire.settings import Fire2DSettings, Ignition
from pda.numerics.arrays import Floats
from pda.state.maps import MapGrid

if TYPE_CHECKING:
    from pda.observations.perimeters import Outline

_FRONT_SPEED = 0.172  # m/s, of the standard constants with no wind
_FRONT_LEAD = 1.24  # m by which its heat runs ahead of its burning: k over the speed
_FRONT_HEAT = 0.75  # the peak of their front, as a share of all the heat in the fuel


def lit_state(given: Fire2DSettings, grid: MapGrid, part: Part) -> Floats:
    """(2, ny, nx): temperature and fuel. With no ignitions and no perimeter, the middle of the domain is lit."""
    x, y = centres(grid, part)
    state = np.array([np.full(x.shape, given.ambient), np.ones(x.shape)])
    ignitions = given.ignitions
    if given.perimeter_file:
        state = _behind_perimeter(given, grid, x, y)
    elif ignitions is None:
        middle = [float(axis.mean()) for axis in grid.axes]
        ignitions = [Ignition(x=middle[0], y=middle[1], width=max(25 * given.front_scale, 2 * given.dx))]
    for number, ignition in enumerate(ignitions or []):
        near_x, near_y = (
            axis[np.abs(axis - at).argmin()] for axis, at in zip(grid.axes, (ignition.x, ignition.y), strict=True)
        )
        if _cover(ignition, near_x, near_y, given.dx) < 0.2:
            (left, right), (bottom, top) = (axis[[0, -1]] for axis in grid.axes)
            raise InputError(
                f"the ignition at ({ignition.x:g}, {ignition.y:g}) lights no cell: they are {given.dx:g} m wide, and "
                f"lie from ({left:g}, {bottom:g}) to ({right:g}, {top:g}). Move it, or widen it.",
                f"model.ignitions[{number}]",
            )
        heat = (ignition.temperature - given.ambient) * _cover(ignition, x, y, given.dx)
        state[0] = np.maximum(state[0], given.ambient + heat)
    return state


def _cover(ignition: Ignition, x: Floats, y: Floats, spacing: float) -> Floats:
    """About the share of each cell that the region covers."""

    def within(half_width: float, distance: Floats) -> Floats:
        return np.clip((half_width - distance) / spacing + 0.5, 0, min(2 * half_width / spacing, 1))

    if ignition.width is None:
        return within(ignition.radius or 0.0, np.hypot(x - ignition.x, y - ignition.y))
    height = ignition.height or ignition.width
    return within(ignition.width / 2, np.abs(x - ignition.x)) * within(height / 2, np.abs(y - ignition.y))


def outlines_so_far(given: Fire2DSettings, grid: MapGrid) -> list["Outline"]:
    """The perimeters of ``perimeter_file`` up to the one that the fire starts from, and none after it."""
    from pda.observations.perimeters import PerimeterSettings, read_outlines

    settings = PerimeterSettings(
        file=given.perimeter_file or "",
        time_property=given.perimeter_time_property,
        date_format=given.perimeter_date_format,
    )
    outlines = read_outlines(settings, grid, "model.perimeter_", dated=given.perimeter_time is not None)
    time = number_or_date(given.perimeter_time)
    for number, outline in enumerate(outlines, 1):
        if time is None or outline.is_at(time):
            return outlines[:number]
    known = ", ".join(str(outline.time) for outline in outlines[:20])
    raise InputError(f"{settings.file} has no perimeter at {time}, only at {known}.", "model.perimeter_time")


def _behind_perimeter(given: Fire2DSettings, grid: MapGrid, x: Floats, y: Floats) -> Floats:
    """The state that a steady front leaves: no fuel inside the perimeter, and heat that fades inward."""
    from pda.observations.perimeters import depth_inside, require_overlap

    outline = outlines_so_far(given, grid)[-1]
    require_overlap(outline, grid, given.perimeter_file or "", "model.perimeter_file")
    depth = depth_inside(outline, x, y)
    burnt = np.clip(depth / given.dx + 0.5, 0, 1)
    fading = given.heating * given.cooling / (_FRONT_SPEED * given.front_scale)
    heat = _FRONT_HEAT * given.heating / given.consumption * np.exp(-fading * np.maximum(depth, 0))
    heated = np.clip((depth + _FRONT_LEAD * given.front_scale) / given.dx + 0.5, 0, 1)
    return np.array([given.ambient + heated * heat, 1 - burnt])
