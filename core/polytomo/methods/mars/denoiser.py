"""VSR-Net over any number of bins: the structure goes through it beside each of the other components in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import isqrt

import torch
from torch import Tensor

from polytomo.methods.common.components import Components
from polytomo.methods.steps import Steps
from polytomo.networks.patches import in_patches, runs
from polytomo.networks.vsr import STRIDE
from polytomo.solvers.resampling import doubled, halved

# Patches bound the memory. Their overlap covers nearly all of the network's receptive field.
PATCH_VOXELS, PATCH_SLICES, OVERLAP = 2_400_000, 64, 12
THIN = 2 * STRIDE  # slices; a thinner volume would not fill the network's coarsest cell if it were halved along z
STAGE = "refinement"


@dataclass(frozen=True)
class Pair:
    """One input of the network: the structure and the spectral `component`, each (2, z, y, x), and their noise."""

    component: int
    halved: bool
    noisy: Tensor
    estimate: Tensor
    noise: Tensor


def pairs(components: Components, noisy: Tensor, estimate: Tensor, noise: Tensor, fine: int) -> Iterator[Pair]:
    """Yield the bins' first `fine` components at full resolution and the rest at half. Each is made when it is due."""
    for component in range(min(1, len(noisy) - 1), min(fine, len(noisy))):
        yield _pair(components, component, False, noisy, estimate, noise[None])
    if len(noisy) > fine:
        # Back-projection's noise power grows with frequency, so halving both axes of a slice leaves an eighth of its
        # variance. Slices are independent, so halving z leaves a half of that.
        coarse_noise = half_size(noise[None]) / (16 if len(noise) >= THIN else 8) ** 0.5
        noisy, estimate = (torch.cat([half_size(x_b) for x_b in x.split(1)]) for x in (noisy, estimate))
    for component in range(fine, len(noisy)):
        yield _pair(components, component, True, noisy, estimate, coarse_noise)


def _pair(components: Components, component: int, halved: bool, noisy: Tensor, estimate: Tensor, noise: Tensor) -> Pair:
    both = [components.beside_structure(bins, component) for bins in (noisy, estimate)]
    return Pair(component, halved, both[0], both[1], noise)


def half_size(x: Tensor) -> Tensor:
    return halved(x, (1, 2, 3) if x.shape[1] >= THIN else (2, 3))


def denoise(network: Callable[..., Tensor], pair: Pair, turn: int, steps: Steps) -> None:
    """Put the pair through the network under one flip or turn, and into the components `denoised` of the state.

    Each row of patches is a step.
    """
    state, (depth, height, width) = steps.state, pair.noisy.shape[1:]
    area = PATCH_VOXELS // max(STRIDE, min(depth, PATCH_SLICES + 2 * OVERLAP))
    for seen, kept, within in steps.each(runs(height, isqrt(area) - 2 * OVERLAP, OVERLAP, STRIDE), STAGE):
        band = [x[:, :, seen] for x in (pair.noisy, pair.estimate, pair.noise)]
        sides = PATCH_SLICES, band[0].shape[2], area // band[0].shape[2] - 2 * OVERLAP
        result = in_patches(network, band, sides, (OVERLAP,) * 3, STRIDE, turn)
        if pair.component <= 1:
            state["denoised"][0, :, kept] = result[0, :, within]
        if pair.halved:
            if kept.start == 0:
                state["coarse"] = result.new_empty(1, depth, height, width)
            state["coarse"][0, :, kept] = result[1, :, within]
        elif pair.component:
            state["denoised"][pair.component, :, kept] = result[1, :, within]
    if pair.halved and steps.due(STAGE, 1):
        state["denoised"][pair.component] = doubled(state.pop("coarse"), state["denoised"].shape[1:])[0]
