"""`--memory-mb` and the planner's own memory, on scans that are large in one direction."""

import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import polytomo
from polytomo.geometry import Detector, Geometry, Grid
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Resources, TooLittleMemory, plan
from tests.support import scans
from tests.support.scanners import SCANNERS, Scanner


@pytest.mark.slow
def test_a_wide_detector_is_prepared_within_the_least_bound_that_is_accepted(tmp_path):
    """The volume is tiny, so `prepare` is the stage that needs most."""
    scanner = Scanner(
        "parallel", Detector(1536, 1536, (0.04, 0.04)), np.arange(8) * 22.5, grid=Grid((1, 32, 32), (0.04, 2, 2))
    )
    row = 1000 * np.exp(-scans.phantom(4).project(scanner.geometry.window(768, 1)))
    noise = np.random.default_rng(0).integers(-20, 20, (1536, 1536), np.int16)
    counts = row.astype(np.int16) + np.stack([np.roll(noise, 7 * view, 0) for view in range(8)])
    flat = np.full((4, 1536, 1536), 1000, np.uint16)
    polytomo.write_scan(tmp_path / "scan", counts, signal="counts", flat=flat, **scanner.description())
    with polytomo.open_scan(tmp_path / "scan") as scan:
        least = plan(scan, JobOptions(method="fbp"), Resources()).prepare_memory_mb
        with pytest.raises(TooLittleMemory, match=f"preparing this scan needs {least} MB"):
            plan(scan, JobOptions(method="fbp"), Resources(least - 1))
    words = (
        "reconstruct",
        tmp_path / "scan",
        tmp_path / "out",
        "--method",
        "fbp",
        "--device",
        "cpu",
        "--memory-mb",
        least,
    )
    subprocess.run([sys.executable, "-m", "polytomo_cli", *map(str, words)], check=True, timeout=600)
    assert polytomo.open_result(tmp_path / "out").metrics["peak_memory_mb"] <= least


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return polytomo.open_scan(scans.write(tmp_path_factory.mktemp("bound") / "scan", SCANNERS["cone"], reference=None))


@pytest.mark.parametrize("feed_mm", [0, pytest.param(0.01, marks=pytest.mark.slow)])
def test_planning_takes_under_a_kilobyte_per_view(scan, feed_mm):
    views = np.arange(200_000)
    many = replace(
        scan, geometry=Geometry.orbit("cone", scan.geometry.detector, 1.7 * views, feed_mm * views, 200, 300)
    )
    tracemalloc.start()
    try:
        plan(many, JobOptions(method="fbp", segments=3), Resources())
        assert tracemalloc.get_traced_memory()[1] < 1000 * len(views)
    finally:
        tracemalloc.stop()


def test_a_gpu_job_is_cut_by_its_device_and_needs_less_of_the_host(scan):
    options = JobOptions.parse({"method": "tv", "volume": {"shape": [400, 512, 512], "voxel_mm": [0.03, 0.125, 0.125]}})
    (whole,) = plan(scan, options, Resources()).tasks
    assert whole.host_memory_mb < whole.memory_mb
    assert len(plan(scan, options, Resources(whole.host_memory_mb, 1, whole.device_memory_mb)).tasks) == 1
    tasks = plan(scan, options, Resources(whole.memory_mb, 1, whole.device_memory_mb - 1)).tasks
    assert len(tasks) > 1 and max(task.device_memory_mb for task in tasks) < whole.device_memory_mb
    with pytest.raises(TooLittleMemory, match="on the GPU, more than its 300 MB"):
        plan(scan, options, Resources(None, 1, 300))
