"""Cone and parallel beams, through ASTRA's 3-D projectors."""

from typing import Any

import astra
import numpy as np
import torch
from astra import experimental
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.astra.calls import kept, make_ready, objects, owned, sampling
from polytomo.projection.astra.facets import Facets
from polytomo.projection.footprint import row_aperture, slice_weights


class SolidPair:
    """Projects one bin's (z, y, x) to the (view, row, column) of some facets, and back.

    ASTRA's rays are thin, and would pass between slices that are thinner than the rows. So the slices are first
    averaged over a row's aperture, as on the CPU. `DetectorSuperSampling` costs its square, and blurs the columns too.
    """

    def __init__(self, geometry: Geometry, grid: Grid, facets: Facets, device: torch.device) -> None:
        kind = "cone_vec" if geometry.beam == "cone" else "parallel3d_vec"
        vectors = facets.vectors(geometry, np.array(grid.center_mm[::-1]))
        self.rays = astra.create_proj_geom(kind, geometry.rows, facets.width, vectors)
        self._averaging = _averaging(float(row_aperture(geometry, grid)))
        self._voxels, self._averaged_voxels = _box(grid), _box(grid.slab(0, grid.shape[0] + len(self._averaging) - 1))
        self._shape, self._device = grid.shape, device
        self._rays_shape = geometry.rows, facets.count, geometry.views, facets.width
        with objects(device):
            projector = astra.create_projector("cuda3d", self.rays, self._voxels, sampling(geometry, grid))
            self._projector = kept(self, astra.projector3d, projector)

    def forward(self, volume: Tensor) -> Tensor:
        rays = volume.new_zeros(self._rays_shape)
        self._run(self._averaged(volume), self._averaged_voxels, rays, back=False)
        return rays.permute(2, 0, 1, 3).flatten(2)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """Back-projects. That interpolates between rows, so it reaches every slice with no averaging."""
        volume, rays = sinogram.new_zeros(self._shape), sinogram.unflatten(2, self._rays_shape[1::2])
        self._run(volume, self._voxels, rays.permute(1, 2, 0, 3).contiguous(), back=True)
        return volume

    def _averaged(self, volume: Tensor) -> Tensor:
        if len(self._averaging) == 1:
            return volume.contiguous()
        averaged = volume.new_zeros(len(volume) + len(self._averaging) - 1, *volume.shape[1:])
        for shift, weight in enumerate(self._averaging):
            averaged[shift : shift + len(volume)].add_(volume, alpha=weight)
        return averaged

    def _run(self, volume: Tensor, box: dict[str, Any], rays: Tensor, back: bool) -> None:
        """Uses the composite calls, since `direct_FP` and `direct_BP` swallow their failures."""
        with objects(self._device) as stack:
            make_ready(rays if back else volume)
            voxels = owned(stack, astra.data3d, astra.data3d.link("-vol", box, volume))
            pixels = owned(stack, astra.data3d, astra.data3d.link("-sino", self.rays, rays.flatten(1, 2)))
            (experimental.do_composite_BP if back else experimental.do_composite_FP)(
                self._projector, [voxels], [pixels]
            )


def _averaging(aperture: float) -> list[float]:
    """Returns the weights whose linear interpolation comes nearest to the profile of the CPU's rows along z."""
    if aperture.is_integer():
        return [1 / aperture] * int(aperture)
    z, fits = np.arange(-aperture - 1, aperture + 1, 1 / 32), []
    wanted = slice_weights(z, 1, aperture)[:, 0]
    for taps in (int(aperture) + 1, int(aperture) + 2):  # an even count puts the averages halfway between slices
        weights, misfit, *_ = np.linalg.lstsq(slice_weights(z + (taps - 1) / 2, taps, 1), wanted)
        fits.append((misfit.sum(), (weights / weights.sum()).tolist()))
    return min(fits)[1]


def _box(grid: Grid) -> dict[str, Any]:
    """Describes a grid to ASTRA, centred on the origin wherever the grid lies."""
    (nz, ny, nx), (z, y, x) = grid.shape, np.multiply(grid.shape, grid.voxel_mm).tolist()
    return dict(astra.create_vol_geom(ny, nx, nz, -x / 2, x / 2, -y / 2, y / 2, -z / 2, z / 2))
