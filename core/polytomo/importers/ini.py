"""Reads the INI files in which Nikon's and Bruker's scanners describe a scan."""

import configparser
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from polytomo.errors import InputError
from polytomo.importers.text import may_be_grouped, number, read_text, unambiguous_number

_OFF = ("", "false", "off", "no", "none")


class Ini:
    """The keys of some sections. Letter case and spaces do not matter in the names of keys and sections."""

    def __init__(self, path: Path, sections: tuple[str, ...], kind: str) -> None:
        self.path = path
        self._entries = [(key, value) for section, key, value in _entries(path, sections[0]) if section in sections]
        if not self._entries:
            raise InputError(f"{path.name} is not {kind}: it has no section [{sections[0]}].")
        self._values = defaultdict(set)
        for key, value in self._entries:
            self._values[_plain(key)].add(value)
        marked = [value for _, value in self._entries if number(value) is not None and not may_be_grouped(value)]
        self._has_decimal_commas = {mark for value in marked for mark in ".," if mark in value} == {","}

    def text(self, key: str) -> str:
        first, *others = sorted(self._values.get(_plain(key), {""}))
        if others:
            raise InputError(f"{self.path.name} gives {key} twice, as {first!r} and as {others[0]!r}.")
        return first

    def number(self, key: str) -> float | None:
        """A value such as 1,027 is refused, unless the file's other numbers show that it has decimal commas."""
        word = self.text(key)
        if word and number(word) is None:
            raise InputError(f"{self.path.name} gives {key} as {word[:40]!r}, which is not a number.")
        return number(word) if self._has_decimal_commas else unambiguous_number(word, f"{key} in {self.path.name}")

    def is_off(self, key: str) -> bool:
        """Tell whether the key is there, with a value such as `False` or 0."""
        return bool(self.text(key)) and not self.switched_on(f"^{re.escape(_plain(key))}$")

    def switched_on(self, pattern: str) -> dict[str, str]:
        """Return `KEY=VALUE` by each key that the pattern is found in, unless its value is zero or off."""
        found = [(key, value) for key, value in self._entries if re.search(pattern, _plain(key))]
        on = [(key, value) for key, value in found if number(value) != 0 and value.split(" ")[0].lower() not in _OFF]
        return {key: f"{key}={value if number(value) is None else format(number(value), 'g')}" for key, value in on}


def _entries(path: Path, first_section: str) -> Iterator[tuple[str, str, str]]:
    """Each entry's section, key and value. Entries above the first heading count to `first_section`."""
    parser = configparser.ConfigParser(
        strict=False, interpolation=None, allow_no_value=True, inline_comment_prefixes=(";", "#")
    )
    serial = count()  # makes each key unique, since the parser would keep only the last of a repeated one
    parser.optionxform = lambda optionstr: f"{next(serial)} {optionstr}"  # type: ignore[method-assign]
    try:
        parser.read_file([f"[{first_section}]", *(line.strip().lstrip("=:") for line in read_text(path).split("\n"))])
    except configparser.Error as error:
        raise InputError(f"{path.name} is not a valid INI file: {error.message}") from None
    for section in parser.sections():
        for key, value in parser.items(section):
            if value is not None:
                yield _plain(section), key.partition(" ")[2], value.strip("\"' ")


def _plain(name: str) -> str:
    return name.lower().replace(" ", "")
