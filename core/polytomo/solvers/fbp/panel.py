"""Any detector, resampled to the one that filtering wants: flat, upright and square to the beam."""

from dataclasses import dataclass

import numba
import numpy as np

from polytomo.geometry import Geometry, Orbit
from polytomo.projection.cpu.layout import shares
from polytomo.runtime import in_parallel

UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Panel:
    """Pixel (r, c) of a view is `u[c]` beside the ray through the axis and `first_v + r·dv` above the source."""

    distance: float  # from the source; 0 in a parallel beam
    u: np.ndarray
    du: float
    first_v: np.ndarray  # (view,)
    middle_v: np.ndarray  # (view,): of the whole detector, of which these rows may be a window
    dv: float
    rows: int
    all_rows: float
    native: bool  # whether the detector is this panel already


def panel_for(geometry: Geometry, orbit: Orbit) -> Panel:
    """`geometry` turns about the origin."""
    detector, depth = geometry.detector, geometry.source - geometry.center
    distance = 0.0 if geometry.beam == "parallel" else float(np.median(np.sum(depth * _axes(orbit)[1], axis=1)))
    whole = geometry.window(-geometry.first_row, detector.rows)
    (u, v), (_, all_v) = _outline(geometry, orbit, distance), _outline(whole, orbit, distance)
    du, _, dv = np.median(np.linalg.norm(geometry.frame, axis=2), axis=0) * np.array(detector.pixel_mm)[[1, 1, 0]]
    middle = (all_v.min(axis=1) + all_v.max(axis=1)) / 2
    square = np.allclose(geometry.frame[:, 0] * detector.pixel_mm[1], du * _axes(orbit)[0], atol=1e-6 * du)
    if detector.shape == "flat" and square and _steady(u, v, du, dv, detector.columns, geometry.rows):
        columns = u[0, 0] + np.arange(detector.columns) * du
        return Panel(distance, columns, du, v[:, 0], middle, dv, geometry.rows, detector.rows, True)
    low, high = np.median(u.min(axis=1)), np.median(u.max(axis=1))
    columns = low + np.arange(round((high - low) / du) + 1) * du
    lattice = middle - (detector.rows - 1) / 2 * dv
    first, last = (np.round((edge - lattice) / dv) for edge in (v.min(axis=1), v.max(axis=1)))
    height = detector.rows if geometry.upright else float(np.median(np.ptp(all_v, axis=1)) / dv + 1)
    return Panel(distance, columns, du, lattice + first * dv, middle, dv, int((last - first).max()) + 1, height, False)


def _steady(u: np.ndarray, v: np.ndarray, du: float, dv: float, columns: int, rows: int) -> bool:
    """Whether every view has the same columns, and rows that rise by `dv`."""
    same = np.ptp(u, axis=0).max() < 1e-3 * du and abs(u[0, 2] - u[0, 0] - (columns - 1) * du) < 1e-3 * du
    return bool(same and np.abs(v[:, 3] - v[:, 0] - (rows - 1) * dv).max() < 1e-3 * dv)


def _axes(orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    cos, sin, zero = np.cos(orbit.angle), np.sin(orbit.angle), np.zeros_like(orbit.angle)
    return np.stack([cos, sin, zero], axis=1), np.stack([sin, -cos, zero], axis=1)


def _outline(geometry: Geometry, orbit: Orbit, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Each (view, 6): u and v on the panel of the first, middle and last column, in the first and in the last row."""
    _, _, pixel, step = geometry.columns(columns=[0, geometry.detector.columns // 2, -1])
    points = np.concatenate([pixel, pixel + (geometry.rows - 1) * step], axis=1)
    (e_u, e_w), from_source = _axes(orbit), points - geometry.source[:, None]
    if geometry.beam == "parallel":
        return np.einsum("vpi,vi->vp", points, e_u), from_source[..., 2]
    stretch = -distance / np.einsum("vpi,vi->vp", from_source, e_w)
    u = np.einsum("vpi,vi->vp", from_source, e_u) * stretch
    return u, from_source[..., 2] * (stretch if geometry.beam == "cone" else 1)


class Resampler:
    """Reads a detector at a panel's pixels: cubic along rows, so that gaps between chips are bridged, linear across."""

    def __init__(self, geometry: Geometry, orbit: Orbit, panel: Panel) -> None:
        self._panel, self._geometry = panel, geometry
        if not panel.native:
            self._maps, self._lookup = _plane_maps(geometry, orbit, panel), _column_lookup(geometry)

    def __call__(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        """These views of (bin, view, row, column), on the panel, in an array of their own."""
        if self._panel.native:
            return np.take(values, views, axis=1)
        out = np.empty((len(values), len(views), self._panel.rows, len(self._panel.u)), np.float32)
        middle = (self._geometry.detector.rows - 1) / 2 - self._geometry.first_row
        shared = values, self._maps, middle, *self._lookup, views, out
        in_parallel(lambda run: _resample(*shared, *run), shares(len(views)))
        return out


def _plane_maps(geometry: Geometry, orbit: Orbit, panel: Panel) -> np.ndarray:
    """(view, 4, 3): times (c, r, 1), the numerators and denominators of u and h on the detector's own plane."""
    (e_u, e_w), to_local = _axes(orbit), np.linalg.inv(geometry.frame)
    foot = geometry.source if panel.distance else geometry.source * UP
    corner = foot - panel.distance * e_w + panel.u[0] * e_u + panel.first_v[:, None] * UP
    pixel = (
        np.stack([panel.du * e_u, np.broadcast_to(panel.dv * UP, e_u.shape), corner - geometry.center], 1) @ to_local
    )
    one = np.broadcast_to([0.0, 0.0, 1.0], e_u.shape)
    if geometry.beam == "parallel":
        return np.stack([pixel[..., 0], one, pixel[..., 2], one], axis=1)
    source = (geometry.source - geometry.center)[:, None] @ to_local
    below = source[..., 1] * one - pixel[..., 1]
    u, h = (source[..., 1] * pixel[..., axis] - source[..., axis] * pixel[..., 1] for axis in (0, 2))
    return np.stack([u, below, h, below] if geometry.beam == "cone" else [u, below, pixel[..., 2], one], axis=1)


def _column_lookup(geometry: Geometry) -> tuple[np.ndarray, float, float]:
    """A table over u on the plane, its first u and its step.

    An entry holds the column, the height of its middle on the plane, the height of a row, and a row's lean in u.
    """
    (u, w, h), steps = geometry.detector.centres.T, geometry.detector.row_steps
    source = np.mean((geometry.source - geometry.center)[:, None] @ np.linalg.inv(geometry.frame), axis=(0, 1))
    stretch = np.ones_like(w) if geometry.beam == "parallel" else source[1] / (source[1] - w)
    upward = stretch if geometry.beam == "cone" else np.ones_like(w)
    seen = source[0] + (u - source[0]) * stretch
    fields = np.arange(len(u)), source[2] + (h - source[2]) * upward, steps[:, 2] * upward, steps[:, 0] * stretch
    order, step = np.argsort(seen), geometry.detector.pixel_mm[1] / 8
    places = np.arange(seen.min(), seen.max() + 2 * step, step)
    return np.stack([np.interp(places, seen[order], field[order]) for field in fields], axis=1), places[0], step


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _resample(
    values: np.ndarray,
    maps: np.ndarray,
    middle: np.ndarray,
    lookup: np.ndarray,
    first_u: float,
    step: float,
    views: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    bins, _, rows, columns = values.shape
    for slot in range(start, stop):
        view, m = views[slot], maps[views[slot]]
        for r in range(out.shape[2]):
            for c in range(out.shape[3]):
                u = (m[0, 0] * c + m[0, 1] * r + m[0, 2]) / (m[1, 0] * c + m[1, 1] * r + m[1, 2])
                h = (m[2, 0] * c + m[2, 1] * r + m[2, 2]) / (m[3, 0] * c + m[3, 1] * r + m[3, 2])
                entry = int(min(max((u - first_u) / step, 0.0), len(lookup) - 2))
                row = (h - lookup[entry, 1]) / lookup[entry, 2]
                place = min(max((u - row * lookup[entry, 3] - first_u) / step, 0.0), len(lookup) - 1.001)
                entry = int(place)
                column = lookup[entry, 0] + (lookup[entry + 1, 0] - lookup[entry, 0]) * (place - entry)
                row = min(max(row + middle[view], 0.0), rows - 1.0)
                j, k = int(column), int(row)
                t, above, upper = column - j, row - k, min(k + 1, rows - 1)
                j0, j2, j3 = max(j - 1, 0), min(j + 1, columns - 1), min(j + 2, columns - 1)
                w0, w3 = -0.5 * t * (1 - t) ** 2, -0.5 * t * t * (1 - t)
                w2 = t * (0.5 + t * (2 - 1.5 * t))
                w1 = 1 - w0 - w2 - w3
                for b in range(bins):
                    low, high = values[b, view, k], values[b, view, upper]
                    under = w0 * low[j0] + w1 * low[j] + w2 * low[j2] + w3 * low[j3]
                    over = w0 * high[j0] + w1 * high[j] + w2 * high[j2] + w3 * high[j3]
                    out[b, slot, r, c] = under + (over - under) * above
