"""DART observation sequences in their ASCII form: obs_seq.out and obs_seq.final."""

import re
from datetime import datetime
from math import degrees, isfinite, nan, sqrt
from typing import Any

import numpy as np

from pda.errors import InputError
from pda.io.clock import microseconds
from pda.io.projections import DEGREES
from pda.io.quantity import Place
from pda.io.tables.table import Codes
from pda.numerics.arrays import Floats
from pda.observations.readers.source import Found, Source
from pda.observations.readings import Readings, Vertical

_ORIGIN = microseconds(datetime(1601, 1, 1))
_MISSING = -888888.0
_ON_A_SPHERE = re.compile(r"^ *loc(3d|2s) *$", re.MULTILINE)  # in radians; loc3D and loc3Dxyz are Cartesian
_START = re.compile(r"^ *OBS +\d+ *$", re.MULTILINE)
_WORST_FLAG = 3  # DART's default input_qc_threshold
Record = tuple[float, ...]  # time, value, error, x, y, z, the kind of z, flag, kind, line
_LEVEL, _PRESSURE, _HEIGHT, _SCALE_HEIGHT = 1, 2, 3, 4  # DART's kinds of z; -1 is the surface, and -2 none


def is_dart(text: str) -> bool:
    return text[:100].split()[:1] == ["obs_sequence"]


def read_dart(text: str, source: Source) -> Found:
    """The copy named "observation", with the root of its error variance, at degrees east and north.

    A negative kind -k observes the state's k-th value. Quality flags are only counted.
    """
    source.refuse_keys("a DART file", "separator", "decimal", "date_order", "date_format")
    source.refuse_keys("a DART file", "time_zone", "time_unit")
    if source.options.columns.model_dump(exclude_none=True) != {"z": ""}:
        source.refuse_keys("a DART file", "columns")
    head, *blocks = _START.split(text)
    kinds, copy, flag, count = _header(head, source.path)
    if count != len(blocks):
        raise InputError(f"{source.path} promises {count} observations but holds {len(blocks)}. Was it cut short?")
    records, line = [], head.count("\n") + 1
    for block in blocks:
        records.append(_record(block, copy, flag, line, source.path))
        line += block.count("\n")
    if not records:
        return Found(Readings.of(0), True)
    time, value, error, x, y, z, z_kind, flags, kind, lines = np.array(records).T
    markers = [_MISSING, *(marker for marker in source.options.missing if not isinstance(marker, str))]
    value[np.isin(value, markers)] = nan
    present = {int(k): kinds.get(int(k), f"kind_{k:.0f}") for k in np.unique(kind[kind >= 0])}
    chosen, names = source.choose(list(present.values())) if present else {}, Codes()
    variable, keep = np.full(len(kind), -1), kind < 0
    for number, label in present.items():
        keep |= (kind == number) & (label in chosen)
        if name := chosen.get(label):
            variable[kind == number] = names[name]
    x[kind < 0] = y[kind < 0] = nan
    places: dict[str, Any] = {"x": x, "y": y, "index": np.where(kind < 0, -kind - 1, -1), "variable": variable}
    if source.heights and source.options.columns.z is None:
        places |= _vertical(np.where(keep & (kind >= 0), z, nan), z_kind, lines, source)
    readings = Readings.of(len(time), time=time, value=value, error=error, line=lines, variables=tuple(names), **places)
    if _ON_A_SPHERE.search(blocks[0]):
        readings = readings.at(Place(DEGREES, "degree"))
        source.note(
            "positions are longitude (0 to 360) and latitude" + ("." if "z" in places else "; heights were not read.")
        )
    if poor := np.count_nonzero(keep & (flags > _WORST_FLAG) & ~np.isnan(value)):
        source.note(
            f"{poor} observation(s) have an incoming QC above {_WORST_FLAG}, which DART rejects by default, and were "
            "used. To leave them out, remove them with DART's obs_sequence_tool."
        )
    return Found(readings[keep], True)


def _vertical(z: Floats, kind: Floats, lines: Floats, source: Source) -> dict[str, Any]:
    """Heights in metres and pressures in pascals. DART's oceans give depths as heights: `positive` says so."""
    z = np.where((kind < 0) | (z == _MISSING), nan, z)
    if (other := np.isin(kind, (_LEVEL, _SCALE_HEIGHT)) & ~np.isnan(z)).any():
        raise InputError(
            f"{source.path}, line {lines[np.argmax(other)]:.0f}: this observation lies at a model level or a scale "
            "height, which only DART's model can place. Give a height or a pressure, or leave its type out.",
            "observations.variables",
        )
    if np.isnan(z).all():
        return {}
    if (kind == _HEIGHT).any() and source.options.positive is None:
        source.note('its heights were read as metres upwards. If they are depths, as at sea, set positive = "down".')
    vertical = np.select([kind == _PRESSURE, kind == _HEIGHT], [Vertical.PRESSURE, Vertical.HEIGHT], Vertical.AS_GRID)
    return {"z": z, "vertical": vertical, "z_unit": np.where(kind > 0, 1.0, nan)}


def _header(head: str, path: str) -> tuple[dict[int, str], int, int | None, int]:
    """The kinds' names by number, a record's rows of the observed value and of the incoming QC, and the count."""
    sizes = re.search(r"num_copies: *(\d+) *num_qc: *(\d+)\s+num_obs: *(\d+).*\n", head)
    if not is_dart(head) or not sizes:
        raise InputError(f"{path} is no DART observation sequence: it lacks obs_sequence, num_copies or num_obs.")
    kinds = re.findall(r"^ *(\d+) +(\w+) *$", head[: sizes.start()], re.MULTILINE)
    labels = [line for line in head[sizes.end() :].lower().split("\n") if line.strip()]
    copies, flags = labels[: int(sizes[1])], labels[int(sizes[1]) :][: int(sizes[2])]
    flag = next((i for i, name in enumerate(flags, len(copies)) if "dart quality control" not in name), None)
    copy = next((i for i, name in enumerate(copies) if "observation" in name), None)
    if copy is None:
        raise InputError(f"{path} has no copy named 'observation', so it holds no values. Use an obs_seq.out.")
    return {int(number): name for number, name in kinds}, copy, flag, int(sizes[3])


def _record(block: str, copy: int, flag: int | None, line: int, path: str) -> Record:
    """Some kinds put lines of their own after the kind, so time and variance are taken from the end."""
    rows = [row.split() for row in block.lower().replace("d+", "e+").replace("d-", "e-").split("\n") if row.strip()]
    try:
        at, kind = rows.index(["obdef"]), rows.index(["kind"])
        place = [float(word) for row in rows[at + 2 : kind] for word in row]
        z, z_kind = (*place[2:4], 0.0)[:2] if len(place) > 2 else (nan, 0.0)
        if _ON_A_SPHERE.search(block):
            place = [degrees(angle) for angle in place[:2]]
        seconds, days = (int(word) for word in rows[-2])
        (variance,) = (float(word) for word in rows[-1])
        value, number = float(rows[copy][0]), int(rows[kind + 1][0])
        quality = 0.0 if flag is None else float(rows[flag][0])
        x, y = place[0], place[1] if len(place) > 1 else nan
    except (ValueError, IndexError):
        reason = "lacks its value, obdef, location, kind, time or error variance. Was the file cut short?"
        raise InputError(f"{path}, line {line}: this observation {reason}") from None
    if not (isfinite(variance) and variance > 0) and variance != _MISSING:
        raise InputError(f"{path}, line {line}: the error variance is {variance:g}; it must be above 0.")
    if not 0 <= days < 3_000_000 or not 0 <= seconds <= 86_400:
        raise InputError(f"{path}, line {line}: {seconds} seconds and {days} days is not a time. Mend it.")
    time = _ORIGIN + (days * 86_400 + seconds) * 1_000_000
    return time, value, sqrt(variance) if variance > 0 else nan, x, y, z, z_kind, quality, number, line
