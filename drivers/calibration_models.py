"""The calibration study's models with no time. Each has its priors, and makes a twin's readings."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solveh_banded
from scipy.signal import lfilter

import pda


class Curve:
    """A few parameters in, and a row of outputs out. ``ranges`` have the lower and upper bound, and ``log``."""

    ranges: dict[str, tuple[float, float, bool]]
    size: int
    error: float
    discrepancy = 0.0  # the standard deviation of an error that the model lacks, and that lasts about ten outputs

    def __init__(self) -> None:
        self.tunable = tuple(self.ranges)
        vars(self).update({name: ends[0] for name, ends in self.ranges.items()})

    def curve(self, *parameters: float) -> np.ndarray:
        raise NotImplementedError

    def forward(self, rng: np.random.Generator) -> np.ndarray:
        return self.curve(*(vars(self)[name] for name in self.ranges))

    def twin(self, rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray]:
        """An experiment, and its true parameters, which are drawn from the prior."""
        shares = zip(self.ranges.values(), rng.random(len(self.ranges)), strict=True)
        truth = np.array([a * (b / a) ** share if log else a + (b - a) * share for (a, b, log), share in shares])
        correlated = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.standard_normal(self.size + 50))[50:]
        values = self.curve(*truth) + self.discrepancy * correlated + self.error * rng.standard_normal(self.size)
        readings = pd.DataFrame({"index": np.arange(self.size), "value": values, "error": self.error})
        priors = {name: dict(zip(("lower", "upper", "log"), ends, strict=True)) for name, ends in self.ranges.items()}
        return {"model": self, "parameters": priors, "observations": {"file": readings}}, truth


class TwoDecays(Curve):
    """Its posterior is long and bent, since one decay can stand in for the other."""

    ranges = {"quick": (0.2, 5, True), "slow": (0.2, 5, True), "fall": (1, 10, True), "fade": (0.05, 1, True)}
    size, error = 20, 0.03

    def curve(self, *parameters: float) -> np.ndarray:
        (quick, slow, fall, fade), times = parameters, np.linspace(0.1, 5, self.size)
        return quick * np.exp(-fall * times) + slow * np.exp(-fade * times)


class Oscillator(Curve):
    """Its misfit has a local minimum for each cycle by which the frequency can be wrong."""

    ranges = {"height": (0.5, 1.5, False), "damping": (0.0, 0.5, False), "frequency": (0.5, 5, False)}
    size, error = 50, 0.05

    def curve(self, *parameters: float) -> np.ndarray:
        (height, damping, frequency), times = parameters, np.linspace(0.1, 10, self.size)
        return height * np.exp(-damping * times) * np.cos(frequency * times)


class Catchment(Curve):
    """Rain above a threshold drains through a quick and a slow store, for two years. The readings have correlated
    errors four times their stated one, of which the calibration is not told.
    """

    ranges = {"loss": (0, 8, False), "share": (0.1, 0.9, False), "quick": (0.15, 0.9, True), "slow": (0.01, 0.1, True)}
    size, error, discrepancy = 730, 0.05, 0.2
    rain = np.maximum(np.random.default_rng(0).exponential(9, size) - 7, 0)

    def curve(self, *parameters: float) -> np.ndarray:
        loss, share, quick, slow = parameters
        net = np.maximum(self.rain - loss, 0)
        return share * lfilter([quick], [1, quick - 1], net) + (1 - share) * lfilter([slow], [1, slow - 1], net)


class Linear:
    """Thirty random sums of ten values, whose prior is standard normal."""

    size, tunable, values = 30, ("values",), np.zeros(10)
    matrix = np.random.default_rng(0).standard_normal((30, 10))

    def forward(self, rng: np.random.Generator) -> np.ndarray:
        return self.matrix @ self.values


class Aquifer:
    """Steady heads between two rivers, by finite volumes. There is one field of heads for each well that pumps."""

    side, error = 20, 0.005
    grid, tunable, k = pda.Grid(side, side, dx=50.0), ("k",), 1.0

    def __init__(self, length: float, rows: list[int], pumps: list[tuple[int, int]]) -> None:
        """Wells are read where the ``rows`` cross the same columns. With no pumps, the rivers alone drive the flow."""
        self.length, self.wells = length, np.array([row * self.side + column for row in rows for column in rows])
        self.sources = np.zeros((self.side**2, max(len(pumps), 1)))
        for test, (row, column) in enumerate(pumps):
            self.sources[row * self.side + column, test] = -0.5
        self.fields = [pda.Field(f"head{test}", self.grid) for test in range(self.sources.shape[1])]
        self.read = (self.side**2 * np.arange(len(self.fields))[:, None] + self.wells).ravel()

    def heads(self, k: np.ndarray) -> np.ndarray:
        k, side = np.reshape(k, (self.side, self.side)), self.side
        east, north, inflow, diagonal = np.zeros((4, side, side))
        east[:, :-1], north[:-1] = 2 / (1 / k[:, 1:] + 1 / k[:, :-1]), 2 / (1 / k[1:] + 1 / k[:-1])
        inflow[:, 0], diagonal[:, [0, -1]] = 2 * k[:, 0], 2 * k[:, [0, -1]]
        diagonal += east + np.roll(east, 1, axis=1) + north + np.roll(north, 1, axis=0)
        bands = np.zeros((side + 1, side**2))
        bands[0], bands[1], bands[side] = diagonal.ravel(), -east.ravel(), -north.ravel()
        return solveh_banded(bands, inflow.reshape(-1, 1) + self.sources, lower=True).T.ravel()

    def forward(self, rng: np.random.Generator) -> np.ndarray:
        return self.heads(np.broadcast_to(self.k, self.grid.shape))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A field of log K from the prior."""
        return pda.SmoothField(self.grid, self.length).draw(rng).ravel()
