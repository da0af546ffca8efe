"""Tuning: RFCAN over the bins, slice by slice.

The shipped RFCAN sees spectral components, the structure and up to four more at a time, so it suits any bins. A
site's own sees the bins themselves, since it also maps their values to those of that site's vendor.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from polytomo.methods.mars.refinement import Refinement
from polytomo.networks.patches import in_patches
from polytomo.networks.rfcan import STRIDE
from polytomo.solvers.resampling import smoothed

GROUP = 5  # components that the shipped network sees at once
INPUTS = 2 * GROUP + 2
SIDE, OVERLAP, PIXELS_AT_ONCE = 256, 12, 2**17
Tick = Callable[[float], None]


def groups(count: int) -> Iterator[list[int]]:
    for start in range(1, max(2, count), GROUP - 1):
        yield [0, *range(start, min(count, start + GROUP - 1))]


def features(noisy: Tensor, estimate: Tensor, noise: Tensor, group: list[int]) -> Tensor:
    """(INPUTS, z, y, x): the estimates, what the data add to them, the noise, and the structure's detail."""
    stack = estimate.new_zeros(INPUTS, *noise.shape)
    for slot, component in enumerate(group):
        torch.mul(estimate[component], 1 if slot else 0.2, out=stack[slot])
        torch.sub(noisy[component], estimate[component], out=stack[GROUP + slot])
    stack[-2], stack[-1] = noise, 3 * (estimate[0] - smoothed(estimate[:1], (2, 3))[0])
    return stack


def slice_by_slice(network: Callable[[Tensor], Tensor], stack: Tensor) -> Tensor:
    """(channel, z, y, x) through a 2-D network, in patches where slices are large."""

    def on_slices(patch: Tensor) -> Tensor:
        return network(patch[0].transpose(0, 1)).transpose(0, 1)[None]

    return in_patches(on_slices, [stack], (stack.shape[1], SIDE, SIDE), (0, OVERLAP, OVERLAP), STRIDE)


def _blocks(refinement: Refinement, tick: Tick) -> Iterator[slice]:
    """Of the focus's slices, counted from its start."""
    count, ny, nx = refinement.noise.shape
    step = max(1, PIXELS_AT_ONCE // (ny * nx))
    for start in range(0, count, step):
        tick(start / count)
        yield slice(start, start + step)


def tune_components(refinement: Refinement, network: Callable[[Tensor], Tensor], tick: Tick) -> None:
    """Improves the refinement's estimate, in place."""
    components, focus = refinement.components, refinement.problem.focus
    for block in _blocks(refinement, tick):
        bins = refinement.estimate[:, focus][:, block]
        noisy, estimate = components.of(refinement.noisy[:, focus][:, block]), components.of(bins)
        change = torch.empty_like(estimate)
        for group in groups(len(estimate)):
            found = slice_by_slice(network, features(noisy, estimate, refinement.noise[block], group))
            skip = int(group[-1] >= GROUP)  # the structure takes its change from the first group alone
            change[group[-1] + 1 + skip - len(group) : group[-1] + 1] = found[skip : len(group)]
        bins.add_(components.bins(change))


def tune_bins(refinement: Refinement, network: Callable[[Tensor], Tensor], tick: Tick) -> None:
    """Gives the estimate a site's look, in place."""
    for block in _blocks(refinement, tick):
        bins = refinement.estimate[:, refinement.problem.focus][:, block]
        bins.add_(slice_by_slice(network, bins))
