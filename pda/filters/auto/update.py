"""The Kalman update of ``auto``, localized by distance where both ends have a place, and else by correlation."""

from collections.abc import Sequence

import numpy as np

from pda.filters.auto.related import analyse_related
from pda.filters.auto.sites import Memory
from pda.filters.auto.tuning import Tuning
from pda.filters.auto.values import Groups
from pda.filters.base import Step
from pda.filters.kalman.letkf import local_update
from pda.numerics.arrays import Floats
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, centre


class Update:
    """One time's readings, with their learnt errors. ``misfits`` are the forecast's, of the first of the ``batches``.

    ``related`` is what ``Tuning.finish`` takes, once the last share has been used.
    """

    def __init__(self, tuned: Tuning, ensemble: Ensemble, step: Step) -> None:
        self.batches, self.misfits, self.localization = tuned.batches, tuned.misfits, tuned.localization
        self._sites, self._groups, self._memory = tuned.sites, Groups.of(ensemble), step.memory
        self.related = np.zeros(len(self._groups.unplaced))

    def widen(self, factor: float) -> None:
        """Multiply the horizontal half-width."""
        if self.localization:
            self.localization = self.localization.widened(factor)

    def whole(self, ensemble: Ensemble) -> None:
        """Collective: use all that the readings tell, on the forecast."""
        for number, batch in enumerate(self.batches):
            self._apply(ensemble, number, batch.misfits(ensemble) if number else self.misfits, is_last=True)

    def share(self, share: float, forecast: Ensemble, causes: Sequence[Ensemble] = (), is_last: bool = False) -> None:
        """Collective: use the readings with R / ``share``, on the forecast, or on its ``causes`` in its place."""
        if causes and len(self.batches) > 1:  # a later batch is compared with what the earlier ones have left
            forecast = forecast.like(forecast.local.copy())
        for number, batch in enumerate(self.batches):
            misfits = batch.tempered(share).misfits(forecast)
            for members in (*causes, *[forecast] * (not causes or number + 1 < len(self.batches))):
                self._apply(members, number, misfits, is_last)

    def relate(self, ensemble: Ensemble, misfits: MemberMatrix) -> None:
        """Collective: find ``related`` from these equally weighted members alone, for an update of another kind."""

        def units(block: Floats) -> Floats:
            anomalies = centre(block, ensemble.weights)[1]
            return anomalies / np.maximum(np.linalg.norm(anomalies, axis=0), 1e-140)

        if len(columns := self._groups.unplaced):
            seen, values = units(misfits.gather()).T, ensemble.alongside(ensemble.local.take(columns, axis=1))
            found = values.collect(lambda block, _: np.square(seen @ units(block)).max(axis=0, keepdims=True), 1)
            self.related = found[0]

    def _apply(self, members: Ensemble, number: int, misfits: MemberMatrix, is_last: bool) -> None:
        """Only a last share adds to the correlations that are remembered."""
        batch, sites, groups = self.batches[number], self._sites[number], self._groups
        localization = self.localization if sites.any_placed else None
        columns = groups.unplaced if localization else np.flatnonzero(members.layout.active)
        in_place = not localization and len(columns) == members.width
        values = members.local if in_place else members.local.take(columns, axis=1)
        if localization:
            members.map_places(local_update(members, misfits, localization.neighbourhood(members.layout, batch)))
        if len(columns):
            present, rows = int(columns.searchsorted(groups.present_values)), sites.rows(self._memory)
            memory = self._memory if is_last else _copy_of_sites(self._memory)
            related = analyse_related(members.alongside(values), present, misfits, members.weights, rows, memory)
            self.related = related[columns.searchsorted(groups.unplaced)]
            if not in_place:
                members.local[:, columns] = values


def _copy_of_sites(memory: Memory) -> Memory:
    return {key: held.copy() for key, held in memory.items() if key.startswith("auto/sites/")}
