"""Running a network over a volume that is too large for it at once."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product

import numpy as np
import torch
from torch import Tensor

from polytomo.projection.out_of_memory import in_smaller_blocks

TURNS = 8
MOST_HALVINGS = 3


def turn_for(seed: int, iteration: int) -> int:
    """Return an iteration's flip or turn. All 8 come once in every 8 iterations."""
    return int(np.random.default_rng([seed, iteration // TURNS]).permutation(TURNS)[iteration % TURNS])


def turned(x: Tensor, turn: int) -> Tensor:
    """One of the 8 flips and turns of the last two axes."""
    x = x.flip(flips) if (flips := _flips(turn)) else x
    return x.transpose(-1, -2) if turn & 4 else x


def turned_back(x: Tensor, turn: int) -> Tensor:
    x = x.transpose(-1, -2) if turn & 4 else x
    return x.flip(flips) if (flips := _flips(turn)) else x


def _flips(turn: int) -> list[int]:
    return [axis for bit, axis in ((1, -1), (2, -2)) if turn & bit]


def in_patches(
    network: Callable[..., Tensor],
    inputs: Sequence[Tensor],
    sides: Sequence[int],
    overlap: Sequence[int],
    stride: int,
    turn: int = 0,
    tick: Callable[[float], None] = lambda share: None,
) -> Tensor:
    """`network` on overlapping patches of `inputs`, each (channel, z, y, x), under one flip or turn.

    A patch keeps at most `sides` voxels and sees `overlap` more on each side. It starts at a multiple of `stride`, so
    that the network's cells lie alike however the volume is cut. `tick` hears how far the work is. If a GPU
    runs out of memory, it starts again with the sides halved.
    """

    def attempt(halvings: int) -> Tensor:
        smaller = [max(side >> halvings, min(side, 2 * stride)) for side in sides]
        return _in_patches(network, inputs, smaller, overlap, stride, turn, tick)

    return in_smaller_blocks(attempt, MOST_HALVINGS)


def _in_patches(
    network: Callable[..., Tensor],
    inputs: Sequence[Tensor],
    sides: Sequence[int],
    overlap: Sequence[int],
    stride: int,
    turn: int,
    tick: Callable[[float], None],
) -> Tensor:
    shape = inputs[0].shape[1:]
    out = None
    patches = list(product(*(runs(*axis, stride) for axis in zip(shape, sides, overlap, strict=True))))
    for done, patch in enumerate(patches):
        tick(done / len(patches))
        seen, kept, within = ((slice(None), *axes) for axes in zip(*patch, strict=True))
        result = turned_back(network(*(turned(x[seen], turn)[None] for x in inputs))[0], turn)
        out = torch.empty(len(result), *shape, device=result.device) if out is None else out
        out[kept] = result[within]
    assert out is not None
    return out


def runs(count: int, side: int, overlap: int, stride: int) -> list[tuple[slice, slice, slice]]:
    """For each patch along an axis: what it sees, what it keeps, and where the latter lies in the former."""
    parts = 1 if count <= side + 2 * overlap else -(-count // side)
    edges = [part * count // parts // stride * stride for part in range(parts)] + [count]
    found = []
    for start, stop in pairwise(edges):
        first = max(0, start - overlap)
        found.append((slice(first, stop + overlap), slice(start, stop), slice(start - first, stop - first)))
    return found
