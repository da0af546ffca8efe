"""Interpolated values for rays that were not measured. Filters need them; the data term gives those rays no weight."""

import numpy as np
import torch
from torch import Tensor

VALUES_AT_ONCE = 2**21  # bounds the lists of missing rays, which take about 60 bytes per ray


def fill_gaps(values: Tensor | np.ndarray, valid: Tensor | np.ndarray, order: np.ndarray) -> None:
    """Interpolates (bin, view, row, column) in place, on its device: along rows, then across rows, then across views.

    `valid` marks the measured rays, and broadcasts to `values`. `order` is each view's place along the trajectory.
    """
    if valid.all():
        return
    values = torch.as_tensor(values)
    valid = torch.as_tensor(valid, device=values.device).expand(values.shape)
    _, views, rows, columns = values.shape
    together = max(1, VALUES_AT_ONCE // (rows * columns))
    sequence = np.argsort(order)
    for sinogram, measured in zip(values, valid, strict=True):
        row_is_measured = measured.view(torch.uint8).amax(dim=2).bool()  # `any` is many times slower on the CPU
        for start in range(0, views, together):
            block = slice(start, start + together)
            view, row, column, before, after, share = _gaps(measured[block], row_is_measured[block])
            part = sinogram[block]
            part[view, row, column] = part[view, row, before].lerp_(part[view, row, after], share)
            view, row, before, after, share = _gaps(row_is_measured[block], row_is_measured[block].any(dim=1))
            part[view, row] = part[view, before].lerp_(part[view, after], share[:, None])
        _fill_views(sinogram, row_is_measured.any(dim=1).cpu().numpy(), sequence)


def _gaps(known: Tensor, has_any: Tensor) -> tuple[Tensor, ...]:
    """Finds the unknown entries of those lines, along the last axis, that have any known one.

    Returns their indices on each axis, the known entries before and after each, and the share of the latter in its
    value. At the end of a line, the nearest known entry is both.
    """
    length = known.shape[-1]
    *line, place = (~known & has_any[..., None]).nonzero(as_tuple=True)
    starts_run = torch.ones_like(place, dtype=torch.bool)
    starts_run[1:] = place.diff() != 1
    for index in line:
        starts_run[1:] |= index.diff() != 0
    run = starts_run.cumsum(dim=0) - 1
    before = place[starts_run][run] - 1
    after = place[starts_run.roll(-1)][run] + 1
    share = (place - before) / (after - before)
    return *line, place, torch.where(before < 0, after, before), torch.where(after == length, before, after), share


def _fill_views(sinogram: Tensor, is_measured: np.ndarray, sequence: np.ndarray) -> None:
    """Interpolates the empty views between their neighbours in `sequence`, one at a time to spare memory."""
    if not is_measured.any():
        sinogram.zero_()
        return
    gaps = _gaps(torch.from_numpy(is_measured[sequence]), torch.tensor(True))
    for view, before, after, share in zip(*(each.tolist() for each in gaps), strict=True):
        sinogram[sequence[view]] = sinogram[sequence[before]].lerp(sinogram[sequence[after]], share)
