"""What the corrections found, as a value that every task of a job applies in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from polytomo.errors import InputError
from polytomo.geometry import Geometry
from polytomo.runtime import in_parallel
from polytomo.scan import Measurement, Scan
from polytomo.scan.signal import row_window, view_blocks

_STATE_VERSION = 1
_PLAIN = ("report", "warnings", "ceiling", "axis_shift_mm")
_ARRAYS = ("faulty", "spots", "gains", "polynomials", "reach", "poses")


@dataclass(frozen=True, eq=False)
class Corrections:
    """Made by `find_corrections`. With no arguments it corrects nothing."""

    report: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    ceiling: float | None = None  # The stored count at which pixels saturate.
    axis_shift_mm: float = 0.0  # Added to the detector's column offset.
    faulty: np.ndarray | None = None  # (bin, row, column): pixels to leave out in every view.
    spots: np.ndarray | None = None  # Single rays to leave out: sorted flat indices into (view, bin, row, column).
    gains: np.ndarray | None = None  # (bin, row, column): what each pixel's gain error adds to a line integral.
    polynomials: np.ndarray | None = None  # (bin, term): the coefficients of p, p², …
    reach: np.ndarray | None = None  # (bin,): the p beyond which a fitted polynomial runs on straight.
    poses: np.ndarray | None = None  # (view, 6): the object's shift in mm along x, y, z and its turn in radians.

    def geometry(self, scan: Scan) -> Geometry:
        """All of the scan's views, in the frame in which the object stands still."""
        geometry = scan.geometry.shifted(self.axis_shift_mm) if self.axis_shift_mm else scan.geometry
        return geometry if self.poses is None else following(geometry, self.poses)

    def read(self, scan: Scan, views: ArrayLike, first_row: ArrayLike = 0, rows: int | None = None) -> Measurement:
        """As `Scan.read`, corrected. A ray's value does not depend on what is read with it."""
        readings = scan.read(views, first_row, rows, self.ceiling)
        picked = np.asarray(views, np.int64).reshape(-1)
        first = np.broadcast_to(np.asarray(first_row, np.int64), picked.shape)
        if self.spots is not None:
            _leave_out(self.spots, readings, picked, first, scan.shape)
        if self.faulty is not None or self.gains is not None or self.polynomials is not None:
            in_parallel(lambda block: self._correct(readings, block, first[block]), view_blocks(readings.values.shape))
        return readings

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {name: array for name in _ARRAYS if (array := getattr(self, name)) is not None}
        return {"version": _STATE_VERSION, **{name: getattr(self, name) for name in _PLAIN}}, arrays

    @classmethod
    def from_state(cls, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        if plain["version"] > _STATE_VERSION:
            raise InputError("The job was prepared by a later version of Polytomo: upgrade this worker.")
        fields: dict[str, Any] = {name: plain[name] for name in _PLAIN}
        fields |= {name: arrays.get(name) for name in _ARRAYS}
        return cls(**fields)

    def _correct(self, readings: Measurement, block: slice, first_row: np.ndarray) -> None:
        values, valid = readings.values[:, block], readings.valid[:, block]
        window = row_window(first_row, values.shape[2])
        if self.faulty is not None:
            valid &= ~self.faulty[window]
        if self.gains is not None:
            values -= self.gains[window]
        if self.polynomials is not None:
            values[...] = _linearized(self.polynomials, self.reach, values)
        np.copyto(values, np.float32(0), where=~valid)


def _linearized(polynomials: np.ndarray, reach: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    inside = values if reach is None else np.minimum(values, reach.astype(np.float32).reshape(-1, 1, 1, 1))
    total = np.zeros_like(values)
    for term in polynomials.T[::-1].astype(np.float32):
        total += term.reshape(-1, 1, 1, 1)
        total *= inside
    if reach is not None:
        powers = np.arange(polynomials.shape[1])
        slopes = (polynomials * (powers + 1) * reach[:, None] ** powers).sum(axis=1)
        total += slopes.astype(np.float32).reshape(-1, 1, 1, 1) * (values - inside)
    return total


def following(geometry: Geometry, poses: np.ndarray) -> Geometry:
    """The scanner as seen from an object whose point p is at `rotation @ p + shift` in each view."""
    x, y, z = poses[:, 3:].T
    cross = np.array([[0 * x, -z, y], [z, 0 * x, -x], [-y, x, 0 * x]]).transpose(2, 0, 1)
    angle = np.linalg.norm(poses[:, 3:], axis=1)[:, None, None]
    back = np.eye(3) - np.sinc(angle / np.pi) * cross + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * cross @ cross
    return geometry.moved(-np.einsum("vij,vj->vi", back, poses[:, :3]), back)


def _leave_out(
    spots: np.ndarray, readings: Measurement, views: np.ndarray, first_row: np.ndarray, shape: tuple[int, ...]
) -> None:
    frame = (shape[0], *shape[2:])
    size = int(np.prod(frame))
    starts, stops = np.searchsorted(spots, [views * size, (views + 1) * size])
    for at in np.flatnonzero(stops > starts):
        bins, rows, columns = np.unravel_index(spots[starts[at] : stops[at]] % size, frame)
        rows = rows - first_row[at]
        inside = (rows >= 0) & (rows < readings.values.shape[2])
        ray = bins[inside], at, rows[inside], columns[inside]
        readings.valid[ray], readings.values[ray] = False, 0
