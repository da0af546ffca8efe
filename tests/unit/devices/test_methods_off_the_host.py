"""Every method under the two things that a card brings: tensors elsewhere, and a back-projector that is not matched."""

import numpy as np
import pytest
import torch

from polytomo.methods.registry import METHODS
from polytomo.projection.cpu.pair import CpuPair
from polytomo.projection.registry import CPU
from polytomo.solvers.resampling import smoothed
from tests.unit.devices.fake_card import CARD, FakeCard
from tests.unit.devices.jobs import PHANTOM, SCANNER, briefly, difference, solved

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
def test_the_fake_card_catches_a_stray_tensor(slip):
    with FakeCard(), pytest.raises((RuntimeError, TypeError), match="card"):
        slip(torch.ones(3).to(CARD))


@pytest.mark.parametrize(
    ("method", "options"), [*((method, {}) for method in METHODS), ("sirt", {"volume": ZOOM, "bins": [0, 2]})]
)
def test_no_method_mixes_the_hosts_tensors_with_a_cards(method, options, small_scan):
    options = options | {"params": briefly(method)}
    with FakeCard():
        found = solved(small_scan, method, str(CARD), **options)
    assert difference(found, solved(small_scan, method, "cpu", **options)) < 0.03  # the host may use bfloat16


class Unmatched(CpuPair):
    """Blurred, as a voxel-driven back-projector is, and off by a tenth: in scale, and from side to side."""

    gain = 1.0

    def adjoint(self, sinogram):
        exact = super().adjoint(sinogram)
        return exact.lerp(smoothed(exact), 0.3) * self.gain * torch.linspace(0.95, 1.05, exact.shape[3])


@pytest.mark.parametrize("gain", [0.9, 1.1])
@pytest.mark.parametrize(("method", "iterations"), [("sirt", 12), ("tv", 80), ("tnv", 40), ("mars", 3)])
def test_solvers_bear_an_unmatched_back_projector(method, iterations, gain, small_scan, monkeypatch):
    truth, params = PHANTOM.voxelize(SCANNER.grid, 2), {"iterations": iterations}
    matched = solved(small_scan, method, "cpu", params=params)
    monkeypatch.setattr(Unmatched, "gain", gain)
    monkeypatch.setattr(CPU, "pair", lambda geometry, grid, device: Unmatched(geometry, grid))
    found, tissue = solved(small_scan, method, "cpu", params=params), PHANTOM.region(SCANNER.grid, margin=1)
    assert difference(found, truth) < 1.15 * difference(matched, truth)
    np.testing.assert_allclose(found[:, tissue].mean(axis=1), matched[:, tissue].mean(axis=1), rtol=0.01)
