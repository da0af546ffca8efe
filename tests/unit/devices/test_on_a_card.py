"""What only a card can show. `make test-gpu` runs it."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import polytomo
from polytomo.methods.registry import METHODS
from polytomo.projection.agreement import compare
from polytomo.projection.backend import CpuBackend
from polytomo.projection.devices import backend_for, check_device, describe_device
from tests.support.scanners import PHANTOM, SCANNERS
from tests.unit.devices.jobs import difference, solved

pytestmark = pytest.mark.gpu


def scene(name):
    scanner = SCANNERS[name]
    return polytomo.Projector(scanner.geometry, scanner.grid), torch.from_numpy(PHANTOM.voxelize(scanner.grid, 2))


def test_the_self_check_passes(card):
    check_device(card)
    assert describe_device(card)["memory_mb"] > 500


@pytest.mark.parametrize("name", SCANNERS)
def test_both_directions_agree_with_the_cpu(name, card):
    projector, volume = scene(name)
    scan = projector.geometry, projector.volume
    found = compare(name, backend_for(torch.device(card), *scan), CpuBackend(*scan), volume, card)
    assert found.forward < 0.03 and found.adjoint < 0.1, found
    assert projector.forward(volume.to(card)).is_cuda


@pytest.mark.parametrize("name", ["cone", "fan"])
def test_threads_and_streams_do_not_disturb_each_other(name, card):
    projector, volume = scene(name)
    wanted = projector.forward(volume.to(card)).cpu()

    def scaled(factor):
        with torch.cuda.stream(torch.cuda.Stream(card)):
            return (projector.forward(volume.to(card) * factor) / factor).cpu()

    with ThreadPoolExecutor(4) as pool:
        assert all(difference(found, wanted) < 1e-4 for found in pool.map(scaled, range(1, 9)))


def test_a_full_card_projects_in_smaller_blocks(card):
    scanner = SCANNERS["cone"]
    projector = polytomo.Projector(scanner.geometry, grid := scanner.grid.refined((32, 8, 8)))
    volume = torch.rand(1, *grid.shape, device=card)
    wanted = projector.forward(volume).cpu()
    torch.cuda.empty_cache()
    ballast = torch.empty(torch.cuda.mem_get_info(card)[0] - volume.nbytes * 3 // 4, dtype=torch.uint8, device=card)
    found = projector.forward(volume).cpu()
    del ballast
    assert difference(found, wanted) < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_each_method_gives_the_cpus_picture(method, card, small_scan):
    assert difference(solved(small_scan, method, card), solved(small_scan, method, "cpu")) < 0.05


def test_a_result_names_its_back_end(card, small_scan):
    assert polytomo.reconstruct(small_scan, "sirt", device=card).attributes["provenance"]["backend"] == "astra"
