"""Reads one number per view from a row, a column or a table of text.

A header decides how the file is split and which column is meant. Without one, the file is read in every way that it
allows, and is refused if two of those give different lists of the right length.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np

from polytomo.errors import InputError
from polytomo.importers.quantities import ANGLES, Quantity, names_a_quantity, names_an_index, unit_of, words
from polytomo.importers.tables import COMMA, COMMA_AND_SPACE, Row, Table, is_number, read_lines, split_unit, tables_in
from polytomo.importers.text import both_readings, may_be_grouped, number

_NUMBERING = re.compile(r"^(\s*\d+):(?!\d\d:)")  # as in "12: 5.5", but not a time of day


@dataclass(frozen=True)
class Reading:
    """The numbers as they are written, and the unit that the file states for them, if any."""

    values: np.ndarray
    unit: str
    origin: str  # where in the file they stand
    skipped: list[Row] = field(default_factory=list)  # rows that start with a number, but were taken for titles
    beside: list[Row] = field(default_factory=list)  # the rows just above and below the numbers
    # Each other column's heading, which is empty without a header, and its values, which are NaN for text.
    other_columns: list[tuple[str, np.ndarray]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{', '.join(f'{value:g}' for value in self.values[:3])}, … ({self.origin})"


class WrongLength(InputError):
    """A list was read, but it does not have one value per view."""

    def __init__(self, message: str, length: int) -> None:
        super().__init__(message)
        self.length = length


def read_list(path: Path, quantity: Quantity, counts: Collection[int], files: Sequence[str] = ()) -> Reading:
    """Read a list whose length is one of `counts`.

    If a column of the table holds the names in `files`, the values are returned in the order of those.
    """
    lines = [line._replace(text=_NUMBERING.sub(r"\1 ", line.text)) for line in read_lines(path)]
    tables = tables_in(lines, path.name, is_number, lambda row: quantity.is_heading(row.text) and len(row.filled) == 2)
    decided = [table for table in tables if _header_decides(table, quantity)][:1]
    readings: list[Reading] = []
    faults: list[_Fault] = []
    for table in decided or tables:
        for read in (partial(_down_a_column, files=files), _along_the_rows):
            try:
                readings += read(table, quantity)
            except _Fault as fault:
                faults.append(fault)
    fitting = [reading for reading in readings if len(reading.values) in counts]
    if any(_heads_one_column(table, quantity) for table in tables):  # Only an orderly rival shows that it is a title.
        fitting = [
            reading for reading in fitting if not reading.other_columns or _is_monotonic(reading.values)
        ] or fitting
    if not fitting:
        raise _refusal(path.name, readings, faults, quantity, counts)
    if other := next((other for other in fitting if not np.array_equal(other.values, fitting[0].values)), None):
        raise InputError(
            f"{path.name} reads two ways: as {fitting[0]}, or as {other}. Write decimal points, or name each "
            f"column in a first line such as 'view,{quantity.example}'."
        )
    return fitting[0]


class _Fault(Exception):
    """Why one way of reading the file fails."""

    def __init__(self, cause: str, row: Row | None = None) -> None:
        super().__init__(f", line {row.line}: {cause}" if row else f" {cause}")
        self.has_line = row is not None


def _refusal(
    name: str, readings: list[Reading], faults: list[_Fault], quantity: Quantity, counts: Collection[int]
) -> InputError:
    """Say why no reading fits: a faulty line if there is one, and else the length of the nearest reading."""
    if faults and (not readings or any(fault.has_line for fault in faults)):
        return InputError(f"{name}{max(faults, key=lambda fault: fault.has_line)}.")
    if not readings:
        return InputError(f"{name} holds no numbers, but must list {quantity.key}.")
    views = min(counts)
    nearest = min(readings, key=lambda reading: abs(len(reading.values) - views))
    odd = nearest.skipped[:1] or nearest.beside * (len(nearest.values) < views)
    left_out = " and ".join(f"line {row.line}: {row.text[:40]!r}" for row in odd)
    found = f"{name} has {len(nearest.values)} values ({nearest.origin}), but there are {views} views."
    return WrongLength(found + f" No number was read from {left_out}." * bool(odd), len(nearest.values))


def _header_decides(table: Table, quantity: Quantity) -> bool:
    """Whether the header settles the separator. A title may hold commas too, but sets them unlike the data."""
    if not table.header:
        return False
    names = table.header[0]
    known = any(map(names_an_index, names.cells)) and any(map(quantity.is_named_by, names.cells))
    alike = (COMMA_AND_SPACE in names.text) == (COMMA_AND_SPACE in table.records[0].text)
    return table.separator != COMMA or known or alike


def _heads_one_column(table: Table, quantity: Quantity) -> bool:
    return len(table.numeric) == 1 and any(quantity.is_heading(row.text) for row in table.titles[-1:])


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _down_a_column(table: Table, quantity: Quantity, files: Sequence[str]) -> Iterator[Reading]:
    if len(table.records) == 1 and sum(table.numeric) > 1 and not table.header:
        return
    for row in table.records:
        if len(row.cells) != len(table.numeric):
            raise _Fault(f"{row.text[:40]!r} has {len(row.cells)} entries, but others have {len(table.numeric)}", row)
    column = _named_column(table, quantity)
    column = _only_column(table, quantity) if column is None else column
    heading = table.heading(column)
    origin = f"column {heading!r}" if heading else f"column {column + 1}" if len(table.numeric) > 1 else "one column"
    reading = _reading(list(zip(table.records, table.column(column), strict=True)), table, quantity, heading, origin)
    order = _row_order(table, column, files)
    others = [at for at in range(len(table.numeric)) if at != column]
    columns = [(table.heading(at), _numbers_in(table.column(at))[order]) for at in others]
    yield replace(reading, values=reading.values[order], other_columns=columns)


def _numbers_in(cells: list[str]) -> np.ndarray:
    """Return a column's numbers. A cell that holds none, or has another unit than the first, gives NaN."""
    unit = cells[0].lstrip("+-0123456789.,eE ")
    return np.array([number(cell.removesuffix(unit)) for cell in cells], np.float64)


def _along_the_rows(table: Table, quantity: Quantity) -> Iterator[Reading]:
    """All numbers in reading order: those of one row, or of a list that runs on over several lines."""
    rows = [row for row in table.rows if row.starts_with_number and any(row.numeric)]
    rows = table.records if len(table.records) == 1 and len(rows) < 2 else [r for r in rows if _only_numbers(r)]
    cells = [(row, cell) for row in rows for cell in row.filled]
    label = cells.pop(0)[1] if cells and quantity.is_named_by(cells[0][1]) else ""
    if len(table.numeric) < 2 or not cells or (table.header and len(rows) > 1):
        return
    reading = _reading(cells, table, quantity, label, "all numbers in reading order")
    if len(rows) in (1, len(cells)) or _is_monotonic(reading.values):
        yield reading


def _only_numbers(row: Row) -> bool:
    return sum(row.numeric) == len(row.filled)


def _named_column(table: Table, quantity: Quantity) -> int | None:
    """The column whose heading names the quantity, or else states one of its units."""
    for row in table.header:
        named = [at for at, cell in enumerate(row.cells) if quantity.is_named_by(cell)]
        exact = [at for at in named if row.cells[at].lower() == quantity.key]
        if len(named) > 1 and len(exact) != 1:
            names = " and ".join(repr(row.cells[at]) for at in named)
            raise _Fault(f"has the columns {names}. Head the one that is meant '{quantity.key}'")
        if named:
            return (exact or named)[0]
    with_unit = [at for at in range(len(table.numeric)) if quantity.factor(unit_of(table.heading(at)))]
    return with_unit[0] if len(with_unit) == 1 and quantity is ANGLES else None


def _only_column(table: Table, quantity: Quantity) -> int:
    """The one column of numbers, beside names and a first column that counts the rows. Its values must vary."""
    usual = next(row for row in table.records if row.numeric == table.numeric)
    columns = [at for at, cell in enumerate(usual.cells) if usual.numeric[at] or (table.heading(at) and not cell)]
    first = [number(cell) for cell in table.column(columns[0])]
    if len(columns) > 1 and first in (list(range(len(first))), list(range(1, len(first) + 1))):
        columns = columns[1:]
    for title in table.titles[-1:] if usual.width == 1 else ():
        if not quantity.is_named_by(title.text) and names_a_quantity(title.text):
            raise _Fault(f"{title.text.strip()!r} heads no list of {quantity.key}", title)
    names = [cell for cell, numeric in zip(usual.cells, usual.numeric, strict=True) if not numeric]
    split_wrongly = any(number(word.strip('",')) is not None for name in names for word in name.split())
    values = set(table.column(columns[0]))
    constant = usual.width > 1 and len(values) == 1 and "" not in values
    if len(columns) > 1 or constant or (split_wrongly and not _header_decides(table, quantity)):
        raise _Fault(f"has {usual.width} columns. Head the one that holds {quantity.key} '{quantity.example}'")
    return columns[0]


def _row_order(table: Table, column: int, files: Sequence[str]) -> list[int]:
    """The records in the order of the views: by their file names if the table has those, and else as they stand."""
    wanted = [name.lower() for name in files]
    for at in (at for at in range(len(table.numeric)) if at != column):
        if len(wanted) > 1 and not table.numeric[at]:
            places = {PureWindowsPath(cell).name.lower(): place for place, cell in enumerate(table.column(at))}
            if places.keys() == set(wanted) and len(places) == len(table.records):
                return [places[name] for name in wanted]
    for at in (at for at in range(len(table.numeric)) if at != column and names_an_index(table.heading(at))):
        indices = np.array([number(cell) for cell in table.column(at)], np.float64)
        falls = np.flatnonzero(np.diff(indices) < 0)
        if len(falls) and len(set(indices)) == len(indices):
            raise _Fault(f"the rows are not in the order of {table.heading(at)!r}", table.records[falls[0] + 1])
    return list(range(len(table.records)))


def _reading(cells: list[tuple[Row, str]], table: Table, quantity: Quantity, heading: str, origin: str) -> Reading:
    values, units = [], set()
    for row, cell in cells:
        digits, unit = split_unit(cell)
        value = number(digits)
        if value is None:
            raise _Fault(f"{cell[:40]!r} is not a number" if cell else f"{origin} is empty", row)
        values.append(value)
        units.add(unit)
    _refuse_grouped(cells, quantity)
    first, last = cells[0][0].line, cells[-1][0].line
    used = {row.line for row, _ in cells}
    skipped = [row for row in table.rows if row.starts_with_number and row.line not in used]
    unit = _stated_unit(units - {""}, heading, table, quantity)
    above = [row for row in table.rows if row.line < first and row not in table.header][-1:]
    below = [row for row in table.rows if row.line > last][:1]
    beside = [row for row in above + below if not quantity.is_named_by(row.text)]
    return Reading(np.array(values), unit, f"{origin}, lines {first} to {last}", skipped, beside)


def _refuse_grouped(cells: list[tuple[Row, str]], quantity: Quantity) -> None:
    """Refuse a list in which every comma could group thousands, and no number has a decimal point."""
    written = [(row, split_unit(cell)[0]) for row, cell in cells]
    marked = [(row, digits) for row, digits in written if not digits.lstrip("+-").isdigit()]
    if marked and all(may_be_grouped(digits) for _, digits in marked):
        least = min(abs(float(digits.replace(",", ""))) for _, digits in written)
        if least < quantity.starts_below:
            row, digits = marked[0]
            raise _Fault(f"{digits!r} reads two ways, as {both_readings(digits)}. Write the list without commas", row)


def _stated_unit(in_cells: set[str], heading: str, table: Table, quantity: Quantity) -> str:
    """The unit beside the numbers, or else in their heading, or else in a title that speaks of them."""
    titles = [" ".join(row.filled) for row in table.titles]
    titles = [title for title in titles if quantity.is_named_by(title) or _is_only_a_unit(title)]
    own = in_cells or {unit_of(heading)} - {""}
    units = own or {unit for title in titles if quantity.factor(unit := unit_of(title))}
    for unit in units:
        if quantity.factor(unit) is None:
            raise _Fault(f"gives its numbers in {unit!r}, which is no unit of {quantity.key}")
    if len(set(map(quantity.factor, units))) > 1:
        raise _Fault(f"states the units {' and '.join(map(repr, sorted(units)))}. Keep one of them")
    return min(units, default="")


def _is_only_a_unit(title: str) -> bool:
    return set(words(title)) - {"in", "unit", "units"} == {unit_of(title).lower()} or "radians" in words(title)
