from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polytomo
from benchmarks.scans import clinical
from polytomo import InputError
from polytomo.geometry import Detector, Grid
from polytomo.options import JobOptions
from polytomo.pipeline.plan import Resources, plan
from tests.support import scans
from tests.support.scanners import FLAT, Scanner, helix

TALL = Grid((30, 64, 64), (1, 1, 1))
LONG = {
    "helix": helix(length=44, grid=TALL),
    "circle": Scanner(detector=replace(FLAT, rows=40), grid=TALL),
    "stack": Scanner("parallel", Detector(30, 72, (1, 1)), grid=TALL),
}


@pytest.fixture(scope="module")
def long_scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    return {name: polytomo.open_scan(scans.write(folder / name, scanner, 3, 1500)) for name, scanner in LONG.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG)
@pytest.mark.parametrize(("method", "bound"), [("fbp", 1e-3), ("sirt", 0.01), ("mars", 0.01)])
def test_three_segments_match_one(long_scans, name, method, bound):
    one, three = (polytomo.reconstruct(long_scans[name], method, segments=count) for count in (1, 3))
    plain = scans.phantom().region(TALL)
    assert max(scans.worst_slice(difference, plain) for difference in three.volume - one.volume) < bound
    assert (three.metrics["segments"], three.metrics["tasks"]) == (3, 5)
    assert three.metrics["seam_error"] < 0.02
    assert three.metrics["bins"][0]["residual"] == pytest.approx(one.metrics["bins"][0]["residual"], rel=0.03)


@pytest.mark.slow
@given(
    name=st.sampled_from(sorted(LONG)),
    method=st.sampled_from(["fbp", "sirt", "mars"]),
    slices=st.integers(1, 200),
    height=st.floats(0.1, 3),
    centre=st.floats(-40, 40),
    segments=st.none() | st.integers(1, 40),
    memory_mb=st.none() | st.integers(100, 1200),
    workers=st.integers(1, 16),
)
def test_a_plan_keeps_each_slice_once_or_is_refused(
    long_scans, name, method, slices, height, centre, segments, memory_mb, workers
):
    volume = {"shape": [slices, 64, 64], "voxel_mm": [height, 1, 1], "center_mm": [centre, 0, 0]}
    options = JobOptions.parse({"method": method, "volume": volume, "segments": segments})
    try:
        tasks = plan(long_scans[name], options, Resources(memory_mb, workers)).tasks
    except InputError as error:
        assert any(cause in str(error) for cause in ("too many segments", "MB", "no ray crosses"))
        return
    assert [index for task in tasks for index in range(*task.keep)] == list(range(slices))
    assert len(tasks) == 2 * (segments or (len(tasks) + 1) // 2) - 1
    for task in tasks:
        assert task.slab[0] <= task.focus[0] <= task.keep[0] < task.keep[1] <= task.focus[1] <= task.slab[1]
        assert task.memory_mb <= (memory_mb or np.inf)


def test_less_memory_gives_more_segments_and_too_little_is_refused(long_scans):
    options = JobOptions.parse({"volume": {"shape": [300, 512, 512], "voxel_mm": [0.1, 0.125, 0.125]}})
    counts = [plan(long_scans["stack"], options, Resources(memory_mb)).segments for memory_mb in (None, 4000, 2000)]
    assert 1 == counts[0] < counts[1] < counts[2]
    with pytest.raises(InputError, match=r"needs \d+ MB of memory, more than the 900 MB allowed, in any number"):
        plan(long_scans["stack"], options, Resources(900))
    with pytest.raises(InputError, match=f"give {counts[2]} or more"):
        plan(long_scans["stack"], options.model_copy(update={"segments": 1}), Resources(2000))


def test_the_clinical_scan_solves_few_slices_more_than_it_keeps(tmp_path):
    setup = clinical(1200)
    scan = replace(polytomo.open_scan(clinical(8, 16).path(tmp_path)), geometry=setup.geometry)
    tasks = plan(scan, JobOptions.parse({"volume": setup.grid, "view_step": 2}), Resources(15_000)).tasks
    assert sum(task.slab[1] - task.slab[0] for task in tasks) <= 1.7 * 1200


def test_a_long_job_is_shared_among_workers_and_a_short_one_is_not(long_scans):
    large = JobOptions.parse({"volume": {"shape": [600, 256, 256], "voxel_mm": [0.05, 0.25, 0.25]}})
    assert len(plan(long_scans["stack"], large, Resources(workers=8)).tasks) >= 7
    assert len(plan(long_scans["stack"], JobOptions(method="fbp"), Resources(workers=8)).tasks) == 1


def test_two_workers_get_equal_shares_of_a_long_volume(long_scans):
    large = JobOptions.parse({"volume": {"shape": [600, 256, 256], "voxel_mm": [0.05, 0.25, 0.25]}})
    first, seam, second = plan(long_scans["stack"], large, Resources(workers=2)).tasks
    assert abs(first.cost - seam.cost - second.cost) < seam.cost / 2
