"""Splits a text file into a table for each separator that it may have: titles, a header and records."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, takewhile
from pathlib import Path

from polytomo.errors import InputError
from polytomo.importers.text import number, read_text
from polytomo.importers.units import ANY_UNIT

SPACES, COMMA, COMMA_AND_SPACE = " ", ",", ", "
# The first of these marks that most lines hold, and the separators to try then. A comma may be a decimal mark.
_SEPARATORS = {";": (";",), "\t": ("\t",), "|": ("|",), ", ": (COMMA_AND_SPACE, COMMA), ",": (COMMA, SPACES)}
_STARTS_WITH_NUMBER = re.compile(r"""[\["'\s,;|]*[+-]?[.,]?\d""")
_UNIT_AFTER_NUMBER = re.compile(rf"(?<=\d) ?({ANY_UNIT})(?!\w)", re.IGNORECASE)
_WITH_UNIT = re.compile(rf"(.*?)({ANY_UNIT})?", re.IGNORECASE | re.DOTALL)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #VALUE!
_NUMBERING = re.compile(r"^(\s*\d+):(?!\d\d:)")  # as in "12: 5.5", but not a time of day


def split_unit(cell: str) -> tuple[str, str]:
    """A cell without the unit that follows its number, and that unit."""
    match = None if cell[-1:].isdigit() else _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and match[2] else (cell, "")


@dataclass(frozen=True)
class Row:
    line: int
    text: str
    cells: tuple[str, ...]
    comment: bool

    @cached_property
    def numeric(self) -> tuple[bool, ...]:
        """Which cells hold numbers."""
        return tuple(number(split_unit(cell)[0]) is not None for cell in self.cells)

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def width(self) -> int:
        """The count of cells up to the last that is not empty."""
        return max(at for at, cell in enumerate(self.cells, 1) if cell)

    @property
    def starts_with_number(self) -> bool:
        return not self.comment and bool(_STARTS_WITH_NUMBER.match(self.text))


@dataclass(frozen=True)
class Table:
    """One way to split a file. `header` has the rows of column names and units, with the nearest to the data first."""

    separator: str
    rows: list[Row]
    titles: list[Row]
    header: list[Row]
    records: list[Row]
    numeric: tuple[bool, ...]  # which cells of a usual record hold numbers

    def heading(self, column: int) -> str:
        return " ".join(row.cells[column] for row in reversed(self.header) if column < len(row.cells)).strip()

    def column(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.records]


def read_tables(path: Path, is_title: Callable[[Row], bool]) -> list[Table]:
    """A table for each separator that gives numbers. A row for which `is_title` holds is never a header."""
    text = unicodedata.normalize("NFKC", read_text(path).replace("º", "°"))
    lines = list(_lines(text))
    if not lines:
        raise InputError(f"{path.name} is empty.")
    try:
        tables = [_table(_rows(lines, separator), separator, is_title) for separator in _separators(lines)]
    except csv.Error as error:
        raise InputError(f"{path.name} is no table of text: {error}.") from None
    return [table for table in tables if table]


def _lines(text: str) -> Iterator[tuple[int, str, bool]]:
    """Each line that is not blank: its number, its text and whether it is a comment, which may hold a header."""
    for at, line in enumerate(text.split("\n"), 1):
        comment = bool(_COMMENT.match(line.lstrip()))
        if comment:
            line = line.lstrip(" #")
        elif _STARTS_WITH_NUMBER.match(line):
            line = _NUMBERING.sub(r"\1 ", _COMMENT.split(line)[0]).strip(" []")
        if line.strip(" \t,;|[]\"'"):
            yield at, _UNIT_AFTER_NUMBER.sub(r"\1", line), comment


def _separators(lines: list[tuple[int, str, bool]]) -> tuple[str, ...]:
    data = [line.strip() for _, line, comment in lines if not comment and re.search(r"\d", line)]
    data = [line for line in data if _STARTS_WITH_NUMBER.match(line)] or data
    usual = [mark for mark in _SEPARATORS if 2 * sum(mark in line for line in data) > len(data)]
    return _SEPARATORS[usual[0]] if usual else (SPACES,)


def _rows(lines: list[tuple[int, str, bool]], separator: str) -> list[Row]:
    """Split the lines. Comments with numbers in them are left out, and so is a header that is repeated."""
    rows, wordy = [], set()
    for at, line, comment in lines:
        cells = tuple(cell.strip(" \t\"'") for cell in _split(line, separator))
        row = Row(at, line, cells, comment)
        if any(cells) and cells not in wordy and not (comment and any(row.numeric)):
            rows.append(row)
        if not any(row.numeric) and not row.starts_with_number:
            wordy.add(cells)
    return rows


def _split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        line = re.sub(r"\s+(?=[(\[])", "", line.expandtabs().strip())  # A unit in brackets belongs to its heading.
    elif separator == COMMA_AND_SPACE:
        line, separator = line.replace(COMMA_AND_SPACE, "\t"), "\t"
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _table(rows: list[Row], separator: str, is_title: Callable[[Row], bool]) -> Table | None:
    """Find the records: the longest run of rows with numbers that no header interrupts."""
    shapes = Counter(row.numeric for row in rows if any(row.numeric))
    if not shapes:
        return None
    numeric = max(shapes, key=lambda shape: shapes[shape] * sum(shape))
    width = next(row.width for row in rows if row.numeric == numeric)

    def is_header(row: Row) -> bool:
        if any(row.numeric) or row.starts_with_number or is_title(row) or min(row.width, len(numeric)) < 2:
            return False
        if separator == SPACES:
            return row.width == width
        return row.width >= width or len(row.cells) == len(numeric)

    starts = [0, *(at + 1 for at, row in enumerate(rows) if is_header(row)), len(rows) + 1]
    start, stop = max(pairwise(starts), key=lambda ends: sum(row.numeric == numeric for row in rows[slice(*ends)]))
    header = list(takewhile(is_header, reversed(rows[:start])))
    records = _records([row for row in rows[start : stop - 1] if not row.comment], numeric, bool(header))
    titles = [row for row in rows if row.line < records[0].line and row not in header]
    return Table(separator, rows, titles, header, records, numeric)


def _records(rows: list[Row], numeric: tuple[bool, ...], headed: bool) -> list[Row]:
    """The rows from the first record to the last. Under a header, a row with a faulty cell is a record too."""
    usual = [at for at, row in enumerate(rows) if row.numeric == numeric]
    first, last = usual[0], usual[-1]
    if headed:
        first = next(at for at, row in enumerate(rows) if any(row.numeric) or row.starts_with_number)
        last += len(list(takewhile(lambda row: row.starts_with_number, rows[last + 1 :])))
    return rows[first : last + 1]
