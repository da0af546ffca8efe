"""A volume's tasks: N segments and the N − 1 seams between them, each of which is solved without any other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from polytomo.geometry import Geometry, Grid
from polytomo.geometry.field_of_view import FieldOfView
from polytomo.pipeline.memory import MemoryModel, Peaks
from polytomo.projection.ray_coverage import RayCoverage, Span

# The share of the slices that a halo's rays run on through which its task solves too. The halo then loses only its
# steepest rays, and doubles as the margin that the kept slices' rays need. On a sparse helix of clinical cone angle, a
# smaller share leaves streaks at a cut: with a third, two tasks differ by 1.6 times as much in water.
HALO_RAY_SHARE = 1 / 2


@dataclass(frozen=True)
class Task:
    """One slab to solve. Its spans count the slices of the whole volume."""

    name: str
    keep: Span  # the slices that it gives to the result
    focus: Span  # those and the method's halo, which get the method's full treatment
    slab: Span  # those, all else that the kept slices' rays cross, and some of what the halo's rays cross
    memory_mb: int  # the peak of a process that computes on the CPU
    host_memory_mb: int  # the peak of one that computes on a GPU
    device_memory_mb: int  # and the peak on that GPU
    cost: float  # its work, in millions of voxels projected and back-projected

    @property
    def peaks(self) -> Peaks:
        return Peaks(self.memory_mb, self.host_memory_mb, self.device_memory_mb)


@dataclass(frozen=True)
class TaskBuilder:
    """Gives the tasks that solve `slices` of `volume`, with their margins, memory and cost, for any cuts."""

    geometry: Geometry
    volume: Grid
    slices: Span
    field: FieldOfView
    coverage: RayCoverage
    memory: MemoryModel

    @property
    def count(self) -> int:
        """The number of slices to solve."""
        return self.slices[1] - self.slices[0]

    @cached_property
    def slice_cost(self) -> float:
        """The cost of one slice, in the units of `Task.cost`."""
        passes = sum(needs.passes for needs in self.memory.needs)
        return passes * self.memory.bins * self.field.grid(self.volume, (0, 1)).size / 1e6

    def with_sizes(self, sizes: np.ndarray) -> tuple[Task, ...]:
        """Return tasks that keep about so many slices each. The sizes add up to `count`, and each is 1 or more."""
        cuts = self.slices[0] + np.cumsum(sizes)[:-1]
        step = self._alignment
        first = self._scanned[0]
        if sizes.min() >= step and sizes.max() >= 4 * step:  # then no halo has to grow to be aligned
            cuts = first + self._halo + np.floor((cuts - first - self._halo) / step + 0.5) * step
        return self.with_cuts([self.slices[0], *np.floor(cuts + 1e-9).astype(int).tolist(), self.slices[1]])

    def with_cuts(self, cuts: Sequence[int]) -> tuple[Task, ...]:
        """Return the tasks that keep the slices from each of `cuts` up to the next."""
        return tuple(self.task(_name(index), keep) for index, keep in enumerate(pairwise(cuts)))

    def task(self, name: str, keep: Span) -> Task:
        """Return the task that keeps these slices."""
        (first, last) = self._scanned
        halo = self._halo
        step = self._alignment
        focus = max(first, first + (keep[0] - halo - first) // step * step), min(last, keep[1] + halo)
        slab = self._slab(keep, focus)
        peaks = self.memory.peaks(self.field.grid(self.volume, slab), self.coverage.rays(slab))
        return Task(name, keep, focus, slab, *peaks, self.slice_cost * (focus[1] - focus[0] + slab[1] - slab[0]) / 2)

    def _slab(self, keep: Span, focus: Span) -> Span:
        """Return the slices to solve. The kept ones have all their rays, as has the one beyond each cut."""
        low, high = self.coverage.slab(focus)
        complete = self.coverage.slab((max(focus[0], keep[0] - 1), min(focus[1], keep[1] + 1)))
        if keep[0] > 0:
            low = min(complete[0], focus[0] - math.ceil(HALO_RAY_SHARE * (focus[0] - low)))
        if keep[1] < self.volume.shape[0]:
            high = max(complete[1], focus[1] + math.ceil(HALO_RAY_SHARE * (high - focus[1])))
        return low, high

    @property
    def _halo(self) -> int:
        return max(needs.halo for needs in self.memory.needs)

    @property
    def _alignment(self) -> int:
        return math.lcm(*(needs.alignment for needs in self.memory.needs))

    @cached_property
    def _scanned(self) -> Span:
        """The focus of a task that keeps all: the volume, and half a halo of what the scan saw beyond its ends."""
        low, high = (np.array(self.geometry.seen_heights()) - self.volume.origin_mm[0]) / self.volume.voxel_mm[0]
        extra = self._halo // 2
        slices = self.volume.shape[0]
        return int(np.clip(np.ceil(low + 0.49), -extra, 0)), int(np.clip(np.floor(high + 0.51), slices, slices + extra))


def _name(index: int) -> str:
    return f"seam-{index // 2}-{index // 2 + 1}" if index % 2 else f"segment-{index // 2}"
