"""Arrays of over 2³¹ values, checked at their far ends against small ones. It needs about 10 GB of memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import zarr

import polytomo
from polytomo.geometry import Detector, Geometry, Grid


def checks(folder: Path, side: int) -> Iterator[tuple[str, int, float]]:
    """What was indexed, its number of values, and the relative error at its end. Each has about `side`³ values."""
    yield from _volume(side)
    yield _sinogram(side)
    yield _scan(folder, side)


def _error(found: torch.Tensor, wanted: torch.Tensor) -> float:
    return float((found - wanted).norm() / wanted.norm())


def _volume(side: int) -> Iterator[tuple[str, int, float]]:
    """The last corner is the far end both of the public layout and of the kernel's."""
    grid, corner = Grid((side,) * 3, (1, 1, 1)), (0, *[slice(-8, None)] * 3)
    small = grid.window([side - 8] * 3, [side] * 3)
    geometry = Geometry.orbit("parallel", Detector(16, 16, (1, 1)), [20, 110]).moved(small.center_mm[::-1])
    large, reference = polytomo.Projector(geometry, grid), polytomo.Projector(geometry, small)
    volume = torch.from_numpy(np.zeros((1, *grid.shape), np.float32))  # pages that are never written take no memory
    volume[corner] = torch.rand(8, 8, 8)
    rays = reference.forward(volume[corner][None])
    yield "A volume, forward", grid.size, _error(large.forward(volume), rays)
    yield "A volume, back", grid.size, _error(large.adjoint(rays)[corner], reference.adjoint(rays)[0])


def _sinogram(side: int) -> tuple[str, int, float]:
    geometry = Geometry.orbit("cone", Detector(side, side, (1, 1)), np.arange(side) * 0.7, None, 9 * side, 10 * side)
    grid, volume = Grid((8, 8, 8), (side / 6,) * 3), torch.rand(1, 8, 8, 8)
    rays = polytomo.Projector(geometry, grid).forward(volume)
    return "Projections", rays.numel(), _error(rays[:, -2:], polytomo.Projector(geometry[-2:], grid).forward(volume))


def _scan(folder: Path, side: int) -> tuple[str, int, float]:
    """All is air, which takes no chunks, but for a patch in the last view."""
    patch, place = np.random.default_rng(0).random((4, 4), np.float32), np.s_[-8:-4, -8:-4]
    geometry = {"beam": "parallel", "detector": {"shape": "flat", "pixel_mm": [1, 1]}}
    with tempfile.TemporaryDirectory(dir=folder) as path:
        about = {"version": 1, "signal": "line_integrals", "geometry": geometry}
        group = zarr.create_group(path, attributes={"polytomo": about})
        group.create_array("angles_deg", data=np.arange(side) * 0.25)
        array = group.create_array("projections", shape=(1, *[side] * 3), chunks=(1, 4, side, side), dtype="f4")
        array[(0, -1, *place)] = patch
        with polytomo.open_scan(path) as scan:
            found = scan.read(np.array([side - 1])).values[(0, 0, *place)]
    return "A scan on disk", side**3, _error(torch.from_numpy(found), torch.from_numpy(patch))
