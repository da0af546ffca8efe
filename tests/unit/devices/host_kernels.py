"""ASTRA's 3-D kernels as its manual describes them, on the host, reading the objects that ASTRA was given."""

import astra
import numpy as np
from scipy.ndimage import map_coordinates


class Linked:
    """What ASTRA itself made of the objects that it was given. Points are in mm, as (..., xyz)."""

    def __init__(self, volume_id, rays_id):
        self.volume, self.rays = astra.data3d.get_shared(volume_id), astra.data3d.get_shared(rays_id)
        box, geometry = astra.data3d.get_geometry(volume_id), astra.data3d.get_geometry(rays_id)
        window = box.get("options") or box["option"]
        self.low, high = (np.array([window[f"Window{end}{axis}"] for axis in "XYZ"]) for end in ("Min", "Max"))
        self.voxel = (high - self.low) / self.volume.shape[::-1]
        self.cone, self.poses = geometry["type"] == "cone_vec", np.reshape(geometry["Vectors"], (-1, 4, 3))
        self.middle = (np.array([geometry["DetectorRowCount"], geometry["DetectorColCount"]]) - 1) / 2


def ray_driven(projector, volume_ids, ray_ids):
    """For `do_composite_FP`: a view steps along one axis, and interpolates across it."""
    at = Linked(*volume_ids, *ray_ids)
    row, column = np.indices(at.rays[:, 0].shape)[..., None] - at.middle[:, None, None, None]
    for view, (lead, centre, column_step, row_step) in enumerate(at.poses):
        pixel = centre + column * column_step + row * row_step
        way = (pixel - lead if at.cone else 0 * pixel + lead) / at.voxel
        start, main = (pixel - at.low) / at.voxel - 0.5, np.abs(way.mean(axis=(0, 1))).argmax()
        way = way / way[..., main, None]
        points = start + (np.arange(at.volume.shape[2 - main])[:, None, None, None] - start[..., main, None]) * way
        values = map_coordinates(at.volume, np.moveaxis(points, -1, 0)[::-1], order=1, mode="grid-constant")
        at.rays[:, view] = values.sum(axis=0) * np.linalg.norm(way * at.voxel, axis=-1)


def voxel_driven(projector, volume_ids, ray_ids):
    """For `do_composite_BP`: a voxel's centre is projected, and weighted by its magnification squared."""
    at = Linked(*volume_ids, *ray_ids)
    points = at.low + (np.indices(at.volume.shape)[::-1].reshape(3, -1).T + 0.5) * at.voxel
    at.volume[:] = 0
    for view, (lead, centre, column_step, row_step) in enumerate(at.poses):
        toward = lead - centre if at.cone else lead
        row, column, depth = np.linalg.solve(np.stack([row_step, column_step, toward], axis=1), (points - centre).T)
        scale = 1 / (1 - depth) if at.cone else 1
        places = np.stack([row, column]) * scale + at.middle[:, None]
        values = map_coordinates(at.rays[:, view], places, order=1, mode="grid-constant") * scale**2
        at.volume += values.reshape(at.volume.shape) * at.voxel.prod() / np.linalg.norm(np.cross(row_step, column_step))
