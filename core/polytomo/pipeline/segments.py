"""Cutting a volume into N segments and the N − 1 seams between them, each a task that needs no other."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from polytomo.geometry import Geometry, Grid
from polytomo.methods.parameters import Needs
from polytomo.pipeline.field_of_view import Domain
from polytomo.pipeline.memory import task_memory_mb
from polytomo.pipeline.ray_coverage import Reach, Span

THIN_SEAM = 8  # slices


@dataclass(frozen=True)
class Task:
    name: str
    keep: Span  # the slices that it gives to the result
    focus: Span  # those and the method's halo: all are seen by every ray that the scan has for them
    slab: Span  # those and all else that their rays cross
    memory_mb: int
    cost: float  # its work, to compare with other tasks'


@dataclass(frozen=True)
class Cutter:
    geometry: Geometry
    grid: Grid
    domain: Domain
    reach: Reach
    needs: Needs
    bins: int
    reading_mb: float

    @property
    def most_segments(self) -> int:
        return (self.grid.shape[0] + 1) // 2

    def tasks(self, segments: int, thin_seams: bool, lead: float = 0) -> tuple[Task, ...]:
        """Thin seams share work evenly among few workers; seams as thick as segments need the least memory.

        The first segment is `lead` slices longer than the others.
        """
        slices, count = self.grid.shape[0], 2 * segments - 1
        seam = min(THIN_SEAM, slices // count) if thin_seams else slices / count
        sizes = np.resize([(slices - lead - (segments - 1) * seam) / segments, seam], count)
        sizes[0] += lead
        cuts, step, first = np.cumsum(sizes)[:-1], self.needs.alignment, self.whole[0]
        if sizes.min() >= step and sizes.max() >= 4 * step:  # then no halo has to grow to be aligned
            cuts = first + np.floor((cuts - first) / step + 0.5) * step
        edges = [0, *np.floor(cuts + 1e-9).astype(int).tolist(), slices]
        return tuple(self.task(_name(index), keep) for index, keep in enumerate(pairwise(edges)))

    def for_two_workers(self) -> tuple[Task, ...]:
        """One takes the first segment. The other takes the seam and then the second, which is shorter by that work."""
        first, seam, _ = self.tasks(2, thin_seams=True)
        slices = first.keep[1]
        depth = (first.focus[1] - first.focus[0] + first.slab[1] - first.slab[0]) / 2
        return self.tasks(2, thin_seams=True, lead=min(slices, depth * seam.cost / first.cost))

    def task(self, name: str, keep: Span) -> Task:
        (first, last), halo, step = self.whole, self.needs.halo, self.needs.alignment
        focus = max(first, first + (keep[0] - halo - first) // step * step), min(last, keep[1] + halo)
        slab = self.reach.slab(focus)
        grid, rays = self.domain.grid(self.grid, slab), self.reach.rays(slab)
        shape = len(rays.views), rays.rows, self.geometry.detector.columns
        windowed = len(np.unique(rays.first_row)) > 1
        memory = task_memory_mb(self.needs, self.bins, grid, shape, self.geometry.upright, windowed, self.reading_mb)
        work = self.needs.passes * self.bins * grid.shape[1] * grid.shape[2] * (focus[1] - focus[0] + grid.shape[0]) / 2
        return Task(name, keep, focus, slab, int(np.ceil(memory)), work / 1e6)

    @cached_property
    def whole(self) -> Span:
        """The focus of a single task: the volume, and half a halo of what the scan saw beyond its ends."""
        low, high = (np.array(self.geometry.seen_heights()) - self.grid.origin_mm[0]) / self.grid.voxel_mm[0]
        extra, slices = self.needs.halo // 2, self.grid.shape[0]
        return int(np.clip(np.ceil(low + 0.49), -extra, 0)), int(np.clip(np.floor(high + 0.51), slices, slices + extra))


def _name(index: int) -> str:
    return f"seam-{index // 2}-{index // 2 + 1}" if index % 2 else f"segment-{index // 2}"
