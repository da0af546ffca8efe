"""Resampling any detector to FBP's panel: cubic along rows, which bridges gaps between tiles, and linear across."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Orbit
from polytomo.projection.cpu.layout import shares
from polytomo.runtime import in_parallel
from polytomo.solvers.fbp.panel import Panel, view_axes

UP = np.array([0.0, 0.0, 1.0])
ENTRIES_PER_PIXEL = 8  # of the table of columns, which is linear between them, also across the edge of a tile


class Rebinning:
    """Reads a detector at a panel's pixels: with a compiled loop on the CPU, and with torch on any other device."""

    def __init__(self, geometry: Geometry, orbit: Orbit, panel: Panel) -> None:
        self._panel = panel
        if not panel.native:
            self._maps = _plane_maps(geometry, orbit, panel)
            self._lookup = _column_lookup(geometry)
            self._middle = (geometry.detector.rows - 1) / 2 - geometry.first_row

    def __call__(self, values: Tensor, views: np.ndarray) -> Tensor:
        """Returns these views of (bin, view, row, column) on the panel, in a tensor of their own."""
        if self._panel.native:
            return values.index_select(1, torch.from_numpy(views).to(values.device))
        if not values.is_cpu:
            return self._in_torch(values, views)
        out = np.empty((len(values), len(views), self._panel.rows, len(self._panel.u)), np.float32)
        shared = values.numpy(), self._maps, self._middle, *self._lookup, views, out
        in_parallel(lambda run: _resample(*shared, *run), shares(len(views)))
        return torch.from_numpy(out)

    def _in_torch(self, values: Tensor, views: np.ndarray) -> Tensor:
        """Does what `_resample` does."""
        table, first_u, step = self._lookup
        rows, columns = values.shape[2:]
        device = values.device
        arrays = table, self._maps[views, ..., None, None], self._middle[views, None, None], views[:, None, None]
        lookup, m, middle, view = (torch.from_numpy(array).to(device) for array in arrays)
        c = torch.arange(len(self._panel.u), device=device)
        r = torch.arange(self._panel.rows, device=device)[:, None]
        u, u_divisor, h, h_divisor = (m[:, i, 0] * c + m[:, i, 1] * r + m[:, i, 2] for i in range(4))
        u = u / u_divisor - first_u
        h = h / h_divisor
        entry = (u / step).clamp(0, len(lookup) - 2).long()
        row = (h - lookup[entry, 1]) / lookup[entry, 2]
        place = ((u - row * lookup[entry, 3]) / step).clamp(0, len(lookup) - 1.001)
        entry = place.long()
        column = lookup[entry, 0].lerp(lookup[entry + 1, 0], place - entry)
        row = (row + middle).clamp(0, rows - 1)
        j = column.long()
        k = row.long()
        upper = (k + 1).clamp(max=rows - 1)
        above = (row - k).float()
        out = values.new_zeros(len(values), *j.shape)
        for offset, weight in enumerate(_cubic_weights.py_func((column - j).float()), start=-1):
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


def _column_lookup(geometry: Geometry) -> tuple[np.ndarray, float, float]:
    """Returns a table over u on the detector's plane, its first u and its step.

    An entry holds the column, the height of its middle on the plane, the height of a row, and a row's lean in u.
    """
    u, w, h = geometry.detector.centres.T
    steps = geometry.detector.row_steps
    source = np.mean((geometry.source - geometry.center)[:, None] @ np.linalg.inv(geometry.frame), axis=(0, 1))
    stretch = np.ones_like(w) if geometry.beam == "parallel" else source[1] / (source[1] - w)
    upward = stretch if geometry.beam == "cone" else np.ones_like(w)
    seen = source[0] + (u - source[0]) * stretch
    fields = np.arange(len(u)), source[2] + (h - source[2]) * upward, steps[:, 2] * upward, steps[:, 0] * stretch
    order = np.argsort(seen)
    step = geometry.detector.pixel_mm[1] / ENTRIES_PER_PIXEL
    places = np.arange(seen.min(), seen.max() + 2 * step, step)
    return np.stack([np.interp(places, seen[order], field[order]) for field in fields], axis=1), places[0], step


@numba.njit(fastmath=True)
def _cubic_weights(t: Any) -> tuple[Any, ...]:
    """Returns the Catmull-Rom weights of four columns, at the share `t` of the way from the second to the third."""
    first = -0.5 * t * (1 - t) ** 2
    third = t * (0.5 + t * (2 - 1.5 * t))
    fourth = -0.5 * t * t * (1 - t)
    return first, 1 - first - third - fourth, third, fourth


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
        view = views[slot]
        m = maps[views[slot]]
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
                j = int(column)
                k = int(row)
                t = column - j
                above = row - k
                upper = min(k + 1, rows - 1)
                j0 = max(j - 1, 0)
                j2 = min(j + 1, columns - 1)
                j3 = min(j + 2, columns - 1)
                w0, w1, w2, w3 = _cubic_weights(t)
                for b in range(bins):
                    low = values[b, view, k]
                    high = values[b, view, upper]
                    under = w0 * low[j0] + w1 * low[j] + w2 * low[j2] + w3 * low[j3]
                    over = w0 * high[j0] + w1 * high[j] + w2 * high[j2] + w3 * high[j3]
                    out[b, slot, r, c] = under + (over - under) * above
