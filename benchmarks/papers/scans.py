"""Each paper's scan, of phantoms that no network has seen. All come from voxels of half the solved ones' width."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from benchmarks.quality.bench import Case
from polytomo.geometry import Detector, Geometry, Grid
from polytomo.physics import Energies
from polytomo.projection.projector import Projector
from polytomo.scan import write_scan
from polytomo.simulation.acquisition import OVERSAMPLE, split_pixels
from polytomo.simulation.phantoms import oversampled, texture_phantom

VIAL_MG_ML, VIAL_RADIUS = 10.0, 0.05  # the radius over the grid's width
_VIAL_CENTRE = 0.1, -0.12


@dataclass(frozen=True)
class Fan:
    """A paper's scanner."""

    views: int
    columns: int
    pixel_mm: float
    source_axis_mm: float
    source_detector_mm: float
    voxel_mm: float
    size: int = 256

    @property
    def grid(self) -> Grid:
        return Grid((1, self.size, self.size), (self.voxel_mm,) * 3)

    def write(self, path: Path, fine: np.ndarray, measure: Callable[[np.ndarray], dict[str, Any]], **more: Any) -> Case:
        """`fine` is the attenuation on the oversampled grid; `measure` turns line integrals into the scan's arrays."""
        detector, angles = (
            Detector(1, self.columns, (self.voxel_mm, self.pixel_mm)),
            np.arange(self.views) * 360 / self.views,
        )
        distances = {"source_axis_mm": self.source_axis_mm, "source_detector_mm": self.source_detector_mm}
        rays = split_pixels(Geometry.orbit("fan", detector, angles, None, **distances), 1, OVERSAMPLE)
        attenuation = torch.from_numpy(fine).float()
        values = avg_pool2d(Projector(rays, oversampled(self.grid, OVERSAMPLE)).forward(attenuation), (1, OVERSAMPLE))
        geometry = {"beam": "fan", "detector": {"shape": "flat", "pixel_mm": detector.pixel_mm}, **distances}
        truth = avg_pool2d(attenuation, OVERSAMPLE).numpy()
        described = {"geometry": geometry, "angles_deg": angles, "volume": self.grid, "reference": truth}
        write_scan(path, **measure(values.numpy()), **described, **more, overwrite=True)
        return Case(path)


def uconnect(folder: Path, seed: int) -> Case:
    fan, energies = Fan(120, 375, 1.4, 600, 1000, 1.2), Energies(effective_kev=[40, 60, 80, 100, 120, 140])
    attenuation = _trunk(fan, seed).attenuation(energies)
    return fan.write(folder / f"uconnect-{seed}.zarr", attenuation, _counting(5000, seed), **energies.to_json())


def soul(folder: Path, seed: int) -> Case:
    fan, energies = Fan(64, 1024, 0.58, 350, 650, 0.72), Energies(effective_kev=[60, 70, 80, 90, 100])
    attenuation, measure = _trunk(fan, seed).attenuation(energies), _counting(1e6, seed, electronic=6)
    return fan.write(folder / f"soul-{seed}.zarr", attenuation, measure, **energies.to_json())


def low2high(folder: Path, seed: int) -> Case:
    """Ellipses and rectangles whose attenuation is A·exp(−B·E); the noise is 2% of the largest line integral."""
    fan, rng, kev = Fan(37, 256, 0.77, 575, 1155.5, 0.38), np.random.default_rng(seed), np.linspace(55, 124, 64)
    y, x = np.ix_(*[np.linspace(-1, 1, OVERSAMPLE * fan.size)] * 2)
    attenuation = np.zeros((len(kev), 1, y.size, x.size), np.float32)
    for _ in range(rng.integers(3, 6)):
        (down, across), turn, radii = rng.uniform(-0.4, 0.4, 2), rng.uniform(0, np.pi), rng.uniform(0.08, 0.3, 2)
        turned = ((x - across) + 1j * (y - down)) * np.exp(1j * turn)
        inside = np.linalg.norm([turned.real / radii[0], turned.imag / radii[1]], rng.choice([2, np.inf]), axis=0) < 1
        attenuation[:, 0, inside] = (rng.uniform(0, 0.03) * np.exp(-rng.uniform(0, 10) * kev / 1000))[:, None]

    def measure(values: np.ndarray) -> dict[str, Any]:
        return {"projections": values + rng.normal(0, 0.02 * values.max(), values.shape), "signal": "line_integrals"}

    return fan.write(folder / f"low2high-{seed}.zarr", attenuation, measure, effective_kev=kev.tolist())


def s2s(folder: Path, seed: int) -> Case:
    """A trunk the size of a mouse's, with a vial of iodine in water. The five bins share 5,000 photons."""
    fan = Fan(250, 256, 0.3, 210, 350, 0.175)
    energies = Energies([(low, low + 10) for low in range(20, 70, 10)], spectrum={"kvp": 70, "filters_mm": {"Al": 2}})
    attenuation = _trunk(fan, seed).attenuation(energies)
    solution = energies.attenuation("water") + VIAL_MG_ML * energies.mass_attenuation("iodine")
    attenuation[:, 0, vial(OVERSAMPLE * fan.size)] = solution[:, None]
    measure = _counting(5000 * energies.flux(), seed)
    return fan.write(folder / f"s2s-{seed}.zarr", attenuation, measure, **energies.to_json())


def vial(size: int, share: float = 1.0) -> np.ndarray:
    """(y, x): the vial of `s2s`, out to this share of its radius."""
    y, x = np.ix_(*((np.arange(size) + 0.5) / size - 0.5 - centre for centre in _VIAL_CENTRE))
    return np.hypot(y, x) < share * VIAL_RADIUS


def _trunk(fan: Fan, seed: int) -> Any:
    return texture_phantom(fan.grid, seed, kind="trunk", agents=["iodine"], metal=False, oversample=OVERSAMPLE)


def _counting(photons: Any, seed: int, electronic: float = 0) -> Callable[[np.ndarray], dict[str, Any]]:
    """Poisson counts, and electronic noise of this variance."""

    def measure(values: np.ndarray) -> dict[str, Any]:
        rng, flat = np.random.default_rng(seed), np.reshape(photons, (-1, 1, 1)) * np.ones(values[:, 0].shape)
        counts = rng.poisson(flat[:, None] * np.exp(-values))
        noisy = counts + rng.normal(0, electronic**0.5, counts.shape) if electronic else counts
        return {"projections": noisy, "flat": flat, "signal": "counts"}

    return measure
