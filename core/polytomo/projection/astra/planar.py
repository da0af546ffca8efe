"""Fan beams, a slice at a time through ASTRA's 2-D projectors. A row is a blend of slices, as on the CPU."""

import astra
import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.projection.astra.calls import kept, make_ready, objects, owned, sampling
from polytomo.projection.astra.facets import Facets
from polytomo.projection.footprint import row_aperture, slice_weights


class PlanarPair:
    """Projects one bin's (z, y, x) to the (view, row, column) of some facets, and back. It also runs on the CPU."""

    def __init__(self, geometry: Geometry, grid: Grid, facets: Facets, device: torch.device) -> None:
        # ASTRA wants square pixels and row 0 at the largest y, so it works on a stretched mirror image.
        to_pixels = np.array([1 / grid.voxel_mm[2], -1 / grid.voxel_mm[1]])
        vectors = facets.vectors(geometry, np.array(grid.center_mm[::-1])).reshape(-1, 4, 3)[:, :3, :2] * to_pixels
        self.rays = astra.create_proj_geom("fanflat_vec", facets.width, vectors.reshape(-1, 6))
        self.voxels = astra.create_vol_geom(*grid.shape[1:])
        source, _, pixel, step = geometry.columns(columns=facets.columns)
        way = (pixel - source)[..., :2]
        lengths = np.linalg.norm(way, axis=2) / np.linalg.norm(way * to_pixels, axis=2)  # (view, column)
        heights = pixel[:, :1, 2] + np.arange(geometry.rows) * step[:, :1, 2]
        places = (heights - grid.origin_mm[0]) / grid.voxel_mm[0]
        blend = slice_weights(places, grid.shape[0], row_aperture(geometry, grid))  # (view, row, slice)
        self._lengths, self._blend = (torch.from_numpy(array).float().to(device) for array in (lengths, blend))
        self._facets, self._shape, self._device = facets, grid.shape, device
        kind, options = ("cuda", sampling(geometry, grid)) if device.type == "cuda" else ("line_fanflat", None)
        with objects(device):
            self._projector = kept(self, astra.projector, astra.create_projector(kind, self.rays, self.voxels, options))

    def forward(self, volume: Tensor) -> Tensor:
        planes = self._run(volume, (self._facets.count * len(self._lengths), self._facets.width), back=False)
        planes = planes.unflatten(1, (self._facets.count, -1)).permute(2, 0, 1, 3).flatten(2)
        return self._blend @ planes.mul_(self._lengths[:, None])

    def adjoint(self, sinogram: Tensor) -> Tensor:
        planes = (self._blend.mT @ sinogram).mul_(self._lengths[:, None]).unflatten(2, (self._facets.count, -1))
        return self._run(planes.permute(1, 2, 0, 3).flatten(1, 2), self._shape[1:], back=True)

    def _run(self, planes: Tensor, shape: tuple[int, ...], back: bool) -> Tensor:
        """Uses an algorithm object, which raises its failures, on two buffers that are linked once."""
        source, target = planes.new_zeros(planes.shape[1:]), planes.new_zeros(shape)
        image, rays, out = *((target, source) if back else (source, target)), planes.new_empty(len(planes), *shape)
        projector, suffix = self._projector, "_CUDA" if planes.is_cuda else ""
        with objects(self._device) as stack:
            make_ready(source)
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
    """Says whether each row of a fan lies in one plane across z."""
    heights = geometry.detector.centres[:, 2]
    flat = np.ptp(heights) < 0.01 * geometry.detector.pixel_mm[0] and np.abs(geometry.frame[:, :2, 2]).max() < 1e-6
    return bool(geometry.upright and flat)
