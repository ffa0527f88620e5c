"""Hidden state for copies of the members.

Some simulators keep state beyond a member's row: a live one in its process, a program in its restart files. What stands
for it lies in ``ensemble.attached`` under ``HIDDEN``, and none at all stands for the run's start. A filter or a
forecast copies rows alone, so a copy borrows the rest when it is first advanced. It is treated as the model's noise
is: row i gets that of the run's member ``noise_of[i]``, by default i, as it was at the copy's start.
"""

from collections.abc import Mapping, MutableMapping
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np

from pda.errors import RunError
from pda.numerics.arrays import Floats, Ints
from pda.parallel.ensemble import HIDDEN, Ensemble

_AT = "hidden at "  # followed by a time and a slash: the members' hidden state as it was then


def _mark_of(time: float) -> str:
    return f"{_AT}{float(time)!r}/"


def hidden_in(arrays: Mapping[str, Floats], prefix: str = "") -> dict[str, Floats]:
    """The arrays themselves, which are never changed in place."""
    return {name.removeprefix(prefix): rows for name, rows in arrays.items() if name.startswith(prefix + HIDDEN)}


def put_hidden(arrays: MutableMapping[str, Floats], hidden: Mapping[str, Floats]) -> None:
    for name in hidden_in(arrays):
        del arrays[name]
    arrays.update(hidden)


def hidden_of_each(ensemble: Ensemble) -> list[dict[str, Floats]]:
    """For each of this rank's members, its own row of each array."""
    arrays = hidden_in(ensemble.attached)
    return [{name: rows[i : i + 1] for name, rows in arrays.items()} for i in range(len(ensemble.local))]


def put_hidden_of_each(ensemble: Ensemble, each: list[dict[str, Floats]]) -> None:
    """Collective: the reverse. The rows may have changed their lengths, and are filled up with zeros to the longest."""

    def longest(left: dict[str, int], right: dict[str, int]) -> dict[str, int]:
        return {name: max(left.get(name, 0), right.get(name, 0)) for name in left | right}

    own = reduce(longest, ({name: row.size for name, row in one.items()} for one in each), dict[str, int]())
    arrays = {name: np.zeros((len(each), width)) for name, width in ensemble.comm.combine(own, longest).items()}
    for i, one in enumerate(each):
        for name, row in one.items():
            arrays[name][i, : row.size] = row[0]
    put_hidden(ensemble.attached, arrays)


class Lender:
    """``run`` has the run's own members, at ``time``. With ``rewinds``, its filter may go back to the last analysis."""

    def __init__(self, run: Ensemble, begin: float, time: float, rewinds: bool) -> None:
        self.run, self._begin, self._rewinds = run, begin, rewinds
        self._reached: WeakKeyDictionary[Ensemble, float] = WeakKeyDictionary({run: time})
        #: What was lent across ranks for the last two times. While it is kept, so is whatever a rank has made of it.
        self._lent: dict[float, list[dict[str, Floats]]] = {}

    def mark(self) -> None:
        """At a cycle's start: keep the hidden state as it is now, where a checkpoint finds it too."""
        if self._rewinds:
            prefix, arrays = _mark_of(self._reached[self.run]), self.run.attached
            arrays.update({prefix + name: rows for name, rows in hidden_in(arrays).items()})

    def keep_only(self, *times: float) -> None:
        """At a cycle's end: drop the other marks."""
        kept = tuple(map(_mark_of, times))
        for name in list(self.run.attached) if self._rewinds else ():
            if name.startswith(_AT) and not name.startswith(kept):
                del self.run.attached[name]

    def supply(self, ensemble: Ensemble, start: float, end: float, noise_of: Ints | None) -> None:
        """Collective, before an advance: give these members hidden state for its start, unless they have it."""
        reached = self._reached.get(ensemble)
        if reached is None and (own := hidden_in(ensemble.attached)):
            reached = start if any(rows is not self.run.attached.get(name) for name, rows in own.items()) else None
        if reached != start:
            put_hidden(ensemble.attached, self._for(ensemble, start, noise_of))
        self._reached[ensemble] = end

    def _for(self, ensemble: Ensemble, time: float, noise_of: Ints | None) -> dict[str, Floats]:
        run = self.run
        if time == self._begin:
            return {}
        hidden = hidden_in(run.attached, "" if time == self._reached[run] else _mark_of(time))
        if not hidden and hidden_in(run.attached):
            raise RunError(f"the filter went back to the time {time:g}, of which the simulator's hidden state is gone.")
        sources = (np.arange(ensemble.size) if noise_of is None else noise_of) % run.size
        if ensemble.comm.size == run.comm.size and np.array_equal(sources, np.arange(run.size)):
            return hidden
        needed, places = np.unique(sources, return_inverse=True)
        own = needed[(run.owned.start <= needed) & (needed < run.owned.stop)] - run.owned.start
        parts = run.comm.allgather({name: rows[own] for name, rows in hidden.items()})
        lent = {name: np.concatenate([part[name] for part in parts])[places[ensemble.owned]] for name in hidden}
        if run.comm.size > 1:
            self._lent = dict(list(self._lent.items())[-1:]) if time not in self._lent else self._lent
            self._lent[time] = [*self._lent.get(time, ())[:1], lent]
        return dict(lent)
