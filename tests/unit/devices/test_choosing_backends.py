"""Choosing a device and a back end, with stand-ins for the CUDA runtime."""

import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from polytomo import Projector
from polytomo.errors import InputError
from polytomo.networks.patches import in_patches
from polytomo.projection import cases, devices, driver, selection, self_check
from polytomo.projection.agreement import compare
from polytomo.projection.cpu.pair import CpuPair
from polytomo.projection.out_of_memory import is_out_of_memory
from polytomo.projection.registry import BACKENDS, CpuBackend
from polytomo.projection.selection import Choice, choose_backend, using, working_backends
from tests.support.shell import polytomo_status
from tests.unit.devices.fake_gpu import FakeGpuBackend


@pytest.fixture
def host(monkeypatch):
    """A host with two GPUs, torch for CUDA 13, and a driver for it. Tests change its fields."""
    state = SimpleNamespace(driver=(13, 0), capabilities=[(9, 0), (9, 0)], faults={}, current=None)
    stand_ins = {
        "is_available": lambda: state.driver >= (13, 0),
        "device_count": lambda: len(state.capabilities),
        "get_arch_list": lambda: ["sm_75", "sm_90", "sm_120", "compute_120"],
        "get_device_capability": lambda index: state.capabilities[index],
        "get_device_name": lambda index: "V100" if state.capabilities[index] == (7, 0) else "H100",
        "set_device": lambda device: setattr(state, "current", device),
    }
    for name, stand_in in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(driver, "cuda_version", lambda: state.driver)
    monkeypatch.setattr(driver, "gpu_count", lambda: len(state.capabilities))
    monkeypatch.setattr(self_check, "fault", lambda backend, device: state.faults.get(backend))
    monkeypatch.setattr("polytomo.projection.registry.find_spec", lambda name: True)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    selection._fault.cache_clear()
    yield state
    selection._fault.cache_clear()


def test_the_default_is_triton_on_the_first_gpu(host):
    assert choose_backend() == Choice("cuda:0", "triton")
    assert choose_backend("cuda:1", "astra") == Choice("cuda:1", "astra")
    assert host.current == "cuda:1"
    assert choose_backend(backend="cpu") == choose_backend("cpu") == Choice("cpu", "cpu")


def test_a_back_end_that_fails_its_self_check_gives_way_and_says_so(host):
    host.faults = {"triton": "no C compiler"}
    warning = "The back end triton cannot run on cuda:0: no C compiler. The back end astra is used."
    assert choose_backend() == Choice("cuda:0", "astra", (warning,))
    with pytest.warns(match=warning):  # a Projector that is used outside any job
        assert selection.backend_for(torch.device("cuda:0")).name == "astra"
    assert working_backends("cuda:0") == (["astra", "cpu"], host.faults)
    with pytest.raises(devices.DeviceError, match="no C compiler"):
        choose_backend(backend="triton")


def test_a_gpu_on_which_nothing_works_is_left_unless_it_was_asked_for(host):
    host.faults = dict.fromkeys(BACKENDS, "it is lost")
    choice = choose_backend()
    assert (choice.device, choice.backend) == ("cpu", "cpu") and "The CPU is used" in choice.warnings[0]
    with pytest.raises(devices.DeviceError, match="it is lost"):
        choose_backend("cuda:0")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"driver": (12, 4)},
            "driver supports CUDA 12.4, and this torch needs CUDA 13; upgrade the driver to release 580",
        ),
        ({"capabilities": [(7, 0)]}, "V100 has compute capability 7.0, and this torch needs 7.5"),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_never_passed_over_in_silence(change, cause, host):
    vars(host).update(change)
    choice = choose_backend()
    assert choice.device == "cpu" and cause in choice.warnings[0]
    for asked in ({"device": "cuda:0"}, {"backend": "triton"}):
        with pytest.raises(InputError, match=cause):
            choose_backend(**asked)


def test_an_old_gpu_does_not_hide_a_newer_one(host):
    host.capabilities = [(7, 0), (8, 6)]
    assert choose_backend().device == "cuda:1"


def test_a_host_without_a_gpu_gets_no_warning(host):
    host.capabilities, host.driver = [], (0, 0)
    assert choose_backend() == Choice("cpu", "cpu")


@pytest.mark.parametrize("name", ["cuda:2", "cuda:-1", "gpu", "", "cuda:0 ", "mps"])
def test_a_device_that_is_not_there_is_refused(name, host):
    with pytest.raises(InputError, match="device"):
        choose_backend(name)


def test_what_ran_is_recorded_and_not_what_was_asked_for(monkeypatch):
    monkeypatch.setitem(BACKENDS, "astra", FakeGpuBackend())
    fan, cos, sin = cases.geometries()["fan"], np.cos(0.01), np.sin(0.01)
    for geometry, name in ((fan, "astra"), (fan.moved([0, 0, 0], [[1, 0, 0], [0, cos, -sin], [0, sin, cos]]), "cpu")):
        with using("astra") as ran:
            Projector(geometry, cases.GRID).forward(cases.phantom())
        assert ran == {name}


FAULTS = {
    "scaled": ("forward", lambda result: 1.03 * result),
    "mirrored": ("adjoint", lambda result: result.flip(2)),
    "upside down": ("forward", lambda result: result.flip(2)),
    "bins swapped": ("forward", lambda result: result.flip(0)),
    "a column aside": ("forward", lambda result: result.roll(1, 3)),
    "empty": ("adjoint", torch.zeros_like),
    "not finite": ("adjoint", lambda result: result * torch.nan),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", ["triton", "astra"])
def test_the_self_check_catches_a_faulty_projector(fault, name):
    (direction, spoil), backend = FAULTS[fault], CpuBackend()
    faulty = type("Faulty", (CpuPair,), {direction: lambda self, x: spoil(getattr(CpuPair, direction)(self, x))})
    backend.matched, backend.pair = BACKENDS[name].matched, lambda geometry, grid, device: faulty(geometry, grid)
    found = compare("flat", backend, torch.device("cpu"), cases.geometries()["flat"], cases.GRID, cases.phantom())
    assert not self_check.holds(found, name)


@pytest.mark.parametrize(
    ("program", "said"),
    [
        ("import os; os.kill(os.getpid(), 9)", "was ended by signal 9"),
        ("raise RuntimeError('Failed to find C compiler.')", "failed with RuntimeError: Failed to find C compiler"),
        ("import time; time.sleep(60)", "did not end"),
        ("""print('chatter'); print('[["arc", NaN, 0, 0], ["flat", 0, 0, 0]]')""", "disagrees with the CPU for arc"),
    ],
)
def test_a_self_check_that_goes_wrong_leaves_this_process_whole(program, said, monkeypatch):
    run = subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda command, **options: run([command[0], "-c", program], **options))
    monkeypatch.setattr(self_check, "TIMEOUT_SECONDS", 0.2 if "sleep" in program else 60)
    assert said in self_check.fault("triton", "cuda:0")


def test_a_broken_context_and_a_lack_of_memory_are_told_apart(monkeypatch):
    illegal = RuntimeError("CUDA error: an illegal memory access was encountered")
    lacking = "Triton Error [CUDA]: out of memory", "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`"
    assert all(is_out_of_memory(RuntimeError(message)) for message in lacking) and not is_out_of_memory(illegal)

    def synchronize(device):
        if device == "cuda:1":
            raise illegal

    monkeypatch.setattr(torch.cuda, "synchronize", synchronize)
    assert [devices.context_is_broken(device) for device in ("cpu", "cuda:0", "cuda:1")] == [False, False, True]


def test_a_network_that_runs_out_of_memory_gets_smaller_patches():
    def network(x):
        if x.numel() > 20**3:
            raise torch.OutOfMemoryError
        return torch.nn.functional.avg_pool3d(x, 3, 1, 1)

    x = torch.rand(1, 30, 40, 50)
    found = in_patches(network, [x], (48, 48, 48), (2, 2, 2), 2)
    torch.testing.assert_close(found, torch.nn.functional.avg_pool3d(x, 3, 1, 1))
    with pytest.raises(MemoryError, match="more segments"):
        in_patches(network, [x], (48, 48, 48), (20, 20, 20), 2)


@pytest.mark.slow
def test_doctor_reports_versions_devices_and_speed(capsys):
    assert polytomo_status("doctor", "--device", "cpu") == 0
    output = capsys.readouterr().out
    assert all(text in output for text in (torch.__version__, "numba", "exact chords", "updates/s"))


@pytest.mark.parametrize(("back", "error", "status"), [(1e-6, None, 0), (0.006, None, 1), (1e-6, "ptxas fatal", 1)])
def test_doctor_without_a_gpu_fails_if_any_row_does(back, error, status, monkeypatch, capsys):
    pytest.importorskip("triton")
    registers = (None, None) if error else (64, 0)
    monkeypatch.setattr(self_check, "run", lambda *_, **__: [self_check.Agreement("arc", 1e-6, back, 1e-8)])
    monkeypatch.setattr(self_check, "compile_kernels", lambda: [self_check.Build("sm_80", "FBP", *registers, error)])
    assert polytomo_status("doctor", "--without-card") == status
    output = capsys.readouterr().out
    assert all(text in output for text in ("Triton 3.", "arc", "sm_80")) and ("FAILED" in output) == bool(status)
