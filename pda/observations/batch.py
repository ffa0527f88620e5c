"""What a filter is given to assimilate: values, their errors, and the means to predict them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pda.numerics.arrays import Floats, Ints
from pda.numerics.whitening import to_misfits
from pda.observations.covariance import Diagonal, ErrorCovariance
from pda.observations.readings import Readings
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import MemberMatrix


@dataclass(frozen=True, eq=False)
class Batch:
    """m readings that are used together. Every rank holds the same batch.

    ``observe`` is h: it takes states (k, n), for any k from 0, to predictions (k, m), and makes no call across
    members. ``positions`` (m, ndim) is NaN for a reading with no place. ``linearize`` takes one state to the
    sparse (m, n) derivative of h, and is None where h is the user's own. ``readings`` are the rows behind the
    values, if there are any. ``cache`` is one and the same dict for batches at the same places, so that a
    neighbour search can be kept from cycle to cycle. ``picks`` says that h only picks values of the state,
    and ``picked`` may then have their columns. ``heights`` (m,) are the readings' z, NaN for one that has none, or None
    if none has. ``kinds`` (m,) are positions in ``kind_names``, the variables that are read, or -1.
    ``relative_error`` times each value is the part of its error that grows with it.
    """

    values: Floats
    errors: ErrorCovariance
    observe: Callable[[Floats], Floats]
    positions: Floats = field(default_factory=lambda: np.empty((0, 0)))
    linearize: Callable[[Floats], Any] | None = None
    readings: Readings | None = None
    cache: dict[Any, Any] = field(default_factory=dict)
    picks: bool = False
    heights: Floats | None = None
    kinds: Ints | None = None
    kind_names: tuple[str, ...] = ()
    picked: Ints | None = None
    relative_error: float = 0.0

    @staticmethod
    def join(batches: Sequence["Batch"]) -> "Batch":
        """Batches with independent errors, as one."""
        if len(batches) == 1:
            return batches[0]

        def linearize(state: Floats) -> Any:
            from scipy import sparse

            return sparse.vstack([batch.linearize(state) for batch in batches if batch.linearize], "csr")

        def stacked(columns: list[Any], absent: float) -> Any:
            filled = (np.full(len(b), absent) if c is None else c for c, b in zip(columns, batches, strict=True))
            return None if all(column is None for column in columns) else np.concatenate(list(filled))

        tables = [batch.readings for batch in batches if batch.readings is not None]
        return Batch(
            np.concatenate([batch.values for batch in batches]),
            Diagonal(np.concatenate([batch.errors.std for batch in batches])),
            lambda states: np.concatenate([batch.observe(states) for batch in batches], axis=1),
            np.concatenate([batch.positions for batch in batches]),
            linearize if all(batch.linearize for batch in batches) else None,
            Readings.join(tables) if tables else None,
            heights=stacked([batch.heights for batch in batches], np.nan),
            kinds=stacked([batch.kinds for batch in batches], -1),
            kind_names=batches[0].kind_names,
            relative_error=batches[0].relative_error,
        )

    def part(self, rows: Ints) -> "Batch":
        """These readings alone, with their errors taken as independent, and with no derivative."""
        heights, kinds = (None if column is None else column[rows] for column in (self.heights, self.kinds))
        return Batch(
            self.values[rows],
            Diagonal(self.errors.std[rows]),
            lambda states: self.observe(states)[:, rows],
            self.positions[rows] if len(self.positions) else self.positions,
            readings=None if self.readings is None else self.readings[rows],
            heights=heights,
            kinds=kinds,
            kind_names=self.kind_names,
            relative_error=self.relative_error,
        )

    def without(self, rows: Ints) -> "Batch":
        return self.part(np.delete(np.arange(len(self)), rows))

    def __len__(self) -> int:
        return len(self.values)

    def predict(self, ensemble: Ensemble) -> MemberMatrix:
        """h of each member, (N, m)."""
        with ensemble.ranks.world.together():
            predicted = self.observe(ensemble.local)
        return ensemble.alongside(predicted)

    def misfits(self, ensemble: Ensemble) -> MemberMatrix:
        """L⁻¹(h(x) − y) for each member, (N, m): its anomalies are L⁻¹HA, its mean minus the innovation."""
        predicted = self.predict(ensemble)
        if not self.picks:
            return predicted.alongside(self.errors.whiten(predicted.local - self.values))
        if self.errors.diagonal:  # picked values are a fresh copy, and a large one is slow to make again
            to_misfits(predicted.local, self.values, self.errors.std)
            return predicted
        predicted.local -= self.values
        return predicted.alongside(self.errors.whiten(predicted.local))

    def tempered(self, share: float) -> "Batch":
        """The batch with R divided by ``share``: several whose shares sum to 1 tell what this one does."""
        return replace(self, errors=self.errors.scaled(share**-0.5))
