"""The Delaware's 456 reaches in 1979-1980: ``auto`` with distance along the river, and in straight lines.

Of the gauges that are over 90% complete, a fifth are withheld, and each fifth in turn. The routing model is plain and
is not calibrated. Errors are RMS ones over those of the same ensemble with no assimilation, at the median gauge.
"""

from typing import Any

from common import Study

# isort: split
import numpy as np
import pandas as pd
import xarray
from scipy import sparse

import pda

DISTANCES = ("along", "flow-connected", "straight")
ERRORS: dict[str, dict[str, Any]] = {  # two ways to say that a gauge is 10% off; the small numbers are in m³/s
    "lognormal": {"error": 0.1, "distribution": "lognormal", "log_offset": 0.5},
    "relative": {"error": 0.05, "relative_error": 0.1},
}
MEMBERS, FOLDS, SPIN_UP = 32, 5, 30  # the last in days
CUBIC_FOOT, ACRE, DAY = 0.3048**3, 4046.856, 86400.0


class Basin:
    """The river, each reach's own land and its daily rain, and the complete gauges."""

    def __init__(self, study: Study) -> None:
        names = "parameters_dis_seg", "parameters_dis_hru", "parameters_PRMSChannel", "prcp", "drb_2yr_gage_poi_obs"
        reaches, land, channel, rain, gauges = (xarray.load_dataset(study.data(f"delaware/{n}.nc")) for n in names)
        self.river, self.lengths = pda.Network.read(reaches), reaches["seg_length"].values
        drains = channel["hru_segment"].values == np.arange(1, len(self.lengths) + 1)[:, None]
        areas = drains * land["hru_area"].values * ACRE
        self.area = areas.sum(axis=1)
        self.rain = 25.4 * rain["prcp"].values @ (areas / np.maximum(self.area, 1)[:, None]).T
        self.places = self._middles(areas @ np.column_stack([land["hru_lon"], land["hru_lat"]]))
        flows = CUBIC_FOOT * pd.DataFrame(gauges["discharge"].to_pandas()).T.reset_index(drop=True)
        self.flows = flows.loc[:, flows.notna().mean() > 0.9].sort_index(axis=1)
        self.reach_of = dict(zip(reaches["poi_gage_id"].values, reaches["poi_gage_segment"].values - 1, strict=True))

    def _middles(self, moments: Any) -> Any:
        """The middle of each reach's land. One that has none lies amid its neighbours."""
        weights, ends = self.area.copy(), np.vstack([self.river.edges, self.river.edges[:, ::-1]])
        while not weights.all():
            own, other = ends[(weights[ends[:, 0]] == 0) & (weights[ends[:, 1]] > 0)].T
            np.add.at(moments, own, moments[other] / weights[other, None])
            np.add.at(weights, own, 1)
        return moments / weights[:, None]

    def grid(self, distance: str) -> Any:
        if distance == "straight":
            return pda.Points(self.places, spherical=True)
        given = self.river.edges, self.river.lengths, self.places
        return pda.Network(*given, spherical=True, flow_connected=distance == "flow-connected")


class Routing:
    """Half of the rain fills a quick and a slow linear store, which drain to the reach. Each reach is a linear
    store too, whose time is its length over a speed. There is no snow, evaporation or reservoir. Time is in days.
    """

    SHARES, RATES, SPEED = np.array([[0.2], [0.3]]), np.array([[0.4], [0.03]]), 1.0  # rates a day; the speed in m/s
    RAIN_LENGTH = 30e3  # metres, in a straight line, over which the members' errors of rain are alike

    def __init__(self, basin: Basin, distance: str, rain_error: float) -> None:
        grid, count = basin.grid(distance), len(basin.area)
        self.fields = [pda.Field("flow", grid, units="m3 s-1", lower=0.0)]
        self.fields += [pda.Field(name, grid, units="mm", lower=0.0) for name in ("quick", "slow")]
        self.basin, self.rain_error = basin, rain_error
        self.patches = pda.SmoothField(basin.grid("straight"), self.RAIN_LENGTH)
        self.days, inflows = basin.lengths / self.SPEED / DAY, np.zeros((count, count))
        inflows[basin.river.edges[:, 1], basin.river.edges[:, 0]] = 1
        self.steady, self.routed = (
            sparse.csr_array(np.linalg.inv(np.diag(1 + days) - inflows)) for days in (0 * self.days, self.days)
        )

    def factors(self, spread: float, rng: np.random.Generator) -> Any:
        return np.exp(spread * self.patches.draw(rng) - spread**2 / 2)

    def initial(self, rng: np.random.Generator) -> Any:
        runoff = self.SHARES * self.basin.rain.mean() * self.factors(0.5, rng)
        return np.append(self.steady @ (runoff.sum(axis=0) * self.basin.area / 1000 / DAY), runoff / self.RATES)

    def advance(self, state: Any, t0: float, t1: float, rng: np.random.Generator) -> Any:
        """By implicit steps of a day, so the flow is that day's mean."""
        flow, stores = state[: len(self.days)], state[len(self.days) :].reshape(2, -1)
        for day in range(round(t0), round(t1)):
            rain = self.basin.rain[day] * (self.factors(self.rain_error, rng) if self.rain_error else 1)
            stores = (stores + self.SHARES * rain) / (1 + self.RATES)
            flow = self.routed @ (self.days * flow + (self.RATES * stores).sum(axis=0) * self.basin.area / 1000 / DAY)
        return np.append(flow, stores)


def run(study: Study, basin: Basin, distance: str | None, fold: int, out: Any = None) -> pd.DataFrame:
    """The scores of each withheld gauge. With no ``distance`` nothing is assimilated, and all gauges are scored."""
    days = 2 * SPIN_UP if study.quick else len(basin.flows)
    table = basin.flows[:days].rename_axis(index="day", columns="station").stack().dropna().reset_index(name="value")
    table = table.assign(time=table.pop("day") + 1.0, index=table["station"].map(basin.reach_of))
    withheld = list(basin.flows.columns[fold::FOLDS] if distance else basin.flows.columns)
    experiment: dict[str, Any] = {
        "seed": study.seed + fold,
        "model": Routing(basin, distance or "straight", study.arguments.rain_error),
        "ensemble": {"size": MEMBERS},
        "observations": {"file": table, "withhold": withheld, **ERRORS[study.arguments.errors]},
        "filter": {"name": "auto" if distance else "none"},
        "output": {"fields": []} if out is None else {"every": 30},
    }
    result = pda.run_experiment(experiment, out, comm=study.alone, overwrite=out is not None)
    rows = result.stations(*withheld).query(f"time > {SPIN_UP}")
    misses = pd.DataFrame({stage: rows["value"] - rows[f"{stage}_mean"] for stage in ("forecast", "analysis")})
    band = 1.645 * np.hypot(rows["forecast_spread"], rows["learnt_error" if "learnt_error" in rows else "error"])
    stations = rows["station"].astype(str)
    scores = (misses**2).groupby(stations).mean() ** 0.5
    scores["covered"] = (misses["forecast"].abs() <= band).groupby(stations).mean()
    return scores.assign(half_width=result.summary.get("learnt", {}).get("half_width"))


def main() -> None:
    def add_arguments(parser: Any) -> None:
        parser.add_argument("--rain-error", type=float, default=0.5, help="the spread of the logarithm of a day's rain")
        parser.add_argument("--errors", choices=ERRORS, default="lognormal", help="how the gauges' errors are stated")
        parser.add_argument(
            "--folds", type=int, nargs="+", default=range(FOLDS), choices=range(FOLDS), help="to withhold"
        )
        parser.add_argument("--distances", nargs="+", default=DISTANCES, choices=DISTANCES)

    study = Study(__doc__, add_arguments)
    basin, distances = Basin(study), study.arguments.distances
    folds = study.arguments.folds[: 1 if study.quick else None]
    jobs = [(None, 0), *((distance, fold) for distance in distances for fold in folds)]
    kept = {} if study.quick else {jobs[1]: study.out / "run"}
    free, *runs = study.map(lambda job: run(study, basin, *job, kept.get(job)), jobs)
    rows, ratios = [], {}
    for number, distance in enumerate(distances):
        scores = pd.concat(runs[number * len(folds) : (number + 1) * len(folds)])
        errors = scores[["forecast", "analysis"]].div(free["forecast"], axis=0).dropna()
        ratios[distance] = errors["forecast"]
        rows.append(
            {"distance": distance, **errors.median(), "gauges that gain": (errors["forecast"] < 1).mean()}
            | {"in the 90% band": scores["covered"].median(), "half-width (km)": scores["half_width"].median() / 1000}
        )
    title = f"{len(scores)} withheld gauges: the error over the free run's, a day ahead and after the analysis"
    study.records(title, rows)
    figure, axes = study.subplots(size=(5.5, 3.5))
    for distance, own in ratios.items():
        axes.plot(np.sort(own), np.linspace(0, 1, len(own)), label=distance)
    axes.set(xlabel="a day's forecast error over the free run's", ylabel="share of the withheld gauges", xlim=(0, 1.6))
    axes.legend()
    study.save_figure(figure, "gauges")
    study.save({"rows": rows, "gauges": {distance: own.to_dict() for distance, own in ratios.items()}})


if __name__ == "__main__":
    main()
