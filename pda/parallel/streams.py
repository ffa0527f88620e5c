"""Random numbers keyed by (seed, purpose, cycle, member or block), never by rank.

Philox is counter-based: the key is a hash of the seed and purpose, and the cycle and member are the high words
of the counter. There is no state to share between ranks or to keep in a checkpoint.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from pda.numerics.arrays import Floats, Ints

_GROUP_VALUES = 4096  # numbers that one generator draws for a group of members


@lru_cache(maxsize=1024)
def _key(seed: int, purpose: str) -> Ints:
    return np.frombuffer(blake2b(f"{seed}:{purpose}".encode(), digest_size=16).digest(), dtype="<u8")


@lru_cache(maxsize=1024)
def _key_words(seed: int, purpose: str) -> list[int]:
    """A generator's state is read faster from a list."""
    return _key(seed, purpose).tolist()


class _Seed(ISpawnableSeedSequence):
    """Hands Philox its key. Given as ``key=``, NumPy would also ask the system for entropy, which is slow."""

    def __init__(self, key: Ints, counter: Ints) -> None:
        self._key, self._counter, self.spawned = key, counter, 0

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> Ints:
        return self._key

    def spawn(self, n_children: int) -> list[Any]:
        """For ``rng.spawn``, which scipy.stats.qmc calls too."""
        words = np.concatenate([self._key, self._counter]).view("<u4")
        self.spawned += n_children
        return np.random.SeedSequence(words, n_children_spawned=self.spawned - n_children).spawn(n_children)


class _Spare(threading.local):
    def __init__(self) -> None:
        self.generator = np.random.Generator(np.random.Philox(0))
        self.state: Any = {**self.generator.bit_generator.state, "buffer": (0, 0, 0, 0)}


_SPARE = _Spare()


@dataclass(frozen=True)
class Streams:
    """The random streams of one cycle. The same purpose and index always give the same numbers."""

    seed: int
    cycle: int = 0
    prefix: str = ""

    def generator(self, purpose: str, index: int = 0, draw: int = 0) -> np.random.Generator:
        """``index`` numbers a member or a block; leave it out for numbers that every rank draws alike."""
        counter = np.array([0, draw, index, self.cycle], dtype=np.uint64)
        seed: Any = _Seed(_key(self.seed, self.prefix + purpose), counter)
        return np.random.Generator(np.random.Philox(seed, counter=counter))

    def repeated(self, purpose: str) -> Callable[[], np.random.Generator]:
        """What gives the ``generator`` at its start again and again, in a fraction of the time that making it takes."""
        bits: Any = (rng := self.generator(purpose)).bit_generator
        start, seed = bits.state, bits.seed_seq
        start = {**start, "state": {name: words.tolist() for name, words in start["state"].items()}, "buffer": [0] * 4}

        def rewound() -> np.random.Generator:
            bits.state, seed.spawned = start, 0
            return rng

        return rewound

    def normals(self, purpose: str, count: int, index: int = 0) -> Floats:
        """The ``generator``'s first standard normal numbers. For a few, making one would take most of the time."""
        rng, state = _SPARE.generator, _SPARE.state
        words = state["state"]
        words["counter"], words["key"] = (0, 0, index, self.cycle), _key_words(self.seed, self.prefix + purpose)
        rng.bit_generator.state = state
        return rng.standard_normal(count)

    def at(self, cycle: int) -> "Streams":
        return self if cycle == self.cycle else Streams(self.seed, cycle, self.prefix)

    def members(self, purpose: str, members: slice | Ints) -> "MemberStreams":
        numbers = np.arange(members.start, members.stop) if isinstance(members, slice) else members
        return MemberStreams(self, purpose, numbers)

    def under(self, name: str) -> "Streams":
        """Streams that share no numbers with these, for a stage that is repeated within a cycle."""
        return replace(self, prefix=f"{self.prefix}{name}/")


class MemberStreams:
    """A generator for each of some members: ``rngs[i]`` is that of the i-th of them."""

    def __init__(self, streams: Streams, purpose: str, members: Ints) -> None:
        self._streams, self._purpose, self._members = streams, purpose, members
        self._made: dict[int, np.random.Generator] = {}
        self._draws = 0

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, row: int) -> np.random.Generator:
        if row not in self._made:
            self._made[row] = self._streams.generator(self._purpose, int(self._members[row]))
        return self._made[row]

    def __iter__(self) -> Iterator[np.random.Generator]:
        return (self[row] for row in range(len(self)))

    def standard_normal(self, count: int) -> Floats:
        """(members, count) fresh numbers, far faster than a generator for each of many small members.

        A member's numbers depend on the calls made so far, and not on which other members are here.
        """
        self._draws += 1
        group_size = max(_GROUP_VALUES // max(count, 1), 1)
        groups, places = np.divmod(self._members, group_size)
        numbers = np.empty((len(self), count))
        cuts = [0, *(np.flatnonzero(np.diff(groups)) + 1), len(self)] if len(self) else []
        for first, last in zip(cuts, cuts[1:], strict=False):
            rng = self._streams.generator(self._purpose, int(groups[first]), self._draws)
            rows = places[first:last]
            numbers[first:last] = rng.standard_normal((rows.max() + 1, count))[rows]
        return numbers
