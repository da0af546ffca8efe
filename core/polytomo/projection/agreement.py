"""A back end against the CPU's, on a small phantom in every kind of geometry.

`self_check` runs it as a program, with the back end and the device as arguments.
"""

import json
import sys

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from polytomo.geometry import Detector, Geometry, Grid, Tile
from polytomo.projection.backend import Backend
from polytomo.projection.registry import BACKENDS, CPU
from polytomo.projection.self_check import Agreement

GRID = Grid((14, 36, 44), (1.3, 1.0, 0.8), (101.0, 1.5, -2.0))  # nothing in it can be swapped or mirrored unnoticed
HOST = torch.device("cpu")


def agreements(backend: Backend, device: torch.device) -> list[Agreement]:
    cases = {case: geometry for case, geometry in _cases().items() if backend.supports(geometry)}
    return [compare(case, backend, device, geometry, GRID, _phantom()) for case, geometry in cases.items()]


def compare(
    case: str, backend: Backend, device: torch.device, geometry: Geometry, grid: Grid, volume: Tensor
) -> Agreement:
    """Projects `volume` and back-projects its projections, with the back end and on the CPU."""
    pair, reference = backend.pair(geometry, grid, device), CPU.pair(geometry, grid, HOST)
    rays = reference.forward(volume)
    forward, back = pair.forward(volume.to(device)).cpu(), pair.adjoint(rays.to(device)).cpu()
    adjoint = _difference((back.double() * volume).sum(), (forward.double() * rays).sum())
    backs = [back, reference.adjoint(rays)]
    if not backend.matched:  # a matched back-projection ripples from voxel to voxel, and a voxel-driven one does not
        backs = [avg_pool3d(each, [min(3, count) for count in grid.shape], stride=1) for each in backs]
    return Agreement(case, _difference(forward, rays), _difference(*backs), adjoint)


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


if __name__ == "__main__":
    print(json.dumps(agreements(BACKENDS[sys.argv[1]], torch.device(sys.argv[2]))))
