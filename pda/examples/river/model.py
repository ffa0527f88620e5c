"""HYMOD, a day at a time: rain fills a soil store, and what spills drains through one slow and three quick stores."""

from typing import Any

import numpy as np

import pda


class River:
    """Time is in days, rain and evaporation are in mm a day, and ``area`` is in km²."""

    time_step = 1.0
    batched_parameters = True  # an estimated parameter arrives as an array, with a value for each member
    capacity, exponent, quick_share, slow_rate, quick_rate = 200.0, 0.5, 0.5, 0.03, 0.5

    fields = [
        pda.Field("soil", units="mm", lower=0.0),
        pda.Field("slow", units="mm", lower=0.0),
        pda.Field("quick", size=3, units="mm", lower=0.0),
        pda.Field("discharge", units="L s-1", lower=0.0, over_step="mean"),  # of the day that has just ended
    ]
    read_only = ["discharge"]

    def __init__(self, area: float) -> None:
        self.litres = area * 1e6 / 86400  # a second, for 1 mm a day

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([100.0, 10.0, 0.5, 0.5, 0.5, 10.0]) * rng.lognormal(0, 0.1, 6)

    def advance_batch(self, states: np.ndarray, t0: float, t1: float, rngs: Any, forcing: Any) -> np.ndarray:
        """All of this rank's members at once, through the days that end after t0 and by t1."""
        soil, slow, *quick, discharge = states.T
        power = 1 + self.exponent
        full = self.capacity / power
        for day in range(int(t0), int(t1)):
            rain, demand = (forcing[name].integral(day, day + 1) for name in ("rain", "evaporation"))
            soil = np.minimum(soil, full)
            wetted = full * (1 - np.maximum((1 - soil / full) ** (1 / power) - rain / self.capacity, 0) ** power)
            spill = np.maximum(rain - (wetted - soil), 0)
            soil = np.maximum(wetted * (1 - demand / full), 0)
            slow, passing = slow + (1 - self.quick_share) * spill, self.quick_share * spill
            for number, store in enumerate(quick):
                quick[number], passing = (store + passing) * (1 - self.quick_rate), (store + passing) * self.quick_rate
            slow, discharge = slow * (1 - self.slow_rate), self.litres * (slow * self.slow_rate + passing)
        return np.column_stack([soil, slow, *quick, discharge])
