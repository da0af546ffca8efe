"""Hounsfield units, each channel against the attenuation of water in that channel's spectrum."""

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError
from polytomo.findings import UNCALIBRATED
from polytomo.physics import SpectralModel, density
from polytomo.physics.ideal_detector import NOT_IDEAL, UsualValues, has_ideal_spectra
from polytomo.result.images import SumImage
from polytomo.result.metrics.volume import sampled_slices
from polytomo.result.reader import Result

_TOLERATED_HU = 20  # beam hardening that shifts water by less is not worth a warning
_FILLED = 0.8  # the share of the volume's width that a typical object takes up


def has_hounsfield(image: Result) -> bool:
    """Whether the image holds attenuation at known energies, which its job did not find to be wrong."""
    bins = image.source if isinstance(image, SumImage) else image
    return bins.energies.known and bool(bins.attributes.get("hounsfield", True))


def water_per_mm(image: Result) -> NDArray[np.float64]:
    """The attenuation of water in each channel, which is 0 HU there."""
    if isinstance(image, SumImage):
        return image.weights[None] @ water_per_mm(image.source)
    if not image.energies.known:
        raise InputError(
            "HU need the bins' energies, and this image has none: give the scan effective_kev, spectrum or bins_kev. "
            "NIfTI and TIFF keep 1/mm and need no energies."
        )
    if not has_hounsfield(image):
        raise InputError(f"This result has no HU. {NOT_IDEAL}")
    # What the image stores spares loading the tables, which takes longer than most exports.
    stored = image.attributes.get("water_per_mm") or (image.attributes.get("energies") or {}).get("water_per_mm")
    return np.array(stored) if stored else image.energies.attenuation("water")


def to_hounsfield(attenuation: NDArray[np.floating], water: NDArray[np.float64] | float) -> NDArray[np.floating]:
    return 1000 * (attenuation / water - 1)


def hounsfield_doubts(image: Result) -> list[str]:
    """The reasons why water may not read 0 HU: an assumed tube, a real detector, and uncorrected hardening."""
    if isinstance(image, SumImage):
        return hounsfield_doubts(image.source)
    energies = image.energies
    if not has_hounsfield(image) or energies.calibrated is not None:
        return []
    doubts = [energies.assumption] if energies.assumption else []
    if not_ideal := detector_doubts(image):
        return doubts + not_ideal
    if "hardening" in image.metrics.get("corrections", {}):
        return doubts
    hardened = _hardened_water_hu(image)
    if -np.inf < hardened.min() < -_TOLERATED_HU:
        doubts.append(
            f"Beam hardening was not corrected, and can put water near {round(hardened.min(), -1):.0f} HU in bin "
            f"{image.bins[hardened.argmin()]}. Reconstruct with a calibration or the `hardening` correction to rely "
            "on HU."
        )
    return doubts


def detector_doubts(result: Result) -> list[str]:
    """A warning that names `polytomo calibrate`, if the bins do not fit an ideal detector.

    A job decides that from its coarse image. A result that holds no findings is judged by its own slices.
    """
    if "findings" in result.metrics:
        return [finding["message"] for finding in result.metrics["findings"] if finding["code"] == UNCALIBRATED]
    if not has_ideal_spectra(result.energies):
        return []
    slices = np.stack([result.read(slice(None), z) for z in sampled_slices(result.grid)[::2]], axis=1)
    usual = UsualValues.of(slices, result.grid.voxel_mm)
    return [NOT_IDEAL] if usual and usual.misfit(result.energies, result.attributes.get("flat_counts")) >= 1 else []


def _hardened_water_hu(image: Result) -> NDArray[np.floating]:
    """What each bin would read along a ray through water of a typical object's width."""
    depth_mm = _FILLED * min(np.multiply(image.grid.shape, image.grid.voxel_mm)[1:])
    line_integrals = SpectralModel.of(image.energies, ["water"]).line_integrals(np.array([density("water") * depth_mm]))
    return to_hounsfield(line_integrals / depth_mm, water_per_mm(image))
