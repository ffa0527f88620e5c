"""What a careful user does by hand: fit the model, run it freely, and carry its last errors forward."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from measured import models
from measured.records import Record

_LEVELS = (np.arange(100) + 0.5) / 100  # the quantiles of past errors that make the rival's band


@dataclass(frozen=True)
class Fit:
    parameters: dict[str, float]
    runs: int  # of the model, that the search took

    def free_run(self, record: Record) -> np.ndarray:
        return record.model.run(np.array(list(self.parameters.values())), record.weather)


def misfit(record: Record, parameters: np.ndarray, steps: slice) -> float:
    """The RMS error of a free run over some steps, with each output in units of its standard deviation."""
    errors = record.model.run(parameters, record.weather[: steps.stop])[steps] - record.readings[steps]
    return float(np.sqrt(np.nanmean((errors / record.scales) ** 2)))


def fit(record: Record, cache: Path | None = None) -> Fit:
    """SciPy's differential evolution on the first part. A ``cache`` folder keeps it for the same model and data."""
    from scipy.optimize import differential_evolution

    source = Path(models.__file__).read_bytes()
    code = source[source.index(b"def _melt") :] + record.weather.tobytes() + record.readings[: record.until].tobytes()
    kept = cache / f"{record.name}-{zlib.crc32(code):08x}.json" if cache else None
    if kept and kept.exists():
        return Fit(**json.loads(kept.read_text()))
    lower, upper, log = np.array(list(record.model.ranges.values()), dtype=float).T

    def decoded(unit: np.ndarray) -> np.ndarray:
        ratio = np.divide(upper, lower, out=np.ones(len(log)), where=log > 0)
        return np.where(log, lower * ratio**unit, lower + (upper - lower) * unit)

    best = differential_evolution(
        lambda unit: misfit(record, decoded(unit), slice(record.until)), [(0, 1)] * len(log), seed=0
    )
    found = Fit(dict(zip(record.model.ranges, decoded(best.x).tolist(), strict=True)), int(best.nfev))
    if kept:
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(vars(found)))
    return found


def forecasts(readings: np.ndarray, free: np.ndarray, lead: int, until: int) -> dict[str, np.ndarray]:
    """Forecasts of each step of one series, from what was read ``lead`` steps before it; NaN with too little read.

    The regressions are of the free run's error on its last two known errors: ``fitted`` once on the first part, and
    ``refitted``, with a constant too, on all that is known at each time of issue.
    """
    known = np.flatnonzero(np.isfinite(readings))
    errors, count = readings - free, np.searchsorted(known, np.arange(len(readings)) - lead, "right")
    last, before = known[np.maximum(count - 1, 0)], known[np.maximum(count - 2, 0)]
    terms = np.column_stack([errors[last], errors[before], np.ones(len(readings))])
    usable = (count >= 2) & np.isfinite(readings)
    x, y = terms * usable[:, None], np.where(usable, errors, 0.0)
    squares, products = np.cumsum(x[:, :, None] * x[:, None], axis=0), np.cumsum(x * y[:, None], axis=0)
    issue = np.maximum(np.arange(len(readings)) - lead, until - 1)
    refitted = np.einsum("ti,tij,tj->t", terms, np.linalg.pinv(squares[issue]), products[issue])
    fitted = terms[:, :2] @ np.linalg.pinv(squares[until - 1, :2, :2]) @ products[until - 1, :2]
    found = {"fitted": free + fitted, "refitted": free + refitted, "persistence": readings[last]}
    return {name: np.where(count >= 2, values, np.nan) for name, values in found.items()}


def scores(record: Record, free: np.ndarray, output: int, lead: int, steps: np.ndarray) -> dict[str, float | str]:
    """The RMS error and the CRPS at these steps of whichever of the rival's forecasts turns out best there."""
    readings = record.readings[:, output]
    tried = forecasts(readings, free[:, output], lead, record.until)
    name = min(tried, key=lambda name: np.mean((tried[name] - readings)[steps] ** 2))
    errors, crps = readings - tried[name], []
    for step in steps:
        past = errors[: step - lead + 1]
        past = np.sort(past[np.isfinite(past)])
        miss = errors[step] - past[(_LEVELS * len(past)).astype(int)]
        crps.append(2 * np.mean(miss * (_LEVELS - (miss < 0))))
    return {"name": name, "rmse": float(np.sqrt(np.mean(errors[steps] ** 2))), "crps": float(np.mean(crps))}
