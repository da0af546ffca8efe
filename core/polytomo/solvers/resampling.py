"""Smoothing and changes of resolution, on (channel, z, y, x)."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate


def smoothed(x: Tensor, axes: Sequence[int] = (1, 2, 3)) -> Tensor:
    """Smooth with the weights ¼, ½, ¼ along these axes. The edges hold."""
    x = x if any(x.shape[axis] > 1 for axis in axes) else x.clone()
    for axis in axes:
        if (count := x.shape[axis]) > 1:
            out = x * 0.5
            out.narrow(axis, 1, count - 1).add_(x.narrow(axis, 0, count - 1), alpha=0.25)
            out.narrow(axis, 0, count - 1).add_(x.narrow(axis, 1, count - 1), alpha=0.25)
            for edge in (0, count - 1):
                out.narrow(axis, edge, 1).add_(x.narrow(axis, edge, 1), alpha=0.25)
            x = out
    return x


def halved(x: Tensor, axes: Sequence[int] = (1, 2, 3)) -> Tensor:
    """Return the means of pairs along these axes. A last voxel without a partner stands alone."""
    for axis in axes:
        if x.shape[axis] % 2:
            x = torch.cat([x, x.narrow(axis, -1, 1)], dim=axis)
        pairs = x.unflatten(axis, (-1, 2))
        x = (pairs.select(axis + 1, 0) + pairs.select(axis + 1, 1)).mul_(0.5)
    return x


def doubled(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Interpolate linearly back to the (z, y, x) `shape` that was halved. z stays if it is as long already."""
    x = interpolate(x, scale_factor=2, mode="bilinear")[..., : shape[1], : shape[2]]
    if x.shape[1] == shape[0]:
        return x
    below = torch.cat([x[:, :1], x[:, :-1]], dim=1)
    above = torch.cat([x[:, 1:], x[:, -1:]], dim=1)
    return torch.stack([torch.lerp(x, below, 0.25), torch.lerp(x, above, 0.25)], dim=2).flatten(1, 2)[:, : shape[0]]
