from dataclasses import replace

import numpy as np
import pytest

import polytomo
from polytomo.geometry import Detector, Grid
from polytomo.methods.problem import Problem
from polytomo.methods.registry import parse_params
from polytomo.methods.variation import solver as variation
from polytomo.monitor import Monitor
from polytomo.result.metrics import psnr
from polytomo.scan import open_scan, write_scan
from polytomo.simulation.acquisition import expose
from polytomo.simulation.exact import WATER, asymmetric_phantom
from polytomo.simulation.phantoms import HELD_OUT_SEEDS
from polytomo.simulation.protocol import Protocol
from tests.support.scanners import Scanner, helix

METHODS = ["tv", "huber", "jtv", "tnv", "dtv"]
PHANTOM = asymmetric_phantom(26.0, bins=2)
SLICE = Scanner("fan", Detector(1, 48, (1.5, 2.25)), np.arange(45) * 8.0, grid=Grid((1, 40, 40), (1.5, 1.5, 1.5)))
HELIX = helix(detector=Detector(5, 32, (3, 3)), grid=Grid((18, 28, 28), (2, 2, 2)), length=50)
HELIX = replace(HELIX, angles=HELIX.angles[::3], z=HELIX.z[::3])


def write(path, scanner, photons=3000, signal="counts", phantom=PHANTOM, scale=1.0):
    counts = np.random.default_rng(0).poisson(photons * np.exp(-phantom.project(scanner.geometry) * scale))
    flat = np.full((len(counts), *counts.shape[2:]), photons)
    data = {"projections": counts, "flat": flat} if signal == "counts" else {"projections": np.log(photons / counts)}
    write_scan(path, signal=signal, **data, **scanner.description())
    return path


def plain_error(volume, grid):
    """RMS over the plain tissue of the worst slice of the first bin, in units of water."""
    plain = PHANTOM.region(grid, margin=1)
    return np.sqrt((np.square(volume[0] / WATER - 1) * plain).sum(axis=(1, 2)) / plain.sum(axis=(1, 2))).max()


@pytest.fixture(scope="module")
def slice_scan(tmp_path_factory):
    return write(tmp_path_factory.mktemp("slice") / "scan.zarr", SLICE)


@pytest.mark.parametrize("method", METHODS)
def test_each_baseline_quiets_a_slice_and_keeps_its_values(method, slice_scan):
    volume, plain = (polytomo.reconstruct(slice_scan, name).volume for name in (method, "fbp"))
    assert plain_error(volume, SLICE.grid) < 0.4 * plain_error(plain, SLICE.grid)
    for index in (0, 1):
        region = PHANTOM.region(SLICE.grid, index, margin=1)
        np.testing.assert_allclose(
            volume[:, region].mean(1), PHANTOM.voxelize(SLICE.grid)[:, region].mean(1), rtol=0.05
        )


@pytest.mark.parametrize("method", ["tv", "tnv", "dtv"])
@pytest.mark.slow
def test_segments_of_a_helix_agree(method, tmp_path):
    scan = write(tmp_path / "scan.zarr", HELIX)
    one, two = (polytomo.reconstruct(scan, method, segments=count).volume for count in (1, 2))
    assert plain_error(one, HELIX.grid) < 0.1
    assert plain_error(two - one + WATER, HELIX.grid) < 0.01


def test_the_default_iterations_have_converged(slice_scan):
    default, long = (polytomo.reconstruct(slice_scan, "tv", params=p).volume for p in ({}, {"iterations": 300}))
    assert np.linalg.norm(default - long) < 0.1 * np.linalg.norm(long - PHANTOM.voxelize(SLICE.grid))


def test_a_scanner_a_hundred_times_smaller_gives_the_same_picture(slice_scan, tmp_path):
    small = replace(
        SLICE, detector=Detector(1, 48, (0.015, 0.0225)), distances=(2, 3), grid=Grid((1, 40, 40), (0.015,) * 3)
    )
    scan = write(tmp_path / "scan.zarr", small, phantom=asymmetric_phantom(0.26, bins=2), scale=100)
    volume, usual = (polytomo.reconstruct(source, "jtv").volume for source in (scan, slice_scan))
    np.testing.assert_allclose(volume / 100, usual, atol=0.03 * WATER)


def test_line_integrals_without_counts_get_a_like_strength(slice_scan, tmp_path):
    scan = write(tmp_path / "scan.zarr", SLICE, signal="line_integrals")
    errors = [plain_error(polytomo.reconstruct(source, "tv").volume, SLICE.grid) for source in (scan, slice_scan)]
    assert errors[0] == pytest.approx(errors[1], rel=0.25)


@pytest.mark.parametrize(("method", "photons"), [("tv", 300), ("jtv", 1500), ("tv", 1e6)])
def test_the_own_strength_is_within_a_decibel_of_the_best(method, photons, tmp_path):
    protocol = Protocol(size=64, slices=1, beam="fan", voxel_mm=1, views=48, bins=2, photons=photons)
    exposure = expose(protocol, "ankle", HELD_OUT_SEEDS)
    exposure.write(tmp_path / "scan.zarr", seed=0)
    volumes = [
        polytomo.reconstruct(tmp_path / "scan.zarr", method, params={"strength": s}).volume for s in (0.4, 1, 2.5)
    ]
    weak, own, strong = (psnr(volume[1], exposure.reference[1]) for volume in volumes)
    assert own > max(weak, strong) - 0.5
    assert own > min(weak, strong) + 0.1


class Remembering(Monitor):
    def __init__(self, kept=None):
        self.kept, self.offered = kept, []

    def save(self, state):
        self.offered.append({name: array.copy() for name, array in state().items()})

    def load(self):
        return self.kept


def test_a_checkpoint_resumes_to_the_same_volume(slice_scan):
    with open_scan(slice_scan) as scan:
        problem = Problem.of(scan.read(np.arange(scan.geometry.views)), scan.geometry, scan.volume)
    params, shared, first = parse_params("dtv", {"iterations": 6}), {"excess": np.ones(2)}, Remembering()
    whole = variation.solve(problem, params, shared, first).volume
    second = Remembering(first.offered[3])
    assert variation.solve(problem, params, shared, second).volume.equal(whole)
    assert (len(first.offered), len(second.offered)) == (6, 2)
