"""Scans of phantoms: polychromatic, with Poisson noise, and from finer voxels and pixels than those solved."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from polytomo.errors import InputError, unknown
from polytomo.geometry import Geometry
from polytomo.monitor import SILENT, Monitor
from polytomo.physics import Energies
from polytomo.runtime import MB, available_memory_mb
from polytomo.scan import write_scan
from polytomo.simulation.anatomy.limb import LAYOUTS
from polytomo.simulation.anatomy.texture import STYLES
from polytomo.simulation.bead_phantom import BeadPhantom
from polytomo.simulation.bench import Bench, ScanScatter
from polytomo.simulation.detectors import Conditions, Detector, IdealDetector, Split, detector_of
from polytomo.simulation.phantoms import Phantom, limb_phantom, oversampled, texture_phantom
from polytomo.simulation.protocol import Protocol
from polytomo.simulation.transport import Medium
from polytomo.simulation.vial_phantom import VialPhantom

OVERSAMPLE = 2
_EXACT_RAYS = 4  # across each pixel, for a phantom of exact shapes
_BEAD_RAYS = 3  # along each side of a pixel
_PROJECTED_RAYS, _DETECTED_RAYS = 2**20, 2**17  # at once; the detector takes some fifty energies for each ray
_DRIFT_STEPS = 40  # at least, in which a scan's thresholds and tube drift
_PAINTING_BYTES = 100  # for each voxel of a phantom while it is painted


@dataclass(frozen=True)
class Exposure:
    """A phantom in a scanner, before noise. One exposure serves any dose and any number of draws."""

    protocol: Protocol
    line_integrals: np.ndarray  # (bin, view, row, column)
    reference: np.ndarray  # (bin, z, y, x)
    detector: Detector | Bench | None = None  # where it is not the protocol's own

    @classmethod
    def of(
        cls,
        phantom: Phantom | VialPhantom | BeadPhantom,
        protocol: Protocol,
        monitor: Monitor = SILENT,
        detector: Detector | None = None,
    ) -> "Exposure":
        """A phantom of voxels lies on `oversampled(protocol.object_grid, OVERSAMPLE)`.

        `detector` replaces the protocol's own.
        """
        detector, start = detector or detector_of(protocol), protocol.margin
        if isinstance(phantom, VialPhantom):  # nothing changes along z, so the rows need no splitting
            split, truth = (1, _EXACT_RAYS), phantom.voxelized(protocol.object_grid)
        elif isinstance(phantom, BeadPhantom):
            split = _BEAD_RAYS, _BEAD_RAYS
            truth = phantom.voxelized(protocol.object_grid)
        else:
            split = OVERSAMPLE if protocol.object_grid.shape[0] > 1 else 1, OVERSAMPLE
            truth = phantom.averaged(protocol.object_grid)
        counter = Bench(protocol, detector) if protocol.faults.change_counts else detector
        scatter = ScanScatter.of(Bench(protocol, detector), Medium.of(truth)) if protocol.faults.scatter else None
        values = _detected(phantom, protocol.true_geometry, counter, split, monitor, scatter)
        reference = truth.attenuation(counter.true_energies)[:, start : start + protocol.slices]
        return cls(protocol, values, reference.copy(), counter)

    def write(
        self, path: str | os.PathLike[str], seed: int, photons: float | None = None, overwrite: bool = False
    ) -> None:
        """Draws the counts, at the protocol's dose unless `photons` is given, and writes them as a scan."""
        rng = np.random.default_rng([seed, 2])
        self.write_drawn(path, rng.poisson, photons or self.protocol.photons, overwrite, rng)

    def write_drawn(
        self,
        path: str | os.PathLike[str],
        draw: Callable[[np.ndarray], np.ndarray],
        photons: float,
        overwrite: bool = False,
        sharing: np.random.Generator | None = None,
    ) -> None:
        """As `write`, with `draw` to turn each bin's expected counts into counts, and `sharing` to draw their blur."""
        protocol = self.protocol
        open_beam = photons * (self.detector or detector_of(protocol)).open_beam
        faults = protocol.faults
        pixels = protocol.geometry.detector
        most = open_beam.max() * (1 + faults.blur) * (np.exp(-self.line_integrals.min()) if faults.change_counts else 1)
        counts = np.empty(self.line_integrals.shape, np.uint16 if most < 60_000 else np.uint32)
        for index, expected in enumerate(open_beam):
            counts[index] = faults.blurred(draw(expected * np.exp(-self.line_integrals[index])), pixels, sharing)
        write_scan(
            path,
            counts,
            geometry=protocol.geometry_attribute(),
            signal="counts",
            angles_deg=protocol.angles_deg,
            z_mm=protocol.z_mm,
            flat=faults.blurred(open_beam * np.ones(counts.shape[2:]), pixels),
            reference=self.reference,
            volume=protocol.grid,
            overwrite=overwrite,
            **protocol.energies.to_json(),
        )


def expose(
    protocol: Protocol,
    kind: str,
    seed: int,
    agents: Sequence[str] = (),
    metal: bool = False,
    monitor: Monitor = SILENT,
    detector: Detector | None = None,
) -> Exposure:
    """A random phantom of this `kind` in the protocol's scanner."""
    if kind not in LAYOUTS and kind not in STYLES:
        raise InputError(unknown("phantom", kind, [*LAYOUTS, *STYLES]))
    for agent in agents:
        protocol.energies.mass_attenuation(agent)
    check_memory(protocol)
    monitor.progress(0, "phantom")
    make = limb_phantom if kind in LAYOUTS else texture_phantom
    phantom = make(protocol.object_grid, seed, kind=kind, agents=agents, metal=metal, oversample=OVERSAMPLE)
    return Exposure.of(phantom, protocol, monitor.part(0.5, 1), detector)


def line_integrals(
    phantom: Phantom,
    geometry: Geometry,
    energies: Energies,
    hardening: bool = True,
    split: Split = (1, 1),
    monitor: Monitor = SILENT,
) -> np.ndarray:
    """−ln of each bin's expected transmission, (bin, view, row, column), with `split` rays (row, column) a pixel.

    Without `hardening` they are the line integrals of `phantom.attenuation(energies)`, averaged over each pixel.
    """
    return _detected(phantom, geometry, IdealDetector(energies, hardening), split, monitor)


def _detected(
    phantom: Phantom | VialPhantom | BeadPhantom,
    geometry: Geometry,
    detector: Detector | Bench,
    split: Split,
    monitor: Monitor,
    scatter: ScanScatter | None = None,
) -> np.ndarray:
    fine = split_pixels(geometry, *split)
    values = torch.empty(len(detector.open_beam), *geometry.shape)
    per_view = fine.rows * fine.detector.columns
    step, views_at_once = max(1, _PROJECTED_RAYS // per_view), max(1, _DETECTED_RAYS // per_view)
    if isinstance(detector, Bench):
        views_at_once = min(views_at_once, max(1, geometry.views // _DRIFT_STEPS))
    for start in range(0, geometry.views, step):
        monitor.progress(start / geometry.views, "projecting")
        parts = phantom.paths(fine[start : start + step]).split(views_at_once, dim=1)
        for index, paths in enumerate(parts):
            views = start + index * views_at_once + np.arange(paths.shape[1])
            if isinstance(detector, Bench):
                elapsed = views.mean() / (geometry.views - 1)
                faults = detector.protocol.faults
                drifted = 1 + faults.flux_drift * elapsed, 1 + faults.drift * elapsed
                conditions = Conditions(*drifted, scatter.at(views) if scatter else None)
                lines = detector.line_integrals(paths, phantom.materials, split, conditions)
            else:
                lines = detector.line_integrals(paths, phantom.materials, split)
            values[:, views] = lines
    return values.numpy()


def split_pixels(geometry: Geometry, rows: int, columns: int) -> Geometry:
    """The same scanner with each pixel divided."""
    detector = geometry.detector
    finer = replace(
        detector,
        rows=rows * detector.rows,
        columns=columns * detector.columns,
        pixel_mm=(detector.pixel_mm[0] / rows, detector.pixel_mm[1] / columns),
        tiles=tuple(
            replace(tile, columns=columns * tile.columns, rows=tile.rows and rows * tile.rows)
            for tile in detector.tiles
        ),
    )
    return replace(geometry, detector=finer, rows=rows * geometry.rows, first_row=rows * geometry.first_row)


def check_memory(protocol: Protocol) -> None:
    rays = protocol.views * max(protocol.slices + protocol.rows, 1.3 * protocol.slices) * protocol.size
    voxel_bytes = _PAINTING_BYTES * oversampled(protocol.object_grid, OVERSAMPLE).size
    needed = round((voxel_bytes + 8 * len(protocol.energies.flux()) * (rays + protocol.object_grid.size)) / MB)
    if needed > (free := available_memory_mb()):
        raise InputError(f"This simulation needs about {needed} MB and {free} MB are free: lower its size or slices.")
