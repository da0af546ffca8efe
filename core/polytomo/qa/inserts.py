"""Finds the vials inside a phantom, and the homogeneous background between them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve

from polytomo.qa.background import check_filled, inside_wall, smooth_background, without_blemishes
from polytomo.qa.outline import reduced
from polytomo.qa.slab import Mask, Slab
from polytomo.result.metrics.discs import Disc, DiscFit, fit_disc

FAINTEST_HU = 15  # a vial of less contrast is not looked for: shading would pass for one
_SIGNIFICANT = 6  # standard errors, since some thousand places and sizes are tried
_SMALLEST_VOXELS, _SMALLEST_SHARE, _LARGEST_SHARE = 2.5, 0.035, 0.4  # a vial's radius; the shares are of the body's
_RADIUS_STEP = 1.2
_MOST_CANDIDATES = 60
_SECTORS, _TOUCHING_SECTORS = 8, 2  # of a vial; in so many it may touch a neighbour that has not been found yet
_UNEVEN = 0.5  # of a vial's contrast: how far a sector may differ from it, and the surroundings from the background


@dataclass(frozen=True)
class Inserts:
    vials: list[DiscFit]
    interior: Disc  # inside the wall, and clear of its blur
    background: Mask  # the interior without the vials and their blur


def margin_mm(disc: Disc, slab: Slab) -> float:
    """How far from a vial's edge its blur and its wall may show."""
    return max(2.5 * slab.voxel_mm, 0.2 * disc.radius_mm)


def clear_of(discs: Iterable[Disc], slab: Slab) -> Mask:
    """The voxels that neither the vials, nor pockets of air, nor their blur reach."""
    clear = ~slab.pockets
    for disc in discs:
        clear &= ~slab.inside(disc, margin_mm(disc, slab))
    return clear


def find_inserts(slab: Slab) -> Inserts:
    """Refuses an object that is not homogeneous between its vials, such as a limb.

    Strong vials pull the background's fit towards them and hide faint ones, so the search is made again without them.
    """
    interior, clear = Disc(slab.body.center_mm, slab.body.radius_mm - 3 * slab.voxel_mm), clear_of([], slab)
    for _ in range(2):
        contrast = slab.mean[-1] - smooth_background(slab.mean[-1], slab.inside(interior) & clear)
        vials = _find_vials(slab, contrast, interior)
        clear = clear_of([vial.disc for vial in vials], slab)
        check_filled(slab.inside(interior) & clear, slab)
        interior = inside_wall(slab, clear)
    return Inserts(vials, interior, without_blemishes(slab, slab.inside(interior) & clear))


def _find_vials(slab: Slab, contrast: NDArray[np.float64], interior: Disc) -> list[DiscFit]:
    """Takes the disc that explains most of what is left, fits it, judges it and blanks it, until only noise is left."""
    left = np.where(slab.inside(interior) & ~slab.pockets, contrast, 0)
    unclaimed = np.where(slab.inside(interior) & ~slab.pockets, contrast, np.nan)
    vials: list[DiscFit] = []
    for _ in range(_MOST_CANDIDATES):
        guess = _strongest_disc(slab, left)
        if guess is None:
            break
        fit = fit_disc(unclaimed, slab.grid, guess, max(3 * slab.voxel_mm, 0.5 * guess.radius_mm))
        if _is_vial(slab, unclaimed, fit) and not any(_is_halo(fit, vial, slab) for vial in vials):
            vials.append(fit)
            left[slab.inside(fit.disc, margin_mm(fit.disc, slab))] = 0
            unclaimed[slab.inside(fit.disc, 1.5 * slab.voxel_mm)] = np.nan
        left[slab.inside(guess)] = 0
    return vials


def _strongest_disc(slab: Slab, left: NDArray[np.float64]) -> Disc | None:
    plane, grid = reduced(left, slab.grid)
    (dy, dx), body = grid.voxel_mm[1:], slab.body
    radius = max(_SMALLEST_VOXELS * max(dy, dx), _SMALLEST_SHARE * body.radius_mm)
    best, strongest = None, 0.0
    while radius <= _LARGEST_SHARE * body.radius_mm:
        y, x = (side * np.arange(-int(radius / side), int(radius / side) + 1) for side in (dy, dx))
        template = np.hypot(y[:, None], x) <= radius
        means = np.abs(fftconvolve(plane, template / template.sum(), "same"))
        row, column = np.unravel_index(means.argmax(), means.shape)
        disc = Disc((grid.coordinates(1)[row], grid.coordinates(2)[column]), radius)
        if means.max() * radius > strongest and _stands_out(slab, disc, means.max() / 0.8):
            best, strongest = disc, means.max() * radius
        radius *= _RADIUS_STEP
    return best


def _stands_out(slab: Slab, disc: Disc, contrast: float) -> bool:
    return abs(contrast) >= max(FAINTEST_HU, _SIGNIFICANT * slab.standard_error(slab.inside(disc))[-1])


def _is_halo(fit: DiscFit, vial: DiscFit, slab: Slab) -> bool:
    """Whether a disc is only the blur or a streak of a vial: it overlaps it, or it is a small spot right beside it."""
    gap = math.dist(fit.disc.center_mm, vial.disc.center_mm) - fit.disc.radius_mm - vial.disc.radius_mm
    small = fit.disc.radius_mm < vial.disc.radius_mm / 2
    return gap < (vial.disc.radius_mm / 2 if small else -slab.voxel_mm)


def _is_vial(slab: Slab, contrast: NDArray[np.float64], fit: DiscFit) -> bool:
    """A vial is evenly filled and has a sharp edge all round, unlike a streak, a ring, shading or a layer."""
    disc, voxel = fit.disc, slab.voxel_mm
    if disc.radius_mm < max(2 * voxel, 2 * fit.blur_mm) or not _stands_out(slab, disc, fit.contrast):
        return False
    distances, sectors = (
        np.where(np.isnan(contrast), np.inf, disc.distances(slab.grid)),
        disc.sectors(slab.grid, _SECTORS),
    )

    def shares(inner: float, outer: float) -> NDArray[np.float64]:
        """Each sector's mean between two radii, as a share of the vial's contrast."""
        zone = (distances >= inner) & (distances <= outer)
        return np.array([contrast[zone & (sectors == n)].mean() for n in np.unique(sectors[zone])]) / fit.contrast

    middle, rim = shares(0, disc.radius_mm / 2), shares(0.4 * disc.radius_mm, 0.9 * disc.radius_mm)
    around = shares(disc.radius_mm + voxel, disc.radius_mm + voxel + margin_mm(disc, slab))
    if not middle.size or len(rim) < _SECTORS / 2:
        return False
    filled = np.append(rim, middle.mean())
    noise = slab.standard_error(slab.inside(disc) & (sectors == 0) | (distances == distances.min()))[-1]
    uneven = min(_UNEVEN + 2 * noise / abs(fit.contrast), 1)
    return bool(np.all(np.abs(filled - 1) <= uneven) and np.sum(np.abs(around) > uneven) <= _TOUCHING_SECTORS)
