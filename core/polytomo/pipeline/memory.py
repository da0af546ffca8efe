"""What a job's processes hold at their peaks. `benchmarks/scale.py` compares this with what is measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid
from polytomo.methods.parameters import Needs
from polytomo.projection.footprint import WORKSPACE, bins_together
from polytomo.projection.ray_coverage import Rays
from polytomo.runtime import MB

PROGRAM_MB = 480  # Python with torch and numba, while it compiles
_CUDA_HOST_MB = 1024  # an allowance for the CUDA libraries in the host's memory
_GPU_FILTER_MB = 256  # the blocks in which FBP filters on a GPU
_DATA_COPIES = 1.5  # the line integrals, and a byte each for whether they are valid and usable
_TABLE_BYTES = 4 * 53  # a column's entry in the tables of a few projectors
_POSE_BYTES = 1000  # a view's pose and ray coverage, with their copies


class TooLittleMemory(InputError):
    """A job does not fit the memory that it is allowed. `needed_mb` is about what would do."""

    def __init__(self, message: str, needed_mb: int = 0) -> None:
        super().__init__(message)
        self.needed_mb = needed_mb


class Peaks(NamedTuple):
    """A task's peak memory in MB: of a process that computes on the CPU, and of one that computes on a GPU."""

    memory_mb: int
    host_memory_mb: int
    device_memory_mb: int


@dataclass(frozen=True)
class Resources:
    """What a job may use. `memory_mb` bounds each process, and None is no bound.

    With `device_memory_mb` the tasks run on GPUs with that much memory. `bfloat16` says whether the networks compute in
    that type; None leaves it to the hardware that prepares the job.
    """

    memory_mb: int | None = None
    workers: int = 1
    device_memory_mb: int | None = None
    bfloat16: bool | None = None

    def shortage(self, peaks: Sequence[Peaks]) -> TooLittleMemory | None:
        """Return the error for tasks with these peaks if they do not fit, and None if they do."""
        on_cpu, beside_gpu, on_gpu = map(max, zip(*peaks, strict=True))
        host = beside_gpu if self.device_memory_mb else on_cpu
        if self.memory_mb and host > self.memory_mb:
            return TooLittleMemory(
                f"this job needs {host} MB of memory, more than the {self.memory_mb} MB allowed,", host
            )
        if self.device_memory_mb and on_gpu > self.device_memory_mb:
            message = f"this job needs {on_gpu} MB on the GPU, more than its {self.device_memory_mb} MB,"
            return TooLittleMemory(message, host)
        return None

    def require(self, needed_mb: int, stage: str) -> int:
        """Return `needed_mb`, or raise if a stage that cannot be cut needs more than is allowed."""
        if self.memory_mb and needed_mb > self.memory_mb:
            message = f"{stage} needs {needed_mb} MB of memory, and {self.memory_mb} MB are allowed"
            raise TooLittleMemory(message, needed_mb)
        return needed_mb


@dataclass(frozen=True)
class MemoryModel:
    """The memory of a job's tasks. A task runs each method of `needs` in turn."""

    needs: tuple[Needs, ...]
    geometry: Geometry
    bins: int
    reading_mb: float  # what the reader holds beside the rays that it returns
    flat_per_view: bool  # whether the open beam differs from view to view
    strips: bool  # whether the CPU projects with its strip kernels, or traces each ray
    corrections_mb: float  # the fitted corrections and the calibration

    def peaks(self, slab: Grid, rays: Rays) -> Peaks:
        """Estimate the peaks of a task that solves `slab` from `rays`."""
        each = [self._peaks(needs, slab, rays) for needs in self.needs]
        return Peaks(*(math.ceil(max(sizes) / MB) for sizes in zip(*each, strict=True)))

    def _peaks(self, needs: Needs, slab: Grid, rays: Rays) -> tuple[float, float, float]:
        bins = self.bins
        columns = self.geometry.detector.columns
        volume = 4 * slab.size
        sinogram = 4 * len(rays.views) * rays.rows * columns
        together = min(bins, bins_together(max(volume, sinogram, 1)))
        full_open_beam = self.flat_per_view or bool((rays.first_row != rays.first_row[:1]).any())
        data = bins * (_DATA_COPIES + full_open_beam) * sinogram
        state = bins * (needs.volumes * volume + needs.sinograms * sinogram)
        held = data + state + _TABLE_BYTES * len(rays.views) * columns + needs.fixed_mb * MB
        projecting = together * (needs.lone_volumes * volume + needs.lone_sinograms * sinogram)
        between = bins * (needs.between[0] * volume + needs.between[1] * sinogram) + needs.between[2] * MB
        program = (PROGRAM_MB + self.corrections_mb) * MB + _POSE_BYTES * self.geometry.views
        reading = self.reading_mb * MB
        loading = data + bins * sinogram + reading  # with the counts, where there are few
        on_cpu = program + max(loading, held + max(projecting + self._cpu_workspace(slab, sinogram), between))
        # The host holds this task's data and the next one's, and the solver's state while a checkpoint passes through.
        beside_gpu = program + _CUDA_HOST_MB * MB + 2 * loading + state
        on_gpu = held + max(projecting + together * (volume + sinogram) + _GPU_FILTER_MB * MB, between)
        return on_cpu, beside_gpu, on_gpu

    def _cpu_workspace(self, slab: Grid, sinogram: int) -> float:
        """Return the bytes of the copies that the CPU's kernels lay out: whole SIMD lines along z, or of bins."""
        line = 4 * slab.shape[1] * slab.shape[2] * -(-slab.shape[0] // 16) * 16
        packed = max(line, min(WORKSPACE, self.bins * line)) if self.strips else min(8, 4 * self.bins) * 4 * slab.size
        return packed + min(WORKSPACE // 2, 2 * self.bins * sinogram)
