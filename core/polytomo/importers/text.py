"""Text as people and their programs save it: any usual encoding, decimal commas, titles above lists."""

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polytomo.errors import InputError

MM_IN = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}
_SPELT_OUT = {"met": "m", "centimet": "cm", "millimet": "mm", "micro": "um", "nanomet": "nm"}
_MOST_BYTES = 64 << 20
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_DEGREE_SIGN = re.compile(r"(?<=\d) ?(°|º|deg(rees?)?\b)", re.IGNORECASE)
_COLUMN_NAMES = {"angles_deg": r"angle|theta|winkel|deg|rad|θ", "z_mm": r"^z\b|z_mm|height"}


def read_text(path: Path) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark, else Windows-1252. Line ends become newlines."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path.name} is too large to be a description or a list of numbers.")
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    plain = text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"})
    return plain.replace("\r\n", "\n").replace("\r", "\n")


def number(word: str) -> float | None:
    """With a decimal point or a decimal comma."""
    word = word.strip().replace("−", "-")
    return float(word.replace(",", ".")) if _NUMBER.fullmatch(word) else None


def mm_in(unit: str) -> float | None:
    unit = unit.strip().lower()
    return MM_IN.get(next((short for start, short in _SPELT_OUT.items() if unit.startswith(start)), unit))


def read_list(path: Path, key: str) -> tuple[np.ndarray, str]:
    """One number a view, in a row, a column or a table's column, and the words that stand above it."""
    lines = [(at, line.split("#")[0].strip()) for at, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(at, _DEGREE_SIGN.sub("", line)) for at, line in lines if line.strip(" \t,;\"'")]
    if not lines:
        raise InputError(f"{path.name} is empty, but must list {key}.")
    separator = _separator([line for _, line in lines])
    table = [(at, _cells(line, separator)) for at, line in lines]
    width = _usual_width([cells for _, cells in table])
    rows = [index for index, (_, cells) in enumerate(table) if _is_data(cells, width)]
    if not rows:
        raise InputError(f"{path.name} holds no numbers, but must list {key}.")
    above = [cells for _, cells in table[: rows[0]]]
    header = [" ".join(words) for words in zip(*(cells for cells in above if len(cells) == width), strict=True)]
    body = [(at, cells) for at, cells in table[rows[0] : rows[-1] + 1] if cells not in above]
    column = _column(path, key, header, [cells for _, cells in body], width)
    values = [value for at, cells in body for value in _values(cells, column, width, f"{path.name}, line {at}")]
    return np.array(values), header[column] if header and column is not None else " ".join(map(" ".join, above))


def _values(cells: list[str], column: int | None, width: int, place: str) -> Iterator[float]:
    if column is not None and len(cells) != width:
        raise InputError(f"{place} has {len(cells)} entries, where the other lines have {width}.")
    for word in cells if column is None else [cells[column]]:
        if (value := number(word)) is None:
            raise InputError(f"{place}: {word[:40]!r} is not a number.")
        yield value


def _separator(lines: list[str]) -> str:
    """A comma between digits is a decimal comma, unless the file shows it to be a separator."""
    data = [line.strip("[]") for line in lines if re.match(r"""[\["'\s,;]*[+-]?[.,]?\d""", line)] or lines
    for mark in ";\t|":
        if sum(mark in line for line in data) > len(data) / 2:
            return mark
    if not any("," in re.sub(r'"[^"]*"', "", line) for line in data) and not any('","' in line for line in data):
        return " "
    words = [word for line in data for word in line.split()]
    if any(re.search(r"\d\.\d", line) and re.search(r"\d,\d", line) for line in data):
        return ","
    if sum(number(word.rstrip(":")) is not None for word in words) < 0.9 * len(words):
        return ", " if any(re.search(r"\d,\d+, ", line) for line in data) else ","
    pairs = [line.split(",") for line in data]
    if len(pairs) > 2 and all(len(pair) == 2 and all(word.isdigit() for word in pair) for pair in pairs):
        first, second = np.array(pairs, np.float64).T
        if _counts_up(first) and (np.diff(second) > 0).all():
            return ","
    return " "


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip("[]")
    if separator == " ":
        cells = re.sub(r"(?<=\d):", " ", line).split()
    else:
        cells = line.split(", ") if separator == ", " else next(csv.reader([line], delimiter=separator))
    return [cell for cell in (cell.strip(" \t\"'") for cell in cells) if cell]


def _usual_width(table: list[list[str]]) -> int:
    widths = [len(cells) for cells in table if any(number(cell) is not None for cell in cells)]
    return int(np.bincount(widths, weights=widths).argmax()) if widths else 0


def _is_data(cells: list[str], width: int) -> bool:
    """A row of numbers, or of a table that has names in it too. A title may hold a number, but starts with a word."""
    numbers = [number(cell) is not None for cell in cells]
    return bool(cells) and (
        (all(numbers) and (len(cells) == width or width > 4))
        or (len(cells) == width > 1 and any(numbers[1:]) and any(letter.isdigit() for letter in cells[0]))
    )


def _column(path: Path, key: str, header: list[str], rows: list[list[str]], width: int) -> int | None:
    """Which column of a table to take, or None for all numbers in reading order."""
    if width == 1 or len(rows) == 1:
        return None
    named = [at for at, name in enumerate(header) if re.search(_COLUMN_NAMES[key], name, re.IGNORECASE)]
    if len(named) == 1:
        return named[0]
    full = [[np.nan if (value := number(cell)) is None else value for cell in row] for row in rows if len(row) == width]
    columns = np.array(full).T
    steps = np.diff(columns.T.reshape(-1))
    if (steps > 0).all() or (steps < 0).all():
        return None
    others = [
        at for at, values in enumerate(columns) if not np.isnan(values).all() and not (at == 0 and _counts_up(values))
    ]
    if len(others) != 1:
        raise InputError(f"{path.name} has {width} columns. Head the one that holds {key} with that name.")
    return others[0]


def _counts_up(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())
