"""The quantile-conserving ensemble filter framework (QCEFF) of Anderson (2022, 2023), for bounded quantities."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pydantic import PositiveFloat

from pda.abilities import Abilities
from pda.errors import InputError
from pda.filters.base import Filter, Problem, Step
from pda.filters.inflation import local_reach, present_reach
from pda.filters.influence import posterior_gain
from pda.filters.kalman.parts.update import nearby
from pda.filters.localization import Localization
from pda.filters.quantile.serial import regress, serial_moves
from pda.numerics.arrays import Floats
from pda.numerics.rank_histogram import from_probits, rank_probits, to_probits
from pda.numerics.regression import regress_tiles
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import Columns, indices
from pda.state.fields import Field

_NO_PAIRS = np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0)


class Quantile(Filter):
    """One reading at a time, each member's prediction y goes to the posterior's value with the same quantile:

        y ← F_posterior⁻¹(F_prior(y)),        z ← z + ρ cov(z, z_y) / var(z_y) · Δz_y,        z = Φ⁻¹(F(x)).

    Every F is a bounded normal rank histogram (BNRH), so no value can leave its field's bounds. ρ is the taper.
    Inflation acts on the probits z.
    """

    declared = Abilities(
        members_only=True, calibrates=True, augments=True, is_kalman=True, keeps_bounds=True, reports_gain=True
    )

    localization: Localization | None = None
    """[Tapers](docs/reference/localization.md) the regression."""
    inflation: PositiveFloat = 1.0
    """Multiplies the probits' anomalies after the analysis, within the readings' reach."""

    @property
    def abilities(self) -> Abilities:
        return replace(self.declared, localizes=self.localization is not None)

    def taper(self) -> Localization | None:
        return self.localization

    def check(self, problem: Problem) -> None:
        if problem.correlated:
            raise InputError(
                "quantile takes one reading at a time, so their errors must be independent. Remove "
                "observations.correlation (thin the readings instead), or use etkf.",
                "filter.name",
            )
        if self.localization:
            self.localization.check(problem)

    def workspace(self, problem: Problem) -> float:
        """Every rank goes through all readings; with localization, each is taken to have 100 neighbours."""
        return problem.readings * (6 * problem.members + 6 * min(problem.readings, 100) * bool(self.localization))

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        super().assimilate(ensemble, batches, step)
        if step.gains is not None:
            step.gains.append(posterior_gain(ensemble, batches, self.localization))
        if self.inflation != 1:
            reach = present_reach(ensemble, local_reach(self.localization, ensemble, batches))

            def inflate(probits: Floats, columns: Columns) -> None:
                probits += (self.inflation - 1) * (reach(columns) > 0) * (probits - probits.mean(axis=0))

            _in_probits(ensemble, inflate)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        if not ensemble.equally_weighted:
            raise InputError("quantile needs members of equal weight. Resample them, or use ensrf.", "filter.name")
        near, pairs = nearby(self.localization, ensemble, batch, step), _NO_PAIRS
        if near:
            tapers = near.between_readings
            pairs = tapers.indptr.astype(np.int64), tapers.indices.astype(np.int64), tapers.data
        fields = {**{field.name: field for field in ensemble.layout}, **step.model.derived}
        bounds = _bounds([*map(fields.get, batch.kind_names), None])
        probes, moves = serial_moves(
            np.ascontiguousarray(batch.predict(ensemble).gather()),
            np.array([batch.values, batch.errors.std]),
            bounds[np.full(len(batch), -1) if batch.kinds is None else batch.kinds],
            rank_probits(ensemble.size),
            step.streams.generator("ties").permutation(ensemble.size),
            pairs,
        )

        def update(probits: Floats, columns: Columns) -> None:
            if near is None:
                return regress(probits, probes, moves)
            found = near.block(columns)
            for tiles in found.tiles:
                regress_tiles(probits, *tiles, probes, moves, ensemble.weights, True)
            for allowed, unplaced in found.nowhere.items():
                rows = np.array(allowed)[near.sites.rule_of]
                regress(part := probits.take(unplaced, axis=1), probes[rows], moves[rows])
                probits[:, unplaced] = part

        _in_probits(ensemble, update)


def _in_probits(ensemble: Ensemble, change: Callable[[Floats, Columns], None]) -> None:
    """Change each block's probits in place. A value whose probits stay keeps its bits."""
    layout, ranks = ensemble.layout, rank_probits(ensemble.size)
    bounds, ends = _bounds(layout.fields), np.array([span.stop for span in layout.slices.values()])

    def changed(block: Floats, columns: Columns) -> Floats:
        before, ordered = to_probits(block, ranks)
        change(probits := before.copy(), columns)
        moved = np.flatnonzero((probits != before).any(axis=0) & layout.active[columns])
        from_probits(block, probits, moved, ordered, bounds[ends.searchsorted(indices(columns), "right")], ranks[0])
        return block

    ensemble.map_places(changed)


def _bounds(fields: Sequence[Field | None]) -> Floats:
    given = np.array([(field.lower, field.upper) if field else (None, None) for field in fields], dtype=float)
    return np.where(np.isnan(given), (-np.inf, np.inf), given)
