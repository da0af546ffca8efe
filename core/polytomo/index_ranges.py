"""Long lists of indices in short: the entry "0:360:2" stands for `range(0, 360, 2)`."""

import re
from collections.abc import Sequence
from typing import Any

_RANGE = re.compile(r"([0-9]{1,9}):([0-9]{1,9})(?::([1-9][0-9]{0,8}))?")
_SHORTEST_RUN = 3


def compacted(indices: Sequence[int]) -> list[int | str]:
    """Return rising indices with each evenly spaced run as one entry."""
    entries: list[int | str] = []
    start = 0
    while start < len(indices):
        stop = min(start + 2, len(indices))
        step = indices[stop - 1] - indices[start]
        while stop < len(indices) and indices[stop] - indices[stop - 1] == step:
            stop += 1
        if stop - start < _SHORTEST_RUN:
            entries.append(indices[start])
            start += 1
        else:
            entries.append(f"{indices[start]}:{indices[stop - 1] + 1}" + (f":{step}" if step > 1 else ""))
            start = stop
    return entries


def expanded(entries: Sequence[Any], most: int) -> list[Any]:
    """Return the entries with each range written out, and refuse ranges that make them more than `most`."""
    indices: list[Any] = []
    for entry in entries:
        if not (match := isinstance(entry, str) and _RANGE.fullmatch(entry)):
            indices.append(entry)
            continue
        run = range(int(match[1]), int(match[2]), int(match[3] or 1))
        if not run or len(indices) + len(run) > most:
            raise ValueError(f"the range {entry} must rise, and all ranges may hold {most:,} indices at most")
        indices += run
    return indices
