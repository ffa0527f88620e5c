"""The keys that the Kalman filters share, and the order in which they act on one time's readings."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from math import prod
from typing import Any, Literal, Self

from pydantic import Field as Key
from pydantic import NonNegativeFloat, PositiveFloat, field_validator, model_validator

from pda.abilities import Abilities
from pda.errors import InputError, RunError, suggest
from pda.filters import inflation
from pda.filters.base import Filter, Problem, Step
from pda.filters.influence import posterior_gain
from pda.filters.kalman.parts.posterior_inflation import apply_and_inflate, draw_rotation
from pda.filters.kalman.parts.update import Update, apply, update_of
from pda.filters.localization import KEY, Localization
from pda.filters.regularization import Regularization
from pda.filters.runaway import InflationWatch
from pda.filters.smoothness import Smoothness
from pda.numerics.arrays import Bools, Floats
from pda.numerics.rotation import MAX_ROTATED
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.state.fields import Layout

_LEARN = "filter.learn"
_SET_BY_LEARNING = (
    ("localization", "localization"),
    ("spread", "inflation"),
    ("spread", "relaxation"),
    ("spread", "additive_inflation"),
)


class KalmanFilter(Filter):
    """Inflation, RTPS and rotation about an analysis. A method adds its own keys, and writes ``analyse``.

    Where it has the key ``localization``, state that no reading reaches is not inflated.
    """

    declared = Abilities(members_only=True, calibrates=True, augments=True, is_kalman=True)

    inflation: PositiveFloat | Literal["adaptive"] = 1.0
    """Multiplicative posterior inflation: multiplies the anomalies after the analysis, and so the covariance by its
    square. `"adaptive"` finds a prior inflation from the readings, and stores it as `diagnostics/inflation`."""
    inflation_interval: PositiveFloat | None = None
    """Makes a fixed `inflation`, and the additive variance, amounts per this much time instead of per analysis."""
    relaxation: float = Key(0.0, ge=0, le=2)
    """Relaxation to prior spread (RTPS): takes each value's spread this share of the way back to the forecast's."""
    additive_inflation: NonNegativeFloat | dict[str, NonNegativeFloat] = 0.0
    """The standard deviation of added noise, which keeps the mean: one number for all fields and parameters, or a table
    such as `{ depth = 0.01 }`."""
    additive_length: NonNegativeFloat = 0.0
    """That noise's correlation length, in metres on a sphere; 0 is white noise."""
    additive_vertical: NonNegativeFloat | None = None
    """The same along z; 0 makes levels independent. Default: [from the
    length](docs/reference/grids.md#smooth-random-fields)."""
    rotate: bool = False
    """Mixes the members by a random rotation that keeps their mean and covariance."""
    regularization: Regularization | None = None
    """A [penalty on gradients](docs/reference/wildfire.md#the-two-stage-filter), before or after the readings."""
    learn: tuple[Literal["localization", "spread", "errors"], ...] | None = None
    """What the filter [finds from the readings](docs/reference/kalman-filters.md#learning-in-place-of-tuning): its
    localization, its inflation, and the observation errors."""

    @model_validator(mode="before")
    @classmethod
    def _can_localize(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and "localization" in table and "localization" not in cls.model_fields:
            raise InputError("this filter has no localization. Remove it, or use letkf, ensrf, enkf or denkf.", KEY)
        return table

    @field_validator("inflation", mode="wrap")
    @classmethod
    def _number_or_word(cls, given: Any, validated: Any) -> Any:
        try:
            return validated(given)
        except ValueError:
            raise ValueError('it should be a number above 0, such as 1.02, or "adaptive"') from None

    @model_validator(mode="after")
    def _nothing_idle(self) -> Self:
        if self.inflation == "adaptive" and self.inflation_interval and not self.additive_inflation:
            raise InputError("adaptive inflation finds its own rate; remove this.", "filter.inflation_interval")
        for key in ("additive_length", "additive_vertical"):
            if getattr(self, key) and not (self.additive_inflation or "additive_inflation" in self.model_fields_set):
                raise InputError("it shapes additive_inflation; set that too, or remove this.", f"filter.{key}")
        return self

    @field_validator("learn", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    @model_validator(mode="after")
    def _learnt_or_set(self) -> Self:
        if self.learn and not self.declared.members_only:
            raise InputError("only a filter that needs nothing but its members can learn, such as letkf.", _LEARN)
        if self.learns("localization") and "localization" not in type(self).model_fields:
            raise InputError("this filter has no localization to learn. Use letkf, ensrf, enkf or denkf.", _LEARN)
        for part, key in _SET_BY_LEARNING:
            if self.learns(part) and vars(self)[key] != type(self).model_fields[key].default:
                raise InputError(f"learn has {part!r}, which takes its place. Remove one of them.", f"filter.{key}")
        return self

    def learns(self, part: str) -> bool:
        return part in (self.learn or ())

    @property
    def abilities(self) -> Abilities:
        return replace(
            self.declared,
            in_blocks=self.declared.in_blocks and not self.why_not_in_blocks(),
            learns=bool(self.learn),
            calibrates=self.declared.calibrates and not self.learn,
            localizes=bool(self.taper()) or self.learns("localization"),
        )

    def why_not_in_blocks(self) -> str | None:
        reasons = {
            "a tapered gain joins all readings in one system, unlike letkf": self.taper()
            and not self.declared.localizes,
            "adaptive inflation changes the members before they are read": self.inflation == "adaptive",
            "filter.additive_inflation draws noise for whole fields": self.additive_inflation,
            "filter.regularization joins neighbouring values": self.regularization,
            "filter.learn judges all readings and values together": self.learn,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    def check(self, problem: Problem) -> None:
        layout = problem.layout
        if self.rotate and problem.members > MAX_ROTATED:
            raise InputError(
                f"it takes an N×N matrix, and {problem.members} members are over its limit of {MAX_ROTATED}.",
                "filter.rotate",
            )
        for name in self._additive_spreads(layout).keys() - set(layout.names):
            raise InputError(f"there is no field {name!r}. {suggest(name, layout.names)}", "filter.additive_inflation")
        noisy = [layout[name] for name in self._additive_spreads(layout)]
        self._smoothness().check(noisy, "filter.additive_length", "filter.additive_vertical")
        if self.regularization:
            self.regularization.check(problem)
        if localization := self.taper():
            localization.check(problem)
        if self.learn:
            _tuning().check(problem, _LEARN)
        if self.learns("localization"):  # whatever refuses a given one refuses a learnt one
            self._with(Localization(half_width=1.0)).check(problem)

    def workspace(self, problem: Problem) -> float:
        members, size = problem.members, problem.layout.size
        extra = 5 * members**2 * self.rotate + size * (2 * bool(self.relaxation) + 4 * bool(self.additive_inflation))
        if self.regularization:
            differences = problem.layout.ndim * size
            extra += (3 * -(-members // problem.groups) + 10) * differences + 8 * members * min(members, differences)
        if self.learn:
            extra += learning_workspace(problem)
        return super().workspace(problem) + extra

    def for_calibration(self) -> Filter:
        """This filter with nothing to learn. One that cannot calibrate gives way to the ETKF, with the shared keys."""
        from pda.filters.kalman.etkf import ETKF

        if self.declared.calibrates:
            return self._with(None)
        return ETKF.model_construct(**{key: vars(self)[key] for key in KalmanFilter.model_fields})

    def forecast(self, ensemble: Ensemble, step: Step) -> None:
        (_tuning().model_error.forecast if self.learns("spread") else self.propagate)(ensemble, step)

    def propagate(self, ensemble: Ensemble, step: Step) -> None:
        (_tuning().model_error.propagate if self.learns("spread") else step.model.advance)(ensemble, step)

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        """Adaptive inflation; the analyses and the gradient penalty; relaxation, inflation and rotation; noise."""
        if self.learn:
            return self._assimilate_learning(self.learn, ensemble, batches, step)
        watch, adapts = InflationWatch(ensemble, step), self.inflation == "adaptive"
        local = inflation.local_reach(self.taper(), ensemble, batches, graded=adapts)
        if adapts:
            step.notes["inflation"] = self.adaptive_factor(ensemble, batches, step)
            inflation.inflate_within(ensemble, step.notes["inflation"], local)
        relaxation = (self.relaxation, ensemble.mean_and_spread()[1]) if self.relaxation else None
        last = self._analyses(ensemble, batches, step)
        if step.gains == []:  # the method has not written its gain out, and has updated the members in place
            step.gains.append(posterior_gain(ensemble, batches, self.taper()))
        rotation = draw_rotation(ensemble, step) if self.rotate else None
        factor = self.inflation_factor(step)
        apply_and_inflate(last, ensemble, factor, rotation, relaxation, local)
        watch.inflated(factor * step.notes.get("inflation", 1.0))
        if self.additive_inflation:
            share = self._intervals(step) ** 0.5
            spreads = {name: share * spread for name, spread in self._additive_spreads(ensemble.layout).items()}
            if any(spreads.values()):
                reach = inflation.present_reach(ensemble, local)
                inflation.add_noise(ensemble, spreads, self._smoothness(), reach, step)

    def _assimilate_learning(
        self, parts: Sequence[str], ensemble: Ensemble, batches: Sequence[Batch], step: Step
    ) -> None:
        tuned = _tuning().Tuning(ensemble, batches, step, parts)
        method = self._with(tuned.localization or self.taper())
        method.assimilate(ensemble, tuned.batches, step)
        tuned.finish(inflation.local_reach(method.taper(), ensemble, tuned.batches))

    def _with(self, localization: Localization | None) -> Self:
        """This filter with nothing left to learn."""
        return self.model_copy(update={"learn": None} | ({"localization": localization} if localization else {}))

    def reading_errors(self, batch: Batch, step: Step) -> Floats:
        return _tuning().reading_errors(batch, step.memory) if self.learns("errors") else batch.errors.std

    def suspects(self, batch: Batch, step: Step) -> Bools:
        return _tuning().suspected(batch, step.memory) if self.learns("errors") else super().suspects(batch, step)

    def learnt(self, memory: Mapping[str, Floats]) -> dict[str, Any]:
        return _tuning().learnt(memory, self.learn) if self.learn else {}

    def _analyses(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> Update:
        """Returns what is left to apply of the last one."""
        update: Update = None
        with self.regularization.around(ensemble, step) if self.regularization else nullcontext():
            for number, batch in enumerate(batches):
                apply(update, ensemble)
                update = update_of(self, ensemble, batch, step.stage(f"batch {number}") if number else step)
            if self.regularization:
                apply(update, ensemble)
                update = None
        return update

    def taper(self) -> Localization | None:
        return vars(self).get("localization")

    def adaptive_factor(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> float:
        """What multiplies the anomalies before this analysis."""
        if self.taper():
            return inflation.learnt_factor(ensemble, batches, step)
        return inflation.finite_size_factor(ensemble, batches)

    def inflation_factor(self, step: Step) -> float:
        """What multiplies the anomalies after this analysis."""
        if self.inflation == "adaptive":
            return 1.0
        try:
            return float(self.inflation ** self._intervals(step))
        except OverflowError:
            raise RunError(
                f"an inflation of {self.inflation:g} in each {self.inflation_interval:g} of time overflows in the "
                f"{step.elapsed:g} since the last readings. Lengthen filter.inflation_interval."
            ) from None

    def _smoothness(self) -> Smoothness:
        return Smoothness(self.additive_length, self.additive_vertical)

    def _intervals(self, step: Step) -> float:
        return 1.0 if self.inflation_interval is None else step.elapsed / self.inflation_interval

    def _additive_spreads(self, layout: Layout) -> dict[str, float]:
        given = self.additive_inflation
        return given if isinstance(given, dict) else dict.fromkeys(layout.names, given)


def _tuning() -> Any:
    """auto's learning. It is imported late, since auto is itself built on a Kalman filter."""
    from pda.filters.auto import tuning

    return tuning


def learning_workspace(problem: Problem) -> float:
    """The numbers that self-tuning adds: slabs, tables of the readings and of the values with no grid, which every rank
    holds, and a time-correlated error.
    """
    loose = sum(prod(field.local_shape) for field in problem.layout if field.grid is None)
    values = problem.members * problem.layout.size
    lasting = 4 * values / problem.groups * (values <= _tuning().model_error.MOST_LASTING)
    return 4 * problem.layout.size / problem.groups + 30 * problem.readings + 48 * loose + lasting
