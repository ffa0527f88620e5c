"""Images for the morphing filter: finding one among the readings, and turning it into readings of T and r."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pda.filters.base import Step
from pda.filters.morphing.frame import Frame, outline
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.observations.operators import stencil
from pda.state.fields import Field, Layout
from pda.state.grids import Grid
from pda.state.registration import Warp
from pda.state.smooth import SmoothField

_WIDEST_PIXEL = 4  # cells; readings that lie farther apart on average are stations
_RESIDUAL_ERROR = 0.1  # of the template's range


@dataclass(frozen=True)
class Image:
    """The ``rows`` of a batch as a picture of ``field``. Gaps are filled, and are False in ``known``."""

    field: Field
    rows: Ints
    places: Floats
    picture: Floats
    known: Bools
    variance: Floats  # of each cell, such that all cells together weigh as much as the readings

    def shows(self, frame: Frame, batch: Batch) -> bool:
        """Whether h gives the field's own values there, rather than some function of them."""
        cells, weights = stencil(self.field, self.places)
        plain = (frame.template.ravel()[cells] * weights).sum(axis=1)
        with frame.members.ranks.world.together():
            predicted = batch.observe(frame.template_state[None])[0, self.rows]
        return bool(np.abs(predicted - plain).max() <= 1e-6 * np.abs(frame.template).max())


def rows_in(batch: Batch, field: Field, layout: Layout) -> Ints:
    """The readings of one field."""
    readings = batch.readings
    if readings is None or not batch.positions.size:
        return np.empty(0, dtype=int)
    span = layout.whole_slices.get(field.name, slice(0, 0))
    mine = (readings.index >= span.start) & (readings.index < span.stop)
    if field.name in readings.variables:
        mine |= (readings.index < 0) & (readings.variable == readings.variables.index(field.name))
    assert field.grid is not None
    return np.flatnonzero(mine & np.isfinite(batch.positions[:, : field.grid.ndim]).all(axis=1))


def find_image(batch: Batch, field: Field, layout: Layout, however_sparse: bool) -> Image | None:
    """The field's readings as an image, if they are dense enough to be one."""
    rows, grid = rows_in(batch, field, layout), field.grid
    assert isinstance(grid, Grid)
    size = int(np.prod(grid.shape))
    if len(rows) < (1 if however_sparse else size / _WIDEST_PIXEL**grid.ndim):
        return None
    places = batch.positions[rows, : grid.ndim]
    cells, weights = stencil(field, places)
    weights = weights / batch.errors.std[rows, None] ** 2
    precision = np.bincount(cells.ravel(), weights.ravel(), size).reshape(grid.shape)
    total = np.bincount(cells.ravel(), (weights * batch.values[rows, None]).ravel(), size).reshape(grid.shape)
    seen = precision > 0
    if not seen.any():
        return None
    nearest = tuple(ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True))
    picture = total[nearest] / precision[nearest]
    pixel = int(np.ceil((size / seen.sum()) ** (1 / grid.ndim)))
    known = ndimage.minimum_filter(ndimage.maximum_filter(seen, pixel | 1), pixel | 1)
    picture = np.where(seen, picture, ndimage.uniform_filter(picture, (pixel - 1) | 1, mode="nearest"))
    return Image(field, rows, places, picture, known, known.sum() / seen.sum() / precision[nearest])


def image_batch(
    frame: Frame,
    image: Image,
    warp: Warp,
    position_error: float,
    residual_error: float | None,
    gradient_error: float,
    independent: float,
) -> Batch:
    """The observation (T, r, ∇T) = (T_d, r_d, 0) of Mandel and Beezley's equation 24; ``warp`` is T_d.

    T is observed only along the template's features, since elsewhere no image says anything of it. The errors of
    registration are far from independent, so each of the three groups is made to weigh as much as
    ``independent`` readings with its error, however fine the grid is.
    """
    grid, layout = frame.grid, frame.members.layout
    known = warp.apply(image.known, outside=0) > 0.99
    edges = _edges(frame.template)
    weights = _at_nodes(edges * known, frame.nodes)
    nodes = np.flatnonzero(weights)
    position_std = position_error * np.sqrt(weights.sum() / weights[nodes] / independent)

    cells = np.flatnonzero(known)
    local = frame.field.to_local(cells)
    if residual_error is None:
        residual_error = _RESIDUAL_ERROR * np.ptp(frame.template)
    shared = residual_error**2 * max(np.count_nonzero(edges) / independent, 1)
    residual_std = np.sqrt(warp.apply(image.variance).ravel()[cells] + shared)
    strain_places = np.tile(_strain_places(frame.nodes), (grid.ndim, 1))
    strain_std = np.full(len(strain_places), gradient_error * np.sqrt(max(len(strain_places) / independent, 1)))

    def observe(rows: Floats) -> Floats:
        warps = rows[:, frame.warp_columns].reshape(len(rows), grid.ndim, weights.size)
        aligned = frame.within.add(np.where(local < 0, 0.0, frame.own_part(rows)[:, local]))
        shifts = warps[:, :, nodes].reshape(len(rows), grid.ndim * len(nodes))
        return np.concatenate([shifts, aligned, _strains(warps, frame.nodes)], axis=1)

    shifts = warp.nodes.reshape(grid.ndim, -1)[:, nodes].ravel()
    values = np.concatenate([shifts, warp.apply(image.picture).ravel()[cells], np.zeros(len(strain_std))])
    errors = np.concatenate([np.tile(position_std, grid.ndim), residual_std, strain_std])
    places = np.zeros((len(values), layout.ndim))
    node_places = np.tile(frame.nodes.positions(nodes), (grid.ndim, 1))
    places[:, : grid.ndim] = np.concatenate([node_places, grid.positions(cells), strain_places])
    return Batch(values, Diagonal(errors), observe, places)


def draw_toward(
    frame: Frame, image: Image, warp: Warp, position_error: float, model_error: float, independent: float, step: Step
) -> None:
    """Correct the error of position that no member shows: T ← T + b² / (b² + σ²) (T_d + ε − T), where the image sees.

    This is the Kalman update of a further error of size b, ``model_error``, that is independent of the members and
    correlated like that of the image, σ. It follows an ensemble update that took b² + σ² for the image's variance.
    """
    width = 4 * float(outline(frame.template, frame.grid)[2].mean())
    smooth = SmoothField(frame.nodes, max(width / independent**0.5, *frame.nodes.spacing))
    seen = ndimage.gaussian_filter(warp.apply(image.known, outside=1), 2.0)
    gain = _at_nodes(seen, frame.nodes) * model_error**2 / (model_error**2 + position_error**2)
    noise = position_error * np.hypot(model_error, position_error) / model_error  # of both errors, after the update
    for row, rng in zip(frame.members.local, step.streams.members("image position", frame.members.owned), strict=True):
        target = np.array([(axis + noise * smooth.draw(rng)).ravel() for axis in warp.nodes])
        row[frame.warp_columns] += (gain * (target - row[frame.warp_columns].reshape(target.shape))).ravel()


def position_misses(frame: Frame, image: Image, warp: Warp) -> tuple[float, float]:
    """Collective: the squared innovation of T, and the members' variance of it, as means along what the image sees."""
    along = _at_nodes(_edges(frame.template) * (warp.apply(image.known, outside=0) > 0.99), frame.nodes)
    if not along.any():
        return 0.0, 0.0
    weights, members = np.tile(along, frame.grid.ndim), frame.members
    mean, spread = members.alongside(members.local[:, frame.warp_columns].copy()).moments(members.weights)
    miss, variance = np.average([(warp.nodes.ravel() - mean) ** 2, spread**2], axis=1, weights=weights).tolist()
    return miss, variance


def _edges(template: Floats) -> Floats:
    """The template's slope, smoothed over about the spacing of nodes; zero where it is nearly flat."""
    slope = ndimage.gaussian_filter(ndimage.gaussian_gradient_magnitude(template, 1.0), 2.0)
    return np.where(slope > max(0.1 * slope.max(), 1e-9 * np.abs(template).max()), slope, 0.0)


def _at_nodes(values: Floats, nodes: Grid) -> Floats:
    """The values at the cells nearest to the nodes, flat."""
    along = zip(values.shape, nodes.shape, strict=True)
    return values[np.ix_(*(np.rint(np.linspace(0, cells - 1, count)).astype(int) for cells, count in along))].ravel()


def _strains(warps: Floats, nodes: Grid) -> Floats:
    """∇T between neighbouring nodes, for warps (k, ndim, count): by component, and then by axis."""
    shaped = warps.reshape(*warps.shape[:2], *nodes.shape)
    slopes = [np.diff(shaped, axis=-1 - axis) / step for axis, step in enumerate(nodes.spacing)]
    flat = np.concatenate([each.reshape(*warps.shape[:2], np.prod(each.shape[2:])) for each in slopes], axis=2)
    return flat.reshape(len(warps), flat.shape[1] * flat.shape[2])


def _strain_places(nodes: Grid) -> Floats:
    numbers = np.arange(np.prod(nodes.shape)).reshape(nodes.shape)
    firsts = [np.delete(numbers, -1, axis=-1 - axis).ravel() for axis in range(nodes.ndim)]
    return nodes.positions(np.concatenate(firsts))
