"""Users' models for the tests of the engine: some sound, and some that go wrong on request."""

import ctypes
import os
import signal
import time

import numpy as np

import pda


class Noisy:
    """A ring of values that mix with their neighbours, with noise."""

    def __init__(self, size=3, rate=0.5):
        self.fields = [pda.Field("state", pda.Grid(size, periodic=True))]
        self.size, self.rate = size, rate

    def initial(self, rng):
        return rng.standard_normal() + rng.standard_normal(self.size)

    def advance(self, state, t0, t1, rng):
        mixed = state + (t1 - t0) * self.rate * (np.sin(np.roll(state, 1)) - state)
        return mixed + 0.1 * np.sqrt(t1 - t0) * rng.standard_normal(self.size)


class Still:
    size = 2

    def initial(self, rng):
        return np.array([0.1, 300.7])

    def advance(self, state, t0, t1, rng):
        return state


class Decay:
    """x' = −rate·x, where only the constructor looks at ``rate``."""

    size = 1

    def __init__(self, rate=0.5):
        self._factor = np.exp(-rate)

    def initial(self, rng):
        return [10.0]

    def advance(self, state, t0, t1, rng):
        return state * self._factor ** (t1 - t0)


class Unlucky(Noisy):
    """In the cycle that ends at ``when``, a ``share`` of the members does what ``how`` says."""

    def __init__(self, how="raise", share=0.15, when=2.0, size=3):
        super().__init__(size)
        self.how, self.share, self.when = how, share, when

    def advance(self, state, t0, t1, rng):
        state = super().advance(state, t0, t1, rng)
        if t1 != self.when or rng.random() >= self.share:
            return state
        if self.how == "raise":
            raise ZeroDivisionError("the pump ran dry")
        if self.how == "exit":
            raise SystemExit(3)
        if self.how == "sleep":
            time.sleep(1000)
        if self.how == "stuck":  # compiled code that holds the interpreter's lock and hears no signal
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
            while True:
                ctypes.PyDLL(None).sleep(1000)
        return {"nan": state * np.nan, "short": state[1:], "none": None}[self.how]


class UnluckyBatch(Unlucky):
    def advance_batch(self, states, t0, t1, rngs):
        return np.array([self.advance(state, t0, t1, rng) for state, rng in zip(states, rngs, strict=True)])


class Interrupted(Noisy):
    """Sends its own process the signal in PDA_TEST_SIGNAL during the cycle that ends at 3, on the last rank only."""

    def advance(self, state, t0, t1, rng):
        last = int(os.environ.get("PMI_RANK", 0)) == int(os.environ.get("PMI_SIZE", 1)) - 1
        if t1 == 3 and last and (name := os.environ.pop("PDA_TEST_SIGNAL", None)):
            os.kill(os.getpid(), getattr(signal, name))
        return super().advance(state, t0, t1, rng)


class BlindOnRankOne(Noisy):
    def observe(self, state, readings):
        if os.environ.get("PMI_RANK") == "1":
            raise OSError("the camera is off")
        return state[readings.index]


class Tank:
    """Two fields, a bound, a mask, a derived field and a constraint."""

    grid = pda.Grid(4, 3, dx=2.0, dy=1.0, x0=1.0, y0=0.5)
    open_cells = np.arange(12).reshape(3, 4) != 11
    fields = [pda.Field("depth", grid, units="m", lower=0.0, mask=open_cells), pda.Field("inflow", units="m3 s-1")]
    derived = [pda.Field("level", grid, units="m")]

    def initial(self, rng):
        return np.append(np.abs(0.1 + 0.1 * rng.standard_normal() + 0.01 * rng.standard_normal(12)), rng.random())

    def advance(self, state, t0, t1, rng):
        return state

    def derive(self, state, name):
        return state[:12] + 5.0

    def constrain(self, state):
        state[11] = 0.0
        return state


class Rod:
    """Heat on a ring whose cells are shared between the ranks of ``comm``."""

    def __init__(self, comm, size=12, conductivity=0.3):
        self.comm, self.conductivity = comm, conductivity
        self.mine = slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
        grid = pda.Grid(size, periodic=True)
        self.fields = [pda.Field("heat", grid, part=(self.mine,))]
        self.noise = pda.SmoothField(grid, 2.0, part=(self.mine,))

    tunable = ("conductivity",)

    def initial(self, rng):
        return self.noise.draw(rng)

    def advance(self, state, t0, t1, rng):
        rank, size = self.comm.rank, self.comm.size
        left = self.comm.sendrecv(state[-1], (rank + 1) % size, source=(rank - 1) % size)
        right = self.comm.sendrecv(state[0], (rank - 1) % size, source=(rank + 1) % size)
        curvature = np.diff([left, *state, right], 2)
        return state + self.conductivity * (t1 - t0) * curvature + 0.1 * self.noise.draw(rng)


def twin(model="Noisy", members=7, end=4.0, method="enkf", **keys):
    """A small twin experiment on one of these models; ``keys`` go to the model."""
    return {
        "seed": 3,
        "model": {"name": f"tests.own_models:{model}", **keys},
        "ensemble": {"size": members},
        "time": {"end": end},
        "twin": {"every": 1.0, "error": 0.5},
        "filter": {"name": method},
        "output": {"report": False},
    }


def as_arguments(experiment, folder):
    """The words of ``python -m pda.run`` for an experiment, which is written to the folder as TOML."""

    def toml(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {toml(inner)}" for key, inner in value.items()) + " }"
        return str(value).lower() if isinstance(value, bool) else repr(value)

    (folder / "experiment.toml").write_text("".join(f"{key} = {toml(value)}\n" for key, value in experiment.items()))
    return ["-m", "pda.run", folder / "experiment.toml"]
