"""Random scans to learn from: phantom, scanner, views, bins, dose and blur all follow from a seed.

They are free of beam hardening, or a network would learn to change values that it should only denoise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from polytomo.geometry import Geometry, Grid
from polytomo.methods.problem import Problem
from polytomo.physics import Energies
from polytomo.physics.response import Response
from polytomo.physics.tube import tube_spectrum
from polytomo.projection.projector import Projector
from polytomo.scan import Measurement
from polytomo.simulation.acquisition import split_pixels
from polytomo.simulation.phantoms import Phantom, limb_phantom, oversampled, texture_phantom
from polytomo.simulation.protocol import Protocol
from polytomo.solvers.resampling import smoothed
from polytomo.training.specimens import specimen_phantom

RANGES: dict[str, list[float]] = {
    "photons": [300, 1e7],
    "views_per_turn": [15, 400],
    "bins": [1, 8],
    "pixel_over_voxel": [0.7, 1.7],
}
FINE = 2  # objects are simulated on voxels so many times finer than those that are solved
LEAST_COUNTS = 3.0  # in four fifths of a bin's rays
SLICE_RANGES = {"photons": [500, 1e7], "views_over_width": [0.15, 1.6], "pixel_over_voxel": [0.42, 1.5]}


class _Kind(NamedTuple):
    """A shape of volume. Wider ones have fewer slices, so that all take about as long to make."""

    share: float
    sides: tuple[int, int]
    slices: int
    helices: float  # their share among the cone beams; a helix needs many slices beyond those that it sees well


_KINDS = _Kind(0.56, (72, 112), 32, 0.5), _Kind(0.22, (120, 184), 12, 0), _Kind(0.22, (144, 400), 1, 0)


@dataclass(frozen=True)
class Case:
    problem: Problem
    truth: Tensor  # (bin, z, y, x) on the problem's grid


def random_case(seed: int, device: str = "cpu") -> Case:
    """Return a scan of a random object. Half are at a clinical low dose, and half at any dose and of fewer views."""
    rng = np.random.default_rng([seed, 7])
    low_dose = rng.random() < 0.5
    kind = _KINDS[rng.choice(len(_KINDS), p=[kind.share for kind in _KINDS])]
    photons = _log_uniform(rng, 700, 6000) if low_dose else _log_uniform(rng, *RANGES["photons"])
    size = 8 * round(_log_uniform(rng, *kind.sides) / 8)
    density = _log_uniform(rng, 0.14, 0.9) if low_dose else _log_uniform(rng, 0.1, 0.5 if rng.random() < 0.85 else 3)
    fewest, most = RANGES["views_per_turn"]
    geometry, grid, margin = _scanner(rng, size, kind, min(max(density * size, fewest), most))
    energies = _energies(rng)
    makers: list[Callable[..., Phantom]] = [limb_phantom, texture_phantom, specimen_phantom]
    make = makers[rng.choice(3, p=[0.42, 0.52, 0.06] if low_dose else [0.22, 0.48, 0.3])]
    attenuation = _object(make, grid, energies, seed, rng)
    split = attenuation.shape[1] // grid.shape[0], FINE
    values = Projector(split_pixels(geometry, *split), oversampled(grid, FINE)).forward(attenuation)
    values = torch.nn.functional.avg_pool2d(values, split)
    truth = torch.nn.functional.avg_pool3d(attenuation, (split[0], FINE, FINE))
    measurement = counted(values, photons * energies.flux(), rng)
    focus = slice(margin, grid.shape[0] - margin)
    return Case(Problem.of(measurement, geometry, grid, focus=focus, device=device), truth.to(device))


def counted(values: Tensor, open_beam: np.ndarray, rng: np.random.Generator) -> Measurement:
    """Measure line integrals with at least `open_beam` photons per bin.

    A bin that no photon passes cannot show its truth, and a network would learn to make it up. So it gets more.
    """
    least = LEAST_COUNTS * np.exp(np.quantile(values[:, ::3].flatten(1).numpy(), 0.8, axis=1).clip(max=12))
    return _measure(values, np.maximum(open_beam, least), rng)


def slice_case(seed: int, sides: tuple[int, int], device: str = "cpu", energies: Energies | None = None) -> Case:
    """One small slice, for the networks that see no more. Its bins are random too, unless `energies` are given."""
    rng = np.random.default_rng([seed, 8])
    photons, density, pixel = (_log_uniform(rng, *limits) for limits in SLICE_RANGES.values())
    pixel = max(pixel, 0.7 * density)  # fine pixels and many views together would be slow
    size = 8 * int(rng.integers(sides[0] // 8, sides[1] // 8 + 1))
    voxel = _log_uniform(rng, 35, 220) / size
    beam = rng.choice(["fan", "fan", "parallel"])
    shape = {"size": round(size / pixel), "slices": 1, "voxel_mm": voxel * pixel, "views": round(size * density)}
    geometry = Protocol.parse({**shape, "beam": str(beam)}).geometry
    geometry = geometry.shifted(rng.uniform(-0.5, 0.5) * geometry.detector.pixel_mm[1])
    grid = Grid((1, size, size), (voxel * pixel, voxel, voxel))
    bins = energies or _energies(rng)
    phantom = (limb_phantom if rng.random() < 0.4 else texture_phantom)(grid, seed, oversample=2)
    attenuation = torch.from_numpy(phantom.attenuation(bins)).clamp_(max=0.5 / voxel)
    if energies is None:
        _add_strangers(attenuation, bins.attenuation("water"), 2, rng)
    values = Projector(split_pixels(geometry, 1, 2), phantom.grid).forward(attenuation)
    values = torch.nn.functional.avg_pool2d(values, (1, 2))
    photons = max(photons, 20 * float(values.mean(dim=0).quantile(0.9).clamp(max=12).exp()))  # enough to pass
    problem = Problem.of(_measure(values, photons * bins.flux(), rng), geometry, grid, device=device)
    return Case(problem, torch.nn.functional.avg_pool2d(attenuation, 2).to(device))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _scanner(rng: np.random.Generator, size: int, kind: _Kind, views: float) -> tuple[Geometry, Grid, int]:
    """The geometry, the grid that its rays cross, and the slices at each end of it that are not fully seen."""
    voxel = _log_uniform(rng, 35, 110) / size
    slices = kind.slices
    single_slice = kind.slices == 1
    pixel = 1.0 if rng.random() < 0.6 else _log_uniform(rng, *RANGES["pixel_over_voxel"])
    beam = rng.choice(["fan", "fan", "parallel"]) if single_slice else rng.choice(["cone"] * 7 + ["parallel"])
    protocol = Protocol(
        size=round(size / pixel),
        slices=max(1, round(slices / pixel)),
        voxel_mm=voxel * pixel,
        beam=str(beam),
        helix=bool(beam == "cone" and rng.random() < kind.helices),
        rows=round(rng.integers(7, 11) / pixel),
        detector=str(rng.choice(["flat", "tiled", "flat" if beam == "parallel" else "arc"])),
        chips=int(rng.integers(2, 6)),
        views=round(views),
    )
    margin = 0 if single_slice else int(np.ceil((protocol.margin + 1) * pixel))
    height = voxel * (pixel if single_slice else 1)
    geometry = protocol.geometry.shifted(rng.uniform(-0.5, 0.5) * protocol.geometry.detector.pixel_mm[1])
    return geometry, Grid((slices + 2 * margin, size, size), (height, voxel, voxel)), margin


def _energies(rng: np.random.Generator) -> Energies:
    """Return random bins. A third of them overlap as those of a real sensor do."""
    bins = int(rng.choice([1, 1, 2, 3, 3, 4, 5, 5, 5, 5, 5, 6, 8]))
    low = rng.uniform(20, 32)
    edges = low * (95 / low) ** np.r_[0, np.cumsum(rng.dirichlet(np.full(bins, 25)))]
    edges[-1] = 118
    filters = {"Al": rng.uniform(1, 4), "Cu": rng.uniform(0.01, 0.4)}
    ideal = Energies(list(pairwise(edges)), spectrum={"kvp": 118, "filters_mm": filters})
    if rng.random() < 2 / 3:
        return ideal
    kev, emitted = tube_spectrum(118, filters)
    spectra = -np.diff(Response().above(edges, kev), axis=0) * emitted
    return replace(ideal, calibrated={"kev": kev.tolist(), "spectra": spectra.tolist()})


def _object(
    make: Callable[..., Phantom], grid: Grid, energies: Energies, seed: int, rng: np.random.Generator
) -> Tensor:
    """Return a random object's attenuation on the fine grid. Some are blurred, as where voxels outresolve a scanner."""
    fine = oversampled(grid, FINE)
    blurred = rng.random() < 0.2
    if blurred:
        counts = np.ceil(np.divide(grid.shape, rng.uniform(1.2, min(2.2, grid.shape[2] / 48)))).astype(int)
        grid = Grid.of(counts.tolist(), (np.multiply(grid.voxel_mm, grid.shape) / counts).tolist())
    attenuation = torch.from_numpy(make(grid, seed, oversample=FINE).attenuation(energies)).clamp_(max=1.5)
    if blurred:
        attenuation = torch.nn.functional.interpolate(attenuation[None], fine.shape, mode="trilinear")[0]
    _add_strangers(attenuation, energies.attenuation("water"), FINE, rng)
    if rng.random() < 0.3:
        _add_shading(attenuation, energies.attenuation("water"), rng)
    return attenuation


def _add_shading(attenuation: Tensor, water: np.ndarray, rng: np.random.Generator) -> None:
    """Add cupping and a haze, as hardening and scatter do. They go into the truth too, so a network leaves them."""
    across = torch.linspace(-1, 1, attenuation.shape[2]).square()
    squared = across[:, None] + across
    hardening = torch.from_numpy(np.sort(rng.uniform(0, 0.25, len(water)))[::-1].copy()).float().view(-1, 1, 1, 1)
    haze = torch.from_numpy(water * rng.uniform(0, 0.04)).float().view(-1, 1, 1, 1)
    attenuation.mul_(1 - hardening * (1 - squared)).add_(haze * (squared < 0.96) * (1 + rng.uniform(-1, 1) * squared))


def _add_strangers(attenuation: Tensor, water: np.ndarray, fine: int, rng: np.random.Generator) -> None:
    """Balls and rods with spectra that no tissue has, so that a network learns to keep what one bin alone shows."""
    bins, *shape = attenuation.shape
    for _ in range(rng.poisson(4)):
        centre = [rng.uniform(0, shape[0]), *(rng.uniform(0.2, 0.8, 2) * shape[1:])]
        radii = fine * _log_uniform(rng, 2, 10) * np.array([rng.choice([1, 1, 6]), 1, 1])
        box = [
            slice(max(0, int(c - r - 2)), min(n, int(c + r + 3))) for c, r, n in zip(centre, radii, shape, strict=True)
        ]
        z, y, x = ((torch.arange(s.start, s.stop) - c) / r for s, c, r in zip(box, centre, radii, strict=True))
        distance = (z[:, None, None] ** 2 * (shape[0] > 1) + y[:, None] ** 2 + x**2).sqrt()
        index = np.arange(bins)
        edge = rng.integers(bins)
        spectrum = (index == edge, index >= edge, rng.uniform(-0.3, 1, bins))[rng.choice([0, 0, 1, 2])]
        contrast = torch.tensor(spectrum * water * _log_uniform(rng, 0.1, 1.5), dtype=torch.float32)
        part = attenuation[(slice(None), *box)]
        inside = ((1 - distance) * radii[1] + 0.5).clamp(0, 1) * (part[0] > 0.5 * water[0])
        part += contrast.view(-1, 1, 1, 1) * inside


def _measure(values: Tensor, open_beam: np.ndarray, rng: np.random.Generator) -> Measurement:
    """Poisson counts. Some detectors share a little of each pixel's signal with its neighbours, noise and all."""
    open_beam = open_beam[:, None, None, None].astype(np.float32)
    counts = torch.from_numpy(rng.poisson(open_beam * np.exp(-values.numpy())).astype(np.float32))
    if rng.random() < 0.25:
        counts.lerp_(smoothed(counts, (2, 3)), rng.uniform(0.1, 0.6))
    return Measurement(np.log(open_beam / (counts.numpy() + 0.5)), np.ones(values.shape, bool), open_beam, whole=True)
