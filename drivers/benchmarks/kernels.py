"""Each hand-written kernel of pda.numerics beside the same work in NumPy or SciPy, at the sizes that runs give it.

A kernel is kept only while it is clearly the faster. Times are of one core's CPU, the least of several turns.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from common import Floats, Study, textbook  # isort: skip

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import ndtr
from scipy.stats import rankdata

import pda
from pda.filters.localization import Localization
from pda.models import kuramoto_sivashinsky
from pda.numerics import local_transform, moments, ordering, rank_histogram, regression, rotation, transforms, transport
from pda.observations.batch import Batch
from pda.observations.covariance import Diagonal
from pda.parallel import combination
from pda.state.fields import Layout

N = 40
WEIGHTS, SQUARES = np.full(N, 1 / N), np.full(N, 1 / (N - 1))
SIDE, HALF_WIDTH = 48, 6.0
Rng = np.random.Generator


class Race(NamedTuple):
    """Both sides return the same array."""

    files: str
    work: str
    kernel: Callable[[], Any]
    rival: str
    library: Callable[[], Any]


def ensemble_races(rng: Rng) -> Iterator[Race]:
    block = rng.normal(size=(N, 2048))

    def mean_and_spread() -> Any:
        differences = block - block[0]
        differences -= (shift := WEIGHTS @ differences)
        return block[0] + shift, np.sqrt(SQUARES @ np.square(differences, out=differences))

    yield Race(
        "moments",
        "Mean and spread of 2048 values",
        lambda: moments.mean_and_spread(block, WEIGHTS),
        "NumPy",
        mean_and_spread,
    )
    rows, change = rng.normal(size=(2, N, 100_000)), 1e-4 * rng.normal(size=(N, N))
    rows[1] = rows[0]  # each side updates its own in place

    def fused() -> Floats:
        combination._fused(rows[0], rows.shape[2], change, True)
        return rows[0]

    def by_blas() -> Floats:
        for block in np.array_split(rows[1], 100, axis=1):
            block += change @ (block - block[0])
        return rows[1]

    yield Race("registers", "X ← X + C X on 10⁵ values", fused, "BLAS, in blocks", by_blas)
    places = np.tile(rng.random((SIDE**2, 2)), (20, 1))

    def first_rows(firsts: Any, numbers: Any) -> Any:
        return firsts[numbers]

    yield Race(
        "ordering",
        "The columns among 46,000 places",
        lambda: first_rows(*ordering.distinct(places)),
        "np.unique",
        lambda: first_rows(*np.unique(places.view(complex)[:, 0], return_index=True, return_inverse=True)[1:]),
    )
    columns = np.add.outer(ordering.banded((SIDE, SIDE), 0, 128), SIDE**2 * np.arange(20)).ravel()

    def copied() -> Floats:
        ordering.copy_columns(rows[0], columns, block := np.empty((N, len(columns))), False)
        ordering.copy_columns(rows[0], columns, block, True)
        return block

    def indexed() -> Floats:
        rows[0][:, columns] = block = rows[0].take(columns, axis=1)
        return block

    yield Race("ordering", "A block of 128 columns, out and back", copied, "Indexing", indexed)


def transform_races(rng: Rng) -> Iterator[Race]:
    misfits = moments.anomalies_and_mean(0.3 * rng.normal(size=(N, N)), WEIGHTS)
    products = misfits @ misfits.T

    def by_eigh() -> Floats:
        variances, modes = np.linalg.eigh(products[:N, :N] / (N - 1))
        shift = (products[N, :N] / (N - 1)) @ (modes / (1 + variances)) @ modes.T
        return (modes / np.sqrt(1 + variances)) @ modes.T - shift - np.eye(N)

    yield Race(
        "transforms", "The ETKF's transform", lambda: transforms.square_root_update(products, SQUARES), "eigh", by_eigh
    )
    change, turn = by_eigh(), rotation.random_rotation(N, rng.standard_normal)

    def inflated() -> Floats:
        whole = change + (identity := np.eye(N))
        return (mean := WEIGHTS @ whole) + 1.02 * (turn @ (whole - mean)) - identity

    yield Race(
        "transforms",
        "Its inflation and rotation",
        lambda: transforms.inflated_and_rotated(change, WEIGHTS, 1.02, turn),
        "NumPy",
        inflated,
    )
    basis = np.linalg.qr(np.ones((N, 1)), mode="complete")[0]

    def by_qr() -> Floats:
        turn, upper = np.linalg.qr(rng.standard_normal((N - 1, N - 1)))
        return 1 / N + basis[:, 1:] @ (turn * np.sign(upper.diagonal())) @ basis[:, 1:].T

    def invariants(matrix: Floats) -> Any:
        return matrix.sum(axis=0), matrix @ matrix[0]

    yield Race(
        "rotation",
        "A random rotation",
        lambda: invariants(rotation.random_rotation(N, rng.standard_normal)),
        "QR",
        lambda: invariants(by_qr()),
    )
    waves = rng.normal(size=(20, 128)), 32 * np.pi, 1.0, 0.5, 2
    yield Race(
        "fft",
        "Two steps of Kuramoto–Sivashinsky, N = 20",
        lambda: kuramoto_sivashinsky._etdrk4(*waves),
        "np.fft",
        lambda: kuramoto_sivashinsky._with_numpy(*waves),
    )


def local_races(rng: Rng) -> Iterator[Race]:
    grid, near = pda.Grid(SIDE, SIDE), {"half_width": HALF_WIDTH}
    for error in (1.0, 0.05):
        states, read, values = textbook.problem(SIDE, 1, N, error, int(rng.integers(1000)))

        def letkf(given: Any = (states, values, error, read)) -> Floats:
            return pda.analyze(*given, filter="letkf", grid=grid, localization=near).members

        def by_lapack(letkf: Any = letkf) -> Floats:
            with patch.object(local_transform, "transform_tiles", lambda _, given: np.arange(given.tiles.layers[-1])):
                return letkf()

        files = "series, local_transform" if error == 1 else "tridiagonal, local_matrices"
        yield Race(files, f"An LETKF analysis of 48², error {error:g}", letkf, "Stacked eigh", by_lapack)

    places, layout = grid.positions(np.arange(SIDE**2)), Layout([pda.Field("state", grid)])

    def neighbourhood() -> Any:
        batch = Batch(values, Diagonal(np.ones(len(read))), lambda states: states[:, read], places[read])
        return Localization(half_width=HALF_WIDTH).neighbourhood(layout, batch)

    def by_tree() -> Any:
        pairs = KDTree(places).sparse_distance_matrix(KDTree(places[read]), 2 * HALF_WIDTH, output_type="ndarray")
        tapers = textbook.gaspari_cohn(pairs["v"] / HALF_WIDTH)
        return sparse.csr_array((tapers, (pairs["i"], pairs["j"])), shape=(len(places), len(read)))

    yield Race(
        "search, tiles",
        "The tapers of 48² values",
        lambda: neighbourhood().tapers(slice(None)) @ values,
        "KDTree",
        lambda: by_tree() @ values,
    )
    (tiles,), tapers = neighbourhood().block(slice(None)).tiles, by_tree().toarray().T
    probes, moves = rng.normal(size=(2, len(read), N))

    def regressed() -> Floats:
        given: Any = *tiles, probes, moves, WEIGHTS, True
        regression.regress_tiles(block := states.copy(), *given)
        return block

    def reading_by_reading() -> Floats:
        block = states.T.copy()
        anomalies = block - (mean := block.mean(axis=1, keepdims=True))
        for taper, probe, move in zip(tapers, probes, moves, strict=True):
            reached = np.flatnonzero(taper)
            anomalies[reached] += np.outer(taper[reached] * (anomalies[reached] @ probe), move)
        return (mean + anomalies).T

    probes /= N**2
    yield Race("regression", "The localized EnSRF's update of 48²", regressed, "NumPy", reading_by_reading)
    pairs, misfits = neighbourhood().between_readings, states[:, read] - values

    def tapered() -> Floats:
        table = regression.by_reading(misfits, WEIGHTS, SQUARES)
        return regression.tapered_covariance(table, SQUARES, pairs.indptr, pairs.indices, pairs.data)

    def by_einsum() -> Floats:
        anomalies = np.ascontiguousarray((misfits - WEIGHTS @ misfits).T)
        repeated = np.repeat(SQUARES * anomalies, np.diff(pairs.indptr), axis=0)
        return pairs.data * np.einsum("ki,ki->k", repeated, anomalies[pairs.indices])

    yield Race("regression", "The sparse, tapered covariance of its readings", tapered, "einsum", by_einsum)


def particle_races(rng: Rng) -> Iterator[Race]:
    values, logs = rng.normal(size=(128, N)), -(rng.normal(size=(128, N)) ** 2)
    logs *= rng.exponential(4, size=(128, 1))
    prior, least = np.log(WEIGHTS), 0.2 * N

    def weighed(logs: Floats) -> tuple[Floats, Floats]:
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        return weights, 1 / np.square(weights).sum(axis=1)

    def transported() -> Floats:
        weights, sizes = weighed(prior + logs)
        sharp = logs[sizes < least]
        low, high = np.full(len(sharp), -700.0), np.zeros(len(sharp))
        for _ in range(transport._HALVINGS):
            middle = (low + high) / 2
            too_few = weighed(prior + np.exp(middle)[:, None] * sharp)[1] < least
            low, high = np.where(too_few, low, middle), np.where(too_few, middle, high)
        weights[sizes < least] = weighed(prior + np.exp(low)[:, None] * sharp)[0]
        order, means = np.argsort(values, axis=1, kind="stable"), np.empty_like(values)
        weights = np.take_along_axis(weights, order, 1)
        shares = np.append(0, weights.cumsum())  # all rows end to end, each of weight 1
        sums = np.append(0, (weights * np.take_along_axis(values, order, 1)).cumsum())
        slices = N * np.diff(np.interp(np.arange(values.size + 1) / N, shares, sums))
        np.put_along_axis(means, order, slices.reshape(values.shape), 1)
        return means

    yield Race(
        "transport",
        "Tempering and transport of 128 values",
        lambda: transport._slice_means(
            values, transport._tempered(prior, logs, least)[0], np.argsort(values, axis=1, kind="stable")
        ),
        "NumPy",
        transported,
    )
    block, ranks = rng.normal(size=(N, 128)), rank_histogram.rank_probits(N)
    columns, bounds = np.arange(128), np.tile([-np.inf, np.inf], (128, 1))

    def there_and_back() -> Floats:
        probits, ordered = rank_histogram.to_probits(block, ranks)
        rank_histogram.from_probits(found := block.copy(), 0.9 * probits, columns, ordered, bounds, ranks[0])
        return found

    def with_scipy() -> Floats:
        place = ndtr(0.9 * np.interp(rankdata(block, axis=0) - 1, np.arange(N), ranks)) * (N + 1) - 1
        return np.interp(place + N * columns, np.arange(block.size), np.sort(block, axis=0).T.ravel())

    yield Race("rank_histogram", "128 values to probits and back", there_and_back, "SciPy", with_scipy)


def seconds(work: Callable[[], Any], least: float) -> float:
    """Of one call, among as many as take ``least`` seconds."""
    began, calls = process_time(), 0
    while not calls or process_time() - began < least:
        work()
        calls += 1
    return (process_time() - began) / calls


def judge(race: Race, quick: bool) -> dict[str, Any]:
    difference = np.abs(np.subtract(race.kernel(), race.library())).max()
    turns = [
        [seconds(work, 0 if quick else 0.05) for work in (race.kernel, race.library)] for _ in range(1 if quick else 7)
    ]
    ours, theirs = np.min(turns, axis=0).tolist()
    found = {"kernel": race.files, "work": race.work, "µs": 1e6 * ours, "beside": race.rival, "its µs": 1e6 * theirs}
    return found | {"times as fast": theirs / ours, "difference": float(difference)}


def main(study: Study) -> None:
    rng, groups = np.random.default_rng(study.seed), (ensemble_races, transform_races, local_races, particle_races)
    rows = [judge(race, study.quick) for group in groups for race in group(rng)]
    study.records(f"Kernels, with N = {N} members", rows)
    figure, axes = study.subplots(size=(8, 4))
    axes.barh([row["kernel"] for row in rows], [row["times as fast"] for row in rows], log=True)
    axes.axvline(1, color="k")
    axes.set_xlabel("times as fast as NumPy or SciPy")
    study.save_figure(figure, "kernels")
    study.save({"rows": rows})


if __name__ == "__main__":
    main(Study(__doc__))
