"""Chunks that are not stored. Zarr leaves out a chunk that holds only the fill value, so a hole may be data or loss."""

from collections.abc import Iterator

import numpy as np

from polytomo.scan.arrays import StoredArray

_BIN, _VIEW, _ROW, _COLUMN = range(4)
_NAMED = 5
_ABRUPT = 4.0  # The edge of a ball falls to zero by up to 2.4 times its last step.
_BESIDE = ", and the rays beside it see the object"
_ADVICE = "if it did hold only the fill value, write the array with write_empty_chunks"


def lost_chunks(array: StoredArray) -> Iterator[str]:
    """Names the chunks that are not stored, in an array in which each is lost data."""
    absent = np.flatnonzero(~array.present)
    first = np.transpose(np.unravel_index(absent[:_NAMED], array.grid))
    yield from _name(array, first, more=f" ({len(absent):,} chunks in all)" * (len(absent) > _NAMED))


def lost_line_integrals(array: StoredArray, warnings: list[str]) -> Iterator[str]:
    """Names the lost chunks of line integrals. One is air if it reads zero and the object does not run into it."""
    present = array.present
    if present.all():
        return
    if array.fill != 0 or not present.any():
        yield from lost_chunks(array)
        return
    lost, doubtful = [], []
    for place in map(tuple, _beside_stored(present)):
        cut = {axis for axis, step in _stored_sides(present, place) if _runs_into(array, place, axis, step)}
        if cut & {_BIN, _VIEW} or (cut and not _corroborated(present, place)):
            lost.append(place)
        elif cut:
            doubtful.append(place)
        if len(lost) > _NAMED:
            break
    yield from _name(array, np.array(lost[:_NAMED]), " and others" * (len(lost) > _NAMED), _BESIDE)
    if doubtful:
        warnings.append(
            f"The chunk {array.describe(doubtful[0])} is not stored and is taken as air, although the object ends "
            "abruptly beside it. If the object has no flat face there, the scan was not copied whole."
        )


def _name(array: StoredArray, places: np.ndarray, more: str, evidence: str = "") -> Iterator[str]:
    if len(places):
        names = list(dict.fromkeys(array.describe(place) for place in places))
        others = f"; so are {', '.join(names[1:])}{more}" if names[1:] else more
        yield f"the chunk {names[0]} is missing{evidence}{others}: that is lost data ({_ADVICE})"


def _beside_stored(present: np.ndarray) -> np.ndarray:
    near = np.zeros_like(present)
    for axis in range(4):
        ahead, stored = np.moveaxis(near, axis, 0), np.moveaxis(present, axis, 0)
        ahead[1:] |= stored[:-1]
        ahead[:-1] |= stored[1:]
    return np.argwhere(near & ~present)


def _neighbour(place: tuple[int, ...], axis: int, step: int) -> tuple[int, ...]:
    return tuple(at + step * (index == axis) for index, at in enumerate(place))


def _sides(present: np.ndarray, place: tuple[int, ...]) -> list[tuple[int, int]]:
    return [(axis, step) for axis in range(4) for step in (-1, 1) if 0 <= place[axis] + step < present.shape[axis]]


def _stored_sides(present: np.ndarray, place: tuple[int, ...]) -> list[tuple[int, int]]:
    return [(axis, step) for axis, step in _sides(present, place) if present[_neighbour(place, axis, step)]]


def _corroborated(present: np.ndarray, place: tuple[int, ...]) -> bool:
    """Tells whether the object may end in a flat face: the same rays see air elsewhere, or more air follows."""
    sides = _sides(present, place)
    return any(axis in (_BIN, _VIEW) for axis, _ in sides) or len(_stored_sides(present, place)) < len(sides)


def _runs_into(array: StoredArray, place: tuple[int, ...], axis: int, step: int) -> bool:
    """Tells whether the rays on one side of a hole see an object that does not taper to nothing there."""
    region = list(array.extent(place))
    edge = region[axis].stop if step > 0 else region[axis].start
    region[axis] = slice(edge, edge + 2) if step > 0 else slice(max(edge - 2, 0), edge)
    planes = np.nan_to_num(np.moveaxis(array.read(*region), axis, 0)[::step], posinf=0, neginf=0).astype(np.float64)
    near, far = planes[0], planes[-1]
    if not _sees_object(near):
        return False
    if axis == _BIN:
        return True
    may_leave_sideways = axis != _VIEW or array.grid[_COLUMN] > 1
    change = np.abs(far - near).sum() if may_leave_sideways else abs(far.sum() - near.sum())
    return bool(near.sum() > _ABRUPT * change)


def _sees_object(plane: np.ndarray) -> bool:
    """Tells whether rays rise above the noise in air, which their negative values measure."""
    below = plane[plane < 0]
    noise = float(np.sqrt(np.mean(below**2))) if len(below) else 0.0
    stands_out = plane.max() > 6 * noise + 1e-6
    return bool(stands_out or plane.mean() > noise * (1 + 5 / np.sqrt(plane.size)) + 1e-6)
