"""Following each analysis's readings into the forecasts up to the next analysis. It changes nothing in the run."""

from typing import Any

import numpy as np

from pda.diagnostics import impact
from pda.engine.augmentation import from_first, to_first
from pda.engine.impact.noise import forecast_again, noise_share
from pda.engine.readings.comparison import Comparison
from pda.engine.readings.twin import TRUTH
from pda.engine.setup import Setup
from pda.filters.base import Step
from pda.filters.localization import Localization
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import centre, variance_weights
from pda.state.fields import Field, Layout

#: The last analysis's: its members' predictions, a table of its readings, and its learnt half-widths.
_PREDICTED, _READINGS, _WIDTHS = "impact/predicted", "impact/readings", "impact/widths"
#: Whether the next forecast is to be made twice; the share of its variance that is noise, at readings and in the state.
_NOISE, _IS_DUE, _AT_READINGS, _IN_STATE = "impact/noise", 0, 1, 2
_GROUP, _OWED, _KIND, _HEIGHT, _PLACE = 0, 1, 2, 3, slice(4, None)
_FURTHEST = 4.0  # forecast spreads beyond its innovation: the most that a reading is taken to have moved its analysis
_ROUNDING = 1e-12  # of a forecast's variance


class Impact:
    """Every method is collective."""

    def __init__(self, setup: Setup, memory: dict[str, Floats]) -> None:
        self._setup, self._memory = setup, memory
        self._searches: dict[str, dict[Any, Any]] = {"readings": {}, "state": {}}
        self._places: tuple[object, Layout | None] = (None, None)
        self._again: Ensemble | None = None

    def before(self, ensemble: Ensemble, step: Step) -> None:
        """At each cycle's start."""
        noise, self._again = self._memory.setdefault(_NOISE, np.zeros(3)), None
        if noise[_IS_DUE]:
            self._again, noise[_IS_DUE] = forecast_again(self._setup, ensemble, step), False

    def analysed(self, compared: Comparison, ensemble: Ensemble, step: Step) -> Floats:
        """Returns the influence of all the cycle's readings: NaN for those that were not assimilated."""
        readings, used, columns, memory = compared.readings, compared.used, compared.columns, self._memory
        influence = np.full(len(readings), np.nan)
        memory.pop(_READINGS, None)
        ensemble.attached.pop(_PREDICTED, None)
        if not step.gains or len((gain := step.gains[-1]).influence) != len(used):
            step.warn("impact", "some analyses took an image in place of an update, and output.impact leaves them out.")
            return influence
        if np.isnan(gain.influence).any():
            step.warn("impact", "output.impact leaves out the analyses in which the weights collapsed.")
            return influence
        influence[used] = shares = gain.influence
        if not (self._setup.scores(step.cycle) and step.end > self._setup.scored_after):
            return influence
        groups = impact.groups_of(readings.station[used], readings.variable[used])
        count = impact.add_influence(memory, groups, shares)
        if ensemble.size == 1 or self._setup.filter.abilities.redraws:  # no members carry anything forward
            return influence
        predicted = ensemble.alongside(np.ascontiguousarray(compared.gaussian_of(ensemble).local[:, columns]))
        (mean, spread), (before, wider) = predicted.moments(ensemble.weights), compared.moments[:, columns]
        batch, values = compared.whole, compared.values[columns]
        if gain.is_sampled:  # it may be near 1 by chance, but no more is owed to a reading than if it were alone
            shares = np.minimum(shares, wider**2 / (wider**2 + compared.believed[columns] ** 2))
        furthest = np.abs(values - before) + _FURTHEST * wider
        moved = np.clip((values - mean) * shares / np.maximum(1 - shares, 1e-15), -furthest, furthest)
        owed = np.divide(moved, spread**2, out=np.zeros_like(moved), where=spread > 1e-12 * wider)
        kinds = np.full(len(used), -1) if batch.kinds is None else batch.kinds
        heights = np.full(len(used), np.nan) if batch.heights is None else batch.heights
        memory[_READINGS] = np.column_stack([groups, owed, kinds, heights, batch.positions])
        taper, memory[_NOISE][_IS_DUE] = gain.localization, count.bit_count() == 1
        memory[_WIDTHS] = np.array([np.max(taper.half_width), taper.vertical or 0] if taper else [0.0, 0.0])
        ensemble.attached[_PREDICTED] = to_first(predicted.local - mean, ensemble.within)
        return influence

    def verify(self, compared: Comparison, ensemble: Ensemble, step: Step) -> None:
        """Before a cycle's analysis: what its forecast owes to the last one's readings."""
        if (table := self._memory.get(_READINGS)) is None or not len(compared.live):
            return
        batch = self._setup.observer.batch(compared.readings, compared.live, correlated=False)
        if self._again is not None:
            self._measure_noise(ensemble, self._again, batch)
        earlier = ensemble.alongside(from_first(ensemble.attached[_PREDICTED], len(table), ensemble.within))
        moves = centre(earlier.gather(), ensemble.weights)[1] * variance_weights(ensemble.weights)[:, None]
        moves *= table[:, _OWED]
        self._on_readings(compared, batch, moves, ensemble, step)
        if TRUTH in self._memory:
            self._on_truth(batch, moves, ensemble)

    def _measure_noise(self, ensemble: Ensemble, again: Ensemble, batch: Batch) -> None:
        size, weights, both = self._setup.simulator.own.size, ensemble.weights, (ensemble, again)
        first, second = (batch.misfits(each) for each in both)
        at_readings = noise_share(first, second, weights)
        first, second = (each.alongside(each.local[:, :size]) for each in both)
        in_state = ensemble.within.add(noise_share(first, second, weights))
        for column, (noise, variance) in ((_AT_READINGS, at_readings), (_IN_STATE, in_state)):
            self._memory[_NOISE][column] = min(noise / variance, 1.0) if noise > _ROUNDING * variance > 0 else 0.0
        self._again = None

    def _on_readings(self, compared: Comparison, batch: Batch, moves: Floats, ensemble: Ensemble, step: Step) -> None:
        """Each counts in units of its error. Withheld ones do too; rejected ones, bounds and suspects' do not."""
        groups = self._memory[_READINGS][:, _GROUP].astype(int)
        scales = (compared.measured() & ~self._setup.filter.suspects(batch, step)) / compared.believed
        mean, anomalies = centre(compared.gaussian.gather(), ensemble.weights)
        anomalies, errors = anomalies * scales, (compared.values - mean) * scales
        near = (places := self._layout_of(batch)) and self._near("readings", places, batch)
        tapers = near.tapers(slice(0, len(batch))) if near else None
        own = _same_station(compared.readings.station[compared.live], groups)
        noise = self._memory[_NOISE][_AT_READINGS] * variance_weights(ensemble.weights) @ np.square(anomalies)
        effects = impact.changes(moves, anomalies, errors, noise, tapers)
        on_itself = impact.changes(moves, anomalies, errors, noise, own if tapers is None else own.multiply(tapers))
        impact.add_effects(self._memory, "effect", groups, effects, errors @ errors)
        if len(self._setup.source.names.stations) > 1:
            impact.add_effects(self._memory, "effect_elsewhere", groups, effects - on_itself, errors @ errors)

    def _on_truth(self, batch: Batch, moves: Floats, ensemble: Ensemble) -> None:
        """The error is that of the summary's forecast_rmse: over all the model's values, in their own units."""
        own = self._setup.simulator.own
        truth, near = ensemble.slabs.gather(self._memory[TRUTH], own.size), self._near("state", own, batch)

        def of_block(block: Floats, columns: slice) -> Floats:
            mean, anomalies = centre(block, ensemble.weights)
            errors = np.where(own.active[columns], truth[columns] - mean, 0)
            noise = self._memory[_NOISE][_IN_STATE] * variance_weights(ensemble.weights) @ np.square(anomalies)
            effects = impact.changes(moves, anomalies, errors, noise, near and near.tapers(columns))
            return np.append(effects, errors @ errors)

        sums = ensemble.within.add(ensemble.alongside(ensemble.local[:, : own.size]).sum_blocks(of_block))
        groups = self._memory[_READINGS][:, _GROUP].astype(int)
        impact.add_effects(self._memory, "effect_on_state", groups, sums[:-1], sums[-1])

    def _layout_of(self, batch: Batch) -> Layout | None:
        """The batch's places as a state, and the same object for the same places; None unless all have one."""
        if self._places[0] is not batch.cache:
            sites = self._setup.observer.sites(batch)
            self._places = batch.cache, None if sites is None else Layout([Field("readings_", sites)])
        return self._places[1]

    def _near(self, purpose: str, layout: Layout, like: Batch) -> Any:
        """The last analysis's readings as ``layout`` sees them; None if they were not localized."""
        table, (across, up) = self._memory[_READINGS], self._memory[_WIDTHS].tolist()
        if not across:
            return None
        taper = self._setup.filter.taper() or Localization(half_width=across, vertical=up or None)
        if purpose == "readings" and taper.kinds:  # which name fields of the state
            kinds = {name: kind.model_copy(update={"fields": None}) for name, kind in taper.kinds.items()}
            taper = taper.model_copy(update={"kinds": kinds})
        if taper not in self._searches[purpose]:
            self._searches[purpose] = {}
        places = Batch(
            table[:, _OWED],
            Diagonal(np.ones(len(table))),
            like.observe,
            table[:, _PLACE].copy(),
            cache=self._searches[purpose],
            heights=None if like.heights is None else table[:, _HEIGHT].copy(),
            kinds=table[:, _KIND].astype(int),
            kind_names=like.kind_names,
        )
        return taper.neighbourhood(layout, places)

    def summary(self) -> dict[str, Any]:
        names = self._setup.source.names
        return impact.summary(self._memory, names.stations, names.variables)


def _same_station(stations: Any, groups: Any) -> Any:
    """Sparse (later, earlier): 1 where two readings are of one station."""
    from scipy import sparse

    def marks(numbers: Any) -> Any:
        rows = np.flatnonzero(numbers >= 0)
        return sparse.csr_array((np.ones(len(rows)), (rows, numbers[rows])), shape=(len(numbers), count))

    count = max(2 * stations.max(), groups.max()) + 1
    return marks(2 * stations) @ marks(groups).T
