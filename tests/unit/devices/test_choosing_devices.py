import pytest
import torch
from typer.testing import CliRunner

from polytomo.errors import InputError
from polytomo.networks.patches import in_patches
from polytomo.projection import devices
from polytomo.projection.backend import CpuBackend
from polytomo_cli.main import build_app


@pytest.fixture
def cards(monkeypatch):
    """Two cards, as far as choosing one goes."""
    monkeypatch.setattr(devices, "why_no_card", lambda: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)


def test_a_card_is_the_default_where_there_is_one(cards):
    assert [devices.choose_device(name) for name in (None, "cuda", "cuda:1", "cpu")] == [
        "cuda:0",
        "cuda:0",
        "cuda:1",
        "cpu",
    ]


@pytest.mark.parametrize("name", ["cuda:2", "cuda:-1", "gpu", "", "cuda:0 ", "mps"])
def test_a_device_that_is_not_there_is_refused(name, cards):
    with pytest.raises(InputError, match="device"):
        devices.choose_device(name)


def test_astra_is_not_trusted_to_have_a_card_because_torch_has_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(pytest.importorskip("astra"), "use_cuda", lambda: False)
    assert devices.choose_device(None) == "cpu"
    with pytest.raises(InputError, match="ASTRA finds no CUDA card"):
        devices.choose_device("cuda:0")


FAULTS = {
    "scaled": ("forward", lambda result: 1.03 * result),
    "mirrored": ("adjoint", lambda result: result.flip(2)),
    "upside down": ("forward", lambda result: result.flip(2)),
    "bins swapped": ("forward", lambda result: result.flip(0)),
    "a column aside": ("forward", lambda result: result.roll(1, 3)),
    "empty": ("adjoint", torch.zeros_like),
    "not finite": ("adjoint", lambda result: result * torch.nan),
    "failing": ("forward", lambda result: result.view(7)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_projector_that_disagrees_takes_no_work(fault, monkeypatch):
    direction, spoil = FAULTS[fault]
    faulty = type("Faulty", (CpuBackend,), {direction: lambda self, x: spoil(getattr(CpuBackend, direction)(self, x))})
    monkeypatch.setattr(devices, "backend_for", lambda device, *scene: faulty(*scene))
    devices.self_check.cache_clear()
    with pytest.raises(devices.DeviceError, match=r"the projector (on cpu:1 disagrees|fails on cpu:1)"):
        devices.check_device("cpu:1")
    devices.self_check.cache_clear()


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


def test_doctor_reports_versions_devices_and_speed():
    result = CliRunner().invoke(build_app(), ["doctor", "--device", "cpu"])
    assert result.exit_code == 0, result.output
    assert all(text in result.output for text in (torch.__version__, "numba", "exact chords", "updates/s"))
