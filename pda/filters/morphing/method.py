"""The morphing ensemble filter of Mandel and Beezley, "Predictor-corrector and morphing ensemble filters"."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import hypot
from typing import Any, Literal

from pydantic import Field as Key
from pydantic import NonNegativeFloat, PositiveFloat, field_validator

from pda.abilities import Abilities
from pda.errors import InputError, suggest
from pda.filters.base import Filter, Problem, Step
from pda.filters.morphing.frame import Frame, RegistrationSettings, frame_layout
from pda.filters.morphing.images import Image, draw_toward, find_image, image_batch
from pda.filters.morphing.stations import centre_batch, shares, station_batch
from pda.filters.pictures import registrable
from pda.filters.registry import build_filter, name_of, refuse_learning
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.state.fields import Field, Layout
from pda.state.grids import Grid
from pda.state.mesh import Mesh
from pda.state.registration import Warp

_INNER = "filter.inner"
_IMAGE_KEYS = {"position_error", "model_position_error", "residual_error", "gradient_error", "independent_readings"}


class Morphing(Filter):
    """Each member u is registered to a template v, one of the members, and written as

        u ∘ (I + T) = v + r.

    The ``inner`` filter works on (T, v + r), and the members are then warped back. An image is registered too,
    and observes T, r and ∇T = 0. Stations are predicted after warping back, in ``iterations`` tempered steps.
    """

    declared = Abilities(moves_features=True)

    inner: Filter = Key(default_factory=lambda: build_filter({"name": "enkf"}))
    """Any filter that needs only the members, with its own keys. Inflation goes here, and acts on positions too.
    Default: `enkf`."""
    field: str | None = None
    """The state or derived field that is registered; it has no levels. Fields with levels move along with it, and a
    model with a `pda.Mesh` is refused. Default: the image's, or the first on a regular grid."""
    data: Literal["auto", "image", "stations"] = "auto"
    """With `"auto"`, readings of one field that lie at most 4 cells apart on average are an image, and all others are
    stations."""
    position_error: PositiveFloat | None = None
    """The standard deviation of the image's T. Default: one cell."""
    model_position_error: NonNegativeFloat = 0.0
    """An error of position b that no member shows, for images. The inner filter takes √(b² + σ²) for the position error
    σ, and each T then moves b²/(b² + σ²) of the way to the image's. Set it to the size of the forecast's misses when a
    real fire does what no member can."""
    residual_error: NonNegativeFloat | None = None
    """The standard deviation of the image's r, beside the readings' own errors. Default: 1/10 of the template's
    range."""
    gradient_error: PositiveFloat = 1.0
    """The standard deviation of ∇T = 0."""
    independent_readings: PositiveFloat = 25.0
    """Errors of registration are far from independent. Each of the three groups T, r and ∇T weighs as much as this many
    readings, however fine the grid is."""
    iterations: int = Key(default=8, ge=1, le=1000)
    """The number of steps for stations."""
    registration: RegistrationSettings = RegistrationSettings.model_construct()
    """The settings of the [registration](docs/reference/wildfire.md#registration)."""

    @field_validator("inner", mode="before")
    @classmethod
    def _built(cls, table: Any) -> Filter:
        table = {"name": table} if isinstance(table, str) else table
        if isinstance(table, dict):
            table = {"name": "enkf", **table}
            if table["name"] == "enkf_sis":  # the paper's ratio is zero once a feature has moved past every member's
                table.setdefault("density_ratio", "gaussian_tails")
        inner = table if isinstance(table, Filter) else build_filter(table, _INNER)
        if not inner.abilities.members_only:
            raise InputError(
                "this filter needs more than the members, so it cannot work on their warps. "
                "Use enkf, etkf, letkf or enkf_sis.",
                f"{_INNER}.name",
            )
        refuse_learning(inner, _INNER)
        return inner

    @property
    def abilities(self) -> Abilities:
        return replace(self.declared, weighs=self.inner.abilities.weighs)

    def check(self, problem: Problem) -> None:
        grid = self._registered(problem.layout, problem.derived, None).grid
        assert isinstance(grid, Grid)
        for field in problem.layout:
            if isinstance(field.grid, Mesh):
                raise InputError(
                    f"morphing cannot move {field.name!r}, which lies on a mesh, along with the rest. Use letkf.",
                    "filter.name",
                )
        try:
            self.inner.check(replace(problem, layout=frame_layout(problem.layout, grid, self.registration)))
        except InputError as error:
            raise InputError(error.message, error.key and error.key.replace("filter", _INNER, 1)) from None

    def workspace(self, problem: Problem) -> float:
        own = -(-problem.members // problem.groups)
        return self.inner.workspace(problem) + 4 * own * problem.layout.size + 30 * problem.layout.whole_size

    def for_calibration(self) -> Filter:
        """The readings are of later times than the members, so there is nothing to register them to."""
        return self.inner

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "inner": {"name": name_of(self.inner), **self.inner.describe()}}

    def assimilate(self, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
        self.analyse(ensemble, Batch.join(batches), step)

    def analyse(self, ensemble: Ensemble, batch: Batch, step: Step) -> None:
        image = self._image(ensemble, batch, step)
        field = self._registered(ensemble.layout, step.model.derived, image)
        frame = Frame(ensemble, field, self.registration, step)
        if image is not None and not image.shows(frame, batch):
            image = self._no_image(f"they are a function of {field.name!r}, and not its values")
        stations = batch if image is None else batch.without(image.rows)
        if image is not None:
            self._analyse_image(frame, image, batch, step, last=not len(stations))
        elif idle := sorted(self.model_fields_set & _IMAGE_KEYS):
            step.warn(
                "morphing without an image",
                f"The readings were taken as stations, so filter.{idle[0]} had no effect. If they are a coarse "
                'image, set filter.data = "image".',
            )
        if len(stations):
            self._analyse_stations(frame, stations, step)
        frame.restore(ensemble, step)

    def _analyse_image(self, frame: Frame, image: Image, batch: Batch, step: Step, last: bool) -> None:
        if not batch.errors.diagonal:
            step.warn(
                "morphing correlation",
                "Morphing does not use observations.correlation for an image. Lower "
                "filter.independent_readings instead.",
            )
        warp, error = frame.fit(image.picture), self.position_error or max(frame.grid.spacing)
        unshown = self.unshown_error(frame, image, warp, error)
        errors = (hypot(error, unshown), self.residual_error, self.gradient_error)
        self._stage(frame, image_batch(frame, image, warp, *errors, self.independent_readings), step, "image", last)
        if unshown:
            draw_toward(frame, image, warp, error, unshown, self.independent_readings, step)
        frame.unfold()

    def unshown_error(self, frame: Frame, image: Image, warp: Warp, error: float) -> float:
        """b, for an image whose T is ``warp``, with this ``error``."""
        return self.model_position_error

    def _analyse_stations(self, frame: Frame, stations: Batch, step: Step) -> None:
        readings = station_batch(frame, stations, step)
        if (centre := centre_batch(frame, readings)) is not None:
            self._stage(frame, centre, step, "centre", last=False)
            frame.unfold()
        for number, share in enumerate(shares(frame, readings, self.iterations), 1):
            self._stage(frame, readings.tempered(share), step, f"stations {number}", number == self.iterations)
            frame.unfold()

    def _stage(self, frame: Frame, batch: Batch, step: Step, name: str, last: bool) -> None:
        """One inner analysis. What the inner filter does once a cycle, such as inflation, follows the last."""
        inner_step = replace(step.stage(name), model=frame, gains=None)
        if last:
            self.inner.assimilate(frame.members, [batch], inner_step)
        else:
            self.inner.analyse(frame.members, batch, inner_step)

    def _image(self, ensemble: Ensemble, batch: Batch, step: Step) -> Image | None:
        if self.data == "stations":
            return None
        fields = registrable(ensemble.layout, step.model.derived)
        candidates = [fields[self.field]] if self.field else list(fields.values())
        found = (find_image(batch, field, ensemble.layout, self.data == "image") for field in candidates)
        return next(filter(None, found), None) or self._no_image("none lies in a field on a regular grid")

    def _no_image(self, reason: str) -> Image | None:
        if self.data == "image":
            raise InputError(f'the readings are no image: {reason}. Use "stations".', "filter.data")
        return None

    def _registered(self, layout: Layout, derived: Mapping[str, Field], image: Image | None) -> Field:
        """The field named, or else the image's, or else the first on a regular grid."""
        fields = registrable(layout, derived)
        if not fields:
            raise InputError(
                "morphing needs a field on a regular grid with no levels to register, and this model has none. A "
                "derived field will do, such as the top level or a column's sum.",
                "filter.name",
            )
        if self.field is not None and self.field not in fields:
            raise InputError(
                f"{self.field!r} is no field on a regular grid with no levels. {suggest(self.field, fields)}",
                "filter.field",
            )
        return image.field if image else fields[self.field or next(iter(fields))]
