"""VSR-Net over any number of bins: the structure goes through it beside each of the other components in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from polytomo.networks.patches import in_patches
from polytomo.networks.vsr import STRIDE
from polytomo.solvers.resampling import doubled, halved

SIDES, THIN_SIDES, OVERLAP = (64, 112, 112), (8, 320, 320), (12, 12, 12)  # a patch holds at most 1.6 million voxels
ALIGNMENT = 2 * STRIDE  # slices; a volume must start at a multiple of it for the cells to lie alike in all segments
AIR = 0.1  # of the usual tissue's value
THIN = 8  # slices; a thinner volume is not halved along z


@dataclass(frozen=True)
class Pair:
    """One input of the network."""

    component: int
    halved: bool
    noisy: Tensor
    estimate: Tensor
    noise: Tensor


def pairs(noisy: Tensor, estimate: Tensor, noise: Tensor, fine: int) -> Iterator[Pair]:
    """The first `fine` components at full resolution and the rest at half; a lone one has an empty partner."""
    if len(noisy) == 1:
        yield Pair(0, False, with_partner(noisy, 0), with_partner(estimate, 0), noise[None])
    for component in range(1, min(fine, len(noisy))):
        yield Pair(component, False, with_partner(noisy, component), with_partner(estimate, component), noise[None])
    if len(noisy) > fine:
        # Halving leaves less of a back-projection's noise than it would of white noise, since that is mostly fine.
        coarse_noise = half_size(noise[None]) / (4 if len(noise) >= THIN else 2.8)
        structure = half_size(noisy[:1]), half_size(estimate[:1])
    for component in range(fine, len(noisy)):
        both = (
            torch.cat([a, half_size(b[component, None])]) for a, b in zip(structure, (noisy, estimate), strict=True)
        )
        yield Pair(component, True, next(both), next(both), coarse_noise)


def with_partner(components: Tensor, component: int) -> Tensor:
    if component == 1:
        return components[:2]
    return torch.stack([components[0], components[component] if component else torch.zeros_like(components[0])])


def half_size(x: Tensor) -> Tensor:
    return halved(x, (1, 2, 3) if x.shape[1] >= THIN else (2, 3))


def skipping_air(network: Callable[..., Tensor], tissue: float) -> Callable[..., Tensor]:
    """A patch in which the network has already found nothing but air keeps its estimate."""

    def run(noisy: Tensor, estimate: Tensor, noise: Tensor) -> Tensor:
        empty = estimate.is_cpu and float(estimate[:, 0].abs().max()) < AIR * tissue  # asking a card would stall it
        return estimate if empty else network(noisy, estimate, noise)

    return run


def denoise(
    network: Callable[..., Tensor],
    noisy: Tensor,
    estimate: Tensor,
    noise: Tensor,
    fine: int,
    turn: int,
    tick: Callable[[float], None],
) -> Tensor:
    """Components (component, z, y, x) to better ones. `noise` is (z, y, x)."""

    def report(done: int, share: float) -> None:
        tick((done + share) / max(1, len(noisy) - 1))

    out = torch.empty_like(noisy)
    for done, pair in enumerate(pairs(noisy, estimate, noise, fine)):
        inputs = pair.noisy, pair.estimate, pair.noise
        sides = SIDES if pair.noisy.shape[1] >= THIN else THIN_SIDES
        result = in_patches(network, inputs, sides, OVERLAP, STRIDE, turn, partial(report, done))
        if pair.component <= 1:
            out[0] = result[0]
        if pair.component:
            out[pair.component] = doubled(result[1:], noisy.shape[1:])[0] if pair.halved else result[1]
    return out
