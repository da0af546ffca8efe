"""What only a GPU can show. `make test-gpu` runs it."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import polytomo
from polytomo.methods.common.fitting import Batched, fit
from polytomo.methods.registry import METHODS
from polytomo.projection import cases
from polytomo.projection.agreement import compare
from polytomo.projection.registry import BACKENDS
from polytomo.projection.selection import using, working_backends
from polytomo.solvers.fbp import fbp
from polytomo.training import recipes
from tests.support.scanners import PHANTOM, SCANNERS
from tests.unit.devices.jobs import briefly, difference, reconstructed
from tests.unit.projection.oracles import noise

pytestmark = pytest.mark.gpu


@pytest.fixture(params=["triton", "astra"])
def backend(request, real_gpu):
    """One that failed its self-check could end this process, and with it the other's tests."""
    fault = working_backends(real_gpu)[1].get(request.param)
    assert fault is None, fault
    with using(request.param):
        yield request.param


def scene(name):
    scanner = SCANNERS[name]
    return polytomo.Projector(scanner.geometry, scanner.grid), torch.from_numpy(PHANTOM.voxelize(scanner.grid, 2))


@pytest.mark.parametrize("name", SCANNERS)
def test_the_pair_and_fbp_agree_with_the_cpu(name, backend, real_gpu):
    projector, volume = scene(name)
    geometry, grid = projector.geometry, projector.volume
    found = compare(name, BACKENDS[backend], torch.device(real_gpu), geometry, grid, volume)
    limits = (0.005, 0.005, 1e-4) if backend == "triton" else (0.03, 0.1, 0.1)
    assert all(value < limit for value, limit in zip(found[1:], limits, strict=True)), found
    rays = projector.forward(volume.to(real_gpu))
    image = fbp(rays, geometry, grid)
    assert image.is_cuda and difference(image.cpu(), fbp(rays.cpu(), geometry, grid)) < 0.005


@pytest.mark.parametrize("case", ["flat", "free poses", "steep poses"])
def test_every_candidate_block_gives_the_same(case, real_gpu):
    from polytomo.projection.triton.launching import run, run_tuned
    from polytomo.projection.triton.pair import TritonPair

    def with_each_block(launch):
        run(launch)
        wanted = launch.out.clone()
        for block in launch.candidates():
            launch.out.zero_()
            launch.start(launch.kernel, launch.items, **block.all_kwargs())
            assert (launch.out - wanted).norm() < 1e-5 * wanted.norm(), block
        launch.out.zero_()
        run_tuned(launch)
        assert (launch.out - wanted).norm() < 1e-5 * wanted.norm()

    pair = TritonPair(cases.geometries()[case], cases.GRID, torch.device(real_gpu), with_each_block)
    pair.adjoint(pair.forward(noise(20, *cases.GRID.shape).to(real_gpu)))


@pytest.mark.parametrize("name", ["cone", "fan"])
def test_threads_and_streams_do_not_disturb_each_other(name, backend, real_gpu):
    projector, volume = scene(name)
    wanted = projector.forward(volume.to(real_gpu)).cpu()

    def scaled(factor):
        with using(backend), torch.cuda.stream(torch.cuda.Stream(real_gpu)):
            return (projector.forward(volume.to(real_gpu) * factor) / factor).cpu()

    with ThreadPoolExecutor(4) as pool:
        assert all(difference(found, wanted) < 1e-4 for found in pool.map(scaled, range(1, 9)))


@pytest.mark.parametrize("backend", ["astra"], indirect=True)
def test_astra_projects_in_smaller_blocks_on_a_full_gpu(backend, real_gpu):
    scanner = SCANNERS["cone"]
    projector = polytomo.Projector(scanner.geometry, grid := scanner.grid.refined((1, 48, 48)))
    volume = torch.rand(1, *grid.shape, device=real_gpu)
    wanted = projector.forward(volume).cpu()
    torch.cuda.empty_cache()
    free = torch.cuda.mem_get_info(real_gpu)[0]
    ballast = torch.empty(free - volume.nbytes * 3 // 4, dtype=torch.uint8, device=real_gpu)
    found = projector.forward(volume).cpu()
    del ballast
    assert difference(found, wanted) < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_each_method_gives_the_cpus_picture(method, backend, real_gpu, small_scan):
    found = reconstructed(small_scan, method, real_gpu, backend=backend, params=briefly(method))
    assert difference(found, reconstructed(small_scan, method, "cpu", backend="cpu", params=briefly(method))) < 0.05


def test_a_result_names_its_back_end(backend, small_scan):
    assert polytomo.reconstruct(small_scan, "sirt", backend=backend).attributes["provenance"]["backend"] == backend


def test_replayed_steps_learn_what_plain_ones_do(real_gpu):
    def learned(replayed):
        torch.manual_seed(0)
        network = torch.nn.Conv2d(8, 8, 3, padding=1).to(real_gpu)
        batches = [[torch.randn(2, 8, 6 + step % 3, 6, device=real_gpu)] for step in range(40)]
        loss = Batched(batches.__getitem__, lambda x: (network(x) - x).square().mean())
        losses = fit(network, loss if replayed else lambda step: loss.loss(*batches[step]), 40, 2e-2)
        return losses, network.weight.detach()

    (losses, weights), (plain_losses, plain_weights) = learned(True), learned(False)
    assert losses == pytest.approx(plain_losses, rel=0.01) and losses[-1] < 0.5 * losses[0]
    assert difference(weights.cpu(), plain_weights.cpu()) < 0.02


@pytest.mark.parametrize("own_volumes", [False, True])
def test_a_gpu_fine_tunes_weights_that_mars_can_use(own_volumes, real_gpu, small_scan, tmp_path, monkeypatch):
    monkeypatch.setenv("POLYTOMO_THREADS", "4")
    polytomo.reconstruct(small_scan, "fbp", device="cpu", out=tmp_path / "fbp")
    out, volumes = tmp_path / "vsr.safetensors", [(tmp_path / "fbp", small_scan)] * own_volumes
    recipes.train("vsr", out, steps=20, start="default", volumes=volumes, device=real_gpu)
    tuned, shipped = (
        polytomo.reconstruct(small_scan, device="cpu", params={"vsr_weights": name}).volume
        for name in (str(out), "default")
    )
    assert 0 < difference(tuned, shipped) < 0.05
