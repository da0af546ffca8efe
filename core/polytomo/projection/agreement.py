"""The self-check: a card's projector against the CPU's, on a small phantom in every kind of geometry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from polytomo.geometry import Detector, Geometry, Grid, Tile
from polytomo.projection.backend import Backend, CpuBackend

FORWARD_TOLERANCE = 0.02
ADJOINT_TOLERANCE = 0.10  # what ASTRA's own tests allow its back-projector
GRID = Grid((14, 36, 44), (1.3, 1.0, 0.8), (101.0, 1.5, -2.0))  # nothing in it can be swapped or mirrored unnoticed


class Agreement(NamedTuple):
    """Relative L2 differences."""

    case: str
    forward: float
    adjoint: float

    @property
    def holds(self) -> bool:
        return self.forward <= FORWARD_TOLERANCE and self.adjoint <= ADJOINT_TOLERANCE  # false for NaN


def agreements(make: Callable[[Geometry, Grid], Backend], device: str) -> list[Agreement]:
    volume, cases = _phantom(), _cases().items()
    return [compare(case, make(rays, GRID), CpuBackend(rays, GRID), volume, device) for case, rays in cases]


def compare(case: str, other: Backend, reference: Backend, volume: Tensor, device: str) -> Agreement:
    """Back-projections are compared in means of 3 × 3 × 3, since a matched one ripples from voxel to voxel."""
    rays, box = reference.forward(volume), [min(3, count) for count in volume.shape[1:]]
    backs = other.adjoint(rays.to(device)).cpu(), reference.adjoint(rays)
    forward = _difference(other.forward(volume.to(device)).cpu(), rays)
    return Agreement(case, forward, _difference(*(avg_pool3d(back, box, stride=1) for back in backs)))


def _cases() -> dict[str, Geometry]:
    angles = 7 + np.arange(24) * 15.0
    tiles = (Tile(20, (-31, 2), -9), Tile(20, (0, 0)), Tile(16, (28.5, 1.5), 8))

    def cone(detector: Detector, z_mm: float | np.ndarray = 100.0) -> Geometry:
        return Geometry.orbit("cone", detector, angles, z_mm, 120, 180)

    flat, planar = Detector(20, 56, (1.6, 1.5), offset_mm=(1, 2)), Detector(16, 56, (1.2, 1.0), offset_mm=(0.4, 2))
    tilt = np.array([[1, 0, 0], [0, np.cos(0.1), -np.sin(0.1)], [0, np.sin(0.1), np.cos(0.1)]])
    return {
        "flat": cone(flat),
        "arc": cone(Detector(20, 56, (1.6, 1.5), "arc")),
        "tiled": cone(Detector(20, 56, (1.6, 1.5), "tiled", tiles=tiles)),
        "helix in row windows": cone(flat, 90 + angles / 18).window(np.arange(24) % 5, 14),
        "free poses": cone(flat, 0.0).moved([0, 0, 100], tilt),
        "small pixels": cone(Detector(40, 112, (0.8, 0.75))),
        "fan": Geometry.orbit("fan", planar, angles, 100.0, 120, 140),
        "parallel": Geometry.orbit("parallel", planar, angles, 100.0),
    }


def _phantom() -> Tensor:
    """A blob in each of two bins: smooth, so that ways of interpolating hardly differ on it."""
    places = np.meshgrid(*(np.linspace(-1, 1, count) for count in GRID.shape), indexing="ij")
    centres = np.array([[0.2, -0.3, 0.15], [-0.15, 0.2, -0.35]])[..., None, None, None]
    return torch.from_numpy(np.exp(-6 * np.square(np.array(places) - centres).sum(axis=1))).float()


def _difference(found: Tensor, wanted: Tensor) -> float:
    return float((found - wanted).norm() / wanted.norm())
