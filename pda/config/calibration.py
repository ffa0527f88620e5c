"""[calibration] as a run follows it, and the checks of a model with no time."""

from pda.abilities import Abilities
from pda.config.schema import Experiment
from pda.engine.calibration.plan import CalibrationSettings
from pda.engine.readings.sources import Source
from pda.engine.simulator import Simulator
from pda.engine.simulator.timeless import TIME
from pda.errors import InputError
from pda.filters.base import Filter
from pda.filters.needs import require
from pda.filters.static.settings import KEY as STATIC


def check_timeless(settings: Experiment, simulator: Simulator) -> None:
    """Refuse what only a model with time can do. A twin's times only count its repeated readings."""
    if not simulator.description.is_timeless:
        return
    options = settings.observations
    asked = {
        "time": settings.twin is None and settings.time.model_fields_set,
        "calibration.until": settings.calibration and settings.calibration.until is not None,
        **{name: vars(settings)[name] for name in ("forecast", "smoother")},
        **{f"observations.{name}": vars(options)[name] for name in ("span", "window", "interpolate", "asynchronous")},
    }
    for key in (key for key, given in asked.items() if given):
        raise InputError(f"{simulator.description.title} has `forward`, and so no time; remove this.", key)


def check_whole_record(settings: Experiment, method: Filter, name: str, is_timeless: bool) -> None:
    """Refuse what needs a filter's analyses, if a calibration with no ``until`` leaves none."""
    if settings.calibration is None or settings.calibration.until is not None:
        return
    static = method.static_covariance()
    asked = {
        "smoother": (settings.smoother, "a smoother has nothing to add"),
        "forecast": (settings.forecast, "its runs are no forecasts"),
        "monitor.bias_correction": (settings.monitor.bias_correction, "no analyses are left to learn a drift from"),
        "output.impact": (settings.output.impact, "no analyses are left to follow the readings from"),
        STATIC: (static and static.key == STATIC, "no analyses are left for it to act in"),
    }
    instead = ", or set calibration.until, to calibrate on the first part and filter the rest" * (not is_timeless)
    for key, reason in ((key, reason) for key, (given, reason) in asked.items() if given):
        raise InputError(
            f"a calibration has seen the whole record, so {reason}. Remove this{instead}.",
            key,
        )
    require("calibration", method.abilities, name)


def with_calibration(settings: Experiment, simulator: Simulator, source: Source, can: Abilities) -> Experiment:
    """The settings with [calibration] filled in. A filter that tunes itself calibrates a model with no time unasked."""
    model, table = simulator.description, settings.calibration
    has_no_time = model.is_timeless or (not model.reads_time and source.times.tolist() == [TIME])
    if table is None and has_no_time and can.tunes_itself and simulator.parameters:
        table = CalibrationSettings()
    return settings.model_copy(update={"calibration": table and table.filled(can.tunes_itself)})
