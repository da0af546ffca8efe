"""Results of phantoms that are drawn, not scanned, so that every figure of theirs is known exactly."""

import numpy as np
from scipy.special import ndtr

from polytomo.geometry import Grid
from polytomo.physics import Energies
from polytomo.result import open_result
from tests.unit.result.samples import write_result

GRID = Grid((6, 112, 112), (0.5, 0.5, 0.5))
ENERGIES = Energies([[20, 33], [33, 42], [42, 50], [50, 70], [70, 118]], None, {"kvp": 118, "filters_mm": {"Al": 3}})
RADIUS_MM, RING_MM, VIAL_MM, BLUR_MM = 22, 13.5, 3.4, 0.4
CONTENTS = {
    "water": {},
    "iodine 2": {"iodine": 2},
    "bone 300": {"bone": 300, "water": 905},
    "iodine 10": {"iodine": 10},
    "gadolinium 5": {"gadolinium": 5},
    "bone 800": {"bone": 800, "water": 747},
    "iodine 5": {"iodine": 5},
    "gadolinium 10": {"gadolinium": 10},
}
Y, X = np.meshgrid(GRID.coordinates(1), GRID.coordinates(2), indexing="ij")


def places(center=(0, 0), turn_deg=0, flipped=False, names=CONTENTS):
    angles = np.radians(turn_deg + (-45 if flipped else 45) * np.arange(len(names)))
    return dict(zip(names, np.add(center, RING_MM * np.c_[np.sin(angles), np.cos(angles)]).tolist(), strict=True))


def vial_list(center=(0, 0)):
    return {
        name: {"center_mm": [0, *at], "radius_mm": 2.2, "mg_ml": CONTENTS[name]} for name, at in places(center).items()
    }


def disc(center, radius_mm, blur_mm=BLUR_MM):
    return ndtr((radius_mm - np.hypot(Y - center[0], X - center[1])) / blur_mm)


def attenuation(contents, energies=ENERGIES):
    """(bin, 1, 1)"""
    amounts = {"water": 1000} | contents
    return sum(amount * energies.mass_attenuation(name) for name, amount in amounts.items())[:, None, None]


def draw(
    contents=CONTENTS, center=(2.3, -3.1), turn_deg=0, flipped=False, blur_mm=BLUR_MM, body=None, energies=ENERGIES
):
    """One slice (bin, y, x) in 1/mm."""
    filling = attenuation(body or {}, energies)
    plane = filling * disc(center, RADIUS_MM, blur_mm)
    for name, at in places(center, turn_deg, flipped, contents).items():
        plane += (attenuation(contents[name], energies) - filling) * disc(at, VIAL_MM, blur_mm)
    return plane


def in_hu(pattern):
    """A pattern of HU, (y, x) or (bin, y, x), as an addition to a slice."""
    return attenuation({}) * pattern / 1000


def result_of(planes, noise_hu=10, seed=0, path=None, **attributes):
    """A calibrated result of one slice throughout, or of the slices (bin, z, y, x), with white noise."""
    volume = planes if planes.ndim == 4 else planes[:, None].repeat(GRID.shape[0], axis=1)
    noisy = volume + in_hu(noise_hu)[:, None] * np.random.default_rng(seed).standard_normal(volume.shape, np.float32)
    kev, spectra = ENERGIES.weights()
    energies = ENERGIES.to_json() | {"calibrated": {"kev": kev.tolist(), "spectra": spectra.tolist()}}
    grid = Grid(volume.shape[1:], GRID.voxel_mm)
    return open_result(write_result(noisy, grid, path, **{"energies": energies} | attributes))
