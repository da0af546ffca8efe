"""The CT number of water, and its uniformity across the phantom."""

from collections.abc import Mapping

import numpy as np

from polytomo.qa.report import Vial, Water
from polytomo.qa.slab import Mask, Slab

_CENTRE_SHARE, _PERIPHERY_SHARE = 0.1, 0.4  # of the background's voxels, by their distance from the phantom's centre
_PLASTIC_HU = 50  # a body this far from water is taken for a plastic, if one of its vials does read as water


def measure_water(slab: Slab, background: Mask, vials: Mapping[str, Vial]) -> Water:
    """Water is the whole background, unless that is a plastic and a vial holds the water."""
    body = slab.mean[:, background].mean(axis=1)
    uniformity, uniformity_error = _uniformity(slab, background)
    vial = min(filter(_may_be_water, vials.values()), key=lambda one: abs(one.hu[-1]), default=None)
    if vial is None or abs(body[-1]) < _PLASTIC_HU or abs(vial.hu[-1]) > _farthest_water_hu(vial, body[-1]):
        vial = None
    return Water(
        measured_in="vial" if vial else "body",
        hu=vial.hu if vial else body.tolist(),
        standard_error=vial.standard_error if vial else slab.standard_error(background).tolist(),
        body_hu=body.tolist(),
        uniformity_hu=uniformity,
        uniformity_error=uniformity_error,
    )


def _may_be_water(vial: Vial) -> bool:
    """A weak agent in water that reads too low can be near 0 HU in one channel, but not in all."""
    return set(vial.stated) == {"water"} if vial.stated is not None else float(np.ptp(vial.hu)) < _PLASTIC_HU / 2


def _farthest_water_hu(vial: Vial, body_hu: float) -> float:
    return abs(body_hu) / 2 if vial.stated else _PLASTIC_HU / 2


def _uniformity(slab: Slab, background: Mask) -> tuple[list[float], list[float]]:
    """Per channel, the largest difference of four outer quadrants from the centre, and its standard error.

    The regions are cut from the background, so they avoid the vials wherever those are.
    """
    distances, quadrants = slab.body.distances(slab.grid), slab.body.sectors(slab.grid, 4)
    inner, outer = np.quantile(distances[background], [_CENTRE_SHARE, 1 - _PERIPHERY_SHARE])
    centre = background & (distances <= inner)
    regions = [region for n in range(4) if (region := background & (distances >= outer) & (quadrants == n)).any()]
    differences = np.array([slab.mean[:, region].mean(axis=1) for region in regions]) - slab.mean[:, centre].mean(
        axis=1
    )
    errors = np.hypot([slab.standard_error(region) for region in regions], slab.standard_error(centre))
    worst = np.abs(differences).argmax(axis=0), np.arange(len(slab.channels))
    return differences[worst].tolist(), errors[worst].tolist()
