import math

import numpy as np
import pytest

from polytomo.geometry import Detector, Geometry, Grid
from polytomo.simulation.exact import WATER, Cylinder, Ellipsoid, ExactPhantom, asymmetric_phantom

SHAPES = [
    Ellipsoid((1, -2, 0.5), (3, 2, 4), [1], turn_deg=25, tilt_deg=40),
    Cylinder((1, -2, 0.5), (3, 2, 4), [1], turn_deg=-70, tilt_deg=15),
    Cylinder((0, 1, 2), (math.inf, 2, 3), [1], turn_deg=30),
]


@pytest.mark.parametrize("shape", SHAPES)
def test_chords_agree_with_marching_along_the_line(shape):
    start, along = np.random.default_rng(0).normal(size=(2, 40, 3)) * [[[2, 2, 2]], [[1, 1, 0.4]]]
    along[:5, 2] = 0
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    steps = np.arange(-30, 30, 0.004)
    marched = 0.004 * shape.contains(start + steps[:, None, None] * along).sum(axis=0)
    assert marched.max() > 3
    np.testing.assert_allclose(shape.chords(start, start + 7 * along), marched, atol=0.01)


def test_a_line_along_a_cylinder_has_its_length():
    start = np.array([[0.5, 0, -9], [2.5, 0, -9]])
    assert Cylinder((0, 0, 0), (3, 1, 1), [1]).chords(start, start * [1, 1, 0]) == pytest.approx([6, 0])


def test_tilt_leans_towards_x_and_turn_takes_x_to_y():
    needle = Ellipsoid((0, 0, 0), (9, 0.1, 0.1), [1], turn_deg=90, tilt_deg=45)
    assert needle.contains(np.array([[0, 3, 3], [0, -3, 3], [3, 0, 3]])).tolist() == [True, False, False]


@pytest.mark.parametrize(("shape", "volume"), [(SHAPES[0], 32 * math.pi), (SHAPES[1], 48 * math.pi)])
def test_voxels_and_projections_hold_the_volume_and_its_centre(shape, volume):
    grid = Grid((18, 28, 24), (0.7, 0.5, 0.6))
    voxels = ExactPhantom([shape]).voxelize(grid)[0]
    assert voxels.sum() * math.prod(grid.voxel_mm) == pytest.approx(volume, rel=0.003)
    centre = [np.average(grid.coordinates(a), weights=voxels.sum(tuple({0, 1, 2} - {a}))) for a in range(3)]
    assert centre == pytest.approx(shape.center_mm, abs=0.01)
    geometry = Geometry.orbit("parallel", Detector(70, 80, (0.2, 0.2)), [0, 50])
    assert ExactPhantom([shape]).project(geometry)[0].sum(axis=(1, 2)) * 0.04 == pytest.approx(volume, rel=0.005)


@pytest.mark.parametrize("radius", [0.3, 200])
def test_the_asymmetric_phantom_scales_and_runs_on(radius):
    phantom, grid = asymmetric_phantom(radius, bins=3), Grid((9, 48, 48), (radius / 8, radius / 24, radius / 24))
    voxels = phantom.voxelize(grid)
    assert voxels.min() > -1e-9
    np.testing.assert_allclose(voxels[0][phantom.region(grid)], WATER, rtol=1e-6)
    assert phantom.region(grid).any(axis=(1, 2)).all()
    assert voxels[0, [0, -1]].max(axis=(1, 2)) == pytest.approx(3 * WATER)
    assert all(np.abs(voxels - np.flip(voxels, axis)).max() > WATER for axis in (1, 2, 3))
    assert not voxels[:, :, np.hypot(*np.meshgrid(grid.coordinates(1), grid.coordinates(2))) > 1.03 * radius].any()
