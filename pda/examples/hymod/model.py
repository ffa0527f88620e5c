"""HYMOD: rain fills a soil store, and what spills drains through linear stores. Change it into your own model."""

import math
from typing import Any

import numpy as np

import pda


class Hymod:
    """Time is in days, rain and evaporation in mm a day, and ``area`` in km². The state's values are in field order."""

    time_step = 0.5  # a daily mean is taken from the discharge at these intervals
    tunable = ("capacity", "exponent", "quick_share", "slow_rate", "quick_rate", "noise")  # read afresh in every call
    batched_parameters = True  # those that are estimated reach advance_batch as arrays, with a value for each member

    fields = [
        pda.Field("soil", units="mm", lower=0.0),
        pda.Field("slow", units="mm", lower=0.0),
        pda.Field("quick", size=3, units="mm", lower=0.0),
    ]
    derived = [pda.Field("discharge", units="L s-1", lower=0.0)]

    def __init__(
        self,
        area: float,
        capacity: float = 200.0,
        exponent: float = 0.5,
        quick_share: float = 0.5,
        slow_rate: float = 0.03,
        quick_rate: float = 0.7,
        noise: float = 0.0,
    ) -> None:
        """``noise`` is the share by which each store that drains may be off after a day."""
        self.litres = area * 1e6 / 86400  # a second, for 1 mm a day
        self.capacity, self.exponent, self.quick_share = capacity, exponent, quick_share
        self.slow_rate, self.quick_rate, self.noise = slow_rate, quick_rate, noise

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        soil = rng.uniform(0.3, 0.9) * self.capacity / (1 + self.exponent)
        return np.array([soil, rng.uniform(2, 20), *rng.random(3)])

    def derive(self, state: np.ndarray, name: str) -> Any:
        """The discharge, which is what the gauge reads."""
        return self.litres * (self.slow_rate * state[1] + self.quick_rate * state[4])

    def advance_batch(self, states: np.ndarray, t0: float, t1: float, rngs: Any, forcing: Any) -> np.ndarray:
        """All of this rank's members at once, a day or less at a time."""
        times, stores = np.linspace(t0, t1, math.ceil(t1 - t0 - 1e-9) + 1), states.T
        for start, end in zip(times, times[1:], strict=False):
            rain, demand = (forcing[name].integral(start, end) for name in ("rain", "evaporation"))
            stores = self.step(stores, rain, demand, end - start)
            spread = self.noise * math.sqrt(end - start)
            stores[1:] *= np.exp(spread * rngs.standard_normal(4).T - spread**2 / 2)
        return stores.T

    def step(self, stores: np.ndarray, rain: Any, demand: Any, days: float) -> np.ndarray:
        """The five stores after ``days``, in which so much rain falls and so much could evaporate."""
        power = 1 + self.exponent
        full = self.capacity / power
        soil, slow, quick = np.minimum(stores[0], full), stores[1], stores[2:]
        level = 1 - (1 - soil / full) ** (1 / power)
        wetted = full * (1 - np.maximum(1 - level - rain / self.capacity, 0) ** power)
        spill = np.maximum(rain - (wetted - soil), 0)

        def drained(store: Any, inflow: Any, rate: Any) -> Any:
            return store * np.exp(-rate * days) - inflow * np.expm1(-rate * days) / (rate * days)

        inflow, after = self.quick_share * spill, [drained(slow, (1 - self.quick_share) * spill, self.slow_rate)]
        for store in quick:
            after.append(drained(store, inflow, self.quick_rate))
            inflow = store + inflow - after[-1]
        return np.array([wetted * np.exp(-demand / full), *after])
