"""What the networks that see one slice at a time have in common. No slice depends on another, so none shows a seam."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from polytomo.networks.patches import in_patches

SIDE, OVERLAP, STRIDE = 288, 32, 16  # voxels: of a tile, of what it sees beyond, and between its possible starts
GROUP = 5  # channels: the structure that all bins share, and four more spectral components
Tick = Callable[[float], None]


def by_tiles(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], turn: int = 0, tick: Tick = lambda share: None
) -> Tensor:
    """`function` of tiles (1, channel, y, x) over volumes (channel, z, y, x), so that its memory is bounded."""

    def flat(*tiles: Tensor) -> Tensor:
        return function(*(tile[:, :, 0] for tile in tiles))[:, :, None]

    count, out = inputs[0].shape[1], None
    for z in range(count):
        parts, sides = [x[:, z : z + 1] for x in inputs], ((1, SIDE, SIDE), (0, OVERLAP, OVERLAP))
        result = in_patches(flat, parts, *sides, STRIDE, turn, lambda share: tick((z + share) / count))  # noqa: B023
        out = result.new_empty(len(result), count, *result.shape[2:]) if out is None else out
        out[:, z : z + 1] = result
    assert out is not None
    return out


def groups(components: int) -> Iterator[list[int]]:
    """The structure, with the other components four at a time."""
    for first in range(1, max(2, components), GROUP - 1):
        yield [0, *range(first, min(first + GROUP - 1, components))]


def filled(x: Tensor) -> Tensor:
    """A group (batch, channel, y, x) with empty channels in place of those that it lacks."""
    return pad(x, (0, 0, 0, 0, 0, GROUP - x.shape[1]))


def by_groups(network: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`network` of `GROUP` channels on any number of components (batch, component, y, x)."""
    parts = [network(*(filled(x[:, group]) for x in inputs))[:, : len(group)] for group in groups(inputs[0].shape[1])]
    return torch.cat([parts[0], *(part[:, 1:] for part in parts[1:])], dim=1)


def box(x: Tensor, radius: int) -> Tensor:
    """The mean of the voxels up to `radius` away along each of the last two axes. The edges hold."""
    side, planes = 2 * radius + 1, pad(x.reshape(-1, 1, *x.shape[-2:]), (radius,) * 4, mode="replicate")
    return _Sums.apply(planes, side).reshape(x.shape) / side**2


class _Sums(torch.autograd.Function):
    """Over each whole square of `side`. Autograd's own way back through so many slices is several times slower."""

    @staticmethod
    def forward(context: Any, x: Tensor, side: int) -> Tensor:
        context.side = side
        for axis in (2, 3):
            first, *others = (x.narrow(axis, shift, x.shape[axis] - side + 1) for shift in range(side))
            x = reduce(Tensor.add_, others, first.clone())
        return x

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Sums.apply(pad(gradient, (context.side - 1,) * 4), context.side), None


def sharpened(x: Tensor) -> Tensor:
    """With most of the local mean taken out, which dwarfs the detail and would slow the learning."""
    return x - 0.9 * box(x, 2)


def padded(x: Tensor, multiple: int) -> Tensor:
    """With the last rows and columns repeated, up to a multiple."""
    return pad(x, (0, -x.shape[3] % multiple, 0, -x.shape[2] % multiple), mode="replicate")
