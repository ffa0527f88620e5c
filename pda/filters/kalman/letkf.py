"""The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007)."""

from typing import TYPE_CHECKING

from pydantic import Field as Key

from pda.abilities import Abilities
from pda.errors import InputError
from pda.filters.base import Problem, Step
from pda.filters.kalman.etkf import transform
from pda.filters.kalman.hybrid import HybridFilter
from pda.filters.kalman.parts.update import Update, nearby, one_pass
from pda.filters.localization import KEY, Localization
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import BlockFunction, MemberMatrix
from pda.state.distance import Straight

if TYPE_CHECKING:
    from pda.filters.localization.neighbourhood import Neighbourhood

_SPACING = "filter.weight_spacing"
_KERNEL_VALUES = 3 * 2**20  # about the most that the kernels, the tiles and the blocks in passing hold


class LETKF(HybridFilter):
    """An ETKF analysis for each local domain, with the taper ρ multiplied into R⁻¹ (observation localization)::

        mean ← mean + Zᵀ (I + Y ρ Yᵀ)⁻¹ Y ρ d,        Z ← (I + Y ρ Yᵀ)^(−½) Z.

    Z are the domain's scaled anomalies, Y (N, p) the whitened predictions of the p readings in reach, and d their
    whitened innovation. A domain is a column, or with ``vertical`` one of its levels. Values with no place, such as
    parameters, get the global ETKF's analysis.
    """

    declared = Abilities(
        members_only=True, calibrates=True, augments=True, is_kalman=True, in_blocks=True, localizes=True
    )

    localization: Localization | None = None
    """[Tapers](docs/reference/localization.md) R⁻¹ in each local domain. Required, unless it is learnt."""
    weight_spacing: float | None = Key(None, ge=0.01, le=1)
    """[Interpolates the weights](docs/reference/localization.md#interpolating-the-weights) from a lattice with this
    spacing, in half-widths, such as 0.5. Default: an exact analysis for each local domain."""

    def check(self, problem: Problem) -> None:
        if self.localization is None and not self.learns("localization"):
            raise InputError(
                "letkf needs to know how far a reading acts. Add `localization = { half_width = L }` under "
                "[filter], or --set filter.localization.half_width=L, where L is in the model's unit of length: "
                "a reading acts up to 2 L away. With no localization, the filter is etkf.",
                KEY,
            )
        if self.weight_spacing and not all(isinstance(grid.distance, Straight) for grid in problem.layout.grids):
            raise InputError("a network has no lattice to interpolate the weights from; remove this.", _SPACING)
        super().check(problem)

    def why_not_in_blocks(self) -> str | None:
        if self.weight_spacing:
            return f"{_SPACING} takes readings from beyond a block's reach"
        return super().why_not_in_blocks()

    def workspace(self, problem: Problem) -> float:
        """A rank fetches the readings near its slab; that is taken as twice its even share."""
        fetched = min(2 * problem.readings / problem.groups, problem.readings)
        lists = 3 * problem.layout.size / problem.groups
        return (
            super().workspace(problem)
            + 2 * problem.members * fetched
            + lists
            + _KERNEL_VALUES * (2 if self.weight_spacing else 1)
        )

    @one_pass
    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> Update:
        if near := nearby(self.localization, ensemble, batch, step):
            return local_update(ensemble, batch.misfits(ensemble), near, self.weight_spacing)
        return transform(batch.misfits(ensemble), ensemble.weights)


def local_update(
    ensemble: Ensemble, misfits: MemberMatrix, near: "Neighbourhood", spacing: float | None = None
) -> BlockFunction:
    """What ``map_places`` takes."""
    if spacing:
        from pda.filters.kalman.parts.interpolated_update import InterpolatedUpdate

        return InterpolatedUpdate(ensemble, misfits, near, spacing)
    from pda.filters.kalman.parts.local_update import LocalUpdate

    return LocalUpdate(ensemble, misfits, near)
