"""The analysis of members that have been read, in memory or in blocks, and what summary.json says of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pda.engine.analysis import Moment, NoDynamics, Still, moment
from pda.engine.augmentation import PREDICTED, augmented, for_readings
from pda.engine.readings.comparison import SCORES, Comparison
from pda.engine.readings.observer import Observer
from pda.engine.record.clipping import Clipping
from pda.engine.simulator import PlainSimulator, Simulator
from pda.filters.base import Filter
from pda.filters.static.members import StaticMembers
from pda.numerics.arrays import Floats, Ints
from pda.observations.batch import Batch
from pda.observations.readings import Fate, Readings
from pda.observations.schedule import is_live
from pda.parallel.communicator import ALONE
from pda.parallel.ensemble import Ensemble
from pda.parallel.groups import Ranks
from pda.state.fields import Field, Layout
from pda.storage.learnt import Learnt
from pda.workflows.offline.blocks import BLOCK_SIZE, Blocks, Cuts, Foreseen
from pda.workflows.offline.results import LEARNT
from pda.workflows.offline.rows import Rows, Scratch
from pda.workflows.offline.settings import Offline


class Update:
    """``rows`` are this rank's share of the ``members``, and are updated in place. So are their ``predicted`` live
    readings, if the user gives them.

    After ``make``, ``readings`` have their last fates, and ``columns`` what else the table of readings says of them.
    """

    def __init__(
        self,
        rows: Rows,
        members: int,
        simulator: Simulator,
        readings: Readings,
        settings: Offline,
        ranks: Ranks,
        predicted: Floats | None = None,
    ) -> None:
        self._rows, self._members, self._simulator, self._predicted = rows, members, simulator, predicted
        self.readings, self._settings, self._ranks = readings, settings, ranks
        self.columns: dict[str, Any] = {}
        options, foreseen = settings.observations, isinstance(rows, Scratch) or predicted is not None
        self._observer = Foreseen(simulator, options, readings) if foreseen else Observer(simulator, options, ALONE)

    def make(self, method: Filter, learnt: Learnt, static: StaticMembers | None) -> dict[str, Any]:
        """Collective. Returns the summary's figures."""
        seen, figures = self._seen(learnt), dict[str, Any]()
        ensemble = seen if isinstance(self._rows, Scratch) else self._held(learnt)
        with moment(method, ensemble, learnt, self._settings.seed, static=static) as now:
            now.forecast()
            forecast = seen if self._predicted is not None else method.sample(ensemble, now.step)
            compared = Comparison(self._observer, self.readings, forecast, now.step, method)
            clipping, measured = Clipping(self._simulator, ensemble, {}), []
            if not len(compared.used):
                now.step.warn("unused", "no reading was left to assimilate, so the copies equal the members.")
                method.pass_over(ensemble, now.step)
            else:
                batches = self._batches(compared, figures)
                measured = self._analyse(now, batches)
            if any(measured):
                clipping.add(now.step, measured)
            if not ensemble.equally_weighted:
                mend = f"Set learnt_file to this analysis's {LEARNT} in the next, which then goes on from them."
                now.step.warn("weights", f"the members' weights are unequal, and are not in the member files. {mend}")
        compared.score_analysis(self._seen(learnt))
        self.readings, scores = compared.readings, dict(zip(SCORES, compared.scores, strict=True))
        if self._settings.output.readings:
            self.columns = _predictions(compared) | self.columns
        return {
            "readings": compared.readings.fates(),
            **figures,
            **_scores(compared.readings[compared.live], scores["forecast_mean"], scores["analysis_mean"]),
            "weights": ensemble.weights.tolist(),
            "learnt": method.learnt(learnt.memory),
            "clipping": clipping.summary(),
        }

    def _batches(self, compared: Comparison, figures: dict[str, Any]) -> list[Batch]:
        if (merging := self._settings.superobservations) is None:
            return compared.batches()
        groups = merging.groups(compared.whole, self._simulator.layout)
        figures["superobservations"] = int(groups.max()) + 1
        self.columns["superobservation"] = np.full(len(self.readings), -1)
        self.columns["superobservation"][compared.used] = groups
        return merging.merged(compared.whole, groups, self._simulator.layout, self._settings.observations.batch_size)

    def _analyse(self, now: Moment, batches: list[Batch]) -> list[dict[str, Floats]]:
        """The user's predictions are updated as further state, which lies where their readings do."""
        on_disk = self._rows if isinstance(self._rows, Scratch) else None
        if (predicted := self._predicted) is None:
            return self._analyse_blocks(now, batches[0], on_disk) if on_disk else [_analyse(now, batches)]
        live = self._observer.batch(self.readings, np.flatnonzero(is_live(self.readings)), correlated=False)
        field = for_readings("predicted_", len(live), ALONE, self._observer.sites(live))
        if on_disk:
            measured, layout = self._analyse_blocks(now, batches[0], on_disk), Layout([field])
            step = replace(now.step, model=NoDynamics(layout), warnings={})
            Moment(now.method, now.ensemble.like(predicted, layout), step).analyse(batches)
            return measured
        key = "offline/predicted" if now.method.abilities.learns else PREDICTED  # what learns must know the state
        now.ensemble.attached[key] = predicted
        with augmented(now.ensemble, {key: (field,)}) as joined:
            measured = [_analyse(replace(now, ensemble=joined), batches)]
        predicted[...] = now.ensemble.attached.pop(key)
        return measured

    def _analyse_blocks(self, whole: Moment, batch: Batch, rows: Scratch) -> list[dict[str, Floats]]:
        """What ``_analyse`` gives for each block, in order."""
        seen, world = whole.ensemble, whole.ensemble.comm
        cuts = Cuts.of(self._simulator.layout, self._members, self._settings.members.block_size or BLOCK_SIZE)
        blocks, measured = Blocks(rows, cuts, seen, batch, whole.method.taper()), {}
        warnings: dict[str, str] = {}
        for turn in blocks.turns:
            block = blocks.fetch(turn)
            with world.together():
                if block:
                    ensemble = Ensemble(block.values, seen.size, block.layout, Ranks(), seen.weights)
                    step = replace(whole.step, model=NoDynamics(block.layout), warnings=warnings)
                    measured[block.number] = _analyse(Moment(whole.method, ensemble, step), [block.batch])
            blocks.store(block)
        blocks.warn(whole.step, warnings)
        measured = {number: sums for theirs in world.allgather(measured) for number, sums in theirs.items()}
        return [measured[number] for number in sorted(measured)]

    def _held(self, learnt: Learnt) -> Ensemble:
        assert not isinstance(self._rows, Scratch)
        return Ensemble(self._rows, self._members, self._simulator.layout, self._ranks, learnt.weights)

    def _seen(self, learnt: Learnt) -> Ensemble:
        """What the observer takes: the members, or else their values at the readings."""
        if (values := self._predicted) is None:
            if not isinstance(self._rows, Scratch):
                return self._held(learnt)
            assert isinstance(self._observer, Foreseen)
            with self._ranks.world.together():
                values = self._observer.interpolate(self._rows)
        layout = Layout([Field("seen", size=values.shape[1])])
        return Ensemble(values, self._members, layout, self._ranks, learnt.weights)


def _predictions(compared: Comparison) -> dict[str, Floats]:
    """For every reading; NaN for one that was not predicted."""
    found = np.full((len(SCORES), len(compared.readings)), np.nan)
    found[:, compared.live] = compared.scores
    scores = dict(zip(SCORES, found, strict=True))
    before, after = (
        {name: scores[name] for name in SCORES if name.startswith(stage)} for stage in ("forecast", "analysis")
    )
    return before | {"innovation": compared.readings.value - scores["forecast_mean"]} | after


def _analyse(now: Moment, batches: list[Batch]) -> dict[str, Floats]:
    """Returns what the bounds did, as ``Clipping`` measures it."""
    ensemble, model = now.ensemble, NoDynamics(now.ensemble.layout)
    if all(field.lower is None and field.upper is None for field in ensemble.layout):
        now.analyse(batches)
        return {}
    clipping = Clipping(PlainSimulator(Still(ensemble.layout.fields)), ensemble, {})
    model.constrain, before = clipping.constrain, ensemble.slab_moments(ensemble.weights)[0]
    replace(now, step=replace(now.step, model=model)).analyse(batches)
    return clipping.measure(before, ensemble.slab_moments(ensemble.weights)[0])


def _scores(readings: Readings, before: Floats, after: Floats) -> dict[str, Any]:
    """As in a run's summary: pooled over the readings used, over those withheld, and by station."""
    scored = (readings.fate <= Fate.WITHHELD) & (readings.censored == 0)

    def by(group: Ints, count: int) -> list[dict[str, Any]]:
        rows = scored & (group >= 0)
        counts = np.bincount(group[rows], minlength=count)
        squares = (np.bincount(group[rows], (readings.value - mean)[rows] ** 2, count) for mean in (before, after))
        errors = (np.sqrt(total / np.maximum(counts, 1)).tolist() for total in squares)
        return [
            {"count": number, "forecast_rmse": first if number else None, "analysis_rmse": last if number else None}
            for number, first, last in zip(counts.tolist(), *errors, strict=True)
        ]

    assimilated, withheld = by(readings.fate, 2)
    stations = dict(zip(readings.stations, by(readings.station, len(readings.stations)), strict=True))
    return {"assimilated": assimilated, "withheld": withheld, "stations": stations}
