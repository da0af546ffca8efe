"""Seeded odd scenes, run with NaN on both sides of every array that a kernel is given.

As a program it saves `samples`, for another processor to compare with.
"""

import math
import sys
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np
import torch

from polytomo import Projector
from polytomo.geometry import Detector, Geometry, Grid, Orbit
from polytomo.projection.cpu import general, lanes, pair, strip_pair, strips
from polytomo.projection.cpu.layout import LEAD, SLACK
from polytomo.solvers.fbp import fbp
from tests.support.scanners import SCANNERS, chips
from tests.unit.projection.oracles import mismatch, noise

FENCE = 4096
COUNTS = [1, 1, 2, 3, 7, 15, 16, 17, 33]


@contextmanager
def fenced():
    """A read of a fence spoils the result, even under a weight of zero. A write changes the fence's bits."""
    made = []

    def lines(*shape):
        size = math.prod(shape)
        memory = np.full(
            LEAD + size + SLACK + 2 * FENCE, 0x7F800001, np.uint32
        )  # arithmetic would make this NaN a quiet one
        memory[FENCE:-FENCE] = 0
        made.append(memory)
        return memory[FENCE + LEAD :][:size].view(np.float32).reshape(shape)

    with ExitStack() as stack:
        for module in (pair, strip_pair, strips, general):
            stack.enter_context(patch.object(module, "lines", lines))
        yield
    for memory in made:
        assert (memory[np.r_[:FENCE, -FENCE:0]] == 0x7F800001).all(), "a fence was written to"


def odd_scene(seed):
    rng = np.random.default_rng(seed)

    def sizes(count):
        return tuple(np.exp(rng.choice([0, 0.5, 2]) * rng.normal(size=count)).clip(0.02, 50).tolist())

    rows, columns, *shape = rng.choice(COUNTS, 5).tolist()
    beam, views = rng.choice(["cone", "cone", "fan", "parallel"]), int(rng.choice([1, 2, 9, 24]))
    detector = Detector(rows, columns, sizes(2), offset_mm=tuple(rng.choice([0, 0, 3]) * rng.normal(size=2)))
    detector = chips(3, rows, roll_deg=rng.choice([0, 5])) if rng.random() < 0.1 else detector
    angles = np.arange(views) * 45.0 if rng.random() < 0.5 else rng.uniform(0, 360, views)
    distance = rng.choice([3.0, 30, 1000])  # the nearest puts the source inside the grid
    geometry = Geometry.orbit(
        beam, detector, angles, np.arange(views) * rng.choice([0, 0, 1, -9]), distance, 1.6 * distance
    )
    turn = rng.choice([0, 0, 0, np.pi, np.pi / 2, 0.3]) if beam == "cone" else 0  # upside down, on its side, leaning
    cos, sin = np.cos(turn), np.sin(turn)
    geometry = geometry.moved([0, 0, 0], [[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    if rows > 2 and rng.random() < 0.3:
        geometry = geometry.window(rng.integers(0, 3, views), rows - 2)
    return (
        geometry,
        Grid(shape, sizes(3), rng.choice([0, 0, 3, 300]) * rng.normal(size=3)),
        int(rng.choice([1, 2, 5, 9])),
    )


def check(seed):
    geometry, grid, bins = odd_scene(seed)
    with fenced():
        projector = Projector(geometry, grid)
        assert mismatch(projector, bins) < 2e-3, seed
        assert projector.forward(torch.ones(bins, *grid.shape)).min() >= 0, seed
        if geometry.upright and geometry.views > 2 and geometry.detector.columns > 1 and Orbit.of(geometry).regular:
            assert fbp(noise(bins, *geometry.shape), geometry, grid, hold=True).isfinite().all(), seed


def samples():
    found = {}
    for name in ("cone", "helix", "one slice", "fine voxels", "thick slices", "wide cone", "free poses"):
        geometry, grid = SCANNERS[name].geometry[::2], SCANNERS[name].grid
        projector, rays = Projector(geometry, grid), noise(1, *geometry.shape)
        found[f"{name}, forward"] = projector.forward(noise(1, *grid.shape)).numpy()
        found[f"{name}, back"], found[f"{name}, fbp"] = (
            projector.adjoint(rays).numpy(),
            fbp(rays, geometry, grid).numpy(),
        )
    return found


if __name__ == "__main__":
    for each in range(60):
        check(each)
    np.savez(sys.argv[1], width=lanes.WIDTH, **samples())
