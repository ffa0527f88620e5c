"""Knowing a reading again in a later cycle, by names and places and never by its number in a file.

A site is one kind of reading at one station and height. Readings with no station belong to the site of their cell
of the domain, so the sites stay few while the places change.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np

from pda.filters.auto import constants
from pda.filters.auto.frame import FLAT, HEIGHT, SHARES, Frame
from pda.numerics.arrays import Bools, Floats, Ints
from pda.observations.batch import Batch
from pda.state.distance import Distance, Straight

Memory = dict[str, Floats]

MOST_SITES = 2**16  # later ones are not remembered
UNNAMED = "reading"  # the kind of readings that name no variable
_KEYS, _PLACES = "auto/sites/keys", "auto/sites/places"
_NAME, _STATIONS, _WITNESSES = "auto/station/", "auto/sites/stations", "auto/sites/witnesses"
_MOST_NAMED = 500  # sites whose names are kept for the report, beside any that are suspected
SPACING = "auto/sites/spacing"  # the usual horizontal distance from a site to the next, in the frame; 0 if none
_NO_KEYS = np.empty((2, 0))
_CELLS = {0: (1, 1, 1), 1: (512, 1, 32), 2: (48, 48, 32)}
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Sites:
    """For each reading of a batch: its ``points`` in the frame, its kind as a position in ``kind_names``, its site's
    key, whether it is ``named`` by a station, and the index that it reads.
    """

    points: Floats
    kinds: Ints
    kind_names: tuple[str, ...]
    keys: Floats
    named: Bools
    indices: Ints
    any_placed: bool
    distance: Distance

    @classmethod
    def of(cls, batch: Batch, frame: Frame | None) -> "Sites":
        """Without a frame, only the keys of named readings are right."""
        readings, count = batch.readings, len(batch)
        stations = np.full(count, -1) if readings is None else readings.station
        names = () if readings is None else readings.stations
        codes = np.full(count, -1) if batch.kinds is None else batch.kinds
        signature = (hash(stations.tobytes()), hash(codes.tobytes()), names, batch.kind_names)
        known = batch.cache.get(cls)
        if known and known[0] is batch.positions and known[1] == signature and frame in (None, known[2]):
            return known[3]
        points = np.full((count, 7), np.nan) if frame is None else frame.of_readings(batch)
        present, kinds = np.unique(codes, return_inverse=True)
        kind_names = tuple(batch.kind_names[code] if code >= 0 else UNNAMED for code in present)
        distance = frame.distance if frame else Straight(())
        where = np.floor(points[:, SHARES] * _CELLS[distance.axes] + 1e-6)
        if (unplaced := np.isnan(points[:, 0])).any():
            given = (np.arange(count),) * 3 if readings is None else (readings.index, readings.x, readings.y)
            where[unplaced] = np.stack(given, axis=1)[unplaced]
        named = stations >= 0
        where[named] = 0 if batch.heights is None else batch.heights[named, None]
        where = np.ascontiguousarray(np.nan_to_num(where, nan=-1) + 0.0).view(np.uint64)
        keys = _hashed(_name_codes(kind_names)[kinds], _name_codes(names)[stations], *where.T)
        indices = np.arange(count) if readings is None else readings.index
        sites = cls(points, kinds, kind_names, keys, named, indices, not unplaced.all(), distance)
        batch.cache[cls] = (batch.positions, signature, frame, sites)
        return sites

    @cached_property
    def partners(self) -> Ints:
        """For each reading, the nearest of its kind at another site, or -1. With no place, that goes by the index."""
        found = np.full(len(self.keys), -1)
        for kind in range(len(self.kind_names)):
            own = np.flatnonzero(self.kinds == kind)
            if len(own := own[np.unique(self.keys[own], return_index=True)[1]]) > 1:
                further = _further(self.points[own, FLAT], np.nan_to_num(self.points[own, HEIGHT]), self.indices[own])
                near = np.append(own, -1)[self.distance.nearest(self.points[own][:, FLAT], 2, further)]
                found[own] = np.where(near[:, 0] == own, near[:, 1], near[:, 0])
        return found

    def rows(self, memory: Mapping[str, Floats]) -> Ints:
        """Each reading's row in the tables of sites; -1 if it has none."""
        return _look_up(memory.get(_KEYS, _NO_KEYS), self.keys)

    def enrol(self, batch: Batch, memory: Memory) -> Ints:
        """``rows``, after new sites have been given theirs."""
        rows, known = self.rows(memory), memory.get(_KEYS, _NO_KEYS)
        if rows.min() < 0 and (count := known.shape[1]) < MOST_SITES:
            keys, firsts = (each[: MOST_SITES - count] for each in np.unique(self.keys[rows < 0], return_index=True))
            known = np.hstack([known, [keys, count + np.arange(len(keys))]])
            memory[_KEYS] = known.take(np.argsort(known[0]), axis=1)
            memory[_PLACES] = np.vstack([memory.get(_PLACES, np.empty((0, 4))), self.points[rows < 0][firsts, FLAT]])
            memory[SPACING], rows = np.array([_spacing(memory[_PLACES], self.distance)]), self.rows(memory)
        stations = table(memory, _STATIONS, 4)
        if len(new := np.flatnonzero(self.named & (rows >= 0) & (stations[rows, 0] == 0))):
            readings = batch.readings
            assert readings is not None
            words = _name_codes(self.kind_names)[self.kinds[new]], _name_codes(readings.stations)[readings.station[new]]
            heights = np.nan_to_num(self.points[new, HEIGHT])
            stations[rows[new]] = np.column_stack([*map(_hashed, words), self.indices[new], heights])
            memory.pop(_WITNESSES, None)
            self.name(batch, rows, new[rows[new] < _MOST_NAMED], memory)
        if _WITNESSES not in memory:
            memory[_WITNESSES] = _find_witnesses(stations, memory[_PLACES], self.distance)
        return rows

    def name(self, batch: Batch, rows: Ints, chosen: Ints, memory: Memory) -> None:
        """Keep the names of these readings' stations, for ``station_names``."""
        if (readings := batch.readings) is None:
            return
        for k in chosen.tolist():
            key = f"{_NAME}{self.kind_names[self.kinds[k]]}\t{readings.stations[readings.station[k]]}"
            memory[key] = np.union1d(memory.get(key, np.empty(0)), rows[k : k + 1])


def station_names(memory: Mapping[str, Floats]) -> dict[tuple[str, ...], Ints]:
    """The rows of each kind and station whose name is kept."""
    keys = sorted(key for key in memory if key.startswith(_NAME))
    return {tuple(key.removeprefix(_NAME).split("\t", 1)): memory[key].astype(int) for key in keys}


def witnesses(memory: Memory) -> Ints:
    """For each site, the rows of the nearest of its kind at other stations, or -1. A like height comes first.

    Stations with no place are as near as the indices that they read.
    """
    return table(memory, _WITNESSES, memory[_WITNESSES].shape[1]).astype(np.int64) - 1


def _find_witnesses(stations: Floats, places: Floats, distance: Distance) -> Floats:
    count = constants.WITNESSES
    found = np.zeros((len(stations), count))
    for kind in np.unique(stations[stations[:, 0] > 0, 0]):
        if len(own := np.flatnonzero(stations[:, 0] == kind)) > 1:
            further = _further(places[own], stations[own, 3], stations[own, 2])
            near = np.append(own, -1)[distance.nearest(places[own], min(3 * count, len(own)), further)]
            near[stations[near, 1] == stations[own, 1, None]] = -1
            near = np.take_along_axis(near, np.argsort(near < 0, axis=1, kind="stable"), axis=1)[:, :count]
            found[own, : near.shape[1]] = near + 1
    return found


def _further(places: Floats, heights: Floats, indices: Floats) -> Floats:
    return np.column_stack([10 * heights, np.isnan(places[:, 0]) * indices])


def lone_sites(memory: Mapping[str, Floats]) -> set[int]:
    """The rows that have too few witnesses to be outvoted."""
    return set(np.flatnonzero(np.count_nonzero(memory.get(_WITNESSES, _NO_KEYS.T), axis=1) < 2).tolist())


def follow(count: Any) -> Any:
    """The weight of the latest term in a running mean that soon forgets its start, and in the end MEMORY terms."""
    return 1 / np.minimum((count + 2) / 3, constants.MEMORY)


def table(memory: Memory, name: str, width: int) -> Floats:
    """A table with a row for each site, and a spare last row for readings that have none. New rows are zero."""
    count, held = len(memory[_PLACES]) + 1, memory.get(name)
    if held is None or held.shape[1] != width:
        held = np.zeros((1, width))
    if len(held) < count:
        held = np.vstack([held[:-1], np.zeros((count - len(held) + 1, width))])
    held[-1] = 0
    memory[name] = held
    return held


def _look_up(known: Floats, keys: Floats) -> Ints:
    if not known.size:
        return np.full(len(keys), -1)
    found, rows = known.take(known[0].searchsorted(keys), axis=1, mode="clip")
    return np.where(found == keys, rows, -1).astype(np.int64)


def _spacing(places: Floats, distance: Distance) -> float:
    places = places[~np.isnan(places[:, 0])]
    gaps = distance.squares_from(places[:: len(places) // 16 + 1])(places)
    least = np.where(gaps > 1e-18, gaps, np.inf).min(axis=1, initial=np.inf)
    nearest = least[least < np.inf].tolist()
    return float(np.sqrt(np.median(nearest))) if nearest else 0.0


@lru_cache(maxsize=16)
def _name_codes(names: tuple[str, ...]) -> Any:
    """A number for each name, and last one for no name."""
    digests = (blake2b(name.encode(errors="replace"), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests) + bytes(8), dtype="<u8")


def _hashed(*columns: Any) -> Floats:
    """One whole number for each row, small enough for a float to hold."""
    mixed = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        mixed = (mixed ^ column ^ (column >> np.uint64(32))) * _MIXER
        mixed ^= mixed >> np.uint64(29)
    return (mixed >> np.uint64(12)).astype(float)
