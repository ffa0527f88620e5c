"""The times of a series' rows: which rows a time uses, and which times the rows cover."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pda.errors import InputError
from pda.io.clock import Clock
from pda.numerics.arrays import Bools, Floats, Ints

_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False)
class Timeline:
    """``listed`` are the rising model times of all the file's rows, and ``filled`` is False where one has no value.

    ``ends`` are those of their intervals, or NaN. Rows are counted among the filled ones.
    A time within round-off of a row's is that row's.
    """

    name: str
    path: str
    clock: Clock
    listed: Floats
    filled: Bools
    hold: bool
    max_gap: float | None
    ends: Floats

    @cached_property
    def times(self) -> Floats:
        return self.listed[self.filled]

    @cached_property
    def end(self) -> float:
        """A last value holds until the next row or its interval's end, or else as long as the one before it did."""
        last = int(np.flatnonzero(self.filled)[-1])
        if self.hold and last + 1 == len(self.listed) and not np.isnan(self.ends[last]):
            return float(self.ends[last])
        if not self.hold or len(self.listed) == 1:
            return float(self.listed[last])
        return float(self.listed[last + 1] if last + 1 < len(self.listed) else 2 * self.listed[-1] - self.listed[-2])

    @cached_property
    def _blur(self) -> float:
        return 1e-9 * float(np.diff(self.listed[:2]).sum())

    @cached_property
    def _plain(self) -> memoryview:
        return self.times.data

    def slack(self, time: float) -> float:
        return self._blur + _ROUND_OFF * abs(time)

    def row_at(self, time: float) -> tuple[int, float]:
        """The last row at or before ``time``, and the share that the next row has in the value."""
        times, slack = self._plain, self._blur + _ROUND_OFF * abs(time)
        row = bisect_right(times, time + slack) - 1
        past = time - times[row]
        if row < 0 or (row == len(times) - 1 and not (past <= slack or time + slack < self.end)):
            raise self._outside(time)
        return row, 0.0 if self.hold or past <= slack else past / (times[row + 1] - times[row])

    def rows_at(self, times: Floats) -> tuple[Ints, Floats]:
        """``row_at`` for many times."""
        for time in (times.min(), times.max()) if len(times) else ():
            self.row_at(float(time))
        slack = self._blur + _ROUND_OFF * np.abs(times)
        rows = np.searchsorted(self.times, times + slack, "right") - 1
        past, lengths = times - self.times[rows], self.times.take(rows + 1, mode="clip") - self.times[rows]
        return rows, np.divide(past, lengths, out=np.zeros(len(times)), where=(past > slack) & (not self.hold))

    def held_through(self, start: float, end: float) -> int | None:
        """The row, other than the last, whose value holds for all of this time; None if there is none."""
        times = self._plain
        row = bisect_right(times, start + self.slack(start)) - 1
        inside = self.hold and 0 <= row < len(times) - 1 and end - self.slack(end) <= times[row + 1]
        return row if inside and end - start > 4 * self.slack(end) else None

    def between(self, start: float, end: float) -> Floats:
        """The rows' times that lie strictly inside."""
        first = bisect_right(self._plain, start + self.slack(start))
        return self.times[first : np.searchsorted(self.times, end - self.slack(end))].copy()

    def used(self, start: float, end: float) -> slice:
        """The rows that give the values from ``start`` to ``end``, less one that only begins to hold at ``end``."""
        first = max(bisect_right(self._plain, start + self.slack(start)) - 1, 0)
        return slice(first, int(np.searchsorted(self.times, end - self.slack(end))) + (not self.hold))

    def runs_out_at(self, time: float) -> bool:
        """Whether the last value holds up to this time, which is itself the next row's."""
        return self.end > self.times[-1] and abs(time - self.end) <= self.slack(time)

    def check_inside(self, start: float, end: float) -> None:
        for time in (start, end):
            if not self.times[0] - self.slack(time) <= time <= self.end + self.slack(time):
                raise self._outside(time)

    def check_gaps(self, start: float, end: float) -> None:
        """Without `max_gap`, a gap is a row with no value, or rows left out of a file whose steps are mostly even."""
        before, after, filled = self.times[:-1], self.times[1:], np.flatnonzero(self.filled)
        longest = 1.5 * self._even_step() if self.max_gap is None else self.max_gap * (1 + 1e-9)
        blank = (np.diff(filled) > 1) & (self.max_gap is None)
        bridged = ~np.isnan(self.ends[filled[:-1]]) & (self.max_gap is None)  # by intervals that meet, however long
        wrong, begins = blank | ((after - before > longest) & ~bridged), before
        if self.hold:  # a value holds rightly until the first row that is missing
            begins = np.minimum(self.listed[filled[:-1] + 1], before + (self.max_gap or 1.1 * self._even_step()))
        wrong &= (after > start + self.slack(start)) & (begins < end - self.slack(end))
        if not wrong.any():
            return
        row, bridge = int(np.argmax(wrong)), "hold the last value" if self.hold else "draw a line"
        if self.max_gap is not None:
            why = f"which is more than max_gap = {self.max_gap:g}"
        else:
            why = "where it has no values" if blank[row] else f"though its rows are mostly {self._even_step():g} apart"
        needed = np.ceil((after - before)[wrong].max() * 1e3) / 1e3
        raise self._error(
            f"has a gap from {self._words(before[row])} to {self._words(after[row])}, {why}. "
            f"Fill it in, or set max_gap = {needed:.10g} to {bridge} across it."
        )

    def _even_step(self) -> float:
        """The step between most rows, give or take a tenth, as months have; infinite if there is none."""
        steps = np.diff(self.listed)
        usual = float(np.median(steps)) if len(steps) else np.inf
        return usual if np.count_nonzero(np.abs(steps / usual - 1) < 0.1) >= max(0.8 * len(steps), 6) else np.inf

    def _words(self, time: float) -> str:
        return self.clock.in_words(time) if abs(time) < np.inf else str(time)

    def _outside(self, time: float) -> InputError:
        first, asked = self.times[0], self._words(time)
        if time < first:
            return self._error(
                f"begins at {self._words(first)}, but is needed from {asked}. Add rows, or set time.start later."
            )
        ends = f"ends at {self._words(self.times[-1])}"
        if self.end > self.times[-1]:
            ends += f", whose value holds until just before {self._words(self.end)}"
        return self._error(f"{ends}, but is needed at {asked}. Add rows up to then, or set time.end earlier.")

    def _error(self, what: str) -> InputError:
        return InputError(f"{self.path} {what}", f"forcing.{self.name}.file")
