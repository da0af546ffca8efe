"""The data term f(x) = ½‖Ax − y‖²_W, and its proximal step

    argmin f(x) + ½‖x − target‖²_μ.

The step is a heavy-ball descent, preconditioned twice: by the mean weight of the rays through a voxel, since few
photons in bone would slow it there, and by the inverse of AᵀA's in-plane spectrum, which makes the number of iterations
independent of the grid's size. Step lengths are constants, so that all segments of a job take the same path. Only a
step that would raise the objective is cut short. The last step goes unchecked if the one before it was whole.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from polytomo.noise.sampling import Sampling
from polytomo.noise.voxel import FBP_VARIANCE
from polytomo.projection.footprint import bins_together
from polytomo.projection.projector import Projector
from polytomo.solvers.cosines import CosineFilter

MOMENTUM = 0.3  # of the heavy ball: more overshoots in the two or three iterations that are usual
LONGEST_DOT = 2**30  # values; CUDA's inner product counts in 32 bits
COARSE = 4  # voxels across one of the maps of weights, which are smooth


class DataTerm:
    """`values` and `weights` are (bin, view, row, column).

    Every voxel is free, also outside the field of view: the preconditioner would ring at the edge of a mask.
    """

    def __init__(self, projector: Projector, values: Tensor, weights: Tensor, sampling: Sampling) -> None:
        self.projector = projector
        self.values = values
        self.weights = weights
        self.sampling = sampling
        self._voxel = float(np.sqrt(np.prod(projector.volume.voxel_mm[1:])))

    def curvature(self, bins: slice = slice(None)) -> Tensor:
        """Return f's curvature (bin, z, y, x) for detail of about three voxels. It is the unit of `stiffness`."""
        return self._refined(self._maps[0][bins] * (self.sampling.rays * self._voxel**2))

    def noise(self, scales: Tensor, bins: slice = slice(None)) -> Tensor:
        """Return the noise (z, y, x) of a filtered back-projection: the median over `bins`, each over its scale."""
        variance = FBP_VARIANCE / (self._maps[1][bins] * self._voxel * scales[bins].view(-1, 1, 1, 1) ** 2)
        return self._refined(variance.median(dim=0, keepdim=True).values.sqrt())[0]

    def groups(self, bins: slice = slice(None)) -> list[slice]:
        """Return runs of bins that are small enough to be worked on together."""
        together = bins_together(4 * max(self.projector.volume.size, self.values[0].numel()))
        start, stop, _ = bins.indices(len(self.values))
        return [slice(first, min(stop, first + together)) for first in range(start, stop, together)]

    def proximal(
        self, target: Tensor, stiffness: float, passes: int, start: Tensor | None = None, bins: slice = slice(None)
    ) -> Tensor:
        """Take the proximal step with μ = `stiffness` · `curvature()`, in `passes` iterations, for these `bins`.

        It begins at `start`, or else at `target`, and overwrites that.
        """
        x = target if start is None else start
        first = bins.start or 0
        for group in self.groups(bins):
            own = slice(group.start - first, group.stop - first)
            self._descend(group, x[own], None if start is None else x[own] - target[own], stiffness, passes)
        return x

    def _descend(self, bins: slice, x: Tensor, apart: Tensor | None, stiffness: float, passes: int) -> None:
        weights = self.weights[bins]
        curvature = self.curvature(bins)
        scale = curvature.rsqrt()
        penalty = curvature.mul_(stiffness)
        restraint = None if apart is None else apart.mul_(penalty)  # the quadratic penalty's gradient
        misfit = self.projector.forward(x).sub_(self.values[bins]).mul_(weights)
        step = length = None
        for left in reversed(range(passes)):
            gradient = self.projector.adjoint(misfit)
            gradient = gradient if restraint is None else gradient.add_(restraint)
            direction = self._precondition(gradient.mul_(scale), stiffness).mul_(scale)
            step = direction if step is None else direction.add_(step, alpha=MOMENTUM)
            if not left and length is not None and length.is_cpu and length.min() == 1:
                x.sub_(step)  # measuring it would take a fifth of a usual call's time; a GPU would wait for the answer
                return
            projected = self.projector.forward(step)
            penalised = step * penalty
            # The slope comes from the rays, so that it is exact even with a back-projector that is not matched.
            slope = _dot(projected, misfit) if restraint is None else _dot(projected, misfit) + _dot(step, restraint)
            weighted = projected * weights
            length = (1.9 * slope / (_dot(projected, weighted) + _dot(step, penalised))).nan_to_num_(0).clamp_(0, 1)
            x.sub_(step.mul_(length))
            misfit.addcmul_(weighted, length, value=-1)
            restraint = (
                penalised.mul_(-length) if restraint is None else restraint.addcmul_(penalised, length, value=-1)
            )
            del projected, weighted, penalised  # before the next iteration makes its own

    def _precondition(self, gradient: Tensor, stiffness: float) -> Tensor:
        """Filter the gradient, in place, with the inverse of the objective's spectrum."""
        ny, nx = self.projector.volume.shape[1:]
        return CosineFilter(ny, nx, lambda fy, fx: 1 / (self._spectrum(fy, fx) + stiffness), gradient.device)(gradient)

    def _spectrum(self, fy: Tensor, fx: Tensor) -> Tensor:
        """Return an upper envelope of AᵀA's spectrum, over `curvature`.

        It falls as 1/f while the views overlap, and then stays at what one direction alone gives.
        """
        _, ny, nx = self.projector.volume.shape
        _, height, width = self.projector.volume.voxel_mm
        sampling = self.sampling
        frequency = torch.hypot(fy / height, fx / width) * self._voxel
        chord = min(sampling.width_mm, max(ny * height, nx * width)) / self._voxel
        overlapping = sampling.crowding / (np.pi * frequency + 1 / chord)
        alone = chord / sampling.directions * torch.sinc(torch.maximum(fy, fx)) ** 2
        return 1.3 * torch.hypot(overlapping, alone)

    @cached_property
    def _maps(self) -> tuple[Tensor, Tensor]:
        """On coarse voxels: the mean weight of the rays through each, and Aᵀw as a fine voxel would get it."""
        coarse = Projector(self.projector.geometry, self.projector.volume.coarsened((1, COARSE, COARSE)))
        total = coarse.adjoint(self.weights) / COARSE**2
        counted = self.weights[:1] if self._same_rays_in_all_bins() else self.weights
        length = torch.cat([coarse.adjoint((weights > 0).float()[None]) for weights in counted]) / COARSE**2
        little = 1e-3 * self.sampling.rays * self._voxel
        usual = (total.sum(dim=(1, 2, 3), keepdim=True) + 1e-12) / (length.sum(dim=(1, 2, 3), keepdim=True) + 1e-12)
        total = total + little * usual
        return total / (length + little), total

    def _same_rays_in_all_bins(self) -> bool:
        """A GPU is not asked, since it would have to stop to answer."""
        first = self.weights[0] > 0
        return first.is_cpu and all(first.equal(weights > 0) for weights in self.weights[1:])

    def _refined(self, coarse: Tensor) -> Tensor:
        ny, nx = self.projector.volume.shape[1:]
        return interpolate(coarse, scale_factor=COARSE, mode="bilinear")[..., :ny, :nx].contiguous()


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Return each bin's inner product, as (bin, 1, 1, 1)."""
    parts = zip(*(x.view(len(x), -1).split(LONGEST_DOT, dim=1) for x in (a, b)), strict=True)
    sums = [torch.stack([torch.dot(p, q) for p, q in zip(*part, strict=True)]) for part in parts]
    return torch.stack(sums).sum(dim=0).view(-1, 1, 1, 1)
