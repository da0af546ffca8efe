"""Whether an uncalibrated result's bins are what an ideal detector would have measured.

Charge sharing and K escape put hard photons into the low bins. Water then reads far under its tabulated attenuation
there, much as fat does, and the flat has too many counts there. So the object's usual values must be those of some
mixture of materials at some depth of beam hardening, and they may be those of a light one only if the flat is an ideal
detector's.
"""

import numpy as np

from polytomo.physics import SpectralModel, density
from polytomo.result.metrics.volume import sampled_slices
from polytomo.result.reader import Result

_HEAVY, _LIGHT = ("water", "bone", "titanium"), ("polyethylene",)  # they span all that has no K edge in the beam
_AGENTS = ("iodine", "barium", "gadolinium", "gold")
_BLOCK = 4  # voxels across, over which noise is averaged
_BODY = 0.5  # of the object's usual value: fainter blocks are air or an edge
# Misfits, as the RMS over the bins. An ideal detector under a tube that differs from the model's stays within the
# first. With a contrast agent in most of the object, the fit has one more degree of freedom, and must be closer.
_TOLERATED, _TOLERATED_WITH_AGENT = 0.035, 0.01
_SOFTER_FLAT = 0.04  # the share by which a flat's mean energy may fall short of the ideal one, for errors of the tube


def detector_doubts(result: Result) -> list[str]:
    """A warning that names `polytomo calibrate`, if the bins do not fit the ideal model."""
    from scipy.optimize import nnls

    energies = result.energies
    if energies.calibrated is not None or energies.bins_kev is None or energies.effective_kev or result.channels < 2:
        return []
    if (found := _usual_values(result)) is None:
        return []
    values, width_mm = found
    model = SpectralModel.of(energies, _HEAVY + _LIGHT + _AGENTS)
    water = np.zeros((len(model.materials), 2))
    water[0, 1] = width_mm * values.mean() / energies.attenuation("water").mean() * density("water")
    columns = model.linearised(water)[1] / values[:, None, None]  # (bin, material, without and with hardening)

    def misfit(*materials: str) -> float:
        matrix = columns[:, [model.materials.index(name) for name in materials]].reshape(len(values), -1)
        return float(nnls(matrix / np.linalg.norm(matrix, axis=0), np.ones(len(values)))[1] / np.sqrt(len(values)))

    possible, tolerated = (_HEAVY, _TOLERATED / 2) if _flat_is_too_soft(result) else (_HEAVY + _LIGHT, _TOLERATED)
    if misfit(*possible) < tolerated or min(misfit(*possible, agent) for agent in _AGENTS) < _TOLERATED_WITH_AGENT:
        return []
    return [
        "The data do not fit an ideal detector: the bins do not attenuate as their energies say. Charge sharing, "
        "K escape and pile-up do this, and make HU and mg/mL wrong. Fit a calibration with `polytomo calibrate`, and "
        "give it with --calibration."
    ]


def _flat_is_too_soft(result: Result) -> bool:
    if not (flat := result.attributes.get("flat_counts")):
        return False
    kev, spectra = result.energies.weights()
    measured, ideal = (np.average(spectra @ kev, weights=shares) for shares in (flat, result.energies.flux()))
    return bool(measured < (1 - _SOFTER_FLAT) * ideal)


def _usual_values(result: Result) -> tuple[np.ndarray, float] | None:
    """The median of each bin over the object, and the width of a disc of its area. None if there is no object."""
    heights, (_, ny, nx) = sampled_slices(result.grid)[::2], result.grid.shape
    rows, columns = ny // _BLOCK, nx // _BLOCK
    planes = (
        result.read(slice(None), z, slice(0, rows * _BLOCK), slice(0, columns * _BLOCK))
        for z in heights
        if rows and columns
    )
    blocks = [
        plane.reshape(-1, rows, _BLOCK, columns, _BLOCK).mean(axis=(2, 4)).reshape(result.channels, -1)
        for plane in planes
    ]
    if not blocks:
        return None
    values = np.concatenate(blocks, axis=1)
    level = values.mean(axis=0)
    body = level > _BODY * np.median(level[level >= level.mean()])
    if not body.any() or not ((usual := np.median(values[:, body], axis=1)) > 0).all():
        return None
    area = body.sum() / len(blocks) * _BLOCK**2 * result.grid.voxel_mm[1] * result.grid.voxel_mm[2]
    return usual.astype(float), 2 * float(np.sqrt(area / np.pi))
