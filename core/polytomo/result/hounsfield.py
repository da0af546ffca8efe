"""Hounsfield units, each bin against the attenuation of water in that bin."""

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError
from polytomo.physics import density, mass_attenuation
from polytomo.result.images import SumImage
from polytomo.result.reader import Result

_TOLERATED_HU = 20
_FILLED = 0.8  # of the volume's width, by a typical object


def has_hounsfield(image: Result) -> bool:
    """Whether the image holds attenuation at known energies."""
    return (image.source if isinstance(image, SumImage) else image).energies.known


def water_per_mm(result: Result) -> NDArray[np.float64]:
    """The attenuation of water in each channel, which is 0 HU there."""
    if isinstance(result, SumImage):
        return result.weights[None] @ water_per_mm(result.source)
    if not result.energies.known:
        raise InputError(
            "HU need the bins' energies, and this image has none: give the scan effective_kev, spectrum or bins_kev. "
            "NIfTI and TIFF keep 1/mm and need no energies."
        )
    return result.energies.attenuation("water")


def to_hounsfield(attenuation: NDArray[np.floating], water: NDArray[np.float64] | float) -> NDArray[np.floating]:
    return 1000 * (attenuation / water - 1)


def hounsfield_doubts(result: Result) -> list[str]:
    """Why water may not read 0 HU."""
    if isinstance(result, SumImage):
        return hounsfield_doubts(result.source)
    energies = result.energies
    if not energies.known:
        return []
    doubts = [energies.assumption] if energies.assumption else []
    if "hardening" in result.metrics.get("corrections", {}):
        return doubts
    (kev, shares), depth_mm = (
        energies.weights(),
        _FILLED * min(np.multiply(result.grid.shape, result.grid.voxel_mm)[1:]),
    )
    water = density("water") * mass_attenuation("water", kev)
    with np.errstate(divide="ignore"):
        hardened = to_hounsfield(-np.log(shares @ np.exp(-water * depth_mm)) / depth_mm, water_per_mm(result))
    if -np.inf < hardened.min() < -_TOLERATED_HU:
        doubts.append(
            f"Beam hardening was not corrected, and can put water near {round(hardened.min(), -1):.0f} HU in bin "
            f"{result.bins[hardened.argmin()]}. Reconstruct with the `hardening` correction to rely on HU."
        )
    return doubts
