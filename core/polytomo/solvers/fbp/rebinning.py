"""Resampling any detector to FBP's panel: cubic along rows, which bridges gaps between tiles, and linear across."""

from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Detector, Geometry, Orbit
from polytomo.projection.cpu.layout import shares
from polytomo.runtime import in_parallel
from polytomo.solvers.fbp.panel import Panel, view_axes

UP = np.array([0.0, 0.0, 1.0])
ENTRIES_PER_PIXEL = 8  # of the table of columns, which is linear between them, also across the edge of a tile
# An entry's fields: the COLUMN that crosses the table's level there, and its LEAN in u for each mm of height. Its row
# r, counted from its middle, lies r·RISE / (1 − r·BEND) above its middle's HEIGHT.
COLUMN, LEAN, HEIGHT, RISE, BEND = range(5)
_FAR = 1e30


class _Lookup(NamedTuple):
    """The columns of each band of evenly spaced rows, as the source casts them onto the plane w = 0."""

    table: np.ndarray  # (band, entry, field), along u
    spacings: np.ndarray  # (band, column, 2): the shares that `_cubic_weights` takes
    levels: np.ndarray  # (band,): the height at which u is taken
    first_rows: np.ndarray  # (band + 1,)
    first_u: float
    step: float


class Rebinning:
    """Reads a detector at a panel's pixels: with a compiled loop on the CPU, and with torch on any other device."""

    def __init__(self, geometry: Geometry, orbit: Orbit, panel: Panel) -> None:
        self._panel = panel
        if not panel.native:
            self._maps = _plane_maps(geometry, orbit, panel)
            self._lookup = _column_lookup(geometry)
            self._first_row = geometry.first_row

    def __call__(self, values: Tensor, views: np.ndarray) -> Tensor:
        """Returns these views of (bin, view, row, column) on the panel, in a tensor of their own."""
        if self._panel.native:
            return values.index_select(1, torch.from_numpy(views).to(values.device))
        if not values.is_cpu:
            return self._in_torch(values, views)
        out = np.empty((len(values), len(views), self._panel.rows, len(self._panel.u)), np.float32)
        shared = values.numpy(), self._maps, self._first_row, *self._lookup, views, out
        in_parallel(lambda run: _resample(*shared, *run), shares(len(views)))
        return torch.from_numpy(out)

    def _in_torch(self, values: Tensor, views: np.ndarray) -> Tensor:
        """Does what `_resample` does."""
        lookup = self._lookup
        device = values.device
        arrays = (
            lookup.table,
            lookup.spacings,
            self._maps[views, ..., None, None],
            self._first_row[views, None, None],
            views,
        )
        tables, spacings, m, first_row, view = (torch.from_numpy(array).to(device) for array in arrays)
        c = torch.arange(len(self._panel.u), device=device)
        r = torch.arange(self._panel.rows, device=device)[:, None]
        u, u_divisor, h, h_divisor = (m[:, i, 0] * c + m[:, i, 1] * r + m[:, i, 2] for i in range(4))
        u = u / u_divisor - lookup.first_u
        h = h / h_divisor
        out = values.new_zeros(len(values), *u.shape)
        beyond = torch.full_like(u, _FAR)
        for band, (first, stop) in enumerate(pairwise(lookup.first_rows.tolist())):
            table = tables[band]
            level = float(lookup.levels[band])
            entry = (u / lookup.step).clamp(0, len(table) - 2).long()
            for _ in range(2):
                place = ((u - (h - level) * table[entry, LEAN]) / lookup.step).clamp(0, len(table) - 1.001)
                entry = place.long()
            column = table[entry, COLUMN].lerp(table[entry + 1, COLUMN], place - entry)
            above = h - table[entry, HEIGHT]
            row = above / (table[entry, RISE] + above * table[entry, BEND]) + (first + stop - 1) / 2
            share = (beyond / (beyond + (first - row).clamp(min=0))).where(beyond > 0, 0)
            beyond = (row - (stop - 1)).where(beyond > 0, 0)
            row = row.clamp(first, stop - 1) - first_row
            out.lerp_(_interpolated(values, view[:, None, None], row, column, spacings[band].float()), share.float())
        return out


def _interpolated(values: Tensor, view: Tensor, row: Tensor, column: Tensor, spacings: Tensor) -> Tensor:
    rows, columns = values.shape[2:]
    row = row.clamp(0, rows - 1)
    j = column.long()
    k = row.long()
    upper = (k + 1).clamp(max=rows - 1)
    above = (row - k).float()
    out = values.new_zeros(len(values), *j.shape)
    for offset, weight in enumerate(_cubic_weights.py_func((column - j).float(), *spacings[j].unbind(-1)), start=-1):
        at = (j + offset).clamp(0, columns - 1)
        out.addcmul_(values[:, view, k, at].lerp_(values[:, view, upper, at], above), weight)
    return out


def _plane_maps(geometry: Geometry, orbit: Orbit, panel: Panel) -> np.ndarray:
    """Returns (view, 4, 3), which takes (c, r, 1) to the numerators and divisors of u and h on the detector's plane."""
    e_u, e_w = view_axes(orbit)
    to_local = np.linalg.inv(geometry.frame)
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


def _column_lookup(geometry: Geometry) -> _Lookup:
    detector = geometry.detector
    source = np.mean((geometry.source - geometry.center)[:, None] @ np.linalg.inv(geometry.frame), axis=(0, 1))
    crossings, fields, levels = zip(
        *(_cast_columns(band, source, geometry.beam) for _, band in detector.bands), strict=True
    )
    step = detector.pixel_mm[1] / ENTRIES_PER_PIXEL
    places = np.arange(np.min(crossings), np.max(crossings) + 2 * step, step)
    table = [
        np.stack([np.interp(places, np.sort(u), field[np.argsort(u)]) for field in own], axis=1)
        for u, own in zip(crossings, fields, strict=True)
    ]
    first_rows = np.array([*(first for first, _ in detector.bands), detector.rows])
    apart = np.pad(np.abs(np.diff(crossings)) + 1e-9 * step, [(0, 0), (1, 2)], mode="edge")
    spacings = np.stack(
        [apart[:, 1:-1] / (apart[:, 1:-1] + beside) for beside in (apart[:, :-2], apart[:, 2:])], axis=2
    )
    return _Lookup(np.stack(table), spacings, np.array(levels), first_rows, places[0], step)


def _cast_columns(band: Detector, source: np.ndarray, beam: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Return where a band's columns cross a level on the plane w = 0, their fields (field, column), and that level."""
    half = band.rows / 2
    u, w, h = (band.centres + np.array([-half, 0, half])[:, None, None] * band.row_steps).transpose(2, 0, 1)
    stretch = np.ones_like(w) if beam == "parallel" else source[1] / (source[1] - w)
    u = source[0] + (u - source[0]) * stretch
    h = source[2] + (h - source[2]) * (stretch if beam == "cone" else 1)
    lean = (u[2] - u[0]) / (h[2] - h[0])
    level = float(h[1].mean())
    # in rows per mm
    below = half / (h[1] - h[0])
    above = half / (h[2] - h[1])
    rise = 2 / (below + above)
    fields = np.arange(band.columns), lean, h[1], rise, (below - above) * rise / (2 * half)
    return u[1] + (level - h[1]) * lean, np.stack(fields), level


@numba.njit(fastmath=True)
def _cubic_weights(t: Any, before: Any, after: Any) -> tuple[Any, ...]:
    """Returns the Catmull-Rom weights of four columns, at the share `t` of the way from the second to the third.

    That way is the share `before` of the way from the first to the third, and `after` of that from the second on.
    """
    first = -before * t * (1 - t) ** 2
    fourth = -after * t * t * (1 - t)
    third = t * t * (3 - 2 * t) - first
    return first, 1 - first - third - fourth, third, fourth


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _resample(
    values: np.ndarray,
    maps: np.ndarray,
    first_row: np.ndarray,
    tables: np.ndarray,
    spacings: np.ndarray,
    levels: np.ndarray,
    first_rows: np.ndarray,
    first_u: float,
    step: float,
    views: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Each band takes over from the one below it, linearly across the gap between them."""
    bins, _, rows, columns = values.shape
    entries = tables.shape[1]
    for slot in range(start, stop):
        view = views[slot]
        m = maps[views[slot]]
        for r in range(out.shape[2]):
            for c in range(out.shape[3]):
                u = (m[0, 0] * c + m[0, 1] * r + m[0, 2]) / (m[1, 0] * c + m[1, 1] * r + m[1, 2]) - first_u
                h = (m[2, 0] * c + m[2, 1] * r + m[2, 2]) / (m[3, 0] * c + m[3, 1] * r + m[3, 2])
                beyond = _FAR  # how many rows the pixel lies above the band before
                for band in range(len(tables)):
                    first = first_rows[band]
                    last = first_rows[band + 1] - 1
                    place = 0.0
                    entry = int(min(max(u / step, 0.0), entries - 2))
                    for _ in range(2):
                        crossing = u - (h - levels[band]) * tables[band, entry, LEAN]
                        place = min(max(crossing / step, 0.0), entries - 1.001)
                        entry = int(place)
                    column = tables[band, entry, COLUMN]
                    column += (tables[band, entry + 1, COLUMN] - column) * (place - entry)
                    above = h - tables[band, entry, HEIGHT]
                    row = above / (tables[band, entry, RISE] + above * tables[band, entry, BEND]) + (first + last) / 2
                    share = beyond / (beyond + max(first - row, 0.0))
                    beyond = row - last
                    row = min(max(min(max(row, first), last) - first_row[view], 0.0), rows - 1.0)
                    j = int(column)
                    k = int(row)
                    upper = min(k + 1, rows - 1)
                    j0 = max(j - 1, 0)
                    j2 = min(j + 1, columns - 1)
                    j3 = min(j + 2, columns - 1)
                    w0, w1, w2, w3 = _cubic_weights(column - j, spacings[band, j, 0], spacings[band, j, 1])
                    for b in range(bins):
                        low = values[b, view, k]
                        high = values[b, view, upper]
                        under = w0 * low[j0] + w1 * low[j] + w2 * low[j2] + w3 * low[j3]
                        over = w0 * high[j0] + w1 * high[j] + w2 * high[j2] + w3 * high[j3]
                        value = under + (over - under) * (row - k)
                        out[b, slot, r, c] = value if band == 0 else value * share + out[b, slot, r, c] * (1 - share)
                    if beyond <= 0:
                        break
