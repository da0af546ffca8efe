"""Cone and parallel beams, through ASTRA's 3-D projectors."""

import astra
import numpy as np
from astra import experimental
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.astra.calls import make_ready, objects, owned, sampling
from polytomo.projection.astra.facets import Facets


class SolidPair:
    """Between one bin's (z, y, x) and the (view, row, column) of some facets."""

    def __init__(self, geometry: Geometry, grid: Grid, facets: Facets) -> None:
        kind = "cone_vec" if geometry.beam == "cone" else "parallel3d_vec"
        vectors = facets.vectors(geometry, np.array(grid.center_mm[::-1]))
        self.rays = astra.create_proj_geom(kind, geometry.rows, facets.width, vectors)
        (nz, ny, nx), (z, y, x) = grid.shape, np.multiply(grid.shape, grid.voxel_mm).tolist()
        self.voxels = astra.create_vol_geom(ny, nx, nz, -x / 2, x / 2, -y / 2, y / 2, -z / 2, z / 2)
        self._options, self._views = sampling(geometry, grid), geometry.views
        self._rays_shape, self._voxels_shape = (geometry.rows, len(vectors), facets.width), grid.shape

    def forward(self, volume: Tensor) -> Tensor:
        rays = volume.new_zeros(self._rays_shape)
        self._run(volume.contiguous(), rays, back=False)
        return rays.view(len(rays), self._views, -1).transpose(0, 1)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        volume = sinogram.new_zeros(self._voxels_shape)
        self._run(volume, sinogram.transpose(0, 1).contiguous().view(self._rays_shape), back=True)
        return volume

    def _run(self, volume: Tensor, rays: Tensor, back: bool) -> None:
        """By the composite calls, since `direct_FP` and `direct_BP` swallow their failures."""
        with objects() as stack:
            make_ready(rays if back else volume)
            projector = astra.create_projector("cuda3d", self.rays, self.voxels, self._options)
            owned(stack, astra.projector3d, projector)
            voxels = owned(stack, astra.data3d, astra.data3d.link("-vol", self.voxels, volume))
            pixels = owned(stack, astra.data3d, astra.data3d.link("-sino", self.rays, rays))
            (experimental.do_composite_BP if back else experimental.do_composite_FP)(projector, [voxels], [pixels])
