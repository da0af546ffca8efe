"""Fan beams, a slice at a time through ASTRA's 2-D projectors. A row is a blend of slices, as on the CPU."""

import astra
import numpy as np
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.astra.calls import make_ready, objects, owned, sampling
from polytomo.projection.astra.facets import Facets
from polytomo.projection.footprint import row_aperture, slice_weights


class PlanarPair:
    """Between one bin's (z, y, x) and the (view, row, column) of some facets. Off a card it uses ASTRA's CPU code."""

    def __init__(self, geometry: Geometry, grid: Grid, facets: Facets) -> None:
        # ASTRA wants square pixels and row 0 at the largest y, so it works on a stretched mirror image.
        to_pixels = np.array([1 / grid.voxel_mm[2], -1 / grid.voxel_mm[1]])
        vectors = facets.vectors(geometry, np.array(grid.center_mm[::-1])).reshape(-1, 4, 3)[:, :3, :2] * to_pixels
        self.rays = astra.create_proj_geom("fanflat_vec", facets.width, vectors.reshape(-1, 6))
        self.voxels = astra.create_vol_geom(*grid.shape[1:])
        source, _, pixel, step = geometry.columns(columns=facets.columns)
        way = (pixel - source)[..., :2]
        self._lengths = np.linalg.norm(way, axis=2) / np.linalg.norm(way * to_pixels, axis=2)
        heights = pixel[:, :1, 2] + np.arange(geometry.rows) * step[:, :1, 2]
        places = (heights - grid.origin_mm[0]) / grid.voxel_mm[0]
        self._blend = slice_weights(places, grid.shape[0], row_aperture(geometry, grid))  # (view, row, slice)
        self._options, self._rays_shape, self._shape = (
            sampling(geometry, grid),
            (len(vectors), facets.width),
            grid.shape,
        )

    def forward(self, volume: Tensor) -> Tensor:
        planes = self._run(volume, self._rays_shape, back=False).view(len(volume), *self._lengths.shape)
        return volume.new_tensor(self._blend) @ planes.mul_(volume.new_tensor(self._lengths)).transpose(0, 1)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        planes = (sinogram.new_tensor(self._blend).mT @ sinogram).transpose(0, 1) * sinogram.new_tensor(self._lengths)
        return self._run(planes.reshape(-1, *self._rays_shape), self._shape[1:], back=True)

    def _run(self, planes: Tensor, shape: tuple[int, ...], back: bool) -> Tensor:
        """By an algorithm, which raises its failures, on two buffers that are linked once."""
        source, target = planes.new_zeros(planes.shape[1:]), planes.new_zeros(shape)
        image, rays, out = *((target, source) if back else (source, target)), planes.new_empty(len(planes), *shape)
        kind, options, suffix = ("cuda", self._options, "_CUDA") if planes.is_cuda else ("line_fanflat", None, "")
        with objects() as stack:
            make_ready(source)
            projector = owned(stack, astra.projector, astra.create_projector(kind, self.rays, self.voxels, options))
            voxels = owned(stack, astra.data2d, astra.data2d.link("-vol", self.voxels, image))
            pixels = owned(stack, astra.data2d, astra.data2d.link("-sino", self.rays, rays))
            names = ("BP", "ReconstructionDataId") if back else ("FP", "VolumeDataId")
            config = {"type": names[0] + suffix, names[1]: voxels, "ProjectionDataId": pixels, "ProjectorId": projector}
            algorithm = owned(stack, astra.algorithm, astra.algorithm.create(config))
            for plane, result in zip(planes, out, strict=True):
                source.copy_(plane)
                make_ready(target.zero_())
                astra.algorithm.run(algorithm)
                result.copy_(target)
        return out


def level(geometry: Geometry) -> bool:
    """Whether each row of a fan lies in one plane across z."""
    heights = geometry.detector.centres[:, 2]
    flat = np.ptp(heights) < 0.01 * geometry.detector.pixel_mm[0] and np.abs(geometry.frame[:, :2, 2]).max() < 1e-6
    return bool(geometry.upright and flat)
