"""Finds files as people name them, and puts a series of files in the order of the numbers in their names."""

import fnmatch
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from polytomo.errors import InputError
from polytomo.scan.folder import is_litter

_WHOLE = re.compile(r"(\d+)", re.ASCII)
_DECIMAL = re.compile(r"(\d+(?:[.,p]\d+)?)", re.ASCII)  # an angle in a name is written 7.5, 7,5 or 7p5
_MOST_JITTER = 0.3  # of a step: measured angles in names vary by less, and a lost file adds a whole step


def find(pattern: Path) -> list[Path]:
    """The files or folders that a path with wildcards names, in any letter case, with `img2` before `img10`."""
    if pattern.exists():
        return [pattern]
    parents = [pattern.parent] if pattern.parent == pattern else find(pattern.parent)
    found = [path for parent in parents if parent.is_dir() for path in listing(parent)]
    return [path for path in found if fnmatch.fnmatchcase(path.name.lower(), pattern.name.lower())]


def one_file(pattern: Path, key: str) -> Path:
    found = [path for path in find(pattern) if path.is_file()]
    if len(found) != 1:
        raise InputError(f"{key} names {pattern}, which is {'several files' if found else 'no file'}.")
    return found[0]


def listing(folder: Path, suffixes: Sequence[str] | None = None) -> list[Path]:
    """A folder's entries with one of these suffixes, without hidden files and those of file managers."""
    paths = [path for path in folder.iterdir() if not is_litter(path.name) and not path.name.startswith(".")]
    return sorted((path for path in paths if not suffixes or path.suffix.lower() in suffixes), key=_natural)


def span(paths: Sequence[Path]) -> str:
    return paths[0].name if len(paths) == 1 else f"{len(paths)} files from {paths[0].name} to {paths[-1].name}"


def in_view_order(paths: list[Path], by_number: int | None = None) -> tuple[list[Path], str | None]:
    """Sort a series of files, and say where its numbering has a gap, if it has one.

    `by_number` says which number in the names, from 1, counts the views. Without it, names that allow two orders are
    refused. Files in several folders stay in the order of their folders.
    """
    if len(series := {_DECIMAL.sub("#", path.stem.lower()): path.name for path in paths}) > 1:
        raise InputError(
            f"{paths[0].parent} holds several series of images ({', '.join(list(series.values())[:4])}). "
            "Name the projections with a pattern such as 'proj_*.tif', and the others with --set flat= and dark=."
        )
    readings = [numbers for pattern in (_DECIMAL, _WHOLE) if (numbers := _numbers(paths, pattern)) is not None]
    if len({path.parent for path in paths}) > 1 or not readings[0].size:
        return paths, _gap(paths, readings[0])
    if by_number:
        if by_number > readings[-1].shape[1]:
            raise InputError(f"order is {by_number}, but {paths[0].name} has {readings[-1].shape[1]} numbers.")
        return _sorted(paths, np.roll(readings[-1], 1 - by_number, axis=1))
    readings = [numbers for numbers in readings if len(np.unique(numbers, axis=0)) == len(paths)] or readings[:1]
    readings = [numbers for numbers in readings if not _sorted(paths, numbers)[1]] or readings
    first, *others = (_sorted(paths, numbers) for reading in readings for numbers in (reading, *_rivals(reading)))
    if other := next((order for order, _ in others if order != first[0]), None):
        at = next(at for at, path in enumerate(other) if path != first[0][at])
        one, two = (", ".join(path.name for path in order[max(at - 1, 0) : at + 2]) for order in (first[0], other))
        raise InputError(
            f"The files can be put in two orders: {one}, … or {two}, … Rename them, or say which run of digits in "
            "their names counts the views: --set order=1 for the first, order=2 for the second, and so on."
        )
    return first


def _numbers(paths: list[Path], pattern: re.Pattern[str]) -> np.ndarray | None:
    """The numbers in the names as (file, number), or None if some names have more than others."""
    found = [[_value(word) for word in pattern.findall(path.stem.lower())] for path in paths]
    return np.array(found) if len(set(map(len, found))) == 1 else None


def _rivals(numbers: np.ndarray) -> list[np.ndarray]:
    """The numbers with another one leading, for each that could count the views as well as the first that varies."""
    distinct = np.array([len(np.unique(column)) for column in numbers.T])
    first, *later = np.flatnonzero(distinct > 1).tolist() or [0]
    counters = [at for at in (first, *later) if distinct[at] == len(numbers) == np.ptp(numbers[:, at]) + 1]
    if counters:
        leading = counters
    elif (distinct == len(numbers)).any():
        leading = [at for at in later if distinct[at] == len(numbers)]
    else:  # Such as a turn and a view in it. The one with fewer values is likely to be the slower.
        leading = [at for at in later if distinct[at] < distinct[first]]
    return [np.roll(numbers, -at, axis=1) for at in leading]


def _sorted(paths: list[Path], numbers: np.ndarray) -> tuple[list[Path], str | None]:
    order = np.lexsort(numbers.T[::-1])
    ordered = [paths[at] for at in order]
    return ordered, _gap(ordered, numbers[order])


def _gap(paths: list[Path], numbers: np.ndarray) -> str | None:
    """Where the numbering is uneven. A lost or doubled file would give every later view its neighbour's angle."""
    varying = numbers[:, np.ptp(numbers, axis=0) > 0]
    if len(paths) < 3 or not varying.size:
        return None
    steps = np.diff(varying[:, 0])
    odd = np.flatnonzero((np.abs(steps - np.median(steps)) > _MOST_JITTER * np.median(steps)) | (steps == 0))
    if not len(odd):
        return None
    return f"the files are not evenly numbered: {paths[odd[0] + 1].name} follows {paths[odd[0]].name}"


def _natural(path: Path) -> list[tuple[float, str]]:
    parts = _DECIMAL.split(path.stem.lower())
    return [(_value(part), "") if at % 2 else (-1.0, part) for at, part in enumerate(parts)] + [(-1.0, path.name)]


def _value(digits: str) -> float:
    return float(re.sub("[,p]", ".", digits))
