"""VSR-Net over any number of bins: the structure goes through it beside each of the other components in turn."""

from collections.abc import Callable
from math import ceil, isqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from polytomo.methods.mars.state import Setup, State
from polytomo.networks.patches import in_patches, runs
from polytomo.networks.vsr import STRIDE
from polytomo.solvers.resampling import halved

# Patches bound the memory. Their overlap covers nearly all of the network's receptive field.
PATCH_VOXELS = 2_400_000
PATCH_SLICES = 64
OVERLAP = 12
THIN = 2 * STRIDE  # slices; a thinner volume would not fill the network's coarsest cell if it were halved along z


class Pair(NamedTuple):
    """The structure, and the spectral component that goes through the network beside it."""

    component: int
    halved: bool  # whether both are refined at half the resolution


class Band(NamedTuple):
    """One row of patches, by its rows of voxels."""

    seen: slice
    kept: slice
    kept_in_seen: slice


def pairs(setup: Setup) -> list[Pair]:
    """Return all pairs. Components with no fine detail above the noise are halved. A single bin stands alone."""
    snr = setup.components.snr
    last_detailed = np.max(np.flatnonzero(snr > setup.settings.full_resolution_snr), initial=1)
    return [Pair(component, bool(component > last_detailed)) for component in range(1, len(snr)) or [0]]


def half_size(x: Tensor) -> Tensor:
    return halved(x, (1, 2, 3) if x.shape[1] >= THIN else (2, 3))


def shape_of(setup: Setup, pair: Pair) -> tuple[int, ...]:
    """Return the (z, y, x) on which the network sees this pair."""
    depth, height, width = setup.noise.shape
    if not pair.halved:
        return depth, height, width
    return ceil(depth / 2) if depth >= THIN else depth, ceil(height / 2), ceil(width / 2)


def bands(shape: tuple[int, ...]) -> list[Band]:
    depth, height, _ = shape
    return [Band(*run) for run in runs(height, isqrt(_patch_area(depth)) - 2 * OVERLAP, OVERLAP, STRIDE)]


def network_inputs(setup: Setup, state: State, pair: Pair, rows: slice) -> list[Tensor]:
    """Return these rows of the pair's noisy volume and estimate, each (2, z, y, x), and of their noise."""
    if pair.halved:
        rows = slice(2 * rows.start, 2 * rows.stop)
    noisy = setup.components.beside_structure(state.noisy[:, setup.problem.focus, rows], pair.component)
    estimate = setup.components.beside_structure(state.estimate[:, setup.problem.focus, rows], pair.component)
    noise = setup.noise[None, :, rows] * setup.strength
    if not pair.halved:
        return [noisy, estimate, noise]
    # Back-projection's noise power grows with frequency, so halving both axes of a slice leaves an eighth of its
    # variance. Slices are independent, so halving z leaves a half of that.
    variance = 1 / 16 if noise.shape[1] >= THIN else 1 / 8
    return [half_size(noisy), half_size(estimate), half_size(noise) * variance**0.5]


@torch.no_grad()
def denoised_band(network: Callable[..., Tensor], inputs: list[Tensor], band: Band, turn: int) -> Tensor:
    """Return the network's answer in the rows that the band keeps, from `inputs` in the rows that it sees."""
    _, depth, height, _ = inputs[0].shape
    sides = PATCH_SLICES, height, _patch_area(depth) // height - 2 * OVERLAP
    return in_patches(network, inputs, sides, (OVERLAP,) * 3, STRIDE, turn)[:, :, band.kept_in_seen]


def _patch_area(depth: int) -> int:
    return PATCH_VOXELS // max(STRIDE, min(depth, PATCH_SLICES + 2 * OVERLAP))
