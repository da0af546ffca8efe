"""Fine-tuning VSR-Net on a site's own volumes, through simulated scans of fewer views in the site's own geometry."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.methods.problem import Problem
from polytomo.noise.model import NoiseModel
from polytomo.noise.sampling import Sampling
from polytomo.projection.projector import Projector
from polytomo.projection.ray_coverage import RayCoverage
from polytomo.result import open_result
from polytomo.scan import open_scan
from polytomo.simulation.acquisition import split_pixels
from polytomo.solvers.resampling import smoothed
from polytomo.training import vsr
from polytomo.training.cases import FINE, RANGES, Case, counted
from polytomo.training.run import Run

STEPS = 1000
SIZE = vsr.SIZE
VIEW_STEPS = (1, 2, 2, 3, 4, 6)  # drawn at random
DOSE_SPREAD = 2  # each scan has up to so many times more or fewer photons than the site's
MOST_SLICES = 20  # in the focus of one simulated scan
MOST_VOXELS = 2**21  # in that focus, which bounds the examples' memory


@dataclass(frozen=True)
class SiteVolume:
    """A reconstructed volume, and the scanner and dose with which to simulate scans of it."""

    values: Any  # (bin, z, y, x) in 1/mm, read a slab at a time
    grid: Grid
    geometry: Geometry
    photons: np.ndarray  # per bin: the open-beam count that gives the scan's noise

    @classmethod
    def open(cls, volume: Path, scan_path: Path) -> "SiteVolume":
        result = open_result(volume)
        with open_scan(scan_path) as scan:
            if result.unit != "1/mm" or result.channels != scan.bins:
                raise InputError(f"{volume} must hold the attenuation in all {scan.bins} bins of {scan_path}")
            sample = scan.read(*scan.sample())
            geometry = scan.geometry
        if Orbit.of(geometry).radius_mm < 2 * max(result.grid.voxel_mm[1:]):
            raise InputError(f"the scanner of {scan_path} sees too little of {volume}")
        flat = 1.0 if sample.open_beam is None else np.median(sample.open_beam, axis=(1, 2, 3))
        model = NoiseModel.of(sample, geometry, result.grid)
        photons = flat / np.maximum(model.gain, 1e-30) * model.excess_variance(sample.values, sample.valid).clip(min=1)
        return cls(result.array, result.grid, geometry, np.minimum(photons, RANGES["photons"][1]))

    def case(self, rng: np.random.Generator, device: str) -> Case:
        """Return a scan of a random slab, from a random share of the views."""
        most_step = max(1, int(2 * np.pi / Orbit.of(self.geometry).step / RANGES["views_per_turn"][0]))
        step = min(int(rng.choice(VIEW_STEPS)), most_step)
        geometry = self.geometry[np.arange(rng.integers(step), self.geometry.views, step)]
        orbit = Orbit.of(geometry)
        slices, ny, nx = self.grid.shape
        coverage = RayCoverage(geometry, orbit, self.grid, orbit.radius_mm)
        seen = np.flatnonzero(coverage.crossed((0, slices)))
        if not len(seen):
            raise InputError("a volume lies outside its scan's rays: give the scan that it was reconstructed from")
        depth = int(np.clip(MOST_VOXELS // (ny * nx), 1, min(MOST_SLICES, len(seen))))
        first = int(seen[rng.integers(len(seen) - depth + 1)])
        slab = coverage.slab((first, first + depth))
        rays = coverage.rays(slab)
        grid = self.grid.slab(*slab)
        window = geometry[rays.views].window(rays.first_row, rays.rows)
        values, truth = _projected(self._read(*slab), window, grid)
        problem = Problem.of(
            counted(values, self.photons * DOSE_SPREAD ** rng.uniform(-1, 1), rng),
            window,
            grid,
            orbit=orbit[rays.views],
            sampling=Sampling.of(geometry, orbit, self.grid),
            within=coverage.within(rays, slab),
            focus=slice(first - slab[0], first + depth - slab[0]),
            device=device,
        )
        return Case(problem, truth.to(device))

    def _read(self, start: int, stop: int) -> Tensor:
        """Read slices. Beyond the volume's ends, its last slice goes on."""
        indices = np.arange(start, stop).clip(0, self.grid.shape[0] - 1)
        stored = np.asarray(self.values[:, indices[0] : indices[-1] + 1], np.float32)
        return torch.from_numpy(stored[:, indices - indices[0]]).nan_to_num_(0).clamp_(min=0)


def train(run: Run, paths: Sequence[tuple[Path, Path]]) -> None:
    """Train on pairs of a result and its scan."""
    volumes = [SiteVolume.open(*pair) for pair in paths]

    def case(seed: int, device: str) -> Case:
        rng = np.random.default_rng([seed, 10])
        return volumes[rng.integers(len(volumes))].case(rng, device)

    vsr.learn(run, case, {"data": "a site's volumes", "volumes": len(volumes)})


def _projected(volume: Tensor, geometry: Geometry, grid: Grid) -> tuple[Tensor, Tensor]:
    """Return the line integrals and the voxel means of the object that interpolates `volume` linearly.

    Rays are averaged across each pixel, so the data are not those of the solver's own projector. The mean of a
    linear interpolant over a voxel has the weights ⅛, ¾, ⅛ along each axis of a slice.
    """
    values = Projector(split_pixels(geometry, 1, FINE), grid).forward(volume)
    for axis in (2, 3):
        volume = torch.lerp(volume, smoothed(volume, (axis,)), 0.5)
    return torch.nn.functional.avg_pool2d(values, (1, FINE)), volume
