"""The readings of an offline analysis: those of its span of time, placed in the members' fields."""

import logging
from dataclasses import replace

import numpy as np

from pda.config.readings import none_usable, screened
from pda.engine.simulator import Simulator
from pda.errors import InputError
from pda.io.clock import Clock
from pda.io.netcdf.axes import vertical_marks
from pda.observations.placement import place_loosely
from pda.observations.readers.files import read_files
from pda.observations.readings import Fate, Readings
from pda.observations.schedule import is_live, mark_span
from pda.workflows.offline.members import MemberFiles
from pda.workflows.offline.naming import in_fields, variables_as_targets
from pda.workflows.offline.settings import MemberSettings, Offline
from pda.workflows.offline.sources import Member

log = logging.getLogger("pda")


def has_levels(member: Member, settings: MemberSettings) -> bool:
    with member.open() as variables:
        levels = any(vertical_marks(name, each) and each.long_dims for name, each in variables.items())
    return levels if settings.z is None else bool(settings.z)


def read_readings(settings: Offline, first_member: Member) -> tuple[Readings, Clock]:
    """[time] picks readings; all that it leaves are taken as of the members' own moment."""
    heights = has_levels(first_member, settings.members)
    targets = None if settings.predicted else variables_as_targets(first_member, settings.members)
    readings, clock, notes = read_files(settings.observations, settings.time, heights, targets, default_time=0.0)
    for note in notes:
        log.info(note)
    if readings.has("span"):
        log.warning("some readings are means or sums over time. They are compared with the members as these are.")
        absent = Readings.of(len(readings))
        readings = replace(readings, span=absent.span, statistic=absent.statistic)
    if "start" not in settings.time.model_fields_set:
        return mark_span(readings, replace(clock, start=-np.inf)), clock
    readings = mark_span(readings, clock)
    timed = clock.origin is not None or readings.time.any()
    edge = (readings.time == clock.start) & (readings.fate == Fate.USED)
    if timed and clock.end is not None and clock.end > clock.start and edge.any():
        log.warning(f"{edge.sum():,} reading(s) at time.start are left to the analysis that ends there.")
        readings = readings.with_fate(edge, Fate.BEFORE_START)
    return readings, clock


def placed(readings: Readings, clock: Clock, files: MemberFiles, simulator: Simulator, settings: Offline) -> Readings:
    """With the fates that are known before they are compared with the members."""
    readings = in_fields(readings, files, simulator.own, clock)
    if settings.predicted:
        readings = place_loosely(readings, simulator.own)
    readings = screened(readings, settings.observations, simulator)
    if not len(times := readings.time[is_live(readings)]):
        raise InputError(none_usable(readings), "observations.file")
    picked = {"start", "end"} & settings.time.model_fields_set or any(stack.time for stack in files.stacks)
    if times.min() < times.max() and not picked:
        log.warning("the readings are of several times, and all are used at once. To pick some, set [time].")
    return readings
