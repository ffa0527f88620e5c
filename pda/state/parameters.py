"""Model parameters that are estimated along with the state."""

from typing import Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from pda.numerics.arrays import Floats
from pda.settings import Settings
from pda.state.fields import Field


def within(values: Floats, lower: float | None, upper: float | None) -> Floats:
    """As ``numpy.clip``, which in NumPy 2.0 refuses to be given no bound."""
    return np.clip(values, -np.inf if lower is None else lower, upper)


class ParameterField(Field):
    """A field that holds a parameter. No dynamics bring it back from where an analysis puts it."""


class Parameter(Settings):
    """The prior of an estimated parameter.

    It is normal about ``mean`` (by default the model's own value) with the standard deviation ``spread``.
    With ``log`` the filter works on the logarithm: ``mean`` is then the median, and ``spread`` that of the
    logarithm, so 0.3 is about 30%. Values stay within ``lower`` and ``upper``. ``drift`` is the standard
    deviation of a random walk over one unit of time, which keeps the estimate open to change.

    With ``length`` or ``field`` the parameter has a value at each point of that field's grid, and its prior is
    smooth over ``length``, and over ``vertical`` along z.
    """

    spread: PositiveFloat
    """The prior's standard deviation; with `log`, that of the logarithm, so 0.3 is about 30%."""
    mean: float | None = None
    """The prior's mean; with `log`, its median. Default: the model's value."""
    log: bool = False
    """The filter works on the logarithm, so the value stays positive."""
    lower: float | None = None
    """The lower bound."""
    upper: float | None = None
    """The upper bound."""
    drift: NonNegativeFloat = 0.0
    """The standard deviation of a random walk over one unit of time. It keeps the estimate open to change."""
    units: str = ""
    """Stored in the result."""
    length: NonNegativeFloat | None = None
    """Makes it a [parameter field](docs/how-to/models.md#parameter-fields). The prior's correlation length, as in
    `pda.SmoothField`; 0 for independent values. `drift` is as smooth."""
    vertical: NonNegativeFloat | None = None
    """The same along z, on a grid with levels."""
    field: str | None = None
    """The field whose grid and mask a parameter field shares. By default the first that has a grid, and as many values
    as the model's own array."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ordered = [value for value in (self.lower, self.mean, self.upper) if value is not None]
        if ordered != sorted(ordered):
            raise ValueError(f"lower, mean and upper must be in that order, not {ordered}.")
        if self.log and any(value is not None and value <= 0 for value in (self.mean, self.upper)):
            raise ValueError("with log = true, mean and upper must be positive.")
        if self.vertical is not None and self.length is None:
            raise ValueError("vertical needs length; add it.")
        return self

    @property
    def is_field(self) -> bool:
        return self.length is not None or self.field is not None

    def encode(self, value: float | None) -> float | None:
        """The number that stands for ``value`` in the state; None for a bound that does not bind."""
        if value is None or (self.log and value <= 0):
            return None
        return float(np.log(value)) if self.log else value

    def decode(self, stored: Floats) -> Floats:
        """The parameter's values, of those in the state."""
        return within(np.exp(stored) if self.log else stored, self.lower, self.upper)
