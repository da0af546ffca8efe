"""The report of `make test-gpu`, with the CPU standing in for the GPU."""

import pytest

from benchmarks import gpu, scans
from polytomo.projection import self_check
from polytomo.projection.devices import DeviceError
from polytomo.projection.registry import BACKENDS
from tests.unit.devices.fake_gpu import FakeGpuBackend


@pytest.mark.slow
def test_the_report_goes_on_without_a_back_end_that_fails(small_scan, tmp_path, monkeypatch):
    def run(backend, device):
        if backend == "triton":
            raise DeviceError("failed with no C compiler")
        return [self_check.Agreement("flat", 0.002, 0.01, 0.001)]

    monkeypatch.setattr(self_check, "run", run)
    monkeypatch.setitem(BACKENDS, "astra", FakeGpuBackend())
    report = gpu.Report(tmp_path / "report.md", "cpu")
    report.agreement()
    report.speed(shrink=16)
    report.job(small_scan, "fbp")
    report.clinical(scans.clinical(8, 16), tmp_path, "fbp")
    assert report.failures == ["The self-check of triton failed with no C compiler."]
    text = report.path.read_text()
    assert all(row in text for row in ("| flat | 0.002 |", "| 5 bins, arc | astra |", "| astra | astra |", "Scaled to"))
