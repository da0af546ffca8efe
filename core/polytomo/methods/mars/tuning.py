"""Tuning: RFCAN over the bins, slice by slice.

The shipped RFCAN sees spectral components, the structure and up to four more at a time, so it suits any bins. A
site's own sees the bins themselves, since it also maps their values to those of that site's vendor.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from polytomo.methods.mars.refinement import Refinement
from polytomo.methods.steps import Steps
from polytomo.networks.patches import in_patches
from polytomo.networks.precision import for_speed
from polytomo.networks.rfcan import STRIDE, Rfcan
from polytomo.networks.slices import GROUP, groups, slices_at_once
from polytomo.networks.storing import load_network
from polytomo.networks.weights import Weights
from polytomo.runtime import release_memory
from polytomo.solvers.resampling import smoothed

INPUTS = 2 * GROUP + 2
SIDE, OVERLAP = 256, 12  # voxels: patches bound the memory, and the overlap covers most of the receptive field
STRUCTURE_SCALE, DETAIL_SCALE = 0.2, 3  # bring those inputs to the size of the others; the weights depend on them
STAGE = "tuning"


@torch.no_grad()
def tune(refinement: Refinement, weights: Weights, steps: Steps) -> None:
    """Add RFCAN's correction to the state's estimate, a batch of slices at a time."""
    problem, state = refinement.problem, steps.state
    network = load_network(Rfcan, weights, problem.values.device)
    depth = slices_at_once(state["estimate"], SIDE + 2 * OVERLAP)
    for start in steps.each(range(0, len(refinement.noise), depth), STAGE):
        block = slice(start, start + depth)
        noisy, estimate = (state[name][:, problem.focus][:, block] for name in ("noisy", "estimate"))
        if "bins" in weights.record:
            estimate += slice_by_slice(network, estimate)
        else:
            components = refinement.components
            inputs = components.of(noisy), components.of(estimate), refinement.noise[block] * refinement.strength
            correction = _correction(for_speed(network), *inputs)
            if refinement.schedule.aliasing and not weights.record["view_limited_scans"]:
                correction[0] = 0  # weights that never saw a start from total variation would blur the structure
            estimate += components.bins(correction)
    release_memory()


def features(noisy: Tensor, estimate: Tensor, noise: Tensor, group: list[int]) -> Tensor:
    """Return the network's inputs: the estimates, what the data add to them, the noise, and the structure's detail."""
    stack = estimate.new_zeros(INPUTS, *noise.shape)
    for slot, component in enumerate(group):
        torch.mul(estimate[component], 1 if slot else STRUCTURE_SCALE, out=stack[slot])
        torch.sub(noisy[component], estimate[component], out=stack[GROUP + slot])
    stack[-2], stack[-1] = noise, DETAIL_SCALE * (estimate[0] - smoothed(estimate[:1], (2, 3))[0])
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
