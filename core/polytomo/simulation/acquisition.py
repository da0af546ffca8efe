"""Scans of phantoms: polychromatic, with Poisson noise, and from finer voxels and pixels than those solved."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from polytomo.errors import InputError, unknown
from polytomo.geometry import Geometry
from polytomo.monitor import SILENT, Monitor
from polytomo.physics import Energies, mass_attenuation
from polytomo.projection.projector import Projector
from polytomo.runtime import MB, available_memory_mb
from polytomo.scan import write_scan
from polytomo.simulation.anatomy.limb import LAYOUTS
from polytomo.simulation.anatomy.texture import STYLES
from polytomo.simulation.phantoms import Phantom, limb_phantom, oversampled, texture_phantom
from polytomo.simulation.protocol import Protocol

OVERSAMPLE = 2
_BAND_KEV = 2.0
_BLOCK_RAYS = 2**20
_PAINTING_BYTES = 100  # for each voxel of a phantom while it is painted


@dataclass(frozen=True)
class Exposure:
    """A phantom in a scanner, before noise. One exposure serves any dose and any number of draws."""

    protocol: Protocol
    line_integrals: np.ndarray  # (bin, view, row, column)
    reference: np.ndarray  # (bin, z, y, x)

    @classmethod
    def of(cls, phantom: Phantom, protocol: Protocol, monitor: Monitor = SILENT) -> "Exposure":
        """`phantom` lies on `oversampled(protocol.object_grid, OVERSAMPLE)`."""
        energies, start = protocol.energies, protocol.margin
        split = OVERSAMPLE if protocol.object_grid.shape[0] > 1 else 1, OVERSAMPLE
        values = line_integrals(phantom, protocol.geometry, energies, protocol.hardening, split, monitor)
        truth = phantom.averaged(protocol.object_grid).attenuation(energies)
        return cls(protocol, values, truth[:, start : start + protocol.slices].copy())

    def write(
        self, path: str | os.PathLike[str], seed: int, photons: float | None = None, overwrite: bool = False
    ) -> None:
        """Draws the counts, at the protocol's dose unless `photons` is given, and writes them as a scan."""
        rng = np.random.default_rng([seed, 2])
        self.write_drawn(path, rng.poisson, photons or self.protocol.photons, overwrite)

    def write_drawn(
        self,
        path: str | os.PathLike[str],
        draw: Callable[[np.ndarray], np.ndarray],
        photons: float,
        overwrite: bool = False,
    ) -> None:
        """As `write`, with `draw` to turn each bin's expected counts into counts."""
        protocol = self.protocol
        open_beam = photons * protocol.energies.flux()
        counts = np.empty(self.line_integrals.shape, np.uint16 if open_beam.max() < 60_000 else np.uint32)
        for index, expected in enumerate(open_beam):
            counts[index] = draw(expected * np.exp(-self.line_integrals[index]))
        write_scan(
            path,
            counts,
            geometry=protocol.geometry_attribute(),
            signal="counts",
            angles_deg=protocol.angles_deg,
            z_mm=protocol.z_mm,
            flat=open_beam[:, None, None] * np.ones(counts.shape[2:]),
            reference=self.reference,
            volume=protocol.grid,
            overwrite=overwrite,
            **protocol.energies.to_json(),
        )


def expose(
    protocol: Protocol, kind: str, seed: int, agents: Sequence[str] = (), metal: bool = False, monitor: Monitor = SILENT
) -> Exposure:
    """A random phantom of this `kind` in the protocol's scanner."""
    if kind not in LAYOUTS and kind not in STYLES:
        raise InputError(unknown("phantom", kind, [*LAYOUTS, *STYLES]))
    for agent in agents:
        protocol.energies.mass_attenuation(agent)
    _check_memory(protocol)
    monitor.progress(0, "phantom")
    make = limb_phantom if kind in LAYOUTS else texture_phantom
    phantom = make(protocol.object_grid, seed, kind=kind, agents=agents, metal=metal, oversample=OVERSAMPLE)
    return Exposure.of(phantom, protocol, monitor.part(0.5, 1))


def line_integrals(
    phantom: Phantom,
    geometry: Geometry,
    energies: Energies,
    hardening: bool = True,
    split: tuple[int, int] = (1, 1),
    monitor: Monitor = SILENT,
) -> np.ndarray:
    """−ln of each bin's expected transmission, (bin, view, row, column), with `split` rays (row, column) a pixel.

    Without `hardening` they are the line integrals of `phantom.attenuation(energies)`, averaged over each pixel.
    """
    maps = torch.from_numpy(np.stack(list(phantom.concentrations.values())))
    bands = _bands(energies, list(phantom.concentrations))
    fine = split_pixels(geometry, *split)
    values = torch.empty(len(bands), *geometry.shape)
    step = max(1, _BLOCK_RAYS // (fine.rows * fine.detector.columns))
    for start in range(0, geometry.views, step):
        monitor.progress(start / geometry.views, "projecting")
        masses = Projector(fine[start : start + step], phantom.grid).forward(maps)
        for index, (shares, attenuation) in enumerate(bands):
            values[index, start : start + step] = _detect(masses, shares, attenuation, hardening, split)
    return values.numpy()


def _bands(energies: Energies, materials: Sequence[str]) -> list[tuple[Tensor, Tensor]]:
    """For each bin, the photons' shares (band,) in narrow bands, and the bands' mean attenuation (band, material)."""
    kev, spectra = energies.weights()
    attenuation = np.stack([mass_attenuation(material, kev) for material in materials], axis=1)
    member = kev // _BAND_KEV == np.unique(kev // _BAND_KEV)[:, None]
    bands = []
    for spectrum in spectra:
        weights = member * spectrum
        weights = weights[weights.sum(axis=1) > 1e-9]
        shares = weights.sum(axis=1)
        bands.append((torch.tensor(shares).float(), torch.tensor(weights @ attenuation / shares[:, None]).float()))
    return bands


def _detect(masses: Tensor, shares: Tensor, attenuation: Tensor, hardening: bool, split: tuple[int, int]) -> Tensor:
    pool = torch.nn.functional.avg_pool2d
    if not hardening:
        return pool(torch.tensordot(shares @ attenuation, masses, dims=1), split)
    passed = torch.zeros(masses.shape[1:])
    for share, band in zip(shares.tolist(), attenuation, strict=True):
        passed.add_(torch.tensordot(-band, masses, dims=1).clamp_(min=-60).exp_(), alpha=share)
    return pool(passed, split).log_().neg_()


def split_pixels(geometry: Geometry, rows: int, columns: int) -> Geometry:
    """The same scanner with each pixel divided."""
    detector = geometry.detector
    finer = replace(
        detector,
        rows=rows * detector.rows,
        columns=columns * detector.columns,
        pixel_mm=(detector.pixel_mm[0] / rows, detector.pixel_mm[1] / columns),
        tiles=tuple(replace(tile, columns=columns * tile.columns) for tile in detector.tiles),
    )
    return replace(geometry, detector=finer, rows=rows * geometry.rows, first_row=rows * geometry.first_row)


def _check_memory(protocol: Protocol) -> None:
    rays = protocol.views * max(protocol.slices + protocol.rows, 1.3 * protocol.slices) * protocol.size
    voxel_bytes = _PAINTING_BYTES * oversampled(protocol.object_grid, OVERSAMPLE).size
    needed = round((voxel_bytes + 8 * len(protocol.energies.flux()) * (rays + protocol.object_grid.size)) / MB)
    if needed > (free := available_memory_mb()):
        raise InputError(f"This simulation needs about {needed} MB and {free} MB are free: lower its size or slices.")
