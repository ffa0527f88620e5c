"""The tables that USGS (RDB) and NOAA CO-OPS (CSV) serve."""

import re
from dataclasses import replace

import numpy as np

from pda.errors import InputError
from pda.io.clock import MICROSECONDS
from pda.io.tables.header import MAX_TITLE_ROWS, Expected
from pda.io.tables.numbers import Numbers
from pda.io.tables.table import Table, read_table
from pda.io.tables.where import pick
from pda.observations.readers.assembly import Series, assemble
from pda.observations.readers.headings import names_unit
from pda.observations.readers.roles import find_roles, open_table
from pda.observations.readers.source import Found, Source

_NOAA_START = re.compile(r"date( time( \([\w/]+\))?|,time \([\w/]+\)),(water level|predict)")
BUOY_HEADER = re.compile(r"^#YY\s+MM\s+DD\s", re.MULTILINE)
# What USGS writes in place of a value: ice, equipment fault, seasonal gauge, backwater, and so on.
_USGS_REASONS = ["Ice", "Eqp", "Ssn", "Bkw", "Dis", "Dry", "Fld", "Mnt", "Pmp", "Pr", "Rat", "Tst", "ZFl", "***"]
#: A USGS parameter's code fixes its unit. These are for files that have lost the comments which say so.
_USGS_UNITS = {"00010": "degC", "00045": "in", "00060": "ft3 s-1", "00065": "ft", "72019": "ft"}
_USGS_DESCRIPTION = re.compile(r"^\W*#\s+\d+\s+(\d{5})\s+(?:\d{5}\s+)?(\D.*)", re.MULTILINE)


def usgs_headers(text: str) -> list[int]:
    """Where the lines start that head a USGS table."""
    starts = []
    for match in re.finditer("_(?:cd|CD|Cd)", text):
        if text[max(match.start() - 6, 0) : match.start()].lower() == "agency":
            start = text.rfind("\n", 0, match.start()) + 1
            if re.fullmatch(r'("?\w+"?[\t,;|])*"?', text[max(start, match.start() - 2000) : match.start() - 6]):
                starts.append(start)
    return sorted(set(starts))


def is_noaa(text: str) -> bool:
    """Whether one of the first lines heads NOAA's water levels or tides, be it in another order."""
    for line in text[: 2**16].lower().split("\n")[:MAX_TITLE_ROWS]:
        cells = [cell.strip(' #"') for cell in re.split("[,;\t]", line)]
        if _NOAA_START.match(",".join(cells)) or {"date time", "water level", "sigma"} <= set(cells):
            return True
    return False


def read_usgs(text: str, source: Source) -> Found:
    """Each site has a table of its own, with a column for each series: NUMBER_PARAMETER[_STATISTIC]."""
    options = source.options
    starts = usgs_headers(text)
    tables, lines_before = [], 0
    for before, start, end in zip([0, *starts], starts, [*starts[1:], len(text)], strict=False):
        lines_before += text.count("\n", before, start)
        expected = Expected(("agency_cd", "site_no", "datetime"))
        tables.append(read_table(text[start:end], source.path, options.separator, expected, source.notes, lines_before))
    tables = [table for table in tables if len(table.lines) and _parameters(table)]
    if not tables:
        raise InputError(f"{source.path} holds no USGS time series: no rows under agency_cd, site_no, datetime.")
    tables = pick(tables, options.where, "observations.where")
    chosen = _choose(tables, source)
    if not source.bare and not options.statistic and options.span is None and any(h.count("_") == 2 for h in chosen):
        source.note(
            "its daily values were taken for instants, at the midnight that starts each day. For a mean over the "
            f"day, which is a span of {MICROSECONDS['days'] // MICROSECONDS[source.unit]} in {source.unit}, set "
            'statistic = "mean".'
        )
    options = options.model_copy(update={"format": "usgs", "missing": [*options.missing, *_USGS_REASONS, -999999]})
    parts, units = [], _usgs_units(text)
    for table in tables:
        series = [
            Series(c, None, chosen[c.heading], units.get(c.heading.split("_")[1], ""))
            for c in table.columns
            if c.heading in chosen
        ]
        headings = {"time": "datetime", "station": "site_no", "zone": "tz_cd"}
        found = {role: column for role, heading in headings.items() if (column := table.find(heading))}
        if "time" not in found:
            raise table.lacks("datetime", "observations.format", "Only USGS time series can be read.")
        if series:
            parts.append(assemble(table, found, series, replace(source, options=options), False))
    return replace(Found.join(parts), dated=True)


def _usgs_units(text: str) -> dict[str, str]:
    """By parameter, from comments such as "# 15549 00065 Gage height, feet, [PRIMARY]"."""
    units = dict(_USGS_UNITS)
    for code, description in _USGS_DESCRIPTION.findall(text):
        parts = [part.strip(' "\t') for part in re.sub(r"\(.*?\)|\[.*?\]", "", description).split(",")[1:]]
        units.setdefault(code, next(filter(names_unit, parts), ""))
    return units


def _parameters(table: Table) -> list[str]:
    return [column.heading for column in table.columns if re.fullmatch(r"\d+(_\d{5})+", column.heading)]


def _choose(tables: list[Table], source: Source) -> dict[str, str | None]:
    """The columns to read. A parameter's code stands for its column at every site."""
    codes = {}
    for table in tables:
        short = [heading.partition("_")[2] for heading in _parameters(table)]
        for heading, code in zip(_parameters(table), short, strict=True):
            codes[heading] = heading if short.count(code) > 1 or heading in source.options.variables else code
    source.refuse_keys("a USGS file (choose its series with `variables`)", "columns")
    chosen = source.choose(list(dict.fromkeys(codes.values())), lambda label, name: f"_{name}_" in f"_{label}_")
    return {heading: chosen[code] for heading, code in codes.items() if code in chosen}


def for_buoys(source: Source) -> Source:
    """NOAA's buoys write MM for no reading, in UTC. Their archives write 99, 999 or 9999, which could be values."""
    options = source.options
    if not options.missing:
        source.note("if it is from NOAA's archive, list its column's marker under `missing`: 99, 999 or 9999.")
    changes = {"missing": [*options.missing, "MM"], "time_zone": "UTC"}
    return replace(source, options=options.model_copy(update=changes))


def read_noaa(text: str, source: Source) -> Found:
    """Sigma is the scatter of the samples behind a water level. It is the error unless the user gives one."""
    table = open_table(text, source, "Water Level", "Sigma")
    roles, options = find_roles(table, source), source.options
    source.refuse_keys("a NOAA file (choose its column with `columns`)", "variables")
    value = roles.get("value") or table.find("Water Level", "Verified", "Prediction")
    if value is None or not {"time", "date"} & set(roles):
        raise table.lacks("Date Time" if value else "Water Level", "observations.columns")
    if not options.time_zone and re.search(r"\((LST|LDT)", " ".join(c.heading for c in roles.values())):
        raise InputError(f"{source.path} is in local time; say which zone that is.", "observations.time_zone")
    found = assemble(table, roles, [Series(value)], source, report_unread=False)
    readings = found.readings
    if "value" not in roles and (preliminary := table.find("Preliminary")):
        levels = assemble(table, roles, [Series(preliminary)], source, report_unread=False).readings.value
        if (unverified := np.isnan(readings.value) & ~np.isnan(levels)).any():
            readings = replace(readings, value=np.where(unverified, levels, readings.value))
            source.note(f"{unverified.sum()} levels are not verified yet, so the preliminary ones were read.")
    if (sigma := table.find("Sigma")) and "error" not in roles and options.error is None and not source.bare:
        errors = Numbers([sigma, value], table.separator, options.decimal, options.missing).read(sigma)
        if (stated := errors > 0).any():
            readings = replace(readings, error=np.where(stated, errors, np.median(errors[stated])))
            source.note("each reading's error is its Sigma, or the median where that is 0 or empty. Or set `error`.")
    return replace(found, readings=readings)
