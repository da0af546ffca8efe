"""In a narrow cone, the CPU's FBP lets blocks of z-lines share their rows and weights. That must cost no accuracy."""

import numpy as np
import pytest

from polytomo.geometry import Detector, Geometry, Grid
from polytomo.projection.cpu import pair
from polytomo.simulation.exact import WATER, asymmetric_phantom
from polytomo.solvers.fbp import fbp
from tests.unit.projection import fences
from tests.unit.projection.oracles import difference

PHANTOM, GRID = asymmetric_phantom(17.0, height_mm=14), Grid((13, 41, 43), (1, 1, 1), (0.3, 0.5, -1))


@pytest.mark.parametrize(
    ("beam", "source_mm", "pitch", "side"),
    [
        ("cone", 900, 0, 16),
        ("cone", 250, 0, 4),
        ("cone", 6000, 1.2, 16),
        ("cone", 1200, 0.8, 4),
        ("parallel", 1, 1, 16),
    ],
)
def test_blocks_give_the_picture_of_single_lines(beam, source_mm, pitch, side, monkeypatch):
    steps = np.arange(-90, 90) if pitch else np.arange(60)
    detector = Detector(14, 44, (1, 1))
    geometry = Geometry.orbit(beam, detector, 6.0 * steps, steps * pitch * 14 / 60, source_mm, source_mm)
    rays, truth, sides, choose = PHANTOM.project(geometry), PHANTOM.voxelize(GRID, 2), [], pair._block
    monkeypatch.setattr(pair, "_block", lambda given: sides.append(choose(given)) or sides[-1])
    with fences.fenced():
        in_blocks = fbp(rays, geometry, GRID, hold=True).numpy()
    monkeypatch.setattr(pair, "_block", lambda given: (1, 0))
    in_lines = fbp(rays, geometry, GRID, hold=True).numpy()
    assert sides[0][0] == side
    assert difference(in_blocks, truth) < 1.002 * difference(in_lines, truth)
    assert np.sqrt(np.mean((in_blocks - in_lines) ** 2)) < 0.002 * WATER
