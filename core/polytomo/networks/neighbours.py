"""The losses by which a denoiser learns without clean images. Tensors are (batch, channel, y, x)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pixel_unshuffle

from polytomo.networks.slices import box

_PAIRS = np.array([(0, 1), (1, 0), (0, 2), (2, 0), (1, 3), (3, 1), (2, 3), (3, 2)])  # neighbours in a 2 × 2 block


def neighbour_loss(
    denoise: Callable[[Tensor], Tensor], noisy: Tensor, whole: Tensor, correlation: float, rng: np.random.Generator
) -> Tensor:
    """That of Huang et al., "Neighbor2Neighbor", with its consistency term at the same weight.

    `whole` is `noisy` denoised: it says how neighbours truly differ. Their noise has this `correlation`, and what a
    voxel's noise tells of its neighbour's is taken out of the target, or the network would learn to keep it.
    """
    first, second = sub_sampled(torch.cat([noisy, whole], dim=1), rng)
    given = first.chunk(2, dim=1)[0]
    wanted = torch.lerp(first, second, 1 / (1 - correlation))
    error = denoise(given) - wanted.chunk(2, dim=1)[0]
    apart = (first - wanted).chunk(2, dim=1)[1]
    return (error.square() + (error - apart).square()).sum(dim=1).mean() / 2


def sub_sampled(x: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Two images of half the size, from two random neighbours in each 2 × 2 block."""
    blocks = pixel_unshuffle(x[..., : x.shape[2] // 2 * 2, : x.shape[3] // 2 * 2], 2).unflatten(1, (-1, 4))
    pairs = _PAIRS[rng.integers(len(_PAIRS), size=(len(x), 1, *blocks.shape[3:]))]
    both = blocks.take_along_dim(torch.from_numpy(pairs).to(x.device).movedim(-1, 2), dim=2)
    return both[:, :, 0], both[:, :, 1]


def similarity(x: Tensor, reference: Tensor, span: float) -> Tensor:
    """The mean SSIM, in windows of 7 × 7 voxels, of images whose values span about so much."""
    mean = box(x, 3)
    other = box(reference, 3)
    spread = box(x * x + reference * reference, 3) - mean * mean - other * other
    shared = box(x * reference, 3) - mean * other
    low = (0.01 * span) ** 2
    high = (0.03 * span) ** 2
    return ((2 * mean * other + low) / (mean**2 + other**2 + low) * (2 * shared + high) / (spread + high)).mean()
