"""What a task's process holds at its peak. `benchmarks/scale.py` compares this with what is measured."""

import math

from polytomo.geometry import Grid
from polytomo.methods.parameters import Needs
from polytomo.projection.footprint import WORKSPACE, bins_together
from polytomo.runtime import MB

PROGRAM_MB = 480  # Python with torch and numba, while it compiles
_DATA_COPIES = 1.5  # the values, and a byte each for whether they are valid and usable
_TABLE_BYTES = 4 * 48  # a column's entry in the tables of a few projectors


def task_memory_mb(
    needs: Needs, bins: int, slab: Grid, rays: tuple[int, int, int], upright: bool, windowed: bool, reading_mb: float
) -> float:
    """`windowed` says that the views have different rows, so that the open beam is as large as the values."""
    volume, sinogram = 4 * slab.size, 4 * math.prod(rays)
    together = min(bins, bins_together(max(volume, sinogram, 1)))
    held = bins * (needs.volumes * volume + (_DATA_COPIES + windowed + needs.sinograms) * sinogram)
    lone = together * (needs.lone_volumes * volume + needs.lone_sinograms * sinogram)
    between = bins * (needs.between[0] * volume + needs.between[1] * sinogram) + needs.between[2] * MB
    line = 4 * slab.shape[1] * slab.shape[2] * -(-slab.shape[0] // 16) * 16
    packed = max(line, min(WORKSPACE, bins * line)) if upright else min(8, 4 * bins) * volume
    workspace, tables = packed + min(WORKSPACE // 2, 2 * bins * sinogram), _TABLE_BYTES * rays[0] * rays[2]
    return PROGRAM_MB + needs.fixed_mb + (held + tables + max(lone + workspace, between, reading_mb * MB)) / MB
