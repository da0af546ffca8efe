"""The virtual detector on which FBP filters: flat, upright and square to the beam."""

from dataclasses import dataclass

import numpy as np

from polytomo.geometry import Geometry, Orbit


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
    """Fits a panel to the detector of a geometry that turns about the origin."""
    detector = geometry.detector
    depth = geometry.source - geometry.center
    distance = 0.0 if geometry.beam == "parallel" else float(np.median(np.sum(depth * view_axes(orbit)[1], axis=1)))
    whole = geometry.window(-geometry.first_row, detector.rows)
    u, v = _outline(geometry, orbit, distance)
    _, all_v = _outline(whole, orbit, distance)
    du, _, dv = np.median(np.linalg.norm(geometry.frame, axis=2), axis=0) * np.array(detector.pixel_mm)[[1, 1, 0]]
    middle = (all_v.min(axis=1) + all_v.max(axis=1)) / 2
    square = np.allclose(geometry.frame[:, 0] * detector.pixel_mm[1], du * view_axes(orbit)[0], atol=1e-6 * du)
    plain = detector.shape == "flat" and not detector.is_turned
    if plain and square and _steady(u, v, du, dv, detector.columns, geometry.rows):
        columns = u[0, 0] + np.arange(detector.columns) * du
        return Panel(distance, columns, du, v[:, 0], middle, dv, geometry.rows, detector.rows, True)
    low = np.median(u.min(axis=1))
    high = np.median(u.max(axis=1))
    columns = low + np.arange(round((high - low) / du) + 1) * du
    lattice = middle - (detector.rows - 1) / 2 * dv
    first, last = (np.round((edge - lattice) / dv) for edge in (v.min(axis=1), v.max(axis=1)))
    height = detector.rows if geometry.upright and detector.even else _height(geometry, all_v) / dv + 1
    return Panel(distance, columns, du, lattice + first * dv, middle, dv, int((last - first).max()) + 1, height, False)


def _height(geometry: Geometry, v: np.ndarray) -> float:
    """Return the height of the middle column, or that of the whole outline if the detector lies on its side."""
    on_its_side = np.abs(geometry.frame[:, 0, 2]) > np.abs(geometry.frame[:, 2, 2])
    return float(np.median(np.where(on_its_side, np.ptp(v, axis=1), np.abs(v[:, 4] - v[:, 1]))))


def _steady(u: np.ndarray, v: np.ndarray, du: float, dv: float, columns: int, rows: int) -> bool:
    """Says whether every view has the same columns, and rows that rise by `dv`."""
    same = np.ptp(u, axis=0).max() < 1e-3 * du and abs(u[0, 2] - u[0, 0] - (columns - 1) * du) < 1e-3 * du
    return bool(same and np.abs(v[:, 3] - v[:, 0] - (rows - 1) * dv).max() < 1e-3 * dv)


def view_axes(orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    """Returns each view's unit vectors (view, xyz) along the panel's rows and towards the source."""
    cos = np.cos(orbit.angle)
    sin = np.sin(orbit.angle)
    zero = np.zeros_like(orbit.angle)
    return np.stack([cos, sin, zero], axis=1), np.stack([sin, -cos, zero], axis=1)


def _outline(geometry: Geometry, orbit: Orbit, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns u and v, each (view, 6), of the first, middle and last column, in the first and in the last row."""
    _, _, pixel, step = geometry.columns(columns=[0, geometry.detector.columns // 2, -1])
    points = np.concatenate([pixel, pixel + (geometry.rows - 1) * step], axis=1)
    e_u, e_w = view_axes(orbit)
    from_source = points - geometry.source[:, None]
    if geometry.beam == "parallel":
        return np.einsum("vpi,vi->vp", points, e_u), from_source[..., 2]
    stretch = -distance / np.einsum("vpi,vi->vp", from_source, e_w)
    u = np.einsum("vpi,vi->vp", from_source, e_u) * stretch
    return u, from_source[..., 2] * (stretch if geometry.beam == "cone" else 1)
