"""Whole jobs from exact line integrals, in every scanner."""

from functools import cache

import numpy as np
import pytest

import polytomo
from polytomo.simulation.exact import WATER
from tests.support import scans
from tests.support.scanners import AS_BUILT, PHANTOM
from tests.support.scanners import SCANNERS as PLAIN

SCANNERS = PLAIN | AS_BUILT
BONE = 1
# Without a prior, a rod that is two border pixels wide overshoots by 3.6% where it lies on their seam.
FOR_SIRT = [name for name in SCANNERS if "borders" not in name]
FOR_MARS = [
    "one slice",
    "gap on the axis",
    "fast helix",
    "shifted poses",
    "free poses",
    "short scan",
    "displaced detector",
    "thick slices",
    "small volume",
    "turned",
    "rows of chips with borders",
]


@pytest.fixture(scope="module")
def scan_of(tmp_path_factory):
    return cache(lambda name: scans.write(tmp_path_factory.mktemp("scan") / "scan.zarr", SCANNERS[name]))


@cache
def truth_on(grid):
    return PHANTOM.voxelize(grid)[0], [PHANTOM.region(grid, index, 2 if index == 0 else 1) for index in range(6)]


def centroid(volume, mask):
    weights = (volume - WATER) * mask
    return np.array([(weights * index).sum() for index in np.indices(volume.shape)]) / weights.sum()


@pytest.mark.parametrize(
    ("method", "name"),
    [("fbp", name) for name in SCANNERS]
    + [pytest.param("sirt", name, marks=pytest.mark.slow) for name in FOR_SIRT]
    + [pytest.param("mars", name, marks=pytest.mark.slow) for name in FOR_MARS],
)
def test_values_and_positions_are_right(scan_of, method, name):
    grid = SCANNERS[name].grid
    result, (truth, regions) = polytomo.reconstruct(scan_of(name), method), truth_on(grid)
    volume = result.volume[0]
    assert scans.worst_slice(volume - truth, regions[0]) < 0.12
    for region in (region for region in regions if region.sum() > 20):
        assert volume[region].mean() == pytest.approx(truth[region].mean(), rel=0.03)
    if name != "small volume":
        around_bone = PHANTOM.region(grid, BONE, 0)
        for axis in (1, 2):
            around_bone = around_bone | np.roll(around_bone, 2, axis) | np.roll(around_bone, -2, axis)
        assert centroid(volume, around_bone) == pytest.approx(centroid(truth, around_bone), abs=0.1)
    assert result.metrics["warnings"] == []
    assert result.metrics["bins"][0]["residual"] < 0.05
