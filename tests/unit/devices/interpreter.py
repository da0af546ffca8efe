"""Checks of the Triton kernels. The fixture `interpreted` runs them in the interpreter."""

import os

import numpy as np
import torch

from polytomo import Projector, reconstruct
from polytomo.geometry import Detector, Geometry, Grid
from polytomo.projection.selection import using
from polytomo.solvers.fbp import fbp
from tests.support.scanners import SCANNERS
from tests.unit.devices import jobs
from tests.unit.devices.fake_gpu import GPU, FakeGpu
from tests.unit.projection import fences, scales
from tests.unit.projection.oracles import difference, noise

HOST = torch.device("cpu")


def turn_on():
    os.environ["TRITON_INTERPRET"] = "1"


def pair(geometry, grid, run):
    from polytomo.projection.triton.pair import TritonPair

    return TritonPair(geometry, grid, HOST, run)


def run_between_fences(launch):
    """Runs a launch in several blocks, with NaN on both sides of each array of floats."""
    memories = []

    def fenced(value):
        if not torch.is_tensor(value) or not value.is_floating_point():
            return value
        memories.append(memory := torch.full((value.numel() + 2 * fences.FENCE,), torch.nan, dtype=value.dtype))
        memory.view(torch.int32).fill_(0x7F800001 if value.dtype == torch.float32 else -1)  # adding would change it
        return memory[fences.FENCE : -fences.FENCE].copy_(value.flatten())

    inside = launch._replace(out=fenced(launch.out), arguments=tuple(map(fenced, launch.arguments)))
    items, lanes = (1 << max(0, (count - 1).bit_length() - 1) for count in (launch.items, launch.lanes))
    with np.errstate(all="ignore"):
        inside.start(launch.kernel, launch.items, ITEMS=items, LANES=lanes)
    assert (memories[0].view(torch.int32)[np.r_[: fences.FENCE, -fences.FENCE : 0]] == 0x7F800001).all()
    launch.out.copy_(inside.out.view_as(launch.out))


def odd_scene(seed):
    """Returns the differences from the CPU's pair."""
    geometry, grid, bins = fences.odd_scene(seed)
    geometry, bins = geometry[:3], min(bins, 3)
    ours, reference = pair(geometry, grid, run_between_fences), Projector(geometry, grid)
    x, y = noise(bins, *grid.shape), noise(bins, *geometry.shape)
    return difference(ours.forward(x), reference.forward(x)), difference(ours.adjoint(y), reference.adjoint(y))


def projections_at_scale(kind, seed):
    scene = scales.scene(kind, seed, views=3)
    with using("triton"):
        scales.assert_close(Projector(scene.geometry, scene.grid).forward(scene.volume()), scene.line_integrals())


def fbp_at_scale(kind, seed):
    scene = scales.scene(kind, seed, views=60, endless=True)
    with using("triton"):
        scales.assert_close(fbp(scene.line_integrals(), scene.geometry, scene.grid), scene.volume())


def fbp_of_noise(name):
    """Returns the difference from the CPU's."""
    geometry, grid = SCANNERS[name].geometry[::9], SCANNERS[name].grid.coarsened((1, 4, 4))
    values = noise(2, *geometry.shape)
    with using("triton"):
        found = fbp(values, geometry, grid, hold=True)
    return difference(found, fbp(values, geometry, grid, hold=True))


def tuned_back_projection():
    """Returns the difference from the CPU's in two calls, and how many runs each of them timed."""
    from polytomo.projection.triton import launching

    geometry, grid = Geometry.orbit("cone", Detector(2, 3, (2, 2)), [0, 70], None, 40, 60), Grid((2, 3, 3), (1, 1, 1))
    timed, results, y = [], [], noise(2, *geometry.shape)
    launching.TUNING_VALUES, seconds = 8, launching._seconds
    launching._seconds = lambda *work, **options: timed.append(1) or seconds(*work, **options)
    for _ in range(2):
        timed.clear()
        with np.errstate(all="ignore"):
            found = pair(geometry, grid, launching.run_tuned).adjoint(y)
        results.append((difference(found, Projector(geometry, grid).adjoint(y)), len(timed)))
    return results


def back_projection_in_bands(name):
    """Returns the difference from the CPU's, where the steps are divided into three bands."""
    from polytomo.projection.triton import launching

    geometry, grid = SCANNERS[name].geometry[::23], SCANNERS[name].grid.coarsened((1, 2, 2))
    y = noise(1, *geometry.shape)

    def run(launch):
        with np.errstate(all="ignore"):
            lines = 3 * launching.CACHED_VALUES // 16
            launch._replace(lines=lines).start(launch.kernel, launch.items, ITEMS=1024, LANES=16)

    return difference(pair(geometry, grid, run).adjoint(y), Projector(geometry, grid).adjoint(y))


def far_corner():
    """Projects the last voxels of a volume of over 2³¹ values, whose untouched pages take no memory."""
    from polytomo.projection.triton import launching
    from polytomo.projection.triton.pair import _Strips

    grid = Grid((2**24, 16, 8), (1, 1, 1), (2**23 - 0.5, 0, 0))  # slice 0 lies at z = 0
    geometry = Geometry.orbit("parallel", Detector(1, 1, (1, 1), offset_mm=(0, 7.5)), [90])
    volume, sinogram = torch.from_numpy(np.zeros((18, 10, 2**24, 1), np.float32)), torch.zeros(1, 1, 1, 1)
    volume[16, 1:-1, 0] = 0.5
    assert volume[16].storage_offset() > 2**31
    launching.run(_Strips(geometry, grid, HOST).forward(volume, sinogram))
    return sinogram.item()


def mars_job(scan):
    """Returns the volume of a whole job on a fake GPU, and the transfers of its task."""
    with FakeGpu() as gpu:
        prepared = jobs.prepared_for(scan, "mars", str(GPU), backend="triton", params=jobs.briefly("mars"))
        gpu.transfers.clear()
        return jobs.solved(scan, prepared, str(GPU)), gpu.transfers


def provenance(scan):
    return reconstruct(scan, "fbp", backend="triton").attributes["provenance"]["backend"]
