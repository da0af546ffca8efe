"""Seeded scanners of every scale, against exact line integrals."""

from dataclasses import replace

import numpy as np
import pytest

import polytomo
from polytomo.geometry import Detector, Geometry, Orbit
from polytomo.geometry.completeness import Completeness
from polytomo.simulation.exact import asymmetric_phantom
from tests.support import scans
from tests.support.scanners import CIRCLE, FLAT, SCANNERS, Scanner, helix

COLUMNS, ROWS, VIEWS = 44, 8, 48
WRAPPINGS = [lambda a: a, lambda a: a % 360, lambda a: (a + 180) % 360 - 180, lambda a: a - 7200]
JOB_SEEDS = [seed if seed in (3, 5, 7) else pytest.param(seed, marks=pytest.mark.slow) for seed in range(24)]


def drawn(seed):
    """Returns a scanner and a phantom that fills its field. The first seeds take the ends of each range."""
    rng = np.random.default_rng(seed)
    ends = [(seed >> bit) & 1 for bit in range(3)] if seed < 8 else rng.random(3)
    magnification, fan, voxel = 500 ** ends[0], np.radians(2 + 58 * ends[1]), 5e-5 * 1e6 ** ends[2]
    shape, turning, rising = rng.choice(["flat", "arc"]), rng.choice([-1, 1]), rng.choice([-1, 0, 1])
    to_axis = COLUMNS * voxel / (fan if shape == "arc" else 2 * np.tan(fan / 2))
    steps = np.arange(VIEWS * (3 if rising else 1))
    angles = WRAPPINGS[rng.integers(4)](rng.choice([0, rng.uniform(-720, 720)]) + turning * steps * 360 / VIEWS)
    z = rising * (steps - steps.mean()) * 0.8 * ROWS * voxel / VIEWS
    detector = Detector(ROWS, COLUMNS, (voxel * magnification,) * 2, str(shape))
    scanner = Scanner("cone", detector, angles, z, (to_axis, to_axis * magnification))
    phantom = asymmetric_phantom(0.85 * scanner.geometry.field_radius_mm)
    return replace(scanner, grid=scanner.geometry.default_grid()), phantom


@pytest.mark.parametrize("seed", range(24))
def test_the_projector_gives_the_exact_line_integrals(seed):
    scanner, phantom = drawn(seed)
    geometry, (slices, side, _) = scanner.geometry[::7], scanner.grid.shape
    grid = replace(scanner.grid, shape=(slices + 20, side, side))
    found, exact = (
        polytomo.Projector(geometry, grid).forward(phantom.voxelize(grid, 2)).numpy(),
        phantom.project(geometry),
    )
    assert np.linalg.norm(found - exact) < 0.04 * np.linalg.norm(exact)
    assert found.sum() == pytest.approx(exact.sum(), rel=0.005)


@pytest.mark.parametrize("seed", JOB_SEEDS)
def test_a_job_on_the_default_grid_has_the_phantoms_values(tmp_path, seed):
    scanner, phantom = drawn(seed)
    scan = scans.write(tmp_path / "scan", scanner, shapes=phantom, volume=None, reference=None)
    result = polytomo.reconstruct(scan, "fbp" if seed % 4 else "sirt")
    inner = slice(2, -2)
    truth, body = phantom.voxelize(scanner.grid, 2)[0, inner], phantom.region(scanner.grid)[inner]
    assert result.grid.shape == scanner.grid.shape
    assert result.volume[0, inner][body].mean() == pytest.approx(truth[body].mean(), rel=0.02)
    assert np.linalg.norm(result.volume[0, inner] - truth) < 0.2 * np.linalg.norm(truth)


@pytest.mark.parametrize("per_turn", [7.3, 20, 24, 24.4, 90, 360])
@pytest.mark.parametrize("turning", [-1, 1])
@pytest.mark.parametrize("rising", [-1, 1])
def test_the_default_grid_holds_the_whole_helix_however_its_angles_are_written(per_turn, turning, rising):
    """With 10 mm of rows and of feed, the axis is seen for half a turn over the source's own travel, and a bit more."""
    steps = np.arange(round(4 * per_turn))
    z, detector = rising * steps * 10 / per_turn, replace(FLAT, rows=10)
    for first in (0, 17, 180, 359.9):
        angles = first + turning * steps * 360 / per_turn
        seen = [Geometry.orbit("cone", detector, wrap(angles), z, 200, 300).seen_heights() for wrap in WRAPPINGS]
        np.testing.assert_allclose(seen, [seen[0]] * 4, atol=1e-9)
        assert z.min() - 2 < seen[0][0] <= z.min() and z.max() <= seen[0][1] < z.max() + 2


def test_the_default_grid_is_centred_on_the_axis_of_free_poses():
    grid = SCANNERS["shifted poses"].geometry.default_grid()
    assert grid.center_mm == pytest.approx((0, -3, 4), abs=1e-6)
    assert grid.shape[1] == Scanner(detector=replace(FLAT, columns=84)).geometry.default_grid().shape[1]


def tilted(degrees):
    """Returns a laminography scanner, whose beam meets the plane of rotation at an angle."""
    angle, tilt = np.radians(CIRCLE), np.radians(degrees)
    u, w = np.c_[np.cos(angle), np.sin(angle), 0 * angle], np.c_[np.sin(angle), -np.cos(angle), 0 * angle]
    beam, up = np.cos(tilt) * w + [0, 0, np.sin(tilt)], [0, 0, np.cos(tilt)] - np.sin(tilt) * w
    return Scanner(vectors=np.c_[200 * beam, -100 * beam, 1.5 * u, 1.5 * up])


@pytest.mark.parametrize(
    ("scanner", "height", "share"),
    [
        (SCANNERS["cone"], 0, 0),
        (Scanner(angles=CIRCLE[::9]), 0, 0),
        (SCANNERS["shuffled helix"], 3, 0),
        (Scanner("parallel", angles=np.arange(4) * 45.0 + 100), 0, 0),
        (Scanner("parallel", angles=np.arange(30) * 4.0 + 130), 0, 60 / 180),
        (Scanner(angles=np.r_[CIRCLE[:36], CIRCLE[45:81]]), 0, 36 / 180),
        (Scanner(detector=replace(FLAT, rows=200)), 200 * np.tan(np.radians(20)), 1 - np.cos(np.radians(20))),
        (helix(2.5), 0, 36 / 180),
        (tilted(45), 0, 1 - np.cos(np.radians(45))),
        (SCANNERS["cone"], 11, 1),
    ],
)
def test_the_share_of_missing_directions_is_that_of_the_missing_wedge_or_cone(scanner, height, share):
    """A helix's rows cut its arc to whole views, which is worth up to 4° of 180°."""
    geometry = scanner.geometry
    found = Completeness(geometry, Orbit.of(geometry)).missing_share(np.array([0.0, 0.0, height]))
    assert found == pytest.approx(share, abs=0.025 if scanner.z is not None and share else 0.004)
