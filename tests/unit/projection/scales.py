"""Seeded scanners from nano-CT to cargo, and Gaussian blobs, whose line integrals are known in closed form."""

from dataclasses import dataclass

import numpy as np
import torch

from polytomo.geometry import Detector, Geometry, Grid

SIDE = 32  # voxels across the field of view
ORBITS = ["cone", "arc", "helix", "fan", "parallel", "tilted"]
KINDS = [*ORBITS, "steep"]
BLOBS = [((-6.0, 2.5, 0.5), 2.8, 1.0), ((5.5, -4.0, -0.7), 2.6, 0.7)]  # xyz and σ in voxels, and the peak


@dataclass(frozen=True)
class Scene:
    """`endless` blobs do not change along z, which makes FBP exact in any cone."""

    geometry: Geometry
    grid: Grid
    endless: bool

    def _blobs(self):
        voxel, flatten = self.grid.voxel_mm[2], np.array([1, 1, not self.endless])
        for centre, sigma, peak in BLOBS:
            yield self.grid.center_mm[::-1] + np.multiply(centre, voxel), flatten / (sigma * voxel), peak / voxel

    def volume(self):
        points = np.stack(np.meshgrid(*map(self.grid.coordinates, range(3)), indexing="ij")[::-1], axis=-1)
        values = sum(peak * np.exp(-_squared((points - at) * scale) / 2) for at, scale, peak in self._blobs())
        return torch.from_numpy(values).float()[None]

    def line_integrals(self):
        start, end = np.array([self.geometry.rays(view) for view in range(self.geometry.views)]).swapaxes(0, 1)
        way, total = (end - start) / np.sqrt(_squared(end - start))[..., None], 0
        for at, scale, peak in self._blobs():
            offset, speed = (start - at) * scale, _squared(way * scale)
            missed_by = _squared(np.cross(offset, way * scale)) / speed
            total = total + peak * np.sqrt(2 * np.pi / speed) * np.exp(-missed_by / 2)
        return torch.from_numpy(total).float()[None]


def scene(kind, seed, views, endless=False):
    """Seeds 0 and 1 are the extremes: a magnification of 500 and a fan of 60°, with voxels of 50 nm and of 50 mm."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    drawn = np.exp(rng.uniform(np.log([5e-5, 1.2, 2]), np.log([50, 500, 60])))
    voxel, magnification, fan_deg = {0: (5e-5, 500, 60), 1: (50, 500, 60)}.get(seed, drawn)
    half_fan, beam = np.radians(fan_deg / 2), kind if kind in ("fan", "parallel") else "cone"
    source = SIDE / 2 * voxel / np.sin(half_fan)
    pixel = voxel * (1 if beam == "parallel" else magnification)
    columns = int(2 * source / voxel * (half_fan if kind == "arc" else np.tan(half_fan))) + 2
    detector = Detector(12, columns, (pixel if beam == "cone" else voxel, pixel), "arc" if kind == "arc" else "flat")
    turns, height = 3 if kind == "helix" else 1, rng.uniform(-100, 100)
    turned = np.arange(turns * views) / views
    z_mm = (turned - turned.mean()) * 8 * voxel * (kind == "helix")
    geometry = Geometry.orbit(beam, detector, 360 * turned + rng.uniform(0, 360), z_mm, source, magnification * source)
    tilt = np.radians({"tilted": 4, "steep": 60}.get(kind, 0))
    rotation = [[1, 0, 0], [0, np.cos(tilt), -np.sin(tilt)], [0, np.sin(tilt), np.cos(tilt)]]
    grid = Grid((4 if endless else 20, SIDE, SIDE), (voxel,) * 3, (height, 0, 0))
    return Scene(geometry.moved([0, 0, height], rotation), grid, endless)


def assert_close(found, exact):
    assert (found - exact).norm() < 0.025 * exact.norm()
    assert abs(found.sum() / exact.sum() - 1) < 0.01


def _squared(vectors):
    return np.square(vectors).sum(axis=-1)
