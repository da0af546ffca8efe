"""The U-Net from the latent image to the bins, and the search for the latent image through it."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import smooth_l1_loss

from polytomo.geometry import Grid
from polytomo.methods.common.penalised import HUBER_DELTA
from polytomo.networks.slices import Tick, by_tiles
from polytomo.networks.unet import UNet
from polytomo.solvers.lbfgs import lbfgs
from polytomo.solvers.penalties import Huber

TRAINED_KEV = (40.0, 60.0, 80.0, 100.0, 120.0, 140.0)
HEADS = 1 + len(TRAINED_KEV)


def build_network(**size: int) -> UNet:
    return UNet(2, HEADS, **size)


def heads(network: nn.Module | None, latent: Tensor, noise: Tensor) -> Tensor:
    """(batch, HEADS, y, x): the latent image made clean, and how each trained bin, scaled, differs from that."""
    if network is None:
        return latent
    out = network(torch.cat([latent, noise], dim=1))
    return torch.cat([latent + out[:, :1], out[:, 1:]], dim=1)


@dataclass(frozen=True)
class LatentFit:
    """argmin over z of ½ Σ γ ‖links · heads(z) − wanted‖²_μ + α Huber(z). Without a network, the one head is z.

    Each tile of each slice is searched alone, with the slices beside it held, so nothing is summed over the slab.
    """

    network: nn.Module | None
    links: Tensor  # (bin, head)
    gamma: Tensor
    alpha: float
    grid: Grid

    def solve(self, latent: Tensor, wanted: Tensor, noise: Tensor, stiffness: float, steps: int, tick: Tick) -> Tensor:
        """μ is `stiffness` over the square of `noise`."""
        beside = torch.cat(
            [torch.cat([latent[:, :1], latent[:, :-1]], 1), torch.cat([latent[:, 1:], latent[:, -1:]], 1)]
        )
        search = partial(self._search, stiffness=stiffness, steps=steps)
        return by_tiles(search, (latent, beside, wanted, noise), tick=tick, batched=False).clamp_(min=0)

    def _search(self, z: Tensor, beside: Tensor, wanted: Tensor, noise: Tensor, stiffness: float, steps: int) -> Tensor:
        curvature = stiffness / noise**2
        gamma = self.gamma.view(1, -1, 1, 1)

        def objective(z: Tensor) -> Tensor:
            misfit = torch.einsum("bh,nhyx->nbyx", self.links, heads(self.network, z, noise)) - wanted
            fit = (misfit.square() * gamma).sum(dim=1, keepdim=True) * curvature / 2
            return fit.sum(dtype=torch.float64) + self.alpha * self._huber(z, beside)

        return lbfgs(objective, z, 1 / (curvature + 2 * self.alpha / HUBER_DELTA), steps)

    def _huber(self, z: Tensor, beside: Tensor) -> Tensor:
        """The penalty works in place, so autograd is handed its gradient in the plane."""
        penalty = Huber(self.grid.slab(0, 1), HUBER_DELTA)
        gradient = torch.zeros_like(z)
        differences = penalty.zero_dual(z)
        penalty.add_differences(differences, z.detach())
        penalty.add_transpose(gradient, (differences / HUBER_DELTA).clamp_(-1, 1))
        value = _psi(differences) + (gradient * (z - z.detach())).sum()
        return value if self.grid.shape[0] == 1 else value + _psi((z - beside) * Huber(self.grid, HUBER_DELTA).gains[0])


def _psi(differences: Tensor) -> Tensor:
    each = smooth_l1_loss(differences, torch.zeros_like(differences), reduction="none", beta=HUBER_DELTA)
    return each.sum(dtype=torch.float64)
