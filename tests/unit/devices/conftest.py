import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

import pytest

from polytomo.projection.devices import why_no_gpu
from tests.unit.devices.interpreter import turn_on
from tests.unit.devices.jobs import write_small_scan


@pytest.fixture
def kernels(monkeypatch):
    """ASTRA's module of 3-D calls, with kernels that need no GPU."""
    experimental = pytest.importorskip("astra.experimental")
    from tests.unit.devices.host_kernels import ray_driven, voxel_driven

    monkeypatch.setattr(experimental, "do_composite_FP", ray_driven)
    monkeypatch.setattr(experimental, "do_composite_BP", voxel_driven)
    return experimental


@pytest.fixture(scope="session")
def real_gpu():
    if reason := why_no_gpu():
        pytest.skip(reason)
    return "cuda:0"


@pytest.fixture(scope="session")
def interpreted(lacking):
    """Calls a function in a process of its own, since Triton must be told to interpret before it is imported."""
    if not find_spec("triton"):
        lacking("Triton is not installed")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), turn_on) as process:
        yield lambda function, *arguments: process.submit(function, *arguments).result()


@pytest.fixture(scope="session")
def small_scan(tmp_path_factory):
    return write_small_scan(tmp_path_factory.mktemp("devices") / "scan.zarr")
