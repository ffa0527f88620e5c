"""Localization: a reading acts only on the state near it, with a weight, the taper, that falls with distance.

    near = localization.neighbourhood(ensemble.layout, batch)
    tapers = near.tapers(columns)    # sparse (columns, m), for a block inside ensemble.map_blocks

Distance wraps on periodic grids, follows great circles on a sphere, and is taken along the coordinates that both
ends have. So a value with no place, such as a parameter, sees every reading, and a reading with no place reaches
every value. Masked cells see none.
"""

from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import PositiveFloat

from pda.errors import InputError
from pda.filters.base import Problem
from pda.observations.batch import Batch
from pda.settings import Settings
from pda.state.fields import Layout

if TYPE_CHECKING:
    from pda.filters.localization.neighbourhood import Neighbourhood

KEY = "filter.localization"


class Localization(Settings):
    """The [filter.localization] table. The taper is 1 at a reading, about 0.2 at ``half_width``, and 0 from twice that.

    ``half_width`` is in the model's unit of length: one number, or one for x and one for y.
    """

    half_width: PositiveFloat | tuple[PositiveFloat, PositiveFloat]
    taper: Literal["gaspari_cohn", "gaussian"] = "gaspari_cohn"

    def check(self, problem: Problem) -> None:
        grids = problem.layout.grids
        if not grids:
            raise InputError(
                "the state has no coordinates, so there is no distance to localize by. Give its fields a "
                "pda.Grid or pda.Points, or use a filter with no localization, such as etkf.",
                KEY,
            )
        spherical = any(getattr(grid, "spherical", False) for grid in grids)
        if isinstance(self.half_width, tuple) and (problem.layout.ndim == 1 or spherical):
            raise InputError(
                f"{list(self.half_width)} is for x and y, and this state lies on a "
                f"{'sphere' if spherical else 'line'}; give one number.",
                f"{KEY}.half_width",
            )
        if not 1e-100 < np.min(self.half_width) <= np.max(self.half_width) < 1e100:
            raise InputError(
                f"{self.half_width} is not allowed: it should be from 1e-100 to 1e100.", f"{KEY}.half_width"
            )
        if problem.correlated:
            raise InputError(
                "localization weighs each reading by itself, so their errors must be independent. Remove "
                "observations.correlation (thin the readings instead), or use etkf or enkf with no localization.",
                KEY,
            )

    def neighbourhood(self, layout: Layout, batch: Batch) -> "Neighbourhood":
        """The search for this batch's places. It is kept in ``batch.cache``, and makes no call across ranks."""
        from pda.filters.localization.neighbourhood import Neighbourhood

        places = batch.positions
        if places.shape != (len(batch), layout.ndim):
            places = np.full((len(batch), layout.ndim), np.nan)
        known = batch.cache.get(self)
        if known is None or not known.is_for(layout, places):
            known = batch.cache[self] = Neighbourhood(self, layout, places)
        return known
