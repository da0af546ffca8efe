"""Tuning: RFCAN over the bins, slice by slice.

The shipped RFCAN sees spectral components, the structure and up to four more at a time, so it suits any bins. A
site's own sees the bins themselves, since it also maps their values to those of that site's vendor.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from polytomo.methods.mars.state import Setup, State
from polytomo.methods.steps import Work
from polytomo.networks.patches import in_patches
from polytomo.networks.precision import for_speed
from polytomo.networks.rfcan import STRIDE, Rfcan
from polytomo.networks.slices import GROUP, groups, slices_at_once
from polytomo.networks.storing import load_network
from polytomo.networks.weights import Weights
from polytomo.runtime import release_memory
from polytomo.solvers.resampling import smoothed

INPUTS = 2 * GROUP + 2
# Patches bound the memory, and their overlap covers most of the receptive field. Both are in voxels.
SIDE = 256
OVERLAP = 12
# These bring two of the inputs to the size of the others. The weights depend on them.
STRUCTURE_SCALE = 0.2
DETAIL_SCALE = 3
# A voxel's signal over its noise at which half of the correction is taken. RFCAN learned to sharpen what
# VSR-Net blurs, and in scans as clean as this it would overshoot.
FADING_SNR = 25


def tune(setup: Setup, state: State, weights: Weights) -> Work:
    """Add RFCAN's correction to the estimate, a batch of slices at a time."""
    network = load_network(Rfcan, weights, setup.problem.values.device)
    focus = setup.problem.focus
    components = setup.components
    share = 1 / (1 + (components.snr[0] / FADING_SNR) ** 2)

    @torch.no_grad()
    def correct(slices: slice) -> None:
        estimate = state.estimate[:, focus][:, slices]
        if "bins" in weights.record:
            estimate += slice_by_slice(network, estimate)
            return
        noisy = state.noisy[:, focus][:, slices]
        noise = setup.noise[slices] * setup.strength
        correction = _correction(for_speed(network), components.of(noisy), components.of(estimate), noise)
        if setup.schedule.tv_iterations and not weights.record["view_limited_scans"]:
            correction[0] = 0  # weights that never saw a start from total variation would blur the structure
        estimate.add_(components.bins(correction), alpha=share)

    depth = slices_at_once(setup.noise, SIDE + 2 * OVERLAP)
    for first in range(0, len(setup.noise), depth):
        yield partial(correct, slice(first, first + depth))
    yield release_memory


def features(noisy: Tensor, estimate: Tensor, noise: Tensor, group: list[int]) -> Tensor:
    """Return the network's inputs: the estimates, what the data add to them, the noise, and the structure's detail."""
    stack = estimate.new_zeros(INPUTS, *noise.shape)
    for slot, component in enumerate(group):
        torch.mul(estimate[component], 1 if slot else STRUCTURE_SCALE, out=stack[slot])
        torch.sub(noisy[component], estimate[component], out=stack[GROUP + slot])
    stack[-2] = noise
    stack[-1] = DETAIL_SCALE * (estimate[0] - smoothed(estimate[:1], (2, 3))[0])
    return stack


def slice_by_slice(network: Callable[[Tensor], Tensor], stack: Tensor) -> Tensor:
    """Put (channel, z, y, x) through a 2-D network, in patches where slices are large."""

    def on_slices(patch: Tensor) -> Tensor:
        return network(patch[0].transpose(0, 1)).transpose(0, 1)[None]

    return in_patches(on_slices, [stack], (stack.shape[1], SIDE, SIDE), (0, OVERLAP, OVERLAP), STRIDE)


def _correction(network: Callable[[Tensor], Tensor], noisy: Tensor, estimate: Tensor, noise: Tensor) -> Tensor:
    """Return what to add to each component. The structure takes its correction from the first group alone."""
    found = [
        slice_by_slice(network, features(noisy, estimate, noise, group))[: len(group)] for group in groups(len(noisy))
    ]
    return torch.cat([found[0], *(part[1:] for part in found[1:])])
