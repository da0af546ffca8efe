"""`uconnect`, `soul`, `low2high` and `s2s` as whole jobs, on exact line integrals with Poisson noise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from zarr.storage import MemoryStore

import polytomo
from polytomo.errors import InputError
from polytomo.geometry import Detector, Grid
from polytomo.monitor import Monitor
from polytomo.options import JobOptions
from polytomo.pipeline.piece import VOLUME, Piece
from polytomo.pipeline.plan import Resources
from polytomo.pipeline.prepare import prepare
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.solve import solve
from polytomo.simulation.exact import WATER, Cylinder, ExactPhantom, asymmetric_phantom
from tests.support import scans
from tests.support.scanners import SCANNERS, Scanner, helix, posed

pytestmark = pytest.mark.slow
METHODS = ["uconnect", "soul", "low2high", "s2s"]
SLICE = SCANNERS["one slice"]
SMALL = Scanner("fan", Detector(1, 36, (2, 3)), np.arange(45) * 8.0, grid=Grid((1, 32, 32), (2, 2, 2)))
HELIX = helix(detector=Detector(5, 36, (3, 3)), grid=Grid((16, 30, 31), (2, 2, 2)), length=50)
HELIX = replace(HELIX, angles=HELIX.angles[::2], z=HELIX.z[::2])


def run(scan, method, params=None, steps=30, **options):
    """The methods that learn from the scan do so briefly."""
    brief = {"steps": steps} if method in ("low2high", "s2s") else {}
    return polytomo.reconstruct(scan, method, params=brief | (params or {}), **options)


def error(volume, truth):
    return np.sqrt(np.mean((volume - truth) ** 2)) / WATER


def assert_means_are_right(volume, phantom, grid, indices, within):
    truth = phantom.voxelize(grid, 2)
    for index in indices:
        region = phantom.region(grid, index, margin=1)
        np.testing.assert_allclose(volume[:, region].mean(axis=1), truth[:, region].mean(axis=1), rtol=within)


@pytest.fixture(scope="module")
def scan_of(tmp_path_factory):
    scanners = SCANNERS | {"small": SMALL, "small helix": HELIX}

    @cache
    def scan(name, bins=3, photons=20_000):
        return scans.write(tmp_path_factory.mktemp("scan") / "scan.zarr", scanners[name], bins, photons)

    return scan


@pytest.mark.parametrize(("method", "params"), [*((m, {}) for m in METHODS), ("uconnect", {"form": "denoise"})])
def test_a_noisy_slice_is_quieter_and_keeps_its_values(method, params, scan_of):
    scan, phantom = scan_of("one slice", 5, 10_000), scans.phantom(5)
    volume, truth = run(scan, method, params, steps=150).volume, phantom.voxelize(SLICE.grid)
    assert error(volume, truth) < 0.5 * error(polytomo.reconstruct(scan, "fbp").volume, truth)
    assert_means_are_right(volume, phantom, SLICE.grid, [0], 0.02)
    assert_means_are_right(volume, phantom, SLICE.grid, [1], 0.05)


@pytest.mark.parametrize("method", METHODS)
def test_a_vial_that_one_bin_alone_shows_keeps_its_contrast(method, tmp_path):
    water = WATER * np.array([1, 0.9, 0.8, 0.75, 0.7, 0.7])
    vial = Cylinder((0, 6, -9), (np.inf, 6, 6), [0, 0, 0, 0.5 * WATER, 0, 0])
    phantom = ExactPhantom([Cylinder((0, 0, 0), (np.inf, 25, 25), water), vial])
    scan = scans.write(tmp_path / "scan.zarr", SLICE, photons=120_000, shapes=phantom)
    assert_means_are_right(run(scan, method).volume, phantom, SLICE.grid, [0, 1], 0.04)


@pytest.mark.parametrize("method", METHODS)
def test_segments_of_a_helix_show_no_seam(method, scan_of):
    one, two = (run(scan_of("small helix", 2), method, segments=count).volume for count in (1, 2))
    assert_means_are_right(one, scans.phantom(2), HELIX.grid, [0], 0.02)
    assert scans.worst_slice((two - one)[0], scans.phantom().region(HELIX.grid, margin=0)) < 0.01


@pytest.mark.parametrize("name", ["gap on the axis", "free poses", "short scan", "displaced detector", "small volume"])
@pytest.mark.parametrize("method", METHODS)
def test_values_are_right_in_awkward_scanners_without_noise(method, name, scan_of):
    grid = SCANNERS[name].grid
    grid = grid.slab(grid.shape[0] // 2, grid.shape[0] // 2 + 1)
    volume = run(scan_of(name, 1, None), method, steps=10, volume=grid.to_json()).volume
    assert scans.worst_slice(volume[0] - WATER, scans.phantom().region(grid)) < 0.1
    assert_means_are_right(volume, scans.phantom(), grid, [0], 0.02)
    if name != "small volume":  # Bone's edges are blurred by a network that has learned for only ten steps.
        assert_means_are_right(volume, scans.phantom(), grid, [1], 0.06 if method in ("low2high", "s2s") else 0.03)


@pytest.mark.parametrize("method", METHODS)
def test_the_most_bins(method, scan_of):
    scan, phantom = scan_of("small", 128, 100_000), scans.phantom(128)
    volume, truth = run(scan, method).volume, phantom.voxelize(SMALL.grid)
    assert error(volume, truth) < error(polytomo.reconstruct(scan, "fbp").volume, truth)
    region = phantom.region(SMALL.grid, margin=1)
    assert np.abs(volume[:, region].mean(axis=1) / truth[:, region].mean(axis=1) - 1).mean() < 0.025


@pytest.mark.parametrize("method", METHODS)
def test_a_scanner_a_hundred_times_smaller_gives_the_same_picture(method, scan_of, tmp_path):
    grid = Grid(SMALL.grid.shape, (0.02,) * 3)
    tiny = replace(SMALL, detector=Detector(1, 36, (0.02, 0.03)), distances=(2, 3), grid=grid)
    dense = ExactPhantom([replace(shape, values=100 * shape.values) for shape in asymmetric_phantom(0.26, 3).shapes])
    scan = scans.write(tmp_path / "scan.zarr", tiny, photons=20_000, shapes=dense)
    assert error(run(scan, method).volume / 100, run(scan_of("small"), method).volume) < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_more_strength_gives_a_smoother_picture(method, scan_of):
    weak, strong = (run(scan_of("small", 3, 3000), method, {"strength": s}, steps=60).volume for s in (0.3, 3))
    assert np.abs(np.diff(strong)).mean() < 0.9 * np.abs(np.diff(weak)).mean()


@pytest.mark.parametrize("method", METHODS)
def test_a_scan_of_nothing_gives_nothing(method, tmp_path):
    nothing = ExactPhantom([Cylinder((0, 0, 0), (np.inf, 9, 9), [0, 0])])
    scan = scans.write(tmp_path / "scan.zarr", SMALL, shapes=nothing)
    assert np.abs(run(scan, method, steps=3).volume).max() < 1e-4 * WATER


class Listening(Monitor):
    def __init__(self, kept=None):
        self.kept, self.offered, self.fractions = kept, [], []

    def progress(self, fraction, stage):
        self.fractions.append(fraction)

    def save(self, state):
        self.offered.append({name: array.copy() for name, array in state().items()})

    def load(self):
        return self.kept


@pytest.mark.parametrize("method", ["uconnect", "soul", "s2s"])
def test_all_iterations_run_and_a_checkpoint_resumes_to_the_same_volume(method, scan_of):
    options = JobOptions.parse(
        {"method": method, "params": {"iterations": 3} | ({"steps": 3} if method == "s2s" else {})}
    )
    with polytomo.open_scan(scan_of("small")) as scan:
        prepared = Prepared.from_bytes(prepare(scan, options, Resources()).to_bytes())
        solve(scan, prepared, 0, whole := MemoryStore(), first := Listening())
        solve(scan, prepared, 0, resumed := MemoryStore(), second := Listening(first.offered[1]))
    np.testing.assert_array_equal(*(next(iter(Piece(store).blocks(VOLUME))) for store in (whole, resumed)))
    assert (len(first.offered), len(second.offered)) == (4, 2)  # one per iteration, and the pipeline's after the method
    assert np.diff(first.fractions).min() > -1e-9


@pytest.mark.parametrize("method", ["low2high", "s2s"])
def test_learning_follows_from_the_seed_and_leaves_the_callers_alone(method, scan_of):
    before = torch.get_rng_state()
    first, again, other = (run(scan_of("small"), method, {"seed": seed}, steps=5).volume for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize(("method", "params"), [("low2high", {}), ("uconnect", {"form": "denoise"})])
def test_what_rests_on_fbp_refuses_poses_that_are_no_orbit(method, params, tmp_path):
    scanner = posed(replace(SMALL, beam="cone", detector=Detector(4, 36, (3, 3))))
    vectors = scanner.vectors.reshape(-1, 4, 3)[..., [0, 2, 1]].reshape(-1, 12)  # a turn about y
    scan = scans.write(tmp_path / "scan.zarr", replace(scanner, vectors=vectors))
    with pytest.raises(InputError, match="go round a line along z"):
        run(scan, method, params)
