"""One time's learning, which ``auto`` uses whole and any Kalman filter may use in part."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pda.errors import InputError
from pda.filters.auto import clock, coherence, constants, faults, likelihood, model_error, scales, surprises, widths
from pda.filters.auto.bounds import keep_inside
from pda.filters.auto.errors import doubt, stated_errors
from pda.filters.auto.evidence import Evidence, cross_validate
from pda.filters.auto.frame import Frame
from pda.filters.auto.noise import noise
from pda.filters.auto.parameters import forget, restrain
from pda.filters.auto.released import upgraded
from pda.filters.auto.sites import Sites
from pda.filters.auto.summary import COUNT, INFLATION, PARTS, USED, noise_levels
from pda.filters.auto.summary import learnt as learnt
from pda.filters.auto.values import Groups
from pda.filters.base import Problem, Step
from pda.filters.inflation import Reach
from pda.filters.localization import Localization
from pda.numerics.arrays import Bools, Floats, Ints
from pda.numerics.compiled import njit
from pda.numerics.moments import mean_and_spread
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import Columns, MemberMatrix, indices

_LEFT_OUT = 1e6  # times its innovation: an error that leaves a reading no weight


class Tuning:
    """Collective: judges the forecast by the readings, and learns those of the PARTS that are asked for.

    The analyses should use its ``batches``, which have the learnt errors, and its ``localization``, which is None if
    that is not learnt or no reading has a place. ``finish`` follows them. ``misfits`` are the first batch's.
    """

    def __init__(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step, parts: Sequence[str] = PARTS) -> None:
        self._ensemble, self._step, self._parts = ensemble, step, parts
        if (memory := upgraded(step.memory)) is not step.memory:
            step.memory.clear()
            step.memory.update(memory)
        self._frame, self._count = Frame.of(ensemble), int(step.memory.get(COUNT, [0])[0])
        step.memory[COUNT] = np.array([self._count + 1.0])
        clock.tick(step)
        if "spread" in parts:
            self._reached = scales.reached(ensemble, step.memory)
        self.sites = [Sites.of(batch, self._frame) for batch in batches]
        judged = [self._judge(*pair) for pair in zip(batches, self.sites, strict=True)]
        self.batches, self.misfits = [batch for batch, *_ in judged], judged[0][1]
        if "spread" in parts:
            self._note_forecast(batches, [used for *_, used in judged])
        self.localization: Localization | None = None
        if "localization" in parts and any(sites.any_placed for sites in self.sites):
            self._localize()

    def _judge(self, batch: Batch, sites: Sites) -> tuple[Batch, MemberMatrix, Bools]:
        """Learn from a batch. Returns it with the errors that were learnt before it, its misfits by those, and which
        of its readings count.
        """
        ensemble, step, memory, weights = self._ensemble, self._step, self._step.memory, self._ensemble.weights
        rows, predicted, learns_errors = sites.enrol(batch, memory), batch.predict(ensemble), "errors" in self._parts
        mean, spread = predicted.moments(weights)
        trusted = measured = np.ones(len(batch), bool) if batch.readings is None else batch.readings.censored == 0
        factors = likelihood.error_factors(sites, rows, memory) ** measured
        stated = stated_errors(batch, mean) if learns_errors and self._count else batch.errors.std
        std, trust = stated * factors, measured.astype(float)
        expected, misfits = np.hypot(std, spread), predicted.alongside((predicted.local - batch.values) / std)
        sizes = np.abs(batch.values - mean) / expected
        del predicted, spread
        if learns_errors:
            step.notes["error_factor"] = float(factors @ factors / len(factors)) ** 0.5
            trusted = measured & ~faults.left_out(rows, memory)
            tolerances = surprises.tolerances(sizes, trusted, sites, memory)
            surprising = sizes > constants.OUTLIER * tolerances
            trusted &= ~surprising
        widths.learn_widths(ensemble, misfits, sites, self._count, memory, step.streams)
        taper = sites.points, sites.distance, widths.judging_widths(memory)
        evidence = cross_validate(misfits, weights, *taper, trusted)
        if sites.any_placed:
            widths.choose_widths(evidence.share, ensemble.effective_size, self._count, memory)
        if learns_errors:
            judged = evidence._replace(residual=np.where(measured, evidence.residual / tolerances, np.nan))
            variances, sound = self._doubt(batch, sites, rows, judged, batch.values - mean, expected, surprising)
            wanted = np.where(variances == np.inf, _LEFT_OUT * expected * (1 + sizes), std * np.sqrt(variances))
            misfits.local *= std / wanted
            std, trust = wanted, trust * sound
            del judged, variances, sound, sizes, tolerances, factors
        if "spread" in self._parts and scales.SIZES in memory and len(batch) > 1:
            coherence.learn(evidence, (batch.values - mean) / expected, trust, sites, memory)
        is_run = step.start != step.end  # else the user makes the forecasts, which a drift would not reach
        lasts = (
            is_run and step.static is None and ensemble.size * ensemble.layout.whole_size <= model_error.MOST_LASTING
        )
        free = ["spread" in self._parts, "spread" in self._parts and lasts, learns_errors]
        intervals = clock.intervals(rows, sites.named, self._count > 0, memory)
        likelihood.learn(evidence, trust, (batch.values, mean, stated, expected, intervals), sites, rows, free, memory)
        return replace(batch, errors=Diagonal(std)), misfits, trust > 0

    def _doubt(
        self, batch: Batch, sites: Sites, rows: Ints, judged: Evidence, misses: Floats, expected: Floats, far: Bools
    ) -> tuple[Floats, Floats]:
        """As ``doubt``. A dry gauge repeats its value, and is not stuck."""
        step = self._step
        lower, upper = Groups.of(self._ensemble).bounds_of(sites.kind_names, step.model.derived).T
        inside = (lower[sites.kinds] < batch.values) & (batch.values < upper[sites.kinds])
        if_stuck = inside * (np.log(expected / batch.errors.std) + (misses / expected) ** 2 / 2)
        time = step.end if step.end != step.start or not self._count else float(self._count)
        return doubt(batch, sites, rows, judged, misses, far, if_stuck, time, step.memory)

    def _note_forecast(self, batches: Sequence[Batch], used: Sequence[Bools]) -> None:
        """Keep its mean and spread for ``finish``, in slabs. It comes after the judging, which needs the room."""
        ensemble, memory = self._ensemble, self._step.memory
        self._moments = ensemble.moments_in(ensemble.slabs)
        scales.follow_state(ensemble, self._moments, memory)
        for pair in zip(batches, used, strict=True):
            scales.follow_readings(ensemble, *pair, memory)
        self._update_lasting = model_error.regression(ensemble, self._moments, memory)

    def finish(self, reach: Reach | None, related: Floats | None = None, updates: int = 1) -> None:
        """Collective: give back the sampling error, keep the bounds, and size the next forecast's model error.

        ``related`` is the usual squared correlation of each value that has no place with the reading that is nearest to
        it. Each of the ``updates`` but the last has halved a variance, with a sampling error of its own.
        """
        if "spread" not in self._parts:
            return
        ensemble, step, memory, groups = self._ensemble, self._step, self._step.memory, Groups.of(self._ensemble)
        weights = ensemble.weights
        inflation = constants.SAMPLING / ensemble.effective_size * (self._count > 0) * (1 + updates) / 2
        self._update_lasting()
        kinds = likelihood.kinds_of(memory)
        draw, renewed = noise(ensemble, step, "parameters", coherent=False), _renewed(kinds)

        def finish(block: Floats, columns: Columns, beside: Iterable[Floats]) -> Floats:
            own, (mean, spread, shares) = groups.at(columns), beside
            if groups.estimated.any() and len(held := np.flatnonzero(groups.estimated[own] & (own >= 0))):
                restrain(block, held, weights, mean[held], spread[held])
                if renewed:
                    start, first = memory[scales.GROUPS][own[held]][:, [scales.START, scales.FIRST]].T
                    start = np.where(own[held] < len(groups.gridded), weights @ block[:, held], start)
                    forget(block, held, draw(columns)[:, held], renewed, start, first)
            moments = mean_and_spread(block, weights)
            taken = _inflate(block, moments, spread, inflation, own, groups.present)
            if groups.is_bounded:
                keep_inside(block, weights, mean, own, groups.bounds)
            now = np.asarray(indices(columns)) < groups.present_values
            near = reach(columns)[now] if reach else np.ones(len(now))[now]
            shares[now] = scales.entering(groups, own[now], spread[now], taken[now], near, shares[now], kinds, memory)
            return block

        ensemble.map_places_beside([*self._moments, self._reached], finish)
        pairs = zip(self.batches, self.sites, strict=True)
        direct = {name for batch, sites in pairs if batch.picks or batch.linearize for name in sites.kind_names}
        loose = np.ones(len(groups.unplaced)) if related is None else related
        scales.size(groups, loose, ensemble.size, direct, kinds, memory)
        model_error.drop_unused(ensemble, memory)
        memory[INFLATION] = np.array([inflation])
        step.notes.update(relaxation=inflation, noise_level=sum(levels := noise_levels(kinds)) / len(levels))

    def _localize(self) -> None:
        """A batch keeps the search for neighbours at the present widths, not at all that were ever tried."""
        frame, step = self._frame, self._step
        across, up = (widths.half_widths(step.memory) * (frame.extent, frame.depth)).tolist()
        up *= frame.is_deep and self.batches[0].heights is not None and up < 4 * frame.depth
        step.memory[USED], step.notes["half_width"] = np.array([across, up]), across
        for number, batch in enumerate(self.batches):
            if batch.cache.get(Tuning, (None,))[0] != (across, up):
                batch.cache[Tuning] = ((across, up), Localization(half_width=across, vertical=up or None), {})
            _, self.localization, cache = batch.cache[Tuning]
            self.batches[number] = replace(batch, cache=cache)


def check(problem: Problem, key: str) -> None:
    if problem.correlated:
        raise InputError(
            "learning weighs each reading by itself, so their errors must be independent. Remove "
            "observations.correlation (thin the readings instead), or use etkf with settings of your own.",
            key,
        )


def _renewed(kinds: Mapping[str, Floats]) -> float:
    """The share of a parameter's prior variance that comes back in an analysis: none if the model has no error."""
    noises = [pair for kind in kinds.values() for pair in zip(kind, likelihood.resolution(kind), strict=False)]
    return 2 / constants.MEMORY * max([noise / (noise + scale) for noise, scale in noises if noise], default=0.0)


@njit(cache=True, error_model="numpy")
def _inflate(block: Floats, moments: Floats, earlier: Floats, share: float, groups: Ints, present: int) -> Floats:
    """Multiply each variance by 1 + share × the part of it that the analysis took, and return those parts."""
    mean, spread = moments
    growth, taken = np.zeros(len(mean)), np.zeros(len(mean))
    for j in range(len(mean)):
        if 0 <= groups[j] < present and 0 < spread[j] < (1 - 1e-12) * earlier[j]:
            taken[j] = 1 - (spread[j] / earlier[j]) ** 2
            growth[j] = np.sqrt(1 + min(share, 1.0) * taken[j]) - 1
    for row in block:
        for j in range(len(mean)):
            row[j] += growth[j] * (row[j] - mean[j])
    return taken


def reading_errors(batch: Batch, memory: Mapping[str, Floats]) -> Floats:
    """The stated errors times the learnt factors. It changes no memory, so withheld readings may be among them."""
    sites = Sites.of(batch, None)
    return batch.errors.std * likelihood.error_factors(sites, sites.rows(memory), upgraded(memory))


def suspected(batch: Batch, memory: Mapping[str, Floats]) -> Bools:
    """Which readings are of gauges that are left out now."""
    return faults.left_out(Sites.of(batch, None).rows(memory), memory)
