"""The one reader of tables: it splits text into titles, a header and records, for each separator that it may have."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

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


def split_unit(cell: str) -> tuple[str, str]:
    """A cell without the unit that follows its number, and that unit."""
    match = None if cell[-1:].isdigit() else _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and match[2] else (cell, "")


def is_number(cell: str) -> bool:
    return number(split_unit(cell)[0]) is not None


class Line(NamedTuple):
    """A line that is not blank. One that is all a comment comes without its sign, since it may hold a header."""

    number: int
    text: str
    comment: bool

    @property
    def content(self) -> str:
        """The text before a comment at its end."""
        return _COMMENT.split(self.text)[0].strip(" []")


@dataclass(frozen=True)
class Row:
    line: int
    text: str
    cells: tuple[str, ...]
    numeric: tuple[bool, ...]  # which cells hold values
    comment: bool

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
    commented: list[Row]  # the comments that hold values, which are in none of the other lists
    numeric: tuple[bool, ...]  # which cells of a usual record hold numbers

    def heading(self, column: int) -> str:
        return " ".join(row.cells[column] for row in reversed(self.header) if column < len(row.cells)).strip()

    def column(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.records]


def read_lines(path: Path) -> list[Line]:
    lines = []
    for at, text in enumerate(unicodedata.normalize("NFKC", read_text(path).replace("º", "°")).split("\n"), 1):
        comment = bool(_COMMENT.match(text.lstrip()))
        text = text.lstrip(" #") if comment else text
        if text.strip(" \t,;|[]\"'"):
            lines.append(Line(at, _UNIT_AFTER_NUMBER.sub(r"\1", text), comment))
    if not lines:
        raise InputError(f"{path.name} is empty.")
    return lines


def tables_in(
    lines: list[Line], name: str, is_value: Callable[[str], bool], is_title: Callable[[Row], bool]
) -> list[Table]:
    """Return a table for each separator that gives values. A row for which `is_title` holds is never a header."""
    try:
        tables = [_table(_rows(lines, separator, is_value), separator, is_title) for separator in _separators(lines)]
    except csv.Error as error:
        raise InputError(f"{name} is no table of text: {error}.") from None
    return [table for table in tables if table]


def _separators(lines: list[Line]) -> tuple[str, ...]:
    data = [line for line in lines if not line.comment and re.search(r"\d", line.text)]
    data = [line for line in data if _STARTS_WITH_NUMBER.match(line.text)] or data
    titles = "".join(line.text for line in lines if not data or line.number < data[0].number)
    for mark, separators in _SEPARATORS.items():
        # What follows a # or a last tab may be cells only if the lines above could be a header with this mark.
        texts = (line.text if mark in titles else line.content.strip() for line in data)
        if 2 * sum(mark in text for text in texts) > len(data):
            return separators
    return (SPACES,)


def _rows(lines: list[Line], separator: str, is_value: Callable[[str], bool]) -> list[Row]:
    """Split the lines, and leave out a header that is repeated.

    A # after a value starts a comment, unless the row needs what follows to be as wide as the header above it.
    """
    rows = []
    wordy = set()
    header_width = 0
    for line in lines:
        text = line.text
        cells = _split(text, separator)
        shortened = _split(line.content, separator)
        has_values = _STARTS_WITH_NUMBER.match(text) or any(map(is_value, shortened))
        if has_values and not line.comment and not len(shortened) < len(cells) == header_width:
            text = line.content
            cells = shortened
        row = Row(line.number, text, cells, tuple(map(is_value, cells)), line.comment)
        if any(cells) and cells not in wordy:
            rows.append(row)
        if not any(row.numeric) and not row.starts_with_number:
            wordy.add(cells)
            header_width = header_width if line.comment and header_width else len(cells)
    return rows


def _split(line: str, separator: str) -> tuple[str, ...]:
    if separator == SPACES:  # A unit in brackets belongs to its heading, and so does the sign of "View #".
        line = re.sub(r"\s+(?=[(\[])|(?<=[^\W\d])\s+(?=#(\s|$))", "", line.expandtabs().strip())
    elif separator == COMMA_AND_SPACE:
        line = line.replace(COMMA_AND_SPACE, "\t")
        separator = "\t"
    return tuple(cell.strip(" \t\"'") for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True)))


def _table(rows: list[Row], separator: str, is_title: Callable[[Row], bool]) -> Table | None:
    """Find the records: the longest run of rows with numbers that no header interrupts."""
    commented = [row for row in rows if row.comment and any(row.numeric)]
    rows = [row for row in rows if not (row.comment and any(row.numeric))]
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
    return Table(separator, rows, titles, header, records, commented, numeric)


def _records(rows: list[Row], numeric: tuple[bool, ...], headed: bool) -> list[Row]:
    """The rows from the first record to the last. Under a header, a row with a faulty cell is a record too."""
    usual = [at for at, row in enumerate(rows) if row.numeric == numeric]
    first, last = usual[0], usual[-1]
    if headed:
        first = next(at for at, row in enumerate(rows) if any(row.numeric) or row.starts_with_number)
        last += len(list(takewhile(lambda row: row.starts_with_number, rows[last + 1 :])))
    return rows[first : last + 1]
