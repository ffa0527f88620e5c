"""Model parameters that are estimated along with the state."""

from typing import Any, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, field_validator, model_validator

from pda.numerics.arrays import Floats
from pda.settings import Settings, path_as_text
from pda.state.fields import Field


def within(values: Floats, lower: float | None, upper: float | None) -> Floats:
    """As ``numpy.clip``, which in NumPy 2.0 refuses to be given no bound."""
    return np.clip(values, -np.inf if lower is None else lower, upper)


class ParameterField(Field):
    """A field that holds a parameter, transformed so that it has no bounds. No dynamics move it."""


class Parameter(Settings):
    """The prior of an estimated parameter.

    With ``spread`` it is normal about ``mean`` (by default the model's own value), and truncated at ``lower`` and
    ``upper``. With bounds alone it is uniform between them. With ``log`` the same holds of the logarithm: ``mean`` is
    then the median, and a ``spread`` of 0.3 is about 30%. Or a ``file`` holds a realization for each member.
    ``drift`` is the standard deviation of a random walk over one unit of time, which keeps the estimate open to change.

    With ``length`` or ``field`` the parameter has a value at each point of that field's grid, and its prior is
    smooth over ``length``, and over ``vertical`` along z.
    """

    spread: PositiveFloat | None = None
    """The standard deviation of a normal prior; with `log`, that of the logarithm, so 0.3 is about 30%. Default: the
    prior is uniform between `lower` and `upper`."""
    mean: float | None = None
    """A normal prior's mean; with `log`, its median. Bounds cut that normal. Default: the model's value."""
    log: bool = False
    """The prior is that of the logarithm, so the value stays positive."""
    lower: float | None = None
    """The lower bound. No member reaches it."""
    upper: float | None = None
    """The upper bound."""
    file: str | None = None
    """[Realizations](docs/how-to/calibrate.md#priors) in place of a distribution, one for each member: a `.npy` file
    with a first axis of realizations, or a table with a column under the parameter's name."""
    drift: NonNegativeFloat = 0.0
    """The standard deviation of a random walk over one unit of time. It keeps the estimate open to change, and is
    reflected at the bounds."""
    units: str = ""
    """Stored in the result."""
    length: NonNegativeFloat | tuple[NonNegativeFloat, NonNegativeFloat] | None = None
    """Makes it a [parameter field](docs/how-to/models.md#parameter-fields). The prior's correlation length, as in
    `pda.SmoothField`: one number, or one for x and one for y; 0 for independent values. `drift` is as smooth."""
    vertical: NonNegativeFloat | None = None
    """The same along z, on a grid with levels."""
    field: str | None = None
    """The field whose grid and mask a parameter field shares. By default the first that has a grid, and as many values
    as the model's own array."""

    _a_path = field_validator("file", mode="before")(path_as_text)

    @field_validator("length", mode="before")
    @classmethod
    def _one_or_two(cls, given: Any) -> Any:
        if isinstance(given, list | tuple) and len(given) != 2:
            raise ValueError("it is one number, or one for x and one for y; the length along z is `vertical`")
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        lower, upper = self.bounds
        if lower > upper or (lower == upper and self.spread is None):
            mend = "swap them" if lower > upper else "to fix it, give its value under [model]"
            raise ValueError(f"lower ({lower:g}) must be below upper ({upper:g}); {mend}.")
        ordered = [value for value in (self.lower, self.mean, self.upper) if value is not None]
        if ordered != sorted(ordered):
            raise ValueError(f"lower, mean and upper must be in that order, not {ordered}.")
        if self.log and any(value is not None and value <= 0 for value in (self.mean, self.upper)):
            raise ValueError("with log = true, mean and upper must be positive.")
        if self.vertical is not None and self.length is None:
            raise ValueError("vertical needs length; add it.")
        if self.file is not None and (self.mean is not None or self.spread is not None):
            raise ValueError("the file's realizations are the prior, so it takes no mean and no spread; remove one.")
        if self.file is not None and self.length is not None and not self.drift:
            raise ValueError("the file's realizations are as smooth as they are; remove length.")
        if self.is_uniform:
            self._check_range()
        return self

    def _check_range(self) -> None:
        if self.lower is None or self.upper is None:
            raise ValueError("a prior needs a spread, or both lower and upper, or a file of realizations; add one.")
        if self.mean is not None:
            raise ValueError("a range alone is uniform, and has no mean to set; add a spread, or remove the mean.")
        if self.log and self.lower <= 0:
            raise ValueError(
                f"the range from {self.lower:g} to {self.upper:g} includes 0, which has no logarithm. Give a positive "
                "lower bound, or remove log = true."
            )
        if not np.isfinite(self.upper - self.lower):
            raise ValueError("the range is too wide to compute with; narrow it.")

    @property
    def is_field(self) -> bool:
        return self.length is not None or self.field is not None

    @property
    def is_uniform(self) -> bool:
        return self.spread is None and self.file is None

    @property
    def bounds(self) -> tuple[float, float]:
        """Infinite where there is none."""
        return -np.inf if self.lower is None else self.lower, np.inf if self.upper is None else self.upper

    def encode(self, value: float | None) -> float | None:
        """``value``, or with ``log`` its logarithm; None for a bound that does not bind."""
        if value is None or (self.log and value <= 0):
            return None
        return float(np.log(value)) if self.log else value

    def decode(self, stored: Floats) -> Floats:
        """The reverse of ``encode``, within the bounds."""
        return within(np.exp(stored) if self.log else stored, self.lower, self.upper)
