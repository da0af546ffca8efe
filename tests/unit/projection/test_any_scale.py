"""Projection and FBP against exact line integrals, at any magnification, fan angle and voxel size.

Linear interpolation alone blurs these narrow blobs by 1 to 2%, but it keeps their sum.
"""

import pytest
import torch

from polytomo import Projector
from polytomo.geometry import Detector, Geometry, Grid
from polytomo.solvers.fbp import fbp
from tests.unit.projection import scales

SEEDS = range(6)


@pytest.mark.parametrize("kind", scales.KINDS)
@pytest.mark.parametrize("seed", SEEDS)
def test_projections_are_right(kind, seed):
    scene = scales.scene(kind, seed, views=7)
    scales.assert_close(Projector(scene.geometry, scene.grid).forward(scene.volume()), scene.line_integrals())


@pytest.mark.parametrize("kind", scales.ORBITS)
@pytest.mark.parametrize("seed", SEEDS)
def test_fbp_is_right(kind, seed):
    scene = scales.scene(kind, seed, views=60, endless=True)
    scales.assert_close(fbp(scene.line_integrals(), scene.geometry, scene.grid), scene.volume())


@pytest.mark.parametrize("beam", ["cone", "fan"])
@pytest.mark.parametrize("source_mm", [3.2, 7.5, 10.0])
def test_a_ray_starts_at_a_source_that_lies_within_the_grid(beam, source_mm):
    geometry = Geometry.orbit(beam, Detector(3, 1, (1, 1)), [0, 90, 180, 270], None, source_mm, 500 * source_mm)
    rays = Projector(geometry, Grid((5, 80, 80), (1, 0.25, 0.25))).forward(torch.ones(1, 5, 80, 80))
    assert rays.flatten().tolist() == pytest.approx([source_mm + 10] * 12, abs=0.125)
