"""From the files of [observations] to one table of readings in the model's time and units."""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from pda.errors import InputError
from pda.io.clock import EPOCH, MICROSECONDS, Clock, TimeSettings, microseconds, zone_named
from pda.io.netcdf.variables import is_netcdf
from pda.io.tables.sheets import is_workbook, table_text
from pda.io.tables.spelling import library_of
from pda.io.tables.table import MAX_READINGS, too_many
from pda.io.tables.times import refuse_counted_dates
from pda.io.text import read_bytes
from pda.observations.readers.agencies import BUOY_HEADER, for_buoys, is_noaa, read_noaa, read_usgs, usgs_headers
from pda.observations.readers.completion import complete
from pda.observations.readers.conversion import Targets
from pda.observations.readers.dart import is_dart, read_dart
from pda.observations.readers.delimited import read_delimited
from pda.observations.readers.netcdf import read_netcdf
from pda.observations.readers.settings import FileSettings
from pda.observations.readers.source import Found, Source
from pda.observations.readers.stations import check_names, known_stations
from pda.observations.readings import Readings

_TABLES_ONLY = ("sheet", "header", "absent")


def read_files(
    settings: FileSettings,
    time: TimeSettings,
    heights: bool = True,
    targets: Targets | None = None,
    default_time: float | None = None,
) -> tuple[Readings, Clock, list[str]]:
    """With a ``default_time``, a file needs no times, and the readings of one with none are at that model time.

    Values are converted to the units of their ``targets``.
    """
    if not settings.file:
        raise InputError("this key is required; name a file of readings.", "observations.file")
    notes: list[str] = []
    stations = known_stations(settings, notes, heights)
    parts: list[Found] = []
    for options in settings.each_file():
        source = Source(
            options=options,
            unit=time.unit,
            notes=notes,
            stations=tuple(stations),
            default_time=default_time,
            heights=heights,
            by_hand=options.by_hand or settings.by_hand,
        )
        found = read_file(source)
        source = replace(
            source, knows_unit=found.dated or "unit" in time.model_fields_set or isinstance(time.start, datetime)
        )
        parts.append(Found(complete(found, source, stations, settings.needs_error, targets), found.dated))
        if sum(len(part.readings) for part in parts) > MAX_READINGS:
            raise too_many(source.path)
    if settings.statistic and not any(part.readings.has("span") for part in parts):
        raise InputError(f"it needs a span, in {time.unit}; add one.", "observations.statistic")
    clock = _clock(parts, settings, time, notes)
    readings = Readings.join([_in_model_time(part, clock) for part in parts])
    check_names(readings, stations, settings, clock, notes)
    return readings, clock, list(dict.fromkeys(notes))


def holds_netcdf(source: Source) -> bool:
    file, kind = source.options.file, source.options.format
    if library := library_of(file):
        return library == "xarray"
    return kind == "netcdf" or (not kind and is_netcdf(file))


def read_file(source: Source, read_table: Callable[[str, Source], Found] = read_delimited) -> Found:
    """The format is the one named, or else the one that the file's first lines show. ``read_table`` reads the rest."""
    options, kind = source.options, source.options.format
    if holds_netcdf(source):
        source.refuse_keys("netCDF, not a table", *_TABLES_ONLY)
        return read_netcdf(source)
    if isinstance(options.file, str) and read_bytes(options.file, 16)[4:] == b"obs_sequence":
        raise InputError(f"{source.path} is a binary DART file. Write it with write_binary_obs_sequence = .false.")
    if not is_workbook(options.file):
        source.refuse_keys("no workbook", "sheet")
    text, separator = table_text(
        options.file, source.notes, options.encoding, options.decimal, options.sheet, "observations.sheet"
    )
    if separator:
        source.refuse_keys("not a text file", "separator", "encoding")
        source = replace(source, options=options.model_copy(update={"separator": separator}))
    if kind == "dart" or (not kind and is_dart(text)):
        source.refuse_keys("a DART file", "where", *_TABLES_ONLY)
        return read_dart(text, source)
    if kind == "usgs" or (not kind and not _maps_value(source) and usgs_headers(text[: 2**20])):
        return read_usgs(text, source)
    if kind == "noaa" or (not kind and not options.variables and is_noaa(text)):
        return read_noaa(text, source)
    return read_table(text, for_buoys(source) if BUOY_HEADER.search(text, 0, 2**16) else source)


def _maps_value(source: Source) -> bool:
    """A USGS table whose columns the user names is read as any other table."""
    return bool(source.options.columns.value and source.options.columns.time)


def _clock(parts: list[Found], settings: FileSettings, time: TimeSettings, notes: list[str]) -> Clock:
    zones = {options.time_zone for options in settings.each_file()}
    name = settings.time_zone or (zones.pop() if len(zones) == 1 else None)
    zone = zone_named(name) if name else UTC
    dated = [part.readings for part in parts if part.dated]
    if isinstance(time.start, datetime) and len(dated) < len(parts):
        for part, options in zip(parts, settings.each_file(), strict=True):
            if not part.dated and not options.time_unit:
                refuse_counted_dates(part.readings.time, time.start, time.unit, part.readings.sources[0])
        notes.append(f"Times that are numbers were read as {time.unit} from time.start. If not, set `time_unit`.")
    if not dated:
        return Clock.of(time, zone=zone)
    if len(dated) < len(parts) and not isinstance(time.start, datetime):
        plain = next(part.readings for part in parts if not part.dated)
        message = f"{dated[0].sources[0]} has dates and {plain.sources[0]} has model times"
        raise InputError(f"{message}; give the date of model time 0.", "time.start")
    earliest = min(int(readings.time.min()) for readings in dated)
    try:
        clock = Clock.of(time, EPOCH + timedelta(microseconds=earliest), zone)
    except OverflowError:
        raise InputError(f"{dated[0].sources[0]} has a date before the year 1 in UTC. Mend it.") from None
    which = "time.start" if isinstance(time.start, datetime) else "the earliest reading"
    hint = "" if "unit" in time.model_fields_set else " If the model counts in another unit, set time.unit."
    notes.append(f"Model time is in {clock.cf_units} UTC, which is {which}.{hint}")
    return clock


def _in_model_time(part: Found, clock: Clock) -> Readings:
    if not part.dated or clock.origin is None:
        return part.readings
    return replace(part.readings, time=(part.readings.time - microseconds(clock.origin)) / MICROSECONDS[clock.unit])
