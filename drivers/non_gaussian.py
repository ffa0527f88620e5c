"""The three single updates of Mandel and Beezley, section 3.4, each scored against its exact posterior.

The paper gives no reading for the scalar case: here it is 0.5, with an error of 1. The sine series lie on 511
points, so that π/4 and π/2 are among them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from common import Floats, Study
from scipy.fft import dst
from scipy.stats import wasserstein_distance

import pda

MEMBERS, MODES, POINTS = 100, 500, 511
GRID = pda.Grid(POINTS, dx=np.pi / (POINTS + 1), x0=np.pi / (POINTS + 1))
QUARTER, MIDDLE, THREE_QUARTERS = 127, 255, 383
GAP = 0.75  # values nearer to zero than this lie between the modes
DECAY = np.arange(1.0, MODES + 1) ** -3
SOBOLEV: dict[str, Any] = {"norm": "sobolev", "smoothness": 2, "basis": "sine"}  # the paper's κₙ = n⁻²
FILTERS: dict[str, dict[str, Any]] = {
    "enkf": {"filter": "enkf"},
    "sis": {"filter": "sis"},
    "enkf_sis": {"filter": "enkf_sis"},
    "enkf_sis_gaussian_tails": {"filter": "enkf_sis", "density_ratio": "gaussian_tails"},
    "kernel_mixture": {"filter": "kernel_mixture"},
}
SCORES = ("mean", "spread", "between_modes", "lesser_mode", "distance")


@dataclass
class Sample:
    members: Floats
    weights: Floats

    @classmethod
    def of(cls, members: Floats, weights: Floats | None = None) -> "Sample":
        weights = np.ones(len(members)) if weights is None else weights
        return cls(members, weights / weights.sum())

    @property
    def observed(self) -> Floats:
        return self.members[:, MIDDLE if self.members.shape[1] > 1 else 0]

    def given(self, reading: float) -> "Sample":
        return Sample.of(self.members, self.weights * np.exp(-0.5 * (self.observed - reading) ** 2))


def sine_series(count: int, rng: np.random.Generator) -> Floats:
    return dst(DECAY * rng.standard_normal((count, MODES)), type=1, n=POINTS) / 2


def two_bumps(u: Floats) -> Floats:
    return np.exp(-5 * (u - 1.5) ** 2) + np.exp(-5 * (u + 1.5) ** 2)


class BimodalScalar:
    reading = 0.5

    def __init__(self, rng: np.random.Generator) -> None:
        u = np.linspace(-4, 4, 4001)
        self.exact = Sample.of(u[:, None], two_bumps(u) * np.exp(-(u**2) / 10)).given(self.reading)

    def forecast(self, rng: np.random.Generator) -> Sample:
        u = rng.normal(0, 5**0.5, MEMBERS)
        return Sample.of(u[:, None], two_bumps(u))


class BimodalSeries:
    """Those of 50,000 series whose size at π/4 and 3π/4 is between 1 and 2 are the prior."""

    reading = 0.1

    def __init__(self, rng: np.random.Generator) -> None:
        chunks = (sine_series(5000, rng) for _ in range(10))
        self.prior = np.concatenate([u[(abs(abs(u[:, [QUARTER, THREE_QUARTERS]]) - 1.5) < 0.5).all(1)] for u in chunks])
        self.exact = Sample.of(self.prior).given(self.reading)

    def forecast(self, rng: np.random.Generator) -> Sample:
        return Sample.of(rng.choice(self.prior, MEMBERS))


class LargeUpdate:
    """The prior is Gaussian, so the Kalman gain of its true covariance gives draws from the exact posterior."""

    reading = 7.0

    def __init__(self, rng: np.random.Generator) -> None:
        covariance = dst(DECAY**2 * np.sin(np.arange(1, MODES + 1) * np.pi / 2), type=1, n=POINTS) / 2
        gain, draws = covariance / (covariance[MIDDLE] + 1), sine_series(5000, rng)
        anomalies = draws - np.outer(draws[:, MIDDLE] + rng.standard_normal(len(draws)), gain)
        self.exact = Sample.of(self.reading * gain + np.concatenate([anomalies, -anomalies]))

    def forecast(self, rng: np.random.Generator) -> Sample:
        return Sample.of(sine_series(MEMBERS, rng))


def analyses(case: Any, seed: int) -> dict[str, Sample]:
    forecast, found = case.forecast(np.random.default_rng(seed)), {}
    series = forecast.members.shape[1] > 1
    for name, settings in FILTERS.items():
        norm = SOBOLEV if series and settings["filter"] == "enkf_sis" else {}
        place, grid = ([MIDDLE], GRID) if series else ([0], None)
        after = pda.analyze(
            forecast.members,
            [case.reading],
            1.0,
            place,
            weights=forecast.weights,
            grid=grid,
            seed=seed,
            **settings | norm,
        )
        found[name] = Sample(after.members, after.weights)
    return found


def scores(sample: Sample, exact: Sample) -> list[Any]:
    """Of the observed value. ``distance`` is the Wasserstein distance from the exact posterior."""
    u, weights = sample.observed, sample.weights
    mean, lesser = weights @ u, min(weights @ (u > GAP), weights @ (u < -GAP))
    distance = wasserstein_distance(u, exact.observed, weights, exact.weights)
    return [mean, np.sqrt(weights @ (u - mean) ** 2), weights @ (abs(u) < GAP), lesser, distance]


def draw(study: Study, name: str, case: Any) -> None:
    """For one seed: the posterior's histogram, or for a series its marginal density at each x."""
    forecast = case.forecast(np.random.default_rng(study.seed))
    samples = {"forecast": forecast, **analyses(case, study.seed), "exact": case.exact}
    figure, axes = study.subplots(2, 4, size=(13, 6), sharex=True, sharey=True)
    edges = np.linspace(-4, 8, 51) if isinstance(case, LargeUpdate) else np.linspace(-3.5, 3.5, 51)
    for axis, (title, sample) in zip(axes.flat, samples.items(), strict=False):
        shares = np.array([np.histogram(column, edges, weights=sample.weights)[0] for column in sample.members.T[::5]])
        if len(shares) == 1:
            axis.stairs(shares[0], edges, fill=True)
            axis.stairs(np.histogram(case.exact.observed, edges, weights=case.exact.weights)[0], edges, color="k")
            axis.set(title=title, xlabel="u", ylabel="probability (line: exact)")
        else:
            axis.imshow(shares.T, "Greys", vmax=0.2, origin="lower", aspect="auto", extent=(0, np.pi, *edges[[0, -1]]))
            axis.plot(np.pi / 2, case.reading, "rx")
            axis.set(title=title, xlabel="x", ylabel="u (cross: the reading)")
    axes.flat[-1].set_axis_off()
    study.save_figure(figure, name)


def run_case(study: Study, name: str, case: Any, seeds: range) -> dict[str, dict[str, float]]:
    found = study.map(lambda seed: [scores(s, case.exact) for s in analyses(case, seed).values()], seeds)
    rows = {"exact": scores(case.exact, case.exact), **dict(zip(FILTERS, np.median(found, axis=0), strict=True))}
    study.table(f"{name}: medians of {len(seeds)} seeds", ["filter", *SCORES], [[n, *r] for n, r in rows.items()])
    if study.is_root:
        draw(study, name, case)
    return {method: dict(zip(SCORES, row, strict=True)) for method, row in rows.items()}


def main() -> None:
    study = Study(__doc__)
    seeds = range(study.seed, study.seed + (11 if study.quick else 50))
    results: dict[str, Any] = {"seeds": len(seeds), "members": MEMBERS}
    cases = {"bimodal_scalar": BimodalScalar, "bimodal_series": BimodalSeries, "large_update": LargeUpdate}
    for name, kind in cases.items():
        results[name] = run_case(study, name, kind(np.random.default_rng([study.seed, 1])), seeds)
    study.save(results)


if __name__ == "__main__":
    main()
