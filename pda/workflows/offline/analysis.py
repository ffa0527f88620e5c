"""Member files and readings in, updated copies out."""

import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pda.config.document import Document
from pda.config.memory import check_fits, size_in_words
from pda.engine.analysis import Still
from pda.engine.simulator import PlainSimulator
from pda.errors import InputError
from pda.filters import tables
from pda.filters.base import Filter, Problem
from pda.filters.registry import build_filter
from pda.io.clock import Clock
from pda.io.files import write_json
from pda.io.quantity import conversions_told
from pda.observations.operators import kinds
from pda.observations.readings import Fate, Readings
from pda.observations.schedule import is_live
from pda.parallel.communicator import Communicator
from pda.parallel.groups import Ranks, arrange
from pda.parallel.matrix import owned_by
from pda.parallel.threads import one_blas_thread
from pda.settings import validate
from pda.state.fields import Layout
from pda.storage.learnt import Learnt
from pda.workflows.offline import blocks
from pda.workflows.offline.members import MemberFiles
from pda.workflows.offline.predicted import Unread, read_predicted, refuse_unsuited
from pda.workflows.offline.readings import placed, read_readings
from pda.workflows.offline.results import LEARNT, SUMMARY, TABLE, claimed, nearest_folder, targets_of, write_all
from pda.workflows.offline.rows import Rows, scratch
from pda.workflows.offline.settings import Offline
from pda.workflows.offline.sources import Member, find_members, matching, refuse_shared
from pda.workflows.offline.static import static_members
from pda.workflows.offline.statistics import moments, write_statistic
from pda.workflows.offline.table import write_table
from pda.workflows.offline.update import Update

log = logging.getLogger("pda")


def analyze_files(
    document: Document, out: Path, world: Communicator, overwrite: bool = False, check: bool = False
) -> dict[str, Any] | None:
    """Collective. Returns the summary; with ``check``, reads and checks everything, and writes nothing."""
    with world.all_or_abort(), one_blas_thread():
        try:
            settings = validate(Offline, document.tables, "")
            method, given = build_filter(settings.filter), settings.members
            if settings.predicted:
                refuse_unsuited(method, settings)
            members = world.on_root(
                lambda: find_members(given.file, given.dimension, method.abilities.needs_one_member)
            )
            if len(members) == 1 and {"spread", "prior_spread"} & set(settings.output.statistics):
                raise InputError('one member has no spread. Ask for ["mean", "increment"].', "output.statistics")
            with arrange(world, members=len(members)) as ranks, ExitStack() as held:
                return _analyze(settings, members, out, ranks, overwrite, check, held)
        except InputError as error:
            raise document.locate(error) from None


def _analyze(
    settings: Offline, members: list[Member], out: Path, ranks: Ranks, overwrite: bool, check: bool, held: ExitStack
) -> dict[str, Any] | None:
    world, size, paths = ranks.world, len(members), list(dict.fromkeys(member.path for member in members))
    with conversions_told() as told:
        readings, clock = world.on_root(lambda: read_readings(settings, members[0]))
    others, statistics = world.on_root(lambda: _other_inputs(settings)), dict.fromkeys(settings.output.statistics)
    names = [f"{name}.nc" for name in statistics] + [TABLE] * settings.output.readings
    targets = world.on_root(free := lambda: targets_of(paths, out, others, names, overwrite))
    if not check:
        held.enter_context(claimed(out, world, free))
    learnt = world.on_root(lambda: _learnt(settings.learnt_file))
    with world.together():
        files = _first_member(members[0], settings, readings)
    world.on_root(lambda: refuse_shared(members, [stack.variable for stack in files.stacks]))
    learnt.claim("learnt_file", filter=settings.filter["name"], members=size, values=files.size)
    parts = {stack.name: [part.name for part in stack.parts] for stack in files.stacks}
    method = build_filter(tables.with_fields(settings.filter, parts))
    with _room(settings, method, size, files.size, out, ranks.across) as rows:
        _load(files, members, None if check else rows, ranks)
        update, layout = _update(settings, method, files, members, rows, readings, clock, ranks)
        static = static_members(method.static_covariance(), files, layout, ranks)
        if check:
            return None
        prior = moments(rows, size, files.size, learnt.weights, ranks.across) if statistics else np.empty(0)
        summary = update.make(method, learnt, static)
        posterior = moments(rows, size, files.size, learnt.weights, ranks.across) if statistics else prior
        further: dict[str, Callable[[Path], None]] = {
            f"{name}.nc": partial(write_statistic, files, name, prior, posterior) for name in statistics
        }
        if settings.output.readings:
            further[TABLE] = partial(write_table, update.readings, clock, update.columns)
        copies = dict(zip(paths, targets, strict=True))
        clipped = write_all(files, rows, members, copies, further, [*paths, *others], out, ranks.across)
        if clipped and world.is_root:
            log.warning(f"{clipped} updated values did not fit their variable's type or valid range, and were clipped.")
    summary = {"variables": [stack.variable for stack in files.stacks], **summary}
    if told := world.broadcast(told):
        summary["conversions"] = told
    summary["members"] = [str(target.relative_to(out)) for target in targets]
    summary |= {"files": names} if names else {}
    keeps = method.abilities.weighs or learnt.memory or learnt.attached or settings.learnt_file
    world.on_root(lambda: learnt.write(out / LEARNT) if keeps else (out / LEARNT).unlink(missing_ok=True))
    world.on_root(lambda: write_json(out / SUMMARY, summary))
    return summary


def _other_inputs(settings: Offline) -> list[str]:
    """Those that an output could take the place of."""
    named = [settings.observations.stations_file, settings.members.network and settings.members.network.file]
    predicted = matching(settings.predicted.file or [], "predicted.file") if settings.predicted else []
    tables = [each.file for each in settings.observations.each_file()]
    return [*tables, *predicted, *(each for each in named if isinstance(each, str) and os.path.exists(each))]


def _update(
    settings: Offline,
    method: Filter,
    files: MemberFiles,
    members: list[Member],
    rows: Rows,
    readings: Readings,
    clock: Clock,
    ranks: Ranks,
) -> tuple[Update, Layout]:
    """Collective, once the members have been read: place the readings, and check all that is left to check."""
    world, predicted = ranks.world, None
    with world.together():
        simulator = PlainSimulator((Unread if settings.predicted else Still)(files.fields()))
    if settings.predicted:
        predicted, readings = read_predicted(settings.predicted, members, readings, ranks.across)
    readings = world.on_root(lambda: placed(readings, clock, files, simulator, settings))
    if predicted is not None:
        predicted = np.ascontiguousarray(predicted[:, is_live(readings)])
    if settings.superobservations:
        settings.superobservations.check(simulator.layout, readings, settings.observations)
    update = Update(rows, len(members), simulator, readings, settings, ranks, predicted)
    method.check(_problem(simulator.layout, readings, len(members), settings, world))
    return update, simulator.layout


def _learnt(given: str | None) -> Learnt:
    """What the last analysis left for this one. Most filters leave nothing but their summary."""
    if not given:
        return Learnt()
    path = Path(given, LEARNT) if os.path.isdir(given) else Path(given)
    nothing = path.name == LEARNT and not path.exists() and path.with_name(SUMMARY).exists()
    return Learnt(cycle=1) if nothing else Learnt.read(path, "learnt_file")


def _first_member(first: Member, settings: Offline, readings: Readings) -> MemberFiles:
    members = settings.members
    needs_heights = tables.needs_heights(settings.filter) or (readings.has("z") and not np.isnan(readings.z).all())
    names_levels = any(re.search(r"_\d+$", name) for name in tables.perturbed_fields(settings.filter))
    if names_levels and not (needs_heights or members.z):
        members = members.model_copy(update={"z": ""})  # each level is then a field
    if settings.predicted:  # what the readings are of says nothing about which variables to update
        readings = replace(readings, variables=())
    return MemberFiles(first, members, readings, needs_heights)


@contextmanager
def _room(settings: Offline, method: Filter, members: int, size: int, out: Path, world: Communicator) -> Iterator[Rows]:
    """Where this rank keeps its members. The choice is of their size and the filter alone, as the bits must be."""
    own, block_size = len(range(members)[owned_by(world, members)]), settings.members.block_size
    reason = blocks.why_not_in_blocks(method, settings.filter["name"], settings.observations)
    if reason and block_size:
        raise InputError(f"the members cannot be analysed in blocks: {reason}.", "members.block_size")
    if not reason and members * size > (block_size or blocks.IN_MEMORY):
        with scratch(own, size, nearest_folder(out)) as rows:
            yield rows
        return
    try:
        check_fits(8.0 * size * -(-members // world.size), world)
        with world.together():
            held = np.empty((own, size))
    except (InputError, MemoryError):
        raise InputError(
            f"the members take {size_in_words(8.0 * members * size)}, which is more than these ranks have, and they "
            f"cannot be analysed in blocks: {reason or 'this key is too large'}. Change that, or use more nodes.",
            "members.block_size" if not reason else "filter",
        ) from None
    yield held


def _load(files: MemberFiles, members: list[Member], rows: Rows | None, ranks: Ranks) -> None:
    """Read this rank's members. A cell that any member lacks is masked, and 0, in all."""
    world = ranks.world
    with world.together():
        for row, member in enumerate(members[owned_by(ranks.across, len(members))]):
            files.read(member, rows, row)
    active = files.active = np.unpackbits(
        world.combine(np.packbits(files.active), np.bitwise_and), count=files.size
    ).view(bool)
    if isinstance(rows, np.ndarray):
        rows[:, ~active] = 0
    notes = [note for each in world.allgather(files.notes) for note in each]
    notes += files.uneven_gaps({path: gaps for each in world.allgather(files.gaps) for path, gaps in each.items()})
    if world.is_root:
        for note in dict.fromkeys(notes):
            log.warning(note)
        names, count = ", ".join(stack.variable for stack in files.stacks), np.count_nonzero(active)
        log.info(f"{len(members)} members of {names}: {count:,} values, and {files.size - count:,} masked.")


def _problem(layout: Layout, readings: Readings, members: int, settings: Offline, world: Communicator) -> Problem:
    options, count = settings.observations, int(np.count_nonzero(readings.fate == Fate.USED))
    most, correlated = min(count, options.batch_size or count), options.correlation is not None
    return Problem(layout, members, most, world.size, correlated=correlated, kinds=kinds(readings, layout)[1])
