"""What a filter is, and what it is given.

A filter is a frozen table of settings with an ``analyse`` method. It reaches other ranks only through the
ensemble's methods, and every rank makes the same calls in the same order. Whatever it must remember goes in
``step.memory`` or ``ensemble.attached``, which checkpoints keep.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from pda.abilities import Abilities
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.streams import Streams
from pda.settings import Settings
from pda.state.fields import Field, Layout

if TYPE_CHECKING:
    from pda.filters.influence import Gain
    from pda.filters.localization import Localization
    from pda.filters.static.members import StaticMembers
    from pda.filters.static.settings import StaticCovariance

#: Keys of ``ensemble.attached`` that begin so hold a member's time-correlated model error, and go into forecasts.
MODEL_ERROR = "model error/"
_USUAL = {
    "inflation": (1.0, 1.02, 1.05, 1.1, 1.2, 1.4),
    "jitter": (0.1, 0.3, 0.6, 1.0),
    "bandwidth": (0.2, 0.4, 0.6, 0.8),
}


class Insert(Protocol):
    def __call__(self, state: Floats, image: Floats, error: Floats, rng: np.random.Generator, quantile: float) -> None:
        """Make one member agree with an image of a whole field, in place; see ``insert_image`` in the manual."""


class Dynamics(Protocol):
    """The model, as a filter may use it."""

    @property
    def derived(self) -> Mapping[str, Field]:
        """The fields that the model computes from its state."""

    def derive(self, states: Floats, name: str) -> Floats:
        """A derived field's values (k, count) for rows of states."""

    def advance(self, ensemble: Ensemble, step: "Step", *, mend: bool = True, noise_of: Ints | None = None) -> None:
        """Take any ensemble of the model's states from ``step.start`` to ``step.end``, in place.

        Failed members are replaced; without ``mend`` one ends the run. Member i gets the model noise of member
        ``noise_of[i]``, by default its own, and the same again when a step is repeated.
        """

    def constrain(self, states: Floats) -> None:
        """Apply the bounds and the model's own ``constrain`` to rows of states, in place."""

    def jacobian(self, state: Floats, start: float, end: float) -> Floats | None:
        """The model's own (n, n) derivative of its advance, if it has one."""


@dataclass(frozen=True)
class Step:
    """One cycle, from the time ``start`` to ``end``, where its readings are.

    ``elapsed`` is the time since readings were last used, or since the run began. ``memory`` lasts from cycle to
    cycle, and must be equal on all ranks that hold the same part of the state, but for what ``Slabs.keep`` puts there.
    ``notes`` are this cycle's numbers for the diagnostics. ``aside`` marks a cycle that only withheld readings ask for,
    and so must leave no trace in the run. ``static`` are the members that ``Filter.static_covariance`` asks for.
    Where such cycles cut one up, ``unbroken`` has that one's start, end and key of streams.
    If ``gains`` is a list, a filter that ``reports_gain`` adds its analysis's to it.
    ``inserts`` has, by field, the model's own way to start again from an image.

    A filter that chooses its own method asks ``can_rerun``, whether members may be advanced over the same time again,
    and ``can_mix``, whether a member is all in its row, with no hidden state or forcing of its own.
    If the model ``hides_state``, that lives on only in members that are advanced in every cycle.
    """

    streams: Streams
    model: Dynamics
    cycle: int = 0
    start: float = 0.0
    end: float = 0.0
    elapsed: float = 0.0
    memory: dict[str, Floats] = field(default_factory=dict)
    notes: dict[str, float] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    aside: bool = False
    unbroken: tuple[float, float, int] | None = None
    static: "StaticMembers | None" = None
    gains: "list[Gain] | None" = None
    inserts: Mapping[str, Insert] = field(default_factory=dict)
    can_rerun: bool = False
    can_mix: bool = False
    hides_state: bool = False

    def warn(self, topic: str, message: str) -> None:
        """Tell the user, in plain words, what is wrong and what to try. A topic is shown once, then counted."""
        self.warnings.setdefault(topic, message)

    def stage(self, name: str) -> "Step":
        """This step with random numbers of its own, for a second analysis in the same cycle."""
        return replace(self, streams=self.streams.under(name))


@dataclass(frozen=True)
class Problem:
    """What a filter is asked to work on, known before any member exists.

    ``readings`` is the most in one analysis, and ``correlated`` says whether their R is other than diagonal.
    ``kinds`` are the names of the variables that are read, where those are known.
    """

    layout: Layout
    members: int
    readings: int
    groups: int = 1
    ranks_per_member: int = 1
    correlated: bool = False
    derived: Mapping[str, Field] = field(default_factory=dict)
    kinds: tuple[str, ...] | None = None


class Filter(Settings):
    """The settings and the mathematics of one method. Only ``analyse`` must be written."""

    #: What the method can do with its default keys. A stored result is read by this.
    declared: ClassVar[Abilities] = Abilities()

    @property
    def abilities(self) -> Abilities:
        """What it can do as it is set."""
        return self.declared

    def why_not_in_blocks(self) -> str | None:
        """Which of its keys takes that ability away, in words."""
        return None

    def taper(self) -> "Localization | None":
        """The localization that its keys set."""
        return None

    def static_covariance(self) -> "StaticCovariance | None":
        """The one that its keys mix into the members' covariance."""
        return None

    def usual_choices(self) -> dict[str, list[Any]]:
        """Values to try for the keys that are usually tuned."""
        choices = {key: list(values) for key, values in _USUAL.items() if key in type(self).model_fields}
        if (taper := self.taper()) and taper.half_width:
            choices["localization.half_width"] = [np.multiply(taper.half_width, by).tolist() for by in (0.5, 1, 2)]
        return choices

    def check(self, problem: Problem) -> None:
        """Raise InputError if this filter, as set, cannot work on the problem."""

    def workspace(self, problem: Problem) -> float:
        """About how many numbers a rank needs, beyond its members and their predicted readings."""
        return 8 * problem.members * min(problem.members, problem.readings)

    def for_calibration(self) -> "Filter":
        """The filter that makes the analyses of ES-MDA, in which the predictions are columns of the state."""
        return self

    def start(self, ensemble: Ensemble, step: Step) -> None:
        """Called on the initial members, and again once a calibration has changed them; not on a restart."""

    def forecast(self, ensemble: Ensemble, step: Step) -> None:
        """Called in every cycle, also when ``step.start`` equals ``step.end``."""
        self.propagate(ensemble, step)

    def propagate(self, ensemble: Ensemble, step: Step) -> None:
        """Advance members, with whatever model error the filter adds. Forecasts at leads call this on copies of the
        members, so it must leave the arrays in ``step.memory`` as they are.
        """
        step.model.advance(ensemble, step)

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        """Use one time's independent batches, one after another. There is at least one, and none is empty."""
        for number, batch in enumerate(batches):
            self.analyse(ensemble, batch, step.stage(f"batch {number}") if number else step)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        """Condition the ensemble on one batch, in place. Bounds are applied afterwards by the caller."""
        raise NotImplementedError

    def pass_over(self, ensemble: Ensemble, step: Step) -> None:
        """Called in place of ``assimilate`` where the members stand as the analysis, as after a calibration."""

    def reading_errors(self, batch: Batch, step: Step) -> Floats:
        """The standard deviations that scores and bands take for these readings: learnt ones, if it learns them."""
        return batch.errors.std

    def suspects(self, batch: Batch, step: Step) -> Bools:
        """Which of these readings are of stations that it has stopped believing."""
        return np.zeros(len(batch), dtype=bool)

    def learnt(self, memory: Mapping[str, Floats]) -> dict[str, Any]:
        """What it has chosen for itself so far, as plain JSON values, for summary.json and the report."""
        return {}

    def sample(self, ensemble: Ensemble, step: Step) -> Ensemble:
        """The ensemble whose weighted statistics are this filter's estimate."""
        return ensemble

    def describe(self) -> dict[str, Any]:
        """The settings, defaults included, as the result stores them."""
        _build_serializers(self)
        return self.model_dump(mode="json", serialize_as_any=True, exclude_none=True)


def _build_serializers(value: Any) -> None:
    """Before 2.14, pydantic cannot dump as its own class a table that has only been validated inside another."""
    if isinstance(value, Settings):
        type(value).model_rebuild()
        value = list(vars(value).values())
    for inner in value if isinstance(value, list | tuple) else ():
        _build_serializers(inner)
