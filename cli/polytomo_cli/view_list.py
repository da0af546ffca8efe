"""The file of `--views`: indices and ranges as people type them, or a table's column as a spreadsheet saves it.

Nothing in the file may choose among the views except the indices themselves, so what is not understood is refused.
"""

import re
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from polytomo.errors import InputError
from polytomo.options import MOST_VIEWS

if TYPE_CHECKING:
    from polytomo.importers.tables import Table

Numbered = tuple[int, str]  # a line's number in the file, and its text

_HEADING = re.compile(
    r"(view|proj|projection|frame)s?[ _-]?(index|indices|idx|id|number|n[or]\.?|#)?|index|indices", re.I
)
_LABEL = re.compile(rf"""^[{{\s"']*({_HEADING.pattern})["']?\s*[:=]""", re.I)  # as in `views = [0, 2]`
_SEPARATORS = re.compile(r"""[\s,;|"'\[\](){}]+""")
_RANGE_SIGN = re.compile(r"(?<=\d) *(?:[-–—]|\.\.\.?|…|\bto\b) *(?=\d)")
_RANGE = re.compile(r"(\d{1,9})-(\d{1,9})|(\d{1,9}):(\d{1,9})(?::([1-9]\d{0,8}))?")
# Headings of columns that describe a view, and do not choose it.
_DESCRIBES = re.compile(
    r"angle|theta|phi\b|omega|rotation|winkel|height|^z\b|^z_|time|date|phase|amplitude|exposure|current|flux|temperature|"
    r"file|name|path|label|^notes?$|^comments?$|^remarks?$|^ind(ex|ices)$",
    re.IGNORECASE,
)
_LEAVES_OUT = re.compile(
    r"\b(bad|exclu\w*|skip\w*|drop\w*|reject\w*|omit\w*|ignor\w*|remov\w*|discard\w*|delet\w*|except|(leave|left) out|"
    r"(do not|don't|not to) use|unused)\b",
    re.IGNORECASE,
)
_MARK = re.compile(r"[ynxtf+✓✗-]|yes|no|ja|nein|true|false|ok|good|keep|use", re.IGNORECASE)


def read_views(path: Path) -> list[int]:
    """Read the views that a file lists. `10-13` includes its end, and `10:14` does not, as for `--slices`."""
    from polytomo.importers.tables import is_number, read_lines, tables_in

    def is_value(cell: str) -> bool:
        return is_number(cell) or bool(_RANGE.fullmatch(_RANGE_SIGN.sub("-", cell)))

    try:
        lines = read_lines(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    tables = [table for table in tables_in(lines, str(path), is_value, lambda row: False) if table.header]
    tables = [table for table in tables if not _is_a_row_under_a_comment(table)]
    for table in tables:
        if any(_HEADING.fullmatch(cell) for row in table.header for cell in row.cells):
            return _listed(path, _column_of_views(path, table))
    if headed := [row for table in tables for row in table.header]:
        raise InputError(
            f"{path}, line {headed[0].line}: none of the columns {', '.join(map(repr, headed[0].filled))} is headed "
            "`view`. Head the column of the views so, or list them alone, with ranges written as 10-19."
        )
    plain = [(line.number, line.content) for line in lines if not line.comment and _words(line.content)]
    start = next((at for at, (_, text) in enumerate(plain) if _is_data(text)), len(plain))
    _check_titles(path, plain[:start], plain[start:])
    return _listed(path, plain[start:])


def _is_a_row_under_a_comment(table: "Table") -> bool:
    """Tell whether the header is only a comment that happens to have a word for each view in one row."""
    return table.header[0].comment and table.separator == " " and len(table.records) == 1 and len(table.numeric) > 3


def _words(line: str) -> list[str]:
    return [word for word in _SEPARATORS.split(_RANGE_SIGN.sub("-", _LABEL.sub("", line))) if word]


def _is_data(line: str) -> bool:
    """Tell a line of indices, even with a slip in it, from a title or a heading."""
    numeric = [bool(re.match(r"[-+.]?\d", word)) for word in _words(line)]
    return numeric[0] or (sum(numeric) > 1 and all(numeric[1:]))


def _check_titles(path: Path, titles: list[Numbered], below: list[Numbered]) -> None:
    """Refuse a title that says that the numbers below it are something else than the views to use."""
    from polytomo.importers.quantities import ANGLES, HEIGHTS

    is_table = len(below) > 1 and all(len(_words(text)) > 1 for _, text in below)
    for number, title in titles:
        if _LEAVES_OUT.search(title.replace("_", " ")):
            raise InputError(
                f"{path}, line {number}: {title!r} speaks of views to leave out. "
                "List only those to use, and start such a line with #"
            )
    for number, title in titles[-1:] if below else ():
        if is_table and re.search(r"[,;|\t]", title.strip(",;|\t")):
            raise InputError(f"{path}, line {number}: {title!r} has not as many columns as the lines below it")
        if ANGLES.is_heading(title) or HEIGHTS.is_heading(title):
            raise InputError(f"{path}, line {number}: {title!r} heads no list of views, which are indices from 0")


def _column_of_views(path: Path, table: "Table") -> list[Numbered]:
    """Return the cells under the heading that names views, from every row below the header."""
    header = next(row for row in table.header if any(map(_HEADING.fullmatch, row.cells)))
    headings = header.cells
    named = [at for at, heading in enumerate(headings) if _HEADING.fullmatch(heading)]
    column, *rivals = [at for at in named if not headings[at].lower().startswith("ind")] or named
    if rivals:
        raise InputError(f"{path}: both {headings[column]!r} and {headings[rivals[0]]!r} may be the views: keep one")
    above = [(row.line, row.text) for row in table.rows if row.line < header.line and not row.comment]
    _check_titles(path, above, [])
    rows = [row for row in table.rows if row.line > table.header[0].line and not row.comment]
    for row in rows:
        if not column < row.width <= len(headings) or not row.cells[column]:
            raise InputError(
                f"{path}, line {row.line}: {row.text[:40]!r} does not fit the columns {header.text[:40]!r}"
            )
    for row in table.commented:
        if row.line > header.line and len(row.cells) == len(headings) and not table.numeric[0]:
            raise InputError(f"{path}, line {row.line}: it may be a comment or a row. Remove the line, or its #")
    for at, heading in enumerate(headings):
        if at != column:
            _check_other_column(path, heading, [row.cells[at] if at < len(row.cells) else "" for row in rows])
    return [(row.line, row.cells[column]) for row in rows]


def _check_other_column(path: Path, heading: str, cells: list[str]) -> None:
    """Refuse a column beside the views that may choose among them."""
    marks = {cell for cell in cells if cell}
    counts_rows = cells in ([str(first + at) for at in range(len(cells))] for first in (0, 1))
    if not marks or (counts_rows and heading.lower() in ("", "#", "n", "no", "no.", "nr", "id", "row")):
        return
    chooses = all(map(_MARK.fullmatch, marks)) or any(map(_LEAVES_OUT.search, [heading.replace("_", " "), *marks]))
    if chooses or (marks == {"0", "1"} and not _DESCRIBES.search(heading)):
        raise InputError(f"{path}: the column {heading!r} marks some views: list only the views to use, without it")
    if not _DESCRIBES.search(heading):
        raise InputError(f"{path}: the column {heading!r} is not understood, and may choose among the views: remove it")


def _listed(path: Path, lines: list[Numbered]) -> list[int]:
    """Return the views on these lines, unless they may as well be a table or numbers with commas in them."""
    if not lines:
        raise InputError(f"{path} lists no views: give their indices from 0, such as 0, 2, 10-19")
    entries = [(number, _entry(path, number, word)) for number, line in lines for word in _words(line)]
    one_column = len(entries) == len(lines)
    one_row = len(lines) == 1 and not re.search(r"\d,\d.*\d[\s;]+\d|\d[\s;]+\d.*\d,\d", lines[0][1])
    falling = [number for (_, one), (number, other) in pairwise(entries) if other[0] <= one[0]]
    if falling and not one_column and not one_row:
        raise InputError(
            f"{path}, line {falling[0]}: the numbers do not rise, so this may be a table, or hold decimal or thousands "
            "commas. Give one view per line, or head the column of the views with `view`."
        )
    if len(lines) > 1 and all(len(_words(line)) == 2 for _, line in lines):
        raise InputError(
            f"{path}, line {lines[0][0]}: two numbers on each line may be a table, ranges or decimals. Give one view "
            "per line, write ranges as 10-19, or head the column of the views with `view`."
        )
    if sum(len(entry) for _, entry in entries) > MOST_VIEWS:
        raise InputError(f"{path} lists more than {MOST_VIEWS:,} views")
    return [view for _, entry in entries for view in entry]


def _entry(path: Path, line: int, word: str) -> range:
    if found := _RANGE.fullmatch(word):
        first, last, start, stop, step = (int(part) if part else 0 for part in found.groups())
        if views := range(first, last + 1) if found[1] else range(start, stop, step or 1):
            return views
    elif re.fullmatch(r"[1-9]\d{0,2}\.000", word):
        raise InputError(
            f"{path}, line {line}: {word} may be {word[:-4]} or {word[:-4]}000; write it without the point"
        )
    elif re.fullmatch(r"\+?\d+(\.\d*)?([eE]\+?\d+)?", word) and float(word).is_integer():
        return range(int(float(word)), int(float(word)) + 1)
    raise InputError(f"{path}, line {line}: {word!r} is neither a view's index from 0 nor a rising range such as 10-19")
