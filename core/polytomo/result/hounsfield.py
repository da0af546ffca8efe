"""Hounsfield units, each bin against the attenuation of water in that bin."""

import numpy as np
from numpy.typing import NDArray

from polytomo.errors import InputError
from polytomo.result.reader import Result


def water_per_mm(result: Result) -> NDArray[np.float64]:
    if not result.energies.known:
        raise InputError(
            "HU need the bins' energies, and this image has none: give the scan effective_kev, spectrum or bins_kev. "
            "NIfTI and TIFF keep 1/mm and need no energies."
        )
    return result.energies.attenuation("water")


def to_hounsfield(attenuation: NDArray[np.floating], water: NDArray[np.float64] | float) -> NDArray[np.floating]:
    return 1000 * (attenuation / water - 1)
