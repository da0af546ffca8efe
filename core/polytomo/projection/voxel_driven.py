"""FBP's back-projection on any device. Its passes over the views are plain torch here, and a kernel in `triton`."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from polytomo.projection.filtered_views import TAPER, UNSEEN, FilteredViews, Setting

VALUES_AT_ONCE = 2**24  # of a pass's sums and sectors together


class Pass(NamedTuple):
    """One pass of all views over some z-lines of voxels."""

    filtered: Tensor  # (view, column, row, bin)
    views: Tensor
    fan_angles: Tensor
    x: Tensor  # (line,), as is the next
    y: Tensor
    sectors: Tensor  # (line, sector, slice)
    sums: Tensor  # (line, slice, bin)
    setting: Setting
    counting: bool  # whether it adds the views' weights to `sectors`, or their values to `sums`


def back_project(blocks: Iterable[Tensor], given: FilteredViews, out: Tensor, run: Callable[[Pass], None]) -> None:
    """Does what `Backend.back_project` describes, with `run` for each pass."""
    setting, bins = given.setting, len(out)
    filtered, start = out.new_empty(len(given.views), setting.columns, setting.rows, bins), 0
    for block in blocks:
        filtered[start : start + len(block)] = block.mT
        start += len(block)
    views, fan_angles, xs, ys = (torch.from_numpy(array).to(out.device) for array in given[:4])
    y, x = (xs**2 + ys[:, None] ** 2 <= float(setting.radius**2)).nonzero(as_tuple=True)
    together = max(1, VALUES_AT_ONCE // (setting.slices * (bins + setting.sectors)))
    for start in range(0, len(x), together):
        j, i = y[start : start + together], x[start : start + together]
        sums = out.new_zeros(len(i), setting.slices, bins)
        sectors = out.new_zeros(len(i), max(1, setting.sectors), setting.slices)
        adding = Pass(filtered, views, fan_angles, xs[i], ys[j], sectors, sums, setting, counting=False)
        if setting.sectors:
            run(adding._replace(counting=True))
            sectors.copy_(torch.where(sectors >= UNSEEN, math.pi / setting.sectors / sectors, 0))
        run(adding)
        if setting.sectors and setting.hold:
            sums = sums.take_along_dim(_nearest_seen((sectors > 0).all(dim=1))[..., None], dim=1)
        out[:, :, j, i] = sums.permute(2, 1, 0)


def _nearest_seen(seen: Tensor) -> Tensor:
    """Finds for each voxel of (line, slice) the nearest slice of its line that is `seen`, or itself if none is."""
    slices = seen.shape[1]
    k = torch.arange(slices, device=seen.device)
    below = torch.where(seen, k, -2 * slices).cummax(dim=1).values
    above = torch.where(seen, k, 3 * slices).flip(1).cummin(dim=1).values.flip(1)
    return torch.where(seen.any(dim=1, keepdim=True), torch.where(k - below < above - k, below, above), k)


def pass_in_torch(work: Pass) -> None:
    """Runs a pass one view at a time. It needs no compiler, and is many times slower than a kernel."""
    s, x, y = work.setting, work.x[:, None], work.y[:, None]
    k, line = torch.arange(s.slices, device=x.device), torch.arange(len(x), device=x.device)
    for panel, (cos, sin, angle, radius, weight, height, first_row, middle) in zip(
        work.filtered, work.views.tolist(), strict=True
    ):
        lateral, depth = x * cos + y * sin, radius - (x * sin - y * cos)
        magnification = float(s.distance) / depth if s.distance else torch.ones_like(depth)
        column = (lateral * magnification - float(s.first_u)) / float(s.pixel)
        hits = (magnification > 0) & (column >= 0) & (column < s.columns - 1)
        column, magnification = torch.where(hits, column, 0), torch.where(hits, magnification, 0)
        left, row = column.long(), (height + k * float(s.rise)) * (magnification if s.cone else hits) - first_row
        weights = weight * magnification ** (1 if s.paired else 2)
        if s.sectors:
            turns = (angle - work.fan_angles[left] * s.paired) / (math.pi if s.paired else 2 * math.pi)
            sector = turns.remainder(1) * s.sectors
            first = sector.long().clamp(max=s.sectors - 1)
            onward, this, following = sector - first, first[:, 0], (first[:, 0] + 1) % s.sectors
            reach = float(s.half_height) + 0.5
            ramp = ((reach - (row - middle).abs()) / max(1, TAPER * reach)).clamp(0, 1)
            window = ramp * ramp * (3 - 2 * ramp)
            if work.counting:
                turning = radius * depth / (depth**2 + lateral**2) if s.distance and s.paired else 1
                swept = torch.where(hits, window * weight * turning, 0)
                work.sectors[line, this] += swept * (1 - onward)
                work.sectors[line, following] += swept * onward
                continue
            weights = weights * window * work.sectors[line, this].lerp(work.sectors[line, following], onward)
        work.sums.addcmul_(_interpolated(panel, column, row.clamp(0, s.rows - 1)), weights[..., None])


def _interpolated(panel: Tensor, column: Tensor, row: Tensor) -> Tensor:
    """Reads (column, row, bin) bilinearly."""
    left, below = column.long(), row.long()
    right, above = (left + 1).clamp(max=len(panel) - 1), (below + 1).clamp(max=panel.shape[1] - 1)
    across, up = (column - left)[..., None], (row - below)[..., None]
    lower, upper = (panel[left, at].lerp_(panel[right, at], across) for at in (below, above))
    return lower.lerp_(upper, up)
