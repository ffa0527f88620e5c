"""When an analysis corrects position, and what the report says of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pda.filters.auto.position.measure import APART, EXPLAINED, aligned_mismatch, feature, is_level, mismatch
from pda.filters.base import Step
from pda.filters.pictures import registrable, values_of, whole_field
from pda.filters.variational.parts.window import close_window, is_open
from pda.numerics.arrays import Floats
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.state.fields import Field
from pda.state.grids import Grid

_MEMORY = "auto/position"
#: Counts of analyses: moved by morphing, by the model, and displaced but left. Then those still to wait until the next
#: look, and the length of that pause; whether a feature was seen; the greatest mismatch, and that after registration.
_MOVED, _INSERTED, _LEFT, _WAIT, _PAUSE, _SEEN, _MISMATCH, _ALIGNED = range(8)
_SAMPLED, _LONGEST_PAUSE = 5, 16  # bounds on the cost: the members that are looked at, and the analyses between looks
_FEWEST_CELLS = 16  # along an axis, for a feature to have a background and room to move


def correct(ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> Sequence[Batch]:
    """Collective: move what is displaced. Returns the readings for the update of amplitudes, which may be none.

    A look that finds nothing to move, and no sign that there may be, doubles the pause before the next.
    """
    if step.inserts:
        from pda.filters.auto.position.moving import insert_images

        if (rest := insert_images(ensemble, batches, step)) is not None:
            _count(_INSERTED, ensemble, step)
            return rest
    if (kept := step.memory.get(_MEMORY)) is not None and kept[_WAIT]:
        kept[_WAIT] -= 1
    elif fields := _candidates(ensemble, batches, step):
        kept = step.memory.setdefault(_MEMORY, np.zeros(8))
        goes_on = False
        for field in fields:
            goes_on |= "displaced" not in step.notes and _look(field, ensemble, batches, step, kept)
        kept[_WAIT] = kept[_PAUSE] = 0 if goes_on else min(2 * kept[_PAUSE] + 1, _LONGEST_PAUSE)
    return batches


def _candidates(ensemble: Ensemble, batches: Sequence[Batch], step: Step) -> list[Field]:
    """The fields that are read, and could be registered."""
    layout, derived = ensemble.layout, step.model.derived
    fields = [field for field in registrable(layout, derived).values() if min(field.shape) >= _FEWEST_CELLS]
    if not fields or any(batch.readings is None for batch in batches):
        return []
    return [field for field in fields if any(_reads(batch, field.name) for batch in batches)]


def _reads(batch: Batch, name: str) -> bool:
    return name in batch.kind_names and bool(np.any(batch.kinds == batch.kind_names.index(name)))


def _look(field: Field, ensemble: Ensemble, batches: Sequence[Batch], step: Step, kept: Floats) -> bool:
    """Move the field's feature if it is displaced. Returns whether the next analysis should look again."""
    features = []
    for member in range(min(_SAMPLED, ensemble.size)):
        found, is_plain = _feature_of(member, field, ensemble, step)
        if found is not None:
            features.append(found)
        elif not is_plain:
            return False
    if not features:
        return True

    from pda.filters.auto.position import moving

    assert isinstance(field.grid, Grid)
    kept[_SEEN], (template, *others) = 1, features
    seen = moving.seen_feature(field, ensemble, batches)
    groups = [group for group in (others, seen) if group]
    before, farthest = max(((mismatch(template, g), g) for g in groups), key=lambda pair: pair[0], default=(0.0, []))
    after = aligned_mismatch(template, farthest, field.grid) if before > APART else before
    is_displaced = before > APART and after < (1 - EXPLAINED) * before
    if (is_displaced, before) > (kept[_MOVED] + kept[_LEFT] > 0, kept[_MISMATCH]):
        kept[[_MISMATCH, _ALIGNED]] = before, after
    if not is_displaced:
        return before <= APART and (bool(seen) or before > APART / 2)
    if not moving.can_move(ensemble, step):
        kept[_LEFT] += 1
        return False
    moving.morph(field, ensemble, batches, step)
    _count(_MOVED, ensemble, step)
    return True


def _feature_of(member: int, field: Field, ensemble: Ensemble, step: Step) -> tuple[Floats | None, bool]:
    """Collective: a member's feature, or else whether its field is level. Only the member's own ranks hold it."""
    found: tuple[Floats | None, bool] = None, False
    owner = ensemble.owner_of(member)
    with ensemble.ranks.world.together():
        if owner == ensemble.comm.rank:
            values = values_of(field, ensemble.local[member - ensemble.owned.start, None], ensemble.layout, step.model)
    if owner == ensemble.comm.rank:
        picture = whole_field(field, values[0], ensemble.within)
        if field.mask is not None:
            picture = np.where(field.mask, picture, np.median(picture[np.asarray(field.mask, dtype=bool)]))
        found = (seen := feature(picture)), seen is None and is_level(picture)
    return ensemble.comm.broadcast(found, owner)


def _count(way: int, ensemble: Ensemble, step: Step) -> None:
    """Members that were moved no longer follow from their start, so this cycle's forecast cannot be run again."""
    step.memory.setdefault(_MEMORY, np.zeros(8))[way] += 1
    step.notes["displaced"] = 1.0
    if is_open(step):
        close_window(ensemble, step)


def choices(memory: Mapping[str, Floats]) -> dict[str, Any]:
    """The entry under ``learnt.choices``; none if no field that is read lies on a regular grid."""
    if (kept := memory.get(_MEMORY)) is None:
        return {}
    before, after = float(kept[_MISMATCH]), float(kept[_ALIGNED])
    measured = f"A feature's mismatch between members, or with an image, reached {before:.2f}"
    displaced = f"{measured}, and registration left {after:.2f} of it: the feature was displaced"
    reasons = []
    if kept[_INSERTED]:
        reasons.append("The readings were images that the model can start again from, so each member was set to them.")
    if kept[_MOVED]:
        reasons.append(f"{displaced}, so the morphing filter moved it before amplitudes were updated.")
    elif kept[_LEFT]:
        reasons.append(
            f"{displaced}. It was not moved, since members cannot be warped with a live simulator, a mesh, a "
            "smoother, or readings over time."
        )
    elif before > APART:
        reasons.append(f"{measured}, but registration left {after:.2f}: the features differ in shape, not in place.")
    elif kept[_SEEN]:
        reasons.append(f"{measured}. Up to {APART} a Kalman update can shift it.")
    why = " ".join(reasons) or "No field that is read has a feature on a level background."
    figures = {"mismatch": before, "mismatch_after_registration": after} if kept[_SEEN] else {}
    return {"position": {"analyses": int(kept[_MOVED] + kept[_INSERTED]), "why": why, **figures}}
