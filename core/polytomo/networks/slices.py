"""What the networks that see one slice at a time have in common. No slice depends on another, so none shows a seam."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from polytomo.networks.patches import in_patches

SIDE = 288  # voxels across a tile
OVERLAP = 32  # voxels that a tile sees beyond itself
STRIDE = 16  # voxels between a tile's possible starts
GROUP = 5  # channels: the structure that all bins share, and four more spectral components
BATCH_PIXELS_ON_CPU = 2**17  # a whole tile
BATCH_PIXELS_ON_GPU = 2**19  # enough to fill a GPU
Tick = Callable[[float], None]


def slices_at_once(x: Tensor, side: int) -> int:
    """Return how many slices of `x`, in tiles of at most this `side`, make one batch on its device."""
    pixels = min(x.shape[-2], side) * min(x.shape[-1], side)
    return max(1, (BATCH_PIXELS_ON_CPU if x.is_cpu else BATCH_PIXELS_ON_GPU) // pixels)


def by_tiles(
    function: Callable[..., Tensor],
    inputs: Sequence[Tensor],
    turn: int = 0,
    tick: Tick = lambda share: None,
    batched: bool = True,
) -> Tensor:
    """Apply `function` of tiles (batch, channel, y, x) to volumes (channel, z, y, x), in bounded memory.

    A function that couples the tiles of a batch must not be `batched`.
    """

    def flat(*tiles: Tensor) -> Tensor:
        return function(*(tile[0].transpose(0, 1) for tile in tiles)).transpose(0, 1)[None]

    depth = slices_at_once(inputs[0], SIDE + 2 * OVERLAP) if batched else 1
    count = inputs[0].shape[1]
    out = None
    for z in range(0, count, depth):
        parts = [x[:, z : z + depth] for x in inputs]
        sides = ((depth, SIDE, SIDE), (0, OVERLAP, OVERLAP))
        done = partial(_tick_within, tick, z / count, min(depth, count - z) / count)
        result = in_patches(flat, parts, *sides, STRIDE, turn, done)
        out = result.new_empty(len(result), count, *result.shape[2:]) if out is None else out
        out[:, z : z + depth] = result
    assert out is not None
    return out


def _tick_within(tick: Tick, start: float, length: float, share: float) -> None:
    tick(start + share * length)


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
    side = 2 * radius + 1
    planes = pad(x.reshape(-1, 1, *x.shape[-2:]), (radius,) * 4, mode="replicate")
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
