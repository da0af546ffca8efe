"""What a task's process holds at its peak. `benchmarks/scale.py` compares this with what is measured."""

import math

from polytomo.geometry import Grid
from polytomo.methods.parameters import Needs
from polytomo.projection.footprint import WORKSPACE
from polytomo.runtime import MB

PROGRAM_MB = 520  # Python with torch and numba, while it compiles
_DATA_COPIES = 1.5  # the values, and a byte each for whether they are valid and usable
_TABLE_BYTES = 4 * 48  # a column's entry in the tables of a few projectors


def task_memory_mb(needs: Needs, bins: int, slab: Grid, rays: tuple[int, int, int], upright: bool) -> float:
    volume, sinogram = 4 * slab.size, 4 * math.prod(rays)
    # Bins that are small are worked on together, up to the workspace.
    together = max(1, min(bins, WORKSPACE // max(volume, sinogram)))
    volumes = bins * needs.volumes + together * needs.lone_volumes
    sinograms = bins * (_DATA_COPIES + needs.sinograms) + together * needs.lone_sinograms
    line = 4 * slab.shape[1] * slab.shape[2] * -(-slab.shape[0] // 16) * 16
    packed = max(line, min(WORKSPACE, bins * line)) if upright else min(8, 4 * bins) * volume
    workspace = packed + min(WORKSPACE // 2, 2 * bins * sinogram) + _TABLE_BYTES * rays[0] * rays[2]
    return PROGRAM_MB + needs.fixed_mb + (volumes * volume + sinograms * sinogram + workspace) / MB
