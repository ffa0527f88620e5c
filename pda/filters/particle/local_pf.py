"""A particle filter with weights of its own at each place, so that it needs no more members for a larger state."""

from collections.abc import Callable, Sequence

import numpy as np
from pydantic import Field

from pda.abilities import Abilities
from pda.errors import InputError
from pda.filters.base import Problem, Step
from pda.filters.influence import Gain
from pda.filters.localization import KEY, Localization
from pda.filters.particle.base import ParticleFilter
from pda.filters.particle.parts.influence import local_gain
from pda.filters.particle.parts.likelihoods import log_terms
from pda.filters.particle.parts.weights import has_collapsed, log_weights, make_equal
from pda.filters.runaway import InflationWatch
from pda.numerics.arrays import Floats
from pda.numerics.transport import tempered_weights, transport
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import Columns, centre, indices

_DONORS = 8


class LocalPF(ParticleFilter):
    """Each state value weighs the members by the readings near it,

        log w = β Σ taper · log p(reading | member),

    and is then moved to equal weights by the monotone transport, which changes smoothly from place to place as
    copying members would not. β ≤ 1 keeps an effective size of ``least_effective`` times N. Last, a share
    ``jitter`` of each anomaly is exchanged for a random combination of others, since transport alone never changes
    the members' order, and the anomalies are multiplied by ``inflation``.
    """

    declared = Abilities(members_only=True, calibrates=True, augments=True, localizes=True, reports_gain=True)

    localization: Localization | None = None
    """[Tapers](docs/reference/localization.md) each reading's log-likelihood. Required, and usually narrower than for
    `letkf`."""
    least_effective: float = Field(0.2, ge=0, lt=1)
    """The tempering factor β ≤ 1 is as large as keeps this share of N effective."""
    jitter: float = Field(0.4, ge=0, le=1)
    """The share of each anomaly that is exchanged for a mix of others, since transport never changes the members'
    order."""
    inflation: float | None = Field(None, gt=0, le=100)
    """A factor on the anomalies. Without it, as much of the change in spread is undone as sampling error could
    explain."""

    def taper(self) -> Localization | None:
        return self.localization

    def check(self, problem: Problem) -> None:
        if self.localization is None:
            raise InputError(
                "local_pf needs to know how far a reading acts. Add `localization = { half_width = L }` under "
                "[filter], or --set filter.localization.half_width=L, where L is in the model's unit of length: "
                "a reading acts up to 2 L away. With no localization, the filter is sir.",
                KEY,
            )
        self.localization.check(problem)
        super().check(problem)

    def workspace(self, problem: Problem) -> float:
        """A rank fetches the readings near its slab; that is taken as twice its even share."""
        fetched = min(2 * problem.readings / problem.groups, problem.readings)
        block = 12 * max(min(problem.layout.size, 256) * problem.members, 2**15) + 2 * _DONORS * problem.members
        return 2 * problem.members * fetched + block + 2 * problem.layout.size

    def gain(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> Gain:
        return local_gain(self, ensemble, batches, step, self.least_effective * ensemble.size)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        assert self.localization is not None
        near = self.localization.neighbourhood(ensemble.layout, batch)
        near.warn(ensemble, step)
        terms, prior = log_terms(self, ensemble, batch, step, by_reading=True), log_weights(ensemble, step)
        wanted, fetched = near.fetch(ensemble, terms, unplaced=True)
        by_reading, weighted = np.ascontiguousarray(fetched.T), not ensemble.equally_weighted
        mixing, sizes, watch = _mixing(ensemble.size, step), np.zeros(ensemble.width), InflationWatch(ensemble, step)

        def update(block: Floats, columns: Columns) -> Floats:
            found = near.block(columns)
            logs = near.tapers(columns)[:, wanted] @ by_reading
            rows = np.flatnonzero((found.strongest > 0) | weighted)
            numbers = indices(columns)[rows]
            weights, effective = tempered_weights(prior, logs[rows], self.least_effective * ensemble.size)
            sizes[numbers] = effective * (found.strongest[rows] > 0)
            values, tapers = np.ascontiguousarray(block.T[rows]), found.strongest[rows]
            moved = transport(values, weights)
            growth = (self._factors(values, moved, weights) - 1) * tapers * (numbers < ensemble.present.stop)
            updated = block.copy()
            updated[:, rows] = _refreshed(moved.T, mixing, self.jitter * tapers, growth)
            return updated

        ensemble.map_places(update)
        make_equal(ensemble, step)
        watch.inflated(self.inflation or 1.0)
        _note_sizes(ensemble, sizes, step)

    def _factors(self, before: Floats, after: Floats, weights: Floats) -> Floats | float:
        """The inflation. By default it undoes as much of the change in spread as sampling error could explain.

        √(Σw² − 1/N) is the error that the weights add to a mean, in spreads. A value that the readings say nothing
        about thus keeps its spread, where a fixed factor would grow it without end.
        """
        if self.inflation is not None:
            return self.inflation
        most = 1 + np.sqrt(np.square(weights - 1 / weights.shape[1]).sum(axis=1))
        spread = after.std(axis=1)
        return np.clip(before.std(axis=1) / np.where(spread > 0, spread, 1), 1 / most, most)


def _refreshed(block: Floats, mixing: Callable[[Floats], Floats], shares: Floats, growth: Floats) -> Floats:
    """Jitter, which keeps each value's mean and variance, and then inflation."""
    anomalies = centre(block, np.full(len(block), 1 / len(block)))[1]
    mixed = np.sqrt(1 - shares**2) * anomalies + shares * mixing(anomalies)
    before, after = np.square(anomalies).sum(axis=0), np.square(mixed).sum(axis=0)
    return block + (mixed * (np.sqrt(before / np.where(after > 0, after, 1)) * (1 + growth)) - anomalies)


def _mixing(size: int, step: Step) -> Callable[[Floats], Floats]:
    """Gives each member a random combination of others' anomalies, the same one for all values, of like variance."""
    rng = step.streams.generator("jitter")
    donors, shares = rng.integers(size, size=(_DONORS, size)), rng.standard_normal((_DONORS, size, 1)) / _DONORS**0.5

    def mix(anomalies: Floats) -> Floats:
        mixed = np.zeros_like(anomalies)
        for members, share in zip(donors, shares, strict=True):
            mixed += share * anomalies[members]
        return mixed - mixed.mean(axis=0)

    return mix


def _note_sizes(ensemble: Ensemble, sizes: Floats, step: Step) -> None:
    """Note the mean effective size, before tempering, of the present values that a reading reaches."""
    if ensemble.places.count > 1:
        sizes = ensemble.comm.add(sizes)  # each is zero on all ranks but one
    sizes = sizes[ensemble.present]
    total, count = ensemble.within.add(np.array([sizes.sum(), np.count_nonzero(sizes)]))
    effective = float(total / count) if count else float(ensemble.size)
    step.notes["effective_size"] = min(effective, step.notes.get("effective_size", np.inf))
    if has_collapsed(effective, ensemble.size):
        step.warn(
            "weight collapse",
            f"The local weights have collapsed: on average {effective:.1f} of {ensemble.size} members carry them, so "
            "the readings cannot be used in full. Check the readings and their errors, or try a smaller "
            'localization.half_width, more members, or the filter "letkf".',
        )
