"""Reads text files, and numbers as people write them."""

import json
import re
from pathlib import Path

from polytomo.errors import InputError

_MOST_BYTES = 64 << 20  # over 30 bytes for each of the most views that a scan may have
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Invisible marks, special spaces and the typographic minus come with text that was pasted from a document.
_PLAIN = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"})


def read_text(path: Path) -> str:
    """Read a file in UTF-8, UTF-16 or Windows-1252. Every kind of line end becomes a newline."""
    from bs4 import UnicodeDammit

    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path.name} is too large to be a description or a list of numbers.")
    if not (data := path.read_bytes()):
        raise InputError(f"{path.name} is empty.")
    text = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), "windows-1252"]).unicode_markup or ""
    return "\n".join(text.translate(_PLAIN).splitlines())


def number(word: str) -> float | None:
    """The value of a number with a decimal point or a decimal comma, or None if the word is no number."""
    word = word.translate(_PLAIN).strip()
    return float(word.replace(",", ".")) if _NUMBER.fullmatch(word) else None


def may_be_grouped(word: str) -> bool:
    """Whether the comma in a number could also group its thousands, as in 1,027."""
    return bool(_GROUPED.fullmatch(word.strip()))


def unambiguous_number(word: str, name: str) -> float | None:
    """As `number`, but one that reads two ways is refused with both readings."""
    if may_be_grouped(word):
        raise InputError(f"{name} is {word.strip()!r}, which reads two ways: write {both_readings(word)}.")
    return number(word)


def both_readings(word: str) -> str:
    return f"{word.strip().replace(',', '.')} or {word.strip().replace(',', '')}"
