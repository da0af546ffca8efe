"""Checking a job and cutting it into tasks. It reads no projections and loads no torch, so submission can run it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from polytomo.corrections import Choice, Corrections
from polytomo.errors import InputError
from polytomo.geometry import Geometry, Grid, Orbit
from polytomo.geometry.field_of_view import FieldOfView, ObjectSupport
from polytomo.materials import decompose_memory_mb
from polytomo.methods.registry import parse_params
from polytomo.options import JobOptions
from polytomo.pipeline.material_fit import fits_counts, material_basis, with_material_fit
from polytomo.pipeline.memory import PROGRAM_MB, MemoryModel, Resources, TooLittleMemory
from polytomo.pipeline.scheduling import choose_tasks, makespan
from polytomo.pipeline.segments import Task, TaskBuilder
from polytomo.pipeline.views import check_views_and_bins, published_bins, selected_views, used_views
from polytomo.projection.ray_coverage import RayCoverage, Span
from polytomo.projection.ray_table import uses_strips
from polytomo.result.rois import check_rois
from polytomo.result.writer import writer_memory_mb
from polytomo.runtime import MB
from polytomo.scan import Scan
from polytomo.statistics.survey import Layout

if TYPE_CHECKING:
    from polytomo.calibration import Calibration

__all__ = ["Plan", "Resources", "TooLittleMemory", "makespan", "plan"]

BASELINES = ("fbp", "tv")  # the methods that a result is compared with on held-out views
_STREAMING_MB = 100  # the blocks that pass through `prepare` and `stitch`, with the statistics that they feed
_GRID_TOLERANCE = 1  # voxels by which a corrected field of view may differ from the scan's, and keep its grid


@dataclass(frozen=True)
class Plan:
    """A job's grids, its tasks, and the memory of the two stages that are not cut."""

    volume: Grid  # the whole volume, on which all spans of slices count
    field: FieldOfView
    tasks: tuple[Task, ...]
    prepare_memory_mb: int
    stitch_memory_mb: int

    @property
    def slices(self) -> Span:
        """The slices of `volume` that are published."""
        return self.tasks[0].keep[0], self.tasks[-1].keep[1]

    @property
    def grid(self) -> Grid:
        """The result's grid."""
        return self.volume if self.slices == (0, self.volume.shape[0]) else self.volume.slab(*self.slices)

    @property
    def cuts(self) -> list[int]:
        """The first slice that each task keeps, and the one after the last."""
        return [*(task.keep[0] for task in self.tasks), self.slices[1]]

    @property
    def segments(self) -> int:
        return (len(self.tasks) + 1) // 2

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Plan":
        def tupled(values: Mapping[str, Any]) -> dict[str, Any]:
            return {key: tuple(value) if isinstance(value, list) else value for key, value in values.items()}

        volume = Grid.from_json(fields["volume"])
        field = FieldOfView(**tupled(fields["field"]))
        tasks = tuple(Task(**tupled(task)) for task in fields["tasks"])
        return cls(volume, field, tasks, fields["prepare_memory_mb"], fields["stitch_memory_mb"])


def plan(
    scan: Scan,
    options: JobOptions,
    resources: Resources,
    corrections: Corrections | None = None,
    support: ObjectSupport | None = None,
    calibration: "Calibration | None" = None,
) -> Plan:
    """Check a job and cut it into tasks, or raise `InputError`.

    Once it has read the data, `prepare` plans again with the fitted `corrections` and the object's `support`.
    """
    if scan.is_slab_scan:
        raise InputError("this is a slab scan, which has no angles to reconstruct from: give it to polytomo calibrate")
    if calibration is not None:
        calibration.check(scan)
    params = parse_params(options.method, options.params)
    known = corrections or Corrections()
    volume = job_volume(scan, options, None if corrections is None else corrections.geometry(scan))
    _check_options(scan, options, volume, calibration)
    geometry = known.geometry(scan)[known.views(used_views(scan, options))]
    orbit = Orbit.of(geometry)
    slices = options.slices or (0, volume.shape[0])
    params.weights()
    params.check(scan.bins, orbit, volume)
    field = FieldOfView.of(geometry, orbit, volume, support)
    coverage = RayCoverage(geometry, orbit, volume, field.radius_mm)
    _check_seen(volume, slices, orbit, field, coverage)
    memory = memory_model(scan, options, geometry, volume, corrections)
    builder = TaskBuilder(geometry, volume, slices, field, coverage, memory)
    tasks = choose_tasks(builder, resources, options.segments, options.earlier.cuts if options.earlier else ())
    examining = surveyed_rays(scan, options, volume, field, tasks).memory_mb()
    preparing = math.ceil(
        PROGRAM_MB + scan.read_memory_mb + _per_pixel_mb(scan, options) + max(_STREAMING_MB, examining)
    )
    preparing = resources.require(preparing, "preparing this scan") if corrections is None else preparing
    stitching = resources.require(_stitch_memory_mb(scan, options, volume.slab(*slices)), "writing this volume")
    return Plan(volume, field, tasks, preparing, stitching)


def job_volume(scan: Scan, options: JobOptions, corrected: Geometry | None = None) -> Grid:
    """Return the job's whole volume. Where none is given, its width follows the `corrected` geometry's field."""
    if options.volume:
        return options.volume.grid
    if scan.attributes.volume or corrected is None:
        return scan.volume
    side = corrected.default_grid().shape[2]
    if abs(side - scan.volume.shape[2]) <= _GRID_TOLERANCE:
        return scan.volume
    return replace(scan.volume, shape=(scan.volume.shape[0], side, side))


def surveyed_rays(scan: Scan, options: JobOptions, volume: Grid, field: FieldOfView, tasks: Sequence[Task]) -> Layout:
    """Return the rays that are searched for faults: all, or those of the job's slices, so that a trial is quick."""
    views = selected_views(scan, options)
    if not options.slices:
        return Layout.of(scan, views, range(scan.geometry.rows))
    geometry = scan.geometry[views]
    coverage = RayCoverage(geometry, Orbit.of(geometry), volume, field.radius_mm)
    # A slab around the tasks' slabs leaves room for their margins to grow once the data are known.
    rays = coverage.rays(coverage.slab((tasks[0].slab[0], tasks[-1].slab[1])))
    return Layout.of(scan, views[rays.views], range(int(rays.first_row.min()), int(rays.first_row.max()) + rays.rows))


def memory_model(
    scan: Scan, options: JobOptions, geometry: Geometry, volume: Grid, corrections: Corrections | None = None
) -> MemoryModel:
    """Return the memory model of a job's tasks, which read the views of `geometry`.

    Until the `corrections` are fitted, only those count that the job forces.
    """
    methods = [parse_params(options.method, options.params)]
    methods += [parse_params(name, {}) for name in BASELINES if options.hold_out]
    kinds = Choice.of(scan, options.corrections).forced if corrections is None else [type(s) for s in corrections.steps]
    scaled = any(kind.scales_flat_per_view for kind in kinds) or np.ndim(scan.attributes.flat_scale) > 0
    needs = tuple(params.needs(scan.bins) for params in methods) + tuple(kind.needs for kind in kinds if kind.needs)
    if fits_counts(scan, options):
        needs = with_material_fit(needs, scan.bins, len(options.materials))
    return MemoryModel(
        needs,
        geometry,
        scan.bins,
        scan.read_memory_mb,
        scaled,
        uses_strips(geometry, volume),
        _per_pixel_mb(scan, options),
    )


def _check_options(scan: Scan, options: JobOptions, volume: Grid, calibration: "Calibration | None") -> None:
    check_views_and_bins(scan, options)
    if options.slices and options.slices[1] > volume.shape[0]:
        first, stop = options.slices
        raise InputError(f"slices {first}:{stop} go past the volume, which has slices 0:{volume.shape[0]}")
    Choice.of(scan, options.corrections, calibration is not None)
    check_rois(options.rois, volume)
    if options.materials:
        material_basis(scan, options, calibration)


def _check_seen(volume: Grid, slices: Span, orbit: Orbit, field: FieldOfView, coverage: RayCoverage) -> None:
    nearest = [np.clip(at, *volume.bounds(axis)) - at for axis, at in zip((2, 1), orbit.axis, strict=True)]
    if np.hypot(*nearest) >= field.radius_mm:
        raise InputError(
            f"the volume lies outside the field of view, which ends {field.radius_mm:.4g} mm from the axis"
        )
    if not coverage.crossed(slices).any():
        low, high = volume.slab(*slices).bounds(0)
        raise InputError(
            f"no ray crosses the volume, from z = {low:.4g} to {high:.4g} mm: check its center_mm and z_mm"
        )


def _per_pixel_mb(scan: Scan, options: JobOptions) -> float:
    """Return the size of what the corrections hold per pixel and bin: a mask, a gain, and a calibration's terms."""
    bins, _, rows, columns = scan.shape
    terms = 2 * (2 * bins + 2) if options.calibration else 0  # behind a bowtie; in the calibration, and in its step
    return bins * rows * columns * (1 + 4 * (1 + terms)) / MB


def _stitch_memory_mb(scan: Scan, options: JobOptions, grid: Grid) -> int:
    bins = len(published_bins(scan, options))
    materials = decompose_memory_mb(grid, bins, len(options.materials)) if options.materials else 0
    if fits_counts(scan, options):  # two slices of the fit, which has three images of each material, water and bone
        materials += math.ceil(2 * 3 * (len(options.materials) + 2) * 4 * math.prod(grid.shape[1:]) / MB)
    held = math.ceil(_per_pixel_mb(scan, options))
    return PROGRAM_MB + _STREAMING_MB + held + max(writer_memory_mb(grid, bins), materials)
