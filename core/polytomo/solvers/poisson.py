"""The Poisson data term of material maps x, through the forward model:

    f(x) = Σ_rays Σ_bins (N̄(Ax) − N · ln N̄(Ax))

It stands beside least squares on the line integrals, and has no bias at any dose.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from polytomo.physics.forward import ForwardModel
from polytomo.physics.ray_fit import weighted_step
from polytomo.projection.projector import Projector

_RAYS_AT_ONCE = {"cpu": 2**14, "cuda": 2**22}  # On a CPU their energy bands must stay in the cache.
_LARGEST_STEP = 10.0  # of a line integral: the prior on a ray's step, which only keeps rays without counts finite
_MOST_SURPRISE = 30.0  # times the expected counts; more is a fault that no correction caught


@dataclass(frozen=True, eq=False)
class PoissonTerm:
    """`counts` and `usable` are (bin, view, row, column). Maps are (material, z, y, x), in mg/mL."""

    projector: Projector
    model: ForwardModel
    counts: Tensor
    usable: Tensor
    outside: Tensor | float = 0.0  # the paths through whatever the rays cross beside the maps

    def value(self, maps: Tensor) -> float:
        """Return f, less the value that it would have if the counts were just as expected."""
        total = 0.0
        for views, _, expected, _ in self._expected(self._paths(maps)):
            counts = self.counts[:, views].clamp(min=0)
            terms = expected - counts + torch.xlogy(counts, counts / expected)
            total += float((terms * self.usable[:, views]).sum(dtype=torch.float64))
        return total

    def gradient(self, maps: Tensor) -> Tensor:
        """Return f's gradient. The averaging within a pixel is taken as fixed."""
        paths = self._paths(maps)
        for views, primary, expected, slopes in self._expected(paths):
            pull = (self.counts[:, views] / expected - 1) * primary * self.usable[:, views]
            paths[:, views] = (pull[:, None] * slopes).sum(dim=0)
        return self.projector.adjoint(paths)

    def scoring_steps(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        """Return Fisher's scoring step F⁻¹∇ for each ray's paths, and mark the rays that have enough bins for it."""
        paths = self._paths(maps)
        ridge = ((self.model.spectral.mean_attenuation.mean(axis=0) / _LARGEST_STEP) ** 2).tolist()
        for views, primary, expected, slopes in self._expected(paths):
            share = primary / expected
            residuals = (1 - (self.counts[:, views] / expected).clamp_(max=_MOST_SURPRISE)) / share
            weights = primary * share * self.usable[:, views]
            paths[:, views] = torch.stack(weighted_step(slopes, weights, residuals, ridge))
        return paths, self.usable.sum(dim=0, keepdim=True, dtype=torch.uint8) >= len(paths)

    def _paths(self, maps: Tensor) -> Tensor:
        return self.projector.forward(maps).add_(self.outside)

    def _expected(self, paths: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """Yield a few views at a time, with their primary counts, all of their expected counts, and the slopes."""
        step = max(1, _RAYS_AT_ONCE.get(paths.device.type, _RAYS_AT_ONCE["cpu"]) // paths[0, 0].numel())
        for views in (slice(start, start + step) for start in range(0, paths.shape[1], step)):
            model = self.model[views]
            transmission, slopes = model.primary(paths[:, views])
            primary = _partial_volume_gain(transmission).mul_(transmission).mul_(model.flat)
            yield views, primary, primary if model.additive is None else primary + model.additive, slopes


def _partial_volume_gain(transmission: Tensor) -> Tensor:
    """Return what a pixel gains by averaging the counts over its width, and not their logarithm.

    At a bone's edge it counts more than the mean path lets pass, most of all in the low bins, which would read as a
    contrast agent.
    """
    gain = torch.ones_like(transmission)
    half_slope = (transmission[..., 2:] / transmission[..., :-2]).log_() / 4
    gain[..., 1:-1] += half_slope.square_().clamp_(max=1) / 6  # sinh(h)/h
    return gain
