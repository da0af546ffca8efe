"""Scatter by Monte Carlo photon transport through a phantom's voxels.

Photons are tracked by Woodcock's method, through any number of Rayleigh and Compton events. Absorption lowers a
photon's weight. At each event, the chance of scattering straight to each of a coarse grid of pixels is scored there
(forced detection), so that a few thousand photons give a smooth field. Fluorescence is left out.
"""

import math
from dataclasses import dataclass
from typing import Self

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool3d, interpolate

from polytomo.geometry import Geometry, Grid
from polytomo.simulation.cross_sections import ANGLES, COMPTON, ELECTRON_KEV, CrossSections, cross_sections
from polytomo.simulation.phantoms import Phantom

PHOTONS = 6000  # in a view, which leaves about 2% of noise in its level
_SCORED_ROWS = 3
_SCORED_COLUMNS = 21
# of the medium, and along a ray from an event out of it
_VOXELS_ACROSS = 48
_STEPS_OUT = 12
# A lighter photon plays Russian roulette, and a softer one is absorbed.
_LEAST_WEIGHT = 0.02
_LEAST_KEV = 5.0


@dataclass(frozen=True)
class Medium:
    """Maps (z, y, x, material) in mg/mL on a grid. Along z they go on for the grid's width, as their ends are."""

    materials: tuple[str, ...]
    maps: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, phantom: Phantom) -> Self:
        fine = phantom.grid
        nz, ny, nx = (min(count, _VOXELS_ACROSS) for count in fine.shape)
        shape = nz, ny, nx
        maps = adaptive_avg_pool3d(torch.from_numpy(np.stack(list(phantom.concentrations.values()))), shape)
        grid = Grid.of(shape, (np.multiply(fine.voxel_mm, fine.shape) / shape).tolist(), fine.center_mm)
        return cls(tuple(phantom.materials), maps.permute(1, 2, 3, 0).double().contiguous().numpy(), grid)


@dataclass(frozen=True)
class Scatter:
    """Scattered photons, as shares of all those that reach a pixel in the unfiltered open beam."""

    photons: np.ndarray  # (energy, view, scored row, scored column), in steps of 1 keV from 0 on

    @property
    def kev(self) -> np.ndarray:
        return np.arange(len(self.photons)) + 0.5

    def counted(self, response: np.ndarray, pixels: tuple[int, ...]) -> Tensor:
        """Return (counter, view, row, column) for counters that add `response` (counter, energy) for each photon."""
        coarse = torch.from_numpy(np.tensordot(response, self.photons, axes=1)).float()
        return interpolate(coarse, tuple(pixels), mode="bilinear", align_corners=True)


def transport(
    medium: Medium,
    geometry: Geometry,
    tube: tuple[np.ndarray, np.ndarray],
    filters: np.ndarray,
    seed: int,
    photons: int = PHOTONS,
) -> np.ndarray:
    """Return `Scatter.photons` for every view of a beam that just covers the detector.

    `tube` holds the energies and their shares, and `filters` (energy, column) the share that passes to each column.
    """
    kev, shares = tube
    rng = np.random.default_rng([seed, 6])
    sections = cross_sections(medium.materials, math.ceil(kev[-1]))
    densest = (medium.maps.reshape(-1, len(medium.materials)) @ sections.attenuation.T).max(axis=0)
    grid = medium.grid
    corner, far = np.array([grid.bounds(axis) for axis in (2, 1, 0)]).T
    beyond = np.array([0, 0, far[0] - corner[0]])
    box = np.stack([corner - beyond, far + beyond, corner, grid.voxel_mm[::-1]])
    _, rows, columns = geometry.shape
    scored = np.ix_(*(_spread(*counts) for counts in ((rows, _SCORED_ROWS), (columns, _SCORED_COLUMNS))))
    beam_area = rows * columns * math.prod(geometry.detector.pixel_mm)
    out = np.zeros((geometry.views, scored[0].size * scored[1].size, len(densest)))
    for view in range(geometry.views):
        starts, pixels = geometry.rays(view)
        energy = np.searchsorted(shares.cumsum(), (np.arange(photons) + 0.5) / photons).clip(max=len(kev) - 1)
        row = rng.integers(rows, size=photons)
        column = ((rng.random() + np.arange(photons) * (math.sqrt(5) - 1) / 2) % 1 * columns).astype(int)
        ways = pixels[row, column] - starts[row, column]
        beam = starts[row, column], ways / np.linalg.norm(ways, axis=1)[:, None], kev[energy], filters[energy, column]
        targets = pixels[scored].reshape(-1, 3), geometry.frame[view, 1].copy()
        _track(*beam, medium.maps, box, sections, densest, *targets, rng, out[view])
    return np.moveaxis(out.reshape(geometry.views, scored[0].size, scored[1].size, -1), 3, 0) * beam_area / photons


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


@numba.njit(cache=True, fastmath=True)
def _track(
    starts: np.ndarray,
    ways: np.ndarray,
    energies: np.ndarray,
    weights: np.ndarray,
    maps: np.ndarray,
    box: np.ndarray,
    sections: CrossSections,
    densest: np.ndarray,
    targets: np.ndarray,
    normal: np.ndarray,
    rng: np.random.Generator,
    out: np.ndarray,
) -> None:
    """Add each photon's scattered fluence in 1/mm² to `out`, which is (target, energy)."""
    for photon in range(len(starts)):
        way = ways[photon].copy()
        kev = energies[photon]
        weight = weights[photon]
        place = starts[photon] + max(_crossings(starts[photon], way, box)[0], 0.0) * way
        while kev > _LEAST_KEV and densest[int(kev)] > 0:
            energy = int(kev)
            step = rng.exponential() / densest[energy]
            if step >= _crossings(place, way, box)[1]:
                break
            place += step * way
            contents = _contents(maps, box, place, way, 0.0)
            attenuation = (contents * sections.attenuation[energy]).sum()
            if rng.random() * densest[energy] >= attenuation:
                continue
            chances = (contents.reshape(-1, 1) * sections.scattering[energy]).ravel().cumsum()
            weight *= chances[-1] / attenuation
            material, process = divmod(np.searchsorted(chances, rng.random() * chances[-1]), 2)
            per_steradian = sections.per_steradian[energy, material, process]
            recoil = kev / ELECTRON_KEV if process == COMPTON else 0.0
            for target in range(len(targets)):
                onward = targets[target] - place
                distance = math.sqrt(_dot(onward, onward))
                onward /= distance
                cosine = min(_dot(onward, way), 1.0)
                arriving = int(kev / (1 + recoil * (1 - cosine)))
                depth = _depth(maps, box, place, onward, sections.attenuation[arriving], rng.random())
                chance = per_steradian[min(int(ANGLES * ((1 - cosine) / 2) ** 0.25), ANGLES - 1)]
                out[target, arriving] += weight * chance * math.exp(-depth) * abs(_dot(onward, normal)) / distance**2
            cell = np.searchsorted(sections.cumulative[energy, material, process, :-1], rng.random())
            cosine = 1 - 2 * ((cell + rng.random()) / ANGLES) ** 4
            kev /= 1 + recoil * (1 - cosine)
            across = rng.standard_normal(3)
            across -= _dot(across, way) * way
            way = cosine * way + math.sqrt((1 - cosine**2) / _dot(across, across)) * across
            if weight < _LEAST_WEIGHT * weights[photon]:
                if rng.random() < 0.5:
                    break
                weight *= 2


@numba.njit(fastmath=True)
def _depth(
    maps: np.ndarray, box: np.ndarray, place: np.ndarray, way: np.ndarray, attenuation: np.ndarray, jitter: float
) -> float:
    """Return the line integral from a place within the box to its face."""
    step = _crossings(place, way, box)[1] / _STEPS_OUT
    depth = 0.0
    for index in range(_STEPS_OUT):
        contents = _contents(maps, box, place, way, (index + jitter) * step)
        for material in range(len(contents)):
            depth += contents[material] * attenuation[material]
    return depth * step


@numba.njit(fastmath=True, inline="always")
def _contents(maps: np.ndarray, box: np.ndarray, place: np.ndarray, way: np.ndarray, distance: float) -> np.ndarray:
    i = min(max(int((place[0] + distance * way[0] - box[2, 0]) / box[3, 0]), 0), maps.shape[2] - 1)
    j = min(max(int((place[1] + distance * way[1] - box[2, 1]) / box[3, 1]), 0), maps.shape[1] - 1)
    k = min(max(int((place[2] + distance * way[2] - box[2, 2]) / box[3, 2]), 0), maps.shape[0] - 1)
    return maps[k, j, i]


@numba.njit(fastmath=True)
def _crossings(place: np.ndarray, way: np.ndarray, box: np.ndarray) -> tuple[float, float]:
    """Return how far along a ray it enters and leaves the box. One that misses it leaves before it enters."""
    enters = -1e30
    leaves = 1e30
    for axis in range(3):
        speed = way[axis] if abs(way[axis]) > 1e-12 else 1e-12
        low = (box[0, axis] - place[axis]) / speed
        high = (box[1, axis] - place[axis]) / speed
        enters = max(enters, min(low, high))
        leaves = min(leaves, max(low, high))
    return enters, leaves


@numba.njit(fastmath=True)
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]
