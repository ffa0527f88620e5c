"""From an experiment's tables to the objects of a run. Every check that needs no computing is made here."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pda.config.calibration import check_timeless, check_whole_record, with_calibration
from pda.config.document import Document
from pda.config.leads import plan_leads
from pda.config.memory import bytes_per_rank, check_fits
from pda.config.readings import file_source, twin_source
from pda.config.schema import Experiment
from pda.config.static import check_forcing, check_size, check_static
from pda.engine.calibration.plan import fitted_part
from pda.engine.readings.observer import Observer
from pda.engine.readings.sources import Source
from pda.engine.setup import Setup
from pda.engine.simulator import Simulator, simulator_of
from pda.engine.static import given_members
from pda.errors import InputError, suggest
from pda.filters.base import Filter, Problem
from pda.filters.free import FreeRun
from pda.filters.needs import require
from pda.filters.registry import build_filter
from pda.forcing import read_forcing
from pda.io.npy import read_matrix
from pda.models.description import is_model
from pda.models.loading import ModelFactory
from pda.numerics.arrays import Floats
from pda.observations.operators import kinds
from pda.parallel.groups import Ranks
from pda.settings import plain, validate

DEFAULT_MEMBERS = 32


@dataclass(frozen=True, kw_only=True)
class Configured(Setup):
    """A run with the tables that it was made from, and the estimate of its ``memory`` in bytes a rank."""

    settings: Experiment
    memory: float


def read_settings(document: Document) -> Experiment:
    tables = dict(document.tables)
    if is_model(model := tables.get("model")):
        tables["model"] = {"name": model}
    return validate(Experiment, tables, "")


def build(document: Document, settings: Experiment, ranks: Ranks, closing: ExitStack) -> Configured:
    """Collective. What must be closed after the run is put on ``closing``."""
    world, options = ranks.world, settings.observations
    with world.together():
        method = build_filter(settings.filter)
        can, given_name = method.abilities, plain(settings.filter["name"])
        simulator = build_simulator(document, settings, ranks)
        closing.callback(simulator.close)
        if truth := _build_truth(document, settings, ranks, simulator):
            closing.callback(truth.close)
            truth.adopt_time(settings.time)
        settings = settings.model_copy(update={"time": simulator.adopt_time(settings.time)})
        observer = Observer(simulator, options, ranks.within)
        members_file, members = _members(settings, simulator)
        check_size(members, can, settings)
        static, static_copies = method.static_covariance(), check_static(method, settings, simulator, members)
        _check_choices(settings, simulator)
        _check_concurrent(settings, simulator)
        check_timeless(settings, simulator)
        simulator.estimated.check_members(members)
        for feature, given in (("smoother", settings.smoother), ("impact", settings.output.impact)):
            if given:
                require(feature, can, given_name)
    _check_parts(simulator, ranks)
    lag = settings.smoother.lag if settings.smoother else 0
    copies = (2 * lag + 2 if lag else 1) + (settings.forecast is not None) + options.asynchronous
    copies += 3 * (settings.calibration is not None and can.tunes_itself) + static_copies

    def sized(readings: int) -> Problem:
        shape = (simulator.layout, members, readings, ranks.across.size, ranks.within.size)
        return Problem(*shape, correlated=options.correlation is not None, derived=simulator.derived)

    check_fits(bytes_per_rank(sized(0), 0, copies), world)
    source: Source
    if settings.twin is None or truth is None:
        source = file_source(settings, simulator, ranks)
    else:
        with world.together():
            source = twin_source(settings, settings.twin, truth, ranks)
    if not len(source.times):
        raise InputError("there is nothing to run: no reading, and no end later than the start.", "time.end")
    if settings.time.forecast_every and settings.time.end is None:
        raise InputError("it spaces the forecast past the readings; set time.end too.", "time.forecast_every")
    settings = with_calibration(settings, simulator, source, can)
    check_whole_record(settings, method, given_name, simulator.description.is_timeless)
    fitted_cycles, fitted_until = fitted_part(settings.calibration, source, options.window)
    calibrations = (settings.calibration.iterations or 0) if settings.calibration else 0
    problem = sized(min(source.most, options.batch_size or source.most))
    problem = replace(problem, kinds=kinds(source.names[:0], simulator.own)[1])
    by_hand, wanted = simulator.factored_forcing, simulator.description.forcing_units
    forcing = read_forcing(settings.forcing or {}, source.clock, settings.seed, members, world, by_hand, wanted)
    with world.together():
        forcing.check_covers(source.clock.start, float(source.times[-1]))
        check_forcing(static, forcing, source.clock.start, members)
        leads = plan_leads(settings.forecast, source, simulator, forcing, world.is_root) if settings.forecast else None
        simulator.use_forcing(forcing)
        if truth:
            truth.use_forcing(forcing, truth=True)
        goes_on = fitted_until > -np.inf and not can.tunes_itself  # which holds what is read at the start
        filters = (settings.calibration is None or goes_on) and not can.open_loop
        simulator.check_run(source.times, source.clock.origin is not None, filters, world.is_root)
        if options.asynchronous or source.spans:
            require("asynchronous" if options.asynchronous else "span", can, given_name)
        method.check(problem)
    copies += simulator.rows_recorded(len(source.times))
    memory = bytes_per_rank(sized(source.most), method.workspace(problem), copies)
    check_fits(memory, world)
    description = _described(settings, method, simulator, members)
    name, twin = description["filter"]["name"], settings.twin
    return Configured(
        seed=settings.seed,
        ranks=ranks,
        simulator=simulator,
        filter=method,
        filter_name=name,
        problem=problem,
        source=source,
        observer=observer,
        members_file=members_file,
        members_origin=settings.ensemble.file or "the model's initial",
        scored_after=source.clock.start + (twin.burn_in + 1e-9 * twin.every if twin else 0),
        lag=lag,
        calibrations=0 if can.open_loop else calibrations,
        fitted_cycles=fitted_cycles,
        fitted_until=fitted_until,
        monitor=settings.monitor,
        failures=settings.failures,
        leads=leads,
        forcing=forcing,
        skips_late=options.late == "skip",
        output=settings.output,
        checkpoint=settings.checkpoint,
        description=description,
        settings=settings,
        memory=memory,
        static=None if static and static.every else given_members(static, simulator.own, ranks),
    )


def freed(setup: Configured) -> Configured:
    """The same run with no assimilation."""
    description = {name: table for name, table in setup.description.items() if name not in ("smoother", "forecast")}
    description["filter"] = {"name": "none"}
    return replace(
        setup, filter=FreeRun(), filter_name="none", lag=0, calibrations=0, leads=None, description=description
    )


def _described(settings: Experiment, method: Filter, simulator: Simulator, members: int) -> dict[str, Any]:
    """The experiment with its defaults filled in, as plain JSON values. What changes no result is left out."""
    tables = settings.model_dump(exclude_none=True, exclude={"checkpoint": True, "parallel": {"concurrent"}})
    tables["filter"] = {"name": settings.filter["name"], **method.describe()}
    tables["ensemble"]["size"] = members
    tables["parameters"].update({n: p.model_dump(exclude_none=True) for n, p in simulator.parameters.items()})
    for name in ("observations", "time"):  # their defaults depend on what else is given
        tables[name] = getattr(settings, name).model_dump(exclude_unset=True, exclude_none=True)
    return plain(tables)


def build_simulator(document: Document, settings: Experiment, ranks: Ranks) -> Simulator:
    model, factory = _build_model(settings.model, document, settings, ranks, "model")
    simulator = simulator_of(model, factory, settings.parameters, ranks.within)
    simulator.concurrent = settings.parallel.concurrent or 1
    return simulator


def _build_model(
    table: dict[str, Any], document: Document, settings: Experiment, ranks: Ranks, where: str
) -> tuple[Any, ModelFactory | None]:
    name, factory = table.get("name"), None
    if not isinstance(name, type) and is_model(name):
        for key in sorted(table.keys() - {"name"}):
            raise InputError("the model is already built, so it takes no keys; give its class.", f"{where}.{key}")
        model = name
    else:
        offered = {"comm": ranks.for_model.raw, "backend": settings.parallel.backend}
        factory = ModelFactory(
            table,
            {**offered, "experiment_folder": document.folder, "forcing_names": tuple(settings.forcing or ())},
            where,
        )
    takes = factory.offered if factory else {}
    if ranks.within.size > 1 and "comm" not in takes:
        raise InputError(
            "this model cannot span ranks: its constructor has no argument `comm`. Set it to 1.",
            "parallel.ranks_per_member",
        )
    if settings.parallel.backend == "petsc" and "backend" not in takes:
        raise InputError('this model has no PETSc back end. Use "auto".', "parallel.backend")
    return (factory.build() if factory else model), factory


def _build_truth(document: Document, settings: Experiment, ranks: Ranks, simulator: Simulator) -> Simulator | None:
    if settings.twin is None:
        return None
    if not settings.twin.model:
        return simulator_of(simulator.model, simulator.factory, within=ranks.within)
    table = settings.twin.model
    if table.get("name", settings.model["name"]) == settings.model["name"]:
        table = _overlaid(settings.model, table)
    truth = simulator_of(*_build_model(table, document, settings, ranks, "twin.model"), within=ranks.within)
    if truth.own.whole_slices != simulator.own.whole_slices:
        raise InputError("the truth must have the same fields, of the same sizes, as the model.", "twin.model")
    return truth


def _overlaid(table: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = {**table, **changes}
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(table.get(key), dict):
            merged[key] = _overlaid(table[key], value)
    return merged


def member_count(settings: Experiment) -> int:
    path, size = settings.ensemble.file, settings.ensemble.size
    return size or (DEFAULT_MEMBERS if path is None else len(read_matrix(path, "ensemble.file")))


def _members(settings: Experiment, simulator: Simulator) -> tuple[Floats | None, int]:
    path, size = settings.ensemble.file, settings.ensemble.size
    if path is None:
        return None, member_count(settings)
    members = read_matrix(path, "ensemble.file")
    if members.shape != (size or len(members), simulator.own.whole_size) or not len(members):
        raise InputError(
            f"{path} has the shape {members.shape}. It needs a row for each of {size or 'at least 2'} members, "
            f"and a column for each of the state's {simulator.own.whole_size} values.",
            "ensemble.file",
        )
    return members, len(members)


def _check_choices(settings: Experiment, simulator: Simulator) -> None:
    for name in settings.output.fields or ():
        if name not in simulator.layout.names:
            raise InputError(
                f"the model has no field {name!r}. {suggest(name, simulator.layout.names)}", "output.fields"
            )
    for name in settings.parameters.keys() - simulator.parameters.keys():
        if name not in simulator.description.parameters:
            raise InputError("the model does not estimate this, so it cannot be turned off.", f"parameters.{name}")


def _check_concurrent(settings: Experiment, simulator: Simulator) -> None:
    if simulator.concurrent > 1 and not simulator.has_processes:
        raise InputError(
            "this model runs inside the rank's own process, one member at a time. Remove it, and start more ranks.",
            "parallel.concurrent",
        )
    if simulator.concurrent > 1 and settings.failures.timeout is not None:
        raise InputError(
            "it times one member at a time, and parallel.concurrent runs several. Set model.timeout instead.",
            "failures.timeout",
        )


def _check_parts(simulator: Simulator, ranks: Ranks) -> None:
    held = ranks.within.add(np.array([float(np.prod(field.local_shape)) for field in simulator.own]))
    with ranks.world.together():
        for field, count in zip(simulator.own, held, strict=True):
            if count != np.prod(field.shape):
                raise InputError(
                    f"the parts of the field {field.name!r} on a member's {ranks.within.size} rank(s) hold "
                    f"{count:.0f} values, and the field has {np.prod(field.shape):.0f}. Each value must be in the "
                    "`part` of exactly one rank.",
                    "model.name",
                )
