"""What the couplings' tables of fields share: bounds, and the noise that members start with."""

from collections.abc import Mapping

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat

from pda.errors import InputError
from pda.numerics.arrays import Floats
from pda.settings import Settings
from pda.state.fields import Layout
from pda.state.smooth import SmoothField


class FieldKeys(Settings):
    """Members start with noise of the standard deviation ``spread``, smooth over ``length``.

    A ``read_only`` field is one that the simulator computes, and does not read back.
    """

    units: str = ""
    """Its units; for `bmi`, in place of the simulator's."""
    lower: float | None = None
    """No analysis leaves a value below it."""
    upper: float | None = None
    """No analysis leaves a value above it."""
    spread: NonNegativeFloat = 0.0
    """The standard deviation of the noise that is added to each member's first values. `[ensemble] file` gives the
    members instead."""
    length: PositiveFloat | None = None
    """That noise is smooth over this distance."""
    vertical: NonNegativeFloat | None = None
    """The same along z."""
    absent: list[float] | None = None
    """Numbers that stand for no value. Cells that hold one at the start are masked, and a member that gives one in
    another cell has failed. Default: [the usual ones](docs/how-to/bmi.md#cells-with-no-value), such as -9999."""
    read_only: bool = False
    """True for an output, such as a discharge, that the simulator computes and never reads back. Readings may name it
    and it is analysed; `check-model` lets it pass, and a live simulator's is never set."""


class Scatter:
    """Makes a member of a starting state."""

    def __init__(self, layout: Layout, keys: Mapping[str, FieldKeys]) -> None:
        self._layout, self._keys = layout, keys
        for field in (field for field in layout if keys[field.name].vertical is not None):
            if keys[field.name].length is None or field.grid is None or field.grid.z is None:
                raise InputError("it needs a length, and a grid with levels.", f"model.fields.{field.name}.vertical")
        self._smooth = {
            field.name: SmoothField(field.grid, length, vertical=keys[field.name].vertical)
            for field in layout
            if field.grid is not None and (length := keys[field.name].length)
        }

    def __call__(self, start: Floats, rng: np.random.Generator) -> Floats:
        state = start.copy()
        for field in self._layout:
            if spread := self._keys[field.name].spread:
                smooth = self._smooth.get(field.name)
                noise = smooth.draw(rng) if smooth else rng.standard_normal(field.shape)
                state[self._layout.slices[field.name]] += spread * np.ravel(noise)
        self._layout.clip(state)
        return np.where(self._layout.active, state, 0.0)
