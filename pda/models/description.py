"""What a model declares, read once. No other module looks for a model's attributes; see docs/how-to/models.md."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.state.fields import Field, Layout
from pda.state.parameters import Parameter

_ADVANCES = ("advance_batch", "advance")  # the first that a model has is the one that is called


@dataclass(frozen=True)
class Method:
    """One of a model's methods. It ``takes_forcing`` if it has an argument for it, and ``needs`` it if no default."""

    name: str
    takes_forcing: bool = False
    needs_forcing: bool = False

    @cached_property
    def is_batch(self) -> bool:
        return self.name.endswith("_batch")


@dataclass(frozen=True)
class Reports:
    """A model's own ways to show a finished run. Each takes the path of result.nc."""

    scores: Callable[[Path], Mapping[str, float]] | None
    files: Callable[[Path], Mapping[str, str | bytes]] | None
    figures: Callable[[Path], Iterable[tuple[str, Any]]] | None

    @classmethod
    def of(cls, model: object) -> "Reports":
        return cls(*(_callable(model, f"report_{what}") for what in ("scores", "files", "figures")))


@dataclass(frozen=True, kw_only=True)
class Description:
    """Methods that act on a member are described and not held, since each member may have a model built for it.

    ``reads_forcing`` is None if the model does not say what it reads; ``forcing_units`` are those that it states.
    A model with no time has no ``initial``, and its ``advance`` is ``forward``. With ``batched_parameters``,
    ``advance_batch`` takes an array of each parameter.
    The readings of a model that never ``reads_time`` need no times.
    """

    title: str
    layout: Layout
    derived: Mapping[str, Field]
    read_only: frozenset[str]
    parameters: Mapping[str, Parameter]
    tunable: frozenset[str]
    batched_parameters: bool
    reads_time: bool
    reads_forcing: frozenset[str] | None
    forcing_units: Mapping[str, str]
    time_step: float | None
    initial: Method | None
    advance: Method | None
    jacobian: Method | None
    constrains: bool
    observes: bool
    derives: bool
    inserts: tuple[str, ...]
    identity: Callable[[], Any] | None
    backend: str | None
    metadata: Any
    exceedance: Mapping[str, tuple[str, float]]
    reports: Reports

    @property
    def is_timeless(self) -> bool:
        return self.advance is not None and self.advance.name == "forward"


def describe(model: object, is_live: bool = False) -> Description:
    """A common name, such as ``parameters``, that holds another kind of thing is the model's own, and is left alone."""
    title = type(model).__name__
    initial, advance = _method(model, ("initial_batch", "initial")), _method(model, _ADVANCES, forcing_after=4)
    forward = None if advance or is_live else _method(model, ("forward",))
    for method, signature in ((initial, "initial(self, rng)"), (advance, "advance(self, state, t0, t1, rng)")):
        if method is None and not (is_live or forward):
            raise InputError(f"{title} has no method {signature}; add it.", "model.name")

    def attribute(name: str, default: Any = None) -> Any:
        return getattr(model, name, default)

    def listed(name: str, kind: type, words: str) -> list[Any] | None:
        if (given := attribute(name)) is None:
            return None
        items = list(given) if isinstance(given, Iterable) and not isinstance(given, kind) else [given]
        if not all(isinstance(item, kind) for item in items):
            raise InputError(f"{title}.{name} should be a list of {words}.", "model.name")
        return items

    parameters = attribute("parameters")
    if not isinstance(parameters, Mapping) or not all(isinstance(p, Parameter) for p in parameters.values()):
        parameters = {}
    read_only, forcing = attribute("read_only"), listed("reads_forcing", str, "names")
    units = stated if isinstance(stated := attribute("reads_forcing"), Mapping) else {}
    step, backend, identity = attribute("time_step"), attribute("backend"), _callable(model, "identity")
    layout = _layout(title, attribute("fields"), attribute("size"))
    return Description(
        title=title,
        layout=layout,
        derived={field.name: field for field in listed("derived", Field, "pda.Field") or ()},
        read_only=frozenset(layout.names if forward else _names(read_only)),
        parameters=parameters,
        tunable=frozenset([*(listed("tunable", str, "names") or ()), *parameters]),
        batched_parameters=attribute("batched_parameters") is True and advance is not None and advance.is_batch,
        reads_time=forward is None and attribute("reads_time") is not False,
        reads_forcing=None if forcing is None else frozenset(forcing),
        forcing_units={name: each for name, each in units.items() if isinstance(each, str)},
        time_step=float(step) if isinstance(step, Real) or (isinstance(step, np.ndarray) and not step.ndim) else None,
        initial=None if forward else initial,
        advance=advance or forward,
        jacobian=_method(model, ("jacobian",), forcing_after=3),
        constrains=_callable(model, "constrain") is not None,
        observes=_callable(model, "observe") is not None,
        derives=_callable(model, "derive") is not None,
        inserts=tuple(_names(attribute("inserts"))) if _callable(model, "insert_image") else (),
        identity=identity if identity and not _positional(identity) else None,
        backend=backend if isinstance(backend, str) else None,
        metadata=attribute("metadata", {}),
        exceedance=_exceedance(title, attribute("exceedance", {})),
        reports=Reports.of(model),
    )


def is_model(thing: object) -> bool:
    """Whether an object, or a class, has the method that makes a model."""
    return _method(thing, (*_ADVANCES, "forward")) is not None


def is_bmi_class(kind: object) -> bool:
    return _callable(kind, "initialize") is not None and _method(kind, _ADVANCES) is None


def documentation(kind: object) -> str:
    """What the author of a model's class has written about it, and about its time."""
    parts = (inspect.getmodule(kind), kind, *(_callable(kind, name) for name in reversed(_ADVANCES)))
    return ". ".join(part.__doc__ or "" for part in parts if part)


def numbers_of(model: object) -> set[str]:
    """The names of the model's attributes that are numbers, to offer in place of a misspelt one."""
    return {name for name in dir(model) if name[0] != "_" and isinstance(getattr(model, name, None), Real)}


def _layout(title: str, fields: Any, size: Any) -> Layout:
    if fields is not None:
        if not isinstance(fields, list | tuple) or not all(isinstance(field, Field) for field in fields):
            raise InputError(f"{title}.fields should be a list of pda.Field.", "model.name")
        return Layout(fields)
    if not isinstance(size, Integral) or int(size) < 1:
        raise InputError(f"{title} needs `fields`, or a positive whole `size`, not {size!r}.", "model.name")
    return Layout([Field("state", size=int(size))])


def _names(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else list(given) if isinstance(given, Iterable) else []


def _exceedance(title: str, given: Any) -> dict[str, tuple[str, float]]:
    try:
        return {name: (variable, level) for name, (variable, level) in dict(given).items()}
    except (TypeError, ValueError):
        raise InputError(f'{title}.exceedance should read {{"flooded": ("depth", 2.0)}}.', "model.name") from None


def _callable(model: object, name: str) -> Callable[..., Any] | None:
    found = getattr(model, name, None)
    return found if callable(found) else None


def _method(model: object, names: Iterable[str], forcing_after: int | None = None) -> Method | None:
    """The first of these that the model has. Its forcing, if any, comes after so many arguments."""
    for name in names:
        if (found := _callable(model, name)) is not None:
            rest = [] if forcing_after is None else _positional(found)[forcing_after:]
            return Method(name, bool(rest), bool(rest) and rest[0].default is inspect.Parameter.empty)
    return None


def _positional(method: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(method).parameters.values()
    except (TypeError, ValueError):  # compiled code may have no signature
        return []
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
