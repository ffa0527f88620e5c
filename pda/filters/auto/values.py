"""The state's values in groups that share a unit and bounds.

A field with a grid is one group. In a field with none each value is a group, since it may hold unlike things.
"""

from collections.abc import Mapping, Sequence
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from pda.filters.inflation import present_fields
from pda.numerics.arrays import Floats, Ints
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import Columns
from pda.state.fields import Field, Layout
from pda.state.parameters import ParameterField

_SAMPLED = 1024  # values of a field with a grid, whose changes stand for those of all
_GROUPS: WeakKeyDictionary[Layout, dict[int, "Groups"]] = WeakKeyDictionary()


class Groups:
    """``spans`` has each field's groups.

    The ``gridded`` fields of the present state come first, then its others up to ``present``, then any augmentation.
    ``bounds`` is (groups, 2), and ``estimated`` marks the parameters. ``sample`` are some of the present values, and
    ``unplaced`` all with no grid.
    """

    def __init__(self, layout: Layout, now: Sequence[Field], present: int) -> None:
        self.gridded = [field.name for field in now if field.grid is not None]
        total = sum(prod(field.local_shape) if field.grid is None else 1 for field in layout)
        self._of_value = np.empty(layout.size, dtype=np.min_scalar_type(-total - 1))  # on grids, a byte a value
        self.spans: dict[str, slice] = {}
        self.present, bounds, samples = 0, np.empty((0, 2)), [np.empty(0, dtype=int)]
        for field in sorted(layout, key=lambda field: (field not in now, field.grid is None)):
            span, first = layout.slices[field.name], len(bounds)
            size = span.stop - span.start
            count = size if field.grid is None else 1
            self._of_value[span] = np.arange(first, first + count)
            self.spans[field.name] = slice(first, first + count)
            bounds = np.vstack([bounds, np.tile(_bounds(field), (count, 1))])
            if field in now:
                self.present = len(bounds)
                scattered = (np.arange(_SAMPLED) * 0.6180339887498949 % 1 * size).astype(int)
                samples.append(span.start + (np.arange(size) if size <= max(count, _SAMPLED) else scattered))
        self._of_value[~layout.active] = -1
        self.fields = len(self.spans)
        self.field_of = np.repeat(np.arange(self.fields), [span.stop - span.start for span in self.spans.values()])
        self.estimated = np.zeros(len(bounds), dtype=bool)
        for field in now:
            self.estimated[self.spans[field.name]] = isinstance(field, ParameterField)
        self.bounds, self.sample = bounds, np.concatenate(samples)
        self.is_bounded = bool(np.isfinite(bounds).any())
        loose = np.zeros(layout.size, dtype=bool)
        for field in layout:
            loose[layout.slices[field.name]] = field.grid is None
        self.unplaced = np.flatnonzero(loose & layout.active)
        self.present_values, self._fields = present, {field.name: field for field in layout}

    def at(self, columns: Columns) -> Ints:
        """Each of these values' group, or -1 where it is masked."""
        return self._of_value[columns].astype(np.int64)

    def bounds_of(self, names: Sequence[str], derived: Mapping[str, Field]) -> Floats:
        """(len(names), 2): of these fields or derived fields; none for any other name."""
        return np.array([_bounds(self._fields.get(name) or derived.get(name)) for name in names])

    def room(self, values: Floats, columns: Columns) -> Floats:
        """The distance from the values in these columns to their nearer bound."""
        lower, upper = self.bounds.T[:, self._of_value[columns]]
        return np.maximum(np.minimum(values - lower, upper - values), 0)

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Groups":
        """Collective."""
        known, present = _GROUPS.setdefault(ensemble.layout, {}), ensemble.present.indices(ensemble.width)[1]
        if present not in known:
            known[present] = cls(ensemble.layout, present_fields(ensemble), present)
        return known[present]


def _bounds(field: Field | None) -> tuple[float, float]:
    lower, upper = (field.lower, field.upper) if field else (None, None)
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
