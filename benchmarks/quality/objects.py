"""The test objects. The networks and the baselines' own strengths have seen none of them."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from polytomo.physics import Energies
from polytomo.simulation.acquisition import OVERSAMPLE, Exposure, split_pixels
from polytomo.simulation.anatomy import tissues
from polytomo.simulation.exact import Cylinder, ExactPhantom, Shape
from polytomo.simulation.phantoms import Phantom, oversampled
from polytomo.simulation.protocol import Protocol

_CLINICAL_BEAM = Energies(effective_kev=[70])
_LADDER = (tissues.AIR, tissues.FAT, tissues.MUSCLE, tissues.mineralised(3000))


def clinical(path: Path, protocol: Protocol) -> Exposure:
    """The middle of a clinical volume (`hu`, `voxel_mm`), made isotropic and shrunk until its width fills the grid."""
    with np.load(path) as stored:
        hu, voxel_mm = torch.from_numpy(stored["hu"]).float(), stored["voxel_mm"]
    fine = oversampled(protocol.object_grid, OVERSAMPLE)
    depth, side, _ = fine.shape
    length = round(hu.shape[0] * voxel_mm[0] * side / (hu.shape[2] * voxel_mm[2]))
    hu = torch.nn.functional.interpolate(hu[None, None], (length, side, side), mode="trilinear")[0, 0]
    hu = hu[(length - depth) // 2 :][:depth].numpy()
    hu[:, np.hypot(*np.ix_(fine.coordinates(1), fine.coordinates(2))) > 0.99 * fine.bounds(2)[1]] = -1000
    return Exposure.of(Phantom(fine, _concentrations(hu)), protocol)


def _concentrations(hu: np.ndarray) -> dict[str, np.ndarray]:
    """Each voxel is a mix of the two neighbours among air, fat, muscle and mineral that gives its HU."""
    rungs = [
        1000 * (attenuation(_CLINICAL_BEAM, tissue) / _CLINICAL_BEAM.attenuation("water") - 1) for tissue in _LADDER
    ]
    return {
        material: np.interp(hu, np.ravel(rungs), [tissue.get(material, 0) for tissue in _LADDER]).astype(np.float32)
        for material in ("water", "fat", "bone")
    }


def attenuation(energies: Energies, tissue: tissues.Tissue) -> np.ndarray:
    terms = (amount * energies.mass_attenuation(material) for material, amount in tissue.items())
    return sum(terms, np.zeros(len(energies.flux())))


def in_water(protocol: Protocol, inserts: Sequence[Shape]) -> Exposure:
    """A cylinder of water with these inserts, from exact line integrals, without hardening."""
    radius = 0.44 * protocol.size * protocol.voxel_mm
    phantom = ExactPhantom(
        [Cylinder((0, 0, 0), (math.inf, radius, radius), protocol.energies.attenuation("water")), *inserts]
    )
    rays = phantom.project(split_pixels(protocol.geometry, OVERSAMPLE, OVERSAMPLE))
    pixels = torch.nn.functional.avg_pool2d(torch.from_numpy(rays), OVERSAMPLE).numpy()
    return Exposure(protocol, pixels, phantom.voxelize(protocol.grid))


def ring(count: int, radius_mm: float, z_mm: float = 0.0) -> list[tuple[float, float, float]]:
    """Points (z, y, x) evenly spaced about the axis."""
    angles = 0.3 + 2 * np.pi * np.arange(count) / count
    return [(z_mm, radius_mm * math.sin(angle), radius_mm * math.cos(angle)) for angle in angles]
