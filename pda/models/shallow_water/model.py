"""The model as the engine sees it: its fields, its members and their noise."""

from collections.abc import Callable
from math import hypot, inf, sqrt
from typing import Any

import numpy as np

from pda.errors import InputError, RunError
from pda.models.shallow_water.geometry import Geometry
from pda.models.shallow_water.scheme import Physics, Scheme
from pda.models.shallow_water.settings import Noise, ShallowWaterSettings
from pda.numerics.arrays import Bools, Floats
from pda.settings import validate
from pda.state.fields import Field, Layout
from pda.state.smooth import SmoothField

_AIR_DRAG = 1.2e-3 * 1.3e-3  # the density of air over that of water, times a drag coefficient
_STEPS_BETWEEN_NOISE = 10


class ShallowWater:
    """Depth at the cells of a rectangular grid, and the velocities u and v at their faces."""

    tunable = (
        "manning",
        "chezy",
        "viscosity",
        "coriolis",
        "wind_x",
        "wind_y",
        "wind_coefficient",
        "discharge_factor",
    )

    def __init__(self, comm: Any = None, backend: str = "auto", **settings: Any) -> None:
        self.settings = given = validate(ShallowWaterSettings, settings, "model")
        self.manning, self.chezy = given.manning, given.chezy
        self.viscosity, self.coriolis = given.viscosity, given.coriolis
        self.wind_x, self.wind_y, self.wind_coefficient = given.wind_x, given.wind_y, given.wind_coefficient
        self.discharge_factor = given.discharge_factor
        self.reads_forcing = {
            side.forcing: "m" if side.kind == "level" else "m3 s-1" for side in given.boundaries if side.forcing
        } | ({given.rain: "m s-1"} if given.rain else {})
        self._geometry = geometry = Geometry(given, comm, backend)
        self.domain, self.backend = geometry.domain, geometry.domain.backend
        self._scheme = Scheme(given, geometry)
        self._waters = [geometry.water(water, f"model.water[{i}]") for i, water in enumerate(given.water)]
        grids, parts, self._places = zip(*(geometry.staggered(*more) for more in ((0, 0), (0, 1), (1, 0))), strict=True)
        cells, u_faces, v_faces = _masks(geometry.solid)
        self.fields = [
            Field("depth", grids[0], units="m", lower=0.0, mask=cells, part=parts[0]),
            Field("u", grids[1], units="m s-1", mask=u_faces, part=parts[1]),
            Field("v", grids[2], units="m s-1", mask=v_faces, part=parts[2]),
        ]
        self.derived = [Field("level", grids[0], units="m", mask=cells, part=parts[0])]
        self._layout = Layout(self.fields)
        self._smooth = {
            noise.length: [SmoothField(grid, noise.length, part) for grid, part in zip(grids, parts, strict=True)]
            for noise in (given.initial_noise, given.noise)
            if noise
        }

    def initial(self, rng: np.random.Generator) -> Floats:
        self._scheme.clear()
        depth, u, v = self._arrays()
        for water, (cells, height) in zip(self.settings.water, self._waters, strict=True):
            depth[cells] = np.maximum(height + water.spread * rng.standard_normal(), 0.0)
            u[cells | np.roll(cells, 1, axis=1)] = water.velocity[0]
            v[cells | np.roll(cells, 1, axis=0)] = water.velocity[1]
        if self.settings.initial_noise:
            self._perturb(self.settings.initial_noise, 1.0, rng)
        return self._store(np.empty(self._layout.size))

    def advance(self, state: Floats, t0: float, t1: float, rng: np.random.Generator, forcing: Any = None) -> Floats:
        self._load(state)
        for opening in (opening for opening in self._scheme.openings if opening.forcing):
            if (series := forcing[opening.forcing]).grid is not None:
                raise InputError("a boundary takes one series, and this is a map.", f"forcing.{opening.forcing}")
            opening.follow(series, t0, t1)
        rain = self._rain(forcing)
        most_rain = float(np.max(rain(t0, t1), initial=0)) if rain else 0.0
        physics, noise = self._physics(), self.settings.noise
        time = perturbed = t0
        steps = 0
        while time < t1:
            before, time = time, self._scheme.step(time, t1, physics, most_rain)
            if rain:
                depth = self._arrays()[0][self._places[0]]
                np.maximum(depth + rain(before, time), 0.0, out=depth)
            steps += 1
            if noise and (time == t1 or steps % _STEPS_BETWEEN_NOISE == 0):
                self._perturb(noise, sqrt(time - perturbed), rng)
                perturbed = time
        return self._store(state)

    def derive(self, state: Floats, name: str) -> Floats:
        """The level of the surface; that of the bed where it is dry."""
        return (self._layout.view(state, "depth") + self._geometry.bed[self._places[0]]).ravel()

    def _rain(self, forcing: Any) -> Callable[[float, float], Floats] | None:
        """The depth that falls between two times on each of this rank's cells."""
        if self.settings.rain is None:
            return None
        series, inside = forcing[self.settings.rain], self._geometry.inside[self._places[0]]
        series = series if series.grid is None else series.on(self.fields[0])
        return lambda t0, t1: np.where(inside, series.integral(t0, t1), 0.0)

    def _physics(self) -> Physics:
        wind = (float(self.wind_x), float(self.wind_y))
        coefficient = _AIR_DRAG * hypot(*wind) if self.wind_coefficient is None else self.wind_coefficient
        return Physics(
            manning=float(self.manning),
            chezy=float(self.chezy or inf),
            viscosity=max(float(self.viscosity), 0.0),
            coriolis=float(self.coriolis),
            wind=wind,
            wind_coefficient=max(float(coefficient), 0.0),
            discharge_factor=float(self.discharge_factor),
        )

    def _arrays(self) -> list[Floats]:
        """The scheme's padded depth, u and v."""
        scheme = self._scheme
        return [scheme.padded(flat) for flat in (scheme.depth, *(faces.velocity for faces in scheme.faces))]

    def _load(self, state: Floats) -> None:
        if self.domain.max(float(not np.isfinite(state).all())):
            raise RunError("shallow_water: the state is not finite.")
        self._scheme.clear()
        for array, place, field in zip(self._arrays(), self._places, self.fields, strict=True):
            array[place] = self._layout.view(state, field.name)
        depth = self._scheme.depth
        np.maximum(depth, 0.0, out=depth)
        depth *= self._scheme.inside

    def _store(self, state: Floats) -> Floats:
        for faces in self._scheme.faces:
            faces.velocity *= faces.passable
        for array, place, field in zip(self._arrays(), self._places, self.fields, strict=True):
            self._layout.view(state, field.name)[...] = array[place]
        return state

    def _perturb(self, noise: Noise, scale: float, rng: np.random.Generator) -> None:
        """Depths change by a factor of mean 1, so none turns negative; dry land stays dry and at rest."""
        depth, u, v = self._arrays()
        smooth = self._smooth[noise.length]
        if noise.depth:
            spread = noise.depth * scale
            depth[self._places[0]] *= np.exp(spread * smooth[0].draw(rng) - spread**2 / 2)
        if noise.velocity:
            self.domain.exchange(depth)
            wet = depth > self.settings.dry_depth
            for velocity, place, field, axis in zip((u, v), self._places[1:], smooth[1:], (1, 0), strict=True):
                afloat = (wet & np.roll(wet, 1, axis))[place]
                velocity[place] += noise.velocity * scale * afloat * field.draw(rng)


def _masks(solid: Bools) -> tuple[Bools | None, Bools | None, Bools | None]:
    """The cells that are not solid, and the faces of those. A face on a wall holds its velocity of 0."""
    if not solid.any():
        return None, None, None
    free = np.pad(~solid, 1)
    return ~solid, free[1:-1, 1:] | free[1:-1, :-1], free[1:, 1:-1] | free[:-1, 1:-1]
