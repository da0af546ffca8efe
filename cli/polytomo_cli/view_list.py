"""The file of `--views`: indices and ranges as people type them, or a table's column as a spreadsheet saves it."""

import csv
import re
from itertools import pairwise
from pathlib import Path

from polytomo.errors import InputError
from polytomo.options import MOST_VIEWS
from polytomo_cli.user_files import read_text

Line = tuple[int, str]  # its number in the file, and its text

_HEADING = re.compile(r"(view|projection|frame)s?([ _-]?(index|indices|idx|id|number|no\.?|#))?|index|indices", re.I)
_LABEL = re.compile(rf"""^[{{\s"']*({_HEADING.pattern})["']?\s*[:=]""", re.I)  # as in `views = [0, 2]`
_SEPARATORS = re.compile(r"""[\s,;|"'\[\](){}]+""")
_RANGE_SIGN = re.compile(r"(?<=\d) *(?:[-–—]|\.\.\.?|…|\bto\b) *(?=\d)")
_RANGE = re.compile(r"(\d{1,9})-(\d{1,9})|(\d{1,9}):(\d{1,9})(?::([1-9]\d{0,8}))?")
_SWITCH = {"0", "1", "true", "false", "yes", "no", "x", ""}


def read_views(path: Path) -> list[int]:
    """Read the views that a file lists. `10-13` includes its end, and `10:14` does not, as for `--slices`."""
    lines = [(number, line.partition("#")[0].strip()) for number, line in enumerate(read_text(path).splitlines(), 1)]
    lines = [(number, line) for number, line in lines if _words(line)]
    start = next((at for at, (_, line) in enumerate(lines) if _is_data(line)), len(lines))
    for at in range(start):
        if column := _named_column(path, lines[at][1], lines[at + 1 :]):
            return _listed(path, column)
    return _listed(path, lines[start:])


def _words(line: str) -> list[str]:
    return [word for word in _SEPARATORS.split(_RANGE_SIGN.sub("-", _LABEL.sub("", line))) if word]


def _is_data(line: str) -> bool:
    """Tell a line of indices, even with a slip in it, from a title or a heading."""
    numeric = [bool(re.match(r"[-+.]?\d", word)) for word in _words(line)]
    return numeric[0] or (sum(numeric) > 1 and all(numeric[1:]))


def _named_column(path: Path, header: str, below: list[Line]) -> list[Line] | None:
    """Return the cells under the heading that names views, or None if `header` heads no such table."""
    delimiter = next((sign for sign in "\t;,|" if sign in header), " ")
    headings, *rows = (
        [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        for line in (header, *(line for _, line in below))
    )
    named = [at for at, heading in enumerate(headings) if _HEADING.fullmatch(heading)]
    if len(headings) < 2 or not named or not rows or len(rows[0]) != len(headings):
        return None
    named = [at for at in named if not headings[at].lower().startswith("ind")] or named
    if len(named) > 1:
        raise InputError(f"{path}: both {headings[named[0]]!r} and {headings[named[1]]!r} may be the views: keep one")
    columns = [[row[at] if at < len(row) else "" for row in rows] for at in range(len(headings))]
    for at, cells in enumerate(columns):
        if at != named[0] and headings[at] and len(marks := set(map(str.lower, cells))) == 2 and marks <= _SWITCH:
            raise InputError(f"{path}: the column {headings[at]!r} marks some views: list only the views to use")
    return [(number, cell) for (number, _), cell in zip(below, columns[named[0]], strict=True) if cell]


def _listed(path: Path, lines: list[Line]) -> list[int]:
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
