"""A back end against the CPU's kernels. `self_check` runs it as a program, with the back end and the device."""

import json
import sys

import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

from polytomo.geometry import Geometry, Grid
from polytomo.projection import cases
from polytomo.projection.backend import Backend
from polytomo.projection.filtered_views import FilteredViews
from polytomo.projection.findings import Agreement
from polytomo.projection.registry import BACKENDS, CPU

HOST = torch.device("cpu")


def agreements(backend: Backend, device: torch.device) -> list[Agreement]:
    """Compares the projectors in each geometry that the back end supports, and then FBP's back-projections."""
    geometries = {case: each for case, each in cases.geometries().items() if backend.supports(each, cases.GRID)}
    found = [compare(case, backend, device, each, cases.GRID, cases.phantom()) for case, each in geometries.items()]
    return found + [_compare_fbp(case, backend, device, *given) for case, given in cases.fbp_cases().items()]


def compare(
    case: str, backend: Backend, device: torch.device, geometry: Geometry, grid: Grid, volume: Tensor
) -> Agreement:
    """Projects `volume` and back-projects its projections, with the back end and on the CPU."""
    pair, reference = backend.pair(geometry, grid, device), CPU.pair(geometry, grid, HOST)
    rays = reference.forward(volume)
    if backend.matched:  # noise shows the misplaced weights that smooth values would hide
        generator = torch.Generator().manual_seed(0)
        volume, rays = (2 * each * torch.rand(each.shape, generator=generator) for each in (volume, rays))
    forward, back = pair.forward(volume.to(device)).cpu(), pair.adjoint(rays.to(device)).cpu()
    adjoint = _difference((back.double() * volume).sum(), (forward.double() * rays).sum())
    backs = [back, reference.adjoint(rays)]
    if not backend.matched:  # a matched back-projection ripples from voxel to voxel, and a voxel-driven one does not
        backs = [avg_pool3d(each, [min(3, count) for count in grid.shape], stride=1) for each in backs]
    return Agreement(case, _difference(forward, reference.forward(volume)), _difference(*backs), adjoint)


def _compare_fbp(
    case: str, backend: Backend, device: torch.device, filtered: Tensor, given: FilteredViews
) -> Agreement:
    found, wanted = (torch.zeros(filtered.shape[2], *cases.GRID.shape, device=where) for where in (device, HOST))
    backend.back_project([filtered.to(device)], given, found)
    CPU.back_project([filtered], given, wanted)
    return Agreement(case, None, _difference(found.cpu(), wanted), None)


def _difference(found: Tensor, wanted: Tensor) -> float:
    return float((found - wanted).norm() / wanted.norm())


if __name__ == "__main__":
    print(json.dumps(agreements(BACKENDS[sys.argv[1]], torch.device(sys.argv[2]))))
