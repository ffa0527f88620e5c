"""From [observations] and [twin] to the source of a run's readings."""

import logging
from dataclasses import replace

import numpy as np

from pda.config.schema import Experiment
from pda.engine.readings.observer import Observer
from pda.engine.readings.sources import FileSource
from pda.engine.readings.twin import TwinSource
from pda.engine.simulator import Simulator
from pda.engine.simulator.timeless import TIME
from pda.errors import InputError, some_of, suggest
from pda.forcing import forcing_clock
from pda.io.clock import Clock
from pda.observations.images import read_images
from pda.observations.interpolation import interpolate
from pda.observations.operators import kinds
from pda.observations.perimeters import read_perimeters
from pda.observations.placement import place, withhold
from pda.observations.quality import screen
from pda.observations.readings import Fate, Readings, Statistic
from pda.observations.schedule import Timing, is_live, make_schedule, mark_span, regular_times
from pda.observations.settings import ObservationSettings, TwinSettings
from pda.parallel.groups import Ranks

log = logging.getLogger("pda")


def screened(readings: Readings, options: ObservationSettings, simulator: Simulator) -> Readings:
    """The readings placed in the model's fields, withheld, and past the quality control that needs no forecast."""
    if not simulator.observes:
        readings = place(readings, simulator.own, simulator.observable)
    readings = screen(withhold(readings, options.withhold), options.quality)
    if options.distribution is not None:
        options.distributions.check(readings)
    _tell_what_is_left_out(readings)
    return readings


def none_usable(readings: Readings) -> str:
    counts = ", ".join(f"{count} {fate.replace('_', ' ')}" for fate, count in readings.fates().items())
    return f"none of the readings can be used ({counts}). Check [time], and their positions and units."


def _timing(settings: Experiment) -> Timing:
    return Timing(settings.observations.window, settings.time.forecast_every, tuple(settings.observations.withhold))


def file_source(settings: Experiment, simulator: Simulator, ranks: Ranks) -> FileSource:
    """The root reads, checks and sorts the files."""
    options = settings.observations

    def prepare() -> FileSource:
        readings, clock = _read(settings, simulator)
        readings = screened(mark_span(readings, clock), options, simulator)
        if options.span_step is not None and not readings.has("span"):
            raise InputError("no reading has a span; set observations.span, or remove this.", "observations.span_step")
        _doubt_instants(readings, options, simulator)
        if options.interpolate:
            if readings.has("span") or readings.censored.any():
                message = "readings of a span, or of a limit, cannot be interpolated; remove this."
                raise InputError(message, "observations.interpolate")
            fields = {} if simulator.observes else simulator.observable
            readings = interpolate(readings, options.interpolate, clock.start, simulator.own, fields)
        schedule = make_schedule(readings, clock, _timing(settings))
        if len(schedule.readings) and not is_live(schedule.readings).any():
            if not len(schedule.times):
                raise InputError(none_usable(schedule.readings), "observations.file")
            log.warning(none_usable(schedule.readings))
        return FileSource(schedule, clock, _timing(settings))

    with ranks.world.together():
        source = prepare() if ranks.world.is_root else None
    return FileSource.shared(source, ranks.world)


def _tell_what_is_left_out(readings: Readings) -> None:
    counts = np.bincount(readings.fate, minlength=len(Fate))
    early = "before time.start" + ", or begin before it" * readings.has("span")
    for fate, when in ((Fate.BEFORE_START, early), (Fate.AFTER_END, "after time.end")):
        if counts[fate]:
            log.info(f"{counts[fate]:,} reading(s) are {when}, and are skipped.")
    if len(rows := np.flatnonzero((readings.fate == Fate.OUTSIDE_DOMAIN) & (readings.station >= 0))):
        names = [repr(readings.stations[code]) for code in np.unique(readings.station[rows])]
        log.warning(
            f"{len(rows):,} reading(s) lie outside the model's domain, or in masked cells, and are skipped: those of "
            f"{some_of(names, 10)}. Check their " + ("x, y and z." if readings.has("z") else "x and y.")
        )
    elif counts[Fate.OUTSIDE_DOMAIN]:
        log.info(f"{counts[Fate.OUTSIDE_DOMAIN]:,} reading(s) lie outside the model's domain, and are skipped.")


def _doubt_instants(readings: Readings, options: ObservationSettings, simulator: Simulator) -> None:
    """An output that is read over one step of the model is most often that step's mean, and not an instant's value."""
    step = options.span_step or simulator.description.time_step
    if step is None or simulator.observes or not readings.has("span"):
        return
    codes, names = kinds(readings, simulator.own)
    read = {names[code] for code in np.unique(codes[(codes >= 0) & (readings.span > 0) & (readings.span <= step)])}
    for field in simulator.own:
        if field.name in read & simulator.description.read_only and not field.over_step:
            log.warning(
                f"a reading over one step is compared with the average of {field.name!r} before and after that step. "
                f"If the model gives the step's own mean or total, that lags and halves each peak: declare "
                f'pda.Field({field.name!r}, over_step="mean"), or "sum".'
            )


def _has_heights(simulator: Simulator) -> bool:
    return any(field.grid is not None and field.grid.z is not None for field in simulator.observable.values())


def _read(settings: Experiment, simulator: Simulator) -> tuple[Readings, Clock]:
    options = settings.observations
    tables, clock = [], None
    if options.file is not None:
        from pda.observations.readers import read_readings
        from pda.observations.readers.conversion import fields_as_targets

        # What a model's own `observe` returns need not be in the units of any field.
        targets = fields_as_targets(simulator.own, simulator.observable, binding=not simulator.observes)
        heights = simulator.observes or _has_heights(simulator)
        model = simulator.description
        needs_no_times = model.is_timeless or (not model.reads_time and bool(simulator.parameters))
        readings, clock, notes = read_readings(
            options, settings.time, heights=heights, targets=targets, default_time=TIME if needs_no_times else None
        )
        if model.is_timeless and (readings.time != TIME).any():
            readings = replace(readings, time=np.full(len(readings), TIME))
            notes.append(f"{model.title} has no time, so its readings' times are not used.")
        tables.append(readings)
        for note in notes:
            log.info(note)
    clock = forcing_clock(settings.forcing or {}, settings.time, clock)
    if options.images:
        tables.append(read_images(options.images, simulator.observable, clock))
    if options.perimeters:
        tables.append(read_perimeters(options.perimeters, simulator.observable, clock, simulator.description.inserts))
    return Readings.join(tables), clock


def twin_source(settings: Experiment, twin: TwinSettings, truth: Simulator, ranks: Ranks) -> TwinSource:
    clock, options = forcing_clock(settings.forcing or {}, settings.time), settings.observations
    if clock.end is None:
        raise InputError("a twin experiment needs an end; add it under [time].", "time.end")
    moments = regular_times(clock.start, clock.end, twin.every, "twin.every")
    if not len(moments):
        raise InputError(f"{twin.every:g} is longer than the run, so nothing is observed.", "twin.every")
    if clock.start + twin.burn_in >= moments[-1] and ranks.world.is_root:
        log.warning(f"twin.burn_in = {twin.burn_in:g} covers the whole run, so there is no RMSE to report.")
    names = withhold(_twin_places(twin, truth), options.withhold)
    if options.span is not None:
        statistic = np.full(len(names), Statistic[(options.statistic or "mean").upper()], dtype=np.int8)
        names = replace(names, span=np.full(len(names), options.span), statistic=statistic)
    observer, relative = Observer(truth, options, ranks.within, for_filter=False), options.relative_error or 0.0
    return TwinSource(truth, observer, names, moments, clock, _timing(settings), relative, ranks)


def _twin_places(twin: TwinSettings, truth: Simulator) -> Readings:
    """The twin's readings of one time, without their values."""
    if twin.variable is not None and twin.variable not in truth.observable and not truth.observes:
        hint = suggest(twin.variable, truth.observable)
        raise InputError(f"the model has no variable {twin.variable!r}. {hint}", "twin.variable")
    if twin.stations:
        return _at_stations(twin, truth)
    tables = []
    for name in truth.own.names if twin.variable is None else [twin.variable]:
        if name not in truth.observable:
            raise InputError(f"{name!r} is no field, so its readings need twin.stations.", "twin.variable")
        field = truth.observable[name]
        cells = np.arange(np.prod(field.shape, dtype=int)).reshape(field.shape or 1)
        picked = cells[(slice(None, None, twin.stride),) * cells.ndim].ravel()
        picked = picked if field.mask is None else picked[np.ravel(field.mask)[picked]]
        where: dict = {}
        if name in truth.own.names:
            where["index"] = picked + truth.own.whole_slices[name].start
        elif field.grid is not None:
            where.update(zip("xy", field.grid.positions(picked).T, strict=False))
            if field.grid.z is not None:
                where["z"] = field.grid.heights(picked)
        tables.append(Readings.of(len(picked), error=twin.error, variable=0, variables=(name,), **where))
    return Readings.join(tables)


def _at_stations(twin: TwinSettings, truth: Simulator) -> Readings:
    if twin.stride != 1:
        raise InputError("it thins a whole field, so it cannot be set beside twin.stations.", "twin.stride")
    tables = []
    for name, station in twin.stations.items():
        if station.offset:
            raise InputError("a twin's station has no offset.", f"twin.stations.{name}.offset")
        given = station.model_dump(exclude={"variable", "error", "offset"}, exclude_none=True)
        if variable := station.variable or twin.variable:
            given.update(variable=0, variables=(variable,))
        labels = {"station": 0, "stations": (name,), "source": 0, "sources": (f"twin.stations.{name}",)}
        tables.append(Readings.of(np.size(given.get("z", 0)), error=station.error or twin.error, **labels, **given))
    readings = Readings.join(tables)
    if not truth.observes:
        readings = place(readings, truth.own, truth.observable)
    for row in np.flatnonzero(readings.fate == Fate.OUTSIDE_DOMAIN).tolist():
        raise InputError("it lies outside the model's domain; move it.", readings.where(row))
    return readings
