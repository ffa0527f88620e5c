"""Small twins with a network of gauges, some of them faulty, for the self-tuning study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from self_tuning_models import lorenz96

import pda

FAULTS = ("offset", "drift", "unit", "spikes", "stuck")
CYCLES, ONSET = 200, 60  # errors are scored from the onset


def smoothing(count: int, length: float) -> np.ndarray:
    """What takes white noise on a ring to smooth noise of variance 1."""
    apart = np.abs(np.arange(count)[:, None] - np.arange(count))
    kernel = np.exp(-0.5 * (np.minimum(apart, count - apart) / length) ** 2)
    return kernel / np.linalg.norm(kernel, axis=1, keepdims=True)


class World:
    """A field ``h`` that varies by about ``scale``, read at the cells ``gauges`` with the ``error``.

    ``bias`` shifts the model's forcing, by an amount that varies over the domain; ``noise`` is the share of the truth's
    noise that it has.
    """

    scale, level, error, kick = 1.0, 10.0, 0.2, 0.3
    smooth: np.ndarray
    gauges: np.ndarray

    def __init__(self, count: int, bias: float = 0.0, noise: float = 1.0) -> None:
        self.fields, self.noise = [self.field(count)], noise
        self.bias = bias * (1 + 0.5 * np.sin(np.linspace(0, 2 * np.pi, len(self.smooth), endpoint=False)))

    def field(self, count: int) -> pda.Field:
        raise NotImplementedError

    def step(self, states: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        return self.level + self.smooth @ rng.standard_normal(len(self.smooth))

    def advance_batch(self, states: np.ndarray, t0: float, t1: float, rngs: Any) -> np.ndarray:
        for _ in range(round(t1 - t0)):
            states = self.step(states)
            if self.noise:
                states = states + self.noise * self.kick * rngs.standard_normal(len(self.smooth)) @ self.smooth.T
        return states


class Channel(World):
    """A level that moves a cell a step round a ring, and relaxes."""

    def field(self, count: int) -> pda.Field:
        self.smooth, self.gauges = smoothing(4 * count, 2), 4 * np.arange(count)
        return pda.Field("h", pda.Grid(4 * count, periodic=True))

    def step(self, states: np.ndarray) -> np.ndarray:
        return self.level + 0.95 * np.roll(states - self.level, 1, axis=1) + 0.1 * self.bias


class Aquifer(World):
    """Heads that diffuse in a plane, and relax."""

    kick = 0.45

    def field(self, count: int) -> pda.Field:
        side = 7 if count < 10 else 13
        one, rng = smoothing(side, 1.6), np.random.default_rng(count)
        cells = (np.arange(count) * side**2 / count + rng.uniform(0, 3, count)).astype(int)
        self.smooth, self.gauges = np.kron(one, one), cells
        self.diffusion = np.kron(
            *[0.8 * np.eye(side) + 0.1 * (np.roll(np.eye(side), 1, 0) + np.roll(np.eye(side), -1, 0))] * 2
        )
        return pda.Field("h", pda.Grid(side, side, periodic=True))

    def step(self, states: np.ndarray) -> np.ndarray:
        return self.level + 0.93 * (states - self.level) @ self.diffusion + 0.14 * self.bias


class Weather(World):
    """Lorenz-96 with a little noise, read at every other point."""

    scale, level, error, kick = 3.6, 2.3, 0.5, 0.05

    def field(self, count: int) -> pda.Field:
        self.smooth, self.gauges = np.eye(2 * count), 2 * np.arange(count)
        self.start = 2 + 4 * np.sin(np.arange(2.0 * count)[None] ** 2)
        for _ in range(100):
            self.start = lorenz96(self.start)
        return pda.Field("h", pda.Grid(2 * count, periodic=True))

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        return self.start[0] + 0.5 * rng.standard_normal(len(self.smooth))

    def step(self, states: np.ndarray) -> np.ndarray:
        return lorenz96(states) + 0.05 * self.bias


class Cascade(World):
    """Stores with no coordinates, each of which drains into the next, under a common rain."""

    error, kick = 0.15, 0.4

    def field(self, count: int) -> pda.Field:
        self.smooth, self.gauges = smoothing(2 * count, 1.5), 2 * np.arange(count) + 1
        return pda.Field("h", size=2 * count, lower=0.0)

    def step(self, states: np.ndarray) -> np.ndarray:
        upstream = np.column_stack([np.full(len(states), self.level), states[:, :-1]])
        return 0.6 * states + 0.32 * upstream + 0.08 * self.level + 0.16 * self.bias


WORLDS = {"channel": Channel, "aquifer": Aquifer, "weather": Weather, "cascade": Cascade}


@dataclass(frozen=True)
class Case:
    """``fault`` spoils one gauge from ``onset``, by ``size`` times the field's variability; "absent" removes it then.

    ``stated`` multiplies the error that the filter is told. ``event`` is the height of a true surge about one gauge.
    ``lasting`` is the correlation of the truth's noise from step to step.
    """

    world: str
    count: int
    seed: int
    fault: str | None = None
    onset: int = ONSET
    size: float = 3.0
    stated: float = 1.0
    bias: float = 0.0
    noise: float = 1.0
    event: float = 0.0
    lasting: float = 0.0

    @property
    def gauge(self) -> int:
        return self.seed % self.count

    def truth(self) -> np.ndarray:
        world, rng = WORLDS[self.world](self.count), np.random.default_rng([self.seed, 0])
        states, noise = [world.initial(rng)], 0.0
        for cycle in range(1, CYCLES + 1):
            fresh = world.smooth @ rng.standard_normal(len(world.smooth))
            noise = self.lasting * noise + np.sqrt(1 - self.lasting**2) * fresh
            surge = world.smooth[world.gauges[self.gauge]] / world.smooth.max() * (cycle == CYCLES // 2)
            states.append(world.step(states[-1][None])[0] + world.kick * noise + self.event * world.scale * surge)
        return np.array(states[1:])

    def readings(self, truth: np.ndarray) -> pd.DataFrame:
        world, rng = WORLDS[self.world](self.count), np.random.default_rng([self.seed, 1])
        values = truth[:, world.gauges] + world.error * rng.standard_normal((CYCLES, self.count))
        late, amount = values[self.onset :, self.gauge], self.size * world.scale * rng.choice([-1, 1])
        spikes = (rng.random(len(late)) < 0.3) * rng.choice([-1, 1], len(late)) * rng.uniform(2, 10, len(late))
        faulty: dict[str | None, Any] = {"offset": late + amount, "unit": late / 0.3048}
        faulty["drift"] = late + amount * np.arange(len(late)) / 50
        faulty |= {"spikes": late + amount * spikes, "stuck": late[0], "absent": np.nan, None: late}
        late[:] = faulty[self.fault]
        time, number = np.isfinite(values).nonzero()
        table = {"time": time + 1.0, "station": [f"G{n}" for n in number], "index": world.gauges[number]}
        return pd.DataFrame({**table, "value": values[time, number], "error": self.stated * world.error})

    def run(self, comm: Any = None, method: str = "auto", **tables: Any) -> dict[str, Any]:
        """The analyses' RMS error from the onset, who is named at the end and who ever was, and the summary."""
        truth, model = self.truth(), WORLDS[self.world](self.count, self.bias, self.noise)
        tables |= {"model": model, "seed": self.seed, "ensemble": {"size": 20}, "filter": {"name": method}}
        tables |= {"observations": {"file": self.readings(truth)}, "output": {"free_run": False}}
        result = pda.run_experiment(tables, comm=comm)
        misses, suspects = (
            result["analysis/h_mean"].reshape(CYCLES, -1) - truth,
            result.summary["learnt"].get("suspects", []),
        )
        return {
            "error": float(np.sqrt(np.mean(misses[ONSET:] ** 2))),
            "named": [each["station"] for each in suspects if each["until"] is None],
            "ever": [each["station"] for each in suspects],
            "summary": result.summary,
        }


def mixed(seed: int) -> Case:
    """A draw of a fault, a misstated error and a wrong model."""
    rng = np.random.default_rng([seed, 2])

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    faulty = {"fault": pick(None, *FAULTS), "onset": pick(0, ONSET), "size": pick(1.0, 3.0, 10.0)}
    wrong = {"stated": pick(1 / 3, 1.0, 3.0), "bias": pick(0.0, 0.0, 1.0), "noise": pick(0.0, 0.5, 1.0)}
    return Case(pick(*WORLDS), pick(5, 5, 20), seed, **faulty, **wrong, event=pick(0.0, 0.0, 6.0))
