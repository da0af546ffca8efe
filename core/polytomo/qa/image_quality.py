"""Noise and its power spectrum in the phantom's background, and the resolution at its edges."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from polytomo.noise.roi_mean import RADIUS
from polytomo.qa.inserts import Inserts
from polytomo.qa.report import Noise, Resolution
from polytomo.qa.slab import Mask, Slab
from polytomo.result.metrics.discs import Disc
from polytomo.result.metrics.task_based import (
    NoisePower,
    TaskTransfer,
    detectability,
    noise_power_spectrum,
    task_transfer_function,
)

OUTLINE = "outline"
TASK_HU, TASK_DIAMETER = 10.0, 0.05  # d′ is for a disc of this contrast, and this share of the phantom's diameter
METAL_HU = 5000
_PATCH_SIDES = (64, 32, 24, 16, 12, 8)
_COVERED = 0.25  # of the background must lie in patches, or smaller ones are taken
_THINNEST_ROD_VOXELS, _LEAST_CNR = 4, 15


def measure_noise(slab: Slab, background: Mask) -> tuple[Noise, NoisePower] | None:
    """The report's figures, and the last channel's NPS. None if no patch fits between the vials."""
    side, corners = _patches(background)
    if not corners:
        return None
    spectra, per_sample = [], 1.0
    for channel in slab.hu:
        patches = np.array([channel[:, y : y + side, x : x + side] for y, x in corners])
        spectra.append(noise_power_spectrum(patches, slab.grid.voxel_mm))
        per_sample = max(per_sample, _correlated_voxels(spectra[-1], patches, slab))
    samples = _covered(background, side, corners) * len(slab.slices) / per_sample
    figures = Noise(
        hu=[math.sqrt(spectrum.variance) for spectrum in spectra],
        scan_hu=None if slab.disc_noise_hu is None else (slab.disc_noise_hu / RADIUS**1.5).tolist(),
        relative_error=1 / math.sqrt(2 * samples),
        frequency_per_mm=spectra[-1].frequency_per_mm.tolist(),
        power=[spectrum.power.tolist() for spectrum in spectra],
        mean_frequency_per_mm=_finite(spectra[-1].mean_frequency),
    )
    return figures, spectra[-1]


def measure_resolution(
    slab: Slab, inserts: Inserts, names: Mapping[int, str], noise: NoisePower | None
) -> list[Resolution]:
    """The TTF of the strongest vial and of the faintest that noise allows; without vials, that of the outline."""
    transfers = {}
    for index, vial in enumerate(inserts.vials):
        if vial.disc.radius_mm >= _THINNEST_ROD_VOXELS * slab.voxel_mm and abs(vial.contrast) < METAL_HU:
            others = [other.disc for other in inserts.vials if other is not vial]
            transfer = _transfer(slab, vial.disc, slab.inside(inserts.interior), others)
            if transfer.cnr >= _LEAST_CNR:
                transfers[names[index]] = transfer
    ranked = sorted(transfers, key=lambda name: -abs(transfers[name].contrast))
    edges = {name: transfers[name] for name in ranked[:1] + ranked[-1:]}
    if not edges:
        edges = {OUTLINE: _transfer(slab, slab.body, slab.in_air, [vial.disc for vial in inserts.vials])}
    diameter_mm = TASK_DIAMETER * 2 * slab.body.radius_mm
    return [
        Resolution(
            edge=name,
            contrast_hu=transfer.contrast,
            cnr=_finite(transfer.cnr),
            f50_per_mm=_finite(transfer.frequency_at(0.5)),
            f10_per_mm=_finite(transfer.frequency_at(0.1)),
            d_prime=_finite(detectability(transfer, noise, diameter_mm, TASK_HU)) if noise else None,
            frequency_per_mm=transfer.frequency_per_mm.tolist(),
            ttf=transfer.ttf.tolist(),
        )
        for name, transfer in edges.items()
    ]


def _correlated_voxels(spectrum: NoisePower, patches: NDArray[np.float32], slab: Slab) -> float:
    """How many voxels of patches (patch, z, y, x) make one independent sample. A denoised image has few samples."""
    if not spectrum.power.any():
        return 1.0
    annuli = spectrum.frequency_per_mm
    in_plane = np.average(spectrum.power**2, weights=annuli) / np.average(spectrum.power, weights=annuli) ** 2
    along_z = len(slab.slices) * noise_power_spectrum(patches.mean(axis=1), slab.grid.voxel_mm).variance
    return float(in_plane * max(along_z / spectrum.variance, 1))


def _transfer(slab: Slab, disc: Disc, allowed: Mask, others: list[Disc]) -> TaskTransfer:
    for other in others:
        allowed = allowed & ~slab.inside(other, 2 * slab.voxel_mm)
    return task_transfer_function(np.where(allowed, slab.hu[-1], np.nan), slab.grid, slab.along(disc))


def _patches(background: Mask) -> tuple[int, list[tuple[int, int]]]:
    """The side and the corners of the largest square patches that sample the background well. They overlap by half."""
    for side in _PATCH_SIDES:
        fits = ndimage.minimum_filter(background, side, mode="constant")
        corners = []
        while fits.any():
            y, x = (int(index) - side // 2 for index in np.unravel_index(fits.argmax(), fits.shape))
            corners.append((y, x))
            fits[y + 1 : y + side, x + 1 : x + side] = False
        if _covered(background, side, corners) >= _COVERED * background.sum():
            break
    return side, corners


def _covered(background: Mask, side: int, corners: list[tuple[int, int]]) -> int:
    covered = np.zeros_like(background)
    for y, x in corners:
        covered[y : y + side, x : x + side] = True
    return int(covered.sum())


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
