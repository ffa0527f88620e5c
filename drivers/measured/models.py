"""Plain models of a river, a small catchment, a well, a snowpack and an epidemic. None has noise of its own.

Each is one compiled function ``step(state, parameters, weather, number)``, which advances a state in place by one unit
of time. The state ends with the outputs that the gauges read.
"""

import math
from typing import Any, ClassVar

import numba
import numpy as np

import pda

Range = tuple[float, float, bool]  # lower, upper, and whether it is searched in the logarithm


class Plain:
    """What the models share: pda's interface, and a run through a whole record for the rival."""

    fields: ClassVar[list[pda.Field]]
    ranges: ClassVar[dict[str, Range]]
    first_state: ClassVar[list[float]]
    outputs: ClassVar[list[str]]
    read_only: ClassVar[list[str]]
    reads_forcing: ClassVar[tuple[str, ...]]
    kernels: ClassVar[tuple[Any, Any]]
    time_step, batched_parameters = 1.0, True

    def __init__(self, **values: float) -> None:
        self.tunable = tuple(self.ranges)
        for name, (lower, upper, log) in self.ranges.items():
            setattr(self, name, values.get(name, math.sqrt(lower * upper) if log else (lower + upper) / 2))

    @classmethod
    def first(cls, parameters: Any) -> np.ndarray:
        return np.array(cls.first_state)

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        state = self.first([vars(self)[name] for name in self.ranges])
        return state * np.exp(0.1 * rng.standard_normal(len(state)))

    def advance_batch(self, states: np.ndarray, t0: float, t1: float, rngs: Any, forcing: Any = None) -> np.ndarray:
        """Take the steps that end after ``t0`` and by ``t1``."""
        parameters, weather = np.empty((len(states), len(self.ranges))), np.empty((len(states), 4))
        for column, name in enumerate(self.ranges):
            parameters[:, column] = vars(self)[name]
        for number in range(math.floor(t0 + 1e-9), math.floor(t1 + 1e-9)):
            for column, name in enumerate(self.reads_forcing):
                weather[:, column] = forcing[name].mean(number, number + 1)
            self.kernels[0](states, parameters, weather, number)
        return states

    @classmethod
    def run(cls, parameters: np.ndarray, weather: np.ndarray) -> np.ndarray:
        """(steps, outputs), for one set of parameters and a row of weather for each step."""
        return cls.kernels[1](cls.first(parameters), parameters, weather, len(cls.outputs))


def _loops(step: Any) -> tuple[Any, Any]:
    """A step's loops over members, and over time."""

    @numba.njit
    def members(states: np.ndarray, parameters: np.ndarray, weather: np.ndarray, number: int) -> None:
        for member in range(len(states)):
            step(states[member], parameters[member], weather[member], number)

    @numba.njit
    def record(state: np.ndarray, parameters: np.ndarray, weather: np.ndarray, outputs: int) -> np.ndarray:
        found = np.empty((len(weather), outputs))
        for number in range(len(weather)):
            step(state, parameters, weather[number], number)
            for output in range(outputs):
                found[number, output] = state[len(state) - outputs + output]
        return found

    return members, record


@numba.njit(cache=True)
def _melt(snow: np.ndarray, rain: float, temperature: float, rate: float, threshold: float, relief: float) -> float:
    """The water that leaves degree-day snowpacks in bands of height, whose temperatures lie within ± ``relief``."""
    water, bands = 0.0, len(snow)
    for band in range(bands):
        warmth = temperature - threshold + relief * (2 * band + 1 - bands) / bands
        frozen = rain * min(max(0.5 - warmth / 4, 0.0), 1.0)
        melted = min(snow[band] + frozen, rate * max(warmth, 0.0))
        snow[band] += frozen - melted
        water += (rain - frozen + melted) / bands
    return water


@numba.njit(cache=True)
def _passed(age: float) -> float:
    """The share of a unit hydrograph that has passed at this multiple of its time to peak."""
    near = min(age, 2 - age) if age < 2 else 0.0
    half = 0.5 * near * near * math.sqrt(near)
    return half if age <= 1 else 1 - half


@numba.njit(cache=True)
def _river(state: np.ndarray, parameters: np.ndarray, weather: np.ndarray, number: int) -> None:
    capacity, exchange, routing, delay = parameters[0], parameters[1], parameters[2], parameters[3]
    net = _melt(state[:3], weather[0], weather[2], parameters[4], parameters[5], parameters[6]) - weather[1]
    full, share = min(state[3] / capacity, 1.0), math.tanh(abs(net) / capacity)
    if net > 0:
        change = capacity * (1 - full**2) * share / (1 + full * share)
    else:
        change = -capacity * full * (2 - full) * share / (1 + (1 - full) * share)
    soil = full * capacity + change
    state[3] = soil / math.sqrt(math.sqrt(1 + (4 * soil / (9 * capacity)) ** 4))
    spill, before = (net - change if net > 0 else 0.0) + soil - state[3], 0.0
    channel, arrived = state[5:16], 0.0
    for day in range(12):
        passed = _passed((day + 1) / delay)
        due = spill * (passed - before) + (channel[day] if day < 11 else 0.0)
        if day:
            channel[day - 1] = due
        else:
            arrived = due
        before = passed
    filled = min(state[4] / routing, 1.0)
    gained = exchange * filled**3 * math.sqrt(filled)
    store = max(state[4] + 0.9 * arrived + gained, 0.0)
    state[4] = store / math.sqrt(math.sqrt(1 + (store / routing) ** 4))
    state[16] = store - state[4] + max(0.1 * arrived + gained, 0.0)


class River(Plain):
    """GR4J (Perrin, Michel and Andréassian 2003) with one unit hydrograph, under three bands of snow. Days and mm."""

    fields = [
        pda.Field("snow", size=3, units="mm", lower=0.0),
        pda.Field("soil", units="mm", lower=0.0),
        pda.Field("store", units="mm", lower=0.0),
        pda.Field("channel", size=11, units="mm", lower=0.0),
        pda.Field("flow", lower=0.0),
    ]
    ranges = {
        "capacity": (30, 3000, True),
        "exchange": (-8, 5, False),
        "routing": (10, 5000, True),
        "delay": (0.5, 6, False),
        "melt_rate": (1, 8, False),
        "threshold": (-3, 3, False),
        "relief": (0, 8, False),
    }
    outputs = read_only = ["flow"]
    reads_forcing, kernels = ("rain", "evaporation", "temperature"), _loops(_river)

    @classmethod
    def first(cls, parameters: Any) -> np.ndarray:
        return np.array([0.0] * 3 + [0.5 * parameters[0], 0.3 * parameters[2]] + [0.0] * 11 + [1.0])


@numba.njit(cache=True)
def _hymod(state: np.ndarray, parameters: np.ndarray, weather: np.ndarray, number: int) -> None:
    capacity, power, quick_share = parameters[0], 1 + parameters[1], parameters[2]
    full = capacity / power
    soil = min(state[0], full)
    wetted = full * (1 - max((1 - soil / full) ** (1 / power) - weather[0] / capacity, 0.0) ** power)
    spill = max(weather[0] - (wetted - soil), 0.0)
    state[0] = max(wetted * (1 - weather[1] / full), 0.0)
    slow = state[1] + (1 - quick_share) * spill
    state[1], passing = slow * (1 - parameters[3]), quick_share * spill
    for store in range(2, 5):
        held = state[store] + passing
        passing = held * parameters[4]
        state[store] = held - passing
    state[5] = slow * parameters[3] + passing


class Hymod(Plain):
    """A soil store that spills into one slow and three quick linear stores, with SPOTPY's ranges. Days and mm."""

    fields = [
        pda.Field("soil", units="mm", lower=0.0),
        pda.Field("slow", units="mm", lower=0.0),
        pda.Field("quick", size=3, units="mm", lower=0.0),
        pda.Field("flow", lower=0.0),
    ]
    ranges = {
        "capacity": (1, 500, False),
        "exponent": (0.1, 2, False),
        "quick_share": (0.1, 0.99, False),
        "slow_rate": (0.001, 0.1, True),
        "quick_rate": (0.1, 0.99, False),
    }
    first_state = [100.0, 10.0, 0.5, 0.5, 0.5, 0.5]
    outputs = read_only = ["flow"]
    reads_forcing, kernels = ("rain", "evaporation"), _loops(_hymod)


@numba.njit(cache=True)
def _well(state: np.ndarray, parameters: np.ndarray, weather: np.ndarray, number: int) -> None:
    capacity, shape, crop = parameters[0], parameters[1], parameters[2]
    water = _melt(state[:1], weather[0], weather[2], 3.0, 0.0, 0.0)
    full = min(state[1] / capacity, 1.0)
    soil = full * capacity + water * (1 - full**shape) - crop * weather[1] * min(2 * full, 1.0)
    state[1] = min(max(soil, 0.0), capacity)
    recharge = water * full**shape + max(soil - capacity, 0.0)
    seeping = (state[2] + recharge) * -math.expm1(-1 / parameters[3])
    state[2] += recharge - seeping
    state[3] = state[3] * math.exp(-1 / parameters[4]) + seeping
    state[4] = parameters[6] + state[3] / (1000 * parameters[5])


class Well(Plain):
    """Snow, a root zone, a delay and a linear aquifer. Days; stores in mm, and the head in m."""

    fields = [
        *(pda.Field(name, units="mm", lower=0.0) for name in ("snow", "soil", "seepage", "aquifer")),
        pda.Field("head"),
    ]
    ranges = {
        "capacity": (10, 500, True),
        "shape": (0.3, 8, True),
        "crop": (0.3, 2, False),
        "delay": (0.3, 60, True),
        "recession": (5, 1000, True),
        "porosity": (0.01, 0.5, True),
        "base": (634, 640, False),
    }
    first_state = [0.0, 80.0, 5.0, 100.0, 0.0]
    outputs = read_only = ["head"]
    reads_forcing, kernels = ("rain", "evaporation", "temperature"), _loops(_well)


@numba.njit(cache=True)
def _snowpack(state: np.ndarray, parameters: np.ndarray, weather: np.ndarray, number: int) -> None:
    catch, fresh, densest = parameters[0], parameters[4], parameters[5]
    mass, fallen = state[0], catch * weather[0]
    density = min(max(mass / state[1], fresh), 700.0) if state[1] > 0 else fresh
    density += (densest - density) * -math.expm1(-1 / parameters[6])
    depth, mass = mass / density + fallen / fresh, mass + fallen
    warmth = weather[1] - parameters[3]
    melted = min(mass, (parameters[1] + parameters[2] * weather[2]) * max(warmth, 0.0))
    state[0], state[1] = mass - melted, depth * (1 - melted / mass) if mass > 0 else 0.0


class Snowpack(Plain):
    """Melt by temperature and sunshine, and settling towards a greatest density. Days, kg/m² and m."""

    fields = [pda.Field("mass", lower=0.0), pda.Field("depth", lower=0.0)]
    ranges = {
        "catch": (0.7, 1.5, False),
        "melt_rate": (0.2, 6, False),
        "sun_rate": (0.001, 0.04, False),
        "threshold": (-2, 3, False),
        "fresh": (50, 250, False),
        "densest": (260, 550, False),
        "settling": (3, 100, True),
    }
    first_state = [0.0, 0.0]
    outputs, read_only = ["mass", "depth"], []
    reads_forcing, kernels = ("snowfall", "temperature", "sunshine"), _loops(_snowpack)


@numba.njit(cache=True)
def _epidemic(state: np.ndarray, parameters: np.ndarray, weather: np.ndarray, number: int) -> None:
    susceptible, infectious, infected = min(state[0], 1.0), min(state[1], 1.0), 0.0
    for day in range(7):
        winter = math.cos(2 * math.pi * (number + day / 7 - parameters[2]) / 52.18)
        pressure = parameters[0] * (1 + parameters[1] * winter) * infectious / 3 + parameters[5]
        new = susceptible * -math.expm1(-pressure)
        susceptible += (1 - susceptible) / (7 * parameters[3]) - new
        infectious, infected = infectious * 2 / 3 + new, infected + new
    state[0], state[1], state[2] = susceptible, infectious, 84e6 * parameters[4] * infected


class Epidemic(Plain):
    """Seasonal SIRS in 84 million people, who are infectious for three days. Weeks, from the start of a year."""

    fields = [
        pda.Field("susceptible", lower=0.0, upper=1.0),
        pda.Field("infectious", lower=0.0, upper=1.0),
        pda.Field("cases", lower=0.0),
    ]
    ranges = {
        "reproduction": (1, 2.5, False),
        "season": (0.02, 0.5, False),
        "peak_week": (-8, 10, False),
        "immunity": (26, 400, True),
        "reported": (0.002, 0.1, True),
        "imported": (1e-8, 1e-4, True),
    }
    first_state = [0.7, 5e-4, 1000.0]
    outputs = read_only = ["cases"]
    reads_forcing, kernels = (), _loops(_epidemic)
