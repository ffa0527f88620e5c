"""A seasonal epidemic: people are susceptible, infectious, then immune for a while. Time is in days."""

import math
from typing import Any

import numpy as np

import pda

RECOVERY, WANING = 1 / 3, 1 / 365  # a day


class Epidemic:
    """Cases span many powers of ten, so the state holds the logarithm of those reported in a day."""

    time_step = 3.5  # a week's total is taken from the rate at these intervals
    tunable = ("reproduction", "season", "wander", "memory")  # read afresh in every call
    batched_parameters = True  # those that are estimated reach advance_batch as arrays, with a value for each member

    fields = [
        pda.Field("log_cases"),
        pda.Field("susceptible", lower=0.05, upper=1.0),
        pda.Field("contacts"),  # the logarithm of a factor on transmission: behaviour, weather, new strains
    ]

    def __init__(
        self,
        population: float,
        reported: float = 0.02,
        reproduction: float = 1.1,
        season: float = 0.15,
        wander: float = 0.1,
        memory: float = 30.0,
    ) -> None:
        """``reported`` is the share of infections that are counted. ``reproduction`` is the mean number that a case
        infects if all are susceptible, and more by the share ``season`` at day 0. ``contacts`` wanders by about
        ``wander``, and forgets in ``memory`` days.
        """
        self.countable, self.imported = population * reported, population * 1e-8
        self.reproduction, self.season, self.wander, self.memory = reproduction, season, wander, memory

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal([math.log(self.countable * 1e-4), 0.9, 0.0], [1.0, 0.03, self.wander])

    def advance_batch(self, states: np.ndarray, t0: float, t1: float, rngs: Any) -> np.ndarray:
        (log_cases, susceptible, contacts), steps = states.T, math.ceil(t1 - t0 - 1e-9)
        dt, noise = (t1 - t0) / steps, rngs.standard_normal(steps).T
        kept = np.exp(-dt / self.memory)
        for step in range(steps):
            winter = self.season * math.cos(2 * math.pi * (t0 + step * dt) / 365.25)
            growth = RECOVERY * (self.reproduction * np.exp(winter + contacts) * susceptible - 1)
            cases = np.minimum(np.exp(log_cases + growth * dt) + self.imported * dt, self.countable)
            susceptible = susceptible * np.exp(-cases * dt / self.countable) + WANING * dt * (1 - susceptible)
            log_cases, contacts = np.log(cases), kept * contacts + self.wander * np.sqrt(1 - kept**2) * noise[step]
        return np.column_stack([log_cases, susceptible, contacts])
