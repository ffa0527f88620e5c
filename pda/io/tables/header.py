"""Finding a table's separator and its header row, below whatever titles and comments it starts with."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

from pda.errors import InputError

MAX_TITLE_ROWS = 200
MAX_UNIT_ROWS = 3
# A spreadsheet's #DIV/0! is a cell, and #YY starts the header of NOAA's buoys.
COMMENT = r"[ \t]*(?:#(?!N/A|[A-Z/0]+[!?]|YY\s+MM\s)|%|//)"
_SEPARATORS = "\t;,| "
_DATUM = re.compile(r"[-+−]?[.,]?\d[\d.,]*(?:[eEdD][-+]?\d+)?|\d+[-/.: ]\w+[-/.: ]\d.*|.*\d:\d\d.*")

#: The usual headings of x and y in degrees.
ANGLES = {"x": ("longitude", "lon", "long", "lng"), "y": ("latitude", "lat")}

Row = tuple[int, list[str]]  # the line number, from 1, and the cells


@dataclass(frozen=True)
class Header:
    """``below`` holds the rows between the headings and the data: units, or a second level of headings.

    A table with no header row has one on the line above its data, whose headings were given or ``guessed``.
    """

    separator: str
    line: int
    headings: list[str]
    below: list[Row]
    guessed: bool = False

    @property
    def last_line(self) -> int:
        return self.below[-1][0] if self.below else self.line


class Expected:
    """The headings to look for: those of ``roles``, and ``stations``. A ``wide`` table may have any stations.

    ``header`` names the columns of a table that has no header row.
    """

    def __init__(
        self,
        roles: Collection[str],
        stations: Collection[str] = (),
        wide: bool = False,
        header: list[str] | None = None,
    ) -> None:
        self.stations, self.wide, self.header = set(stations), wide, header
        self._roles, self._stations = set(map(fold, roles)), set(map(fold, stations))

    def score(self, cells: list[str]) -> int:
        names = {fold(name) for cell in cells for name in (cell, split_unit(cell)[0])}
        return 2 * len(names & self._roles) + len(names & self._stations) if len(cells) > 1 else 0

    def count_gauges(self, cells: list[str]) -> int:
        names = {fold(split_unit(cell)[0]) for cell in cells} - self._roles - {""}
        return len(names & self._stations) if self._stations or not self.wide else len(names) - 1

    def heads_gauges(self, cells: list[str]) -> bool:
        return not cells[0] and (self.wide or any(fold(cell) in self._stations for cell in cells))


@lru_cache(maxsize=2**18)
def fold(name: str) -> str:
    """A name without the differences of case, spacing and composition that people do not mean."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


@lru_cache(maxsize=2**17)
def split_unit(heading: str) -> tuple[str, str]:
    """("depth", "m") of "depth (m)" or "depth [m]"."""
    match = re.fullmatch(r"(.*?) ?[(\[（［]([^()\[\]（）［］]*)[)\]）］]", heading.strip()[:200])
    return (match[1].strip(), match[2].strip()) if match else (heading.strip(), "")


def lines_of(text: str) -> Iterator[str]:
    """The lines with their ends, with no second copy of a large text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="\n")
        start = end


def find_header(text: str, path: str, separator: str | None, expected: Expected) -> Header:
    """The row above the data that holds most of the expected headings."""
    if stated := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        separator = separator or stated[1]
    lines, comment = _opening(text)
    if not lines:
        raise InputError(f"{path} is empty, or holds only comments. It needs a header row and rows of data.")
    if expected.header:
        return _headless(lines, path, separator, expected.header)
    found = []
    for mark in separator or _SEPARATORS:
        rows = [(number, _cells(line, mark)) for number, line in lines]
        rows = [row for row in rows if any(row[1])]
        if comment and rows and _count_data(rows[0][1]):
            rows.insert(0, (comment[0], _cells(comment[1], mark)))
        if (at := _best_row(rows, expected)) is not None:
            header = Header(mark, *rows[at], _unit_rows(rows[at + 1 :]))
            data = rows[at + 1 + len(header.below) :]
            found.append(((_fits(header, data), expected.score(header.headings)), header))
    merit, best = max(found, key=lambda each: each[0], default=((False, 0), None))
    if best and any(merit):
        return best
    try:
        return _headless(lines, path, separator, None)
    except InputError:
        if best is None:
            raise
        return best


def _headless(lines: list[tuple[int, str]], path: str, separator: str | None, given: list[str] | None) -> Header:
    """The columns are those ``given``; or a time and a value, if that is all that there is."""
    for mark in separator or _SEPARATORS:
        rows = [(number, _cells(line, mark)) for number, line in lines]
        rows = [
            (number, cells)
            for number, cells in rows
            if len(cells) > 1 and _count_data(cells) and not _counts_columns(cells)
        ]
        if all(len(cells) > 2 and not cells[-1] for _, cells in rows) and not (
            given and rows and len(given) == len(rows[0][1])
        ):
            rows = [(number, cells[:-1]) for number, cells in rows]  # each ends with a separator
        widths = [len(cells) for _, cells in rows]
        if given and len(given) in widths:
            return Header(mark, rows[widths.index(len(given))][0] - 1, given, [])
        if rows and not given:
            number, first = rows[0]
            dated = len(first) == 3 and ":" not in first[0] and re.fullmatch(r"\d\d?:\d\d.*", first[1])
            if (dated or len(first) == 2) and len(set(widths)) == 1 and _count_data(first[:1]):
                return Header(mark, number - 1, ["date", "time", "value"][-len(first) :], [], guessed=True)
            break
    number, line = lines[0]
    split = f"split by {separator!r}" if separator else "split by commas, semicolons, tabs or spaces"
    if given:
        raise InputError(f"`header` names {len(given)} columns, but no row of {path} has that many, {split}.")
    raise InputError(
        f"{path} has no header row {split}; line {number} is {line[:60]!r}. Name the columns within its first "
        f'{MAX_TITLE_ROWS} rows, or with a key such as header = ["time", "station", "value"]; or set `separator`.'
    )


def _opening(text: str) -> tuple[list[tuple[int, str]], tuple[int, str] | None]:
    """The first lines that hold something, and the comment just above them, which may be the header."""
    lines: list[tuple[int, str]] = []
    comment, size = None, 0
    for number, line in enumerate(islice(lines_of(text), 100_000), 1):
        if mark := re.match(COMMENT + "+", line):
            if not lines and re.search(r"\w", line):
                comment = (number, line[mark.end() :].strip("\n").lstrip(" "))
        elif line.strip():
            lines.append((number, line.strip("\n")))
            size += len(line)
        if len(lines) > MAX_TITLE_ROWS or (size > 200_000 and len(lines) > 8):
            break
    return lines, comment


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"(?<=\S) ([(\[])", r"\1", line.replace("\t", " ").strip())
    try:
        row = next(csv.reader([line[:10_000_000]], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [unicodedata.normalize("NFC", cell.strip()) for cell in row]


def _count_data(cells: list[str]) -> int:
    return sum(bool(_DATUM.fullmatch(cell[:60])) for cell in cells[:50])


def _best_row(rows: list[Row], expected: Expected) -> int | None:
    counts = [_count_data(cells) for _, cells in rows]
    body = next((i for i in range(1, len(rows)) if min(counts[i : i + 3]) > 1), len(rows))
    # The first row with many numbers may be the header still, if the gauges are numbered.
    distinct = {tuple(cells): i for i, (_, cells) in reversed(list(enumerate(rows[: body + 1])))}.values()
    scores = {i: expected.score(rows[i][1]) for i in distinct if not (counts[i] and _count_data(rows[i][1][:1]))}
    # A row of numbers is no header merely because it names a station, as every row of a long table does.
    likely = [i for i, score in scores.items() if score > (1 if counts[i] else 0)]
    if likely:
        at = max(likely, key=lambda i: (scores[i], not counts[i], i if not counts[i] else -i))
        above = rows[at - 1][1] if at else []
        two_levels = len(above) == len(rows[at][1]) and expected.heads_gauges(above)
        return at - 1 if two_levels else at
    if rows and _counts_columns(rows[0][1]):
        return 0
    data = next((i for i in range(len(rows)) if min(counts[i : i + 2]) and len(rows[i][1]) > 1), 0)
    at = data
    while at > max(data - 1 - MAX_UNIT_ROWS, 0) and _may_head(rows[at - 1][1], rows[data][1]):
        at -= 1
    return at if at < data else None


def _counts_columns(cells: list[str]) -> bool:
    """Whether this is the header that pandas gives columns with no names: ,0,1,2."""
    numbered = any(cells[1:] == list(map(str, range(first, first + len(cells) - 1))) for first in (0, 1))
    return len(cells) > 2 and not cells[0] and numbered


def _may_head(cells: list[str], data: list[str]) -> bool:
    filled = sum(map(bool, cells))
    if re.search(":($|[,;|])", cells[0]) and not any(cell.endswith(":") for cell in cells[1:]):
        return False  # a title, like "Source:"
    return len(cells) >= len(data) - 1 and (not cells[0] or filled > max(sum(map(bool, data)) // 2, 1))


def _unit_rows(rows: list[Row]) -> list[Row]:
    """The rows with no number or date in them, at the top of the data."""
    for count, (_, cells) in enumerate(rows[: MAX_UNIT_ROWS + 1]):
        if _count_data(cells):
            return rows[:count]
    return []


def _fits(header: Header, data: list[Row]) -> bool:
    """Whether the rows below are as wide as the header. Words of a title may be split by spaces too."""
    width = len(header.headings)
    widths = [len(cells) for _, cells in data[:5] if _count_data(cells)]
    return width in widths if header.separator == " " else any(count > 1 for count in widths)
