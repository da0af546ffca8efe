"""Methods under two things that a GPU brings: tensors elsewhere, and with ASTRA an unmatched back-projector."""

import numpy as np
import pytest
import torch

from polytomo.methods.registry import METHODS
from polytomo.projection.cpu.pair import CpuPair
from polytomo.projection.registry import BACKENDS, CPU
from polytomo.projection.selection import using
from polytomo.solvers.fbp import fbp
from polytomo.solvers.resampling import smoothed
from tests.support.scanners import SCANNERS
from tests.unit.devices.fake_gpu import GPU, FakeGpu, FakeGpuBackend
from tests.unit.devices.jobs import (
    PHANTOM,
    SCANNER,
    assert_data_go_up_and_come_down_once,
    briefly,
    difference,
    prepared_for,
    reconstructed,
    solved,
)
from tests.unit.projection.oracles import noise

ZOOM = {"shape": [4, 12, 12], "voxel_mm": [2, 1, 1], "center_mm": [0, 3, -4]}


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x, torch.zeros(1)]),
        lambda x: torch.ones(3).mul_(x),
        lambda x: torch.ones(3)[x > 0],
        lambda x: (x * 2)[1:].numpy(),
        lambda x: torch.randn(3, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_fake_gpu_catches_a_stray_tensor(slip):
    with FakeGpu(), pytest.raises((RuntimeError, TypeError), match="GPU"):
        slip(torch.ones(3).to(GPU))


@pytest.fixture
def gpu(monkeypatch):
    """A fake GPU, on which the back end `astra` works."""
    monkeypatch.setitem(BACKENDS, "astra", FakeGpuBackend())
    return FakeGpu()


def on_gpu(gpu, scan, method, **options):
    """Runs a job there. The GPU's list then holds the transfers of its one task."""
    with gpu:
        prepared = prepared_for(scan, method, str(GPU), backend="astra", **options)
        gpu.transfers.clear()
        return solved(scan, prepared, str(GPU))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_each_method_stays_on_the_gpu_and_gives_the_hosts_picture(method, gpu, small_scan):
    found = on_gpu(gpu, small_scan, method, params=briefly(method))
    assert_data_go_up_and_come_down_once(gpu.transfers)
    wanted = reconstructed(small_scan, method, "cpu", params=briefly(method))
    assert difference(found, wanted) < 0.03  # the host may use bfloat16


def test_a_region_of_interest_is_solved_on_the_gpu(gpu, small_scan):
    options = {"volume": ZOOM, "bins": [0, 2], "params": briefly("sirt")}
    found = on_gpu(gpu, small_scan, "sirt", **options)
    assert difference(found, reconstructed(small_scan, "sirt", "cpu", **options)) < 1e-3


def test_more_iterations_take_no_more_transfers_of_arrays(gpu, small_scan):
    arrays = []
    for iterations in (2, 5):
        on_gpu(gpu, small_scan, "tv", params={"iterations": iterations})
        assert_data_go_up_and_come_down_once(gpu.transfers)
        arrays.append([each for each in gpu.transfers if np.prod(each.shape) > 100])
    assert arrays[0] == arrays[1]


@pytest.mark.parametrize("name", ["one slice", "rolled chips", "posed helix", "displaced helix", "fan helix"])
def test_fbp_fills_gaps_filters_and_back_projects_on_the_gpu(name, gpu):
    geometry, grid = SCANNERS[name].geometry[::5], SCANNERS[name].grid.coarsened((1, 4, 4))
    values = noise(2, *geometry.shape)
    valid = values.flip(1) < 1.5
    valid[0, 3] = valid[1, :, 0] = False
    with gpu, using("astra"):
        found = fbp(values.to(GPU), geometry, grid, valid.to(GPU), hold=True)
        assert not [each for each in gpu.transfers if not each.up and np.prod(each.shape) > 8 * geometry.views]
        found = found.cpu()
    assert difference(found, fbp(values, geometry, grid, valid, hold=True)) < 1e-4


class Unmatched(CpuPair):
    """Blurred, as a voxel-driven back-projector is, and off by a tenth: in scale, and from side to side."""

    gain = 1.0

    def adjoint(self, sinogram):
        exact = super().adjoint(sinogram)
        return exact.lerp(smoothed(exact), 0.3) * self.gain * torch.linspace(0.95, 1.05, exact.shape[3])


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0.9, 1.1])
@pytest.mark.parametrize(("method", "iterations"), [("sirt", 12), ("tv", 80), ("tnv", 40), ("mars", 3)])
def test_solvers_bear_an_unmatched_back_projector(method, iterations, gain, small_scan, monkeypatch):
    truth, params = PHANTOM.voxelize(SCANNER.grid, 2), {"iterations": iterations}
    matched = reconstructed(small_scan, method, "cpu", params=params)
    monkeypatch.setattr(Unmatched, "gain", gain)
    monkeypatch.setattr(CPU, "pair", lambda geometry, grid, device: Unmatched(geometry, grid))
    found, tissue = reconstructed(small_scan, method, "cpu", params=params), PHANTOM.region(SCANNER.grid, margin=1)
    assert difference(found, truth) < 1.15 * difference(matched, truth)
    np.testing.assert_allclose(found[:, tissue].mean(axis=1), matched[:, tissue].mean(axis=1), rtol=0.01)
