"""The two-stage filter of Johns and Mandel (2008): a penalty on gradients, as a second observation.

With L the first differences of a field and μ the forecast's mean, the observation is L x = L μ, with independent
errors of variance D. It holds back members whose gradients stray from the mean's.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field as Key
from pydantic import PositiveFloat

from pda.errors import InputError, suggest
from pda.filters.base import Problem, Step
from pda.filters.subspace import Spectrum
from pda.numerics.arrays import Floats, Ints
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.parallel.communicator import ALONE, Communicator
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix, anomaly_scales, centre, gram
from pda.settings import Settings
from pda.state.fields import Field, Layout
from pda.state.grids import Grid

_KEY = "filter.regularization"


class Regularization(Settings):
    """The [filter.regularization] table. By default D is that of Johns and Mandel, section 4::

        D = max(|z|, floor · max |z|) / (2 h²),

    for the mean's gradient z and the spacing h.
    """

    fields: list[str] | None = Key(default=None, min_length=1)
    """The fields whose gradients are penalized. Default: the first on a regular grid."""
    order: Literal["before", "after"] = "after"
    """Whether the penalty comes before or after the readings."""
    variance: PositiveFloat | None = None
    """One D for all differences. That of Johns and Mandel is |z| / (2h²), for the mean's gradient z and the spacing
    h. It depends on the units, and suits `fire1d`: on another model, give your own. Default: theirs."""
    floor: float = Key(default=0.01, gt=0, le=1)
    """In their variance, |z| counts as at least this share of its largest value."""
    perturbed: bool = False
    """Gives each member its own draw of the observation, as they do, in place of the square-root update."""

    def check(self, problem: Problem) -> None:
        if self.variance is not None and "floor" in self.model_fields_set:
            raise InputError("it belongs to the paper's variance; remove it, or variance.", f"{_KEY}.floor")
        self._penalized(problem.layout)

    @contextmanager
    def around(self, ensemble: Ensemble, step: Step) -> Iterator[None]:
        """Apply the penalty before or after the analysis that is made inside this block."""
        penalty = self.batch(ensemble.layout, ensemble.mean_and_spread()[0], ensemble.within)
        if self.order == "before":
            self._assimilate(ensemble, penalty, step.stage("regularization"))
        yield
        if self.order == "after":
            self._assimilate(ensemble, penalty, step.stage("regularization"))

    def batch(self, layout: Layout, mean: Floats, within: Communicator = ALONE) -> Batch:
        """The penalty as readings. Where a member spans ranks, each has the differences of its own cells."""
        parts = [_Differences.of(field, layout, within) for field in self._penalized(layout)]
        slopes = [part(mean[None])[0] for part in parts]
        errors = [self._errors(z, part.steps, within) for z, part in zip(slopes, parts, strict=True)]

        def observe(states: Floats) -> Floats:
            return np.concatenate([part(states) for part in parts], axis=1)

        def linearize(state: Floats) -> Any:
            from scipy import sparse

            return sparse.vstack([part.matrix(len(state)) for part in parts], format="csr")

        places = np.concatenate([part.places for part in parts])
        return Batch(np.concatenate(slopes), Diagonal(np.concatenate(errors)), observe, places, linearize)

    def _penalized(self, layout: Layout) -> list[Field]:
        """The fields named, or else the first on a regular grid."""
        gridded = {f.name: f for f in layout if isinstance(f.grid, Grid) and max(f.grid.level_shape) > 1}
        if not gridded:
            raise InputError("the model has no field on a regular grid, so it has no gradient; remove this.", _KEY)
        for name in self.fields or ():
            if name not in gridded:
                raise InputError(f"{name!r} is no field on a regular grid. {suggest(name, gridded)}", f"{_KEY}.fields")
        return [gridded[name] for name in dict.fromkeys(self.fields or list(gridded)[:1])]

    def _errors(self, slopes: Floats, steps: Floats, within: Communicator) -> Floats:
        if self.variance is not None:
            return np.full(len(slopes), np.sqrt(self.variance))
        steepest = within.maximum(np.abs(slopes).max(initial=0))[0]
        if steepest == 0:  # a flat mean gives the paper's variance no scale, and so no penalty
            return np.full(len(slopes), 1e100)
        return np.sqrt(np.maximum(np.abs(slopes), self.floor * steepest) / (2 * steps**2))

    def _assimilate(self, ensemble: Ensemble, penalty: Batch, step: Step) -> None:
        """The Kalman update from the N×N products of the whitened differences, at a cost linear in n."""
        modes = _spectrum(penalty.misfits(ensemble).local, ensemble)
        root = np.sqrt(1 + modes.variances)
        if self.perturbed:  # only the perturbations' projections on the modes matter, so only those are drawn
            noise = step.streams.generator("perturbations").standard_normal(modes.predicted.shape)
            signs = np.sign(modes.right @ np.arange(ensemble.size))  # a mode's own sign is up to rounding
            noise = centre(noise, ensemble.weights)[1] * signs * np.sqrt(modes.variances)
            left = (modes.innovation - modes.predicted + noise) / root**2
        else:
            left = modes.innovation / root**2 - modes.predicted / (root * (1 + root))
        ensemble.add_combination(left, modes.right)


def _spectrum(misfits: Floats, ensemble: Ensemble) -> Spectrum:
    """Where a member spans ranks, each holds some of its differences, and their products are summed."""
    if ensemble.within.size == 1:
        return Spectrum.of(ensemble.alongside(misfits), ensemble.weights)
    products = gram(MemberMatrix(misfits, ensemble.size, ensemble.comm, ensemble.within), ensemble.weights)
    scales = anomaly_scales(ensemble.weights)
    variances, modes = np.linalg.eigh(scales[:, None] * products[:-1, :-1] * scales)
    projected = products[:, :-1] @ (scales[:, None] * modes)
    return Spectrum(np.maximum(variances, 0), modes.T * scales, projected[:-1], -projected[-1])


@dataclass(frozen=True)
class _Differences:
    """(x[ahead] − x[here]) / steps, from each of this rank's cells to its next neighbour along x and y.

    ``seam`` are the columns of the cells that any rank needs from another, -1 where this rank does not hold them.
    The differences ``across`` take their ``ahead`` from the places ``borrowed`` in it.
    """

    here: Ints
    ahead: Ints
    steps: Floats
    places: Floats
    seam: Ints
    across: Ints
    borrowed: Ints
    within: Communicator

    @classmethod
    def of(cls, field: Field, layout: Layout, within: Communicator) -> "_Differences":
        assert isinstance(field.grid, Grid)
        here, ahead, steps = _neighbours(field, field.grid)
        across = np.flatnonzero(field.to_local(ahead) < 0)
        seam = np.unique(np.concatenate(within.allgather(ahead[across])))
        places = np.full((len(here), layout.ndim), np.nan)
        places[:, : field.grid.ndim] = field.grid.positions(here)

        def columns(cells: Ints) -> Ints:
            local = field.to_local(cells)
            return np.where(local < 0, -1, local + layout.slices[field.name].start)

        borrowed = np.searchsorted(seam, ahead[across])
        return cls(columns(here), columns(ahead), steps, places, columns(seam), across, borrowed, within)

    def __call__(self, states: Floats) -> Floats:
        ahead = states.take(self.ahead, axis=1)
        if len(self.seam):
            shared = self.within.add(np.where(self.seam < 0, 0.0, states[:, self.seam]))
            ahead[:, self.across] = shared[:, self.borrowed]
        ahead -= states.take(self.here, axis=1)
        return np.divide(ahead, self.steps, out=ahead)

    def matrix(self, width: int) -> Any:
        from scipy import sparse

        at = (np.tile(np.arange(len(self.here)), 2), np.concatenate([self.ahead, self.here]))
        return sparse.csr_array((np.concatenate([1 / self.steps, -1 / self.steps]), at), (len(self.here), width))


def _neighbours(field: Field, grid: Grid) -> tuple[Ints, Ints, Floats]:
    """Pairs of neighbours in one level that both hold state, as indices into the whole field, and their distances."""
    cells = field.to_whole(np.arange(np.prod(field.local_shape)))
    found = []
    for axis, count in enumerate(grid.level_shape[::-1]):
        stride = grid.nx**axis
        last = cells // stride % count == count - 1
        ahead = cells + np.where(last, 1 - count, 1) * stride
        kept = ~last | (grid.periods[axis] > 0 and count > 2)
        if field.mask is not None:
            kept &= np.ravel(field.mask)[cells] & np.ravel(field.mask)[ahead]
        found.append((cells[kept], ahead[kept], np.full(kept.sum(), grid.spacing[axis])))
    here, ahead, steps = (np.concatenate(column) for column in zip(*found, strict=True))
    return here, ahead, steps
