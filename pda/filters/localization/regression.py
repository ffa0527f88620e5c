"""Covariance localization by the Schur product with the tapers ρ, for the filters that regress state on readings.

The serial filter tapers each reading's gain. The others, after Houtekamer and Mitchell (2001), move each member by

    gain = (ρ ∘ ZᵀY) (ρ ∘ YᵀY + I)⁻¹

times an innovation of its own. Tapers of different shapes would make that matrix indefinite, as would a taper of 1 for
what has no place or no height. So readings are used in groups that are tapered alike, one after another, and a value
that lacks a coordinate gets the gain that has no taper along it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pda.filters.base import Step
from pda.numerics.arrays import Floats, Ints
from pda.observations.batch import Batch
from pda.parallel.ensemble import Ensemble
from pda.parallel.matrix import BlockFunction, Columns, MemberMatrix, anomaly_scales

if TYPE_CHECKING:
    from pda.filters.localization.neighbourhood import Neighbourhood

_DENSE = 400  # readings whose system is solved as a dense one

Factors = Callable[[MemberMatrix, Floats, Step], tuple[Floats, Floats]]
"""From the misfits and the weights to the update with no tapers, as ``add_combination`` takes it."""

Innovations = Callable[[Floats, MemberMatrix, Floats, Step], Floats]
"""From the gathered misfits, their matrix and the weights to what the gain is applied to, (N, m)."""


def serial_update(
    ensemble: Ensemble, batch: Batch, near: "Neighbourhood", factors: Callable[[MemberMatrix, Floats], Any]
) -> BlockFunction:
    """The readings are first taken in turn among themselves; each state value then repeats their moves."""
    from pda.numerics.regression import by_reading, serial_moves

    misfits, weights, tapers = batch.misfits(ensemble), ensemble.weights, near.between_readings
    squares, strengths = anomaly_scales(weights) ** 2, tapers.data
    if (kinds := near.sites.kinds) is not None:  # a field that a reading leaves alone keeps its predictions too
        names, rules = (*near.sites.kind_names, ""), near.sites.rules
        moved = np.array([[name not in near.layout.names or rule.updates(name) for name in names] for rule in rules])
        strengths = strengths * moved[np.repeat(near.sites.rule_of, np.diff(tapers.indptr)), kinds[tapers.indices]]
    table = by_reading(misfits.gather(), weights, squares)
    probes, moves = serial_moves(table, squares, tapers.indptr, tapers.indices, strengths)
    unplaced = near.unplaced_factors(misfits, lambda seen: factors(seen, weights))
    return _regression(near, probes, moves, moves, weights, unplaced, serial=True)


def gain_update(
    ensemble: Ensemble, batch: Batch, near: "Neighbourhood", step: Step, factors: Factors, innovations: Innovations
) -> BlockFunction:
    """All groups of readings but the last are applied here; the last one's update is returned."""
    if len(unplaced := near.unplaced_readings):
        first = ensemble.alongside(batch.misfits(ensemble).local[:, unplaced])
        ensemble.add_combination(*factors(first, ensemble.weights, step.stage("no place")))
    for rows, group in near.groups[:-1]:
        ensemble.map_places(_group_update(ensemble, batch, rows, group, step, factors, innovations))
    return _group_update(ensemble, batch, *near.groups[-1], step, factors, innovations)


def _group_update(
    ensemble: Ensemble,
    batch: Batch,
    rows: Ints,
    near: "Neighbourhood",
    step: Step,
    factors: Factors,
    innovations: Innovations,
) -> BlockFunction:
    from pda.numerics.regression import by_reading, tapered_covariance

    misfits, weights = batch.misfits(ensemble), ensemble.weights
    some: Columns = slice(None) if len(rows) == len(batch) else rows
    if len(rows) < len(batch):  # the others stay as zeros, so that each reading keeps its own perturbations
        misfits.local[:, np.setdiff1d(np.arange(len(batch)), rows)] = 0
    unplaced = near.unplaced_factors(
        misfits.alongside(misfits.local[:, some]), lambda _: factors(misfits, weights, step)
    )
    gathered, squares = misfits.gather(), anomaly_scales(weights) ** 2
    table = by_reading(np.ascontiguousarray(gathered[:, some]), weights, squares)
    right = innovations(gathered, misfits, weights, step)[:, some].T

    def solved(tapers: Any) -> Floats:
        covariance = tapers.copy()
        covariance.data = tapered_covariance(table, squares, tapers.indptr, tapers.indices, tapers.data)
        return _solve_shifted(covariance, right)

    moves = solved(near.between_readings)
    flat_moves = solved(near.flattened.between_readings) if near.flattened else moves
    return _regression(near, table[:, :-2] * squares, moves, flat_moves, weights, unplaced, serial=False)


def _regression(
    near: "Neighbourhood",
    probes: Floats,
    moves: Floats,
    flat_moves: Floats,
    weights: Floats,
    unplaced: Any,
    serial: bool,
) -> BlockFunction:
    """``flat_moves`` are for the values that have no height."""
    from pda.numerics.regression import regress_tiles

    def update(block: Floats, columns: Columns) -> Floats:
        found = near.block(columns)
        for each in found.tiles:
            regress_tiles(block, *each, probes, moves if len(each.tiles.heights) else flat_moves, weights, serial)
        found.combine_unplaced(block, unplaced)
        return block

    return update


def _solve_shifted(covariance: Any, right: Floats) -> Floats:
    """(covariance + I)⁻¹ right, by LU: on a short ring or a sphere, a wide taper is not quite positive definite."""
    if not np.isfinite(covariance.data).all():
        return np.full(right.shape, np.nan)  # the run reports an analysis that is not finite
    shift = np.maximum(1, 1e-13 * covariance.diagonal())  # less would be lost in rounding
    if len(shift) <= _DENSE or covariance.nnz > 0.2 * len(shift) ** 2:
        return np.ascontiguousarray(np.linalg.solve(covariance.toarray() + np.diag(shift), right))
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    matrix = (covariance + diags_array(shift)).tocsc()
    factored = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.001, options={"SymmetricMode": True})
    return np.ascontiguousarray(factored.solve(right))
