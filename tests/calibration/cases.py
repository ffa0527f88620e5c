"""Small problems whose posterior is known, or whose truth is."""

import numpy as np
import pandas as pd

import pda
from tests.engine.linear import write_table

AUTO = {"filter": {"name": "auto"}, "output": {"report": False}}


class Line:
    """No time: a + b x at eight places. ``unused`` has no effect, and the model fails where b is over ``limit``."""

    fields, tunable = [pda.Field("y", size=8)], ("a", "b", "unused")
    x = np.linspace(0, 2, 8)

    def __init__(self, limit=np.inf, noise=0.0):
        self.a, self.b, self.unused, self.limit, self.noise = 0.0, 0.0, 0.0, limit, noise

    def forward(self, rng):
        if self.b > self.limit:
            raise ValueError("too steep")
        return self.a + self.b * self.x + self.noise * rng.standard_normal(8)


def line(values=1 + 0.5 * Line.x, error=0.3, members=32, **model):
    readings = pd.DataFrame({"index": np.arange(8), "value": values, "error": error})
    tables = {"model": Line(**model), "observations": {"file": readings}, "ensemble": {"size": members}}
    return {**AUTO, **tables, "parameters": {"a": {"spread": 1.0}, "b": {"spread": 2.0}}}


class Tank:
    """A store that a share of the rain fills, and that drains at a rate."""

    fields, read_only = [pda.Field("store", lower=0.0), pda.Field("flow", lower=0.0)], ["flow"]
    tunable, batched_parameters = ("share", "rate", "unused"), True
    share, rate, unused = 0.4, 0.15, 1.0

    def initial(self, rng):
        return np.array([rng.uniform(4, 12), 1.0])

    def advance_batch(self, states, t0, t1, rngs, forcing):
        store = states[:, 0] + self.share * forcing["rain"].integral(t0, t1)
        return np.column_stack([store * (1 - self.rate), store * self.rate])


RAIN = np.where(np.random.default_rng(1).random(70) < 0.4, np.random.default_rng(2).exponential(8, 70), 0).round(2)


def flows(model_error=0.0):
    store, found = 8.0, []
    for rain in RAIN:
        store += Tank.share * rain
        found.append(Tank.rate * store)
        store *= 1 - Tank.rate
    return found + model_error * np.sin(np.arange(70) / 3) + np.random.default_rng(3).normal(0, 0.02, 70)


def tank(folder, days=40, values=None, **tables):
    """Daily readings from 2 January, of which those of that month calibrate."""
    dates, values = np.datetime64("2024-01-01") + np.arange(70), flows(0.2) if values is None else values
    rain = write_table(folder / "rain.csv", "date,rain", zip(dates, RAIN, strict=True))
    readings = write_table(folder / "flow.csv", "date,value", zip(dates[1:], values[:days], strict=False))
    return {
        **AUTO,
        "model": {"name": "tests.calibration.cases:Tank"},
        "time": {"start": "2024-01-01", "unit": "days"},
        "ensemble": {"size": 12},
        "forcing": {"rain": {"file": rain, "hold": True, "spread": 0.2, "log": True, "correlation_time": 1.0}},
        "observations": {"file": readings, "station": "G", "variable": "flow", "error": 0.02},
        "parameters": {"share": {"lower": 0.05, "upper": 1.0}, "rate": {"lower": 0.01, "upper": 0.9, "log": True}},
        "calibration": {"until": "2024-01-31"},
        **tables,
    }


class Offset:
    """No time: a field k on a line of 48 cells, read with an offset a."""

    fields, tunable = [pda.Field("seen", pda.Grid(48))], ("k", "a")
    k = a = 0.0

    def forward(self, rng):
        return self.k + self.a


def offset(folder, seed, members=24):
    """The experiment, and the exact posterior's mean and spread of (k, a)."""
    rng, cells = np.random.default_rng(seed), np.arange(0, 48, 2)
    prior = np.zeros((49, 49))
    prior[:48, :48], prior[48, 48] = np.exp(-(np.subtract.outer(*[np.arange(48)] * 2) ** 2) / 8), 0.25
    operator = np.eye(49)[cells] + np.eye(49)[48]
    values = operator @ rng.multivariate_normal(np.zeros(49), prior) + rng.normal(0, 0.2, 24)
    gain = prior @ operator.T @ np.linalg.inv(operator @ prior @ operator.T + 0.04 * np.eye(24))
    readings = write_table(folder / f"seen{seed}.csv", "x,value", zip(cells, values, strict=True))
    experiment = {
        **AUTO,
        "seed": seed,
        "model": {"name": "tests.calibration.cases:Offset"},
        "ensemble": {"size": members},
        "observations": {"file": readings, "error": 0.2},
        "parameters": {"k": {"spread": 1.0, "length": 2.0}, "a": {"spread": 0.5}},
    }
    return experiment, gain @ values, np.sqrt(np.diag(prior - gain @ operator @ prior))
