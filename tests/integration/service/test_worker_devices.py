"""Which device and back ends a worker takes. Stand-ins answer for the GPUs and their self-checks."""

import pytest

from polytomo.projection import devices, selection
from polytomo.projection.devices import DeviceError
from polytomo_workers.worker.devices import take_device


@pytest.fixture
def faults(monkeypatch):
    """Two GPUs. A test adds the self-checks that fail, by back end and device."""
    faults = {}
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices, "usable_devices", lambda: ["cpu", "cuda:0", "cuda:1"])
    monkeypatch.setattr(devices, "choose_device", lambda name: name)
    monkeypatch.setattr(selection, "BACKENDS", dict.fromkeys(["triton", "astra", "cpu"]))
    monkeypatch.setattr(selection, "_fault", lambda name, gpu: "no" if name == "cpu" else faults.get((name, gpu)))
    monkeypatch.setattr(selection.torch.cuda, "set_device", lambda device: None)
    return faults


def test_workers_take_a_gpu_each_and_then_the_cpu(faults, tmp_path):
    assert [take_device(None, tmp_path)[0] for _ in range(3)] == ["cuda:0", "cuda:1", "cpu"]


def test_a_named_gpu_is_taken_in_any_case_and_others_leave_it_alone(faults, tmp_path, monkeypatch):
    assert [take_device(name, tmp_path)[0] for name in ("cuda:0", "cuda:0", "cpu")] == ["cuda:0", "cuda:0", "cpu"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1,0")
    assert [take_device(None, tmp_path)[0] for _ in range(2)] == ["cuda:0", "cpu"]


def test_a_worker_whose_kernels_fail_takes_the_next_back_end_and_says_so(faults, tmp_path, caplog):
    faults |= dict.fromkeys([("triton", "cuda:0"), ("triton", "cuda:1"), ("astra", "cuda:1")], "it disagrees")
    assert take_device(None, tmp_path) == ("cuda:0", ("astra", "cpu"))
    assert [record.fields for record in caplog.records] == [
        {"device": "cuda:0", "backend": "triton", "cause": "it disagrees"}
    ]
    assert take_device(None, tmp_path) == ("cpu", ("cpu",))
    with pytest.raises(DeviceError, match="it disagrees"):
        take_device("cuda:1", tmp_path)
