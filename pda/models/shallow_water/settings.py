"""The keys of [model] for shallow_water. Units are metres and seconds."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from pda.errors import InputError
from pda.settings import Settings

Pair = tuple[float, float]


def _two(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("it should be a list of two numbers")
    return value


def _rising(ends: Pair) -> Pair:
    if ends[0] >= ends[1]:
        raise ValueError("write [low, high], with low below high")
    return ends


def _as_curve(value: Any) -> Any:
    return [(0.0, value)] if isinstance(value, int | float) else value


def _in_order(points: list[Pair]) -> list[Pair]:
    if not points or any(a[0] >= b[0] for a, b in pairwise(points)):
        raise ValueError("write one number, or points [[where, value], ...] whose first entries increase")
    return points


Point = Annotated[Pair, BeforeValidator(_two)]
Interval = Annotated[Point, AfterValidator(_rising)]
# One number, or points that are joined by straight lines and held level beyond the ends.
Curve = Annotated[list[Point], BeforeValidator(_as_curve), AfterValidator(_in_order)]


class Region(Settings):
    """The cells whose centres lie within all that is given of ``x``, ``y`` and ``polygon``."""

    x: Interval | None = None
    """`[low, high]`. A region is the cells whose centres lie within all that is given of `x`, `y` and `polygon`."""
    y: Interval | None = None
    """`[low, high]`."""
    polygon: Annotated[list[Point], Field(min_length=3)] | None = None
    """Its corners, `[[x, y], ...]`."""


class Obstacle(Region):
    """Solid, or with ``height`` a rise of the bed that water can pass over."""

    height: float | None = None
    """Raises the bed by this much. Without it the region is solid."""


class Water(Region):
    """Water at the start. Each member shifts its surface by a normal draw of deviation ``spread``."""

    level: float | None = None
    """The surface's level. Give one of `level`, `level_file` and `depth`."""
    level_file: Path | None = None
    """An ESRI ASCII grid of the surface's level."""
    depth: NonNegativeFloat | None = None
    """The depth above the bed."""
    spread: NonNegativeFloat = 0.0
    """Each member shifts the region's surface by a normal draw of this standard deviation."""
    velocity: Point = (0.0, 0.0)
    """`[u, v]`."""

    @model_validator(mode="after")
    def _one_surface(self) -> Self:
        if sum(given is not None for given in (self.level, self.level_file, self.depth)) != 1:
            raise ValueError("give exactly one of level, level_file and depth.")
        return self


class Boundary(Settings):
    """A side of the grid, or the stretch ``span`` of it. A level or an inflow is ``value``, or else ``forcing``."""

    side: Literal["west", "east", "south", "north"]
    """The side of the grid."""
    kind: Literal["wall", "outflow", "level", "discharge"]
    """`"wall"` is closed, with free slip, and `"outflow"` a free fall. `"level"` sets the level just outside.
    `"discharge"` brings m³/s into the grid, shared out by conveyance."""
    value: Curve | None = None
    """The level or the discharge, as a curve over time."""
    forcing: str | None = None
    """In place of `value`, the name of a [forcing](docs/how-to/forcing.md), with each member's own perturbation."""
    span: Interval | None = None
    """`[low, high]` along the side. Default: all of it."""

    @model_validator(mode="after")
    def _value_where_needed(self) -> Self:
        needed = self.kind in ("level", "discharge")
        if needed != (self.value is not None) + (self.forcing is not None):
            wanted = "needs a value, or else a forcing" if needed else "takes no value and no forcing"
            raise ValueError(f"kind = {self.kind!r} {wanted}.")
        return self


class Noise(Settings):
    """Smooth random changes: of the depth, as a share of it, and of the velocity."""

    length: PositiveFloat
    """The correlation length of the smooth random fields."""
    depth: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The standard deviation, as a share of the depth."""
    velocity: NonNegativeFloat = 0.0
    """The standard deviation of u and of v."""


class ShallowWaterSettings(Settings):
    x: Interval | None = None
    """`[west, east]`. Default: from `bed_file`."""
    y: Interval | None = None
    """`[south, north]`. Default: from `bed_file`."""
    cells: Annotated[tuple[PositiveInt, PositiveInt], BeforeValidator(_two)] | None = None
    """`[nx, ny]`; up to 10⁸ cells a rank. Default: from `bed_file`."""
    bed: Curve = [(0.0, 0.0)]
    """A [curve](docs/reference/shallow-water.md#the-site) along x. It, `bed_across` and `bed_file` add up. Default:
    0."""
    bed_across: Curve = [(0.0, 0.0)]
    """A curve along y. Default: 0."""
    bed_file: Path | None = None
    """An ESRI ASCII grid. Cells with no data are solid."""
    obstacles: list[Obstacle] = []
    """Regions that are solid, or that raise the bed."""
    water: list[Water] = []
    """Regions of water at the start. A later one replaces an earlier one."""
    boundaries: list[Boundary] = []
    """Sides, or stretches of them. A later one replaces an earlier one. Default: walls."""

    gravity: PositiveFloat = 9.81
    """g."""
    manning: NonNegativeFloat = 0.0
    """Manning's n. Without it or `chezy` there is no friction."""
    chezy: PositiveFloat | None = None
    """Chézy's C, in place of `manning`."""
    viscosity: NonNegativeFloat = 0.0
    """The eddy viscosity ν."""
    coriolis: float = 0.0
    """f."""
    wind_x: float = 0.0
    """The x of the wind w."""
    wind_y: float = 0.0
    """Its y."""
    wind_coefficient: NonNegativeFloat | None = None
    """γ. Default: 1.56×10⁻⁶ times the wind's speed."""
    discharge_factor: NonNegativeFloat = 1.0
    """Multiplies every discharge."""
    rain: str | None = None
    """The name of a [forcing](docs/how-to/forcing.md), a series or maps, in m/s unless its file or its `units` say
    otherwise. It falls on every cell that is not solid; a negative one takes water away."""

    initial_noise: Noise | None = None
    """Perturbs each member once. Dry land stays dry."""
    noise: Noise | None = None
    """Perturbs each member as it runs, by these amounts times √(seconds). Dry land stays dry."""

    advection: Literal["momentum", "semi_lagrangian"] = "momentum"
    """`"momentum"` conserves momentum (Stelling and Duinmeijer 2003). `"semi_lagrangian"` gives bores the wrong
    speed."""
    implicitness: Annotated[float, Field(ge=0.5, le=1)] = 0.7
    """0.5 damps waves least."""
    courant: Annotated[float, Field(gt=0, le=1)] = 0.8
    """The largest share of a cell that the flow crosses in a step."""
    wave_courant: PositiveFloat = 2.0
    """The most cells that a gravity wave crosses in a step. Raise it for tides and slow rivers."""
    max_step: PositiveFloat | None = None
    """The longest step."""
    dry_depth: Annotated[float, Field(ge=1e-12)] = 1e-5
    """A face with less water is closed."""
    tolerance: Annotated[float, Field(ge=1e-14, le=1e-2)] = 1e-6
    """The solver's relative residual."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.manning and self.chezy:
            raise InputError("manning is given too: keep one law of friction.", "model.chezy")
        absent = [key for key in ("x", "y", "cells") if getattr(self, key) is None]
        if absent and (self.bed_file is None or len(absent) < 3):
            raise InputError(
                "this key is required: give all of x = [west, east], y = [south, north] and "
                "cells = [nx, ny], or none of them and a bed_file.",
                f"model.{absent[0]}",
            )
        if not (self.water or self.rain or any(boundary.value or boundary.forcing for boundary in self.boundaries)):
            raise InputError(
                "there is no water: add some, as in water = [{ level = 1.0 }], or an inflow.",
                "model.water",
            )
        return self
