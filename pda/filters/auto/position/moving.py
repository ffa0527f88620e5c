"""The two ways to move a feature: the morphing filter, and a model's own start from an image (direct insertion)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pda.filters.auto import tuning
from pda.filters.auto.position.measure import feature
from pda.filters.base import Step
from pda.filters.morphing.frame import WARPS, Frame
from pda.filters.morphing.images import Image, find_image, position_misses
from pda.filters.morphing.method import Morphing
from pda.filters.pictures import registrable
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.parallel.ensemble import Ensemble
from pda.state.fields import Field
from pda.state.mesh import Mesh
from pda.state.parameters import ParameterField
from pda.state.registration import Warp

_PLAUSIBLE = 3.0  # standard deviations: a larger miss of position is not the members' and the image's errors alone


class _Morphing(Morphing):
    def unshown_error(self, frame: Frame, image: Image, warp: Warp, error: float) -> float:
        """b² = d² − 9 (s² + σ²), if that is positive, for the innovation d of T and the members' spread s of it."""
        miss, variance = position_misses(frame, image, warp)
        return max(miss - _PLAUSIBLE**2 * (variance + error**2), 0.0) ** 0.5


def seen_feature(field: Field, ensemble: Ensemble, batches: Sequence[Batch]) -> list[Floats]:
    """The feature of the field's image, if the readings are one and it has one."""
    image = find_image(Batch.join(batches), field, ensemble.layout, False)
    return [] if image is None or (found := feature(image.picture)) is None else [found]


def can_move(ensemble: Ensemble, step: Step) -> bool:
    """Whether all of a member can go along with its feature."""
    has_mesh = any(isinstance(grid, Mesh) for grid in ensemble.layout.grids)
    return not has_mesh and not step.hides_state and not _is_augmented(ensemble)


def morph(field: Field, ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> None:
    """Collective: an ETKF in (T, r), with the errors that have been learnt, and without the suspect gauges."""
    batch = Batch.join(batches)
    suspects = np.flatnonzero(tuning.suspected(batch, step.memory))
    batch = replace(batch, errors=Diagonal(tuning.reading_errors(batch, step.memory)), cache={})
    if len(suspects) == len(batch):
        return
    method = _Morphing.model_validate({"field": field.name, "inner": "etkf"})
    method.analyse(ensemble, batch.without(suspects) if len(suspects) else batch, step.stage("position"))
    del ensemble.attached[WARPS]
    with ensemble.ranks.world.together():
        step.model.constrain(ensemble.local)


def insert_images(ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> list[Batch] | None:
    """Collective: give the model the images that it takes. Returns the other readings; None if there was none."""
    whole, fields, streams = Batch.join(batches), registrable(ensemble.layout, step.model.derived), step.streams
    found = (find_image(whole, fields[name], ensemble.layout, False) for name in step.inserts if name in fields)
    if not (images := [image for image in found if image is not None]):
        return None
    for image in images:
        purpose, insert = f"insertion of {image.field.name}", step.inserts[image.field.name]
        quantiles = (streams.generator(f"order of {purpose}").permutation(ensemble.size) + 0.5) / ensemble.size
        picture, error = np.where(image.known, image.picture, np.nan), np.sqrt(image.variance)
        members = zip(ensemble.local, streams.members(purpose, ensemble.owned), quantiles[ensemble.owned], strict=True)
        with ensemble.ranks.world.together():
            for state, rng, quantile in members:
                insert(state, picture.copy(), error.copy(), rng, float(quantile))
    if _is_augmented(ensemble) or any(isinstance(field, ParameterField) for field in ensemble.layout):
        step.warn(
            "inserted image",
            f"The model starts again from each image of {images[0].field.name!r}, so those readings update no "
            "parameter and no earlier state. Use the filter morphing or letkf for that.",
        )
    rest = whole.without(np.concatenate([image.rows for image in images]))
    return [rest] if len(rest) else []


def _is_augmented(ensemble: Ensemble) -> bool:
    return ensemble.present.stop < ensemble.width
