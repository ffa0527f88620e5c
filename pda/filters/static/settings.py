"""The [filter.static] table, and [filter.hybrid], which is its case of a formula."""

import zlib
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field as Key
from pydantic import NonNegativeFloat, PositiveFloat, field_serializer, field_validator, model_validator

from pda.errors import InputError
from pda.filters.static.formula import Errors, Term
from pda.numerics.arrays import Floats
from pda.settings import path_as_text
from pda.state.fields import Layout

KEY = "filter.static"
DEFAULT_MEMBERS, MAX_MEMBERS = 100, 100_000


class StaticCovariance(Errors):
    """B has one source: ``file``, ``states``, a free run that is sampled ``every`` so long, or a formula."""

    key: ClassVar[str] = KEY

    weight: float | None = None
    """w, from 0 to 1, in the covariance (1 − w) P + w B. With 1, one member is enough: that is EnOI. Required, except
    by `auto`, which otherwise learns it."""
    file: str | list[str] | None = None
    """A `.npy` file with a past state in each row. B is their sample covariance. Offline, it may instead be netCDF
    files like the members': paths, or patterns."""
    states: Any = None
    """In Python, the same rows as an array."""
    every: PositiveFloat | None = None
    """Samples the states from a free run of the first members instead, at this interval of model time."""
    spin_up: NonNegativeFloat | None = None
    """The time at the start of that run that is not sampled. Default: 0."""
    members: int | None = Key(None, ge=2, le=MAX_MEMBERS)
    """How many states are sampled from the free run, or drawn from a formula. Default: 100."""
    scale: PositiveFloat | None = None
    """Multiplies the static members' anomalies, and so B by its square. A climate varies far more than a forecast
    errs, so 0.1 to 0.3 is usual for past states. Default: 1."""

    @field_validator("weight")
    @classmethod
    def _a_share(cls, weight: float | None) -> float | None:
        if weight is not None and not 0 <= weight <= 1:
            raise ValueError("the weight is the static covariance's share, so it should be from 0 to 1")
        return weight

    @field_validator("file", mode="before")
    @classmethod
    def _a_path(cls, given: Any) -> Any:
        if isinstance(given, np.ndarray):
            raise InputError("it is a path; give an array as states.", f"{KEY}.file")
        return path_as_text(given)

    @field_validator("states")
    @classmethod
    def _a_matrix(cls, given: Any) -> Floats | None:
        try:
            states = None if given is None else np.asarray(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"it must be an array of numbers ({error}).") from None
        if states is not None and states.ndim != 2:
            raise InputError(f"it must have a row for each state, and has the shape {states.shape}.")
        return states

    @field_serializer("states")
    def _by_content(self, states: Floats | None) -> str | None:
        if states is None:
            return None
        checksum = zlib.crc32(np.ascontiguousarray(states).data)
        return f"an array of the shape {states.shape} and the checksum {checksum:08x}"

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in type(self).model_fields if key in self.model_fields_set and vars(self)[key] is not None]
        sources = [key for key in given if key in ("file", "states", "every")]
        sources += [key for key in given if key in Errors.model_fields and (vars(self)[key] or not sources)][:1]
        if not sources:
            raise ValueError(
                'it needs a source: past states as file = "past.npy", a free run that is sampled as every = TIME, '
                "or a formula as spread and length."
            )
        if len(sources) > 1:
            raise ValueError(f"{sources[0]} and {sources[1]} each give the static covariance; remove one.")
        if self.spin_up is not None and self.every is None:
            raise InputError("it belongs to a free run; set every too, or remove this.", f"{KEY}.spin_up")
        if self.members is not None and sources[0] in ("file", "states"):
            raise InputError("all the rows that are given are used; remove this.", f"{KEY}.members")
        if self.scale is not None and self.is_formula:
            raise InputError("spread gives a formula its size; remove this.", f"{KEY}.scale")
        return self

    @property
    def is_formula(self) -> bool:
        return self.file is None and self.states is None and self.every is None

    @property
    def count(self) -> int:
        """How many members are sampled or drawn."""
        return self.members or DEFAULT_MEMBERS

    def check(self, layout: Layout) -> None:
        self._check(layout, self.key)

    def terms(self, layout: Layout, ensemble_spread: Floats, weight: float = 1.0) -> list[Term]:
        """w B, of a formula. A field with no ``spread`` has the ensemble's own."""
        return [Term(np.sqrt(weight) * self._filled(layout, ensemble_spread), self.smoothness)]


class _AsReleased(StaticCovariance):
    key: ClassVar[str] = "filter.hybrid"


class Hybrid(Errors):
    """The keys of [filter.static] that give a formula."""

    weight: float = Key(ge=0, le=1)
    """w, the share of the static covariance B."""

    def as_static(self) -> StaticCovariance:
        return _AsReleased.model_construct(**vars(self))
